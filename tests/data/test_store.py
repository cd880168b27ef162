import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import subgridbench as sb
import synthetic
from subgridbench.data.source import SplitSource
from subgridbench.data.store import open_store
from subgridbench.data.verify import verify
from subgridbench.data.write import write_store
from subgridbench.physics.constants import GRAVITY


def edited(change, names=("train", "val", "test"), **options):
    splits = synthetic.aquaplanet_splits(**options)
    return {name: change(split) if name in names else split for name, split in splits.items()}


def in_units(name, units, factor=1.0, offset=0.0):
    return lambda split: split.assign(
        {name: (split[name] * factor + offset).assign_attrs(units=units)}
    )


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return synthetic.store(tmp_path_factory.mktemp("clean") / "clean.zarr")


@pytest.fixture
def copy(clean, tmp_path):
    return shutil.copytree(clean.location, tmp_path / "copy.zarr")


def test_plain_xarray_opens_a_split_with_names_units_and_coordinates(clean):
    dataset = xr.open_zarr(clean.location, group="test")
    assert dataset["Q1"].dims == ("time", "column", "level")
    assert dataset["Q1"].dtype == np.float32
    assert dataset["Q1"].attrs["units"] == "K s-1"
    assert {"time", "level", "latitude", "longitude", "area"} <= set(dataset.coords)
    assert dataset["regime_rain"].attrs["flag_meanings"] == "dry light heavy"
    expected = synthetic.aquaplanet_splits()["test"]["Q1"].astype("f4")
    np.testing.assert_array_equal(dataset["Q1"], expected)


def test_open_dataset_gives_layers_that_add_up_to_the_column(clean):
    dataset = sb.open_dataset(clean.location, "val")
    np.testing.assert_allclose(dataset["layer_mass"].sum("level"), dataset["PS"] / GRAVITY, 1e-6)


def test_the_fingerprint_of_format_1_never_changes(tmp_path):
    values = np.arange(12.0).reshape(2, 3, 2)
    split = synthetic.dataset("aquaplanet", synthetic.dates(2), sL=300 + values, Q1=values / 2**20)
    grid = synthetic.VerticalGrid.of([25000, 75000], [0, 0], [0, 50000, 100000], [0, 0, 0])
    store = synthetic.store(tmp_path / "a.zarr", {"test": split}, grid=grid)
    assert store.metadata.fingerprint.startswith("5cd602cc275fc7cbb2ef5c3ed404d17a")


def test_compression_and_chunks_do_not_enter_the_fingerprint(clean, tmp_path, monkeypatch):
    monkeypatch.setattr("subgridbench.data.split.SAMPLES_PER_CHUNK", 60)
    source = synthetic.source(synthetic.aquaplanet_splits())
    other = write_store(source, tmp_path / "a.zarr", compact=True)
    assert len(other.split("test").spans()) == 5
    assert other.metadata.fingerprint == clean.metadata.fingerprint


def test_a_store_is_read_by_its_own_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr("subgridbench.data.split.SAMPLES_PER_CHUNK", 60)
    store = synthetic.store(tmp_path / "a.zarr")
    monkeypatch.undo()
    verify(open_store(store.location))


def test_one_value_or_another_split_changes_the_fingerprint(clean, tmp_path):
    splits = synthetic.aquaplanet_splits()
    swapped = splits | {"val": splits["test"], "test": splits["val"]}
    prints = {synthetic.store(tmp_path / "a.zarr", swapped).metadata.fingerprint}
    splits["val"]["Q2"][3, 2, 1] *= 1.000001
    prints.add(synthetic.store(tmp_path / "b.zarr", splits).metadata.fingerprint)
    assert len(prints | {clean.metadata.fingerprint}) == 3


@pytest.mark.parametrize(
    "change",
    [
        lambda split: split.transpose("level", "column", "time"),
        lambda split: split.isel(time=slice(None, None, -1)),
        lambda split: split.assign_coords(longitude=(split.longitude + 180) % 360 - 180),
        lambda split: split.chunk(time=5, column=7, level=3),
    ],
    ids=["transposed", "unsorted", "longitude from -180", "misaligned chunks"],
)
def test_another_arrangement_gives_the_same_store(clean, tmp_path, change):
    store = synthetic.store(tmp_path / "a.zarr", edited(change))
    assert store.metadata.fingerprint == clean.metadata.fingerprint
    verify(store)


