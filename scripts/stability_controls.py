"""Run the column tests on models whose verdict is known, and print the table of docs/stability.md.

A control is a constant, or a trained network, plus a tendency that is linear in the state. Where a
dataset's targets are fluxes, the control gives the flux whose convergence is that tendency.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor, nn

from subgridbench.data.store import Store
from subgridbench.physics.constants import DAY

Field = Literal["heat", "vapour"]
UNSTABLE, NEITHER, NOT_UNSTABLE = {"unstable"}, {"inconclusive"}, {"inconclusive", "stable"}
E_FOLDING = {"1 hour": 3600.0, "1 day": DAY, "5 days": 5 * DAY}


@dataclass(frozen=True)
class Control:
    name: str
    allowed: set[str]
    """The right verdicts."""
    base: Literal["zero", "climatology", "network"] = "climatology"
    rates: Mapping[Field, float] = field(default_factory=dict)
    """The tendency per unit of departure from the training mean, in 1/s."""
    one_level: bool = False
    heating: float = 0.0
    """K/s."""
    noise: bool = False


def controls(time_step: float) -> Iterator[Control]:
    for base in ("climatology", "network"):
        for what in ("heat", "vapour"):
            for text, seconds in E_FOLDING.items():
                for one_level in (False, True):
                    name = f"{base} + runaway in {what}{' at one level' * one_level}, {text}"
                    yield Control(name, UNSTABLE, base, {what: 1 / seconds}, one_level)
    yield Control("damping too strong for the step", UNSTABLE, rates={"heat": -3 / time_step})
    yield Control("zero", NEITHER, "zero")
    yield Control("climatology", NEITHER)
    yield Control("climatology + 1 K/day", NEITHER, heating=1 / DAY)
    yield Control("climatology - 1 K/day", NEITHER, heating=-1 / DAY)
    damping: dict[Field, float] = {"heat": -1 / DAY, "vapour": -1 / DAY}
    yield Control("climatology + damping, 1 day", NOT_UNSTABLE, rates=damping)
    yield Control("the same with noise", NOT_UNSTABLE, rates=damping, noise=True)
    yield Control("climatology + noise", NEITHER, noise=True)


class ControlModel(nn.Module):
    def __init__(self, control: Control, store: Store, network: nn.Module | None = None) -> None:
        super().__init__()
        self.control, self.network = control, network if control.base == "network" else None
        statistics, step = store.metadata.statistics, store.step(store.track(None))
        self.means, self.deviations = (
            {n: torch.tensor(getattr(each, key)).squeeze() for n, each in statistics.items()}
            for key in ("mean", "std")
        )
        self.targets, self.terms = store.targets, []
        for state in (p for p in step.prognostics if p.thermodynamic):
            what = "vapour" if state.role == "vapour" else "heat"
            target = state.tendency or next(n for n in state.moved_by if "flux" in n.lower())
            effect, mass = _effect(store, target, state.name), store.grid.nominal_layer_mass
            wanted, bias = torch.eye(len(mass)).double(), torch.ones(len(mass)).double()
            if control.one_level:
                level = int(abs(store.grid.nominal_pressure - 5e4).argmin())
                wanted *= wanted[level].clone()
                if not state.tendency:  # a flux takes from the other levels what it gives to one
                    wanted[wanted[:, level] == 0, level] = -mass[level] / (mass.sum() - mass[level])
            if not state.tendency:
                bias[: len(mass) // 2] = -1
            inverse = torch.linalg.pinv(effect, rtol=1e-6)
            matrix = control.rates.get(what, 0.0) * inverse @ wanted
            offset = (what == "heat") * control.heating * inverse @ bias
            self.terms.append((state.name, target, matrix.T.float(), offset.float()))

    def forward(self, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        count, share = len(next(iter(inputs.values()))), float(self.control.base != "zero")
        if self.network is None:
            means = {name: share * self.means[name] for name in self.targets}
            outputs = {name: mean.expand(count, *mean.shape) for name, mean in means.items()}
        else:
            outputs = dict(self.network(inputs))
        for name, target, matrix, offset in self.terms:
            state = inputs[name] if inputs[name].ndim == 2 else inputs[name][:, 1, 1]
            outputs[target] = outputs[target] + (state - self.means[name]) @ matrix + offset
            if self.control.noise:
                outputs[target] += self.deviations[target] * torch.randn_like(state)
        return outputs


def _effect(store: Store, target: str, state: str) -> Tensor:
    """The matrix that turns a profile of `target` into the tendency of `state`."""
    step, levels = store.step(store.track(None)), store.grid.levels
    record = store.split("test").even_sample(1, step.reads).map(Tensor.double)
    record = record.rows(torch.zeros(levels, dtype=torch.long))
    record.columns.surface_pressure.fill_(1e5)
    outputs = {name: torch.zeros_like(record.fields[name]) for name in store.targets}
    outputs[target] = torch.eye(levels).double()
    return step.tendencies({}, outputs, record)[state].T
