"""Observed column budgets (ARM's variational analyses, CAM's single-column forcing files).

Their advection terms are tendencies. With s the dry static energy over cp and g its advection,
a sample is x* = s[n] + dt (g[n] + g[n+1]) / 2, with Q1 = (s[n+1] - x*) / dt; likewise for vapour.
The files' own Q1 is a centred difference, which holds the next state, so it serves only as a check.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.data.metadata import Description
from subgridbench.data.source import Source, SplitSource
from subgridbench.data.store import Store
from subgridbench.data.units import convert
from subgridbench.errors import UserError, describe, listing
from subgridbench.physics import constants as c
from subgridbench.sources.coarsen.files import File, open_files
from subgridbench.sources.coarsen.levels import from_mid_levels
from subgridbench.sources.coarsen.splits import time_step
from subgridbench.sources.relevel import on_levels_of
from subgridbench.tasks.aquaplanet import TASK

Array = NDArray[np.float64]

_NAMES = {
    "pressure": ("Pa", "lev plev level"),
    "s": ("K", "s"),
    "temperature": ("K", "T Temp"),
    "q": ("kg kg-1", "q H2O_Mixing_Ratio"),
    "omega": ("Pa s-1", "omega"),
    # On a pressure level, the horizontal advection of T is all but that of s.
    "s_horizontal": ("K s-1", "s_adv_h Horizontal_s_Advec divs T_adv_h Horizontal_Temp_Advec divT"),
    "s_vertical": ("K s-1", "s_adv_v Vertical_s_Advec vertdivs"),
    "q_horizontal": ("kg kg-1 s-1", "q_adv_h Horizontal_q_Advec divq"),
    "q_vertical": ("kg kg-1 s-1", "q_adv_v Vertical_q_Advec vertdivq"),
    "Q1": ("K s-1", "Q1"),
    "SHF": ("W m-2", "SH shflx"),
    "LHF": ("W m-2", "LH lhflx"),
    "SOLIN": ("W m-2", "sw_dn_toa TOA_Ins TOA_SWins solin"),
    "PS": ("Pa", "p_srf_aver Area_Mean_Ps Ps"),
}
_SCALARS = ("SHF", "LHF", "SOLIN", "PS")
_FILL = -9999
_CLOSES, _FAILS = 0.1, 0.5  # the residual's RMS over the stated Q1's


@dataclass(frozen=True)
class _Site:
    """One file's values in SI units, as (time[, level]), with NaN for what is missing."""

    file: File

    def find(self, names: str) -> str | None:
        held = {str(name).lower(): str(name) for name in self.file.dataset.variables}
        return next((held[name] for name in names.lower().split() if name in held), None)

    def lacks(self, what: str, names: str) -> UserError:
        return UserError(
            f"{self.file.name} has no {what} (looked for {listing(names.split())}). Give an ARM "
            "variational analysis or a CAM forcing file, or use `data import mapped`."
        )

    def get(self, quantity: str) -> Array | None:
        units, names = _NAMES[quantity]
        if (name := self.find(names)) is None:
            return None
        variable = self.file.load(name, {}).squeeze()
        level = self.file.dataset.variables[self.find(_NAMES["pressure"][1])].dims[0]
        expected = 1 if quantity in ("pressure", *_SCALARS) else 2
        if variable.ndim != expected:
            raise UserError(
                f"{self.file.label(name)} has the shape {dict(variable.sizes)}. Give a file of one "
                "column, with two or more times and levels."
            )
        values = variable.transpose(..., level, missing_dims="ignore").values.astype(np.float64)
        values[(values == _FILL) | (np.abs(values) > 1e30)] = np.nan
        given = variable.attrs.get("units")
        given = given and re.sub(r"\bk\b", "K", given)
        return np.asarray(convert(values, given, units, self.file.label(name)))

    def need(self, quantity: str) -> Array:
        if (values := self.get(quantity)) is None:
            raise self.lacks(quantity.replace("_", " "), _NAMES[quantity][1])
        return values

    def place(self, names: str, opposite: str) -> float:
        """TWP-ICE lies at 12.43 in 'degree_south'."""
        if (name := self.find(names)) is None:
            raise self.lacks("place", names)
        variable = self.file.load(name, {})
        value = float(variable.values.flat[0])
        return -abs(value) if opposite in variable.attrs.get("units", "").lower() else value

    def seconds(self) -> NDArray[np.int64]:
        """Since 1970, to the minute: the 1997 file's times are 3 s past the hour."""

        def values(names: str) -> Any:
            name = self.find(names)
            return None if name is None else self.file.load(name, {}).values.astype(np.float64)

        try:
            if (offset := values("tsec")) is not None and (
                date := values("bdate nbdate")
            ) is not None:
                year, day = divmod(int(date.flat[0]), 10000)
                start = f"{year + 1900 * (year < 100):04d}-{day // 100:02d}-{day % 100:02d}"
                seconds = np.datetime64(start, "s").astype(np.int64) + offset
            elif (offset := values("time_offset")) is not None and self.find("base_time"):
                seconds = values("base_time") + offset
            else:
                dates = xr.decode_cf(self.file.dataset[["time"]])["time"].values
                if dates.dtype.kind != "M":
                    raise ValueError("time has no units of the standard calendar")
                seconds = dates.astype("datetime64[s]").astype(np.int64)
        except (KeyError, ValueError) as error:
            raise UserError(
                f"The times of {self.file.name} cannot be read ({describe(error)}). It needs "
                "base_time and time_offset, bdate and tsec, or a CF time."
            ) from None
        return np.asarray(np.rint(np.ravel(seconds) / 60).astype(np.int64) * 60)

    def read(self) -> tuple[Array, dict[str, Array], list[str]]:
        """The pressure of the levels that hold data, top first; their fields; and notes."""
        pressure, q, notes = self.need("pressure"), self.need("q"), []
        fields = {name: v for name in (*_SCALARS, "Q1") if (v := self.get(name)) is not None}
        surface = fields.get("PS", np.full(len(q), pressure.max()))
        kept = np.flatnonzero(np.isfinite(q).any(0) & ~(pressure > np.nanmax(surface)))
        kept = kept[np.argsort(pressure[kept])]
        if len(kept) < 2 or not 3e4 < pressure[kept[-1]] < 1.2e5:
            raise UserError(
                f"The levels of {self.file.name} do not reach the lower troposphere. Check the "
                "units of its levels and its surface pressure."
            )
        if dropped := np.delete(pressure, kept).tolist():
            where = listing(f"{level / 100:g}" for level in dropped)
            notes.append(f"Left out, as empty or under the ground: {where} hPa.")
        pressure = pressure[kept]
        if "Q1" in fields:
            fields["Q1"] = fields["Q1"][:, kept]
        if (s := self.get("s")) is None:
            notes.append("The file has no s, so it is built from T hydrostatically.")
            s = _static_energy(self.need("temperature")[:, kept], pressure, surface)
        else:
            s = s[:, kept]
        for name, of, state in (("sL", "s", s), ("qT", "q", q[:, kept])):
            # The files' vertical advection of T lacks the adiabatic term, so it is never used.
            if (vertical := self.get(f"{of}_vertical")) is None:
                notes.append(f"The file has no vertical advection of {of}: it is -omega d{of}/dp.")
                vertical = -self.need("omega")[:, kept] * np.gradient(state, pressure, axis=1)
            else:
                vertical = vertical[:, kept]
            forcing = self.need(f"{of}_horizontal")[:, kept] + vertical
            fields |= {name: state, f"{name}_forcing": forcing}
        return pressure, fields, notes


