"""A run from netCDF, GRIB or Zarr sources, split by variable, time or level in any way."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from subgridbench.data.calendars import to_text
from subgridbench.errors import UserError, listing
from subgridbench.sources.coarsen.cf_levels import Vertical, find_vertical
from subgridbench.sources.coarsen.cf_places import Layout, find_horizontal
from subgridbench.sources.coarsen.cf_times import Times, by_time_axis, find_times
from subgridbench.sources.coarsen.fine_run import Field, FineRun, Levels, Window
from subgridbench.sources.coarsen.healpix_grid import Healpix
from subgridbench.sources.coarsen.intervals import on_state_times
from subgridbench.sources.coarsen.levels import from_mid_levels, unfitted
from subgridbench.sources.coarsen.period import Period
from subgridbench.sources.coarsen.pieces import Piece, chunking_of
from subgridbench.sources.coarsen.quantities import (
    GUESSED,
    QUANTITIES,
    Array,
    recognise,
    to_si,
)
from subgridbench.sources.coarsen.stacking import stack_levels
from subgridbench.sources.coarsen.unused import Unused, name_unused
from subgridbench.sources.coarsen.winds import to_east_and_north
from subgridbench.sources.files import File
from subgridbench.sources.times import Seconds

_UNKNOWN_LEVEL = 5e4  # Pa
_NEVER_ALL_ZERO = (
    *("u", "v", "omega", "w", "temperature", "potential_temperature"),
    *("humidity", "mixing_ratio", "pressure", "surface_pressure"),
)
# A GRIB file has a `t` at the tropopause and a `u` at 10 m too.
_GRIB_PROFILES = ("isobaricIn", "hybrid", "generalVertical", "sigma")


def read_cf(
    files: Sequence[File],
    wanted: Collection[str],
    names: Mapping[str, str],
    factor: int,
    period: Period,
) -> FineRun:
    """`names` gives the variable that holds a quantity, or "" to leave the quantity out."""
    files = [part for file in files for part in by_time_axis(file)]
    times = [find_times(file) for file in files]
    calendar = _calendar(files, times)
    files = [_prepared(file, found) for file, found in zip(files, times, strict=True)]
    horizontal = find_horizontal(files, factor)

    def pieces_of(names: Mapping[str, str]) -> list[Piece]:
        each = list(zip(files, horizontal.layouts, strict=True))
        found = [dict(_variables(file, layout, wanted, names)) for file, layout in each]
        held = {quantity for variables in found for quantity in variables.values()}
        spare = {"potential_temperature"} if "temperature" in held else set()
        return [
            _piece(*parts, own, name, quantity, may_guess="pressure" not in held)
            for parts, own, variables in zip(each, times, found, strict=True)
            for name, quantity in variables.items()
            if quantity not in spare
        ]

    pieces = pieces_of(names)
    stated = {p.vertical.surface_pressure for p in pieces if p.vertical} - {None}
    if stated and not any(piece.quantity == "surface_pressure" for piece in pieces):
        pieces = pieces_of({"surface_pressure": str(stated.pop()), **names})
    pieces, grid, count = stack_levels(pieces)
    pieces, moved = on_state_times(pieces)
    # Once for each file, not for each variable: a reanalysis has a million times.
    clocks = {id(piece.times): piece.times for piece in pieces if piece.times}
    seconds = np.sort(np.concatenate([t.seconds for t in clocks.values() or times if t]))
    seconds = seconds[np.r_[True, np.diff(seconds) > 0]]
    seconds = period.choose(_with_data(files, seconds, calendar), calendar)
    chosen = {key: clock.among(seconds) for key, clock in clocks.items()}
    pieces = [replace(piece, times=chosen.get(id(piece.times))) for piece in pieces]
    fields = {
        quantity: _field([p for p in pieces if p.quantity == quantity], seconds, count, calendar)
        for quantity in dict.fromkeys(piece.quantity for piece in pieces)
    }
    mesh = horizontal.mesh
    tiled = isinstance(mesh, Healpix) or mesh.kind != "unstructured"
    left = _unused(files, horizontal.layouts, {piece.name for piece in pieces})
    notes, warnings = name_unused(list(left), wanted, fields, names, one_level=count == 1)
    notes = [*_notes(pieces), *moved, *notes]
    if not all(found.dated for found in times if found):
        notes.append("The source counts time from its start, so its dates are only labels.")
    run = FineRun(
        seconds,
        calendar,
        grid or unfitted(count),
        fields,
        {piece.quantity: piece.file.stated(piece.name) for piece in reversed(pieces)},
        lambda second: mesh,
        chunking_of(pieces, seconds, count, tiled),
        needs_fit=grid is None and "pressure" in fields,
        notes=list(dict.fromkeys(notes)),
        warnings=warnings,
    )
    winds = [piece.file.stated(piece.name) for piece in pieces if piece.quantity in ("u", "v")]
    run = to_east_and_north(run, winds, horizontal)
    return run if grid is not None or run.needs_fit else _without_pressure(run, pieces)


def _calendar(files: Sequence[File], times: Sequence[Times | None]) -> str:
    calendars = {found.calendar for found in times if found}
    if len(calendars) != 1:
        raise UserError(
            f"The source mixes the calendars {listing(sorted(calendars))}. Use one."
            if calendars
            else f"{files[0].name} has no dates. Give its time coordinate CF units, such as "
            "'hours since 2000-01-01'."
        )
    return calendars.pop()


def _prepared(file: File, times: Times | None) -> File:
    dataset = file.dataset
    if "horiz_winds" in dataset.variables and "U" not in dataset.variables:  # as EAMxx writes them
        both = dataset.variables["horiz_winds"]
        if both.sizes.get("dim2") == 2:
            dataset = dataset.assign(U=both.isel(dim2=0), V=both.isel(dim2=1))
    return replace(file, dataset=dataset, time_dim=times and times.dim)


def _with_data(files: Sequence[File], seconds: Seconds, calendar: str) -> Seconds:
    """The time axis of ARCO-ERA5 runs far beyond its data, and two attributes say how far."""
    for attrs in (file.dataset.attrs for file in files):
        if start := attrs.get("valid_time_start"):
            end = attrs.get("valid_time_stop_era5t") or attrs.get("valid_time_stop")
            seconds = Period(str(start), end and str(end)).choose(seconds, calendar)
    return seconds


def _variables(
    file: File, layout: Layout, wanted: Collection[str], names: Mapping[str, str]
) -> Iterator[tuple[str, str]]:
    """The file's variables to read, each with its quantity. Of several, the best are taken."""
    chosen = {name: (quantity, 0) for quantity, name in names.items()}
    candidates = defaultdict(list)
    for name in map(str, file.dataset.variables):
        variable = file.dataset.variables[name]
        quantity, rank = chosen.get(name) or recognise(name, variable.attrs) or (None, 0)
        if quantity is None or quantity not in wanted or names.get(quantity, name) != name:
            continue
        dims, profile = file.dims(name), QUANTITIES[quantity].profile
        level_type = str(variable.attrs.get("GRIB_typeOfLevel", _GRIB_PROFILES[0]))
        if name not in chosen and (
            (len(dims) <= 1 and dims != tuple(layout.sizes))  # a coordinate, or a reference profile
            or (profile and not level_type.startswith(_GRIB_PROFILES))
        ):
            continue
        layered = any(variable.sizes[dim] > 1 for dim in dims if dim not in layout.sizes)
        fault = _fault(file, layout, name, quantity)
        if rank == GUESSED and (fault or (layered and not profile)):
            continue
        candidates[quantity].append(((layered != profile, fault is not None, rank), name, fault))
    for quantity, found in candidates.items():
        best = min(merit for merit, _, _ in found)
        for _, name, fault in (candidate for candidate in found if candidate[0] == best):
            if fault is None:
                yield name, quantity
            elif quantity != "potential_temperature" or name in chosen:
                raise fault


