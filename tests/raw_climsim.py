"""Small made-up files in the layout of ClimSim's raw archive."""

import netCDF4
import numpy as np

from subgridbench.sources.climsim.raw import GRID_FILE, hub_path

COLUMNS, LEVELS = 6, 5
PROFILES = {
    "state_t": 260,
    "state_q0001": 2e-3,
    "state_q0002": 1e-5,
    "state_q0003": 1e-5,
    "state_u": 10,
    "state_v": 5,
}
GASES = ["pbuf_ozone", "pbuf_CH4", "pbuf_N2O"]
FLUXES = ["pbuf_SOLIN", "pbuf_LHFLX", "pbuf_SHFLX", "cam_in_LWUP"]
SMALL = ["pbuf_TAUX", "pbuf_TAUY", "pbuf_COSZRS"] + [
    f"cam_in_{name}"
    for name in ("ALDIF", "ALDIR", "ASDIF", "ASDIR", "ICEFRAC", "LANDFRAC", "OCNFRAC", "SNOWHLAND")
]
RADIATION = [f"cam_out_{name}" for name in ("NETSW", "FLWDS", "SOLS", "SOLL", "SOLSD", "SOLLD")]


def write_file(path, variables):
    path.parent.mkdir(parents=True, exist_ok=True)
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_DATA") as file:
        for name, (dims, values) in variables.items():
            for dim, size in zip(dims, np.shape(values), strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            file.createVariable(name, np.asarray(values).dtype, dims)[...] = values


def draw(stamp, levels, columns):
    """One step's variables, before and after the physics."""
    year, month, day, second = map(int, stamp.split("-"))
    random = np.random.default_rng([year, month, day, second])
    clock = {
        "ymd": ((), np.int32(year * 10000 + month * 100 + day)),
        "tod": ((), np.int32(second)),
    }

    def profile(size):
        return ("lev", "ncol"), size * random.uniform(0.9, 1.1, (levels, columns))

    def scalar(size):
        return ("ncol",), size * random.uniform(0, 1, columns)

    before = {name: profile(size) for name, size in PROFILES.items()}
    after = {
        name: (dims, values * random.uniform(0.999, 1.001, values.shape))
        for name, (dims, values) in before.items()
    }
    before |= {name: profile(1e-7) for name in GASES}
    before |= {name: scalar(300) for name in FLUXES} | {name: scalar(1) for name in SMALL}
    before["state_ps"] = ("ncol",), random.uniform(9e4, 1e5, columns)
    before["cam_in_SNOWHICE"] = ("ncol",), np.where(np.arange(columns) % 2, 1e30, 0.25)
    after |= {name: scalar(300) for name in RADIATION}
    after |= {"cam_out_PRECC": scalar(2e-7), "cam_out_PRECSC": scalar(1e-9)}
    return clock | before, clock | after


def write_sides(folder, stamp, before, after):
    write_file(folder / hub_path("mli", stamp), before)
    write_file(folder / hub_path("mlo", stamp), after)


def write_pair(folder, stamp, columns=COLUMNS):
    """Write one step, and return its variables before and after the physics."""
    sides = draw(stamp, LEVELS, columns)
    write_sides(folder, stamp, *sides)
    return tuple({name: values for name, (dims, values) in side.items() if dims} for side in sides)


def write_grid(folder, levels, latitude, longitude):
    edges = np.linspace(0, 1, levels + 1)
    write_file(
        folder / GRID_FILE,
        {
            "P0": ((), 1e5),
            "hyai": (("ilev",), 0.01 * (1 - edges)),
            "hybi": (("ilev",), edges),
            "hyam": (("lev",), 0.01 * (1 - (edges[1:] + edges[:-1]) / 2)),
            "hybm": (("lev",), (edges[1:] + edges[:-1]) / 2),
            "lat": (("ncol",), latitude),
            "lon": (("ncol",), longitude),
            "area": (("ncol",), np.linspace(1, 2, len(latitude))),
        },
    )


def write_archive(folder, stamps):
    write_grid(folder, LEVELS, np.linspace(-75, 75, COLUMNS), np.linspace(0, 300, COLUMNS))
    return {stamp: write_pair(folder, stamp) for stamp in stamps}


def write_full_size(folder, stamps):
    """The real archive's 60 levels and 384 columns, with a sun, and physics that can be learned."""
    latitude, longitude = np.repeat(np.linspace(-75, 75, 16), 24), np.tile(np.arange(24) * 15.0, 16)
    write_grid(folder, 60, latitude, longitude)
    for stamp in stamps:
        before, after = draw(stamp, 60, 384)
        hour_angle = np.radians(longitude + (int(stamp[-5:]) + 600) / 240 - 180)
        sun = np.cos(np.radians(latitude)) * np.cos(hour_angle)
        before["pbuf_SOLIN"] = ("ncol",), 1360 * sun.clip(0)
        before["cam_in_ICEFRAC"][1][1::2] = 0  # where the snow depth is a fill value
        for name, size in PROFILES.items():  # one number for each column
            before[name][1][:] = size + (before[name][1][0] - size) / 4
        moist = 40 * (before["state_q0001"][1][0] / PROFILES["state_q0001"] - 1)  # from -1 to 1
        for name, (dims, _) in after.items():
            if name in PROFILES:
                after[name] = dims, before[name][1] * (1 - 1e-3 * moist)
            elif name.startswith("cam_out"):
                after[name] = (
                    dims,
                    {"cam_out_PRECC": 2e-7, "cam_out_PRECSC": 1e-9}.get(name, 300) * moist.clip(0),
                )
        write_sides(folder, stamp, before, after)
