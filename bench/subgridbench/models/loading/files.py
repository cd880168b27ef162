"""Models in one file: TorchScript, a torch.export program (.pt2), or ONNX."""

import hashlib
import json
import logging
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor, nn

from subgridbench.documents import Document, validate
from subgridbench.errors import UserError, describe
from subgridbench.extras import optional
from subgridbench.models.card import ModelCard
from subgridbench.models.loading.code import Companions
from subgridbench.models.loading.own_files import file_digest
from subgridbench.models.placement import free_script, movable
from subgridbench.models.spec import Spec
from subgridbench.models.state import declared_state
from subgridbench.tasks import all_tasks
from subgridbench.tasks.flat import Layout

Format = Literal["torchscript", "pt2", "onnx"]
SUFFIXES: dict[str, Format] = {
    ".pt": "torchscript",
    ".pth": "torchscript",
    ".ts": "torchscript",
    ".jit": "torchscript",
    ".pt2": "pt2",
    ".onnx": "onnx",
}
RECORD = "subgridbench.json"
MAX_EXPANSION = 200  # torch stores weights uncompressed

NEXT = "next_"
"""ONNX cannot give an output the name of an input, so a returned state has this before its name."""

Values = Tensor | tuple[Tensor, ...] | Mapping[str, Tensor]
"""What a network takes: one tensor, several as its arguments, or a dict as its one argument."""


class ExportRecord(Document):
    """What `export` writes into a file, beside the network."""

    format_version: int = 1
    card: ModelCard
    spec: Spec
    layout: Layout | None = None
    units: dict[str, str] = {}
    """Of each variable that the file takes or returns. Earlier releases left it out."""
    parameters: int | None


@contextmanager
def quietly() -> Iterator[None]:
    """Without the libraries' notices of deprecation and of passes that they skipped."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)


def on_tensors(function: Callable[[Tensor], Tensor], values: Any) -> Any:
    if isinstance(values, Mapping):
        return {name: function(tensor) for name, tensor in values.items()}
    return tuple(map(function, values)) if isinstance(values, tuple | list) else function(values)


def as_arguments(values: Values) -> tuple[Any, ...]:
    return values if isinstance(values, tuple) else (values,)


class FileModel(nn.Module):
    """A loaded file. It takes a batch of any size, even if the file was made for one size."""

    def __init__(
        self,
        run: Callable[..., Any],
        *,
        flat: bool,
        record: str | bytes | None,
        names: Sequence[str] | None = None,
        batch: tuple[int, float] = (1, math.inf),
        weights: int | None = None,
        argument_count: int = 1,
    ) -> None:
        """`names` are the only keys that `run` accepts, and `batch` its least and most rows."""
        super().__init__()
        self.run, self.flat, self.names, self.batch = run, flat, names, batch
        self.record = validate(json.loads(record), ExportRecord, RECORD) if record else None
        self.weights = self.record.parameters if self.record else weights
        """The number of parameters, where torch does not hold them."""
        self.members = self.record.card.members if self.record else None
        self.argument_count = argument_count
        self.state = declared_state(self.record or run)
        self.code, self.companions = b"", Companions()
        self.card: ModelCard | None = None
        self.spec: Spec | None = None

    def train(self, mode: bool = True) -> Self:
        """A file's mode is fixed, and an exported program raises if it is asked to change."""
        return self

    def forward(self, first: Values, *rest: Tensor) -> Any:
        inputs: Any = (first, *rest)
        if isinstance(first, Mapping):
            inputs = {name: first[name] for name in self.names or first}
        if self.batch == (1, math.inf):  # asking for the length would fix it in an export
            return self.run(*as_arguments(inputs))
        count = len(next(iter(inputs.values())) if isinstance(inputs, dict) else inputs[0])
        least, most = self.batch
        if least <= count <= most:
            return self.run(*as_arguments(inputs))
        pieces = torch.arange(count).split(int(min(most, count)))
        parts = [self._padded(inputs, rows) for rows in pieces]
        state = declared_state(self)

        def joined(tensors: Sequence[Tensor], *, is_state: bool = False) -> Tensor:
            """Only the last part is padded, so the rows that were asked for come first."""
            axis = 1 if self.members and not is_state else 0
            return torch.cat(list(tensors), axis).narrow(axis, 0, count)

        if isinstance(parts[0], Tensor):
            return joined(parts)
        if isinstance(parts[0], Mapping):
            return {n: joined([part[n] for part in parts], is_state=n in state) for n in parts[0]}
        results = enumerate(zip(*parts, strict=True), len(state) - len(parts[0]))
        return tuple(joined(same, is_state=place >= 0) for place, same in results)  # state is last

    def _padded(self, inputs: Values, rows: Tensor) -> Any:
        """The outputs for `rows`, with the last row repeated to make up the least batch."""
        padded = rows[torch.arange(max(self.batch[0], len(rows))).clamp(max=len(rows) - 1)]
        return self.run(*as_arguments(on_tensors(lambda values: values[padded], inputs)))


