"""Arguments and options that several commands share."""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

DATA_HELP = "A dataset's name, path or URL."

DataArgument = Annotated[str, typer.Argument(metavar="DATA", help=DATA_HELP)]
Data = Annotated[str, typer.Option("--data", metavar="DATA", help=DATA_HELP)]
MODEL_HELP = (
    "A model folder, a baseline, file.py:attribute, a TorchScript, .pt2 or ONNX file, "
    "hf://OWNER/REPO@REVISION, a published network's name, or a file's URL#sha256=HASH."
)
Model = Annotated[str, typer.Argument(metavar="MODEL", help=MODEL_HELP)]
Layout = Annotated[
    str | None,
    typer.Option(
        "--layout",
        help="For a model that takes plain tensors, the order of its variables: a name such as "
        "climsim-v2-rh or climsim-v4-rnn, or a YAML file.",
    ),
]
Trust = Annotated[
    bool, typer.Option("--trust-remote-code", help="Allow a fetched model to run its code.")
]
Source = Annotated[
    Path | None,
    typer.Option(
        "--source",
        metavar="DIR",
        help="A folder with a copy of a published network's file, to use in place of a download.",
    ),
]
Track = Annotated[
    str | None,
    typer.Option(help="The set of inputs. Default: the model's, or the dataset's first."),
]
Size = Annotated[str | None, typer.Option(help="A size in model.yaml, such as quick or paper.")]
Split = Annotated[str, typer.Option(help="The split to score. Tune on val.")]


def _with_jax_on(device: str) -> str:
    """JAX, in a host or in a model, would take most of a GPU's memory even under --device cpu."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if device == "cpu":
        os.environ.setdefault("JAX_PLATFORMS", "cpu")
    return device


Device = Annotated[
    str,
    typer.Option(
        callback=_with_jax_on,
        help="Where the model runs: cpu, cuda or cuda:N (NVIDIA GPU), or mps (Apple GPU).",
    ),
]
Backend = Annotated[
    str, typer.Option(help="Run the model through a faster back end that `speed` lists.")
]
Precision = Annotated[
    str, typer.Option(help="Run the model in another number format that `speed` lists.")
]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what is there.")]
Partial = Annotated[
    bool, typer.Option("--partial", help="Score a model that predicts only some targets.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this dask scheduler's workers.")
]
ResultOut = Annotated[
    Path | None, typer.Option("--out", metavar="FILE", help="Write the result file.")
]
Report = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write a self-contained HTML page.")
]
Board = Annotated[
    Path | None,
    typer.Option(
        "--board",
        metavar="DIR",
        help="A board's folder. Default: the shipped board, with your own entries.",
    ),
]


def loaded(
    model: str, layout: str | None, trust_remote_code: bool, source: Path | None = None
) -> Any:
    """MODEL as the API takes it, which has these options on `load_model` alone."""
    from subgridbench.models.loading.load import load
    from subgridbench.models.loading.published import elsewhere

    is_trusted = trust_remote_code and ("://" in model or elsewhere(model))
    if layout is None and source is None and not is_trusted:
        return model
    return load(model, layout=layout, trust_remote_code=trust_remote_code, source=source)
