"""Linear response: the Jacobian of a model's tendencies with respect to the state."""

from dataclasses import replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from subgridbench.data.store import Store
from subgridbench.errors import UserError, describe
from subgridbench.models.contract import BoundModel
from subgridbench.physics.constants import DAY
from subgridbench.progress import progress
from subgridbench.results.stability import Response
from subgridbench.scoring.moments import plain
from subgridbench.tasks.step import Batch, ColumnStep, State

Method = Literal["autograd", "finite differences"]

BACKWARD_FAILED = "the backward pass failed"
MOST_COLUMNS, LEAST_COLUMNS = 64, 16
_PASSES = 6000  # columns x state values: each costs one pass through the model
_NUDGE = 1e-2  # of a level's training deviation: far above float32's rounding, still linear


class _Opaque(Exception):
    """Why autograd does not give this model's Jacobian."""


def state_scales(store: Store, step: ColumnStep) -> Tensor:
    """A typical change of each state value."""
    parts = [
        torch.tensor(store.metadata.statistics[p.name].std).clamp(min=1e-3 * store.spread(p.name))
        for p in step.prognostics
    ]
    scales = torch.cat(parts).double()
    return torch.where(scales > 0, scales, 1e-6)


def settled(model: BoundModel, step: ColumnStep, record: Batch) -> State:
    """The model's own state, once it has got used to these columns."""
    if model.state:
        torch.manual_seed(0)
    return model.settle(step.model_inputs(step.start(record), record))


def rates(
    model: BoundModel, step: ColumnStep, record: Batch, memory: State, change: Tensor
) -> Tensor:
    """The tendencies, side by side, when `change` is added to the recorded state."""
    names = [prognostic.name for prognostic in step.prognostics]
    parts = zip(names, change.chunk(len(names), dim=1), strict=True)
    state = step.start(record) | {name: record.fields[name] + part for name, part in parts}
    outputs, _ = model.advance(step.model_inputs(state, record), memory)
    if change.requires_grad and not any(values.requires_grad for values in outputs.values()):
        raise _Opaque("the outputs carry no gradients")
    # The tropopause stays where it is, since a jump from one level to the next has no derivative.
    fixed = {p.name: record.fields[p.name] for p in step.prognostics if p.role == "temperature"}
    moved = step.tendencies(state, step.as_used(outputs, state | fixed, record), record)
    return torch.cat([moved[name].double() for name in names], dim=1)


