import json
import os
import re
import shutil
import signal
import socket
import threading
from urllib.request import ProxyHandler, build_opener

import pytest

import subgridbench as sb
from site_boards import CPU, GPU, add, record_speed, result, speed
from subgridbench.board.site import server
from subgridbench.board.site.build import build_site
from subgridbench.board.site.overall import overall
from subgridbench.board.site.summary import machine_label, table_summary
from subgridbench.board.standings import load_board
from subgridbench.models.trained import Trained
from synthetic import Function, relaxation


@pytest.fixture
def root(tmp_path):
    add(tmp_path / "board", "first", result(0.5))
    return tmp_path / "board"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_build_replaces_the_one_before(root, tmp_path, cli):
    site = tmp_path / "site"
    assert cli("board", "build", "--board", root, "--out", site)[0] == 0
    add(root, "second", result(0.6))
    next(root.rglob("first.json")).unlink()
    code, out, _ = cli("board", "build", "--board", root, "--out", site)
    assert (code, "1 entry" in out) == (0, True)
    assert [path.name for path in (site / "entries").rglob("*.json")] == ["second.json"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["board", "home", "site"]


def test_a_build_deletes_nothing_that_it_did_not_write(root, tmp_path, cli, refused):
    (theirs := tmp_path / "theirs").mkdir()
    (theirs / "index.html").write_text("mine")
    assert "something else" in refused("board", "build", "--board", root, "--out", theirs)
    cli("board", "build", "--board", root, "--out", site := tmp_path / "site")
    (site / "assets" / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    assert "assets/notes.txt" in refused("board", "build", "--board", root, "--out", site)
    assert "reads" in refused("board", "build", "--board", root, "--out", root / "speed" / "site")
    assert contents(tmp_path) == before


def test_a_build_keeps_the_manual_whichever_was_built_first(root, tmp_path, cli, refused):
    (manual := tmp_path / "site" / "manual").mkdir(parents=True)
    (manual / "index.html").write_text("the manual")
    build = "board", "build", "--board", root, "--out", manual.parent
    (notes := manual.parent / "notes.txt").write_text("mine")
    assert "notes.txt" in refused(*build)
    notes.unlink()
    for _ in range(2):
        assert cli(*build)[0] == 0
        assert contents(manual) == {manual / "index.html": b"the manual"}
        assert (manual.parent / "index.html").is_file()


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_serve_cleans_up_when_it_is_terminated(root, cli, home, monkeypatch):
    def terminate(self):
        assert list((home / "scratch").iterdir())
        assert callable(signal.getsignal(signal.SIGTERM))
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(server.ThreadingHTTPServer, "serve_forever", terminate)
    assert cli("board", "serve", "--board", root, "--port", 0)[0] == 128 + signal.SIGTERM
    assert not list((home / "scratch").iterdir())


def test_a_bad_entry_is_named_and_the_rest_are_built(root, tmp_path, cli):
    odd = result(0.4)
    odd.variables["unheard_of"] = odd.variables["Q1"]
    add(root, "odd", odd)
    add(root, "cut", result(0.3)).write_text("{")
    code, out, _ = cli("board", "build", "--board", root, "--out", site := tmp_path / "site")
    assert (code, "odd.json" in out, "cut.json" in out) == (0, True, True)
    assert sorted(path.stem for path in (site / "entries").rglob("*.json")) == ["first", "odd"]
    assert "do not fit" in (site / "data/entries/toy/standard/odd.js").read_text()
    assert "MIT License" in (site / "assets/plotly.LICENSE.txt").read_text()


def test_a_failed_build_leaves_the_earlier_site(root, tmp_path, cli, refused):
    cli("board", "build", "--board", root, "--out", site := tmp_path / "site")
    before = contents(site)
    (root / "speed").mkdir()
    (root / "speed" / "bad.json").write_text("{}")
    assert "bad.json" in refused("board", "build", "--board", root, "--out", site)
    assert contents(site) == before
    assert not list(tmp_path.glob(".site*"))


def test_a_build_that_runs_out_of_space_names_the_site(root, tmp_path, refused):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, limits[1]))
    try:
        error = refused("board", "build", "--board", root, "--out", tmp_path / "pages")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"Cannot write {tmp_path / 'pages'}:" in error


