"""Every offline metric of one split, from predictions that arrive a few times at once."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subgridbench.data.store import Store
from subgridbench.errors import listing
from subgridbench.heap import keep_freed_memory
from subgridbench.physics.vertical import Columns
from subgridbench.progress import progress
from subgridbench.results import sections
from subgridbench.results.probabilistic import CrpsSkill
from subgridbench.scoring import papers
from subgridbench.scoring.bootstrap import DRAWS, ROUGH_UNDER, Array, interval
from subgridbench.scoring.calibration import (
    CalibrationSums,
    Rule,
    collapse_warnings,
    ensemble_crps,
    ensemble_section,
)
from subgridbench.scoring.crps import crps_skill
from subgridbench.scoring.groups import BAND_CENTRES, Groups
from subgridbench.scoring.kernels import ERROR2, MOST_LEVELS, Values, Weight
from subgridbench.scoring.moments import Figure, Moments, plain
from subgridbench.scoring.official import Official
from subgridbench.scoring.overlap import in_turn, overlapped
from subgridbench.scoring.physics import Physics, add_physics
from subgridbench.scoring.regimes import ON_TARGET, regime_skill
from subgridbench.scoring.signs import Signs, pooled_worst, worst_bins
from subgridbench.scoring.skill import r2_and_draws, skill_of
from subgridbench.tasks.definition import Fields
from subgridbench.tasks.step import Batch

Predict = Callable[[slice, Batch], Fields]
"""Predictions for the batch that holds those times; an ensemble's have the member first."""
Figures = dict[str, Figure]

_FEW_SAMPLES = 0.001  # as a share of all
_NOTICEABLE_R2 = 0.1
_NULL_WHERE = "null where the truth has no variance or a prediction is not finite"


def _table(values: Tensor) -> Values:
    """As (sample, level), in one of the two types that the kernels take."""
    array = (values if values.dtype == torch.float32 else values.double()).numpy()
    return np.ascontiguousarray(array).reshape(len(array), -1)


def _precise(values: Tensor) -> Array:
    return _table(values.double()).astype(float, copy=False)


