"""Opening sources as a coarse run, and checking that they can give the task."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from subgridbench.data.store import Store
from subgridbench.errors import UserError, listing, unknown
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.sources.coarsen.averages import ingredients, lacking
from subgridbench.sources.coarsen.blocks import make_blocks
from subgridbench.sources.coarsen.cf import read_cf
from subgridbench.sources.coarsen.checks import (
    height_warnings,
    with_real_pressure,
    with_upward_fluxes,
)
from subgridbench.sources.coarsen.coarse_run import CoarseRun
from subgridbench.sources.coarsen.fine_run import FineRun
from subgridbench.sources.coarsen.formulas import PLANS
from subgridbench.sources.coarsen.levels import check_covers
from subgridbench.sources.coarsen.mesh import Mask, Region, unwrap
from subgridbench.sources.coarsen.period import Period
from subgridbench.sources.coarsen.quantities import QUANTITIES
from subgridbench.sources.coarsen.wrf import is_wrf, read_wrf
from subgridbench.sources.files import File, Origin, open_files
from subgridbench.tasks import get_task


@contextmanager
def open_coarse_run(
    sources: Sequence[Origin],
    task: str,
    factor: int,
    *,
    variables: Mapping[str, str] | None = None,
    like: Store | None = None,
    region: Region | None = None,
    period: Period | None = None,
) -> Iterator[CoarseRun]:
    """Index the sources and check that they can give `task`. Data is read when it is asked for."""
    definition, given = get_task(task), dict(variables or {})
    names = {quantity: name.lstrip("+-") for quantity, name in given.items()}
    signs = {q: -1 if name[0] == "-" else 1 for q, name in given.items() if name != names[q]}
    if region is not None and not (np.isfinite(region).all() and region[0] <= region[1]):
        raise UserError(
            f"--region {' '.join(f'{edge:g}' for edge in region)} is not SOUTH NORTH WEST EAST. "
            "Give the two latitudes first, and the southern one before the northern."
        )
    if task not in PLANS:
        raise UserError(
            f"The {task} task is not made by coarse-graining. Choose from: {', '.join(PLANS)}."
        )
    if factor < 2:
        raise UserError(f"A factor of {factor} does not coarsen the grid. Give 2 or more.")
    if like is not None and like.metadata.task != task:
        raise UserError(f"{like.label} is not a dataset of {task}. Give --like one that is.")
    formulas = PLANS[task].formulas.values()
    wanted = ingredients(["pressure", *(n for f in formulas for n in (*f.needs, *f.uses))])
    with open_files(sources) as files:
        _check_names(names, files)
        if is_wrf(files[0]):
            run = read_wrf(files, wanted, names, period or Period())
        else:
            run = read_cf(files, wanted, names, factor, period or Period())
        for quantity in (wanted & set(names)) - set(run.fields):
            if names[quantity]:
                raise UserError(f"{names[quantity]} has no levels, so it cannot be {quantity}.")
        blocks = make_blocks(run.mesh(int(run.seconds[0])), factor, region)
        coarse = CoarseRun(files, run, definition, factor, run.grid, blocks)
        _check_targets(coarse)
        examined = blocks.take(_in_region(coarse, region))
        run = with_upward_fluxes(with_real_pressure(run, examined), examined, signs)
        coarse = replace(coarse, run=run, grid=like.grid if like else run.grid)
        _check_levels_and_times(coarse)
        run = replace(run, warnings=[*run.warnings, *height_warnings(run, examined)])
        coarse = replace(coarse, run=run)
        if like is not None and like.grid != run.grid and not _same_level(run, like.grid):
            check_covers(run.grid, like.grid, like.label)
        yield coarse


def _same_level(run: FineRun, grid: VerticalGrid) -> bool:
    return grid.levels == 1 and run.grid.matches(grid)


def _check_names(names: Mapping[str, str], files: Sequence[File]) -> None:
    held = sorted({str(name) for file in files for name in file.dataset.variables})
    for quantity, name in names.items():
        if quantity not in QUANTITIES:
            raise unknown("quantity", quantity, QUANTITIES)
        if name and name not in held:
            raise unknown("variable", name, held)
        if name and list(names.values()).count(name) > 1:
            raise UserError(f"{name} is named for two quantities. Name it for one.")


def _in_region(coarse: CoarseRun, region: Region | None) -> Mask:
    blocks = coarse.blocks
    if region is None:
        return np.ones(len(blocks), bool)
    if coarse.run.moves:
        raise UserError("The nest moves, so no fixed set of columns is in a region. Omit --region.")
    if not (columns := coarse.usable(region)).any():
        north, east = blocks.latitude, unwrap(blocks.longitude)[0]
        raise UserError(
            f"No block lies in the region{' with its eight neighbours' * coarse.has_stencil}. "
            f"Their centres span {north.min():.1f} to {north.max():.1f} N and {east.min():.1f} to "
            f"{east.max():.1f} E. Give --region SOUTH NORTH WEST EAST within that."
        )
    return columns


def _check_targets(coarse: CoarseRun) -> None:
    run, task = coarse.run, coarse.task
    if all(target in coarse.absent for target in task.targets):
        least = min(
            (coarse.absent[name] for name in task.targets if name in coarse.absent), key=len
        )
        lacks = "omega" if lacking(run, "omega") == ["omega"] else listing(least)
        passed_over = "".join(f" {text}" for text in run.warnings if "is not read" in text)
        raise UserError(
            f"The source gives no target of {task.name}: it has no {lacks} (found: "
            f"{', '.join(run.fields) or 'nothing'}). Add the files, or name a variable with "
            f"--variable QUANTITY=NAME.{passed_over}"
        )


def _check_levels_and_times(coarse: CoarseRun) -> None:
    run, task = coarse.run, coarse.task
    follows = run.grid.follows_surface or coarse.grid.follows_surface
    if follows and "surface_pressure" not in run.fields:
        raise UserError(
            "The source has hybrid or sigma levels, but no surface pressure. Add its "
            "file, or name it with --variable surface_pressure=NAME."
        )
    if not coarse.plan.looks_ahead:
        return
    needs = {
        "two or more levels": min(run.grid.levels, coarse.grid.levels) > 1,
        "two or more times": len(coarse.seconds) > 0,
        "columns that stay in place, and this nest moves": not run.moves,
    }
    for need in (need for need, met in needs.items() if not met):
        raise UserError(f"The budgets of {task.name} need {need}. Use another source or task.")
