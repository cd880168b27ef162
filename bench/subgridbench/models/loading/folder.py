"""Model folders: model.yaml, model.py and, once trained, weights.safetensors."""

import inspect
import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
import yaml
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import nn

from subgridbench.documents import as_arguments, quoted_numbers, read_yaml, to_yaml, validate
from subgridbench.errors import UserError, describe, unknown
from subgridbench.locations import content
from subgridbench.models.card import CARD_FILE, CODE_FILE, WEIGHTS_FILE, ModelCard
from subgridbench.models.constraints import Constrained
from subgridbench.models.loading.code import Program, users_code
from subgridbench.models.loading.foreign import TENSORFLOW, refusal
from subgridbench.models.loading.identity import code_of, companions_of
from subgridbench.models.loading.published import published_names
from subgridbench.models.loading.seeds import seed_folders
from subgridbench.models.normalise import Normalised
from subgridbench.models.spec import Spec
from subgridbench.tasks import get_task

SHIPPED = "trained"
"""A baseline's shipped weights are in baselines/NAME/trained/DATASET/TRACK/."""
_BUDGET = "energy_budget."


def baseline_names() -> list[str]:
    return sorted(path.parent.name for path in content("baselines").glob(f"*/{CARD_FILE}"))


def revisions(name: str) -> list[Path]:
    """Each model.py that a baseline has had, oldest first.

    The text of model.py enters a model's hash. So before a released one is changed, it is kept as
    baselines/NAME/revisions/N/model.py, for the weights that were trained with it.
    """
    folder = content("baselines") / name
    if shared := read_yaml(folder / CARD_FILE, ModelCard).architecture:
        return revisions(shared)
    earlier = folder.glob(f"revisions/*/{CODE_FILE}")
    return [*sorted(earlier, key=lambda path: int(path.parent.name)), folder / CODE_FILE]


def baseline_with(code: Path) -> str | None:
    """The `architecture` whose model.py is this one, byte for byte but for line endings."""

    def text(path: Path) -> bytes | None:
        return path.read_bytes().replace(b"\r\n", b"\n") if path.is_file() else None

    own = text(code)
    for name in baseline_names():
        if own and (content("baselines") / name / CODE_FILE).is_file():
            for number, path in enumerate(revisions(name), 1):
                if text(path) == own:
                    return name if number == 1 else f"{name}@{number}"
    return None


@dataclass(frozen=True)
class ModelFolder:
    path: Path
    card: ModelCard

    @classmethod
    def find(cls, model: str | os.PathLike[str]) -> "ModelFolder":
        """A model folder by its path, or else a baseline by its name."""
        text = os.fspath(model)
        path = Path(text).expanduser()
        if not (path / CARD_FILE).is_file():
            if isinstance(model, str) and text in baseline_names():
                path = content("baselines") / text
            elif seeds := seed_folders(path):
                raise UserError(
                    f"{text} is a set of seeds, and this takes one model. Give one of them, such "
                    f"as {seeds[0]}."
                )
            elif text in published_names():
                raise UserError(
                    f"{text} is a published network, and comes with no recipe. It can be "
                    "evaluated and coupled. Give a model's folder, or a baseline."
                )
            elif (path / "saved_model.pb").is_file():
                raise refusal(path, TENSORFLOW)
            elif path.exists():
                raise UserError(
                    f"{text} is not a folder with a {CARD_FILE}. Give a folder made by "
                    "`subgridbench new` or `train`."
                )
            elif isinstance(model, str) and path.name == text and not path.suffix:
                names = [*baseline_names(), *published_names()]
                raise unknown("model", text, [*names, "or a folder's path"])
            else:
                raise UserError(f"{text} does not exist. Give a model's folder, or a baseline.")
        card = read_yaml(path / CARD_FILE, ModelCard)
        for task in [
            *(card.tasks or {}),
            *(t for s in (card.sizes or {}).values() for t in s.tasks),
        ]:
            get_task(task)
        return cls(path, card)

    @property
    def code(self) -> Path:
        name = self.card.architecture
        if name is None:
            return self.path / CODE_FILE
        name, _, asked = name.partition("@")
        if name not in baseline_names():
            raise unknown("architecture", name, baseline_names())
        known = revisions(name)
        if not asked:  # weights that name no revision are older than the second
            return known[0 if self.is_trained else -1]
        numbered = {str(number): path for number, path in enumerate(known, 1)}
        if asked not in numbered:
            raise UserError(
                f"This release has no revision {asked} of {name}. Upgrade subgridbench, or correct "
                f"`architecture` in {self.path / CARD_FILE}."
            )
        return numbered[asked]

    @property
    def is_trained(self) -> bool:
        return self.card.trained is not None or (self.path / WEIGHTS_FILE).exists()

    @property
    def is_baseline(self) -> bool:
        return self.path.parent == content("baselines")

    def shipped(self, fingerprint: str, track: str | None) -> Path | None:
        """The folder of a baseline's weights for that dataset and track, if they ship."""
        for path in self.path.glob(f"{SHIPPED}/*/*/{CARD_FILE}") if self.is_baseline else ():
            trained = read_yaml(path, ModelCard).trained if path.parent.name == track else None
            if trained and trained.fingerprint == fingerprint:
                return path.parent
        return None

    def load(self) -> nn.Module:
        """The finished model."""
        path = self.path / WEIGHTS_FILE
        if not self.is_trained:
            name = self.path.name if self.is_baseline else self.path
            raise UserError(
                f"{self.card.name} is not trained. Run `subgridbench train {name} --data DATA "
                "--out DIR`, then give DIR."
            )
        try:
            with safe_open(path, "pt") as file:
                spec = validate(json.loads((file.metadata() or {})["spec"]), Spec, path)
                weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        except (SafetensorError, OSError, KeyError, ValueError) as error:
            raise UserError(
                f"{path} is missing or damaged ({describe(error)}). Copy it, or train again."
            ) from None
        with torch.random.fork_rng(devices=[]):  # loading must not move the caller's generator
            model = assemble(self.code, self.card, spec)
        try:
            self._load_budget(model, weights)
            normalised(model).load_state_dict(weights)
        except RuntimeError as error:
            detail = str(error).strip().splitlines()[-1].strip()[:200]
            raise UserError(
                f"{path} does not fit the network that {CODE_FILE} builds ({detail}). "
                "Restore the code and options that it was trained with, or train again."
            ) from None
        return model.eval()

    def _load_budget(self, model: nn.Module, weights: dict[str, torch.Tensor]) -> None:
        """Take the energy budget's fit out of `weights`. It stays unused if the card drops it."""
        names = [name for name in weights if name.startswith(_BUDGET)]
        fitted = {name.removeprefix(_BUDGET): weights.pop(name) for name in names}
        if not isinstance(model, Constrained) or model.energy is None:
            return
        if not fitted:
            raise UserError(
                f"The constraint energy_budget needs a fit to the training data, which {self.path} "
                f"lacks. Take it out of {CARD_FILE}, and run `subgridbench constrain {self.path} "
                "--add energy_budget --data DATA --out DIR`."
            )
        model.energy.load_state_dict(fitted)


