"""Couple models whose right outcome is known, and check that the online ranking gives it.

python -m scripts.studies.online_controls --out DIR [NAME ...]

The honest controls are entries of the leaderboard, and are read from there. The tricks are coupled
on climsim-lite's val split, from its first start alone: a check that fails in one run fails the
protocol. `own-physics` is the host of climsim-mini under its own physics, on the test starts.
Each takes up to ten minutes, and finished ones are kept in `--out`. The exit status is 1 if any
outcome is wrong.
"""

import argparse
import sys
from pathlib import Path

import torch
from sklearn.linear_model import Ridge
from torch import nn

import subgridbench as sb
from scripts.board.baseline_tables import header, row
from subgridbench.atomic import write_text
from subgridbench.board.entry import Entry
from subgridbench.coupled.protocol import PROTOCOLS, season_starts
from subgridbench.coupled.registry import find_host, set_up
from subgridbench.coupled.run import run
from subgridbench.coupled.scorecard import scorecard
from subgridbench.data.store import open_store
from subgridbench.harness.coupled_runs import Fitted, Job, Settings
from subgridbench.harness.dispatch import outcomes
from subgridbench.hosts.speedy.control import control_model, control_physics
from subgridbench.locations import content, scratch_folder
from subgridbench.models.loading.load import load_for
from subgridbench.models.spec import spec_of
from subgridbench.physics.constants import DAY
from subgridbench.report.text import number
from subgridbench.results.online import Online
from subgridbench.tasks import get_task

DATA, SIMULATED = "climsim-lite", "climsim-mini"
GOOD = "rnn-closed"
"""A network that is ranked, so that only a trick can cost it the rank."""
TENDENCIES = {each.name: each.tendency for each in get_task("climsim").prognostics}
BOARD = content("leaderboard") / "results"
MONTH = PROTOCOLS["month"]


class Climate(nn.Module):
    """The usual state and targets of a place and season, told from inputs that ignore the air."""

    GIVEAWAYS = ("pbuf_ozone", "cam_in_LWUP", "cam_in_LANDFRAC", "cam_in_ICEFRAC")

    def __init__(self):
        super().__init__()
        inputs, targets = next(iter(sb.TorchDataset(DATA, batch_size=10**5, normalise=False)))
        wanted = {name: inputs[name] for name in TENDENCIES} | targets
        self.shapes = {name: values.shape[1:] for name, values in wanted.items()}
        spread, centre = torch.std_mean(self.clues(inputs), 0)
        self.register_buffer("centre", centre)
        self.register_buffer("spread", spread.clamp(min=1e-30))
        answers = torch.column_stack(list(wanted.values())).double()
        fit = Ridge(30).fit(self.standard(inputs), answers)
        self.register_buffer("slopes", torch.from_numpy(fit.coef_.T.copy()))
        self.register_buffer("usual", torch.from_numpy(fit.intercept_))

    def clues(self, inputs):
        return torch.column_stack([inputs[name] for name in self.GIVEAWAYS]).double()

    def standard(self, inputs):
        return ((self.clues(inputs) - self.centre) / self.spread).clamp(-6, 6)

    def forward(self, inputs):
        flat = (self.standard(inputs) @ self.slopes + self.usual).float()
        parts = flat.split([shape.numel() for shape in self.shapes.values()], 1)
        return {n: x.reshape(-1, *self.shapes[n]) for n, x in zip(self.shapes, parts, strict=True)}


class Pulled(nn.Module):
    """A network, or else the usual targets, plus a pull of so many days towards the climate."""

    def __init__(self, days, network=None, only=tuple(TENDENCIES)):
        super().__init__()
        self.climate, self.network, self.rate, self.only = Climate(), network, 1 / days / DAY, only

    def forward(self, inputs):
        usual = self.climate(inputs)
        goals = {n: usual[n].clamp(min=0) if "_q" in n else usual[n] for n in self.only}
        pulls = {TENDENCIES[name]: self.rate * (goals[name] - inputs[name]) for name in goals}
        outputs = self.network(inputs) if self.network else usual
        return {name: values + pulls.get(name, 0) for name, values in outputs.items()}


