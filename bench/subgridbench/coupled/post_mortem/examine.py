"""The post-mortem of a crash, and the account of a survivor's drift, in plain sentences."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subgridbench.coupled.coupler import Physics
from subgridbench.coupled.host import HostState
from subgridbench.coupled.post_mortem.cause import (
    Cause,
    Statistics,
    added_water,
    find_cause,
    first_outside,
)
from subgridbench.coupled.post_mortem.feedback import Feedback
from subgridbench.coupled.post_mortem.history import History, history_of
from subgridbench.coupled.run import HostRun
from subgridbench.coupled.water import tendencies
from subgridbench.coupled.world import World
from subgridbench.data.split import evenly
from subgridbench.data.store import Store
from subgridbench.models.contract import BoundModel
from subgridbench.physics.constants import DAY
from subgridbench.results.coupled import ColumnHistory, Kind, PostMortem
from subgridbench.scoring.moments import plain

_SHOWN_STEPS = 48
_HOW = "`subgridbench constrain` adds these to a trained model. Training through them does more."
_REMEDIES: dict[Kind, str] = {
    "not finite": "Look for a division, logarithm or root in the model that this state breaks.",
    "overshoot": "Weaken that damping, or train through a rollout, which punishes an overshoot.",
    "runaway": "Train through a rollout from perturbed states, so the model learns to damp it. "
    f"Closed budgets may also hold it. {_HOW}",
    "storm": "Stop the column from making its own water and energy, with the constraints `water`, "
    f"`water_budget` and `energy_budget`. {_HOW}",
    "added water": f"Add the constraints `water` and `water_budget`. {_HOW}",
    "heat imbalance": f"Close the budgets of water and energy. {_HOW}",
    "build-up": f"Add the constraints `cloud_cap` and `saturation`. {_HOW}",
    "drift": f"Close the budgets of water and energy. {_HOW}",
}


@dataclass(frozen=True)
class Examined:
    """The section of the result, and what is too large for it."""

    section: PostMortem
    history: History
    jacobians: dict[str, NDArray[np.float64]]
    names: list[str]
    """The variables along the Jacobians' axes."""


def examine_crash(
    world: World,
    model: BoundModel,
    physics: Physics,
    store: Store,
    start: HostState,
    ended: HostRun,
    known: Statistics,
) -> Examined:
    """`store` is the dataset as the model sees it, and `known` its training statistics."""
    assert ended.failure is not None
    history = history_of(world, physics, model.spec, start, ended)
    feedback = Feedback(world, model, store, history)
    cause = find_cause(world, history, ended.failure, feedback.own_rates(), known)
    jacobians = {"start": feedback.jacobian(start), "end": feedback.jacobian(history.last)}
    section = PostMortem(
        summary="",
        kind=cause.kind,
        variable=cause.variable,
        level=cause.level,
        growth_rate=cause.rate,
        onset_day=cause.onset,
        first_outside=first_outside(history, known),
        leading_growth={n: float(np.linalg.eigvals(x).real.max()) for n, x in jacobians.items()},
        remedy=_REMEDIES[cause.kind],
    )
    if (name := cause.variable) in feedback.names and (level := cause.level) is not None:
        change = abs(history.last.present[name][:, level] - start.present[name][:, level])
        section.columns = int((change >= change[history.column] / 2).sum())
        section.carried_by = (
            "network" if cause.kind in _BY_NETWORK else _carrier(history, name, level)
        )
        block = slice(*(world.grid.levels * (feedback.names.index(name) + n) for n in (0, 1)))
        rows = evenly(range(len(history.days)), _SHOWN_STEPS)
        section.history = ColumnHistory(
            days=plain(history.days[rows], 5),
            state=plain(history.state[name][rows] - start.present[name][history.column], 3),
            network=plain(history.network[name][rows], 3),
            host=plain(history.host[name][rows], 3),
            jacobians={when: plain(x[block, block].round(3), 3) for when, x in jacobians.items()},
        )
    section.summary = " ".join(_sentences(world, section, cause, history))
    return Examined(section, history, jacobians, feedback.names)


_OWN = ("overshoot", "runaway", "storm")
_BY_NETWORK = (*_OWN, "added water", "heat imbalance")


def _carrier(history: History, name: str, level: int) -> Any:
    own, other = (np.nansum(part[name][:, level]) for part in (history.network, history.host))
    return "network" if own * np.sign(own + other) >= other * np.sign(own + other) else "host"


