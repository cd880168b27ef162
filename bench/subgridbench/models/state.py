"""State: tensors that a model hands from one time step of a column to the next.

A model declares each one's name and its shape for one column, finds it among its inputs, and
returns the next value among its outputs. The caller keeps it, so the model is a pure function.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from subgridbench.errors import UserError
from subgridbench.models.spec import Shape, Spec
from subgridbench.tasks import get_task
from subgridbench.tasks.flat import StateShapes

MOST_VALUES = 1 << 18
"""Of one column's state. At this limit, a grid of 2,048 columns holds 2 GiB."""

State = dict[str, Tensor]
"""float32, with the column axis first. An ensemble has one state, and no axis for its members."""


def declared_state(model: object) -> StateShapes:
    """What a model's card declares, or else its attribute `state`.

    An attribute of that name which is not a dict of shapes is the model's own business.
    """
    if stated := getattr(getattr(model, "card", None), "state", None):
        return dict(stated)
    stated = getattr(model, "state", None)
    if isinstance(stated, Mapping) and all(
        isinstance(name, str) and _is_shape(shape) for name, shape in stated.items()
    ):
        return {name: tuple(shape) for name, shape in stated.items()}
    return {}


def _is_shape(shape: Any) -> bool:
    if not isinstance(shape, tuple | list) or shape == []:  # an empty list is a record to fill
        return False
    return all(isinstance(size, int) or size == "levels" for size in shape)


def state_shapes(declared: StateShapes, spec: Spec) -> dict[str, Shape]:
    """The shapes on a dataset's levels."""
    task = get_task(spec.task)
    shapes = {
        name: tuple(spec.levels if size == "levels" else size for size in shape)
        for name, shape in declared.items()
    }
    for name, shape in shapes.items():
        if name in task.variables or name in task.conversions:
            raise UserError(
                f"The model's state '{name}' has the name of a variable of {task.name}. "
                "Give the state a name of its own, such as 'memory'."
            )
        if min(shape, default=1) < 1:
            raise UserError(
                f"The model's state '{name}' has the shape {shape}. Give its shape for one "
                "column, without the batch axis, as in (60, 16)."
            )
    if (size := sum(map(math.prod, shapes.values()))) > MOST_VALUES:
        raise UserError(
            f"The model's state has {size:,} values for each column, and the limit is "
            f"{MOST_VALUES:,}. Give each shape for one column, without the batch axis."
        )
    return shapes


def zero_state(shapes: Mapping[str, Shape], count: int, device: Any = "cpu") -> State:
    return {name: torch.zeros(count, *shape, device=device) for name, shape in shapes.items()}


def state_among(inputs: Mapping[str, Tensor], names: Collection[str]) -> State:
    """For a wrapper, which passes the state on as it is."""
    for name in (name for name in names if name not in inputs):
        raise UserError(
            f"The model has the state '{name}'. Give it among the inputs: zeros at the first "
            "time step, and after that the value that the model last returned."
        )
    return {name: inputs[name] for name in names}


def next_state(outputs: Mapping[str, Any], shapes: Mapping[str, Shape], count: int) -> State:
    """The state among a model's outputs, if it has the declared form for `count` columns."""
    for name, shape in shapes.items():
        if name not in outputs:
            raise UserError(
                f"The model declares the state '{name}', but does not return it. Return its next "
                "value among the outputs, under the same name."
            )
        values = outputs[name]
        if not isinstance(values, Tensor) or not values.is_floating_point():
            kind = values.dtype if isinstance(values, Tensor) else type(values).__name__
            raise UserError(f"The state '{name}' is returned as {kind}. Return a float tensor.")
        if tuple(values.shape) != (count, *shape):
            raise UserError(
                f"The state '{name}' is returned with the shape {tuple(values.shape)} for {count} "
                f"columns. Return {(count, *shape)}, or correct the shape that `state` declares."
            )
    return {name: outputs[name].float() for name in shapes}
