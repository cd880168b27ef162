import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from entries import edit
from site_boards import add, coupled, old_run, online_board, result
from subgridbench.board.coupled_columns import coupled_columns_of
from subgridbench.board.online_ranking import Score, online_ranks
from subgridbench.board.standings import load_board
from subgridbench.results.seeds import Seed


def own(skill=0.5, **dataset):
    return result(skill, task="climsim", **dataset)


def test_a_lead_must_exceed_the_two_facing_half_widths_in_quadrature():
    behind = Score(0.5, 0.0, 0.53)
    assert online_ranks([Score(0.549, 0.509, 0.9), behind]) == [1, 1]
    assert online_ranks([Score(0.551, 0.511, 0.9), behind]) == [1, 2]


def test_an_erratic_model_earns_no_tie_by_its_own_scatter():
    steady = Score(0.77, 0.67, 0.84)
    assert online_ranks([steady, Score(0.62, -4, 0.95)]) == [1, 2]
    assert online_ranks([steady, Score(0.64, -4, 0.95)]) == [1, 1]


@given(st.lists(st.tuples(st.floats(-2, 1), st.floats(0, 1), st.floats(0, 1)), min_size=1))
def test_less_skill_never_has_a_better_rank(parts):
    scores = sorted((Score(value, value - a, value + b) for value, a, b in parts), reverse=True)
    ranks = online_ranks(scores)
    assert (ranks, ranks[0]) == (sorted(ranks), 1)


def test_the_board_leads_with_the_online_ranking_across_tracks(tmp_path, cli):
    order = online_board(tmp_path)
    (table,) = load_board(tmp_path).online
    assert [row.slug for row in table.rows] == order
    assert [row.online.rank for row in table.rows] == [1, 1, 3, 4, *[None] * 5]
    out = cli("board", "show", "--board", tmp_path)[1]
    lines = {line.split()[1]: line for line in out.splitlines() if "self-reported  " in line}
    assert list(lines) == order
    assert "crashed after 5 of 30 days (seed 2) in run 3 of 3; 2 survived" in lines["late-crash"]
    assert "survived 30 days (seed 0) under no protocol" in lines["earlier"]
    assert lines["untested"].rstrip().endswith("untested")
    assert "anchor (standard) has no online rank: it pulls the state back" in " ".join(out.split())
    offline = cli("board", "show", "--board", tmp_path, "--offline", "--track", "standard")[1]
    assert offline.index("untested") < offline.index("faithful")
    assert ("unstable" in offline, "twin" in offline) == (False, False)
    rows = {
        r["name"]: r for r in json.loads(cli("board", "show", "--board", tmp_path, "--json")[1])
    }
    best = rows["faithful"]
    assert (best["rank"], best["online_rank"], best["stability"]) == (7, 1, "survived")
    assert (best["skill"]["value"], best["online_skill"]["value"]) == pytest.approx(
        (0.4, 0.6), 1e-3
    )
    assert (rows["untested"]["online_rank"], rows["untested"]["online_skill"]) == (None, None)


def test_runs_are_ranked_only_with_those_of_the_same_host_version_and_protocol(tmp_path):
    add(tmp_path, "a", coupled(own(), 0.2))
    add(tmp_path, "b", coupled(own(), 0.1))
    add(tmp_path, "untested", own())
    others = {"host": "other", "host_version": 2, "protocol": "year"}
    for key, value in others.items():
        add(tmp_path, key, coupled(own(), 0.9, **{key: value}))
    first, *rest = ([(r.slug, r.online.rank) for r in t.rows] for t in load_board(tmp_path).online)
    assert first == [("a", 1), ("b", 2), ("untested", None)]
    assert sorted(rest) == [[(key, 1)] for key in others]


