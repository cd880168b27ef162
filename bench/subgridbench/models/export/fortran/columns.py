"""Columns of the dataset and the model's own outputs for them, which the driver must reproduce."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from subgridbench.data.split import mirror_sign
from subgridbench.data.store import Store
from subgridbench.errors import UserError, listing
from subgridbench.models.export.fortran.interface import Argument, Interface
from subgridbench.models.export.network import Network
from subgridbench.models.layouts import converted
from subgridbench.models.loading.code import users_code
from subgridbench.models.state import zero_state
from subgridbench.tasks.coupler import SPIN_UP_CALLS

_COLUMNS = 32
_DRAWS = 128
_ROUNDING = 1e-4


@dataclass(frozen=True)
class Check:
    """Arrays are as a host holds them, so the southern hemisphere is not mirrored.

    Attributes:
        calls: How often `run` is called on these inputs, from a state of zero.
        draws: How often all that is repeated. It is more than once only for a random model.
        expected: The outputs and the state after the last call, as a mean over the draws.
        limits: For each of those, the largest RMS difference that passes, over its RMS value.
    """

    split: str
    calls: int
    draws: int
    latitude: Tensor
    inputs: dict[str, Tensor]
    expected: dict[str, Tensor]
    limits: dict[str, float]

    @classmethod
    def of(cls, network: Network, interface: Interface, store: Store) -> Self:
        spec, split = network.spec, store.tuning_split
        batch = store.split(split).even_sample(_COLUMNS, spec.inputs, store.stencil(spec.track), 4)
        given = batch.inputs([each.variable for each in interface.inputs])
        inputs, latitude = converted(store.task, spec.inputs, given, spec), batch.columns.latitude
        calls = 1 + SPIN_UP_CALLS * bool(network.state)

        def draw() -> dict[str, Tensor]:
            outputs = zero_state(network.state, len(batch))
            for _ in range(calls):
                outputs = network.named(inputs | {name: outputs[name] for name in network.state})
            return outputs

        with torch.no_grad(), users_code("The model's forward pass"):
            draws = [draw() for _ in range(_DRAWS if network.is_random else 1)]
        mean = {name: torch.stack([each[name] for each in draws]).mean(0) for name in draws[0]}
        if broken := [name for name, values in mean.items() if not values.isfinite().all()]:
            raise UserError(
                f"The model's {listing(broken)} is not finite on columns of {store.label}. Run "
                "`subgridbench check` on it, and correct it before you export it."
            )

        def as_held(fields: dict[str, Tensor], side: list[Argument]) -> dict[str, Tensor]:
            south = latitude if interface.mirrors else latitude.abs()
            return {each.name: _unmirrored(fields[each.variable], each, south) for each in side}

        results = [*interface.outputs, *interface.state]
        limits = {
            each.name: _limit([one[each.variable] for one in draws], mean[each.variable])
            for each in results
        }
        arrays = as_held(given, interface.inputs), as_held(mean, results)
        return cls(split, calls, len(draws), latitude, *arrays, limits)

    def text(self) -> str:
        """The number of columns, and then each array's name and values, in Fortran's order."""
        lines = [str(len(self.latitude))]
        for name, values in ({"latitude": self.latitude} | self.inputs | self.expected).items():
            rows = values.reshape(len(values), -1).T.tolist()
            lines += [name, *(" ".join(f"{value:.9g}" for value in row) for row in rows)]
        return "\n".join(lines) + "\n"


def _unmirrored(values: Tensor, argument: Argument, latitude: Tensor) -> Tensor:
    if argument.is_stencil:
        values = values.clone()
        values[latitude < 0] = values[latitude < 0].flip(1)
    return mirror_sign(values, latitude) if argument.changes_sign else values


def _limit(draws: list[Tensor], mean: Tensor) -> float:
    """FTorch cannot seed torch, so the two means differ by sqrt(2 / n) of a draw's distance."""
    size = float(mean.double().norm())
    farthest = max(float((each - mean).double().norm()) for each in draws)
    return max(_ROUNDING, 2 * farthest * (2 / len(draws)) ** 0.5 / size if size else 0.0)
