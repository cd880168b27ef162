"""A run from CF netCDF files or Zarr stores, split by variable, time or level in any way."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from subgridbench.data.calendars import to_text
from subgridbench.errors import UserError, listing
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.sources.coarsen.cf_axes import (
    Places,
    Times,
    Vertical,
    find_places,
    find_times,
    find_vertical,
)
from subgridbench.sources.coarsen.files import File, covering
from subgridbench.sources.coarsen.fine_run import Field, FineRun, Levels
from subgridbench.sources.coarsen.levels import from_mid_levels, unfitted, with_fitted_grid
from subgridbench.sources.coarsen.mesh import Mesh, Order
from subgridbench.sources.coarsen.quantities import QUANTITIES, Array, recognise, to_si

_SAME_LEVEL = 1e-5  # relative: more than float32 loses
_UNKNOWN_LEVEL = 5e4  # Pa


@dataclass(frozen=True)
class _Columns:
    """How a file holds the mesh's columns."""

    sizes: Mapping[Hashable, int]
    order: Order


@dataclass(frozen=True)
class _Piece:
    """One file's part of a quantity."""

    quantity: str
    file: File
    name: str
    columns: _Columns
    times: Times | None
    level_dim: Hashable | None
    vertical: Vertical | None
    levels: Levels
    """Where each of its levels is among the run's."""

    @property
    def label(self) -> str:
        return self.file.label(self.name)

    def read(self, row: int, own_levels: Levels) -> Array:
        span, within = covering(own_levels)
        selection = {self.times.dim if self.times else None: row, self.level_dim: span}
        values = self.file.load(self.name, {k: v for k, v in selection.items() if k is not None})
        flat = values.transpose(..., *self.columns.sizes).values.reshape(span.stop - span.start, -1)
        chosen = flat[within].take(self.columns.order, axis=1)
        return to_si(chosen, values.attrs.get("units"), self.quantity, self.label)


def read_cf(files: Sequence[File], wanted: Collection[str], names: Mapping[str, str]) -> FineRun:
    """`names` gives the variable that holds a quantity, or "" to leave the quantity out."""
    times = [find_times(file) for file in files]
    calendars = {found.calendar for found in times if found}
    if len(calendars) != 1:
        raise UserError(
            f"The source mixes the calendars {listing(sorted(calendars))}. Use one."
            if calendars
            else f"{files[0].name} has no dates. Give its time coordinate CF units, such as "
            "'hours since 2000-01-01'."
        )
    calendar = calendars.pop()
    mesh, layouts = _mesh(files, times)

    def pieces_of(names: Mapping[str, str]) -> list[_Piece]:
        each = zip(files, times, layouts, strict=True)
        return [piece for parts in each for piece in _pieces(*parts, wanted, names)]

    pieces = pieces_of(names)
    stated = {p.vertical.surface_pressure for p in pieces if p.vertical} - {None}
    if stated and not any(piece.quantity == "surface_pressure" for piece in pieces):
        pieces = pieces_of({"surface_pressure": str(stated.pop()), **names})
    pieces, grid, count = _stack_levels(pieces)
    timed = [piece.times.seconds for piece in pieces if piece.times]
    seconds = np.unique(np.concatenate(timed or [t.seconds for t in times if t]))
    fields = {
        quantity: _field([p for p in pieces if p.quantity == quantity], seconds, count, calendar)
        for quantity in dict.fromkeys(piece.quantity for piece in pieces)
    }
    run = FineRun(seconds, calendar, grid or unfitted(count), fields, lambda second: mesh)
    if grid is not None:
        return run
    if "pressure" in fields:
        return with_fitted_grid(run)
    if count > 1:
        piece = next(piece for piece in pieces if piece.level_dim is not None)
        raise UserError(
            f"The pressure of the levels of {piece.label} is unknown. Give {piece.level_dim} units "
            "of pressure or CF formula_terms, or add a variable of air_pressure."
        )
    level = from_mid_levels(np.array([_UNKNOWN_LEVEL]), np.zeros(1))
    return replace(run, grid=level, pressure_is_known=False)


def _mesh(files: Sequence[File], times: Sequence[Times | None]) -> tuple[Mesh, list[_Columns]]:
    """The one mesh, and each file's order of it. A file without coordinates takes another's."""
    known: list[tuple[Places, Mesh, _Columns]] = []
    layouts: list[_Columns | None] = []
    for file, found in zip(files, times, strict=True):
        places = find_places(file, found.dim if found else None)
        if places is None:
            layouts.append(None)
            continue
        same = [k for k in known if k[0].same_as(places) and _detail(k[0]) >= _detail(places)]
        if not same:
            mesh, order = places.mesh()
            if known and not mesh.matches(known[0][1]):
                first = next(f.name for f, layout in zip(files, layouts, strict=False) if layout)
                raise UserError(
                    f"{file.name} is not on the horizontal grid of {first}. Give files of one grid."
                )
            sizes = {dim: file.dataset.sizes[dim] for dim in places.dims}
            known.append((places, mesh, _Columns(sizes, order)))
        layouts.append((same or known)[-1][2])
    if not known:
        raise UserError(
            f"{files[0].name} has no latitude and longitude. Give them CF units (degrees_north, "
            "degrees_east), or add the grid's own file to the sources."
        )
    places, mesh, columns = max(known, key=lambda entry: _detail(entry[0]))
    if mesh.kind == "unstructured" and places.area is None:
        raise UserError(
            "The unstructured columns have no areas to weight them by. Add a variable with the "
            "standard_name cell_area, or the grid's own file."
        )
    return mesh, [layout or columns for layout in layouts]


