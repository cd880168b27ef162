"""`export`: a finished model as files that run without this package."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import torch

from subgridbench.atomic import (
    already_exists,
    check_file_target,
    check_folder_target,
    staged_folder,
)
from subgridbench.data.store import Data, Store, open_store
from subgridbench.errors import UserError, unknown
from subgridbench.models.contract import bind, running
from subgridbench.models.device import tensor_float, usual_settings
from subgridbench.models.export import e3sm, fortran, onnx, pt2, torchscript
from subgridbench.models.export.file import write_file
from subgridbench.models.export.format import ExportFormat
from subgridbench.models.export.network import Network, example_inputs
from subgridbench.models.layouts import FromFlat, LayoutSource, find_layout
from subgridbench.models.loading.files import SUFFIXES
from subgridbench.models.loading.load import LoadedModel, ModelSource, load_for
from subgridbench.models.spec import Spec
from subgridbench.models.state import declared_state, state_shapes
from subgridbench.progress import notice
from subgridbench.tasks.flat import Layout

FORMATS = {
    "torchscript": torchscript.FORMAT,
    "pt2": pt2.FORMAT,
    "onnx": onnx.FORMAT,
    "e3sm": e3sm.FORMAT,
    "fortran": fortran.FORMAT,
}
_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Written:
    path: Path
    network: Network
    notes: list[str]
    """What whoever runs it in a climate model must know."""


@usual_settings()
def export(
    model: ModelSource,
    out: str | os.PathLike[str],
    *,
    format: str | None = None,
    layout: LayoutSource | None = None,
    data: Data | None = None,
    track: str | None = None,
    coupler: bool | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a finished model as files that run without subgridbench.

    The file's outputs are checked against the model's before it is kept. What a host
    model must know about it is printed on standard error.

    Args:
        model: A finished model, or anything that `load_model` takes. A baseline's name stands for
            its shipped weights.
        out: The file to write, or for "fortran" the folder.
        format: One of "torchscript", "pt2", "onnx", "e3sm" and "fortran". By default the suffix
            of `out` decides.
        layout: The name or YAML file of an order of variables. The file then takes and returns
            plain tensors, in place of named ones, and an ensemble gives one draw. For a network
            that itself takes plain tensors, this is its own order.
        data: A dataset that gives the shapes of a model that `train` did not make, or chooses among
            a baseline's shipped weights.
        track: The set of inputs that the model sees. By default it is the one that the model was
            trained on, or else the dataset's first.
        coupler: Whether the file masks and clips its outputs as the coupled run does. By default
            the formats "e3sm" and "fortran" do, and the others do not.
        overwrite: Replace `out` if it exists.

    Returns:
        The path of the file or folder.

    Raises:
        UserError: If the model cannot be exported in that format, or `out` exists.

    Examples:
        >>> sb.export("mlp", "mlp.pt", data="aquaplanet-mini")
        >>> sb.export("mlp", "for-host", format="fortran", data="aquaplanet-mini")
    """
    written = write_model(
        model, out, format=format, layout=layout, data=data, track=track, coupler=coupler,
        overwrite=overwrite,
    )  # fmt: skip
    for note in written.notes:
        notice(note)
    return written.path


def write_model(
    model: ModelSource,
    out: str | os.PathLike[str],
    *,
    format: str | None = None,
    layout: LayoutSource | None = None,
    data: Data | None = None,
    track: str | None = None,
    coupler: bool | None = None,
    overwrite: bool = False,
) -> Written:
    """As `export`, but it returns its notes and prints none."""
    path = Path(out).expanduser()
    form = _format(format, path)
    check_file_target(path / form.folder.marker if form.folder else path)
    if form.folder:
        check_folder_target(path, form.folder.marker, overwrite)
    elif path.exists() and not overwrite:
        raise already_exists(path)
    store = None if data is None else open_store(data)
    loaded = load_for(model, store, track)
    if form.folder and store is None:
        store = training_store(loaded, "The driver checks an installation on a dataset's columns")
    order = None if layout is None else find_layout(layout)
    if order and store and (flat := _as_flat(loaded, order, store, track)):
        loaded, order = flat, None if form.for_host else vars(flat.module)["layout"]
    coupled = form.for_host if coupler is None else coupler
    with _ready(loaded, store, track) as spec, torch.random.fork_rng([]), tensor_float(False):
        order = form.layout(spec, state_shapes(declared_state(loaded.module), spec), order)
        network = Network.of(loaded, spec, order, coupled=coupled)
        if form.folder and store:
            staging = staged_folder(path, marker=form.folder.marker, key=None, overwrite=overwrite)
            with staging as (folder, _):
                write_file(network, form, folder / form.folder.network)
                form.folder.fill(network, store, folder)
        else:
            write_file(network, form, path)
    return Written(path, network, form.notes(network, path))


def training_store(model: LoadedModel, why: str) -> Store:
    """The dataset that `train` recorded in the model. `why` says what it is needed for."""
    if trained := model.card.trained:
        with suppress(UserError):
            return open_store(trained.dataset)
    raise UserError(f"{why}, and the model's own dataset was not found. Give --data.")


def _format(name: str | None, path: Path) -> ExportFormat:
    by_suffix = SUFFIXES.get(path.suffix.lower())
    if name is not None and name not in FORMATS:
        raise unknown("format", name, FORMATS)
    if (name := name or by_suffix) is None:
        raise UserError(f"{path} names no format. End it in .pt, .pt2 or .onnx, or give --format.")
    form = FORMATS[name]
    if form.folder and by_suffix:
        raise UserError(f"The format {name} writes a folder. Give a name without {path.suffix}.")
    if form.kind != (by_suffix or "torchscript"):
        suffix = next(suffix for suffix, known in SUFFIXES.items() if known == form.kind)
        raise UserError(f"{path} would not be read back as {form.kind}. End its name in {suffix}.")
    return form


def _as_flat(
    model: LoadedModel, layout: Layout, store: Store, track: str | None
) -> LoadedModel | None:
    """The model in `layout`, if it takes plain tensors and has no layout of its own."""
    if isinstance(model.module, FromFlat):
        return None if model.module.layout else model.with_layout(layout)
    if model.spec is not None or not (fault := _fault(model, store, track)):
        return None
    if also := _fault(flat := model.with_layout(layout), store, track):
        raise UserError(f"On named inputs: {fault} On plain tensors: {also}")
    return flat


def _fault(model: LoadedModel, store: Store, track: str | None) -> str:
    """Why the model cannot be called; empty if it can."""
    try:
        with bind(model, store, track, _CPU) as bound, torch.no_grad():
            bound.call(example_inputs(bound.spec, 2))
    except UserError as error:
        return str(error)
    return ""


@contextmanager
def _ready(model: LoadedModel, store: Store | None, track: str | None) -> Iterator[Spec]:
    """The model in evaluation mode, and the shapes to export it for."""
    if store is not None:
        with bind(model, store, track, _CPU) as bound:
            yield bound.spec
    elif model.spec is None or track is not None:
        raise UserError("The model's inputs and levels come from a dataset here. Give --data.")
    else:
        with running(model.module):
            yield model.spec
