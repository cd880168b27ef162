"""Models in one file: TorchScript, a torch.export program (.pt2), or ONNX."""

import hashlib
import itertools
import json
import logging
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from subgridbench.documents import Document, validate
from subgridbench.errors import UserError, describe
from subgridbench.extras import optional
from subgridbench.models.card import ModelCard
from subgridbench.models.loading.code import Companions
from subgridbench.models.loading.foreign import refuse_foreign
from subgridbench.models.loading.onnx_call import OnnxCall, has_live_dropout
from subgridbench.models.loading.own_files import file_digest
from subgridbench.models.loading.traced import batch_limits, possible_batch_sizes
from subgridbench.models.placement import free_script, movable
from subgridbench.models.precision import Precision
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

    sequence: type | None = None
    """List or tuple, if the file takes all of its tensors in one."""
    possible_sizes: Sequence[int] = ()
    """Batch sizes that a trace may be fixed to, until its own is known."""
    operators: Sequence[str] = ()
    """Those of an ONNX file, in order."""
    drops = False
    """Whether an ONNX file has dropout in training mode."""

    def __init__(
        self,
        run: Callable[..., Any],
        *,
        flat: bool,
        record: str | bytes | None,
        names: Sequence[str] | None = None,
        batch: tuple[int, float] = (1, math.inf),
        weights: int | None = None,
        argument_count: int | None = 1,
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
        if self.possible_sizes and not (torch.jit.is_tracing() or torch.compiler.is_compiling()):
            self._find_batch(inputs)
        if self.batch == (1, math.inf):  # asking for the length would fix it in an export
            return self._call(inputs)
        count = _count(inputs)
        least, most = self.batch
        if least <= count <= most:
            return self._call(inputs)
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
        return self._call(on_tensors(lambda values: values[padded], inputs))

    @cached_property
    def _precision(self) -> Precision:
        return Precision()

    def _call(self, inputs: Any) -> Any:
        arguments = (self.sequence(inputs),) if self.sequence else as_arguments(inputs)
        return self._precision.call(self.run, *arguments)

    def _find_batch(self, inputs: Any) -> None:
        """A trace does not say whether it is fixed to one batch size, so it has to be tried."""

        def takes(size: int) -> bool:
            rows = torch.arange(size) % _count(inputs)
            try:
                outputs = self._call(on_tensors(lambda values: values[rows], inputs))
            except (RuntimeError, torch.jit.Error):
                return False
            first = next(iter(tree_leaves(outputs)), None)
            return isinstance(first, Tensor) and size in first.shape[: 2 if self.members else 1]

        if any(values.shape[:1] != (_count(inputs),) for values in tree_leaves(inputs)):
            self.possible_sizes = ()  # some tensor's batch is not its first axis
            return
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            free = next(size for size in itertools.count(3) if size not in self.possible_sizes)
            limits = self.batch if takes(free) else batch_limits(self.possible_sizes, takes)
        if limits:  # if not, the inputs are wrong, and the call will say so
            self.batch, self.possible_sizes = limits, ()


def _count(inputs: Any) -> int:
    return len(next(iter(inputs.values())) if isinstance(inputs, dict) else inputs[0])


def file_format(path: Path) -> Format:
    """From the content: `.pt` is used for TorchScript, for programs and for bare weights."""
    if not zipfile.is_zipfile(path):
        refuse_foreign(path)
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
    refuse_foreign(path, names)
    raise UserError(
        f"{path} is a zip file that holds no TorchScript or .pt2 program. Unpack it, or load the "
        "model in a Python file and give file.py:attribute."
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
        f"{path} takes neither tensors alone, nor one list or dict of tensors. Wrap it in a module "
        "that does, and give file.py:attribute."
    )


def _torchscript(path: Path) -> FileModel:
    extra: dict[str, Any] = {RECORD: ""}
    module = torch.jit.load(path, map_location="cpu", _extra_files=extra).eval()
    free_script(module)
    _, first, *rest = module.forward.schema.arguments
    types = [first.type, *(argument.type for argument in rest if not argument.has_default_value())]
    kind = first.type.kind() if len(types) == 1 else None
    sequence = {"ListType": list, "TupleType": tuple}.get(kind or "")
    if sequence:
        types = first.type.containedTypes()
    if kind != "DictType" and any(each.kind() != "TensorType" for each in types):
        raise _signature_error(path)
    count = None if sequence is list else len(types)
    model = FileModel(module, flat=kind != "DictType", record=extra[RECORD], argument_count=count)
    model.sequence = sequence
    model.possible_sizes = () if model.record else possible_batch_sizes(module)
    return model


def _program(path: Path) -> FileModel:
    extra: dict[str, Any] = {RECORD: ""}
    with path.open("rb") as file:
        program = torch.export.load(file, extra_files=extra)
    tree = program.call_spec.in_spec
    arguments, keywords = tree.unflatten(range(tree.num_leaves))
    sequence = type(arguments[0]) if [*map(type, arguments)] in ([list], [tuple]) else None
    arguments = arguments[0] if sequence else arguments
    flat = all(isinstance(argument, int) for argument in arguments)
    if keywords or not arguments or not (flat or [sequence, *map(type, arguments)] == [None, dict]):
        raise _signature_error(path)
    # A later argument may be a state whose batch is not its first axis.
    given = program.graph_signature.user_inputs[: 1 if flat else None]
    sizes = [node.meta["val"].shape[0] for node in program.graph.nodes if node.name in given]
    ranges = [
        (size, size) if isinstance(size, int) else _range(program.range_constraints[size.node.expr])
        for size in sizes
    ]
    model = FileModel(
        movable(program),
        flat=flat,
        record=extra[RECORD],
        names=list(arguments[0]) if isinstance(arguments[0], dict) else None,
        batch=(max(int(low) for low, _ in ranges), min(high for _, high in ranges)),
        argument_count=len(arguments),
    )
    model.sequence = sequence
    return model


def _range(bounds: Any) -> tuple[int, float]:
    return int(bounds.lower), float(bounds.upper)


def _onnx(path: Path) -> FileModel:
    variables = {name: v for task in all_tasks().values() for name, v in task.variables.items()}
    call = OnnxCall(path, {name for name, variable in variables.items() if not variable.profile})
    graph = optional("onnx", "onnx").load(path, "protobuf", load_external_data=False).graph
    places = (entry for tensor in graph.initializer for entry in tensor.external_data)
    weights = sorted({entry.value for entry in places if entry.key == "location"})
    sizes = [node.shape[0] for node in call.session.get_inputs() if node.shape]
    fixed = next((size for size in sizes if isinstance(size, int)), None)
    model = FileModel(
        call,
        flat=len(call.types) == len(call.outputs) == 1 or variables.keys().isdisjoint(call.types),
        record=call.session.get_modelmeta().custom_metadata_map.get(RECORD),
        names=list(call.types),
        batch=(fixed, fixed) if fixed else (1, math.inf),
        weights=sum(math.prod(tensor.dims) for tensor in graph.initializer),
        argument_count=len(call.types),
    )
    model.operators, model.drops = [node.op_type for node in graph.node], has_live_dropout(graph)
    files = {name: path.parent / name for name in weights}
    model.companions = Companions(files, {n: file_digest(n, p) for n, p in files.items()})
    if model.record:
        model.flat = model.record.layout is not None
    return model
