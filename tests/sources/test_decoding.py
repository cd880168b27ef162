"""Missing values are missing however a file marks them, and whichever reader opens it."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from fine_runs import axes, coarse, weather
from subgridbench import UserError
from subgridbench.sources.decoding import decoded
from subgridbench.sources.files import open_files
from subgridbench.sources.netcdf import read_arrays

NAN, FILL = np.nan, netCDF4.default_fillvals
SHORT = {"scale_factor": 0.5, "add_offset": 100.0}


def written(path, values, **attrs):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("x", len(values))
        variable = file.createVariable(
            "a", values.dtype, "x", fill_value=attrs.pop("_FillValue", None)
        )
        variable.set_auto_maskandscale(False)
        variable[:] = values
        variable.setncatts(attrs)
    return path


@pytest.mark.parametrize(
    ("stored", "attrs", "meant"),
    [
        (np.int16([-9, -8, 8, 9]), SHORT | {"valid_range": np.int16([-8, 8])}, [NAN, 96, 104, NAN]),
        (np.int16([-9, 8]), {"scale_factor": -0.5, "valid_min": np.int16(-8)}, [NAN, -4]),
        (np.int16([-9, 8, 9]), SHORT | {"valid_range": np.float32([0, 104])}, [95.5, 104, NAN]),
        (np.int16([8, 31000]), {"scale_factor": 1e-3, "valid_range": [-3e4, 3e4]}, [8e-3, NAN]),
        (np.int16([FILL["i2"], -32766]), SHORT, [NAN, -16283]),
        (np.int16([FILL["i2"], 7]), {"_FillValue": np.int16(7)}, [-32767, NAN]),
        (np.int32([FILL["i4"], 7]), {}, [NAN, 7]),
        (np.int8([FILL["i1"], 7]), {}, [-127, 7]),
        (np.int8([-2, -1]), {"_Unsigned": "true", "valid_max": np.int8(-2)}, [254, NAN]),
        (np.float32([FILL["f4"], 7]), {}, [NAN, 7]),
        (np.float64([FILL["f8"], 7]), {"_FillValue": NAN}, [NAN, 7]),
        (np.float32([0.1, 0.11, -1]), {"valid_max": 0.1, "valid_min": 0.0}, [0.1, NAN, NAN]),
        (np.float32([1, 500]), {"valid_range": "0, 400"}, [1, NAN]),
        (np.float32([-99.9, 7]), {"missing_value": -99.9}, [NAN, 7]),
        (np.float32([-99, 7]), {"missing_value": "-99"}, [NAN, 7]),
        (np.float32([-99, 7]), {"FillValue": -99.0}, [NAN, 7]),
        (np.float32([1e5]), {"valid_range": np.int16([-30000, 30000])}, [1e5]),
        (np.float32([270]), {"valid_range": [-180.0, 180], "units": "degrees_east"}, [270]),
    ],
)
def test_each_reader_finds_the_same_missing_values(tmp_path, stored, attrs, meant):
    path = written(tmp_path / "a.nc", stored, **attrs)
    with xr.open_dataset(path, mask_and_scale=False) as raw, open_files([path, raw]) as files:
        for file in files:
            np.testing.assert_allclose(file.load("a", {}), meant, rtol=1e-6)
    np.testing.assert_allclose(read_arrays(path, ["a"])["a"][1], meant, rtol=1e-6)


@given(
    st.lists(st.integers(-32768, 32767), min_size=2, max_size=2),
    st.sampled_from([1e-7, 2e-3, -0.3, 7.0]),
    st.sampled_from([0.0, 0.01, -40.0]),
)
def test_the_edges_of_a_packed_range_are_valid_and_their_neighbours_are_not(edges, scale, offset):
    low, high = sorted(edges)
    stored = np.clip([low - 1, low, high, high + 1], -32768, 32767).astype("i2")
    attrs = {"scale_factor": scale, "add_offset": offset, "valid_range": np.int16([low, high])}
    missing = np.isnan(decoded(xr.Variable("x", stored, attrs)).values)
    assert (missing == ((stored < low) | (stored > high) | (stored == FILL["i2"]))).all()


RUN = weather(axes(np.arange(4), np.arange(4), times=3))


@pytest.mark.parametrize("fill", [-999, -9999, 1e15, 1e20, FILL["f4"]])
def test_an_undeclared_fill_never_enters_a_block_mean(fill):
    run = RUN.copy(deep=True)
    run["u"].values[1, 1, 2, 2] = fill
    with pytest.raises(UserError, match="u has missing values at 2000-01-01T06"):
        coarse(run.astype("f4"), "mesoscale-flux", 2)


def test_two_versions_of_era5_are_joined_and_the_final_one_is_preferred(tmp_path):
    early = RUN.time < RUN.time[2]
    preliminary = RUN.where(~early, RUN + 1).where(RUN.time > RUN.time[0])
    both = xr.concat([preliminary, RUN.where(early)], "expver").assign_coords(expver=[5, 1])
    both.transpose("time", "expver", ...).to_netcdf(tmp_path / "era5.nc")
    found = coarse(tmp_path / "era5.nc", "mesoscale-flux", 2)
    xr.testing.assert_allclose(found, coarse(RUN, "mesoscale-flux", 2))
