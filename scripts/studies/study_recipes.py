"""The small networks of the stability study, each drawn from its number alone.

Even numbers are for choosing tests and thresholds, and odd numbers for judging them.
"""

from dataclasses import dataclass

import numpy as np
import yaml

import subgridbench as sb

DATA = "climsim-mini"
CHOICES = {
    "width": (32, 64, 128, 192),
    "depth": (1, 2, 3),
    "activation": ("relu", "gelu", "silu"),
    "linear_skip": (False, False, True),
    "dropout": (0.0, 0.0, 0.1),
    "loss": ("mse", "huber", "l1"),
    "level_weight": (0.0, 0.0, 1.0),
    "input_clip": (None, None, 10.0, 4.0),
    "input_floor": (0.01, 0.01, 0.1, 1.0),
    "noise": (0.0, 0.0, 0.0, 0.05),
    "track": ("standard", "standard", "v1", "expanded"),
    "steps": (400, 800, 1200),
}
"""A value that is listed twice is twice as likely."""

TILTED_FROM = 12
TILTED = CHOICES | {
    "depth": (1, 2, 3, 3, 4),
    "linear_skip": (False, True),
    "dropout": (0.0, 0.0, 0.0, 0.0, 0.1),
    "loss": ("mse", "mse", "mse", "huber", "l1"),
    "input_clip": (None, None, None, None, None, 10.0),
    "input_floor": (0.001, 0.01, 0.1, 1.0),
    "noise": (0.0, 0.0, 0.0, 0.0, 0.0, 0.05),
    "track": ("standard", "v1", "expanded"),
    "steps": (200, 400, 800, 1200),
}
"""Too few of the first choosing networks failed, so later ones have fewer safeguards."""


@dataclass(frozen=True)
class Recipe:
    number: int
    settings: dict

    @classmethod
    def draw(cls, number):
        random = np.random.RandomState(number)  # the one generator whose stream never changes
        choices = TILTED if number >= TILTED_FROM else CHOICES
        return cls(number, {key: each[random.randint(len(each))] for key, each in choices.items()})

    @property
    def name(self):
        return f"net-{self.number:03d}"

    @property
    def half(self):
        return "judging" if self.number % 2 else "choosing"

    def card(self):
        """The content of model.yaml."""
        own = self.settings
        training = {"epochs": 100, "max_steps": own["steps"], "learning_rate": 0.004}
        training |= {key: own[key] for key in ("loss", "level_weight")}
        if own["noise"]:  # the trainer adds noise only to the first state of a rollout
            training |= {"rollout_steps": 1, "rollout_forcing": "held", "offline_weight": 10.0}
            training["rollout_noise"] = own["noise"]
        options = {key: own[key] for key in ("activation", "linear_skip", "dropout")}
        return {
            "name": self.name,
            "architecture": "mlp",
            "options": {"hidden": [own["width"]] * own["depth"], **options},
            "normalisation": {key: own[key] for key in ("input_clip", "input_floor")},
            "training": training,
        }

    def trained(self, work):
        """The network's folder under `work`. It is trained if it is not there yet."""
        out, source = work / self.name, work / "recipes" / self.name
        if not out.exists():
            source.mkdir(parents=True, exist_ok=True)
            (source / "model.yaml").write_text(yaml.safe_dump(self.card()))
            sb.train(source, DATA, out=out, track=self.settings["track"], seed=self.number)
        return out
