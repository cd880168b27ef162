"""A caption follows from the data that it describes."""

from site_boards import old_run, result
from subgridbench.report import curves
from subgridbench.report.seed_tables import seeds_table
from subgridbench.report.tables import variables_table
from subgridbench.results.seeds import Seed


def test_the_skill_s_groups_are_named_where_they_weight_it():
    made = result(0.5)
    assert "group" not in variables_table(made).note
    made.skill.groups = {"both": ["Q1", "Q2"]}
    assert "each group counts once (Q1, Q2)" in variables_table(made).note


def test_a_curve_that_ends_before_its_run_says_so():
    made = result(0.5)
    for days, said in ((30, False), (90, True)):
        run = made.stability.coupled = old_run(days, days)
        run.error_growth.lead_days, run.error_growth.rmse = [1, 30], {"sL": {"model": [1, 2]}}
        assert ("up to day 30 of the run's" in curves.error_growth(made)[0].caption) == said


def test_no_coupled_run_is_called_the_worst_of_one():
    made = result(0.5)
    made.stability.verdict = "unstable"
    made.seeds = [
        Seed(seed=0, sha256="a", skill=0.5, verdict="stable", coupled_days=30),
        Seed(seed=1, sha256="b", skill=0.5, verdict="unstable"),
    ]
    assert "worst in them, seed 1. Only one seed was coupled" in seeds_table(made).note
    made.seeds[1].coupled_days = 2
    assert "the worst of these 2" in seeds_table(made).note


def test_r2_by_latitude_has_each_target_s_own_values():
    made = result(0.5)
    made.latitudes = [-5, 5, 15]
    made.variables["Q1"].by_latitude.r2 = [0.5, -3, None]
    made.variables["Q2"].by_latitude.r2 = [None] * 3
    (panel,) = curves.r2_by_latitude(made)[0].panels
    assert (panel.title, panel.lines[0].y) == ("Q1", [0.5, curves.LOWEST_R2, None])
