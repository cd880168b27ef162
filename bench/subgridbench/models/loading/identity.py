"""What is known about a module besides its weights: its card, its code, and from them its hash."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from torch import Tensor, nn

from subgridbench.errors import listing
from subgridbench.models.card import ModelCard
from subgridbench.models.layouts import FromFlat
from subgridbench.models.loading.code import Companions
from subgridbench.models.loading.files import FileModel
from subgridbench.models.loading.function import FunctionModel
from subgridbench.models.loading.holdings import Holdings, is_wrapper, tensor_bytes
from subgridbench.models.loading.own_files import is_torch_file
from subgridbench.models.state import declared_state


@dataclass
class Label:
    """What loading found out about a module that is not ours to change."""

    card: ModelCard
    code: bytes
    companions: Companions = field(default_factory=Companions)
    first_holdings: bytes | None = None
    """The digest of what the module held when it was loaded, to notice a later change."""


@dataclass(frozen=True)
class Identity:
    sha256: str
    basic_sha256: str
    """Of the main file, the settings and the `state_dict` alone, which was all of it in 0.1.0."""
    not_hashed: tuple[str, ...]
    """What may decide the outputs, and is not in the hash."""
    parameters: int | None


_CODE_OF = "the code and the layers' settings of "
_LABELS: WeakKeyDictionary[nn.Module, Label] = WeakKeyDictionary()


def remember(module: nn.Module, label: Label) -> None:
    """Keep a label beside a user's module, so that it is known again when it is handed back."""
    if earlier := _LABELS.get(module) or ("code" in vars(module) and module):
        # A file that only loads another model. That one's own files count too.
        label.companions = label.companions.joined(getattr(earlier, "companions", Companions()))
    _LABELS[module] = label


def stated_card(module: nn.Module) -> ModelCard | None:
    """The card that a module was loaded with, or None for a bare module."""
    card = _LABELS[module].card if module in _LABELS else getattr(module, "card", None)
    return card if isinstance(card, ModelCard) else None


def card_of(module: nn.Module) -> ModelCard:
    """Any module's card. A bare module declares an ensemble by an attribute `members`."""
    members = getattr(module, "members", None)
    name = module.name if isinstance(module, FunctionModel) else type(module).__name__
    return stated_card(module) or ModelCard(
        name=name, members=members if isinstance(members, int) else None
    )


def code_of(module: nn.Module) -> bytes:
    """What stands for this one module's code in the hash."""
    if isinstance(module, FromFlat) and module.layout:
        return module.layout.model_dump_json().encode()
    code = _LABELS[module].code if module in _LABELS else vars(module).get("code")
    return code if isinstance(code, bytes) else b""


def companions_of(module: nn.Module) -> list[Companions]:
    """The files that came with the module or with any of its parts, the outermost first."""
    found = (
        _LABELS[part].companions if part in _LABELS else vars(part).get("companions")
        for part in module.modules()
    )
    return [each for each in found if isinstance(each, Companions)]


def is_baseline(module: nn.Module) -> bool:
    """Whether all of its code is a baseline's. A Python file that loads a baseline may alter it."""
    own = vars(module).get("companions")
    return is_wrapper(module) and module not in _LABELS and getattr(own, "is_baseline", False)


def model_hash(model: nn.Module) -> str:
    """A hash of all that decides the outputs: weights, code, settings, and other files and data."""
    return identify(model).sha256