def _detail(places: Places) -> tuple[bool, bool]:
    return places.area is not None, places.latitude_bounds is not None


def _pieces(
    file: File,
    times: Times | None,
    columns: _Columns,
    wanted: Collection[str],
    names: Mapping[str, str],
) -> Iterator[_Piece]:
    chosen = {name: quantity for quantity, name in names.items()}
    for name, variable in file.dataset.variables.items():
        quantity = chosen.get(str(name)) or recognise(str(name), variable.attrs)
        if quantity is None or quantity not in wanted or names.get(quantity, name) != name:
            continue
        if variable.ndim <= 1 and variable.dims != tuple(columns.sizes) and name not in chosen:
            continue  # a coordinate, or a reference profile
        others = [d for d in variable.dims if d not in (*columns.sizes, times and times.dim)]
        long = [dim for dim in others if variable.sizes[dim] > 1]
        profile = QUANTITIES[quantity].profile
        if len(long) > profile or any(variable.sizes.get(d) != n for d, n in columns.sizes.items()):
            raise UserError(
                f"{file.label(name)} has the shape {dict(variable.sizes)}. It needs the columns "
                f"{dict(columns.sizes)}, and besides only time{' and level' * profile}. Select or "
                f"destagger it, or leave it out with --variable {quantity}="
            )
        to_si(0, variable.attrs.get("units"), quantity, file.label(name))
        dim, vertical = _level_axis(file, long or [*others, None]) if profile else (None, None)
        timed = times if times and (times.dim in variable.dims or times.dim is None) else None
        yield _Piece(quantity, file, str(name), columns, timed, dim, vertical, np.arange(1))


def _level_axis(
    file: File, dims: Sequence[Hashable | None]
) -> tuple[Hashable | None, Vertical | None]:
    """The first of `dims` that has pressures or several levels. None stands for a scalar."""
    for dim in dims:
        vertical = find_vertical(file, dim)
        if vertical and (vertical.a is not None or len(vertical.keys) > 1):
            return dim, vertical
    return None, None


def _stack_levels(pieces: list[_Piece]) -> tuple[list[_Piece], VerticalGrid | None, int]:
    """The pieces placed among all levels, the grid if the files state it, and its size."""
    layered = [(piece, piece.vertical) for piece in pieces if piece.vertical]
    if not layered:
        return pieces, None, 1
    first, reference = layered[0]
    for piece, vertical in layered:
        if _kind(vertical) != _kind(reference):
            raise UserError(
                f"{piece.label} and {first.label} are on different kinds of level. "
                "Give files of one kind."
            )
    every = np.concatenate([vertical.keys for _, vertical in layered])
    order = np.argsort(every, kind="stable")
    order = order[np.diff(every[order], prepend=-np.inf) > _SAME_LEVEL * abs(every[order])]
    keys = every[order]
    # Beside profiles, a wind or a temperature without levels is one near the surface.
    placed = [piece for piece in pieces if not QUANTITIES[piece.quantity].profile] + [
        replace(piece, levels=abs(vertical.keys[:, None] - keys).argmin(1))
        for piece, vertical in layered
    ]
    if reference.a is None:
        return placed, None, len(keys)
    a, b = (np.concatenate([getattr(v, part) for _, v in layered])[order] for part in "ab")
    whole = (v.grid for _, v in layered if v.grid and v.grid.levels == len(keys))
    return placed, next(whole, None) or from_mid_levels(a, b), len(keys)


def _kind(vertical: Vertical) -> bool | None:
    return None if vertical.b is None else bool(vertical.b.any())


def _field(pieces: Sequence[_Piece], seconds: Levels, count: int, calendar: str) -> Field:
    """The quantity's reader, once every level is known to be there once at every time."""
    first = pieces[0]
    count = count if QUANTITIES[first.quantity].profile else 1
    index: dict[int, list[tuple[_Piece, int]]] = defaultdict(list)
    fixed = [piece for piece in pieces if piece.times is None]
    if fixed and first.quantity not in ("land_fraction", "height", "pressure", "insolation"):
        raise UserError(
            f"{fixed[0].label} has no dates. Give its time coordinate CF units, such as "
            "'hours since 2000-01-01'."
        )
    for piece in pieces:
        for row, second in enumerate(piece.times.seconds.tolist() if piece.times else ()):
            index[second].append((piece, row))
    for second in seconds.tolist():
        if fixed and not index[second]:
            index[second].append((fixed[0], 0))
        held = [piece.levels for piece, _ in index[second]]
        copies = np.bincount(np.concatenate(held), minlength=count) if held else np.zeros(count)
        if (copies == 1).all():
            continue
        when = to_text(second, calendar)
        if copies.max() > 1:
            raise UserError(
                f"{first.quantity} at {when} is given more than once, by "
                f"{listing(piece.label for piece, _ in index[second])}. Give each time once, or "
                f"choose a variable with --variable {first.quantity}=NAME."
            )
        part = f"on {int((copies == 0).sum())} of the {count} levels " if held else ""
        raise UserError(
            f"{first.name} ({first.quantity}) is missing {part}at {when}, where other variables "
            f"have values. Add its file, or leave it out with --variable {first.quantity}="
        )
    return partial(_read, index, count)


def _read(
    index: Mapping[int, list[tuple[_Piece, int]]], count: int, second: int, levels: Levels
) -> Array:
    levels = levels if count > 1 else np.arange(1)
    values = np.empty((len(levels), len(index[second][0][0].columns.order)))
    for piece, row in index[second]:
        rows, own = np.nonzero(levels[:, None] == piece.levels)
        if len(rows):
            values[rows] = piece.read(row, own)
    return values
