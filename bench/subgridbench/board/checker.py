"""The checks of an entry that need no model."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import torch

from subgridbench.board import consistency
from subgridbench.board.entry import Entry, entry_files, slug_of
from subgridbench.board.truth import Truth, disagreements, truth_of
from subgridbench.data.metadata import card_names, read_card
from subgridbench.data.store import Data, Store, open_store
from subgridbench.errors import UserError, describe, listing
from subgridbench.harness.assemble import assemble
from subgridbench.results.result import Result
from subgridbench.results.sections import ModelSection
from subgridbench.scoring.offline import Scorer, score_split
from subgridbench.tasks import get_task
from subgridbench.tasks.definition import Fields
from subgridbench.tasks.step import Batch

_MISFITS = (ArithmeticError, LookupError, ValueError)


class Checker:
    """It runs nobody's code."""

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
        try:
            if found := [
                *_card_faults(result),
                *_track_faults(result),
                *consistency.faults(result),
            ]:
                return found
            own, key = truth_of(result), (result.dataset.fingerprint, result.dataset.split)
        except _MISFITS as error:
            return [f"its sections do not fit each other ({describe(error)})"]
        if store := self.store(result):
            # A host can make inputs that the dataset lacks, but nothing is then scored offline.
            if result.dataset.track not in (None, *store.tracks) and result.variables:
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
                with suppress(UserError, *_MISFITS):  # such a file fails on its own account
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


def _track_faults(result: Result) -> Iterator[str]:
    """What shows that the model saw more than its track offers."""
    task, name, trained = get_task(result.dataset.task), result.dataset.track, result.model.trained
    if name is None:
        return
    if (track := task.tracks.get(name)) is None:
        yield f"the task has no track '{name}'"
        return
    if trained and (own := task.tracks.get(trained.track)):
        # Of a track's other inputs, the dataset that it was trained on may have had only some.
        more = [each for each in own.requires if each not in track.inputs]
        more += [f"the neighbours' {each}" for each in own.stencil if each not in track.stencil]
        if trained.fingerprint == result.dataset.fingerprint and trained.track != name:
            more += [each for each in own.inputs if each not in (*track.inputs, *more)]
        if more:
            yield (
                f"its model was trained on the track '{trained.track}', and '{name}' lacks "
                f"{listing(more, 2)}"
            )
    if result.over_persistence and not task.remembered(track.inputs, task.targets):
        yield f"it has a score over persistence, and the track '{name}' has no earlier targets"


def _truth_of(store: Store, split: str) -> Truth:
    """From the result of predicting zero, which has errors wherever the truth varies."""

    def zeros(times: slice, batch: Batch) -> Fields:
        return {name: torch.zeros_like(batch.fields[name]) for name in store.targets}

    sections = score_split(Scorer(store, split, store.targets), zeros)
    model = ModelSection(name="zero", sha256="", parameters=0)
    return truth_of(assemble(model, store, None, split, sections, {}, []))
