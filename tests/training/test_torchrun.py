"""Two processes under torchrun against one."""

import os
import subprocess
import sys

import pytest

import subgridbench as sb

# torchrun's own store would listen on every interface, so it is handed one on the loopback.
LAUNCH = """
import socket, sys
from torch.distributed import TCPStore, run
listener = socket.create_server(("127.0.0.1", 0))
port = listener.getsockname()[1]
store = TCPStore("127.0.0.1", port, 1, True, multi_tenant=True, master_listen_fd=listener.detach())
hosts = ["--master-addr=127.0.0.1", f"--master-port={port}", "--local-addr=127.0.0.1"]
run.main([*hosts, "--nproc-per-node=2", *sys.argv[1:]])
"""
SCRIPT = """
import os, sys
from pathlib import Path
import subgridbench as sb
from subgridbench.cli.main import main
from subgridbench.training import descent

data, out, rank = sys.argv[1], Path(sys.argv[2]), os.environ["RANK"]
main_only = ["train", "mlp", "--data", data, "--epochs", "15", "--out", str(out / "command")]
try:
    main(main_only)
except SystemExit as stop:
    assert not stop.code
try:
    sb.train("mlp", data, out=out / "command")
except sb.UserError as error:
    (out / f"refusal-{rank}").write_text(str(error))

plain = {"options": {"hidden": [16], "dropout": 0.0}, "epochs": 6, "average": 0.5}
update = descent._update
def interrupted(objective, window, optimiser, rate, state, *more):
    (out / f"rows-{rank}").write_text(str(len(window[0])))
    if state.step == 13:
        raise KeyboardInterrupt
    update(objective, window, optimiser, rate, state, *more)
descent._update = interrupted
try:
    sb.train("mlp", data, out=out / "resumed", **plain)
except KeyboardInterrupt:
    descent._update = update
sb.train("mlp", data, out=out / "resumed", **plain)
sb.train("mlp", data, out=out / "plain", **plain)
sb.train("linear", data, out=out / "linear")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_two_ranks_reach_the_skill_of_one_process_and_resume(toy, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    run = subprocess.run(
        [sys.executable, "-c", LAUNCH, tmp_path / "script.py", toy.location, tmp_path],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("Wrote") == 1
    assert "on 2 x " in run.stdout
    assert run.stderr.count("Resuming from step 12") == 1
    for rank in "01":
        assert "--overwrite" in (tmp_path / f"refusal-{rank}").read_text()
        assert (tmp_path / f"rows-{rank}").read_text() == "144"  # half of a batch of 288

    def skill(folder):
        return sb.evaluate(folder, toy, only="offline").skill.value

    one = skill(sb.train("mlp", toy, out=tmp_path / "one", epochs=15, max_steps=None))
    assert one > 0.6
    assert skill(tmp_path / "command") == pytest.approx(one, abs=0.01)
    uninterrupted = (tmp_path / "plain" / "weights.safetensors").read_bytes()
    assert (tmp_path / "resumed" / "weights.safetensors").read_bytes() == uninterrupted
    linear = skill(sb.train("linear", toy, out=tmp_path / "one-linear"))
    assert skill(tmp_path / "linear") == pytest.approx(linear, abs=1e-6)
