"""Ablation on a made-up task whose dependence is known."""

import json

import numpy as np
import pytest
import torch

import subgridbench as sb
import synthetic
from subgridbench.data.store import open_store
from subgridbench.explain.ablation import Gain
from subgridbench.explain.ablation_designs import input_groups, plan
from subgridbench.explain.ablation_networks import restricted
from subgridbench.harness import ablate as harness
from subgridbench.models.loading.code import Program
from subgridbench.models.loading.folder import ModelFolder
from subgridbench.models.spec import spec_of
from subgridbench.tasks import get_task

LEVELS = 4
MINIS = ("mesoscale-flux-mini", "climsim-mini", "aquaplanet-mini", "nonlocal-mini")


def split(day):
    """Q1 is sL at its own level, plus LHF. Q2 is qT two levels away. SHF and SOLIN are idle."""
    random = np.random.default_rng(day)
    warm, moist, *noise = random.normal(size=(4, 48, 32, LEVELS))
    sensible, latent, sun = random.normal(size=(3, 48, 32))
    return synthetic.dataset(
        "aquaplanet",
        synthetic.dates(48, day),
        sL=300 + warm,
        qT=0.008 + 0.001 * moist,
        SHF=10 + sensible,
        LHF=100 + 20 * latent,
        SOLIN=400 + 50 * sun,
        PS=np.full_like(sun, 1e5),
        Q1=1e-5 * (0.8 * warm + 0.6 * latent[..., None] + 0.1 * noise[0]),
        Q2=1e-8 * (np.roll(moist, 2, -1) + 0.1 * noise[1]),
    )


@pytest.fixture(scope="module")
def known(tmp_path_factory):
    splits = {"train": split(0), "val": split(100), "test": split(200)}
    return synthetic.store(tmp_path_factory.mktemp("known") / "known.zarr", splits)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return tmp_path_factory.mktemp("runs")


@pytest.mark.parametrize("design", ["cumulative", "alone", "leave-one-out"])
def test_each_group_gains_its_share_of_the_variance_and_an_idle_one_nothing(known, runs, design):
    ablation = sb.ablate("linear", known, design=design, runs=runs)
    shares = {
        "temperature": (0.64, 0),
        "moisture": (0, 0.99),
        "surface-fluxes": (0.36, 0),
        "insolation": (0, 0),
    }
    assert [step.name for step in ablation.steps] == list(shares)[design != "leave-one-out" :]
    for step in ablation.steps:
        for name, share in zip(("Q1", "Q2"), shares[step.name], strict=True):
            gain = step.variables[name]
            assert gain.gain == pytest.approx(share, abs=0.04 if share else 0.003)
            assert (gain.sign == 1) == bool(share)
    assert ablation.split == "val"
    assert ablation.to_pandas().loc[design, "moisture", "Q2"].gain > 0.9

    last = ablation.steps[-1]
    others = ("sL",) if design == "alone" else ("sL", "qT", "SHF", "LHF")
    assert (last.reference.inputs, last.model.inputs) == (others, (*others, "SOLIN"))
    paired = sb.compare(last.results["model"][0], last.results["reference"][0]).skill
    assert (last.skill.low, last.skill.high) == pytest.approx((paired.low, paired.high))


def test_only_a_model_that_sees_distant_levels_learns_the_non_local_target(known):
    ablation = sb.ablate(
        "mlp", known, design="vertical", options={"hidden": [32], "dropout": 0},
        max_steps=100, learning_rate=0.03,
    )  # fmt: skip
    neighbours, *profiles = (step.variables for step in ablation.steps)
    assert neighbours["Q1"].reference > 0.95
    assert abs(neighbours["Q2"].model) < 0.05
    assert neighbours["Q2"].sign < 1
    for gains in profiles:
        assert gains["Q2"].low > 0.9
        assert abs(gains["Q1"].gain) < 0.02


@pytest.mark.parametrize(("baseline", "data"), [("mlp", "nonlocal-mini"), ("unet", "climsim-mini")])
@pytest.mark.parametrize(("mapping", "reach"), [("level-to-level", 0), ("neighbour-to-level", 1)])
def test_a_level_depends_on_the_shown_inputs_within_reach_and_on_nothing_else(
    baseline, data, mapping, reach
):
    store, folder = open_store(data), ModelFolder.find(baseline)
    spec = spec_of(store, store.track(None))
    shown, hidden, *_ = spec.inputs
    options = {"hidden": [8]} if baseline == "mlp" else {"widths": [8, 8]}
    build = restricted(Program.run(folder.code).attribute("build"), [shown], mapping)
    torch.manual_seed(0)
    inputs = {n: torch.randn(8, *shape, requires_grad=True) for n, shape in spec.inputs.items()}
    outputs = build(spec, **options)(inputs)
    assert {name: tuple(values.shape[1:]) for name, values in outputs.items()} == spec.targets
    for level in (0, 5, spec.levels - 1):
        output = next(iter(outputs.values()))[:, level].sum()
        own, other = torch.autograd.grad(
            output, [inputs[shown], inputs[hidden]], retain_graph=True, allow_unused=True
        )
        felt = own.abs().reshape(-1, spec.levels).sum(0) > 0
        assert felt.tolist() == [abs(each - level) <= reach for each in range(spec.levels)]
        assert other is None


