import json
import subprocess
import sys

import pytest

from entries import edit
from site_boards import add, result
from subgridbench.board import summary
from subgridbench.board.entry import Entry
from subgridbench.board.outline import OUTLINES_FILE, outlines_text
from subgridbench.board.standings import load_board
from subgridbench.board.status import record_file
from subgridbench.locations import content


def test_the_written_outlines_are_those_of_the_tasks():
    assert (content("leaderboard") / OUTLINES_FILE).read_text() == outlines_text(), "make schema"


def test_the_first_look_at_the_shipped_board_loads_no_heavy_library():
    code = (
        "import atexit, sys\nfrom subgridbench.cli.main import main\n"
        "heavy = {'torch', 'pandas', 'matplotlib', 'xarray'}\n"
        "atexit.register(lambda: print(heavy & set(sys.modules)))\nmain(['board', 'show'])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "aquaplanet-mini" in done.stdout
    assert (done.stdout.splitlines()[-1], "Warning" in done.stderr) == ("set()", False)


def test_a_kept_summary_serves_only_for_the_very_entry(tmp_path, home, monkeypatch):
    file = add(tmp_path, "net", result(0.5))
    first = summary.summary_of(file)
    with monkeypatch.context() as patch:
        patch.setattr(Entry, "load", lambda path: pytest.fail("the entry was parsed again"))
        assert summary.summary_of(file) == first
    (kept,) = (home / "summaries").rglob("*.json")
    kept.write_text(kept.read_text()[:99])
    assert summary.summary_of(file) == first
    edit(file, lambda own: own["skill"].update(value=0.9))
    (row,) = load_board(tmp_path).tables[0].rows
    assert (row.rank, row.summary.skill.value) == (None, 0.9)


def test_the_board_needs_no_cache(tmp_path, home):
    home.write_text("a file, so nothing can be written under it")
    add(tmp_path, "net", result(0.5))
    assert load_board(tmp_path).tables[0].rows[0].rank == 1


def test_one_name_on_two_tracks_is_two_entries(tmp_path):
    for track in ("v1", "standard"):
        add(tmp_path, "net", result(0.5, task="climsim", track=track))
    ids = [row.id for table in load_board(tmp_path).tables for row in table.rows]
    assert ids == ["toy/standard/net", "toy/v1/net"]


def test_a_bad_file_is_named_and_stops_no_other_entry(tmp_path, cli):
    files = {name: add(tmp_path, name, result(0.5)) for name in ("sound", "cut", "absent", "later")}
    files["cut"].write_bytes(files["cut"].read_bytes()[:999])
    edit(files["absent"], lambda own: own["dataset"].update(task="radiation"))
    edit(files["later"], lambda own: own.update(schema_version=99))
    record_file(files["sound"]).parent.mkdir(parents=True)
    record_file(files["sound"]).write_text("{")
    code, out, err = cli("board", "show", "--board", tmp_path, "--json")
    shown = [(row["name"], row["rank"], row["status"]) for row in json.loads(out)]
    assert (code, shown) == (0, [("sound", 1, "self-reported")])
    for words in ("cut.json", "absent.json", "radiation", "Upgrade", "A status is left out"):
        assert words in err
