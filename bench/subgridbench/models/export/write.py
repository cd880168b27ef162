"""A finished model as one file that runs without this package."""

import os
from collections.abc import Mapping, Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from subgridbench.atomic import already_exists, atomic_file, check_file_target
from subgridbench.data.store import Data, open_store
from subgridbench.errors import UserError, listing, unknown
from subgridbench.models.contract import bind, check_outputs, running
from subgridbench.models.device import tensor_float
from subgridbench.models.export import e3sm, onnx, pt2, torchscript
from subgridbench.models.export.format import ExportFormat, named
from subgridbench.models.layouts import LayoutSource, ToFlat, find_layout
from subgridbench.models.loading.code import users_code
from subgridbench.models.loading.files import (
    SUFFIXES,
    ExportRecord,
    Values,
    as_arguments,
    on_tensors,
    read_file,
)
from subgridbench.models.loading.load import LoadedModel, ModelSource, load_for
from subgridbench.models.spec import Shape, Spec
from subgridbench.models.state import declared_state, next_state, state_shapes, zero_state
from subgridbench.tasks.flat import Layout

FORMATS = {
    "torchscript": torchscript.FORMAT,
    "pt2": pt2.FORMAT,
    "onnx": onnx.FORMAT,
    "e3sm": e3sm.FORMAT,
}
_TRACED_ROWS, _CHECKED_ROWS = 5, 23


