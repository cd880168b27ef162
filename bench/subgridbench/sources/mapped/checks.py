"""Checking a mapping against its files: the time step, the winds, and the signs of fluxes."""

from collections.abc import Sequence

import numpy as np

from subgridbench.errors import UserError
from subgridbench.sources.coarsen.quantities import is_mixing_ratio, resembled
from subgridbench.sources.coarsen.splits import describe_gaps, time_step
from subgridbench.sources.coarsen.winds import along_grid
from subgridbench.sources.mapped.reader import Reader
from subgridbench.sources.signs import LATENT, SENSIBLE, Fix, heat_flux_signs, sampled
from subgridbench.tasks import get_task

_HEAT_FLUXES = {"LHF": LATENT, "pbuf_LHFLX": LATENT, "SHF": SENSIBLE, "pbuf_SHFLX": SENSIBLE}
_VAPOUR = ("Q", "state_q0001")
_WINDS = ("u", "v", "U", "V", "state_u", "state_v")


def checked_step(readers: Sequence[Reader], origin: str) -> tuple[float, list[str]]:
    """The time step in seconds, and notes on the gaps in the times."""
    mapping = readers[0].mapping
    stated, timed = mapping.time_step, [r for r in readers if mapping.time and len(r.seconds) > 1]
    if not timed:
        if stated is None:
            raise UserError(f"The source has one time, so {origin} needs a time_step. Add it.")
        return stated, []
    longest = max(timed, key=lambda reader: len(reader.seconds))
    intervals = np.concatenate([np.diff(reader.seconds) for reader in timed])
    usual = time_step(longest.seconds)
    step = stated or float(usual)
    sparse = "consecutive" in mapping.model_fields_set and not mapping.consecutive
    if round(step) in (usual, intervals.min()):
        gaps = (describe_gaps(r.seconds, r.timed[1], round(step)) for r in timed)
        return step, [note for notes in gaps for note in notes]
    if sparse and step < intervals.min():
        return step, [f"No two times are one step of {step:g} s apart, so there are no rollouts."]
    instead = " If the files hold only some of the model's steps, add `consecutive: false`."
    raise UserError(
        f"{origin} gives a time_step of {step:g} s, but the source's times are {usual:,} s apart. "
        f"Set time_step to {usual} (it is in seconds), or leave it out."
        + instead
        * bool(step < intervals.min())
    )


def check_winds(reader: Reader) -> None:
    """Fluxes and gradients would have to be turned too, and no file says which need it."""
    latitude = reader.places["latitude"]
    rows_follow_parallels = "x" in latitude.dims and (latitude == latitude.isel(x=0)).all()
    if rows_follow_parallels or not np.ptp(latitude.values):
        return
    for name in (name for name in _WINDS if name in reader.arrays):
        for held in (held for held in reader.arrays[name] if along_grid(held.stated)):
            raise UserError(
                f"{held.label} is a wind along the axes of the model's grid, and {name} must be "
                "eastward or northward. Turn the winds and their fluxes first. Then give the winds "
                "the standard names eastward_wind and northward_wind, and remove any "
                "GRIB_uvRelativeToGrid."
            )


def name_doubts(reader: Reader) -> list[str]:
    """Warnings of arrays that the mapping leaves out, or takes for what they say they are not."""
    mapping, task = reader.mapping, get_task(reader.mapping.task)
    used = {entry.name for entry in mapping.variables.values()}
    absent = {name.lower(): name for name in task.variables if name not in mapping.variables}
    absent |= {kind: name for name, kind in _HEAT_FLUXES.items() if name.lower() in absent}
    found = {}
    for file in reader.everything:
        for name, array in file.dataset.data_vars.items():
            kind = resembled(str(name), array.attrs) or ""
            like = absent.get(str(name).lower()) or absent.get(kind)
            if like and name not in used:
                found[name] = f"{name} looks like {like}, but is not read. To use it, map it."
    for name in (name for name in _VAPOUR if name in reader.arrays):
        stated = reader.arrays[name][0].stated
        if is_mixing_ratio(stated.name, stated.attrs):
            found[name] = (
                f"{stated.label} is described as a mixing ratio r, and is stored unchanged as "
                f"{name}, which is a specific humidity. To correct that, give r / (1 + r)."
            )
    return list(found.values())


def upward_signs(reader: Reader) -> tuple[dict[str, int], list[str], list[str]]:
    """The factor that makes each flux positive upward, with notes and warnings."""
    task, first = get_task(reader.mapping.task), {n: held[0] for n, held in reader.arrays.items()}
    signs = {
        name: held.stated.declared or 1
        for name, held in first.items()
        if task.variables[name].long_name.startswith("upward") and not held.entry.states_sign
    }
    names = {kind: name for name, kind in _HEAT_FLUXES.items() if name in first}
    seconds, area = reader.seconds[sampled(len(reader.seconds))], reader.column("area")
    # These are the files' own signs, so that a flux without a `scale` can follow one with.
    own = {kind: -1 if first[name].entry.scale < 0 else 1 for kind, name in names.items()}
    means = {
        kind: own[kind] * float(np.average(reader.values(name, seconds).mean(0), weights=area))
        for kind, name in names.items()
    }

    def fix(kind: str) -> Fix:
        return lambda stated: (
            f"If the file counts it downward, map it as {names[kind]}: {{name: {stated.name}, "
            "scale: -1}; if upward, with scale: 1."
        )

    found, warnings = heat_flux_signs(
        {kind: (first[name].stated, means[kind]) for kind, name in names.items()},
        {kind: own[kind] for kind, name in names.items() if first[name].entry.states_sign},
        fix,
    )
    signs |= {names[kind]: sign * own[kind] for kind, sign in found.items()}
    notes = [
        f"The sign of {first[name].entry.name} is reversed, because the source counts it downward."
        for name, sign in signs.items()
        if sign < 0
    ]
    return signs, notes, warnings
