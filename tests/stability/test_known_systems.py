"""Rollouts and linear response on systems whose answers are known."""

import numpy as np
import pytest
import torch

import made_up_planet
import subgridbench as sb
import synthetic
from subgridbench.models.contract import bind
from subgridbench.physics.constants import DAY, GRAVITY, LATENT_HEAT_VAPORISATION
from subgridbench.stability.forcing import forced_record, held_record
from subgridbench.stability.response import jacobian
from subgridbench.stability.rollout import rollout
from synthetic import STEP, Function

COLUMNS, STEPS = 100, 240
HEATING = 1 / DAY


@pytest.fixture(scope="module")
def steady(tmp_path_factory):
    """30 days at 300 K and 10 g/kg, in which a forcing of -1 K/day balances a heating of 1 K/day.

    A model with the response J and no heating of its own therefore has the error
    d[n+1] = d[n] + dt (J d[n] - 1 K/day). Each column knows its number through SHF.
    """
    flat = np.ones((STEPS + 1, COLUMNS, 2))
    test = synthetic.dataset(
        "aquaplanet",
        synthetic.dates(STEPS + 1, 100),
        sL=300 * flat,
        qT=0.01 * flat,
        SHF=np.arange(COLUMNS) * flat[..., 0],
        LHF=100 * flat[..., 0],
        PS=1e5 * flat[..., 0],
        Q1=HEATING * flat,
        Q2=0 * flat,
    )
    # Training gives the scales: deviations of 1 K and 1 g/kg, and a mean heating of 0.5 K/day.
    swing = np.array([1, -1])[:, None, None]
    train = test.isel(time=slice(2)).assign_coords(time=synthetic.dates(2)).copy(deep=True)
    train["sL"] += swing
    train["qT"] += 1e-3 * swing
    train["Q1"] *= 0.5 + swing
    return synthetic.store(
        tmp_path_factory.mktemp("steady") / "a.zarr", {"train": train, "test": test}
    )


@pytest.fixture(scope="module")
def snapshots(tmp_path_factory):
    """The same columns, a day apart."""
    flat = np.ones((3, 8, 2))
    fields = {"sL": 300 * flat, "qT": 0.01 * flat, "Q1": HEATING * flat, "Q2": 0 * flat}
    fields["PS"] = 1e5 * flat[..., 0]
    splits = {
        name: synthetic.dataset("aquaplanet", synthetic.dates(3, day, step=86400), **fields)
        for name, day in {"train": 0, "test": 100}.items()
    }
    splits["train"]["sL"] = splits["train"]["sL"].copy(data=300 + flat.cumsum(0) - 2)
    return synthetic.store(tmp_path_factory.mktemp("snapshots") / "a.zarr", splits)


def linear(matrix, heating=0.0):
    """Q1 = matrix (sL - 300) + heating, per day."""
    matrix = torch.tensor(matrix, dtype=torch.float32)
    return Function(
        lambda x: {"Q1": ((x["sL"] - 300) @ matrix.T + heating) / DAY, "Q2": 0 * x["qT"]}
    )


def stability(model, store):
    return sb.evaluate(model, store, only="stability").stability


def test_linear_damping_is_stable(steady):
    result = stability(linear([[-2, 0], [0, -2]]), steady)
    assert (result.test, result.days, result.survival, result.verdict) == (
        "forced",
        30,
        1,
        "stable",
    )
    assert result.ground == (
        "None of 100 columns blows up in 30 forced days, and sL drifts by 0.5 K "
        "(climatology: 15 K)."
    )
    assert (result.blow_up.low, result.blow_up.high) == (0, pytest.approx(0.037, abs=1e-4))
    drift = result.drift["sL"]
    assert (drift.model_bias, drift.climatology_bias) == pytest.approx((-0.5, -15), abs=1e-4)
    forced, lead = result.forced, np.array(result.forced.lead_days)
    expected = 0.5 * (1 - 0.75 ** (8 * lead))
    np.testing.assert_allclose(forced.mad_by_lead["model"]["sL"], expected, atol=1e-4)
    np.testing.assert_allclose(forced.mad_by_lead["zero"]["sL"], lead, atol=1e-4)
    np.testing.assert_allclose(forced.mad_by_lead["mean_tendency"]["sL"], lead / 2, atol=1e-4)
    assert forced.final_bias["sL"] == pytest.approx([-0.5, -0.5], abs=1e-4)
    assert forced.mad_64_steps["sL"] == pytest.approx(0.5 * (1 - 3 / 64), abs=1e-4)
    assert result.held.mad_by_lead["model"]["sL"][-1] == pytest.approx(0.5 * (1 - 0.75**8), 1e-4)
    # Moisture has no response, so the leading mode is neutral and the other two decay.
    assert result.response.growth_rate == pytest.approx(0, abs=1e-6)
    assert [real for real, _ in result.response.spectrum] == pytest.approx([0, 0, -2, -2])


