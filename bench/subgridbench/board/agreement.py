"""Whether two results of one model agree, up to what another machine's rounding can change."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from subgridbench.results.result import Result
from subgridbench.results.seeds import Seed
from subgridbench.scoring.bootstrap import Array
from subgridbench.scoring.combine import seed_of
from subgridbench.scoring.skill import is_resampled

OFFLINE_TOLERANCE = 1e-4
"""Of R2 and skill, and as a share of any error."""
DETAIL_TOLERANCE = 1e-3
"""The same by regime, level, latitude or column, where the truth may barely vary."""
COUNT_TOLERANCE = 0.005
"""Of figures that count values past a threshold, where rounding can move one across."""
ROLLOUT_TOLERANCE = 0.02
"""Of survival, and as a share of the response and of the errors of a rollout with no model."""
ERROR_TOLERANCE, RUNAWAY_TOLERANCE = 0.06, 0.5
"""Of a model's errors in a rollout, where it magnifies rounding; and if it loses columns there."""

OFFLINE = (
    "skill", "non_finite", "variables", "regimes", "signs", "physics", "paper", "climsim",
    "bootstrap", "latitudes", "over_persistence", "warm", "crps_skill", "ensemble",
)  # fmt: skip
_ROLLOUT = {
    "days", "steps", "columns", "survival", "lead_days", "survival_by_lead", "mad_by_lead",
    "final_mad", "mad_64_steps",
}  # fmt: skip
_STABILITY = {
    **dict.fromkeys(("rule", "test", "days", "survival", "verdict"), True),
    "blow_up": {"columns", "share"},
    "drift": {"__all__": {"model", "climatology"}},
    "water": True,
    "waves": {"growth_rate"},
    "forced": _ROLLOUT,
    "held": _ROLLOUT,
    "response": {"growth_rate", "spectral_radius"},
}
_ERRORS = {"drift", "mad_by_lead", "final_mad"}
_OF_A_SEED = {"sha256", "skill", "r2", "verdict"}
_BY_METHOD = {"method", "intervals", "low", "high", "r2_low", "r2_high"}
_ADDED = {"half_error_share", "climatology_rmse", "r2_vs_climatology"}
_PROBABILISTIC = {"crps_skill", "r2_sample_mean", "rmse_sample_mean"}
"""Scores that results have held since version 3."""
_FEW_VALUES = (("by_spread", "spread"), ("by_spread", "error"))
"""A class may hold one value, which rounding can move to the next."""
_WORDS = {"reason", "reasons", "description"}

Key = tuple[str, ...]
Figures = Mapping[Key, Any]


def sections_of(result: Result) -> list[str]:
    """Those that scoring the model again can reproduce, as `evaluate --only` names them."""
    present = {"offline": result.variables, "stability": result.stability}
    return [name for name, section in present.items() if section]


def flatten(data: Any, key: Key = ()) -> Iterator[tuple[Key, Any]]:
    """Each value or list in nested mappings, less the wording that a release may change."""
    if isinstance(data, dict):
        for name, value in data.items():
            if name not in _WORDS:
                yield from flatten(value, (*key, name))
    else:
        yield key, data


def _figures(result: Result) -> Figures:
    include: dict[str, Any] = dict.fromkeys(OFFLINE, True) | {
        "model": {"sha256", "parameters", "kind", "members", "constraints"},
        "stability": _STABILITY,
        "ranked": True,
    }
    seeds = {seed.sha256[:12]: seed.model_dump(include=_OF_A_SEED) for seed in result.seeds}
    return dict(flatten(result.model_dump(include=include) | {"seeds": seeds}))


def _rollout_tolerance(key: Key, *results: Figures) -> float:
    if "mad_64_steps" not in key and ("model" not in key or _ERRORS.isdisjoint(key)):
        return ROLLOUT_TOLERANCE
    survival = (*key[:2], "survival") if key[1] in ("forced", "held") else (key[0], "survival")
    loses_columns = any(each.get(survival, 1) < 1 for each in results)
    return RUNAWAY_TOLERANCE if loses_columns else ERROR_TOLERANCE


