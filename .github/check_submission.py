"""Check what a pull request does to the leaderboard.

python .github/check_submission.py CHECKOUT [--base REVISION]

The workflow runs the base branch's copy of this file and of the package. CHECKOUT is only data.
"""

import argparse
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path
from typing import NamedTuple

_PLACE = r"(?P<place>[a-z0-9_][a-z0-9_.-]*(/[a-z0-9_][a-z0-9_.-]*){2})"
ENTRY = re.compile(rf"leaderboard/results/{_PLACE}\.json")
# A model's code, settings and small data files. A hidden file could change what Git does.
RECIPE = re.compile(rf"leaderboard/models/{_PLACE}(/\w[\w .+-]*)+")
WEIGHTS = re.compile(r".*\.(safetensors|pt|pt2|pth|ckpt|onnx|pickled)", re.IGNORECASE)
MAX_RECIPE_BYTES = 10 << 20
SPEED = re.compile(r"leaderboard/speed/[a-z0-9-]+/[a-z0-9-]+/[a-z0-9-]+\.json")
# Whatever the case, since some file systems ignore it.
RESERVED = re.compile(r"(leaderboard/verified|baselines/[^/]+/trained)(/|$)", re.IGNORECASE)
SUBMITTED = re.compile(r"leaderboard/(results|models)(/|$)", re.IGNORECASE)
_PLAIN_FILE = "100644"


class Change(NamedTuple):
    path: str
    added: bool
    mode: str


def changes(checkout: Path, base: str) -> list[Change]:
    command = ["git", "-C", str(checkout), "diff-tree", "-r", "-z", "--no-renames", base, "HEAD"]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    fields = output.decode(errors="replace").split("\0")[:-1]
    return [
        Change(path, about.endswith(" A"), about.split()[1])
        for about, path in zip(fields[::2], fields[1::2], strict=True)
    ]


def refusals(changed: list[Change]) -> list[str]:
    is_submission = any(SUBMITTED.match(change.path) for change in changed)
    places = {m["place"] for c in changed if c.added and (m := ENTRY.fullmatch(c.path))}
    found = []
    for path, added, mode in changed:
        recipe = RECIPE.fullmatch(path)
        if RESERVED.match(path):
            why = "only a maintainer records a status or ships weights; leave it out"
        elif not is_submission:
            continue
        elif not (ENTRY.fullmatch(path) or recipe or SPEED.fullmatch(path)):
            why = "a submission holds only entries, recipes and speed records; send it apart"
        elif WEIGHTS.fullmatch(path):
            why = "weights stay out of Git; publish them, and give the entry a --model-url"
        elif not added:
            why = "a submission may not change or remove what is on the board; use a new name"
        elif mode != _PLAIN_FILE:
            why = "it must be a plain file, and not a link or a program"
        elif recipe and recipe["place"] not in places:
            why = "it is not the recipe of an entry that this pull request adds"
        else:
            continue
        found.append(f"Refused {path!a}: {why}.")  # escaped, as the runner obeys lines of a log
    return found


def oversized(checkout: Path, changed: list[Change]) -> list[str]:
    sizes: Counter[str] = Counter()
    for change in changed:
        if recipe := RECIPE.fullmatch(change.path):
            sizes[recipe["place"]] += (checkout / change.path).stat().st_size
    return [
        f"Refused the recipe of {place}: it is over the limit of {MAX_RECIPE_BYTES >> 20} MiB; "
        "publish the model, and give the entry a --model-url."
        for place, size in sizes.items()
        if size > MAX_RECIPE_BYTES
    ]


def main(checkout: Path, base: str) -> int:
    changed = changes(checkout, base)
    if refused := refusals(changed) or oversized(checkout, changed):
        print(*refused, sep="\n")
        return 1
    entries = [str(checkout.resolve() / c.path) for c in changed if ENTRY.fullmatch(c.path)]
    if not entries:
        print("No entry is added.")
        return 0
    verify = [sys.executable, "-I", "-m", "subgridbench", "board", "verify", *entries]
    # The checks that run no model come first, so a submission's code cannot sway them.
    for flags in (["--quick"], ["--download", "--trust-remote-code", "--timeout", "1800"]):
        if code := subprocess.run([*verify, *flags], check=False).returncode:
            return code
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--base", default="HEAD^1", help="Default: a merge's first parent.")
    arguments = parser.parse_args()
    sys.exit(main(arguments.checkout, arguments.base))
