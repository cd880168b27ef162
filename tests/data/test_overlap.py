"""A test set that is made like a dataset says when it holds that dataset's training weather."""

import numpy as np
import pytest

import synthetic
from subgridbench.data.write import write_store
from synthetic import aquaplanet, dates

SEEN, DATED, NEAR = "has seen them", "have the date and place", "hours from samples"


def placed(split, longitude):
    coords = {"latitude": np.zeros(len(longitude)), "longitude": np.asarray(longitude, float)}
    return split.assign_coords({name: ("column", values) for name, values in coords.items()})


@pytest.fixture(scope="module")
def train():
    return placed(aquaplanet(8, start_day=10), range(12))


@pytest.fixture(scope="module")
def like(train, tmp_path_factory):
    """Blocks of 12 hours. Train is day 10 on the longitudes 0 to 11, and val is day 20."""
    later = {"val": 20, "test": 30}
    splits = {n: placed(aquaplanet(4, start_day=d, seed=d), range(12)) for n, d in later.items()}
    return synthetic.store(tmp_path_factory.mktemp("like") / "like", splits | {"train": train})


def warnings_of(test, like, path):
    return write_store(synthetic.source({"test": test}), path, like=like).metadata.warnings


@pytest.mark.parametrize(
    ("day", "longitude", "options", "expected"),
    [
        (10, np.arange(0.5, 12, 2), {}, {DATED: 6}),  # the same run on a coarser grid
        (10, np.arange(-360, -355, 0.25), {}, {DATED: 6}),
        (10, [3.1], {"calendar": "360_day"}, {DATED: 6}),
        (20, range(12), {}, {DATED: 4, NEAR: 2}),
        (9.25, range(12), {}, {NEAR: 3}),
        (10, range(12, 24), {}, {}),  # the other half of the domain
        (10, np.arange(13.5, 60, 4), {}, {}),
        (30, range(12), {}, {}),  # the dataset's own test times
    ],
)
def test_times_are_counted_where_date_and_place_agree(
    like, tmp_path, day, longitude, options, expected
):
    test = placed(aquaplanet(6, len(longitude), start_day=day, seed=1, **options), longitude)
    found = warnings_of(test, like, tmp_path / "new")
    assert len(found) == len(expected)
    for text, (words, count) in zip(found, expected.items(), strict=True):
        assert text.startswith(f"{count} of these 6 times")
        assert words in text


def test_a_copy_is_found_under_other_dates_in_another_order_and_after_rounding(
    like, train, tmp_path
):
    test = (
        train.isel(column=slice(None, None, -1)).assign_coords(time=dates(8, 500)).copy(deep=True)
    )
    test["Q1"].values *= 1 + 1e-6
    test["Q1"].values[5:] *= 1.01
    (text,) = warnings_of(test, like, tmp_path / "new")
    assert text.startswith("5 of these 8 times")
    assert SEEN in text


def test_a_dataset_without_training_times_names_the_one_to_check_against(like, train, tmp_path):
    middle = write_store(synthetic.source({"test": train}, name="b"), tmp_path / "b", like=like)
    assert "Give --like toy" in warnings_of(train, middle, tmp_path / "c")[0]