def test_linear_growth_fails_when_it_must(steady):
    # The lower level's error is -2 (1.0625^n - 1) K, which passes -200 K at n = 77.
    result = stability(linear([[-1, 0], [0, 0.5]]), steady)
    assert (result.survival, result.verdict) == (0, "unstable")
    first = result.forced.failures.first
    assert (first.day, first.variable, first.level, first.cause) == (77 / 8, "sL", 1, "too low")
    assert result.forced.failures.by_regime["latitude"]["outer"] == 76
    assert result.forced.final_bias is None
    # Twins start 0.5 K apart, and 1.0625^n passes 40 at n = 61.
    assert result.ground == (
        "100 of 100 columns blow up in 30 forced days: a small error in sL keeps growing at "
        "703 hPa, typically by day 7.62."
    )
    assert result.response.growth_rate == pytest.approx(0.5)
    assert result.response.spectral_radius == pytest.approx(1.0625)


def test_forward_euler_amplifies_a_neutral_oscillation(steady):
    result = stability(linear([[0, 4], [-4, 0]]), steady)
    assert result.response.growth_rate == pytest.approx(0, abs=1e-5)
    assert result.response.spectral_radius == pytest.approx(1.25**0.5)
    # With z = d0 + i d1, z[n] = (1 + i) / (4 i) ((1 - i / 2)^n - 1); the lower bound is -200 K.
    z = (1 + 1j) / 4j * ((1 - 0.5j) ** np.arange(STEPS) - 1)
    expected = np.argmax(np.minimum(z.real, z.imag) < -200)
    assert result.forced.failures.first.day == expected / 8
    assert result.verdict == "unstable"


def test_doing_nothing_is_never_stable(steady, toy):
    for heating in (0.0, 0.5):  # a zero model, and climatology, which does beat it
        result = stability(linear(np.zeros((2, 2)), heating), steady)
        assert (result.survival, result.verdict) == (1, "inconclusive")


def test_a_record_under_30_days_cannot_show_stability(toy):
    result = stability(Function(synthetic.relaxation), toy)
    assert (result.days, result.verdict) == (47 / 8, "inconclusive")


def test_snapshots_get_the_held_forcing_test_and_never_stable(snapshots):
    result = stability(linear([[-2, 0], [0, -2]]), snapshots)
    assert (result.test, result.days, result.survival) == ("held", 1, 1)
    assert (result.verdict, result.forced) == ("inconclusive", None)
    # 1.025^n passes 40 at n = 150.
    (place,) = stability(linear([[-2, 0], [0, 0.2]]), snapshots).balanced.blow_up.where
    assert (place.level, place.columns, place.first_day) == (1, 24, 150 / 8)


def switching(heating):
    """A scheme that is neutral at 300 K, and heats by `heating` K/day in the sign of any error."""

    def forward(inputs):
        return {"Q1": heating / DAY * (inputs["sL"] - 300).sign(), "Q2": 0 * inputs["qT"]}

    return Function(forward)


def test_twins_that_part_at_a_steady_pace_have_only_drifted(snapshots):
    result = stability(switching(4), snapshots)
    assert result.balanced.twin_distance[-1] == 1  # 80 K apart on day 20, with a limit of 20 K
    assert (result.verdict, result.blow_up.count) == ("inconclusive", 0)


def test_twins_that_get_eight_times_the_limit_apart_have_blown_up_at_any_pace(snapshots):
    result = stability(switching(10), snapshots)
    assert (result.verdict, result.blow_up.share) == ("unstable", 1)
    assert result.reason.endswith("also fails some networks that survive a coupled run.")
    assert {place.first_day for place in result.blow_up.where} == {16}  # 0.5 K + 10 K/day > 160 K


def test_a_held_day_that_blows_up_needs_no_balanced_test(snapshots):
    def forward(inputs):
        return {"Q1": torch.nan * inputs["sL"], "Q2": 0 * inputs["qT"]}

    result = stability(Function(forward), snapshots)
    assert (result.verdict, result.blow_up.test, result.balanced) == ("unstable", "held", None)
    assert result.reason == result.ground
    assert result.reasons["balanced"] == "the held rollout leaves no doubt"