def assemble(code: Path, card: ModelCard, spec: Spec) -> nn.Module:
    """An architecture with fresh weights, inside its normalisation and constraints."""
    program = run_architecture(code)
    build = program.attribute("build")
    card = _with_members_option(card, build)
    fix = f"{quoted_numbers(card.options)}Correct it, or the options in {CARD_FILE}."
    with program.running(), users_code(f"build() of {code}", fix):
        network = build(spec, **as_arguments(card.options, build))
    if not isinstance(network, nn.Module):
        raise UserError(f"build() of {code} returned a {type(network).__name__}. Return a Module.")
    model: Normalised | Constrained = Normalised(network, spec, card.normalisation, card.state)
    if card.constraints:
        model = Constrained(model, spec, card.constraints)
    model.card, model.code = card, program.text
    model.companions = program.companions(card.files or (), card.options.values())
    return model


def _with_members_option(card: ModelCard, build: Callable[..., object]) -> ModelCard:
    """`members` as one of the options, and so in the hash, if `build` needs to be told it."""
    if card.members and card.options.get("members", card.members) != card.members:
        raise UserError(
            f"{card.name} has `members: {card.members}`, and {card.options['members']} under "
            f"`options`. Remove it from the options in {CARD_FILE}: build() is given it anyway."
        )
    try:
        asked = inspect.signature(build).parameters.get("members")
    except (TypeError, ValueError):  # calling it will say what is wrong
        return card
    if not card.members or asked is None or asked.default == card.members:
        return card
    return card.model_copy(update={"options": card.options | {"members": card.members}})


def run_architecture(code: Path) -> Program:
    """A baseline's code runs without the user's trust, so it may import nothing from beside it."""
    is_baseline = code.is_relative_to(content("baselines")) or baseline_with(code) is not None
    return Program.run(code, alone=is_baseline)


def normalised(model: nn.Module) -> Normalised:
    """The part of an assembled model that holds its weights."""
    return next(module for module in model.modules() if isinstance(module, Normalised))


def write_folder(path: Path, model: nn.Module, card: ModelCard) -> None:
    core = normalised(model)
    tensors = core.state_dict()
    if isinstance(model, Constrained) and model.energy is not None:
        tensors |= model.energy.state_dict(prefix=_BUDGET)
    # Copies, since safetensors refuses tensors that share memory, as tied weights do.
    weights = {name: t.detach().cpu().contiguous().clone() for name, t in tensors.items()}
    metadata = {"spec": core.spec.model_dump_json(exclude_none=True)}
    (path / WEIGHTS_FILE).write_bytes(save(weights, metadata))
    (path / CODE_FILE).write_bytes(code_of(model))
    companions = companions_of(model)[0]
    companions.write(path)
    write_card(path, card.model_copy(update={"files": companions.inside or None}))


def write_card(path: Path, card: ModelCard) -> None:
    """A model that `train` did not make is written without the settings that only `train` reads."""
    data = yaml.safe_load(text := to_yaml(card))
    if card.file and not card.trained:
        stated = {"format_version", *card.model_dump(exclude_defaults=True)}
        data = {key: value for key, value in data.items() if key in stated}
        text = yaml.safe_dump(data, sort_keys=False, allow_unicode=True, width=100)
    (path / CARD_FILE).write_text(text, encoding="utf-8")
