"""Boards for the site's tests, made by varying one stored result."""

import json
from functools import cache
from pathlib import Path

import numpy as np

from subgridbench.board.entry import Card, Entry, write_entry
from subgridbench.coupled.scorecard import scorecard
from subgridbench.results.coupled import Coupled
from subgridbench.results.online import Online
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


def coupled(made, skill=None, *, scatter=0.01, crash=None, pull=1.0, **section):
    """Gives a climsim result made-up runs of a month with about that online skill.

    `crash` is the day of the protocol on which it ends, and a `pull` of 100 fails a check.
    """
    runs = []
    for number in range(3):
        run = {"start": f"start {number}", "seed": number, "sha256": made.model.sha256}
        run |= {"days_survived": 30, "failure": None, "seconds": 100, "replay": None, "sums": None}
        runs.append(run)
        if crash is not None and crash < 30 * (number + 1):
            place = {"variable": "state_t", "level": 0, "latitude": 0, "longitude": 0}
            failure = place | {"day": crash % 30, "cause": "too high"}
            run |= {"days_survived": crash % 30, "failure": failure}
            break
        error = 4 * (1 - (skill or 0)) * (1 + scatter * (number - 1))
        run["sums"] = {
            "errors": {"state_t": {"squared": [error**2], "climatology": 4, "noise_floor": 0.1}},
            "weather": {"state_t": {"model": 1, "reference": 1}},
            "rain": None, "mean_rain": None, "rain_shares": {}, "added_water": 0,
            "response": {"1": pull},
        }  # fmt: skip
    about = {"protocol": "month", "host": "toy", "host_version": 1, "split": "test", "days": 30}
    about |= {"starts": 3, "groups": {"temperature": ["state_t"]}, "latitudes": [0]}
    about |= {"rain_edges": [], "hardware": CPU, "caveat": "A toy host."} | section
    made.online = scorecard(Online(**about, runs=runs), made.skill.value)
    made.schema_version = 3
    return made


def old_run(days=30, survived=30, error=3.0):
    """A coupled run under no protocol."""
    place = {"variable": "state_t", "level": 0, "latitude": 0, "longitude": 0}
    errors = {"model": error, "noise_floor": 0.3, "noise_floor_max": 0.3, "climatology": 4}
    ended = {"failure": place | {"day": survived, "cause": "too high"}}
    if survived == days:
        ended = {"failure": None, "window_days": days, "rmse": {"state_t": errors}}
    return Coupled(
        days=days, days_survived=survived, reference_runs=3, hardware=CPU, latitudes=[0],
        longitudes=[0], error_growth={"lead_days": [], "rmse": {}}, budgets={}, **ended,
    )  # fmt: skip


def online_board(root):
    """One of each standing. The offline order is nearly the reverse of the online one."""

    def own(skill, rate=100, **dataset):
        return result(skill, task="climsim", timed=speed(rate), **dataset)

    earlier = own(0.85)
    earlier.stability.coupled = old_run()
    entries = {
        "untested": own(0.9),
        "earlier": earlier,
        "early-crash": coupled(own(0.8), crash=4.8),
        "late-crash": coupled(own(0.75), crash=65),
        "anchor": coupled(own(0.1), 0.8, pull=100),
        "drifts": coupled(own(0.7, rate=1e5), -0.3),
        "quick": coupled(own(0.6, rate=9000), 0.3),
        "twin": coupled(own(0.3, rate=500, track="v1"), 0.595),
        "faithful": coupled(own(0.4), 0.6),
    }
    entries["faithful"].stability.verdict = "unstable"
    for name, each in entries.items():
        add(root, name, each)
    return list(reversed(entries))


def add(root, name, made, **card):
    return write_entry(Entry(name=name, card=Card(**card), result=made), root)


def record_speed(root, name, day, rate, hardware=CPU, *, reference=None, **model):
    seconds = {"median_seconds": 1, "p99_seconds": 1, "calls": 5, "simulated_years_per_day": 1}
    timed = {"columns_per_second": rate, "quartiles": (rate, rate)} | seconds
    data = {"name": "toy", "fingerprint": "f", "simulated": True, "track": "standard"}
    machine = {"device": "cuda" if hardware == GPU else "cpu", "hardware": hardware, "host": CPU}
    report = SpeedReport(
        harness_version="0",
        created=f"2026-01-{day:02}T00:00:00Z",
        model={"name": name, "size": None, "sha256": "a", "parameters": 1, "flops_per_column": 1}
        | model,
        dataset=data | {"time_step": 1, "samples": 1},
        machine=machine | {"threads": 1, "versions": {}},
        skill=0.5,
        reference_columns_per_second=reference,
        variants=[{"backend": "eager", "precision": "fp32", "batch_size": 8, "on_device": timed}],
    )
    append(root / "speed", report)