def _fault(file: File, layout: Layout, name: str, quantity: str) -> UserError | None:
    variable, profile = file.dataset.variables[name], QUANTITIES[quantity].profile
    long = [dim for dim in file.dims(name) if dim not in layout.sizes and variable.sizes[dim] > 1]
    if len(long) > profile or any(variable.sizes.get(d) != n for d, n in layout.sizes.items()):
        return UserError(
            f"{file.label(name)} has the shape {dict(variable.sizes)}. It needs the columns "
            f"{dict(layout.sizes)}, and besides only time{' and level' * profile}. Select or "
            f"destagger it, or leave it out with --variable {quantity}="
        )
    try:
        to_si(0, variable.attrs.get("units"), quantity, file.label(name))
    except UserError as error:
        return error
    return None


def _piece(
    file: File, layout: Layout, times: Times | None, name: str, quantity: str, may_guess: bool
) -> Piece:
    variable = file.dataset.variables[name]
    others = [dim for dim in file.dims(name) if dim not in layout.sizes]
    long: list[Hashable | None] = [dim for dim in others if variable.sizes[dim] > 1]
    level: tuple[Hashable | None, Vertical | None] = None, None
    # The level is the first dimension that has pressures or several values; None is a scalar.
    for dim in (long or [*others, None]) if QUANTITIES[quantity].profile else ():
        vertical = find_vertical(file, dim, may_guess)
        if vertical and (vertical.a is not None or vertical.unknown or len(vertical.keys) > 1):
            level = dim, vertical
            break
    # Zarr leaves out a chunk that holds only its fill value, as cloud water may if that is zero.
    fill = variable.encoding.get("fill_value", variable.encoding.get("_FillValue"))
    if quantity in _NEVER_ALL_ZERO or fill not in (None, 0):
        file.whole.add(name)
    timed = times if times and (times.dim in variable.dims or times.dim is None) else None
    return Piece(quantity, file, name, layout, timed, *level, np.arange(1))