def identify(model: nn.Module) -> Identity:
    """The hash is the basic one unless the model has something that this leaves out."""
    extra: list[object] = []
    missed: list[str] = []
    counts: list[int | None] = []
    for part in _outermost(model):
        if part in _LABELS or not is_wrapper(part):
            held = Holdings(part, _LABELS[part].companions.ran if part in _LABELS else ())
            more, left = _from_file(_LABELS[part], held) if part in _LABELS else _bare(part, held)
            count = _count(part) + held.parameters
            is_whole = count > held.numbers and not held.missed
            counts.append(_known_count(part) if is_wrapper(part) else count if is_whole else None)
        else:
            own = vars(part).get("companions") or Companions()
            more, left = [*own.digests.items()], [*own.elsewhere, *own.missed]
            counts.append(_known_count(part))
        extra, missed = [*extra, *more], [*missed, *left]
    if stated_card(model) is None and is_wrapper(model):
        extra += getattr(model, "constraints", [])
    basic = _basic_hash(model)
    return Identity(
        hashlib.sha256(repr([basic, *extra]).encode()).hexdigest() if extra else basic,
        basic,
        tuple(dict.fromkeys(missed)),
        None if None in counts else sum(filter(None, counts)),
    )


def hash_warnings(identity: Identity) -> list[str]:
    """A module in memory seldom has its code hashed, and cannot be verified, so that is no news."""
    missed = [part for part in identity.not_hashed if not part.startswith(_CODE_OF)]
    if not missed:
        return []
    return [
        f"The model's hash does not cover {listing(missed)}, so two different models could share "
        "it. Put the model's own modules and data files in its folder."
    ]


def _outermost(module: nn.Module) -> Iterator[nn.Module]:
    """The parts within our own wrappers: a loaded folder or file, or a user's module."""
    if is_wrapper(module) and module not in _LABELS and "code" not in vars(module):
        for child in module.children():
            yield from _outermost(child)
    else:
        yield module


def _count(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def _known_count(module: nn.Module) -> int | None:
    """Of a loaded folder or file. Only a baseline's code is known to hide no numbers from torch."""
    for part in module.modules():
        if isinstance(part, FileModel) and (part.record or part.weights):
            return part.weights
    own = vars(module).get("companions")
    return _count(module) or (0 if own is not None and own.is_baseline else None)


def _bare(module: nn.Module, held: Holdings) -> tuple[list[object], list[str]]:
    """What the basic hash lacks of a module given in memory, and what stays unhashed."""
    settings = held.values - {None}
    if held.has_data or held.has_functions or settings or not module.state_dict():
        return [held.digest], sorted(held.missed)
    return [], [_CODE_OF + type(module).__name__]


def _from_file(label: Label, held: Holdings) -> tuple[list[object], list[str]]:
    """The same for `file.py:attribute`.

    Its files stand for it where they can, since what is computed from them may round differently
    on another machine. Its objects are hashed only where something else may have gone into them.
    """
    own = label.companions
    label.first_holdings = label.first_holdings or held.digest
    unwritten = held.values - own.constants - {None}
    # Whatever a checkpoint put into the `state_dict` is in the basic hash already.
    beyond_state = held.has_data or any(isinstance(v, float | str) for v in unwritten)
    more: list[object] = [
        pair for pair in own.digests.items() if beyond_state or not is_torch_file(pair[0])
    ]
    if (
        (held.has_data and own.draws)
        or (beyond_state and own.reads_unknown)
        or (unwritten and own.reads_environment)
        or held.digest != label.first_holdings
    ):
        return [*more, held.digest], [*own.elsewhere, *sorted(held.missed)]
    return more, [*own.elsewhere, *(sorted(held.missed) if own.reads_unknown else ())]


def _basic_hash(model: nn.Module) -> str:
    settings = card_of(model).model_dump(
        include={"options", "constraints", "normalisation"},
        exclude={"normalisation": {"targets"}},  # the scales themselves are among the weights
    )
    settings |= {"state": state} if (state := declared_state(model)) else {}
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode())
    for module in model.modules():
        # Git may check the code out with either line ending.
        digest.update(code_of(module).replace(b"\r\n", b"\n"))
    for name, values in sorted(model.state_dict().items()):
        if isinstance(values, Tensor):
            digest.update(f"{name}{tuple(values.shape)}".encode())
            digest.update(tensor_bytes(values))
    return digest.hexdigest()
