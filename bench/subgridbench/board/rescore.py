"""Scoring an entry's model again, and training it again from its recipe."""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from subgridbench.board.agreement import differences, sections_of, seed_differences
from subgridbench.board.entry import MODELS, Entry, member
from subgridbench.board.model_copy import check_size, files_of
from subgridbench.coupled.registry import find_host
from subgridbench.coupled.views import with_sums
from subgridbench.data.hub import is_hub
from subgridbench.data.store import Store
from subgridbench.errors import UserError
from subgridbench.harness.earlier import with_earlier_ensemble_scores
from subgridbench.harness.evaluate import evaluate
from subgridbench.harness.host_columns import can_make_columns
from subgridbench.locations import content, scratch_folder
from subgridbench.models.card import CARD_FILE, CODE_FILE
from subgridbench.models.contract import BATCH_SIZE, bind
from subgridbench.models.device import resolve_device
from subgridbench.models.layouts import FromFlat, built_in_layout, find_layout, named_layouts
from subgridbench.models.loading.folder import ModelFolder, baseline_names, baseline_with, revisions
from subgridbench.models.loading.hub import seed_addresses
from subgridbench.models.loading.load import LoadedModel, load, python_attribute
from subgridbench.models.loading.pinned import is_pinned
from subgridbench.models.loading.seeds import seed_folders
from subgridbench.results.result import Result
from subgridbench.results.stability import HOST_SPLIT, RULE
from subgridbench.scoring.combine import combined
from subgridbench.stability.earlier import assess_as_earlier, unmasked
from subgridbench.tasks.definition import HOST_PHYSICS
from subgridbench.training.train import train

RETRAINED_TOLERANCE = 0.01
"""Of the skill. Another CPU or thread count rounds differently, and training amplifies that."""


class Unavailable(Exception):
    """Why a check cannot be made here. That is no fault of the entry."""


class OnlyOneSeed(Unavailable):
    """A shipped baseline's set of seeds, of which only the one whose weights ship was checked."""


