"""Linear response: the Jacobian of a model's tendencies with respect to the state."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from subgridbench.data.store import Store
from subgridbench.errors import UserError
from subgridbench.models.contract import BoundModel
from subgridbench.physics.constants import DAY
from subgridbench.progress import progress
from subgridbench.results.stability import Response
from subgridbench.scoring.moments import plain
from subgridbench.tasks.step import Batch, ColumnStep

Method = Literal["autograd", "finite differences"]

MOST_COLUMNS, LEAST_COLUMNS = 64, 16
_PASSES = 6000  # columns x state values: each costs one pass through the model
_NUDGE = 1e-2  # of a level's training deviation: far above float32's rounding, still linear


class _Opaque(Exception):
    """Gradients do not flow through the model."""


def _scales(store: Store, step: ColumnStep) -> Tensor:
    """A typical change of each state value."""
    parts = [
        torch.tensor(store.metadata.statistics[p.name].std).clamp(min=1e-3 * store.spread(p.name))
        for p in step.prognostics
    ]
    scales = torch.cat(parts).double()
    return torch.where(scales > 0, scales, 1e-6)


def _rates(model: BoundModel, step: ColumnStep, record: Batch, change: Tensor) -> Tensor:
    """The tendencies, side by side, when `change` is added to the recorded state."""
    names = [prognostic.name for prognostic in step.prognostics]
    parts = zip(names, change.chunk(len(names), dim=1), strict=True)
    state = step.start(record) | {name: record.fields[name] + part for name, part in parts}
    outputs = model.mean(step.model_inputs(state, record))
    if change.requires_grad and not any(values.requires_grad for values in outputs.values()):
        raise _Opaque
    rates = step.tendencies(state, outputs, record)
    return torch.cat([rates[name].double() for name in names], dim=1)


def jacobian(
    model: BoundModel, step: ColumnStep, batch: Batch, scales: Tensor, method: Method
) -> Tensor:
    """d(tendency i) / d(state j) in 1/s, as (column, i, j), with the state in units of `scales`.

    Columns do not affect one another, so copies of a column in one batch give many rows at once.
    """
    size, pieces = len(scales), []
    with progress("linear response", len(batch) * size) as advance:
        for rows in torch.arange(len(batch) * size).split(model.batch_size):
            record = batch.rows(rows // size).map(lambda values: values.double())
            unit = torch.nn.functional.one_hot(rows % size, size).double()
            if method == "autograd":
                pieces.append(_gradient(model, step, record, unit, scales))
            else:
                with torch.no_grad():
                    ends = []
                    for sign in (1, -1):
                        torch.manual_seed(0)  # a stochastic model draws alike at both ends
                        ends.append(_rates(model, step, record, sign * _NUDGE * unit * scales))
                pieces.append((ends[0] - ends[1]) / (2 * _NUDGE * scales))
            advance(len(rows))
    matrices = torch.cat(pieces).unflatten(0, (-1, size))
    return matrices if method == "autograd" else matrices.mT


def _gradient(
    model: BoundModel, step: ColumnStep, record: Batch, unit: Tensor, scales: Tensor
) -> Tensor:
    change = torch.zeros_like(unit, requires_grad=True)
    try:
        with torch.enable_grad():
            rates = _rates(model, step, record, change * scales) / scales
            (gradient,) = torch.autograd.grad(rates, change, unit, materialize_grads=True)
    except (RuntimeError, UserError) as error:  # such as .numpy() or an edit in place
        raise _Opaque from error
    return gradient


def _best_jacobian(
    model: BoundModel, step: ColumnStep, batch: Batch, scales: Tensor
) -> tuple[Tensor, Method]:
    """By autograd, unless a direct nudge shows that gradients miss part of the model."""
    try:
        matrices = jacobian(model, step, batch, scales, "autograd")
    except _Opaque:
        pass
    else:
        record = batch.map(lambda values: values.double())
        direction = _NUDGE * torch.from_numpy(
            np.random.RandomState(0).randn(len(batch), len(scales))
        )
        with torch.no_grad():
            ends = [_rates(model, step, record, sign * direction * scales) for sign in (1, -1)]
        seen, implied = (ends[0] - ends[1]) / 2 / scales, (matrices @ direction[..., None])[..., 0]
        missed = (seen - implied).norm(dim=1) > 0.5 * seen.norm(dim=1)
        if model.members or (matrices.isfinite().all() and missed.double().mean() <= 0.5):
            return matrices, "autograd"
    return jacobian(model, step, batch, scales, "finite differences"), "finite differences"


def linear_response(model: BoundModel, store: Store, split: str) -> Response:
    """Growth rates in 1/day, and the spectral radius of one forward step.

    Inputs other than the state and what derives from it, the memory among them, are held.
    """
    track = model.spec.track
    step = store.step(track)
    scales = _scales(store, step)
    count = min(MOST_COLUMNS, max(LEAST_COLUMNS, _PASSES // len(scales)))
    batch = store.split(split).even_sample(count, step.reads, store.stencil(track))
    matrices, method = _best_jacobian(model, step, batch, scales)
    if bad := int((~matrices.isfinite()).flatten(1).any(1).sum()):
        reason = f"the Jacobian is not finite in {bad} columns"
        return Response(method=method, columns=len(batch), reason=reason)
    eigenvalues, mean = torch.linalg.eigvals(matrices), matrices.mean(0)
    growth = DAY * eigenvalues.real.amax(1).numpy()
    radius = (1 + store.metadata.time_step * eigenvalues).abs().amax(1).numpy()
    spectrum = DAY * torch.linalg.eigvals(mean).numpy()
    spectrum = spectrum[np.lexsort((spectrum.imag, -spectrum.real))]
    shown = torch.tensor([p.thermodynamic for p in step.prognostics])
    values = shown.repeat_interleave(store.grid.levels)
    return Response(
        method=method,
        columns=len(batch),
        growth_rate=float(np.median(growth)),
        growth_rate_max=float(growth.max()),
        growth_rate_of_mean=float(spectrum[0].real),
        spectral_radius=float(np.median(radius)),
        spectral_radius_max=float(radius.max()),
        spectrum=plain(np.stack([spectrum.real, spectrum.imag], axis=1), 4),
        matrix_variables=[p.name for p in step.prognostics if p.thermodynamic],
        matrix=plain(np.round(DAY * mean[values][:, values].numpy(), 4), 3),
    )