class _Targets(nn.Module):
    """Returns the targets and the state alone, in order, and leaves its inputs as they are."""

    def __init__(self, model: nn.Module, names: Sequence[str]) -> None:
        super().__init__()
        self.model, self.names = model, list(names)

    def forward(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        outputs = self.model({name: values.clone() for name, values in inputs.items()})
        return {name: outputs[name] for name in self.names}


def export(
    model: ModelSource,
    out: str | os.PathLike[str],
    *,
    format: str | None = None,
    layout: LayoutSource | None = None,
    data: Data | None = None,
    track: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a finished model as one file that runs without subgridbench.

    The file's outputs are checked against the model's before it is kept.

    Args:
        model: A finished model, or anything that `load_model` takes. A baseline's name stands for
            its shipped weights.
        out: The file to write.
        format: One of "torchscript", "pt2", "onnx" and "e3sm". By default the suffix of `out`
            decides.
        layout: The name or YAML file of an order of variables. The file then takes and returns
            plain tensors, in place of named ones.
        data: A dataset that gives the shapes of a model that `train` did not make, or chooses among
            a baseline's shipped weights.
        track: The set of inputs that the model sees. By default it is the one that the model was
            trained on, or else the dataset's first.
        overwrite: Replace `out` if it exists.

    Returns:
        The path of the file.

    Raises:
        UserError: If the model cannot be exported in that format, or `out` exists.

    Examples:
        >>> sb.export("mlp", "mlp.pt", data="aquaplanet-mini")
    """
    path = Path(out).expanduser()
    form = _format(format, path)
    check_file_target(path)
    if path.exists() and not overwrite:
        raise already_exists(path)
    store = None if data is None else open_store(data)
    loaded = load_for(model, store, track)
    order = None if layout is None else find_layout(layout)
    if store is not None:
        with bind(loaded, store, track, torch.device("cpu")) as bound:
            _write(loaded, bound.spec, path, form, order)
        return path
    if loaded.spec is None or track is not None:
        raise UserError("The model's inputs and levels come from a dataset here. Give --data.")
    with running(loaded.module):
        _write(loaded, loaded.spec, path, form, order)
    return path


def _format(name: str | None, path: Path) -> ExportFormat:
    by_suffix = SUFFIXES.get(path.suffix.lower())
    if name is not None and name not in FORMATS:
        raise unknown("format", name, FORMATS)
    if (name := name or by_suffix) is None:
        raise UserError(f"{path} names no format. End it in .pt, .pt2 or .onnx, or give --format.")
    if (kind := FORMATS[name].kind) != (by_suffix or "torchscript"):
        suffix = next(suffix for suffix, known in SUFFIXES.items() if known == kind)
        raise UserError(f"{path} would not be read back as {kind}. End its name in {suffix}.")
    return FORMATS[name]


def _with_state(layout: Layout, spec: Spec, state: dict[str, Shape]) -> Layout:
    """The layout to write, in which each state tensor is one more input and one more output."""
    if any(part.batch_axis for part in (*layout.takes, *layout.gives)):
        raise UserError("An exported file has the batch as its first axis. Choose another layout.")
    if state and not layout.state:
        return layout.with_state(state)
    if (wanted := state_shapes(layout.state, spec)) != state:
        raise UserError(
            f"The layout has the state {wanted}, and the model {state or 'none'}. Choose a layout "
            "without state: the model's own is then added to it."
        )
    return layout


def example_inputs(spec: Spec, count: int) -> dict[str, Tensor]:
    """Made-up columns within the training range, so that no dataset is needed."""
    random, inputs = torch.Generator().manual_seed(count), {}
    for name, shape in spec.inputs.items():
        mean, std, low, high = (
            torch.tensor(getattr(spec.statistics[name], key))
            for key in ("mean", "std", "min", "max")
        )
        inputs[name] = (mean + std * torch.randn(count, *shape, generator=random)).clamp(low, high)
    return inputs


def _write(
    model: LoadedModel, spec: Spec, path: Path, form: ExportFormat, layout: Layout | None
) -> None:
    module, state = model.module, state_shapes(declared_state(model.module), spec)
    card = model.card.model_copy(update={"state": state or None})
    layout, kind = form.layout(spec, card, layout), form.kind
    layout = layout and _with_state(layout, spec, state)
    if layout and layout.track is None and any(len(shape) > 1 for shape in spec.inputs.values()):
        layout = layout.model_copy(update={"track": spec.track})
    wrapper = ToFlat(module, spec, layout) if layout else _Targets(module, [*spec.targets, *state])
    wrapper.training = False

    def example(count: int) -> Values:
        inputs = example_inputs(spec, count) | zero_state(state, count)
        if state:  # at zero, a file that had lost its state would still agree with the model
            with torch.no_grad(), users_code("The model's forward pass"):
                inputs |= next_state(module(on_tensors(torch.clone, inputs)), state, count)
        return wrapper.example(inputs) if isinstance(wrapper, ToFlat) else inputs

    record = ExportRecord(card=card, spec=spec, layout=layout, parameters=model.parameters)
    with torch.random.fork_rng(devices=[]), tensor_float(False), atomic_file(path) as temporary:
        generator = torch.get_rng_state()
        with torch.no_grad(), users_code("The model's forward pass"):
            outputs = module(example_inputs(spec, _TRACED_ROWS) | zero_state(state, _TRACED_ROWS))
        is_random = not torch.equal(generator, torch.get_rng_state())
        check_outputs(outputs, spec.targets, _TRACED_ROWS, card.members)
        fix = (
            "A file can hold only torch operations, so keep NumPy, and Python branches on a "
            "tensor's values, out of the model; or try another format."
        )
        with users_code(f"Export to {kind}", fix):
            content = form.content(wrapper, example(_TRACED_ROWS), record.model_dump_json())
        temporary.write_bytes(content)
        reloaded = read_file(temporary, kind)
        fresh = example(_CHECKED_ROWS)
        for count in (1, _CHECKED_ROWS):
            rows = on_tensors(itemgetter(slice(count)), fresh)
            with torch.no_grad(), users_code(f"The {kind} file, at a batch of {count},", fix):
                torch.set_rng_state(generator)
                own = wrapper(*as_arguments(fresh))
                torch.set_rng_state(generator)
                found = reloaded(*as_arguments(rows))
            # The same seed gives the same noise only to the same batch, and never to ONNX.
            same_noise = not is_random or (count == _CHECKED_ROWS and kind != "onnx")
            names = _differing(own, found, count, card.members, by_value=same_noise)
            if names:
                raise UserError(
                    f"The {kind} file would not give the model's own {listing(names)} on a new "
                    f"batch of {count}, so it was not written. {fix}"
                )


def _differing(
    own: Any, other: Any, count: int, members: int | None, *, by_value: bool
) -> list[str]:
    """`other` is for the first `count` columns. An ensemble may be random, so it has no values."""
    flat = not isinstance(own, Mapping)
    own, other = named(own, "outputs"), named(other, "outputs")

    def agree(whole: Tensor, found: Tensor) -> bool:
        # An ensemble's state has no axis for the members.
        axis = 1 if members and whole.shape[:2] == (members, _CHECKED_ROWS) else 0
        expected = whole.narrow(axis, 0, count)
        if members or not by_value or expected.shape != found.shape:
            return expected.shape == found.shape
        scale = whole.abs().amax(0) if flat else whole.abs().amax()
        # Rounding may put a rare value on the other side of a threshold.
        return float(((expected - found).abs() <= 1e-3 * scale).double().mean()) >= 0.98

    return [name for name in own if not agree(own[name], other[name])]
