"""The commit that this copy of the package was made from.

The build runs this file too, so it imports only the standard library.
"""

import os
import re
import subprocess
from functools import cache
from pathlib import Path

RECORD = "commit.txt"
"""A placeholder in a checkout. The build and `git archive` write the commit into it."""
_PACKAGE = Path(__file__).resolve().parent
_SOURCE = "bench/subgridbench"
_DECIDE_RESULTS = (_SOURCE, "baselines", "datasets")


@cache
def commit(package: Path = _PACKAGE) -> str | None:
    """The commit's hash, or None if it is unknown. It ends in -modified if files were edited."""
    try:
        recorded = (package / RECORD).read_text(encoding="utf-8").strip()
        if re.fullmatch(r"[0-9a-f]{40,}(-modified)?", recorded):
            return recorded
        root = package.parents[1]
        # Git searches upwards, and would find any repository that the package was put inside.
        if not recorded or package != root / _SOURCE or not (root / ".git").exists():
            return None
        _git(root, "cat-file", "-e", f"HEAD:{_SOURCE}/{RECORD}")
        edited = _git(root, "status", "--porcelain", "--untracked-files=no", *_DECIDE_RESULTS)
        return _git(root, "rev-parse", "HEAD") + "-modified" * bool(edited)
    except (OSError, IndexError, subprocess.SubprocessError):
        return None


def _git(root: Path, *arguments: str) -> str:
    # Within a hook of another repository, GIT_DIR names that one.
    environment = {key: value for key, value in os.environ.items() if not key.startswith("GIT_")}
    command = ["git", "--no-optional-locks", "-C", str(root), *arguments]
    done = subprocess.run(command, capture_output=True, check=True, env=environment, timeout=30)
    return done.stdout.decode(errors="replace").strip()
