"""What is known about a module besides its weights: its card, its code, and from them its hash."""

import hashlib
import json
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import nn

from subgridbench.models.card import ModelCard
from subgridbench.models.layouts import FromFlat
from subgridbench.models.state import declared_state


@dataclass(frozen=True)
class Label:
    """What loading found out about a module that is not ours to change."""

    card: ModelCard
    code: bytes


_LABELS: WeakKeyDictionary[nn.Module, Label] = WeakKeyDictionary()


def remember(module: nn.Module, label: Label) -> None:
    """Keep a label beside a user's module, so that it is known again when it is handed back."""
    _LABELS[module] = label


def stated_card(module: nn.Module) -> ModelCard | None:
    """The card that a module was loaded with, or None for a bare module."""
    card = _LABELS[module].card if module in _LABELS else getattr(module, "card", None)
    return card if isinstance(card, ModelCard) else None


def card_of(module: nn.Module) -> ModelCard:
    """Any module's card. A bare module declares an ensemble by an attribute `members`."""
    members = getattr(module, "members", None)
    return stated_card(module) or ModelCard(
        name=type(module).__name__, members=members if isinstance(members, int) else None
    )


def code_of(module: nn.Module) -> bytes:
    """What stands for this one module's code in the hash."""
    if isinstance(module, FromFlat) and module.layout:
        return module.layout.model_dump_json().encode()
    code = _LABELS[module].code if module in _LABELS else vars(module).get("code")
    return code if isinstance(code, bytes) else b""


def model_hash(model: nn.Module) -> str:
    """A hash of the weights, the code and the settings that decide the outputs."""
    settings = card_of(model).model_dump(include={"options", "constraints", "normalisation"})
    settings |= {"state": state} if (state := declared_state(model)) else {}
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode())
    for module in model.modules():
        # Git may check the code out with either line ending.
        digest.update(code_of(module).replace(b"\r\n", b"\n"))
    for name, values in sorted(model.state_dict().items()):
        if isinstance(values, torch.Tensor):
            digest.update(f"{name}{tuple(values.shape)}".encode())
            digest.update(
                values.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data
            )
    return digest.hexdigest()
