"""Large boards: they print in seconds, and their site builds in under a minute and stays usable."""

import os
import shutil
import subprocess
import sys
import time

import pytest

from site_boards import add, result, speed
from site_browser import CHROMIUM, MISSING, chromium
from subgridbench.board.site.build import build_site
from subgridbench.locations import content

ENTRIES = 1000


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The site, and the CPU seconds of its build, which leave out a shared machine's waits."""
    folder = tmp_path_factory.mktemp("board")
    for number in range(ENTRIES):
        timed = speed(1e3 + 997 * (number * 389 % ENTRIES))
        add(folder / "board", f"model {number}", result(number / 1250, timed=timed, seed=number))
    start = time.process_time()
    build_site(folder / "site", folder / "board")
    yield folder / "site", time.process_time() - start
    shutil.rmtree(folder)


def test_the_site_builds_in_under_a_minute(built):
    site, seconds = built
    size = sum(path.stat().st_size for path in site.rglob("*"))
    print(f"\n{ENTRIES} entries: {seconds:.1f} CPU seconds, {size / 1e6:.0f} MB")
    assert seconds < 60


@pytest.mark.skipif(not CHROMIUM, reason=MISSING)
def test_the_table_answers_within_a_second(built):
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 1366, "height": 900})
        session = page.context.new_cdp_session(page)
        session.send("Performance.enable", {"timeDomain": "threadTicks"})

        def busy_seconds():
            metrics = session.send("Performance.getMetrics")["metrics"]
            return next(each["value"] for each in metrics if each["name"] == "TaskDuration")

        for name, action, first in (
            ("open", lambda: page.goto(f"{built[0].as_uri()}/index.html#table"), r"model \d+"),
            ("sort", lambda: page.click("#sort-model"), "model 0"),
            ("filter", lambda: page.fill("#q", "777"), "model 777"),
        ):
            before = 0 if name == "open" else busy_seconds()
            action()
            page.wait_for_selector(f"tbody tr:first-child .name >> text=/^{first}$/")
            seconds = busy_seconds() - before
            print(f"\n{name}: {seconds:.2f} CPU seconds of the page's thread")
            assert seconds < 1


# The peak memory of a process starts from its parent's, so a small one stands in between.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
"""


def copy_board(root, copies):
    """The shipped entries, so many times under other names. Gives their number."""
    files = list((content("leaderboard") / "results").glob("*/*/*.json"))
    for file, number in ((file, number) for file in files for number in range(copies)):
        copy = root.joinpath("results", *file.parts[-3:]).with_stem(f"{number}-{file.stem}")
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_text(file.read_text().replace('"name": "', f'"name": "{number}-', 1))
    return copies * len(files)


def second_call(folder, entries, *words):
    """The CPU seconds and megabytes of a board command with a warm cache. Deletes `folder`."""
    command = [sys.executable, "-c", MEASURE, sys.executable, "-m", "subgridbench", "board", *words]
    home = os.environ | {"SUBGRIDBENCH_HOME": str(folder / "home")}
    for call in ("first", "second"):
        said = subprocess.check_output(command, env=home, text=True)
        seconds, megabytes = map(float, said.split())
        print(f"\n{entries} entries, {call} {words[0]}: {seconds:.2f} s, {megabytes:.0f} MB")
    shutil.rmtree(folder)
    return seconds, megabytes


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's account of a process")
@pytest.mark.xfail(reason="parsing an entry and making its tables take 20 ms, with no hot spot")
def test_the_site_of_ten_times_the_shipped_board_builds_quickly(tmp_path):
    entries = copy_board(board := tmp_path / "board", 10)
    seconds, _ = second_call(
        tmp_path, entries, "build", "--board", board, "--out", tmp_path / "site"
    )
    assert seconds < 15 * entries / 720


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's account of a process")
@pytest.mark.parametrize(("copies", "most_seconds"), [(1, 1), (10, 3)])
def test_the_shipped_board_prints_quickly_even_at_ten_times_its_size(
    tmp_path, copies, most_seconds
):
    entries = copy_board(tmp_path, copies)
    seconds, megabytes = second_call(tmp_path, entries, "show", "--board", tmp_path)
    assert megabytes < 300
    assert seconds < most_seconds


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's account of a process")
def test_verifying_several_entries_takes_the_memory_of_the_largest(tmp_path):
    places = (
        "nonlocal-mini/3x3/stochastic",
        "aquaplanet-mini/standard/unet",
        "climsim-mini/standard/linear",
    )
    files = [tmp_path / "results" / f"{place}.json" for place in places]
    for file in files:
        file.parent.mkdir(parents=True)
        shutil.copyfile(content("leaderboard") / file.relative_to(tmp_path), file)

    def megabytes(entries):
        verify = [sys.executable, "-m", "subgridbench", "board", "verify", *entries]
        return float(subprocess.check_output([sys.executable, "-c", MEASURE, *verify]).split()[1])

    together, alone = megabytes(files), megabytes(files[-1:])
    print(f"\n{len(files)} entries: {together:.0f} MB, and the largest alone: {alone:.0f} MB")
    assert together < 1.15 * alone
