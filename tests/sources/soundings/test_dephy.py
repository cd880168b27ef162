"""The DEPHY common format gives what the same column gives under CAM's names."""

import numpy as np
import pytest
import xarray as xr

from sounding_files import (
    GROUND,
    KAPPA,
    PRESSURE,
    assert_same,
    dephy_file,
    plain_file,
    samples_of,
    scaled,
    source_of,
)
from subgridbench import open_dataset
from subgridbench.errors import UserError

EXNER = (PRESSURE / 1e5) ** KAPPA


def replaced(case, old, new, values, units):
    case = case.assign({new: (case[old].dims, np.asarray(values), {"units": units})})
    return case.drop_vars(old)


def with_theta(case):
    case = replaced(case, "ta_nud", "theta_nud", case.ta_nud / EXNER, "K")
    case = replaced(case, "tnta_adv", "tntheta_adv", case.tnta_adv / EXNER, "K s-1")
    return case.assign_attrs(adv_ta=0, adv_theta=1)


def with_mixing_ratio(case):
    q = case.qv_nud
    case = replaced(case, "tnqv_adv", "tnrv_adv", case.tnqv_adv / (1 - q) ** 2, "s-1")
    return replaced(case, "qv_nud", "rv_nud", q / (1 - q), "1").assign_attrs(adv_qv=0, adv_rv=1)


def density(case):
    return PRESSURE / (287.04 * case.ta_nud * (1 + 0.6078 * case.qv_nud))


def with_w(case):
    case = replaced(case, "wap", "wa", -case.wap / (9.80616 * density(case)), "m s-1")
    return case.assign_attrs(forc_wap=0, forc_wa=1)


def with_kinematic_fluxes(case):
    air = density(case)[:, 0]
    case = replaced(case, "hfss", "wpthetap_s", case.hfss / (1004.64 * air), "K m s-1")
    return replaced(case, "hfls", "wpqtp_s", case.hfls / (2.501e6 * air), "m s-1")


def with_own_axes(case):
    """As in a DEF file: the advection is on other times and levels, in another order."""
    times = np.arange(33) * 5400.0
    own = case.tnta_adv.interp(time=times).isel(lev=slice(None, None, -1))
    case = case.assign(tnta_adv=own.rename(time="time_tnta_adv", lev="lev_tnta_adv"))
    case["time_tnta_adv"].attrs = case.time.attrs
    ends = "time_lat", [0.0, 172800], case.time.attrs
    return (
        case.assign(lat=("time_lat", [0.0, 0.0])).assign_coords(time_lat=ends).drop_vars("pa_forc")
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda case: case,
        with_theta,
        with_mixing_ratio,
        with_w,
        with_kinematic_fluxes,
        with_own_axes,
    ],
)
def test_each_form_gives_the_same_samples(change):
    assert_same(samples_of(change(dephy_file())), samples_of(plain_file()), 1e-5)


@pytest.mark.parametrize("change", [lambda case: case, with_theta])
def test_heights_give_the_pressures_of_hydrostatic_balance(change):
    # The temperature falls as p^0.19, for which the height has a closed form.
    height = 287.04 * 298 / (9.80616 * 0.19) * ((GROUND / 1e5) ** 0.19 - (PRESSURE / 1e5) ** 0.19)
    case = change(dephy_file()).drop_vars("pa_forc")
    source = source_of(case.assign_coords(lev=("lev", height, {"units": "m"})))
    assert source.grid.nominal_pressure == pytest.approx(PRESSURE[::-1], rel=3e-3)


def test_a_forcing_that_is_switched_off_is_not_applied():
    case = dephy_file()
    off = samples_of(case.assign_attrs(forc_wap=0, adv_qv=0))
    assert_same(off, samples_of(scaled(case, 0, "wap", "tnqv_adv")))
    assert not off.qT_forcing.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.drop_vars("ta_nud"), "temperature at the initial time only"),
        (
            lambda c: c.assign(qv_nud=c.qv_nud.copy(data=c.qv_nud.values[[0] * 17])),
            "qv_nud .* not change",
        ),
        (lambda c: c.drop_vars("wap"), "forc_wap = 1, but no variable wap"),
        (lambda c: scaled(c, 24, "tnqv_adv"), "^tnqv_adv in iop.nc is far too large"),
        (lambda c: c.drop_vars(["pa_forc", "lev"]), "neither pressures nor heights"),
    ],
)
def test_a_case_without_a_sound_budget_is_refused(change, message):
    with pytest.raises(UserError, match=message):
        samples_of(change(dephy_file()))


def test_a_moving_column_keeps_its_track_and_its_calendar(cli, tmp_path):
    case = dephy_file().assign(lat=("time", np.linspace(0, 4, 17)))
    case.time.attrs["calendar"] = "noleap"
    case.to_netcdf(tmp_path / "case.nc")
    assert cli("data", "import", "dephy", tmp_path / "case.nc", "--out", tmp_path / "out")[0] == 0
    ours = open_dataset(tmp_path / "out")
    assert ours.latitude.values[:, 0] == pytest.approx(np.arange(16) / 4)
    assert ours.time.values[0] == xr.date_range("2008-03-21", periods=1, calendar="noleap")[0]
