"""Vertical grids for runs that do not state one in full, and the move to another grid."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from subgridbench.errors import UserError
from subgridbench.physics.constants import REFERENCE_PRESSURE
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.sources.coarsen.fine_run import Field, FineRun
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


def with_fitted_grid(run: FineRun) -> FineRun:
    """For levels whose pressure is a field: a + b * surface pressure, fitted at the first time."""
    second, count = int(run.seconds[0]), run.grid.levels
    has_surface = "surface_pressure" in run.fields
    surface = run.fields["surface_pressure"](second, np.arange(1))[0] if has_surface else np.ones(1)
    anomaly, rows = surface - surface.mean(), []
    for level in range(count):
        pressure = run.fields["pressure"](second, np.array([level]))[0]
        # Ridge regression towards a sigma level.
        prior = _TERRAIN**2 * pressure.mean() / surface.mean()
        slope = (np.mean(anomaly * pressure) + prior) / (anomaly.var() + _TERRAIN**2)
        b = float(np.clip(slope, 0, 1)) if has_surface else 0.0
        rest = pressure - b * surface
        rows.append((rest.mean(), b, rest.std()))
    if not np.isfinite(rows).all():
        raise UserError("The pressure at the first time has missing values. Mend the source.")
    a, slopes, misfit = np.array(rows).T
    nominal = a + slopes * REFERENCE_PRESSURE
    fields: Mapping[str, Field] = run.fields
    if nominal[0] > nominal[-1]:
        a, slopes = a[::-1], slopes[::-1]
        fields = {name: _upside_down(field, count) for name, field in fields.items()}
    note = (
        "Values stay on the source's own levels. Their pressure is fitted as a + b * surface "
        f"pressure at the first time, with an RMS error of up to {misfit.max() / 100:.2g} hPa."
    )
    return replace(run, grid=from_mid_levels(a, slopes), fields=fields, notes=[*run.notes, note])


def unfitted(levels: int) -> VerticalGrid:
    """Holds the number of levels until `with_fitted_grid` finds their pressure."""
    return from_mid_levels(np.zeros(levels), np.zeros(levels))


def _upside_down(field: Field, count: int) -> Field:
    return lambda second, levels: field(second, count - 1 - levels)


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
