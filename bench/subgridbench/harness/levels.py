"""A named test set on the levels of the model that is scored on it."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

from subgridbench.data.metadata import card_names, read_card
from subgridbench.data.store import Store, named_location, open_store
from subgridbench.models.loading.load import LoadedModel
from subgridbench.models.spec import Spec
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.progress import notice
from subgridbench.sources.prepare import import_data


@dataclass(frozen=True)
class _TrainingSet(Store):
    """Stands for a model's training set, which need not be on this machine."""

    spec: Spec

    @cached_property
    def grid(self) -> VerticalGrid:
        return self.spec.grid


def for_model(store: Store, model: LoadedModel) -> Store:
    """`store`, unless its card says that it is like another dataset than the model was trained on.

    Then the same samples are put on the model's levels, with the statistics of its training set,
    and kept in the cache.
    """
    name, spec, trained = store.metadata.name, model.spec, model.card.trained
    card = read_card(name) if name in card_names() else None
    if not (card and card.like and card.fingerprint == store.metadata.fingerprint):
        return store
    if spec is None or spec.task != card.task or spec.grid.matches(store.grid):
        return store
    origin = trained.dataset if trained else f"{spec.levels} levels"
    identity = f"{card.fingerprint}{origin}{spec.model_dump_json()}"
    path = named_location(name).with_stem(
        f"{name}-{hashlib.sha256(identity.encode()).hexdigest()[:12]}"
    )
    if not path.exists():
        update = {"name": origin, "statistics": spec.statistics, "time_step": spec.time_step}
        like = _TrainingSet(
            store.location, store.root, store.metadata.model_copy(update=update), spec
        )
        import_data(name, [], path, like=like, name=f"{name} like {origin}")
    notice(f"Using {name} on the model's {spec.levels} levels: {path}")
    return open_store(path)
