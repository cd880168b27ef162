"""The physics of a conventional climate model, which a learned parameterization has to beat.

Radiation is RRTMG (Iacono et al. 2008) from climt, and convection is the simplified Betts-Miller
scheme (Frierson 2007) from jcm. Grid-scale condensation and the cloud are written out here. There
is no boundary layer, because ClimSim's targets leave it to the host. Arrays are float64 in SI
units, as (column, level) with the top level first, unless a function says otherwise.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from subgridbench import Spec, UserError

Array = NDArray[np.floating[Any]]
Fields = dict[str, Array]

GRAVITY, SPECIFIC_HEAT, VAPOUR_GAS_CONSTANT, WATER_DENSITY = 9.80616, 1004.64, 461.5, 1000.0
VAPORISATION, FUSION = 2.501e6, 3.337e5  # J kg-1
STEFAN_BOLTZMANN, HOUR = 5.670374e-8, 3600.0

CARBON_DIOXIDE, OXYGEN = 389e-6, 0.21  # mole fractions
AIR = 28.97  # g mol-1
GASES = {  # ClimSim gives them in kg kg-1, so each needs its molar mass
    "pbuf_ozone": ("mole_fraction_of_ozone_in_air", 48.0),
    "pbuf_CH4": ("mole_fraction_of_methane_in_air", 16.04),
    "pbuf_N2O": ("mole_fraction_of_nitrous_oxide_in_air", 44.01),
}
ALBEDOS = {
    "cam_in_ASDIR": "surface_albedo_for_direct_shortwave",
    "cam_in_ASDIF": "surface_albedo_for_diffuse_shortwave",
    "cam_in_ALDIR": "surface_albedo_for_direct_near_infrared",
    "cam_in_ALDIF": "surface_albedo_for_diffuse_near_infrared",
}
CLOUD = ("state_q0002", "state_q0003")
INPUTS = (
    "state_t", "state_q0001", *CLOUD, "state_rh", "state_ps",
    "pbuf_SOLIN", "pbuf_COSZRS", "cam_in_LWUP", *ALBEDOS, *GASES,
)  # fmt: skip
SURFACE_RADIATION = (
    "cam_out_FLWDS", "cam_out_NETSW", "cam_out_SOLS", "cam_out_SOLSD", "cam_out_SOLL",
    "cam_out_SOLLD",
)  # fmt: skip

# RRTMG ends the whole process, with exit code 0, on a cloud fraction between 0 and 1 or on a
# particle size outside its tables. It does not check its other tables' bounds at all.
DROPLET_RADIUS, ICE_SIZE = 12.0, 50.0  # micrometres
TABLE_TEMPERATURES, TABLE_WATER = (160.0, 340.0), (1e-9, 0.05)  # K, and kg kg-1
SURFACE_PRESSURES = (2e4, 1.2e5)  # Pa
RADIATION_COLUMNS = 256  # in one call, which bounds the memory
LOWEST_SUN = 1e-3  # the cosine of the zenith angle
THINNEST_CLOUD, LEAST_COVER = 1e-6, 0.01  # kg m-2 in a layer, and a share of the sky
VISIBLE_SHARE, VISIBLE_DEPTH = 0.53, 0.1  # of sunlight at the ground; and clear air's optical depth
CLOUD_MELTS, SNOW_MELTS = (253.16, 273.16), (268.16, 283.16)  # K, from all ice to all liquid
CLOUD_THINS = 0.8  # from this share of the surface pressure, to nothing at the ground


@dataclass(frozen=True)
class Constants:
    """The `options` of model.yaml."""

    radiation_steps: int
    """Radiation is computed once in so many steps, and held in between."""
    convection_hours: float
    condensation_hours: float
    condensation_humidity: float
    """The relative humidity above which vapour condenses and falls out."""
    cloud_hours: float
    cloud_humidity: float
    """The relative humidity above which cloud forms."""
    liquid_share: float
    """The cloud in warm saturated air, as a share of its vapour."""
    ice_share: float
    """The same in cold air."""
    half_cover_path: float
    """The cloud water in a column (kg m-2) that covers half of its sky."""

    def __post_init__(self) -> None:
        for name in (each.name for each in fields(self)):
            value, whole = getattr(self, name), name == "radiation_steps"
            most = 1 if name in ("cloud_humidity", "liquid_share", "ice_share") else np.inf
            if not isinstance(value, int if whole else int | float) or not 0 < value < most:
                kind = "a whole number" if whole else "a number"
                raise UserError(
                    f"The option {name} of conventional is {value!r}. Give {kind} above 0"
                    f"{' and below 1' * (most == 1)}."
                )


@dataclass(frozen=True)
class Schemes:
    longwave: Any
    shortwave: Any
    betts_miller: Callable[..., Any]


@cache
def schemes() -> Schemes:
    """They are imported at the first call, so that the model can be loaded without them."""
    try:
        import climt

        longwave, shortwave = climt.RRTMGLongwave(), climt.RRTMGShortwave(ignore_day_of_year=True)
        import jax
        from jcm.physics.convection.betts_miller.betts_miller import betts_miller_tendencies
        from jcm.physics.convection.betts_miller.params import BettsMillerParameters
    except ImportError as error:  # climt also raises it if it came without its compiled code
        raise UserError(
            "The baseline conventional needs jcm and climt's compiled radiation, which exists only "
            "for Python 3.11 and 3.12, and not for Windows. With such a Python, run: "
            "pip install 'subgridbench[conventional]'"
        ) from error

    def betts_miller(profiles: list[Array], time_step: float, relaxation_time: float) -> Any:
        settings = BettsMillerParameters(tau_bm=relaxation_time, do_envsat=True)
        return betts_miller_tendencies(*(each.T for each in profiles), time_step, settings)

    return Schemes(longwave, shortwave, jax.jit(betts_miller))


def take(air: Fields, columns: Any) -> Fields:
    return {name: values[columns] for name, values in air.items()}


def rrtmg_inputs(air: Fields, cover: Array) -> dict[str, Any]:
    """Of the cloudy part of the sky, with one more layer that reaches from the top to space."""

    def topped(profile: Array, top: Array | float | None = None) -> Array:
        above = profile[:, 0] if top is None else np.broadcast_to(top, len(profile))
        return np.column_stack([above, profile])

    liquid, ice = (air[name] / cover[:, None] for name in ("liquid_path", "ice_path"))
    ground = (air["cam_in_LWUP"].clip(0) / STEFAN_BOLTZMANN) ** 0.25
    given = {
        "air_pressure": topped(air["pressure"], air["edges"][:, 0] / 2) / 100,  # hPa
        "air_pressure_on_interface_levels": topped(air["edges"], air["edges"][:, 0] / 1000) / 100,
        "air_temperature": topped(air["state_t"].clip(*TABLE_TEMPERATURES)),
        "specific_humidity": topped(air["state_q0001"].clip(*TABLE_WATER)),
        "surface_temperature": ground.clip(*TABLE_TEMPERATURES),
        "surface_longwave_emissivity": 1.0,
        "mole_fraction_of_carbon_dioxide_in_air": CARBON_DIOXIDE,
        "mole_fraction_of_oxygen_in_air": OXYGEN,
        "cloud_area_fraction_in_atmosphere_layer": topped(1.0 * (liquid + ice > THINNEST_CLOUD), 0),
        "mass_content_of_cloud_liquid_water_in_atmosphere_layer": topped(1000 * liquid, 0),  # g m-2
        "mass_content_of_cloud_ice_in_atmosphere_layer": topped(1000 * ice, 0),
        "cloud_water_droplet_radius": DROPLET_RADIUS,
        "cloud_ice_particle_size": ICE_SIZE,
        "zenith_angle": np.arccos(air["pbuf_COSZRS"].clip(LOWEST_SUN, 1)),
        "flux_adjustment_for_earth_sun_distance": 1.0,
    }
    given |= {theirs: air[ours].clip(0, 1) for ours, theirs in ALBEDOS.items()}
    for ours, (theirs, molar_mass) in GASES.items():
        given[theirs] = topped(air[ours].clip(1e-15, 1e-4) * AIR / molar_mass)
    return given


def rrtmg(scheme: Any, band: str, air: Fields, cover: Array) -> tuple[Array, Array]:
    """The flux down and the flux up at each interface, with space first.

    RRTMG takes no partial cloud, so its overcast sky and its clear sky are mixed by `cover`.
    """
    given, layers = rrtmg_inputs(air, cover), air["pressure"].shape[1] + 1
    sizes = {"*": len(cover), "mid_levels": layers, "interface_levels": layers + 1}
    state: dict[str, Any] = {"time": None}
    for name, about in scheme.input_properties.items():
        values = np.asarray(given.get(name, 0.0), float)  # no aerosols and no halocarbons
        shape = [sizes.get(dim) or getattr(scheme, dim) for dim in about["dims"]]
        # climt's profiles are (level, column), with the ground first.
        state[name] = np.broadcast_to(values.T[::-1] if values.ndim == 2 else values, shape).copy()
    found = scheme.array_call(state)[1]

    def mixed(name: str) -> Array:
        clear = found[f"{name}_assuming_clear_sky"]
        return (clear + cover * (found[name] - clear))[::-1].T

    return mixed(f"downwelling_{band}_flux_in_air"), mixed(f"upwelling_{band}_flux_in_air")


def radiation(air: Fields, constants: Constants) -> Array:
    """The heating of each level, and after it the fluxes of SURFACE_RADIATION."""
    liquid, ice = (air[n].clip(0, TABLE_WATER[1]) * air["mass"] for n in CLOUD)
    air, path = air | {"liquid_path": liquid, "ice_path": ice}, (liquid + ice).sum(1)
    cover = (path / (path + constants.half_cover_path)).clip(LEAST_COVER)
    long_down, long_up = rrtmg(schemes().longwave, "longwave", air, cover)
    short_down, short_up = np.zeros_like(long_down), np.zeros_like(long_up)
    if (lit := air["pbuf_COSZRS"] > LOWEST_SUN).any():
        down, up = rrtmg(schemes().shortwave, "shortwave", take(air, lit), cover[lit])
        scale = air["pbuf_SOLIN"][lit, None] / down[:, :1]  # the insolation is the host's
        short_down[lit], short_up[lit] = scale * down, scale * up
    net = (long_down - long_up + short_down - short_up)[:, 1:]
    # climt returns only the sum over bands and directions, so the four parts are estimates.
    visible, infrared = (share * short_down[:, -1] for share in (VISIBLE_SHARE, 1 - VISIBLE_SHARE))
    past_cloud = np.sqrt(1 - cover)
    past_air = past_cloud * np.exp(-VISIBLE_DEPTH / air["pbuf_COSZRS"].clip(LOWEST_SUN))
    surface = [
        long_down[:, -1],
        short_down[:, -1] - short_up[:, -1],
        *(visible * past_air, visible * (1 - past_air)),
        *(infrared * past_cloud, infrared * (1 - past_cloud)),
    ]
    return np.column_stack([-np.diff(net) / (SPECIFIC_HEAT * air["mass"]), *surface])


def convection(air: Fields, constants: Constants, time_step: float) -> tuple[Array, Array]:
    """The tendencies of temperature and vapour."""
    count = len(air["state_t"])
    # JAX compiles anew for each number of columns, so that is rounded up to a power of two.
    padded = np.arange(1 << (count - 1).bit_length()) % count
    profiles = [air[name][padded] for name in ("state_t", "state_q0001", "pressure", "edges")]
    found = schemes().betts_miller(profiles, time_step, HOUR * constants.convection_hours)
    heating, moistening = (np.asarray(each, float).T[:count] for each in found[:2])
    return heating, moistening


def condensation(air: Fields, constants: Constants) -> Array:
    """The vapour that falls out each second. It goes gradually, since all at once is unstable."""
    vapour, onset = air["state_q0001"].clip(0), constants.condensation_humidity
    kept = vapour * onset / air["state_rh"].clip(onset)
    # Latent heat warms the air, which can then keep more (Clausius-Clapeyron).
    feedback = VAPORISATION**2 * kept / (SPECIFIC_HEAT * VAPOUR_GAS_CONSTANT * air["state_t"] ** 2)
    return (vapour - kept) / (1 + feedback) / (HOUR * constants.condensation_hours)


def cloud(air: Fields, constants: Constants) -> tuple[Array, Array]:
    """The tendencies of liquid and ice, which relax to a share of the vapour in humid air."""
    humid = np.interp(air["state_rh"], (constants.cloud_humidity, 1), (0, 1))
    aloft = np.interp(air["pressure"] / air["edges"][:, -1:], (CLOUD_THINS, 1), (1, 0))
    vapour = air["state_q0001"].clip(0) * humid**2 * aloft
    warm = np.interp(air["state_t"], CLOUD_MELTS, (0, 1))
    liquid, ice = constants.liquid_share * warm * vapour, constants.ice_share * (1 - warm) * vapour
    seconds = HOUR * constants.cloud_hours
    return (liquid - air["state_q0002"]) / seconds, (ice - air["state_q0003"]) / seconds


def moist_physics(air: Fields, constants: Constants, time_step: float) -> Fields:
    """The three moist schemes together. They conserve each column's water and energy."""
    heating, moistening = convection(air, constants, time_step)
    condensing, (liquid, ice) = condensation(air, constants), cloud(air, constants)
    falling = condensing - moistening
    precipitation = (falling * air["mass"]).sum(1).clip(0) / WATER_DENSITY
    frozen = np.interp(air["state_t"][:, -1], SNOW_MELTS, (1, 0))
    latent = VAPORISATION * (condensing + liquid + ice) + FUSION * (ice + frozen[:, None] * falling)
    return {
        "ptend_t": heating + latent / SPECIFIC_HEAT,
        "ptend_q0001": -(falling + liquid + ice),
        "ptend_q0002": liquid,
        "ptend_q0003": ice,
        "cam_out_PRECC": precipitation,
        "cam_out_PRECSC": frozen * precipitation,
    }


