"""Winds that a file gives along the axes of its grid, turned to east and north."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from subgridbench.errors import UserError
from subgridbench.sources.coarsen.cf_places import Horizontal, Places, axis_of
from subgridbench.sources.coarsen.fine_run import Field, FineRun, Levels, Window
from subgridbench.sources.coarsen.mesh import Mesh, unit_vectors
from subgridbench.sources.coarsen.quantities import Array
from subgridbench.sources.signs import Stated

_ALONG_GRID = re.compile(
    r"\b[xy].wind|grid.(east|north)ward|grid.relative|relative to (the )?(model )?grid"
)
_TO_EARTH = re.compile(r"(east|north)ward|zonal|meridional|earth.relative")
_UNTURNED_GRIDS = ("regular_ll", "regular_gg", "reduced_ll", "reduced_gg", "mercator", "healpix")
_NOTICEABLE = 2.0  # degrees


def along_grid(stated: Stated) -> bool | None:
    """None if the file does not say. cfgrib calls every u eastward, so GRIB's own flag decides."""
    attrs = stated.attrs
    if "GRIB_uvRelativeToGrid" in attrs:
        flag = str(attrs["GRIB_uvRelativeToGrid"]).strip().lower() in ("1", "1.0", "true")
        return flag and attrs.get("GRIB_gridType") not in _UNTURNED_GRIDS
    for key in ("standard_name", "long_name", "description"):
        text = str(attrs.get(key, "")).lower()
        if _ALONG_GRID.search(text) or _TO_EARTH.search(text):
            return bool(_ALONG_GRID.search(text))
    return True if _ALONG_GRID.search(stated.name) else None


def to_east_and_north(run: FineRun, winds: list[Stated], horizontal: Horizontal) -> FineRun:
    """`winds` has what each file says of its u or v."""
    mesh, along = horizontal.mesh, [wind for wind in winds if along_grid(wind)]
    kind = mesh.kind if isinstance(mesh, Mesh) else "unstructured"
    if not winds or kind == "plane":
        return run
    if horizontal.source is None or kind != "curvilinear":
        for wind in along:
            if kind == "unstructured" or "GRIB_gridType" in wind.attrs:
                raise UserError(
                    f"{wind.label} is marked as a wind along the axes of the model's grid, and "
                    "the source's columns are not laid out along those, so it cannot be turned "
                    "to east and north. Turn the winds before regridding them. If that was done, "
                    "set GRIB_uvRelativeToGrid to 0, or the standard_name to eastward_wind."
                )
        return run
    if not along and all(along_grid(wind) is False for wind in winds):
        return run
    places, layout = horizontal.source
    angle = _angle_of_x(places).ravel()[layout.locate(np.arange(mesh.area.size))]  # type: ignore[union-attr]
    turn = f"up to {np.rad2deg(abs(angle).max()):.0f} degrees"
    if not along:
        warning = (
            f"The grid's axes are turned by {turn}, and {winds[0].label} does not say whether it "
            "lies along them. It is taken as eastward or northward. If it is not, give the winds "
            "the standard names x_wind and y_wind."
        )
        noticeable = np.rad2deg(abs(angle).max()) > _NOTICEABLE
        return replace(run, warnings=[*run.warnings, *[warning] * bool(noticeable)])
    if len(along) < len(winds) or not {"u", "v"} <= set(run.fields):
        raise UserError(
            f"{along[0].label} is a wind along the axes of the grid. To turn it to east and north, "
            "both u and v are needed, and all files must mark them so. Add the other component, "
            "or correct the attributes."
        )
    u, v, cos, sin = run.fields["u"], run.fields["v"], np.cos(angle), np.sin(angle)
    turned = {"u": partial(_combined, u, cos, v, -sin), "v": partial(_combined, u, sin, v, cos)}
    note = f"The winds lay along the grid, and are turned to east and north by {turn}."
    return replace(run, fields={**run.fields, **turned}, notes=[*run.notes, note])


def _combined(
    u: Field, of_u: Array, v: Field, of_v: Array, window: Window, second: int, levels: Levels
) -> Array:
    columns = window.columns
    return of_u[columns] * u(window, second, levels) + of_v[columns] * v(window, second, levels)


def _angle_of_x(places: Places) -> Array:
    """Of the grid's x axis, anticlockwise from east, however the file orders its columns."""
    file, dims = places.file, places.dims
    y = axis_of(file, "y", dims)
    x = axis_of(file, "x", dims) or (dims[0] if y == dims[1] else dims[1])
    axis = dims.index(x)
    east, north, up = unit_vectors(places.latitude, places.longitude)
    step = np.gradient(up, axis=axis, edge_order=min(2, up.shape[axis] - 1))
    eastward, northward = (step * east).sum(-1), (step * north).sum(-1)
    kinds = {str(v.attrs.get("GRIB_gridType")) for v in file.dataset.variables.values()}
    if x in file.dataset.variables and len(file.dims(x)) == 1:
        forward = np.median(np.diff(file.fixed(x).values)) > 0
    else:  # only around a pole may x run westward
        polar = abs(places.latitude).max() > 85 or "polar_stereographic" in kinds
        forward = polar or eastward.sum() > 0
    return np.arctan2(northward, eastward) if forward else np.arctan2(-northward, -eastward)
