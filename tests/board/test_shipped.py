"""The shipped board and weights. `make board` rebuilds them."""

import shutil
from pathlib import Path
from statistics import fmean

import pytest

import subgridbench as sb
from entries import edit, put, scale_errors, with_errors
from subgridbench.board.checker import Checker
from subgridbench.board.columns import columns_of
from subgridbench.board.entry import Entry, entry_files
from subgridbench.board.rescore import Rescorer
from subgridbench.board.standings import load_board
from subgridbench.board.verify import verify_board
from subgridbench.data.store import open_store
from subgridbench.locations import content
from subgridbench.models.card import Override
from subgridbench.models.loading.folder import ModelFolder
from subgridbench.models.loading.identity import model_hash
from subgridbench.report.page import report_sections
from synthetic import ANY_TRACK

BOARD = content("leaderboard")
EMBEDDED = ("mesoscale-flux-mini", "climsim-mini", "aquaplanet-mini", "nonlocal-mini")
WEIGHTS = sorted(content("baselines").glob("*/trained/*/*"))


@pytest.fixture
def copied(tmp_path):
    """Copy a shipped entry, without its status, to a board that a test may change."""

    def copy(place):
        file = tmp_path / "board" / "results" / f"{place}.json"
        file.parent.mkdir(parents=True, exist_ok=True)
        return shutil.copy(BOARD / "results" / f"{place}.json", file)

    return copy


def first_seed(path):
    """The hash and skill of the model whose weights may ship."""
    result = Entry.load(path).result
    first = result.seeds[0] if result.seeds else None
    return (first.sha256, first.skill) if first else (result.model.sha256, result.skill.value)


def test_every_baseline_is_ranked_on_every_dataset_and_mlp_on_every_track():
    ranked = {
        (table.dataset, table.track, row.slug): row
        for table in load_board(BOARD).tables
        for row in table.rows
        if row.rank
    }
    tracks = {name: list(open_store(name).tracks) for name in EMBEDDED}
    for data, own in (tracks | {"climsim-lite": ["standard", "v1"]}).items():
        assert {(data, track, "mlp") for track in own} <= set(ranked)
        for name in set(ANY_TRACK) - {"heteroscedastic", "rnn-closed"}:  # for climsim alone
            columns = ranked[data, own[0], name].columns
            several = name not in ("climatology", "linear")
            assert columns.seeds == (3 if several else 1)
            coupled = ranked[data, own[0], name].summary.coupled
            assert coupled.online_protocol == "month" or not data.startswith("climsim")
            assert (columns.warm_skill is not None) == (data == "climsim-mini")
    assert all(row.columns.blow_up_share is not None for row in ranked.values())
    untimed = {name for (_, _, name), row in ranked.items() if not row.columns.columns_per_second}
    assert untimed <= {"heteroscedastic"}  # it has not been on the machine that timed the others


@pytest.mark.parametrize("data", ["climsim-mini", "climsim-lite"])
def test_the_verdict_tells_networks_that_crash_from_those_that_do_not(data):
    warned = {True: [], False: []}
    for file in (BOARD / "results" / data / "standard").glob("*.json"):
        result = Entry.load(file).result
        for seed in result.seeds:
            if seed.coupled_days is not None:
                crashed = seed.coupled_days < result.stability.coupled.days
                warned[crashed].append(seed.verdict == "unstable")
    assert fmean(warned[True]) > 0.5 > fmean(warned[False])


def test_the_hosts_own_physics_ranks_online_and_shows_no_column_tests():
    result = Entry.load(BOARD / "results/aquaplanet-mini/host-physics/host-physics.json").result
    assert (result.online.ranked, result.online.checks) == (True, {})
    assert (columns_of(result).error_ratio, columns_of(result).verdict) == (None, None)
    sections = report_sections(result)
    assert not any(sections["Stability"])
    assert any(sections["Coupled run"])


def test_an_entrys_file_opens_as_its_result():
    file = BOARD / "results/aquaplanet-mini/standard/linear.json"
    assert sb.Result.load(file).to_dict() == Entry.load(file).result.to_dict()


def test_every_entry_passes_the_checks_that_run_no_model(tmp_path):
    board = shutil.copytree(BOARD, tmp_path / "board")
    assert {outcome.file: outcome.faults for outcome in verify_board(board) if outcome.faults} == {}


def test_one_wild_prediction_ranks_last_among_the_shipped_entries(tmp_path):
    data, board = "aquaplanet-mini", tmp_path / "board"
    shutil.copytree(BOARD / "results" / data, board / "results" / data)
    result = Entry.load(BOARD / "results" / data / "standard" / "climatology.json").result
    spike = [3e4 if block == 5 else 1 for block in range(result.bootstrap.blocks)]
    put(board, with_errors(result, spike), "wild")
    *_, wild = rows = load_board(board).tables[0].rows
    assert (wild.slug, wild.rank) == ("wild", len(rows))
    assert wild.entry.result.skill.high < 0.05


