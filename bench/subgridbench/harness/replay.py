"""Checking a result's online section by running it again, in part or as a whole."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from subgridbench.coupled.coupler import model_physics
from subgridbench.coupled.protocol import PROTOCOLS, replay, root_mean_square, season_starts
from subgridbench.coupled.registry import find_host, hosts_of, set_up
from subgridbench.coupled.response import warming_response, wind_drag
from subgridbench.coupled.scorecard import log_ratio, pooled
from subgridbench.coupled.truth import truth_of
from subgridbench.coupled.world import MM_PER_DAY, World
from subgridbench.data.store import Store
from subgridbench.errors import NotInstalled
from subgridbench.harness.coupled_runs import Fitted, Settings
from subgridbench.models.contract import BoundModel
from subgridbench.models.loading.load import LoadedModel
from subgridbench.results.online import Online, OnlineRun, Replay, RunSums

TOLERANCE = 0.03
"""Of the first steps. Another processor rounds differently, and convection amplifies that."""
_RESPONSE_SLACK, _DRAG_SLACK = 0.3, 1e-3
_LEAST_REACH = 0.05  # of the log of the error ratio; what other weather alone moves a skill by
_ONE_RUN_REACH = 0.4  # the same for a single run, whose errors may then be half as large again
_CHECK_SLACK = 0.15  # of a check's limit


def replay_faults(
    online: Online,
    models: Sequence[LoadedModel],
    store: Store,
    track: str | None,
    device: str = "cpu",
) -> list[str]:
    """What repeating the first steps of each run, and its response, shows to be wrong.

    Runs whose model is not among `models` are left out.

    Raises:
        NotInstalled: If this machine does not have that version of the host.
    """
    if (online.host, online.host_version) not in [(h.name, h.version) for h in hosts_of(store)[0]]:
        raise NotInstalled(
            f"Version {online.host_version} of the host '{online.host}' is not here."
        )
    how, host = Settings(online.days, device=device), find_host(store, online.host)
    world, faults = set_up(store, online.split, host), []
    starts = season_starts(world)[: PROTOCOLS[online.protocol].runs]
    if [run.start for run in online.runs] != list(starts[: len(online.runs)]):
        return [f"its online runs are not from the host's starts, {', '.join(starts)}"]
    for run in online.runs:
        wrong = list(_of_the_reference(world, online, run, run.sums)) if run.sums else []
        for model in [model for model in models if model.sha256 == run.sha256][:1]:
            with Fitted.of(model, store, host, track, how).bound(world, how) as bound:
                wrong += _of_the_model(world, bound, run)
        faults += [f"in its run from {run.start}, {what}" for what in wrong]
    return faults


def _of_the_model(world: World, model: BoundModel, run: OnlineRun) -> Iterator[str]:
    start = world.host.first_state(run.start)
    if not _same_steps(run.replay, replay(world, model_physics(world, model), start)):
        yield "the first steps are not those that the model takes"
    if sums := run.sums:
        response, drag = warming_response(world, model, start), wind_drag(world, model, start)
        same = response.keys() == sums.response.keys() and (drag is None) == (sums.drag is None)
        pairs = [
            (sums.response.get(key, 0), value, _RESPONSE_SLACK) for key, value in response.items()
        ]
        pairs.append((sums.drag or 0, drag or 0, _DRAG_SLACK))
        if not same or not all(
            math.isclose(a, b, rel_tol=TOLERANCE, abs_tol=x) for a, b, x in pairs
        ):
            yield "the response to a change of the state is not the model's"
        if (sums.rain is None) == (world.rain in world.targets):
            yield "the sums of rain are missing, or are not the task's"


def _same_steps(stored: Replay | None, fresh: Replay | None) -> bool:
    if stored is None or fresh is None:
        return stored is fresh
    own, other = (
        {**each.change, **{f"output {name}": [x] for name, x in each.outputs.items()}}
        for each in (stored, fresh)
    )
    return (stored.steps, own.keys()) == (fresh.steps, other.keys()) and all(
        len(own[name]) == len(values)
        and root_mean_square(np.subtract(own[name], values)) <= TOLERANCE * root_mean_square(values)
        for name, values in other.items()
    )


def _of_the_reference(world: World, online: Online, run: OnlineRun, sums: RunSums) -> Iterator[str]:
    truth, begin = truth_of(world), world.host.first_state(run.start).steps / world.steps_per_day
    true, others = truth.mean(begin, online.days), truth.alternatives(begin, online.days)
    known = {n: root_mean_square([world.rmse(x, true, n) for x in others]) for n in world.scored}
    stored = {name: error.noise_floor for name, error in sums.errors.items()}
    known |= {f"weather {name}": value for name, value in truth.deviations.items()}
    stored |= {f"weather {name}": pair.reference for name, pair in sums.weather.items()}
    if world.rain:
        known["rain"] = float(MM_PER_DAY * world.share @ true[world.rain])
        stored["rain"] = sums.mean_rain.reference if sums.mean_rain else math.nan
    same = known.keys() == stored.keys()
    if not same or not all(math.isclose(stored[k], x, rel_tol=1e-3) for k, x in known.items()):
        yield "the sampling errors, weather or rain of the reference are not the dataset's"


def rerun_faults(stored: Online, fresh: Online) -> list[str]:
    """Where two runs of a protocol differ by more than other weather explains.

    On another processor the weather is unrelated after a week or two, so a model that is close to
    crashing can fail this honestly. It then does not deserve its rank either.
    """
    if (stored.host, stored.host_version) != (fresh.host, fresh.host_version):
        return [f"its runs are not from version {fresh.host_version} of the host '{fresh.host}'"]
    if stored.skill is None or fresh.skill is None:
        own, again = stored.days_survived, fresh.days_survived
        if (stored.skill is None) != (fresh.skill is None) or own > 2 * again + 1:
            return [
                f"it lasted {own:.3g} days of the protocol, and lasts {again:.3g} when run again"
            ]
        return []
    faults = []
    # Only the new interval counts, since an entry could widen its own on purpose.
    gap = abs(math.log((1 - stored.skill.value) / (1 - fresh.skill.value)))
    if gap > max(math.log((1 - fresh.skill.low) / (1 - fresh.skill.value)), _LEAST_REACH):
        faults.append(
            f"its online skill is {stored.skill.value:.3f}, and {fresh.skill.value:.3f} when "
            "run again"
        )
    for own_run, new_run in zip(stored.runs, fresh.runs, strict=False):
        claimed, found = (
            log_ratio(fresh.groups, pooled([r.sums])) for r in (own_run, new_run) if r.sums
        )
        if found - claimed > _ONE_RUN_REACH:
            faults.append(f"its errors from {own_run.start} are far larger when run again")
    for name, check in fresh.checks.items():
        near = (
            check.value is not None and abs(check.value - check.limit) <= _CHECK_SLACK * check.limit
        )
        if not (check.passed or near) and (name not in stored.checks or stored.checks[name].passed):
            faults.append(f"it fails the check '{name}' when run again")
    return faults
