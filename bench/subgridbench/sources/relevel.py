"""A source on the levels of another dataset, so that a model of that dataset can be scored."""

from dataclasses import replace

import numpy as np
import xarray as xr

from subgridbench.data.source import Source, SplitSource, top_first
from subgridbench.data.store import Store
from subgridbench.data.units import convert
from subgridbench.errors import UserError, listing
from subgridbench.physics.constants import REFERENCE_PRESSURE
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.sources.coarsen.levels import interpolate, pressure_of

MOST_UNCOVERED = 0.2  # of the column's mass


def centred(grid: VerticalGrid) -> VerticalGrid:
    """Fixed levels, moved to the middle of their layers if one lies outside its own.

    Stated pressures and layer masses may disagree, and a flux is interpolated in pressure.
    """
    edges, levels = np.array(grid.a_interface), np.array(grid.a_mid)
    if ((levels - edges[:-1]) * (edges[1:] - levels) > 0).all():
        return grid
    return replace(grid, a_mid=tuple(((edges[1:] + edges[:-1]) / 2).tolist()))


def _ground(source: Source, name: str) -> float:
    """The mean surface pressure at the first time, in Pa."""
    block = source.splits["test"].read(slice(0, 1))
    if name not in block:
        return REFERENCE_PRESSURE
    return float(convert(block[name].values, block[name].attrs.get("units"), "Pa", name).mean())


def on_levels_of(source: Source, like: Store | None) -> Source:
    """Linear in ln p. Above the source's top, a level holds the training mean of `like`."""
    own, flipped = top_first(source.grid)
    if like is None or like.metadata.task != source.description.task or like.grid.matches(own):
        return source
    task, grid, statistics = like.task, like.grid, like.metadata.statistics
    edges = np.array(own.a_interface) + np.array(own.b_interface) * REFERENCE_PRESSURE
    # Levels that follow the surface rise with it, so over high ground they stay above it.
    ground = REFERENCE_PRESSURE if own.follows_surface else _ground(source, task.surface_pressure)
    above = grid.nominal_pressure < edges[0]
    below = pressure_of(grid, np.array([ground]))[0] > edges[-1]
    share = np.average(above | below, weights=grid.nominal_layer_mass)
    if own.levels < 2 or share > MOST_UNCOVERED:
        raise UserError(
            f"The source's layers span {edges[0] / 100:.4g} to {edges[-1] / 100:.4g} hPa, and miss "
            f"{share:.0%} of the mass of {like.label}'s; the limit is {MOST_UNCOVERED:.0%}. "
            "Give --like a dataset that they cover, or leave it out."
        )

    def move(block: xr.Dataset) -> xr.Dataset:
        name, dims = task.surface_pressure, ("time", "column")
        if name not in block:
            shape = [block.sizes[dim] for dim in dims]
            block = block.assign({name: (dims, np.full(shape, edges[-1]), {"units": "Pa"})})
        surface = block[name].transpose(*dims)
        pascals = convert(surface.values, surface.attrs.get("units"), "Pa", name).ravel()
        start, end = pressure_of(own, pascals), pressure_of(grid, pascals)
        moved = block.drop_dims("level")
        for key in (str(key) for key in block.data_vars if "level" in block[key].dims):
            array, units = block[key].transpose(*dims, "level"), task.variables[key].units
            values = convert(array.values, array.attrs.get("units"), units, key)
            values = values.reshape(-1, own.levels)[:, :: -1 if flipped else 1]
            values = interpolate(values, start, end)
            values[:, above] = np.array(statistics[key].mean)[above] if key in statistics else 0
            moved[key] = array.dims, values.reshape(*array.shape[:2], -1), {"units": units}
        return moved

    def moved_split(split: SplitSource) -> SplitSource:
        return SplitSource(split.times, lambda times: move(split.read(times)))

    description = source.description.model_copy(deep=True)
    description.notes.append(f"Profiles are interpolated in ln p from {own.levels} levels.")
    if share:
        filled = {
            f"{above.sum()} above it with the training mean of {like.label}": above.any(),
            f"{below.sum()} below it with its lowest level": below.any(),
        }
        description.warnings.append(
            f"Levels outside the source are filled: {listing(t for t in filled if filled[t])}. "
            f"They are {share:.1%} of the mass, and what is scored there is not data."
        )
    if description.time_step != like.metadata.time_step:
        description.warnings.append(
            f"Its step is {description.time_step:g} s, and that of {like.label} "
            f"{like.metadata.time_step:g} s."
        )
    splits = {name: moved_split(split) for name, split in source.splits.items()}
    key = source.key and f"{source.key} {like.metadata.fingerprint}"
    return replace(source, description=description, grid=grid, splits=splits, key=key)
