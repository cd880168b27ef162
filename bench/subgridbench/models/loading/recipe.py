"""A hash of how a model was made, less its weights and its seed. The seeds of a set share it."""

import ast
import hashlib
import json
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from subgridbench.models.loading.files import FileModel
from subgridbench.models.loading.function import FunctionModel
from subgridbench.models.loading.identity import card_of, code_of
from subgridbench.models.loading.imports import is_library
from subgridbench.models.normalise import Normalised, Normaliser
from subgridbench.models.placement import all_nodes

_SETTINGS = {"options", "constraints", "normalisation", "training", "state", "members"}
_NOT_OF_THE_RECIPE = {"random_state", "seed", "random_seed", "n_jobs", "verbose"}


def recipe_hash(model: nn.Module) -> str:
    """Only `train` knows a model's whole recipe. Of any other, this covers the architecture."""
    card = card_of(model)
    settings = json.dumps(card.model_dump(mode="json", include=_SETTINGS), sort_keys=True)
    parts: list[object] = [settings, *_structure(model)]
    if card.trained and card.file is None and isinstance(_core(model), Normalised):
        parts.append(_without_remarks(code_of(model)))
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _core(model: nn.Module) -> nn.Module | None:
    """The part that holds the weights, if the model came from a folder with a model.py."""
    parts = [model, *model.children()] if "code" in vars(model) else []
    is_folder = not isinstance(model, FileModel)
    return next((part for part in parts if is_folder and isinstance(part, Normalised)), None)


def _without_remarks(code: bytes) -> str:
    tree = ast.parse(code)
    for node in ast.walk(tree):
        if isinstance(body := getattr(node, "body", None), list):
            body[:] = [s for s in body if not _is_docstring(s)]
    return ast.dump(tree)


def _is_docstring(statement: ast.AST) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


def _structure(module: nn.Module) -> Iterator[object]:
    """Its layers and operations, without any number that training could have chosen."""
    if isinstance(module, torch.jit.ScriptModule) and hasattr(module, "forward"):
        kinds = (node.kind() for node in all_nodes(module.inlined_graph))
        yield [kind for kind in kinds if not kind.startswith("prim::")]  # equal constants merge
        yield [tuple(values.shape) for values in module.parameters()]
        return
    kind = type(module)
    yield kind.__name__, [tuple(values.shape) for values in module.parameters(recurse=False)]
    if isinstance(module, torch.fx.GraphModule):
        yield [str(node.target) for node in module.graph.nodes if hasattr(node.target, "_schema")]
    elif isinstance(module, FileModel):
        yield module.operators
    elif isinstance(module, FunctionModel):
        yield _function(module.function)
    elif isinstance(module, Normaliser):
        yield module.settings.model_dump_json()
    elif is_library(kind.__module__):
        yield module.extra_repr()
    else:
        yield _function(kind.forward)
    for child in module.children():
        yield from _structure(child)


def _function(function: Any) -> object:
    """The names that a function uses, or an estimator's kind and plain settings."""
    owner = getattr(function, "__self__", None)
    if owner is None or not hasattr(owner, "get_params"):
        return type(owner).__name__, getattr(getattr(function, "__code__", None), "co_names", ())
    return type(owner).__name__, [
        (name, value if isinstance(value, str | int | float | tuple) else type(value).__name__)
        for name, value in sorted(owner.get_params().items())
        if name.rpartition("__")[2] not in _NOT_OF_THE_RECIPE
        if not isinstance(value, tuple) or all(isinstance(part, int | float) for part in value)
    ]
