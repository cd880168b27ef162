"""Coarse-grained SAM output. Files with subgrid fluxes give nonlocal, and the others aquaplanet."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from subgridbench.data.metadata import Description
from subgridbench.data.source import Source
from subgridbench.data.store import Store
from subgridbench.errors import UserError, listing
from subgridbench.sources.climsim.rows import files_under
from subgridbench.sources.files import open_files
from subgridbench.sources.relevel import on_levels_of
from subgridbench.sources.sam.fluxes import MARKS, flux_source
from subgridbench.sources.sam.ng_aqua import TASK, budget_source


@contextmanager
def import_source(paths: Sequence[Path], name: str, like: Store | None) -> Iterator[Source]:
    if not (found := files_under(paths, (".nc", ".nc4"))):
        raise UserError(f"{listing(paths)} holds no .nc or .nc4 file. Give SAM's output.")
    description = Description(
        name=name,
        task=TASK.name,
        provenance=f"coarse-grained SAM output, {listing((path.name for path in paths), 2)}",
        time_step=1,  # until the files are read
    )
    with open_files(found) as files:
        if snapshots := [file for file in files if any(mark in file.dataset for mark in MARKS)]:
            source = flux_source(snapshots, description, test_only=like is not None)
        else:
            source, _ = budget_source(files, description, test_only=like is not None)
        yield on_levels_of(source, like)
