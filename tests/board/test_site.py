import json
import os
import signal
import socket
import threading
from urllib.request import ProxyHandler, build_opener

import pytest

from site_boards import CPU, GPU, add, record_speed, result, speed
from subgridbench.board.site import server
from subgridbench.board.site.overall import overall
from subgridbench.board.site.speed_history import speed_history
from subgridbench.board.site.summary import machine_label, table_summary
from subgridbench.board.standings import load_board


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


def test_the_history_keeps_machines_apart_and_runs_in_order(tmp_path):
    for day, rate, hardware in ((3, 30, CPU), (1, 10, CPU), (2, 9000, GPU)):
        record_speed(tmp_path, "mlp", day, rate, hardware)
    cpu, gpu = speed_history([tmp_path])
    assert [run["columns_per_second"] for run in cpu["series"][0]["runs"]] == [10, 30]
    assert gpu["label"].startswith("GPU: Test card")
    assert "toy (simulated)" in json.dumps(gpu)
