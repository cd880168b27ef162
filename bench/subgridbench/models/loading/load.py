"""From whatever names a model to one loaded object, which every verb then passes on."""

import os
from collections.abc import Callable
from contextlib import chdir
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from subgridbench.data.hub import is_hub
from subgridbench.data.metadata import card_names, read_card
from subgridbench.data.remote import is_url
from subgridbench.data.store import Store
from subgridbench.errors import UserError
from subgridbench.models.card import CARD_FILE, ModelCard, Override
from subgridbench.models.constraints import Constrained, applicable
from subgridbench.models.device import usual_settings
from subgridbench.models.layouts import (
    FromFlat,
    LayoutSource,
    built_in_layout,
    find_layout,
    layout_name,
)
from subgridbench.models.loading import pickled
from subgridbench.models.loading.code import Program
from subgridbench.models.loading.files import read_file
from subgridbench.models.loading.folder import ModelFolder, assemble, baseline_names
from subgridbench.models.loading.function import as_module
from subgridbench.models.loading.hub import fetch_model
from subgridbench.models.loading.identity import (
    Identity,
    Label,
    card_of,
    identify,
    remember,
    stated_card,
)
from subgridbench.models.loading.pinned import MARK, PinnedFile
from subgridbench.models.loading.published import Elsewhere, elsewhere
from subgridbench.models.spec import Spec, spec_of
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
    identity: Identity
    origin: Origin | None
    """None for a module that was given in memory."""

    @property
    def constraints(self) -> list[str]:
        """Those that apply, in a wrapper or within an exported file."""
        if isinstance(self.module, Constrained):
            return self.module.constraints
        return applicable(self.spec, self.card.constraints) if self.spec else []

    def with_layout(self, layout: LayoutSource) -> "LoadedModel":
        """The same network, with its plain tensors in this order."""
        module = self.module
        network = module.network if isinstance(module, FromFlat) else module
        flat = FromFlat(network, find_layout(layout), certain=False, card=self.card)
        return replace(load(flat), origin=self.origin and replace(self.origin, layout=layout))

    @property
    def sha256(self) -> str:
        return self.identity.sha256

    @property
    def parameters(self) -> int | None:
        """None if they cannot be counted, as when they lie outside torch."""
        return self.identity.parameters


ModelSource = str | os.PathLike[str] | nn.Module | Callable[..., Any] | LoadedModel


def load_model(
    model: ModelSource,
    *,
    layout: LayoutSource | None = None,
    trust_remote_code: bool = False,
    source: str | os.PathLike[str] | None = None,
) -> nn.Module:
    """Load a finished model: a dict of inputs in, a dict of targets out, in physical units.

    Every kind but ONNX runs the model's code, so load only what you trust.

    Args:
        model: A trained folder; a torch module; a function from a dict of NumPy arrays to a dict of
            targets; `file.py:attribute` for either of those, or for a function that makes one; a
            TorchScript, .pt2 or ONNX file; `hf://owner/repo@revision`; a published network's
            name; or a file's https:// or hf:// address with `#sha256=HASH` after it.
        layout: For a network that takes one tensor, the order of its inputs and outputs: a name
            such as "climsim-v2-rh", or a YAML file.
        trust_remote_code: Allow a model that is fetched to run its code.
        source: For a published network or an address with a hash, a folder that has a copy of
            the file. It is checked and cached in place of a download.

    Returns:
        The module. It keeps its name and its hash when you give it to `evaluate`.

    Raises:
        UserError: The model is missing or damaged, its code fails, or the layout does not fit.

    Examples:
        >>> model = load_model("unet.pt", layout="climsim-v2-rh")
        >>> result = evaluate(model, "climsim-lite")
    """
    return load(model, layout=layout, trust_remote_code=trust_remote_code, source=source).module


@usual_settings()
def load(
    model: ModelSource,
    *,
    layout: LayoutSource | None = None,
    trust_remote_code: bool = False,
    source: str | os.PathLike[str] | None = None,
) -> LoadedModel:
    """As `load_model`, with the card, spec, hash and origin. A loaded model passes through."""
    remote = elsewhere(model)
    if source is not None and remote is None:
        raise UserError(
            f"--source is for a published network, or an address that ends in {MARK}HASH. Leave "
            "it out, and give the model's own path."
        )
    if isinstance(model, LoadedModel):
        return model if layout is None else model.with_layout(layout)
    order = None if layout is None else find_layout(layout)
    if remote:
        module = _from_elsewhere(remote, order, trust_remote_code, source)
    else:
        module = _module(model, order, trust_remote_code)
    spec = getattr(module, "spec", None)
    return LoadedModel(
        module,
        card_of(module),
        spec if isinstance(spec, Spec) else None,
        identify(module),
        Origin(model, layout, trust_remote_code) if isinstance(model, str | os.PathLike) else None,
    )


