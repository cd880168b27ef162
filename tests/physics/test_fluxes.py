import pytest
import torch

from subgridbench.physics.constants import DRY_GAS_CONSTANT, GRAVITY
from subgridbench.physics.fluxes import diffusion, flux_convergence
from subgridbench.physics.vertical import Columns
from synthetic import sigma_grid


def columns(levels=40, count=1, step=600.0, dtype=torch.float64):
    ones = torch.ones(count, dtype=dtype)
    return Columns(sigma_grid(levels), step, 1e5 * ones, 0 * ones, ones)


def test_an_upward_flux_takes_from_below_its_peak_and_gives_above():
    at = columns(200)
    phase = torch.pi * at.pressure / 1e5
    expected = GRAVITY * torch.pi / 1e5 * phase.cos()
    torch.testing.assert_close(flux_convergence(phase.sin(), at), expected, rtol=0, atol=2e-7)


def test_a_uniform_flux_moves_the_bottom_layer_to_the_top():
    at = columns(5)
    gain = flux_convergence(torch.full((1, 5), 2.0), at) * at.layer_mass
    assert gain[0].tolist() == pytest.approx([2, 0, 0, 0, -2])


def test_a_single_level_has_no_tendency():
    at, one = columns(1), torch.ones(1, 1)
    assert flux_convergence(one, at).tolist() == [[0]]
    assert diffusion(one.diff(), one, 280 * one, at).tolist() == [[0]]


@pytest.mark.parametrize("step", [1.0, 1e6])
def test_a_cosine_decays_at_the_backward_euler_rate(step):
    at = columns(200, step=step)
    unit_density = at.pressure / DRY_GAS_CONSTANT
    mode = (torch.pi * at.pressure / 1e5).cos()
    rate = 30 * (GRAVITY * torch.pi / 1e5) ** 2
    found = diffusion(mode.diff(), torch.full_like(mode, 30), unit_density, at)
    expected = -rate / (1 + rate * step) * mode
    torch.testing.assert_close(found[:, 3:], expected[:, 3:], rtol=0, atol=1e-2 * expected.max())


@pytest.mark.parametrize("diffusivity", [1.0, 1e3, 1e12])
def test_diffusion_conserves_and_makes_no_new_extremes_at_any_strength(diffusivity):
    at = columns(count=8, step=10800.0, dtype=torch.float32)
    state, share = torch.rand(2, 8, 40, generator=torch.Generator().manual_seed(0))
    after = state + 10800 * diffusion(state.diff(), diffusivity * share, 250 + 0 * state, at)
    torch.testing.assert_close(at.integrate(after), at.integrate(state))
    assert state.min() - 1e-3 < after.min() <= after.max() < state.max() + 1e-3
    assert after.std() < state.std()


def test_negative_diffusivity_does_nothing_and_a_nan_stays_in_its_column():
    at = columns(6, count=3)
    diffusivity = torch.tensor([[-5.0], [torch.nan], [5.0]]).expand(3, 6)
    rates = diffusion(torch.ones(3, 5), diffusivity, torch.full((3, 6), 280.0), at)
    assert not rates[0].any()
    assert rates[1].isnan().all()
    assert rates[2, 0] > 0 > rates[2, -1]
