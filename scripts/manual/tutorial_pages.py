"""Run the tutorial notebooks in Jupyter, and write each with its outputs as a page of the manual.

They run as they would for a reader: on an installed wheel, in an empty folder, with a cache that
holds only climsim-lite. Prepare that first.
"""

import argparse
import base64
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from subgridbench.data.store import named_location, open_store

ROOT = Path(__file__).parents[2]
TUTORIALS = ROOT / "docs" / "tutorials"
REAL = "climsim-lite"
ESCAPES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
PROGRESS = re.compile(r"^[\w ,-]+: [\d,]+/[\d,]+\b.*\n", re.MULTILINE)


def install(folder):
    """Install the wheel into `folder`, and put it first on the paths of later processes."""
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--no-compile", "--target", folder]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, ROOT], check=True)
    os.environ["PYTHONPATH"] = str(folder)
    os.environ["PATH"] = os.pathsep.join([str(folder / "bin"), os.environ["PATH"]])


def shown(output, picture, cache):
    """One output of a cell as Markdown. A plot is written to `picture`."""
    data = output.get("data", {})
    if any("widget" in kind for kind in data):  # a progress bar
        return ""
    if "image/png" in data:
        picture.write_bytes(base64.b64decode(data["image/png"]))
        return f"![The plot that the code above draws](images/{picture.name})"
    if "text/html" in data:
        html = re.sub(r"<style.*?</style>", "", data["text/html"], flags=re.DOTALL)
        return re.sub(r"\n\s*", "\n", re.sub(r"<table[^>]*>", "<table>", html)).strip()
    text = ESCAPES.sub("", output.get("text") or data["text/plain"]).replace("\r\n", "\n")
    text = PROGRESS.sub("", text).replace(str(cache), "~/.cache/subgridbench")
    lines = "\n".join(line.rstrip() for line in text.splitlines()).strip("\n")
    return lines and f"```text\n{lines}\n```"


def write_page(path, folder, lite):
    notebook, cache = nbformat.read(path, as_version=4), folder / "cache"
    folder.mkdir()
    # With TTY_COMPATIBLE=0, progress comes as plain lines, which are easy to leave out.
    os.environ.update(SUBGRIDBENCH_HOME=str(cache), TTY_COMPATIBLE="0", COLUMNS="100")
    shutil.copytree(lite, named_location(REAL))
    resources = {"metadata": {"path": str(folder)}}
    NotebookClient(notebook, resources=resources, coalesce_streams=True).execute()
    (TUTORIALS / "images").mkdir(exist_ok=True)
    for old in (TUTORIALS / "images").glob(f"{path.stem}-*.png"):
        old.unlink()
    blocks, plots = [], 0
    for cell in notebook.cells:
        is_code = cell.cell_type == "code"
        blocks.append(f"```py\n{cell.source}\n```" if is_code else cell.source)
        for output in cell.get("outputs", []):
            plots += "image/png" in output.get("data", {})
            blocks.append(shown(output, TUTORIALS / "images" / f"{path.stem}-{plots}.png", cache))
    blocks.insert(1, f"This page shows a run of the notebook [{path.name}]({path.name}).")
    note = f"<!-- Written by scripts/manual/tutorial_pages.py. Edit {path.name}, not this file. -->"
    text = "\n\n".join(filter(None, [*blocks, note]))
    path.with_suffix(".md").write_text(text + "\n", encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="Notebooks, without .ipynb. Default: all.")
    names = parser.parse_args().names or sorted(path.stem for path in TUTORIALS.glob("*.ipynb"))
    lite = open_store(REAL).location
    with tempfile.TemporaryDirectory() as scratch:
        install(Path(scratch) / "installed")
        for name in names:
            write_page(TUTORIALS / f"{name}.ipynb", Path(scratch) / name, lite)
            print(f"Wrote docs/tutorials/{name}.md", flush=True)


if __name__ == "__main__":
    main()
