"""`couple`: one model as the physics of a global model."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from subgridbench import cluster
from subgridbench.atomic import check_file_target
from subgridbench.coupled.post_mortem.saved import crash_folder, read_crash
from subgridbench.coupled.protocol import MONTH, PROTOCOLS, season_starts
from subgridbench.coupled.registry import check_split, find_host, set_up
from subgridbench.coupled.scorecard import scorecard
from subgridbench.data.store import Data, Store, open_store
from subgridbench.errors import UserError, listing, unknown
from subgridbench.harness.coupled_runs import Fitted, Job, Outcome, Settings
from subgridbench.harness.dispatch import outcomes
from subgridbench.harness.evaluate import evaluate
from subgridbench.harness.spun_up import StandIn
from subgridbench.models.contract import BATCH_SIZE
from subgridbench.models.device import resolve_device, usual_settings
from subgridbench.models.loading.load import ModelSource
from subgridbench.models.loading.seeds import seed_folders
from subgridbench.progress import notice
from subgridbench.report.result import Result
from subgridbench.results.online import SpunUp
from subgridbench.results.ranked import unranked_reasons
from subgridbench.scoring.combine import combined
from subgridbench.speed.accelerate import Choice

MOST_DAYS = 3650


@usual_settings()
def couple(
    model: ModelSource,
    data: Data,
    *,
    days: int = 30,
    track: str | None = None,
    device: str = "cpu",
    batch_size: int = BATCH_SIZE,
    fields: str | os.PathLike[str] | None = None,
    hindcasts: bool = True,
    backend: str = "eager",
    precision: str = "fp32",
    protocol: str | None = None,
    split: str = "test",
    host: str | None = None,
    scheduler: str | None = None,
    restart: str | os.PathLike[str] | None = None,
) -> Result:
    """Run a finished model as the physics of a global atmosphere, and score its climate.

    This needs the `simulate` extra. The same call resumes an interrupted run.

    Args:
        model: A finished model, or anything that `load_model` takes. A baseline's name stands for
            its shipped weights. Under a protocol, each model of a set of seeds takes one start.
        data: A dataset that has a host model: real ClimSim such as climsim-lite, or climsim-mini,
            aquaplanet-mini or nonlocal-mini.
        days: The length of the run, from 1 to 3650 days. On climsim-mini the errors cover the
            whole run, up to a year.
        track: The set of inputs that the model sees. By default it is the one that the model was
            trained on, or else the dataset's first.
        device: Where the model runs, such as "cpu" or "cuda".
        batch_size: The most columns that the model gets in one call.
        fields: A netCDF file to write the run's daily means to; the first run's, of a protocol.
        hindcasts: Whether to also run and score the host's two-day hindcasts, if it has any.
        backend: How the model runs in the host, such as "torchscript". See `measure_speed`.
        precision: The precision that it runs at there. A variant that changes the model's skill
            is refused.
        protocol: In place of `days`, the fixed runs that the leaderboard ranks: "month" for three
            of 30 days from different seasons, or "year" for one of 365 days. They use the cores
            that torch may use, and stop at the first crash.
        split: Where the starts and the reference come from. Use "val" while you tune.
        host: The name of the host, if several serve the dataset.
        scheduler: The address of a dask scheduler, whose workers then make the runs.
        restart: The folder that a run named when it crashed, or its `post_mortem.restart`. This
            run then begins a day or two before that crash, on the same split, to test a fix.

    Returns:
        The result of `evaluate` without the speed, with the (first) run under `stability.coupled`
            and a protocol's scorecard under `online`. A blow-up is reported there, and is not an
            error.

    Raises:
        UserError: If the dataset has no host, or the model does not fit the dataset.

    Examples:
        >>> result = sb.couple("mlp", "climsim-mini", days=5)
        >>> print(result.stability.coupled.days_survived)
        >>> result = sb.couple("runs/mynet", "climsim-lite", protocol="month", split="val")
        >>> print(result.to_pandas("online"))
    """
    how = settings(
        days, protocol, split, host, device, batch_size, backend, precision, hindcasts, fields,
        restart,
    )  # fmt: skip
    with coupling(model, data, track, how, scheduler) as result:
        return result


def settings(
    days: int,
    protocol: str | None,
    split: str,
    host: str | None,
    device: str,
    batch_size: int,
    backend: str,
    precision: str,
    hindcasts: bool,
    fields: str | os.PathLike[str] | None,
    restart: str | os.PathLike[str] | None,
) -> Settings:
    if not isinstance(days, int) or not 1 <= days <= MOST_DAYS:
        raise UserError(f"Cannot run for {days!r} days. Give a whole number from 1 to {MOST_DAYS}.")
    if protocol is not None and protocol not in PROTOCOLS:
        raise unknown("protocol", protocol, PROTOCOLS)
    if (fixed := PROTOCOLS.get(protocol or "")) and days not in (MONTH, fixed.days):
        raise UserError(
            f"The protocol '{protocol}' has runs of {fixed.days} days. Leave out --days."
        )
    if file := None if fields is None else Path(fields):
        check_file_target(file)
    if folder := None if restart is None else crash_folder(restart):
        if fixed:
            raise UserError("A protocol has its own starts. Leave out --restart or --protocol.")
        crash = read_crash(folder)
        split, host = crash.split, crash.host
    resolve_device(device)
    choice, days = Choice.of(backend, precision), fixed.days if fixed else days
    return Settings(days, fixed, split, host, device, batch_size, choice, hindcasts, file, folder)


@contextmanager
def coupling(
    model: ModelSource, data: Data, track: str | None, how: Settings, scheduler: str | None = None
) -> Iterator[Result]:
    """The result of `couple`. The runs' checkpoints are kept unless the block succeeds."""
    folders = seed_folders(model)
    if folders and how.fields and not how.protocol:
        raise UserError(f"--fields holds one run. Give one seed's model, such as {folders[0]}.")
    store = open_store(data)
    host = find_host(store, how.host)
    check_split(store, how.split)
    sources: Sequence[ModelSource] = folders if folders else (model,)
    each = [Fitted.of(source, store, host, track, how) for source in sources]
    models = list({fitted.model.sha256: fitted for fitted in each}.values())
    spun_up = spun_up_skill(models, store, how)
    notice("Preparing the host. The first run also compiles it, which takes about a minute.")
    world = set_up(store, how.split, host)
    if how.protocol:
        season_starts(world)
    results = {fitted.model.sha256: _uncoupled(fitted, store, how) for fitted in models}
    combined(list(results.values()))  # unlike models are refused before hours are spent on them
    with cluster.connect(scheduler), outcomes(jobs_of(models, store, how)) as found:
        with_runs(list(results.values()), found)
        result = combined([results[fitted.model.sha256] for fitted in each])
        yield with_online(result, found, spun_up)