def file_format(path: Path) -> Format:
    """From the content: `.pt` is used for TorchScript, for programs and for bare weights."""
    if not zipfile.is_zipfile(path):
        if SUFFIXES.get(path.suffix.lower()) == "onnx":
            return "onnx"
        raise UserError(
            f"{path} is not a whole TorchScript, .pt2 or .onnx file. Copy it again, or save the "
            "model with torch.jit.save or torch.export.save."
        )
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except zipfile.BadZipFile as error:
        raise UserError(f"{path} is damaged ({describe(error)}). Copy it again.") from None
    if sum(member.file_size for member in members) > MAX_EXPANSION * path.stat().st_size:
        raise UserError(f"{path} expands over {MAX_EXPANSION} times, the limit. Check the file.")
    names = {member.filename.rpartition("/")[2] for member in members}
    if "constants.pkl" in names:
        return "torchscript"
    if names & {"archive_format", "serialized_exported_program.json"}:
        return "pt2"
    raise UserError(
        f"{path} holds weights or a pickle, not a program. Build the model and load them in a "
        "Python file, and give file.py:attribute."
    )


def read_file(path: Path, kind: Format | None = None) -> FileModel:
    kind = kind or file_format(path)
    try:
        with quietly():
            model = {"torchscript": _torchscript, "pt2": _program, "onnx": _onnx}[kind](path)
    except UserError:
        raise
    except Exception as error:  # each loader has errors of its own
        raise UserError(
            f"{path} cannot be loaded as {kind} ({describe(error)[:300]}). Copy it again, or "
            f"export it again with torch {torch.__version__}."
        ) from None
    with path.open("rb") as file:
        model.code = hashlib.file_digest(file, "sha256").hexdigest().encode()
    return model


def _signature_error(path: Path) -> UserError:
    return UserError(
        f"{path} takes neither tensors alone nor one dict of tensors. Wrap it in a module that "
        "does, and give file.py:attribute."
    )


def _torchscript(path: Path) -> FileModel:
    extra: dict[str, Any] = {RECORD: ""}
    module = torch.jit.load(path, map_location="cpu", _extra_files=extra).eval()
    free_script(module)
    _, first, *rest = module.forward.schema.arguments
    flat, needed = first.type.kind() == "TensorType", [a for a in rest if not a.has_default_value()]
    if not all(flat and argument.type.kind() == "TensorType" for argument in needed):
        raise _signature_error(path)
    return FileModel(module, flat=flat, record=extra[RECORD], argument_count=1 + len(needed))


def _program(path: Path) -> FileModel:
    extra: dict[str, Any] = {RECORD: ""}
    with path.open("rb") as file:
        program = torch.export.load(file, extra_files=extra)
    tree = program.call_spec.in_spec
    arguments, keywords = tree.unflatten(range(tree.num_leaves))
    flat = all(isinstance(argument, int) for argument in arguments)
    if keywords or not arguments or not (flat or [*map(type, arguments)] == [dict]):
        raise _signature_error(path)
    # A later argument may be a state whose batch is not its first axis.
    given = program.graph_signature.user_inputs[: 1 if flat else None]
    sizes = [node.meta["val"].shape[0] for node in program.graph.nodes if node.name in given]
    ranges = [
        (size, size) if isinstance(size, int) else _range(program.range_constraints[size.node.expr])
        for size in sizes
    ]
    return FileModel(
        movable(program),
        flat=flat,
        record=extra[RECORD],
        names=list(arguments[0]) if isinstance(arguments[0], dict) else None,
        batch=(max(int(low) for low, _ in ranges), min(high for _, high in ranges)),
        argument_count=len(arguments),
    )


def _range(bounds: Any) -> tuple[int, float]:
    return int(bounds.lower), float(bounds.upper)


class OnnxCall:
    """An ONNX Runtime session on the CPU, called with tensors."""

    def __init__(self, model: Path | bytes) -> None:
        runtime = optional("onnxruntime", "onnx")
        options = runtime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
        self.session = runtime.InferenceSession(model, options, ["CPUExecutionProvider"])
        self.types = {
            node.name: np.float64 if node.type == "tensor(double)" else np.float32
            for node in self.session.get_inputs()
        }
        self.outputs = [node.name for node in self.session.get_outputs()]

    def __call__(self, first: Values, *rest: Tensor) -> Any:
        named: Any = first
        if isinstance(first, Tensor):
            named = dict(zip(self.types, (first, *rest), strict=True))
        feed = {
            name: np.ascontiguousarray(named[name].detach().cpu().numpy(), dtype)
            for name, dtype in self.types.items()
        }
        device = next(iter(named.values())).device
        results = [torch.from_numpy(values).to(device) for values in self.session.run(None, feed)]
        if isinstance(first, Tensor):
            return tuple(results) if len(results) > 1 else results[0]
        state = {NEXT + name: name for name in self.types}
        return {state.get(name, name): v for name, v in zip(self.outputs, results, strict=True)}


def _onnx(path: Path) -> FileModel:
    call = OnnxCall(path)
    graph = optional("onnx", "onnx").load(path, "protobuf", load_external_data=False).graph
    places = (entry for tensor in graph.initializer for entry in tensor.external_data)
    weights = sorted({entry.value for entry in places if entry.key == "location"})
    sizes = [node.shape[0] for node in call.session.get_inputs() if node.shape]
    fixed = next((size for size in sizes if isinstance(size, int)), None)
    variables = {name for task in all_tasks().values() for name in task.variables}
    model = FileModel(
        call,
        flat=len(call.types) == len(call.outputs) == 1 or not variables & {*call.types},
        record=call.session.get_modelmeta().custom_metadata_map.get(RECORD),
        names=list(call.types),
        batch=(fixed, fixed) if fixed else (1, math.inf),
        weights=sum(math.prod(tensor.dims) for tensor in graph.initializer),
        argument_count=len(call.types),
    )
    files = {name: path.parent / name for name in weights}
    model.companions = Companions(files, {n: file_digest(n, p) for n, p in files.items()})
    if model.record:
        model.flat = model.record.layout is not None
    return model
