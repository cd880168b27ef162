"""`board verify --fresh`: scoring an entry on test weather that its author cannot have seen.

Any model's skill moves a little with the weather, so an entry's fall is judged against the falls
of the shipped baselines on the same weather.
"""

import math
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean, median

from subgridbench.board.entry import RESULTS, Entry
from subgridbench.board.status import FreshCheck
from subgridbench.coupled.own_runs import fresh_source
from subgridbench.coupled.registry import set_up
from subgridbench.data.store import Store, open_store
from subgridbench.data.write import write_store
from subgridbench.errors import UserError
from subgridbench.harness.evaluate import evaluate
from subgridbench.locations import cache, content
from subgridbench.models.loading.load import LoadedModel, load_for
from subgridbench.progress import notice
from subgridbench.results.result import Result

DATASET = "climsim-mini"
"""The one with shipped baselines whose host can make other weather."""
REFERENCES = ("linear", "mlp", "rnn", "stochastic", "transformer", "unet")
"""Baselines that learn, and whose weights ship."""


def judged(seed: int, public: float, fresh: Sequence[Result], falls: Sequence[float]) -> FreshCheck:
    """From an entry's skill, the results of its models on fresh weather, and the baselines' falls.

    The entry may fall as far as the baseline that falls most, and further by as much as the
    baselines' falls differ, or by the sampling error of its own two scores if that is larger.
    """
    skills = [result.skill.value for result in fresh if result.skill.value is not None]
    if len(skills) < len(fresh):
        return FreshCheck(seed=seed, skill=None, fall=None, allowed=None, flagged=True)

    fall = public - fmean(skills)
    # The reach of the public interval is not used: an entry could widen it on purpose.
    sampling = fmean((r.skill.high or 0.0) - (r.skill.value or 0.0) for r in fresh)
    allowed = max(falls) + max(max(falls) - median(falls), math.sqrt(2) * sampling)
    return FreshCheck(
        seed=seed, skill=fmean(skills), fall=fall, allowed=allowed, flagged=fall > allowed
    )


@dataclass(frozen=True)
class FreshWeather:
    """The weather is simulated when it is first needed, and is then kept in the cache."""

    seed: int
    device: str = "cpu"

    def __post_init__(self) -> None:
        if not 0 <= self.seed < 2**32:
            raise UserError(f"The seed of --fresh is {self.seed}. Give one from 0 to 2**32 - 1.")

    def __getstate__(self) -> dict[str, object]:
        """Another process opens the stores for itself."""
        return {name: own for name, own in vars(self).items() if not isinstance(own, Store)}

    @cached_property
    def _like(self) -> Store:
        return open_store(DATASET)

    def serves(self, result: Result) -> bool:
        dataset = result.dataset
        same = (dataset.fingerprint, dataset.split) == (self._like.metadata.fingerprint, "test")
        return same and result.skill.value is not None

    @cached_property
    def store(self) -> Store:
        path = cache() / "fresh" / f"{DATASET}-{self._like.metadata.fingerprint[:8]}-{self.seed}"
        if (done := path.with_suffix(".zarr")).exists():
            return open_store(done)
        notice(f"Simulating new weather for {DATASET} from the seed {self.seed}.")
        source = fresh_source(set_up(self._like), self._like, self.seed, path)
        store = write_store(source, done, like=self._like)
        shutil.rmtree(path)
        return store

    def _score(self, model: LoadedModel, track: str | None) -> Result:
        return evaluate(model, self.store, track=track, only="offline", device=self.device)

    @cached_property
    def falls(self) -> list[float]:
        track, falls = self._like.track(None), []
        for name in REFERENCES:
            entry = Entry.load(content("leaderboard") / RESULTS / DATASET / track / f"{name}.json")
            fresh = self._score(load_for(name, self._like, track), track).skill.value
            assert fresh is not None
            falls.append(_public_skill(entry.result, 1) - fresh)
        return falls

    def check(self, result: Result, models: Sequence[LoadedModel]) -> FreshCheck:
        fresh = [self._score(model, result.dataset.track) for model in models]
        return judged(self.seed, _public_skill(result, len(models)), fresh, self.falls)


def _public_skill(result: Result, models: int) -> float:
    """That of the first so many models of a set, or of a single model."""
    skills = [seed.skill for seed in result.seeds[:models]] or [result.skill.value]
    return fmean(skill or 0.0 for skill in skills)