def _allowed(key: Key, stored: Figures, fresh: Figures) -> Array | float:
    """How far the stored figure may lie from the fresh one."""

    def size(of: Key) -> Array:
        return np.nan_to_num(np.abs(np.array(fresh.get(of), float)))

    if isinstance(fresh[key], int):
        return 0.0
    if key[0] == "stability":
        if key[-1] in ("days", "lead_days"):
            return 1e-6
        is_share = any(name.startswith(("survival", "share")) for name in key)
        floor = 1.0 if is_share else 0.1 if key[1] in ("response", "waves", "water") else 0.0
        return _rollout_tolerance(key, stored, fresh) * size(key).max(initial=floor)
    if key[-1].startswith("sign_") or key[-1] == "half_error_share":
        return COUNT_TOLERANCE
    if key[0] == "ensemble" and {"rank_histogram", "coverage", "share"}.intersection(key):
        return COUNT_TOLERANCE
    if key[0] == "physics":
        if fresh[*key[:-1], "units"] == "1":
            return COUNT_TOLERANCE
        return COUNT_TOLERANCE * max(size((*key[:-1], side)).max() for side in ("model", "truth"))
    detail = {"regimes", "by_level", "by_latitude", "climsim", "paper"}.intersection(key)
    tolerance = DETAIL_TOLERANCE if detail else OFFLINE_TOLERANCE
    if key[0] == "over_persistence" and key[1] != "errors":
        return DETAIL_TOLERANCE * np.maximum(size(key), 1)
    is_skill = any("skill" in name for name in key) and "sums" not in key
    if is_skill or {"paper", "seeds", "warm"}.intersection(key) or key[-1].startswith("r2"):
        return tolerance * np.maximum(size(key), 1)
    # A bias may be near zero by cancellation, so its rounding follows the size of the errors.
    errors = (*key[:-1], "rmse") if key[-1] == "bias" else key
    return tolerance * max(size(errors).max(initial=0), size(key).max(initial=0))


def _numbers(value: Any) -> Array | None:
    if isinstance(value, str | bool):
        return None
    try:
        return np.array(value, float)
    except (TypeError, ValueError):
        return None


def _came_later(key: Key, stored: Figures) -> bool:
    """Whether a result of version 1 lacks this offline score, or has it by another method."""
    if key[0] not in OFFLINE:
        return False
    if _BY_METHOD.intersection(key):
        return True
    added = key[-1] in _ADDED or (key[0], key[-1]) == ("regimes", "skill")
    return key not in stored or (added and stored[key] is None)


def differences(stored: Result, fresh: Result) -> list[str]:
    """Each figure of `stored` that `fresh` does not reproduce."""
    own, new = _figures(stored), _figures(fresh)
    earlier = is_resampled(stored)
    # An entry that is older than a score claims nothing about it.
    absent = {name for name in ("over_persistence", "warm") if getattr(stored, name) is None}
    is_current = stored.crps_skill or stored.ensemble
    keys = [
        key
        for key in dict.fromkeys([*own, *new])
        if key[0] not in absent and not (earlier and _came_later(key, own))
        if is_current or own.get(key) is not None or _PROBABILISTIC.isdisjoint(key)
        if key[-2:] not in _FEW_VALUES
    ]
    return _unlike(own, new, keys)


def seed_differences(stored: Seed, fresh: Result) -> list[str]:
    """The same for one seed of a set, from the result of that seed alone."""
    own, new = (
        dict(flatten(seed.model_dump(include=_OF_A_SEED), ("seeds", stored.sha256[:12])))
        for seed in (stored, seed_of(fresh))
    )
    return _unlike(own, new, dict.fromkeys([*own, *new]))


def _unlike(own: Figures, new: Figures, keys: Iterable[Key]) -> list[str]:
    found = []
    for key in keys:
        was, now, name = own.get(key), new.get(key), ".".join(key)
        if was == now:
            continue
        a, b = _numbers(was), _numbers(now)
        if a is not None and b is not None and now is not None and a.shape == b.shape:
            wrong = ~((np.abs(a - b) <= _allowed(key, own, new)) | (np.isnan(a) & np.isnan(b)))
            if not wrong.any():
                continue
            was, now = (f"{values[wrong][0]:.6g}" for values in (a, b))
        found.append(f"{name} is {was!s:.40}, and scoring it again gives {now!s:.40}")
    return found
