"""Block means and subgrid fluxes of a run, computed by dask a few chunks at a time."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import dask
import numpy as np
from scipy.sparse import csr_array

from subgridbench.data.calendars import to_text
from subgridbench.errors import UserError
from subgridbench.physics.constants import (
    ALL_ICE_TEMPERATURE,
    ALL_LIQUID_TEMPERATURE,
    DRY_GAS_CONSTANT,
    GRAVITY,
    LATENT_HEAT_FUSION,
    LATENT_HEAT_VAPORISATION,
    REFERENCE_PRESSURE,
    SPECIFIC_HEAT,
    VAPOUR_GAS_CONSTANT,
)
from subgridbench.sources.coarsen.blocks import Blocks
from subgridbench.sources.coarsen.fine_run import FineRun, Levels, Window, packed
from subgridbench.sources.coarsen.mesh import Index
from subgridbench.sources.coarsen.quantities import QUANTITIES, WHOLES, Array
from subgridbench.sources.decoding import MISSING
from subgridbench.sources.times import Seconds

VALUES_PER_TASK = 1 << 20
"""Of one variable, worked on at once. They are whole levels, and at least one."""
VALUES_PER_READ = 1 << 20
"""Of one variable, fetched at once. They are whole chunks, and at least one."""
MEANS_PER_BATCH = 1 << 24
_THREADS = 4

Means = dict[str, Array]
"""Profiles as (column, level), and surface fields as (column)."""

FLUX = "flux of "
"""The prefix that asks for mean(omega X) - mean(omega) mean(X) in place of mean(X)."""


@dataclass(frozen=True)
class _Slab:
    """The fine fields on some levels at one time, each read or derived once."""

    run: FineRun
    window: Window
    second: int
    levels: Levels
    held: dict[str, Array] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Array:
        if name not in self.held:
            read = self.run.fields.get(name)
            where = self.window, self.second, self.levels
            self.held[name] = read(*where) if read else _RULES[name].compute(self)
        return self.held[name]

    def total(self, *names: str) -> Array | float:
        """The sum of those of `names` that the run has."""
        return sum((self[name] for name in names if not lacking(self.run, name)), 0.0)

    def water(self, *wholes: str) -> Array | float:
        """The sum of some `WHOLES`, each as the run gives it or else from the parts that it has."""
        given = ([name] if name in self.run.fields else WHOLES[name] for name in wholes)
        return self.total(*(name for names in given for name in names))

    def ice(self) -> Array | float:
        """Cloud water whose phase the run does not give is divided by temperature, as in SAM."""
        fields = self.run.fields
        if "cloud_ice" in fields or "cloud_condensate" not in fields:
            return self.total("cloud_ice")
        if "cloud_liquid" in fields:
            return self["cloud_condensate"] - self["cloud_liquid"]
        ends = ALL_ICE_TEMPERATURE, ALL_LIQUID_TEMPERATURE
        return self["cloud_condensate"] * np.interp(self["temperature"], ends, (1, 0))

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


_KAPPA = DRY_GAS_CONSTANT / SPECIFIC_HEAT
_CLOUD, _FALLING = ((whole, *parts) for whole, parts in WHOLES.items())
_RULES = {
    "pressure": _Rule((), _Slab.pressure),
    "temperature": _Rule(
        ("potential_temperature", "pressure"),
        lambda f: f["potential_temperature"] * (f["pressure"] / REFERENCE_PRESSURE) ** _KAPPA,
    ),
    "humidity": _Rule(("mixing_ratio",), lambda f: f["mixing_ratio"] / (1 + f["mixing_ratio"])),
    "omega": _Rule(("w", "temperature", "pressure"), lambda f: -f.weight() * f["w"], ("humidity",)),
    "w": _Rule(
        ("omega", "temperature", "pressure"), lambda f: -f["omega"] / f.weight(), ("humidity",)
    ),
    "total_water": _Rule(
        ("humidity",), lambda f: f["humidity"] + f.water("cloud_condensate"), _CLOUD
    ),
    "liquid_temperature": _Rule(
        ("temperature",),
        lambda f: f["temperature"] - LATENT_HEAT_VAPORISATION / SPECIFIC_HEAT * f.water(*WHOLES),
        (*_CLOUD, *_FALLING),
    ),
    "static_energy": _Rule(
        ("temperature",),
        lambda f: (
            SPECIFIC_HEAT * f["temperature"]
            + GRAVITY * f.total("height")
            - LATENT_HEAT_VAPORISATION * f.water("cloud_condensate")
            - LATENT_HEAT_FUSION * f.ice()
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


@dataclass(frozen=True)
class _Tile:
    """Blocks whose fine columns are read together."""

    rows: Index
    columns: Index
    weights: csr_array
    plans: dict[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Averager:
    """Takes the averages `names` over `blocks`, reading each chunk of the source about once.

    A task is some chunks' worth of times, levels and columns, so memory does not depend on the
    length of the run, nor on the size of the grid unless one chunk spans it.
    """

    run: FineRun
    blocks: Blocks
    names: Sequence[str]

    def batches(self, seconds: Seconds) -> list[list[int]]:
        """Ascending times, grouped as the source's chunks group them."""
        labels = self.run.chunking.times[np.searchsorted(self.run.seconds, seconds)]
        values = len(self.blocks) * self.run.grid.levels * len(self.names)
        most = max(1, MEANS_PER_BATCH // values)
        return [
            seconds[group[start : start + most]].tolist()
            for group in packed(labels, 1)
            for start in range(0, len(group), most)
        ]

    def __call__(self, seconds: Sequence[int]) -> dict[int, Means]:
        """For one of the `batches`."""
        shapes = {True: (len(self.blocks), self.run.grid.levels), False: (len(self.blocks),)}
        means = {s: {n: np.empty(shapes[_is_profile(n)]) for n in self.names} for s in seconds}
        tasks = []
        for rows in self._groups:
            tile = dask.delayed(partial(self._tile, rows))()
            tasks += [dask.delayed(partial(self._fill, means, at))(tile) for at in self._spans]
        # The tasks fill `means` in place, so they run in this process. A cluster takes batches.
        alone = dask.config.get("scheduler", None) in ("synchronous", "sync", "single-threaded")
        dask.compute(tasks, scheduler="sync" if alone else "threads", num_workers=_THREADS)
        return means

    @cached_property
    def _groups(self) -> list[Index]:
        chunking = self.run.chunking
        if chunking.columns is None:
            return [np.arange(len(self.blocks))]
        labels = chunking.columns(self.blocks.members.first(self.blocks.numbers))
        group = np.unique(labels, return_inverse=True)[1] // max(
            1, VALUES_PER_READ // chunking.size
        )
        order = np.argsort(group, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(group[order])) + 1)

    @cached_property
    def _first_tile(self) -> _Tile:
        """Kept from batch to batch, since it is often the only one."""
        rows = self._groups[0]
        return _Tile(rows, *self.blocks.members.of(self.blocks.numbers[rows]))

    def _tile(self, rows: Index) -> _Tile:
        if rows is self._groups[0]:
            return self._first_tile
        return _Tile(rows, *self.blocks.members.of(self.blocks.numbers[rows]))

    @cached_property
    def _spans(self) -> list[Levels]:
        if not any(map(_is_profile, self.names)):
            return [np.arange(1)]
        most = VALUES_PER_TASK // len(self._first_tile.columns) if len(self._groups) == 1 else 1
        return packed(self.run.chunking.levels, most)

    def _fill(self, means: Mapping[int, Means], levels: Levels, tile: _Tile) -> None:
        window = Window(list(means), levels, tile.columns, tile.plans)
        profiles = [name for name in self.names if _is_profile(name)]
        surface = [name for name in self.names if name not in profiles and levels[0] == 0]
        size = max(1, VALUES_PER_TASK // len(tile.columns))
        for second, into in means.items():
            for some in np.split(levels, np.arange(size, len(levels), size)):
                found = self._means(_Slab(self.run, window, second, some), tile, profiles)
                for name in profiles:
                    into[name][tile.rows[:, None], some] = found[name]
            found = self._means(_Slab(self.run, window, second, levels[:1]), tile, surface)
            for name in surface:
                into[name][tile.rows] = found[name][:, 0]

    def _means(self, slab: _Slab, tile: _Tile, names: Sequence[str]) -> Means:
        means = {}
        for name in dict.fromkeys(part for whole in names for part in _parts(whole)):
            means[name] = tile.weights @ slab[name].T
            if not np.isfinite(means[name]).all():
                row, level = np.argwhere(~np.isfinite(means[name]))[0]
                raise self._missing(slab, name, tile.rows[row], slab.levels[level])
        for name in (name for name in names if name.startswith(FLUX)):
            omega, other = _parts(name)
            means[name] = tile.weights @ (slab[omega] * slab[other]).T - means[omega] * means[other]
        return means

    def _missing(self, slab: _Slab, name: str, block: int, level: int) -> UserError:
        run = self.run
        name = next((n for n, x in slab.held.items() if not np.isfinite(x).all()), name)
        label = f" ({run.stated[name].label})" if name in run.stated else ""
        known = _is_profile(name) and run.pressure_is_known and not run.needs_fit
        height = f", {run.grid.nominal_pressure[level] / 100:.0f} hPa" if known else ""
        return UserError(
            f"The source's {name} has missing values at {to_text(slab.second, run.calendar)}, "
            f"near {self.blocks.latitude[block]:.1f} N, {self.blocks.longitude[block]:.1f} E"
            f"{height}{label}. Fill them, or avoid them with --region, --start or --end. "
            f"{MISSING}"
        )


def _is_profile(name: str) -> bool:
    return name not in QUANTITIES or QUANTITIES[name].profile
