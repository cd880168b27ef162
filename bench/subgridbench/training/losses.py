"""What the trainer minimises: the error of one step, or of a short rollout."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from subgridbench.data.store import Store
from subgridbench.models.card import Training
from subgridbench.models.contract import BoundModel
from subgridbench.physics.constants import DAY
from subgridbench.physics.ensemble import fair_crps
from subgridbench.tasks.definition import Fields
from subgridbench.tasks.step import Batch, ColumnStep, floored
from subgridbench.training.own_loss import OwnLoss
from subgridbench.training.stream import CONTINUES, Stream, Window


def balanced_l1(error: Tensor, alpha: float = 0.5, gamma: float = 1.5) -> Tensor:
    """Pang et al. 2019: the gradient is alpha ln(b |x| + 1) up to |x| = 1, and gamma beyond."""
    b, size = math.expm1(gamma / alpha), error.abs()
    near = size.clamp(max=1)
    return alpha / b * (b * near + 1) * (b * near).log1p() - alpha * near + gamma * (size - near)


_POINTWISE: dict[str, Callable[[Tensor], Tensor]] = {
    "mse": torch.square,
    "l1": torch.abs,
    "huber": lambda e: torch.nn.functional.huber_loss(e, torch.zeros_like(e), reduction="none"),
    "balanced_l1": balanced_l1,
}
SPREAD_LOSSES = ("crps", "own")
"""Those that can teach an ensemble how far to spread."""
_LEVEL_FLOOR = 0.01
"""The least deviation of a level, as a share of its target's."""


def target_weights(store: Store) -> dict[str, float]:
    """Each target's share of the skill."""
    groups = store.task.skill_groups([name for name in store.targets if store.spread(name) > 0])
    return {name: 1 / len(names) / len(groups) for names in groups.values() for name in names}


def _weighted_mean(values: Tensor, batch: Batch) -> Tensor:
    """The mean of (column[, level]) values, weighted by area and layer mass."""
    columns = batch.columns
    weights = columns.area / columns.area.mean()
    if values.ndim == 2:
        weights = weights[:, None] * (columns.layer_mass / columns.layer_mass.mean())
    return (values * weights).mean()


