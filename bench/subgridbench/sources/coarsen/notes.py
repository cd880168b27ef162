"""What a coarse-grained store says of how it was made, and of what it lacks."""

import re

import numpy as np

from subgridbench.data.store import Store
from subgridbench.sources.coarsen.coarse_run import CoarseRun
from subgridbench.sources.coarsen.quantities import is_mixing_ratio
from subgridbench.sources.coarsen.splits import describe_gaps

_CAPE_TOP = 2e4  # Pa: deep convection reaches this
_UNEVEN = 0.2  # of a step


def provenance(coarse: CoarseRun) -> str:
    more = f" and {len(coarse.files) - 1} more files" if len(coarse.files) > 1 else ""
    width = np.sqrt(np.median(coarse.blocks.area)) / 1000
    return (
        f"{coarse.files[0].name}{more}, coarse-grained by a factor of {coarse.factor} "
        f"to blocks of about {width:.3g} km"
    )


def notes(coarse: CoarseRun) -> list[str]:
    run, found = coarse.run, []
    if coarse.absent:
        quantities = dict.fromkeys(name for names in coarse.absent.values() for name in names)
        found.append(
            f"A subset, without {', '.join(coarse.absent)}: "
            f"the source has no {', '.join(quantities)}."
        )
    found += [*describe_gaps(run.seconds, run.calendar), *run.notes]
    if "omega" not in run.fields and "w" in run.fields:
        found.append("Omega is taken as -density * g * w.")
    if "energy_flux" in coarse.formulas and "height" not in run.fields:
        found.append("The source has no height, so energy_flux lacks the flux of geopotential.")
    phases = {"cloud_condensate", "cloud_liquid", "cloud_ice"} & set(run.fields)
    if "energy_flux" in coarse.formulas and phases == {"cloud_condensate"}:
        found.append("Cloud water is taken to turn from liquid to ice between 0 and -20 C.")
    top = coarse.grid.nominal_pressure[0]
    if "CAPE" in coarse.task.available(coarse.formulas) and top > _CAPE_TOP:
        found.append(f"CAPE counts only the buoyancy below the top level, {top / 100:.0f} hPa.")
    if coarse.grid != run.grid:
        found.append(f"Block means are interpolated in ln p from {run.grid.levels} levels.")
    if run.moves:
        found.append("The nest moves, so a column's place changes with time.")
    if (lost := len(run.seconds) - coarse.plan.looks_ahead - len(coarse.seconds)) > 0:
        found.append(f"Times that give no sample, since the next is not one step later: {lost:,}.")
    if coarse.blocks.flat:
        found.append(
            "The source has x and y alone. It is placed on the equator, and its edges are not "
            "taken to be periodic."
        )
    if coarse.blocks.left_out:
        found.append(f"{coarse.blocks.left_out:,} fine columns fill no whole block: left out.")
    if polar := int(coarse.blocks.at_pole.sum()):
        found.append(f"{polar} blocks at a pole are not scored: their winds have no common east.")
    return found


def warnings(coarse: CoarseRun, like: Store | None) -> list[str]:
    run, found = coarse.run, list(coarse.run.warnings)
    off = abs(np.diff(run.seconds) / coarse.time_step - 1)
    if uneven := int(((off > 0) & (off < _UNEVEN)).sum()):
        found.append(
            f"Intervals close to the step of {coarse.time_step:,} s but not equal to it count as "
            f"gaps, and there are {uneven:,}. If the times were rounded, correct them."
        )
    vertical = run.stated.get("omega") or run.stated.get("w")
    if vertical and re.search(r"time: *mean", str(vertical.attrs.get("cell_methods"))):
        found.append(
            f"{vertical.label} is a mean over time, so the subgrid terms lack what varies within "
            "each interval. Instantaneous output is better."
        )
    vapour = run.stated.get("humidity")
    if vapour and is_mixing_ratio(vapour.name, vapour.attrs):
        found.append(
            f"{vapour.label} is read as specific humidity, but is described as a mixing ratio. If "
            f"it is one, give --variable mixing_ratio={vapour.name}"
        )
    if not coarse.run.pressure_is_known:
        found.append("The source does not state its one level's pressure; 500 hPa is only a label.")
    if "sL" in coarse.formulas and "height" not in coarse.run.fields:
        found.append("The source has no height, so sL assumes a flat surface at sea level.")
    if like is not None and coarse.plan.looks_ahead and like.metadata.time_step != coarse.time_step:
        found.append(
            f"Targets span {coarse.time_step} s, and those of {like.label} "
            f"{like.metadata.time_step:g} s."
        )
    return found
