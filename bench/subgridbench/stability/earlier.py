"""How earlier releases ran the column tests. It is kept so that their results can be verified.

Neither applied a coupler's masks. Under rule 1, water also had no floor, and the verdict followed
from the share of columns that kept their bounds.
"""

from dataclasses import replace

from subgridbench.data.store import Store
from subgridbench.models.contract import BoundModel
from subgridbench.results.stability import Rollout, Stability, Test, Verdict, decisive
from subgridbench.stability.assess import model_scheme
from subgridbench.stability.forcing import forced_record, held_record
from subgridbench.stability.response import linear_response
from subgridbench.stability.rollout import rollout
from subgridbench.stability.verdict import is_full
from subgridbench.tasks.coupler import Coupler


class _Unmasked(Store):
    @property
    def coupler(self) -> Coupler:
        return Coupler()


def unmasked(store: Store) -> Store:
    return _Unmasked(store.location, store.root, store.metadata)


def earlier_verdict(test: Test, run: Rollout) -> Verdict:
    if run.survival < 0.9:
        return "unstable"
    error = run.final_mad
    useful = all(error["model"] < 0.99 * error[who] for who in ("zero", "mean_tendency"))
    stable = test == "forced" and is_full(run) and run.survival >= 0.99 and useful
    return "stable" if stable else "inconclusive"


def assess_as_earlier(model: BoundModel, store: Store, split: str) -> Stability:
    track = model.spec.track
    step = replace(store.step(track), has_floor=False)
    scheme, record = model_scheme(model, step), forced_record(store, track, split)
    held = rollout(store, step, scheme, held_record(store, track, split, passes=None))
    forced = rollout(store, step, scheme, record, twins=False) if record else None
    test, run = decisive(forced, held)
    return Stability(
        test=test,
        days=run.days,
        survival=run.survival,
        verdict=earlier_verdict(test, run),
        ground=f"{run.survival:.1%} of columns survive",
        forced=forced,
        held=held,
        response=linear_response(model, store, split),
    )
