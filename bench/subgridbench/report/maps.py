"""Writing labelled maps as netCDF, and their plot."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import matplotlib as mpl
import xarray as xr
from matplotlib.figure import Figure

from subgridbench.atomic import atomic_file, check_file_target
from subgridbench.errors import UserError
from subgridbench.report.figures import STYLE

Target = str | os.PathLike[str] | None
_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def check_map_targets(out: Target, plot: Target) -> None:
    """Refuse, before any long work, files that cannot both be written."""
    if plot and Path(plot).suffix.lower() not in _PLOT_SUFFIXES:
        raise UserError(f"Cannot draw {plot}. End a plot's name in {', '.join(_PLOT_SUFFIXES)}.")
    if out and Path(out).suffix.lower() in _PLOT_SUFFIXES:
        raise UserError(f"{out} would hold netCDF. End it in .nc, and name the plot with --plot.")
    for path in filter(None, (out, plot)):
        check_file_target(Path(path))


def write_maps(
    maps: xr.Dataset, draw: Callable[[xr.Dataset], Figure], out: Target, plot: Target
) -> None:
    """Neither file appears unless both were made."""
    with ExitStack() as files:
        if out:
            packed = {name: {"zlib": True} for name in maps.data_vars}
            temporary = files.enter_context(atomic_file(Path(out)))
            try:
                maps.to_netcdf(temporary, engine="netcdf4", encoding=packed)
            except RuntimeError as error:  # netCDF reports a full disk as "HDF error"
                raise UserError(
                    f"Cannot write {out} ({error}). Check the free space and any limit on the "
                    "size of a file."
                ) from None
        if plot:
            temporary = files.enter_context(atomic_file(Path(plot)))
            with mpl.rc_context(STYLE):  # type: ignore[arg-type]
                draw(maps).savefig(temporary, format=Path(plot).suffix[1:].lower(), dpi=120)
