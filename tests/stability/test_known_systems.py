"""Rollouts and linear response on systems whose answers are known."""

import numpy as np
import pytest
import torch

import subgridbench as sb
import synthetic
from subgridbench.models.contract import bind
from subgridbench.physics.constants import DAY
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
    assert "above the mean state's" in result.ground  # which is exact on this record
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


def test_snapshots_get_the_held_forcing_test_and_never_stable(tmp_path):
    store = synthetic.store(tmp_path / "a.zarr", synthetic.aquaplanet_splits(step=86400))
    result = stability(Function(synthetic.relaxation), store)
    assert (result.test, result.days, result.survival) == ("held", 1, 1)
    assert (result.verdict, result.forced) == ("inconclusive", None)


@pytest.mark.parametrize(
    ("spoiled", "verdict"), [(1, "stable"), (2, "inconclusive"), (11, "unstable")]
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
    # Dries by 12 g/kg in one step, and then restores the water.
    def forward(inputs):
        target = torch.where(inputs["sL"] == 300, -0.002, 0.01)
        return {"Q1": 0 * inputs["sL"], "Q2": (target - inputs["qT"]) / STEP}

    assert stability(Function(forward), steady).survival == 0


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
    assert result.response.growth_rate == pytest.approx(0.5, rel=5e-3)
    assert result.response.matrix[0][:2] == pytest.approx([-1, 3], rel=5e-3)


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
