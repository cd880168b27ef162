import numpy as np
import pytest
import torch

import synthetic
from subgridbench.physics.vertical import Columns
from subgridbench.tasks.mesoscale_flux import TASK

FLUXES = {of: f"OMEGA{of}_Flux" for of in "QTUV"}


@pytest.mark.parametrize("of", FLUXES)
def test_a_negative_flux_carries_its_own_variable_upward(of):
    one = torch.ones(1, dtype=torch.float64)
    columns = Columns(synthetic.sigma_grid(100), 600.0, 1e5 * one, one, one)
    sigma = columns.pressure / 1e5
    rates = TASK.tendencies({FLUXES[of]: -sigma * (1 - sigma)}, columns)
    assert list(rates) == [of]
    torch.testing.assert_close(rates[of], (1 - 2 * sigma) / 1e5, rtol=0, atol=5e-8)
    assert columns.integrate(rates[of]).abs() < 1e-15


def test_the_tracks_have_the_papers_sizes():
    sizes = {
        name: sum(22 if TASK.variables[v].profile else 1 for v in track.inputs)
        for name, track in TASK.tracks.items()
    }
    assert list(sizes.items()) == [("no-omega", 222), ("with-omega", 244)]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Five kinds of column, of 10, 8, 6, 4 and 2 columns each, and land in the first three."""
    sigma = np.array(synthetic.sigma_grid(8).b_mid)
    profiles = [name for name, variable in TASK.variables.items() if variable.profile]
    fields = {name: np.zeros((2, 30, 8)) for name in profiles}
    fields["T"] += np.maximum(300 * sigma**0.19, 200)
    fields["Q"] += 0.017 * sigma**3
    fields["U"][:, 10:18] = -30 * sigma
    fields["dU_dx"][:, 18:24] = -1e-4
    fields["OMEGAQ_Flux"][:, 24:28] = -1e-3
    fields["OMEGAT_Flux"][:, 28:] = 1.0
    land = np.tile(np.arange(30) < 3, (2, 1)) * 0.9
    splits = {
        name: synthetic.dataset(
            TASK.name, synthetic.dates(2, day), PS=1e5 + 0 * land, LANDFRAC=land, **fields
        )
        for name, day in (("train", 0), ("test", 9))
    }
    return synthetic.store(tmp_path_factory.mktemp("flux") / "s.zarr", splits, task=TASK.name)


def test_clusters_are_found_and_named_by_their_centroids(store):
    labels = store.split("test").labels(slice(0, 1), ["cluster", "surface"])
    assert labels["cluster"].tolist() == np.repeat(range(5), [10, 8, 6, 4, 2]).tolist()
    assert labels["surface"].tolist() == [1] * 3 + [0] * 27
    leading = [name.split()[0] for name in store.metadata.regimes["cluster"].names]
    assert leading[1:] == ["westerly-shear", "convergent", "moisture-up", "heat-down"]


def test_cape_follows_the_state_in_a_rollout(store):
    step = store.step("no-omega")
    record = store.split("test").read(slice(0, 1), step.reads)
    state = step.start(record)
    assert torch.equal(step.model_inputs(state, record)["CAPE"], record.fields["CAPE"])
    drier = step.model_inputs(state | {"Q": 0.9 * state["Q"]}, record)["CAPE"]
    assert (drier < record.fields["CAPE"] - 300).all()
