"""All the column tests of one model, as the `stability` section of a result."""

from dataclasses import replace

from subgridbench.data.store import Store
from subgridbench.models.contract import BoundModel
from subgridbench.results.stability import RULE, Stability, decisive
from subgridbench.stability.balanced import balanced
from subgridbench.stability.forcing import Forcing, forced_record, held_record
from subgridbench.stability.response import BACKWARD_FAILED, linear_response
from subgridbench.stability.rollout import rollout
from subgridbench.stability.trajectory import Scheme
from subgridbench.stability.verdict import is_full, needs_balanced, verdict, worst_blow_up
from subgridbench.stability.waves import wave_test
from subgridbench.tasks.coupler import SPIN_UP_CALLS
from subgridbench.tasks.definition import Fields
from subgridbench.tasks.step import Batch, ColumnStep, State


def model_scheme(model: BoundModel, step: ColumnStep) -> Scheme:
    def scheme(state: State, record: Batch) -> Fields:
        starting = step.coupler.masks and not state.keys() >= set(step.carried)
        for _ in range(1 + SPIN_UP_CALLS * starting):
            outputs, memory = model.advance(step.model_inputs(state, record), None)
            state = state | memory
        return {**step.as_used(outputs, state, record), **memory}

    return scheme


def assess(model: BoundModel, store: Store, split: str, record: Forcing | None = None) -> Stability:
    """The dataset's targets must move its state. `record` replaces its own forced record."""
    track = model.spec.track
    step = replace(store.step(track), carried=tuple(model.state), coupler=store.coupler)
    scheme, record = model_scheme(model, step), record or forced_record(store, track, split)
    held = rollout(store, step, scheme, held_record(store, track, split))
    forced = rollout(store, step, scheme, record) if record else None
    response, perturbed = linear_response(model, store, split), None
    if needs_balanced(forced, held, response):
        perturbed = balanced(store, step, scheme, track, split)
    (test, run), blow_up = decisive(forced, held), worst_blow_up(forced, held, perturbed)
    word, ground = verdict(blow_up, run, full=is_full(forced))
    return Stability(
        rule=RULE,
        masked=step.coupler.masks,
        test=test,
        days=run.days,
        survival=run.survival,
        verdict=word,
        ground=ground,
        blow_up=blow_up,
        drift=run.drift,
        water=run.water,
        forced=forced,
        held=held,
        balanced=perturbed,
        response=response,
        waves=wave_test(model, store, split),
        reasons={"coupled": "no coupled run was made"}
        | ({} if record else {"forced": "the split has under a day of consecutive steps"})
        | ({} if perturbed else {"balanced": f"the {test} rollout leaves no doubt"}),
    )


def stability_warnings(stability: Stability) -> list[str]:
    why = stability.response.method_reason or ""
    failed = why.startswith(BACKWARD_FAILED)
    return [f"The Jacobian is from finite differences, because {why}."] if failed else []
