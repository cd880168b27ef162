"""What no pattern of errors may do to a rank, however heavy its tail."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subgridbench.board.ranking import ranks
from subgridbench.scoring.bootstrap import DRAWS, interval
from subgridbench.scoring.skill import r2_and_draws


@st.composite
def boards(draw, fewest_blocks=2):
    """Each block's variance, and the errors of six entries, from nearly even to very wild."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    variance = random.lognormal(0, 0.5, draw(st.integers(fewest_blocks, 30)))
    tails = random.choice([0.7, 1.5, 5, 50], (6, 1))
    noise = 0.1 * random.pareto(tails, (6, len(variance)))
    return variance, variance * (random.uniform(0.3, 0.4, (6, 1)) + noise)


def ranks_of(variance, errors):
    return np.array(ranks(np.stack([r2_and_draws(error, variance) for error in errors])))


@settings(max_examples=150)
@given(boards())
def test_an_entry_never_ranks_above_one_with_more_skill(board):
    variance, errors = board
    in_order = ranks_of(variance, errors)[np.argsort(errors.sum(1))]
    assert in_order[0] == 1
    assert (np.diff(in_order) >= 0).all()


@settings(max_examples=150)
@given(boards(fewest_blocks=7), st.integers(0, 6), st.floats(-3, 6))
def test_a_wild_prediction_never_improves_a_rank(board, block, size):
    variance, errors = board
    before = ranks_of(variance, errors)[0]
    errors[0, block] += 10**size
    assert ranks_of(variance, errors)[0] >= before


@settings(max_examples=150)
@given(boards())
def test_a_wider_interval_at_the_same_skill_does_not_rank_better(board):
    variance, errors = board
    skills = np.stack([r2_and_draws(error, variance) for error in errors])
    wide = skills[0, 0] + 100 * (skills[0] - skills[0, 0])
    found = ranks(np.vstack([skills, wide]))
    assert found[-1] == found[0]


@settings(max_examples=150)
@given(st.integers(2, 100), st.floats(0, 9))
def test_a_spike_does_not_lift_the_interval_of_climatology(blocks, size):
    variance = np.ones(blocks)
    spiked = variance + 10**size * (np.arange(blocks) == blocks // 2)
    assert interval(r2_and_draws(spiked, variance)[1:])[1] <= (0 if blocks > 6 else 0.5)


@pytest.mark.parametrize("blocks", [2, 4, 9, 13, 100])
def test_a_good_model_with_one_spike_does_not_tie_with_a_steady_one(blocks):
    variance = np.ones(blocks)
    steady = np.linspace(0.59, 0.61, blocks)
    spiked = 0.1 + 2 * blocks * (np.arange(blocks) == 0)
    assert ranks_of(variance, [steady, spiked]).tolist() == [1, 2]


@pytest.mark.parametrize("losses", range(23, 28))
@pytest.mark.parametrize("loss", [0.0, -0.001, -1000.0])
def test_rank_follows_the_paired_interval_on_its_very_edge(losses, loss):
    shared = np.linspace(-50, 50, DRAWS)
    ahead = np.where(np.arange(DRAWS) < losses, loss, 1.0)
    skills = np.stack([np.append(1, shared + ahead), np.append(0, shared)])
    assert ranks(skills) == [1, 1 + (interval(ahead)[0] > 0)]
