"""A folder for a Fortran model: TorchScript, a module that calls it by FTorch, and a check."""

import textwrap
from collections.abc import Mapping
from pathlib import Path

import jinja2
import torch
import yaml

from subgridbench import __version__
from subgridbench.data.store import Store
from subgridbench.errors import UserError
from subgridbench.models.card import CARD_FILE
from subgridbench.models.export import torchscript
from subgridbench.models.export.format import ExportFormat, Folder
from subgridbench.models.export.fortran.columns import Check
from subgridbench.models.export.fortran.interface import Interface
from subgridbench.models.export.network import Network
from subgridbench.models.export.notes import host_notes, rule_sentences, rules_left
from subgridbench.models.spec import Shape, Spec
from subgridbench.tasks import get_task
from subgridbench.tasks.coupler import SPIN_UP_CALLS
from subgridbench.tasks.flat import Layout

NETWORK, COLUMNS = "model.pt", "check_columns.txt"
_POLAR = 65  # degrees


def _layout(spec: Spec, state: Mapping[str, Shape], asked: Layout | None) -> Layout:
    """One flat tensor each way, with the state last, since FTorch's arrays have at most 5 axes."""
    if asked is not None:
        raise UserError("The Fortran module has a named argument for each variable. Omit --layout.")
    task = get_task(spec.task)

    def follows(name: str) -> bool:
        """The file derives such an input itself, so that no host need copy the formula."""
        rule = task.conversions.get(name) if name in task.derived else None
        return rule is not None and set(rule.needs) <= set(spec.inputs)

    inputs, outputs = [name for name in spec.inputs if not follows(name)], list(spec.targets)
    sides = {"inputs": inputs, "outputs": outputs}
    both = {"arguments": [[*inputs, *state]], "results": [[*outputs, *state]], "state": state}
    keys = {"task": spec.task, "track": spec.track}
    return Layout.model_validate({**keys, **(both if state else sides)})


def _comment(text: str, indent: int = 0) -> str:
    start = " " * indent + "! "
    plain = "".join(c if c.isascii() and c.isprintable() else " " for c in text)
    return textwrap.indent(textwrap.fill(" ".join(plain.split()), 100 - len(start)), start)


def _continued(items: list[str], indent: int) -> str:
    """A list on as many lines as it needs. Fortran's may not pass 132 characters."""
    lines = textwrap.wrap(", ".join(items), 96 - indent, break_on_hyphens=False)
    return (" &\n" + " " * indent).join(lines)


def _band(store: Store) -> tuple[int, int] | None:
    """The dataset's southern and northern edge, unless it covers nearly the whole globe."""
    latitude = store.split(store.tuning_split).even_sample(4096, (), (), 4).columns.latitude
    south, north = round(float(latitude.min())), round(float(latitude.max()))
    return None if south < -_POLAR and north > _POLAR else (south, north)


def _fill(network: Network, store: Store, folder: Path) -> None:
    interface, task = Interface.of(network), store.task
    check = Check.of(network, interface, store)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {
        "comment": _comment,
        "continued": _continued,
        "literal": lambda number: f"{number:.8e}_wp",
        "prefixed": lambda name, start: start + name,
    }
    inputs = [argument.variable for argument in interface.inputs]
    facts = {
        "version": __version__,
        "torch_version": torch.__version__.partition("+")[0],
        "network": network,
        "spec": network.spec,
        "task": task,
        "data": store.label,
        "band": _band(store),
        "api": interface,
        "check": check,
        "files": {"network": NETWORK, "columns": COLUMNS},
        "held": rule_sentences(network.rules, network.spec),
        "left": rules_left(network),
        "water": store.step(network.spec.track).water,
        "remembered": {name: of for name, of in task.memory.items() if name in inputs},
        "derived": [name for name in inputs if name in task.derived],
        "spin_up": SPIN_UP_CALLS,
    }
    texts = {
        name: environment.get_template(f"{name}.j2").render(facts)
        for name in ("module.f90", "driver.f90", "CMakeLists.txt", "README.md")
    }
    texts[f"{interface.module}.f90"] = texts.pop("module.f90")
    recipe = {"architecture", "files", "layout", "tasks", "sizes"}
    card = network.card.model_dump(mode="json", exclude_none=True, exclude=recipe)
    texts[CARD_FILE] = yaml.safe_dump(card | {"file": NETWORK}, sort_keys=False)
    for name, text in (texts | {COLUMNS: check.text()}).items():
        (folder / name).write_text(text, encoding="utf-8", newline="\n")


def _notes(network: Network, path: Path) -> list[str]:
    module = Interface.of(network).module
    return [
        *host_notes(network),
        f"Call it from Fortran through the module {module}. {path / 'README.md'} shows how to "
        "check your installation of FTorch, and lists what your host must do itself.",
    ]


FORMAT: ExportFormat = ExportFormat(
    "torchscript",
    torchscript.content,
    _layout,
    _notes,
    for_host=True,
    folder=Folder(NETWORK, COLUMNS, _fill),
)
