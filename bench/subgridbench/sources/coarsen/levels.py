"""Vertical grids for runs that do not state one in full, and the move to another grid."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from subgridbench.errors import UserError
from subgridbench.physics.constants import REFERENCE_PRESSURE
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.sources.coarsen.fine_run import Field, FineRun, Levels, Window, packed
from subgridbench.sources.coarsen.quantities import Array

_TERRAIN = 1e3  # Pa: a smaller spread of surface pressure is weather, and says little of a slope


def pressure_of(grid: VerticalGrid, surface: Array) -> Array:
    """As (column, level)."""
    return np.array(grid.a_mid) + np.array(grid.b_mid) * surface[:, None]


def from_mid_levels(a: Array, b: Array) -> VerticalGrid:
    """With interfaces halfway between the levels, which are top first."""
    mid = np.stack([a, b])
    if len(a) == 1:
        return VerticalGrid.of(a, b, *(mid * [0.95, 1.05]))
    padded = np.pad(mid, ((0, 0), (1, 1)), "reflect", reflect_type="odd")
    edges = (padded[:, 1:] + padded[:, :-1]) / 2
    nominal = edges[0] + edges[1] * REFERENCE_PRESSURE
    if nominal[0] < 0:
        edges[:, 0] = 0
    if b.any() and 2 * nominal[-1] - nominal[-2] > REFERENCE_PRESSURE:
        edges[:, -1] = 0, 1
    return VerticalGrid.of(a, b, *edges)


def first_pressures(run: FineRun, count: int) -> tuple[Iterator[Array], Array | None]:
    """The pressure on each level and at the surface, in all `count` columns at the first time."""
    second, columns = int(run.seconds[0]), np.arange(count)
    plans: dict[Any, Any] = {}

    def read(name: str, levels: Levels) -> Iterator[Array]:
        window = Window([second], levels, columns, plans)
        return (run.fields[name](window, second, level)[0] for level in levels[:, None])

    levels = (p for span in packed(run.chunking.levels, 1) for p in read("pressure", span))
    has_surface = "surface_pressure" in run.fields
    return levels, next(read("surface_pressure", np.arange(1))) if has_surface else None


def with_fitted_grid(run: FineRun, pressures: Iterable[Array], ground: Array | None) -> FineRun:
    """For levels whose pressure is a field: a + b * surface pressure, fitted to each level's."""
    count, has_surface = run.grid.levels, ground is not None
    surface = np.ones(1) if ground is None else ground
    anomaly, rows = surface - surface.mean(), []
    for pressure in pressures:
        # Ridge regression towards a sigma level.
        prior = _TERRAIN**2 * pressure.mean() / surface.mean()
        slope = (np.mean(anomaly * pressure) + prior) / (anomaly.var() + _TERRAIN**2)
        b = float(np.clip(slope, 0, 1)) if has_surface else 0.0
        rest = pressure - b * surface
        rows.append((rest.mean(), b, rest.std()))
    if not np.isfinite(rows).all():
        raise UserError("The pressure at the first time has missing values. Fill them.")
    a, slopes, misfit = np.array(rows).T
    nominal = a + slopes * REFERENCE_PRESSURE
    if nominal[0] > nominal[-1]:
        a, slopes = a[::-1], slopes[::-1]
        fields = {name: partial(_upside_down, field, count) for name, field in run.fields.items()}
        chunking = replace(run.chunking, levels=run.chunking.levels[::-1])
        run = replace(run, fields=fields, chunking=chunking)
    note = (
        "Values stay on the source's own levels. Their pressure is fitted as a + b * surface "
        f"pressure at the first time, with an RMS error of up to {misfit.max() / 100:.2g} hPa."
    )
    return replace(run, grid=from_mid_levels(a, slopes), needs_fit=False, notes=[*run.notes, note])


def unfitted(levels: int) -> VerticalGrid:
    """Holds the number of levels until `with_fitted_grid` finds their pressure."""
    return from_mid_levels(np.zeros(levels), np.zeros(levels))


def _upside_down(field: Field, count: int, window: Window, second: int, levels: Levels) -> Array:
    return field(replace(window, levels=count - 1 - window.levels), second, count - 1 - levels)


def check_covers(grid: VerticalGrid, target: VerticalGrid, label: str) -> None:
    edges = np.array(grid.a_interface) + np.array(grid.b_interface) * REFERENCE_PRESSURE
    wanted = target.nominal_pressure
    if grid.levels < 2 or wanted[0] < edges[0] or wanted[-1] > edges[-1]:
        raise UserError(
            f"The source's layers span {edges[0] / 100:.4g} to {edges[-1] / 100:.4g} hPa, and the "
            f"levels of {label} {wanted[0] / 100:.4g} to {wanted[-1] / 100:.4g} hPa. "
            "Give a source that covers them, or leave out --like."
        )


def interpolate(profiles: Array, pressure: Array, wanted: Array) -> Array:
    """Linear in ln p, and constant beyond the outermost levels. All are (column, level)."""
    below = np.ones(wanted.shape, np.intp)
    for level in range(1, pressure.shape[1] - 1):
        below += pressure[:, [level]] < wanted
    (p0, p1), (x0, x1) = (
        [np.take_along_axis(values, index, 1) for index in (below - 1, below)]
        for values in (pressure, profiles)
    )
    return np.asarray(x0 + (np.log(wanted / p0) / np.log(p1 / p0)).clip(0, 1) * (x1 - x0))
