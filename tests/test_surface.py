"""A program that was written against a release keeps working."""

import inspect
import json
import subprocess
import sys
from pathlib import Path

import pytest

import subgridbench as sb
from surface import breaks, surface

RELEASES = sorted((Path(__file__).parent / "formats").glob("surface-*.json"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_command_flag_name_and_argument_is_still_there(release):
    assert list(breaks(json.loads(release.read_text(encoding="utf-8")), surface())) == []


def test_a_loss_a_new_default_a_move_and_a_new_demand_are_all_breaks():
    optional = {"required": False, "default": "1", "position": 0}
    released = {"f": {}, "f a": optional, "f b": optional, "f c": optional, "g": {}}
    current = released | {
        "f a": optional | {"default": "2"},
        "f b": optional | {"position": 1},
        "f d": {"required": True},
        "f e": optional,
    }
    del current["g"]
    assert [line.split(":")[0] for line in breaks(released, current)] == [
        "f a",
        "f b",
        "g is gone",
        "f d is new and required",
    ]


def test_constructors_and_fields_without_a_default_are_part_of_the_surface():
    found = surface()
    assert found["Task name"] == {"required": True, "position": 0}
    assert found["TorchDataset flat"] == {"required": False, "default": "False"}
    assert {"Task.name", "TorchDataset.spec", "TorchDataset.__len__"} <= set(found)


def test_importing_the_package_does_not_import_torch():
    code = "import sys, subgridbench; sys.exit('torch' in sys.modules or 'numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_type_checkers_see_the_same_objects_that_programs_get():
    stub = Path(sb.__file__).with_suffix(".pyi")
    declared = {}
    exec(stub.read_text(encoding="utf-8"), {"__package__": "subgridbench"}, declared)
    assert {name: getattr(sb, name) for name in sb.__all__} == {
        name: value for name, value in declared.items() if not name.startswith("_")
    }
    assert stub.with_name("py.typed").exists()


@pytest.mark.parametrize("name", [n for n in sb.__all__ if inspect.isfunction(getattr(sb, n))])
def test_a_public_function_explains_its_arguments_result_and_errors_with_an_example(name):
    function = getattr(sb, name)
    text = inspect.getdoc(function)
    parts = [f"{argument}:" for argument in inspect.signature(function).parameters]
    assert [p for p in ("Args:", *parts, "Returns:", "Raises:", "Examples:") if p not in text] == []
