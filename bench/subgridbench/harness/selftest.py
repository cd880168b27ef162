"""`speed --selftest`: does a device give the CPU's results, and how quickly?"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from subgridbench.data.store import Data, Store, open_store
from subgridbench.errors import describe
from subgridbench.locations import scratch_folder
from subgridbench.models.check import probe
from subgridbench.models.contract import bind
from subgridbench.models.device import resolve_device
from subgridbench.models.export.write import write_model
from subgridbench.models.loading.load import LoadedModel, ModelSource, load, load_for
from subgridbench.progress import notice
from subgridbench.speed.report import Agreement, SpeedReport
from subgridbench.speed.sweep import measure_speed
from subgridbench.training.train import train

DATA, TIMED = "climsim-mini", "unet"
# Between them these have convolutions, recurrent layers, constraints and random numbers.
BASELINES = ("mlp", "unet-constrained", "rnn", "stochastic")
_LIMIT = 1e-3  # float32 kernels differ by about 1e-6, and tf32 by over 1e-3 in a deep network
_TRAINING_LIMIT = 5e-2  # Adam takes a full step even where a gradient is only rounding
_CPU = torch.device("cpu")

Values = Mapping[str, Tensor]


def _outputs(model: LoadedModel, store: Store, device: torch.device) -> Values:
    with bind(model, store, None, device) as bound:
        outputs, statistics = bound.predict(probe(store, bound.spec)), bound.spec.statistics
    return {name: v - torch.tensor(statistics[name].mean) for name, v in outputs.items()}


def _gradients(model: LoadedModel, store: Store, device: torch.device) -> Values:
    """What the stability tests and `explain` need."""
    with bind(model, store, None, device) as bound:
        inputs = probe(store, bound.spec).inputs(list(bound.spec.inputs))
        state = inputs["state_t"].requires_grad_()
        heating = bound.mean(inputs | {"state_t": state.clone()})["ptend_t"]
        return {"state_t": torch.autograd.grad(heating.sum(), state)[0]}


def _trained(folder: Path, store: Store, device: torch.device) -> Values:
    options = {"dropout": 0.0}  # a GPU drops other units
    train(
        "mlp", store, out=folder, device=str(device), options=options, max_steps=3, overwrite=True
    )
    return _outputs(load(folder), store, _CPU)


def _exported(model: LoadedModel, path: Path, store: Store, device: torch.device) -> Values:
    if not path.exists():
        write_model(model, path)
    return _outputs(load(path), store, device)


def _agreement(
    what: str, compute: Callable[[torch.device], Values], device: torch.device, limit: float
) -> Agreement:
    notice(f"Comparing {what}.")
    expected = compute(_CPU)
    try:
        found = compute(device)
    except Exception as error:  # any failure on the device is a finding
        return Agreement(what=what, limit=limit, reason=describe(error)[:300])
    shares = [
        (found[name] - values).double().norm() / values.double().norm().clamp(min=1e-300)
        for name, values in expected.items()
    ]
    if not (worst := torch.stack(shares).max()).isfinite():
        return Agreement(what=what, limit=limit, reason="the values are not finite")
    return Agreement(what=what, limit=limit, difference=float(worst))


def agreements(device: torch.device) -> Iterator[Agreement]:
    """Each kind of work that the harness gives a device, against the same work on the CPU."""
    store = open_store(DATA)
    models = {name: load_for(name, store, None) for name in BASELINES}
    for name, model in models.items():
        yield _agreement(f"the outputs of {name}", partial(_outputs, model, store), device, _LIMIT)
    rnn = models["rnn"]
    yield _agreement("the gradients of rnn", partial(_gradients, rnn, store), device, _LIMIT)
    with scratch_folder() as folder:
        for name, suffix in (("rnn", ".pt"), ("unet-constrained", ".pt2")):
            compute = partial(_exported, models[name], folder / f"model{suffix}", store)
            yield _agreement(f"{name} as a {suffix} file", compute, device, _LIMIT)
        compute = partial(_trained, folder / "mlp", store)
        yield _agreement("three training steps of mlp", compute, device, _TRAINING_LIMIT)


def selftest(
    model: ModelSource | None, data: Data | None, device: str, **sweep: Any
) -> SpeedReport:
    """The speed report of `model`, by default the shipped U-Net, with the device's agreements."""
    target = resolve_device(device)
    if model is None:
        model, data = TIMED, data or DATA
    report = measure_speed(model, data, device=device, **sweep)
    report.selftest = list(agreements(target))
    return report
