"""Reading a classic netCDF file directly gives what the library gives."""

import netCDF4
import numpy as np
import pytest

from subgridbench.sources.netcdf import read_arrays


@pytest.mark.parametrize(
    "kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
def test_plain_packed_masked_and_record_variables_are_read_as_the_library_does(tmp_path, kind):
    path, values = tmp_path / "a.nc", np.arange(6.0).reshape(2, 3)
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name, size in (("time", None), ("y", 2), ("x", 3)):
            file.createDimension(name, size)
        for code in ("i2", "i4", "f4", "f8"):
            file.createVariable(code, code, ("y", "x"))[0] = values[1]  # the second row is fill
        file.createVariable("scalar", "i4")[...] = 7
        file.createVariable("record", "f4", ("time", "x"))[:] = values
        file.createVariable("masked", "f4", ("y", "x"), fill_value=4)[:] = values
        file.createVariable("packed", "i2", ("y", "x")).scale_factor = 0.5
        file["packed"][:] = values
    with netCDF4.Dataset(path) as file:
        found = read_arrays(path, [*file.variables, "absent"])
        assert set(found) == set(file.variables)
        for name, (dimensions, array) in found.items():
            assert dimensions == file[name].dimensions
            np.testing.assert_array_equal(array, file[name][...].astype(float).filled(np.nan))
