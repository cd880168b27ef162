"""The gravity-wave test: the model's response about a tropical mean state, coupled to waves."""

import numpy as np
import torch
from torch import Tensor

from subgridbench.data.store import Store
from subgridbench.models.contract import BoundModel
from subgridbench.physics.constants import DAY
from subgridbench.physics.waves import WAVENUMBERS, Array, BaseState, fastest_wave, wave_modes
from subgridbench.results.stability import Waves
from subgridbench.scoring.moments import plain
from subgridbench.stability.response import best_jacobian, state_scales
from subgridbench.tasks.step import Batch, ColumnStep

TROPICS = 20.0
_SAMPLES, _LEAST_LEVELS = 1024, 3
_SPEED_EDGES = np.geomspace(0.1, 400, 121)  # m/s: a result keeps one mode between each two


def _tropical_mean(store: Store, step: ColumnStep, track: str, split: str) -> tuple[Batch, float]:
    """The mean of the tropical samples, or of the tenth nearest the equator if that is more."""
    batch = store.split(split).even_sample(_SAMPLES, step.reads, store.stencil(track))
    distance = batch.columns.latitude.abs()
    edge = max(TROPICS, float(distance.quantile(0.1)))
    tropical = batch.rows((distance <= edge).nonzero()[:, 0])
    return tropical.map(lambda values: values.double().mean(0, keepdim=True)), edge


def _envelope(growth: Array, speed: Array) -> list[tuple[float, float]]:
    """The fastest-growing mode in each range of phase speed. Modes come in east-west pairs."""
    # Modes that stand still are kept at the slowest speed, so that a log axis can show them.
    growth, speed = growth.ravel(), np.abs(speed).ravel().clip(min=_SPEED_EDGES[0])
    order = np.argsort(-growth, kind="stable")
    _, first = np.unique(np.digitize(speed[order], _SPEED_EDGES), return_index=True)
    return [(plain(speed[at], 4), round(float(growth[at]), 4)) for at in order[first]]


def wave_test(model: BoundModel, store: Store, split: str) -> Waves:
    track, levels = model.spec.track, store.grid.levels
    step = store.step(track)
    roles = {p.role: index for index, p in enumerate(step.prognostics)}
    heat, vapour = roles.get("temperature", roles.get("static_energy")), roles.get("vapour")
    if heat is None or vapour is None or levels < _LEAST_LEVELS:
        return Waves(reason="it needs targets that move heat and vapour, on three levels or more")
    (record, edge), scales = _tropical_mean(store, step, track, split), state_scales(store, step)
    scaled: Tensor = best_jacobian(model, step, record, scales)[0][0]
    values = torch.cat([torch.arange(levels) + levels * index for index in (heat, vapour)])
    response = (scales[:, None] * scaled / scales)[values][:, values].numpy()
    base = BaseState.hydrostatic(
        record.fields[step.prognostics[heat].name][0].numpy(),
        record.fields[step.prognostics[vapour].name][0].numpy(),
        record.columns.pressure[0].numpy(),
        float(store.grid.interface_pressure(record.columns.surface_pressure)[0, -1]),
        is_temperature="temperature" in roles,
    )
    if not np.isfinite(response).all():
        return Waves(reason="the Jacobian about the tropical mean state is not finite")
    if not (np.isfinite(base.height).all() and (base.density > 0).all()):
        return Waves(reason="the tropical mean state is not that of an atmosphere")
    growth, speed = wave_modes(base, response)
    if (at := fastest_wave(growth, speed)) is None:
        return Waves(reason="no mode is faster than 5 m/s")
    return Waves(
        growth_rate=round(float(DAY * growth[at]), 6),
        phase_speed=plain(abs(speed[at]), 4),
        wavelength=plain(2e-3 * np.pi / WAVENUMBERS[at[0]], 4),
        latitude=edge,
        modes=_envelope(DAY * growth, speed),
    )
