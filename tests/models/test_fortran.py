"""The folder for a Fortran model. SUBGRIDBENCH_FTORCH may name an installation of FTorch."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import subgridbench as sb
from subgridbench.data.store import open_store
from subgridbench.models.export.fortran.interface import _identifier
from subgridbench.models.spec import flatten
from subgridbench.tasks.coupler import SPIN_UP_CALLS
from synthetic import Function, relaxation

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning")
needs_gfortran = pytest.mark.skipif(not shutil.which("gfortran"), reason="needs gfortran")
CASES = [
    ("mlp", "climsim-mini", "standard"),
    ("rnn-memory", "aquaplanet-mini", "standard"),
    ("mlp", "nonlocal-mini", "3x3"),
]


def run(*command, cwd):
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)


def compiled(folder, program="driver.f90"):
    sources = [Path(__file__).with_name("stand_in_ftorch.f90"), *folder.glob("*_net.f90"), program]
    done = run("gfortran", "-std=f2008", "-fcheck=all", *sources, "-o", "program", cwd=folder)
    assert done.returncode == 0, done.stderr
    return folder / "program"


def pythons_calls(folder, store, track):
    """What Python sends the file and gets back in each call, for the driver's columns."""
    model = sb.load_model(folder)
    spec, file = model.spec, torch.jit.load(folder / "model.pt")
    batch = store.split("val").even_sample(32, spec.inputs, store.stencil(track), 4)
    shapes = {entry.name: spec.inputs[entry.name] for entry in model.layout.inputs}
    inputs = flatten(batch.inputs(list(shapes)), shapes)
    state = torch.zeros(len(batch), sum(int(np.prod(shape)) for shape in model.state.values()))
    sent, replies = [], []
    for _ in range(1 + SPIN_UP_CALLS * bool(model.state)):
        sent.append(torch.cat([inputs, state], 1))
        replies.append(file(sent[-1]).detach())
        state = replies[-1][:, spec.output_size :]
    return (torch.stack(each).transpose(1, 2).numpy().copy() for each in (sent, replies))


@needs_gfortran
@pytest.mark.parametrize(
    ("name", "data", "track"), [pytest.param(*CASES[0], marks=pytest.mark.exhaustive), *CASES[1:]]
)
def test_fortran_packs_and_unpacks_as_python_does(tmp_path, name, data, track):
    folder = sb.export(name, tmp_path / "out", format="fortran", data=data, track=track)
    sent, replies = pythons_calls(folder, open_store(data), track)
    replies.tofile(folder / "replies.bin")
    done = run(program := compiled(folder), cwd=folder)
    assert (done.returncode, "Passed. A call on 32 columns" in done.stdout) == (0, True)
    assert np.array_equal(np.fromfile(folder / "sent.bin", np.float32), sent.ravel())
    for wrong in (1.001 * replies, np.full_like(replies, np.nan)):
        wrong.tofile(folder / "replies.bin")
        done = run(program, cwd=folder)
        assert (done.returncode, "FAILED" in done.stdout) == (1, True)


def test_the_drivers_columns_are_the_datasets_own_in_both_hemispheres(tmp_path):
    folder = sb.export("linear", tmp_path, format="fortran", data="nonlocal-mini", track="3x3")
    _, *parts = re.split(r"^([A-Za-z]\w*)$", (folder / "check_columns.txt").read_text(), flags=re.M)
    arrays = {n: np.array(v.split(), "f4") for n, v in zip(parts[::2], parts[1::2], strict=True)}
    val = sb.open_dataset("nonlocal-mini", "val").load()
    wind = arrays["v"].reshape((32, val.sizes["level"], 3, 3), order="F")
    assert arrays["latitude"].min() < 0 < arrays["latitude"].max()
    for around in wind:
        ((time, column),) = np.argwhere((val["v"].values == around[:, 1, 1]).all(-1))
        expected = val["v"].values[time, val["neighbours"].values[column]]
        assert np.array_equal(around, expected.T)


@needs_gfortran
def test_awkward_names_compile_and_a_wrong_shape_is_named(toy, tmp_path):
    model = Function(lambda x: relaxation(x) | {n: x[n] + 1 for n in ("SIZE", "sl", "2 é")})
    model.state = {"SIZE": (), "sl": (2, 2, 2, 2, 2), "2 é": ("levels",)}
    folder = sb.export(model, tmp_path / "out", format="fortran", data=toy)
    compiled(folder)
    (folder / "replies.bin").touch()
    (folder / "host.f90").write_text(
        "use function_net\n"
        "real(wp) :: a(7, nlev), turned(nlev, 7), b(7), c(7, 1), d(7, 32), e(7, nlev), f(7, nlev)\n"
        "call init('model.pt')\n"
        "call run(sL=a, qT=turned, SHF=b, LHF=b, SOLIN=b, size_=c, sl_=d, x_2_e=a, Q1=e, Q2=f)\n"
        "end\n"
    )
    done = run(compiled(folder, "host.f90"), cwd=folder)
    assert (done.returncode, "qT has the shape (4, 7). Give it (7, 4)." in done.stderr) == (2, True)


@given(st.lists(st.text(max_size=50), max_size=6))
def test_any_names_become_distinct_fortran_names(texts):
    taken = set()
    names = [_identifier(text, taken) for text in texts + texts]
    assert len({name.lower() for name in names}) == len(names)
    assert all(re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", name) for name in names)


def test_the_folder_is_a_model_and_says_what_the_host_must_do(tmp_path, cli, refused):
    out, data = tmp_path / "out", ("--data", "aquaplanet-mini")
    assert cli("export", "rnn-memory", *data, "--format", "fortran", "--out", out)[0] == 0
    own, other = (sb.evaluate(m, data[1], only="offline").skill.value for m in ("rnn-memory", out))
    assert other == pytest.approx(own, abs=1e-6)
    readme = " ".join((out / "README.md").read_text().split())
    for words in ("call `run` 10 times", "Keep qT from going below zero", "(simulated)"):
        assert words in readme
    assert "between about -14 and 14 degrees" in readme
    assert "after the step's advection" in readme
    source = " ".join((out / "rnn_memory_net.f90").read_text().split())
    assert "positive upward [W m-2]: (column). real(wp), intent(in) :: SHF(:)" in source
    (tmp_path / "trained").mkdir()
    (tmp_path / "trained" / "model.yaml").write_text("name: mine")
    for options, message in {
        (out,): "--overwrite",
        (tmp_path / "trained", "--overwrite"): "holds something else",
        (tmp_path / "a.pt",): "writes a folder",
        (tmp_path / "a", "--layout", "climsim-v2"): "Omit --layout",
    }.items():
        assert message in refused("export", "mlp", *data, "--format", "fortran", "--out", *options)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "trained"]


@pytest.mark.parametrize(
    ("name", "data", "track"), [*CASES, ("stochastic", "aquaplanet-mini", "standard")]
)
def test_the_driver_passes_with_the_real_ftorch(tmp_path, name, data, track):
    if not (ftorch := os.environ.get("SUBGRIDBENCH_FTORCH")):
        pytest.skip("SUBGRIDBENCH_FTORCH does not name an installation of FTorch")
    folder = sb.export(name, tmp_path / "out", format="fortran", data=data, track=track)
    for command in (
        ("cmake", "-S", ".", "-B", "build", f"-DCMAKE_PREFIX_PATH={ftorch}"),
        ("cmake", "--build", "build"),
        ("build/driver",),
    ):
        done = run(*command, cwd=folder)
        assert done.returncode == 0, done.stdout + done.stderr
    print(done.stdout)
