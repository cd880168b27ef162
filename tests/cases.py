"""Choosing which cases of a slow test always run."""

import pytest


def sampled(cases, always):
    """All the cases as parameters. Those that are not in `always` need --exhaustive."""
    cases = list(cases)
    assert set(always) <= set(cases), set(always) - set(cases)
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]),
            marks=() if case in always else pytest.mark.exhaustive,
        )
        for case in cases
    ]
