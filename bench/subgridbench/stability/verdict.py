"""The verdict that follows from the column tests, and the sentence that explains it."""

from subgridbench.results.stability import Balanced, BlowUp, Response, Rollout, Verdict
from subgridbench.stability.forcing import FORCED_DAYS

UNSTABLE_FROM = {"forced": 0.2, "held": 0.2, "balanced": 0.4}
"""The share of columns that blow up. Sound networks lose more in the balanced test."""
STABLE_UP_TO = 0.01
SUSPECT_GROWTH = 0.1
"""1/day, in the median column: half the rate of the slowest runaway that must be caught."""
USEFUL = 0.75
"""The largest final error of a stable model, as a share of that of no physics and climatology."""
_REFERENCES = {"zero": "no physics", "mean_tendency": "climatology"}
_SYMPTOMS = {
    "not finite": "{variable} stops being finite at {pressure:.0f} hPa",
    "twins diverge": "a small error in {variable} keeps growing at {pressure:.0f} hPa",
    "runs away": "{variable} runs out of its physical range at {pressure:.0f} hPa",
    "lives on added water": "the model removes {variable} that is not there at {pressure:.0f} hPa",
}


def is_full(forced: Rollout | None) -> bool:
    return forced is not None and forced.days >= FORCED_DAYS * (1 - 1e-9)


def _is_unstable(blow_up: BlowUp) -> bool:
    return blow_up.share >= UNSTABLE_FROM[blow_up.test]


def needs_balanced(forced: Rollout | None, held: Rollout, response: Response) -> bool:
    """Whether the rollout may have missed a slow runaway.

    It is either too short, or the Jacobian shows a growing mode that it did not confirm. That
    happens when a model's bias dries a level out, or ends the columns before their twins part.
    """
    if _is_unstable(worst_blow_up(forced, held, None)):
        return False
    return not is_full(forced) or (response.growth_rate or 0) >= SUSPECT_GROWTH


def worst_blow_up(forced: Rollout | None, held: Rollout, balanced: Balanced | None) -> BlowUp:
    """That of the test nearest to `unstable`. Only that verdict overrules a full rollout."""
    overrules = balanced is not None and _is_unstable(balanced.blow_up)
    tests = [forced] if is_full(forced) and not overrules else [balanced, forced or held]
    found = (test.blow_up for test in tests if test and test.blow_up)
    return max(found, key=lambda each: each.share / UNSTABLE_FROM[each.test])


def verdict(blow_up: BlowUp, run: Rollout, *, full: bool) -> tuple[Verdict, str]:
    """The verdict and its reason. `full` says whether `run` is a forced one of 30 days."""
    found, threshold = _what_happened(blow_up), UNSTABLE_FROM[blow_up.test]
    if _is_unstable(blow_up):
        return "unstable", f"{found}."
    if blow_up.share > STABLE_UP_TO:
        return "inconclusive", f"{found}, but that is under {threshold:.0%} of them."
    if not full:
        return "inconclusive", f"{found}, but only {FORCED_DAYS:g} forced days can show stability."
    if run.failures.first and 1 - run.survival > STABLE_UP_TO + 1e-9:
        count, first = run.failures.count, run.failures.first
        return "inconclusive", (
            f"{found}, but {count} drift{'s' * (count == 1)} out of the physical range, the first "
            f"in {first.variable} on day {first.day:.3g}."
        )
    if "twin_distance" in run.reasons:
        return "inconclusive", f"{found}, but {run.reasons['twin_distance']}."
    name, drift = next(iter(run.drift.items()))
    drifts = (
        f"{name} drifts by {drift.model:.3g} {drift.units} "
        f"(climatology: {drift.climatology:.3g} {drift.units})"
    )
    for reference, text in _REFERENCES.items():
        if not run.final_mad["model"] < USEFUL * run.final_mad[reference]:
            return "inconclusive", (
                f"{found}, but the error does not end well below that of {text}: {drifts}."
            )
    return "stable", f"{found}, and {drifts}."


def _what_happened(blow_up: BlowUp) -> str:
    test = f"{blow_up.days:.4g} {blow_up.test} day{'s' * (blow_up.days != 1)}"
    if not blow_up.where:
        return f"None of {blow_up.columns} columns blows up in {test}"
    place, one = blow_up.where[0], blow_up.count == 1
    symptom = _SYMPTOMS[place.symptom].format(variable=place.variable, pressure=place.pressure)
    return (
        f"{blow_up.count} of {blow_up.columns} columns blow{'s' * one} up in {test}: "
        f"{'most often ' * (len(blow_up.where) > 1)}{symptom}, "
        f"{'on' if place.columns == 1 else 'typically by'} day {place.median_day:.3g}"
    )
