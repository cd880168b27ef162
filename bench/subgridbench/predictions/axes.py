"""What each axis of an array of predictions is, and where its entries belong in a split."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial import KDTree

from subgridbench.data.calendars import to_text
from subgridbench.data.split import Split
from subgridbench.data.store import Store
from subgridbench.data.units import convert
from subgridbench.errors import UserError, listing
from subgridbench.predictions.labels import holds, is_anonymous, role_of
from subgridbench.sources.times import decode_times, split_units

Positions = NDArray[np.intp]

FIX = "Build the predictions on the coordinates of subgridbench.open_dataset(DATA, SPLIT)."
_SAME_PLACE = 0.01  # degrees


@dataclass
class Axes:
    """Labels decide where they exist. An axis without them must be the split's, in its order."""

    dataset: xr.Dataset
    store: Store
    split: Split
    by_position: set[str] = field(default_factory=set)
    """The axes that turned out to have no labels."""
    doubts: list[str] = field(default_factory=list)
    adopted: dict[str, xr.Variable] = field(default_factory=dict)
    """Coordinates under unknown names, whose values turned out to be labels."""

    def labels(self, role: str, size: int | None = None) -> xr.Variable | None:
        """Of several, dates and pressures are preferred to plain numbers."""
        found = [
            (
                _numbering(variable) is not None and not holds(variable),
                name != role,
                number,
                variable,
            )
            for number, (name, variable) in enumerate(self.dataset.variables.items())
            if variable.ndim == 1
            and size in (None, variable.size)
            and name not in self.store.task.variables
            and role_of(name, variable) == role
        ]
        if found:
            return min(found)[-1]
        adopted = self.adopted.get(role)
        return adopted if adopted is not None and size in (None, adopted.size) else None

    def roles(self, name: str) -> tuple[str, ...]:
        """One for each axis of the array: by its name or its coordinate, or else by its length."""
        array, variables = self.dataset.variables[name], self.dataset.variables
        named = [role_of(dim, variables.get(dim)) for dim in array.dims]
        roles = self._fitted(name, list(named))
        for dim, given, role in zip(array.dims, named, roles, strict=True):
            if given is None and role == "member":
                self._check_ensemble(name, dim, array.sizes[dim])
            elif given is None:
                self._adopt(role, dim)
        return roles

    def _check_ensemble(self, name: str, dim: Hashable, size: int) -> None:
        if size > 1 and not is_anonymous(dim):
            raise UserError(
                f"{name} has an extra axis, {dim}, of length {size}. Select one entry of it, or "
                "rename it to `member` if it holds the members of an ensemble."
            )
        if size > 1:
            self.doubts.append(
                f"An extra axis of length {size} has no name. It was taken for the members of an "
                "ensemble, so the scores are those of their mean. If it is not, select one entry."
            )

    def _adopt(self, role: str, dim: Hashable) -> None:
        """An axis that was known only by its length may have coordinates that give its order."""
        size = self.dataset.sizes[dim]
        others = {"sample": ["sample", "time", "column"], "column": ["column", "latitude"]}
        if any(self.labels(each, size) is not None for each in others.get(role, [role])):
            return
        placing = {"time": self.times, "column": self.columns, "level": self.levels}
        along = {name: x.variable for name, x in self.dataset.coords.items() if x.dims == (dim,)}
        for name in sorted(along, key=lambda name: name != dim):
            self.adopted[role] = along[name]
            with suppress(UserError):
                placing.get(role, self.samples)(size)
                if role != "sample" or _numbering(along[name]) is not None:
                    return
            del self.adopted[role]
        if dim in along:
            index = pd.Index(along[dim].values)
            falls = role == "level" and index.is_monotonic_decreasing
            if along[dim].dtype.kind in "fium" and not (index.is_monotonic_increasing or falls):
                raise UserError(
                    f"The predictions' coordinate {dim} is out of order, and its values are not "
                    f"the split's {role}s. {FIX}"
                )
            self.doubts.append(f"The coordinate {dim} is not used: it is not the split's {role}s.")

    def _fitted(self, name: str, named: list[str | None]) -> tuple[str, ...]:
        array = self.dataset.variables[name]
        place = {"column", "latitude", "longitude", None}
        if "time" in named and not place & set(named):  # one column, or a long table
            named[named.index("time")] = "sample"
        elif "column" in named and not {"time", None} & set(named):
            named[named.index("column")] = "sample"
        level = ["level"] if self.store.task.variables[name].profile else []
        for form in _forms(level):
            free = [role for role in form if role not in named]
            if len(form) != array.ndim or len(free) != named.count(None):
                continue
            fitting = [
                roles
                for roles in (_filled(named, order) for order in permutations(free))
                if all(
                    given or self._fits(role, size)
                    for given, role, size in zip(named, roles, array.shape, strict=True)
                )
            ]
            # Axes of equal length cannot be told apart, unless they are in the usual order.
            if len(fitting) == 1 or _filled(named, tuple(free)) in fitting:
                return fitting[0]
        sizes = [len(self.split.seconds), len(self.split.scored)]
        levels = [self.store.grid.levels] * len(level)
        shown = (
            size if " axis " in str(dim) else f"{dim}: {size}" for dim, size in array.sizes.items()
        )
        raise UserError(
            f"{name} has the dimensions ({listing(shown)}), but the {self.split.name} split of "
            f"{self.store.label} needs ({listing(['time', 'column', *level])}) with the shape "
            f"({listing(sizes + levels)}), or ({listing(['sample', *level])}) with "
            f"{self.split.samples} samples. Check --split, and the shape of the array."
        )

    def _fits(self, role: str, size: int) -> bool:
        times, columns = len(self.split.seconds), len(self.split.scored)
        every = self.split.array("column").shape[0]
        usual = {
            "time": [times],
            "column": [columns, every],
            "sample": [times * columns, times * every],
            "level": [self.store.grid.levels],
        }
        labelled = {"sample": ["time"], "column": ["column", "latitude"]}.get(role, [role])
        return (
            role == "member"
            or size in usual.get(role, [])
            or any(self.labels(each, size) is not None for each in labelled)
        )

    def times(self, size: int) -> Positions:
        """Where each time of the split is on an axis of `size` entries. Likewise the next two."""
        found = self._time_of(size)
        found = self._in_order("time", size) if found is None else found
        return _inverse("time", found, len(self.split.seconds), self._show_time)

    def columns(self, size: int) -> Positions:
        found = self._column_of(size)
        found = self._in_order("column", size) if found is None else found
        self._check_places(found)
        return _inverse("column", found, len(self.split.scored), self._show_column)

    def levels(self, size: int) -> Positions:
        wanted, labels = self.store.grid.nominal_pressure / 100, self.labels("level", size)
        if labels is None:
            found = self._in_order("level", size)
        elif (numbers := _numbering(labels)) is not None and size == len(wanted):
            found = self._in_order("level", size)[numbers]
        elif labels.dtype.kind not in "fiu":
            raise UserError(f"The predictions' levels are not pressures in hPa. {FIX}")
        else:
            units = labels.attrs.get("units") or ("Pa" if labels.values.max() > 2000 else "hPa")
            given = convert(labels.values, units, "hPa", "level")
            found = np.abs(given[:, None] - wanted).argmin(1)
            found[~np.isclose(given, wanted[found], rtol=1e-4, atol=0)] = -1
        return _inverse("level", found, len(wanted), lambda row: f"{wanted[row]:.6g} hPa")

    def grid(self) -> Positions:
        """Where each column of the split is in a flattened (latitude, longitude) array."""
        latitude, longitude = self.labels("latitude"), self.labels("longitude")
        if latitude is None or longitude is None or self.split.moves:
            raise UserError(f"The predictions' grid cannot be matched with the columns. {FIX}")
        places = np.meshgrid(latitude.values, longitude.values, indexing="ij")
        found = self._column_at(*(values.ravel() for values in places))
        return _inverse("column", found, len(self.split.scored), self._show_column)

    def samples(self, size: int) -> Positions:
        """The number in the split (time * columns + column) of each stacked sample, or -1."""
        count = len(self.split.scored)
        time, column = self._time_of(size), self._column_of(size)
        if time is None and column is None:
            if not self._fits("sample", size) or size % len(self.split.seconds):
                raise self._wrong_length("sample", size, self.split.samples)
            labels = self.labels("sample", size)
            numbers = None if labels is None else _numbering(labels)
            width = size // len(self.split.seconds)
            time, rest = np.divmod(np.arange(size) if numbers is None else numbers, width)
            column = self._in_order("column", width)[rest]
            self.by_position.add("time")
        elif column is None:
            rest = _occurrence(time)
            column = self._in_order("column", rest[time >= 0].max(initial=count - 1) + 1)
            column = column.take(rest, mode="clip")
        elif time is None:
            rest = _occurrence(column)
            time = self._in_order("time", rest[column >= 0].max(initial=0) + 1)
            time = time.take(rest, mode="clip")
        self._check_places(column)
        found = np.where((time >= 0) & (column >= 0), time * count + column, -1)

        def show(row: int) -> str:
            return f"column {self._show_column(row % count)} at {self._show_time(row // count)}"

        _inverse("sample", found, self.split.samples, show)
        return found

    def _time_of(self, size: int) -> Any:
        """Each entry's position in the split, or -1; None if there are no labels."""
        if (labels := self.labels("time", size)) is None:
            return None
        units = str(labels.attrs.get("units", ""))
        counted = split_units(units)[1] is not None
        if not counted and (numbers := _numbering(labels)) is not None:
            return self._in_order("time", numbers.max() + 1)[numbers]
        text_calendar = None if counted else self.store.metadata.calendar
        seconds, calendar = decode_times(
            labels.values,
            units,
            labels.attrs.get("calendar", text_calendar),
            "The predictions' time",
        )
        if calendar != self.store.metadata.calendar:
            raise UserError(
                f"The predictions use the calendar {calendar}, and the dataset "
                f"{self.store.metadata.calendar}. {FIX}"
            )
        return pd.Index(self.split.seconds).get_indexer(seconds)

    def _column_of(self, size: int) -> Any:
        own = self.split.array("column")[:]
        labels, places = self.labels("column", size), self._places(size)
        if labels is None:
            return self._column_at(*places.values()) if len(places) == 2 else None
        numbers = _numbering(labels)
        renumbered = numbers is not None and not np.isin(own[self.split.scored], labels).all()
        if numbers is not None and renumbered and numbers.max() + 1 in self._widths():
            return self._in_order("column", numbers.max() + 1)[numbers]
        return pd.Index(own[self.split.scored]).get_indexer(labels.values)

    def _widths(self) -> tuple[int, int]:
        return len(self.split.scored), self.split.array("column").shape[0]

    def _in_order(self, role: str, size: int) -> Positions:
        if size > 1:
            self.by_position.add(role)
        scored, every = self._widths()
        if role == "column" and size == every:  # with the unscored columns round the edge
            return np.asarray(pd.Index(self.split.scored).get_indexer(np.arange(size)))
        wanted = {"time": len(self.split.seconds), "column": scored}.get(role)
        if size != (wanted := wanted or self.store.grid.levels):
            raise self._wrong_length(role, size, wanted)
        return np.arange(size)

    def _wrong_length(self, role: str, size: int, wanted: int) -> UserError:
        return UserError(
            f"The predictions have {size} {role}s and the {self.split.name} split has {wanted}, "
            f"and no coordinate says which they are. {FIX}"
        )

    def _places(self, size: int) -> dict[str, NDArray[Any]]:
        found = {name: self.labels(name, size) for name in ("latitude", "longitude")}
        return {n: v.values for n, v in found.items() if v is not None and not self.split.moves}

    def _own_place(self, name: str) -> NDArray[np.float32]:
        return self.split.place(name, slice(0, 1))[0, self.split.scored]

    def _column_at(self, latitude: NDArray[Any], longitude: NDArray[Any]) -> Positions:
        def points(north: NDArray[Any], east: NDArray[Any]) -> NDArray[np.float64]:
            return np.nan_to_num(np.c_[north + 90, east].astype(float), nan=270) % 360 % 360

        own = points(self._own_place("latitude"), self._own_place("longitude"))
        distance, nearest = KDTree(own, boxsize=360).query(points(latitude, longitude))
        return np.where(distance < _SAME_PLACE, nearest, -1)

    def _check_places(self, found: Positions) -> None:
        """Catch columns that were reordered and then numbered afresh."""
        for name, given in self._places(len(found)).items():
            apart = (given - self._own_place(name)[found] + 180) % 360 - 180
            if not (np.abs(apart[found >= 0]) < _SAME_PLACE).all():
                raise UserError(
                    f"The predictions' {name} is not the dataset's for the same column numbers. "
                    f"{FIX}"
                )

    def _show_time(self, row: int) -> str:
        return to_text(self.split.seconds[row], self.store.metadata.calendar)

    def _show_column(self, row: int) -> str:
        return str(self.split.array("column")[int(self.split.scored[row])])


