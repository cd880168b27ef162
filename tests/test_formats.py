"""Files that were stored in each version of a format still open, and mean the same.

Never regenerate those in formats/: add files of the new version beside them. The embedded
datasets stand for version 1 of the store.
"""

from pathlib import Path

import pytest

import subgridbench as sb

FORMATS = Path(__file__).parent / "formats"


def test_a_model_folder_of_version_1_scores_as_its_stored_result_says():
    stored = sb.Result.load(FORMATS / "result-1.json")
    fresh = sb.evaluate(FORMATS / "model-1", "aquaplanet-mini", only="offline,stability")
    assert fresh.model.sha256 == stored.model.sha256
    skill = sb.compare(fresh, stored).skill
    assert (skill.difference, skill.low, skill.high) == pytest.approx((0, 0, 0), abs=1e-6)
    assert fresh.stability.forced.final_mad == pytest.approx(
        stored.stability.forced.final_mad, 1e-3
    )