def test_levels_from_the_bottom_give_the_same_store(clean, tmp_path):
    splits = edited(lambda split: split.isel(level=slice(None, None, -1)))
    store = synthetic.store(tmp_path / "a.zarr", splits, grid=synthetic.sigma_grid(4).reversed())
    assert store.metadata.fingerprint == clean.metadata.fingerprint


@pytest.mark.parametrize(
    ("name", "units", "factor", "offset"),
    [
        ("qT", "g/kg", 1000, 0),
        ("qT", "g kg**-1 ", 1000, 0),
        ("PS", "hPa", 0.01, 0),
        ("PS", "mb", 0.01, 0),
        ("sL", "degC", 1, -273.15),
        ("Q1", "K/hour", 3600, 0),
        ("Q2", "g kg-1 day-1", 8.64e7, 0),
        ("LHF", "W/m^2", 1, 0),
    ],
)
def test_other_units_give_the_same_values(clean, tmp_path, name, units, factor, offset):
    store = synthetic.store(tmp_path / "a.zarr", edited(in_units(name, units, factor, offset)))
    np.testing.assert_allclose(
        store.split("test").array(name)[:], clean.split("test").array(name)[:], rtol=2e-7
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (in_units("qT", "furlongs"), "qT has units 'furlongs'"),
        (in_units("qT", "wibble"), "qT has units 'wibble'"),
        (in_units("qT", "kg kg-1", 1000), "qT is .* outside the plausible"),
        (in_units("PS", "Pa", 0.01), "PS is .* outside the plausible"),
        (in_units("Q1", "K s-1", np.nan), "Q1 is nan at 0006-06-25T00:00:00"),
        (lambda s: s.assign_coords(area=s.area * np.r_[-1, np.ones(11)]), "area is -1"),
        (lambda s: s.assign_coords(area=s.area * 0), "area is 0"),
        (lambda s: s.rename(Q1="Q3"), "Unknown aquaplanet variable 'Q3'"),
        (lambda s: s.drop_vars("SHF"), "Only one of train and test has SHF"),
        (lambda s: s.assign(Q1=s.Q1.isel(level=0)), "Q1 has the shape"),
        (lambda s: s.isel(time=[0, 0, 1]), "is repeated"),
        (lambda s: synthetic.aquaplanet(), "train and test splits share samples"),
    ],
)
def test_bad_data_is_refused_by_name_and_leaves_nothing(tmp_path, change, message):
    with pytest.raises(sb.UserError, match=message):
        synthetic.store(tmp_path / "out" / "a.zarr", edited(change, ["test"]))
    assert not list(tmp_path.glob("out/*"))


def test_the_test_split_does_not_enter_statistics_or_regimes(clean, tmp_path):
    store = synthetic.store(
        tmp_path / "a.zarr", edited(in_units("LHF", "W m-2", 1, 1000), ["test"])
    )
    keys = {"statistics", "regimes"}
    assert store.metadata.model_dump_json(include=keys) == clean.metadata.model_dump_json(
        include=keys
    )


def test_statistics_are_those_of_the_training_split(toy):
    values = sb.open_dataset(toy, "train")["Q1"].values.astype("f8").reshape(-1, 4)
    statistics = toy.metadata.statistics["Q1"]
    np.testing.assert_allclose(statistics.mean, values.mean(0), 1e-10)
    np.testing.assert_allclose(statistics.std, values.std(0), 1e-10)
    assert statistics.largest_threshold == pytest.approx(np.percentile(abs(values), 95), rel=4e-3)
    assert statistics.positive_is_commoner == ((values > 0).mean(0) > 0.5).tolist()


