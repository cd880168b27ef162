"""`evaluate` gives what the last release gave. tests/coupled does the same for `couple`."""

import pytest

import subgridbench as sb
from regression import assert_as_released

SLOW = pytest.mark.exhaustive


@pytest.mark.parametrize(
    "data",
    [
        "aquaplanet-mini",
        pytest.param("nonlocal-mini", marks=SLOW),
        pytest.param("mesoscale-flux-mini", marks=SLOW),
    ],
)
def test_the_shipped_mlp_scores_as_released(data):
    result = sb.evaluate("mlp", data, only="offline,stability")
    assert_as_released(result.to_dict(), f"evaluate-{data}", rel=1e-3)
