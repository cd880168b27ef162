"""A call as a climate model makes it: a few columns, on one thread, through the exported file."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import torch

from subgridbench.data.store import Store
from subgridbench.errors import UserError
from subgridbench.locations import scratch_folder
from subgridbench.models.contract import BoundModel, bind
from subgridbench.models.export import fortran
from subgridbench.models.export.file import write_file
from subgridbench.models.export.network import Network
from subgridbench.models.loading.files import quietly
from subgridbench.models.loading.load import LoadedModel
from subgridbench.progress import notice
from subgridbench.speed.devices import Call, Cpu
from subgridbench.speed.report import HostCall
from subgridbench.speed.sample import Sample
from subgridbench.speed.timer import measure
from subgridbench.speed.variant import rate_of

_CPU = Cpu(torch.device("cpu"))

Prepare = Callable[[dict[str, torch.Tensor]], tuple[Call, Call]]
"""From a batch of inputs: the call to time, and what runs before it off the clock."""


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
    store: Store,
    track: str | None,
    sizes: Sequence[int],
    seconds: float,
    grid_columns: int,
) -> list[HostCall]:
    """A model that cannot be exported, such as physics written in NumPy, is timed as it is."""
    with bind(model, store, track, _CPU.place) as bound, torch.no_grad():
        sample, calls = Sample.of(bound, store), []
        form: Literal["exported", "python"] = "exported"
        try:
            prepare = _exported(model, bound)
        except UserError as error:
            notice(f"{model.card.name} is timed in Python, as it cannot be exported. {error}")
            form, prepare = "python", _in_python(bound)
        for size in sizes:
            timing = measure(_CPU, *prepare(sample.inputs(size)), seconds)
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


def _exported(model: LoadedModel, bound: BoundModel) -> Prepare:
    layout = fortran.FORMAT.layout(bound.spec, bound.state, None)
    network = Network.of(model, bound.spec, layout, coupled=True)
    with scratch_folder() as folder, quietly():
        write_file(network, fortran.FORMAT, folder / fortran.NETWORK)
        file: Any = torch.jit.load(folder / fortran.NETWORK)

    def prepare(inputs: dict[str, torch.Tensor]) -> tuple[Call, Call]:
        flat = network.packed(inputs)[0].T.contiguous().T  # in Fortran's order
        results = torch.empty(file(flat).shape[::-1]).T
        return lambda: results.copy_(file(flat)), lambda: None

    return prepare


def _in_python(bound: BoundModel) -> Prepare:
    def prepare(inputs: dict[str, torch.Tensor]) -> tuple[Call, Call]:
        given: dict[str, torch.Tensor] = {}
        return (
            lambda: bound.module(given),
            lambda: given.update({name: values.clone() for name, values in inputs.items()}),
        )

    return prepare
