"""`board verify`: checking entries, and recording how far each could be reproduced."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import torch

from subgridbench import __version__
from subgridbench.atomic import write_text
from subgridbench.board import consistency
from subgridbench.board.agreement import sections_of
from subgridbench.board.entry import RESULTS, Entry, entry_files, slug_of
from subgridbench.board.fresh import FreshWeather
from subgridbench.board.rescore import RETRAINED_TOLERANCE, OnlyOneSeed, Rescorer, Unavailable
from subgridbench.board.standings import board_roots
from subgridbench.board.status import (
    FreshCheck,
    Status,
    Verification,
    content_hash,
    record_file,
    verification_of,
)
from subgridbench.board.truth import Truth, disagreements, truth_of
from subgridbench.data.metadata import card_names, read_card
from subgridbench.data.store import Data, Store, open_store
from subgridbench.errors import UserError, listing
from subgridbench.harness.assemble import assemble
from subgridbench.hosts.speedy.weather import DATASET
from subgridbench.locations import content, is_installed
from subgridbench.models.device import hardware_name, resolve_device
from subgridbench.progress import notice
from subgridbench.results.result import Result
from subgridbench.results.sections import ModelSection
from subgridbench.scoring.offline import Scorer, score_split
from subgridbench.tasks.definition import Fields
from subgridbench.tasks.step import Batch


@dataclass
class Outcome:
    file: Path
    simulated: bool = False
    status: Status = "self-reported"
    reproduced: bool = False
    """Whether this run scored a model for it."""
    faults: list[str] = field(default_factory=list)
    done: list[str] = field(default_factory=list)
    """What this run reproduced, and what it could not try."""
    fresh: FreshCheck | None = None


class Checker:
    """The checks that need no model, and so run nobody's code."""

    def __init__(self, data: Sequence[Data] = ()) -> None:
        stores = map(open_store, data)
        self._stores = {store.metadata.fingerprint: store for store in stores}
        self._truths: dict[tuple[str, str], Truth] = {}
        self._peers: dict[Path, dict[tuple[str, str], dict[Path, Truth]]] = {}

    def store(self, result: Result) -> Store | None:
        """The result's dataset, if it was given or is a named one that is here."""
        name, fingerprint = result.dataset.name, result.dataset.fingerprint
        if fingerprint not in self._stores and name in card_names():
            with suppress(UserError):
                store = open_store(name)
                self._stores[store.metadata.fingerprint] = store
        return self._stores.get(fingerprint)

    def faults(self, entry: Entry, root: Path) -> list[str]:
        result = entry.result
        found = [*_card_faults(result), *consistency.faults(result)]
        if found:
            return found
        own, key = truth_of(result), (result.dataset.fingerprint, result.dataset.split)
        if store := self.store(result):
            if result.dataset.track not in (None, *store.tracks):
                return [f"{store.label} has no track '{result.dataset.track}'"]
            if key not in self._truths:
                self._truths[key] = _truth_of(store, result.dataset.split)
            wrong = disagreements(own, self._truths[key])
            return [f"{name} is not the dataset's" for name in wrong]
        peers = [t for file, t in self._peers_in(root)[key].items() if file != entry.file(root)]
        against = [wrong for peer in peers if (wrong := disagreements(own, peer))]
        if 2 * len(against) > len(peers):
            return [f"{name} is not that of most other entries" for name in against[0]]
        return []

    def _peers_in(self, root: Path) -> dict[tuple[str, str], dict[Path, Truth]]:
        if root not in self._peers:
            peers = self._peers[root] = defaultdict(dict)
            for file in entry_files(root):
                with suppress(UserError):  # a file that cannot be read fails on its own account
                    result = Entry.load(file).result
                    peers[result.dataset.fingerprint, result.dataset.split][file] = truth_of(result)
        return self._peers[root]


def _card_faults(result: Result) -> Iterator[str]:
    dataset = result.dataset
    if (name := slug_of(dataset.name)) not in card_names():
        return
    card = read_card(name)
    if (pinned := card.fingerprint) not in (None, dataset.fingerprint):
        yield (
            f"its fingerprint is {dataset.fingerprint[:12]}, and that of {name} is now "
            f"{pinned!s:.12}; evaluate the model on today's dataset"
        )
    if (dataset.name, dataset.task, dataset.simulated) != (name, card.task, card.simulated):
        yield f"dataset.name, task or simulated is not as on the card of {name}"


def _truth_of(store: Store, split: str) -> Truth:
    """From the result of predicting zero, which has errors wherever the truth varies."""

    def zeros(times: slice, batch: Batch) -> Fields:
        return {name: torch.zeros_like(batch.fields[name]) for name in store.targets}

    sections = score_split(Scorer(store, split, store.targets), zeros)
    model = ModelSection(name="zero", sha256="", parameters=0)
    return truth_of(assemble(model, store, None, split, sections, {}, []))


def verify_board(
    root: Path | None = None,
    files: Sequence[Path] = (),
    *,
    data: Sequence[Data] = (),
    rescorer: Rescorer | None = None,
    retrain: bool = False,
    fresh: FreshWeather | None = None,
) -> Iterator[Outcome]:
    """Check `files`, or else every entry. Without a `rescorer`, no model is run."""
    files = [_entry_file(file) for file in files] or [
        file for each in board_roots(root) for file in entry_files(each)
    ]
    checker = Checker(data)
    if rescorer:
        resolve_device(rescorer.device)
        _check_given(rescorer, files)
    if fresh:
        _prepare(fresh, files)
    for count, file in enumerate(files, start=1):
        if rescorer and len(files) > 1:
            notice(f"entry {count}/{len(files)}")
        outcome = Outcome(file)
        try:
            _verify(outcome, checker, rescorer, retrain)
            if fresh and rescorer and not outcome.faults:
                _on_fresh_weather(outcome, rescorer, fresh)
        except UserError as error:
            outcome.faults.append(str(error))
        if outcome.faults:
            outcome.status = "self-reported"
            _withdraw(file)
        yield outcome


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


