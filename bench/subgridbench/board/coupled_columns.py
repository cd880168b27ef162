"""The values in an entry's row that come from its coupled runs."""

from dataclasses import dataclass, replace
from typing import Literal

from subgridbench.board.outline import outline_of
from subgridbench.report.origin import coupled_seed, in_brackets
from subgridbench.report.text import run_length
from subgridbench.results.coupled import Coupled
from subgridbench.results.online import Online
from subgridbench.results.result import Result

Outcome = Literal["survived", "crashed"]


@dataclass(frozen=True)
class CoupledColumns:
    """None where the result lacks the value."""

    coupled_outcome: Outcome | None = None
    """Of the protocol's runs if there are any, and otherwise of every seed that was coupled."""
    coupled_brief: str | None = None
    """What follows that word: how many runs or seeds lasted, and which of them crashed."""
    coupled_host: str | None = None
    coupled_caveat: str | None = None
    """What the host says must stand beside its numbers."""

    # The one run in `stability.coupled`: a protocol's first, or the worst of a set's.
    coupled_seed: int | None = None
    coupled_days: float | None = None
    coupled_days_asked: int | None = None
    coupled_error: float | None = None
    """The RMSE of the mean temperature over `coupled_window_days`, in K."""
    coupled_noise_floor: float | None = None
    """None also for an older run, whose floor came from runs with the same weather."""
    coupled_window_days: int | None = None

    online_protocol: str | None = None
    online_host: str | None = None
    online_host_version: int | None = None
    online_split: str | None = None
    online_runs: int | None = None
    """How many the protocol has."""
    online_runs_survived: int | None = None
    online_days_survived: float | None = None
    """Over all of the runs."""
    online_skill: float | None = None
    online_skill_low: float | None = None
    online_skill_high: float | None = None
    online_error: float | None = None
    """The RMSE of the zonal and time mean of temperature, in K."""
    online_error_climatology: float | None = None
    online_years_per_day: float | None = None
    online_hardware: str | None = None


def coupled_columns_of(result: Result, online: Online | None) -> CoupledColumns:
    """`online` is the result's, with the scores that follow from its runs."""
    heat = outline_of(result.dataset.task).temperature or ""
    run = result.stability.coupled if result.stability else None
    columns = _of_one_run(result, run, heat) if run else CoupledColumns()
    if online is None:
        return columns
    skill, error, survived = online.skill, online.rmse.get(heat), _runs_survived(online)
    return replace(
        columns,
        coupled_outcome="crashed" if online.crash else "survived",
        coupled_brief=_protocol_brief(online, survived),
        coupled_host=online.host,
        coupled_caveat=online.caveat,
        online_protocol=online.protocol,
        online_host=online.host,
        online_host_version=online.host_version,
        online_split=online.split,
        online_runs=online.starts,
        online_runs_survived=survived,
        online_days_survived=online.days_survived,
        online_skill=skill.value if skill else None,
        online_skill_low=skill.low if skill else None,
        online_skill_high=skill.high if skill else None,
        online_error=error.model if error else None,
        online_error_climatology=error.climatology if error else None,
        online_years_per_day=online.years_per_day,
        online_hardware=online.hardware,
    )


def _of_one_run(result: Result, run: Coupled, heat: str) -> CoupledColumns:
    coupled = [seed for seed in result.seeds if seed.coupled_days is not None]
    seed = coupled_seed(result, run)
    lasted = sum((each.coupled_days or 0) >= run.days for each in coupled)
    brief = run_length(run.days_survived, run.days, crashed=bool(run.failure))
    brief += in_brackets([seed]) if run.failure or len(coupled) < 2 else ""
    brief += " under no protocol"
    if len(coupled) > 1:
        brief += f"; {lasted} of {len(coupled)} seeds survived"
    if 0 < len(coupled) < len(result.seeds):
        brief += f"; only {len(coupled)} of {len(result.seeds)} seeds ran"
    error = (run.rmse or {}).get(heat)
    return CoupledColumns(
        coupled_outcome="crashed" if run.failure else "survived",
        coupled_brief=brief,
        coupled_host=run.host,
        coupled_caveat=run.caveat,
        coupled_seed=seed,
        coupled_days=run.days_survived,
        coupled_days_asked=run.days,
        coupled_error=error.model if error else None,
        coupled_noise_floor=error.noise_floor if error and not run.same_weather else None,
        coupled_window_days=run.window_days if error else None,
    )


def _runs_survived(online: Online) -> int:
    """The protocol ends at its first crash, so no later run counts."""
    return next((n for n, run in enumerate(online.runs) if run.failure), len(online.runs))


def _protocol_brief(online: Online, survived: int) -> str:
    if (crash := online.crash) is None:
        runs = f"all {survived} runs of " * (survived > 1)
        seeds = in_brackets([run.seed for run in online.runs])
        return runs + run_length(0, online.days, crashed=False) + seeds
    brief = run_length(crash.days_survived, online.days, crashed=True) + in_brackets([crash.seed])
    if online.starts > 1:
        brief += f" in run {survived + 1} of {online.starts}"
    return brief + f"; {survived} survived" * bool(survived)
