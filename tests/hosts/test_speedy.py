import numpy as np
import pytest

from subgridbench.errors import UserError
from subgridbench.hosts.speedy.host import shared_model
from subgridbench.hosts.speedy.model import TIME_STEP
from subgridbench.hosts.speedy.physics import Subcolumns
from subgridbench.hosts.speedy.precision import rounded
from subgridbench.physics.constants import GRAVITY, LATENT_HEAT_VAPORISATION, WATER_DENSITY

pytest.importorskip("jcm")


@pytest.fixture(scope="module")
def host():
    return shared_model()


@pytest.fixture(scope="module")
def start(host):
    """A day from rest: moist near the ground, and raining."""
    state = host.initial_state()
    for _ in range(host.steps_per_day):
        state = host.step(state, host.reference_physics(state))
    return state


def same(one, other):
    return one.keys() == other.keys() and all(np.array_equal(one[n], other[n]) for n in one)


def column_sum(host, state, profile):
    mass = np.diff(host.sigma_interfaces) * state.present["state_ps"][:, None] / GRAVITY
    return (profile * mass).sum(-1)


def test_stored_targets_replay_the_run_to_the_bit(host, start, tmp_path):
    host.save(start, tmp_path / "restart.npz")
    state = start
    for step in range(24):
        targets = host.reference_physics(state)
        np.savez(tmp_path / f"{step}.npz", **rounded(targets))
        state = host.step(state, targets)

    replayed = weakened = host.load(tmp_path / "restart.npz")
    assert same(host.inputs(replayed), host.inputs(start))
    for step in range(24):
        with np.load(tmp_path / f"{step}.npz") as stored:
            replayed = host.step(replayed, stored)
            weakened = host.step(weakened, {name: 0.9 * stored[name] for name in stored})
    assert same(replayed.present, state.present)
    assert same(replayed.memory, state.memory)
    assert np.abs(weakened.present["state_t"] - state.present["state_t"]).max() > 0.1


def test_without_perturbations_the_host_is_jcms_own_model(host, start, monkeypatch):
    # One step only: from the second on, jcm's radiation remembers the step before.
    monkeypatch.setattr(host, "subcolumns", Subcolumns(temperature=0.0, humidity=0.0))
    state = host.state_at(0, start.spectral)
    step = f"{TIME_STEP} seconds"
    host.model.run(
        initial_state=state.spectral, forcing=host.forcing, save_interval=step, total_time=step
    )
    expected = host.state_at(1, host.model.dycore_state).present
    targets = host.reference_physics(state)
    stepped = host.step(state, targets).present
    for name in ("t", "q0001"):
        physics = TIME_STEP * np.std(targets[f"ptend_{name}"])
        assert np.std(stepped[f"state_{name}"] - expected[f"state_{name}"]) < 3e-3 * physics
    for name in ("state_u", "state_v"):
        np.testing.assert_allclose(stepped[name], expected[name], atol=1e-3)


def test_the_targets_do_not_depend_on_the_path_to_a_state(host, start):
    targets = host.reference_physics(start)
    host.reference_physics(host.initial_state(steps=10_000))
    assert same(host.reference_physics(host.state_at(start.steps, start.spectral)), targets)


def test_the_target_loses_its_rain_and_the_host_adds_the_evaporation(host, start):
    targets = host.reference_physics(start)
    rain = WATER_DENSITY * targets["cam_out_PRECC"]
    assert rain.max() > 1e-5
    assert np.std(column_sum(host, start, targets["ptend_q0001"]) + rain) < 0.02 * np.std(rain)

    dynamics = host.inputs(host.step(start, targets))["state_q0_dyn"]
    evaporation = host.inputs(start)["pbuf_LHFLX"] / LATENT_HEAT_VAPORISATION
    gain = host.area @ column_sum(host, start, dynamics)
    assert gain == pytest.approx(host.area @ evaporation, rel=0.05)


def test_forcing_and_memory_are_those_of_the_last_two_steps(host, start):
    zeros = np.zeros_like(start.present["state_t"])
    first = host.step(start, {"ptend_t": zeros + 2.0**-12, "ptend_q0001": zeros + 2.0**-26})
    second = host.step(first, {"ptend_t": zeros - 2.0**-13, "ptend_q0001": zeros})
    inputs = host.inputs(second)
    assert (inputs["state_t_prvphy"] == -(2.0**-13)).all()
    assert (inputs["tm_state_t_prvphy"] == 2.0**-12).all()
    assert (inputs["tm_state_q0001_prvphy"] == 2.0**-26).all()
    assert np.array_equal(inputs["tm_state_u_dyn"], host.inputs(first)["state_u_dyn"])
    after_physics = first.present["state_t"] - 2.0**-13 * TIME_STEP
    np.testing.assert_allclose(
        inputs["state_t_dyn"],
        (second.present["state_t"] - after_physics) / TIME_STEP,
        rtol=2.0**-5,
        atol=3e-7,
    )


def test_columns_are_where_their_coordinates_say(host, start):
    inputs = host.inputs(start)

    def nearest(latitude, longitude):
        return np.hypot(host.latitude - latitude, host.longitude - longitude).argmin()

    assert inputs["cam_in_LANDFRAC"][nearest(22, 10)] == 1  # the Sahara
    assert inputs["cam_in_OCNFRAC"][nearest(-22, 230)] == 1  # the South Pacific
    assert inputs["state_ps"][nearest(33, 88)] < 7e4  # Tibet
    assert inputs["pbuf_SOLIN"][nearest(85, 0)] == 0  # January
    july = host.inputs(host.state_at(181 * host.steps_per_day, start.spectral))
    assert july["pbuf_SOLIN"][nearest(85, 0)] > 450
    assert (inputs["pbuf_TAUX"] * inputs["state_u"][:, -1] <= 0).all()


def test_the_limiter_is_counted_and_a_blow_up_is_not_hidden(host, start):
    targets = host.reference_physics(start)
    dried = host.step(start, targets | {"ptend_q0001": np.full_like(targets["ptend_t"], -1.0)})
    assert dried.dried == targets["ptend_t"].size
    assert dried.present["state_q0001"].max() < 0.05 * start.present["state_q0001"].max()
    targets["ptend_q0001"][5, 5] = np.nan
    assert np.isnan(host.inputs(host.step(start, targets))["state_q0001"]).any()


def test_a_missing_or_transposed_target_is_refused(host, start):
    targets = host.reference_physics(start)
    with pytest.raises(UserError, match="ptend_q0001"):
        host.step(start, {"ptend_t": targets["ptend_t"]})
    with pytest.raises(UserError, match=r"\(column, level\)"):
        host.step(start, {name: values.T for name, values in targets.items()})


def test_subcolumns_average_to_the_host_and_have_the_stated_spread():
    warm, moist = Subcolumns(temperature=0.5).departures(np.array([0.05, 0.5, 0.99]))
    np.testing.assert_allclose([warm.mean(0), moist.mean(0)], 0, atol=1e-12)
    np.testing.assert_allclose([warm.std(0), moist.std(0)], [[0, 0.5, 0.5], [0, 0.2, 0.2]])


def test_rounding_goes_to_the_nearest_kept_bit():
    values = np.array([1 + 3 / 512, -1 - 1 / 512, 2.0**-25 * 0.4, 2.0**-25 * 0.6], np.float32)
    assert rounded({"ptend_t": values})["ptend_t"].tolist() == [1 + 1 / 128, -1, 0, 2.0**-25]
