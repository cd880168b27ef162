"""An ensemble's scores as results of versions 1 and 2 hold them, so that those can be verified."""

from subgridbench.data.store import Store
from subgridbench.harness.levels import for_model
from subgridbench.harness.predict import score_model
from subgridbench.harness.warm import warm_skill, warm_twin
from subgridbench.models.check import probe
from subgridbench.models.contract import bind
from subgridbench.models.device import resolve_device
from subgridbench.models.loading.load import LoadedModel
from subgridbench.report.result import Result
from subgridbench.scoring.offline import Scorer
from subgridbench.scoring.persistence import over_persistence


def with_earlier_ensemble_scores(
    result: Result, model: LoadedModel, store: Store, device: str, batch_size: int
) -> Result:
    """A copy of the model's `result`, in which the members' mean stands for the ensemble."""
    store, track, split = for_model(store, model), result.dataset.track, result.dataset.split
    with bind(model, store, track, resolve_device(device), batch_size) as bound:
        if set(result.variables) != set(store.targets):
            bound = bound.narrowed(probe(store, bound.spec))
        scorer = Scorer(store, split, list(bound.spec.targets), bound.members, rule="earlier")
        offline, _ = score_model(scorer, bound, model)
        twin = warm_twin(store) if result.warm else None
        others = {
            "crps_skill": None,
            "warm": twin and warm_skill(twin, bound, model, "earlier"),
            "over_persistence": over_persistence(store, split, track, offline),
        }
    return result.model_copy(update=dict(offline) | others)
