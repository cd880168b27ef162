"""Signs that predictions were damaged between the model and the file, in any format."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subgridbench.data.store import Store
from subgridbench.errors import UserError, listing

_COARSE = 0.1  # of the target's standard deviation: rounding then costs about 0.001 of R2
_VALUES_EXAMINED = 20_000
_LEAST_COLUMNS = 8  # fewer may all be zero by chance


class Checks:
    """Is shown each span of predictions beside the truth, and gives warnings at the end."""

    def __init__(self, store: Store) -> None:
        self.store, self.samples = store, 0
        self.inverted: list[str] = []
        self.steps: dict[str, float | None] = {}
        """The step that a target was rounded to, if it matters."""
        self.blank: Counter[str] = Counter()
        self.lapses: dict[str, Tensor] = {}
        """For each member and level, the times that are all zero although the truth is not."""
        self.active: dict[str, Tensor] = {}
        """Whether each member and level ever has another value than zero."""

    def see(
        self, values: Mapping[str, Tensor], truth: Mapping[str, Tensor], times: int, labelled: bool
    ) -> None:
        """`labelled` says that the levels were matched by their pressures."""
        # Each pair is (member, sample, level) and (sample, level).
        pairs = {}
        for name, given in values.items():
            true = truth[name].reshape(len(truth[name]), -1)
            pairs[name] = given.reshape(-1, *true.shape), true
        if not self.samples:
            self._check_way_up(pairs, labelled)
        for name, (given, true) in pairs.items():
            self._count_zeros(name, given, true, times)
            if name not in self.steps and (given != given[:, :1]).any():
                self.steps[name] = self._rounding(name, given, true)
        self.samples += len(true)

    def _check_way_up(self, pairs: Mapping[str, tuple[Tensor, Tensor]], labelled: bool) -> None:
        """Levels that match the truth well upside down, and badly as they are."""

        def inverted(given: float, turned: float) -> bool:
            return turned > max(0.3, given + 0.2)

        matches = {}
        for name, (given, true) in pairs.items():
            guess = given.mean(0).nan_to_num(0, 0, 0)
            if true.shape[-1] > 1 and guess.any():
                matches[name] = [
                    float(torch.cosine_similarity(g.flatten(), true.double().flatten(), 0, 1e-300))
                    for g in (guess, guess.flip(-1))
                ]
        self.inverted = [name for name, match in matches.items() if inverted(*match)]
        if self.inverted and not labelled and inverted(*np.mean(list(matches.values()), 0)):
            raise UserError(
                "The predictions have no pressures for their levels, and appear to be upside "
                "down: they match the truth far better with the levels reversed. Put the top "
                "level first, or give named arrays a coordinate `level` in hPa."
            )

    def _count_zeros(self, name: str, given: Tensor, true: Tensor, times: int) -> None:
        """One zero may be a prediction. A whole profile, or a level at a whole time, seldom is."""
        filled, columns = given != 0, len(true) // times
        at_times = filled.unflatten(1, (times, columns)).any(2)
        self.active[name] = at_times.any(1) | self.active.get(name, False)
        if true.shape[-1] > 1:
            self.blank[name] += int(((~filled.any(-1)).any(0) & true.any(-1)).sum())
        if columns >= _LEAST_COLUMNS and not at_times.all():
            expected = (true != 0).unflatten(0, (times, columns)).sum(1) > columns // 2
            self.lapses[name] = (expected & ~at_times).sum(1) + self.lapses.get(name, 0)

    def _rounding(self, name: str, given: Tensor, true: Tensor) -> float | None:
        spread = float(np.sqrt(np.mean(np.square(self.store.metadata.statistics[name].std))))
        gaps, own = _gaps(given), _gaps(true)
        if not len(gaps) or not len(own) or (step := gaps.min()) < _COARSE * spread:
            return None
        on_a_lattice = (abs(gaps / step - np.rint(gaps / step)) < 0.01 * gaps / step).all()
        return float(step) if on_a_lattice and step > 2 * own.min() else None

    def warnings(self) -> list[str]:
        found = []
        if self.inverted:
            found.append(
                f"The predictions of {listing(self.inverted)} may be upside down: they match the "
                "truth far better with the levels reversed. Check the order of their levels."
            )
        coarse = {name: step for name, step in self.steps.items() if step}
        if coarse:
            units = {name: self.store.task.variables[name].units for name in coarse}
            steps = listing(f"{name} to {step:.2g} {units[name]}" for name, step in coarse.items())
            found.append(
                f"Some predictions are rounded so coarsely that it lowers their scores: {steps}. "
                "float16, packed integers and a fixed number of decimals lack the precision for "
                "such small values. Compute and save them as float32."
            )
        empty = filter(None, (self._zeros(name) for name in self.active if name not in coarse))
        if parts := listing(empty):
            found.append(
                f"Some predictions are exactly zero where the truth is not: {parts}. Unless the "
                "model predicts that, they were never written (by a job that stopped, or a loader "
                "that dropped its last batch), or were saved with too little precision."
            )
        return found

    def _zeros(self, name: str) -> str | None:
        if count := self.blank[name]:
            return f"{name} in {count:,} of {self.samples:,} samples"
        lapses, active = self.lapses.get(name, torch.zeros(1)), self.active[name]
        if not active.any() and lapses.any():
            return f"{name} everywhere"
        if count := int((lapses * active).max()):
            where = "on whole levels" if active.shape[-1] > 1 else "in every column"
            return f"{name} {where} at {count:,} time{'s' * (count > 1)}"
        return None


def _gaps(values: Tensor) -> NDArray[np.float64]:
    """Between the distinct values of some of the samples."""
    rows = values.reshape(-1, values.shape[-1])
    some = rows[:: max(1, rows.numel() // _VALUES_EXAMINED)].double().numpy()
    return np.diff(np.unique(some[np.isfinite(some)]))
