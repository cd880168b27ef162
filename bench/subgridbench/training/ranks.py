"""Training in several processes under torchrun. Each reads its own part of the data."""

import atexit
import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor, distributed, nn

from subgridbench.errors import UserError
from subgridbench.models.device import resolve_device

T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    """The processes of one run. With one process every method changes nothing."""

    device: torch.device
    rank: int = 0
    count: int = 1

    @property
    def leads(self) -> bool:
        """Whether this process is the one that writes."""
        return self.rank == 0

    def from_leader(self, value: T) -> T:
        box = [value]
        if self.count > 1:
            distributed.broadcast_object_list(box, src=0)
        return box[0]

    @contextmanager
    def leader_in(self, block: AbstractContextManager[T]) -> Iterator[T | None]:
        """Only the leader enters `block`. All hear if it refuses, and all wait for its end."""
        with ExitStack() as stack:
            try:
                value = stack.enter_context(block) if self.leads else None
            except UserError as error:
                self.from_leader(str(error))
                raise
            if refusal := self.from_leader(""):
                raise UserError(refusal)
            yield value
        self.total([0])

    def total(self, values: Sequence[float]) -> list[float]:
        return self.summed(torch.tensor(values, dtype=torch.float64)).tolist()

    def summed(self, values: Tensor) -> Tensor:
        if self.count == 1:
            return values
        sums = values.to(self.device, copy=True)
        distributed.all_reduce(sums)
        return sums.cpu()

    def average_gradients(self, module: nn.Module, loss: Tensor) -> Tensor:
        """Give every process the mean gradient, and return the mean loss.

        DistributedDataParallel would wrap the module, which a rollout calls many times a step.
        """
        if self.count == 1:
            return loss
        learned = [parameter for parameter in module.parameters() if parameter.requires_grad]
        used = loss.new_tensor([parameter.grad is not None for parameter in learned])
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in learned]
        mean = loss.detach().clone()
        self._average([*gradients, used, mean])
        for parameter, gradient, share in zip(learned, gradients, used.tolist(), strict=True):
            parameter.grad = gradient if share else None
        return mean

    def average_state(self, tensors: Sequence[Tensor]) -> None:
        """For running statistics, such as batch norm's, which each process takes of its share."""
        if self.count == 1:
            return
        for values in (values for values in tensors if values.is_floating_point()):
            precise = values.double()  # so that values which all hold alike stay as they are
            self._average([precise])
            values.copy_(precise)

    def _average(self, tensors: Sequence[Tensor]) -> None:
        flat = torch.cat([values.flatten() for values in tensors])
        distributed.all_reduce(flat)
        parts = flat.div_(self.count).split([values.numel() for values in tensors])
        for values, part in zip(tensors, parts, strict=True):
            values.copy_(part.view(values.shape))


def join(device: str) -> Ranks:
    """This process's place among those that torchrun started. `cuda` is its own local GPU."""
    launched = distributed.is_available() and distributed.is_torchelastic_launched()
    if not launched or int(os.environ.get("WORLD_SIZE", 1)) == 1:
        return Ranks(resolve_device(device))
    if resolve_device(device).type == "mps":
        raise UserError("Several processes cannot share an Apple GPU. Train without torchrun.")
    if resolve_device(device).index is not None:
        raise UserError("Under torchrun each process takes a GPU of its own. Use --device cuda.")
    target = resolve_device(f"cuda:{os.environ['LOCAL_RANK']}" if device == "cuda" else device)
    if target.type == "cuda":
        torch.cuda.set_device(target)
    if not distributed.is_initialized():
        # It is kept for later calls: a second group would find the first one's keys in the store.
        distributed.init_process_group("nccl" if target.type == "cuda" else "gloo")
        atexit.register(distributed.destroy_process_group)
    return Ranks(target, distributed.get_rank(), distributed.get_world_size())
