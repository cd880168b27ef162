"""`save_model`: from a model trained in the user's own loop to a finished folder."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from subgridbench.atomic import staged_folder
from subgridbench.data.store import Store, open_store
from subgridbench.documents import validate
from subgridbench.errors import UserError, listing
from subgridbench.models.card import ModelCard
from subgridbench.models.check import probe
from subgridbench.models.contract import BoundModel, bind
from subgridbench.models.device import usual_settings
from subgridbench.models.export.write import write_model
from subgridbench.models.independence import differing
from subgridbench.models.loading.files import ExportRecord
from subgridbench.models.loading.folder import write_card
from subgridbench.models.loading.load import LoadedModel, load
from subgridbench.models.loading.pickled import SUFFIX, finished, pickle_bytes
from subgridbench.models.loading.traced import repeatable
from subgridbench.models.reach import reach_warnings
from subgridbench.models.state import declared_state
from subgridbench.progress import notice
from subgridbench.tasks.step import Batch
from subgridbench.training.dataset import TorchDataset, process_place

_TRACED, _PICKLED = "network.pt", f"network{SUFFIX}"
_WAYS_OUT = {
    "__array__",
    "__bool__",
    "__float__",
    "__index__",
    "__int__",
    "item",
    "numpy",
    "tolist",
}
_CPU = torch.device("cpu")


class Estimator(Protocol):
    def predict(self, inputs: Any, /) -> Any: ...


@usual_settings()
def save_model(
    model: nn.Module | Estimator | Callable[..., Any],
    dataset: TorchDataset,
    out: str | os.PathLike[str],
    *,
    name: str | None = None,
    description: str = "",
    overwrite: bool = False,
) -> Path:
    """Save a model from your own training loop as a folder that every command takes.

    The folder holds the model with its normalisation, so it works in physical units, and it does
    not need your script. A torch module is traced to TorchScript. Anything that cannot be traced is
    pickled. The folder is loaded again and compared with `model` before it is kept. In a
    distributed run, only the process of rank 0 writes it.

    Args:
        model: What turns the inputs of `dataset` into its targets: a torch module, an estimator
            with a `predict` method, or a function on NumPy arrays.
        dataset: The `TorchDataset` that the model was trained on.
        out: The folder to write.
        name: The model's name in results and on the leaderboard. By default it is the folder's.
        description: A sentence about the model.
        overwrite: Replace `out` if it holds a saved model.

    Returns:
        The folder, which `evaluate`, `load_model`, `submit` and `board verify` take.

    Raises:
        UserError: If the model does not fit the dataset or cannot be saved, or `out` exists.

    Examples:
        >>> train = sb.TorchDataset("aquaplanet-mini", flat=True)
        >>> fit = sklearn.linear_model.Ridge().fit(*train.arrays())
        >>> result = sb.evaluate(sb.save_model(fit, train, "runs/ridge"), "aquaplanet-mini")
    """
    if not isinstance(dataset, TorchDataset):
        raise UserError(
            f"save_model was given a {type(dataset).__name__} as the dataset. Give the "
            "TorchDataset that the model was trained on, which knows its normalisation."
        )
    model, path = _unwrapped(model), Path(out).expanduser()
    if isinstance(model, type) or not (callable(model) or hasattr(model, "predict")):
        raise UserError(
            f"A {type(model).__name__} cannot be saved as a model. Give a trained torch module, an "
            "estimator with a predict method, or a function."
        )
    if (state := declared_state(model)) and dataset.flat:
        raise UserError("A model with state takes and returns dicts. Train it with flat=False.")
    if process_place()[0]:
        return path
    members = getattr(model, "members", None)
    stated = {"name": name or path.resolve().name, "description": description}
    stated_too = {"state": state or None, "members": members if isinstance(members, int) else None}
    card = validate(stated | stated_too, ModelCard, "The model")
    # The name goes in model.yaml alone, so that it does not change the hash of the network's file.
    unnamed = card.model_copy(update={"name": "network", "description": ""})
    settings = None if dataset.normaliser is None else dataset.normaliser.settings
    # The container takes the card, so that nothing is attached to the user's module.
    module = nn.Sequential(finished(model, dataset.spec, flat=dataset.flat, settings=settings))
    module.card = unnamed  # type: ignore[assignment]
    loaded, store = load(module), open_store(dataset.location)
    sample, track = probe(store, dataset.spec), dataset.spec.track
    marker = _PICKLED if (path / _PICKLED).exists() else _TRACED
    with staged_folder(path, marker=marker, key=None, overwrite=overwrite) as (folder, _):
        with bind(loaded, store, track, _CPU) as bound:
            expected = _outputs(bound, sample)
            traceable = isinstance(model, nn.Module) and not _leaves_torch(bound, sample)
            for warning in reach_warnings(bound, sample):
                notice(f"Warning: {warning}")

        def faults(file: str) -> Sequence[str]:
            write_card(folder, card.model_copy(update={"file": file}))
            with bind(load(folder), store, track, _CPU) as saved:
                return differing(saved, expected, _outputs(saved, sample))

        traced = traceable and _trace(loaded, store, track, folder / _TRACED)
        if not traced or faults(_TRACED):
            (folder / _TRACED).unlink(missing_ok=True)
            record = ExportRecord(card=unnamed, spec=dataset.spec, parameters=loaded.parameters)
            with bind(loaded, store, track, _CPU):  # for the mode and the device that are saved
                data = pickle_bytes(model, record, flat=dataset.flat, settings=settings)
            (folder / _PICKLED).write_bytes(data)
            if names := faults(_PICKLED):
                raise UserError(
                    f"The saved model would not give the same {listing(names)} as this one, so it "
                    "was not written. Look for a memory that is not declared as `state`, or for "
                    "random numbers from a generator of the model's own."
                )
    return path


def _unwrapped(model: Any) -> Any:
    """Without the wrappers of torch.compile and of data parallelism."""
    while True:
        if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
            model = model.module
        elif isinstance(model, nn.Module) and "_orig_mod" in model._modules:
            model = model._orig_mod
        else:
            return model


def _outputs(model: BoundModel, sample: Batch) -> dict[str, torch.Tensor]:
    torch.manual_seed(0)
    return model.predict(sample)


class _Watch(TorchFunctionMode):
    left = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.left |= getattr(func, "__name__", "") in _WAYS_OUT
        return func(*args, **(kwargs or {}))


def _leaves_torch(model: BoundModel, sample: Batch) -> bool:
    """Whether Python sees a tensor's values. A trace would keep only what they were this time."""
    inputs = sample.inputs(list(model.spec.inputs))
    with torch.no_grad(), _Watch() as watch:
        model.precision.call(model.module, inputs | model.first_state(len(sample)))
    return watch.left


def _trace(model: LoadedModel, store: Store, track: str, path: Path) -> bool:
    try:
        write_model(model, path, data=store, track=track)
        path.write_bytes(repeatable(path.read_bytes()))
        load(path)
    except UserError:
        return False
    return True
