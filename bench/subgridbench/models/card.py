"""model.yaml: a recipe before training, and the record of it afterwards."""

from pathlib import PureWindowsPath
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, PositiveFloat

from subgridbench.documents import Document, validate
from subgridbench.errors import unknown
from subgridbench.models.trained import Trained
from subgridbench.tasks.flat import StateShapes

FORMAT_VERSION = 1
CARD_FILE, CODE_FILE, WEIGHTS_FILE = "model.yaml", "model.py", "weights.safetensors"

Constraint = Literal[
    "phase", "tropopause", "water", "precipitation",
    "cloud_cap", "saturation", "water_budget", "momentum_budget", "energy_budget",
]  # fmt: skip


def is_inside(name: str) -> bool:
    """Whether a path stays within the folder that it starts from, on any system."""
    path = PureWindowsPath(name)
    return not path.anchor and ".." not in path.parts


def _inside(name: str) -> str:
    if not is_inside(name):
        raise ValueError("must be a path inside the model's folder")
    return name


class Training(Document):
    """docs/models.md explains each setting."""

    method: Literal["gradient", "ridge"] = "gradient"
    epochs: int = Field(default=20, ge=1)
    max_steps: int | None = Field(default=None, ge=1)
    batch_size: int = Field(default=256, ge=2)
    optimiser: Literal["adamw", "muon"] = "adamw"
    learning_rate: float = Field(default=1e-3, gt=0)
    weight_decay: float = Field(default=0.01, ge=0)
    schedule: Literal["cosine", "cyclic"] = "cosine"
    loss: Literal["mse", "huber", "l1", "balanced_l1", "crps", "own"] = "mse"
    level_weight: float = Field(default=0.0, ge=0)
    gradient_clip: float = Field(default=1.0, gt=0)
    average: float = Field(default=0.0, ge=0, lt=1)
    patience: int = Field(default=10, ge=1)
    rollout_steps: int = Field(default=0, ge=0)
    rollout_forcing: Literal["recorded", "held", "replayed"] = "recorded"
    rollout_noise: float = Field(default=0.0, ge=0)
    rollout_decay_days: float | None = Field(default=None, gt=0)
    offline_weight: float = Field(default=0.0, ge=0)
    shuffle_megabytes: int = Field(default=64, ge=1)


class Normalisation(Document):
    input_floor: float = Field(default=0.01, ge=0)
    input_clip: float | None = Field(default=10.0, gt=0)
    targets: str | dict[str, str | PositiveFloat] | None = None
    """A scaling's name; or for some targets a name, or a factor that they are multiplied by."""


class Override(Document):
    """Settings that replace the card's own, key by key."""

    options: dict[str, Any] = {}
    training: dict[str, Any] = {}
    normalisation: dict[str, Any] = {}
    constraints: list[Constraint] | None = None
    """If given, these replace the whole list."""


class Size(Override):
    tasks: dict[str, Override] = {}


class ModelCard(Document):
    format_version: int = FORMAT_VERSION
    name: str = Field(min_length=1)
    description: str = ""
    architecture: str | None = None
    """A baseline whose model.py serves in place of the folder's own. NAME@N is its Nth revision."""
    file: str | None = None
    """In place of model.py and its weights: a model file in the folder, or `file.py:attribute`."""
    files: list[Annotated[str, AfterValidator(_inside)]] | None = None
    """Other files in the folder that the model's code needs."""
    layout: str | None = None
    """For a `file` of plain tensors: a layout's name, or a YAML file in the folder."""
    members: int | None = Field(default=None, ge=2)
    """The length of the outputs' leading axis, for an ensemble. `build` gets it, if it asks."""
    state: StateShapes | None = None
    """Tensors that the model hands from one time step to the next, with one column's shape."""
    options: dict[str, Any] = {}
    constraints: list[Constraint] = []
    normalisation: Normalisation = Normalisation()
    training: Training = Training()
    tasks: dict[str, Override] | None = None
    sizes: dict[str, Size] | None = None
    """The first is the default."""
    trained: Trained | None = None

    def size(self, name: str | None) -> str | None:
        """`name` if the card has that size, or the default for None."""
        if name is not None and name not in (self.sizes or {}):
            raise unknown(f"size of {self.name}", name, self.sizes or ["(none: leave it out)"])
        return name or next(iter(self.sizes or {}), None)

    def resolve(self, task: str, size: str | None, last: Override) -> "ModelCard":
        """The settings for one run: the card's, then the task's, the size's, and `last`."""
        chosen = (self.sizes or {}).get(self.size(size) or "", Size())
        data = self.model_dump(exclude={"architecture", "tasks", "sizes", "trained"})
        for override in ((self.tasks or {}).get(task), chosen, chosen.tasks.get(task), last):
            for section in Override.model_fields if override else ():
                if (own := getattr(override, section)) is not None:
                    data[section] = data[section] | own if isinstance(own, dict) else own
        return validate(data, ModelCard, f"The settings of {self.name}")