def test_a_removed_input_does_not_get_in_through_a_constraint(known, tmp_path):
    (tmp_path / "model.yaml").write_text(
        "name: a\narchitecture: linear\nconstraints: [water]\ntraining: {method: ridge}"
    )
    ablation = sb.ablate(tmp_path, known, groups={"base": ["sL"], "moisture": ["qT"]})
    assert any("lacks the constraints water" in warning for warning in ablation.warnings)
    sides = {
        side: sb.load_model(paths[0].removesuffix(".val.json"))
        for side, paths in ablation.steps[0].results.items()
    }
    inputs = known.split("val").even_sample(8, known.tracks["standard"]).fields
    dry = {**inputs, "qT": inputs["qT"] - 0.01}
    same = {side: torch.equal(m(inputs)["Q2"], m(dry)["Q2"]) for side, m in sides.items()}
    assert same == {"model": False, "reference": True}


def test_a_removed_input_does_not_get_in_through_a_derived_one():
    store = open_store("mesoscale-flux-mini")
    groups = {"base": ["U", "CAPE"], "humidity": ["Q"]}
    (pair,) = plan(store, "no-omega", groups, ["alone"])
    assert (pair.reference.inputs, pair.model.inputs) == (("U",), ("U", "Q", "CAPE"))
    assert "CAPE is computed from T, Q" in pair.notes[0]
    assert (
        "CAPE is computed from the whole"
        in plan(store, "no-omega", groups, ["vertical"])[0].notes[0]
    )
    with pytest.raises(sb.UserError, match="'cape' is computed from"):
        plan(store, "no-omega", {"base": ["U"], "cape": ["CAPE"], "humidity": ["Q"]}, ["alone"])


@pytest.mark.parametrize("data", MINIS)
def test_the_default_groups_share_out_each_tracks_inputs(data):
    store = open_store(data)
    task = get_task(store.task.name)
    assert {name for names in task.input_groups.values() for name in names} <= set(task.variables)
    for track, inputs in store.tracks.items():
        groups = input_groups(store, track, None)
        assert sorted(name for names in groups.values() for name in names) == sorted(inputs)
        assert plan(store, track, groups, ["cumulative", "alone", "leave-one-out", "vertical"])


def test_seeds_that_disagree_widen_the_interval():
    draws = np.append(0, np.linspace(-0.02, 0.02, 1001))
    references = [np.zeros_like(draws)] * 3
    steady = Gain.of([draws + 0.1] * 3, references)
    assert (steady.low, steady.high, steady.sign) == pytest.approx((0.081, 0.119, 1))
    lucky = Gain.of([draws + gain for gain in (0.05, 0.1, 0.15)], references)
    half = np.hypot(0.019, 4.3027 * 0.05 / 3**0.5)
    assert (lucky.low, lucky.high, lucky.sign) == pytest.approx((0.1 - half, 0.1 + half, 0), 1e-3)


def test_an_interrupted_ablation_trains_only_what_is_left(known, cli, monkeypatch, tmp_path):
    out, trained, train = tmp_path / "ablation.json", [], harness.train
    command = ["ablate", "mlp", "--data", known.location, "--out", out, "--seeds", 2]
    command += ["--group", "base=sL", "--group", "flux=LHF, SHF", "--max-steps"]

    def counted(*arguments, **keywords):
        trained.append(keywords["seed"])
        if len(trained) == 3:
            raise KeyboardInterrupt
        return train(*arguments, **keywords)

    monkeypatch.setattr(harness, "train", counted)
    assert cli(*command, 3)[0] != 0
    assert not out.exists()
    code, text, log = cli(*command, 3, "--json")
    assert (code, trained) == (0, [0, 0, 1, 1, 1])
    assert "Model 4 of 4" in log
    assert json.loads(text) == json.loads(out.read_text())
    skill = json.loads(text)["steps"][0]["skill"]
    assert len(set(skill["by_seed"])) == 2
    assert f"{skill['gain']:.3f} [{skill['low']:.3f}, {skill['high']:.3f}]" in cli(*command, 3)[1]
    assert len(trained) == 5
    cli(*command, 1, "--seeds", 1)
    assert len(trained) == 7


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--design", "alon"], "Did you mean 'alone'"),
        (["--design", "vertical"], "such as mlp"),
        (["--design", "vertical", "--group", "a=PS"], "three levels"),
        (["--group", "a=T"], "two groups"),
        (["--group", "T"], "a name and inputs"),
        (["--group", "a=T", "--group", "a=Q"], "own name"),
        (["--group", "a=T", "--group", "b=Q,T"], "T is given twice"),
        (["--group", "a=T", "--group", "b=OMEGA"], "--track with-omega"),
        (["--group", "a=T", "--group", "b=OMEGAT_Flux"], "Unknown input"),
        (["--seeds", 0], "1 or more"),
        (["--max-steps", 0], "max_steps"),
        (["--split", "tset"], "no 'tset' split"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(refused, home, arguments, words):
    assert words in refused("ablate", "linear", "--data", "mesoscale-flux-mini", *arguments)
    assert not (home / "ablations").exists()
