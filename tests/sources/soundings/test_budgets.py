"""A budget that does not close is blamed on the variable that is wrong."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from sounding_files import assert_same, forcing_file, plain_file, samples_of, scaled, source_of
from subgridbench.errors import UserError

TERMS = [("divT",), ("vertdivs",), ("divq",), ("vertdivq",), ("divq", "vertdivq")]


@given(st.sampled_from(TERMS), st.sampled_from([24, 1 / 24, 1000, 1 / 3600, 86400, -1, -24]))
def test_the_files_own_sources_show_which_term_is_wrong_and_by_how_much(names, factor):
    with pytest.raises(UserError) as refusal:
        samples_of(scaled(forcing_file(), factor, *names))
    message, size = str(refusal.value), max(abs(factor), 1 / abs(factor))
    assert message.startswith(f"{' and '.join(names)} in iop.nc")
    assert ("wrong sign" in message) == (factor < 0)
    assert size == 1 or f"{float(f'{size:.2g}'):,.0f} times too" in message


@pytest.mark.parametrize(
    ("dropped", "name", "factor", "message"),
    [
        (["Q2"], "divq", 24, "^divq in iop.nc is far too large"),
        (["Q1"], "divT", 24, "^divT in iop.nc is far too large"),
        (["Q2"], "vertdivq", 24, "^vertdivq in iop.nc is about 24 times too large for the vert"),
        (["Q1"], "vertdivs", -1, "^vertdivs in iop.nc is of the wrong sign"),
        (["Q1", "Q2"], "omega", 36, "too small for the vertical velocity omega"),
        (["vertdivs", "vertdivq"], "omega", -1, "^omega in iop.nc is of the wrong sign"),
        (["vertdivs", "vertdivq", "Q1", "Q2"], "omega", 36, "^omega in iop.nc is far too large"),
        ([], "tsec", 8, "change with time of s .* or the times in tsec"),
    ],
)
def test_what_is_left_of_a_file_still_shows_a_wrong_term(dropped, name, factor, message):
    with pytest.raises(UserError, match=message):
        samples_of(scaled(forcing_file().drop_vars(dropped), factor, name))


def test_two_different_faults_are_not_blamed_on_one_term():
    with pytest.raises(UserError, match=r"no single term.* divT and vertdivs and Q1"):
        samples_of(scaled(scaled(forcing_file(), -4, "divT"), -1, "Q1"))


@pytest.mark.parametrize("name", ["Q1", "Q2"])
def test_a_wrong_source_that_is_not_imported_is_only_a_warning(name):
    file = scaled(forcing_file(), 24, name)
    assert (
        f"{name} in iop.nc is about 24 times too large" in source_of(file).description.warnings[0]
    )
    assert_same(samples_of(file), samples_of(forcing_file()))


@pytest.mark.parametrize("name", ["T", "q"])
def test_a_state_that_does_not_change_is_refused(name):
    file = plain_file()
    file[name].values[:] = file[name].values[0]
    with pytest.raises(UserError, match=f"^{name} in iop.nc does not change"):
        samples_of(file)


def test_rain_that_the_water_budget_cannot_supply_is_a_warning():
    def warnings(millimetres):
        rain = "time", np.full(17, millimetres), {"units": "mm/day"}
        return source_of(forcing_file().assign(Prec=rain)).description.warnings

    assert not warnings(8.0)
    assert "Prec gives 120.0" in warnings(120.0)[0]


@pytest.mark.parametrize(
    ("file", "names"),
    [
        ("kwajex.nc", ["divq", "vertdivq"]),
        ("GATE3h.nc", ["divq"]),
        ("twpice.nc", ["s_adv_v"]),
        ("dynamo.nc", ["q_adv_h"]),
    ],
)
@pytest.mark.filterwarnings("ignore:variable .* has multiple fill values")
def test_a_real_file_with_a_term_24_times_too_large(real_data, file, names):
    dataset = xr.load_dataset(real_data / "campaigns" / file, decode_times=False)
    with pytest.raises(
        UserError, match=f"^{' and '.join(names)} in iop.nc .* 2[0-9] times too large"
    ):
        samples_of(scaled(dataset, 24, *names))
