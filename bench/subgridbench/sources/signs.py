"""Which way a file counts its vertical fluxes, and which way up its profiles are.

A direction is +1 if positive values are upward, and -1 if they are downward.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subgridbench.errors import UserError

CLEAR_FLUX = 5.0
"""W m-2. Dew and frost make a mean latent heat flux negative, but seldom by more than this."""

LATENT, SENSIBLE = "latent_heat_flux", "sensible_heat_flux"

_TIMES_SAMPLED = 7
_DOWNWARD_CENTRES = ("ecmf", "edzw")  # ECMWF and the German weather service
_DOWNWARD_NAMES = re.compile(
    r"m?s[ls]hf|a?[ls]hfl_s|ahf[ls]|hf[ls]sd|(mean_|instantaneous_)?surface_\w+_heat_flux",
    re.IGNORECASE,
)
_UPWARD_NAMES = ("SHF", "SHFLX", "HFX", "hfx", "surf_sens_flux")
_WORDS = {1: "upward", -1: "downward"}


@dataclass(frozen=True)
class Stated:
    """What a file says of one variable."""

    label: str
    name: str
    attrs: Mapping[Any, Any]
    file_attrs: Mapping[Any, Any]

    @property
    def declared(self) -> int | None:
        """The direction that its attributes give."""
        if positive := re.match("up|down", str(self.attrs.get("positive", "")).lower()):
            return 1 if positive[0] == "up" else -1
        keys = ("standard_name", "long_name", "description", "comment")
        texts = [str(self.attrs.get(key, "")).lower().replace("_", " ") for key in keys]
        explicit = r"(?:positive|\+ve|\+)\W*(?:is |when )?(up|down)|(up|down)\w* (?:is )?positive"
        for pattern, among in ((explicit, texts), (r"\b(up|down)(?:ward|welling)", texts[:3])):
            for found in filter(None, (re.search(pattern, text) for text in among)):
                return 1 if "up" in found.groups() else -1
        return None

    @property
    def customary(self) -> int | None:
        """The direction in which the model that wrote it counts surface heat fluxes.

        ICON does not declare it, and ERA5's standard names say the opposite.
        """
        if self.name in _UPWARD_NAMES or "upward" in self.name:
            return 1
        centre = self.file_attrs.get("GRIB_centre", self.attrs.get("GRIB_centre"))
        if centre is not None:
            return -1 if centre in _DOWNWARD_CENTRES else 1
        return -1 if _DOWNWARD_NAMES.fullmatch(self.name) else None


Fix = Callable[[Stated], str]
"""The sentence that tells a user how to state a variable's direction."""


def latent_direction(stated: Stated, mean: float, fix: Fix) -> int:
    """From the attributes and the file's own mean in W m-2: evaporation is upward on average."""
    if abs(mean) <= CLEAR_FLUX:
        return -1 if -1 in (stated.declared, stated.customary) else 1
    found = 1 if mean > 0 else -1
    if stated.declared == -found and not (found == stated.customary == -1):
        raise UserError(
            f"{stated.label} is declared positive {_WORDS[-found]}, but its mean is {mean:.0f} "
            f"W m-2, and evaporation is upward on average. Check its sign. {fix(stated)}"
        )
    return found


def sensible_direction(
    stated: Stated, mean: float, latent: tuple[Stated, int] | None, fix: Fix
) -> int:
    """A mean sensible heat flux may have either sign, so the latent heat flux is the guide."""
    if stated.declared == -1:
        return -1
    if latent is None:
        direction = stated.customary or stated.declared
        if direction or mean > -CLEAR_FLUX:
            return direction or 1
        doubt = "nothing says which way it is counted"
    elif latent[1] == 1 or (stated.customary == 1 and mean > CLEAR_FLUX):
        return 1
    elif stated.customary == -1:
        return -1
    else:
        declared = latent[0].declared == -1
        if stated.declared is None and (not declared or mean < CLEAR_FLUX):
            return -1
        if stated.declared == 1 and (declared or mean > 0):
            return 1
        doubt = f"{latent[0].name} is counted downward, while it does not say so of itself"
    raise UserError(
        f"The sign of {stated.label} is unclear: its mean is {mean:.0f} W m-2, and {doubt}. "
        f"{fix(stated)}"
    )


def heat_flux_signs(
    fluxes: Mapping[str, tuple[Stated, float]], given: Mapping[str, int], fix: Callable[[str], Fix]
) -> tuple[dict[str, int], list[str]]:
    """The directions of `LATENT` and `SENSIBLE`, and warnings about those that look wrong.

    `fluxes` has each one's mean in W m-2, and `given` the directions that the user stated.
    """
    signs = {name: given[name] for name in fluxes if name in given}
    if LATENT in fluxes and LATENT not in signs:
        signs[LATENT] = latent_direction(*fluxes[LATENT], fix(LATENT))
    if SENSIBLE in fluxes and SENSIBLE not in signs:
        guide = (fluxes[LATENT][0], signs[LATENT]) if LATENT in fluxes else None
        signs[SENSIBLE] = sensible_direction(*fluxes[SENSIBLE], guide, fix(SENSIBLE))
    warnings = [
        f"The upward {name.replace('_', ' ')} is {signs[name] * mean:.1f} W m-2 on average, which "
        f"is unusual. Check the sign of {stated.label}."
        for name, (stated, mean) in fluxes.items()
        if signs[name] * mean < (0 if name == LATENT else -CLEAR_FLUX)
    ]
    return signs, warnings


def sampled(count: int) -> NDArray[np.intp]:
    """A few of a run's `count` times, spread through it, to take the mean of a flux over."""
    return np.unique(np.linspace(0, count - 1, _TIMES_SAMPLED).astype(np.intp))


def check_upright(kind: str, profile: NDArray[Any], pressure: NDArray[Any], label: str) -> None:
    """Refuse a mean profile of temperature, humidity or height that no atmosphere has.

    Only a profile whose levels are in the opposite order to their pressures comes near the limits.
    """
    order = np.argsort(pressure)
    if kind == "temperature":  # it rises again in the stratosphere
        order = order[pressure[order] >= 1.5e4]
    if len(order) < 2:
        return
    (top, bottom), (above, below) = profile[order[[0, -1]]], pressure[order[[0, -1]]]
    inverted, units = {
        "temperature": (top > bottom + 25, "K"),
        "humidity": (top > max(10 * bottom, 1e-3) and bottom > 0 and above < 0.6 * below, "kg/kg"),
        "height": (top < bottom - 100, "m"),
    }[kind]
    if inverted:
        raise UserError(
            f"{label} is upside down: its mean is {top:.3g} {units} at {above / 100:.0f} hPa and "
            f"{bottom:.3g} {units} at {below / 100:.0f} hPa. The order of its levels was probably "
            "reversed without their pressures or hybrid coefficients. Reverse all of them "
            "together, or use the original file."
        )
