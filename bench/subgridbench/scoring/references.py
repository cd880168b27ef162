"""What a dataset's own forcing scores as a prediction."""

from subgridbench.data.store import Store
from subgridbench.results.sections import Skill
from subgridbench.scoring.offline import Scorer, score_split
from subgridbench.tasks.definition import Fields
from subgridbench.tasks.step import Batch


def minus_forcing(store: Store, split: str) -> Skill | None:
    """The skill of predicting that the physics just cancels the forcing, on a test-only dataset.

    An observed source is the state's change less the forcing, so it holds the forcing and all its
    errors. This skill says how much of the targets that accounts for.
    """
    forcing = {target: store.task.forcing.get(target, "") for target in store.targets}
    if "train" in store.metadata.splits or not set(forcing.values()) <= set(store.available):
        return None

    def predict(times: slice, batch: Batch) -> Fields:
        return {target: -batch.fields[name] for target, name in forcing.items()}

    scorer = Scorer(store, split, store.targets, skill_only=True)
    return score_split(scorer, predict, forcing.values()).skill
