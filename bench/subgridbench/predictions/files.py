"""Opening saved predictions as a lazy dataset: netCDF, Zarr, npz, or a dict saved by PyTorch."""

import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import xarray as xr

from subgridbench.errors import UserError, describe
from subgridbench.locations import scratch_folder
from subgridbench.sources.coarsen.files import open_files
from subgridbench.sources.npy import lazy_array
from subgridbench.sources.unpack import check_expansion, copy_out, reading

PredictionSource = str | os.PathLike[str] | xr.Dataset


@contextmanager
def open_predictions(source: PredictionSource) -> Iterator[xr.Dataset]:
    """The kind of file is told from its content, not from its name."""
    if isinstance(source, xr.Dataset):
        yield source
        return
    path = Path(source).expanduser()
    if "://" not in os.fspath(source) and not path.exists():
        raise UserError(f"{path} does not exist. Give a netCDF, Zarr or .npz file of predictions.")
    members = _zip_members(path)
    if any(name.endswith("data.pkl") for name in members):
        yield _unnamed(_tensors(path))
    elif members and all(name.endswith(".npy") for name in members):
        with scratch_folder() as folder:
            dataset = _unnamed(_arrays(path, folder))
            try:
                yield dataset
            finally:  # Windows cannot delete a file that is still mapped
                for name in list(dataset.variables):
                    del dataset[name]
    else:
        with open_files([source]) as files:
            if len(files) > 1:
                raise UserError(
                    f"{source} holds {len(files)} files. Join the predictions into one file, with "
                    "xarray.open_mfdataset(...).to_netcdf(...)."
                )
            yield files[0].dataset


def _zip_members(path: Path) -> list[str]:
    if not path.is_file():
        return []
    with path.open("rb") as file:
        if file.read(2) != b"PK":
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


def _tensors(path: Path) -> dict[str, Any]:
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    except Exception:  # the unpickler's errors are of many kinds, and advise an unsafe load
        saved = None
    if not isinstance(saved, Mapping):
        raise UserError(
            f"{path} is not a dict of tensors. Save predictions with torch.save({{name: tensor, "
            "...}, path). If it is a model, score it with `subgridbench evaluate`."
        )
    return {
        str(name): (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).detach().numpy()
        for name, tensor in saved.items()
        if isinstance(tensor, torch.Tensor)
    }
