"""Train small networks, couple each, and record the cheap tests that might have predicted the run.

python -m scripts.studies.stability_study --work DIR

It fills the empty cells of stability_study.csv and then prints the analysis, so the same
command resumes the study, and `--networks 80` extends it. Networks and runs are kept in DIR. After
a change to the column tests, `--again columns` measures those afresh.
"""

import argparse
import math
import time
from functools import cache
from pathlib import Path

import torch

import subgridbench as sb
from scripts.studies.study_analysis import print_analysis
from scripts.studies.study_recipes import DATA, Recipe
from scripts.studies.study_table import DAYS, STAGES, read_table, write_table
from subgridbench.coupled.coupler import model_physics
from subgridbench.coupled.hindcasts import run_hindcasts, score_hindcasts
from subgridbench.coupled.reference import reference_of
from subgridbench.coupled.registry import set_up
from subgridbench.coupled.run import run
from subgridbench.coupled.scores import summarise
from subgridbench.data.store import open_store
from subgridbench.models.contract import bind
from subgridbench.models.loading.load import load_for
from subgridbench.progress import notice


@cache
def experiment():
    world = set_up(store := open_store(DATA))
    start = world.host.starts()[0]
    return world, world.host.first_state(start), reference_of(world, store, start, DAYS)


def on_host(model):
    whole = len(experiment()[0].share)
    return bind(model, open_store(DATA), None, torch.device("cpu"), whole)


def coupled(model, folder):
    world, start, reference = experiment()
    with on_host(model) as bound:
        ended = run(world, model_physics(world, bound), start, DAYS, folder / "run")
    section = summarise(world, reference, ended, DAYS, "")
    cells = {"days_survived": section.days_survived, "coupled_seconds": ended.seconds}
    cells |= first_days(section)
    if failure := section.failure:
        place = {"failure_level": failure.level, "failure_latitude": failure.latitude}
        return cells | place | {"failure": f"{failure.variable} {failure.cause}"}
    errors = section.rmse
    return cells | {
        "error_t": errors["state_t"].model,
        "error_q": 1e3 * errors["state_q0001"].model,
    }


def first_days(section):
    """What `couple --days 5` would have shown. A run that failed by then has infinite errors."""
    growth = section.error_growth
    heat, water = (
        {day: value or math.inf for day, value in zip(growth.lead_days, curve, strict=True)}
        for curve in (growth.rmse[name]["model"] for name in ("state_t", "state_q0001"))
    )
    lived = section.days_survived >= 5
    return {
        "early_seconds": min(5, section.days_survived) / section.days_per_second,
        "early_t": heat[5],
        "early_growth_t": heat[5] - heat[3] if lived else math.inf,
        "early_growth_q": 1e3 * (water[5] - water[3]) if lived else math.inf,
    }


def hindcasts(model, folder):
    world, _, reference = experiment()
    with on_host(model) as bound:
        runs = run_hindcasts(
            world, model_physics(world, bound), reference.hindcast_starts(), folder
        )
    section = score_hindcasts(world, runs, reference.hindcasts)
    cells = {"hindcast_seconds": sum(each.seconds for each in runs)}
    if section.failed:
        return dict.fromkeys(STAGES["hindcasts"], math.inf) | cells
    heat, water = section.errors["state_t"], section.errors["state_q0001"]
    return cells | {
        "hindcast_t": heat.rmse,
        "hindcast_q": 1e3 * water.rmse,
        "hindcast_largest_t": heat.largest,
    }


def columns(model, folder):
    began = time.process_time()
    result = sb.evaluate(model, DATA, only="offline,stability")
    found = result.stability
    return {
        "column_seconds": time.process_time() - began,
        "skill": result.skill.value,
        "verdict": found.verdict,
        "blow_up": found.blow_up.share,
        "survival": found.survival,
        "twin_distance": found.forced.twin_distance[-1],
        "drift_t": found.drift["state_t"].model,
        "added_water": found.water.added,
        "response_growth": found.response.growth_rate,
        "wave_growth": found.waves.growth_rate,
    }


MEASURES = {"coupled": coupled, "hindcasts": hindcasts, "columns": columns}


def complete(number, work, again=(), stages=tuple(STAGES)):
    """Fill one network's row, and save the table after each stage."""
    recipe, table = Recipe.draw(number), read_table()
    row = table.get(recipe.name, {})
    wanted = [name for name in stages if name in again or not row.get(STAGES[name][0])]
    if not wanted:
        return
    model = load_for(recipe.trained(work / "networks"), open_store(DATA), None)
    if row.get("sha256") != model.sha256[:12]:
        # Another machine trains other weights, so none of the row's measurements hold for them.
        row = {"name": recipe.name, "half": recipe.half, "sha256": model.sha256[:12]}
        row, wanted = row | recipe.settings, stages
    for name in wanted:
        notice(f"{recipe.name}: {name}")
        row |= dict.fromkeys(STAGES[name]) | MEASURES[name](model, work / "runs" / recipe.name)
        write_table(table | {recipe.name: row})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, required=True, help="folder of networks and runs")
    parser.add_argument("--networks", type=int, default=60)
    parser.add_argument("--again", choices=STAGES, action="append", default=[])
    arguments = parser.parse_args()
    for number in range(arguments.networks):
        complete(number, arguments.work, arguments.again)
    print_analysis()
