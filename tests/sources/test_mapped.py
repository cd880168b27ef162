"""Any netCDF, Zarr or npz file, through a mapping."""

import numpy as np
import pytest
import xarray as xr

from subgridbench import UserError, open_dataset
from subgridbench.documents import parse_yaml
from subgridbench.sources.prepare import import_data

RANDOM = np.random.default_rng(0)
RUN = xr.Dataset(
    {
        "tabs": (
            ("t", "z", "j", "i"),
            RANDOM.integers(250, 300, (20, 3, 4, 5)) * 1.0,
            {"units": "K"},
        ),
        "down": (("t", "z", "j", "i"), RANDOM.integers(-9, 9, (20, 3, 4, 5)) * 1.0),
        "rain": (("t", "j", "i"), RANDOM.integers(0, 9, (20, 4, 5)) / 1024, {"units": "kg/m2/s"}),
    },
    {
        "t": ("t", np.arange(20.0), {"units": "days since 0001-01-01", "calendar": "360_day"}),
        "z": ("z", [900.0, 600.0, 300.0], {"units": "mb"}),
        "j": [10.0, 12.0, 14.0, 16.0],
        "i": [0.0, 2.0, 4.0, 6.0, 8.0],
    },
)
MAPPING = """\
task: nonlocal
time_step: 86400
dimensions: {time: t, level: z, y: j, x: i}
axes: [time, level, y, x]
time: {name: t, units: days since 0001-01-01, calendar: 360_day}
pressure: {name: z, units: hPa}
latitude: j
longitude: i
variables:
  T: {name: tabs, units: K}
  qT_flux: {name: down, units: g m-2 s-1, scale: -1}
  precipitation: {name: rain, units: kg m-2 s-1}
"""


def arguments(folder, mapping=MAPPING):
    (folder / "map.yaml").write_bytes(mapping if isinstance(mapping, bytes) else mapping.encode())
    return [folder / "map.yaml", *sorted(folder.glob("run*"))]


def imported(folder, mapping=MAPPING):
    return import_data("mapped", arguments(folder, mapping), folder / "out.zarr")


def save_npz(path, dataset):
    np.savez_compressed(path, **{name: array.values for name, array in dataset.variables.items()})


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mapped")
    RUN.to_netcdf(folder / "run.nc")
    return imported(folder)


def test_values_units_signs_and_neighbours(clean):
    test = open_dataset(clean).load()
    expected = RUN.down.isel(z=slice(None, None, -1)).transpose("t", "j", "i", "z").values
    assert test.qT_flux.values == pytest.approx(expected.reshape(20, 20, 3) / -1000)
    assert (test.level.values.tolist(), clean.metadata.calendar) == ([300, 600, 900], "360_day")
    batch = clean.split("test").read(slice(0, 1), ["T"], ["T"])
    assert len(batch) == 6
    assert np.array_equal(batch.stencils["T"][0, :, :, -1], RUN.tabs[0, 0, :3, :3])


FORMS = {
    "zarr": lambda f: RUN.to_zarr(f / "run.zarr", consolidated=False),
    "npz": lambda f: save_npz(f / "run.npz", RUN),
    "reversed and transposed": lambda f: (
        RUN.isel(dict.fromkeys("tzji", slice(None, None, -1))).transpose().to_netcdf(f / "run.nc")
    ),
    "a file for each variable": lambda f: [RUN[[n]].to_netcdf(f / f"run-{n}.nc") for n in RUN],
    "times in files out of order": lambda f: [
        save_npz(f / f"run-{1 - n}.npz", RUN.isel(t=slice(n, None, 2))) for n in (0, 1)
    ],
}


@pytest.mark.filterwarnings("ignore:Failed to open Zarr store with consolidated")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_data_gives_one_store(clean, tmp_path, form):
    FORMS[form](tmp_path)
    assert imported(tmp_path).metadata.fingerprint == clean.metadata.fingerprint


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_mapping_saved_on_windows_reads_the_same(clean, tmp_path, encoding):
    RUN.to_netcdf(tmp_path / "run.nc")
    saved = f"\n{MAPPING}\n\n".replace("\n", "  \r\n").encode(encoding)
    assert imported(tmp_path, saved).metadata.fingerprint == clean.metadata.fingerprint


