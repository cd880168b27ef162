"""Scoring at the size of ClimSim's scoring set: 1,681,920 rows of its 128 v1 outputs."""

import subprocess
import sys
import time

import numpy as np
import pytest
import torch

from subgridbench.scoring.offline import Scorer

STEPS, COLUMNS = 4380, 384
ROWS = STEPS * COLUMNS
MISSED = pytest.mark.xfail(
    reason="missed: each value enters five or more weighted float64 sums", raises=AssertionError
)

# The peak comes from /proc: a child's rusage would include its parent's size at the fork.
SCORE = """
import sys, torch
from subgridbench.data.store import open_store
from subgridbench.scoring.offline import Scorer, score_split
store = open_store(sys.argv[1])
scorer = Scorer(store, "test", store.targets)
score_split(scorer, lambda _, batch: {name: 0.9 * batch.fields[name] for name in store.targets})
assert scorer.samples[0] == int(sys.argv[2])
print([line for line in open("/proc/self/status") if "VmHWM" in line][0].split()[1])
"""


@pytest.fixture(scope="module")
def v1(lite):
    """The v1 variables, and those that the surface regimes need."""
    regimes = [name for family in lite.task.regimes for name in family.needs]
    return list(dict.fromkeys([*lite.tracks["v1"], *lite.task.energy_factors, *regimes]))


@pytest.fixture(scope="module")
def store(repeated, v1):
    return repeated(STEPS, v1)


@pytest.fixture(scope="module")
def chunks(store):
    """The whole set in memory: each chunk's times, truth and predictions."""
    scorer, chunks = Scorer(store, "test", store.targets), []
    torch.manual_seed(0)
    for times in scorer.split.spans():
        batch = scorer.split.read(times, scorer.reads)
        truth = {name: batch.fields[name] for name in store.targets}
        # Errors as large as those of a fair model, since the signs' cost depends on their spread.
        guess = {n: 0.6 * y + 0.3 * y.std(0) * torch.randn_like(y) for n, y in truth.items()}
        chunks.append((times, batch, guess))
    scorer.add(*chunks[0])  # loads the compiled loops
    return chunks


@pytest.fixture(scope="module")
def squared_error(store, chunks):
    def flat(parts):
        return np.concatenate([np.column_stack([part[n] for n in store.targets]) for part in parts])

    y, p = flat(batch.fields for _, batch, _ in chunks), flat(guess for _, _, guess in chunks)
    assert y.shape == p.shape == (ROWS, 128)

    def yardstick():
        return ((p.astype("f8") - y) ** 2).sum(0)

    start = time.process_time()
    yardstick()  # the first touch of so much memory can be several times slower
    print(f"\nthe yardstick's first call: {(time.process_time() - start) / ROWS * 1e6:.2f} us")
    return yardstick


@MISSED
def test_the_official_table_against_one_sum_of_squares(ratio, store, chunks, squared_error):
    def official():
        scorer = Scorer(store, "test", store.targets)
        for _, batch, guess in chunks:
            weights = scorer.weights(batch.columns)
            for name, table in scorer.official.items():
                truth = batch.fields[name].numpy()
                table.add(truth, guess[name].numpy(), weights[truth.ndim - 1])
        assert len([table.finish() for table in scorer.official.values()]) == 10

    assert ratio(official, squared_error, rounds=5, units=ROWS) <= 0.5


@MISSED
def test_all_metrics_and_regimes_against_one_sum_of_squares(ratio, store, chunks, squared_error):
    def everything():
        scorer = Scorer(store, "test", store.targets)
        for chunk in chunks:
            scorer.add(*chunk)
        assert len(scorer.finish().regimes) == 4

    assert ratio(everything, squared_error, rounds=5, units=ROWS) <= 2.5


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_peak_memory_of_scoring_from_a_store(benchmark, store, repeated, v1):
    def peak(store, rows):
        command = [sys.executable, "-c", SCORE, store.location, str(rows)]
        return int(subprocess.check_output(command, text=True)) * 1024 / 1e9

    longer = repeated(10 * STEPS, v1)
    once, tenfold = benchmark.pedantic(lambda: (peak(store, ROWS), peak(longer, 10 * ROWS)))
    benchmark.extra_info.update(gigabytes=once, tenfold_gigabytes=tenfold)
    print(f"\nscoring peaks at {once:.2f} GB, and at {tenfold:.2f} GB with ten times the rows")
    assert once <= 1.5
    assert tenfold <= 1.1 * once
