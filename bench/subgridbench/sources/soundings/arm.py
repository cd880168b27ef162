"""ARM's variational analyses, and the single-column forcing files of CAM, E3SM and SAM.

Their advection terms are tendencies: they already carry the minus sign.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.data.calendars import GREGORIAN
from subgridbench.data.units import convert, convert_water, convertible
from subgridbench.errors import UserError, listing
from subgridbench.physics import constants as c
from subgridbench.sources.coarsen.quantities import is_mixing_ratio, resembled
from subgridbench.sources.files import File
from subgridbench.sources.soundings.sounding import (
    Array,
    Seconds,
    Sounding,
    dates,
    in_units,
    numbers,
)
from subgridbench.sources.times import split_units

_PROFILES = {
    "s": ("K", "s"),
    "T": ("K", "T Temp"),
    "q": ("kg kg-1", "q H2O_Mixing_Ratio"),
    "omega": ("Pa s-1", "omega"),
    # On a pressure level, the horizontal advection of T is all but that of s.
    "s_horizontal": ("K s-1", "s_adv_h Horizontal_s_Advec divs T_adv_h Horizontal_Temp_Advec divT"),
    "s_vertical": ("K s-1", "s_adv_v Vertical_s_Advec vertdivs"),
    "q_horizontal": ("kg kg-1 s-1", "q_adv_h Horizontal_q_Advec divq"),
    "q_vertical": ("kg kg-1 s-1", "q_adv_v Vertical_q_Advec vertdivq"),
    "Q1": ("K s-1", "Q1"),
    "Q2": ("K s-1", "Q2"),
}
_SERIES = {
    "SHF": ("W m-2", "SH shflx"),
    "LHF": ("W m-2", "LH lhflx"),
    "SOLIN": ("W m-2", "sw_dn_toa TOA_Ins TOA_SWins solin"),
    "PS": ("Pa", "p_srf_aver Area_Mean_Ps Ps AreaPs"),
    "shortwave": ("W m-2", "TOA_SWdn sw_net_toa SWdn_100mb sw_dn_srf SFC_SWdn"),
    "rain": ("kg m-2 s-1", "prec_srf Prec"),
}
_TOTALS = {"s": "divT3d", "q": "divq3d"}
_ONLY_FOR_CHECKS = ("Q1", "Q2", "shortwave", "rain")
_OPTIONAL = {
    "sensible_heat_flux": "SHF",
    "latent_heat_flux": "LHF",
    "insolation": "SOLIN",
    "surface_pressure": "PS",
}
_LEVELS = "lev plev level"

# Errors in published files that the files give no means to correct: (title, variable, value).
# This one kept the place of the ARM site in Oklahoma, and its year was overwritten by a pressure.
# The right values are those of the case's set-up in SAM.
_ERRATA = {
    ("toga_coare.nc", "bdate", 56218): 19921218,
    ("toga_coare.nc", "lat", 36.61): -2,
    ("toga_coare.nc", "lon", -97.49): 155,
}


def read_arm(file: File) -> Sounding:
    return _Reader(file).read()


@dataclass
class _Reader:
    file: File
    names: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def read(self) -> Sounding:
        seconds, calendar, _ = self._times
        fields: dict[str, Array] = {}
        for key, (units, names) in (_SERIES | _PROFILES).items():
            if (values := self._field(key, units, names)) is not None:
                fields[key] = values
        if "s" in fields and "T" in fields and not 150 < np.nanmedian(fields["s"]) < 3000:
            self.notes.append(f"{self.names.pop('s')} does not fit its units, and is not used.")
            del fields["s"]
        for of, total in _TOTALS.items():
            key = f"{of}_horizontal"
            values = None if key in fields else self._field(key, _PROFILES[key][0], total)
            if values is not None:
                fields |= {key: values, f"{of}_vertical": np.zeros_like(values)}
                self.names.pop(f"{of}_vertical", None)
                self.notes.append(f"{total} is taken as the whole tendency by advection.")
        self._require(fields)
        fields["latitude"] = self._place("latitude", "lat y latitude", "south")
        fields["longitude"] = self._place("longitude", "lon x longitude", "west")
        pressure = self._pressure(fields)
        self._name_unused(fields)
        vapour = self.names["q"]
        dry = is_mixing_ratio(vapour, self.file.dataset.variables[vapour].attrs)
        remarks = self.names, self.notes, self.warnings, dry
        return Sounding(self.file.name, seconds, calendar, pressure, fields, *remarks)

    def _name_unused(self, fields: dict[str, Array]) -> None:
        for name, variable in self.file.dataset.variables.items():
            key = _OPTIONAL.get(resembled(str(name), variable.attrs) or "")
            if key and key not in fields and str(name) not in self._found(_SERIES[key][1]):
                self.warnings.append(
                    f"{name} looks like {key}, but is not read. To use it, rename it to "
                    f"{_SERIES[key][1].split()[0]}."
                )

    def _require(self, fields: dict[str, Array]) -> None:
        for what, keys in {
            "humidity": ["q"],
            "temperature": ["T", "s"],
            "horizontal advection of temperature": ["s_horizontal"],
            "horizontal advection of humidity": ["q_horizontal"],
            "vertical velocity or vertical advection of s": ["omega", "s_vertical"],
            "vertical velocity or vertical advection of q": ["omega", "q_vertical"],
        }.items():
            if not set(keys) & set(fields):
                raise self._lacks(what, " ".join(_PROFILES[key][1] for key in keys))

    def _lacks(self, what: str, names: str) -> UserError:
        return UserError(
            f"{self.file.name} has no {what}: it has no values under {listing(names.split())}. "
            "Give an ARM variational analysis, a CAM forcing file or a DEPHY case, or use "
            "`data import mapped`."
        )

    def _found(self, names: str) -> list[str]:
        held = {str(name).lower(): str(name) for name in self.file.dataset.variables}
        return [held[name] for name in names.lower().split() if name in held]

    def _find(self, names: str) -> str | None:
        return next(iter(self._found(names)), None)

    def _load(self, name: str) -> xr.Variable:
        variable, title = numbers(self.file, name), str(self.file.dataset.attrs.get("title", ""))
        for (*where, wrong), right in _ERRATA.items():
            if where == [title.strip(), name] and np.allclose(variable, wrong):
                self.warnings.append(
                    f"{self.file.label(name)} is {wrong:g}, a known error of this published file. "
                    f"It is corrected to {right}."
                )
                return variable.copy(data=np.full(variable.shape, float(right)))
        return variable

    @cached_property
    def _level(self) -> xr.Variable:
        if (name := self._find(_LEVELS)) is None:
            raise self._lacks("pressure levels", _LEVELS)
        self.names["pressure"] = name
        return self._load(name).squeeze()

    def _shaped(self, name: str, variable: xr.Variable, *, profile: bool) -> xr.Variable:
        """As (time[, level]). What has no time axis is the same at all times."""
        seconds, _, time = self._times
        variable = variable.squeeze()
        others, count = [dim for dim in variable.dims if dim != time], self._level.shape[-1:]
        sizes = [variable.sizes[dim] for dim in others]
        if sizes not in ([[*count], [sum(count) + 1]] if profile else [[]]) or not count:
            raise UserError(
                f"{self.file.label(name)} has the shape {dict(variable.sizes)}. Give a file of one "
                "column, with two or more times and levels."
            )
        variable = variable.set_dims({time: len(seconds), **dict(zip(others, sizes, strict=True))})
        if profile and sizes != [*count]:
            self.notes.append(f"{name} is on the layers' edges, and is averaged to their middles.")
            edges = self.file.dataset.variables.get(others[0])
            falling = [
                np.ravel(np.diff(x.values))[0] < 0
                for x in (self._level, self._level if edges is None else edges)
            ]
            values = variable.values[:, :: 1 if falling[0] == falling[1] else -1]
            return xr.Variable(variable.dims, (values[:, 1:] + values[:, :-1]) / 2, variable.attrs)
        return variable

    def _field(self, key: str, units: str, names: str) -> Array | None:
        """From the first of the names that holds any values."""
        for name in self._found(names):
            try:
                variable = self._load(name)
                if not np.isfinite(variable.values).any():
                    continue
                variable = self._shaped(name, variable, profile=key in _PROFILES)
                values = self._converted(key, name, variable, units)
            except UserError:
                if key not in _ONLY_FOR_CHECKS:
                    raise
                self.notes.append(f"{name} has other units or axes than usual, and is not used.")
                continue
            self.names[key] = name
            return values
        return None

    def _converted(self, key: str, name: str, variable: xr.Variable, units: str) -> Array:
        given, label = variable.attrs.get("units"), self.file.label(name)
        if key == "rain":
            return np.asarray(convert_water(variable.values, given, units, label))
        if units.startswith("K") and convertible(given, energy := "J kg-1" + units[1:]):
            return in_units(variable, energy, label) / c.SPECIFIC_HEAT
        if units == "W m-2" and str(given).strip() == "W/m":
            self.notes.append(f"The units of {name}, 'W/m', are read as W/m2.")
            return np.asarray(variable.values)
        values = in_units(variable, units, label)
        if key == "PS" and not 2e4 < np.nanmedian(values) < 1.2e5:
            raise UserError(
                f"{label} is about {np.nanmedian(values) / 100:.4g} hPa, which is not a surface "
                "pressure. Correct its units attribute."
            )
        return values

    def _pressure(self, fields: dict[str, Array]) -> Array:
        level, name = self._level, self.names["pressure"]
        if self._find("hyam") and self._find("hybm"):
            return self._hybrid(fields)
        given, label = level.attrs.get("units"), self.file.label(name)
        if "hybrid" in f"{level.attrs.get('standard_name')}{level.attrs.get('long_name')}".lower():
            raise UserError(
                f"{label} holds hybrid levels, whose real pressure needs the coefficients hyam "
                "and hybm. Add them to the file."
            )
        # Pa and hPa cannot be confused, so the values overrule the attribute.
        likely = "Pa" if np.nanmax(level.values) > 2000 else "hPa"
        stated = convert(level.values, given or likely, "Pa", label)
        if (
            not 3e4 < np.nanmax(stated) < 1.2e5
            and 3e4 < np.nanmax(read := convert(level.values, likely, "Pa", label)) < 1.2e5
        ):
            self.notes.append(f"{name} is labelled '{given}', but its values are in {likely}.")
            stated = read
        if level.ndim == 1:
            return np.asarray(stated)
        return np.asarray(self._shaped(name, level.copy(data=stated), profile=True).values)

    def _hybrid(self, fields: dict[str, Array]) -> Array:
        """The level coordinate of such a file is only a reference pressure."""
        if "PS" not in fields:
            raise self._lacks("surface pressure for its hybrid levels", _SERIES["PS"][1])
        a, b = (
            self._shaped(name, self._load(name), profile=True).values
            for name in self._found("hyam hybm")
        )
        if a.max() <= 1:  # else it is in Pa already
            name = self._find("P0")
            stated = float(self._load(name).values.flat[0]) if name else c.REFERENCE_PRESSURE
            a = a * (stated if stated > 2000 else 100 * stated)
        pressure = a + b * fields["PS"][:, None]
        nominal = np.ravel(np.diff(self._level.values))[0]
        if nominal * np.diff(a + b * c.REFERENCE_PRESSURE)[0, 0] < 0 and convertible(
            self._level.attrs.get("units"), "Pa"
        ):
            raise UserError(
                f"{self.file.label(self.names['pressure'])} runs the other way from hyam and hybm. "
                "Reverse the coefficients together with the levels."
            )
        self.names["pressure"] = "hyam and hybm"
        return np.asarray(pressure)

    def _place(self, key: str, names: str, opposite: str) -> Array:
        """TWP-ICE lies at 12.43 in 'degree_south'."""
        if (name := self._find(names)) is None:
            raise self._lacks(key, names)
        self.names[key] = name
        variable = self._shaped(name, self._load(name), profile=False)
        turned = opposite in str(variable.attrs.get("units", "")).lower()
        return np.asarray(-abs(variable.values) if turned else variable.values)

    @cached_property
    def _times(self) -> tuple[Seconds, str, str]:
        """The seconds, their calendar, and the name of their axis."""
        offset, date = self._find("tsec"), self._find("bdate nbdate")
        if not offset and (name := self._find("time")):  # a duration, if it counts from bdate
            offset = name if convertible(self.file.dataset[name].attrs.get("units"), "s") else None
        seconds: NDArray[Any]
        if offset and date:
            seconds, calendar = self._counted(self._midnight(date), offset), GREGORIAN
        elif (offset := self._find("time_offset")) and (base := self._find("base_time")):
            start = self._own_dates(base)
            start = np.ravel(self._load(base).values) if start is None else start
            seconds, calendar = self._counted(start, offset), GREGORIAN
        elif offset := self._find("time Times xtime time_offset tsec"):
            seconds, calendar = dates(self.file, offset)
        else:
            raise self._lacks("times", "time_offset tsec time")
        if len(seconds) < 2 or not np.isfinite(seconds).all():
            raise UserError(
                f"{self.file.label(offset)} must hold two or more times, with none missing."
            )
        self.names["time"] = offset
        # Some files' times are a few seconds off the minute, and not always by the same amount.
        unit = 60 if np.median(np.abs(np.diff(seconds))) >= 300 else 1
        axis = str(self.file.dataset.variables[offset].squeeze().dims[0])
        return np.rint(seconds / unit).astype(np.int64) * unit, calendar, axis

    def _duration(self, name: str) -> Array:
        variable = self._load(name)
        units = split_units(str(variable.attrs.get("units", "")))[0].split(" after")[0]
        return np.ravel(convert(variable.values, units or "s", "s", self.file.label(name)))

    def _own_dates(self, name: str) -> Array | None:
        """If the variable's units say from which date of the real calendar it counts."""
        if split_units(self.file.attribute(name, "units"))[1] is None:
            return None
        try:
            seconds, calendar = dates(self.file, name)
        except UserError:  # as in 'seconds since base_time'
            return None
        return seconds.astype(np.float64) if calendar == GREGORIAN else None

    def _counted(self, start: Array, offset: str) -> Array:
        """A tool that joins or saves files may count from another date, and say so in the units.

        One that joins them without doing so leaves offsets that start again with each file.
        """
        own = self._own_dates(offset)
        if own is not None and (not np.ptp(start) or (np.diff(own) > 0).all()):
            return own
        return np.asarray(start + self._duration(offset))

    def _midnight(self, name: str) -> Array:
        """From yymmdd or yyyymmdd. Two digits stand for 1950 to 2049."""
        starts = []
        for value in np.ravel(self._load(name).values):
            try:
                year, day = divmod(int(value), 10000)
                year += 2000 if year < 50 else 1900 if year < 100 else 0
                starts.append(np.datetime64(f"{year:04d}-{day // 100:02d}-{day % 100:02d}", "s"))
            except ValueError:
                raise UserError(
                    f"{self.file.label(name)} is {value:.0f}, which is not a date. Set it to the "
                    "day from which tsec counts, as yyyymmdd."
                ) from None
        return np.array(starts).astype(np.int64).astype(np.float64)
