"""subgridbench export | push"""

from pathlib import Path
from typing import Annotated

import typer

from subgridbench.cli import options
from subgridbench.cli.show import show_line


def export(
    model: options.Model,
    out: Annotated[
        Path,
        typer.Option(
            metavar="PATH", help="The .pt, .pt2 or .onnx file to write, or for fortran the folder."
        ),
    ],
    kind: Annotated[
        str | None,
        typer.Option(
            "--format",
            help="torchscript, pt2 or onnx; e3sm for E3SM-MMF; or fortran for any other Fortran "
            "model. Default: by the suffix.",
        ),
    ] = None,
    layout: Annotated[
        str | None,
        typer.Option(
            help="Take and return plain tensors in this order: a layout's name, or a YAML file. "
            "For a network that itself takes plain tensors, give its own order."
        ),
    ] = None,
    data: Annotated[
        str | None,
        typer.Option(
            "--data", metavar="DATA", help="The dataset, unless `train` recorded it in the model."
        ),
    ] = None,
    track: options.Track = None,
    coupler: Annotated[
        bool | None,
        typer.Option(
            "--coupler/--no-coupler",
            help="Mask and clip the outputs as the coupled run does. Default: only for the "
            "formats e3sm and fortran.",
        ),
    ] = None,
    trust_remote_code: options.Trust = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a trained model, with its normalisation inside, to run without subgridbench."""
    from subgridbench.models.export.write import write_model
    from subgridbench.models.layouts import layout_name, signature
    from subgridbench.models.packing import show_sizes

    written = write_model(
        options.loaded(model, None, trust_remote_code), out, format=kind, layout=layout,
        data=data, track=track, coupler=coupler, overwrite=overwrite,
    )  # fmt: skip
    network, form = written.network, "named tensors"
    if written.path.is_dir():
        form = "named arrays"
    elif network.layout:
        takes, gives = map(show_sizes, signature(network.layout, network.spec))
        order = layout_name(network.layout) or layout
        form = f"{takes} in and {gives} out, in the order of {order},"
    for line in (f"Wrote {written.path}: {form} in physical units.", *written.notes):
        show_line(line)


def push(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="A trained folder or set, or an exported file.")
    ],
    url: Annotated[str, typer.Argument(metavar="URL", help="hf://OWNER/REPO")],
    overwrite: options.Overwrite = False,
) -> None:
    """Upload a model to the Hugging Face hub, with a card. A new repository is private."""
    from subgridbench.models.loading.hub import push_model

    show_line(f"Pushed. This version is {push_model(model, url, overwrite=overwrite)}")
