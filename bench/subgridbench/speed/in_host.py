"""A call as a climate model makes it: a few columns, on one thread, through the exported file."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal

import torch

from subgridbench.data.store import Store
from subgridbench.errors import UserError
from subgridbench.locations import content, scratch_folder
from subgridbench.models.card import Override
from subgridbench.models.check import fresh_model
from subgridbench.models.contract import BoundModel, bind
from subgridbench.models.export import fortran
from subgridbench.models.export.file import write_file
from subgridbench.models.export.network import Network
from subgridbench.models.loading.files import quietly
from subgridbench.models.loading.folder import ModelFolder
from subgridbench.models.loading.load import LoadedModel, load
from subgridbench.progress import notice
from subgridbench.speed.cycle import measure_steps
from subgridbench.speed.devices import Cpu
from subgridbench.speed.report import HostCall
from subgridbench.speed.sample import Sample
from subgridbench.speed.timer import Timing, measure
from subgridbench.speed.variant import rate_of

_CPU = Cpu(torch.device("cpu"))

RIVAL = "conventional"
"""The baseline whose cost a network's is set beside."""

Tensors = dict[str, torch.Tensor]
Timer = Callable[[Tensors, float], Timing]
"""Times a step on a batch of inputs, for about so many seconds."""


@contextmanager
def one_thread() -> Iterator[None]:
    """A climate model runs one process on each core."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def host_calls(
    model: LoadedModel,
    others: Sequence[LoadedModel],
    store: Store,
    track: str | None,
    sizes: Sequence[int],
    seconds: float,
    grid_columns: int,
) -> list[HostCall]:
    """Of the model on `track`, of the others on their own, and of conventional physics."""
    if all(each.card.name != RIVAL for each in (model, *others)):
        others = [*others, *_rival(store)]
    return [
        call
        for each, own in [(model, track), *((other, None) for other in others)]
        for call in _calls(each, store, own, sizes, seconds, grid_columns)
    ]


def _rival(store: Store) -> list[LoadedModel]:
    """Nothing in it is fitted, so it is built for the dataset. If it cannot run, say why."""
    folder = ModelFolder.find(content("baselines") / RIVAL)
    card = folder.card.resolve(store.task.name, None, Override())
    try:
        return [load(fresh_model(folder, card, store, store.track(None), seed=0))]
    except UserError as error:
        notice(f"Conventional physics is not timed for comparison. {error}")
        return []


def _calls(
    model: LoadedModel,
    store: Store,
    track: str | None,
    sizes: Sequence[int],
    seconds: float,
    grid_columns: int,
) -> list[HostCall]:
    with bind(model, store, track, _CPU.place) as bound, torch.no_grad():
        sample, calls = Sample.of(bound, store), []
        form, timer = _timer(model, bound)
        every = sample.inputs(count := len(sample.batch))
        for size in sizes:
            # Spread over the globe, since radiation costs less at night.
            rows = (2 * torch.arange(size) + 1) * count // (2 * size)
            timing = timer({name: values[rows] for name, values in every.items()}, seconds)
            calls.append(
                HostCall(
                    model=model.card.name,
                    form=form,
                    columns=size,
                    rate=rate_of(timing, size, bound.spec.time_step, grid_columns),
                    disturbed=timing.disturbed,
                )
            )
    return calls


def _timer(model: LoadedModel, bound: BoundModel) -> tuple[Literal["exported", "python"], Timer]:
    """A model that cannot be exported, such as physics written in NumPy, is timed as it is."""
    if (steps := bound.steps_per_cycle) > 1:
        notice(f"{model.card.name} is timed in Python, as the mean of its cycle of {steps} steps.")
    else:
        try:
            return "exported", _exported(model, bound)
        except UserError as error:
            notice(f"{model.card.name} is timed in Python, as it cannot be exported. {error}")
    return "python", partial(_in_python, bound)


def _exported(model: LoadedModel, bound: BoundModel) -> Timer:
    layout = fortran.FORMAT.layout(bound.spec, bound.state, None)
    network = Network.of(model, bound.spec, layout, coupled=True)
    with scratch_folder() as folder, quietly():
        write_file(network, fortran.FORMAT, folder / fortran.NETWORK)
        file: Any = torch.jit.load(folder / fortran.NETWORK)

    def timer(inputs: Tensors, seconds: float) -> Timing:
        flat = network.packed(inputs)[0].T.contiguous().T  # in Fortran's order
        results = torch.empty(file(flat).shape[::-1]).T
        return measure(_CPU, lambda: results.copy_(file(flat)), lambda: None, seconds)

    return timer


def _in_python(bound: BoundModel, inputs: Tensors, seconds: float) -> Timing:
    given: Tensors = {}

    def before() -> None:
        given.update({name: values.clone() for name, values in inputs.items()})

    return measure_steps(bound, given, _CPU, lambda: bound.module(given), before, seconds)
