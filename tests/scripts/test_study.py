"""The statistics of the stability study, against SciPy and against cases worked by hand."""

import numpy as np
import pytest
from scipy import stats

from scripts.studies import study_analysis as analysis
from scripts.studies.study_recipes import Recipe


def test_the_auc_is_the_mann_whitney_statistic_with_ties():
    random = np.random.RandomState(0)
    risk, failed = random.randint(5, size=40).astype(float), random.rand(40) < 0.4
    wins = stats.mannwhitneyu(risk[failed], risk[~failed]).statistic
    assert analysis.auc(risk, failed) == pytest.approx(wins / failed.sum() / (~failed).sum())


def test_the_threshold_lies_between_the_survivors_and_the_failures():
    risk, failed = np.array([1, 2, 6, 7, np.inf]), np.array([0, 0, 1, 1, 1], bool)
    assert analysis.threshold(risk, failed) == 4


def test_low_skill_and_a_test_that_broke_down_count_as_risks():
    rows = [{"skill": "0.7", "failure": ""}, {"skill": "0.2", "failure": "x"}]
    half = analysis.Half([*rows, {"skill": "", "failure": "x"}])
    assert analysis.auc(*half.for_failure("skill")) == 1


def test_the_committed_table_has_the_settings_that_the_recipes_draw():
    recipe, table = Recipe, analysis.read_table()
    assert table
    for name, row in table.items():
        drawn = recipe.draw(int(name.removeprefix("net-")))
        assert row["half"] == drawn.half
        for key, value in drawn.settings.items():
            if isinstance(value, float):
                assert float(row[key]) == value
            else:
                assert row[key] == ("" if value is None else str(value))
