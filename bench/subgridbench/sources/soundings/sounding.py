"""One column's state and advection over time, whichever format they came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.data.calendars import to_text
from subgridbench.data.units import convert, convertible
from subgridbench.errors import UserError, listing
from subgridbench.physics import constants as c
from subgridbench.sources.coarsen.levels import interpolate
from subgridbench.sources.decoding import without_customary_fills
from subgridbench.sources.files import File
from subgridbench.sources.signs import Stated, check_upright, latent_direction, sensible_direction
from subgridbench.sources.times import decode_times

Array = NDArray[np.float64]
Seconds = NDArray[np.int64]

NEAR_GROUND = 1.5e4  # Pa: a lowest level within this of the surface stands for the air below it
_NEEDED = ("q", "s", "s_horizontal", "s_vertical", "q_horizontal", "q_vertical")


@dataclass
class Sounding:
    """Values are in SI units, as (time[, level]), with NaN for what is missing.

    The fields are `latitude`, `longitude`, `q` (humidity), `s` (dry static energy over cp) or `T`,
    and the advective tendencies `s_horizontal` and `q_horizontal`. Optional ones are `s_vertical`,
    `q_vertical`, `omega`, the file's own `Q1` and `Q2` (both as heating), `SHF`, `LHF`, `SOLIN`,
    `PS`, `shortwave` (any flux that follows the sun) and `rain`.
    """

    file: str
    seconds: Seconds
    calendar: str
    pressure: Array
    """Of each level. Until `on_fixed_levels`, in any order, and perhaps on (time, level)."""
    fields: dict[str, Array]
    names: dict[str, str]
    """The file's own name of each field that it holds."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    mixing_ratio: bool = False
    """Whether `q` and its advection are per mass of dry air, and not yet of moist air."""

    def label(self, *keys: str) -> str:
        """For a message: the variables behind some fields."""
        names = dict.fromkeys(self.names[key] for key in keys if key in self.names)
        return f"{' and '.join(names)} in {self.file}"

    def when(self, row: int) -> str:
        return to_text(self.seconds[row], self.calendar)


def numbers(file: File, name: str) -> xr.Variable:
    """A variable in float64, with NaN for fill values, declared or not."""
    variable = file.load(name, {}).to_base_variable()
    if variable.dtype.kind not in "fiu":
        raise UserError(f"{file.label(name)} is of type {variable.dtype}. It must hold numbers.")
    return variable.copy(data=without_customary_fills(variable.values.astype(np.float64)))


def in_units(variable: xr.Variable, units: str, label: str) -> Array:
    return np.asarray(convert(variable.values, variable.attrs.get("units"), units, label))


def dates(file: File, name: str) -> tuple[Seconds, str]:
    """The seconds and the calendar of a time variable."""
    variable = file.load(name, {})
    units, calendar = (variable.attrs.get(key) for key in ("units", "calendar"))
    if convertible(units, "s"):
        raise UserError(
            f"{file.label(name)} counts from an unknown date. Give it units such as "
            "'seconds since 2006-01-17 00:00'."
        )
    return decode_times(variable.values, units, calendar, file.label(name))


def with_upward_fluxes(sounding: Sounding, file: File) -> Sounding:
    """The surface fluxes counted upward, whichever way the file counts them."""

    def fix(stated: Stated) -> str:
        return f"Correct its values, or give {stated.name} the attribute positive = 'up' or 'down'."

    fields, notes, latent = dict(sounding.fields), list(sounding.notes), None
    for key in (key for key in ("LHF", "SHF") if key in fields):
        name, mean = sounding.names[key], float(np.nanmean(fields[key]))
        stated = Stated(file.label(name), name, file.dataset[name].attrs, file.dataset.attrs)
        if key == "LHF":
            latent = stated, (direction := latent_direction(stated, mean, fix))
        else:
            direction = sensible_direction(stated, mean, latent, fix)
        if direction < 0:
            fields[key] = -fields[key]
            notes.append(f"{name} is counted downward in the file, so its sign is changed.")
    return replace(sounding, fields=fields, notes=notes)


