"""ClimSim's flat arrays and Kaggle's tables, as data and as predictions."""

import shutil

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score

import subgridbench
from subgridbench import open_dataset
from subgridbench.errors import UserError
from subgridbench.sources.climsim.raw import GRID_FILE
from subgridbench.sources.prepare import import_data
from subgridbench.sources.tables import numbered_rows
from subgridbench.tasks.climsim_flat import LAYOUTS

KAGGLE, V1 = LAYOUTS["climsim-kaggle"], LAYOUTS["climsim-v1"]


@pytest.fixture(scope="module")
def grid(full_size_files):
    return full_size_files[0] / GRID_FILE


@pytest.fixture(scope="module")
def made_up(full_size, tmp_path_factory):
    """One step of `full_size`, normalised as the official arrays are."""
    folder, step = tmp_path_factory.mktemp("arrays"), open_dataset(full_size).isel(time=0).load()
    inputs, targets = (
        step[[e.name for e in side]].astype("f8") for side in (V1.inputs, V1.outputs)
    )
    mean, high, low = (getattr(inputs, way)("column") for way in ("mean", "max", "min"))
    files = {"input_mean": mean, "input_max": high, "input_min": low}
    files["output_scale"] = scale = 1 / targets.std("column")
    for name, values in files.items():
        values.drop_vars(values.coords).drop_attrs().to_netcdf(folder / f"{name}.nc")
    for name, values in (("input", (inputs - mean) / (high - low)), ("target", targets * scale)):
        np.save(folder / f"scoring_{name}.npy", np.column_stack(list(values.values())))
    return folder


@pytest.fixture(scope="module")
def arrays(real_data, tmp_path_factory):
    grid = real_data / "ClimSim_low-res" / GRID_FILE
    out = tmp_path_factory.mktemp("npy") / "npy.zarr"
    return import_data("climsim-npy", [real_data / "subsampled_low_res", grid], out)


def test_the_official_arrays_come_back_to_physical_units(arrays, lite):
    assert not arrays.metadata.warnings  # the sun is where the official strides put it
    test, raw = open_dataset(arrays).load(), open_dataset(lite).load()
    assert [str(time)[5:16] for time in test.time.values[:2]] == ["02-01 00:00", "02-01 02:00"]
    assert 175 < test.state_t.min() < test.state_t.max() < 312
    assert float(test.cam_out_PRECC.mean()) * 8.64e7 == pytest.approx(2.67, abs=0.05)
    assert np.corrcoef(test.state_ps.mean("time"), raw.state_ps.mean("time"))[0, 1] > 0.98
    for name in arrays.metadata.variables:
        sizes = [float(np.sqrt((data[name].astype("f8") ** 2).mean())) for data in (test, raw)]
        assert 0.5 < sizes[0] / sizes[1] < 2, name


def test_normalised_arrays_come_back_as_the_values_they_were_made_from(
    made_up, full_size, tmp_path
):
    store = import_data("climsim-npy", [made_up], tmp_path / "a.zarr", like=full_size)
    found, raw = open_dataset(store), open_dataset(full_size)
    assert not [text for text in store.metadata.warnings if "sun" in text]
    for name in (entry.name for entry in (*V1.inputs, *V1.outputs)):
        size = float(abs(raw[name]).max())
        np.testing.assert_allclose(found[name][0], raw[name][0], atol=1e-6 * size, err_msg=name)


def test_shuffled_cut_or_incomplete_arrays_are_refused(made_up, full_size, tmp_path):
    folder = shutil.copytree(made_up, tmp_path / "in")
    path = folder / "scoring_input.npy"
    whole = np.load(path)
    for change, message in (
        (lambda: np.save(path, np.random.default_rng(0).permutation(whole)), "shuffled"),
        (lambda: np.save(path, whole[:300]), "whole number of steps"),
        (lambda: path.write_bytes(path.read_bytes()[:-9]), "not a whole .npy"),
        ((folder / "input_max.nc").unlink, "lack input_max.nc"),
    ):
        change()
        with pytest.raises(UserError, match=message):
            import_data("climsim-npy", [folder], tmp_path / "out.zarr", like=full_size)
    with pytest.raises(UserError, match=GRID_FILE):
        import_data("climsim-npy", [folder], tmp_path / "out.zarr")


def test_scaled_predictions_need_their_scale_and_say_so(made_up, grid, full_size, tmp_path):
    folder, arrays = made_up, import_data("climsim-npy", [made_up, grid], tmp_path / "a.zarr")
    truth = folder / "scoring_target.npy"
    perfect = subgridbench.score(truth, arrays, scale=folder / "output_scale.nc")
    assert perfect.skill.value == pytest.approx(1, abs=1e-9)
    assert not any("implausible" in text for text in perfect.warnings)
    first, second, *_ = subgridbench.score(truth, arrays).warnings[1:]
    assert "normalisation and the units" in first
    assert "--scale" in second
    with pytest.raises(UserError, match="needs 1536 rows"):
        subgridbench.score(truth, full_size)


def table(dataset, entries, prefix="train"):
    parts = {}
    for name in (entry.name for entry in entries):
        values = dataset[name].values.reshape(-1, dataset[name][0, 0].size)
        labels = [f"{name}_{k}" for k in range(60)] if values.shape[1] > 1 else [name]
        parts |= dict(zip(labels, values.T, strict=True))
    frame = pd.DataFrame(parts)
    return frame.set_axis(pd.Index([f"{prefix}_{n}" for n in frame.index], name="sample_id"))


