"""A model's skill in a warmer climate than the one that it was trained in."""

from subgridbench.data.metadata import card_names, read_card
from subgridbench.data.store import Store, open_store
from subgridbench.harness.predict import score_model
from subgridbench.models.contract import BoundModel
from subgridbench.models.loading.load import LoadedModel
from subgridbench.results.sections import Warm
from subgridbench.scoring.calibration import Rule
from subgridbench.scoring.offline import Scorer


def warm_twin(store: Store) -> Store | None:
    """The shipped test set that is this dataset over a warmer sea."""
    for name in card_names() if store.metadata.simulated else ():
        card = read_card(name)
        if card.sea_warming and read_card(str(card.like)).fingerprint == store.metadata.fingerprint:
            return open_store(name)
    return None


def warm_skill(twin: Store, model: BoundModel, loaded: LoadedModel, rule: Rule) -> Warm:
    scorer = Scorer(twin, "test", list(model.spec.targets), model.members, rule=rule)
    scores, _ = score_model(scorer, model, loaded)
    return Warm(
        dataset=twin.metadata.name,
        fingerprint=twin.metadata.fingerprint,
        **scores.skill.model_dump(include={"value", "low", "high", "reason"}),
        r2={name: own.r2 for name, own in scores.variables.items()},
    )
