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
    covered = apart = 0
    for trial, (one, other, variance) in enumerate(zip(first, second, variances, strict=True)):
        a, b = r2_and_draws(one, variance), r2_and_draws(other, variance)
        low, high = interval(a[1:])
        if trial == 0:  # storing and scoring every trial would take minutes
            results = [scored(folder / str(n), truth[0], errors[n, 0], steps) for n in range(2)]
            own, paired = results[0].skill, sb.compare(*results).skill
            assert (own.low, own.high) == pytest.approx((low, high), abs=1e-4)
            assert (paired.low, paired.high) == pytest.approx(interval((a - b)[1:]), abs=1e-4)
        covered += low <= TRUE_SKILL <= high
        low, high = interval((a - b)[1:])
        apart += not low <= 0 <= high
    return covered / trials, apart / trials


# 3.25 blocks are three and a short one, as in aquaplanet-mini's val.
@pytest.mark.parametrize(
    ("blocks", "memory"), [(3.25, 0.6), (4, 0.95), (9, 0.95), (13, 0), (13, 0.95), (20, 0.95)]
)
def test_intervals_cover_the_truth_and_seldom_tell_equal_models_apart(tmp_path, blocks, memory):
    covered, apart = rates(tmp_path, blocks, trials=1000, memory=memory)
    assert 0.92 <= covered <= 0.995
    assert 0.005 <= apart <= 0.085  # 1,000 trials measure a share to within 0.015


def test_blocks_shorter_than_the_errors_memory_do_not_cover(tmp_path):
    covered, apart = rates(tmp_path, blocks=96, trials=300, memory=0.95, steps=1)
    assert covered < 0.85
    assert apart > 0.15


def test_widened_intervals_stay_within_what_a_metric_can_be(tmp_path):
    truth = red_noise(np.random.default_rng(0), 1, 2 * STEPS, MEMORY)[0]
    error = -truth * np.repeat([0.01, 1.5], STEPS)[:, None]
    result = scored(tmp_path, truth, error, STEPS)
    intervals = result.variables["Q1"].intervals
    assert 0.99 < result.skill.high < 1
    assert min(intervals["rmse"][0], intervals["mae"][0]) > 0
    assert 0 < intervals["sign_accuracy"][0] < intervals["sign_accuracy"][1] < 1
    assert intervals["bias"][0] < 0


if __name__ == "__main__":
    counts = (4, 6, 9, 13, 20, 50)
    print("| Memory |", " | ".join(f"{count} blocks" for count in counts), "|")
    print("|" + "---|" * (1 + len(counts)))
    for memory in (0, MEMORY, 0.8, 0.9, 0.95):
        cells = []
        for count in counts:
            with tempfile.TemporaryDirectory() as folder:
                shares = rates(Path(folder), count, 2000, memory)
            cells.append(" / ".join(f"{100 * share:.1f}" for share in shares))
        print(f"| {memory} |", " | ".join(cells), "|", flush=True)
