"""The vertical coordinate, and the geometry of a batch of columns."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from subgridbench.physics.constants import GRAVITY, REFERENCE_PRESSURE
from subgridbench.physics.tensors import constant


@dataclass(frozen=True)
class VerticalGrid:
    """Hybrid levels, top first: pressure = a + b * surface pressure, with `a` in Pa.

    Sigma levels have a = 0. Pressure levels have b = 0, and so do height levels of fixed density,
    whose interfaces are set so that their spacing gives the layer mass.
    """

    a_mid: tuple[float, ...]
    b_mid: tuple[float, ...]
    a_interface: tuple[float, ...]
    b_interface: tuple[float, ...]

    @classmethod
    def of(
        cls, a_mid: ArrayLike, b_mid: ArrayLike, a_interface: ArrayLike, b_interface: ArrayLike
    ) -> "VerticalGrid":
        parts = (a_mid, b_mid, a_interface, b_interface)
        return cls(*(tuple((np.asarray(part, float) + 0.0).tolist()) for part in parts))

    @property
    def levels(self) -> int:
        return len(self.a_mid)

    @property
    def follows_surface(self) -> bool:
        return any(self.b_mid) or any(self.b_interface)

    @property
    def nominal_pressure(self) -> NDArray[np.float64]:
        """Mid-level pressure (Pa) over a surface at 1000 hPa."""
        return np.array(self.a_mid) + np.array(self.b_mid) * REFERENCE_PRESSURE

    @property
    def nominal_layer_mass(self) -> NDArray[np.float64]:
        """Layer mass (kg m-2) over a surface at 1000 hPa."""
        edges = np.array(self.a_interface) + np.array(self.b_interface) * REFERENCE_PRESSURE
        return np.diff(edges) / GRAVITY

    @property
    def layer_mass_terms(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """a and b of layer mass = a + b * surface pressure."""
        return np.diff(self.a_interface) / GRAVITY, np.diff(self.b_interface) / GRAVITY

    def reversed(self) -> "VerticalGrid":
        return VerticalGrid(*(getattr(self, part.name)[::-1] for part in fields(self)))

    def matches(self, other: "VerticalGrid") -> bool:
        """Whether the levels agree to 0.1 % in pressure."""
        return self.levels == other.levels and np.allclose(
            self.nominal_pressure, other.nominal_pressure, rtol=1e-3
        )

    def pressure(self, surface_pressure: Tensor) -> Tensor:
        """Mid-level pressure (Pa), as (column, level)."""
        return _hybrid(self.a_mid, self.b_mid, surface_pressure)

    def interface_pressure(self, surface_pressure: Tensor) -> Tensor:
        return _hybrid(self.a_interface, self.b_interface, surface_pressure)

    def layer_mass(self, surface_pressure: Tensor) -> Tensor:
        """Mass of each layer (kg m-2), as (column, level)."""
        a, b = self.layer_mass_terms
        return _hybrid(tuple(a.tolist()), tuple(b.tolist()), surface_pressure)


def _hybrid(a: tuple[float, ...], b: tuple[float, ...], surface_pressure: Tensor) -> Tensor:
    like = surface_pressure
    return torch.addcmul(constant(a, like), constant(b, like), like[:, None])


@dataclass(frozen=True)
class Columns:
    """Where a batch of columns is, and the step (s) that their tendencies span."""

    grid: VerticalGrid
    time_step: float
    surface_pressure: Tensor
    latitude: Tensor
    area: Tensor

    def __len__(self) -> int:
        return len(self.latitude)

    @cached_property
    def pressure(self) -> Tensor:
        return self.grid.pressure(self.surface_pressure)

    @cached_property
    def layer_mass(self) -> Tensor:
        return self.grid.layer_mass(self.surface_pressure)

    def integrate(self, profile: Tensor) -> Tensor:
        """The mass integral of a profile: per kg becomes per m2."""
        return (profile * self.layer_mass).sum(-1)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Columns":
        tensors = (self.surface_pressure, self.latitude, self.area)
        return Columns(self.grid, self.time_step, *map(function, tensors))
