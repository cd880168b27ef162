"""ClimSim's raw files: for each step, the state before the physics (mli) and after it (mlo)."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

import cftime
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.data.metadata import Card, Description
from subgridbench.data.remote import is_url
from subgridbench.data.source import Source, SplitSource
from subgridbench.data.store import Store
from subgridbench.errors import UserError, listing
from subgridbench.physics.constants import EARTH_RADIUS
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.sources.fetch import fetch_many, state_sizes
from subgridbench.sources.netcdf import Named, read_arrays
from subgridbench.tasks.climsim import TASK

REPOSITORY = "LEAP/ClimSim_low-res"
GRID_FILE = "ClimSim_low-res_grid-info.nc"
TIME_STEP = 1200
FILE_BYTES = {"mli": 1_897_632, "mlo": 1_131_804}
STORED_BYTES = 1_100_000  # a step, as measured on climsim-lite
HISTORY_BYTES = 1_300_000  # what the expanded inputs add to that
SHAPE = (384, 60)

_FILE = re.compile(r"E3SM-MMF\.(mli|mlo)\.(\d{4}-\d\d-\d\d-\d{5})\.nc")
_INPUTS = [name for name in TASK.tracks["standard"].inputs if name not in TASK.derived]
_TENDENCIES = {state.name: str(state.tendency) for state in TASK.prognostics}
_SURFACE = [name for name in TASK.targets if name not in _TENDENCIES.values()]
_FILL = 1e10  # snow depth over sea ice holds an undeclared fill of up to 1e30

Arrays = dict[str, NDArray[np.float64]]


def step_time(stamp: str) -> cftime.datetime:
    """The date of a step named YYYY-MM-DD-SSSSS."""
    year, month, day, second = map(int, stamp.split("-"))
    try:
        return cftime.DatetimeNoLeap(
            year, month, day, second // 3600, second // 60 % 60, second % 60
        )
    except ValueError:
        raise UserError(f"{stamp} is not in ClimSim's calendar. Rename its files.") from None


def step_name(time: cftime.datetime) -> str:
    second = time.hour * 3600 + time.minute * 60 + time.second
    return f"{time.year:04d}-{time.month:02d}-{time.day:02d}-{second:05d}"


def hub_path(kind: str, stamp: str) -> str:
    return f"train/{stamp[:7]}/E3SM-MMF.{kind}.{stamp}.nc"


@dataclass(frozen=True)
class Grid:
    vertical: VerticalGrid
    places: dict[str, Any]
    columns: int


def read_grid(path: Path) -> Grid:
    names = ("hyam", "hybm", "hyai", "hybi", "P0", "lat", "lon", "area")
    values = _variables(read_arrays(path, names), path, names)
    p0 = values["P0"]
    return Grid(
        VerticalGrid.of(values["hyam"] * p0, values["hybm"], values["hyai"] * p0, values["hybi"]),
        {
            "latitude": ("column", values["lat"]),
            "longitude": ("column", values["lon"]),
            "area": ("column", values["area"] * EARTH_RADIUS**2),
        },
        len(values["lat"]),
    )


def _variables(found: Mapping[str, Named], path: Path, names: Sequence[str]) -> Arrays:
    """Each with its column axis first."""
    for name in (name for name in names if name not in found):
        raise UserError(f"{path} has no variable {name}. Give ClimSim's own, unedited file.")
    return {n: found[n][1].T if found[n][0] == ("lev", "ncol") else found[n][1] for n in names}


def _read_file(path: Path, stamp: str, names: Sequence[str], grid: Grid) -> Arrays:
    found = read_arrays(path, [*names, "ymd", "tod"])
    if {"ymd", "tod"} <= set(found):
        ymd, tod = (int(np.nan_to_num(found[name][1])) for name in ("ymd", "tod"))
        inside = f"{ymd // 10000:04d}-{ymd // 100 % 100:02d}-{ymd % 100:02d}-{tod:05d}"
        if inside != stamp:
            raise UserError(f"{path} holds the step {inside}. Rename it, or fetch it again.")
    arrays = _variables(found, path, names)
    for name, values in arrays.items():
        shape = (grid.columns, grid.vertical.levels)[: 1 + TASK.variables[name].profile]
        if values.shape != shape:
            raise UserError(
                f"{path}: {name} has the shape {values.shape}, and the grid file gives {shape}. "
                "Use the steps and the grid file of one ClimSim dataset."
            )
    return arrays


@dataclass(frozen=True)
class Archive:
    """The files under a folder, by kind and step."""

    folder: Path
    files: Mapping[tuple[str, str], Path]
    grid: Grid

    @classmethod
    def find(cls, *folders: Path, grid: Grid | None = None) -> "Archive":
        """`grid` serves if the folders have no grid file."""
        files: dict[tuple[str, str], Path] = {}
        grid_files = []
        for folder in folders:
            if not folder.is_dir():
                raise UserError(f"{folder} is not a folder. Give the folder of ClimSim's files.")
            for path in sorted(folder.rglob("*.nc")):
                if match := _FILE.fullmatch(path.name):
                    first = files.setdefault((match[1], match[2]), path)
                    if first != path and first.resolve() != path.resolve():
                        raise UserError(f"{first} and {path} are the same step. Remove one.")
                elif path.name.endswith("grid-info.nc") and not path.name.startswith("."):
                    grid_files.append(path)
        if not files:
            raise UserError(
                f"{listing(folders)} holds no E3SM-MMF.mli.*.nc or .mlo.*.nc file. "
                "Give the folder of ClimSim's raw files."
            )
        grid = read_grid(grid_files[0]) if grid_files else grid
        if grid is None:
            raise UserError(f"{listing(folders)} has no grid file. Put {GRID_FILE} in it.")
        return cls(folders[0], files, grid)

    @property
    def steps(self) -> list[str]:
        return sorted({stamp for _, stamp in self.files})

    def source(
        self, description: Description, steps: Mapping[str, Sequence[str]], *, history: bool = False
    ) -> Source:
        """With `history`, each step also gets the expanded inputs, from the two steps before it."""
        keys = _files_for(steps, history)
        if missing := [Path(hub_path(*key)).name for key in keys if key not in self.files]:
            earlier = ", and those of the two steps before it" if history else ""
            raise UserError(
                f"{self.folder} lacks {listing(missing, 3)}. Each step needs its mli and mlo file"
                f"{earlier}: add them from the hub dataset {REPOSITORY}."
            )
        stats = ((self.files[key].name, self.files[key].stat()) for key in keys)
        identity = "".join(f"{name}{stat.st_size}{stat.st_mtime_ns}" for name, stat in stats)
        splits = {name: self._split(sorted(stamps), history) for name, stamps in steps.items()}
        key = hashlib.sha256(identity.encode()).hexdigest()
        return Source(description, self.grid.vertical, splits, key)

    def _split(self, stamps: Sequence[str], history: bool) -> SplitSource:
        def read(times: slice) -> xr.Dataset:
            block: dict[str, NDArray[np.float32]] = {}
            for row, stamp in enumerate(stamps[times]):
                for name, values in self._step(stamp, history).items():
                    if name not in block:
                        block[name] = np.empty((len(stamps[times]), *values.shape), np.float32)
                    block[name][row] = values
            dims = ("time", "column", "level")
            variables = {
                name: (dims[: values.ndim], values, {"units": TASK.variables[name].units})
                for name, values in block.items()
            }
            return xr.Dataset(variables, self.grid.places)

        return SplitSource([step_time(stamp) for stamp in stamps], read)

    def _read(self, kind: str, stamp: str, names: Sequence[str]) -> Arrays:
        return _read_file(self.files[kind, stamp], stamp, names, self.grid)

    def _step(self, stamp: str, history: bool) -> Arrays:
        fields = self._read("mli", stamp, _INPUTS)
        after = self._read("mlo", stamp, [*_TENDENCIES, *_SURFACE])
        for state, tendency in _TENDENCIES.items():
            fields[tendency] = (after.pop(state) - fields[state]) / TIME_STEP
        snow = fields["cam_in_SNOWHICE_raw"] = fields["cam_in_SNOWHICE"]
        fields["cam_in_SNOWHICE"] = np.where(snow > _FILL, 0.0, snow)
        return fields | after | (self._history(stamp, fields) if history else {})

    def _history(self, stamp: str, state: Arrays) -> Arrays:
        inputs = {}
        for age, earlier in zip(("", "tm_"), _before(stamp), strict=True):
            before, after = (self._read(kind, earlier, [*_TENDENCIES]) for kind in ("mli", "mlo"))
            dynamics = {name: (state[name] - after[name]) / TIME_STEP for name in _TENDENCIES}
            dynamics["state_q0"] = np.sum([dynamics[f"state_q000{i}"] for i in (1, 2, 3)], axis=0)
            for name, rate in dynamics.items():
                inputs[f"{age}{name}_dyn"] = rate
            for name in _TENDENCIES:
                inputs[f"{age}{name}_prvphy"] = (after[name] - before[name]) / TIME_STEP
            state = before
        return {name: values for name, values in inputs.items() if name in TASK.variables}


def _before(stamp: str) -> list[str]:
    """The two steps before one, the later first."""
    time = step_time(stamp)
    return [step_name(time - timedelta(seconds=back * TIME_STEP)) for back in (1, 2)]


def _files_for(steps: Mapping[str, Sequence[str]], history: bool) -> list[tuple[str, str]]:
    """The kind and step of each file that the splits are made from."""
    stamps = {stamp for split in steps.values() for stamp in split}
    stamps |= {earlier for stamp in stamps if history for earlier in _before(stamp)}
    return [(kind, stamp) for stamp in sorted(stamps) for kind in FILE_BYTES]


def card_steps(card: Card) -> dict[str, list[str]]:
    """The names of each split's steps."""
    return (card.steps or {}) | {
        split: [
            step_name(step_time(run.first) + timedelta(seconds=n * run.stride * TIME_STEP))
            for n in range(run.count)
        ]
        for split, run in (card.strides or {}).items()
    }


