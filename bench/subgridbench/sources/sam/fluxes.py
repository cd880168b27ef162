"""Subgrid fluxes from Yuval and O'Gorman's coarse-grained SAM files, one snapshot in each.

Their unsuffixed and `_RES` names hold the subgrid residual. Vertical fluxes and W are on each
layer's lower interface, and U and V on its west and south faces; all are moved to its centre.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from subgridbench.data.metadata import Description
from subgridbench.data.source import Source, SplitSource
from subgridbench.errors import UserError, listing
from subgridbench.physics.constants import SPECIFIC_HEAT
from subgridbench.sources.coarsen.splits import Seconds, cut_times, time_step
from subgridbench.sources.files import File, stamp
from subgridbench.sources.relevel import centred
from subgridbench.sources.sam.grid import Array, SamGrid, dates, to_centres
from subgridbench.sources.stencil import rectangular_stencil
from subgridbench.sources.upright import check_source
from subgridbench.tasks.nonlocal_stencil import TASK

MARKS = ("QT_FLUX_Z", "T_FLUX_Z", "DQP")
_SECONDS_IN_A_STEP = 24
_STEP = re.compile(r"_(\d{10})_")
_PAPER_LEVELS = {48: 30}
_SHARES = {"train": 0.5, "val": 0.1, "test": 0.4}
_BALANCED = 0.01

# The file's name, and the factor from its documented units to the task's.
_AT_CENTRES = {
    "qp_microphysics": ("DQP", 1e-3),
    "radiative_heating": ("QRAD", 1 / 86400),
    "diffusivity": ("TKZ_COARSE", 1.0),
}
_AT_INTERFACES = {
    "qT_flux": ("QT_FLUX_Z", 1e-3),
    "qT_sedimentation": ("CLOUD_FZ_FLUX_RES", 1e-3),
    "energy_flux": ("T_FLUX_Z", SPECIFIC_HEAT),
}
_TENDENCIES = {"u_flux": "U_ADV_RESOLVED", "v_flux": "V_ADV_RESOLVED"}


def _east_face(u: Array) -> Array:
    return np.roll(u, -1, 2)


def _north_face(v: Array) -> Array:
    """Nothing crosses the wall."""
    return np.concatenate([v[:, 1:], np.zeros_like(v[:, :1])], 1)


def _mid_levels(flux: Array) -> Array:
    return (flux + np.concatenate([flux[1:], np.zeros_like(flux[:1])])) / 2


@dataclass(frozen=True)
class _Snapshots:
    grid: SamGrid
    levels: int
    momentum: bool

    def raw(self, file: File, name: str) -> Array:
        """The numbers as they are: the upstream code, not an attribute, gives their units."""
        file.dataset.variables[name].attrs.pop("units", None)
        return self.grid.field(file, name, "1", "1")

    def lost(self, file: File, name: str) -> Array:
        """The upward flux through each layer's top, from a tendency that is its convergence."""
        return -np.cumsum(self.raw(file, name) * self.grid.layer_mass[:, None, None], 0)

    def fields(self, file: File) -> dict[str, Array]:
        grid, held = self.grid, file.dataset
        u, v = (grid.field(file, name, "m/s", "m s-1") for name in "UV")
        vapour, cloud = (grid.field(file, name, "g/kg", "kg kg-1") for name in ("Q", "QN"))
        fields = {
            "T": grid.field(file, "TABS", "K", "K"),
            "qT": vapour + cloud,
            "u": (u + _east_face(u)) / 2,
            "v": (v + _north_face(v)) / 2,
            "divergence": (_east_face(u) - u) / (grid.x[1] - grid.x[0])
            + (_north_face(v) - v) / (grid.y[1] - grid.y[0]),
        }
        if "W" in held:
            fields["w"] = to_centres(grid.field(file, "W", "m/s", "m s-1"))
        for name, (own, factor) in (_AT_CENTRES | _AT_INTERFACES).items():
            if own in held:
                values = factor * self.raw(file, own)
                fields[name] = _mid_levels(values) if name in _AT_INTERFACES else values
        for name, own in _TENDENCIES.items() if self.momentum else ():
            tops = self.lost(file, own)
            flux = (tops + np.concatenate([np.zeros_like(tops[:1]), tops[:-1]])) / 2
            fields[name] = (flux + (_east_face if name == "u_flux" else _north_face)(flux)) / 2
        fields = {name: values[: self.levels] for name, values in fields.items()}
        if "PRECIP" in held:
            rain = self.raw(file, "PRECIP")
            fields["precipitation"] = rain[0] if rain.ndim == 3 else rain
        return fields

    def read(self, files: Sequence[File]) -> xr.Dataset:
        width, height = len(self.grid.x), len(self.grid.y)
        columns = np.arange(width * height)
        block = self.grid.block(TASK, [self.fields(file) for file in files], columns)
        return block.assign(rectangular_stencil(height, width, periodic=True))


def _second(file: File) -> int:
    if not (match := _STEP.search(file.name)):
        raise UserError(
            f"{file.name} has no step of ten digits in its name, which is its only time. Keep the "
            "original names, or use `data import mapped`."
        )
    return int(match[1]) * _SECONDS_IN_A_STEP


def flux_source(files: Sequence[File], description: Description, *, test_only: bool) -> Source:
    by_time: dict[int, File] = {}
    for file in files:
        if (other := by_time.setdefault(_second(file), file)) is not file:
            raise UserError(f"{other.name} and {file.name} are the same step. Give one.")
    seconds, first = np.array(sorted(by_time), np.int64), files[0]
    grid = SamGrid.read(first, first)
    levels = _PAPER_LEVELS.get(len(grid.z), len(grid.z))
    snapshots, notes = _Snapshots(grid, levels, momentum=True), list(description.notes)
    # Only a tendency that sums to nothing over the column is the convergence of a vertical flux.
    fluxes = [snapshots.lost(first, own) for own in _TENDENCIES.values() if own in first.dataset]
    if len(fluxes) < 2 or any(
        np.abs(f[-1]).mean() > _BALANCED * np.abs(f).max(0).mean() for f in fluxes
    ):
        snapshots = _Snapshots(grid, levels, momentum=False)
        notes.append(
            f"No u_flux or v_flux: {listing(_TENDENCIES.values())} are absent, or do not sum to "
            "zero over the column."
        )
    cut = None if test_only else cut_times(seconds, _SHARES, 0)
    notes += [
        "train, val and test are 50, 10 and 40 % of the times, with two days between them."
        if cut
        else "Test only.",
        f"The lowest {levels} of {len(grid.z)} levels. A model step is {_SECONDS_IN_A_STEP} s.",
    ]

    def split(times: Seconds) -> SplitSource:
        return SplitSource(
            dates(times), lambda which: snapshots.read([by_time[s] for s in times[which].tolist()])
        )

    update = {"task": TASK.name, "time_step": float(time_step(seconds)), "notes": notes}
    splits = {name: split(times) for name, times in (cut or {"test": seconds}).items()}
    vertical = centred(grid.vertical(levels))
    source = Source(description.model_copy(update=update), vertical, splits, stamp(files))
    check_source(source, {"T": first.label("TABS"), "qT": first.label("Q")})
    return source
