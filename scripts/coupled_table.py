"""Train and couple the baselines, and print the tables of docs/coupled.md.

python scripts/coupled_table.py control|baselines|year --out DIR

Finished models and runs in DIR are reused, so an interrupted table resumes.
"""

import argparse
import math
from pathlib import Path

from baseline_tables import ANY_TRACK, DETERMINISTIC, SEEDS, beside, header, row, train_once
from scipy.stats import kendalltau

import subgridbench as sb
from subgridbench.coupled import run as host_run
from subgridbench.coupled.scores import summarise
from subgridbench.coupled.speedy.control import control_physics
from subgridbench.coupled.speedy.experiment import set_up
from subgridbench.coupled.speedy.reference import PERTURBATION
from subgridbench.data.store import open_store
from subgridbench.models.spec import spec_of

DATA, DAYS = "climsim-mini", 30
RUNS = [(model, 0) for model in DETERMINISTIC] + [
    (model, seed) for model in ANY_TRACK if model not in DETERMINISTIC for seed in SEEDS
]
SHOWN = {
    "state_t": ("T (K)", 1),
    "state_q0001": ("q (g/kg)", 1e3),
    "cam_out_PRECC": ("Rain (mm/day)", 864e5),
}


def coupled(out, model, seed, days=DAYS):
    folder = train_once(out, model, DATA, seed)
    path = beside(folder, "coupled" if days == DAYS else f"coupled-{days}")
    if not path.exists():
        sb.couple(folder, DATA, days=days).save(path)
    return sb.Result.load(path)


def control(out):
    """The host's own physics as a model, from a perturbed start that no reference run had."""
    store = open_store(DATA)
    experiment = set_up(store, DAYS)
    host, start = experiment.host, experiment.start
    physics = control_physics(host, spec_of(store, store.track(None)))
    physics = host_run.perturbed(host, physics, start, PERTURBATION, seed=100)
    ended = host_run.run(host, physics, start, DAYS, out / DATA / "control")
    windows = [days for days in experiment.reference.windows if days <= DAYS]
    errors = {days: summarise(experiment, ended, days, "").rmse for days in windows}
    header("Days", *errors[DAYS])
    for days, by_name in errors.items():
        row(days, *(f"{each.model / each.noise_floor_max:.2f}" for each in by_name.values()))


def baselines(out):
    results = [coupled(out, model, seed) for model, seed in RUNS]
    # Figures are ranked as printed, so that a reader can redo the τ from the table.
    cheap = {
        "Offline skill": lambda result: round(result.skill.value, 3),
        "Column survival": lambda result: round(result.stability.survival, 2),
        "Growth rate (1/day)": lambda result: round(result.stability.response.growth_rate, 3),
    }
    header("Model", "Seed", *cheap, "Coupled days", *(label for label, _ in SHOWN.values()))
    for (model, seed), result in zip(RUNS, results, strict=True):
        skill, survival, growth = (figure(result) for figure in cheap.values())
        ended = result.stability.coupled
        errors = [
            f"{factor * ended.rmse[name].model:.2f}" if ended.rmse else "-"
            for name, (_, factor) in SHOWN.items()
        ]
        days = f"{ended.days_survived:.3g}"
        row(model, seed, f"{skill:.3f}", f"{survival:.0%}", f"{growth:.3f}", days, *errors)
    floor = next(r.stability.coupled.rmse for r in results if r.stability.coupled.rmse)
    errors = [f"{factor * floor[name].noise_floor:.3f}" for name, (_, factor) in SHOWN.items()]
    row("noise floor", "", "", "", "", "", *errors)

    def outcome(result):
        """Days survived, and among survivors the error of temperature: higher is better."""
        ended = result.stability.coupled
        error = round(ended.rmse["state_t"].model, 2) if ended.rmse else math.inf
        return ended.days_survived + 1 / error

    print()
    header("Cheap test", "Kendall's τ, all runs", "Networks alone")
    groups = (results, [r for r in results if r.model.name not in DETERMINISTIC])
    for label, figure in cheap.items():
        taus = [kendalltau(list(map(figure, g)), list(map(outcome, g))).statistic for g in groups]
        row(label, *(f"{tau:+.2f}" for tau in taus))


def year(out):
    header("Seed", "Days survived", "Failure", "Column vapour (kg/m²): first day, range")
    for seed in SEEDS:
        ended = coupled(out, "mlp-multistep", seed, days=365).stability.coupled
        failure, water = ended.failure, ended.budgets["water"]["model"]
        row(
            seed,
            f"{ended.days_survived:.0f}",
            f"`{failure.variable}` {failure.cause}, level {failure.level}" if failure else "None",
            f"{water[0]:.1f}, {min(water):.1f} to {max(water):.1f}",
        )


if __name__ == "__main__":
    tables = {table.__name__: table for table in (control, baselines, year)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--out", type=Path, required=True)
    arguments = parser.parse_args()
    tables[arguments.table](arguments.out)
