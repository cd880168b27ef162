"""Noticing a layer that runs in training mode, which `.eval()` cannot always reach.

A traced or exported file keeps the mode that it was made in, and a function hides its network.
"""

from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from subgridbench.models.contract import BoundModel
from subgridbench.models.device import own_generators
from subgridbench.models.loading.files import FileModel
from subgridbench.tasks.step import Batch

_FIX = (
    "Call .eval() on the network before you trace or export it, or use it in a function, and give "
    "F.dropout `training=self.training`."
)


class _Watch(TorchDispatchMode):
    """Sees the operations within TorchScript and exported programs too."""

    def __init__(self) -> None:
        super().__init__()
        self.drops = self.normalises = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        names, name = [argument.name for argument in func._schema.arguments], func.name()
        given = dict(zip(names, args, strict=False)) | (kwargs or {})
        training = given.get("training") or given.get("train")
        if "batch_norm" in name:  # instance norm has no running mean, and is the same in each mode
            self.normalises |= bool(training) and given.get("running_mean") is not None
        elif "dropout" in name or "rrelu" in name:
            self.drops |= bool(training) and given.get("p") != 0
        else:  # on a CPU, dropout fills a mask in place
            self.drops |= name.startswith("aten::bernoulli_") or bool(given.get("dropout_p"))
        return func(*args, **(kwargs or {}))


def mode_warnings(
    model: BoundModel, batch: Batch, *, is_random: bool, has_faults: bool
) -> list[str]:
    """An ensemble may leave dropout on to make its members, so that is no fault there."""
    watch, inputs = _Watch(), batch.inputs(list(model.spec.inputs))
    if has_faults or (is_random and not model.members):  # to start watching takes seconds
        with own_generators(model.device), torch.no_grad(), watch:
            model.unchecked(inputs)
    drops = watch.drops or any(isinstance(m, FileModel) and m.drops for m in model.module.modules())
    found = []
    if drops and not model.members:
        found.append(
            "The model drops values at random, as dropout does in training mode, and that lowers "
            f"its skill. {_FIX} If the noise is meant, declare `members` and return an ensemble."
        )
    if watch.normalises:
        found.append(f"The model's batch normalisation is in training mode. {_FIX}")
    return found
