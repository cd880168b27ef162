"""Opening netCDF files and Zarr stores without reading their data."""

import glob
import hashlib
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.errors import UserError, describe
from subgridbench.sources.netcdf import check_whole

Origin = str | os.PathLike[str] | xr.Dataset
"""A file, a Zarr store or its URL, a folder of them, a pattern, or an open dataset."""

_OPEN_FILES = 16  # each holds a cache of chunks
_NETCDF_MARKS = (b"CDF", b"\x89HD")


@dataclass(frozen=True)
class File:
    name: str
    dataset: xr.Dataset
    stamp: str | None = None
    """Changes whenever the content might; None if that cannot be told."""

    def label(self, variable: object) -> str:
        return f"{variable} in {self.name}"

    def load(self, name: str, selection: dict[Any, Any]) -> xr.Variable:
        try:
            return self.dataset.variables[name].isel(selection, missing_dims="ignore").compute()
        except UserError:
            raise
        except (OSError, RuntimeError, ValueError) as error:
            raise UserError(
                f"{self.label(name)} cannot be read ({describe(error)}). Copy the file again."
            ) from None


@contextmanager
def open_files(sources: Sequence[Origin]) -> Iterator[list[File]]:
    if not sources:
        raise UserError("No source is given. Name netCDF files or a Zarr store.")
    with ExitStack() as stack:
        stack.enter_context(xr.set_options(file_cache_maxsize=_OPEN_FILES))
        files = [File("the dataset", s) for s in sources if isinstance(s, xr.Dataset)]
        named = [os.fspath(source) for source in sources if not isinstance(source, xr.Dataset)]
        for location in sorted({found for text in named for found in _expand(text)}):
            files.append(_open(location))
            stack.callback(files[-1].dataset.close)
        yield files


def stamp(files: Sequence[File]) -> str | None:
    stamps = [file.stamp for file in files]
    return hashlib.sha256(str(stamps).encode()).hexdigest() if all(stamps) else None


def covering(positions: NDArray[np.intp]) -> tuple[slice, NDArray[np.intp]]:
    """One contiguous read that holds `positions`, and where they are within it."""
    return slice(int(positions.min()), int(positions.max()) + 1), positions - positions.min()


def _is_zarr(path: Path) -> bool:
    return (path / "zarr.json").exists() or (path / ".zgroup").exists()


def _is_netcdf(path: Path) -> bool:
    if path.is_dir() or path.name.startswith("."):
        return False
    if path.suffix in (".nc", ".nc4", ".cdf"):  # a damaged one must be named, not skipped
        return True
    with path.open("rb") as file:
        return file.read(3) in _NETCDF_MARKS


def _expand(text: str) -> list[str]:
    if "://" in text:
        return [text]
    path = Path(text).expanduser()
    if not path.exists():
        found = [Path(match) for match in glob.glob(str(path))]  # noqa: PTH207
        if not found:
            raise UserError(f"{text} does not exist. Give netCDF files or a Zarr store.")
    elif path.is_dir() and not _is_zarr(path):
        found = [child for child in path.iterdir() if _is_zarr(child) or _is_netcdf(child)]
        if not found:
            raise UserError(f"{text} holds no netCDF file or Zarr store. Give a folder that does.")
    else:
        found = [path]
    return [str(match.resolve()) for match in found]


def _open(location: str) -> File:
    path = Path(location)
    is_zarr = "://" in location or path.is_dir()
    if not is_zarr:
        check_whole(path)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "variable .* has multiple fill values")
            dataset = xr.open_dataset(
                location,
                engine="zarr" if is_zarr else "netcdf4",
                cache=False,
                decode_times=False,
                decode_timedelta=False,
            )
    except Exception as error:  # each format and file system has errors of its own
        raise UserError(
            f"{location} cannot be opened as {'Zarr' if is_zarr else 'netCDF'} "
            f"({describe(error)}). Give whole netCDF files or Zarr stores."
        ) from None
    if is_zarr:
        return File(path.name, dataset)
    return File(path.name, dataset, f"{path} {path.stat().st_size} {path.stat().st_mtime_ns}")
