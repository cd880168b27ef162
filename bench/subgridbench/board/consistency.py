"""The figures of a result that follow from its others. No model or data is needed."""

import math
import re
from collections.abc import Iterator

import numpy as np

from subgridbench.board.agreement import Key, flatten
from subgridbench.board.coupled_consistency import coupled_faults
from subgridbench.errors import listing
from subgridbench.models.device import kind_of
from subgridbench.models.loading.seeds import MOST_SEEDS
from subgridbench.results.ranked import unranked_reasons
from subgridbench.results.result import Result
from subgridbench.results.sections import Bootstrap, Method, OverPersistence, Scores, Speed, Warm
from subgridbench.results.stability import RULE, BlowUp, Rollout, Stability, decisive
from subgridbench.scoring.bootstrap import DRAWS, MAX_BLOCKS, Array, interval
from subgridbench.scoring.combine import WORST_FIRST, set_hash
from subgridbench.scoring.crps import crps_skill, spread_error_ratio
from subgridbench.scoring.persistence import from_sums
from subgridbench.scoring.regimes import skill_from_errors
from subgridbench.scoring.seeds import Scatter, r2_scatter, skill_scatter, widened
from subgridbench.scoring.skill import r2_and_draws, skill_and_draws, skill_of
from subgridbench.stability.blow_up import share_interval
from subgridbench.stability.earlier import earlier_verdict
from subgridbench.stability.verdict import is_full, needs_balanced, verdict, worst_blow_up
from subgridbench.tasks import get_task

_ROUNDING = 1e-5  # curves and intervals are stored to six or seven figures


def faults(result: Result) -> list[str]:
    """Each way in which a result contradicts itself."""
    found = list(_shapes(result)) or [*_skill(result), *_variables(result), *_regimes(result)]
    if result.over_persistence and not found:
        found += _over_persistence(result, result.over_persistence)
    if not found:
        found += _probabilistic(result)
    if result.stability:
        found += _stability(result.stability)
    found += coupled_faults(result)
    if result.warm and result.warm.value is not None and not found:
        found += _warm(result, result.warm)
    if result.seeds:
        found += _seeds(result)
    if result.speed:
        found += _speed(result.speed)
    reasons = unranked_reasons(result)
    if result.ranked == bool(reasons):
        found.append(f"ranked is {result.ranked}, but {(reasons or ['nothing unranks it'])[0]}")
    return found


def _same(a: float | None, b: float | None) -> bool:
    if a is None or b is None:
        return a is b
    return math.isclose(a, b, rel_tol=_ROUNDING, abs_tol=1e-9)


def _shapes(result: Result) -> Iterator[str]:
    """What the other checks rely on."""
    digests = {"model.sha256": result.model.sha256, "fingerprint": result.dataset.fingerprint}
    for name, digest in digests.items():
        if not re.fullmatch("[0-9a-f]{64}", digest):
            yield f"{name} is not a SHA-256"
    if strange := set(result.variables) - set(get_task(result.dataset.task).targets):
        yield f"the task has no target {listing(sorted(strange))}"
    if (result.model.parameters or 0) < 0:
        yield "model.parameters is negative"
    tables = {"bootstrap": result.bootstrap.sums if result.bootstrap else {}} | {
        f"regimes.{family}.{name}": regime.variables
        for family, regimes in result.regimes.items()
        for name, regime in regimes.items()
    }
    for where, table in tables.items():
        if set(table) != set(result.variables):
            yield f"{where} does not hold the targets that variables does"
    if result.bootstrap:
        yield from _sums(result.bootstrap)


def _sums(bootstrap: Bootstrap) -> Iterator[str]:
    if not 0 < bootstrap.blocks <= MAX_BLOCKS or bootstrap.draws != DRAWS:
        yield f"bootstrap must have 1 to {MAX_BLOCKS} blocks and {DRAWS} draws"
    for name, sums in bootstrap.sums.items():
        if not len(sums.error) == len(sums.variance) == bootstrap.blocks:
            yield f"bootstrap.sums.{name} does not have {bootstrap.blocks} blocks"
        if any((value or 0) < 0 for value in (*sums.error, *sums.variance)):
            yield f"bootstrap.sums.{name} holds a negative sum of squares"


