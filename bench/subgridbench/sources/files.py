"""Opening netCDF, GRIB and Zarr sources, zipped or not, without reading their data.

Every reader takes values through `File.load`, so that all decode them alike.
"""

import glob
import hashlib
import os
import re
import warnings
import zipfile
from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.data.remote import is_url
from subgridbench.data.retry import retrying
from subgridbench.errors import UserError, describe
from subgridbench.extras import optional
from subgridbench.locations import scratch_folder
from subgridbench.sources.decoding import decoded, with_versions_joined
from subgridbench.sources.netcdf import check_whole
from subgridbench.sources.signs import Stated
from subgridbench.sources.unpack import check_expansion, copy_out, reading
from subgridbench.sources.zarr_stores import open_zarr

Origin = str | os.PathLike[str] | xr.Dataset
"""A file, a Zarr store or its URL, a folder of them, a pattern, or an open dataset."""

_OPEN_FILES = 16  # each holds a cache of chunks
_NETCDF_MARKS = (b"CDF", b"\x89HDF")
_NOT_DATA = {
    rb"\x1f\x8b": "is compressed with gzip. Unpack it with gunzip, or tar xf if it is an archive.",
    rb"BZh": "is compressed with bzip2. Unpack it with bunzip2.",
    rb".{257}ustar": "is a tar archive. Unpack it with tar xf.",
    rb"\s*<(?i:!doctype|html|\?xml)": "is a web page, as a failed download leaves. Fetch it again.",
    rb"version https://git-lfs": "is only a Git LFS pointer. Fetch the file with git lfs pull.",
}
_ZARR_MARKS = ("zarr.json", ".zgroup")
_ROWS_COMPARED = 1 << 22  # values


@dataclass(frozen=True)
class File:
    name: str
    dataset: xr.Dataset
    stamp: str | None = None
    """Changes whenever the content might; None if that cannot be told."""
    time_dim: Hashable | None = None
    """Set by a reader that has found the times."""
    remote: bool = False
    whole: set[str] = field(default_factory=set)
    """A reader adds the variables of which an absent Zarr chunk must be a lost one."""

    def label(self, variable: object) -> str:
        return f"{variable} in {self.name}"

    def attribute(self, name: Hashable, key: str) -> str:
        variable = self.dataset.variables[name]
        return str(variable.attrs.get(key, variable.encoding.get(key, ""))).strip()

    def stated(self, name: str) -> Stated:
        attrs = self.dataset.variables[name].attrs
        return Stated(self.label(name), name, attrs, self.dataset.attrs)

    def load(self, name: str, selection: dict[Any, Any]) -> xr.Variable:
        chosen = self.dataset.variables[name].isel(selection, missing_dims="ignore")
        if self.remote:
            return decoded(retrying(chosen.compute, f"read {self.label(name)}"))
        try:
            return decoded(chosen.compute())
        except UserError:
            raise
        except (OSError, RuntimeError, ValueError, EOFError) as error:
            raise UserError(
                f"{self.label(name)} cannot be read ({describe(error)}). Copy the file again."
            ) from None

    def dims(self, name: Hashable) -> tuple[Hashable, ...]:
        """Other than time."""
        return tuple(dim for dim in self.dataset.variables[name].dims if dim != self.time_dim)

    def fixed(self, name: Hashable) -> xr.Variable:
        """A part of the grid, in float64. The time axis that joining files gives it is removed."""
        sizes = self.dataset.variables[name].sizes
        first = self.load(str(name), {self.time_dim: 0}).astype(np.float64)
        if (count := sizes.get(self.time_dim, 1)) > 1:
            rows = slice(None) if count * first.size <= _ROWS_COMPARED else slice(-1, None)
            later = self.load(str(name), {self.time_dim: rows}).transpose(self.time_dim, ...)
            if not np.allclose(later.values, first.values, rtol=1e-6, atol=0, equal_nan=True):
                raise UserError(
                    f"{self.label(name)} changes with time, but it describes the grid, which must "
                    "stay the same. Give files of one grid."
                )
        return first


@contextmanager
def open_files(sources: Sequence[Origin]) -> Iterator[list[File]]:
    if not sources:
        raise UserError("No source is given. Name netCDF files or a Zarr store.")
    with ExitStack() as stack:
        stack.enter_context(xr.set_options(file_cache_maxsize=_OPEN_FILES))
        files = [File("the dataset", s) for s in sources if isinstance(s, xr.Dataset)]
        named = [os.fspath(source) for source in sources if not isinstance(source, xr.Dataset)]
        for location in sorted({found for text in named for found in _expand(text)}):
            files += _open(location, stack)
        yield [replace(file, dataset=with_versions_joined(file.dataset)) for file in files]


def stamp(files: Sequence[File]) -> str | None:
    stamps = [file.stamp for file in files]
    return hashlib.sha256(str(stamps).encode()).hexdigest() if all(stamps) else None


def covering(positions: NDArray[np.intp]) -> tuple[slice, NDArray[np.intp]]:
    """One contiguous read that holds `positions`, and where they are within it."""
    return slice(int(positions.min()), int(positions.max()) + 1), positions - positions.min()


def _kind_of(start: bytes) -> str | None:
    """By a file's first bytes, since a download's name says little."""
    if start.startswith(_NETCDF_MARKS):
        return "netCDF"
    if start.startswith(b"PK\3\4"):
        return "zip"
    # A weather service may put a line of its own before the first message.
    at = start.find(b"GRIB")
    return "GRIB" if at >= 0 and start[at + 7 : at + 8] in (b"\1", b"\2") else None


