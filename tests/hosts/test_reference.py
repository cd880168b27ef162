"""The reference file, on made-up runs whose errors are known. No host is compiled."""

from types import SimpleNamespace

import numpy as np
import pytest

from subgridbench.coupled.run import HostRun
from subgridbench.coupled.world import BUDGETS, World
from subgridbench.hosts.speedy.model import LIMITERS
from subgridbench.hosts.speedy.reference import (
    CLIMATE_FILE,
    SCORED,
    read_reference,
    write_climate,
)
from subgridbench.tasks import get_task
from subgridbench.tasks.coupler import Coupler

GRID = SimpleNamespace(layer_mass_terms=(np.ones(3), np.zeros(3)), nominal_pressure=np.ones(3))
WORLD = World(SimpleNamespace(area=np.ones(2)), get_task("climsim"), GRID, 86400, (), Coupler())
WINDOWS, LEADS = (1, 3, 7, 12), (1, 10)


def warming(folder, days, offset):
    """Day n has a temperature of 250 K + n K + `offset`, so n days average 250.5 K + n / 2 K."""
    folder.mkdir()
    for day in range(1, days + 1):
        fields = {name: np.zeros((2, 3) if name in SCORED[:4] else 2) for name in SCORED}
        fields["state_t"] += 250 + day + offset
        np.savez(folder / f"day-{day}.npz", **fields)
    budgets = dict.fromkeys(BUDGETS, np.zeros(days + 1))
    return HostRun(
        folder, days, days, 1.0, budgets, dict.fromkeys(LIMITERS, np.zeros(days)), None, None
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    lengths_and_offsets = {"own": (12, 0), "other": (12, 1), "short": (5, 2), "constant": (8, 4)}
    *members, constant = (warming(folder / n, *each) for n, each in lengths_and_offsets.items())
    about = {"fingerprint": "made up"}
    write_climate(folder / CLIMATE_FILE, WORLD, members, constant, WINDOWS, LEADS, about)
    return folder


@pytest.mark.parametrize("days", range(1, 13))
def test_a_run_of_any_length_has_the_climate_of_all_its_days(folder, days):
    climate = read_reference(folder, "made up", days).windows[days]
    np.testing.assert_allclose(climate.means["state_t"], 250.5 + days / 2)
    assert climate.noise_floor["state_t"] == pytest.approx([1, 2] if days <= 5 else [1])
    assert climate.climatology["state_t"] == pytest.approx(4 if days <= 8 else np.nan, nan_ok=True)


def test_nothing_is_made_up_beyond_the_end_of_the_reference(folder):
    reference = read_reference(folder, "made up", 13)
    assert tuple(reference.windows) == WINDOWS
    assert reference.days[10].noise_floor["state_t"] == pytest.approx([1])
    assert not reference.hindcasts
