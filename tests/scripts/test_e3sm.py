"""The runs from January, and the page that sets them beside E3SM's."""

import numpy as np
import pytest

import made_up_planet as planet
from scripts.manual import e3sm_comparison
from scripts.studies.january_runs import cell_error, january_start
from subgridbench.coupled.registry import set_up
from subgridbench.coupled.truth import YEAR, truth_of


def test_the_page_has_the_table_of_the_committed_runs():
    assert e3sm_comparison.table() in e3sm_comparison.PAGE.read_text("utf-8")


def test_a_run_starts_with_the_year_and_its_errors_are_by_cell_on_all_levels(tmp_path):
    pytest.importorskip("dinosaur")
    world = set_up(planet.store(tmp_path / "planet.zarr"))
    assert january_start(world).steps % (YEAR * world.steps_per_day) == 1
    true = truth_of(world).mean(0, 30)
    signs = np.resize([1, -1], len(world.share))[:, None]  # a zonal mean would lose these
    cloudy = {name: true[name] + 2e-6 * signs for name in ("state_q0002", "state_q0003")}
    assert cell_error(world, true | cloudy, true, "cloud") == pytest.approx(4, rel=1e-4)
    top = np.arange(world.grid.levels) == 0
    mass = world.share @ world.layer_mass(true)
    warm = true | {"state_t": true["state_t"] + top}
    assert cell_error(world, warm, true, "temperature") == pytest.approx(
        (mass[0] / mass.sum()) ** 0.5, rel=1e-4
    )
