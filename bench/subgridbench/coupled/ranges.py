"""Which inputs of a model leave the range that it was trained on, by variable and level."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from subgridbench.coupled.host import Fields
from subgridbench.data.metadata import VariableStatistics
from subgridbench.results.coupled import OutOfRange

_PREFIX = "outside range: "
TRACE_OF_CLOUD = 1e-10  # kg/kg. ClimSim's stratosphere has about 1e-11 where a host has none.


@dataclass(frozen=True)
class Ranges:
    """The training statistics of some inputs. A run keeps the tally with its model's memory.

    An input's tally is (3, level): the columns seen, those outside, and the furthest distance.
    """

    statistics: Mapping[str, VariableStatistics]
    cloud: Collection[str] = ()
    """The inputs that may be outside by a trace."""

    def first_tally(self) -> Fields:
        return {
            _PREFIX + name: np.zeros((3, len(known.min)), np.float32)
            for name, known in self.statistics.items()
        }

    def tally(self, before: Fields, inputs: Mapping[str, Tensor]) -> Fields:
        after = {}
        for name, known in self.statistics.items():
            values = inputs[name].numpy().reshape(-1, len(known.min))
            low, high = (np.array(limit, np.float32) for limit in (known.min, known.max))
            distance = np.maximum(low - values, values - high)
            slack = TRACE_OF_CLOUD if name in self.cloud else 0.0
            seen, outside, furthest = before[_PREFIX + name]
            after[_PREFIX + name] = np.array(
                [
                    seen + len(values),
                    outside + np.count_nonzero(distance > slack, axis=0),
                    np.maximum(furthest, distance.max(0)),
                ],
                np.float32,
            )
        return after

    def left(self, tally: Fields) -> dict[str, OutOfRange]:
        """The inputs that were ever outside."""
        found = {}
        for name, known in self.statistics.items():
            seen, outside, furthest = tally[_PREFIX + name]
            if outside.any():
                found[name] = OutOfRange(
                    share=[float(f"{share:.3g}") for share in outside / seen],
                    furthest=[
                        float(f"{distance / width:.3g}") if width else None
                        for distance, width in zip(
                            furthest.tolist(), np.subtract(known.max, known.min), strict=True
                        )
                    ],
                )
        return found