def _kind(path: Path) -> str | None:
    if path.is_dir():
        return "Zarr" if any((path / mark).exists() for mark in _ZARR_MARKS) else None
    with path.open("rb") as file:
        return _kind_of(file.read(128))


def _in_folder(folder: Path) -> list[Path]:
    """GRIB and zip files count only if there is nothing else: it may have been made from them."""
    kinds = {child: _kind(child) for child in folder.iterdir() if not child.name.startswith(".")}
    # A damaged netCDF file must be named, not skipped.
    named = {
        child for child in kinds if child.suffix in (".nc", ".nc4", ".cdf") and child.is_file()
    }
    for wanted in (("netCDF", "Zarr"), ("GRIB",), ("zip",)):
        if found := [child for child, kind in kinds.items() if kind in wanted or child in named]:
            return found
    raise UserError(f"{folder} holds no netCDF, GRIB or Zarr data. Give a folder that does.")


def _expand(text: str) -> list[str]:
    if is_url(text):
        return [text]
    path = Path(text).expanduser()
    if not path.exists():
        found = [Path(match) for match in glob.glob(str(path))]  # noqa: PTH207
        if not found:
            raise UserError(f"{text} does not exist. Give netCDF files or a Zarr store.")
    else:
        found = _in_folder(path) if path.is_dir() and _kind(path) is None else [path]
    return [str(match.resolve()) for match in found]


def _open(location: str, stack: ExitStack) -> list[File]:
    path = Path(location)
    kind = "Zarr" if is_url(location) or path.is_dir() else _kind(path) or "netCDF"
    if kind == "zip":
        return _unzipped(path, stack)
    whole: set[str] = set()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "variable .* has multiple fill values")
            if kind == "Zarr":
                dataset, mark = open_zarr(location, whole)
                datasets = [dataset]
            else:
                datasets = _grib(path, stack) if kind == "GRIB" else [_netcdf(path)]
                mark = _file_stamp(path)
    except UserError:
        raise
    except Exception as error:  # each format and file system has errors of its own
        raise UserError(
            f"{location} cannot be opened as {kind} ({describe(error)}). Give whole netCDF or "
            "GRIB files, or Zarr stores."
        ) from None
    for dataset in datasets:
        stack.callback(dataset.close)
    return [File(path.name, d, mark, remote=is_url(location), whole=whole) for d in datasets]


def _file_stamp(path: Path) -> str:
    return f"{path} {path.stat().st_size} {path.stat().st_mtime_ns}"


def _netcdf(path: Path) -> xr.Dataset:
    check_whole(path)
    with path.open("rb") as file:
        start = file.read(512)
    for pattern, cause in _NOT_DATA.items():
        if re.match(pattern, start, re.DOTALL):
            raise UserError(f"{path} {cause}")
    return xr.open_dataset(
        path, engine="netcdf4", cache=False, decode_times=False, decode_timedelta=False
    )


def _grib(path: Path, stack: ExitStack) -> list[xr.Dataset]:
    """One dataset for each kind of level. cfgrib's index is kept out of the user's folder."""
    try:
        cfgrib = optional("cfgrib", "grib")
    except UserError as error:
        raise UserError(f"{path} is a GRIB file. {error}") from None
    options = {
        "indexpath": str(stack.enter_context(scratch_folder()) / "{short_hash}.idx"),
        "time_dims": ("valid_time",),
        "read_keys": ["pv"],
        "errors": "raise",
    }
    with xr.set_options(use_new_combine_kwarg_defaults=True):
        found: list[xr.Dataset] = cfgrib.open_datasets(
            str(path), backend_kwargs=options, cache=False, decode_times=False
        )
    if not found:
        raise ValueError("it holds no field")
    return found


def _unzipped(path: Path, stack: ExitStack) -> list[File]:
    """Its netCDF and GRIB files, unpacked under names of our own."""
    folder, members = stack.enter_context(scratch_folder()), {}
    with reading(path), zipfile.ZipFile(path) as archive:
        entries = [e for e in archive.infolist() if not e.is_dir() and "__MACOSX" not in e.filename]
        check_expansion(path, sum(entry.file_size for entry in entries))
        for number, entry in enumerate(entries):
            with archive.open(entry) as member:
                kind = _kind_of(member.read(128))
            name = PurePosixPath(entry.filename).name
            if kind in ("netCDF", "GRIB") or name.endswith(".nc"):
                copy_out(archive.open(entry), entry.file_size, folder / str(number))
                members[folder / str(number)] = name
    if not members:
        raise UserError(
            f"{path} is a zip archive with no netCDF or GRIB file in it. Unzip it, and give the "
            "data that it holds."
        )
    files = []
    for unpacked, name in members.items():
        if _kind(unpacked) == "zip":
            raise UserError(f"{name} in {path} is itself a zip archive. Unzip it first.")
        try:
            opened = _open(str(unpacked), stack)
        except UserError as error:
            raise UserError(str(error).replace(str(unpacked), f"{name} in {path}")) from None
        shown = path.name if len(members) == 1 else f"{path.name}/{name}"
        files += [replace(f, name=shown, stamp=f"{_file_stamp(path)} {name}") for f in opened]
    return files