@dataclass(frozen=True)
class Rescorer:
    models: Sequence[str] = field(default_factory=tuple)
    """Models that the user named, and so trusts. They are matched to entries by their hashes."""
    trust: bool = False
    download: bool = False
    device: str = "cpu"
    layouts: Sequence[str] = field(default_factory=tuple)
    """Tried on each of `models`, as are the named layouts on a file of plain tensors."""
    source: Path | None = None
    """A folder with copies of files that live elsewhere."""

    @cached_property
    def given(self) -> list[LoadedModel]:
        orders, found = [find_layout(layout) for layout in self.layouts], []
        sources: list[str | Path] = []
        for given in self.models:
            sources.extend(folders if (folders := seed_folders(given)) else [given])
        for source in sources:
            found.append(model := load(source, trust_remote_code=self.trust))
            is_flat = isinstance(model.module, FromFlat) and model.module.layout is None
            if is_flat or python_attribute(source):
                found += [model.with_layout(each) for each in [*orders, *named_layouts().values()]]
        return found

    def given_with(self, sha256: str) -> list[LoadedModel]:
        """Those with this hash, or else those that had it when it covered less."""
        exact = [model for model in self.given if model.sha256 == sha256]
        return exact or [model for model in self.given if model.identity.basic_sha256 == sha256]

    def rescore(self, entry: Entry, root: Path, store: Store) -> list[str]:
        """The entry's faults that scoring its model again shows."""
        stored, claimed = entry.result, entry.result.model.sha256
        if stored.model.kind == "predictions":
            raise Unavailable("it is from predictions alone")
        if not sections_of(stored):
            raise Unavailable("it has no scores")
        if stored.seeds:
            each = [self._evaluate(stored, model, store) for model in self.models_of(entry, root)]
            if len(each) == len(stored.seeds):
                return differences(stored, combined(each))
            if faults := seed_differences(stored.seeds[0], each[0]):
                return faults
            raise OnlyOneSeed(f"re-scored the first of its {len(stored.seeds)} seeds")
        for model in (given := self.given_with(claimed)):
            faults = self._differences(stored, model, store)
            if not faults or (model.sha256 == claimed and not model.identity.not_hashed):
                return faults
        if given:
            raise Unavailable(
                "a --model has its hash and other scores, but that hash does not cover the whole "
                "model, so it may be another one"
            )
        model = self._model(entry, root)
        if claimed not in (found := model.sha256, model.identity.basic_sha256):
            return [
                f"the model's hash is {found[:12]}, and the entry's {claimed[:12]}: its weights, "
                "code or settings are not those that were scored"
            ]
        return self._differences(stored, model, store)

    def models_of(self, entry: Entry, root: Path) -> list[LoadedModel]:
        """The entry's model, or each of its seeds. Of a baseline's, only the first may ship."""
        result = entry.result
        if not result.seeds:
            return self.given_with(result.model.sha256)[:1] or [self._model(entry, root)]
        models = []
        for number, seed in enumerate(result.seeds):
            if given := self.given_with(seed.sha256):
                models.append(given[0])
            elif own := self._copy(entry, root, member(number)):
                models.append(own)
            elif entry.name == entry.card.baseline and (shipped := _shipped(entry, entry.name)):
                return [shipped]
            elif entry.card.model_url and is_hub(entry.card.model_url):
                return self._fetched(entry)
            else:
                raise Unavailable(
                    "the weights of its seeds are not available; give them with --model"
                )
        return models

    def _differences(self, stored: Result, model: LoadedModel, store: Store) -> list[str]:
        fresh = self._evaluate(stored, model, store)
        fresh.model.sha256 = stored.model.sha256
        if stored.model.not_hashed is None and fresh.model.parameters is None:
            fresh.model.parameters = stored.model.parameters  # 0.1.0 counted only torch's
        return differences(stored, fresh)

    def retrain(
        self, entry: Entry, root: Path, store: Store
    ) -> tuple[float | None, list[str] | None]:
        """The skill that the recipe reaches, and if it gave the same weights, any differences."""
        result, trained = entry.result, entry.result.model.trained
        if trained is None or trained.fingerprint != store.metadata.fingerprint:
            raise Unavailable("`train` did not make it on this dataset")
        if result.skill.value is None:
            raise Unavailable("it has no skill to reach")
        first = member(0) if result.seeds else ""
        if entry.card.baseline:
            recipe, size = _baseline(entry.card.baseline), trained.size
        elif (own := self._own_folder(entry, root, first)) and own.card.file is None:
            recipe, size = own, None  # a trained folder holds its settings as they were used
        else:
            raise Unavailable("its recipe is not on the board")
        wanted = [(s.seed, s.sha256) for s in result.seeds] or [(trained.seed, result.model.sha256)]
        models = [self._trained(entry, recipe, size, store, *each) for each in wanted]
        same = [model.sha256 for model in models] == [sha256 for _, sha256 in wanted]
        only = None if same else ["offline"]
        fresh = combined([self._evaluate(result, model, store, only) for model in models])
        if fresh.skill.value is None or fresh.model.faults != result.model.faults:
            return None, [f"its recipe gives another model: {'; '.join(fresh.unranked_reasons)}"]
        return fresh.skill.value, differences(result, fresh) if same else None

    def _trained(
        self,
        entry: Entry,
        recipe: ModelFolder,
        size: str | None,
        store: Store,
        seed: int | None,
        sha256: str,
    ) -> LoadedModel:
        if seed is None:
            raise Unavailable("`train` did not make all of its seeds")
        with scratch_folder() as scratch:
            folder = train(
                recipe.path, store, out=scratch / "model", track=entry.result.dataset.track,
                seed=seed, size=size, device=self.device,
            )  # fmt: skip
            model = load(folder)
            # The entry may be older than the baseline's present code, which enters the hash.
            for code in revisions(entry.card.baseline)[:-1] if entry.card.baseline else ():
                if model.sha256 != sha256:
                    shutil.copyfile(code, folder / CODE_FILE)
                    with suppress(UserError):
                        earlier = load(folder)
                        model = earlier if earlier.sha256 == sha256 else model
        return model

    def _evaluate(
        self, stored: Result, model: LoadedModel, store: Store, only: list[str] | None = None
    ) -> Result:
        # An ensemble's draws depend on the size of the batch.
        own_size = stored.speed.batch_size if stored.speed and stored.model.members else None
        size = stored.model.noise_batch_size or own_size or BATCH_SIZE
        track, split = stored.dataset.track, stored.dataset.split
        parts = only or sections_of(stored)
        claimed = stored.stability if "stability" in parts else None
        if earlier := bool(claimed and claimed.rule < RULE):
            parts = ["offline"] if "offline" in parts else parts
        if stored.online and track not in store.tracks:  # as `couple` made its column tests
            store = with_sums(store, find_host(store, stored.online.host).steady_inputs)
        elif claimed and not claimed.masked:
            store = unmasked(store)
        from_host = bool(claimed and claimed.decisive.split == HOST_SPLIT)
        if from_host and not can_make_columns(store):
            raise Unavailable("its columns come from the host; install the `simulate` extra")
        fresh = evaluate(
            model, store, track=track, split=split, only=parts, device=self.device,
            batch_size=size, partial=stored.skill.value is None, host_columns=from_host,
        )  # fmt: skip
        if fresh.ensemble and not stored.ensemble:
            fresh = with_earlier_ensemble_scores(fresh, model, store, self.device, size)
        if earlier:
            with bind(model, store, track, resolve_device(self.device), size) as bound:
                fresh.stability = assess_as_earlier(bound, store, split)
        return fresh

    def _model(self, entry: Entry, root: Path) -> LoadedModel:
        result, card = entry.result, entry.card
        if (name := card.baseline or result.model.name) in baseline_names():
            model = _shipped(entry, name)
            # Other models may bear a baseline's name, but one that names it on its card must be it.
            # So must one that is spared the online checks.
            is_it = (card.baseline and entry.name == name) or name == HOST_PHYSICS
            if model is not None and (is_it or model.sha256 == result.model.sha256):
                return model
        if own := self._copy(entry, root):
            return own
        if is_hub(card.model_url) or is_pinned(card.model_url):
            return self._fetched(entry)[0]
        raise Unavailable("its weights are not available; give them with --model")

    def _copy(self, entry: Entry, root: Path, part: str = "") -> LoadedModel | None:
        """The board's own, if it is whole. Git keeps a model's card, and not its weights."""
        path = root / MODELS / entry.place / part
        if not (path / CARD_FILE).is_file() or not all(map(Path.exists, files_of(path))):
            return None
        check_size(path)
        own = self._own_folder(entry, root, part)
        return load(own.path) if own else None

    def _fetched(self, entry: Entry) -> list[LoadedModel]:
        """The model at the entry's address, or each of its seeds in the entry's order."""
        url, layout, seeds = str(entry.card.model_url), entry.card.layout, entry.result.seeds
        source = self.source if is_pinned(url) else None
        if not (self.download or source):
            raise Unavailable(f"its model is at {url.partition('#')[0]}; add --download")
        try:
            order = built_in_layout(layout) if layout else None
            models = [
                load(each, layout=order, trust_remote_code=self.trust, source=source)
                for each in (seed_addresses(url) if seeds else [url])
            ]
        except UserError as error:
            raise Unavailable(str(error).rstrip(".")) from None
        found = {model.sha256: model for model in models}
        if any(seed.sha256 not in found for seed in seeds):
            raise UserError(f"{url} does not hold the seeds that were scored.")
        return [found[seed.sha256] for seed in seeds] or models

    def _own_folder(self, entry: Entry, root: Path, part: str = "") -> ModelFolder | None:
        path = root / MODELS / entry.place / part
        if not (path / CARD_FILE).is_file():
            return None
        folder = ModelFolder.find(path)
        if not self.trust and (folder.card.file or baseline_with(folder.code) is None):
            code = folder.path if folder.card.file or folder.card.files else folder.code
            raise Unavailable(f"its own code would run; read {code}, then add --trust-remote-code")
        return folder


def _baseline(name: str) -> ModelFolder:
    """The shipped one, whatever folder of that name the working directory has."""
    if name not in baseline_names():
        raise UserError(f"Its card names the baseline '{name}', which this release lacks.")
    return ModelFolder.find(content("baselines") / name)


def _shipped(entry: Entry, name: str) -> LoadedModel | None:
    dataset = entry.result.dataset
    folder = _baseline(name).shipped(dataset.fingerprint, dataset.track)
    return load(folder) if folder else None
