"""`board verify`: checking entries, and recording how far each could be reproduced."""

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from subgridbench import __version__
from subgridbench.atomic import write_text
from subgridbench.board.checker import Checker
from subgridbench.board.entry import RESULTS, Entry, entry_files
from subgridbench.board.fresh import DATASET, FreshWeather
from subgridbench.board.reproduce import Findings, Reproducer
from subgridbench.board.rescore import Rescorer
from subgridbench.board.standings import board_roots
from subgridbench.board.status import (
    FreshCheck,
    Status,
    Verification,
    content_hash,
    record_file,
    record_of,
    verification_of,
)
from subgridbench.board.worker import Stopped, Worker
from subgridbench.data.store import Data
from subgridbench.errors import UserError, listing
from subgridbench.heap import return_freed_memory
from subgridbench.locations import content, is_installed
from subgridbench.models.device import hardware_name, resolve_device
from subgridbench.progress import notice

Reproduce = Callable[[Path, str], Findings]


@dataclass
class Outcome:
    file: Path
    simulated: bool = False
    status: Status = "self-reported"
    reproduced: bool = False
    """Whether this run scored a model for it."""
    faults: list[str] = field(default_factory=list)
    """Evidence against the entry, which costs it its status."""
    errors: list[str] = field(default_factory=list)
    """Why a check did not finish. This machine may be the cause, so the status stays."""
    done: list[str] = field(default_factory=list)
    """What this run reproduced, and what it could not try."""
    fresh: FreshCheck | None = None


def verify_board(
    root: Path | None = None,
    files: Sequence[Path] = (),
    *,
    data: Sequence[Data] = (),
    rescorer: Rescorer | None = None,
    retrain: bool = False,
    online: bool = False,
    fresh: FreshWeather | None = None,
    seconds: float | None = None,
) -> Iterator[Outcome]:
    """Check `files`, or else every entry. Without a `rescorer`, no model is run.

    With `seconds`, models run in another process, and each entry's may take that long.
    """
    files = [_entry_file(file) for file in files] or [
        file for each in board_roots(root) for file in entry_files(each)
    ]
    checker, device = Checker(data), rescorer.device if rescorer else "cpu"
    if rescorer:
        resolve_device(device)
        _check_given(rescorer, files)
    if fresh:
        _prepare(fresh, files)
    with ExitStack() as stack:
        reproduce: Reproduce | None = None
        if rescorer:
            reproduce = partial(_afresh, Reproducer(rescorer, retrain, online, fresh))
        if reproduce and seconds:
            reproduce = stack.enter_context(closing(Worker(reproduce, seconds)))
        for count, file in enumerate(files, start=1):
            if rescorer and len(files) > 1:
                notice(f"entry {count}/{len(files)}")
            outcome = Outcome(file)
            try:
                _verify(outcome, checker, reproduce, device)
            except (Stopped, UserError) as error:
                outcome.errors.append(str(error))
            if outcome.faults:
                outcome.status = "self-reported"
                _withdraw(file)
            yield outcome


def _afresh(reproduce: Reproduce, file: Path, data: str) -> Findings:
    """What earlier entries have freed must not add to this one's memory."""
    gc.collect()
    return_freed_memory()
    return reproduce(file, data)


def _entry_file(file: Path) -> Path:
    if not file.is_file() or file.absolute().parts[-4:-3] != (RESULTS,):
        raise UserError(
            f"{file} is not an entry. Give a file {RESULTS}/DATASET/TRACK/NAME.json of a board, as "
            "`subgridbench submit` writes it."
        )
    return file.absolute()


