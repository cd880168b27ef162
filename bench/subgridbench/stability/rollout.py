"""A column rollout of a model beside its references, summed up for the result."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from subgridbench.data.split import evenly
from subgridbench.data.statistics import regime_features
from subgridbench.data.store import Store
from subgridbench.physics.constants import DAY
from subgridbench.progress import progress
from subgridbench.results.stability import (
    Drift,
    Example,
    FailureCount,
    Failures,
    FirstFailure,
    Rollout,
    Water,
)
from subgridbench.scoring.moments import plain
from subgridbench.stability.blow_up import Watch, share_interval
from subgridbench.stability.bounds import BOUNDS
from subgridbench.stability.forcing import Forcing, Leg, rain_diagnostic
from subgridbench.stability.trajectory import (
    Failure,
    Scheme,
    Stretch,
    Trajectory,
    fixed_run,
    mean_deviation,
)
from subgridbench.stability.twins import Twins, doubled
from subgridbench.tasks.step import Batch, ColumnStep

PAPER_STEPS = 64
CURVE_POINTS, _EXAMPLE_POINTS = 61, 61
_DRIFT_UNITS = {"temperature": (1.0, "K"), "static_energy": (1.0, "K"), "wind": (1.0, "m/s")}


def _mean_targets(store: Store, share: float) -> dict[str, Tensor]:
    means = {
        name: share * torch.tensor(store.metadata.statistics[name].mean, dtype=torch.float64)
        for name in store.targets
    }
    return {n: mean if store.task.variables[n].profile else mean[0] for n, mean in means.items()}


class _Rollout:
    def __init__(
        self, store: Store, step: ColumnStep, scheme: Scheme, record: Forcing, twins: bool
    ) -> None:
        start = record.start
        self.store, self.step, self.start = store, step, start
        self.references = {
            "zero": fixed_run(step, _mean_targets(store, 0.0), start),
            "mean_tendency": fixed_run(step, _mean_targets(store, 1.0), start),
        }
        self.twins = Twins.of(store, step, scheme, start) if twins else None
        if self.twins:
            self.run = Trajectory(step, self.twins, doubled(start))
            self.run.state = self.twins.start(start)
        else:
            self.run = Trajectory(step, scheme, start)
        self.watch = Watch(store, record.kind, len(start), record.steps)
        stepped = [*self.references, "model"]
        names = [prognostic.name for prognostic in step.prognostics]
        self.forecasts = {"persistence": {name: start.fields[name] for name in names}}
        if record.kind == "forced":
            means = {name: store.metadata.statistics[name].mean for name in names}
            self.forecasts["climatology"] = {n: start.fields[n].new_tensor(means[n]) for n in names}
        self.area = start.columns.area / start.columns.area.sum()
        self.mad: dict[tuple[str, str], list[Tensor]] = defaultdict(list)
        for who, states in (
            dict.fromkeys(stepped, self.forecasts["persistence"]) | self.forecasts
        ).items():
            for name in names:
                error = mean_deviation(states[name], start.fields[name], start.columns.layer_mass)
                self.mad[who, name].append((error @ self.area)[None])
        self.survival = {who: [torch.ones(1, dtype=torch.float64)] for who in stepped}
        self.column = int(start.columns.latitude.abs().argmin())
        shown = [p.name for p in step.prognostics if p.thermodynamic]
        self.example = {
            (side, name): [start.fields[name][None, self.column]]
            for side in ("truth", "model")
            for name in shown
        }
        self.final_error: dict[str, Tensor] = {}
        self.final_mean: dict[tuple[str, str], float] = {}
        self.rain = rain_diagnostic(store)
        self.water: dict[str, Tensor] = defaultdict(lambda: torch.zeros_like(self.area))
        self.alive = torch.ones(len(start), dtype=torch.bool)

    def add(self, leg: Leg) -> None:
        floor: dict[str, Tensor] = {}
        stretches = {who: run.advance(leg) for who, run in self.references.items()}
        stretches["model"] = self._advance_model(leg)
        self._add_water(leg, stretches)
        for who, stretch in stretches.items():
            states, alive = stretch.states, stretch.alive
            self.survival[who].append(alive.double().mean(1))
            for name, truth in leg.truth.items():
                error = mean_deviation(states[name], truth, leg.layer_mass)
                # A failed column never counts as better than it would be with no physics at all.
                least = floor.setdefault(name, error)
                self.mad[who, name].append(
                    torch.where(alive, error, error.maximum(least)) @ self.area
                )
                signed = ((states[name] - truth)[-1] * leg.layer_mass[-1]).sum(-1)
                self.final_mean[who, name] = float(signed / leg.layer_mass[-1].sum(-1) @ self.area)
        # `states` and `alive` are now the model's, whose run is the last.
        self.alive = alive[-1]
        self.final_error = {name: states[name][-1] - truth[-1] for name, truth in leg.truth.items()}
        for side, name in self.example:
            values = (states if side == "model" else leg.truth)[name][:, self.column]
            visible = alive[:, self.column, None] | (side == "truth")
            self.example[side, name].append(torch.where(visible, values, torch.nan))
        for who, forecast in self.forecasts.items():
            for name, truth in leg.truth.items():
                error = mean_deviation(forecast[name], truth, leg.layer_mass)
                self.mad[who, name].append(error @ self.area)

    def _advance_model(self, leg: Leg) -> Stretch:
        if self.twins is None:
            return self.run.advance(leg)
        both, count = self.run.advance(leg.doubled()), len(self.start)
        own, twin = both.columns(slice(count)), both.columns(slice(count, None))
        distances = self.twins.distances(own.states, twin.states)
        self.watch.twins(distances, own.alive & twin.alive, judged=self.twins.share_noise)
        return own

    def _add_water(self, leg: Leg, stretches: dict[str, Stretch]) -> None:
        """Sum the water of the steps that the model's columns began alive, in mm."""
        own = stretches["model"]
        running = torch.cat([self.alive[None], own.alive[:-1]])
        amounts = {who: stretch.water for who, stretch in stretches.items()}
        amounts["days"] = torch.full_like(amounts["model"], self.step_days)
        amounts["rain"] = 0 * amounts["days"]
        if self.rain:
            rate = self.rain.compute(leg.together.fields, leg.together.columns)
            amounts["rain"] = amounts["days"] * rate.view(-1, len(self.start))
        totals = {who: self.water[who] + (running * mm).cumsum(0) for who, mm in amounts.items()}
        self.water |= {who: total[-1] for who, total in totals.items()}
        # The forcing alone dries some columns out, so only the rest is the model's doing.
        excess = totals["model"] - totals["zero"].maximum(totals["mean_tendency"])
        self.watch.water(excess, totals["rain"], own.added, running)

    def finish(self, record: Forcing) -> Rollout:
        days = np.arange(record.steps + 1) * self.step_days
        kept = evenly(range(record.steps + 1), CURVE_POINTS)
        mad: dict[str, dict[str, Any]] = defaultdict(dict)
        for (who, name), parts in self.mad.items():
            mad[who][name] = torch.cat(parts).numpy()
        spreads = {name: self.store.spread(name) for name in mad["model"]}
        survival = {who: torch.cat(parts).numpy() for who, parts in self.survival.items()}
        alive, count = self.alive, len(self.start)
        failures = [failure for failure in self.run.failures if failure.column < count]
        self.watch.failures(failures, self.twins)
        weights = self.area[alive] / self.area[alive].sum()
        long_enough = record.kind == "forced" and record.steps >= PAPER_STEPS
        return Rollout(
            split=record.split,
            days=float(days[-1]),
            steps=record.steps,
            columns=len(self.start),
            survival=float(survival["model"][-1]),
            survival_interval=share_interval(int(alive.sum()), count),
            blow_up=self.watch.summary(kept),
            twin_distance=self.watch.twin_distance(kept) if self.twins else None,
            drift=self._drift(mad),
            water=self._water() if self.step.water else None,
            bounds={p.name: BOUNDS[p.role] for p in self.step.prognostics},
            lead_days=plain(days[kept], 6),
            survival_by_lead={who: plain(curve[kept], 6) for who, curve in survival.items()},
            mad_by_lead={
                who: {name: plain(curve[kept], 6) for name, curve in curves.items()}
                for who, curves in mad.items()
            },
            final_mad={
                who: float(
                    np.mean([c[-1] / spreads[n] for n, c in curves.items() if spreads[n]] or 0)
                )
                for who, curves in mad.items()
            },
            mad_64_steps=(
                {name: float(c[1 : PAPER_STEPS + 1].mean()) for name, c in mad["model"].items()}
                if long_enough
                else None
            ),
            final_bias=(
                {n: plain((weights @ e[alive]).numpy(), 6) for n, e in self.final_error.items()}
                if alive.any()
                else None
            ),
            failures=self._failures(failures),
            example=self._example(days),
            reasons=(
                {} if long_enough else {"mad_64_steps": f"it needs {PAPER_STEPS} forced steps"}
            )
            | ({} if alive.any() else {"final_bias": "no column survived"})
            | (self.twins.reasons if self.twins else {}),
        )

    def _drift(self, mad: dict[str, dict[str, Any]]) -> dict[str, Drift]:
        drift = {}
        for prognostic in self.step.prognostics:
            name, (factor, units) = (
                prognostic.name,
                _DRIFT_UNITS.get(prognostic.role, (1e3, "g/kg")),
            )
            drift[name] = Drift(
                units=units,
                model=factor * mad["model"][name][-1],
                climatology=factor * mad["mean_tendency"][name][-1],
                model_bias=factor * self.final_mean["model", name],
                climatology_bias=factor * self.final_mean["mean_tendency", name],
            )
        return drift

    def _water(self) -> Water:
        added, climatology, rain = (
            float(self.water[who] @ self.area / (self.water["days"] @ self.area))
            for who in ("model", "mean_tendency", "rain")
        )
        return Water(added=added, climatology=climatology, rain=rain if self.rain else None)

    @property
    def step_days(self) -> float:
        return self.start.columns.time_step / DAY

    def _example(self, days: Any) -> Example:
        kept = evenly(range(len(days)), _EXAMPLE_POINTS if self.store.grid.levels <= 32 else 25)
        example: dict[str, Any] = {"truth": {}, "model": {}}
        for (side, name), parts in self.example.items():
            example[side][name] = plain(torch.cat(parts)[kept].numpy(), 5)
        latitude = float(self.start.columns.latitude[self.column])
        return Example(latitude=latitude, lead_days=plain(days[kept], 6), **example)

    def _failures(self, failures: list[Failure]) -> Failures:
        if not failures:
            return Failures(count=0)
        first = min(failures, key=lambda failure: failure.step)
        records, regimes = Batch.concatenate([failure.record for failure in failures]), {}
        for family in self.store.task.regimes:
            if definition := self.store.metadata.regimes.get(family.name):
                labels = definition.assign(regime_features(family, records))
                regimes[family.name] = dict(Counter(definition.names[label] for label in labels))
        places = Counter((failure.variable, failure.level, failure.cause) for failure in failures)
        return Failures(
            count=len(failures),
            first=FirstFailure(
                day=first.step * self.step_days,
                variable=first.variable,
                level=first.level,
                cause=first.cause,
            ),
            median_day=float(np.median([failure.step for failure in failures])) * self.step_days,
            where=[
                FailureCount(variable=variable, level=level, cause=cause, columns=count)
                for (variable, level, cause), count in places.most_common()
            ],
            by_regime=regimes,
        )


@torch.no_grad()
def rollout(
    store: Store, step: ColumnStep, scheme: Scheme, record: Forcing, *, twins: bool = True
) -> Rollout:
    """Step `scheme` through the record, beside no physics and the mean tendency."""
    # One day is too short to tell a slow runaway from convection, so held columns have no twins.
    state = _Rollout(store, step, scheme, record, twins and record.kind == "forced")
    with progress(f"{record.kind} rollout", record.steps) as advance:
        for leg in record.legs:
            state.add(leg)
            advance(len(leg.records))
    return state.finish(record)
