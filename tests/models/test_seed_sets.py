"""A set counts only models of one recipe that were trained apart."""

import copy
import shutil

import pytest
import torch
from sklearn.tree import ExtraTreeRegressor
from torch import nn

import subgridbench as sb
from subgridbench.models.card import ModelCard
from subgridbench.models.loading.load import load
from subgridbench.models.loading.recipe import recipe_hash
from subgridbench.models.loading.seeds import write_set

CODE = """
from torch import nn

class Network(nn.Module):
    def __init__(self, spec):
        super().__init__()
        self.spec, self.layer = spec, nn.Linear(spec.input_size, spec.output_size)

    def forward(self, inputs):
        return self.spec.unflatten(2 * self.layer(self.spec.flatten(inputs)).tanh())

build = Network
"""


def network(seed, activation=nn.GELU):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(11, 4), activation(), nn.Linear(4, 8))


def counted(folder, toy):
    write_set(folder, sorted(path.name for path in folder.iterdir() if path.is_dir()))
    return len(sb.evaluate(folder, toy, only="offline").seeds) or 1


@pytest.fixture
def saved(toy, tmp_path):
    def save(*models):
        train = sb.TorchDataset(toy, flat=True)
        for number, model in enumerate(models):
            sb.save_model(model, train, tmp_path / "set" / f"{number}")
        return tmp_path / "set"

    return save


@pytest.fixture(scope="module")
def two_seeds(toy, tmp_path_factory):
    folder = tmp_path_factory.mktemp("seeds")
    (folder / "model.py").write_text(CODE)
    (folder / "model.yaml").write_text("name: net\ntraining: {epochs: 1}\n")
    return sb.train(folder, toy, out=tmp_path_factory.mktemp("trained") / "set", seeds=2)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_saving_a_network_again_gives_the_same_hash_under_any_name(saved, toy):
    fit = ExtraTreeRegressor(max_depth=2).fit(*sb.TorchDataset(toy, flat=True).arrays())
    folders = sorted(saved(network(0), network(1), network(0), fit, fit).glob("[0-9]"))
    hashes = [load(folder).sha256 for folder in folders]
    assert [hashes.index(each) for each in hashes] == [0, 1, 0, 3, 3]
    assert (folders[0] / "network.pt").is_file()
    assert [load(folder).card.name for folder in folders] == list("01234")


def test_a_copy_with_its_units_reordered_or_its_weights_nudged_is_no_new_seed(saved, toy):
    reordered, nudged = copy.deepcopy(own := network(0)), copy.deepcopy(own)
    with torch.no_grad():
        for weights, axis in (
            (reordered[0].weight, 0),
            (reordered[0].bias, 0),
            (reordered[2].weight, 1),
        ):
            weights[:] = weights.flip(axis)
        nudged[0].weight *= 1 + 1e-4
    assert counted(saved(own, reordered, nudged, network(1)), toy) == 2


def test_saved_networks_of_one_size_and_unlike_layers_are_no_set(saved, toy):
    with pytest.raises(sb.UserError, match="differ in their architecture"):
        counted(saved(network(0), network(1, nn.Tanh)), toy)


def test_estimators_are_seeds_only_with_the_same_settings(saved, toy):
    arrays = sb.TorchDataset(toy, flat=True).arrays()
    trees = [
        ExtraTreeRegressor(max_depth=2 + n // 2, random_state=n).fit(*arrays) for n in range(3)
    ]
    folder = saved(*trees)
    with pytest.raises(sb.UserError, match="differ in their architecture"):
        counted(folder, toy)
    shutil.rmtree(folder / "2")
    assert counted(folder, toy) == 2


def test_a_copied_folder_is_no_new_seed_and_a_comment_no_new_recipe(two_seeds, toy, tmp_path):
    folder = shutil.copytree(two_seeds, tmp_path / "set")
    shutil.copytree(folder / "seed-0", folder / "seed-2")
    edit(folder / "seed-2/model.yaml", "seed: 0", "seed: 2")
    for name in ("seed-1", "seed-2"):
        edit(folder / name / "model.py", "build =", f'"""{name}"""\n# Another run.\nbuild =')
    assert counted(folder, toy) == 2


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("model.py", "tanh", "sin"),
        ("model.py", "2 *", "3 *"),
        ("model.yaml", "epochs: 1", "epochs: 2"),
    ],
)
def test_trained_folders_of_other_code_or_settings_are_no_set(
    two_seeds, toy, tmp_path, file, old, new
):
    folder = shutil.copytree(two_seeds, tmp_path / "set")
    edit(folder / "seed-1" / file, old, new)
    with pytest.raises(sb.UserError, match="differ in their architecture or settings"):
        counted(folder, toy)


def test_the_order_of_the_options_is_no_part_of_a_recipe():
    def hashed(**options):
        model = torch.nn.Linear(2, 2)
        model.card = ModelCard(name="net", options=options)
        return recipe_hash(model)

    assert hashed(width=8, depth=2) == hashed(depth=2, width=8) != hashed(depth=8, width=2)