@pytest.mark.parametrize(
    ("spoiled", "verdict"),
    [(1, "stable"), (2, "inconclusive"), (19, "inconclusive"), (20, "unstable")],
)
def test_nan_in_a_column_loses_that_column_alone(steady, spoiled, verdict):
    damped = linear([[-2, 0], [0, -2]])

    def forward(inputs):
        assert all(values.isfinite().all() for values in inputs.values())
        bad = (inputs["SHF"] < spoiled)[:, None]
        return {name: v.masked_fill(bad, torch.nan) for name, v in damped(inputs).items()}

    result = stability(Function(forward), steady)
    assert (result.survival, result.verdict) == (pytest.approx(1 - spoiled / COLUMNS), verdict)
    assert result.forced.failures.where[0].cause == "not finite"
    # The lost columns count as they would with no physics: 30 K off.
    area = np.linspace(1, 2, COLUMNS)
    expected = np.average(np.where(np.arange(COLUMNS) < spoiled, 30, 0.5), weights=area)
    assert result.forced.mad_by_lead["model"]["sL"][-1] == pytest.approx(expected, 1e-4)


def test_a_column_that_comes_back_stays_failed(steady):
    # Moistens to 70 g/kg in one step, and then takes the water away again.
    def forward(inputs):
        target = torch.where(inputs["sL"] == 300, 0.07, 0.01)
        return {"Q1": 0 * inputs["sL"], "Q2": (target - inputs["qT"]) / STEP}

    result = stability(Function(forward), steady)
    assert (result.survival, result.blow_up.where[0].symptom) == (0, "runs away")


def drying(per_day):
    """Damps heat, and takes this many kg/kg a day from both levels."""
    damped = linear([[-2, 0], [0, -2]])
    return Function(lambda x: damped(x) | {"Q2": 0 * x["qT"] - per_day / DAY})


@pytest.mark.parametrize(("rate", "blown"), [(5e-4, 0), (2e-3, 100)])
def test_the_floor_adds_what_the_model_takes_and_too_much_is_a_blow_up(steady, rate, blown):
    result = stability(drying(rate), steady)
    assert (result.survival, result.blow_up.count) == (1, blown)
    # The column holds 10 g/kg at first, and all that is taken after that comes from the floor.
    assert result.water.added == pytest.approx(1e5 / GRAVITY * (30 * rate - 0.01) / 30, rel=1e-4)
    assert result.water.climatology == 0
    assert result.water.rain == pytest.approx(100 * DAY / LATENT_HEAT_VAPORISATION)
    assert (result.drift["qT"].model, result.drift["qT"].units) == (pytest.approx(10), "g/kg")
    assert ("qT that is not there" in result.ground) == bool(blown)


def test_the_floor_does_not_hide_an_infinite_loss_of_water(steady):
    assert stability(drying(np.inf), steady).blow_up.where[0].symptom == "not finite"


def test_a_steady_bias_that_leaves_the_physical_range_is_drift(steady):
    result = stability(linear(np.zeros((2, 2)), -9), steady)
    assert (result.survival, result.blow_up.count, result.verdict) == (0, 0, "inconclusive")
    assert "100 drift out of the physical range, the first in sL on day 20" in result.ground


def test_a_runaway_that_moves_both_twins_alike_is_a_blow_up(steady):
    """Once it is 3 K too cold, this model cools by 50 K a day, however cold it is."""
    model = Function(lambda x: {"Q1": -50 / DAY * (x["sL"] < 297), "Q2": 0 * x["qT"]})
    result = stability(model, steady)
    assert (result.verdict, result.blow_up.share) == ("unstable", 1)


@pytest.mark.parametrize("source", ["torch", "own"])
def test_noise_does_not_part_twins(steady, source):
    damped, own = linear([[-2, 0], [0, -2]]), torch.Generator()
    draw = {
        "torch": torch.randn,
        "own": lambda shape: torch.randn(shape, generator=own),
    }[source]

    def forward(inputs):
        outputs = damped(inputs)
        return outputs | {"Q1": outputs["Q1"] + 30 / DAY * draw(inputs["sL"].shape)}

    result = stability(Function(forward), steady)
    assert result.blow_up.count == 0
    assert ("cannot be repeated" in result.ground) == (source == "own")
    assert (result.forced.twin_distance[-1] > 0.5) == (source == "own")


class Remembering(torch.nn.Module):
    """Responds to the error of one step earlier, which only its own state holds."""

    def __init__(self, rate):
        super().__init__()
        self.rate, self.state = rate, {"earlier": (2,)}

    def forward(self, inputs):
        heating = self.rate / DAY * inputs["earlier"]
        return {"Q1": heating, "Q2": 0 * inputs["qT"], "earlier": inputs["sL"] - 300}


