"""The arrays of one split's group, with their dimensions, codecs and CF attributes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec, Crc32cCodec

from subgridbench.data.calendars import time_units
from subgridbench.data.chunks import Chunks
from subgridbench.data.source import MAX_COLUMNS, PLACES
from subgridbench.data.split import GRID_ARRAYS, times_per_chunk
from subgridbench.errors import UserError
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.tasks.definition import Task
from subgridbench.tasks.regimes import RegimeDefinition

_DIMS = ("time", "column", "level")
_HYBRID = "pressure = a + b * surface pressure; layer mass = difference across interfaces / g"


@dataclass(frozen=True)
class Layout:
    group: zarr.Group
    compact: bool
    """Compress hard and slowly, for a store that ships."""
    _opened: dict[str, Any] = field(default_factory=dict)
    _chunks: dict[str, Chunks] = field(default_factory=dict)

    def create(
        self,
        task: Task,
        grid: VerticalGrid,
        seconds: NDArray[np.int64],
        calendar: str,
        block: xr.Dataset,
        cleaned: Mapping[str, NDArray[np.float32]],
    ) -> None:
        """Write the coordinates, and make an empty array for each variable of the first block."""
        columns = block.sizes["column"]
        if not 0 < columns <= MAX_COLUMNS:
            raise UserError(
                f"The source has {columns:,} columns, and a store holds 1 to {MAX_COLUMNS:,}. "
                "Coarsen it further, or take a region."
            )
        time = {"standard_name": "time", "units": time_units(calendar), "calendar": calendar}
        self._fixed("time", ("time",), seconds, time)
        self._columns(block)
        level = {
            "long_name": "pressure over a 1000 hPa surface",
            "units": "hPa",
            "positive": "down",
        }
        self._fixed("level", ("level",), grid.nominal_pressure / 100, level)
        for name in GRID_ARRAYS:
            dim = "level" if name.endswith("mid") else "interface"
            attributes = {"long_name": _HYBRID, "units": "Pa" if name[0] == "a" else "1"}
            self._fixed(name, (dim,), np.array(getattr(grid, name)), attributes)
        for name, values in cleaned.items():
            variable = PLACES.get(name) or task.variables[name]
            attributes = {"long_name": variable.long_name, "units": variable.units}
            if name in ("latitude", "longitude"):
                attributes["standard_name"] = name
            if values.ndim == 1:
                self._fixed(name, ("column",), values, attributes)
            else:
                self._timed(name, (len(seconds), *values.shape[1:]), "float32", attributes)
        # xarray reads this attribute to tell coordinates from data.
        names = [*PLACES, *GRID_ARRAYS, *(n for n in ("neighbours", "scored") if n in block)]
        self.group.attrs["coordinates"] = " ".join(names)

    def create_labels(self, family: str, definition: RegimeDefinition) -> None:
        shape = (self._array("time").shape[0], self._array("column").shape[0])
        attributes = {
            "long_name": f"{definition.description}; -1 where a column is not scored",
            "flag_values": list(range(len(definition.names))),
            "flag_meanings": " ".join(name.replace(" ", "_") for name in definition.names),
        }
        self._timed(f"regime_{family}", shape, "int8", attributes)

    def write(self, name: str, times: slice, values: NDArray[Any]) -> None:
        if name not in self._chunks:
            self._chunks[name] = Chunks(self._array(name))
        self._chunks[name].write(times, values)

    def _array(self, name: str) -> Any:
        if name not in self._opened:
            self._opened[name] = self.group[name]
        return self._opened[name]

    def _columns(self, block: xr.Dataset) -> None:
        count = block.sizes["column"]
        labels = block["column"].values
        if labels.dtype.kind not in "iu" or len(np.unique(labels)) != count:
            raise UserError("The column coordinate must hold distinct integers. Renumber it.")
        self._fixed("column", ("column",), labels.astype(np.int64), {"long_name": "column number"})
        scored = block["scored"].values.astype(bool) if "scored" in block else np.ones(count, bool)
        if not scored.any():
            raise UserError("No column is left to score. Use a larger region or a smaller factor.")
        if "scored" in block:
            self._fixed("scored", ("column",), scored, {"long_name": "trained on and scored"})
        if "neighbours" in block:
            around = block["neighbours"].values.astype(np.int32)
            if around.shape != (count, 3, 3) or not (
                (around[scored] >= 0).all()
                and (around < count).all()
                and np.array_equal(around[scored, 1, 1], np.flatnonzero(scored))
            ):
                raise UserError(
                    "neighbours must be (column, 3, 3) positions, with each scored column at its "
                    "own centre. Mark columns that lack a neighbour as not scored."
                )
            text = "positions of the columns around each, south to north, then west to east"
            self._fixed("neighbours", ("column", "y", "x"), around, {"long_name": text})

    def _fixed(
        self, name: str, dims: Sequence[str], values: NDArray[Any], attributes: dict[str, Any]
    ) -> None:
        self._new(name, dims, values.shape, values.shape, values.dtype, attributes)
        self.write(name, slice(None), values)

    def _timed(
        self, name: str, shape: tuple[int, ...], dtype: str, attributes: dict[str, Any]
    ) -> None:
        chunks = (min(shape[0], times_per_chunk(shape[1])), *shape[1:])
        self._new(name, _DIMS[: len(shape)], shape, chunks, dtype, attributes)

    def _new(
        self,
        name: str,
        dims: Sequence[str],
        shape: tuple[int, ...],
        chunks: tuple[int, ...],
        dtype: Any,
        attributes: dict[str, Any],
    ) -> None:
        codec = (
            BloscCodec(cname="zstd", clevel=9, shuffle="shuffle")
            if self.compact
            else BloscCodec(cname="lz4", clevel=3, shuffle="shuffle")
        )
        self._chunks.pop(name, None)
        self._opened[name] = self.group.create_array(
            name,
            shape=shape,
            chunks=chunks,
            dtype=dtype,
            # A reader without our check of chunks then sees NaN for a lost one, not zero.
            fill_value=np.nan if np.dtype(dtype).kind == "f" else 0,
            compressors=[codec, Crc32cCodec()],
            dimension_names=dims,
            attributes=attributes,
            overwrite=True,
        )