def _verify(outcome: Outcome, checker: Checker, rescorer: Rescorer | None, retrain: bool) -> None:
    file, root = outcome.file, outcome.file.parents[3]
    entry, record = Entry.load(file), verification_of(file)
    result, stale = entry.result, record is None and record_file(file).exists()
    outcome.simulated = result.dataset.simulated
    outcome.status = record.status if record else "self-reported"
    if file != entry.file(root):
        outcome.faults.append(f"its name, dataset and track put it at {entry.file(root)}")
    outcome.faults += checker.faults(entry, root)
    store = checker.store(result)
    if rescorer and not outcome.faults:
        if store is None:
            outcome.done.append("not re-scored: its dataset is not available; give it with --data")
        else:
            earned = _reproduce(outcome, entry, store, rescorer, retrain)
            outcome.reproduced |= earned is not None
            if earned and not stale and not outcome.faults and _adds_to(earned, record):
                outcome.status = earned.status
                _save(file, earned.model_copy(update={"fresh": record and record.fresh}))
    if stale:
        outcome.faults.append(
            f"it was changed after it was verified; restore it, or remove {record_file(file)}"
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


def _on_fresh_weather(outcome: Outcome, rescorer: Rescorer, fresh: FreshWeather) -> None:
    """The check joins the entry's record. A flag is not replaced by a pass on other weather."""
    entry, record = Entry.load(outcome.file), verification_of(outcome.file)
    if not fresh.serves(entry.result):
        outcome.done.append(f"no fresh weather: only {DATASET} has it")
        return
    try:
        models = rescorer.models_of(entry, outcome.file.parents[3])
    except Unavailable as reason:
        outcome.done.append(f"not scored on fresh weather: {reason}")
        return
    outcome.fresh = fresh.check(entry.result, models)
    outcome.done.append(str(outcome.fresh))
    if record and not (record.fresh and record.fresh.flagged):
        _save(outcome.file, record.model_copy(update={"fresh": outcome.fresh}))


def _reproduce(
    outcome: Outcome, entry: Entry, store: Store, rescorer: Rescorer, retrain: bool
) -> Verification | None:
    root, covers, device = outcome.file.parents[3], [], rescorer.device
    try:
        outcome.faults += rescorer.rescore(entry, root, store)
        covers = sections_of(entry.result)
        outcome.done.append("re-scored")
    except OnlyOneSeed as part:
        outcome.reproduced = True
        outcome.done.append(str(part))
    except Unavailable as reason:
        outcome.done.append(f"not re-scored: {reason}")
    if retrain and not outcome.faults:
        try:
            skill, wrong = rescorer.retrain(entry, root, store)
        except Unavailable as reason:
            outcome.done.append(f"not retrained: {reason}")
        else:
            claimed = entry.result.skill.value or 0.0
            if abs(skill - claimed) > RETRAINED_TOLERANCE:
                outcome.faults.append(
                    f"its recipe reaches a skill of {skill:.4f}, over {RETRAINED_TOLERANCE} from "
                    f"the entry's {claimed:.4f}"
                )
            outcome.faults += wrong or []
            how = f"a skill of {skill:.4f}" if wrong is None else "the same weights"
            outcome.done.append(f"retrained to {how}")
            covers = (covers or ["skill"]) if wrong is None else sections_of(entry.result)
            note = f"Training it again from its recipe gave {how}."
            return _record(outcome.file, "retrained", covers, note, device)
    note = "The model with this hash was scored again."
    return _record(outcome.file, "re-scored", covers, note, device) if covers else None


def _adds_to(earned: Verification, record: Verification | None) -> bool:
    """A record is never weakened, and one that would say the same is left as it is."""
    if record is None or (record.status, earned.status) == ("re-scored", "retrained"):
        return True
    return record.status == earned.status and record.covers == ["skill"] != earned.covers


def _record(file: Path, status: str, covers: list[str], note: str, device: str) -> Verification:
    return Verification.model_validate(
        {
            "entry_sha256": content_hash(file),
            "status": status,
            "covers": covers,
            "note": note,
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "hardware": hardware_name(resolve_device(device)),
            "harness_version": __version__,
        }
    )


def _is_in_package(file: Path) -> bool:
    return is_installed() and file.resolve().is_relative_to(content("leaderboard"))


def _save(file: Path, record: Verification) -> None:
    if not _is_in_package(file):
        write_text(record_file(file), record.model_dump_json(indent=1) + "\n")


def _withdraw(file: Path) -> None:
    """A status does not outlive a failed check of the very entry that it was given to."""
    with suppress(UserError):
        if verification_of(file) and not _is_in_package(file):
            record_file(file).unlink()
            notice(f"Removed {record_file(file)}.")


def record_own_run(file: Path, checker: Checker) -> None:
    """For the shipped board's rebuild, which trains each model from its recipe and scores it."""
    entry = Entry.load(file)
    if faults := checker.faults(entry, file.parents[3]):
        raise UserError(f"{file}: {faults[0]}. Score the model again.")
    note = "The board's rebuild trained it from its recipe. The entry is that run, not a repeat."
    _save(file, _record(file, "retrained", sections_of(entry.result), note, "cpu"))