def test_a_models_own_state_is_carried_in_each_twin(steady, snapshots):
    result = stability(Remembering(-2), steady)
    assert (result.verdict, result.drift["sL"].model) == ("stable", pytest.approx(0.5, abs=1e-4))
    assert stability(Remembering(0.3), steady).blow_up.where[0].symptom == "twins diverge"
    assert stability(Remembering(0.3), snapshots).balanced.blow_up.share == 1


def test_autograd_and_finite_differences_agree(toy, tmp_path):
    model = sb.load_model(sb.train("mlp", toy, out=tmp_path / "mlp", epochs=10))
    step = toy.step("standard")
    batch = toy.split("test").even_sample(8, step.reads)
    scales = torch.tensor([1.0] * 4 + [1e-3] * 4).double()
    with bind(model, toy, None, torch.device("cpu")) as bound:
        exact, nudged = (
            DAY * jacobian(bound, step, batch, scales, method)
            for method in ("autograd", "finite differences")
        )
    assert (exact - exact.mT).abs().max() > 0.3
    torch.testing.assert_close(nudged, exact, atol=5e-3, rtol=0)


@pytest.mark.parametrize(
    "hide",
    [lambda x: x.detach(), lambda x: torch.from_numpy(x.numpy()), lambda x: x.detach() + 0 * x],
)
def test_a_model_without_gradients_gets_finite_differences(steady, hide):
    model = linear([[-1, 3], [0, 0.5]])
    result = stability(Function(lambda x: model({n: hide(v) for n, v in x.items()})), steady)
    assert result.response.method == "finite differences"
    assert "gradients" in result.response.method_reason
    assert result.response.growth_rate == pytest.approx(0.5, rel=5e-3)
    assert result.response.matrix[0][:2] == pytest.approx([-1, 3], rel=5e-3)


def test_the_stored_jacobian_and_its_plot_have_cloud_but_no_wind(tmp_path):
    def evaporation(inputs):
        """Liquid cloud decays in half a day."""
        outputs = {
            f"ptend_{n}": 0 * inputs[f"state_{n}"] for n in ("t", "q0001", "q0003", "u", "v")
        }
        outputs["cam_out_PRECC"] = 0 * inputs["state_ps"]
        return outputs | {"ptend_q0002": -2 / DAY * inputs["state_q0002"]}

    store = made_up_planet.store(tmp_path / "planet.zarr")
    result = sb.evaluate(Function(evaporation), store, only="stability")
    response, levels = result.stability.response, store.grid.levels
    assert response.matrix_variables == ["state_t", "state_q0001", "state_q0002", "state_q0003"]
    lowest = np.diag(response.matrix)[levels - 1 :: levels]
    assert lowest == pytest.approx([0, 0, -2, 0], abs=1e-3)
    plotted = result.plot("response").axes[0].images[0].get_array()
    assert plotted.shape == (4 * levels, 4 * levels)


def test_an_error_in_the_backward_pass_is_reported(snapshots):
    def forward(inputs):
        heating = torch.sigmoid(inputs["sL"] - 300)
        return {"Q1": heating.mul_(-4 / DAY), "Q2": 0 * inputs["qT"]}

    result = sb.evaluate(Function(forward), snapshots, only="stability")
    assert any("backward pass failed" in text and "inplace" in text for text in result.warnings)
    assert result.stability.response.matrix[0][0] == pytest.approx(-1, rel=0.05)


@pytest.mark.parametrize("record", [forced_record, held_record])
def test_replaying_the_truth_reproduces_the_record(toy, record):
    summary = rollout(
        toy, toy.step("standard"), lambda _, now: now.fields, record(toy, "standard", "test")
    )
    assert summary.final_mad["model"] < 1e-10 < 0.1 < summary.final_mad["zero"]


@pytest.mark.parametrize("target", ["u_flux", "diffusivity"])
def test_the_mean_tendency_reference_is_the_climatology_baseline(tmp_path, target):
    def split(day):
        noise = np.random.default_rng(day).uniform(size=(2, 10, 5, 4))
        fields = {"u": 10 * noise[0], "PS": np.full((10, 5), 1e5)}
        fields[target] = noise[1] * (100 if target == "diffusivity" else 0.1)
        return synthetic.dataset("nonlocal", synthetic.dates(10, day), **fields)

    splits = {"train": split(0), "val": split(10), "test": split(20)}
    store = synthetic.store(tmp_path / "a.zarr", splits, task="nonlocal")
    result = stability(sb.train("climatology", store, out=tmp_path / "model"), store)
    for errors in (result.forced.final_mad, result.held.final_mad):
        assert errors["model"] == pytest.approx(errors["mean_tendency"], rel=1e-5)
        assert errors["model"] != pytest.approx(errors["zero"], rel=1e-3)