def _static_energy(temperature: Array, pressure: Array, surface: Array) -> Array:
    below = np.c_[(temperature[:, 1:] + temperature[:, :-1]) / 2, temperature[:, -1]]
    depths = below * np.diff(np.log(np.c_[np.tile(pressure, (len(surface), 1)), surface]))
    return temperature + c.DRY_GAS_CONSTANT / c.SPECIFIC_HEAT * depths[:, ::-1].cumsum(1)[:, ::-1]


def _closure(fields: dict[str, Array], seconds: NDArray[np.int64], pressure: Array) -> list[str]:
    """Mislabelled units show as a budget that does not give the file's own Q1."""
    step = time_step(seconds)
    inner = np.flatnonzero(seconds[2:] - seconds[:-2] == 2 * step) + 1
    if "Q1" not in fields or not len(inner):
        return ["The file states no Q1, so its units could not be checked by closure."]
    s, stated = fields["sL"], fields["Q1"][inner]
    residual = (s[inner + 1] - s[inner - 1]) / (2 * step) - fields["sL_forcing"][inner] - stated
    size = np.nansum(np.where(np.isnan(residual), np.nan, stated) ** 2, axis=0)
    misfit = np.sqrt(np.nansum(residual**2, axis=0) / np.maximum(size, 1e-300))
    if np.median(misfit) > _FAILS:
        raise UserError(
            f"The budget of s misses the file's own Q1 by {np.median(misfit):.2g} "
            "times its size. Correct the units attributes of the advection terms and of Q1."
        )
    open_at = listing((f"{level / 100:g}" for level in pressure[misfit > _CLOSES]), 12)
    return (
        [f"The file's own Q1 does not close to {_CLOSES:.0%} at {open_at} hPa."] if open_at else []
    )


