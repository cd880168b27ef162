"""Checking what a source says against its values: signs, pressures, and which way is up."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from subgridbench.errors import UserError
from subgridbench.physics.constants import DAY, DRY_GAS_CONSTANT, GRAVITY, REFERENCE_PRESSURE
from subgridbench.sources.coarsen.averages import Averager, Means
from subgridbench.sources.coarsen.blocks import Blocks
from subgridbench.sources.coarsen.fine_run import Field, FineRun, Levels, Window
from subgridbench.sources.coarsen.healpix_grid import Healpix
from subgridbench.sources.coarsen.levels import first_pressures, pressure_of, with_fitted_grid
from subgridbench.sources.coarsen.quantities import Array
from subgridbench.sources.signs import (
    LATENT,
    SENSIBLE,
    Fix,
    check_upright,
    heat_flux_signs,
    sampled,
)

_LEAST_RAIN = -0.01 / DAY  # kg m-2 s-1: packing and spectral ripples leave less than this
_REAL_PRESSURE = 0.01  # the RMS misfit, as a share of its pressure, up to which a level is fixed
_SCALE_HEIGHT = DRY_GAS_CONSTANT * 255 / GRAVITY  # m: real air is within a third of this
_HEIGHT_MISFIT = 2.5  # the slips are g, feet, decametres and kilometres
_PROFILES = {
    "temperature": "temperature",
    "humidity": "humidity",
    "total_water": "humidity",
    "height": "height",
}


def _at_first_time(run: FineRun, blocks: Blocks) -> tuple[Array, Array | None]:
    """The blocks' mean pressure, as (column, level), and that at their surface."""
    names = [name for name in ("pressure", "surface_pressure") if name in run.fields]
    (means,) = Averager(run, blocks, names)([int(run.seconds[0])]).values()
    return means["pressure"], means.get("surface_pressure")


def with_real_pressure(run: FineRun, blocks: Blocks) -> FineRun:
    """If the source has a field of pressure, the levels are fitted to it or checked against it."""
    if "pressure" not in run.fields:
        return run
    if not run.needs_fit:
        if run.grid.follows_surface and "surface_pressure" not in run.fields:
            return run
        field, surface = _at_first_time(run, blocks)
        ground = np.full(len(blocks), REFERENCE_PRESSURE) if surface is None else surface
        levels = pressure_of(run.grid, ground)
        if field[:, 0].mean() > field[:, -1].mean():
            raise UserError(
                f"{run.stated['pressure'].label} falls towards the ground, by the source's own "
                "vertical coordinate. The order of its levels was probably reversed without their "
                "pressures or hybrid coefficients. Reverse all of them together."
            )
        misfit = np.sqrt(((field - levels) ** 2).mean(0))
        if run.grid.follows_surface or (misfit < _REAL_PRESSURE * levels[0] + 100).all():
            return run
        note = (
            "The vertical coordinate is only a reference: the field of pressure differs from it "
            f"by up to {misfit.max() / 100:.0f} hPa."
        )
        run = replace(run, notes=[*run.notes, note])
    mesh = run.mesh(int(run.seconds[0]))
    if not isinstance(mesh, Healpix):
        return with_fitted_grid(run, *first_pressures(run, mesh.area.size))
    field, surface = _at_first_time(run, blocks)  # its fine columns may not fit in memory
    return with_fitted_grid(run, field.T, surface)


def height_warnings(run: FineRun, blocks: Blocks) -> list[str]:
    """Refuse heights that hydrostatic air cannot have at the levels' pressures."""
    if "height" not in run.fields or not run.pressure_is_known:
        return []
    (means,) = Averager(run, blocks, ["height"])([int(run.seconds[0])]).values()
    height, pressure = means["height"].mean(0), run.grid.nominal_pressure
    stated = run.stated["height"]
    check_upright("height", height, pressure, stated.label)
    if len(height) == 1:
        if pressure[0] > 7e4:  # near the ground, the terrain decides
            return []
        height, pressure = np.r_[height, 0], np.r_[pressure, REFERENCE_PRESSURE]
    depth, expected = height[0] - height[-1], _SCALE_HEIGHT * np.log(pressure[-1] / pressure[0])
    if depth == 0:
        return [f"{stated.label} is the same on every level. Check that it is the levels' height."]
    if not 1 / _HEIGHT_MISFIT < depth / expected < _HEIGHT_MISFIT:
        raise UserError(
            f"{stated.label} has the units '{stated.attrs.get('units')}', by which the air from "
            f"{pressure[-1] / 100:.0f} to {pressure[0] / 100:.0f} hPa is {depth:,.0f} m deep. It "
            f"must be about {round(expected, -1):,.0f} m. Correct its units attribute: a height is "
            "in 'm', and a geopotential in 'm2 s-2'."
        )
    return []


def with_upward_fluxes(run: FineRun, blocks: Blocks, given: Mapping[str, int]) -> FineRun:
    """With each quantity in the task's direction. `given` has the signs that the user stated."""
    means = _sampled_means(run, blocks)
    heat = {name: (run.stated[name], means[name]) for name in (LATENT, SENSIBLE) if name in means}
    signs, warnings = heat_flux_signs(heat, given, _fix)
    for name in ("w", "sedimentation"):
        if name in run.stated:
            signs[name] = run.stated[name].declared or 1
    signs |= given
    if (rain := signs.get("precipitation", 1) * means.get("precipitation", 0)) < _LEAST_RAIN:
        stated = run.stated["precipitation"]
        raise UserError(
            f"{stated.label} gives a mean precipitation of {rain * DAY:.2g} mm/day. If the file "
            f"counts it upward, reverse its sign with --variable precipitation=-{stated.name}"
        )
    turned = [name for name, sign in signs.items() if sign < 0 and name in run.fields]
    notes = [
        f"The sign of {run.stated[name].name} is reversed"
        + (", as asked." if name in given else ", because the source counts it downward.")
        for name in turned
    ]
    fields = dict(run.fields)
    for name in turned:
        fields[name] = partial(_negative, fields[name])
    notes, warnings = [*run.notes, *notes], [*run.warnings, *warnings]
    return replace(run, fields=fields, notes=notes, warnings=warnings)


def _sampled_means(run: FineRun, blocks: Blocks) -> dict[str, float]:
    """Of the surface fluxes, over the blocks and some times spread through the run."""
    names = [name for name in (LATENT, SENSIBLE, "precipitation") if name in run.fields]
    if not names:
        return {}
    average, seconds = Averager(run, blocks, names), run.seconds[sampled(len(run.seconds))]
    found = [m for batch in average.batches(seconds) for m in average(batch).values()]
    return {
        name: float(np.average(np.mean([m[name] for m in found], 0), weights=blocks.area))
        for name in names
    }


def _fix(quantity: str) -> Fix:
    return lambda stated: (
        f"If the file counts it downward, add --variable {quantity}=-{stated.name}; if upward, "
        f"--variable {quantity}=+{stated.name}"
    )


def _negative(field: Field, window: Window, second: int, levels: Levels) -> Array:
    return -field(window, second, levels)


def check_profiles(run: FineRun, means: Means, when: str) -> None:
    """Refuse block means that are upside down."""
    for name, kind in _PROFILES.items():
        if name in means and run.pressure_is_known:
            stated = run.stated.get(name) or run.stated.get(kind)
            label = f"{stated.label if stated else f'The {kind}'} at {when}"
            check_upright(kind, means[name].mean(0), run.grid.nominal_pressure, label)
