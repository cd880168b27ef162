"""A host of twelve columns whose true physics is a formula, so that a protocol takes a second."""

from functools import cached_property

import cftime
import numpy as np
import torch

import subgridbench as sb
import synthetic
from subgridbench.coupled import registry
from subgridbench.physics.constants import DAY, LATENT_HEAT_VAPORISATION, SPECIFIC_HEAT

STEP, GRID = 21600, synthetic.sigma_grid(4)
LATITUDE, LONGITUDE = (x.ravel() for x in np.meshgrid([-40.0, 0, 20, 60], [0.0, 120, 240]))
STATE = ("state_t", "state_q0001", "state_u", "state_v")
MASS = torch.tensor(GRID.nominal_layer_mass, dtype=torch.float32)
_PHASES = np.random.default_rng(0).uniform(0, 2 * np.pi, (4, len(LATITUDE), 1))
_SUN = 400 * np.cos(np.deg2rad(LATITUDE))


def physics(inputs):
    """Condensation above a threshold, radiation that grows with warmth, and a push by the sun."""
    warm, sun = inputs["state_t"] - 270, inputs["pbuf_SOLIN"][:, None] / 400
    condensing = (inputs["state_q0001"] - 4e-3 * (0.07 * warm).exp()).relu() / DAY
    radiation = (2 * sun - 2.4 - warm / 40) / DAY
    return {
        "ptend_t": LATENT_HEAT_VAPORISATION / SPECIFIC_HEAT * condensing + radiation,
        "ptend_q0001": -condensing,
        "ptend_u": (sun - 0.8).expand_as(warm) / DAY,
        "cam_out_PRECC": condensing @ MASS / 1000,
    }


def advance(present, steps, targets):
    """Waves of 11 to 17 days push each variable, the sea moistens, and mixing damps."""
    waves = np.sin(
        2 * np.pi * steps * STEP / DAY / np.array([17, 13, 15, 11])[:, None, None] + _PHASES
    )
    t, _, u, v = (present[name].astype(float) for name in STATE)
    sea = 5e-4 * _SUN[:, None] / 400
    rates = waves[0] + (270 - t) / 8, sea * (1 + waves[1]), waves[2] - u / 3, waves[3] - v / 3
    after = dict(present)
    for name, rate in zip(STATE, rates, strict=True):
        total = rate / DAY + targets.get(name.replace("state", "ptend"), 0)
        after[name] = (present[name] + STEP * total).astype(np.float32)
    return after | {"state_q0001": after["state_q0001"].clip(0)}


class ToyHost(sb.Host):
    name, version, harmonics = "toy", 3, 0
    bounds = {"state_t": (200, 350), "state_q0001": (0, 0.06), "state_ps": (5e4, 2e5)}
    bounds |= dict.fromkeys(("state_u", "state_v"), (-200, 200))
    latitude, longitude, area = LATITUDE, LONGITUDE, np.cos(np.deg2rad(LATITUDE))

    @classmethod
    def serves(cls, data):
        return data.name == "toy-planet"

    @cached_property
    def record(self):
        return self.data.snapshots([*self.bounds, "pbuf_SOLIN"], list(map(int, self.starts())))

    def starts(self):
        return [str(step) for step in self.data.steps(self.data.split)[:9:3]]

    def first_state(self, start):
        first = self.record.sel(step=int(start))
        return sb.HostState(int(start), {name: first[name].values for name in first})

    def step(self, state, targets):
        return sb.HostState(state.steps + 1, advance(state.present, state.steps, targets))


def store(path):
    """Every 9th step of a run under `physics`, after 100 days."""
    flat = np.ones(len(LATITUDE), np.float32)
    now = {
        name: np.outer(flat, [x] * 4).astype("f4")
        for name, x in zip(STATE, (270, 4e-3, 0, 0), strict=True)
    }
    now |= {"state_ps": 1e5 * flat, "pbuf_SOLIN": _SUN.astype(np.float32)}
    kept = {}
    for step in range(400 + 9 * 120):
        given = {name: torch.from_numpy(values) for name, values in now.items()}
        targets = {name: values.numpy() for name, values in physics(given).items()}
        if step >= 400 and (step - 400) % 9 == 0:
            kept[step] = now | targets
        now = advance(now, step, targets)

    def split(steps):
        times = cftime.num2date(np.array(steps) * STEP, "seconds since 0001-01-01", "noleap")
        fields = {name: np.stack([kept[step][name] for step in steps]) for name in kept[400]}
        places = {"latitude": LATITUDE, "longitude": LONGITUDE, "area": ToyHost.area}
        dataset = synthetic.dataset("climsim", times, **fields)
        return dataset.assign_coords({name: ("column", x) for name, x in places.items()})

    steps = list(kept)
    parts = {"train": steps[:80], "val": steps[80:100], "test": steps[100:]}
    parts = {name: split(own) for name, own in parts.items()}
    return synthetic.store(
        path, parts, task="climsim", grid=GRID, time_step=STEP, name="toy-planet"
    )


def install(folder, monkeypatch, *hosts):
    """Register hosts, given as "module:class", as another package would. Child processes see it."""
    (record := folder / "toy_hosts-1.0.dist-info").mkdir(parents=True)
    (record / "METADATA").write_text("Name: toy-hosts\nVersion: 1.0\n")
    lines = [f"host{n} = {host}" for n, host in enumerate(hosts or ["toy_host:ToyHost"])]
    (record / "entry_points.txt").write_text("\n".join([f"[{registry.GROUP}]", *lines]))
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(registry, "_installed", registry.cache(registry._installed.__wrapped__))


class ForcedHost(ToyHost):
    """It offers the track expanded, which the planet's store lacks."""

    steady_inputs = {"state_t_dyn": {"ptend_t": -1.0}, "state_t_prvphy": {"ptend_t": 1.0}}

    def first_state(self, start):
        state = super().first_state(start)
        still = dict.fromkeys(self.steady_inputs, 0 * state.present["state_t"])
        return sb.HostState(state.steps, state.present | still)
