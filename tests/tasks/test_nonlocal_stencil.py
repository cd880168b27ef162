import numpy as np
import pytest
import torch

import synthetic
from subgridbench.physics.constants import DRY_GAS_CONSTANT, GRAVITY, SPECIFIC_HEAT
from subgridbench.physics.vertical import Columns
from subgridbench.tasks.nonlocal_stencil import TASK

ONE = torch.ones(1, dtype=torch.float64)
COLUMNS = Columns(synthetic.sigma_grid(100), 600.0, 1e5 * ONE, ONE, ONE)
SIGMA = COLUMNS.pressure / 1e5


@pytest.mark.parametrize(
    ("flux", "factors"),
    [
        ("qT_flux", {"qT": 1}),
        ("u_flux", {"u": 1}),
        ("v_flux", {"v": 1}),
        ("energy_flux", {"T": 1 / 1004.64}),
        ("qT_sedimentation", {"qT": 1, "T": -2.8347e6 / 1004.64}),
    ],
)
def test_a_positive_flux_carries_upward(flux, factors):
    rates = TASK.tendencies({flux: SIGMA * (1 - SIGMA)}, COLUMNS)
    assert set(rates) == set(factors) == {p.name for p in TASK.prognostics if flux in p.moved_by}
    for name, factor in factors.items():
        found = rates[name] / factor * 1e5 / GRAVITY
        torch.testing.assert_close(found, 1 - 2 * SIGMA, rtol=0, atol=5e-3)
        assert COLUMNS.integrate(found).abs() < 1e-9


def test_forming_rain_dries_and_warms_and_radiation_adds():
    fields = {"qp_microphysics": 1e-8 + 0 * SIGMA, "radiative_heating": -1e-5 + 0 * SIGMA}
    rates = TASK.tendencies(fields, COLUMNS)
    assert rates["qT"].numpy() == pytest.approx(-1e-8)
    assert rates["T"].numpy() == pytest.approx(2.501e6 / 1004.64 * 1e-8 - 1e-5)
    rain = next(d for d in TASK.diagnostics if d.name == "precipitation_mean")
    assert rain.compute(fields, COLUMNS).item() == pytest.approx(1e-8 * 1e5 / GRAVITY * 86400)


def test_diffusion_mixes_towards_the_dry_adiabat():
    def mixed(temperature):
        fields = {"T": temperature, "u": SIGMA, "diffusivity": 50.0 * (SIGMA > 0.3)}
        return TASK.tendencies(fields, COLUMNS)

    isothermal = mixed(280 + 0 * SIGMA)
    assert isothermal["T"][0, -1] > 1e-4
    assert isothermal["u"][0, -1] < 0
    assert mixed(300 * SIGMA ** (DRY_GAS_CONSTANT / SPECIFIC_HEAT))["T"].abs().max() < 1e-7


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """A 3x3 patch in each hemisphere, in which a value is 10 * row + position in the row."""
    place = np.tile((10 * np.arange(3)[:, None] + np.arange(3)).ravel(), 2)
    values = np.tile(place[None, :, None], (1000, 1, 2)).astype(float)
    neighbours = np.full((18, 3, 3), -1)
    neighbours[[4, 13]] = np.arange(18).reshape(2, 3, 3)
    rain = np.tile(np.arange(1000.0)[:, None], 18) / 86400
    splits = {
        name: synthetic.dataset(
            TASK.name,
            synthetic.dates(1000, day),
            **dict.fromkeys(["u", "v", "u_flux", "v_flux"], values),
            PS=1e5 + 0 * rain,
            precipitation=rain,
        ).assign(
            neighbours=(("column", "y", "x"), neighbours),
            scored=("column", neighbours[:, 1, 1] >= 0),
            latitude=("column", np.repeat([-30.0, 15.0], 9)),
        )
        for name, day in (("train", 0), ("test", 200))
    }
    return synthetic.store(tmp_path_factory.mktemp("patch") / "s.zarr", splits, task=TASK.name)


def test_the_south_is_flipped_in_y_with_v_and_its_flux_negated(store):
    batch = store.split("test").read(slice(0, 1), ["u", "v", "u_flux", "v_flux"], ["u", "v"])
    patch = torch.tensor([[0.0, 1, 2], [10, 11, 12], [20, 21, 22]])
    assert torch.equal(batch.stencils["u"][..., 0], torch.stack([patch.flip(0), patch]))
    assert torch.equal(batch.stencils["v"][..., 0], torch.stack([-patch.flip(0), patch]))
    assert batch.fields["u_flux"][:, 0].tolist() == [11, 11]
    assert batch.fields["v_flux"][:, 0].tolist() == batch.fields["v"][:, 0].tolist() == [-11, 11]


def test_tracks_that_need_w_or_divergence_are_not_offered_without_them(store):
    assert store.tracks == {"3x3": ["u", "v"], "column": ["u", "v"]}


def test_regimes_are_latitude_bands_and_the_tail_of_the_rain(store):
    labels = store.split("test").labels(slice(None), ["latitude", "rain"])
    names = store.metadata.regimes["latitude"].names
    assert [names[label] for label in labels["latitude"][:2]] == ["midlatitudes", "elsewhere"]
    assert np.bincount(labels["rain"]).tolist() == [1990, 8, 2]
