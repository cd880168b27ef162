"""Arrays of netCDF, Zarr and npz files, found by a mapping and read a few times at once."""

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from subgridbench.data.remote import digest
from subgridbench.errors import UserError, describe, listing
from subgridbench.locations import scratch_folder
from subgridbench.sources.decoding import decoded
from subgridbench.sources.files import File, open_files
from subgridbench.sources.mapped.mapping import Mapping, Named
from subgridbench.sources.npy import lazy_array
from subgridbench.sources.signs import Stated
from subgridbench.sources.unpack import check_expansion, copy_out, reading


@dataclass(frozen=True)
class Held:
    """One array of one file, with its dimensions named by their roles."""

    file: File
    entry: Named
    variable: xr.Variable

    @property
    def label(self) -> str:
        return self.file.label(self.entry.name)

    @property
    def units(self) -> str | None:
        units = self.entry.units or self.variable.attrs.get("units")
        return None if units is None else str(units)

    @property
    def stated(self) -> Stated:
        return self.file.stated(self.entry.name)

    def load(self, **selection: Any) -> xr.Variable:
        try:
            values = decoded(self.variable.isel(selection, missing_dims="ignore").compute())
            return values.astype(np.float64) * self.entry.scale
        except (OSError, RuntimeError, ValueError, TypeError) as error:
            raise UserError(
                f"{self.label} cannot be read as numbers ({describe(error)}). Check the file."
            ) from None


def _roles(
    file: File, name: str, variable: xr.Variable, mapping: Mapping, wanted: Sequence[str]
) -> list[str]:
    """An npz array has no names for its axes: it has those of `axes` that are `wanted`."""
    dims = [str(dim) for dim in variable.dims]
    if file.name.endswith(".npz"):
        if mapping.axes is None:
            raise UserError(f"{file.name} has no names for its axes. Add `axes` to the mapping.")
        roles: list[str] = [axis for axis in mapping.axes if axis in wanted]
        if len(dims) == 1 and wanted[0] in roles:  # such as latitude on y alone
            roles = [wanted[0]]
        if len(roles) != len(dims):
            raise UserError(
                f"{file.label(name)} has the shape {file.dataset[name].shape}, and needs the axes "
                f"({listing(roles)}). Correct `axes` in the mapping."
            )
        return roles
    known: dict[str, str] = {dim: role for role, dim in mapping.dimensions.items()}
    roles, sizes = [known.get(dim, dim) for dim in dims], file.dataset.sizes
    if not set(roles) <= set(wanted):
        levels = sizes.get(mapping.dimensions.get("level", "level"), -1)
        for dim in (dim for dim in roles if dim not in wanted and sizes.get(dim) == levels + 1):
            raise UserError(
                f"{file.label(name)} lies on {dim}, which looks like the {levels + 1} interfaces "
                f"of the {levels} levels. Average it to the levels first."
            )
        raise UserError(
            f"{file.label(name)} has the dimensions ({listing(dims)}), which must each be one of "
            f"{listing(wanted)}. Name them under `dimensions` in the mapping, as in level: z."
        )
    return roles


def find(
    files: Sequence[File], mapping: Mapping, entry: Named, wanted: Sequence[str]
) -> list[Held]:
    """The array `entry` in each file that has it, on some of the axes `wanted`."""
    looked = [file for file in files if fnmatch(file.name, entry.file)]
    found = []
    for file in (file for file in looked if entry.name in file.dataset.variables):
        variable = file.dataset.variables[entry.name].to_base_variable().copy(deep=False)
        file = replace(file, time_dim=mapping.dimensions.get("time", "time"))
        if "time" not in wanted and file.time_dim in variable.dims:  # as joining files leaves it
            variable = file.fixed(entry.name).to_base_variable()
        variable.dims = tuple(_roles(file, entry.name, variable, mapping, wanted))
        found.append(Held(file, entry, variable))
    if not found:
        held = dict.fromkeys(name for file in looked for name in file.dataset.variables)
        raise UserError(
            f"No source{f' named {entry.file}' * (entry.file != '*')} has '{entry.name}'; they "
            f"hold {listing(held, 12) or 'nothing'}. Correct the name in the mapping."
        )
    return found


def _npz(path: Path, names: set[str], folder: Path) -> File:
    """Its arrays are unpacked and read in parts, since one may be larger than the memory."""
    arrays = {}
    with reading(path), zipfile.ZipFile(path) as archive:
        members = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
        check_expansion(path, sum(members[name].file_size for name in names & set(members)))
        for number, (name, entry) in enumerate(members.items()):
            values: Any = np.zeros(())  # only its name is needed, for messages
            if name in names:
                copy_out(archive.open(entry), entry.file_size, folder / f"{number}.npy")
                try:
                    values = lazy_array(folder / f"{number}.npy")
                except (ValueError, EOFError) as error:
                    raise UserError(
                        f"{name} in {path} is not an array of numbers ({describe(error)}). "
                        "Save it again without pickled objects."
                    ) from None
            arrays[name] = [f"{number}-{axis}" for axis in range(values.ndim)], values
    stat = path.stat()
    return File(path.name, xr.Dataset(arrays), digest(path, stat.st_size, stat.st_mtime_ns))


@contextmanager
def open_mapped(paths: Sequence[Path], mapping: Mapping) -> Iterator[list[File]]:
    entries = [*vars(mapping).values(), *mapping.variables.values()]
    names = {entry.name for entry in entries if isinstance(entry, Named)}
    packed, others = [], []
    for path in paths:
        inside = sorted(path.glob("*.npz")) if path.is_dir() else []
        if path.suffix == ".npz" and path.is_file():
            packed.append(path)
        packed += inside
        if path not in packed and (not inside or any(path.glob("*.nc"))):
            others.append(path)
    with ExitStack() as stack:
        folder = stack.enter_context(scratch_folder())
        files = [_npz(path, names, folder / str(n)) for n, path in enumerate(packed)]
        yield files + (stack.enter_context(open_files(others)) if others else [])