def load_for(model: ModelSource, store: Store | None, track: str | None) -> LoadedModel:
    """As `load`, where a baseline's name stands for its shipped weights for that dataset."""
    if store is not None:
        model = with_weights(model, store, track)
        if isinstance(model, str) and model in baseline_names():
            _check_fits(ModelFolder.find(model), store, track)
    return load(model)


def _check_fits(folder: ModelFolder, store: Store, track: str | None) -> None:
    """Let a baseline refuse a dataset, before the user is told to train it there."""
    if folder.is_baseline:
        card = folder.card.resolve(store.task.name, None, Override())
        with torch.random.fork_rng(devices=[]):
            assemble(folder.code, card, spec_of(store, store.track(track)))


def _module(model: Any, order: Layout | None, trust_remote_code: bool) -> nn.Module:
    if not isinstance(model, str | os.PathLike):
        module = as_module(model, "The model")
        if order is None:
            return module
        return FromFlat(module, order, certain=False, card=card_of(module))
    if is_hub(model):
        model = fetch_model(str(model), trusted=trust_remote_code)
    elif is_url(model):
        raise UserError(
            f"{model} is not on the hub, and has no hash to check a download by. Add {MARK}HASH "
            "to the address, or download the file and give its path."
        )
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
    if named := python_attribute(folder.card.file):
        with chdir(folder.path):  # so that it finds its data files, wherever the folder has gone
            return _module(_from_python(*named, folder.card), order, trust_remote_code)
    return _from_file(folder.path / folder.card.file, folder.card, order)


def with_weights(model: ModelSource, store: Store, track: str | None) -> ModelSource:
    """For a baseline's name, the folder of its shipped weights if there is one; else `model`."""
    if not isinstance(model, str) or model not in baseline_names():
        return model
    # A test set that is like another dataset is for the models that were trained on that one.
    lender = store.metadata.statistics_from
    own = store.metadata.whole_fingerprint
    trained_on = read_card(lender).fingerprint if lender in card_names() else own
    # A baseline that needs special inputs has weights only for the track that gives them.
    tracks = [store.track(track), *(() if track else store.tracks)]
    baseline = ModelFolder.find(model)
    found = (baseline.shipped(str(trained_on), each) for each in tracks)
    return next(filter(None, found), model)


def folder_of(model: ModelSource) -> ModelFolder | None:
    """The folder with an architecture that `model` names, or None for another kind of model."""
    if not isinstance(model, str | os.PathLike):
        return None
    if is_url(model) or elsewhere(model) or python_attribute(model) or _is_file(model):
        return None
    folder = ModelFolder.find(model)
    return None if folder.card.file else folder


def _is_file(model: str | os.PathLike[str]) -> bool:
    path = Path(model).expanduser()
    return path.is_file() and path.name != CARD_FILE and model not in baseline_names()


def _from_elsewhere(
    remote: Elsewhere, order: Layout | None, trusted: bool, source: str | os.PathLike[str] | None
) -> nn.Module:
    if order is None and remote.layout is not None:
        order = built_in_layout(remote.layout)
    path = PinnedFile.parse(remote.address).fetch(trusted=trusted, source=source)
    module = _from_file(path, None, order)
    if remote.name:
        card = card_of(module)
        words = {"name": remote.name, "description": remote.description or card.description}
        module.card = card.model_copy(update=words)  # type: ignore[assignment]
    return module


def _from_file(path: Path, card: ModelCard | None, layout: Layout | None) -> nn.Module:
    if not path.is_file():
        raise UserError(f"{path} does not exist. Correct `file` in {CARD_FILE}.")
    network = pickled.read_pickled(path) if path.suffix == pickled.SUFFIX else read_file(path)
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


def _from_python(path: Path, attribute: str, card: ModelCard | None = None) -> nn.Module:
    program = Program.run(path)
    with program.running():
        model = as_module(program.attribute(attribute), f"{path}:{attribute}")
    own = stated_card(model) or card_of(model).model_copy(
        update={"name": f"{path.stem}:{attribute}"}
    )
    if card is not None:
        own = own.model_copy(update={key: getattr(card, key) for key in card.model_fields_set})
    companions = program.companions(card.files or () if card else ())
    remember(model, Label(own, program.text + attribute.encode(), companions))
    return model
