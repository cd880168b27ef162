"""A sounding's insolation, and the check of its place and times against the sun."""

import cftime
import numpy as np

from subgridbench.data.calendars import time_units
from subgridbench.errors import UserError
from subgridbench.physics.constants import DAY
from subgridbench.physics.sun import insolation
from subgridbench.sources.soundings.sounding import Array, Sounding

_FOLLOWS = 0.6  # the least correlation of a shortwave flux, clouds and all, with the insolation


def computed_insolation(sounding: Sounding, *, later: float = 0, east: float = 1) -> Array:
    """At `later` seconds after each time. With `east` = -1, at the mirrored longitude."""
    seconds, calendar = sounding.seconds + later, sounding.calendar
    days = np.array(
        [d.dayofyr - 1 for d in cftime.num2date(seconds, time_units(calendar), calendar)]
    )
    day, fields = seconds % DAY / DAY, sounding.fields
    year = (days + day) / (360 if calendar == "360_day" else 365)
    return insolation(year, day, fields["latitude"], east * fields["longitude"])


def add_insolation(sounding: Sounding) -> None:
    """Use the file's own where it has one, and compute the rest."""
    fields = sounding.fields
    _check_place(sounding)
    if "SOLIN" not in fields and "shortwave" in fields:
        # TOA_SWdn is the insolation in some files, and the net flux in others.
        hourly = [computed_insolation(sounding, later=3600 * hour) for hour in range(0, 24, 2)]
        # Even a clear sky over the sea reflects 8 % of it.
        if abs(np.nanmean(fields["shortwave"]) - np.mean(hourly)) < 0.06 * np.mean(hourly):
            fields["SOLIN"] = fields["shortwave"].clip(0)
            sounding.notes.append(f"{sounding.names['shortwave']} is taken as the insolation.")
    own = fields.get("SOLIN", np.full(len(sounding.seconds), np.nan))
    if (missing := np.isnan(own)).any():
        fields["SOLIN"] = np.where(missing, computed_insolation(sounding), own)
        when = "" if missing.all() else f" at the {missing.sum()} times that lack it"
        sounding.notes.append(f"The insolation is computed from the time and place{when}.")


def _check_place(sounding: Sounding) -> None:
    fields = sounding.fields
    key = "SOLIN" if "SOLIN" in fields else "shortwave"
    known = np.isfinite(fields.get(key, np.nan) + fields["latitude"] + fields["longitude"])
    if known.sum() < 8 or (seen := fields[key][known]).std() < 0.5 * abs(seen.mean()):
        return  # nothing shows the hour of the day

    def follows(east: float) -> bool:
        sun = computed_insolation(sounding, east=east)[known]
        return not (sun.std() and seen.std()) or np.corrcoef(sun, seen)[0, 1] > _FOLLOWS

    if follows(1):
        return
    longitude = np.nanmean(fields["longitude"])
    fault = (
        f"{sounding.label('longitude')} puts the site at {longitude:.4g} degrees east, where the "
        f"sun does not rise and set as {sounding.names[key]} shows"
    )
    if follows(-1):
        fields["longitude"] = -fields["longitude"]
        sounding.warnings.append(f"{fault}. It does at {-longitude:.4g}, which is used instead.")
    elif key == "SOLIN" and known.all():
        sounding.warnings.append(f"{fault}. The longitude is wrong, or the times are not in UTC.")
    else:
        raise UserError(
            f"{fault}, so the insolation cannot be computed. Correct the longitude, or give the "
            "times in UTC."
        )
