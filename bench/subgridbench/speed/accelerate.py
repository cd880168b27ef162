"""Running a model through one of the variants that `speed` times, once it is shown faithful."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self, cast

import torch
from torch import Tensor, nn

from subgridbench.data.store import Store
from subgridbench.errors import UserError, unknown
from subgridbench.models.contract import BoundModel
from subgridbench.models.device import tensor_float
from subgridbench.models.loading.code import users_code
from subgridbench.speed.backends import EXAMPLE_COLUMNS, Engine, Tensors
from subgridbench.speed.devices import device_at
from subgridbench.speed.fidelity import Fidelity
from subgridbench.speed.report import BACKENDS, PRECISIONS, Backend, Precision
from subgridbench.speed.sample import Sample

_ADVICE = "Run `subgridbench speed` on the model, and choose a variant that it lists without a !."


class _FixedBatch(nn.Module):
    """A back end is built for one batch size, so a smaller batch fills only the first rows."""

    def __init__(self, engine: Engine, inputs: Tensors) -> None:
        super().__init__()
        model = engine.model
        self.state, self.members = model.state, model.members
        self.inputs = {name: values.to(model.device) for name, values in inputs.items()}
        self.spare = {name: values.clone() for name, values in self.inputs.items()}
        self.run = engine.bound_to(self.inputs)

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensors:
        count = len(next(iter(inputs.values())))
        for name, values in self.inputs.items():
            values[:count], values[count:] = inputs[name], self.spare[name][count:]
        return {
            name: values[:, :count] if self.members and name not in self.state else values[:count]
            for name, values in self.run().items()
        }


@dataclass(frozen=True)
class Choice:
    """A back end and a precision."""

    backend: Backend
    precision: Precision

    @classmethod
    def of(cls, backend: str, precision: str) -> Self:
        if backend not in BACKENDS:
            raise unknown("back end", backend, BACKENDS)
        if precision not in PRECISIONS:
            raise unknown("precision", precision, PRECISIONS)
        return cls(cast(Backend, backend), cast(Precision, precision))

    @property
    def label(self) -> str | None:
        """None for eager fp32, which is the model as it is."""
        return None if self == PLAIN else f"{self.backend} {self.precision}"

    @contextmanager
    def applied(self, model: BoundModel, store: Store, columns: int) -> Iterator[BoundModel]:
        """The model through this variant, for calls of `columns` columns, without gradients."""
        if self == PLAIN:
            yield model
            return
        size = math.ceil(columns / math.ceil(columns / model.batch_size))
        device, sample = device_at(model.device), Sample.of(model, store)
        engine = Engine(model, device, self.backend, self.precision, sample.inputs(EXAMPLE_COLUMNS))
        if obstacle := engine.obstacle():
            raise UserError(f"Cannot use {self.label}: {obstacle}. {_ADVICE}")
        with torch.no_grad():
            own = Fidelity.of(sample, size)
            with device.current(), tensor_float(self.precision == "tf32"):
                with users_code(f"Preparing {self.label}", _ADVICE):
                    module = _FixedBatch(engine, sample.inputs(size))
                    module.run()
                # A back end draws its own random numbers, which cannot be watched or replaced.
                fast = replace(model, module=module, batch_size=size, native=True)
                self._check(own, sample.skill(fast, size))
                yield fast

    def _check(self, own: Fidelity, found: float | None) -> None:
        if own.skill is None:
            raise UserError(
                f"The model's skill is undefined here, so {self.label} cannot be checked against "
                "it. Leave out --backend and --precision."
            )
        if not own.holds(found):
            raise UserError(
                f"With {self.label} the model's skill is "
                f"{'undefined' if found is None else format(found, '.4f')}, where its own is "
                f"{own.skill:.4f}. They must agree to {own.tolerance:.2g}. {_ADVICE}"
            )


PLAIN = Choice("eager", "fp32")
