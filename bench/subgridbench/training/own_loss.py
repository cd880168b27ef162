"""A loss that the network defines itself, such as a likelihood."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from subgridbench.errors import UserError
from subgridbench.models.contract import BoundModel
from subgridbench.models.loading.code import users_code
from subgridbench.models.loading.folder import normalised
from subgridbench.models.noise import Noise
from subgridbench.tasks.step import Batch


def loss_method(model: BoundModel) -> Callable[..., Any] | None:
    method = getattr(normalised(model.module).network, "loss", None)
    return method if inspect.ismethod(method) else None


@dataclass(frozen=True)
class OwnLoss:
    """Gives the network's `loss` normalised inputs and targets, of the train split alone."""

    model: BoundModel
    method: Callable[..., Any]
    takes_progress: bool
    noise: Noise

    @classmethod
    def of(cls, model: BoundModel) -> "OwnLoss":
        if (method := loss_method(model)) is None:
            raise UserError(
                "The loss is 'own', but the network has no such method. Add "
                "`def loss(self, inputs, targets)` to its class, or choose another loss."
            )
        takes_progress = "progress" in inspect.signature(method).parameters
        return cls(model, method, takes_progress, Noise.of(model.module))

    def __call__(self, batch: Batch, progress: float) -> Tensor:
        core, model = normalised(self.model.module), self.model
        state = {name: v.to(model.device) for name, v in model.first_state(len(batch)).items()}
        inputs = core.normalise(batch.inputs(list(model.spec.inputs))) | state
        targets = core.normalise_targets(batch.fields)
        extra = {"progress": progress} if self.takes_progress else {}
        with users_code("The model's loss"):
            loss = self.noise.call(lambda given: self.method(given, targets, **extra), inputs)
        if not isinstance(loss, Tensor) or loss.ndim:
            found = (
                f"the shape {tuple(loss.shape)}"
                if isinstance(loss, Tensor)
                else type(loss).__name__
            )
            raise UserError(
                f"The model's loss returned {found}. Return one number as a tensor, such as the "
                "mean over the batch."
            )
        if not loss.requires_grad:
            raise UserError(
                "The model's loss does not depend on its weights. Look for a stray .detach(), "
                ".item() or torch.no_grad()."
            )
        return loss
