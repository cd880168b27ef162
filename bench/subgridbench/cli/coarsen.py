"""`subgridbench data coarsen`."""

from pathlib import Path
from typing import Annotated

import typer

from subgridbench import cluster
from subgridbench.cli import options
from subgridbench.errors import UserError


def coarsen(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="SOURCE...",
            help="netCDF or GRIB files, their folder, or Zarr stores and their URLs.",
        ),
    ],
    task: Annotated[str, typer.Option(help="mesoscale-flux, aquaplanet or nonlocal.")],
    factor: Annotated[int, typer.Option(help="Fine columns along each side of a block.")],
    out: Annotated[Path, typer.Option(help="Where to write the store.")],
    name: Annotated[
        str | None, typer.Option(help="The dataset's name; by default, that of --out.")
    ] = None,
    region: Annotated[
        tuple[float, float, float, float] | None,
        typer.Option(metavar="S N W E", help="Keep the blocks centred here, in degrees."),
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="DATE", help="The first time to use, as in 2020-01-20.")
    ] = None,
    end: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="The last time to use. A day stands for all its times."),
    ] = None,
    every: Annotated[
        str | None, typer.Option(metavar="INTERVAL", help="Use times this far apart, as in 6h.")
    ] = None,
    variable: Annotated[
        list[str] | None,
        typer.Option(
            metavar="QUANTITY=NAME",
            help="The source's name for a quantity, as in temperature=TT. -NAME reverses its "
            "sign, +NAME keeps it, and no NAME leaves the quantity out. Repeatable.",
        ),
    ] = None,
    like: Annotated[
        str | None,
        typer.Option(metavar="DATA", help="Make a test set for models trained on this dataset."),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a store at --out.")
    ] = False,
    scheduler: options.Scheduler = None,
) -> None:
    """Turn a high-resolution run into a dataset, by averaging it over blocks."""
    variables: dict[str, str] = {}
    for pair in variable or ():
        quantity, equals, held = (part.strip() for part in pair.partition("="))
        if not equals or quantity in variables:
            raise UserError(
                f"--variable {pair} is not a new QUANTITY=NAME. Give each quantity once, as in "
                "--variable temperature=TT."
            )
        variables[quantity] = held

    from subgridbench.sources.coarsen import coarsen as write_coarse

    with cluster.connect(scheduler):
        store = write_coarse(
            sources,
            task,
            factor,
            out,
            name=name,
            region=region,
            start=start,
            end=end,
            every=every,
            variables=variables,
            like=like,
            overwrite=overwrite,
        )
    metadata = store.metadata
    print(f"Wrote {store.location}: {metadata.provenance}.")
    for split in map(store.split, metadata.splits):
        print(f"  {split.name}: {len(split.seconds):,} times x {len(split.scored):,} columns")
    print(f"  targets: {', '.join(store.targets)}")
    print(f"  tracks: {', '.join(store.tracks)}")
    print(f"  regimes: {', '.join(metadata.regimes) or 'none'}")
    for text in metadata.notes:
        print(f"Note: {text}")
    for text in metadata.warnings:
        print(f"Warning: {text}")
