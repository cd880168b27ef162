"""`new`: a model folder that trains as it stands."""

import json
from pathlib import Path

from subgridbench.atomic import staged_folder
from subgridbench.errors import UserError
from subgridbench.models.card import CARD_FILE, CODE_FILE, FORMAT_VERSION

_CODE = '''\
"""A network on normalised tensors. `subgridbench train` adds the physical units."""

from torch import Tensor, nn

from subgridbench import Spec


class Network(nn.Module):
    def __init__(self, spec: Spec, width: int) -> None:
        super().__init__()
        self.spec = spec
        self.layers = nn.Sequential(
            nn.Linear(spec.input_size, width),
            nn.GELU(),
            nn.Linear(width, width),
            nn.GELU(),
            nn.Linear(width, spec.output_size),
        )

    def forward(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        # For convolutions or attention over levels, use spec.to_channels and spec.from_channels:
        # (batch, spec.input_channels, spec.levels) in, (batch, spec.output_channels, levels) out.
        return self.spec.unflatten(self.layers(self.spec.flatten(inputs)))


def build(spec: Spec, width: int = 256) -> nn.Module:
    """Called with the `options` of model.yaml."""
    return Network(spec, width)
'''

_CARD = """\
format_version: {version}
name: {name}
description: Two hidden layers.
options:
  width: 256
# The settings that are commented out show their defaults.
# constraints: []           # Such as [water], or on ClimSim [water, water_budget], against crashes.
# normalisation:
#   targets: standard       # Or std, hu, climsim or none, which all keep the sign.
#   input_floor: 0.01       # A level's least scale, as a share of the whole variable's.
#   input_clip: 10          # The largest standardised input. null turns clipping off.
training:
  epochs: 15
  batch_size: 256           # Samples, or rollouts, in a step.
  learning_rate: 0.001      # The highest rate of the schedule.
  weight_decay: 0.01        # Biases and the scales of normalisation layers do not decay.
  # Or huber, l1, balanced_l1, crps, or the network's own. Errors are divided by each variable's
  # standard deviation, and weighted as the skill is.
  loss: mse
  # max_steps: null         # Training ends here, if that comes before the last epoch.
  # method: gradient        # ridge solves for the last nn.Linear, with penalties chosen on val.
  # optimiser: adamw        # muon uses Muon for matrices of 16 by 16 or more, and AdamW elsewhere.
  # schedule: cosine        # It warms up for 5 % of the steps. cyclic has four shrinking peaks.
  # gradient_clip: 1        # The largest norm of the gradient.
  # level_weight: 0         # Of a second loss in which all levels, even thin ones, count equally.
  # average: 0              # The decay rate of a running average of the weights, which is kept.
  # patience: 10            # Stop after this many validations without improvement.
  # shuffle_megabytes: 64   # The shuffle buffer, which limits memory. Raise it for large datasets.
  # rollout_steps: 0        # Train through this many steps of the network's own predictions.
  # rollout_forcing: recorded  # Or held, or replayed.
  # rollout_noise: 0        # Added at the start of half the rollouts, in standard deviations.
  # rollout_decay_days: null   # The time in which to damp that noise. null asks for one step.
  # offline_weight: 0       # Of the one-step loss, for the targets that change the column.
"""


def new_model(path: Path) -> None:
    if (path / CARD_FILE).exists():
        raise UserError(f"{path} already holds a model. Choose another name.")
    with staged_folder(path, marker=CARD_FILE, key=None) as (folder, _):
        name = json.dumps(path.resolve().name, ensure_ascii=False)
        card = _CARD.format(version=FORMAT_VERSION, name=name)
        (folder / CARD_FILE).write_text(card, encoding="utf-8")
        (folder / CODE_FILE).write_text(_CODE, encoding="utf-8")