def _method(result: Result) -> Method:
    return result.bootstrap.method if result.bootstrap else "weighted"


def _bounds(values: Array, seeds: Scatter) -> tuple[float | None, float | None]:
    known = math.isfinite(values[0])
    return (known and widened(values[0], interval(values[1:]), seeds.reach())) or (None, None)


def _warm(result: Result, warm: Warm) -> Iterator[str]:
    r2 = {name: np.array(warm.r2.get(name), float) for name in result.variables}
    if not result.skill.groups or not _same(warm.value, float(skill_of(result.skill.groups, r2))):
        yield "warm.value does not follow from warm.r2"


def _seeds(result: Result) -> Iterator[str]:
    seeds, hashes = result.seeds, {seed.sha256 for seed in result.seeds}
    if not 1 < len(hashes) == len(seeds) <= MOST_SEEDS or set_hash(hashes) != result.model.sha256:
        yield f"seeds must hold 2 to {MOST_SEEDS} different models, whose hashes give model.sha256"
    means = {"skill.value": (result.skill.value, [seed.skill for seed in seeds])} | {
        f"variables.{name}.r2": (scores.r2, [seed.r2.get(name) for seed in seeds])
        for name, scores in result.variables.items()
    }
    for name, (value, own) in means.items():
        known = [each for each in own if each is not None]
        if not _same(value, sum(known) / len(known) if len(known) == len(own) else None):
            yield f"{name} is not the mean over seeds"
    verdicts = {seed.verdict for seed in seeds}
    worst = next((word for word in WORST_FIRST if word in verdicts), None)
    if worst != (result.stability and result.stability.verdict) or (worst and None in verdicts):
        yield "stability.verdict is not the worst of the seeds'"


def _skill(result: Result) -> Iterator[str]:
    skill, sums = result.skill, result.bootstrap.sums if result.bootstrap else {}
    varying = [name for name in sums if any(sums[name].variance)]
    if skill.groups != get_task(result.dataset.task).skill_groups(varying):
        yield "skill.groups are not the task's groups of the targets that vary"
    if result.non_finite != sum(scores.non_finite for scores in result.variables.values()):
        yield "non_finite is not the sum of the variables' counts"
    if skill.value is None:
        if (skill.low, skill.high) != (None, None) or not skill.reason:
            yield "skill.value is null, yet it has an interval or no reason"
    elif result.non_finite:
        yield "skill.value is given, though some predictions are not finite"
    elif (values := skill_and_draws(result, _method(result))) is None:
        yield f"skill.value is {skill.value:.6g}, which does not follow from bootstrap.sums"
    elif not all(map(_same, (skill.low, skill.high), _bounds(values, skill_scatter(result)))):
        yield "the interval of the skill does not follow from bootstrap.sums"


def _over_persistence(result: Result, stated: OverPersistence) -> Iterator[str]:
    sums = result.bootstrap.sums if result.bootstrap else {}
    whole = all(n in sums and len(e) == len(sums[n].error) for n, e in stated.errors.items())
    own = (
        from_sums(get_task(result.dataset.task), sums, stated.errors, result.seeds)
        if whole
        else None
    )

    def numbers(section: OverPersistence) -> dict[Key, float | None]:
        return dict(flatten(section.model_dump(exclude={"errors"})))

    claimed, found = numbers(stated), numbers(own) if own else {}
    if claimed.keys() != found.keys() or not all(_same(claimed[k], found[k]) for k in found):
        yield "over_persistence does not follow from its errors and bootstrap.sums"