def named_source(card: Card, origin: str | Path | None) -> Source:
    """The steps that a card fixes, from a folder, a URL laid out as the hub is, or the hub."""
    steps = card_steps(card)
    disk = (STORED_BYTES + HISTORY_BYTES * card.history) * sum(map(len, steps.values()))
    if origin is None or is_url(origin):
        sizes = {hub_path(*key): FILE_BYTES[key[0]] for key in _files_for(steps, card.history)}
        url = str(origin or f"hf://datasets/{REPOSITORY}")
        origin = fetch_many(url, {GRID_FILE: 1 << 16} | sizes, disk)
    else:
        state_sizes(0, disk)
    archive, description = Archive.find(Path(origin).expanduser()), card.description()
    if card.fingerprint is None:
        shape = (archive.grid.columns, archive.grid.vertical.levels)
        description.warnings += card.other_shape(shape, SHAPE, "column, level")
    return archive.source(description, steps, history=card.history)


def _choose_steps(
    steps: list[str], like: Store | None, history: bool | None
) -> tuple[list[str], bool, list[str]]:
    """The steps to store, whether they get the expanded inputs, and notes that say so."""
    present = set(steps)
    complete = [stamp for stamp in steps if present.issuperset(_before(stamp))]
    unused = present.difference(complete, *map(_before, complete))
    if history and not complete:
        raise UserError(
            f"None of these {len(steps)} steps comes with the two steps before it, from which its "
            "forcing and memory are computed. Add those files, or leave out --history."
        )
    if history is None:
        history = like is not None and ("expanded" in like.tracks or not unused)
    if not complete:
        return steps, False, ["No three steps are consecutive, so there is no expanded track."]
    if not history:
        note = (
            f"There is no expanded track. With --history, the {len(complete)} of these "
            f"{len(steps)} steps that come with the two steps before them would have it."
        )
        return steps, False, [note]
    notes = [
        f"{len(steps) - len(complete)} of these {len(steps)} steps are not scored, since the "
        "expanded track needs the two steps before each one. --no-history keeps every step, "
        "without that track."
    ]
    if like is not None and "expanded" not in like.tracks:
        notes.append(f"{like.label} has no forcing or memory, so their statistics come from test.")
    return complete, True, notes


def import_source(
    folders: Sequence[Path], name: str, like: Store | None, *, history: bool | None = None
) -> Source:
    """The steps under `folders`, as a test split.

    With `history`, only those that follow two others are kept, and they get the expanded inputs.
    That is the default if `like` has such inputs, or if there is a `like` and no lone snapshot.
    """
    archive = Archive.find(*folders, grid=grid_of(like) if like else None)
    steps, history, notes = _choose_steps(archive.steps, like, history)
    description = Description(
        name=name,
        task=TASK.name,
        provenance=f"ClimSim (Yu et al. 2023, LEAP), steps {steps[0]} to {steps[-1]}",
        time_step=TIME_STEP,
        notes=notes,
    )
    return archive.source(description, {"test": steps}, history=history)


def grid_of(like: Store) -> Grid | None:
    split = like.split("test")
    if split.moves:
        return None
    places = {name: ("column", split.array(name)[:]) for name in ("latitude", "longitude", "area")}
    return Grid(like.grid, places, split.array("column").shape[0])
