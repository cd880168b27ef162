"""The folders in the cache from which coupled runs resume."""

import hashlib
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from subgridbench.atomic import locked
from subgridbench.coupled.host import Fields
from subgridbench.errors import UserError
from subgridbench.locations import cache


def call_folder(call: str) -> Path:
    return cache() / "coupled" / call


def remove_checkpoints(call: str) -> None:
    """Runs that were stopped after another's crash go too, but not one that is in use."""
    for folder in call_folder(call).glob("[!.]*"):
        with suppress(UserError), locked(folder):
            shutil.rmtree(folder, ignore_errors=True)
    with suppress(OSError):
        call_folder(call).rmdir()


@contextmanager
def checkpoints(call: str, identity: str, first_outputs: Fields) -> Iterator[Path]:
    """The folder of one run, which no other process may use meanwhile.

    The outputs enter its name because a model's hash cannot see all that a model depends on.
    """
    digest = hashlib.sha256(identity.encode())
    for values in first_outputs.values():
        digest.update(values.tobytes())
    folder = call_folder(call) / digest.hexdigest()[:24]
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder):
        yield folder
