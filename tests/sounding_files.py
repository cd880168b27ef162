"""One column whose budgets are known exactly, in CAM's names and in the DEPHY format."""

import numpy as np
import xarray as xr

from subgridbench.physics import constants as c
from subgridbench.sources.files import File
from subgridbench.sources.soundings.samples import budget_source, read_sounding

STEP, GROUND = 10800, 101000.0
PRESSURE = np.array([1000.0, 925, 850, 700, 600, 500, 400, 300, 200]) * 100
KAPPA = c.DRY_GAS_CONSTANT / c.SPECIFIC_HEAT


def forcing_file(times=17):
    """s and q are linear in pressure, so that every vertical difference is exact."""
    hours, sigma = 3.0 * np.arange(times)[:, None], PRESSURE / 1e5
    wave, other = np.sin(hours / 5), np.cos(hours / 3)
    s_slope, q_slope = -5e-4, 2e-7 * (1 + 0.05 * wave)
    s, q = 300 + s_slope * (PRESSURE - 1e5) + 0.5 * wave, q_slope * (PRESSURE - 1.9e4)
    omega = -0.05 * (1 + np.sin(hours / 7)) * np.sin(np.pi * sigma)
    heat, water = -1e-5 * (1 + other) * sigma, -1e-8 * (0.5 + other) * sigma**2
    q1 = np.gradient(s, STEP, axis=0) - heat + omega * s_slope
    q2 = np.gradient(q, STEP, axis=0) - water + omega * q_slope
    profiles = {
        "T": (298 * sigma**0.19 + 0.5 * wave, "K"),
        "s": (s, "K"),
        "q": (q, "kg/kg"),
        "omega": (omega, "Pa/s"),
        "divT": (heat, "K/s"),
        "divq": (water, "kg/kg/s"),
        "vertdivs": (-omega * s_slope, "K/s"),
        "vertdivq": (-omega * q_slope, "kg/kg/s"),
        "vertdivT": (1 + 0 * s, "K/s"),
        "Q1": (q1, "K/s"),
        "Q2": (-q2 * c.LATENT_HEAT_VAPORISATION / c.SPECIFIC_HEAT, "K/s"),
    }
    series = {
        "Ps": (GROUND + 0 * wave, "Pa"),
        "shflx": (12 + 3 * wave, "W/m2"),
        "lhflx": (120 + 20 * wave, "W/m2"),
        "solin": (1370 * np.cos(2 * np.pi * (hours - 6.12) / 24).clip(0), "W/m2"),
        "tsec": (3600 * hours, "s"),
    }
    return xr.Dataset(
        {name: (("time", "lev"), x, {"units": units}) for name, (x, units) in profiles.items()}
        | {name: ("time", x[:, 0], {"units": units}) for name, (x, units) in series.items()}
        | {"bdate": 20080321, "lat": 0.0, "lon": ((), 90.0, {"units": "degrees_east"})},
        {"lev": ("lev", PRESSURE, {"units": "Pa"})},
    )


def plain_file(times=17):
    """With only what every such file has."""
    return forcing_file(times).drop_vars(["s", "vertdivs", "vertdivq", "Q1", "Q2", "solin"])


def dephy_file():
    """`plain_file` as a DEPHY file of the kind SCM."""
    cam = plain_file()
    names = {"T": "ta_nud", "q": "qv_nud", "omega": "wap", "divT": "tnta_adv", "divq": "tnqv_adv"}
    names |= {"Ps": "ps_forc", "shflx": "hfss", "lhflx": "hfls"}
    case = cam[[*names, "lat", "lon"]].rename(names)
    case["qv_nud"].attrs["units"], case["tnqv_adv"].attrs["units"] = "1", "s-1"
    case["pa_forc"] = ("time", "lev"), np.tile(PRESSURE, (17, 1)), {"units": "Pa"}
    case["ta"] = ("t0", "lev"), cam["T"].values[:1], {"units": "K"}
    since = {"units": "seconds since 2008-03-21 00:00:00", "calendar": "gregorian"}
    case = case.assign_coords(time=("time", cam.tsec.values, since), t0=("t0", [0.0], since))
    switches = {"adv_ta": 1, "adv_qv": 1, "forc_wap": 1, "forc_wa": 0, "radiation": "on"}
    return case.assign_attrs(switches, format_version="DEPHY SCM format version 1")


def scaled(dataset, factor, *names):
    return dataset.assign({n: dataset[n].copy(data=factor * dataset[n].values) for n in names})


def source_of(*datasets):
    return budget_source(read_sounding([File("iop.nc", each) for each in datasets]), "iop")


def samples_of(*datasets):
    return source_of(*datasets).splits["test"].read(slice(None)).squeeze("column")


def assert_same(ours, twin, tolerance=1e-6):
    """To a share of each variable's largest value."""
    assert np.array_equal(ours.time, twin.time)
    for name in [*twin.data_vars, "latitude", "longitude"]:
        bound = tolerance * float(abs(twin[name]).max())
        np.testing.assert_allclose(ours[name], twin[name], rtol=0, atol=bound, err_msg=name)
