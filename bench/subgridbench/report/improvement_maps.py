"""The improvement index as labelled arrays, and their plot."""

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from subgridbench import __version__
from subgridbench.errors import UserError
from subgridbench.report.figures import MISSING, panels
from subgridbench.scoring.compare import Comparison

FORMAT_VERSION = 1


def improvement_maps(comparison: Comparison) -> xr.Dataset:
    index = comparison.improvement
    if index is None:
        raise UserError(f"There is no improvement index to write. {comparison.improvement_reason}")

    def array(values: object, *dims: str, of: str) -> xr.Variable:
        attributes = {"units": "1", "long_name": f"improvement index of {of}"}
        return xr.Variable(dims, np.array(values, float), attributes)

    arrays = {}
    for name, each in index.variables.items():
        if each.by_latitude_and_level is None:
            arrays[name] = array(each.by_latitude, "latitude", of=name)
        else:
            arrays[name] = array(each.by_latitude_and_level, "latitude", "level", of=name)
            mean = f"{name}, mass-weighted column mean"
            arrays[f"{name}_column"] = array(each.by_latitude, "latitude", of=mean)
    where = comparison.dataset + (" (simulated)" if comparison.simulated else "")
    a, b = (
        f"{name} ({track})" if track and len(set(comparison.tracks)) > 1 else name
        for name, track in zip((comparison.a, comparison.b), comparison.tracks, strict=True)
    )
    return xr.Dataset(
        arrays,
        coords={
            "latitude": ("latitude", index.latitudes, {"units": "degrees_north"}),
            "level": ("level", index.levels, {"units": "hPa"}),
        },
        attrs={
            "format_version": FORMAT_VERSION,
            "harness_version": __version__,
            "title": f"Improvement index of {a} over {b}, on {where}",
            "comment": "Wang, Yuval and O'Gorman 2022, eq. 1. Positive where a's error is smaller.",
            "a": comparison.a,
            "b": comparison.b,
            "dataset": comparison.dataset,
            "simulated": int(comparison.simulated),
            "targets": " ".join(index.variables),
        },
    )


def improvement_figure(maps: xr.Dataset) -> Figure:
    names = maps.attrs["targets"].split()
    figure, axes = panels(len(names), height=2.4)
    colours = mpl.colormaps["RdBu_r"].with_extremes(bad=MISSING)
    filled = maps.dropna("latitude", how="all").latitude.values
    for axis, name in zip(axes, names, strict=True):
        index = maps[name]
        if "level" in index.dims and maps.sizes["level"] > 1:
            # A band that hardly varies would otherwise take the whole scale.
            limit = float(abs(index).max("level").quantile(0.75)) if index.count() else 0.0
            mesh = axis.pcolormesh(
                maps.latitude, maps.level, index.T, norm=CenteredNorm(0, limit or 1), cmap=colours
            )
            figure.colorbar(mesh, ax=axis, extend="both")
            axis.set(ylabel="pressure (hPa)", ylim=(float(maps.level.max()) + 20, 0))
        else:
            axis.axhline(0, color="grey", linewidth=0.6)
            axis.plot(maps.latitude, index, marker=".")
            if abs(index).max() > 10:
                axis.set_yscale("symlog")
                axis.yaxis.set_major_formatter("{x:g}")
            axis.set_ylabel("index")
        axis.set(title=name, xlabel="latitude")
        if len(filled):
            axis.set_xlim(filled[0] - 5, filled[-1] + 5)
    figure.suptitle(
        f"{maps.attrs['title']}\nPositive (red): the first is better. Grey: no variance.", wrap=True
    )
    return figure