def _place(world: World, name: str, level: int | None) -> str:
    return (
        name if level is None else f"{name} at {world.grid.nominal_pressure[level] / 100:.0f} hPa"
    )


def _duration(days: float) -> str:
    return f"{24 * days:.2g} hours" if days < 2 else f"{days:.2g} days"


def _sentences(world: World, found: PostMortem, cause: Cause, history: History) -> list[str]:
    what, heating = _place(world, cause.variable, cause.level), 0.0
    if cause.kind == "storm":
        heating = DAY * np.nanmax(history.network[cause.variable])
    change = 0.0
    if cause.kind == "heat imbalance":
        first = history.first.present[cause.variable][history.column]
        change = (history.state[cause.variable][-1] - first)[cause.level]
    added = sum(each.sum() for each in added_water(world, history).values())
    source = "the model's tendency" if found.carried_by == "network" else "the host's transport"
    said = {
        "not finite": f"The model's {what} stopped being finite while the state was ordinary.",
        "overshoot": f"The model damps {what} so strongly that each step overshoots further.",
        "runaway": f"The model answers an error in {what} by making it larger.",
        "storm": f"A storm grew: the model's heating of {what} reached {heating:.0f} K/day.",
        "added water": f"The model kept removing water that was not there, most of all {what}. The "
        f"host had to add {added:.2g} mm/day to this column, and the latent heat stayed.",
        "heat imbalance": f"The model went on {'heating' if change > 0 else 'cooling'} {what}, "
        f"which changed by {change:+.0f} K and ended far outside its training range.",
        "build-up": f"Cloud piled up: {source} kept adding to {what}, and the model did not rain "
        "it out.",
        "drift": f"No single feedback stands out: {what} drifted out of range under {source}.",
    }
    lines = [said[cause.kind]]
    if cause.rate and cause.kind in _OWN:
        pace = f"by a factor of e in {_duration(1 / cause.rate)}"
        lines.append(f"That began on day {cause.onset:.3g}, and grew {pace} at the end.")
    elif cause.rate:
        lines.append(f"That began on day {cause.onset:.3g}.")
    if found.columns is not None and cause.kind != "added water":
        region = f"{found.columns} of the {len(world.share)} columns had at least half that change."
        lines.append("It was confined to one grid point." if found.columns == 1 else region)
    if outside := found.first_outside:
        first = _place(world, outside.variable, outside.level)
        lines.append(
            f"The first input to leave its training range there was {first}, by day "
            f"{outside.day:.3g}."
        )
    return lines


def examine_drift(
    world: World, start: HostState, ended: HostRun, known: Statistics
) -> PostMortem | None:
    """The level and variable whose global mean moved most, and the term that moved it.

    The model and the host nearly cancel even in the truth. So the term that carries a drift is the
    one that departs further, in its direction, from the balance in the training data.
    """
    means, seconds = ended.mean(ended.days), ended.steps * world.time_step
    own = {name: world.share @ x for name, x in tendencies(world, means, means).items()}
    usual = {
        name: np.broadcast_to(np.array(known[name].mean, np.float32), means[name].shape)
        for name in world.targets
        if name in known and name in means
    }
    balance = {n: world.share @ x for n, x in tendencies(world, start.present, usual).items()}
    change = {
        name: world.share @ (ended.last.present[name].astype(float) - start.present[name])
        for name in own
        if name in known and name in balance
    }
    sizes = {
        name: world.grid.nominal_layer_mass * (x / (known[name].spread(world.grid) or 1)) ** 2
        for name, x in change.items()
        if name not in world.named("wind")
    }
    if not sizes:
        return None
    name = max(sizes, key=lambda name: sizes[name].max())
    level, variable = int(sizes[name].argmax()), world.task.variables[name]
    total, excess = change[name][level] / seconds, own[name][level] - balance[name][level]
    by_network = excess * np.sign(total) >= (total - excess) * np.sign(total)
    factor, units = variable.display or (1.0, variable.units)
    summary = (
        f"The largest drift is in {_place(world, name, level)}, whose mean changed by "
        f"{factor * change[name][level]:+.3g} {units}. The model's mean tendency there differs "
        f"from the training data's by {factor * DAY * excess:+.2g} {units} a day, and the host's "
        f"by {factor * DAY * (total - excess):+.2g}."
    )
    carrier: Any = "network" if by_network else "host"
    return PostMortem(summary=summary, kind="drift", variable=name, level=level, carried_by=carrier)
