"""SHAP values as maps of input level by output level, by regime (Ismaili et al. 2025)."""

from collections.abc import Mapping
from typing import Any

import torch
import xarray as xr
from torch import Tensor

from subgridbench.explain.cases import Cases, group_mean, standard_error
from subgridbench.explain.shapley import ROWS, TOLERANCE, shapley_values
from subgridbench.explain.subject import Completeness, Subject, owners
from subgridbench.models.spec import Shape, Spec, unflatten
from subgridbench.progress import progress
from subgridbench.tasks import get_task

BACKGROUND = 2000  # samples, as in the paper
_MAPS = {
    "response": "mean of the SHAP value times the sign of the input's departure from its mean",
    "response_error": "standard error of the response",
    "magnitude": "mean absolute SHAP value, which the noise of the sampled orders raises",
}


def shap_maps(subject: Subject, cases: Cases, background: Tensor, orders: int) -> xr.Dataset:
    """Each sample takes `orders` walks, an even number, each from a row of `background`."""
    spec, completeness = subject.spec, Completeness(TOLERANCE)
    shapes, player_of, centre = _players(spec)
    sums = torch.zeros(4, len(cases.groups), len(centre), spec.output_size, dtype=torch.float64)
    size = max(1, ROWS // orders)
    with progress("SHAP values", len(cases.inputs)) as advance, torch.no_grad():
        for inputs, member in zip(cases.inputs.split(size), cases.member.split(size), strict=True):
            rows = inputs.repeat_interleave(orders, 0)
            references = background[torch.randint(len(background), (len(rows),))]
            halves = shapley_values(subject, rows, references, player_of, orders // 2)
            changes = (subject(rows) - subject(references)).unflatten(0, (-1, orders)).mean(1)
            signs = (inputs - subject.input_mean)[:, centre, None].sign()
            for (one, other), sign, change, groups in zip(
                halves.unflatten(0, (-1, 2)), signs, changes, member, strict=True
            ):
                values = (one + other) / 2
                # Noise raises a mean of absolute values. With its sign from an independent half,
                # it lowers it, so the two bracket the figure that endless walks would give.
                low = (one.sign() * other + other.sign() * one) / 2
                terms = torch.stack([sign * values, (sign * values) ** 2, values.abs(), low])
                for group in groups.nonzero()[:, 0]:
                    sums[:, group] += terms
                missed = (values.sum(0) - change).abs()
                completeness.add(*(v[None] @ subject.column_mean for v in (missed, change.abs())))
            advance(len(inputs))

    response, _, magnitude, low = (group_mean(total, cases.counts) for total in sums)
    error = standard_error(sums[0], sums[1], cases.counts)
    arrays = completeness.arrays()
    for kind, values in zip(_MAPS, (response, error, magnitude), strict=True):
        arrays |= _labelled(subject, shapes, kind, values)
    by_input = torch.nn.functional.one_hot(owners(shapes)).double()
    for name, values, what in (
        ("importance", magnitude, "mean absolute SHAP value, summed over the input's levels"),
        ("importance_low", low, "lower end of importance, given the noise of the sampled orders"),
    ):
        summed = (by_input.T @ values @ subject.column_mean.double()).mT.clamp(min=0)
        comment = "A mass-weighted mean over the target's levels, in standard deviations."
        attributes = {"units": "1", "long_name": what, "comment": comment}
        arrays[name] = (("regime", "target", "input"), summed.numpy(), attributes)
    levels, pressure = spec.grid.nominal_pressure / 100, {"units": "hPa"}
    return xr.Dataset(
        arrays,
        coords={
            "profile": [name for name, shape in shapes.items() if shape],
            "scalar": [name for name, shape in shapes.items() if not shape],
            "input_level": ("input_level", levels, pressure),
            "output_level": ("output_level", levels, pressure),
        },
        attrs={"algorithm": "Shapley value sampling", "orders": orders},
    )


def _players(spec: Spec) -> tuple[dict[str, Shape], Tensor, Tensor]:
    """One player for each level of each input, whose nine columns, if any, change together.

    Gives the players' shapes, each flat input's player, and each player's centre flat input.
    """
    shapes = {name: shape[2:] if len(shape) > 1 else shape for name, shape in spec.inputs.items()}
    numbers = unflatten(torch.arange(len(owners(shapes))), shapes)
    places = unflatten(torch.arange(spec.input_size), spec.inputs)
    player_of = [numbers[name].expand(shape).flatten() for name, shape in spec.inputs.items()]
    centre = [(own[1, 1] if own.ndim > 1 else own).flatten() for own in places.values()]
    return shapes, torch.cat(player_of), torch.cat(centre)


def _labelled(
    subject: Subject, shapes: Mapping[str, Shape], kind: str, values: Tensor
) -> dict[str, Any]:
    """From (regime, player, output): each target's arrays, in its own units."""
    arrays, variables = {}, get_task(subject.spec.task).variables
    physical = (values * subject.output_scale).float()
    for target, own in unflatten(physical, subject.spec.targets).items():
        parts = unflatten(own.movedim(1, -1), shapes)
        dims = ("regime", "output_level")[: own.ndim - 1]
        attributes = {"units": variables[target].units, "long_name": f"{target}: {_MAPS[kind]}"}
        if profiles := [parts[name] for name in shapes if shapes[name]]:
            stacked = torch.stack(profiles, 1).numpy()
            labels = ("regime", "profile", *dims[1:], "input_level")
            arrays[f"{target}_{kind}"] = (labels, stacked, attributes)
        if scalars := [parts[name] for name in shapes if not shapes[name]]:
            stacked = torch.stack(scalars, 1).numpy()
            labels = ("regime", "scalar", *dims[1:])
            arrays[f"{target}_{kind}_scalars"] = (labels, stacked, attributes)
    return arrays
