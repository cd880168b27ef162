"""The random numbers that a model may draw, which must repeat for its score to repeat."""

import inspect
import pickle
import random
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from subgridbench.models.loading.function import FunctionModel

_KINDS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)


@dataclass
class Noise:
    """Ties NumPy's and Python's generators, and any that the model holds, to torch's.

    So whoever seeds torch before calling a model gets the same noise, wherever it is drawn from.
    """

    generators: tuple[Any, ...]
    used: bool | None = None
    """Whether the model draws from them. Unknown until it has been called."""

    @classmethod
    def of(cls, module: nn.Module) -> "Noise":
        held = (value for part in module.modules() for value in _values(part))
        own = {id(value): value for value in held if isinstance(value, _KINDS)}
        own.pop(id(torch.default_generator), None)
        return cls((np.random, random, *own.values()))

    def call(self, model: Callable[[Any], Any], inputs: Any) -> Any:
        if self.used is False:
            return model(inputs)
        self._seed(zlib.crc32(torch.get_rng_state().numpy().data))
        before = None if self.used else self._states()
        outputs = model(inputs)
        self.used = self.used or before != self._states()
        if self.used:
            torch.rand(())  # so that the next call gets other seeds
        return outputs

    def position(self) -> tuple[bytes, bytes]:
        """It changes whenever the model draws a random number."""
        return torch.get_rng_state().numpy().tobytes(), self._states() if self.used else b""

    @contextmanager
    def kept(self) -> Iterator[None]:
        """A block that leaves the generators as they were."""
        states = [_state(generator) for generator in self.generators]
        try:
            yield
        finally:
            for generator, state in zip(self.generators, states, strict=True):
                if isinstance(generator, np.random.Generator):
                    generator.bit_generator.state = state
                else:
                    (getattr(generator, "set_state", None) or generator.setstate)(state)

    def _seed(self, seed: int) -> None:
        for number, generator in enumerate(self.generators):
            own = (seed + number * 0x9E3779B9) % 2**32  # so that no two give the same numbers
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = type(generator.bit_generator)(own).state
            elif isinstance(generator, torch.Generator):
                generator.manual_seed(own)
            else:
                generator.seed(own)

    def _states(self) -> bytes:
        states = map(_state, self.generators)
        return pickle.dumps([s.numpy() if torch.is_tensor(s) else s for s in states])


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return (getattr(generator, "get_state", None) or generator.getstate)()


def _values(module: nn.Module) -> list[Any]:
    """A module's attributes, and the variables that its forward pass names."""
    function = (
        module.function if isinstance(module, FunctionModel) else vars(type(module)).get("forward")
    )
    owner = getattr(function, "__self__", function)
    values = [*vars(module).values(), *getattr(owner, "__dict__", {}).values()]
    if inspect.isfunction(function):
        values += [function.__globals__.get(name) for name in function.__code__.co_names]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # an empty cell
                values.append(cell.cell_contents)
    return values
