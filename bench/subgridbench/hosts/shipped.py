"""Reading the netCDF files that ship with a host."""

from pathlib import Path

import xarray as xr

from subgridbench.errors import UserError, describe

REINSTALL = "Install subgridbench again."


def read_shipped(path: Path, newest: int) -> xr.Dataset:
    """`newest` is the latest `format_version` that this release knows."""
    try:
        file = xr.load_dataset(path, engine="netcdf4")
    except (OSError, RuntimeError) as error:
        raise UserError(f"{path} cannot be read ({describe(error)}). {REINSTALL}") from None
    if (version := file.attrs["format_version"]) > newest:
        raise UserError(
            f"{path} has format_version {version}, and this release reads up to {newest}. "
            "Upgrade subgridbench."
        )
    return file
