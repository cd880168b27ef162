"""Condensate, heights and means over time are read rightly, and what is not read is named."""

import numpy as np
import pytest
import xarray as xr

from fine_runs import axes, close, coarse, weather
from subgridbench import UserError
from subgridbench.physics import constants as c
from subgridbench.sources.coarsen import open_coarse_run
from subgridbench.sources.coarsen.notes import notes, warnings

RUN = weather(axes(np.arange(6), np.arange(6), times=3, hours=1))
WATER = 1e-4 * (1 + np.random.default_rng(1).random(RUN.q.shape))


def with_water(run=RUN, attrs=None, **shares):
    attrs = {"units": "g/kg", **(attrs or {})}
    return run.assign({n: (RUN.q.dims, 1000 * x * WATER, attrs) for n, x in shares.items()})


def remarks(run, task="aquaplanet", **options):
    with open_coarse_run([run], task, 2, **options) as opened:
        return " ".join(notes(opened)), " ".join(warnings(opened, None))


@pytest.fixture(scope="module")
def cloudy():
    run = with_water(clw=1, cli=2, crwc=3, cswc=4)
    return {task: coarse(run, task, 2) for task in ("aquaplanet", "nonlocal")}


@pytest.mark.parametrize(
    "shares",
    [
        {"QL": 1, "QI": 2, "QR": 3, "QS": 4},
        {"qcl": 1, "qcf": 2, "qs": 3, "qh": 4},
        {"QN": 3, "QC": 1, "QI": 2, "QP": 7, "QR": 3},
        {"QN": 3, "QC": 1, "QP": 7},
        {"QN": 3, "QI": 2, "QPL": 3, "QPI": 4},
    ],
)
def test_each_kind_of_condensate_is_counted_once(cloudy, shares):
    for task, twin in cloudy.items():
        xr.testing.assert_allclose(coarse(with_water(**shares), task, 2), twin, 1e-7, 1e-13)


@pytest.mark.parametrize(("temperature", "ice"), [(280, 0), (258.16, 0.75), (240, 1)])
def test_condensate_of_no_stated_phase_freezes_with_the_temperature(temperature, ice):
    run = RUN.assign(T=RUN["T"].copy(data=np.full(WATER.shape, float(temperature))))
    twin = coarse(with_water(run, clw=1 - ice, cli=ice), "nonlocal", 2)
    close(coarse(with_water(run, QN=1), "nonlocal", 2).energy_flux, twin.energy_flux, 1e-7)


@pytest.mark.parametrize(
    ("name", "attrs", "advice"),
    [
        ("XL", {"long_name": "Cloud water"}, "cloud_liquid=XL"),
        ("XI", {"description": "cloud ice content"}, "cloud_ice=XI"),
        ("Qrain", {}, "rain=Qrain"),
        ("QL", {"units": "kg m-3"}, "cloud_liquid=QL"),
        ("tracer2", {}, "cloud_liquid=tracer2"),
    ],
)
def test_a_field_that_may_be_an_input_gets_a_warning(name, attrs, advice):
    assert f"--variable {advice}" in remarks(with_water(attrs=attrs, **{name: 1}))[1]


@pytest.mark.parametrize(
    ("name", "long_name"), [("O3", "ozone mass mixing ratio"), ("QS", "saturation mixing ratio")]
)
def test_any_other_unused_field_is_only_noted(name, long_name):
    noted, warned = remarks(with_water(attrs={"long_name": long_name}, **{name: 1}))
    assert (f"not used: {name}." in noted, warned) == (True, "")


def test_a_surface_field_is_named_until_the_user_settles_it():
    run = RUN.assign(E=RUN.ps.assign_attrs(units="W/m2", long_name="Latent heat"))
    assert "--variable latent_heat_flux=E" in remarks(run)[1]
    assert remarks(run, variables={"latent_heat_flux": ""})[1] == ""
    assert remarks(run, "mesoscale-flux")[1] == ""


def test_a_humidity_that_is_described_as_a_mixing_ratio_is_converted():
    ratio = (RUN.q / (1 - RUN.q)).assign_attrs(units="1", long_name="Water vapour mixing ratio")
    close(coarse(RUN.assign(q=ratio), "nonlocal", 2).qT, coarse(RUN, "nonlocal", 2).qT)


@pytest.mark.parametrize("task", ["aquaplanet", "nonlocal"])
@pytest.mark.parametrize(
    ("factor", "units"), [(c.GRAVITY, "m"), (1, "m2 s-2"), (1e-3, "m"), (0.1, "gpm")]
)
def test_a_height_that_its_pressures_contradict_is_refused(task, factor, units):
    with pytest.raises(UserError, match=f"z in the dataset has the units '{units}'"):
        remarks(RUN.assign(z=(factor * RUN.z).assign_attrs(units=units)), task)


def means(hours, bounds=None):
    """The flux over each interval is 100 W/m2 plus ten times the hour of its stamp."""
    hours, since = np.array(hours), {"units": "hours since 2000-01-01"}
    flux = (100 + 10 * hours[:, None, None]) * np.ones((6, 6))
    file = xr.Dataset(
        {"hfls": (RUN.ps.dims, flux, {"units": "W m-2"})},
        {"time": ("time", hours, since), "lat": RUN.lat, "lon": RUN.lon},
    )
    if bounds:
        file["edges"] = ("time", "two"), hours[:, None] + bounds
        file.time.attrs["bounds"] = "edges"
    return file


@pytest.mark.parametrize(
    ("sources", "expected"),
    [
        ([RUN, means([-0.5, 0.5, 1.5, 2.5], (-0.5, 0.5))], [105, 115]),
        ([RUN, means([0.5, 1.5])], [105, 115]),
        ([RUN, *(means([hour]) for hour in (2.5, 0.5, 1.5, 9.5))], [105, 115]),
        ([RUN, means([1.5, 4.5], (-1.5, 1.5))], [115, 115]),
        ([RUN, means([0.5, 1.5, 2.5]).assign(ps=lambda x: x.hfls.assign_attrs(units="Pa"))], None),
        ([RUN.merge(means([0.5, 1.5, 2.5]).rename(time="time1"))], [105, 115]),
    ],
)
def test_a_time_has_the_mean_of_the_interval_that_it_starts_or_lies_in(sources, expected):
    found = coarse(sources, "aquaplanet", 2)
    close(found.LHF, xr.DataArray(expected or [105, 115], dims="time"))
    close(found.PS, coarse(RUN, "aquaplanet", 2).PS)


@pytest.mark.parametrize(
    "fluxes", [means([1.5, 2.5], (-0.5, 0.5)), means([12.0], (-12, 12)), means([0.2, 1.2, 2.2])]
)
def test_means_that_leave_a_time_out_or_span_a_day_are_refused(fluxes):
    with pytest.raises(UserError, match="is missing at"):
        coarse([RUN, fluxes], "aquaplanet", 2)
