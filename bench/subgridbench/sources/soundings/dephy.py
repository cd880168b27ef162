"""The DEPHY common format for single-column cases (Roehrig et al., version 1.0).

A case holds one initial state and its forcing. Only the nudging profiles (`ta_nud`, `qv_nud` and
their like) give the state at later times, so only a case that has them can give a budget. In an SCM
file all variables share their axes. In a DEF file each may have its own.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.integrate import cumulative_trapezoid

from subgridbench.data.units import convertible
from subgridbench.errors import UserError, listing
from subgridbench.physics import constants as c
from subgridbench.sources.files import File
from subgridbench.sources.soundings.sounding import (
    Array,
    Seconds,
    Sounding,
    dates,
    in_units,
    numbers,
)

_HEAT, _WATER = ("ta", "theta", "thetal"), ("qv", "qt", "rv", "rt")
_KAPPA = c.DRY_GAS_CONSTANT / c.SPECIFIC_HEAT
_VIRTUAL = c.VAPOUR_GAS_CONSTANT / c.DRY_GAS_CONSTANT - 1
_AXES = {"pa": "Pa", "zh": "m"}


def is_dephy(file: File) -> bool:
    declared = "dephy" in str(file.dataset.attrs.get("format_version", "")).lower()
    return declared or any(f"{name}_nud" in file.dataset for name in _HEAT) or "t0" in file.dataset


def read_dephy(file: File) -> Sounding:
    return _Reader(file).read()


@dataclass
class _Reader:
    file: File
    names: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def read(self) -> Sounding:
        heat, water = self._heat, self._state(_WATER, "humidity")
        self.names |= {"T": heat, "q": water, "time": self._dims(heat)[0], "pressure": "pa_forc"}
        pressure = self._axes["pa"]
        exner = (pressure / c.REFERENCE_PRESSURE) ** _KAPPA
        temperature = self._profile(heat, "K") * (1 if heat in ("ta", "ta_nud") else exner)
        q = self._profile(water, "1")
        q = q / (1 + q) if water.startswith("r") else q
        fields = {"T": temperature, "q": q, "PS": self._surface_pressure}
        heating, of = self._advection("s", _HEAT, "K s-1")
        fields["s_horizontal"] = heating * (1 if of == "ta" else exner)
        moistening, of = self._advection("q", _WATER, "s-1")
        fields["q_horizontal"] = moistening * ((1 - q) ** 2 if of.startswith("r") else 1)
        density = pressure / (c.DRY_GAS_CONSTANT * temperature * (1 + _VIRTUAL * q))
        if self._applies("wap", "forc_wap"):
            fields["omega"], self.names["omega"] = self._profile("wap", "Pa s-1"), "wap"
        elif self._applies("wa", "forc_wa"):
            fields["omega"] = -density * c.GRAVITY * self._profile("wa", "m s-1")
            self.names["omega"] = "wa"
        else:
            self.notes.append("The case has no vertical velocity: its tendencies are the whole.")
            fields |= {"s_vertical": np.zeros_like(q), "q_vertical": np.zeros_like(q)}
        lowest = np.nanmean(pressure, axis=0).argmax()
        fields |= self._fluxes(density[:, lowest], exner[:, lowest])
        fields |= self._place() | self._sunlight()
        self._caution(heat)
        seconds, calendar = self._times(heat)
        remarks = self.notes, self.warnings
        return Sounding(self.file.name, seconds, calendar, pressure, fields, self.names, *remarks)

    def _has(self, name: str) -> bool:
        return name in self.file.dataset.variables

    def _dims(self, name: str) -> list[str]:
        """Time first, then level."""
        dims = [str(dim) for dim, size in self.file.dataset[name].sizes.items() if size > 1]
        return sorted(dims, key=lambda dim: not dim.startswith("time"))

    def _timed(self, name: str) -> bool:
        return self._has(name) and any(dim.startswith("time") for dim in self._dims(name))

    @cached_property
    def _heat(self) -> str:
        """The variable on whose times and levels all the others are put."""
        return self._state(_HEAT, "temperature")

    def _state(self, options: tuple[str, ...], what: str) -> str:
        nudged = [f"{name}_nud" for name in options]
        for name in (name for name in (*options, *nudged) if self._timed(name)):
            return name
        raise UserError(
            f"{self.file.name} gives the {what} at the initial time only: it has none of "
            f"{listing(nudged)} over time. Its state does not change, so it holds no budget. Give "
            "a case whose nudging profiles are the observed soundings."
        )

    def _times(self, name: str) -> tuple[Seconds, str]:
        axis = self._dims(name)[0]
        if not self._has(axis):
            raise UserError(f"{self.file.name} has no variable {axis} with the times of {name}.")
        return dates(self.file, axis)

    def _series(self, name: str, units: str | None, *, profile: bool = False) -> Array:
        """At the state's times: linear in between, and missing outside the variable's own."""
        variable = numbers(self.file, name).squeeze().transpose(*self._dims(name))
        if variable.ndim != profile + self._timed(name):
            raise UserError(
                f"{self.file.label(name)} has the shape {dict(variable.sizes)}. It needs a time "
                f"axis{' and a level axis' * profile}, and no other."
            )
        values = (
            variable.values if units is None else in_units(variable, units, self.file.label(name))
        )
        wanted = self._times(self._heat)[0]
        if not self._timed(name):
            return np.array(np.broadcast_to(values, (len(wanted), *values.shape)))
        if self._dims(name)[0] == self._dims(self._heat)[0]:
            return np.asarray(values)
        own = self._times(name)[0]
        order = np.argsort(own)
        return np.apply_along_axis(
            lambda series: np.interp(wanted, own[order], series[order], np.nan, np.nan), 0, values
        )

    def _own_axes(self, name: str) -> dict[str, Array]:
        """The pressure and the height of a variable's levels, as far as the file gives them."""
        level, found = self._dims(name)[-1], {}
        for kind, units in _AXES.items():
            for axis in (f"{kind}_forc", f"{kind}_{name}", level, kind):
                if not self._has(axis) or self._dims(axis)[-1:] != [level]:
                    continue
                if axis == kind == "pa" and "pa" not in found and self._has(f"zh_{name}"):
                    continue  # the initial pressure only; heights give it at every time
                if convertible(self.file.dataset[axis].attrs.get("units"), units):
                    found[kind] = self._series(axis, units, profile=True)
                    break
        if not found:
            raise UserError(
                f"{self.file.label(name)} has neither pressures nor heights for its levels. Add "
                "pa_forc in Pa, or zh_forc in m."
            )
        return found

    @cached_property
    def _surface_pressure(self) -> Array:
        for name in (name for name in ("ps_forc", "ps") if self._has(name)):
            self.names["PS"] = name
            return self._series(name, "Pa")
        raise UserError(f"{self.file.name} has no surface pressure. Add ps_forc or ps.")

    @cached_property
    def _axes(self) -> dict[str, Array]:
        """Of the state's levels. What the file lacks follows from hydrostatic balance."""
        axes = self._own_axes(self._heat)
        if len(axes) == 2:
            return axes
        heat, surface = self._series(self._heat, "K", profile=True), self._surface_pressure[:, None]
        (given,) = axes.values()
        upward = np.argsort(np.nanmean(given, axis=0))[:: 1 if "zh" in axes else -1]

        def from_ground(rate: Array, along: Array) -> Array:
            x, y = along[:, upward], rate[:, upward]
            total = cumulative_trapezoid(y, x, initial=0) + y[:, :1] * x[:, :1]
            return np.asarray(total[:, np.argsort(upward)])

        potential = self._heat not in ("ta", "ta_nud")
        if "pa" in axes:
            temperature = heat * ((given / c.REFERENCE_PRESSURE) ** _KAPPA if potential else 1)
            scale = c.DRY_GAS_CONSTANT * temperature / c.GRAVITY
            return axes | {"zh": from_ground(scale, np.log(surface / given))}
        self.notes.append("The pressure of each height is computed hydrostatically, for dry air.")
        climb = from_ground(c.GRAVITY / (c.SPECIFIC_HEAT * heat), given)
        if not potential:
            return axes | {"pa": surface * np.exp(-climb / _KAPPA)}
        exner = ((surface / c.REFERENCE_PRESSURE) ** _KAPPA - climb).clip(0)
        return axes | {"pa": c.REFERENCE_PRESSURE * exner ** (1 / _KAPPA)}

    def _profile(self, name: str, units: str) -> Array:
        """On the state's levels: linear in between, and missing beyond the variable's own."""
        values = self._series(name, units, profile=True)
        if self._dims(name)[-1] == self._dims(self._heat)[-1]:
            return values
        kind, own = next(iter(self._own_axes(name).items()))
        wanted = self._axes[kind]
        rows = []
        for row, levels, target in zip(values, own, wanted, strict=True):
            order = np.argsort(levels)
            margin = 0.01 * (levels[order[-1]] - levels[order[0]])
            inside = (target >= levels.min() - margin) & (target <= levels.max() + margin)
            rows.append(np.where(inside, np.interp(target, levels[order], row[order]), np.nan))
        return np.array(rows)

    def _applies(self, name: str, switch: str) -> bool:
        """A global attribute switches each forcing on or off. Without one, it is on if present."""
        stated = self.file.dataset.attrs.get(switch)
        on = None if stated is None else str(stated).strip() not in ("0", "0.0")
        if on and not self._has(name):
            raise UserError(
                f"{self.file.name} has {switch} = {stated}, but no variable {name}. Add it, or "
                f"set {switch} to 0."
            )
        return self._has(name) and on is not False

    def _advection(self, key: str, options: tuple[str, ...], units: str) -> tuple[Array, str]:
        """The tendency, and the variable that it is of."""
        for of in (of for of in options if self._applies(f"tn{of}_adv", f"adv_{of}")):
            name = self.names[f"{key}_horizontal"] = f"tn{of}_adv"
            return self._profile(name, units), of
        switches = listing(f"adv_{of}" for of in options)
        self.notes.append(f"None of {switches} is on, so that advection is zero.")
        return np.zeros_like(self._axes["pa"]), options[0]

    def _fluxes(self, density: Array, exner: Array) -> dict[str, Array]:
        """Stated in W m-2, or as kinematic fluxes."""
        moist = c.LATENT_HEAT_VAPORISATION * density
        options: list[tuple[str, str, str, Array | float]] = [
            ("SHF", "hfss", "W m-2", 1),
            ("SHF", "wpthetap_s", "K m s-1", c.SPECIFIC_HEAT * density * exner),
            ("LHF", "hfls", "W m-2", 1),
            *(("LHF", f"wp{of}p_s", "m s-1", moist) for of in _WATER),
        ]
        fluxes: dict[str, Array] = {}
        for key, name, units, factor in options:
            if key not in fluxes and self._has(name):
                fluxes[key], self.names[key] = factor * self._series(name, units), name
        return fluxes

    def _place(self) -> dict[str, Array]:
        place = {}
        for key, name in (("latitude", "lat"), ("longitude", "lon")):
            if not self._has(name):
                raise UserError(f"{self.file.name} has no {key}. Add {name}, in degrees.")
            place[key], self.names[key] = self._series(name, None), name
        return place

    def _sunlight(self) -> dict[str, Array]:
        """A case may fix the sun by its irradiance and zenith angle."""
        if not (self._has("i0") and self._has("sza")):
            return {}
        self.names["SOLIN"] = "i0 and sza"
        height = np.cos(np.radians(self._series("sza", None))).clip(0)
        return {"SOLIN": self._series("i0", "W m-2") * height}

    def _caution(self, heat: str) -> None:
        if heat.endswith("_nud"):
            self.warnings.append(
                f"The state is the case's nudging profiles, {heat} and {self.names['q']}. The "
                "budgets are observed only where those profiles are observations."
            )
        if heat.startswith("thetal"):
            self.notes.append(f"{heat} is taken as potential temperature: cloud water is ignored.")
        if str(self.file.dataset.attrs.get("radiation", "")).lower() in ("off", "no"):
            self.warnings.append(
                "The case has radiation switched off. If its advection of temperature includes "
                "radiative cooling, Q1 lacks it."
            )