@dataclass(frozen=True)
class Objective:
    """With the loss `mse` and no further term, this is 1 - skill, with training variances."""

    model: BoundModel
    step: ColumnStep
    settings: Training
    weights: Mapping[str, float]
    spreads: Mapping[str, float]
    rollout_unit: float
    own_loss: OwnLoss | None

    @classmethod
    def of(
        cls, model: BoundModel, store: Store, settings: Training, share: Stream | None = None
    ) -> "Objective":
        """One of several processes reads only its `share` of the train split."""
        step = store.step(model.spec.track)
        spreads = {name: store.spread(name) for name in step.reads}
        unit = 1.0
        if settings.rollout_steps and settings.rollout_forcing != "replayed":
            # A rollout's error counts in units of what one step without physics would make.
            train = store.split("train")
            batch = share.first_chunk() if share else train.even_sample(4096, step.reads)
            rates = step.tendencies(batch.fields, batch.fields, batch)
            changes = {name: rate * batch.columns.time_step for name, rate in rates.items()}
            unit = float(_deviation(changes, spreads, batch)) or 1.0
        model = replace(model, native=True)
        own = OwnLoss.of(model) if settings.loss == "own" else None
        return cls(model, step, settings, target_weights(store), spreads, unit, own)

    def __call__(self, window: Window, *, training: bool, progress: float = 0.0) -> Tensor:
        """The training loss at that share of the run, or the val criterion.

        The criterion is `mse`, or `crps` for an ensemble that is trained to spread. It never is a
        model's own loss, which must not see val's targets.
        """
        window = [batch.map(lambda values: values.to(self.model.device)) for batch in window]
        if training and self.own_loss:
            return self.own_loss(window[0], progress)
        spreads = self.model.members and self.settings.loss in SPREAD_LOSSES
        kind = self.settings.loss if training else "crps" if spreads else "mse"
        if self.settings.rollout_forcing == "replayed":
            return self._replay(window, kind)
        if self.settings.rollout_forcing == "held":
            window = window * (self.settings.rollout_steps + 1)
        if len(window) > 1:
            return self._rollout(window, kind, self.settings.rollout_noise if training else 0.0)
        outputs = self.model.call(window[0].inputs(self.step.inputs))
        return self._offline(outputs, window[0], kind, self.weights)

    def _offline(
        self, outputs: Fields, batch: Batch, kind: str, weights: Mapping[str, float]
    ) -> Tensor:
        total = batch.columns.area.new_zeros(())
        for name, weight in weights.items():
            error = (outputs[name] - batch.fields[name]) / self.spreads[name]
            loss = self._pointwise(error, kind)
            total = total + weight * _weighted_mean(loss, batch)
            if self.settings.level_weight and loss.ndim == 2:
                own = error.new_tensor(self.model.spec.statistics[name].std) / self.spreads[name]
                loss = self._pointwise(error / own.clamp(min=_LEVEL_FLOOR), kind).mean(1)
                total = total + weight * self.settings.level_weight * _weighted_mean(loss, batch)
        return total

    def _pointwise(self, error: Tensor, kind: str) -> Tensor:
        if kind == "crps":
            return fair_crps(error)
        return _POINTWISE[kind](error.mean(0) if self.model.members else error)

    def _replay(self, window: Window, kind: str) -> Tensor:
        """The mean offline loss on true inputs, with the model's state carried as in scoring."""
        memory, losses = None, []
        for record in window:
            outputs, memory = self.model.step(record.inputs(self.step.inputs), memory)
            losses.append(self._offline(outputs, record, kind, self.weights))
            continues = record.fields[CONTINUES]
            memory = {
                name: torch.where(continues.view(-1, *[1] * (values.ndim - 1)), values, 0.0)
                for name, values in memory.items()
            }
        return torch.stack(losses).mean()

    def _rollout(self, window: Window, kind: str, noise: float) -> Tensor:
        """Brenowitz and Bretherton's mass-weighted deviation (eq. 4-5), averaged over steps."""
        step, first = self.step, window[0]
        state, deviations = step.start(first), []
        # Targets that move no state, such as surface fluxes, are learned from the first step.
        moving = {target for prognostic in step.prognostics for target in prognostic.moved_by}
        shares = {
            name: self.settings.offline_weight if name in moving else 1.0 for name in self.weights
        }
        weights = {name: self.weights[name] * share for name, share in shares.items() if share}
        outputs: Fields = {}
        memory = None
        if weights or not noise:
            outputs, memory = self.model.step(first.inputs(step.inputs), None)
        offline = self._offline(outputs, first, kind, weights)
        excused = {p.name: torch.zeros_like(state[p.name]) for p in step.prognostics}
        if noise:
            memory = None  # the first step is taken again, from the perturbed columns
            # Half of the columns start on the record, and the rest at a range of distances from it.
            size = noise * torch.randn_like(first.columns.area).clamp(min=0)[:, None]
            state |= {
                p.name: state[p.name] + size * self._noise(p.name, first) for p in step.prognostics
            }
            state = floored(state, step.floors(first.fields))
            excused = {name: state[name] - first.fields[name] for name in excused}
        # Asking for a perturbation to vanish at once teaches a damping that ruins the skill.
        decay = self.settings.rollout_decay_days
        kept = math.exp(-first.columns.time_step / DAY / decay) if decay else 0.0
        for record, following in pairwise(window):
            if noise or record is not first:
                outputs, memory = self.model.step(step.model_inputs(state, record), memory)
            if self.model.members:
                outputs = {name: values.mean(0) for name, values in outputs.items()}
            state = step.advance(state, outputs, record, step.forcing(record, following))
            excused = {name: kept * part for name, part in excused.items()}
            errors = {n: state[n] - following.fields[n] - part for n, part in excused.items()}
            # The error is taken before the floor, so that removing water that is not there costs.
            deviations.append(_deviation(errors, self.spreads, record))
            state = floored(state, step.floors(following.fields))
        return torch.stack(deviations).mean() / self.rollout_unit + offline

    def _noise(self, name: str, batch: Batch) -> Tensor:
        """Noise in each level's training deviations, with a white part and a deep one.

        The modes that grow over weeks are deep, and white noise alone would hardly excite them.
        """
        like = batch.fields[name]
        white, walk = torch.randn_like(like), torch.randn_like(like).cumsum(1)
        deep = (walk - walk.mean(1, keepdim=True)) / like.shape[1] ** 0.5 + torch.randn_like(
            like[:, :1]
        )
        statistics = self.model.spec.statistics.get(name)
        return (white / 2 + deep) * like.new_tensor(statistics.std if statistics else 0.0)


def _deviation(errors: Fields, spreads: Mapping[str, float], batch: Batch) -> Tensor:
    terms = [_weighted_mean(e.abs(), batch) / spreads[n] for n, e in errors.items() if spreads[n]]
    return torch.stack(terms).mean()
