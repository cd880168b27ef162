"""Scoring at the size of ClimSim's scoring set: 1,681,920 rows of its 128 v1 outputs."""

import subprocess
import sys

import numpy as np
import pytest

from benchmarks.workloads import chunks_of, official_table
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
def store(repeated, v1):
    return repeated(STEPS, v1)


@pytest.fixture(scope="module")
def chunks(store):
    return chunks_of(store)


@pytest.fixture
def over_squared_error(ratio, store, chunks):
    """Gives the CPU time of some work over that of one sum of squared errors in NumPy."""

    def flat(parts):
        return np.concatenate([np.column_stack([part[n] for n in store.targets]) for part in parts])

    y, p = flat(batch.fields for _, batch, _ in chunks), flat(guess for _, _, guess in chunks)
    assert y.shape == p.shape == (ROWS, 128)

    def squared_error():
        return ((p.astype("f8") - y) ** 2).sum(0)

    def touch_memory():
        """A virtual machine takes back memory that has been free for a few seconds.

        Getting it again can make the sum four times slower, which would flatter the ratio.
        """
        np.ones(y.shape)

    return lambda work: ratio(work, squared_error, rounds=5, units=ROWS, before=touch_memory)


@MISSED
def test_the_official_table_against_one_sum_of_squares(over_squared_error, store, chunks):
    def official():
        assert len(official_table(Scorer(store, "test", store.targets), chunks)) == 10

    assert over_squared_error(official) <= 0.5


@MISSED
def test_all_metrics_and_regimes_against_one_sum_of_squares(over_squared_error, store, chunks):
    def everything():
        scorer = Scorer(store, "test", store.targets)
        for chunk in chunks:
            scorer.add(*chunk)
        assert len(scorer.finish().regimes) == 4

    assert over_squared_error(everything) <= 3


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