def _notes(pieces: Sequence[Piece]) -> Iterator[str]:
    for piece in pieces:
        if piece.stagger is not None:
            yield f"{piece.name} lies on the interfaces, and is interpolated to the levels."
        elif piece.vertical:
            yield from piece.vertical.notes


def _unused(files: Sequence[File], layouts: Sequence[Layout], used: set[str]) -> Iterator[Unused]:
    for file, layout in zip(files, layouts, strict=True):
        for name, variable in file.dataset.data_vars.items():
            dims = file.dims(name)
            if name not in used and set(layout.sizes) <= set(dims):
                layered = any(variable.sizes[dim] > 1 for dim in dims if dim not in layout.sizes)
                yield Unused(file.stated(str(name)), layered)


def _without_pressure(run: FineRun, pieces: Sequence[Piece]) -> FineRun:
    for piece in pieces:
        if piece.vertical and piece.stagger is None:
            raise UserError(
                piece.vertical.unknown
                or f"The pressure of the levels of {piece.label} is unknown. Give "
                f"{piece.level_dim} units of pressure or CF formula_terms, or add a variable of "
                "air_pressure."
            )
    level = from_mid_levels(np.array([_UNKNOWN_LEVEL]), np.zeros(1))
    return replace(run, grid=level, pressure_is_known=False)


def _field(pieces: Sequence[Piece], seconds: Seconds, count: int, calendar: str) -> Field:
    """The quantity's reader, once every level is known to be there once at every time."""
    first = pieces[0]
    count = count if QUANTITIES[first.quantity].profile else 1
    index: dict[int, list[Piece]] = defaultdict(list)
    fixed = [piece for piece in pieces if piece.times is None]
    if fixed and first.quantity not in ("land_fraction", "height", "pressure", "insolation"):
        raise UserError(
            f"{fixed[0].label} has no dates. Give its time coordinate CF units, such as "
            "'hours since 2000-01-01'."
        )
    for piece in pieces:
        for second in piece.times.seconds.tolist() if piece.times else ():
            index[second].append(piece)
    checked = set()
    for second in seconds.tolist():
        if fixed and not index[second]:
            index[second].append(fixed[0])
        if (mix := tuple(map(id, index[second]))) in checked:
            continue
        held = [piece.levels for piece in index[second]]
        copies = np.bincount(np.concatenate(held), minlength=count) if held else np.zeros(count)
        if (copies == 1).all():
            checked.add(mix)
            continue
        when = to_text(second, calendar)
        if copies.max() > 1:
            raise UserError(
                f"{first.quantity} at {when} is given more than once, by "
                f"{listing(piece.label for piece in index[second])}. Give each time once, or "
                f"choose a variable with --variable {first.quantity}=NAME."
            )
        part = f"on {int((copies == 0).sum())} of the {count} levels " if held else ""
        raise UserError(
            f"{first.name} ({first.quantity}) is missing {part}at {when}, where other variables "
            "have values. Add its file, choose the times that all have with --start, --end and "
            f"--every, or leave it out with --variable {first.quantity}="
        )
    return partial(_read, index, count)


def _read(
    index: Mapping[int, list[Piece]], count: int, window: Window, second: int, levels: Levels
) -> Array:
    if count == 1:
        levels = np.arange(1)
        window = replace(window, levels=levels)
    values = np.empty((len(levels), len(window.columns)))
    for piece in index[second]:
        rows, own = np.nonzero(levels[:, None] == piece.levels)
        if len(rows):
            values[rows] = piece.read(window, second, own)
    return values
