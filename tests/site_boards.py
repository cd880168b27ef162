"""Boards for the site's tests, made by varying one stored result."""

import json
from functools import cache
from pathlib import Path

import numpy as np

from subgridbench.board.entry import Card, Entry, write_entry
from subgridbench.results.result import Result
from subgridbench.results.sections import Speed
from subgridbench.scoring.bootstrap import interval
from subgridbench.scoring.skill import r2_and_draws, skill_of
from subgridbench.speed.history import append
from subgridbench.speed.report import SpeedReport

CPU, GPU = "Test chip (CPU, 1 thread)", "Test card"
_AS_CLIMSIM = {
    "aquaplanet": "climsim",
    "Q1": "ptend_t",
    "Q2": "ptend_q0001",
    "sL": "state_t",
    "qT": "state_q0001",
}


@cache
def _stored(task):
    text = (Path(__file__).parent / "formats" / "result-1.json").read_text(encoding="utf-8")
    for old, new in _AS_CLIMSIM.items() if task == "climsim" else ():
        text = text.replace(json.dumps(old), json.dumps(new))
    return text


def with_skill(result, skill, seed):
    """Gives the result that skill, with errors that are spread over the blocks at random."""
    random, r2 = np.random.default_rng(seed), {}
    for name, sums in result.bootstrap.sums.items():
        error = np.array(sums.variance) * random.uniform(0.8, 1.2, len(sums.variance))
        sums.error = (error * (1 - skill) * sum(sums.variance) / error.sum()).tolist()
        r2[name] = r2_and_draws(sums.error, sums.variance)
        result.variables[name].r2 = float(r2[name][0])
    result.bootstrap.method = "weighted"
    draws = skill_of(result.skill.groups, r2)
    result.skill.value = float(draws[0])
    result.skill.low, result.skill.high = interval(draws[1:])
    return result


def speed(rate, hardware=CPU):
    return Speed(
        hardware=hardware,
        device="cuda:0" if hardware == GPU else "cpu",
        columns_per_second=rate,
        quartiles=(rate, rate),
        batch_size=4096,
        calls=5,
        threads=1,
        torch_version="2",
    )


def result(skill, *, data="toy", task="aquaplanet", simulated=True, timed=None, seed=0, **dataset):
    made = Result.model_validate_json(_stored(task))
    changes = {"name": data, "simulated": simulated, "split": "test"} | dataset
    made.dataset = made.dataset.model_copy(update=changes)
    made.speed, made.ranked, made.unranked_reasons = timed, True, []
    return with_skill(made, skill, seed)


def add(root, name, made, **card):
    return write_entry(Entry(name=name, card=Card(**card), result=made), root)


def record_speed(root, name, day, rate, hardware=CPU):
    seconds = {"median_seconds": 1, "p99_seconds": 1, "calls": 5, "simulated_years_per_day": 1}
    timed = {"columns_per_second": rate, "quartiles": (rate, rate)} | seconds
    data = {"name": "toy", "fingerprint": "f", "simulated": True, "track": "standard"}
    machine = {"device": "cuda" if hardware == GPU else "cpu", "hardware": hardware, "host": CPU}
    report = SpeedReport(
        harness_version="0",
        created=f"2026-01-{day:02}T00:00:00Z",
        model={"name": name, "size": None, "sha256": "a", "parameters": 1, "flops_per_column": 1},
        dataset=data | {"time_step": 1, "samples": 1},
        machine=machine | {"threads": 1, "versions": {}},
        skill=0.5,
        variants=[{"backend": "eager", "precision": "fp32", "batch_size": 8, "on_device": timed}],
    )
    append(root / "speed", report)