def with_specific_humidity(sounding: Sounding) -> Sounding:
    """q = r / (1 + r), so a tendency of the mixing ratio r is divided by (1 + r) squared."""
    if not sounding.mixing_ratio:
        return sounding
    moist = 1 + sounding.fields["q"]
    powers = {"q": 1, "q_horizontal": 2, "q_vertical": 2}
    fields = sounding.fields | {key: sounding.fields[key] / moist**n for key, n in powers.items()}
    note = f"{sounding.names['q']} is a mixing ratio, and is converted to specific humidity."
    return replace(sounding, fields=fields, notes=[*sounding.notes, note], mixing_ratio=False)


def on_fixed_levels(raw: Sounding) -> Sounding:
    """On the levels that hold data, top first, with s and the vertical advection filled in."""
    fields, notes, pressure = dict(raw.fields), list(raw.notes), raw.pressure
    profiles = [key for key, values in fields.items() if values.ndim == 2]
    nominal = pressure if pressure.ndim == 1 else _mean_over_time(pressure)
    surface = fields.get("PS", np.full(len(raw.seconds), np.nanmax(nominal)))
    used = [key for key in (*_NEEDED, "T") if key in fields and (key != "T" or "s" not in fields)]
    used += ["omega"] * any(f"{of}_vertical" not in fields for of in "sq")
    held = np.all([np.isfinite(fields[key]).any(0) for key in used], axis=0)
    kept = np.flatnonzero(held & (nominal > 0) & (nominal <= np.nanmax(surface)))
    kept = kept[np.argsort(nominal[kept])]
    if len(kept) < 2 or not 3e4 < nominal[kept[-1]] < 1.2e5:
        raise UserError(
            f"{raw.file} has no levels with data in the lower troposphere. Check the values and "
            f"units of {raw.label('pressure', 'PS')}."
        )
    for level in nominal[kept][1:][np.diff(nominal[kept]) == 0][:1]:
        raise UserError(f"{raw.label('pressure')} repeats {level / 100:g} hPa. Give it once.")
    if dropped := np.delete(nominal, kept).tolist():
        where = listing(f"{level / 100:g}" for level in dropped)
        notes.append(f"The levels at {where} hPa are left out: they are empty or under the ground.")
    fields |= {key: fields[key][:, kept] for key in profiles}
    if pressure.ndim == 2 and not (pressure[:, kept] == pressure[0, kept]).all():
        notes.append("The levels' pressure varies, so profiles are interpolated to its time mean.")
        wanted = np.tile(nominal[kept], (len(pressure), 1))
        fields |= {key: interpolate(fields[key], pressure[:, kept], wanted) for key in profiles}
    pressure = nominal[kept]
    _check_state(replace(raw, fields=fields, pressure=pressure))
    if "s" not in fields:
        if np.nanmean(surface) - pressure[-1] > NEAR_GROUND:
            raise UserError(
                f"{raw.label('T')} ends at {pressure[-1] / 100:g} hPa, too far above the ground to "
                "find the height of each level. Give the lower levels too."
            )
        notes.append("The dry static energy is built from the temperature, hydrostatically.")
        fields["s"] = _static_energy(fields["T"], pressure, surface)
    # The files' vertical advection of T often lacks the adiabatic term, so it is never used.
    for of in (of for of in "sq" if f"{of}_vertical" not in fields):
        notes.append(f"The vertical advection of {of} is computed as -omega d{of}/dp.")
        fields[f"{of}_vertical"] = vertical_advection(fields[of], fields["omega"], pressure)
    return replace(raw, pressure=pressure, fields=fields, notes=notes)


def _mean_over_time(values: Array) -> Array:
    return np.asarray(np.ma.masked_invalid(values).mean(0).filled(np.nan))


def vertical_advection(state: Array, omega: Array, pressure: Array) -> Array:
    return np.asarray(-omega * np.gradient(state, pressure, axis=1))


