"""The record that forces a rollout, cut into legs that fit in memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from subgridbench.data.split import Split, evenly
from subgridbench.data.store import Store
from subgridbench.physics.constants import DAY
from subgridbench.results.stability import Test
from subgridbench.tasks.definition import Diagnostic
from subgridbench.tasks.step import Batch, ColumnStep

FORCED_DAYS, FORCED_COLUMNS = 30.0, 512
HELD_DAYS = 1.0
_HELD_PASSES = 4608  # columns x steps: 64 columns at a 20-minute step
_MOST_SAMPLES, _LEAST_SAMPLES = 256, 16
_SAMPLES_PER_LEG = 2048


@dataclass(frozen=True)
class Leg:
    """Some consecutive steps, in float64."""

    records: list[Batch]
    """At the start of each step."""
    together: Batch
    """The same samples as one batch; just once, if the record stands still."""
    forcing: dict[str, Tensor]
    """(step, column, level), like the next two."""
    truth: dict[str, Tensor]
    """At the end of each step."""
    layer_mass: Tensor

    def doubled(self) -> "Leg":
        """The same steps with every column given twice: all the columns, and then all again."""
        count = len(self.records[0])
        rows = torch.arange(len(self.together)).view(-1, count).repeat(1, 2).flatten()
        together = self.together.rows(rows)
        records = together.split(2 * count) * (len(self.records) * count // len(self.together))
        forcing, truth = (
            {name: values.repeat(1, 2, 1) for name, values in fields.items()}
            for fields in (self.forcing, self.truth)
        )
        return Leg(records, together, forcing, truth, self.layer_mass.repeat(1, 2, 1))


@dataclass(frozen=True)
class Forcing:
    kind: Test
    split: str
    start: Batch
    steps: int
    legs: Iterator[Leg]


def _names(store: Store, step: ColumnStep) -> set[str]:
    families = [family for family in store.task.regimes if family.name in store.metadata.regimes]
    rain = rain_diagnostic(store)
    needs = [*(family.needs for family in families), rain.needs if rain else ()]
    return {*step.reads, *(name for names in needs for name in names)}


def rain_diagnostic(store: Store) -> Diagnostic | None:
    """The rule that gives the reference simulation's rain in mm/day, if the dataset has rain."""
    rules = (each for each in store.task.diagnostics if each.name == "precipitation_mean")
    return next((rule for rule in rules if set(rule.needs) <= {*store.metadata.variables}), None)


def samples(store: Store, track: str, split: str, steps: int, passes: int | None) -> Batch:
    """As many samples, in float64, as can take `steps` steps in about `passes` column passes."""
    count = min(max(passes // steps, _LEAST_SAMPLES), _MOST_SAMPLES) if passes else _MOST_SAMPLES
    names = _names(store, store.step(track))
    return store.split(split).even_sample(count, names, store.stencil(track)).map(Tensor.double)


def longest_run(split: Split) -> range:
    """The times that start a step, in the longest run of consecutive ones."""
    runs = [
        list(run) for goes, run in groupby(range(len(split.seconds)), split.continues.item) if goes
    ]
    longest = max(runs, key=len, default=[])
    return range(longest[0], longest[-1] + 1) if longest else range(0)


def forced_record(store: Store, track: str, split_name: str) -> Forcing | None:
    """Up to 30 days of the split, or None if it has less than a day of consecutive steps.

    For the test split, the `rollout` group serves if there is one.
    """
    use_group = split_name == "test" and "rollout" in store.metadata.splits
    split, step = store.split("rollout" if use_group else split_name), store.step(track)
    times = longest_run(split)[: int(np.ceil(FORCED_DAYS * DAY / split.time_step))]
    if len(times) * split.time_step < HELD_DAYS * DAY:
        return None
    columns, names = np.array(evenly(split.scored.tolist(), FORCED_COLUMNS)), _names(store, step)
    count = len(columns)

    def read(start: int, stop: int) -> Batch:
        batch = split.read(slice(start, stop), names, store.stencil(track), columns)
        return batch.map(lambda values: values.double())

    def legs() -> Iterator[Leg]:
        for span in split.spans():
            start, stop = max(span.start, times.start), min(span.stop, times.stop)
            if start >= stop:
                continue
            batch = read(start, stop + 1)
            now, after = batch.rows(slice(0, -count)), batch.rows(slice(count, None))
            forcing = step.forcing(now, after)
            yield Leg(
                now.split(count),
                now,
                {name: g.unflatten(0, (-1, count)) for name, g in forcing.items()},
                {name: after.fields[name].unflatten(0, (-1, count)) for name in forcing},
                after.columns.layer_mass.unflatten(0, (-1, count)),
            )

    return Forcing("forced", split.name, read(times.start, times.start + 1), len(times), legs())


def held_record(
    store: Store, track: str, split_name: str, passes: int | None = _HELD_PASSES
) -> Forcing:
    """One day on sampled columns whose record stands still, so that the truth would too."""
    split, step = store.split(split_name), store.step(track)
    steps = max(1, round(HELD_DAYS * DAY / split.time_step))
    batch = samples(store, track, split_name, steps, passes)
    forcing = step.forcing(batch, batch)

    def legs() -> Iterator[Leg]:
        for start in range(0, steps, size := max(1, _SAMPLES_PER_LEG // len(batch))):
            count = min(size, steps - start)
            truth = {name: batch.fields[name].expand(count, -1, -1) for name in forcing}
            mass = batch.columns.layer_mass.expand(count, -1, -1)
            repeated = {name: g.expand(count, -1, -1) for name, g in forcing.items()}
            yield Leg([batch] * count, batch, repeated, truth, mass)

    return Forcing("held", split.name, batch, steps, legs())
