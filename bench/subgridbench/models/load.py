"""From whatever names a model to one loaded object, which every verb then passes on."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import nn

from subgridbench.data.hub import is_hub
from subgridbench.data.metadata import card_names, read_card
from subgridbench.data.remote import is_url
from subgridbench.data.store import Store
from subgridbench.errors import UserError
from subgridbench.models.card import CARD_FILE, ModelCard
from subgridbench.models.code import load_attribute, users_code
from subgridbench.models.constraints import Constrained, applicable
from subgridbench.models.files import FileModel, read_file
from subgridbench.models.folder import ModelFolder, baseline_names
from subgridbench.models.hub import fetch_model
from subgridbench.models.identity import Label, card_of, model_hash, remember, stated_card
from subgridbench.models.layouts import FromFlat, LayoutSource, find_layout, layout_name
from subgridbench.models.spec import Spec
from subgridbench.tasks.flat import Layout


@dataclass(frozen=True)
class Origin:
    """The arguments with which another process can load the same model."""

    model: str | os.PathLike[str]
    layout: LayoutSource | None = None
    trust_remote_code: bool = False

    def load(self) -> "LoadedModel":
        return load(self.model, layout=self.layout, trust_remote_code=self.trust_remote_code)


@dataclass(frozen=True)
class LoadedModel:
    """A finished model with all that is known about it."""

    module: nn.Module
    card: ModelCard
    spec: Spec | None
    """What it was trained on, if it says."""
    sha256: str
    origin: Origin | None
    """None for a module that was given in memory."""

    @property
    def constraints(self) -> list[str]:
        """Those that apply, in a wrapper or within an exported file."""
        if isinstance(self.module, Constrained):
            return self.module.constraints
        return applicable(self.spec, self.card.constraints) if self.spec else []

    @property
    def parameters(self) -> int:
        for part in self.module.modules():
            if isinstance(part, FileModel) and part.weights is not None:
                return part.weights
        return sum(parameter.numel() for parameter in self.module.parameters())


ModelSource = str | os.PathLike[str] | nn.Module | LoadedModel


def load_model(
    model: ModelSource, *, layout: LayoutSource | None = None, trust_remote_code: bool = False
) -> nn.Module:
    """Load a finished model: a dict of inputs in, a dict of targets out, in physical units.

    Every kind but ONNX runs the model's code, so load only what you trust.

    Args:
        model: A trained folder; `file.py:attribute` for a module or a function that returns one;
            a TorchScript, .pt2 or ONNX file; or `hf://owner/repo@revision`.
        layout: For a network that takes one tensor, the order of its inputs and outputs: a name
            such as "climsim-v2-rh", or a YAML file.
        trust_remote_code: Allow code from the Hugging Face hub to run.

    Returns:
        The module. It keeps its name and its hash when you give it to `evaluate`.

    Raises:
        UserError: The model is missing or damaged, its code fails, or the layout does not fit.

    Example:
        >>> model = load_model("unet.pt", layout="climsim-v2-rh")
        >>> result = evaluate(model, "climsim-lite")
    """
    return load(model, layout=layout, trust_remote_code=trust_remote_code).module


def load(
    model: ModelSource, *, layout: LayoutSource | None = None, trust_remote_code: bool = False
) -> LoadedModel:
    """As `load_model`, with the card, spec, hash and origin. A loaded model passes through."""
    if isinstance(model, LoadedModel):
        return model if layout is None else load(model.module, layout=layout)
    module = _module(model, None if layout is None else find_layout(layout), trust_remote_code)
    spec = getattr(module, "spec", None)
    return LoadedModel(
        module,
        card_of(module),
        spec if isinstance(spec, Spec) else None,
        model_hash(module),
        None if isinstance(model, nn.Module) else Origin(model, layout, trust_remote_code),
    )


def load_for(model: ModelSource, store: Store | None, track: str | None) -> LoadedModel:
    """As `load`, where a baseline's name stands for its shipped weights for that dataset."""
    return load(model if store is None else with_weights(model, store, track))


def _module(
    model: str | os.PathLike[str] | nn.Module, order: Layout | None, trust_remote_code: bool
) -> nn.Module:
    if isinstance(model, nn.Module):
        if order is None:
            return model
        return FromFlat(model, order, certain=False, card=card_of(model))
    if is_hub(model):
        model = fetch_model(str(model), trusted=trust_remote_code)
    elif is_url(model):
        raise UserError(f"{model} is not on the hub. Download it, and give its path.")
    elif named := python_attribute(model):
        return _module(_from_python(*named), order, trust_remote_code)
    if _is_file(model):
        return _from_file(Path(model).expanduser(), None, order)
    folder = ModelFolder.find(model)
    if folder.card.file is None:
        if order is not None:
            raise UserError(f"{folder.card.name} takes named inputs. Leave out --layout.")
        return folder.load()
    if order is None and folder.card.layout is not None:
        order = find_layout(folder.card.layout, folder.path)
    return _from_file(folder.path / folder.card.file, folder.card, order)


def with_weights(model: ModelSource, store: Store, track: str | None) -> ModelSource:
    """For a baseline's name, the folder of its shipped weights if there is one; else `model`."""
    if not isinstance(model, str) or model not in baseline_names():
        return model
    # A test set that is like another dataset is for the models that were trained on that one.
    lender = store.metadata.statistics_from
    trained_on = read_card(lender) if lender in card_names() else store.metadata
    return ModelFolder.find(model).shipped(str(trained_on.fingerprint), store.track(track)) or model


def folder_of(model: ModelSource) -> ModelFolder | None:
    """The folder with an architecture that `model` names, or None for another kind of model."""
    if not isinstance(model, str | os.PathLike):
        return None
    if is_url(model) or python_attribute(model) or _is_file(model):
        return None
    folder = ModelFolder.find(model)
    return None if folder.card.file else folder


def _is_file(model: str | os.PathLike[str]) -> bool:
    path = Path(model).expanduser()
    return path.is_file() and path.name != CARD_FILE and model not in baseline_names()


def _from_file(path: Path, card: ModelCard | None, layout: Layout | None) -> nn.Module:
    if not path.is_file():
        raise UserError(f"{path} does not exist. Correct `file` in {CARD_FILE}.")
    network = read_file(path)
    record = network.record
    if layout is not None and not network.flat:
        raise UserError(f"{path} takes named inputs. Leave out --layout.")
    if record and record.layout and layout not in (None, record.layout):
        own = layout_name(record.layout) or "of a YAML file"
        raise UserError(f"{path} was exported in the layout {own}. Leave out --layout.")
    card = card or (record.card if record else ModelCard(name=path.stem))
    network.members = card.members or network.members
    card = card.model_copy(update={"members": network.members})
    spec = record.spec if record else None
    if record and record.layout:
        return FromFlat(network, record.layout, certain=True, setting=spec, card=card, spec=spec)
    if network.flat:
        return FromFlat(network, layout, certain=False, card=card, spec=spec)
    network.card, network.spec = card, spec
    return network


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
    card = stated_card(model)
    card = card or card_of(model).model_copy(update={"name": f"{path.stem}:{attribute}"})
    remember(model, Label(card, path.read_bytes() + attribute.encode()))
    return model
