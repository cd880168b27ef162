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
training:
  epochs: 15
  batch_size: 256
  learning_rate: 0.001
  weight_decay: 0.01
  loss: mse
"""


def new_model(path: Path) -> None:
    if (path / CARD_FILE).exists():
        raise UserError(f"{path} already holds a model. Choose another name.")
    with staged_folder(path, marker=CARD_FILE, key=None) as (folder, _):
        name = json.dumps(path.resolve().name, ensure_ascii=False)
        card = _CARD.format(version=FORMAT_VERSION, name=name)
        (folder / CARD_FILE).write_text(card, encoding="utf-8")
        (folder / CODE_FILE).write_text(_CODE, encoding="utf-8")
