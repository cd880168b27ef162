"""Run the column tests on models whose verdict is known, and print the table of docs/stability.md.

A control is a constant, or a trained network, plus a tendency that is linear in the state. Where a
dataset's targets are fluxes, the control gives the flux whose convergence is that tendency.

    python -m scripts.studies.stability_controls [DATA ...]    # exits 1 if any verdict is wrong
    python -m scripts.studies.stability_controls climsim-lite --good FOLDER   # with a sound network
    python -m scripts.studies.stability_controls --host        # the physics of climsim-mini's host
"""

import argparse
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from subgridbench.coupled.registry import set_up
from subgridbench.data.store import Store, open_store
from subgridbench.harness.host_columns import host_record, location
from subgridbench.models.contract import bind
from subgridbench.models.loading.load import load_for
from subgridbench.physics.constants import DAY, DRY_GAS_CONSTANT
from subgridbench.stability.assess import model_scheme
from subgridbench.stability.balanced import balanced
from subgridbench.stability.forcing import forced_record, held_record
from subgridbench.stability.response import linear_response
from subgridbench.stability.rollout import rollout
from subgridbench.stability.verdict import is_full, needs_balanced, verdict, worst_blow_up

Field = Literal["heat", "vapour"]
UNSTABLE, NEITHER, NOT_UNSTABLE = {"unstable"}, {"inconclusive"}, {"inconclusive", "stable"}
DATASETS = ("aquaplanet-mini", "climsim-mini", "mesoscale-flux-mini", "nonlocal-mini")
GOOD_NETWORKS = {"climsim-mini": "mlp"}
"""Networks that are known to survive a coupled run. Those of climsim-lite do not ship."""
E_FOLDING = {"1 hour": 3600.0, "1 day": DAY, "5 days": 5 * DAY}


@dataclass(frozen=True)
class Control:
    name: str
    allowed: set[str]
    """The right verdicts."""
    base: Literal["zero", "climatology", "network", "truth"] = "climatology"
    rates: Mapping[Field, float] = field(default_factory=dict)
    """The tendency per unit of departure from the training mean, in 1/s."""
    one_level: bool = False
    heating: float = 0.0
    """K/s."""
    noise: bool = False


def controls(time_step: float, data: str) -> Iterator[Control]:
    for base in ("climatology", "network") if data in GOOD_NETWORKS else ("climatology",):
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
    pull: dict[Field, float] = {"heat": -1 / (5 * DAY), "vapour": -1 / (5 * DAY)}
    yield Control("the truth, with a weak pull to it", {"stable"}, "truth", pull)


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

    def forward(self, inputs):
        count, share = len(next(iter(inputs.values()))), float(self.control.base != "zero")
        if self.network is None:
            means = {name: share * self.means[name] for name in self.targets}
            outputs = {name: mean.expand(count, *mean.shape) for name, mean in means.items()}
        else:
            outputs = dict(self.network(inputs))
        centres = {name: x[:, 1, 1] if x.ndim > 2 else x for name, x in inputs.items()}
        return self._with_terms(outputs, centres, self.means)

    def replay(self, state, record):
        """The scheme of a control that knows the truth, which no model can."""
        return self._with_terms({n: record.fields[n] for n in self.targets}, state, record.fields)

    def _with_terms(self, outputs, state, neutral):
        for name, target, matrix, offset in self.terms:
            outputs[target] = (
                outputs[target] + (state[name] - neutral[name]).float() @ matrix + offset
            )
            if self.control.noise:
                outputs[target] += self.deviations[target] * torch.randn_like(state[name])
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


