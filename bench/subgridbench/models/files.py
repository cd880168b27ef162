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
from subgridbench.models.spec import Spec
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

Values = Tensor | Mapping[str, Tensor]


class ExportRecord(Document):
    """What `export` writes into a file, beside the network."""

    format_version: int = 1
    card: ModelCard
    spec: Spec
    layout: Layout | None = None
    parameters: int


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
    return function(values)


class FileModel(nn.Module):
    """A loaded file. It takes a batch of any size, even if the file was made for one size."""

    def __init__(
        self,
        run: Callable[[Any], Any],
        *,
        flat: bool,
        record: str | bytes | None,
        names: Sequence[str] | None = None,
        batch: tuple[int, float] = (1, math.inf),
        weights: int | None = None,
    ) -> None:
        """`names` are the only keys that `run` accepts, and `batch` its least and most rows."""
        super().__init__()
        self.run, self.flat, self.names, self.batch = run, flat, names, batch
        self.record = validate(json.loads(record), ExportRecord, RECORD) if record else None
        self.weights = self.record.parameters if self.record else weights
        """The number of parameters, where torch does not hold them."""
        self.members = self.record.card.members if self.record else None
        self.code = b""
        self.card: ModelCard | None = None
        self.spec: Spec | None = None

    def train(self, mode: bool = True) -> Self:
        """A file's mode is fixed, and an exported program raises if it is asked to change."""
        return self

    def forward(self, inputs: Values) -> Any:
        if not isinstance(inputs, Tensor):
            inputs = {name: inputs[name] for name in self.names or inputs}
        count = len(inputs if isinstance(inputs, Tensor) else next(iter(inputs.values())))
        least, most = self.batch
        if least <= count <= most:
            return self.run(inputs)
        axis = 1 if self.members else 0
        parts = [
            self._padded(inputs, rows, axis)
            for rows in torch.arange(count).split(int(min(most, count)))
        ]
        if isinstance(parts[0], Tensor):
            return torch.cat(parts, axis)
        return {name: torch.cat([part[name] for part in parts], axis) for name in parts[0]}

    def _padded(self, inputs: Values, rows: Tensor, axis: int) -> Any:
        """The outputs for `rows`, with the last row repeated to make up the least batch."""
        padded = rows[torch.arange(max(self.batch[0], len(rows))).clamp(max=len(rows) - 1)]
        outputs = self.run(on_tensors(lambda values: values[padded], inputs))
        return on_tensors(lambda values: values.narrow(axis, 0, len(rows)), outputs)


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
        f"{path} takes neither one tensor nor one dict of tensors. Wrap it in a module that "
        "does, and give file.py:attribute."
    )


def _torchscript(path: Path) -> FileModel:
    extra: dict[str, Any] = {RECORD: ""}
    module = torch.jit.load(path, map_location="cpu", _extra_files=extra).eval()
    _, first, *rest = module.forward.schema.arguments
    if not all(argument.has_default_value() for argument in rest):
        raise _signature_error(path)
    return FileModel(module, flat=first.type.kind() == "TensorType", record=extra[RECORD])


def _program(path: Path) -> FileModel:
    extra: dict[str, Any] = {RECORD: ""}
    with path.open("rb") as file:
        program = torch.export.load(file, extra_files=extra)
    tree = program.call_spec.in_spec
    arguments, keywords = tree.unflatten(range(tree.num_leaves))
    if keywords or len(arguments) != 1 or not isinstance(arguments[0], int | dict):
        raise _signature_error(path)
    given = program.graph_signature.user_inputs
    sizes = [node.meta["val"].shape[0] for node in program.graph.nodes if node.name in given]
    ranges = [
        (size, size) if isinstance(size, int) else _range(program.range_constraints[size.node.expr])
        for size in sizes
    ]
    flat = not isinstance(arguments[0], dict)
    return FileModel(
        program.module(),
        flat=flat,
        record=extra[RECORD],
        names=list(arguments[0]) if isinstance(arguments[0], dict) else None,
        batch=(max(int(low) for low, _ in ranges), min(high for _, high in ranges)),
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

    def __call__(self, inputs: Values) -> Any:
        named = dict.fromkeys(self.types, inputs) if isinstance(inputs, Tensor) else inputs
        feed = {
            name: np.ascontiguousarray(named[name].detach().cpu().numpy(), dtype)
            for name, dtype in self.types.items()
        }
        results = [torch.from_numpy(values) for values in self.session.run(None, feed)]
        if isinstance(inputs, Tensor):
            return results[0].to(inputs.device)
        return dict(zip(self.outputs, results, strict=True))


def _onnx(path: Path) -> FileModel:
    call = OnnxCall(path)
    graph = optional("onnx", "onnx").load(path, "protobuf", load_external_data=False).graph
    sizes = [node.shape[0] for node in call.session.get_inputs() if node.shape]
    fixed = next((size for size in sizes if isinstance(size, int)), None)
    model = FileModel(
        call,
        flat=len(call.types) == len(call.outputs) == 1,
        record=call.session.get_modelmeta().custom_metadata_map.get(RECORD),
        names=list(call.types),
        batch=(fixed, fixed) if fixed else (1, math.inf),
        weights=sum(math.prod(tensor.dims) for tensor in graph.initializer),
    )
    if model.record:
        model.flat = model.record.layout is not None
    return model
