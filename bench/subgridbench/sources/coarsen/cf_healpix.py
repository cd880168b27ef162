"""Recognising a HEALPix grid from the attributes that describe it."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import healpix
import numpy as np

from subgridbench.errors import UserError
from subgridbench.sources.coarsen.healpix_grid import Healpix, centres
from subgridbench.sources.coarsen.mesh import Index, unit_vectors
from subgridbench.sources.files import File

_CELL_NAMES = ("cell", "cells", "cell_ids", "healpix_index", "ncells", "value", "values")
_SAMPLE = 4096


class HealpixFile(NamedTuple):
    mesh: Healpix
    dim: Hashable
    locate: Callable[[Index], Index]
    """From nested numbers to positions along `dim`."""


def find_healpix(file: File) -> HealpixFile | None:
    """The attributes are `healpix_nside` and `healpix_order`, or those of the CF conventions."""
    variables = file.dataset.variables
    described = [name for name in variables if _describes(variables[name].attrs)]
    # Output that was regridded from HEALPix may keep the attributes.
    if not described or any(file.dataset.sizes.get(dim) for dim in ("lat", "latitude")):
        return None
    label = file.label(described[0])
    nside, nested = _parameters(variables[described[0]].attrs, label)
    dim, numbers = _cells(file, nside, label)
    if numbers is None:
        found = HealpixFile(Healpix(nside), dim, partial(_position, nside, nested))
    else:
        numbers = numbers if nested else healpix.ring2nest(nside, numbers)
        order = np.argsort(numbers)
        cells = numbers[order]
        if not np.diff(cells).all():
            raise UserError(f"{file.label(dim)} repeats a HEALPix cell. Give each once.")
        mesh = Healpix(nside, None if len(cells) == 12 * nside**2 else cells)
        found = HealpixFile(mesh, dim, partial(_listed_position, cells, order))
    _check_coordinates(file, found, label)
    return found


def _describes(attrs: dict[Any, Any]) -> bool:
    names = (str(attrs.get(key, "")).lower() for key in ("grid_mapping_name", "grid_name"))
    return "healpix_nside" in attrs or "healpix" in names


def _parameters(attrs: dict[Any, Any], label: str) -> tuple[int, bool]:
    level = next(
        (attrs[k] for k in ("refinement_level", "healpix_level", "level") if k in attrs), -1
    )
    try:
        nside = int(attrs["healpix_nside"]) if "healpix_nside" in attrs else 1 << int(level)
    except (TypeError, ValueError):
        nside = 0
    order = str(attrs.get("healpix_order", attrs.get("indexing_scheme", ""))).strip().lower()
    if not 0 < nside <= 1 << 29 or nside & (nside - 1) or order not in ("nest", "nested", "ring"):
        raise UserError(
            f"{label} does not describe a HEALPix grid in full. Give it the attributes "
            "healpix_nside, a power of two, and healpix_order, either 'nest' or 'ring'."
        )
    return nside, order != "ring"


def _cells(file: File, nside: int, label: str) -> tuple[Hashable, Index | None]:
    """The dimension of the cells, and their numbers unless they are all there and in order."""
    variables, sizes, total = file.dataset.variables, file.dataset.sizes, 12 * nside**2
    listed = [
        name
        for name in variables
        if len(file.dims(name)) == 1
        and (name in _CELL_NAMES or file.attribute(name, "standard_name") == "healpix_index")
    ]
    named = [*(file.dims(name)[0] for name in listed), *(d for d in sizes if d in _CELL_NAMES)]
    dim = next(iter(named or [d for d in sizes if sizes[d] == total]), None)
    size = 0 if dim is None else sizes[dim]
    in_order = True
    if listed:
        head, tail = (
            file.load(str(listed[0]), {dim: part, file.time_dim: 0}).values
            for part in (slice(_SAMPLE), slice(-1, None))
        )
        in_order = (
            head[0] in (0, 1) and (np.diff(head) == 1).all() and tail[0] - head[0] == size - 1
        )
    if size == total and in_order:
        return dim, None
    # Attributes that were copied from another zoom would put a whole globe into one corner.
    other_zoom = in_order and size % 12 == 0 and np.log2(max(size // 12, 1)) % 2 == 0
    if listed and not other_zoom:
        numbers = file.fixed(listed[0]).values
        if ((numbers >= 0) & (numbers < total) & (numbers % 1 == 0)).all():
            return dim, numbers.astype(np.intp)
    raise UserError(
        f"{label} gives a HEALPix grid of {total:,} cells (nside {nside}), but the file has "
        f"{size:,}. Correct healpix_nside or, for a part of the globe, add a coordinate `cell` "
        "with each cell's number."
    )


def _position(nside: int, nested: bool, cells: Index) -> Index:
    return cells if nested else np.asarray(healpix.nest2ring(nside, cells))


def _listed_position(ascending: Index, order: Index, cells: Index) -> Index:
    return order[np.searchsorted(ascending, cells)]


def _check_coordinates(file: File, found: HealpixFile, label: str) -> None:
    """Where a file lists latitudes and longitudes too, they show a wrong `healpix_order`."""
    mesh, variables = found.mesh, file.dataset.variables
    for names in (("lat", "lon"), ("latitude", "longitude")):
        if not all(name in variables and variables[name].dims == (found.dim,) for name in names):
            continue
        cells = np.arange(min(64, 12 * mesh.nside**2)) if mesh.cells is None else mesh.cells[:64]
        given = [file.load(name, {found.dim: found.locate(cells)}).values for name in names]
        if file.attribute(names[0], "units").startswith("rad"):
            given = list(np.rad2deg(given))
        gaps = unit_vectors(*given)[2] - unit_vectors(*centres(mesh.nside, cells))[2]
        if not np.linalg.norm(gaps, axis=-1).max() < max(0.5 / mesh.nside, 5e-3):
            raise UserError(
                f"{' and '.join(names)} are not the centres of the HEALPix cells that {label} "
                "describes. Correct its healpix_order, or those coordinates."
            )