def _probabilistic(result: Result) -> Iterator[str]:
    if stated := result.crps_skill:
        blocks = result.bootstrap.blocks if result.bootstrap else 0
        sums = [own.model for own in stated.sums.values()]
        whole = all(len(own) == blocks and all((v or 0) >= 0 for v in own) for own in sums)
        own = crps_skill(result.skill.groups, stated.sums, result.seeds) if whole else None
        claimed, found = (
            dict(flatten(each.model_dump(exclude={"sums"}))) if each else {}
            for each in (stated, own)
        )
        if claimed.keys() != found.keys() or not all(_same(claimed[k], found[k]) for k in found):
            yield "crps_skill does not follow from its sums"
    stated_spread = result.ensemble.spread_error_ratio if result.ensemble else None
    if stated_spread is not None and not _same(stated_spread, spread_error_ratio(result)):
        yield "ensemble.spread_error_ratio is not the mean of the variables'"


def _variables(result: Result) -> Iterator[str]:
    for name, sums in result.bootstrap.sums.items() if result.bootstrap else ():
        scores = result.variables[name]
        values = r2_and_draws(sums.error, sums.variance, _method(result))
        r2 = float(values[0]) if math.isfinite(values[0]) else None
        bounds = _bounds(values, r2_scatter(result, name))
        if not _same(scores.r2, r2):
            yield f"variables.{name}.r2 does not follow from bootstrap.sums"
        elif not all(map(_same, scores.intervals.get("r2", (None, None)), bounds)):
            yield f"the interval of variables.{name}.r2 does not follow from bootstrap.sums"
        if {len(c) for c in (scores.by_level or {}).values()} - {len(result.dataset.levels)}:
            yield f"variables.{name}.by_level is not on the dataset's levels"
        yield from _scores(f"variables.{name}", scores)


def _scores(where: str, scores: Scores) -> Iterator[str]:
    if scores.r2 is not None and scores.r2 > 1:
        yield f"{where}.r2 is over 1"
    rmse = scores.rmse_sample_mean or scores.rmse
    if scores.bias is not None and scores.mae is not None and rmse is not None:
        slack = 1 + _ROUNDING
        if abs(scores.bias) > slack * scores.mae or scores.mae > slack * rmse:
            yield f"{where} breaks |bias| <= mae <= rmse"
    for metric, value in scores:
        if metric.startswith("sign_") and value is not None and not 0 <= value <= 1:
            yield f"{where}.{metric} is not a share"
    for metric, (low, high) in scores.intervals.items():
        if low > high:
            yield f"{where}.intervals.{metric} is reversed"


def _regimes(result: Result) -> Iterator[str]:
    for family, regimes in result.regimes.items():
        if sum(regime.samples for regime in regimes.values()) != result.dataset.samples:
            yield f"the samples of regimes.{family} do not add up to dataset.samples"
        for name, own in regimes.items():
            if own.skill and own.skill.value is not None:
                implied = skill_from_errors(result, own, own).value
                if implied is None or not _same(1 - own.skill.value, 1 - implied):
                    yield f"regimes.{family}.{name}.skill does not follow from its errors"
        for name, whole in result.variables.items():
            for regime, each in regimes.items():
                yield from _scores(f"regimes.{family}.{regime}.{name}", each.variables[name])
            rmse = "rmse_sample_mean" if result.ensemble else "rmse"
            for metric in (rmse, "mae", "bias", "sign_accuracy"):  # means of the regimes' own
                value = getattr(whole, metric)
                found = (getattr(regime.variables[name], metric) for regime in regimes.values())
                if value is not None and (parts := [part for part in found if part is not None]):
                    slack = _ROUNDING * max(map(abs, parts))
                    if not min(parts) - slack <= value <= max(parts) + slack:
                        yield f"variables.{name}.{metric} lies outside those of regimes.{family}"


def _stability(stability: Stability) -> Iterator[str]:
    rollouts = {"forced": stability.forced, "held": stability.held}
    found = [fault for test, each in rollouts.items() if each for fault in _rollout(test, each)]
    yield from found
    test, run = decisive(stability.forced, stability.held)
    claimed = stability.test, stability.days, stability.survival
    if claimed != (test, run.days, run.survival):
        yield f"the test, days and survival of stability are not those of stability.{test}"
    if not found:
        yield from _verdict(stability)