def _forms(level: list[str]) -> Iterator[list[str]]:
    for member in ([], ["member"]):
        for samples in (["time", "column"], ["sample"], ["time", "latitude", "longitude"]):
            yield [*member, *samples, *level]


def _filled(named: list[str | None], free: tuple[str, ...]) -> tuple[str, ...]:
    rest = iter(free)
    return tuple(role or next(rest) for role in named)


def _numbering(labels: xr.Variable) -> Positions | None:
    """The labels counted from 0, if they are just 0, 1, 2, ... or 1, 2, 3, ... in some order."""
    if labels.dtype.kind not in "fiu" or not labels.size:
        return None
    distinct = np.unique(labels.values)
    if distinct[0] not in (0, 1) or (np.diff(distinct) != 1).any():
        return None
    return np.asarray(labels.values - distinct[0], np.intp)


def _occurrence(labels: Positions) -> Positions:
    """How often each label has come before."""
    return np.asarray(pd.Series(labels).groupby(labels).cumcount())


def _inverse(role: str, found: Positions, count: int, show: Callable[[int], str]) -> Positions:
    """Where each of the split's entries is among those given. Each must be there once."""
    given = np.flatnonzero(found >= 0)
    repeats = np.bincount(found[given], minlength=count)
    for row in np.flatnonzero(repeats > 1)[:1]:
        raise UserError(f"The predictions repeat the {role} {show(int(row))}. Give each once.")
    if len(absent := np.flatnonzero(repeats == 0)):
        first = ", ".join(show(int(row)) for row in absent[:3])
        raise UserError(
            f"The predictions lack {len(absent)} of the split's {count} {role}s: {first}"
            f"{' and more' * (len(absent) > 3)}. {FIX}"
        )
    positions = np.empty(count, np.intp)
    positions[found[given]] = given
    return positions
