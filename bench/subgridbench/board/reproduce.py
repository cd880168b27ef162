"""Running an entry's model again: all of `board verify` that may run a submitter's code."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import torch

from subgridbench.board.agreement import sections_of
from subgridbench.board.entry import Entry
from subgridbench.board.fresh import DATASET, FreshWeather
from subgridbench.board.rescore import RETRAINED_TOLERANCE, OnlyOneSeed, Rescorer, Unavailable
from subgridbench.board.status import FreshCheck
from subgridbench.data.store import Store, open_store
from subgridbench.errors import NotInstalled, UserError, describe

_OF_THE_MACHINE = (ImportError, MemoryError, NotInstalled, torch.OutOfMemoryError)


@dataclass
class Findings:
    faults: list[str] = field(default_factory=list)
    """Evidence against the entry."""
    errors: list[str] = field(default_factory=list)
    """Why a check did not finish. The entry or this machine may be the cause."""
    done: list[str] = field(default_factory=list)
    """What was reproduced, and what could not be tried."""
    reproduced: bool = False
    """Whether a model was scored for it."""
    earned: Literal["re-scored", "retrained"] | None = None
    covers: list[str] = field(default_factory=list)
    note: str = ""
    fresh: FreshCheck | None = None

    @contextmanager
    def trying(self, done: str) -> Iterator[None]:
        """An exception in the block ends this one check."""
        try:
            yield
        except Unavailable as reason:
            self.done.append(f"not {done}: {reason}")
        except Exception as error:
            said = (str(error) if isinstance(error, UserError) else describe(error)).rstrip(".")
            lacking = any(isinstance(cause, _OF_THE_MACHINE) for cause in _causes(error))
            (self.done if lacking else self.errors).append(f"not {done}: {said}")


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = []
    while error and error not in seen:
        yield error
        seen.append(error)
        error = error.__cause__ or error.__context__


@dataclass(frozen=True)
class Reproducer:
    rescorer: Rescorer
    retrain: bool = False
    online: bool = False
    fresh: FreshWeather | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process loads the given models for itself."""
        return Reproducer, (replace(self.rescorer), self.retrain, self.online, self.fresh)

    def __call__(self, file: Path, data: str) -> Findings:
        entry, root, store, found = Entry.load(file), file.parents[3], open_store(data), Findings()
        with found.trying("re-scored"):
            self._rescore(found, entry, root, store)
        if self.retrain and not found.faults:
            with found.trying("retrained"):
                self._retrain(found, entry, root, store)
        if self.fresh and not found.faults:
            with found.trying("scored on fresh weather"):
                if not self.fresh.serves(entry.result):
                    raise Unavailable(f"only {DATASET} has it")
                found.fresh = self.fresh.check(entry.result, self.rescorer.models_of(entry, root))
                found.done.append(str(found.fresh))
        return found

    def _rescore(self, found: Findings, entry: Entry, root: Path, store: Store) -> None:
        try:
            found.faults += self.rescorer.rescore(entry, root, store)
        except OnlyOneSeed as part:
            found.done.append(str(part))
        else:
            found.earned, found.note = "re-scored", "The model with this hash was scored again."
            found.covers = sections_of(entry.result)
            found.done.append("re-scored")
        found.reproduced = True

    def _retrain(self, found: Findings, entry: Entry, root: Path, store: Store) -> None:
        skill, wrong = self.rescorer.retrain(entry, root, store)
        claimed = entry.result.skill.value or 0.0
        if skill is not None and abs(skill - claimed) > RETRAINED_TOLERANCE:
            found.faults.append(
                f"its recipe reaches a skill of {skill:.4f}, over {RETRAINED_TOLERANCE} from "
                f"the entry's {claimed:.4f}"
            )
        found.faults += wrong or []
        how = f"a skill of {skill:.4f}" if wrong is None else "the same weights"
        found.done.append(f"retrained to {how}")
        reached = ["skill"] * (not found.covers) if wrong is None else sections_of(entry.result)
        found.covers = list(dict.fromkeys([*reached, *found.covers]))
        found.earned, found.note = "retrained", f"Training it again from its recipe gave {how}."
        found.reproduced = True
