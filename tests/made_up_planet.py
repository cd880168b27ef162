"""A small planet with ClimSim's variables, whose seasons and surface fluxes are known formulas."""

import cftime
import numpy as np

import synthetic
from subgridbench.hosts.climsim.sun import sunlight
from subgridbench.physics.constants import DRY_GAS_CONSTANT, LATENT_HEAT_VAPORISATION
from subgridbench.physics.vertical import VerticalGrid

SEASONAL_RANGE = 3.0  # K
NOISE = 0.5  # K, the same in every column of a snapshot
DRAG, EVAPORATION = 2e-3, 1.2e-3  # bulk coefficients
RAIN = 3e-8  # m s-1
METHANE = 9.9e-7


def columns(count):
    """The latitudes and longitudes of a Fibonacci lattice, whose cells have equal areas."""
    index = np.arange(count)
    return np.rad2deg(np.arcsin((2 * index + 1) / count - 1)), 137.50776405 * index % 360


def hybrid_grid():
    edges = np.array([0.5, 2, 10, 50, 120, 220, 340, 470, 600, 730, 850, 950, 1000]) * 100
    b = ((edges - 1.2e4) / 8.8e4).clip(0) ** 1.3
    a = edges - 1e5 * b
    return VerticalGrid.of((a[1:] + a[:-1]) / 2, (b[1:] + b[:-1]) / 2, a, b)


def warming(days):
    return SEASONAL_RANGE * np.sin(2 * np.pi * days / 365)


def split(days, latitude, longitude):
    random, grid = np.random.default_rng(int(days[0])), hybrid_grid()
    flat = np.ones((len(days), len(latitude)))
    full, sigma = flat[..., None] * np.ones(grid.levels), grid.nominal_pressure / 1e5
    anomaly = (warming(days) + random.normal(0, NOISE, len(days)))[:, None, None]
    temperature = full * np.maximum(288 * sigma**0.19, 215) + anomaly
    vapour = 6e-3 * sigma**3 * random.uniform(0.7, 1.3, full.shape)
    u, v = random.normal(0, 1, (2, *full.shape))
    skin = 290 + warming(days)[:, None] * flat
    flow = 1e5 * sigma[-1] / (DRY_GAS_CONSTANT * temperature[..., -1])
    flow *= np.sqrt(u[..., -1] ** 2 + v[..., -1] ** 2 + 9)
    saturation = 0.98 * 0.622 * 611.2 * np.exp(17.67 * (skin - 273.15) / (skin - 29.65)) / 1e5
    cosine, insolation = sunlight(days + 600 / 86400, latitude, longitude)
    fields = {
        "state_t": temperature,
        "state_q0001": vapour,
        "state_q0002": 1e-3 * vapour,
        "state_q0003": 1e-4 * vapour,
        "state_u": u,
        "state_v": v,
        "state_ps": 1e5 * flat,
        "pbuf_SOLIN": insolation,
        "pbuf_COSZRS": cosine,
        "pbuf_LHFLX": LATENT_HEAT_VAPORISATION
        * EVAPORATION
        * flow
        * (saturation - vapour[..., -1]),
        "pbuf_SHFLX": 10 * flat,
        "pbuf_TAUX": -DRAG * flow * u[..., -1],
        "pbuf_TAUY": -DRAG * flow * v[..., -1],
        "pbuf_ozone": 1e-6 * full,
        "pbuf_CH4": METHANE * full,
        "pbuf_N2O": 5e-7 * full,
        "cam_in_LWUP": 5.670374e-8 * skin**4,
        "cam_in_OCNFRAC": flat,
        "cam_out_PRECC": RAIN * random.uniform(0.5, 1.5, flat.shape),
        "ptend_t": random.normal(-2e-6, 1e-6, full.shape),
        "ptend_q0001": -1e-6 * vapour,
    }
    for name in ("ALDIF", "ALDIR", "ASDIF", "ASDIR"):
        fields[f"cam_in_{name}"] = np.where(cosine > 0, 0.06, 1)
    for name in ("ICEFRAC", "LANDFRAC", "SNOWHICE", "SNOWHLAND"):
        fields[f"cam_in_{name}"] = 0 * flat
    for name in ("q0002", "q0003", "u", "v"):
        fields[f"ptend_{name}"] = -1e-6 * fields[f"state_{name}"]
    times = cftime.num2date(np.rint(days * 86400), "seconds since 0001-01-01", "noleap")
    return synthetic.dataset("climsim", times, **fields).assign_coords(
        latitude=("column", latitude), longitude=("column", longitude), area=("column", flat[0])
    )


def store(path, places=None, every=15, time_step=1200):
    """24 snapshots, `every` so many days and at changing hours. The test split starts on day 45."""
    days = np.arange(24) * every + np.arange(24) * 7 % 24 / 24 + 365
    chosen = {"val": np.arange(24) % 8 == 5, "test": np.arange(24) % 8 == 3}
    chosen = {"train": ~(chosen["val"] | chosen["test"])} | chosen
    splits = {name: split(days[some], *(places or columns(54))) for name, some in chosen.items()}
    return synthetic.store(path, splits, task="climsim", grid=hybrid_grid(), time_step=time_step)
