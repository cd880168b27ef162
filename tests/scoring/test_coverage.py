"""How often the 95 % intervals are right, on errors that are correlated in time and space.

`python tests/scoring/test_coverage.py`, with tests/ on PYTHONPATH, prints the table of
docs/metrics.md.
"""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import subgridbench as sb
import synthetic
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.results.sections import BlockSums
from subgridbench.scoring.bootstrap import interval
from subgridbench.scoring.skill import r2_and_draws

STEPS = 16  # in a block: the default of two days, sampled every three hours
COLUMNS = 6
AREA = np.linspace(1, 2, COLUMNS)
TRUE_SKILL = 0.5
MEMORY = 0.6  # the correlation of one step's error with the next's


def red_noise(random, trials, times, memory):
    """(trial, time, column) of unit variance, a quarter of it shared by all columns."""
    white = random.normal(size=(trials, 50 + times, COLUMNS + 1))
    red = lfilter([np.sqrt(1 - memory**2)], [1, -memory], white, axis=1)[:, 50:]
    return np.sqrt(0.75) * red[..., 1:] + 0.5 * red[..., :1]


def block_sums(values, steps):
    return np.add.reduceat(values**2 @ AREA, np.arange(0, values.shape[1], steps), axis=1)


def scored(folder, truth, error, steps):
    """The result of one trial, by way of a store and `score`."""
    times = synthetic.dates(len(truth))
    split = synthetic.dataset(
        "aquaplanet", times, sL=300 + truth[..., None], Q1=1e-5 * truth[..., None]
    )
    grid = VerticalGrid.of([5e4], [0], [0, 1e5], [0, 0])
    store = synthetic.store(folder / "a.zarr", {"test": split}, grid=grid, block_days=steps / 8)
    return sb.score(sb.open_dataset(store)[["Q1"]] + 1e-5 * error[..., None], store)


def rates(folder, blocks, trials, memory=MEMORY, steps=STEPS):
    """The shares of trials in which the interval covers, and in which equals are told apart."""
    random = np.random.default_rng(0)
    truth, *noises = (red_noise(random, trials, round(blocks * steps), memory) for _ in range(3))
    errors = np.sqrt(1 - TRUE_SKILL) * np.array(noises)
    mean = np.average(truth.mean(1), weights=AREA, axis=1)
    variances = block_sums(truth - mean[:, None, None], steps)
    first, second = (block_sums(error, steps) for error in errors)
    template = scored(folder, truth[0], errors[0, 0], steps)

    def result(error, variance):
        """Storing and scoring each trial would take minutes, so its sums are put in a result."""
        r2 = r2_and_draws(error, variance)
        skill = dict(zip(("value", "low", "high"), (r2[0], *interval(r2[1:])), strict=True))
        sums = {"Q1": BlockSums(error=error.tolist(), variance=variance.tolist())}
        return template.model_copy(
            update={
                "skill": template.skill.model_copy(update=skill),
                "bootstrap": template.bootstrap.model_copy(update={"sums": sums}),
            }
        )

    short, whole = result(first[0], variances[0]).skill, template.skill
    assert (short.low, short.high) == pytest.approx((whole.low, whole.high), abs=1e-4)
    covered = apart = 0
    for one, other, variance in zip(first, second, variances, strict=True):
        a, b = result(one, variance), result(other, variance)
        covered += a.skill.low <= TRUE_SKILL <= a.skill.high
        apart += sb.compare(a, b).skill.better is not None
    return covered / trials, apart / trials


# 3.25 blocks are three and a short one, as in aquaplanet-mini's val.
@pytest.mark.parametrize("blocks", [3.25, 9, 13, 20])
def test_intervals_cover_the_truth_and_seldom_tell_equal_models_apart(tmp_path, blocks):
    covered, apart = rates(tmp_path, blocks, trials=1000)
    assert 0.90 <= covered <= 0.98
    assert 0.02 <= apart <= 0.075  # 1,000 trials measure a share to within 0.015


def test_blocks_shorter_than_the_errors_memory_do_not_cover(tmp_path):
    covered, apart = rates(tmp_path, blocks=96, trials=300, memory=0.8, steps=1)
    assert covered < 0.85
    assert apart > 0.15


def test_widened_intervals_stay_within_what_a_metric_can_be(tmp_path):
    truth = red_noise(np.random.default_rng(0), 1, 2 * STEPS, MEMORY)[0]
    error = -truth * np.repeat([0.01, 1.5], STEPS)[:, None]
    result = scored(tmp_path, truth, error, STEPS)
    intervals = result.variables["Q1"].intervals
    assert result.skill.high == intervals["r2"][1] == 1
    assert intervals["rmse"][0] == intervals["mae"][0] == 0
    assert tuple(intervals["sign_accuracy"]) == (0, 1)
    assert intervals["bias"][0] < 0


if __name__ == "__main__":
    counts = (4, 6, 9, 13, 20)
    print("| Memory |", " | ".join(f"{count} blocks" for count in counts), "|")
    print("|" + "---|" * (1 + len(counts)))
    for memory in (0, MEMORY, 0.8, 0.9, 0.95):
        cells = []
        for count in counts:
            with tempfile.TemporaryDirectory() as folder:
                shares = rates(Path(folder), count, 2000, memory)
            cells.append(" / ".join(f"{100 * share:.1f}" for share in shares))
        print(f"| {memory} |", " | ".join(cells), "|", flush=True)