def spun_up_skill(models: Sequence[Fitted], store: Store, how: Settings) -> SpunUp | None:
    """What a protocol's check of offline skill reads, if the dataset lacks the models' inputs."""
    track = models[0].track
    try:
        stand_in = None if not how.protocol or models[0].lacking else StandIn.of(store, track)
    except UserError as absent:
        notice(f"Warning: {absent} Without that, these runs get their scores but no rank.")
        return None
    if stand_in is None:
        return None
    notice(f"Scoring offline on {stand_in.store.label}.")
    return stand_in.score([fitted.model for fitted in models], track, how.device, how.batch_size)


def jobs_of(models: Sequence[Fitted], store: Store, how: Settings) -> list[Job]:
    if how.protocol is None:
        return [Job(fitted, store, how) for fitted in models]
    return [Job(models[n % len(models)], store, how, n) for n in range(how.protocol.runs)]


def with_runs(results: Sequence[Result], found: Sequence[Outcome]) -> None:
    """Put each run that has a section of its own into the result of its seed."""
    for result, outcome in zip(results, found, strict=False):
        assert result.stability is not None  # the host's targets move its state
        if outcome.coupled:
            result.stability.coupled = outcome.coupled
            result.stability.reasons.pop("coupled", None)


def with_online(result: Result, found: Sequence[Outcome], spun_up: SpunUp | None = None) -> Result:
    """The result of a model or a set, with the scorecard of a protocol's runs if they are one."""
    if result.stability and result.stability.coupled:
        result.stability.reasons.pop("coupled", None)
    if (first := found[0].online) is None:
        return result
    runs = [run for outcome in found if outcome.online for run in outcome.online.runs]
    online = first.model_copy(update={"runs": runs, "spun_up": spun_up or first.spun_up})
    result.online = scorecard(online, result.skill.value, result.model.faults)
    for seed, run in zip(result.seeds, runs, strict=False):
        seed.coupled_days, seed.coupled_rmse = run.days_survived, None
        if run.sums:
            seed.coupled_rmse = {n: sum(e.squared) ** 0.5 for n, e in run.sums.errors.items()}
    return result


def _uncoupled(fitted: Fitted, store: Store, how: Settings) -> Result:
    whole = fitted.seen is store
    notice("Scoring offline and in single columns." if whole else "Testing single columns.")
    result = evaluate(
        fitted.model, fitted.seen, track=fitted.track, split=how.split, device=how.device,
        only="offline,stability" if whole else "stability", batch_size=how.batch_size,
    )  # fmt: skip
    if whole:
        return result
    if fitted.track in store.tracks:
        lacking = listing(fitted.lacking)
        reason = f"the model lacks {lacking}; score the rest with `evaluate --partial`"
    else:
        reason = f"{store.label} does not hold the inputs of the track '{fitted.track}'"
        result.warnings.append(
            f"{store.label} lacks some of the model's inputs, which the host makes in the "
            "coupled run. The column tests use those of a steady column, which are not real ones."
        )
    result.reasons["variables"] = result.skill.reason = reason
    result.unranked_reasons = unranked_reasons(result)
    return result