def _static_energy(temperature: Array, pressure: Array, surface: Array) -> Array:
    below = np.c_[(temperature[:, 1:] + temperature[:, :-1]) / 2, temperature[:, -1]]
    depths = below * np.diff(np.log(np.c_[np.tile(pressure, (len(surface), 1)), surface]))
    return temperature + c.DRY_GAS_CONSTANT / c.SPECIFIC_HEAT * depths[:, ::-1].cumsum(1)[:, ::-1]


def _check_state(sounding: Sounding) -> None:
    """Profiles must be those of an atmosphere, the right way up."""
    fields, pressure = sounding.fields, sounding.pressure
    heat = "s" if "s" in fields else "T"
    warmth, humidity = _mean_over_time(fields[heat]), _mean_over_time(fields["q"])
    low = pressure >= 1e4
    if not 130 < warmth[low].min() <= warmth[low].max() < 500:
        raise UserError(
            f"{sounding.label(heat)} averages {warmth[low].min():.4g} to {warmth[low].max():.4g} "
            "K, which is not the temperature of air. Correct its units attribute."
        )
    driest = 1e-4 if warmth[-1] > 270 and pressure[-1] > 7e4 else 0
    if np.ptp(humidity) and not driest < humidity.max() < 0.05:
        raise UserError(
            f"{sounding.label('q')} averages up to {1000 * humidity.max():.3g} g/kg, which is not "
            "the humidity of this air. Correct its units attribute."
        )
    check_upright("humidity", humidity, pressure, sounding.label("q"))
    if "T" in fields:
        check_upright("temperature", _mean_over_time(fields["T"]), pressure, sounding.label("T"))


def joined(parts: Sequence[Sounding]) -> Sounding:
    """The files of one campaign as one series, in order of time."""
    first = parts[0]
    for part in parts[1:]:
        fixed = first.pressure.ndim == 1
        apart = [abs(part.fields[n][0] - first.fields[n][0]) for n in ("latitude", "longitude")]
        differences = {
            "variables": set(part.fields) != set(first.fields),
            "levels": part.pressure.shape[-1] != first.pressure.shape[-1]
            or part.pressure.ndim != first.pressure.ndim
            or (fixed and not np.array_equal(np.sort(part.pressure), np.sort(first.pressure))),
            "site": max(apart) > 0.01 and not np.ptp(first.fields["latitude"]),
            "calendar": part.calendar != first.calendar,
            "measure of humidity": part.mixing_ratio != first.mixing_ratio,
        }
        if differing := [what for what, differs in differences.items() if differs]:
            raise UserError(
                f"{part.file} and {first.file} differ in their {' and '.join(differing)}. "
                "Import each campaign by itself."
            )
    parts = [_top_first(part) for part in parts]
    every = np.concatenate([part.seconds for part in parts])
    seconds, rows, copy_of = np.unique(every, return_index=True, return_inverse=True)
    whole = replace(
        parts[0],
        file=listing((part.file for part in parts), 2),
        seconds=seconds,
        fields={},
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
        warnings=list(dict.fromkeys(text for part in parts for text in part.warnings)),
    )
    if first.pressure.ndim == 2:
        whole.pressure = np.concatenate([part.pressure for part in parts])[rows]
    for key in first.fields:
        values = np.concatenate([part.fields[key] for part in parts])
        whole.fields[key] = values[rows]
        same = np.isclose(values, values[rows][copy_of], rtol=1e-5, atol=0, equal_nan=True)
        for row in np.flatnonzero(~same.reshape(len(every), -1).all(1))[:1]:
            raise UserError(
                f"The time {whole.when(copy_of[row])} is repeated, with different values of "
                f"{whole.label(key)}. Correct the times, or keep one of the two."
            )
    if repeats := len(every) - len(seconds):
        whole.notes.append(f"{repeats} repeated times, with equal values, are kept once.")
    return whole


def _top_first(part: Sounding) -> Sounding:
    order = np.argsort(_mean_over_time(np.atleast_2d(part.pressure)))
    fields = {key: v[:, order] if v.ndim == 2 else v for key, v in part.fields.items()}
    return replace(part, pressure=part.pressure[..., order], fields=fields)
