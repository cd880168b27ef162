"""The last day or two of the column that failed, from a replay of the run's last steps."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subgridbench.coupled.coupler import Physics, host_fields
from subgridbench.coupled.host import HostState
from subgridbench.coupled.run import HostRun, restart, steps
from subgridbench.coupled.water import tendencies
from subgridbench.coupled.world import WATER, World
from subgridbench.models.spec import Spec
from subgridbench.progress import notice

Series = dict[str, NDArray[Any]]
"""By variable, as (time[, level])."""


@dataclass(frozen=True)
class History:
    """One column. Rates are per second, and belong to the step that begins at each time.

    Attributes:
        days: Since the start of the run. The last is that of the step that failed.
        state: The variables that the model moves.
        inputs: All of the model's.
        network, host: What each did to the state. The host's part is all the rest of the change.
        floor: The water that the floor had to add, which is a part of the host's.
        limiters: The host's, as global means.
        earlier_days, earlier: The middle and the mean state of each day before these steps.
        first, last: The whole host at the start of the run, and before the step that failed.
        restart: The whole host where these steps begin.
    """

    column: int
    days: NDArray[np.float64]
    state: Series
    inputs: Series
    network: Series
    host: Series
    floor: Series
    limiters: Series
    earlier_days: NDArray[np.float64]
    earlier: Series
    first: HostState
    last: HostState
    restart: HostState

    def whole_run(self, name: str) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The days and values of a variable from the start, by day and then by step."""
        days = np.concatenate([self.earlier_days, self.days])
        return days, np.concatenate([self.earlier[name], self.state[name]]).astype(np.float64)


def history_of(
    world: World, physics: Physics, spec: Spec, start: HostState, ended: HostRun
) -> History:
    assert ended.failure is not None
    notice("Repeating the last steps, for the post-mortem.")
    host, failure, day = world.host, ended.failure, max(ended.days - 1, 0)
    here = (host.latitude == failure.latitude) & (host.longitude == failure.longitude)
    column, rows = int(here.argmax()), list[dict[str, Mapping[str, Any]]]()
    state, memory = restart(world, physics, start, ended.folder, day)
    # A GPU need not repeat itself, so the replay cannot count on failing again.
    count = ended.steps + 1 - day * world.steps_per_day
    for _, step in zip(range(count), steps(world, physics, state, memory, start), strict=False):
        before, after = step.before.present, (step.after or step.before).present
        own = {n: x[column] for n, x in tendencies(world, before, step.targets).items()}
        now = {name: before[name][column].astype(float) for name in own}
        given = host_fields(world, step.before, spec.inputs).fields
        total = {n: (after[n][column] - now[n]) / world.time_step for n in own}
        water = [name for name in world.named(*WATER) if name in own]
        rows.append(
            {
                "state": now,
                "inputs": {name: given[name][column].numpy().copy() for name in spec.inputs},
                "network": {name: rate.copy() for name, rate in own.items()},
                "host": {name: total[name] - own[name] for name in own},
                "floor": {n: (-now[n] / world.time_step - own[n]).clip(0) for n in water},
                "limiters": {
                    n: (step.after or step.before).limited.get(n, 0) for n in host.limiters
                },
            }
        )
        last = step.before
    series = {
        part: {name: np.array([row[part][name] for row in rows]) for name in names}
        for part, names in rows[0].items()
    }
    means = [{n: x[column].copy() for n, x in ended.day(d + 1).items()} for d in range(day)]
    return History(
        column,
        day + np.arange(len(rows)) / world.steps_per_day,
        earlier_days=np.arange(0.5, day, dtype=np.float64),
        earlier={
            name: np.array([each[name] for each in means]).reshape(day, world.grid.levels)
            for name in series["state"]
        },
        first=start,
        last=last,
        restart=state,
        **series,
    )