class Conventional(nn.Module):
    """Each column keeps its last radiation, and the number of steps for which that still serves.

    A state starts at zero, so the first call always computes radiation.
    """

    def __init__(self, spec: Spec, constants: Constants) -> None:
        super().__init__()
        if missing := [name for name in INPUTS if name not in spec.inputs]:
            raise UserError(
                f"The baseline conventional needs the cloud, gases and albedos of real ClimSim, "
                f"and the track '{spec.track}' of this dataset lacks {', '.join(missing[:3])}"
                f"{' and more' * (len(missing) > 3)}. Use the track 'standard' of a dataset such "
                "as climsim-lite."
            )
        self.spec, self.constants, self.compressed = spec, constants, spec.compressed
        self.state = {"radiation": (spec.levels + len(SURFACE_RADIATION),), "steps_left": (1,)}
        self.steps_per_cycle = constants.radiation_steps
        self.scales = {
            name: (np.array(spec.statistics[name].mean), np.array(spec.statistics[name].std))
            for name in INPUTS
        }

    @torch.compiler.disable  # or torch.compile would try to rewrite the NumPy code
    def forward(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        given = {name: inputs[name] for name in (*INPUTS, *self.state)}
        if (
            torch.jit.is_tracing()
            or torch.compiler.is_compiling()
            or any(values.requires_grad for values in given.values())
        ):
            raise UserError(
                "The baseline conventional runs Fortran and JAX, which torch can neither "
                "differentiate nor trace. Use it as it is, with `evaluate`, `couple` or `speed`."
            )
        arrays = {name: values.cpu().double().numpy().copy() for name, values in given.items()}
        with np.errstate(all="ignore"):
            air = self.in_physical_units(arrays)
            # A broken column never reaches the Fortran. Its NaN tells the caller that it blew up.
            sound, shapes = is_sound(air), self.spec.targets | self.state
            outputs = {name: np.full((len(sound), *shapes[name]), np.nan) for name in shapes}
            if sound.any():
                found = self.physics(take(air, sound))
                for name, values in outputs.items():
                    values[sound] = found.get(name, 0.0)  # no scheme changes the wind
        device = given["state_t"].device
        return {name: torch.from_numpy(v).float().to(device) for name, v in outputs.items()}

    def in_physical_units(self, arrays: Fields) -> Fields:
        air, grid = dict(arrays), self.spec.grid
        for name, (mean, std) in self.scales.items():
            air[name] = mean + std * (np.sinh(air[name]) if name in self.compressed else air[name])
        air["pressure"] = np.add(grid.a_mid, np.outer(air["state_ps"], grid.b_mid))
        air["edges"] = np.add(grid.a_interface, np.outer(air["state_ps"], grid.b_interface))
        return air | {"mass": np.diff(air["edges"]) / GRAVITY}

    def physics(self, air: Fields) -> Fields:
        held, steps_left, levels = air["radiation"], air["steps_left"], self.spec.levels
        due = np.flatnonzero(steps_left < 1)
        for start in range(0, len(due), RADIATION_COLUMNS):
            columns = due[start : start + RADIATION_COLUMNS]
            held[columns] = radiation(take(air, columns), self.constants).astype(np.float32)
        steps_left[due] = self.constants.radiation_steps
        outputs = moist_physics(air, self.constants, self.spec.time_step)
        outputs["ptend_t"] += held[:, :levels]
        outputs |= dict(zip(SURFACE_RADIATION, held[:, levels:].T, strict=True))
        return outputs | {"radiation": held, "steps_left": steps_left - 1}


def is_sound(air: Fields) -> NDArray[np.bool_]:
    """For each column, whether its values are finite and its layers are in order."""
    finite = [np.isfinite(values).all(tuple(range(1, values.ndim))) for values in air.values()]
    low, high = SURFACE_PRESSURES
    ordered = (air["mass"] > 0).all(1) & (air["state_ps"] > low) & (air["state_ps"] < high)
    return np.all(finite, axis=0) & ordered


def build(spec: Spec, **options: Any) -> nn.Module:
    return Conventional(spec, Constants(**options))
