"""`prepare` and `train` in a process that is killed, runs out of disk, or meets another run."""

import errno
import os
import re
import shutil
import signal
import sys
import threading

import pytest

import archive_files
import subgridbench as sb
from subgridbench.atomic import write_text
from subgridbench.cli.main import main
from subgridbench.data.store import named_location, open_store
from subgridbench.data.verify import verify
from subgridbench.sources.prepare import prepare

resource = pytest.importorskip("resource", reason="needs fork and POSIX limits")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
POINTS = 6


@pytest.fixture(autouse=True)
def _no_bytecode(monkeypatch):
    """Under a limit on file size, an import would leave a truncated .pyc that breaks later runs."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)


def start(arguments, root, at_change):
    """Run a command in a child, calling `at_change(n)` before its nth change under `root`."""
    if child := os.fork():
        return child
    count, lock = 0, threading.RLock()

    def hook(event, details):
        nonlocal count
        writes = event == "open" and isinstance(details[2], int) and details[2] & os.O_CREAT
        changes = writes or event in ("os.rename", "os.mkdir", "shutil.rmtree")
        if changes and str(root) in str(details[0]):
            with lock:
                count += 1
                at_change(count)

    code = 1
    try:
        sys.addaudithook(hook)
        main([str(argument) for argument in arguments])
    except SystemExit as stop:
        code = stop.code
    finally:
        os._exit(code)


def wait(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def run(arguments, root, at_change=lambda count: None):
    return wait(start(arguments, root, at_change))


@pytest.fixture(params=["prepare", "train"])
def job(request, toy, tmp_path, home, monkeypatch):
    """A command, the folder under which it writes, its product, and that product's identity."""
    if request.param == "train":
        folder = tmp_path / "net"
        folder.mkdir()
        (folder / "model.yaml").write_text(
            "name: net\narchitecture: mlp\noptions: {hidden: [512], dropout: 0.2}\n"
            "training: {max_steps: 4}\n"
        )
        sb.train(folder, toy, out=tmp_path / "warm")  # so that no child has to import the optimiser
        out = home / "net"
        command = ["train", folder, "--data", toy.location, "--out", out]
        return command, out, lambda: (out / "weights.safetensors").read_bytes()
    folder, out = archive_files.write_ng_aqua(tmp_path / "raw", times=4), named_location("ng-aqua")
    monkeypatch.setattr("subgridbench.data.split.SAMPLES_PER_CHUNK", 1)
    prepare("ng-aqua", folder)  # so that no child has to build the table of units
    shutil.rmtree(home)

    def fingerprint():
        verify(store := open_store(out))
        return store.metadata.fingerprint

    return ["data", "prepare", "ng-aqua", "--source", folder], out, fingerprint


def changes_of(command, home):
    reader, writer = os.pipe()
    assert run(command, home, lambda count: os.write(writer, b".")) == 0
    os.close(writer)
    with os.fdopen(reader, "rb") as pipe:
        return len(pipe.read())


def test_a_run_killed_or_out_of_disk_at_any_point_resumes_to_the_same_result(job, home):
    command, out, identity = job
    total, expected = changes_of(command, home), identity()

    def kill():
        os.kill(os.getpid(), signal.SIGKILL)

    def fill():
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    points = [*range(3, total - 2, total // POINTS), total - 1, total]
    faults = [(point, kill, -signal.SIGKILL) for point in points]
    for point, fault, code in [*faults, *((point, fill, 2) for point in points[2::3])]:
        shutil.rmtree(home)
        assert run(command, home, lambda n, p=point, f=fault: n >= p and f()) == code, point
        if not out.exists():
            assert run(command, home) == 0, point
        assert identity() == expected, point


def test_a_write_that_fails_midway_leaves_the_old_result(job, home):
    command, _, identity = job
    assert run(command, home) == 0
    expected = identity()

    limit = 30_000 if command[0] == "train" else 6000

    def small_disk(count):
        """Python ignores the signal that comes with this limit, so a write just fails."""
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    assert run([*command, "--overwrite"], home, small_disk) == 2
    assert identity() == expected
    assert run([*command, "--overwrite"], home) == 0
    assert identity() == expected


def test_a_second_run_into_one_path_is_refused_and_the_first_is_unharmed(job, home, refused):
    command, _, identity = job
    total, expected = changes_of(command, home), identity()
    shutil.rmtree(home)
    first = start(command, home, lambda n: n == total // 2 and os.kill(os.getpid(), signal.SIGSTOP))
    os.waitpid(first, os.WUNTRACED)
    try:
        assert "Another run is writing" in refused(*command)
    finally:
        os.kill(first, signal.SIGCONT)
    assert wait(first) == 0
    assert identity() == expected


def test_a_file_that_is_too_large_is_named(tmp_path, refused, toy):
    limits, path = resource.getrlimit(resource.RLIMIT_FSIZE), tmp_path / "model"
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))
    try:
        message = refused("train", "climatology", "--data", toy.location, "--out", path)
        with pytest.raises(OSError, match=r"too large.*result\.json'$"):
            write_text(tmp_path / "result.json", "0" * 600)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert re.search(
        rf"Cannot write {re.escape(str(tmp_path))}\S*model\S*: File too large", message
    )


def test_prepare_builds_a_damaged_store_again(tmp_path, cli):
    folder = archive_files.write_ng_aqua(tmp_path / "raw", times=4)
    command = "data", "prepare", "ng-aqua", "--source", folder
    prepare("ng-aqua", folder)
    assert "already prepared" in cli(*command)[2]
    chunk = next(p for p in (named_location("ng-aqua") / "test/Q1/c").rglob("*") if p.is_file())
    whole = chunk.read_bytes()
    chunk.write_bytes(whole[:-9])
    code, _, err = cli(*command)
    assert (code, "damaged, so" in err, chunk.read_bytes()) == (0, True, whole)
