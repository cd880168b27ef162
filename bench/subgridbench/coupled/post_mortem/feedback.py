"""How the model answers the state of the column that failed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subgridbench.coupled.coupler import host_fields, with_neighbours
from subgridbench.coupled.host import HostState
from subgridbench.coupled.post_mortem.history import History
from subgridbench.coupled.world import World
from subgridbench.data.store import Store
from subgridbench.models.contract import BoundModel
from subgridbench.physics.constants import DAY
from subgridbench.stability.response import best_jacobian, rates, settled, state_scales
from subgridbench.tasks.step import Batch, ColumnStep


@dataclass(frozen=True)
class Feedback:
    """`store` is the dataset as the model sees it. All rates are per day."""

    world: World
    model: BoundModel
    store: Store
    history: History

    @cached_property
    def step(self) -> ColumnStep:
        return replace(self.store.step(self.model.spec.track), coupler=self.world.coupler)

    @property
    def names(self) -> list[str]:
        return [prognostic.name for prognostic in self.step.prognostics]

    @torch.no_grad()
    def own_rates(self) -> dict[str, NDArray[np.float64]]:
        """How fast the model itself enlarges each value's change since the start of the run.

        Each value in turn is put back to what it was. That is a secant and not a derivative,
        because a network far from its data is far from linear.
        """
        first, last = (self._record(state) for state in (self.history.first, self.history.last))
        change = torch.cat([last.fields[n] - first.fields[n] for n in self.names], 1)[0]
        undone = torch.cat([-torch.diag(change), torch.zeros(1, len(change))]).double()
        memory, answers = settled(self.model, self.step, last), []
        for row in undone.split(1) if self.model.members else [undone]:
            torch.manual_seed(0)  # a stochastic model draws alike each time
            copies = torch.zeros(len(row), dtype=torch.long)
            kept = {name: values[copies] for name, values in memory.items()}
            answers.append(rates(self.model, self.step, last.rows(copies), kept, row))
        *each, plain = torch.cat(answers)
        found = (DAY * (plain - torch.stack(each).diagonal()) / change).nan_to_num(0, 0, 0)
        return dict(zip(self.names, found.reshape(len(self.names), -1).numpy(), strict=True))

    def jacobian(self, state: HostState) -> NDArray[np.float64]:
        """d(tendency i) / d(state j) over `names` and levels, in training deviations."""
        scales = state_scales(self.store, self.step)
        found: Tensor = best_jacobian(self.model, self.step, self._record(state), scales)[0][0]
        return np.asarray(DAY * found.nan_to_num(0, 0, 0).numpy())

    def _record(self, state: HostState) -> Batch:
        batch = host_fields(self.world, state, {*self.model.spec.inputs, *self.names})
        column = slice(self.history.column, self.history.column + 1)
        return with_neighbours(self.world, batch, self.model.spec).rows(column).map(Tensor.double)
