"""Running an entry's model again: all of `board verify` that may run a submitter's code."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import torch

from subgridbench.board.agreement import DETAIL_TOLERANCE, sections_of
from subgridbench.board.entry import Entry, member
from subgridbench.board.fresh import DATASET, FreshWeather
from subgridbench.board.model_copy import write_copy
from subgridbench.board.rescore import RETRAINED_TOLERANCE, OnlyOneSeed, Rescorer, Unavailable
from subgridbench.board.status import ONLINE, REPLAY, SPUN_UP, FreshCheck
from subgridbench.data.store import Store, open_store
from subgridbench.errors import NotInstalled, UserError, describe
from subgridbench.harness.couple import couple
from subgridbench.harness.replay import replay_faults, rerun_faults
from subgridbench.harness.spun_up import StandIn
from subgridbench.locations import scratch_folder
from subgridbench.models.loading.load import LoadedModel
from subgridbench.report.text import number
from subgridbench.results.online import Online, SpunUp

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
        if (runs := entry.result.online) and not found.faults:
            with found.trying("replayed"):
                self._replay(found, entry, runs, root, store)
        if runs and runs.spun_up and not found.faults:
            with found.trying("scored after a spin-up"):
                self._spin_up(found, entry, runs.spun_up, root, store)
        if runs and self.online and not found.faults:
            with found.trying("run again"):
                self._repeat(found, entry, runs, root, store)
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

    def _replay(
        self, found: Findings, entry: Entry, runs: Online, root: Path, store: Store
    ) -> None:
        models, track = self._models(entry, root), entry.result.dataset.track
        found.faults += replay_faults(runs, models, store, track, self.rescorer.device)
        hashes, total = {model.sha256 for model in models}, len(runs.runs)
        count = sum(run.sha256 in hashes for run in runs.runs)
        found.done.append(f"replayed the first steps of {count} of its {total} coupled runs")
        found.covers += [REPLAY] * (count == total)

    def _spin_up(
        self, found: Findings, entry: Entry, claimed: SpunUp, root: Path, store: Store
    ) -> None:
        models, track = self._models(entry, root), str(entry.result.dataset.track)
        try:
            stand_in = StandIn.of(store, track)
        except UserError as error:
            raise Unavailable(str(error).rstrip(".")) from None
        if stand_in is None:
            found.faults.append(f"{store.label} holds its inputs, so it needs a skill there")
            return
        fresh = stand_in.score(models, track, self.rescorer.device, claimed.batch_size)
        for own, true in zip(claimed.skills, fresh.skills, strict=False):
            if own != true and (own is None or true is None or abs(own - true) > DETAIL_TOLERANCE):
                found.faults.append(
                    f"its skill {fresh} is {number(true, '.4f')}, not {number(own, '.4f')}"
                )
        found.done.append(f"scored it {fresh}")
        found.covers += [SPUN_UP] * (len(fresh.skills) == len(claimed.skills))

    def _repeat(
        self, found: Findings, entry: Entry, runs: Online, root: Path, store: Store
    ) -> None:
        models = self._models(entry, root)
        if len(models) < len(entry.result.seeds):
            raise Unavailable("the weights of its other seeds are not available")
        if REPLAY not in found.covers:
            raise Unavailable("its runs could not be replayed")
        with scratch_folder() as folder:
            if entry.result.seeds:
                write_copy({member(number): own for number, own in enumerate(models)}, folder)
            fresh = couple(
                folder if entry.result.seeds else models[0], store, protocol=runs.protocol,
                split=runs.split, host=runs.host, track=entry.result.dataset.track,
                device=self.rescorer.device, hindcasts=False,
            ).online  # fmt: skip
        assert fresh is not None
        found.faults += rerun_faults(runs, fresh)
        found.done.append(f"ran the protocol {runs.protocol} again")
        found.covers.append(ONLINE)

    def _models(self, entry: Entry, root: Path) -> list[LoadedModel]:
        """A model with another hash would match no run, and so nothing would be compared."""
        result, models = entry.result, self.rescorer.models_of(entry, root)
        hashes = [seed.sha256 for seed in result.seeds] or [result.model.sha256]
        if [model.sha256 for model in models] != hashes[: len(models)]:
            raise Unavailable("the model that is here has another hash")
        return models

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
        reached = (
            ["skill"] * ("offline" not in found.covers)
            if wrong is None
            else sections_of(entry.result)
        )
        found.covers = list(dict.fromkeys([*reached, *found.covers]))
        found.earned, found.note = "retrained", f"Training it again from its recipe gave {how}."
        found.reproduced = True
