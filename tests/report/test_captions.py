"""A caption follows from the data that it describes."""

import pytest

from site_boards import coupled, old_run, result
from subgridbench.locations import content
from subgridbench.report import curves
from subgridbench.report.catalogue import plot
from subgridbench.report.headlines import explained_headlines
from subgridbench.report.online_tables import online_tables
from subgridbench.report.origin import column_model
from subgridbench.report.seed_tables import seeds_table
from subgridbench.report.tables import stability_tables, variables_table
from subgridbench.results.result import Result
from subgridbench.results.seeds import Seed
from subgridbench.results.stability import BlowUp
from subgridbench.scoring.combine import combined


def test_the_skill_s_groups_are_named_where_they_weight_it():
    made = result(0.5)
    assert "group" not in variables_table(made).note
    made.skill.groups = {"both": ["Q1", "Q2"]}
    made.variables["Q1"].r2, made.variables["Q2"].r2 = 0.2, 0.8
    assert "both 0.500 (the mean of Q1, Q2)" in variables_table(made).note


def test_a_curve_that_ends_before_its_run_says_so():
    made = result(0.5)
    for days in (30, 90):
        run = made.stability.coupled = old_run(days, days)
        run.error_growth.lead_days, run.error_growth.rmse = [1, 30], {"sL": {"model": [1, 2]}}
        assert f"up to day 30 of the run's {days}." in curves.error_growth(made)[0].caption


def test_no_coupled_run_is_called_the_worst_of_one():
    made = result(0.5, task="climsim")
    made.stability.verdict = "unstable"
    made.seeds = [
        Seed(seed=0, sha256="a", skill=0.5, verdict="stable", coupled_days=30),
        Seed(seed=1, sha256="b", skill=0.5, verdict="unstable"),
    ]
    made.stability.coupled = old_run()
    made.seeds[0].coupled_rmse = {"state_t": 3.0}
    assert "the worst of 2 seeds (seed 1)" in seeds_table(made).note
    assert "the only seed that was coupled (seed 0)" in seeds_table(made).note
    made.stability.coupled, made.seeds[1].coupled_days = old_run(30, 2), 2
    assert "the worst run of 2 seeds (seed 1)" in seeds_table(made).note


def test_a_set_names_the_seed_whose_column_tests_it_keeps():
    each = [result(0.5 + number / 10, seed=number) for number in range(3)]
    for count, made in zip((10, 18, 12), each, strict=True):
        made.model.sha256, made.stability.verdict = str(count), "unstable"
        made.model.trained = None
        shares = {"count": count, "share": count / 20, "low": 0, "high": 1}
        made.stability.blow_up = BlowUp(test="forced", days=30, columns=20, **shares)
    made = combined(each)
    for number, seed in enumerate(made.seeds):
        seed.seed = number
    assert (made.stability.blow_up.count, column_model(made)[-8:]) == (18, "(seed 1)")
    for seed in made.seeds:
        seed.blow_up_share = None
    assert column_model(made).endswith("(its file does not say which)")


def test_a_plot_of_the_first_run_tells_of_a_later_crash():
    made = coupled(result(0.5, task="climsim"), crash=33.58)
    run = made.stability.coupled = old_run()
    run.error_growth.lead_days, run.error_growth.rmse = [1, 30], {"state_t": {"model": [1, 2]}}
    assert plot(made, "error_growth").caption.endswith(
        "This is run 1 of the protocol's 3 (seed 0), which survived 30 days. "
        "Run 2 (seed 1) crashed after 3.5 of 30 days."
    )
    assert [row[2] for row in online_tables(made)[0].rows] == ["30", "3.5"]
    assert "crashed after 3.5 of 30 days" in explained_headlines(made)["Online rank"]


@pytest.mark.parametrize(
    ("test", "why"),
    [("forced", "still within the physical bounds"), ("balanced", "the balanced test, of 20 days")],
)
def test_full_survival_beside_a_blow_up_is_explained_by_the_test_that_found_it(test, why):
    made = result(0.5)
    assert curves.rollout([made])[0].finding == ""
    shares = {"share": 0.45, "low": 0.3, "high": 0.6}
    made.stability.blow_up = BlowUp(test=test, days=20, columns=20, count=9, **shares)
    forced, held = stability_tables(made)
    for text in (forced.note, curves.rollout([made])[0].finding):
        assert ("the 45% that blow up" in text, why in text) == (True, True)
    assert f"the {test} test, of 20 days" in held.note


def test_the_report_s_skill_stands_beside_the_baselines_of_the_same_samples():
    folder = content("leaderboard") / "results" / "aquaplanet-mini" / "standard"
    made, mlp = (Result.load(folder / f"{name}.json") for name in ("unet", "mlp"))
    assert f"mlp scores {mlp.skill.value:.3f}" in explained_headlines(made)["Offline skill"]
    made.dataset.fingerprint = "another"
    said = explained_headlines(made)["Offline skill"]
    assert ("mean R²" in said, "mlp" in said) == (True, False)


def test_r2_by_latitude_has_each_target_s_own_values():
    made = result(0.5)
    made.latitudes = [-5, 5, 15]
    made.variables["Q1"].by_latitude.r2 = [0.5, -3, None]
    made.variables["Q2"].by_latitude.r2 = [None] * 3
    (panel,) = curves.r2_by_latitude(made)[0].panels
    assert (panel.title, panel.lines[0].y) == ("Q1", [0.5, curves.LOWEST_R2, None])
    made.variables["Q1"].by_latitude.r2_by_level = [[band / 10] * 11 + [-2] for band in (1, 2, 3)]
    field = curves.r2_by_latitude_and_level(made)[0].panels[0].field
    assert (field.z[0], field.z[-1]) == ([0.1, 0.2, 0.3], [curves.LOWEST_R2] * 3)
