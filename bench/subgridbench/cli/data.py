"""subgridbench data ..."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from subgridbench import cluster
from subgridbench.cli import options
from subgridbench.cli.coarsen import coarsen
from subgridbench.cli.show import show_line, show_pairs, show_table, show_warnings

if TYPE_CHECKING:
    from subgridbench.data.store import Store

app = typer.Typer(help="List, build and check datasets.", no_args_is_help=True)


@app.command("list")
def list_datasets(as_json: options.Json = False) -> None:
    """List the named datasets, and say which are ready to use."""
    from subgridbench.data.metadata import card_names, read_card
    from subgridbench.data.store import named_location
    from subgridbench.report.tables import Table

    entries: list[dict[str, Any]] = [
        read_card(name).model_dump(include={"name", "task", "simulated", "summary", "fingerprint"})
        | {"ready": named_location(name).exists()}
        for name in card_names()
    ]
    if as_json:
        print(json.dumps(entries, indent=1))
        return
    rows = [
        [
            entry["name"] + (" (simulated)" if entry["simulated"] else ""),
            entry["task"],
            "ready" if entry["ready"] else "needs `data prepare`",
        ]
        for entry in entries
    ]
    note = "`subgridbench data info NAME` describes one that is ready."
    show_table(Table("Datasets", ["name", "task", "state"], rows, note, text_columns=3))


@app.command()
def info(data: options.DataArgument, as_json: options.Json = False) -> None:
    """Describe a dataset: its origin, splits, variables, tracks and regimes."""
    from subgridbench.data.store import open_store
    from subgridbench.report.tables import Table

    store = open_store(data)
    if as_json:
        print(json.dumps(store.info(), indent=1))
        return
    show_store(store)
    details = store.info()
    show_line("")
    show_pairs(
        {key: str(details[key]) for key in ("provenance", "licence", "calendar")}
        | {"time step": f"{details['time_step']:g} s", "targets": ", ".join(store.targets)}
        | {f"track {name}": ", ".join(inputs) for name, inputs in store.tracks.items()}
        | {f"regimes {name}": ", ".join(names) for name, names in details["regimes"].items()}
    )
    used = dict.fromkeys([*store.targets, *(n for names in store.tracks.values() for n in names)])
    variables = store.task.variables
    rows = [[name, variables[name].units, variables[name].long_name] for name in used]
    show_table(Table("Variables", ["name", "units", "meaning"], rows, text_columns=3))


def show_store(store: "Store") -> None:
    from subgridbench.report.tables import Table

    show_line(f"{store.label}: task {store.task.name}, {store.grid.levels} levels", "bold")
    show_pairs({"location": store.location, "fingerprint": store.metadata.fingerprint})
    rows = [
        [
            name,
            split["first"],
            split["last"],
            *(f"{split[n]:,}" for n in ("times", "columns", "samples")),
        ]
        for name, split in store.info()["splits"].items()
    ]
    header = ["split", "first", "last", "times", "columns", "samples"]
    show_table(Table("Splits", header, rows, text_columns=3))
    for note in store.metadata.notes:
        show_line(f"Note: {note}")
    show_warnings(store.metadata.warnings)


@app.command()
def verify(data: options.DataArgument) -> None:
    """Check that a dataset is complete and unchanged, by reading all of it."""
    from subgridbench.data import verify as checks
    from subgridbench.data.store import open_store
    from subgridbench.data.strict import forget

    forget(data)  # a URL's own chunks are to be read, not the cache's copies
    store = open_store(data)
    checks.verify(store)
    show_line(f"{store.label} is undamaged. Its fingerprint is {store.metadata.fingerprint}")


@app.command()
def prepare(
    name: Annotated[str, typer.Argument(help="A name from `data list`.")],
    source: Annotated[
        str | None,
        typer.Option(
            metavar="DIR_OR_URL", help="Use these files, and do not download the archive."
        ),
    ] = None,
    overwrite: options.Overwrite = False,
    scheduler: options.Scheduler = None,
) -> None:
    """Download and build a named dataset. Run it again to resume, or to repair it."""
    from subgridbench.sources import prepare as sources

    with cluster.connect(scheduler):
        show_store(sources.prepare(name, source, overwrite=overwrite))


@app.command("import")
def import_files(
    kind: Annotated[
        str,
        typer.Argument(
            metavar="FORMAT",
            help="climsim (raw mli and mlo files), climsim-npy, kaggle, sam, arm, dephy, "
            "campaigns, or mapped (any netCDF, Zarr or npz, with a YAML file among the sources).",
        ),
    ],
    sources: Annotated[list[Path], typer.Argument(metavar="SOURCE...", help="Files or folders.")],
    out: Annotated[Path, typer.Option(metavar="PATH", help="Where to write the dataset.")],
    like: Annotated[
        str | None,
        typer.Option(metavar="DATA", help="Use this dataset's levels, statistics and regimes."),
    ] = None,
    name: Annotated[
        str | None, typer.Option(help="The dataset's name. Default: that of --out.")
    ] = None,
    history: Annotated[
        bool | None,
        typer.Option(
            help="For climsim: compute the inputs of the track 'expanded'. Only steps that come "
            "with the two steps before them are then kept. Default: yes, if you give --like and "
            "the steps are consecutive."
        ),
    ] = None,
    overwrite: options.Overwrite = False,
    scheduler: options.Scheduler = None,
) -> None:
    """Make a dataset from files that already hold coarse inputs and targets."""
    from subgridbench.sources.prepare import import_data

    with cluster.connect(scheduler):
        store = import_data(
            kind, sources, out, like=like, name=name, overwrite=overwrite, history=history
        )
        show_store(store)


app.command()(coarsen)

Url = Annotated[
    str, typer.Argument(metavar="URL", help="hf://datasets/OWNER/REPO, s3://BUCKET/PATH, ...")
]


@app.command()
def push(data: options.DataArgument, url: Url, overwrite: options.Overwrite = False) -> None:
    """Upload a dataset. Run it again to resume. A new hub repository is private."""
    from subgridbench.data import transfer

    transfer.push(data, url, overwrite=overwrite)
    show_line(f"Pushed. Use it with --data {url}")


@app.command()
def pull(
    url: Url,
    out: Annotated[Path, typer.Option(metavar="PATH", help="Where to write the dataset.")],
    overwrite: options.Overwrite = False,
) -> None:
    """Download a dataset, and verify it. Run it again to resume."""
    from subgridbench.data import transfer

    show_store(transfer.pull(url, out, overwrite=overwrite))