def _source(files: Sequence[File], name: str) -> Source:
    sites = [_Site(file) for file in files]
    parts = [site.read() for site in sites]
    places = [(s.place("lat y", "south"), s.place("lon x", "west")) for s in sites]
    pressure, first, notes = parts[0]
    for file, place, (levels, fields, _) in zip(files, places, parts, strict=True):
        if place != places[0] or set(fields) != set(first) or not np.array_equal(levels, pressure):
            raise UserError(
                f"{file.name} has another site, other levels or other variables than "
                f"{files[0].name}. Import each campaign by itself."
            )
    seconds, order = np.unique(np.concatenate([s.seconds() for s in sites]), return_index=True)
    fields = {key: np.concatenate([part[1][key] for part in parts])[order] for key in first}
    notes += _closure(fields, seconds, pressure)
    fields.pop("Q1", None)
    step = time_step(seconds)
    whole = np.all([np.isfinite(v).reshape(len(v), -1).all(1) for v in fields.values()], axis=0)
    now = np.flatnonzero((np.diff(seconds) == step) & whole[:-1] & whole[1:])
    if not len(now):
        empty = listing(key for key, values in fields.items() if not np.isfinite(values).all())
        raise UserError(f"No two consecutive times are free of missing {empty}. Mend the file.")
    if len(now) < len(seconds) - 1:
        notes.append(f"{len(seconds) - 1 - len(now)} times beside a gap or a fill are left out.")
    samples = {key: values[now] for key, values in fields.items()}
    for state, target in (("sL", "Q1"), ("qT", "Q2")):
        forcing = (samples[f"{state}_forcing"] + fields[f"{state}_forcing"][now + 1]) / 2
        samples[f"{state}_forcing"], samples[state] = forcing, samples[state] + step * forcing
        samples[target] = (fields[state][now + 1] - samples[state]) / step
    dims = ("time", "column", "level")
    dataset = xr.Dataset(
        {
            key: (dims[: values.ndim + 1], values[:, None], {"units": TASK.variables[key].units})
            for key, values in samples.items()
        },
        {
            "time": seconds[now].astype("datetime64[s]"),
            "latitude": ("column", [places[0][0]]),
            "longitude": ("column", [places[0][1]]),
            "area": ("column", [1.0]),
        },
    )
    grid = from_mid_levels(pressure, np.zeros_like(pressure))
    if "PS" in samples and (ground := float(samples["PS"].mean())) > pressure[-1]:
        grid = replace(grid, a_interface=(*grid.a_interface[:-1], round(ground, 0)))
    description = Description(
        name=name,
        task=TASK.name,
        provenance=f"observed column budgets, {listing((file.name for file in files), 2)}",
        time_step=step,
        notes=[
            "sL is the dry static energy over cp and qT the vapour: no condensate is observed.",
            *notes,
        ],
    )
    return Source(description, grid, {"test": SplitSource.of(dataset)})


@contextmanager
def import_source(paths: Sequence[Path], name: str, like: Store | None) -> Iterator[Source]:
    """One campaign, as a test split."""
    with open_files(paths) as files:
        yield on_levels_of(_source(files, name), like)