class Bench:
    """One split of a dataset, with its forcing read once for all the controls."""

    def __init__(self, data: str, split: str) -> None:
        self.data, self.store, self.split = data, open_store(data), split
        self.track = self.store.track(None)
        self.step = self.store.step(self.track)
        self.held, self.forced = (
            record and replace(record, legs=list(record.legs))
            for record in (f(self.store, self.track, split) for f in (held_record, forced_record))
        )
        self.full = bool(self.forced and self.forced.steps * self.time_step >= 30 * DAY)

    @property
    def time_step(self) -> float:
        return self.store.metadata.time_step

    def allowed(self, control: Control) -> set[str]:
        """Only a full forced rollout can give `stable`."""
        return control.allowed if self.full else control.allowed - {"stable"} or NEITHER

    def judge(self, control: Control):
        """The verdict, its reason and the blow-up, as `evaluate` gives them."""
        store, step, track, network, extra = self.store, self.step, self.track, None, None
        if control.base == "network":
            network = load_for(GOOD_NETWORKS[self.data], store, track).module
        module = ControlModel(control, store, network)
        with bind(module, store, track, torch.device("cpu")) as model:
            scheme = module.replay if control.base == "truth" else model_scheme(model, step)
            run = rollout(store, step, scheme, self.forced or self.held)
            forced = run if self.forced else None
            if needs_balanced(forced, run, linear_response(model, store, self.split)):
                extra = balanced(store, step, scheme, track, self.split)
        found = worst_blow_up(forced, run, extra)
        return *verdict(found, run, full=self.full), found


def host_physics(store: Store):
    """The host's own physics as a scheme. It carries the time and each column's place as state."""
    from dinosaur.primitive_equations import get_geopotential_weights_sigma

    plugin = set_up(store).host
    host, start = plugin.model, plugin.first_state(plugin.starts()[0])
    places = torch.from_numpy(open_store(location(store)).split("test").array("column")[:])
    weights = get_geopotential_weights_sigma(host.model.coords.vertical, DRY_GAS_CONSTANT)
    names = {"temperature": "state_t", "specific_humidity": "state_q0001"}
    names |= {"u_wind": "state_u", "v_wind": "state_v", "normalized_surface_pressure": "state_ps"}

    def virtual(grid):
        return np.asarray(grid.temperature) * (1 + 0.608 * np.asarray(grid.specific_humidity))

    def targets(fields, columns, steps):
        changed = {}
        for field_name, name in names.items():
            whole = np.array(getattr(start.grid, field_name))
            values = fields[name].numpy() / (1e5 if name == "state_ps" else 1)
            whole.reshape(*whole.shape[:-2], -1)[..., columns] = values.T
            changed[field_name] = whole
        grid = start.grid.copy(**changed)
        rise = np.tensordot(weights, virtual(grid) - virtual(start.grid), 1).astype(np.float32)
        grid = grid.copy(geopotential=np.asarray(grid.geopotential) + rise)
        found = host.reference_physics(replace(start, grid=grid, steps=start.steps + steps))
        return {name: torch.from_numpy(values[columns]) for name, values in found.items()}

    def scheme(state, record):
        place = state.get("place", places.repeat(len(record) // len(places)))
        clock, fields = state.get("clock", 0 * place), {**record.fields, **state}
        size = len(record) // 2 if "place" in state else len(places)  # twins share their place
        parts = [
            targets(
                {n: fields[n][at : at + size] for n in names.values()}, place[:size], int(clock[0])
            )
            for at in range(0, len(record), size)
        ]
        outputs = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
        return outputs | {"place": place, "clock": clock + 1}

    return scheme


def judge_host_physics():
    store = open_store("climsim-mini")
    record = host_record(store, "standard", "test")
    step = replace(store.step("standard"), carried=("place", "clock"))
    run = rollout(store, step, host_physics(store), record)
    return *verdict(run.blow_up, run, full=is_full(run)), run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="*", default=DATASETS)
    parser.add_argument("--host", action="store_true")
    parser.add_argument("--good", metavar="FOLDER", help="a network that survives a coupled run")
    args = parser.parse_args()
    if args.good:
        GOOD_NETWORKS.update(dict.fromkeys(args.data, args.good))
    if args.host:
        word, ground, _ = judge_host_physics()
        print(f"{word}: {ground}")
        raise SystemExit(word != "stable")
    wrong = 0
    for data in args.data:
        for split in ("test", "val") if data in DATASETS else ("val",):
            bench = Bench(data, split)
            for control in controls(bench.time_step, data):
                word, _, found = bench.judge(control)
                wrong += (miss := word not in bench.allowed(control))
                cells = data, split, control.name, f"{found.share:.0%}", word + " (wrong)" * miss
                print(f"| {' | '.join(cells)} |", flush=True)
    raise SystemExit(wrong > 0)


if __name__ == "__main__":
    main()
