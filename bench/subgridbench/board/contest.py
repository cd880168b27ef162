"""`board score`: from a folder of submitted models to a private board."""

import hashlib
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from subgridbench.atomic import staged_folder, write_text
from subgridbench.board.entry import RESULTS
from subgridbench.board.submit import submit
from subgridbench.board.worker import Stopped, Worker
from subgridbench.coupled.protocol import PROTOCOLS
from subgridbench.coupled.registry import find_host
from subgridbench.data.store import Data, open_store
from subgridbench.documents import Document, read_json
from subgridbench.errors import UserError, describe, unknown
from subgridbench.harness.couple import couple
from subgridbench.harness.evaluate import PARTS, evaluate
from subgridbench.models.card import CARD_FILE
from subgridbench.models.device import resolve_device
from subgridbench.models.loading.seeds import SET_FILE
from subgridbench.progress import notice

RECORD = "submissions.json"
_LITTER = ("__MACOSX", "__pycache__", "Thumbs.db", "desktop.ini")


class Submissions(Document):
    format_version: int = 1
    errors: dict[str, str | None] = {}
    """By file name: why a submission is not on the board, or None if it is."""


@dataclass(frozen=True)
class Rules:
    """How every submission is scored. A protocol takes the place of `only`."""

    track: str | None = None
    only: str = ",".join(PARTS)
    protocol: str | None = None
    device: str = "cpu"

    def check(self, data: Data) -> None:
        """So that the organiser's mistake is not counted against each submission."""
        store = open_store(data)
        if "test" not in store.metadata.splits:
            raise UserError(f"{store.label} has no test split. Give the whole dataset.")
        resolve_device(self.device)
        for part in {part.strip() for part in self.only.split(",")} - set(PARTS):
            raise unknown("part of an evaluation", part, PARTS)
        if self.protocol is None:
            store.track(self.track)
        elif self.protocol not in PROTOCOLS:
            raise unknown("protocol", self.protocol, PROTOCOLS)
        else:
            find_host(store)

    def __call__(self, model: Path, data: str, out: Path) -> str | None:
        """Write the model's result, or say why there is none."""
        try:
            if self.protocol:
                result = couple(
                    model, data, track=self.track, protocol=self.protocol, device=self.device
                )
            else:
                result = evaluate(model, data, track=self.track, only=self.only, device=self.device)
            result.save(out)
        except Exception as error:
            return str(error) if isinstance(error, UserError) else describe(error)
        return None


def score_folder(
    folder: Path,
    data: Data,
    board: Path,
    rules: Rules,
    *,
    seconds: float,
    overwrite: bool = False,
    tell: Callable[[str, str | None], None] = lambda name, error: None,
) -> Submissions:
    """Each submission gets a new process. `tell` gets each outcome. A stopped call resumes."""
    store, models = open_store(data), _submissions(folder, board)
    rules.check(store)
    key = f"{store.metadata.fingerprint} {rules} {seconds} {_state_of(folder)}"
    with staged_folder(board, marker=RECORD, key=key, overwrite=overwrite) as (new, scratch):
        (new / RESULTS).mkdir(exist_ok=True)
        done = read_json(new / RECORD, Submissions) if (new / RECORD).exists() else Submissions()
        for count, model in enumerate(models, start=1):
            if model.name not in done.errors:
                notice(f"submission {count}/{len(models)}")
                result = scratch / f"{count}.json"
                done.errors[model.name] = _enter(model, store.location, rules, seconds, result, new)
                write_text(new / RECORD, done.model_dump_json(indent=1) + "\n")
            tell(model.name, done.errors[model.name])
    return done


def _enter(
    model: Path, data: str, rules: Rules, seconds: float, result: Path, board: Path
) -> str | None:
    try:
        with closing(Worker(rules, seconds)) as worker:
            if error := worker(model, data, result):
                return error
        submit(result, name=model.name if model.is_dir() else model.stem, root=board)
    except (Stopped, UserError) as failure:
        return str(failure)
    return None


def _is_litter(path: Path) -> bool:
    return path.name.startswith(".") or path.name in _LITTER


def _submissions(folder: Path, board: Path) -> list[Path]:
    if not folder.is_dir():
        raise UserError(f"{folder} is not a folder. Give one that holds a folder for each model.")
    if any((folder / name).exists() for name in (CARD_FILE, SET_FILE)):
        raise UserError(f"{folder} is one model. Give the folder that holds all the submissions.")
    inner, outer = folder.resolve(), board.resolve()
    if outer.is_relative_to(inner) or inner.is_relative_to(outer):
        raise UserError(f"{board} overlaps the submissions. Give the board a folder of its own.")
    if not (models := sorted(path for path in inner.iterdir() if not _is_litter(path))):
        raise UserError(f"{folder} is empty. Put a folder or a file in it for each model.")
    return models


def _state_of(folder: Path) -> str:
    """It changes when a submission does, so that a resumed call keeps no stale score."""
    files = (p for p in sorted(folder.rglob("*")) if p.is_file() and not _is_litter(p.parent))
    state = [(str(p.resolve()), p.stat().st_size, p.stat().st_mtime_ns) for p in files]
    return hashlib.sha256(repr(state).encode()).hexdigest()
