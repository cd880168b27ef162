"""`couple`: one model as the physics of a global model."""

import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from subgridbench import __version__
from subgridbench.atomic import check_file_target, locked
from subgridbench.coupled.climate import NEEDED_TARGETS
from subgridbench.coupled.coupler import model_physics
from subgridbench.coupled.fields import write_fields
from subgridbench.coupled.hindcasts import run_hindcasts, score_hindcasts
from subgridbench.coupled.host import Experiment, Fields
from subgridbench.coupled.hosts import find_host
from subgridbench.coupled.ranges import Ranges
from subgridbench.coupled.run import run
from subgridbench.coupled.scores import summarise
from subgridbench.coupled.views import without
from subgridbench.data.store import Data, Store, open_store
from subgridbench.errors import UserError, listing
from subgridbench.harness.evaluate import evaluate
from subgridbench.locations import cache
from subgridbench.models.check import probe
from subgridbench.models.contract import BATCH_SIZE, BoundModel, bind
from subgridbench.models.device import hardware_name, resolve_device
from subgridbench.models.loading.load import LoadedModel, ModelSource, load_for
from subgridbench.models.loading.seeds import seed_folders
from subgridbench.models.spec import Spec
from subgridbench.progress import notice
from subgridbench.report.result import Result
from subgridbench.results.coupled import Coupled
from subgridbench.results.ranked import unranked_reasons
from subgridbench.scoring.combine import combined
from subgridbench.speed.accelerate import PLAIN, Choice

MOST_DAYS = 3650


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
) -> Result:
    """Run a finished model as the physics of a global atmosphere, and score its climate.

    This needs the `simulate` extra. The same call resumes an interrupted run.

    Args:
        model: A finished model, or anything that `load_model` takes. A baseline's name stands for
            its shipped weights.
        data: A dataset that has a host model: climsim-mini, or real ClimSim such as climsim-lite.
        days: The length of the run, from 1 to 3650 days. On climsim-mini the errors cover the
            whole run, up to a year.
        track: The set of inputs that the model sees. By default it is the one that the model was
            trained on, or else the dataset's first.
        device: Where the model runs, such as "cpu" or "cuda".
        batch_size: The most columns that the model gets in one call.
        fields: A netCDF file to write the run's daily means to.
        hindcasts: Whether to also run and score the host's two-day hindcasts, if it has any.
        backend: How the model runs in the host, such as "torchscript". See `measure_speed`.
        precision: The precision that it runs at there. A variant that changes the model's skill
            is refused.

    Returns:
        The result of `evaluate` without the speed, with the run under `stability.coupled`. A
            blow-up is reported there, and is not an error.

    Raises:
        UserError: If the dataset has no host, or the model does not fit the dataset.

    Examples:
        >>> result = sb.couple("mlp", "climsim-mini", days=5)
        >>> print(result.stability.coupled.days_survived)
    """
    if not isinstance(days, int) or not 1 <= days <= MOST_DAYS:
        raise UserError(f"Cannot run for {days!r} days. Give a whole number from 1 to {MOST_DAYS}.")
    choice = Choice.of(backend, precision)
    if folders := seed_folders(model):
        if fields is not None:
            raise UserError(f"--fields holds one run. Give one seed's model, such as {folders[0]}.")
        one = partial(couple, days=days, track=track, device=device, batch_size=batch_size)
        one = partial(one, hindcasts=hindcasts, backend=backend, precision=precision)
        return combined([one(folder, data) for folder in folders])
    if fields is not None:
        check_file_target(Path(fields))
    store, target = open_store(data), resolve_device(device)
    module = find_host(store)
    offered = module.offered(store)
    model = load_for(model, offered, track)
    with bind(model, offered, track, target, batch_size) as bound:
        track, lacking = bound.spec.track, _lacking_targets(bound, offered)
    seen = without(store if track in store.tracks else offered, lacking)
    notice("Preparing the host. The first run also compiles it, which takes about a minute.")
    experiment = module.set_up(store, days)
    if not hindcasts:
        experiment = replace(experiment, hindcast_starts=tuple)
    notice("Scoring offline and in single columns." if seen is store else "Testing single columns.")
    parts = "offline,stability" if seen is store else "stability"
    result = evaluate(model, seen, track=track, only=parts, device=device, batch_size=batch_size)
    assert result.stability is not None  # the host's targets move its state
    if seen is not store:
        _explain_missing_scores(result, store, lacking)
    result.stability.coupled = run_coupled(
        experiment, model, store, seen, track, days, target, batch_size, fields, choice
    )
    del result.stability.reasons["coupled"]
    return result


