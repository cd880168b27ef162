"""From whatever names a model to a finished module."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import torch
from torch import nn

from subgridbench.errors import UserError
from subgridbench.models.card import ModelCard
from subgridbench.models.code import load_attribute, users_code
from subgridbench.models.folder import ModelFolder

ModelSource = str | os.PathLike[str] | nn.Module


def load_model(model: ModelSource) -> nn.Module:
    """A finished model: a dict of inputs in, a dict of targets out, both in physical units.

    `model` is a trained folder, or `file.py:attribute` for a module or a function that returns
    one. Both run the model's code, so load only what you trust.
    """
    if isinstance(model, nn.Module):
        return model
    if named := python_attribute(model):
        return _from_python(*named)
    return ModelFolder.find(model).load()


def folder_of(model: ModelSource) -> ModelFolder | None:
    """The folder that `model` names, or None for another kind of model."""
    if isinstance(model, nn.Module) or python_attribute(model):
        return None
    return ModelFolder.find(model)


def python_attribute(model: str | os.PathLike[str]) -> tuple[Path, str] | None:
    text = os.fspath(model)
    if text.endswith(".py"):
        raise UserError(f"Name the model in {text}, as in {text}:model.")
    file, _, attribute = text.rpartition(":")
    return (Path(file).expanduser(), attribute) if file.endswith(".py") else None


def _from_python(path: Path, attribute: str) -> nn.Module:
    model: Any = load_attribute(path, attribute, siblings=True)
    if callable(model) and not isinstance(model, nn.Module):
        with users_code(f"Calling {path}:{attribute}()"):
            model = model()
    if not isinstance(model, nn.Module):
        raise UserError(
            f"{path}:{attribute} gives a {type(model).__name__}. Name a torch.nn.Module, or a "
            "function without arguments that returns one."
        )
    name = card_of(model).name if hasattr(model, "card") else f"{path.stem}:{attribute}"
    vars(model).update(
        card=card_of(model).model_copy(update={"name": name}),
        code=path.read_bytes() + attribute.encode(),
    )
    return model


def card_of(model: nn.Module) -> ModelCard:
    """A loaded model's card. A bare module declares an ensemble by an attribute `members`."""
    card = getattr(model, "card", None)
    if isinstance(card, ModelCard):
        return card
    members = getattr(model, "members", None)
    return ModelCard(
        name=type(model).__name__, members=members if isinstance(members, int) else None
    )


def model_hash(model: nn.Module) -> str:
    """A hash of the weights, the code and the settings that decide the outputs."""
    settings = card_of(model).model_dump(include={"options", "constraints", "normalisation"})
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode())
    for module in model.modules():
        code = getattr(module, "code", b"")
        # Git may check the code out with either line ending.
        digest.update(code.replace(b"\r\n", b"\n") if isinstance(code, bytes) else b"")
    for name, values in sorted(model.state_dict().items()):
        if isinstance(values, torch.Tensor):
            digest.update(f"{name}{tuple(values.shape)}".encode())
            digest.update(
                values.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data
            )
    return digest.hexdigest()