def test_serve_listens_on_loopback_and_cleans_up(root, cli, home, monkeypatch):
    seen = {}

    def serve_one_page(self):
        seen["host"] = self.server_address[0]
        (thread := threading.Thread(target=self.handle_request)).start()
        address = f"http://127.0.0.1:{self.server_port}/data/board.js"
        with build_opener(ProxyHandler({})).open(address, timeout=60) as answer:
            seen["text"] = answer.read().decode()
        thread.join()
        raise KeyboardInterrupt

    monkeypatch.setattr(server.ThreadingHTTPServer, "serve_forever", serve_one_page)
    code, out, _ = cli("board", "serve", "--board", root, "--port", 0)
    assert (code, seen["host"]) == (0, "127.0.0.1")
    assert "http://127.0.0.1:" in out
    assert "toy/standard/first" in seen["text"]
    assert not list((home / "scratch").iterdir())


def test_a_port_in_use_is_refused(root, refused):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert "--port" in refused("board", "serve", "--board", root, "--port", port)


def test_the_front_is_of_ranked_entries_on_one_machine(tmp_path):
    add(tmp_path, "skilful", result(0.7, timed=speed(10)))
    add(tmp_path, "quick", result(0.3, timed=speed(1000)))
    add(tmp_path, "beaten", result(0.2, timed=speed(1000)))
    add(tmp_path, "on-gpu", result(0.6, timed=speed(1e6, GPU)))
    add(tmp_path, "unranked", result(0.9, timed=speed(1e5), split="val"))
    add(tmp_path, "untimed", result(0.8))
    summary = table_summary(load_board(tmp_path).tables[0])
    assert {row["name"] for row in summary["rows"] if row["front"]} == {
        "skilful",
        "quick",
        "on-gpu",
    }
    assert summary["machines"] == ["CPU: Test chip (1 thread)", "GPU: Test card"]


def test_a_cpu_time_is_labelled_so_whatever_the_hardware_is_called():
    assert machine_label("cpu", "NVIDIA H100") == "CPU: NVIDIA H100"


def test_an_overall_rank_needs_every_task_and_keeps_real_data_apart(tmp_path):
    skills = {"a": (0.8, 0.6), "b": (0.6, 0.8), "c": (0.1, 0.1), "lacking": (0.4, None)}
    for name, (one, other) in skills.items():
        add(tmp_path, name, result(one))
        if other:
            add(tmp_path, name, result(other, data="clouds", task="climsim"))
    add(tmp_path, "c", result(0.9, data="real", task="climsim", simulated=False))
    add(tmp_path, "c", result(0.9, data="clouds", task="climsim", track="v1"))
    add(tmp_path, "lacking", result(0.4, data="clouds", task="climsim"), authors=["Another"])
    simulated, real = overall(load_board(tmp_path).tables)
    assert (real["tables"], real["models"]) == ([{"data": "real", "track": "standard"}], [])
    assert [(m["rank"], m["tied"], m["mean_rank"], m["outside"]) for m in simulated["models"]] == [
        (1, True, 1.5, []),
        (1, True, 1.5, []),
        (3, False, 4, []),
        (None, False, None, ["no entry on the task aquaplanet"]),
        (None, False, None, ["no entry on the task climsim"]),
    ]


def history(root, site):
    build_site(site, root)
    text = (site / "data" / "history.js").read_text().removeprefix('receive("history",')
    return json.loads(json.loads(text.removesuffix(");\n")))


