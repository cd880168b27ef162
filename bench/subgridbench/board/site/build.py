"""Write a board as a folder of static files."""

import gc
import json
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
from pydantic_core import to_json

from subgridbench import __version__
from subgridbench.atomic import check_folder_target, staged_folder
from subgridbench.board.entry import RESULTS, Entry
from subgridbench.board.site.entry_page import draws_of, entry_page, entry_sections
from subgridbench.board.site.overall import overall
from subgridbench.board.site.speed_history import HISTORY, Timed, speed_history
from subgridbench.board.site.summary import online_summary, table_summary
from subgridbench.board.standings import Board, Row, board_roots, load_board
from subgridbench.board.status import CAVEAT, MEANINGS
from subgridbench.board.summary import mismatch
from subgridbench.documents import Document, read_json
from subgridbench.errors import UserError, listing
from subgridbench.progress import progress

MANIFEST = "subgridbench-site.json"
MANUAL = "manual"
"""The folder of a site that `make docs` writes. A build keeps it."""
_ASSETS, _PLOTLY = (Path(__file__).parent / name for name in ("assets", "plotly"))


class Manifest(Document):
    """What a build wrote, which is all that the next one may delete."""

    format_version: int = 1
    files: list[str]


def build_site(out: Path, root: Path | None = None, repository: str | None = None) -> Board:
    """Write the site of the board in `root`, in place of any earlier build at `out`."""
    if repository is not None and not re.fullmatch(r"https?://\S+", repository):
        raise UserError(f"--repository {repository} is not a web address. Start it with https://.")
    only_manual = not (out / MANIFEST).is_file() and (out / MANUAL).is_dir()
    marker = f"{MANUAL}/index.html" if only_manual else MANIFEST
    _check_target(out, marker, board_roots(root))
    with (
        staged_folder(out, marker=marker, key=None, overwrite=True) as (site, _),
        _without_collection(),
    ):
        board = load_board(root)
        timed, warnings = _write_entries(site, board)
        board = replace(board, warnings=[*board.warnings, *warnings])
        summary = {
            "tables": [table_summary(table) for table in board.tables],
            "overall": overall(board.tables),
            "online": [online_summary(table) for table in board.online],
            "statuses": MEANINGS,
            "caveat": CAVEAT,
            "version": __version__,
        }
        _write_data(site, "board", summary)
        _write_data(site, "history", speed_history(board.roots, timed, all_own=root is None))
        _write_shell(site, repository, manual=(out / MANUAL / "index.html").is_file())
        manifest = Manifest(files=sorted(_files(site)))
        (site / MANIFEST).write_text(manifest.model_dump_json(indent=1), encoding="utf-8")
        if (out / MANUAL).is_dir():
            shutil.copytree(out / MANUAL, site / MANUAL, symlinks=True)
    return board


@contextmanager
def _without_collection() -> Iterator[None]:
    """An entry is thousands of lists without cycles, which Python would search for cycles."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _files(folder: Path) -> set[str]:
    paths = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return {path.relative_to(folder).as_posix() for path in paths if path.name != ".DS_Store"}


def _check_target(out: Path, marker: str, roots: list[Path]) -> None:
    for source in (root / folder for root in roots for folder in (RESULTS, HISTORY)):
        if out.resolve().is_relative_to(source.resolve()):
            raise UserError(
                f"{out} is inside {source}, which the board reads. Choose another path."
            )
    check_folder_target(out, marker, overwrite=True)
    if (out / marker).is_file():
        own = [MANIFEST, *read_json(out / MANIFEST, Manifest).files] if marker == MANIFEST else []
        if others := sorted(n for n in _files(out) - set(own) if not n.startswith(f"{MANUAL}/")):
            raise UserError(
                f"{out} holds files that no build wrote, and building would delete them: "
                f"{listing(others)}. Move them, or choose another path."
            )


def _write_entries(site: Path, board: Board) -> tuple[list[Timed], list[str]]:
    """Gives the entries' timings, and a warning for each whose page lacks its tables and plots."""
    rows, timed, warnings = [row for table in board.tables for row in table.rows], [], []
    with progress("writing pages", len(rows)) as advance:
        for row in rows:
            entry = row.entry
            warnings += _write_entry(site, row, entry)
            timed.append(Timed.of(row, entry.result))
            advance()
    return timed, warnings


def _write_entry(site: Path, row: Row, entry: Entry) -> list[str]:
    warnings = []
    result, page, name = entry.result, entry_page(row, entry), f"entries/{row.id}"
    try:
        _write_data(site, name, page | {"sections": entry_sections(result)})
    except (ArithmeticError, LookupError, ValueError) as error:
        warnings.append(f"A page lacks its details. {mismatch(row.file, error)}")
        shown = str(mismatch(Path(f"{row.id}.json"), error))
        _write_data(site, name, page | {"sections": [], "warnings": [*result.warnings, shown]})
    _write_data(site, f"draws/{row.id}", draws_of(result))
    _copy(row.file, site / f"{name}.json")
    return warnings


def _copy(source: Path, target: Path) -> None:
    """Not `shutil.copyfile`, which names the source when the target's disk is full."""
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_bytes(source.read_bytes())


def _write_data(site: Path, name: str, data: Any) -> None:
    """As a script for assets/data.js. The JSON is in a string, so no key can act as code."""
    path = site / "data" / f"{name}.js"
    path.parent.mkdir(parents=True, exist_ok=True)
    text = to_json(data, inf_nan_mode="null").decode()
    path.write_text(f"receive({json.dumps(name)},{json.dumps(text)});\n", encoding="ascii")


def _write_shell(site: Path, repository: str | None, *, manual: bool) -> None:
    (assets := site / "assets").mkdir()
    for path in (*_ASSETS.glob("*.*"), *_PLOTLY.glob("plotly*")):
        _copy(path, assets / path.name)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = environment.get_template("index.html").render(
        build=uuid.uuid4().hex[:8],  # so that a browser never mixes the files of two builds
        version=__version__,
        statuses=MEANINGS,
        caveat=CAVEAT,
        repository=repository,
        manual=MANUAL if manual else None,
    )
    (site / "index.html").write_text(page, encoding="utf-8")