def test_kaggles_table_imports_from_csv_and_parquet_in_any_row_order(full_size, grid, tmp_path):
    pytest.importorskip("pyarrow")
    raw = open_dataset(full_size).isel(time=slice(0, 4)).load()
    frame = table(raw, [*KAGGLE.inputs, *KAGGLE.outputs])
    assert frame.shape[1] == 924
    frame[:1200].sample(frac=1, random_state=0).to_parquet(tmp_path / "train.parquet")
    store = import_data("kaggle", [tmp_path / "train.parquet", grid], tmp_path / "a.zarr")
    assert "48 rows that make up no whole step are left out." in store.metadata.notes
    assert "only labels" in store.metadata.warnings[0]
    frame[768:1152].to_csv(tmp_path / "train.csv")
    like = import_data("kaggle", [tmp_path / "train.csv"], tmp_path / "b.zarr", like=full_size)
    for each in (store, like):
        test = open_dataset(each).load()
        for name in each.metadata.variables:
            assert np.array_equal(test[name][0], raw[name][2]), name
    # Predictions for the whole table are matched by Kaggle's own row numbers.
    assert subgridbench.score(tmp_path / "train.parquet", store).skill.value == 1


def test_a_submission_gets_kaggles_figure_and_the_skill_of_any_other_form(full_size, tmp_path):
    pytest.importorskip("pyarrow")
    raw = open_dataset(full_size)[full_size.targets].load()
    guess = (0.75 * raw + 0.125 * raw.roll(time=1)).astype("f4")
    truth, frame = (table(data, KAGGLE.outputs, "test").astype("f8") for data in (raw, guess))
    frame.sample(frac=1, random_state=0).to_parquet(tmp_path / "plain.parquet")
    np.save(tmp_path / "flat.npy", frame.to_numpy())
    r2 = r2_score(truth, frame, multioutput="raw_values")
    free = np.zeros(368, bool)
    for start in range(60, 360, 60):
        free[start : start + 12] = True
    skill = subgridbench.score(guess, full_size).skill.value
    for name in ("plain.parquet", "flat.npy"):
        result = subgridbench.score(tmp_path / name, full_size)
        figure = result.paper["kaggle_r2"]
        assert figure.values["all columns"] == pytest.approx(np.where(free, 1, r2).mean())
        assert "Kaggle" in figure.paper
        assert result.skill.value == pytest.approx(skill)

    free[132:135] = True
    weights = np.where(free, 0, 2.0 ** np.arange(368).clip(max=40))
    (frame * weights).to_parquet(tmp_path / "weighted.parquet")
    (0 * frame[:2] + weights).to_csv(tmp_path / "sample_submission.csv")
    result = subgridbench.score(
        tmp_path / "weighted.parquet", full_size, scale=tmp_path / "sample_submission.csv"
    )
    assert result.paper["kaggle_r2"].values["all columns"] == pytest.approx(
        np.where(free, 1, r2).mean()
    )
    frame.drop("test_77").to_parquet(tmp_path / "short.parquet")
    with pytest.raises(UserError, match="lacks the row test_77"):
        subgridbench.score(tmp_path / "short.parquet", full_size)


CSV = "sample_id,ptend_t_0,cam_out_SOLS\ntest_1,-1.5e-05,2\ntest_0,0.25,1000.5\n"
SAVED = {
    "a byte-order mark and CRLF": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": CSV.replace(",", "\t").encode("utf-16"),
    "semicolons and decimal commas": ("sep=;\n" + CSV.replace(",", ";").replace(".", ",")).encode(),
    "upper case": CSV.upper().encode(),
    "blank rows and a title": ("Résultats\n\n" + CSV.replace("\n", "\n,,\n\n")).encode("cp1252"),
    "spaces and quotes": CSV.replace(",", ", ").replace("test_1", '"test_1"').encode(),
    "an index column": "".join(f"{n or ''},{row}\n" for n, row in enumerate(CSV.split())).encode(),
}


def read(path, content):
    path.write_bytes(content)
    with numbered_rows([path], ["cam_out_SOLS", "ptend_t_0"]) as rows:
        return rows.read(np.arange(2))


@pytest.mark.parametrize("form", SAVED)
def test_csv_as_people_save_it(tmp_path, form):
    assert np.array_equal(
        read(tmp_path / "a.csv", SAVED[form]), np.float32([[1000.5, 0.25], [2, -1.5e-5]])
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1000.5", '"1,000.5"', "line 3: numbers have both points and commas"),
        ("0.25", "0,25", "line 3, has 4 cells"),
        (",1000.5\n", "", "line 3, has 2 cells"),
        ("0.25", "#N/A", "line 3: ptend_t_0 is '#N/A'"),
        ("test_0", "test_1", "repeats the sample_id test_1"),
        ("test_0", "train_0", "mixes ids"),
        ("test_0", "test_99999999999", "up to 50,000,000"),
        ("sample_id", "id", "no header with the column sample_id"),
        ("SOLS", "SOLL", "lacks 1 of the columns"),
        ("0.25", "0" * (1 << 20), "limit of 1 MiB"),
    ],
    ids=lambda text: text[:24],
)
def test_an_ambiguous_csv_is_refused_by_its_cause(tmp_path, old, new, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path / "a.csv", CSV.replace(old, new).encode())
