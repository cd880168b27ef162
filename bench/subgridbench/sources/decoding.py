"""The one decoder of the values in outside files: packing, missing values, and ERA5's versions.

xarray masks only what `_FillValue` and `missing_value` declare exactly. The netCDF conventions also
count as missing whatever lies outside the valid range, and the default fill of what was never
written. `times.py` decodes the times.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from netCDF4 import default_fillvals
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

MISSING = (
    "A value is missing if it is NaN, a fill value (declared, netCDF's default, or a customary one "
    "such as -9999), or outside the variable's valid_range, valid_min or valid_max."
)

_PACKING = {"scale_factor", "add_offset", "_Unsigned"}
_DECLARES_FILL = re.compile(r"_?(fill_?value|f?missing_?value)", re.IGNORECASE)
_CUSTOMARY = (-999, -999.9, -8888, -9999, -9999.9, -99999, -999999, -9.99e8)
_HUGE = 9e14  # MERRA-2 fills with 1e15, and CMIP with 1e20
_VERSION = "expver"


def decoded(variable: xr.Variable) -> xr.Variable:
    """A variable in memory, unpacked and with NaN for each missing value.

    It may come from xarray, which has done part of this and keeps the rest in its encoding.
    """
    if variable.dtype.kind not in "fiu" or not variable.size:
        return variable
    if _PACKING & set(variable.attrs):
        raw = xr.Dataset({"raw": variable.to_base_variable()})
        variable = xr.decode_cf(raw, decode_times=False, decode_timedelta=False).variables["raw"]
    values = variable.values
    bare = values.dtype.kind == "f" and not variable.attrs and not variable.encoding
    if bare and values.max() < np.float64(_HUGE):  # as in ClimSim's half a million files
        return variable
    least, most = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
    missing = None
    for low, high in _missing_spans(variable):
        if low <= most and least <= high:
            inside = (values >= low) & (values <= high)
            missing = inside if missing is None else missing | inside
    if missing is None or not missing.any():
        return variable
    return variable.to_base_variable().copy(data=np.where(missing, np.nan, values))


def without_customary_fills(values: NDArray[Any]) -> NDArray[Any]:
    """With NaN for -9999, 1e20 and their like, for a field that cannot really have such a value."""
    if values.dtype.kind != "f" or not values.size:
        return values
    if values.min() > max(_CUSTOMARY) + 1 and values.max() < _HUGE:
        return values
    filled = abs(values) >= np.float64(_HUGE)
    for fill in _CUSTOMARY:
        filled |= abs(values - np.float64(fill)) <= -1e-7 * fill
    return np.where(filled, np.nan, values)


def _numbers(value: Any) -> NDArray[Any]:
    """An attribute's numbers, which some writers store as text."""
    array = np.ravel(value)
    if array.dtype.kind in "fiu":
        return array
    with suppress(ValueError):
        return np.array(" ".join(array.astype(str)).replace(",", " ").split(), np.float64)
    return np.empty(0)


def _missing_spans(variable: xr.Variable) -> Iterator[tuple[np.float64, np.float64]]:
    """The closed intervals of unpacked values that stand for a missing one."""
    attrs, encoding = variable.attrs, variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    scale, offset = (
        np.float64(_numbers(encoding.get(key, usual))[0])
        for key, usual in (("scale_factor", 1), ("add_offset", 0))
    )
    unsigned = str(encoding.get("_Unsigned")).lower() == "true"
    packed = unsigned or (scale, offset) != (1, 0)

    def unpacked(number: Any) -> tuple[np.float64, np.float64]:
        """With a margin for rounding, as when a float32 variable has a float64 attribute."""
        if unsigned and number < 0:
            number = int(number) + 256**stored.itemsize
        value = np.float64(number) * scale + offset
        margin = abs(scale) / 2 if stored.kind in "iu" else 1e-7 * abs(value)
        return (value - margin, value + margin) if np.isfinite(value) else (value, value)

    fills = [value for key, value in attrs.items() if _DECLARES_FILL.fullmatch(str(key))]
    fills += [encoding[key] for key in ("missing_value", "_FillValue") if key in encoding]
    undeclared = encoding.get("_FillValue", attrs.get("_FillValue")) is None
    # xarray declares NaN when it saves a file again, and leaves the default fill among the values.
    if stored.kind == "f" or (undeclared and stored.itemsize > 1):
        fills.append(default_fillvals.get(stored.str[1:]))
    yield from (unpacked(number) for fill in fills for number in _numbers(fill))

    if str(attrs.get("units")).lower().startswith("degree") and variable.ndim < 3:
        return  # longitudes that were shifted by 360 degrees often keep their old range
    limits = np.sort(_numbers(attrs.get("valid_range", ())))
    given = [(limits[:1], limits[1:2])] if len(limits) == 2 else []
    given.append((_numbers(attrs.get("valid_min", ())), _numbers(attrs.get("valid_max", ()))))
    for pair in given:
        as_stored = packed and _is_packed(pair, stored, scale)
        for limit, upper in zip(pair, (False, True), strict=True):
            # A file that was unpacked and saved again keeps the range of its short integers.
            stale = not packed and stored.kind == "f" and limit.dtype.itemsize <= 2
            if not len(limit) or stale:
                continue
            if as_stored:
                low, high = unpacked(limit[0])
            else:
                margin = abs(scale) / 2 * packed + 2e-7 * abs(edge := np.float64(limit[0]))
                low, high = edge - margin, edge + margin
            if upper != (as_stored and scale < 0):
                yield np.nextafter(high, np.inf), np.float64(np.inf)
            else:
                yield np.float64(-np.inf), np.nextafter(low, -np.inf)


def _is_packed(limits: tuple[NDArray[Any], ...], stored: np.dtype[Any], scale: float) -> bool:
    """The conventions give a valid range in packed units, but NCEP gives it unpacked, as floats."""
    numbers = np.concatenate([limit for limit in limits if len(limit)] or [np.empty(0)])
    if numbers.dtype.kind != "f" or stored.kind == "f":
        return True
    width = float(np.ptp(numbers)) if len(numbers) > 1 else 0
    return not (numbers % 1).any() and 10 * abs(scale) < width / 256**stored.itemsize <= 1


class _Joined(BackendArray):
    """At each place, the value of the first version that has one."""

    def __init__(self, versions: list[xr.Variable]) -> None:
        self.versions, self.shape = versions, versions[0].shape
        self.dtype = np.promote_types(versions[0].dtype, np.float32)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> NDArray[Any]:
        values, *later = (decoded(version[key].compute()).values for version in self.versions)
        for other in later:
            values = np.where(np.isnan(values), other, values)
        return np.asarray(values, self.dtype)


def with_versions_joined(dataset: xr.Dataset) -> xr.Dataset:
    """ERA5 holds its final months under expver 1, and its preliminary ones under expver 5."""
    if dataset.sizes.get(_VERSION, 0) < 2:
        return dataset
    joined, order = dataset.isel({_VERSION: 0}, drop=True), np.argsort(dataset[_VERSION].values)
    for name, array in dataset.data_vars.items():
        if _VERSION in array.dims and array.dtype.kind in "fiu":
            versions = [array.variable.isel({_VERSION: row}) for row in order]
            lazy = indexing.LazilyIndexedArray(_Joined(versions))
            attrs = {
                key: value
                for key, value in array.attrs.items()
                if key not in _PACKING and not re.match("valid_|_Fill|missing", key)
            }
            chunks = {"preferred_chunks": array.encoding.get("preferred_chunks", {})}
            joined[name] = xr.Variable(versions[0].dims, lazy, attrs, chunks)
    return joined
