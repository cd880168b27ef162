"""ClimSim's flat orders, and the variables in them that a track does not hold.

E3SM passes `climsim-v2-rh`, `climsim-v4` or `climsim-v6-wrapped` to a TorchScript file.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from subgridbench.physics.thermodynamics import liquid_fraction, relative_humidity
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.tasks.flat import Conversion, Layout

SNOW_FILL = 1e30

_Fields = Mapping[str, Tensor]


def _named(prefix: str, names: str) -> list[str]:
    return [prefix + name for name in names.split()]


def _two_steps(names: str, kind: str) -> list[str]:
    return [f"{age}state_{name}_{kind}" for age in ("", "tm_") for name in names.split()]


_FLUXES = ["state_ps", *_named("pbuf_", "SOLIN LHFLX SHFLX")]
_BOUNDARY = [
    *_FLUXES,
    *_named("pbuf_", "TAUX TAUY COSZRS"),
    *_named("cam_in_", "ALDIF ALDIR ASDIF ASDIR LWUP ICEFRAC LANDFRAC OCNFRAC"),
    *_named("cam_in_", "SNOWHICE_raw SNOWHLAND"),
]
_GASES = _named("pbuf_", "ozone CH4 N2O")
_DYNAMICS = _two_steps("t q0 u", "dyn")
_EARLIER = [f"tm_{name}" for name in (*_FLUXES, "pbuf_COSZRS")]
_PLACE = [*_EARLIER, "clat", "slat", "icol"]
_V2 = [*_named("state_", "t q0001 q0002 q0003 u v"), *_BOUNDARY, *_GASES]
_WITH_RH = _named("state_", "t rh q0002 q0003 u v")
_ONE_CLOUD = ["state_t", "state_rh", "state_qn", "liq_partition", "state_u", "state_v"]
_V4 = [*_WITH_RH, *_DYNAMICS, *_two_steps("t q0001 q0002 q0003 u", "prvphy"), *_GASES, *_BOUNDARY]
_V5 = [*_ONE_CLOUD, *_DYNAMICS, *_two_steps("t q0001 qn u", "prvphy"), *_GASES, *_BOUNDARY]

_SURFACE = _named("cam_out_", "NETSW FLWDS PRECSC PRECC SOLS SOLL SOLSD SOLLD")
_OUT_128 = [*_named("ptend_", "t q0001"), *_SURFACE]
_OUT_368 = [*_named("ptend_", "t q0001 q0002 q0003 u v"), *_SURFACE]
_OUT_308 = [*_named("ptend_", "t q0001 qn u v"), *_SURFACE]

LAYOUTS = {
    f"climsim-{name}": Layout.model_validate({"task": "climsim", "inputs": ins, "outputs": outs})
    for name, (ins, outs) in {
        "v1": (["state_t", "state_q0001", *_FLUXES], _OUT_128),
        "v2": (_V2, _OUT_368),
        "kaggle": ([name for name in _V2 if "SNOWHICE" not in name], _OUT_368),
        "v2-rh": ([*_WITH_RH, *_GASES, *_BOUNDARY], _OUT_368),
        "v2-rh-mc": ([*_ONE_CLOUD, *_GASES, *_BOUNDARY], _OUT_308),
        "v4": ([*_V4, *_PLACE], _OUT_368),
        "v5": ([*_V5, *_PLACE], _OUT_308),
        "v6": ([*_V5, "clat", "slat"], _OUT_308),
        # Lin et al.'s wrappers, as leap-stc/E3SM_nvlab calls them with 'v6' and input_rh.
        "v6-wrapped": ([*_V4, "clat", "slat"], _OUT_368),
    }.items()
}

# Ukkonen's recurrent networks (github.com/peterukk/ClimSim, folder rnn) take the profiles as
# channels, and the scalars apart.
_CHANNELS = ("batch", "level", "channel")
_RNN_PROFILES = [*_WITH_RH, *_DYNAMICS, *_GASES]
_RNN_ARGUMENTS = [{"variables": _RNN_PROFILES, "axes": _CHANNELS}, [*_BOUNDARY, "clat", "slat"]]
_LAST_PHYSICS = [f"state_{name}_prvphy" for name in ("t", "q0001", "q0002", "q0003", "u")]
_LEVELS_FIRST = {"variables": ["memory"], "axes": ("level", "batch", "channel")}

LAYOUTS |= {
    f"climsim-{name}": Layout.model_validate({"task": "climsim"} | keys)
    for name, keys in dict[str, dict[str, Any]](
        {
            "v4-rnn": {"arguments": _RNN_ARGUMENTS, "outputs": _OUT_368},
            "v4-rnn-memory": {
                "state": {"memory": ("levels", 16)},
                "arguments": [*_RNN_ARGUMENTS, "memory"],
                "results": [[*_OUT_368, "memory"]],
            },
            "v4-physrnn": {
                "state": {"memory": (50, 16)},
                "arguments": [
                    {"variables": [*_RNN_PROFILES, *_LAST_PHYSICS], "axes": _CHANNELS},
                    _RNN_ARGUMENTS[1],
                    _LEVELS_FIRST,
                ],
                "results": [
                    {"variables": _OUT_368[:6], "axes": _CHANNELS},
                    _SURFACE,
                    _LEVELS_FIRST,
                ],
            },
        }
    ).items()
}


def _sum(one: str, other: str, units: str) -> Conversion:
    return Conversion((one, other), lambda f, _: f[one] + f[other], units)


def _humidity_of(vapour: Tensor, f: _Fields, grid: VerticalGrid) -> Tensor:
    return relative_humidity(f["state_t"], vapour, grid.pressure(f["state_ps"]))


def _phase(name: str) -> Conversion:
    """Liquid or ice, from the total cloud after the step and the temperature after it."""

    def compute(f: _Fields, data: Any) -> Tensor:
        dt: float = data.time_step
        liquid = liquid_fraction(f["state_t"] + dt * f["ptend_t"])
        cloud = f["state_q0002"] + f["state_q0003"] + dt * f["ptend_qn"]
        return (cloud * (liquid if name == "q0002" else 1 - liquid) - f[f"state_{name}"]) / dt

    needs = ("ptend_qn", "ptend_t", "state_t", "state_q0002", "state_q0003")
    return Conversion(needs, compute, "kg kg-1 s-1", geometric=True)


_ZERO = Conversion(
    ("state_ps",),
    lambda f, _: torch.zeros_like(f["state_ps"]),
    "1",
    profile=False,
    caveat="The model is given zero for icol and the five tm_ scalars, as it is inside E3SM.",
)

CONVERSIONS = {
    "state_rh": Conversion(
        ("state_t", "state_q0001", "state_ps"),
        lambda f, data: _humidity_of(f["state_q0001"], f, data.grid),
        "1",
        geometric=True,
    ),
    "state_q0001": Conversion(
        ("state_t", "state_rh", "state_ps"),
        lambda f, data: f["state_rh"] / _humidity_of(torch.ones_like(f["state_t"]), f, data.grid),
        "kg kg-1",
        geometric=True,
    ),
    "state_qn": _sum("state_q0002", "state_q0003", "kg kg-1"),
    "liq_partition": Conversion(("state_t",), lambda f, _: liquid_fraction(f["state_t"]), "1"),
    **{
        f"{age}state_qn_prvphy": _sum(
            f"{age}state_q0002_prvphy", f"{age}state_q0003_prvphy", "kg kg-1 s-1"
        )
        for age in ("", "tm_")
    },
    # A network trained on ClimSim's arrays has only seen the fill where there is no sea ice. In
    # the raw files it is there exactly where the ice fraction is zero, so a track can restore it.
    "cam_in_SNOWHICE_raw": Conversion(
        ("cam_in_SNOWHICE", "cam_in_ICEFRAC"),
        lambda f, _: torch.where(f["cam_in_ICEFRAC"] > 0, f["cam_in_SNOWHICE"], SNOW_FILL),
        "m",
        profile=False,
    ),
    "cam_in_SNOWHICE": Conversion(
        ("cam_in_SNOWHICE_raw",),
        lambda f, _: torch.where(f["cam_in_SNOWHICE_raw"] > 1e10, 0.0, f["cam_in_SNOWHICE_raw"]),
        "m",
        profile=False,
    ),
    **dict.fromkeys([*_EARLIER, "icol"], _ZERO),
    "ptend_qn": _sum("ptend_q0002", "ptend_q0003", "kg kg-1 s-1"),
    "ptend_q0002": _phase("q0002"),
    "ptend_q0003": _phase("q0003"),
}