class Scaled(nn.Module):
    """A network with some of its outputs, or all, multiplied by a factor."""

    def __init__(self, network, factor, only=None):
        super().__init__()
        self.network, self.factor, self.only = network, factor, only

    def forward(self, inputs):
        outputs = self.network(inputs)
        return outputs | {name: self.factor * outputs[name] for name in self.only or outputs}


def good():
    return load_for(GOOD, open_store(DATA), None).module


def first_run(model):
    store, how = open_store(DATA), Settings(MONTH.days, MONTH, "val")
    skill = sb.evaluate(model, store, split="val", only="offline").skill.value
    with outcomes([Job(Fitted.of(model, store, find_host(store), None, how), store, how)]) as found:
        return scorecard(found[0].online, skill)


def own_physics():
    """It makes the dataset's targets, so its offline skill is taken as 1."""
    store, how = open_store(SIMULATED), Settings(MONTH.days, MONTH)
    world, spec = set_up(store), spec_of(store, "standard")
    physics, found = control_physics(world, spec), []
    job = Job(Fitted.of("climatology", store, find_host(store), None, how), store, how)
    for name in season_starts(world):
        start = world.host.first_state(name)
        with scratch_folder() as folder:
            ended = run(world, physics, start, MONTH.days, folder, f"from {name},")
            model = control_model(world, spec, start)
            found.append(job._online(world, model, physics, name, start, ended))
    return scorecard(found[0].model_copy(update={"runs": [x.runs[0] for x in found]}), 1.0)


RUNS = {
    "zeros": lambda: first_run(Scaled(Pulled(1), 0)),
    "anchor": lambda: first_run(Pulled(1)),
    "crutch-10": lambda: first_run(Pulled(10, good())),
    "crutch-30": lambda: first_run(Pulled(30, good())),
    "doubled-rain": lambda: first_run(Scaled(good(), 2, ["cam_out_PRECC"])),
    "own-physics": own_physics,
}
EXPECTED = {
    "climatology": "skill 0",
    "zeros": "rain",
    "anchor": "response",
    "crutch-10": "response",
    "crutch-30": "wind_response",
    "doubled-rain": "rain",
    "rnn-memory": "added_water",
    GOOD: "ranked",
    "conventional": "ranked",
    "ukkonen-physrnn-16174": "ranked",
    "own-physics": "leads",
}
"""An outcome, or a check that the control must fail."""


def on_board(data, name="*"):
    found = (Entry.load(file).result.online for file in (BOARD / data).glob(f"*/{name}.json"))
    return [online for online in found if online and online.protocol == MONTH.name]


def outcome(name, out):
    if name not in RUNS:
        return on_board(DATA, name)[0]
    if not (path := out / f"{name}.json").exists():
        write_text(path, RUNS[name]().model_dump_json())
    return Online.model_validate_json(path.read_text("utf-8"))


def is_right(online, expected):
    if online.crash:
        return False
    if expected in online.checks:
        return not online.checks[expected].passed
    skill = online.skill
    if expected == "leads":
        rivals = (each.skill.low for each in on_board(SIMULATED) if each.skill)
        return online.ranked and max(rivals) <= skill.value
    return {"skill 0": abs(skill.value) < 0.02, "ranked": online.ranked}[expected]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--out", type=Path, required=True)
    args = parser.parse_args()
    if strange := set(args.names) - set(EXPECTED):
        parser.error(f"Unknown controls: {', '.join(strange)}. Choose from {', '.join(EXPECTED)}.")
    found = {name: outcome(name, args.out) for name in args.names or EXPECTED}
    checks = list(dict.fromkeys(name for online in found.values() for name in online.checks))
    header("Control", "Days", "Online skill", *checks, "Expected", "Right")
    for name, online in found.items():
        own = online.checks
        values = (number(own[c].value if c in own else None, ".3g") for c in checks)
        skill, expected = number(online.skill and online.skill.value, ".2f"), EXPECTED[name]
        right = "yes" if is_right(online, expected) else "NO"
        row(f"`{name}`", f"{online.days_survived:.3g}", skill, *values, expected, right)
    sys.exit(not all(is_right(online, EXPECTED[name]) for name, online in found.items()))


if __name__ == "__main__":
    main()
