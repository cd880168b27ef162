import metpy.calc
import numpy as np
import pytest
import torch
import xarray as xr
from metpy.units import units

from subgridbench.physics.cape import cape
from subgridbench.physics.constants import DRY_GAS_CONSTANT

pytestmark = pytest.mark.filterwarnings("ignore:.*multiple fill values", "ignore:Interpolation")


def ours(temperature, vapour, pressure):
    arrays = np.broadcast_arrays(temperature, vapour, pressure)
    return cape(*(torch.tensor(np.atleast_2d(a).copy()).float() for a in arrays)).numpy()


def metpys(temperature, vapour, pressure):
    p, t = pressure[::-1] * units.Pa, temperature[::-1] * units.K
    dewpoint = metpy.calc.dewpoint_from_specific_humidity(p, vapour[::-1] * units("kg/kg"))
    return metpy.calc.surface_based_cape_cin(p, t, dewpoint)[0].m


def tropical(levels=30):
    pressure = np.linspace(5e3, 1e5, levels)
    temperature = np.maximum(301 * (pressure / 1e5) ** 0.19, 198)
    return temperature, 0.018 * (pressure / 1e5) ** 4, pressure


def test_a_saturated_parcel_two_kelvin_warmer_than_dry_air_has_the_analytic_cape():
    pressure = np.geomspace(1e5, 2e4, 400) * units.Pa
    parcel = metpy.calc.moist_lapse(pressure, 295 * units.K)
    mixing = metpy.calc.saturation_mixing_ratio(pressure, parcel)
    temperature = metpy.calc.virtual_temperature(parcel, mixing).m - 2
    vapour = np.zeros(400)
    temperature[0], vapour[0] = 295, mixing[0].m / (1 + mixing[0].m)
    found = ours(temperature[::-1], vapour[::-1], pressure.m[::-1])
    assert found == pytest.approx(DRY_GAS_CONSTANT * 2 * np.log(5), rel=0.03)


def test_a_tropical_sounding_agrees_with_metpy():
    assert ours(*tropical()) == pytest.approx(metpys(*tropical()), rel=0.02)


@pytest.mark.parametrize("vapour", [0.005, 0.0, -1e-4])
def test_an_isothermal_column_has_none(vapour):
    assert ours(280.0, vapour, np.linspace(100, 1e5, 20)) == 0


def arm_soundings(folder):
    for pattern, t, q in (("twpice*", "T", "q"), ("sgp*", "Temp", "H2O_Mixing_Ratio")):
        with xr.open_dataset(next(folder.glob(pattern)), decode_times=False) as file:
            file = file[[t, q]].squeeze().sortby("lev").sel(lev=slice(0, 1000))
            for time in range(0, file.sizes["time"], 6):
                mixing = file[q].values[time].astype(float) / 1000
                yield file[t].values[time], mixing / (1 + mixing), 100.0 * file["lev"].values


def climsim_soundings(folder):
    with xr.open_dataset(min(folder.rglob("*.mli.*.nc"))) as file:
        names = ("state_t", "state_q0001", "state_pmid")
        yield from zip(*(file[name].values[12:, ::5].T for name in names), strict=True)


@pytest.mark.parametrize(
    ("folder", "soundings"), [("arm", arm_soundings), ("ClimSim_low-res", climsim_soundings)]
)
def test_real_soundings_agree_with_metpy(real_data, folder, soundings):
    pairs = np.array([(ours(*s)[0], metpys(*s)) for s in soundings(real_data / folder)])
    found, expected = pairs.T
    large = expected > 500
    assert large.sum() > 15
    assert np.median(abs(found[large] / expected[large] - 1)) < 0.02
    np.testing.assert_allclose(found, expected, rtol=0.03, atol=30)


def test_the_gradient_is_that_of_finite_differences():
    temperature, vapour, pressure = (torch.tensor(a[None]) for a in tropical(12))
    assert torch.autograd.gradcheck(
        lambda t, grams: cape(t, grams / 1000, pressure),
        (temperature.requires_grad_(), (1000 * vapour).requires_grad_()),
    )


def test_wild_states_have_finite_gradients_and_a_nan_stays_in_its_column():
    temperature, vapour, pressure = (torch.tensor(a).float().repeat(6, 1) for a in tropical())
    temperature[1], temperature[2], vapour[3], vapour[4] = 20, 900, -0.01, 0.5
    temperature[5, -1] = torch.nan
    values = cape(temperature.requires_grad_(), vapour.requires_grad_(), pressure)
    values[:5].sum().backward()
    assert values[5].isnan()
    for tensor in (values, temperature.grad, vapour.grad):
        assert tensor[:5].isfinite().all()
