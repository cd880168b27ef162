"""Levels that follow the surface: finding their coefficients, and which belong to which level.

Tools that reverse or subset a vertical axis often leave its coefficients as they were. So the
coefficients are taken as a table, and the coordinate's own values say which rows are meant.
"""

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from subgridbench.data.units import convert, convertible
from subgridbench.errors import UserError
from subgridbench.physics.constants import REFERENCE_PRESSURE
from subgridbench.sources.coarsen.mesh import Index
from subgridbench.sources.coarsen.quantities import Array
from subgridbench.sources.files import File

_SIGMA = "atmosphere_sigma_coordinate"
_FORMULAS = (_SIGMA, "atmosphere_hybrid_sigma_pressure_coordinate")
_ONLY_A_LABEL = re.compile(r"hybrid|\b(ref|reference|approx\w*|nominal)\b.* level", re.IGNORECASE)
_MIDDLES = (("hyam", "hybm"), ("ap", "b"))
_INTERFACES = (("hyai", "hybi"), ("pk", "bk"), ("ak", "bk"))
_STANDARD_SURFACE = 101325.0  # Pa

Table = tuple[Array, Array]
"""a in Pa, and b."""


@dataclass(frozen=True)
class Hybrid:
    middles: Table
    """In the order of the file's levels."""
    interfaces: Table | None
    """In any order, and perhaps of more levels."""
    surface_pressure: str | None
    """The variable that the file's formula names."""
    notes: tuple[str, ...]


def follows_surface(file: File, name: Hashable) -> bool:
    """Whether a coordinate says that its values are not the pressures of its levels."""
    words = " ".join(file.attribute(name, key) for key in ("standard_name", "long_name"))
    labelled = _ONLY_A_LABEL.search(words) and "height" not in words
    formula = file.attribute(name, "standard_name") in _FORMULAS or "ps" in _terms(file, name)
    return bool(labelled or formula)


def pascals_of(file: File, name: Hashable) -> Array | None:
    """A coordinate's values, if its units are those of a pressure."""
    if not convertible(units := file.attribute(name, "units"), "Pa"):
        return None
    return np.atleast_1d(convert(file.fixed(name).values, units, "Pa", file.label(name)))


def are_level_numbers(values: Array) -> bool:
    return bool((values % 1 == 0).all() and (abs(np.diff(values)) == 1).all())


def find_hybrid(file: File, dim: Hashable | None, coordinate: Hashable | None) -> Hybrid | None:
    """For the levels along `dim`, or for the one level of a scalar `coordinate`."""
    return _Axis(file, dim, coordinate).hybrid()


def _terms(file: File, name: Hashable) -> dict[str, str]:
    return dict(re.findall(r"(\w+):\s*(\S+)", file.attribute(name, "formula_terms")))


def _nominal(table: Table, surface: float = REFERENCE_PRESSURE) -> Array:
    return table[0] + table[1] * surface