def test_a_fault_of_the_entry_costs_the_online_rank(tmp_path):
    peeking = own()
    peeking.model.faults = ["It reads its batch."]
    faulty = {
        "val": coupled(own(), 0.9, split="val"),
        "batch": coupled(peeking, 0.9),
        "another version": coupled(own(fingerprint="0" * 64), 0.9),
    }
    for name, each in {"sound": coupled(own(), 0.1), **faulty}.items():
        add(tmp_path, name, each)
    edit(add(tmp_path, "changed", coupled(own(), 0.9)), lambda r: r["skill"].update(value=0.99))
    first, *others = load_board(tmp_path).online[0].rows
    assert (first.slug, first.online.rank, len(others)) == ("sound", 1, 4)
    for row in others:
        assert (row.online.rank, row.summary.name in row.online.unranked[0]) == (None, True)


@pytest.mark.parametrize(
    ("days", "brief"),
    [
        ([30, 4.89, 30], "after 4.8 of 30 days (seed 1) under no protocol; 2 of 3 seeds survived"),
        ([30, None, None], "30 days (seed 0) under no protocol; only 1 of 3 seeds ran"),
    ],
)
def test_a_run_of_one_seed_says_which_and_a_set_how_many_survived(days, brief):
    made, least = own(), min(filter(None, days))
    made.stability.coupled = old_run(survived=least)
    errors = [{"state_t": 3.0} if each == 30 else None for each in days]
    made.seeds = [
        Seed(seed=n, sha256=str(n), skill=0.5, coupled_days=days[n], coupled_rmse=errors[n])
        for n in range(3)
    ]
    assert coupled_columns_of(made, None).coupled_brief == brief


def test_the_online_scores_are_worked_out_from_the_runs_and_not_believed(tmp_path):
    claim = {"skill": {"value": 0.9, "low": 0.9, "high": 0.9}, "ranked": True}
    claim |= {"unranked_reasons": [], "checks": {}}
    for name, pull in (("boasts", 1), ("pulls", 100)):
        file = add(tmp_path, name, coupled(own(), 0.2, pull=pull))
        edit(file, lambda r: r["online"].update(claim))
    edit(add(tmp_path, "hides", coupled(own(), crash=65)), lambda r: r["online"]["runs"].pop())
    rows = {row.slug: row for row in load_board(tmp_path).online[0].rows}
    assert [name for name, row in rows.items() if row.online.rank] == ["boasts"]
    assert rows["boasts"].summary.coupled.online_skill == pytest.approx(0.2, abs=1e-3)
    assert "missing" in rows["hides"].online.unranked[0]


def test_a_run_after_the_crash_does_not_count_as_survived():
    made = coupled(result(0.5, task="climsim"), crash=35)
    made.online.runs.append(made.online.runs[0].model_copy(update={"start": "later"}))
    columns = coupled_columns_of(made, made.online)
    assert columns.online_runs_survived == 1
    assert columns.coupled_brief.endswith("in run 2 of 3; 1 survived")


def test_on_a_terminal_the_outcome_wraps_and_no_number_does(tmp_path, cli, monkeypatch):
    online_board(tmp_path)
    monkeypatch.setenv("COLUMNS", "120")
    monkeypatch.setattr("rich.console.Console.is_terminal", True)
    out = re.sub(r"\x1b\[[\d;?]*\w", "", cli("board", "show", "--board", tmp_path)[1])
    rows = [line for line in out.splitlines() if "self-reported  " in line]
    assert (len(rows), max(map(len, rows))) == (9, 120)
    assert re.search(r"0\.600 \[0\.\d+, 0\.\d+\]", rows[0])


@pytest.mark.parametrize("newer", [0.1, 0.9])
def test_a_host_is_described_in_the_words_of_its_newest_entry(tmp_path, cli, newer):
    for name, skill, year in (("old", 0.5, 2026), ("new", newer, 2027)):
        made = coupled(own(), skill, caveat=f"The {name} words.")
        made.created = f"{year}-01-01T00:00:00+00:00"
        add(tmp_path, name, made)
    shown = cli("board", "show", "--board", tmp_path)[1]
    assert ("The new words." in shown, "The old words." in shown) == (True, False)
