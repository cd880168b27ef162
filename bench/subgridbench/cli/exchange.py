"""subgridbench export | push"""

from pathlib import Path
from typing import Annotated

import typer

import subgridbench
from subgridbench.cli import options
from subgridbench.cli.show import show_line


def export(
    model: options.Model,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The .pt, .pt2 or .onnx file to write.")
    ],
    kind: Annotated[
        str | None,
        typer.Option("--format", help="torchscript, pt2, onnx or e3sm. Default: by the suffix."),
    ] = None,
    layout: Annotated[
        str | None,
        typer.Option(
            help="Take and return plain tensors in this order: a layout's name, or a YAML file."
        ),
    ] = None,
    data: Annotated[
        str | None,
        typer.Option(
            "--data", metavar="DATA", help="The dataset, unless `train` recorded it in the model."
        ),
    ] = None,
    track: options.Track = None,
    trust_remote_code: options.Trust = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a trained model as one file, with its normalisation inside."""
    from subgridbench.models.layouts import FromFlat, layout_name, signature
    from subgridbench.models.packing import show_sizes

    path = subgridbench.export(
        options.loaded(model, None, trust_remote_code), out, format=kind, layout=layout,
        data=data, track=track, overwrite=overwrite,
    )  # fmt: skip
    written, form = subgridbench.load_model(path), "named tensors"
    if isinstance(written, FromFlat) and written.layout and written.spec:
        takes, gives = map(show_sizes, signature(written.layout, vars(written)["spec"]))
        order = layout_name(written.layout) or layout
        form = f"{takes} in and {gives} out, in the order of {order},"
    show_line(f"Wrote {path}: {form} in physical units.")


def push(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="A trained folder, or an exported file.")
    ],
    url: Annotated[str, typer.Argument(metavar="URL", help="hf://OWNER/REPO")],
    overwrite: options.Overwrite = False,
) -> None:
    """Upload a model to the Hugging Face hub, with a card. A new repository is private."""
    from subgridbench.models.loading.hub import push_model

    show_line(f"Pushed. This version is {push_model(model, url, overwrite=overwrite)}")