@settings(max_examples=8)
@given(
    calendar=st.sampled_from(["noleap", "360_day", "all_leap", "julian", "standard"]),
    day=st.sampled_from([0, 57, 730_200]),
)
def test_dates_survive_a_round_trip(tmp_path_factory, calendar, day):
    split = synthetic.aquaplanet(start_day=day, calendar=calendar)
    store = synthetic.store(tmp_path_factory.mktemp("dates") / "a.zarr", {"test": split})
    coder = xr.coders.CFDatetimeCoder(use_cftime=True)
    read = xr.open_zarr(store.location, group="test", decode_times=coder)["time"].values
    assert [time.isoformat() for time in read] == [time.isoformat() for time in split.time.values]


def test_true_zeros_survive(tmp_path):
    store = synthetic.store(tmp_path / "a.zarr", edited(in_units("Q2", "kg kg-1 s-1", 0)))
    assert (xr.open_zarr(store.location, group="test")["Q2"] == 0).all()
    assert (sb.open_dataset(store)["Q2"] == 0).all()
    assert "Q2 has no variance in train." in store.metadata.notes


@pytest.mark.parametrize("chunk", ["test/Q1/c/0/0/0", "test/regime_rain/c/0/0", "test/area/c/0"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.unlink(),
        lambda path: path.write_bytes(path.read_bytes()[:-9]),
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:20] + b"\xaa" + path.read_bytes()[21:]),
    ],
    ids=["deleted", "truncated", "emptied", "altered"],
)
def test_a_damaged_chunk_is_an_error_that_names_the_file(copy, chunk, damage):
    damage(copy / chunk)
    for read in (
        lambda: verify(open_store(copy)),
        lambda: sb.open_dataset(copy).load(),
        lambda: sb.evaluate(synthetic.Function(synthetic.relaxation), copy, only="offline"),
    ):
        with pytest.raises(sb.UserError, match=chunk):
            read()


def test_verify_finds_edited_values_labels_and_statistics(copy):
    def edit(change):
        text = (copy / "zarr.json").read_text()
        root = json.loads(text)
        change(root["attributes"])
        (copy / "zarr.json").write_text(json.dumps(root))
        with pytest.raises(sb.UserError) as error:
            verify(open_store(copy))
        (copy / "zarr.json").write_text(text)
        return str(error.value)

    assert "the std of Q1" in edit(lambda a: a["statistics"]["Q1"].update(std=[1, 1, 1, 1]))
    assert "regime_rain" in edit(lambda a: a["regimes"]["rain"].update(edges=[3, 4]))
    assert "Upgrade subgridbench" in edit(lambda a: a.update(format_version=2))
    shutil.copy(copy / "val/Q1/c/0/0/0", copy / "test/Q1/c/0/0/0")
    assert "was changed after it was written" in edit(lambda a: None)


def test_an_interrupted_write_resumes_to_the_same_store(clean, tmp_path, monkeypatch):
    monkeypatch.setattr("subgridbench.data.split.SAMPLES_PER_CHUNK", 60)
    source = synthetic.source(synthetic.aquaplanet_splits(), key="same")
    train, starts, stop_at = source.splits["train"], [], {15}

    def read(times):
        if times.start in stop_at:
            raise KeyboardInterrupt
        starts.append(times.start)
        return train.read(times)

    source = replace(source, splits=source.splits | {"train": SplitSource(train.times, read)})
    with pytest.raises(KeyboardInterrupt):
        write_store(source, tmp_path / "out" / "a.zarr")
    assert not (tmp_path / "out" / "a.zarr").exists()
    stop_at.clear()
    store = write_store(source, tmp_path / "out" / "a.zarr")
    assert starts.count(5) == 1
    assert store.metadata.fingerprint == clean.metadata.fingerprint
    verify(store)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["a.zarr"]


def test_only_a_store_is_overwritten_and_only_by_a_good_one(copy, tmp_path):
    good = synthetic.source(synthetic.aquaplanet_splits(levels=3))
    with pytest.raises(sb.UserError, match="--overwrite"):
        write_store(good, copy)
    with pytest.raises(sb.UserError, match="holds something else"):
        write_store(good, tmp_path, overwrite=True)
    with pytest.raises(sb.UserError, match="Q1 is nan"):
        write_store(synthetic.source(edited(in_units("Q1", "K s-1", np.nan))), copy, overwrite=True)
    assert open_store(copy).grid.levels == 4
    assert write_store(good, copy, overwrite=True).grid.levels == 3
