"""A run from WRF's history files: staggered winds, perturbation fields, and nests that may move."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from subgridbench.data.calendars import GREGORIAN, to_text
from subgridbench.data.units import convert
from subgridbench.errors import UserError, listing
from subgridbench.physics.constants import REFERENCE_PRESSURE
from subgridbench.sources.coarsen.fine_run import Chunking, Field, FineRun, Levels, Window
from subgridbench.sources.coarsen.levels import unfitted
from subgridbench.sources.coarsen.mesh import Mesh, cell_area, plane, unit_vectors
from subgridbench.sources.coarsen.period import Period
from subgridbench.sources.coarsen.quantities import QUANTITIES, Array, to_si
from subgridbench.sources.coarsen.unused import Unused, name_unused
from subgridbench.sources.coarsen.winds import along_grid
from subgridbench.sources.decoding import without_customary_fills
from subgridbench.sources.files import File, covering
from subgridbench.sources.times import decode_times

# WRF's own constants.
_BASE_THETA = 300.0
_KAPPA = 2 / 7
_GRAVITY = 9.81

_DIMS = ("bottom_top", "south_north", "west_east")
_PLAIN = {
    "w": "W",
    "mixing_ratio": "QVAPOR",
    "cloud_liquid": "QCLOUD",
    "cloud_ice": "QICE",
    "rain": "QRAIN",
    "snow": "QSNOW",
    "graupel": "QGRAUP",
    "hail": "QHAIL",
    "surface_pressure": "PSFC",
    "land_fraction": "LANDMASK",
    "sensible_heat_flux": "HFX",
    "latent_heat_flux": "LH",
    "insolation": "SWDNT",
}
_SURFACE = np.arange(1)


def is_wrf(file: File) -> bool:
    return "Times" in file.dataset.variables and set(_DIMS[1:]) <= set(file.dataset.dims)


@dataclass(frozen=True)
class _Frame:
    """One time of a file. Arrays are (level, y, x) at the mass points."""

    file: File
    row: int

    def has(self, *names: str) -> bool:
        return all(name in self.file.dataset.variables for name in names)

    def raw(self, name: str, levels: Levels = _SURFACE) -> Array:
        span, within = covering(levels)
        spans = {"bottom_top": span, "bottom_top_stag": slice(span.start, span.stop + 1)}
        variable = self.file.load(name, {"Time": self.row, **spans})
        dims = sorted(map(str, variable.dims))  # which happens to be the order of _DIMS
        values = np.asarray(variable.transpose(*dims).values, np.float64)
        if not name.startswith("P"):  # a perturbation of pressure or geopotential may be -999
            values = without_customary_fills(values)
        for axis in (axis for axis, dim in enumerate(dims) if dim.endswith("_stag")):
            values = (np.delete(values, 0, axis) + np.delete(values, -1, axis)) / 2
        return values[within] if values.ndim == 3 else values[None]

    def get(self, name: str, units: str, levels: Levels) -> Array:
        given = self.file.dataset.variables[name].attrs.get("units")
        return np.asarray(convert(self.raw(name, levels), given, units, self.file.label(name)))

    def plain(self, levels: Levels, *, name: str, quantity: str) -> Array:
        units = self.file.dataset.variables[name].attrs.get("units")
        return to_si(self.raw(name, levels), units, quantity, self.file.label(name))

    def pressure(self, levels: Levels) -> Array:
        return self.get("P", "Pa", levels) + self.get("PB", "Pa", levels)

    def temperature(self, levels: Levels) -> Array:
        exner = (self.pressure(levels) / REFERENCE_PRESSURE) ** _KAPPA
        return np.asarray((self.get("T", "K", levels) + _BASE_THETA) * exner)

    def height(self, levels: Levels) -> Array:
        return (self.get("PH", "m2 s-2", levels) + self.get("PHB", "m2 s-2", levels)) / _GRAVITY

    def wind(self, levels: Levels, *, component: int, names: tuple[str, str]) -> Array:
        """Eastward (0) or northward (1), from two winds that lie along the grid."""
        if self.is_idealised():
            return self.get(names[component], "m s-1", levels)
        if self.has("COSALPHA", "SINALPHA"):
            angle = np.arctan2(self.raw("SINALPHA"), self.raw("COSALPHA"))
        else:
            east, north, up = unit_vectors(self.raw("XLAT"), self.raw("XLONG"))
            along = np.gradient(up, axis=2, edge_order=2)
            angle = np.arctan2((along * north).sum(-1), (along * east).sum(-1))
        u, v = (self.get(name, "m s-1", levels) for name in names)
        cos, sin = np.cos(angle), np.sin(angle)
        return np.asarray(u * sin + v * cos if component else u * cos - v * sin)

    def is_idealised(self) -> bool:
        """Such a run has a spacing, and gives all its columns one place."""
        spaced = {"DX", "DY"} <= set(self.file.dataset.attrs)
        return spaced and self.corner() == self.corner(-1)

    def mesh(self) -> Mesh:
        latitude, longitude = self.raw("XLAT")[0], self.raw("XLONG")[0]
        attributes = self.file.dataset.attrs
        if self.is_idealised():
            rows, columns = (np.arange(size, dtype=np.float64) for size in latitude.shape)
            return plane(rows * attributes["DY"], columns * attributes["DX"])[0]
        area = cell_area(latitude, longitude)
        for x, y in (("MAPFAC_M", "MAPFAC_M"), ("MAPFAC_MX", "MAPFAC_MY")):
            if self.has(x, y) and {"DX", "DY"} <= set(attributes):
                area = attributes["DX"] * attributes["DY"] / (self.raw(x) * self.raw(y))[0]
        return Mesh("curvilinear", latitude, longitude, area)

    def corner(self, index: int = 0) -> tuple[float, ...]:
        at = {"Time": self.row, "south_north": index, "west_east": index}
        return tuple(float(self.file.load(name, at).values) for name in ("XLAT", "XLONG"))


_Reader = Callable[[_Frame, Levels], Array]
_COMPUTED: dict[str, tuple[tuple[str, ...], _Reader]] = {
    "pressure": (("P", "PB"), _Frame.pressure),
    "temperature": (("T", "P", "PB"), _Frame.temperature),
    "height": (("PH", "PHB"), _Frame.height),
}


def read_wrf(
    files: Sequence[File], wanted: Collection[str], names: Mapping[str, str], period: Period
) -> FineRun:
    """`names` gives the variable that holds a quantity, or "" to leave the quantity out."""
    frames = _frames(files)
    seconds = period.choose(np.array(sorted(frames)), GREGORIAN)
    fields: dict[str, Field] = {}
    stated, used = {}, set[str]()
    for quantity, (needs, reader) in _readers(files[0], names).items():
        lacking = [file.name for file in files if not _Frame(file, 0).has(*needs)]
        if quantity not in wanted or len(lacking) == len(files):
            continue
        if lacking:
            raise UserError(
                f"{lacking[0]} lacks {listing(needs)}, which other files have. "
                f"Replace it, or leave the quantity out with --variable {quantity}="
            )
        _check_shape(files[0], needs[0], quantity)
        fields[quantity] = partial(_read, frames, reader)
        used.update(needs)
        stated[quantity] = files[0].stated(needs[quantity == "v" and len(needs) > 1])
    if "pressure" not in fields:
        raise UserError(f"{files[0].name} lacks P or PB, which give the levels. Write them out.")
    levels = files[0].dataset.sizes["bottom_top"]
    left = [
        Unused(file.stated(str(name)), any(str(dim).startswith(_DIMS[0]) for dim in variable.dims))
        for file in files
        for name, variable in file.dataset.data_vars.items()
        if name not in used and set(_DIMS[1:]) <= set(variable.dims)
    ]
    notes, warnings = name_unused(left, wanted, fields, names)
    return FineRun(
        seconds,
        GREGORIAN,
        unfitted(levels),
        fields,
        stated,
        lambda second: frames[second].mesh(),
        Chunking.unchunked(len(seconds), levels),
        moves=len({frames[second].corner() for second in seconds.tolist()}) > 1,
        needs_fit=True,
        notes=notes,
        warnings=warnings,
    )


def _readers(file: File, names: Mapping[str, str]) -> dict[str, tuple[tuple[str, ...], _Reader]]:
    """For each quantity, the variables that it is made from, and how."""
    readers = {
        quantity: ((name,), partial(_Frame.plain, name=name, quantity=quantity))
        for quantity, name in {**_PLAIN, **names}.items()
    }
    # Naming T or P changes nothing: they are perturbations all the same.
    found = readers | {q: r for q, r in _COMPUTED.items() if names.get(q, r[0][0]) == r[0][0]}
    pair = names.get("u") or "U", names.get("v") or "V"
    for component, (quantity, name) in enumerate(zip("uv", pair, strict=True)):
        own = name in ("U", "V") or (name in file.dataset and along_grid(file.stated(name)))
        if own and names.get(quantity) != "":
            found[quantity] = pair, partial(_Frame.wind, component=component, names=pair)
    return found


def _read(
    frames: Mapping[int, _Frame], reader: _Reader, window: Window, second: int, levels: Levels
) -> Array:
    values = reader(frames[second], levels)
    return values.reshape(len(values), -1).take(window.columns, axis=1)


def _check_shape(file: File, name: str, quantity: str) -> None:
    dims = {str(dim).removesuffix("_stag") for dim in file.dataset[name].dims} - {"Time"}
    needed = _DIMS if QUANTITIES[quantity].profile else _DIMS[1:]
    if dims != set(needed):
        raise UserError(
            f"{file.label(name)} cannot be {quantity}, which lies on {', '.join(needed)}. "
            "Name another variable."
        )


def _frames(files: Sequence[File]) -> dict[int, _Frame]:
    def domain(file: File) -> list[object]:
        attributes = [file.dataset.attrs.get(key) for key in ("DX", "GRID_ID")]
        return [*map(file.dataset.sizes.get, _DIMS), *attributes]

    frames: dict[int, _Frame] = {}
    for file in files:
        if not is_wrf(file) or domain(file) != domain(files[0]):
            raise UserError(
                f"{file.name} and {files[0].name} are not of one WRF domain. Give only one."
            )
        if not _Frame(file, 0).has("XLAT", "XLONG"):
            raise UserError(f"{file.name} lacks XLAT or XLONG. Write them out.")
        stamps = file.load("Times", {}).values
        seconds, _ = decode_times(stamps, None, GREGORIAN, file.label("Times"))
        for row, second in enumerate(seconds.tolist()):
            if second in frames:
                raise UserError(
                    f"{to_text(second, GREGORIAN)} is in both {frames[second].file.name} and "
                    f"{file.name}. Give each time once."
                )
            frames[second] = _Frame(file, row)
    return frames
