"""Opening predictions as a lazy dataset: arrays, netCDF, HDF5, Zarr, NumPy or PyTorch."""

import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray

from subgridbench.errors import UserError, describe
from subgridbench.locations import scratch_folder
from subgridbench.sources.climsim.rows import open_array
from subgridbench.sources.files import open_files
from subgridbench.sources.npy import lazy_array
from subgridbench.sources.unpack import check_expansion, copy_out, reading

PredictionSource = (
    str
    | os.PathLike[str]
    | xr.Dataset
    | xr.DataArray
    | Mapping[str, Any]
    | NDArray[Any]
    | torch.Tensor
)
NAMELESS = "an array without a name"


@contextmanager
def open_predictions(source: PredictionSource) -> Iterator[xr.Dataset]:
    """The kind of file is told from its content, not from its name."""
    if not isinstance(source, str | os.PathLike):
        yield _in_memory(source)
        return
    path = Path(source).expanduser()
    if "://" not in os.fspath(source) and not path.exists():
        raise UserError(f"{path} does not exist. Give a netCDF, Zarr or .npz file of predictions.")
    members = _zip_members(path)
    if _start(path).startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
        open_array(path)  # for its errors
        yield _unnamed({NAMELESS: lazy_array(path)})
    elif any(name.endswith("data.pkl") for name in members):
        yield _in_memory(_tensors(path))
    elif members and all(name.endswith(".npy") for name in members):
        with scratch_folder() as folder:
            dataset = _unnamed(_arrays(path, folder))
            try:
                yield dataset
            finally:  # Windows cannot delete a file that is still mapped
                for name in list(dataset.variables):
                    del dataset[name]
    else:
        if _start(path).startswith(b"\x89HDF") and _reads_hdf5(path):
            from subgridbench.predictions.hdf5 import open_plain_hdf5

            with open_plain_hdf5(path) as plain:
                if plain is not None:
                    yield plain
                    return
        with open_files([source]) as files:
            if len(files) > 1:
                raise UserError(
                    f"{source} holds {len(files)} files. Join the predictions into one file, with "
                    "xarray.open_mfdataset(...).to_netcdf(...)."
                )
            yield files[0].dataset


def _in_memory(source: object) -> xr.Dataset:
    if isinstance(source, xr.Dataset):
        return source
    if isinstance(source, xr.DataArray):
        return source.to_dataset(name=source.name or NAMELESS)
    if isinstance(source, np.ndarray | torch.Tensor):
        source = {NAMELESS: source}
    if not isinstance(source, Mapping):
        raise UserError(
            f"The predictions are a {type(source).__name__}. Give an xarray Dataset, a dict with "
            "one array for each target, or the path of a file."
        )
    labelled = {str(name): x for name, x in source.items() if isinstance(x, xr.DataArray)}
    plain = {str(name): _plain(name, x) for name, x in source.items() if name not in labelled}
    try:
        return _unnamed(plain).assign(xr.Dataset(labelled).data_vars)
    except ValueError as error:
        raise UserError(
            f"The predictions' arrays do not fit in one xarray Dataset ({describe(error)}). Give "
            "them the same coordinates."
        ) from None


def _plain(name: object, values: Any) -> Any:
    if isinstance(values, torch.Tensor):
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)
    if isinstance(values, list | tuple) and values and getattr(values[0], "shape", ()):
        raise UserError(
            f"{name} is a list of arrays, which could be batches or ensemble members. Make one "
            "array of it: join batches with torch.cat or np.concatenate, and stack members."
        )
    try:
        return np.asanyarray(values)
    except ValueError as error:
        raise UserError(f"{name} is not an array ({describe(error)}). Give one.") from None


def _reads_hdf5(path: Path) -> bool:
    """Without h5py, a file that is named as netCDF can still be read as that."""
    found = find_spec("h5py") is not None
    if not found and not path.suffix.lower().startswith(".nc"):
        raise UserError(
            f"{path} is an HDF5 file, and h5py is not installed. Run `pip install h5py`, or save "
            "the predictions as netCDF, in a file whose name ends in .nc."
        )
    return found


def _start(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(8)


def _zip_members(path: Path) -> list[str]:
    if not _start(path).startswith(b"PK"):
        return []
    with reading(path), zipfile.ZipFile(path) as archive:
        check_expansion(path, sum(entry.file_size for entry in archive.infolist()))
        return archive.namelist()


def _unnamed(arrays: Mapping[str, Any]) -> xr.Dataset:
    """Each axis gets a name of its own, which says nothing about what it holds."""
    return xr.Dataset(
        {
            name: ([f"{name} axis {axis}" for axis in range(values.ndim)], values)
            for name, values in arrays.items()
        }
    )


def _arrays(path: Path, folder: Path) -> dict[str, Any]:
    """They are unpacked and read in parts, since one may be larger than the memory."""
    arrays = {}
    with reading(path), zipfile.ZipFile(path) as archive:
        for number, entry in enumerate(archive.infolist()):
            name, copy = entry.filename.removesuffix(".npy"), folder / f"{number}.npy"
            copy_out(archive.open(entry), entry.file_size, copy)
            try:
                arrays[name] = lazy_array(copy)
            except (ValueError, EOFError) as error:
                raise UserError(
                    f"{name} in {path} is not a plain array ({describe(error)}). Save one array of "
                    "numbers for each target, as in np.savez(path, **arrays), and any dates as "
                    "datetime64 or text."
                ) from None
    return arrays


def _tensors(path: Path) -> object:
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    except Exception:  # the unpickler's errors are of many kinds, and advise an unsafe load
        saved = None
    if not isinstance(saved, Mapping | torch.Tensor):
        raise UserError(
            f"{path} is not a dict of tensors. Save predictions with torch.save({{name: tensor, "
            "...}, path). If it is a model, score it with `subgridbench evaluate`."
        )
    if isinstance(saved, torch.Tensor):
        return saved
    return {name: values for name, values in saved.items() if isinstance(values, torch.Tensor)}
