"""Small files in the documented layouts of archives that are not available, with known answers."""

import numpy as np
import xarray as xr

RADIUS = 6.37122e6
SPACING = 160e3
HEIGHTS = np.array([100.0, 500.0, 1500.0, 4000.0])
DENSITY = np.array([1.15, 1.1, 1.0, 0.8])
PRESSURE = np.array([1000.0, 955.0, 850.0, 620.0])
LAYER_MASS = DENSITY * np.array([300, 700, 1750, 2500])
HEATING = 1e-5


def sam_axes(width=8, height=18):
    x, y = SPACING * np.arange(width), SPACING * np.arange(height)
    return [xr.DataArray(v, {n: v}, n) for n, v in (("x", x), ("y", y), ("z", HEIGHTS))]


def with_units(fields, like, units):
    return xr.Dataset(
        {
            name: (0 * like + values).transpose(*like.dims).assign_attrs(units=units[name] + "   ")
            if name in units
            else (0 * like + values).transpose(*like.dims)
            for name, values in fields.items()
        }
    )


def write_ng_aqua(folder, times=48):
    """Steady winds across a wave in x and gradients in y and z, with a steady warming."""
    x, y, z = sam_axes()
    days = 100.625 + 0.125 * np.arange(times)
    time = xr.DataArray(days, {"time": ("time", days, {"units": "day "})}, "time")
    wave = np.sin(2 * np.pi * x / (8 * SPACING))
    volumes = with_units(
        {
            "TABS": 290 - 0.0065 * z + 2e-6 * y + wave + HEATING * 86400 * (time - days[0]),
            "QV": 10 - 2e-3 * z,
            "QN": 0.1,
            "QP": 0.2,
            "U": 10.0,
            "V": 2.0,
            "W": xr.where(z > HEIGHTS[0], 0.01, 0.0),
        },
        time * z * y * x,
        {"TABS": "K", "QV": "g/kg", "QN": "g/kg", "QP": "g/kg", "U": "m/s"},
    )
    surfaces = with_units(
        {"LHF": time + x / SPACING, "SHF": 10.0, "SOLIN": 400.0}, time * y * x, {"LHF": "W/m2"}
    )
    surfaces = surfaces.isel(time=np.random.default_rng(0).permutation(times))
    stat = xr.Dataset(
        {"RHO": (("time", "z"), [DENSITY, 2 * DENSITY]), "p": ("z", PRESSURE)}, z.coords
    )
    parts = {
        "coarse/3d/all.nc": volumes,
        "coarse/2d/all.nc": surfaces.assign_coords(x=x.values + 8e4),
        "stat.nc": stat,
    }
    for name, dataset in parts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        dataset.to_netcdf(folder / name)
    return folder


def write_snapshots(folder, count=3, unbalanced=0.0):
    """Fluxes of 0, 1, 3 and 2 units through the layers' lower interfaces."""
    x, y, z = sam_axes(5, 4)
    flux = z.copy(data=[0.0, 1.0, 3.0, 2.0])
    tendency = z.copy(data=-np.diff([0, 1, 3, 2, 0]) / LAYER_MASS + unbalanced)
    folder.mkdir(parents=True, exist_ok=True)
    for step in range(count):
        fields = {
            "TABS": 280.0 + step + x / SPACING + 10 * y / SPACING,
            "Q": 5.0,
            "QN": 0.5,
            "U": x / SPACING,
            "V": 0.0,
            "W": flux / 100,
            "QT_FLUX_Z": flux,
            "T_FLUX_Z": flux,
            "DQP": 1e-3,
            "QRAD": -0.864,
            "U_ADV_RESOLVED": tendency,
            "V_ADV_RESOLVED": -tendency,
        }
        dataset = with_units(fields, z * y * x, {}).assign(rho=("z", DENSITY), p=("z", PRESSURE))
        name = f"qobskm12x576_576x1440x48_ctl_288_{450 * step:010d}_0001_diff_coarse_space16.nc4"
        dataset.to_netcdf(folder / name, engine="netcdf4")
    return folder


def natl(gradient_unit=1.0):
    """Two months of ten steps. Each field rises linearly to the north and to the east."""
    axes = {
        "time": np.r_[np.arange(10) / 4, 31 + np.arange(10) / 4],
        "lev": np.linspace(30, 990, 32),
        "lat": 27 + np.arange(3.0),
        "lon": 271.25 + 1.25 * np.arange(4),
    }
    time, lev, lat, lon = (xr.DataArray(values, {n: values}, n) for n, values in axes.items())
    like, metres = time * lev * lat * lon, np.radians(RADIUS) / gradient_unit
    noise = like.copy(data=np.random.default_rng(0).normal(size=like.shape))
    fields = {"OMEGA": noise / 10, "Q": 1e-5 * lev}
    for name, base in {"U": 0, "V": 0, "T": 200 + lev / 12}.items():
        fields[name] = base + 2 * (lat - 27) + (lon - 271) + time / 10
        fields[f"d{name}_dy"] = 2 / metres
        fields[f"d{name}_dx"] = 1 / (metres * np.cos(np.radians(lat)))
    fields |= {
        f"OMEGA{of}_Flux": noise * size
        for of, size in zip("QTUV", (1e-5, 0.03, 0.1, 0.2), strict=True)
    }
    dataset = with_units(
        fields, like, dict.fromkeys(["OMEGA", "OMEGAQ_Flux", "OMEGAT_Flux"], "Pa/s")
    )
    dataset = dataset.merge(with_units({"PS": 1e5 + lat, "CAPE": time}, time * lat * lon, {}))
    dataset["time"].attrs = {"units": "days since 0002-01-01", "calendar": "noleap"}
    return dataset