class Scorer:
    """Holds sums whose size does not depend on the number of samples."""

    def __init__(
        self,
        store: Store,
        split: str,
        targets: Sequence[str],
        members: int | None = None,
        *,
        skill_only: bool = False,
        rule: Rule = "independent",
    ) -> None:
        self.store, self.split, self.targets = store, store.split(split), list(targets)
        self.members, self.rule, self.groups = members, rule, Groups.of(store, self.split)
        task, statistics = store.task, store.metadata.statistics
        # A diagnostic may use any target, so a model that lacks one gets none of them.
        whole = set(targets) == set(store.targets) and not skill_only
        self.physics = {
            diagnostic.name: Physics(diagnostic)
            for diagnostic in task.diagnostics
            if whole and set(diagnostic.needs) <= set(store.available)
        }
        states = [state.name for state in task.prognostics if state.name in store.available]
        needs = [name for physics in self.physics.values() for name in physics.diagnostic.needs]
        self.reads = {*targets, *needs, *(states if self.physics else ())}
        first = self._needed(self.split.read(slice(0, 1), self.reads))
        truth = {name: _table(first.fields[name]) for name in targets}
        self.moments = {
            name: Moments(
                truth[name][0],
                np.array(statistics[name].mean),
                self.groups,
                members,
                unbiased=rule == "independent",
            )
            for name in targets
        }
        self.calibration = {
            name: CalibrationSums(members, statistics[name], store.spread(name), rule)
            for name in targets
            if members and not skill_only and rule != "earlier"
        }
        self.signs = {
            name: Signs(statistics[name], store.spread(name), self.groups)
            for name in targets
            if task.variables[name].signed and not skill_only
        }
        self._mean_area = float(first.columns.area.double().mean())
        self._layer_mass = self.split.grid.layer_mass_terms
        self.official = {
            name: Official(
                factor,
                truth[name],
                self.weights(first.columns)[task.variables[name].profile],
                members,
            )
            for name, factor in task.energy_factors.items()
            if name in targets and not self.split.moves and not skill_only
        }
        self.samples = np.zeros(self.groups.count, np.int64)
        self._non_finite = np.zeros(len(targets), np.int64)

    @property
    def non_finite(self) -> dict[str, int]:
        return dict(zip(self.targets, self._non_finite.tolist(), strict=True))

    def sums(self) -> list[NDArray[Any]]:
        """All that `add` changes. Those of two scorers of one split add up, array by array."""
        return [
            self.samples,
            self._non_finite,
            *(
                a
                for m in self.moments.values()
                for a in (m.sums, m.by_band, m.unweighted, m.by_size)
            ),
            *(a for s in self.signs.values() for a in (s.counts, s.level_counts, s.errors)),
            *(a for p in self.physics.values() for a in (p.area, p.sums, p.histograms)),
            *(table.sums for table in self.official.values()),
            *(a for each in self.calibration.values() for a in each.sums()),
        ]

    def _needed(self, batch: Batch) -> Batch:
        return Batch({name: batch.fields[name] for name in self.reads}, {}, batch.columns)

    def weights(self, columns: Columns) -> tuple[Weight, Weight]:
        """For a scalar and for a profile."""
        area, pressure = (_precise(v)[:, 0] for v in (columns.area, columns.surface_pressure))
        samples = area / self._mean_area, pressure
        return Weight(*samples, np.ones(1), np.zeros(1)), Weight(*samples, *self._layer_mass)

    def add(self, times: slice, batch: Batch, predictions: Fields) -> None:
        batch = self._needed(batch)
        labels = self.split.labels(times, list(self.store.metadata.regimes))
        where = self.groups.membership(times, labels, batch.columns.latitude.double().numpy())
        np.add.at(self.samples, where.groups, np.diff(where.edges)[:, None])
        weights, apart = self.weights(batch.columns), self.members and self.rule != "earlier"
        count, variables, draws = len(batch), self.store.task.variables, dict[str, Tensor]()
        for index, name in enumerate(self.targets):
            values = predictions[name]
            if not math.isfinite(values.sum()):
                self._non_finite[index] += int((~values.isfinite()).sum())
                values = torch.where(values.isfinite(), values, torch.nan)
            ensemble, members = [], values
            if self.members:
                values = values.double()
                crps = ensemble_crps(values - batch.fields[name], self.rule)
                ensemble, values = [_precise(crps), _precise(values.var(0))], values.mean(0)
            draws[name] = members if apart else values
            truth, predicted = _table(batch.fields[name]), _table(values)
            weight = weights[variables[name].profile]
            shape = count, len(weight.a)
            if not truth.shape == predicted.shape == shape or shape[1] > MOST_LEVELS:
                raise ValueError(f"{name} is {truth.shape}, and its prediction {predicted.shape}")
            if name in self.official:  # first, as it brings the values into the cache in order
                self.official[name].add(truth, predicted, weight, *ensemble)
            self.moments[name].add(truth, predicted, weight, where, *ensemble)
            if name in self.signs:
                self.signs[name].add(truth, predicted, where)
            if name in self.calibration:
                self.calibration[name].add(batch.fields[name], members, weight)
        if self.physics:
            each = zip(*draws.values(), strict=True) if apart else [tuple(draws.values())]
            add_physics(
                self.physics.values(), batch, [dict(zip(draws, one, strict=True)) for one in each]
            )

    def finish(self) -> sections.Offline:
        """The offline sections of a result."""
        finite = not any(self.non_finite.values())
        known = self.signs and not any(self.non_finite[name] for name in self.signs)
        worst = worst_bins(self.signs.values()) if known else None
        regimes: dict[str, dict[str, sections.Regime]] = {}
        skill = self.skill()
        for group, (family, regime) in enumerate(self.groups.regimes, start=1):
            against = {name: self._against_climatology(name, group) for name in self.targets}
            regimes.setdefault(family, {})[regime] = sections.Regime(
                samples=int(self.samples[group]),
                skill=self._regime_skill(group, skill, against),
                variables={n: self._scores(n, group, worst, against[n]) for n in self.targets},
                **dict(self._pooled_signs(group, worst)),
            )
        return sections.Offline(
            skill=skill,
            crps_skill=self._crps_skill(skill),
            ensemble=ensemble_section(self.calibration, self.moments, skill),
            variables={name: self._variable(name, worst) for name in self.targets},
            regimes=regimes,
            signs=self._pooled_signs(0, worst),
            physics={name: each.finish(finite=finite) for name, each in self.physics.items()},
            paper=self._paper(),
            climsim={name: table.finish() for name, table in self.official.items()} or None,
            bootstrap=sections.Bootstrap(
                block_days=self.groups.block_days,
                blocks=self.groups.blocks,
                draws=DRAWS,
                method="weighted",
                sums={name: self._block_sums(name) for name in self.targets},
            ),
            latitudes=BAND_CENTRES,
            non_finite=sum(self.non_finite.values()),
        )

    def warnings(self) -> list[str]:
        found, count = [], self.groups.blocks
        if count < ROUGH_UNDER:
            effect = "there are no intervals" if count == 1 else "intervals are rough"
            found.append(f"The split has under {ROUGH_UNDER} blocks of time ({count}): {effect}.")
        if few := self._few_samples():
            found.append(
                f"A few of the {self.samples[0]:,} samples make at least half of the squared error "
                f"of {listing(few)}. These scores depend on those samples, so look at the model's "
                "largest errors."
            )
        return found + collapse_warnings({name: self.moments[name] for name in self.calibration})

    def _few_samples(self) -> list[str]:
        """The variables in which a few samples make half the error, and cost much of the R2."""
        few = []
        for name, moments in self.moments.items():
            count, (error, variance) = moments.half_error_samples(), moments.squares(0)
            costly = 0 < _NOTICEABLE_R2 * variance.sum() < error.sum() / 2
            if count and costly and count <= math.ceil(_FEW_SAMPLES * self.samples[0]):
                few.append(f"{name} ({count:,} sample{'s' * (count > 1)})")
        return few

    def _block_sums(self, name: str) -> sections.BlockSums:
        error, variance = (sums.sum(-1) for sums in self.moments[name].squares(0))
        return sections.BlockSums(error=plain(error), variance=plain(variance))

    def skill(self) -> sections.Skill:
        sums = {name: self._block_sums(name) for name in self.targets}
        varying = [name for name in self.targets if any(sums[name].variance)]
        groups = self.store.task.skill_groups(varying)
        left_out = [name for name in self.targets if name not in varying]
        skill = partial(sections.Skill, groups=groups, left_out=left_out)
        if missing := [name for name in self.store.targets if name not in self.targets]:
            return skill(reason=f"there are no predictions of {listing(missing)}")
        if spoiled := [name for name, count in self.non_finite.items() if count]:
            return skill(reason=f"some predictions of {listing(spoiled)} are not finite")
        if not groups:
            return skill(reason="no target varies in this split")
        r2 = {name: r2_and_draws(sums[name].error, sums[name].variance) for name in varying}
        values = skill_of(groups, r2)
        if not np.isfinite(values[0]):
            return skill(reason="the errors overflow float64")
        low, high = interval(values[1:]) or (None, None)
        reason = None if low is not None else "an interval needs two or more blocks of time"
        return skill(value=float(values[0]), low=low, high=high, reason=reason)

    def _crps_skill(self, skill: sections.Skill) -> CrpsSkill | None:
        if skill.value is None:
            return None
        names = (name for names in skill.groups.values() for name in names)
        return crps_skill(skill.groups, {name: self.moments[name].crps_sums() for name in names})

    def _on_target(self, group: int) -> bool:
        return group > 0 and self.store.task.selects_on_target(self.groups.regimes[group - 1][0])

    def _against_climatology(self, name: str, group: int) -> Figures:
        figures = self.moments[name].against(group)
        if self._on_target(group):
            skills = ("r2_vs_climatology", *(["crps_skill"] if self.members else []))
            figures |= dict.fromkeys(skills, Figure(np.nan, None, "selected on the target"))
        return figures

    def _regime_skill(
        self, group: int, skill: sections.Skill, against: Mapping[str, Figures]
    ) -> sections.RegimeSkill:
        if self._on_target(group) or skill.value is None:
            return sections.RegimeSkill(
                reason=ON_TARGET if self._on_target(group) else skill.reason
            )
        each = {name: figures["r2_vs_climatology"] for name, figures in against.items()}
        r2 = {
            n: np.append(f.value, f.draws)
            for n, f in each.items()
            if math.isfinite(f.value) and f.draws is not None
        }
        return regime_skill(skill.groups, r2)

    def _scores(
        self, name: str, group: int, worst: Array | None, against: Figures
    ) -> sections.Scores:
        figures = self.moments[name].figures(group) | against
        if name in self.signs:
            figures |= self.signs[name].figures(group, worst)
        if not self.samples[group]:
            figures = dict.fromkeys(figures, Figure(np.nan, None, "the regime has no samples"))
        elif not np.isfinite(self.moments[name].sums[:, group, ERROR2]).all():
            figures = dict.fromkeys(
                figures, Figure(np.nan, None, "some predictions are not finite")
            )
        scores: dict[str, Any] = {"intervals": {}, "reasons": {}}
        for metric, figure in figures.items():
            scores[metric] = plain(figure.value)
            if scores[metric] is None:
                scores["reasons"][metric] = figure.undefined
            elif figure.draws is not None and (bounds := interval(figure.draws)):
                scores["intervals"][metric] = plain(np.array(bounds), 7)
        if name not in self.signs:
            scores["reasons"]["sign_accuracy"] = "the variable has no sign"
        return sections.Scores(**scores)

    def _variable(self, name: str, worst: Array | None) -> sections.VariableScores:
        variable, moments = self.store.task.variables[name], self.moments[name]
        scores, levels = self._scores(name, 0, worst, moments.against(0)), None
        worst_few = moments.half_error_samples()
        if variable.profile:
            levels = moments.by_level()
            spoiled = ~np.isfinite(moments.unweighted[ERROR2])
            for metric, shares in self.signs[name].by_level().items() if name in self.signs else ():
                levels[metric] = plain(np.where(spoiled, np.nan, shares))
            if None in levels["r2"]:
                scores.reasons["by_level"] = _NULL_WHERE
        return sections.VariableScores(
            **dict(scores),
            units=variable.units,
            non_finite=self.non_finite[name],
            half_error_share=worst_few and worst_few / int(self.samples[0]),
            by_level=levels,
            by_latitude=moments.by_latitude(profile=variable.profile),
        )

    def _pooled_signs(self, group: int, worst: Array | None) -> sections.PooledSigns:
        shares = [np.nan] * 2 if worst is None else pooled_worst(self.signs.values(), group, worst)
        accuracy, reference = plain(np.array(shares))
        why = "no signed value here is among the largest errors, or some predictions are not finite"
        return sections.PooledSigns(
            sign_accuracy_worst=accuracy,
            sign_reference_worst=reference,
            reason=why if accuracy is None else None,
        )

    def _paper(self) -> dict[str, sections.PaperFigure]:
        task, mass = self.store.task, self.store.grid.nominal_layer_mass
        figures: dict[str, sections.PaperFigure] = {}
        for figure in task.paper_figures:
            values = {
                name: plain(papers.paper_r2(figure, moments, mass))
                for name, moments in self.moments.items()
            }
            figures[figure] = sections.PaperFigure(
                paper=task.paper,
                description=papers.DESCRIPTIONS[figure],
                values=values,
                reason=_NULL_WHERE if None in values.values() else None,
            )
        return figures


