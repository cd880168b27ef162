"""The core of the ClimSim host, on flows whose answer is known."""

import numpy as np
import pytest

import made_up_planet as planet
from subgridbench.hosts.climsim.dynamics import REFERENCE_TEMPERATURE, WATER, Dynamics
from subgridbench.physics.constants import DRY_GAS_CONSTANT, EARTH_RADIUS, GRAVITY

pytest.importorskip("dinosaur")

LATITUDE, LONGITUDE = planet.columns(384)
NORTH, EAST = np.deg2rad(LATITUDE), np.deg2rad(LONGITUDE)
GRID, ROTATION = planet.hybrid_grid(), 7.292e-5


@pytest.fixture(scope="module")
def core():
    return Dynamics(GRID, LATITUDE, LONGITUDE, 1200)


def air(surface_pressure, **profiles):
    zero = np.zeros((len(LATITUDE), GRID.levels))
    fields = {
        name: zero + profiles.get(name, 0) for name in ("state_t", "state_u", "state_v", *WATER)
    }
    return fields | {"state_ps": surface_pressure + zero[:, 0]}


def after(core, fields, days):
    state = core.from_columns(fields)
    history = core.first_history(state)
    for _ in range(round(72 * days)):
        state, history = core.step(state, history, 0 * state)
    return core.to_columns(state)


def test_the_columns_get_back_what_they_put_in(core):
    t, u, v = np.random.default_rng(0).normal(0, 5, (3, len(LATITUDE), GRID.levels))
    given = air(1e5 + 100 * t[:, 0], state_t=260 + t, state_u=u, state_v=v, state_q0001=1e-3)
    for name, values in core.to_columns(core.from_columns(given)).items():
        assert np.std(values - given[name]) <= 0.02 * given[name].std() + 1e-9, name


def test_the_terms_are_those_of_dinosaurs_own_equations(core):
    import dinosaur
    import jax

    random, sphere = np.random.default_rng(1), core.sphere
    t, u, v, q = random.normal(0, 5, (4, len(LATITUDE), GRID.levels))
    water = {name: 1e-3 * (5 + q / (n + 2)) for n, name in enumerate(WATER)}
    state = core.from_columns(
        air(9e4 + 500 * t[:, 0], state_t=260 + t, state_u=u, state_v=v, **water)
    )
    places = np.flatnonzero(sphere.grid.mask)[sphere.kept]
    modal = np.zeros((7, GRID.levels, sphere.grid.mask.size), np.float32)
    modal[..., places] = state.transpose(1, 2, 0)
    *flow, vapour, liquid, ice, pressure = modal.reshape(7, GRID.levels, *sphere.grid.modal_shape)
    theirs = dinosaur.primitive_equations
    given = theirs.State(*flow, pressure[:1], dict(zip(WATER, (vapour, liquid, ice), strict=True)))
    levels = dinosaur.hybrid_coordinates.HybridCoordinates(
        np.array(GRID.a_interface) / 100, np.array(GRID.b_interface)
    )
    equation = theirs.PrimitiveEquationsHybrid(
        np.full(GRID.levels, REFERENCE_TEMPERATURE),
        np.zeros(sphere.grid.modal_shape),
        dinosaur.coordinate_systems.CoordinateSystem(sphere.grid, levels),
        dinosaur.units.SimUnits.from_si(),
        humidity_key=WATER[0],
    )
    implicit = np.zeros_like(state)
    core.equations.add_implicit(implicit, state, 1.0)
    both = jax.jit(lambda x: (equation.explicit_terms(x), equation.implicit_terms(x)))(given)
    for ours, terms in zip((core.equations.explicit(state), implicit), both, strict=True):
        fields = [terms.vorticity, terms.divergence, terms.temperature_variation]
        fields += [*(terms.tracers[name] for name in WATER), terms.log_surface_pressure]
        for index, field in enumerate(map(np.asarray, fields)):
            expected = field.reshape(len(field), -1)[:, places].T
            own = ours[:, index, : len(field)]
            assert np.std(own - expected) <= 1e-3 * np.std(expected), index