def test_the_history_has_records_and_entries_in_order_with_their_ratios(tmp_path):
    timed, disturbed = result(0.5, timed=speed(40)), result(0.4, timed=speed(1))
    timed.created, timed.speed.reference_columns_per_second = "2026-01-04T00:00:00Z", 160
    disturbed.speed.disturbed = "the machine was busy"
    add(root := tmp_path / "board", "mine", timed)
    add(root, "busy", disturbed)
    for day, rate, hardware in ((3, 30, CPU), (1, 10, CPU), (2, 9000, GPU)):
        record_speed(root, "other", day, rate, hardware, reference=None if day == 1 else 300)
    runs = history(root, tmp_path / "site")
    assert [(r["columns_per_second"], r["reference_ratio"], r["entry"]) for r in runs] == [
        (10, None, None),
        (9000, 30, None),
        (30, 0.1, None),
        (40, 0.25, "toy/standard/mine"),
    ]
    assert [run["machine"] == runs[0]["machine"] for run in runs] == [True, False, True, True]
    assert {run["data"] for run in runs} == {"toy (simulated), track standard"}


def test_a_record_finds_its_entry_by_weights_and_then_by_name_and_size(tmp_path):
    root, trained = tmp_path / "board", dict.fromkeys(Trained.model_fields, "1")
    trained |= dict.fromkeys(("seed", "steps", "val_loss", "seconds"), 1)
    for name, size in (("rnn", "quick"), ("rnn-best", "best"), ("Mine", "quick")):
        made = result(0.5)
        made.model.name, made.model.sha256 = "rnn", f"hash of {name}"
        made.model.trained = Trained(**trained | {"size": size})
        add(root, name, made)
    cases = [("rnn", "quick", "new"), ("rnn", "best", "new"), ("rnn", "quick", "hash of Mine")]
    cases += [("Mine", None, "new"), ("unheard-of", "quick", "new")]
    for day, (name, size, sha256) in enumerate(cases, start=1):
        record_speed(root, name, day, 10, size=size, sha256=sha256)
    runs = history(root, tmp_path / "site")
    assert [run["model"] for run in runs] == ["rnn", "rnn-best", "Mine", "Mine", "unheard-of"]
    assert [bool(run["remarks"]) for run in runs] == [True, True, False, True, False]


def test_a_record_reaches_the_site_from_where_speed_puts_it(toy, tmp_path, home, monkeypatch):
    model, root = Function(relaxation), tmp_path / "board"
    add(root, "My model", sb.evaluate(model, toy, only="offline"))
    how = {"backends": ["eager"], "precisions": ["fp32"], "batch_sizes": [8], "seconds": 0.01}
    report = sb.measure_speed(model, toy, record=True, **how)
    record_speed(home, "of no entry", 1, 10)
    (run,) = history(root, tmp_path / "site")
    rate = report.variants[0].on_device.columns_per_second
    assert (run["model"], run["columns_per_second"]) == ("My model", rate)
    assert run["reference_ratio"] == pytest.approx(rate / report.reference_columns_per_second)
    shutil.copytree(home / "speed", root / "speed")  # once it is shared, it still counts once
    assert [run["model"] for run in history(root, tmp_path / "site")] == ["of no entry", "My model"]
    shutil.rmtree(root / "speed")
    monkeypatch.setattr("subgridbench.board.standings.board_roots", lambda _: [root])
    assert len(history(None, tmp_path / "site")) == 2


def test_the_site_links_to_a_manual_and_a_repository_that_it_has(root, tmp_path, cli, refused):
    build = "board", "build", "--board", root, "--out", (site := tmp_path / "site")
    cli(*build)
    assert not re.findall('href="(?:manual|http)', (site / "index.html").read_text())
    (site / "manual").mkdir()
    (site / "manual" / "index.html").write_text("the manual")
    assert "not a web address" in refused(*build, "--repository", "example.org/repo")
    cli(*build, "--repository", "https://example.org/repo")
    links = set(re.findall('href="((?:manual|http).*?)"', (site / "index.html").read_text()))
    assert links == {"manual/index.html", "manual/submit.html", "https://example.org/repo"}
