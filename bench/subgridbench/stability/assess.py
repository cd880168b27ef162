"""The column tests of one model, and the verdict that follows from them."""

from typing import Any

from subgridbench.data.store import Store
from subgridbench.models.contract import BoundModel
from subgridbench.stability.forcing import FORCED_DAYS, forced_record, held_record
from subgridbench.stability.response import linear_response
from subgridbench.stability.rollout import rollout
from subgridbench.stability.trajectory import Scheme
from subgridbench.tasks.step import ColumnStep

UNSTABLE_UNDER, STABLE_FROM = 0.9, 0.99
# How far under a reference the error must end. Rounding alone must not let a copy of it pass.
_MARGIN = 0.99
_REFERENCES = {"zero": "a zero model's", "mean_tendency": "that of the training-mean tendency"}


def model_scheme(model: BoundModel, step: ColumnStep) -> Scheme:
    return lambda state, record: model.mean(step.model_inputs(state, record))


def verdict(test: str, summary: dict[str, Any]) -> tuple[str, str]:
    """The verdict on a rollout, and its ground."""
    days, survival, error = summary["days"], summary["survival"], summary["final_mad"]
    lived = f"{survival:.1%} of columns survive {days:.4g} {test} day{'s' * (days != 1)}"
    if survival < UNSTABLE_UNDER:
        return "unstable", f"{lived}, under {UNSTABLE_UNDER:.0%}"
    if test != "forced" or days < FORCED_DAYS * (1 - 1e-9):
        return "inconclusive", f"{lived}, but only {FORCED_DAYS:g} forced days can show stability"
    if survival < STABLE_FROM:
        return "inconclusive", f"{lived}, under {STABLE_FROM:.0%}"
    for reference, text in _REFERENCES.items():
        if not error["model"] < _MARGIN * error[reference]:
            return "inconclusive", f"{lived}, but the error does not end below {text}"
    poor = ", though above the mean state's" if error["model"] > error["climatology"] else ""
    return "stable", f"{lived}, and the error ends below a zero model's{poor}"


def assess(model: BoundModel, store: Store, split: str) -> dict[str, Any]:
    """The `stability` section of a result. The dataset's targets must move its state."""
    track = model.spec.track
    step = store.step(track)
    scheme, record = model_scheme(model, step), forced_record(store, track, split)
    rollouts = {"held": rollout(store, step, scheme, held_record(store, track, split))}
    if record is not None:
        rollouts["forced"] = rollout(store, step, scheme, record)
    test = "held" if record is None else "forced"
    response = linear_response(model, store, split)
    word, ground = verdict(test, rollouts[test])
    return {
        "test": test,
        "days": rollouts[test]["days"],
        "survival": rollouts[test]["survival"],
        "verdict": word,
        "ground": ground,
        **rollouts,
        "response": response,
        "reasons": {"coupled": "no coupled run was made"}
        | ({} if record else {"forced": "the split has under a day of consecutive steps"}),
    }
