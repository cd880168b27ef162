"""A copy of any local model as one folder that needs nothing outside it."""

import shutil
from pathlib import Path

from subgridbench.documents import to_yaml
from subgridbench.models.card import CODE_FILE, WEIGHTS_FILE
from subgridbench.models.layouts import FromFlat, layout_name
from subgridbench.models.loading.folder import ModelFolder, baseline_with, write_card
from subgridbench.models.loading.identity import companions_of
from subgridbench.models.loading.load import LoadedModel, python_attribute

_LAYOUT_FILE = "layout.yaml"


def write_bundle(model: LoadedModel, target: Path) -> None:
    """A baseline's code is named and not copied, so that the copy needs nobody's trust."""
    assert model.origin is not None
    source, module = Path(model.origin.model).expanduser(), model.module
    companions = companions_of(module)[0]
    companions.write(target)
    card = model.card.model_copy(
        update={"files": companions.inside or None, "architecture": None, "layout": None}
    )
    if not python_attribute(source) and not source.is_file():
        folder = ModelFolder.find(source)
        if folder.card.file is None:
            card.architecture = baseline_with(folder.code)
            shutil.copyfile(folder.path / WEIGHTS_FILE, target / WEIGHTS_FILE)
            if card.architecture is None:
                shutil.copyfile(folder.code, target / CODE_FILE)
            write_card(target, card)
            return
        source = folder.path / folder.card.file
    file, attribute = python_attribute(source) or (source, None)
    shutil.copyfile(file, target / file.name)
    card.file = f"{file.name}:{attribute}" if attribute else file.name
    if isinstance(module, FromFlat) and module.layout and not module.certain:
        card.layout = layout_name(module.layout)
        if card.layout is None:
            card.layout = next(
                name
                for name in (_LAYOUT_FILE, f"subgridbench-{_LAYOUT_FILE}")
                if not (target / name).exists()
            )
            (target / card.layout).write_text(to_yaml(module.layout), encoding="utf-8")
    write_card(target, card)
