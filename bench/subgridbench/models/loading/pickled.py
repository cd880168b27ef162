"""A trained model that cannot be traced, such as a scikit-learn fit, kept as a pickle.

The file is one line of JSON and then the pickle. Only the user's object is pickled. The wrappers
around it are built again from the JSON, so that they are free to change between releases.
"""

import json
import pickle
import platform
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import cloudpickle
from torch import Tensor, nn

from subgridbench.documents import MAX_JSON_BYTES, Document, validate
from subgridbench.errors import NotInstalled, UserError, describe
from subgridbench.models.card import Normalisation
from subgridbench.models.loading.code import users_code
from subgridbench.models.loading.files import ExportRecord, FileModel
from subgridbench.models.loading.function import FunctionModel
from subgridbench.models.loading.imports import is_library
from subgridbench.models.loading.own_files import file_digest
from subgridbench.models.normalise import Normalised
from subgridbench.models.spec import Spec
from subgridbench.progress import notice

SUFFIX = ".pickled"


class Header(Document):
    format_version: int = 1
    record: ExportRecord
    flat: bool
    normalisation: Normalisation | None
    python: str


class FlatView(nn.Module):
    """Gives named variables to a network of one flat tensor in and one out."""

    def __init__(self, network: nn.Module, spec: Spec) -> None:
        super().__init__()
        self.network, self.spec = network, spec

    def forward(self, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        outputs, size = self.network(self.spec.flatten(inputs)), self.spec.output_size
        if not isinstance(outputs, Tensor) or outputs.shape[-1:] != (size,):
            found = tuple(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
            raise UserError(
                f"The model returned {found}. With flat=True it must return one float array of "
                f"the shape (batch, {size})."
            )
        return self.spec.unflatten(outputs)


def finished(model: Any, spec: Spec, *, flat: bool, settings: Normalisation | None) -> nn.Module:
    """A module, an estimator or a function, with named variables in physical units around it."""
    if not isinstance(model, nn.Module):
        model = FunctionModel(getattr(model, "predict", model))
    model = FlatView(model, spec) if flat else model
    return model if settings is None else Normalised(model, spec, settings)


def pickle_bytes(
    model: Any, record: ExportRecord, *, flat: bool, settings: Normalisation | None
) -> bytes:
    header = Header(record=record, flat=flat, normalisation=settings, python=_python())
    fix = "Take open files, loggers and trainers out of the model before you save it."
    with users_code("Pickling the model", fix):
        try:
            with _own_modules_by_value():
                data = cloudpickle.dumps(model)
        except (TypeError, ValueError, pickle.PicklingError):
            data = cloudpickle.dumps(model)
            notice(
                "Warning: the model uses modules of yours that cannot be pickled with it, so they "
                "must be importable wherever it is loaded."
            )
    return header.model_dump_json().encode() + b"\n" + data


@contextmanager
def _own_modules_by_value() -> Iterator[None]:
    """Whoever loads the file has the libraries, but not the user's own files."""
    before = {*cloudpickle.list_registry_pickle_by_value(), "__main__"}
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            own = "." not in name and name not in before and not is_library(name)
            if own and getattr(module, "__name__", None) == name:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def read_pickled(path: Path) -> FileModel:
    with path.open("rb") as file:
        try:
            header = validate(json.loads(file.readline(MAX_JSON_BYTES)), Header, path)
        except ValueError:
            raise UserError(f"{path} was not written by `save_model`. Copy it again.") from None
        # Compiled Python code from another version can crash the interpreter.
        start = file.tell()
        if header.python != _python() and b"_builtin_type" in file.read():
            raise NotInstalled(
                f"{path} holds code that was pickled by Python {header.python}, and this is Python "
                f"{_python()}. Load it with that version, or save the model again with this one."
            )
        file.seek(start)
        try:
            model = pickle.load(file)
        except Exception as error:  # each library has errors of its own
            raise (NotInstalled if isinstance(error, ImportError) else UserError)(
                f"{path} cannot be unpickled ({describe(error)}). Install the libraries that it "
                "was saved with, in the same versions, or copy it again."
            ) from None
    record = header.record
    module = finished(model, record.spec, flat=header.flat, settings=header.normalisation)
    loaded = FileModel(module.eval(), flat=False, record=record.model_dump_json())
    loaded.code = file_digest(path.name, path).encode()
    return loaded


def _python() -> str:
    return ".".join(platform.python_version_tuple()[:2])