@dataclass
class _Axis:
    file: File
    dim: Hashable | None
    coordinate: Hashable | None
    notes: list[str] = field(default_factory=list)
    reference: float | None = None
    """P0 in Pa, once it has had to be inferred."""

    @property
    def count(self) -> int:
        return 1 if self.dim is None else self.file.dataset.sizes[self.dim]

    @property
    def labels(self) -> Array | None:
        return None if self.coordinate is None else self._values(self.coordinate)

    @property
    def pascals(self) -> Array | None:
        return None if self.coordinate is None else pascals_of(self.file, self.coordinate)

    def hybrid(self) -> Hybrid | None:
        file, name = self.file, self.coordinate
        along = () if self.dim is None else (self.dim,)
        own = (p for p in self._pairs(*_MIDDLES, *_INTERFACES) if file.dims(p[1]) == along)
        middles = (name is not None and self._by_formula(name)) or self._first(own)
        interfaces = None
        if not middles:  # the coefficients lie on a dimension of their own, or in attributes
            interfaces = self._interfaces()
            middles = self._first(self._pairs(*_MIDDLES))
            if middles is None and interfaces is not None and interfaces[0].ndim == 1:
                middles = _halfway(interfaces[0]), _halfway(interfaces[1])
            if middles is None or not self._is_meant(middles):
                return None
        rows = self._rows(middles)
        surface = None if name is None else _terms(file, name).get("ps")
        chosen = middles[0][rows], middles[1][rows]
        return Hybrid(chosen, interfaces or self._interfaces(), surface, tuple(self.notes))

    def _values(self, name: Hashable) -> Array:
        return np.atleast_1d(self.file.fixed(name).values)

    def _pairs(self, *pairs: tuple[str, str]) -> Iterator[tuple[str, str]]:
        held = self.file.dataset.variables
        for a, b in pairs:
            if a in held and b in held and len(self.file.dims(a)) <= 1:
                yield a, b

    def _first(self, pairs: Iterator[tuple[str, str]]) -> Table | None:
        for a, b in pairs:
            values, units = self._values(a), self.file.attribute(a, "units")
            if abs(values).max() <= 1 and a not in ("ap", "pk"):
                return values * self._reference(values, self._values(b), "P0"), self._values(b)
            return self._in_pascals(a) if units else values, self._values(b)
        return None

    def _in_pascals(self, name: str) -> Array:
        values, units = self._values(name), self.file.attribute(name, "units")
        if not units:  # no reference pressure is as low as 20 hPa
            return 100 * values if values.size == 1 and 500 < values[0] < 2e3 else values
        return np.asarray(convert(values, units, "Pa", self.file.label(name)))

    def _reference(self, a: Array, b: Array, name: str) -> Any:
        """P0, by which CAM multiplies a. EAMxx leaves it out."""
        if name in self.file.dataset.variables:
            return self._in_pascals(name)
        if self.reference is None:
            self.reference, why = REFERENCE_PRESSURE, "as in CAM and E3SM"
            labels, sums = self.pascals, np.sort((a + b).ravel())
            if labels is not None and len(labels) == len(sums) and sums.all():
                ratios = np.sort(labels) / sums
                if np.ptp(ratios) < 10 and 9e4 < ratios.mean() < 1.1e5:
                    self.reference, why = (
                        float(ratios.mean().round()),
                        f"as {self.coordinate} shows",
                    )
            self.notes.append(
                f"The source has no P0. It is taken as {self.reference / 100:g} hPa, {why}."
            )
        return self.reference

    def _by_formula(self, name: Hashable) -> Table | None:
        terms, held = _terms(self.file, name), self.file.dataset.variables
        if not terms and self.file.attribute(name, "standard_name") == _SIGMA:
            terms = {"sigma": str(name)}
        there = {key for key, variable in terms.items() if variable in held}
        if "sigma" in there and ("ptop" in there or "ptop" not in terms):
            sigma = self._values(terms["sigma"])
            return (1 - sigma) * (self._in_pascals(terms["ptop"]) if "ptop" in terms else 0), sigma
        if {"ap", "b"} <= there:
            return self._in_pascals(terms["ap"]), self._values(terms["b"])
        if {"a", "b"} <= there:
            a, b = self._values(terms["a"]), self._values(terms["b"])
            if "p0" not in there and abs(a).max() > 1:
                return self._in_pascals(terms["a"]), b
            return a * self._reference(a, b, terms.get("p0", "P0")), b
        return None

    def _interfaces(self) -> Table | None:
        """The levels' bounds, a coordinate of their own as in CAM, or attributes."""
        file, held = self.file, self.file.dataset.variables
        bounds = "" if self.coordinate is None else file.attribute(self.coordinate, "bounds")
        others = [n for n in file.dataset.coords if held[n].ndim == 1 and held[n].size > self.count]
        for name in (name for name in (bounds, *others) if name in held and _terms(file, name)):
            if found := self._by_formula(name):
                return found
        if found := self._first(self._pairs(*_INTERFACES)):
            return found
        if {"ak", "bk"} <= set(attrs := file.dataset.attrs):  # as the UFS writes them
            return np.asarray(attrs["ak"], float), np.asarray(attrs["bk"], float)
        for variable in held.values():
            if variable.attrs.get("GRIB_typeOfLevel") == "hybrid" and "GRIB_pv" in variable.attrs:
                a, b = np.split(np.asarray(variable.attrs["GRIB_pv"], float), 2)
                return a, b
        return None

    def _is_meant(self, table: Table) -> bool:
        """A file that was interpolated to other levels may still hold the model's coefficients."""
        if self.coordinate is not None and follows_surface(self.file, self.coordinate):
            return True
        labels, pascals = self.labels, self.pascals
        if len(table[0]) != self.count or self.count < 2:
            return False
        if pascals is None:
            return labels is None or are_level_numbers(labels)
        nominal = np.sort(_nominal(table))
        return bool((abs(np.sort(pascals) - nominal) < 0.15 * np.gradient(nominal))[1:].all())

    def _rows(self, table: Table) -> Index:
        """The table's row for each level."""
        labels, nominal, name = self.labels, _nominal(table), self.coordinate
        whole, as_stored = len(nominal) == self.count, np.arange(self.count)
        if labels is None or (whole and self.count == 1):
            rows = as_stored if whole else None
        elif (labels % 1 == 0).all() and self.pascals is None and labels.max() <= len(nominal):
            rows = self._by_number(labels.astype(np.intp), nominal)
        elif whole:
            rows = self._by_rank(abs(labels), nominal)
        else:
            rows = self._by_value(labels, table)
        if rows is None:
            raise UserError(
                f"The {self.count} levels of {self.file.label(name or self.dim)} do not match "
                f"its {len(nominal)} hybrid coefficients. Check the units of the coefficients, "
                "and subset or reverse them together with the levels."
            )
        if whole and not np.array_equal(rows, as_stored):
            self.notes.append(
                f"The hybrid coefficients are not in the order of {name}, so they are matched to "
                "it by value."
            )
        return rows

    def _by_number(self, numbers: Index, nominal: Array) -> Index | None:
        """Levels are counted from one, and from the top if they are stored in reverse."""
        if numbers.min() < 1:
            return np.arange(self.count) if len(nominal) == self.count else None
        order = np.argsort(nominal) if numbers[0] > numbers[-1] else np.arange(len(nominal))
        return order[numbers - 1]

    def _by_rank(self, labels: Array, nominal: Array) -> Index | None:
        given, own = (np.sort(values) / values.max() for values in (labels, nominal))
        if not are_level_numbers(labels) and np.allclose(given, own, rtol=0, atol=0.03):
            return np.argsort(nominal)[np.argsort(np.argsort(labels))]
        contradicts = self.pascals is not None and not are_level_numbers(labels)
        return None if contradicts else np.arange(self.count)

    def _by_value(self, labels: Array, table: Table) -> Index | None:
        """For some of the levels, labelled by their pressure over a standard surface."""
        if len(table[0]) < max(2, self.count):
            return None
        best, least = None, 0.3  # of the distance to the next level
        for surface in (REFERENCE_PRESSURE, _STANDARD_SURFACE):
            nominal, wanted = _nominal(table, surface), self.pascals
            if wanted is None:
                wanted = labels * (surface if labels.max() < 1.1 else 100)
            rows = abs(wanted[:, None] - nominal).argmin(1)
            misfit = (abs(wanted - nominal[rows]) / abs(np.gradient(nominal))[rows]).max()
            if misfit < least and len(set(rows.tolist())) == len(rows):
                best, least = rows, misfit
        return best


def _halfway(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2
