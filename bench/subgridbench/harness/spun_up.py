"""The offline skill of a model whose inputs the coupled dataset lacks.

Forcing and memory exist only along consecutive steps, so the model is scored on a short run of
those. Its state starts from zero, and the first steps only fill it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from subgridbench.data.metadata import stand_in_for
from subgridbench.data.store import Store, open_store
from subgridbench.errors import UserError
from subgridbench.models.contract import BATCH_SIZE, bind
from subgridbench.models.device import resolve_device, usual_settings
from subgridbench.models.loading.load import LoadedModel
from subgridbench.models.predictor import Predictor, cold_starts
from subgridbench.results.online import SpunUp
from subgridbench.scoring.offline import Scorer


@dataclass(frozen=True)
class StandIn:
    """A test set of consecutive steps, and how many of each run of them are not scored."""

    store: Store
    spin_up: int

    @classmethod
    def of(cls, coupled: Store, track: str) -> "StandIn | None":
        """None if `coupled` holds the track itself, or no dataset stands in for it."""
        if track in coupled.tracks or not (card := stand_in_for(coupled.metadata.name)):
            return None
        try:
            return cls(open_store(card.name), card.spin_up)
        except UserError as error:
            raise UserError(
                f"{coupled.label} lacks the inputs of the track '{track}', so the offline skill "
                f"that an online rank needs is measured on {card.name}. {error}"
            ) from None

    def score(
        self,
        models: Sequence[LoadedModel],
        track: str,
        device: str = "cpu",
        batch_size: int = BATCH_SIZE,
    ) -> SpunUp:
        """Of one model, or of each of a set. Those without state get the same steps."""
        split, metadata = self.store.split("test"), self.store.metadata
        steps = np.arange(len(split.seconds))
        age = steps - np.maximum.accumulate(np.where(cold_starts(split), steps, 0))
        scored = (age >= self.spin_up).tolist()
        return SpunUp(
            dataset=metadata.name,
            fingerprint=metadata.fingerprint,
            spin_up_steps=self.spin_up,
            scored_steps=sum(scored),
            samples=sum(scored) * len(split.scored),
            batch_size=batch_size,
            skills=[self._skill(model, track, scored, device, batch_size) for model in models],
        )

    @usual_settings()
    @torch.no_grad()
    def _skill(
        self, model: LoadedModel, track: str, scored: Sequence[bool], device: str, batch_size: int
    ) -> float | None:
        store = self.store
        with bind(model, store, track, resolve_device(device), batch_size) as bound:
            scorer = Scorer(store, "test", list(bound.spec.targets), bound.members, skill_only=True)
            predictor, names = Predictor(bound, scorer.split), {*scorer.reads, *bound.spec.inputs}
            for step, counts in enumerate(scored):
                if counts or bound.state:
                    now = slice(step, step + 1)
                    batch = scorer.split.read(now, names, store.stencil(track))
                    outputs = predictor(now, batch)
                    if counts:
                        with np.errstate(over="ignore", invalid="ignore"):
                            scorer.add(now, batch, outputs)
        return None if predictor.faults else scorer.skill().value