def test_shares_of_the_times_leave_two_days_between_splits(tmp_path):
    RUN.to_netcdf(tmp_path / "run.nc")
    store = imported(tmp_path, MAPPING + "splits: {test: 0.25, train: 0.5, val: 0.25}\n")
    days = [store.split(name).seconds // 86400 for name in ("train", "val", "test")]
    assert [(part[0], part[-1]) for part in days] == [(0, 8), (10, 13), (15, 19)]


def test_bare_samples_split_by_file_are_never_taken_for_a_time_series(tmp_path):
    for split, level in (("train", 250.0), ("test", 260.0)):
        np.savez(tmp_path / f"run_T_{split}.npz", np.full((2, 7, 3), level))
        np.savez(tmp_path / f"run_flux_{split}.npz", RANDOM.normal(size=(2, 7, 3)))
    mapping = """
        task: nonlocal
        time_step: 10800
        axes: [time, column, level]
        pressure: {values: [300, 600, 900], units: hPa}
        layer_mass: {values: [1000, 2000, 3000], units: kg m-2}
        latitude: 0
        variables:
          T: {name: arr_0, file: "*_T_*", units: K}
          u_flux: {name: arr_0, file: "*_flux_*", units: N m-2}
        splits: {train: "*_train.npz", test: "*_test.npz"}
    """
    store = imported(tmp_path, mapping)
    assert [float(open_dataset(store, s)["T"].mean()) for s in ("train", "test")] == [250, 260]
    assert store.grid.nominal_layer_mass == pytest.approx([1000, 2000, 3000])
    assert not store.split("test").continues.any()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("name: tabs", "name: TABS", "has 'TABS'; they hold tabs"),
        ("  T:", "  t:", "Unknown nonlocal variable"),
        ("units: g m-2 s-1, ", "", "has no units"),
        ("units: K", "units: m", "cannot be converted"),
        ("units: K", "units: degC", "outside the plausible"),
        ("units: hPa", "units: Pa", "Check its units"),
        ("[time, level, y, x]", "[time, y, x, level]", "`axes`"),
        ("time_step", "Time_Step", "Time_Step: unknown key"),
        ("latitude: j", "latitude: j\nsplits: {train: 0.5, test: 0.4}", "sum to 1"),
        ("latitude: j", "latitude: " + "[" * 40 + "]" * 40, "levels of nesting"),
        ("latitude: j", "latitude: j\n#" + "x" * (1 << 20), "limit of 1 MiB"),
    ],
    ids=lambda text: text[:24],
)
def test_a_wrong_mapping_is_refused_by_its_cause(tmp_path, refused, old, new, message):
    save_npz(tmp_path / "run.npz", RUN)
    sources = arguments(tmp_path, MAPPING.replace(old, new))
    assert message in refused("data", "import", "mapped", *sources, "--out", tmp_path / "out.zarr")
    assert not list(tmp_path.glob("*out*"))


def test_an_npz_of_pickles_or_of_a_huge_expansion_is_refused(tmp_path, refused, monkeypatch):
    monkeypatch.setattr("subgridbench.sources.unpack.ALWAYS_ALLOWED", 0)
    for values, message in ((np.array([{}]), "pickled"), (np.zeros(1 << 20), "expands over")):
        np.savez_compressed(tmp_path / "run.npz", tabs=values)
        command = ("data", "import", "mapped", *arguments(tmp_path), "--out", tmp_path / "out")
        assert message in refused(*command)


def changed(folder, run=RUN, *edits):
    """The store of `run`, under the mapping with each (old, new) of `edits` replaced."""
    mapping = MAPPING
    for old, new in edits:
        assert old in mapping
        mapping = mapping.replace(old, new)
    run.to_netcdf(folder / "run.nc")
    return imported(folder, mapping)


OWN_TIME = "{name: t, units: days since 0001-01-01, calendar: 360_day}"
BY_DATE = (OWN_TIME, "{name: t, calendar: 360_day}")
SAME = {
    "no time step": (RUN, ("time_step: 86400\n", "")),
    "a time step with units": (RUN, ("86400", "24 h")),
    "character stamps": (
        RUN.assign_coords(t=[b"0001-01-%02d_00:00:00" % day for day in range(1, 21)]),
        BY_DATE,
    ),
    "dates as numbers": (
        RUN.assign_coords(t=("t", 10101.0 + np.arange(20), {"units": "day as %Y%m%d.%f"})),
        BY_DATE,
    ),
    "joined along time": (RUN.assign(p=RUN.z.expand_dims(t=RUN.t)), ("name: z", "name: p")),
    "radians": (RUN.assign_coords(j=("j", np.deg2rad(RUN.j.values), {"units": "radian"})),),
    "rain as a depth": (
        RUN.assign(rain=RUN.rain * 86400),
        ("units: kg m-2 s-1", "units: mm/day"),
    ),
    "declared downward": (
        RUN.assign(down=RUN.down.assign_attrs(positive="down")),
        (", scale: -1", ""),
    ),
    "declared downward, and scaled": (RUN.assign(down=RUN.down.assign_attrs(positive="down")),),
}


