"""Print the table of docs/state.md: Ukkonen's two v4 networks on consecutive steps of ClimSim.

python -m scripts.manual.published_networks FOLDER DATA

FOLDER is the folder rnn of github.com/peterukk/ClimSim, at commit 80ebe19. DATA is a store that
`subgridbench data import climsim` made from consecutive steps.
"""

import argparse
from pathlib import Path

import torch

import subgridbench as sb
from scripts.board.baseline_tables import header, row
from subgridbench.data.store import open_store
from subgridbench.models.contract import bind
from subgridbench.scoring.offline import Scorer

RUNS = {
    "without memory": ("v4_rnn", True),
    "with memory": ("v4_rnn-memory", True),
    "with memory, reset at every step": ("v4_rnn-memory", False),
}


@torch.no_grad()
def skills(model, store, carry):
    """The skill over all times, and at each one."""
    split, state, each = store.split("test"), None, []
    whole = Scorer(store, "test", store.targets, skill_only=True)
    torch.manual_seed(0)
    for time in range(len(split.seconds)):
        times = slice(time, time + 1)
        batch = split.read(times, [*model.spec.inputs, *store.targets])
        outputs, state = model.advance(batch.inputs(list(model.spec.inputs)), state)
        state = state if carry and split.continues[time] else None
        alone = Scorer(store, "test", store.targets, skill_only=True)
        for scorer in (whole, alone):
            scorer.add(times, batch, outputs)
        each.append(alone.skill().value)
    return [whole.skill().value, *each]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("data")
    arguments = parser.parse_args()
    store = open_store(arguments.data)
    header(
        "Network", "All steps", "Step 1", *map(str, range(2, len(store.split("test").seconds) + 1))
    )
    for label, (name, carry) in RUNS.items():
        file = arguments.folder / f"{name}_wrapper_constrained_huber.pt"
        loaded = sb.load_model(file, layout="climsim-v4-rnn")
        with bind(loaded, store, None, torch.device("cpu")) as model:
            row(label, *(f"{skill:.2f}" for skill in skills(model, store, carry)))