def jacobian(
    model: BoundModel, step: ColumnStep, batch: Batch, scales: Tensor, method: Method
) -> Tensor:
    """d(tendency i) / d(state j) in 1/s, as (column, i, j), with the state in units of `scales`.

    Columns do not affect one another, so copies of a column in one batch give many rows at once.
    """
    size, pieces = len(scales), []
    states = settled(model, step, batch)
    with progress("linear response", len(batch) * size) as advance:
        for rows in torch.arange(len(batch) * size).split(model.batch_size):
            record = batch.rows(rows // size).map(lambda values: values.double())
            memory = {name: values[rows // size] for name, values in states.items()}
            unit = torch.nn.functional.one_hot(rows % size, size).double()
            if method == "autograd":
                pieces.append(_gradient(model, step, record, memory, unit, scales))
            else:
                with torch.no_grad():
                    ends = []
                    for sign in (1, -1):
                        torch.manual_seed(0)  # a stochastic model draws alike at both ends
                        change = sign * _NUDGE * unit * scales
                        ends.append(rates(model, step, record, memory, change))
                pieces.append((ends[0] - ends[1]) / (2 * _NUDGE * scales))
            advance(len(rows))
    matrices = torch.cat(pieces).unflatten(0, (-1, size))
    return matrices if method == "autograd" else matrices.mT


def _gradient(
    model: BoundModel, step: ColumnStep, record: Batch, memory: State, unit: Tensor, scales: Tensor
) -> Tensor:
    change = torch.zeros_like(unit, requires_grad=True)
    try:
        with torch.enable_grad():
            scaled = rates(model, step, record, memory, change * scales) / scales
            (gradient,) = torch.autograd.grad(scaled, change, unit, materialize_grads=True)
    except torch.OutOfMemoryError:
        raise
    except UserError as error:  # it runs without gradients, so this is .numpy() or the like
        raise _Opaque("the forward pass fails on inputs that need gradients") from error
    except RuntimeError as error:
        raise _Opaque(f"{BACKWARD_FAILED}: {describe(error).rstrip('.')}") from error
    return gradient


def best_jacobian(
    model: BoundModel, step: ColumnStep, batch: Batch, scales: Tensor
) -> tuple[Tensor, str | None]:
    """The Jacobian by autograd; or by finite differences, with the reason for using them."""
    try:
        matrices = jacobian(model, step, batch, scales, "autograd")
        _check_gradients(model, step, batch.map(Tensor.double), scales, matrices)
    except _Opaque as why:
        return jacobian(model, step, batch, scales, "finite differences"), str(why)
    return matrices, None


@torch.no_grad()
def _check_gradients(
    model: BoundModel, step: ColumnStep, record: Batch, scales: Tensor, matrices: Tensor
) -> None:
    """Compare the gradients with a direct nudge, which shows if they miss part of the model."""
    if not matrices.isfinite().all():
        raise _Opaque("the gradients are not finite")
    direction = _NUDGE * torch.from_numpy(np.random.RandomState(0).randn(len(record), len(scales)))
    memory, ends = settled(model, step, record), []
    for sign in (1, -1):
        torch.manual_seed(0)
        ends.append(rates(model, step, record, memory, sign * direction * scales))
    seen, implied = (ends[0] - ends[1]) / 2 / scales, (matrices @ direction[..., None])[..., 0]
    missed = (seen - implied).norm(dim=1) > 0.5 * seen.norm(dim=1)
    if not model.members and missed.double().mean() > 0.5:
        raise _Opaque("the gradients miss part of the model's response")


def linear_response(model: BoundModel, store: Store, split: str) -> Response:
    """Growth rates in 1/day, and the spectral radius of one forward step.

    Only the state and what derives from it vary. Earlier outputs and the model's own state do not.
    """
    track = model.spec.track
    step = replace(store.step(track), coupler=store.coupler)
    scales = state_scales(store, step)
    count = min(MOST_COLUMNS, max(LEAST_COLUMNS, _PASSES // len(scales)))
    batch = store.split(split).even_sample(count, step.reads, store.stencil(track))
    matrices, why = best_jacobian(model, step, batch, scales)
    method: Method = "finite differences" if why else "autograd"
    if bad := int((~matrices.isfinite()).flatten(1).any(1).sum()):
        reason = f"the Jacobian is not finite in {bad} columns"
        return Response(method=method, method_reason=why, columns=len(batch), reason=reason)
    eigenvalues, mean = torch.linalg.eigvals(matrices), matrices.mean(0)
    growth = DAY * eigenvalues.real.amax(1).numpy()
    radius = (1 + store.metadata.time_step * eigenvalues).abs().amax(1).numpy()
    spectrum = DAY * torch.linalg.eigvals(mean).numpy()
    spectrum = spectrum[np.lexsort((spectrum.imag, -spectrum.real))]
    shown = [p for p in step.prognostics if p.role != "wind"]
    values = torch.tensor([p in shown for p in step.prognostics]).repeat_interleave(
        store.grid.levels
    )
    return Response(
        method=method,
        method_reason=why,
        columns=len(batch),
        growth_rate=float(np.median(growth)),
        growth_rate_max=float(growth.max()),
        growth_rate_of_mean=float(spectrum[0].real),
        spectral_radius=float(np.median(radius)),
        spectral_radius_max=float(radius.max()),
        spectrum=plain(np.stack([spectrum.real, spectrum.imag], axis=1), 4),
        matrix_variables=[p.name for p in shown],
        matrix=plain(np.round(DAY * mean[values][:, values].numpy(), 4), 3),
    )