@pytest.mark.parametrize("form", SAME)
def test_other_conventions_give_the_same_store(clean, tmp_path, form):
    assert changed(tmp_path, *SAME[form]).metadata.fingerprint == clean.metadata.fingerprint


@pytest.mark.parametrize("space", ["\u00a0", "\u202f", "\u200b "])
def test_spaces_from_a_web_page_lay_out_yaml_and_stay_within_values(space):
    pasted = f"{MAPPING}area: a # note\nlist:\n  - b \n".replace(" ", space)
    pasted = pasted.replace(f"days{space}since{space}", "days since ")
    assert parse_yaml(pasted, "") == parse_yaml(f"{MAPPING}area: a\nlist: [b]", "")
    text = f"10{space}km"
    assert parse_yaml(f"a:{space}{text}\nb: ['{text}']", "") == {"a": text, "b": [text]}


def on_hybrid_levels(**coefficients):
    z = RUN.z.assign_attrs(long_name="hybrid level at midpoints")
    run = RUN.assign_coords(z=z).assign(ps=(8e4 + 0 * RUN.rain).assign_attrs(units="Pa"))
    return run.assign({name: ("z", values) for name, values in coefficients.items()})


HYBRID = on_hybrid_levels(hyam=[0.0, 0.1, 0.2], hybm=[0.9, 0.5, 0.1])
TURNED = RUN.assign(
    lat=RUN.j + RUN.i / 10, u=(0 * RUN.tabs).assign_attrs(units="m/s", standard_name="x_wind")
)


@pytest.mark.parametrize(
    ("message", "case"),
    [
        ("time_step of 24 s, but .* 86,400 s apart", (RUN, ("86400", "24"))),
        ("time_step of 172800 s", (RUN, ("86400", "172800\nconsecutive: false"))),
        ("lacks the hybrid coefficients", (on_hybrid_levels(),)),
        ("Add PS to its", (HYBRID,)),
        ("tabs in run.nc is upside down", (RUN.assign(tabs=0 * RUN.tabs + 320 - RUN.z / 10),)),
        (
            "down in run.nc lies on zi, .* interfaces",
            (RUN.assign(down=(("t", "zi", "j", "i"), np.zeros((20, 4, 4, 5)))),),
        ),
        (
            "u in run.nc is a wind along the axes",
            (TURNED, ("latitude: j", "latitude: lat"), ("  T:", "  u: u\n  T:")),
        ),
    ],
)
def test_files_that_contradict_the_mapping_are_refused(tmp_path, message, case):
    with pytest.raises(UserError, match=message):
        changed(tmp_path, *case)


def test_every_nth_step_is_accepted_once_the_mapping_says_so(tmp_path):
    store = changed(tmp_path, RUN, ("86400", "1200\nconsecutive: false"))
    assert (store.metadata.time_step, store.split("test").continues.any()) == (1200, False)


def test_hybrid_levels_follow_the_surface(tmp_path):
    grid = changed(tmp_path, HYBRID, ("  T:", "  PS: ps\n  T:")).grid
    assert (grid.a_mid, grid.b_mid) == ((2e4, 1e4, 0), (0.1, 0.5, 0.9))


@pytest.mark.parametrize("latent", ["lh", "{name: lh, scale: -1}"])
def test_surface_fluxes_that_are_counted_downward_are_reversed(tmp_path, latent):
    def flux(value):
        return (value + 0 * RUN.rain).assign_attrs(units="W/m2")

    variables = f"  sL: tabs\n  Q1: {{name: down, units: K/day}}\n  LHF: {latent}\n  SHF: sh\n"
    edits = ("nonlocal", "aquaplanet"), (MAPPING.partition("variables:\n")[2], variables)
    found = open_dataset(changed(tmp_path, RUN.assign(lh=flux(-120), sh=flux(-10)), *edits))
    assert (float(found.LHF.mean()), float(found.SHF.mean())) == (120, 10)


def test_an_array_that_looks_like_an_input_and_is_not_mapped_is_named(tmp_path):
    RUN.assign(QT=RUN.tabs).to_netcdf(tmp_path / "run.nc")
    assert "QT looks like qT" in imported(tmp_path).metadata.warnings[0]


def test_a_value_outside_its_valid_range_is_not_imported(tmp_path):
    RUN.assign(down=RUN.down.assign_attrs(valid_max=7.0)).to_netcdf(tmp_path / "run.nc")
    with pytest.raises(UserError, match="qT_flux is nan"):
        imported(tmp_path)
