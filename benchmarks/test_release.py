"""This code against the last release's, in turns on one machine, so that a slide shows.

A ratio to NumPy or torch cannot show one: it also moves with the machine and the libraries.
SUBGRIDBENCH_RELEASE names another commit to compare with.
"""

import io
import os
import subprocess
import sys
import tarfile
from contextlib import ExitStack
from pathlib import Path
from statistics import quantiles

import pytest

ROOT = Path(__file__).parents[1]
RELEASE = os.environ.get("SUBGRIDBENCH_RELEASE", "ef55ef7")
ROUNDS, MOST_SLIDE = 11, 1.15


@pytest.fixture(scope="module")
def seconds(repeated, v1, tmp_path_factory):
    """Gives the CPU seconds of some work with the release's code, and then with this."""
    archive = ["git", "archive", RELEASE, "bench", "baselines/mlp", "datasets"]
    done = subprocess.run(archive, cwd=ROOT, capture_output=True, check=False)
    if done.returncode:
        pytest.skip(f"this checkout does not have the commit {RELEASE}")
    released = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as files:
        files.extractall(released, filter="data")
    command = [sys.executable, ROOT / "benchmarks/workloads.py", repeated(300, v1).location]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with ExitStack() as stack:
        processes = []
        for tree in (released, ROOT):
            variables = os.environ | {"PYTHONPATH": str(tree / "bench"), "OMP_NUM_THREADS": "1"}
            process = stack.enter_context(subprocess.Popen(command, env=variables, **pipes))
            assert Path(process.stdout.readline().strip()).is_relative_to(tree)
            processes.append(process)

        def ask(process, work):
            print(work, file=process.stdin)
            return float(process.stdout.readline())

        yield lambda work: [ask(process, work) for process in processes]


@pytest.mark.parametrize("work", ["official table", "all sums", "scores and intervals", "evaluate"])
def test_no_work_takes_longer_than_in_the_last_release(benchmark, seconds, work):
    seconds(work)  # the first call compiles and fills caches
    pairs = []
    benchmark.pedantic(lambda: pairs.append(seconds(work)), rounds=ROUNDS)
    # The two calls of a pair are close in time, so the machine's changing pace cancels.
    low, median, high = quantiles(now / then for then, now in pairs)
    benchmark.extra_info.update(ratio=median, release=RELEASE)
    print(f"\n{work}: {median:.2f} of the time in {RELEASE} (quartiles {low:.2f} and {high:.2f})")
    assert median <= MOST_SLIDE
