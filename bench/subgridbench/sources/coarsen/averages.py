"""Block means and subgrid fluxes of a run, computed by dask a few levels at a time."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import dask
import numpy as np

from subgridbench.data.calendars import to_text
from subgridbench.errors import UserError
from subgridbench.physics.constants import (
    DRY_GAS_CONSTANT,
    GRAVITY,
    LATENT_HEAT_FUSION,
    LATENT_HEAT_VAPORISATION,
    SPECIFIC_HEAT,
    VAPOUR_GAS_CONSTANT,
)
from subgridbench.sources.coarsen.blocks import Blocks
from subgridbench.sources.coarsen.fine_run import FineRun, Levels
from subgridbench.sources.coarsen.quantities import QUANTITIES, Array

VALUES_PER_TASK = 1 << 20
"""Of one variable. A task holds whole levels, and at least one."""

FLUX = "flux of "
"""The prefix that asks for mean(omega X) - mean(omega) mean(X) in place of mean(X)."""


@dataclass(frozen=True)
class _Slab:
    """The fine fields on some levels at one time, each read or derived once."""

    run: FineRun
    second: int
    levels: Levels
    held: dict[str, Array] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Array:
        if name not in self.held:
            read = self.run.fields.get(name)
            self.held[name] = read(self.second, self.levels) if read else _RULES[name].compute(self)
        return self.held[name]

    def total(self, *names: str) -> Array | float:
        """The sum of those of `names` that the run has."""
        return sum((self[name] for name in names if not lacking(self.run, name)), 0.0)

    def pressure(self) -> Array:
        grid = self.run.grid
        a, b = (np.array(part)[self.levels, None] for part in (grid.a_mid, grid.b_mid))
        return a + b * self["surface_pressure"] if grid.follows_surface else a

    def weight(self) -> Array:
        """Density times gravity, which relates omega to w."""
        moist = 1 + (VAPOUR_GAS_CONSTANT / DRY_GAS_CONSTANT - 1) * self.total("humidity")
        return GRAVITY * self["pressure"] / (DRY_GAS_CONSTANT * self["temperature"] * moist)


@dataclass(frozen=True)
class _Rule:
    needs: tuple[str, ...]
    compute: Callable[[_Slab], Array]
    uses: tuple[str, ...] = ()
    """Terms that count if the run has them."""


_CLOUD = ("cloud_liquid", "cloud_ice")
_CONDENSATE = (*_CLOUD, "rain", "snow", "graupel")
_RULES = {
    "pressure": _Rule((), _Slab.pressure),
    "humidity": _Rule(("mixing_ratio",), lambda f: f["mixing_ratio"] / (1 + f["mixing_ratio"])),
    "omega": _Rule(("w", "temperature", "pressure"), lambda f: -f.weight() * f["w"], ("humidity",)),
    "w": _Rule(
        ("omega", "temperature", "pressure"), lambda f: -f["omega"] / f.weight(), ("humidity",)
    ),
    "total_water": _Rule(("humidity",), lambda f: f["humidity"] + f.total(*_CLOUD), _CLOUD),
    "liquid_temperature": _Rule(
        ("temperature",),
        lambda f: (
            f["temperature"] - LATENT_HEAT_VAPORISATION / SPECIFIC_HEAT * f.total(*_CONDENSATE)
        ),
        _CONDENSATE,
    ),
    "static_energy": _Rule(
        ("temperature",),
        lambda f: (
            SPECIFIC_HEAT * f["temperature"]
            + GRAVITY * f.total("height")
            - LATENT_HEAT_VAPORISATION * f.total(*_CLOUD)
            - LATENT_HEAT_FUSION * f.total("cloud_ice")
        ),
        ("height", *_CLOUD),
    ),
}


def _parts(name: str) -> list[str]:
    return ["omega", name.removeprefix(FLUX)] if name.startswith(FLUX) else [name]


def ingredients(names: Collection[str]) -> set[str]:
    """Every quantity of a source that could enter the averages `names`."""
    found: set[str] = set()
    waiting = [part for name in names for part in _parts(name)]
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += [*_RULES[name].needs, *_RULES[name].uses] if name in _RULES else []
    return found & set(QUANTITIES)


def lacking(run: FineRun, name: str) -> list[str]:
    """The quantities without which the run cannot give an average. Empty if it can."""
    if name.startswith(FLUX):
        return [absent for part in _parts(name) for absent in lacking(run, part)]
    if name in run.fields or (name == "pressure" and run.pressure_is_known):
        return []
    if name not in _RULES or name == "pressure":
        return [name]
    first, *rest = _RULES[name].needs
    if name in QUANTITIES and first not in run.fields:  # nor is it there in its other form
        return [name]
    return [absent for need in (first, *rest) for absent in lacking(run, need)]


def average(
    run: FineRun, blocks: Mapping[int, Blocks], names: Sequence[str]
) -> dict[int, dict[str, Array]]:
    """At each time of `blocks`: profiles as (column, level), and surface fields as (column)."""
    surface = [name for name in names if name in QUANTITIES and not QUANTITIES[name].profile]
    profiles = [name for name in names if name not in surface]
    fine = next(iter(blocks.values())).weights.shape[1]
    size, levels = max(1, VALUES_PER_TASK // fine), np.arange(run.grid.levels)
    jobs = [(profiles, levels[start : start + size]) for start in levels[::size]]
    jobs.append((surface, levels[:1]))
    tasks = {
        second: [dask.delayed(partial(_means, run, second, at, *job))() for job in jobs]
        for second, at in blocks.items()
    }
    return {
        second: {name: np.hstack([slab[name] for slab in slabs]) for name in profiles}
        | {name: values[:, 0] for name, values in flat.items()}
        for second, (*slabs, flat) in dask.compute(tasks)[0].items()
    }


def _means(
    run: FineRun, second: int, blocks: Blocks, names: Sequence[str], levels: Levels
) -> dict[str, Array]:
    slab, means = _Slab(run, second, levels), {}
    for name in dict.fromkeys(part for whole in names for part in _parts(whole)):
        means[name] = blocks.mean(slab[name])
        if not np.isfinite(means[name]).all():
            column = np.argwhere(~np.isfinite(means[name]))[0, 0]
            culprit = next((n for n, x in slab.held.items() if not np.isfinite(x).all()), name)
            raise UserError(
                f"The source's {culprit} has missing values at {to_text(second, run.calendar)}, "
                f"near {blocks.latitude[column]:.1f} N, {blocks.longitude[column]:.1f} E. "
                "Fill them, or avoid them with --region."
            )
    for name in names:
        if name.startswith(FLUX):
            omega, other = _parts(name)
            means[name] = blocks.mean(slab[omega] * slab[other]) - means[omega] * means[other]
    return {name: means[name] for name in names}
