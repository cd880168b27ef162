"""The column tests of one model, and the verdict that follows from them."""

from subgridbench.data.store import Store
from subgridbench.models.contract import BoundModel
from subgridbench.results.stability import Rollout, Stability, Test, Verdict, decisive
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


def verdict(test: Test, run: Rollout) -> tuple[Verdict, str]:
    """The verdict on a rollout, and its ground."""
    days, survival, error = run.days, run.survival, run.final_mad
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


def assess(model: BoundModel, store: Store, split: str) -> Stability:
    """The `stability` section of a result. The dataset's targets must move its state."""
    track = model.spec.track
    step = store.step(track)
    scheme, record = model_scheme(model, step), forced_record(store, track, split)
    held = rollout(store, step, scheme, held_record(store, track, split))
    forced = rollout(store, step, scheme, record) if record else None
    test, run = decisive(forced, held)
    word, ground = verdict(test, run)
    return Stability(
        test=test,
        days=run.days,
        survival=run.survival,
        verdict=word,
        ground=ground,
        forced=forced,
        held=held,
        response=linear_response(model, store, split),
        reasons={"coupled": "no coupled run was made"}
        | ({} if record else {"forced": "the split has under a day of consecutive steps"}),
    )