def _check_given(rescorer: Rescorer, files: Sequence[Path]) -> None:
    """A model that is no entry's must not pass for one that was checked."""
    unused = {model.origin.model for model in rescorer.given if model.origin}
    for file in files if unused else ():
        with suppress(UserError):
            result = Entry.load(file).result
            for sha256 in (result.model.sha256, *(seed.sha256 for seed in result.seeds)):
                unused -= {m.origin.model for m in rescorer.given_with(sha256) if m.origin}
    if unused:
        raise UserError(
            f"No entry has the hash of a --model ({listing(sorted(map(str, unused)))}), so it is "
            "not a model that was scored. Give that model, with any --layout that it was scored "
            "with, or evaluate and submit this one."
        )


def _prepare(fresh: FreshWeather, files: Sequence[Path]) -> None:
    """Before any entry is checked, so that a failure to simulate counts against none of them."""
    results = []
    for file in files:
        with suppress(UserError):
            results.append(Entry.load(file).result)
    if not any(map(fresh.serves, results)):
        raise UserError(
            f"--fresh can only make new weather for {DATASET}, and no entry here has a skill on "
            "its test split. Leave it out."
        )
    notice(f"The baselines' skill falls by {min(fresh.falls):.3f} to {max(fresh.falls):.3f}.")


def _verify(outcome: Outcome, checker: Checker, reproduce: Reproduce | None, device: str) -> None:
    file, root = outcome.file, outcome.file.parents[3]
    entry_sha256 = content_hash(file)
    record = verification_of(file, entry_sha256)
    outcome.status = record.status if record else "self-reported"
    try:
        entry = Entry.load(file)
    except UserError as error:
        # The very same file opened where it was verified, so this machine lacks something.
        (outcome.errors if record else outcome.faults).append(str(error))
        return
    outcome.simulated = entry.result.dataset.simulated
    if file != entry.file(root):
        outcome.faults.append(f"its name, dataset and track put it at {entry.file(root)}")
    outcome.faults += checker.faults(entry, root)
    if record is None and record_of(file):
        outcome.faults.append(
            f"it was changed after it was verified; restore it, or remove {record_file(file)}"
        )
    if not reproduce or outcome.faults:
        return
    if (store := checker.store(entry.result)) is None:
        outcome.done.append("not re-scored: its dataset is not available; give it with --data")
        return
    found = reproduce(file, store.location)
    outcome.faults, outcome.errors, outcome.done = found.faults, found.errors, found.done
    outcome.reproduced, outcome.fresh = found.reproduced, found.fresh
    if not found.faults and (new := _joined(record, found, entry_sha256, device)) != record and new:
        outcome.status = new.status
        if not _is_in_package(file):
            write_text(record_file(file), new.model_dump_json(indent=1) + "\n")


def _joined(
    record: Verification | None, found: Findings, entry_sha256: str, device: str
) -> Verification | None:
    """A record is never weakened, and one that would say the same is left as it is."""
    if status := found.earned or (record and record.status):
        covers = list(dict.fromkeys([*(record.covers if record else ()), *found.covers]))
        covers = [part for part in covers if part != "skill" or "offline" not in covers]
        note = found.note
        if record and record.status in ("retrained", status):
            status, note = record.status, record.note
        if record is None or (status, covers) != (record.status, record.covers):
            record = Verification(
                entry_sha256=entry_sha256,
                status=status,
                covers=covers,
                note=note,
                created=datetime.now(UTC).isoformat(timespec="seconds"),
                hardware=hardware_name(resolve_device(device)),
                harness_version=__version__,
                fresh=record.fresh if record else None,
            )
    # A flag is not replaced by a pass on other weather.
    if record and found.fresh and not (record.fresh and record.fresh.flagged):
        return record.model_copy(update={"fresh": found.fresh})
    return record


def _is_in_package(file: Path) -> bool:
    return is_installed() and file.resolve().is_relative_to(content("leaderboard"))


def _withdraw(file: Path) -> None:
    """A status does not outlive a failed check of the very entry that it was given to."""
    with suppress(UserError):
        if verification_of(file) and not _is_in_package(file):
            record_file(file).unlink()
            notice(f"Removed {record_file(file)}.")