def test_a_mountain_is_found_from_the_pressure_and_the_air_over_it_stays_at_rest(core):
    height = 2000 * np.exp(4 * (np.cos(NORTH) * np.cos(EAST) - 1))
    lapse, ground = 0.0065, 288.0
    power = GRAVITY / (DRY_GAS_CONSTANT * lapse)
    surface = 1e5 * (1 - lapse * height / ground) ** power
    pressure = np.array(GRID.a_mid) + np.outer(surface, GRID.b_mid)
    resting = air(surface, state_t=np.maximum(ground * (pressure / 1e5) ** (1 / power), 215))
    core.infer_ground([resting])
    found = core.geopotential / GRAVITY
    np.testing.assert_allclose(found - found.mean(), height - height.mean(), atol=25)
    later = after(core, resting, days=1)
    assert np.hypot(later["state_u"], later["state_v"]).max() < 1
    assert abs(later["state_t"] - resting["state_t"]).max() < 0.3


def test_a_solid_rotation_carries_vapour_at_its_own_speed(core):
    speed, temperature = 40.0, 270.0
    dip = (EARTH_RADIUS * ROTATION * speed + speed**2 / 2) * np.sin(NORTH) ** 2

    def vapour(turned):
        return 1e-6 * (1 + np.cos(NORTH) * np.cos(EAST - turned))[:, None] * np.ones(GRID.levels)

    turning = air(
        1e5 * np.exp(-dip / (DRY_GAS_CONSTANT * temperature)),
        state_t=temperature,
        state_u=speed * np.cos(NORTH)[:, None],
        state_q0001=vapour(0),
    )
    core.infer_ground([turning])
    assert np.ptp(core.geopotential) / GRAVITY < 30  # it is balanced over flat ground
    later = after(core, turning, days=1)["state_q0001"]
    np.testing.assert_allclose(later[:, 3:], vapour(speed * 86400 / EARTH_RADIUS)[:, 3:], atol=2e-8)


def test_a_balanced_jet_is_steady_and_a_small_push_grows_into_a_baroclinic_wave(core):
    """The jet of Jablonowski and Williamson (2006)."""
    eta, sine, cosine = GRID.nominal_pressure / 1e5, np.sin(NORTH)[:, None], np.cos(NORTH)[:, None]
    angle, peak = (eta - 0.252) * np.pi / 2, 35.0
    mean = 288 * eta ** (DRY_GAS_CONSTANT * 0.005 / GRAVITY) + 4.8e5 * (0.2 - eta).clip(0) ** 5
    curved = (10 / 63 - 2 * sine**6 * (cosine**2 + 1 / 3)) * 2 * peak * np.cos(angle) ** 1.5
    rotating = (1.6 * cosine**3 * (sine**2 + 2 / 3) - np.pi / 4) * EARTH_RADIUS * ROTATION
    factor = 0.75 * eta * np.pi * peak / DRY_GAS_CONSTANT * np.sin(angle) * np.cos(angle) ** 0.5
    wind = peak * np.cos(angle) ** 1.5 * (2 * sine * cosine) ** 2
    jet = air(1e5, state_t=mean + factor * (curved + rotating), state_u=wind)
    core.infer_ground([jet])
    push = np.sin(5 * EAST)[:, None] * np.exp(-(((LATITUDE[:, None] - 45) / 15) ** 2))
    start = jet | {"state_v": push + 0 * wind}
    low = {day: after(core, start, day)["state_v"][:, -3] for day in (1, 7)}
    north, south = LATITUDE > 20, LATITUDE < -20
    assert low[7][north].std() > 3 * low[1][north].std()
    assert low[7][south].std() < 0.25 * low[7][north].std()
