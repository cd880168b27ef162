"""A set of seeds: a folder of models that were trained alike, from different seeds."""

import os
from pathlib import Path

from pydantic import Field

from subgridbench.documents import Document, read_yaml, to_yaml
from subgridbench.errors import UserError

FORMAT_VERSION = 1
SET_FILE = "seeds.yaml"
MOST_SEEDS = 20


class SeedSet(Document):
    """seeds.yaml."""

    format_version: int = FORMAT_VERSION
    models: list[str] = Field(min_length=1, max_length=MOST_SEEDS)
    """The names of the model folders that lie beside it."""


def seed_folders(model: object) -> list[Path]:
    """The models of a set. There are none if `model` is anything else."""
    if not isinstance(model, str | os.PathLike):
        return []
    file = Path(model).expanduser() / SET_FILE
    if not os.path.isfile(file):  # noqa: PTH113  (Path's raises on a name that is too long)
        return []
    names = read_yaml(file, SeedSet).models
    for name in names:
        if name in ("", "..") or Path(name).name != name or not (file.parent / name).is_dir():
            raise UserError(
                f"{file} lists '{name}', which is not a folder beside it. Correct the list, or "
                "train the set again."
            )
    return [file.parent / name for name in names]


def write_set(folder: Path, names: list[str]) -> None:
    (folder / SET_FILE).write_text(to_yaml(SeedSet(models=names)), encoding="utf-8")
