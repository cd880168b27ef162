"""Where the shipped content and the user's cache are."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import platformdirs

from subgridbench.errors import writing

_PACKAGE = Path(__file__).resolve().parent


def is_installed() -> bool:
    """Whether this is an installed wheel, and not a checkout."""
    return (_PACKAGE / "_content").is_dir()


def content(folder: Literal["baselines", "datasets", "leaderboard"]) -> Path:
    """A shipped folder: inside the package when installed, at the root in a checkout."""
    return (_PACKAGE / "_content" if is_installed() else _PACKAGE.parents[1]) / folder


def cache() -> Path:
    """The folder of prepared datasets and downloads."""
    home = os.environ.get("SUBGRIDBENCH_HOME")
    return Path(home).expanduser() if home else platformdirs.user_cache_path("subgridbench")


def scratch() -> Path:
    """The folder of temporary files. They can be large, so it is not the system's."""
    (folder := cache() / "scratch").mkdir(parents=True, exist_ok=True)
    return folder


@contextmanager
def scratch_folder() -> Iterator[Path]:
    # Windows refuses to delete a file that is open, as in a virus scanner. That must fail no work.
    with (
        tempfile.TemporaryDirectory(dir=scratch(), ignore_cleanup_errors=True) as folder,
        writing(scratch()),
    ):
        yield Path(folder)