def test_the_weights_are_small_and_are_those_of_the_entries_and_of_today_s_recipes():
    assert 0 < sum(file.stat().st_size for path in WEIGHTS for file in path.iterdir()) <= 19.2e6
    for path in WEIGHTS:
        name, _, data, track = path.parts[-4:]
        folder, entry = ModelFolder.find(path), BOARD / "results" / data / track / f"{name}.json"
        assert model_hash(folder.load()) == first_seed(entry)[0]
        trained = folder.card.trained
        recipe = ModelFolder.find(name).card.resolve(trained.task, trained.size, Override())
        assert recipe.training == folder.card.training, path
        assert recipe.options == folder.card.options, path


def test_a_shipped_entry_is_reproduced(copied):
    (outcome,) = verify_board(
        files=[copied("mesoscale-flux-mini/no-omega/linear")], rescorer=Rescorer()
    )
    assert (outcome.faults, outcome.status) == ([], "re-scored")


@pytest.mark.parametrize("name", ["mlp-multistep", "mlp"])
def test_of_a_set_the_shipped_seed_is_reproduced_but_earns_no_status(copied, name):
    file = copied(f"mesoscale-flux-mini/no-omega/{name}")
    (outcome,) = verify_board(files=[file], rescorer=Rescorer())
    assert (outcome.faults, outcome.status) == ([], "self-reported")
    assert outcome.done == ["re-scored the first of its 3 seeds"]


@pytest.mark.parametrize("claim", [{"skill": 0.9}, {"sha256": "0" * 64}, {"verdict": "stable"}])
def test_a_wrong_claim_about_the_shipped_seed_is_found(claim):
    entry = Entry.load(BOARD / "results/mesoscale-flux-mini/no-omega/mlp.json")
    entry.result.seeds[0] = entry.result.seeds[0].model_copy(update=claim)
    (fault,) = Rescorer().rescore(entry, BOARD, open_store("mesoscale-flux-mini"))
    assert f".{next(iter(claim))} is" in fault


def test_a_shipped_entry_is_retrained_and_fails_once_edited(copied):
    file = copied("mesoscale-flux-mini/no-omega/linear")
    (outcome,) = verify_board(files=[file], rescorer=Rescorer(), retrain=True)
    assert (outcome.faults, outcome.status) == ([], "retrained")
    shutil.rmtree(file.parents[3] / "verified")
    edit(file, lambda result: scale_errors(result, 0.99))
    (outcome,) = verify_board(files=[file], rescorer=Rescorer())
    assert any("scoring it again gives" in fault for fault in outcome.faults)


def test_another_model_cannot_take_a_baseline_s_entry(copied):
    file = copied("mesoscale-flux-mini/no-omega/linear")
    edit(file, lambda result: result["model"].update(sha256="0" * 64))
    (outcome,) = verify_board(files=[file], rescorer=Rescorer())
    assert "the model's hash is" in outcome.faults[0]


def test_a_baseline_s_name_stands_for_its_weights_only_on_their_dataset(toy, tmp_path):
    data = "aquaplanet-mini"
    _, skill = first_seed(BOARD / "results" / data / "standard" / "unet.json")
    by_path = content("datasets") / data / "data.zarr"
    assert sb.evaluate("unet", by_path, only="offline").skill.value == pytest.approx(
        skill, abs=1e-4
    )
    assert sb.export("linear", tmp_path / "linear.pt", data=data).exists()
    linear = Entry.load(BOARD / "results" / data / "standard" / "linear.json").result
    one = {"batch_sizes": [8], "precisions": ["fp32"], "backends": ["eager"], "seconds": 0.01}
    assert sb.measure_speed("linear", data, **one).model.name == "linear"
    assert sb.explain_model("linear", data, samples=4).model_sha256 == linear.model.sha256
    for where, track in ((toy, None), ("nonlocal-mini", "column")):
        with pytest.raises(sb.UserError, match="unet is not trained"):
            sb.evaluate("unet", where, track=track)


def failures(file, change):
    edit(file, change)
    entry = Entry.load(file)
    return " ".join(Checker().faults(entry, file.parents[3]))


@pytest.mark.parametrize("hidden", [False, True])
def test_a_result_cannot_move_to_a_track_with_fewer_inputs(copied, hidden):
    def relabel(result):
        result["dataset"]["track"] = "standard"
        if hidden:
            result["model"]["trained"]["track"] = "standard"

    found = failures(copied("climsim-mini/expanded/mlp"), relabel)
    assert ("no earlier targets" if hidden else "trained on the track 'expanded'") in found


def test_a_stencil_cannot_pass_for_a_single_column(copied):
    found = failures(copied("nonlocal-mini/3x3/mlp"), lambda r: r["dataset"].update(track="column"))
    assert "lacks the neighbours'" in found


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda run: run["rmse"]["state_t"].update(model=0.01),
            "bias",
        ),
        (lambda run: run.update(zonal_mean_bias=None), "no map"),
        (lambda run: run.update(days=365, days_survived=365), "each day that it survived"),
        (lambda run: run.update(window_days=365), "more days than it ran"),
    ],
)
def test_an_edited_coupled_run_of_an_earlier_release_fails(tmp_path, change, message):
    board = shutil.copytree(Path(__file__).parents[1] / "formats/board-1", tmp_path / "board")
    (file,) = entry_files(board)
    assert failures(file, lambda result: None) == ""
    assert message in failures(file, lambda result: change(result["stability"]["coupled"]))
