"""How far the column tests of two runs of one model may differ."""

import pytest

from subgridbench.board.agreement import differences
from subgridbench.board.entry import Entry
from subgridbench.locations import content


@pytest.mark.parametrize(
    ("survival", "factor", "agrees"),
    [(1.0, 1.05, True), (1.0, 1.08, False), (63 / 64, 1.3, True), (63 / 64, 0.4, False)],
)
def test_errors_may_differ_more_only_where_a_column_runs_away(survival, factor, agrees):
    fresh = Entry.load(content("leaderboard") / "results/climsim-lite/standard/mlp.json").result
    fresh.stability.survival = fresh.stability.held.survival = survival
    stored = fresh.model_copy(deep=True)
    stored.stability.drift["state_t"].model *= factor
    stored.stability.held.final_mad["model"] *= factor
    assert len(differences(stored, fresh)) == (0 if agrees else 2)
    stored.stability.held.final_mad["zero"] *= 1.05
    assert "final_mad.zero" in " ".join(differences(stored, fresh))
