"""Make the runs and the table of results in docs/climsim-host.md.

python -m scripts.manual.climsim_host_runs --out DIR --published DIR [--days N] [NAME ...]

`--published` is the folder rnn of github.com/peterukk/ClimSim, at commit 80ebe19.
Each run resumes, and a finished one is not repeated. coupled_table.py prints the baselines' table.
"""

import argparse
import time
from pathlib import Path

import torch
from torch import nn

import subgridbench as sb
from subgridbench.data.store import open_store
from subgridbench.harness.couple import run_coupled
from subgridbench.hosts.climsim import experiment as climsim
from subgridbench.models.loading.load import load
from subgridbench.physics.constants import DAY
from subgridbench.results.coupled import Coupled

DATA, DAYS = "climsim-lite", 30
PUBLISHED = {
    "lstm": "v4_rnn_wrapper_constrained_huber.pt",
    "lstm-memory": "v4_rnn-memory_wrapper_constrained_huber.pt",
    "lstm-second": "v4_rnn_wrapper_constrained.pt",
    "physrnn": "saved_models/physRNN_physRad-12_nreg12_lr0.0007.neur112-112_nx21_xv4_mp1_num16174"
    "_BEST_script_cpu_wrapped.pt",
}
SHOWN = {"state_t": 1, "state_q0001": 1e3, "state_u": 1, "state_q0002": 1e6, "state_q0003": 1e6}
MM_PER_DAY = 1e3 * DAY


class Scaled(nn.Module):
    """Every tendency, and the precipitation, times 0.7."""

    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, inputs):
        return {
            name: 0.7 * values if name.startswith(("ptend", "cam_out_PREC")) else values
            for name, values in self.model(inputs).items()
        }


class Runaway(nn.Module):
    """Heating that makes any departure from the first temperature grow by e in five days."""

    def __init__(self, model):
        super().__init__()
        self.model, self.state = model, {"first": (60,)}

    def forward(self, inputs):
        now = inputs["state_t"].clone()
        first = torch.where(inputs["first"] > 0, inputs["first"], now)
        outputs = self.model(inputs)
        return outputs | {"ptend_t": outputs["ptend_t"] + (now - first) / (5 * DAY), "first": first}


@torch.no_grad()
def noisy(model):
    """Every weight with a random error of 10 %."""
    generator = torch.Generator().manual_seed(0)
    for weights in model.parameters():
        weights *= 1 + 0.1 * torch.randn(weights.shape, generator=generator)
    return model


SPOILED = {"lstm-scaled": Scaled, "lstm-runaway": Runaway, "lstm-noisy": noisy}
NAMES = (*PUBLISHED, *SPOILED)


def make(name, published, days):
    store, track = open_store(DATA), "expanded"
    layout = "climsim-v4-physrnn" if name == "physrnn" else "climsim-v4-rnn"
    model = sb.load_model(published / PUBLISHED.get(name, PUBLISHED["lstm"]), layout=layout)
    model = SPOILED[name](model) if name in SPOILED else model
    experiment, began = climsim.set_up(store, days), time.process_time()
    seen, cpu = climsim.offered(store), torch.device("cpu")
    run = run_coupled(experiment, load(model), store, seen, track, days, cpu)
    print(f"{name}: {run.days_survived:.1f} days in {time.process_time() - began:.0f} CPU seconds")
    return run


def line(*cells):
    texts = [f"{cell:#.3g}" if isinstance(cell, float) else cell or "" for cell in cells]
    print("|", " | ".join(texts), "|")


def errors(run, who):
    if not run.rmse:
        return [None] * (len(SHOWN) + 1)
    factors = SHOWN | {"cam_out_PRECC": MM_PER_DAY}
    values = {name: getattr(run.rmse[name], who) for name in factors}
    return [values[name] and values[name] * factor for name, factor in factors.items()]


def table(runs):
    header = ("Model", "Days survived", "T", "q", "u", "Liquid", "Ice", "Rain", "Global rain")
    line(*header, "Water floor", "Failure")
    line(*["---"] * (len(header) + 2))
    for name, run in runs.items():
        rain = run.mean_precipitation and run.mean_precipitation["model"] * MM_PER_DAY
        floor, failure = run.limiters["water_floor"].whole_run, str(run.failure or "")
        line(name, f"{run.days_survived:.3g}", *errors(run, "model"), rain, floor, failure)
    if run := next((run for run in runs.values() if run.rmse), None):
        line("climatology run", None, *errors(run, "climatology"), None)
        rain = run.mean_precipitation["reference"] * MM_PER_DAY
        line("reference, sampling error", None, *errors(run, "noise_floor"), rain)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--published", type=Path, required=True)
    parser.add_argument("--days", type=int, default=DAYS)
    args = parser.parse_args()
    if strange := set(args.names) - set(NAMES):
        parser.error(f"Unknown runs: {', '.join(sorted(strange))}")
    args.out.mkdir(parents=True, exist_ok=True)
    paths = {name: args.out / f"{name}.json" for name in NAMES}
    for name in args.names:
        if not paths[name].exists():
            paths[name].write_text(make(name, args.published, args.days).model_dump_json())
    done = {name: path for name, path in paths.items() if path.exists()}
    runs = {name: Coupled.model_validate_json(path.read_text()) for name, path in done.items()}
    table(runs)


if __name__ == "__main__":
    main()
