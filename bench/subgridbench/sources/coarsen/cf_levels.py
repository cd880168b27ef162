"""Finding the levels that a variable lies on, and their pressure."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from subgridbench.data.units import convert
from subgridbench.errors import UserError
from subgridbench.physics.constants import REFERENCE_PRESSURE
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.sources.coarsen.hybrid import (
    Table,
    are_level_numbers,
    find_hybrid,
    follows_surface,
    pascals_of,
)
from subgridbench.sources.coarsen.quantities import Array
from subgridbench.sources.files import File

_PRESSURE_NAMES = re.compile(r"p|p?lev(el)?(ist|s)?|pres(sure)?(_level)?|isobaric\w*")
_UPPER_LEVELS = (1, 2, 3, 5, 7, 10, 15, 20, 30, 40, 70, 90)  # hPa; the others are multiples of 25


@dataclass(frozen=True)
class Vertical:
    """Levels in a file's order. Their pressure, if known, is a + b * surface pressure."""

    keys: Array
    """What tells a level from the others: its nominal pressure, or else its coordinate."""
    a: Array | None = None
    b: Array | None = None
    grid: VerticalGrid | None = None
    """Top first, if the file gives the interfaces too."""
    hybrid: bool = False
    surface_pressure: str | None = None
    """The variable that the file's formula names."""
    notes: tuple[str, ...] = ()
    unknown: str | None = None
    """Why the pressure is unknown, if the file shows a cause."""


def find_vertical(file: File, dim: Hashable | None, may_guess: bool = True) -> Vertical | None:
    """The levels along `dim`, or a single level's pressure. None if nothing gives that.

    With `may_guess`, the standard pressure levels are known by their values if they lack units.
    """
    variables = file.dataset.variables
    if dim is None:
        along = [name for name, variable in variables.items() if not variable.ndim]
        marked = (n for n in along if n in file.dataset.coords and follows_surface(file, n))
        coordinate = next(marked, None)
    else:
        along = [name for name in variables if file.dims(name) == (dim,)]
        along.sort(key=lambda name: (name != dim, variables[name].ndim))
        coordinate = dim if dim in variables and variables[dim].dtype.kind in "iuf" else None
    if (dim is not None or coordinate) and (hybrid := find_hybrid(file, dim, coordinate)):
        levels = replace(_levels(*hybrid.middles, hybrid.interfaces), hybrid=True)
        return replace(levels, surface_pressure=hybrid.surface_pressure, notes=hybrid.notes)
    if coordinate and follows_surface(file, coordinate):
        labels = pascals_of(file, coordinate)
        return Vertical(
            np.atleast_1d(file.fixed(coordinate).values) if labels is None else labels,
            unknown=f"The levels of {file.label(coordinate)} are hybrid levels: its values are "
            "only reference pressures or labels, and the file lacks the hybrid coefficients that "
            "give the real ones. Add them (hyam and hybm, pk and bk, or CF formula_terms), or add "
            "a variable of air_pressure.",
        )
    for name in along:
        is_level = name in file.dataset.coords or name in ("p", "pres", "pressure")
        if is_level and (pressure := pascals_of(file, name)) is not None:
            return _pressure_levels(file, name, pressure)
    if dim is None:
        named = re.search(r"(?<![\d.])(\d+(?:\.\d+)?)_?(?:hPa|mb)", file.name)
        return _levels(np.array([100 * float(named[1])]), np.zeros(1), None) if named else None
    if coordinate is None:
        return Vertical(np.arange(file.dataset.sizes[dim], dtype=np.float64))
    return (may_guess and _standard_levels(file, dim)) or Vertical(file.fixed(dim).values)


def _pressure_levels(file: File, name: Hashable, pressure: Array) -> Vertical:
    if not (pressure.min() > 0 and 2e3 < pressure.max() < 1.2e5):
        raise UserError(
            f"{file.label(name)} reaches {pressure.max():g} Pa, which is implausible for the "
            "lowest level. Check its units."
        )
    edges = None
    if (bounds := file.attribute(name, "bounds")) in file.dataset.variables:
        edges = convert(file.fixed(bounds).values, file.attribute(name, "units"), "Pa", bounds)
    return _levels(pressure, 0 * pressure, None if edges is None else (edges, 0 * edges))


def _standard_levels(file: File, dim: Hashable) -> Vertical | None:
    values = file.fixed(dim).values
    words = " ".join(file.attribute(dim, key) for key in ("standard_name", "long_name")).lower()
    named = _PRESSURE_NAMES.fullmatch(str(dim).lower()) or "pressure" in words
    if file.attribute(dim, "units") or not named or re.search("height|altitude|model|depth", words):
        return None
    for units, hpa in (("hPa", values), ("Pa", values / 100)):
        standard = (np.isin(hpa, _UPPER_LEVELS) | (hpa % 25 == 0)) & (hpa > 0)
        numbered = len(values) > 1 and are_level_numbers(values)
        if standard.all() and 200 <= hpa.max() <= 1050 and not numbered:
            note = f"{dim} has no units. Its values are standard pressure levels in {units}."
            return replace(_levels(100 * hpa, 0 * hpa, None), notes=(note,))
    return None


def _levels(a: Array, b: Array, edges: Table | None) -> Vertical:
    nominal = a + b * REFERENCE_PRESSURE
    order = nominal.argsort()
    around = None if edges is None else _interfaces_around(nominal[order], edges)
    grid = None if around is None else VerticalGrid.of(a[order], b[order], *around)
    return Vertical(nominal, a, b, grid)


def _interfaces_around(levels: Array, edges: Table) -> Array | None:
    """a and b, top first. None unless each of the ascending `levels` lies in the next layer."""
    pairs = np.unique(np.stack(edges).reshape(2, -1), axis=1)
    pairs = pairs[:, np.argsort(pairs[0] + pairs[1] * REFERENCE_PRESSURE)]
    limits, count = pairs[0] + pairs[1] * REFERENCE_PRESSURE, len(levels) + 1
    first = 0 if len(limits) == count else max(0, int(np.searchsorted(limits, levels[0])) - 1)
    limits, slack = limits[first : first + count], 1e-5 * levels
    if (
        len(limits) < count
        or ((levels + slack < limits[:-1]) | (levels - slack > limits[1:])).any()
    ):
        return None
    return pairs[:, first : first + count]
