"""A dataset as a host may see it."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.data.labelled import open_dataset
from subgridbench.data.split import evenly
from subgridbench.data.store import Store
from subgridbench.errors import UserError
from subgridbench.physics.constants import DAY
from subgridbench.physics.vertical import VerticalGrid

MOST_SNAPSHOTS = 144
_PLACES = ("latitude", "longitude", "area")


class HostData:
    """What a `Host` is told about its dataset. For a run on `val`, the test split is left out.

    Attributes:
        name, task, fingerprint: Those of the dataset; for a copy without its test split, of the
            whole one.
        split: The split that the runs start from: "test" or "val".
        splits: The splits that may be read.
        variables: The names of the stored variables.
        time_step: In seconds.
        calendar: Its CF name.
        grid: The levels: pressure is `a_mid + b_mid * surface pressure`, and likewise for the
            layers' edges with `a_interface` and `b_interface`.
    """

    def __init__(self, store: Store, split: str) -> None:
        metadata, self._store = store.metadata, store
        self.name: str = metadata.whole_name
        self.task: str = metadata.task
        self.fingerprint: str = metadata.whole_fingerprint
        self.split: str = split
        allowed = ("train", "val", "test") if split == "test" else ("train", "val")
        self.splits: tuple[str, ...] = tuple(n for n in metadata.splits if n in allowed)
        self.variables: tuple[str, ...] = tuple(metadata.variables)
        self.time_step: float = metadata.time_step
        self.calendar: str = metadata.calendar
        self.grid: VerticalGrid = store.grid

    def steps(self, split: str) -> NDArray[np.int64]:
        """The times of a split, in time steps since the start of the calendar."""
        if split not in self.splits:
            raise UserError(
                f"The host asked for the split '{split}' of {self.name}. A run on {self.split} may "
                f"read only {', '.join(self.splits)}."
            )
        return np.rint(self._store.split(split).seconds / self.time_step).astype(np.int64)

    def snapshots(self, names: Sequence[str], steps: Sequence[int] | None = None) -> xr.Dataset:
        """These variables in memory, on (step, column[, level]), with the columns' places.

        Args:
            names: Stored or derived variables.
            steps: The times to read. By default, up to 144 that are spread over the year.
        """
        found = {int(n): (s, row) for s in self.splits for row, n in enumerate(self.steps(s))}
        if steps is None:
            year = round(365 * DAY / self.time_step)
            steps = sorted(evenly(sorted(found, key=lambda step: step % year), MOST_SNAPSHOTS))
        parts = []
        for split in self.splits:
            if own := sorted({step for step in steps if found[step][0] == split}):
                part = open_dataset(self._store, split).isel(time=[found[n][1] for n in own])
                part = part[list(names)].drop_vars(
                    set(part.coords) - {*_PLACES, "level"}, errors="ignore"
                )
                parts.append(part.rename(time="step").assign_coords(step=own))
                parts[-1].load(scheduler="synchronous")
        for part, name in ((part, name) for part in parts for name in _PLACES[:2]):
            if part[name].dims != ("column",) or not part[name].equals(parts[0][name]):
                raise UserError(
                    f"The host needs the same columns at every time, and those of {self.name} "
                    "change. Couple on a dataset with fixed columns."
                )
        whole = xr.concat(parts, "step", coords="minimal", compat="override", join="override")
        return whole.sel(step=list(steps))
