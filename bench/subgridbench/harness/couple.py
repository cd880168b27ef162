"""`couple`: one model as the physics of a global model."""

import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from subgridbench import __version__
from subgridbench.atomic import check_file_target, locked
from subgridbench.coupled.coupler import model_physics
from subgridbench.coupled.fields import write_fields
from subgridbench.coupled.host import Fields
from subgridbench.coupled.hosts import find_host
from subgridbench.coupled.run import run
from subgridbench.coupled.scores import summarise
from subgridbench.data.store import Data, open_store
from subgridbench.errors import UserError
from subgridbench.harness.evaluate import evaluate
from subgridbench.locations import cache
from subgridbench.models.contract import BATCH_SIZE, bind
from subgridbench.models.device import hardware_name, resolve_device
from subgridbench.models.load import ModelSource, load_for
from subgridbench.models.seeds import seed_folders
from subgridbench.progress import notice
from subgridbench.results.result import Result
from subgridbench.scoring.combine import combined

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
) -> Result:
    """Run a finished model as the physics of a global atmosphere, and score its climate.

    This needs the `simulate` extra. The same call resumes an interrupted run.

    Args:
        model: A finished model, or anything that `load_model` takes. A baseline's name stands for
            its shipped weights.
        data: A dataset that has a host model, such as climsim-mini.
        days: The length of the run, from 1 to 3650 days.
        track: The set of inputs that the model sees. By default it is the one that the model was
            trained on, or else the dataset's first.
        device: Where the model runs, such as "cpu" or "cuda".
        batch_size: The most columns that the model gets in one call.
        fields: A netCDF file to write the run's daily means to.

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
    if folders := seed_folders(model):
        if fields is not None:
            raise UserError(f"--fields holds one run. Give one seed's model, such as {folders[0]}.")
        one = partial(couple, days=days, track=track, device=device, batch_size=batch_size)
        return combined([one(folder, data) for folder in folders])
    if fields is not None:
        check_file_target(Path(fields))
    store, target = open_store(data), resolve_device(device)
    set_up, model = find_host(store), load_for(model, store, track)
    notice("Compiling the host.")
    experiment = set_up(store, days)
    notice("Scoring offline and in single columns.")
    result = evaluate(
        model, store, track=track, only="offline,stability", device=device, batch_size=batch_size
    )
    assert result.stability is not None  # the host's targets move its state
    host, start, track = experiment.host, experiment.start, result.dataset.track
    with bind(model, store, track, target, batch_size) as bound:
        physics = model_physics(host, bound)
        identity = (__version__, result.dataset.fingerprint, result.model.sha256, track, days)
        outputs = physics.first_targets(start)
        with _checkpoints(f"{identity}{target}{batch_size}", outputs) as folder:
            ended = run(host, physics, start, days, folder)
            coupled = summarise(experiment, ended, days, hardware_name(target))
            if fields is not None:
                about = {
                    "title": f"{result.model.name} coupled to the host of {store.label}",
                    "model_sha256": result.model.sha256,
                    "days_survived": coupled.days_survived,
                }
                first_day = start.steps / host.steps_per_day
                write_fields(Path(fields), host, ended, first_day, store.task.variables, about)
    result.stability.coupled = coupled
    del result.stability.reasons["coupled"]
    return result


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
