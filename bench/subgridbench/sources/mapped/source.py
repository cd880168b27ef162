"""Any netCDF, Zarr or npz source, through a YAML file of names and units."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatch
from pathlib import Path

from subgridbench.data.metadata import Description
from subgridbench.data.source import Source, SplitSource
from subgridbench.data.store import Store
from subgridbench.errors import UserError, listing
from subgridbench.sources.coarsen.splits import Seconds, cut_times
from subgridbench.sources.files import File, stamp
from subgridbench.sources.mapped.checks import check_winds, checked_step, name_doubts, upward_signs
from subgridbench.sources.mapped.files import open_mapped
from subgridbench.sources.mapped.mapping import Mapping, read_mapping
from subgridbench.sources.mapped.reader import Reader
from subgridbench.sources.relevel import on_levels_of
from subgridbench.sources.upright import check_source


def _by_file(mapping: Mapping, files: Sequence[File]) -> dict[str, tuple[Reader, Seconds]]:
    splits, start, taken = {}, 0, set[str]()
    for name, pattern in mapping.splits.items():
        own = [file for file in files if fnmatch(file.name, str(pattern))]
        if not own or taken & {file.name for file in own}:
            fault = "another split's file" if own else "nothing"
            raise UserError(
                f"The pattern '{pattern}' of {name} matches {fault} among "
                f"{listing(file.name for file in files)}. Correct it in the mapping."
            )
        reader = Reader(mapping, own, files, start)
        splits[str(name)], start = (reader, reader.seconds), int(reader.seconds[-1]) + 30 * 86400
        taken.update(file.name for file in own)
    return splits


def _by_time(mapping: Mapping, files: Sequence[File]) -> dict[str, tuple[Reader, Seconds]]:
    reader = Reader(mapping, files, files)
    shares: dict[str, float] = {
        n: float(mapping.splits[n]) for n in ("train", "val", "test") if n in mapping.splits
    }
    cut = {"test": reader.seconds} if len(shares) == 1 else cut_times(reader.seconds, shares, 0)
    if cut is None:
        raise UserError(
            f"{len(reader.seconds)} times are too few for these splits, with two days between "
            "them. Give more times, or leave out `splits`."
        )
    return {name: (reader, seconds) for name, seconds in cut.items()}


@contextmanager
def import_source(paths: Sequence[Path], name: str, like: Store | None) -> Iterator[Source]:
    maps = [path for path in paths if path.suffix.lower() in (".yaml", ".yml")]
    if len(maps) != 1 or len(paths) < 2:
        raise UserError("Give one mapping (.yaml), and then the netCDF, Zarr or npz sources.")
    mapping = read_mapping(maps[0])
    with open_mapped([path for path in paths if path not in maps], mapping) as files:
        parts = (_by_file if isinstance(mapping.splits["test"], str) else _by_time)(mapping, files)
        grid = parts["test"][0].grid
        if any(reader.grid != grid for reader, _ in parts.values()):
            raise UserError("The splits' files differ in their levels. Give files of one grid.")
        notes = ["Columns have equal weight: the mapping gives no area."] * (mapping.area is None)
        notes += ["The source has no times, so its dates are only labels."] * (mapping.time is None)
        readers = list({id(reader): reader for reader, _ in parts.values()}.values())
        check_winds(readers[0])
        step, gaps = checked_step(readers, maps[0].name)
        signs, turned, warnings = upward_signs(parts["test"][0])
        used = sum(len(seconds) for _, seconds in parts.values())
        if unused := sum(len(reader.seconds) for reader in readers) - used:
            notes.append(f"Times left out to keep the splits two days apart: {unused:,}.")
        description = Description(
            name=name,
            task=mapping.task,
            provenance=f"{listing((file.name for file in files), 2)}, mapped by {maps[0].name}",
            licence=mapping.licence,
            time_step=step,
            notes=[*notes, *gaps, *turned],
            warnings=[*warnings, *name_doubts(readers[0])],
        )
        splits: dict[str, SplitSource] = {
            split: reader.split(seconds, signs)
            for split, (reader, seconds) in parts.items()
            if like is None or split == "test"
        }
        key = (identity := stamp(files)) and identity + mapping.model_dump_json()
        source = Source(description, grid, splits, key and f"{key} {signs}")
        check_source(source, {name: held[0].label for name, held in readers[0].arrays.items()})
        yield on_levels_of(source, like)
