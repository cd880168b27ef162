"""A training run's checkpoint and finished seeds, which only `overwrite` may discard."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from subgridbench.atomic import scratch_of, staged_folder, staged_key, write_text
from subgridbench.errors import UserError, listing
from subgridbench.models.card import WEIGHTS_FILE
from subgridbench.progress import notice

CHECKPOINT = "checkpoint.pt"
_RECIPE = "recipe.json"


@contextmanager
def training_stage(
    out: Path, *, marker: str, key: str, recipe: Mapping[str, Any], overwrite: bool
) -> Iterator[tuple[Path, Path]]:
    """As `staged_folder`. `recipe` holds what went into `key`, so that a change can be named."""
    scratch = scratch_of(out)

    def holds_work() -> bool:
        return any(any(scratch.parent.rglob(name)) for name in (CHECKPOINT, WEIGHTS_FILE))

    if staged_key(out) not in (None, key) and holds_work():
        other = f"An unfinished run for {out} had {_changes(scratch / _RECIPE, recipe)}."
        if not overwrite:
            raise UserError(
                f"{other} To resume it, train as it did. To start afresh, choose another path, or "
                "discard it with --overwrite (overwrite=True in Python)."
            )
        notice(f"Warning: {other} It is discarded.")
    stage = staged_folder(out, marker=marker, key=key, overwrite=overwrite, keep=holds_work)
    with stage as folders:
        write_text(scratch / _RECIPE, json.dumps(recipe))
        yield folders


def _changes(file: Path, recipe: Mapping[str, Any]) -> str:
    changes = []
    with suppress(OSError, ValueError):  # an earlier release wrote no such file
        earlier = json.loads(file.read_text(encoding="utf-8"))
        for name in dict.fromkeys([*earlier, *recipe]):
            was, now = earlier.get(name), recipe.get(name)
            if was != now:
                is_hash = name in ("code", "data")
                changes.append(f"other {name}" if is_hash else f"{name} {was} (now {now})")
    return listing(changes) or "other settings, code or data"