def add_spans(
    scorer: Scorer,
    spans: Iterable[slice],
    predict: Predict,
    inputs: Collection[str],
    stencil: Collection[str],
    advance: Callable[[int], None] = lambda count: None,
    *,
    overlap: bool = False,
) -> None:
    """With `overlap`, other threads read and score while `predict` runs."""

    def read(times: slice) -> Batch:
        return scorer.split.read(times, {*scorer.reads, *inputs}, stencil)

    def add(times: slice, batch: Batch, predictions: Fields) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            scorer.add(times, batch, predictions)
        advance(len(batch))

    keep_freed_memory()
    with np.errstate(over="ignore", invalid="ignore"):
        (overlapped if overlap else in_turn)(spans, read, predict, add)


def score_split(
    scorer: Scorer,
    predict: Predict,
    inputs: Collection[str] = (),
    stencil: Collection[str] = (),
    label: str | None = None,
    *,
    overlap: bool = False,
) -> sections.Offline:
    """Run `predict` over the scorer's split, on batches that also hold `inputs`."""
    split = scorer.split
    with progress(label or f"scoring {split.name}", split.samples) as advance:
        add_spans(scorer, split.spans(), predict, inputs, stencil, advance, overlap=overlap)
    with np.errstate(over="ignore", invalid="ignore"):
        return scorer.finish()