def _verdict(stability: Stability) -> Iterator[str]:
    run, forced, claimed = stability.decisive, stability.forced, stability.blow_up
    if stability.rule < RULE:
        word, told = earlier_verdict(stability.test, run), f"{stability.survival:.1%}"
    elif not (claimed and run.blow_up and run.drift) or (
        needs_balanced(forced, stability.held, stability.response) and not stability.balanced
    ):
        yield "stability lacks its blow-up, its drift or its balanced test"
        return
    else:
        own = worst_blow_up(forced, stability.held, stability.balanced), run.drift, run.water
        if (claimed, stability.drift, stability.water) != own:
            yield "the blow-up, drift and water of stability are not those of its tests"
        yield from _blow_up(claimed)
        word = verdict(claimed, run, full=is_full(forced))[0]
        told = f"{claimed.count or 'None'} of {claimed.columns} columns"
    if stability.verdict != word:
        yield f"stability.verdict is {stability.verdict}, and its scores give {word}"
    if told not in stability.ground:
        yield f"stability.ground does not say {told}"


def _blow_up(found: BlowUp) -> Iterator[str]:
    count = sum(place.columns for place in found.where)
    if count != found.count or not count <= found.columns > 0:
        yield "stability.blow_up.count is not the sum over its places"
        return
    implied = count / found.columns, *share_interval(count, found.columns)
    if not all(map(_same, (found.share, found.low, found.high), implied)):
        yield "the share and interval of stability.blow_up do not follow from its count"


def _rollout(test: str, rollout: Rollout) -> Iterator[str]:
    where = f"stability.{test}"
    stepped = {"model", "zero", "mean_tendency"}
    contenders = stepped | {"persistence"} | ({"climatology"} if test == "forced" else set())
    errors = [curve for by_name in rollout.mad_by_lead.values() for curve in by_name.values()]
    lengths = {len(c) for c in (rollout.lead_days, *rollout.survival_by_lead.values(), *errors)}
    if (
        not set(rollout.final_mad) == set(rollout.mad_by_lead) == contenders
        or set(rollout.survival_by_lead) != stepped
        or len({tuple(sorted(by_name)) for by_name in rollout.mad_by_lead.values()}) > 1
        or len(lengths) > 1
        or not rollout.lead_days
        or rollout.columns < 1
    ):
        yield f"{where} lacks a contender, a variable or part of a curve"
        return
    alive = rollout.survival_by_lead["model"]
    counted = 1 - rollout.failures.count / rollout.columns
    if not (_same(rollout.survival, alive[-1]) and _same(rollout.survival, counted)):
        yield f"{where}.survival does not follow from its curve and its count of failures"
    if rollout.failures.count != sum(place.columns for place in rollout.failures.where):
        yield f"{where}.failures.count is not the sum over their places"
    if alive != sorted(alive, reverse=True):
        yield f"{where}.survival_by_lead rises"
    if not _same(rollout.days, rollout.lead_days[-1]):
        yield f"{where}.days is not its last lead time"
    # A mean over variables, in units that all contenders share, bounds the ratio of two of them.
    ends = {who: {n: c[-1] for n, c in each.items()} for who, each in rollout.mad_by_lead.items()}
    for who in sorted(contenders) if all(ends["zero"].values()) and ends["zero"] else ():
        implied = [rollout.final_mad["zero"] * ends[who][n] / z for n, z in ends["zero"].items()]
        slack = 1 + 3 * _ROUNDING
        if not min(implied) / slack <= rollout.final_mad[who] <= max(implied) * slack:
            yield f"{where}.final_mad.{who} does not follow from mad_by_lead"


def _speed(speed: Speed) -> Iterator[str]:
    if not 0 < speed.quartiles[0] <= speed.columns_per_second <= speed.quartiles[1]:
        yield "speed.columns_per_second lies outside its quartiles"
    if speed.device != kind_of(speed.hardware):
        yield "speed.device is not that of speed.hardware"
