"""Whether a column's outputs depend only on its own inputs, found by making a call again."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from subgridbench.errors import listing
from subgridbench.models.contract import BoundModel, Outputs

_DRAWS, _SIGNIFICANT = 24, 7.0  # in standard errors, which chance does not reach
_TOLERANCE = 1e-3  # of a target's training deviation; float32 kernels vary with batch size
_RARE = 100  # one column in so many

Trial = tuple[Tensor, Tensor]
"""Which of a call's rows to give the model, and the places among those to compare."""


def differing(
    model: BoundModel, one: Mapping[str, Tensor], other: Mapping[str, Tensor]
) -> list[str]:
    """The targets whose values differ by more than rounding."""
    return [name for name in one if (_excess(model, name, one[name], other[name]) > 1).any()]


def _excess(model: BoundModel, name: str, one: Tensor, other: Tensor, noise: Any = 0.0) -> Tensor:
    """The difference, in units of what rounding and `noise` may explain."""
    slack = 1 if model.device.type == "cpu" else 10  # kernels vary with the batch size
    spread = model.spec.statistics[name].spread(model.spec.grid)
    allowed = slack * (_TOLERANCE * spread + 1e-4 * other.abs()) + noise
    same = (one == other) | (one.isnan() & other.isnan())
    return torch.where(same, 0.0, ((one - other).abs() / allowed).nan_to_num(torch.inf))


def among_copies(count: int, kept: Tensor) -> Trial:
    """A batch of the same size, in which each row that is not `kept` is a copy of one that is."""
    rows = kept[torch.arange(count) % len(kept)]
    rows[kept] = kept
    return rows, kept


@dataclass(frozen=True)
class Call:
    """One call of a model, and what is needed to repeat it with the same random numbers."""

    model: BoundModel
    run: Callable[[Tensor], Outputs]
    """The outputs for these rows of the call's inputs."""
    count: int
    generator: Tensor
    outputs: Outputs
    position: tuple[bytes, bytes]

    @classmethod
    def made(cls, model: BoundModel, run: Callable[[Tensor], Outputs], count: int) -> Self:
        generator, outputs = torch.get_rng_state(), run(torch.arange(count))
        kept = {name: values.to("cpu", copy=True) for name, values in outputs.items()}
        return cls(model, run, count, generator, kept, model.noise.position())

    def faults(self, trials: Iterable[Trial]) -> list[str]:
        """This moves torch's generator."""
        everyone = torch.arange(self.count)
        torch.set_rng_state(self.generator)
        if names := self._differing(self.outputs, self._at(self.run(everyone), everyone)):
            return [
                f"The model depends on earlier calls: the same inputs gave other values of "
                f"{listing(names)} the second time. Declare any memory as `state`. Draw random "
                "numbers from torch's or NumPy's global generator, or from one that is an "
                "attribute of the model. An ONNX file cannot, so score a random model from its "
                "folder, or as .pt or .pt2."
            ]
        for names in filter(None, (self._changed(*trial) for trial in trials)):
            return [
                f"The model depends on the batch: a column's {listing(names)} changed with the "
                "other columns beside it. Do not reduce, normalise or attend over the first axis, "
                "and give any LSTM, GRU or attention layer `batch_first=True`."
            ]
        return []

    def _at(self, outputs: Outputs, places: Tensor) -> Outputs:
        axis = 1 if self.model.members else 0
        return {name: values.cpu().index_select(axis, places) for name, values in outputs.items()}

    def _differing(self, one: Outputs, other: Outputs) -> list[str]:
        """Among many columns, rounding may put a rare one on the other side of a threshold."""
        names = []
        for name in one:
            apart = _excess(self.model, name, one[name], other[name]) > 1
            rows = apart.movedim(1 if self.model.members else 0, 0)
            if rows.reshape(len(rows), -1).any(1).sum() > len(rows) // _RARE:
                names.append(name)
        return names

    def _changed(self, rows: Tensor, places: Tensor) -> list[str]:
        """The targets that change at `places` when the batch is `rows`."""
        model, own = self.model, rows[places]
        torch.set_rng_state(self.generator)
        found = self._at(self.run(rows), places)
        same_noise = model.noise.position() == self.position
        names = self._differing(self._at(self.outputs, own), found)
        if not names or same_noise:
            return names

        def draw(seed: int, batch: Tensor, compared: Tensor) -> Outputs:
            torch.manual_seed(seed)
            return self._at(self.run(batch), compared)

        # The columns got other random numbers, so only their mean outputs can be compared.
        sides = (torch.arange(self.count), own), (rows, places)
        draws = [[draw(seed, *side) for seed in range(_DRAWS)] for side in sides]
        shifted = []
        for name in names:
            one, other = (torch.stack([each[name].double() for each in side]) for side in draws)
            error = ((one.var(0) + other.var(0)) / _DRAWS).sqrt()
            excess = _excess(model, name, one.mean(0), other.mean(0), _SIGNIFICANT * error)
            shifted += [name] * bool(excess.square().mean() > 1)
        return shifted