def run_coupled(
    experiment: Experiment,
    model: LoadedModel,
    store: Store,
    seen: Store,
    track: str,
    days: int,
    device: torch.device,
    batch_size: int = BATCH_SIZE,
    fields: str | os.PathLike[str] | None = None,
    choice: Choice = PLAIN,
) -> Coupled:
    """The coupled run alone. `seen` is `store` with the model's own inputs and targets."""
    host, start = experiment.host, experiment.start
    hardware = ", ".join(filter(None, (hardware_name(device), choice.label)))
    with (
        bind(model, seen, track, device, batch_size) as plain,
        choice.applied(plain, seen, host.latitude.size) as bound,
    ):
        known = (model.spec or store.metadata).statistics
        cloud = [each.name for each in store.task.prognostics if each.role in ("liquid", "ice")]
        ranges = Ranges({name: known[name] for name in bound.spec.inputs if name in known}, cloud)
        physics = model_physics(host, bound, ranges)
        identity = (__version__, store.metadata.fingerprint, model.sha256, track, days)
        with _checkpoints(
            f"{identity}{device}{batch_size}{choice.label}", physics.first_targets(start)
        ) as folder:
            ended = run(host, physics, start, days, folder)
            coupled = summarise(experiment, ended, days, hardware)
            if short := run_hindcasts(experiment, model_physics(host, bound), folder):
                coupled.hindcasts = score_hindcasts(host, short, experiment.reference.hindcasts)
            else:
                coupled.reasons["hindcasts"] = "none were run"
            coupled.out_of_range = ranges.left(ended.memory)
            coupled.notes = list(_notes(model, bound.spec, store))
            if fields is not None:
                about = {
                    "title": f"{model.card.name} coupled to the host of {store.label}",
                    "model_sha256": model.sha256,
                    "days_survived": coupled.days_survived,
                    **({"comment": coupled.caveat} if coupled.caveat else {}),
                }
                first_day = start.steps / host.steps_per_day
                write_fields(Path(fields), host, ended, first_day, store.task.variables, about)
    return coupled


def _lacking_targets(model: BoundModel, store: Store) -> list[str]:
    given = model.narrowed(probe(store, model.spec)).spec.targets
    lacking = [name for name in store.targets if name not in given]
    if needed := [name for name in lacking if name in NEEDED_TARGETS]:
        raise UserError(
            f"The model's outputs lack {listing(needed)}. To be coupled, a model must return at "
            f"least {listing(NEEDED_TARGETS)}."
        )
    return lacking


def _explain_missing_scores(result: Result, store: Store, lacking: list[str]) -> None:
    if result.dataset.track in store.tracks:
        reason = f"the model lacks {listing(lacking)}; score the rest with `evaluate --partial`"
    else:
        reason = f"{store.label} does not hold the inputs of the track '{result.dataset.track}'"
        result.warnings.append(
            f"{store.label} holds no forcing and no earlier tendencies. The host makes them in the "
            "coupled run. The column tests use those of a steady column, which are not real ones."
        )
    result.reasons["variables"] = result.skill.reason = reason
    result.unranked_reasons = unranked_reasons(result)


def _notes(model: LoadedModel, spec: Spec, store: Store) -> Iterator[str]:
    moving = [name for each in store.task.prognostics for name in each.moved_by]
    if absent := [name for name in moving if name in store.targets and name not in spec.targets]:
        yield (
            f"The model does not predict {listing(absent)}, so the host takes them as zero. Only "
            "transport and the boundary layer change those variables."
        )
    if model.spec is None:
        yield f"The model does not state its training range, so that of {store.label} is used."
        if unknown := [name for name in spec.inputs if name not in store.metadata.statistics]:
            yield f"That gives no range for {listing(unknown, 3)}, which are not checked."


@contextmanager
def _checkpoints(identity: str, first_outputs: Fields) -> Iterator[Path]:
    """A folder in the cache that outlives an interruption, and is removed when the run ends.

    The outputs enter its name because a model's hash cannot see code that the model imports.
    """
    digest = hashlib.sha256(identity.encode())
    for values in first_outputs.values():
        digest.update(values.tobytes())
    folder = cache() / "coupled" / digest.hexdigest()[:24]
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder):
        try:
            yield folder
        except UserError:
            shutil.rmtree(folder)
            raise
        shutil.rmtree(folder)
