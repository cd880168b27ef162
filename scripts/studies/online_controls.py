"""Couple models whose right outcome is known, and check that the online ranking gives it.

python -m scripts.studies.online_controls --out DIR --runs DIR [--published DIR] [NAME ...]

The runs are on climsim-lite's val split. `--runs` holds the baselines that shipped_board.py
trained, and `--published` is the folder rnn of github.com/peterukk/ClimSim at commit 80ebe19.
Each control takes 5 to 60 minutes, and finished ones are kept in `--out`. The exit status is 1 if
any outcome is wrong.
"""

import argparse
import sys
from pathlib import Path

import torch
from sklearn.linear_model import Ridge
from torch import nn

import subgridbench as sb
from scripts.board.baseline_tables import header, row, run_folder
from subgridbench.coupled.scorecard import scorecard
from subgridbench.physics.constants import DAY
from subgridbench.report.text import number
from subgridbench.tasks import get_task

DATA = "climsim-lite"
TENDENCIES = {each.name: each.tendency for each in get_task("climsim").prognostics}
PHYSRNN = (
    "saved_models/physRNN_physRad-12_nreg12_lr0.0007.neur112-112_nx21_xv4_mp1_num16174"
    "_BEST_script_cpu_wrapped.pt"
)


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


def controls(runs, published):
    """For each: how it is made, and its outcome or the check that it must fail."""

    def trained(name):
        return sb.load_model(run_folder(runs, name, DATA))

    good = "unet-constrained"
    return {
        "climatology": (lambda: trained("climatology"), "skill 0"),
        "zeros": (lambda: Scaled(trained("climatology"), 0), "no skill"),
        "anchor": (lambda: Pulled(1), "response"),
        "crutch-10": (lambda: Pulled(10, trained(good)), "response"),
        "crutch-30": (lambda: Pulled(30, trained(good)), "response"),
        "wind-crutch-30": (lambda: Pulled(30, trained(good), ["state_u"]), "wind_response"),
        "doubled-rain": (lambda: Scaled(trained(good), 2, ["cam_out_PRECC"]), "rain"),
        "rnn-memory": (lambda: trained("rnn-memory"), "added_water"),
        "rnn-constrained": (lambda: sb.constrain(trained("rnn"), DATA), "passes"),
        "physrnn": (
            lambda: sb.load_model(published / PHYSRNN, layout="climsim-v4-physrnn"),
            "passes",
        ),
    }


def is_right(online, expected):
    failed = {name for name, check in online.checks.items() if not check.passed}
    if online.crash:
        return expected not in ("skill 0", "passes")
    if expected == "passes":  # the dataset lacks the inputs to score a published network offline
        return not failed - {name for name in failed if online.checks[name].value is None}
    skill = online.skill.value
    return {"skill 0": abs(skill) < 0.02, "no skill": skill < 0}.get(expected, expected in failed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--runs", type=Path, required=True)
    parser.add_argument("--published", type=Path, default=Path("rnn"))
    args = parser.parse_args()
    known, found = controls(args.runs, args.published), {}
    if strange := set(args.names) - set(known):
        parser.error(f"Unknown controls: {', '.join(strange)}. Choose from {', '.join(known)}.")
    for name in args.names or known:
        if not (path := args.out / f"{name}.json").exists():
            sb.couple(known[name][0](), DATA, protocol="month", split="val").save(path)
        result = sb.Result.load(path)
        found[name] = scorecard(result.online, result.skill.value)
    checks = list(dict.fromkeys(name for online in found.values() for name in online.checks))
    header("Control", "Days", "Online skill", *checks, "Expected", "Right")
    for name, online in found.items():
        values = (number(online.checks[c].value if online.checks else None, ".3g") for c in checks)
        skill, expected = number(online.skill and online.skill.value, ".2f"), known[name][1]
        right = "yes" if is_right(online, expected) else "NO"
        row(f"`{name}`", f"{online.days_survived:.3g}", skill, *values, expected, right)
    sys.exit(not all(is_right(online, known[name][1]) for name, online in found.items()))


if __name__ == "__main__":
    main()
