"""A small summary of an entry: all that the standings need of it.

A summary is only ever made here, from the entry itself. It is kept in the user's own cache, under
the hashes of the entry and of this package's source. No board holds one, so a submitter cannot
supply one, and an entry that changes gets a new one.
"""

import base64
import hashlib
import shutil
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from subgridbench import locations
from subgridbench.board.columns import EntryColumns, columns_of
from subgridbench.board.coupled_columns import CoupledColumns, coupled_columns_of
from subgridbench.board.entry import MAX_ENTRY_BYTES, Card, Entry
from subgridbench.board.outline import outline_of
from subgridbench.board.status import content_hash
from subgridbench.coupled.scorecard import scorecard
from subgridbench.documents import Document
from subgridbench.errors import UserError, describe
from subgridbench.results.online import Online
from subgridbench.results.ranked import unranked_reasons
from subgridbench.results.result import Result
from subgridbench.results.sections import DatasetSection, Number, Skill
from subgridbench.scoring.bootstrap import Array, interval
from subgridbench.scoring.crps import climatology_crps, crps_by_target
from subgridbench.scoring.skill import is_resampled, skill_and_draws

_CHANGED = "its skill does not follow from its sums, so the file was changed"


class Summary(Document):
    entry_sha256: str
    place: str
    """DATASET/TRACK/SLUG."""
    name: str
    track: str
    card: Card
    dataset: DatasetSection
    model_sha256: str
    created: str
    warnings: list[str]
    resampled: bool
    """Whether the first release scored it."""
    skill: Skill
    """With its interval by today's method."""
    r2: dict[str, Number]
    crps: dict[str, Number]
    climatology_crps: dict[str, float]
    """Empty for an entry that is older than the CRPS skill, which borrows another's."""
    seed_skills: list[Number]
    draws: str | None
    """The skill and its bootstrap draws, packed. None if the skill does not follow."""
    pairing: str
    """What two results must share to be compared."""
    unranked: list[str]
    """Why it has no offline rank, whatever else is on the board."""
    online_unranked: list[str]
    """The same for the online rank, if it was coupled under a protocol."""
    columns: EntryColumns
    coupled: CoupledColumns

    @property
    def skill_and_draws(self) -> Array:
        return np.frombuffer(base64.b64decode(self.draws or ""), "<f8")


def packed(values: Array) -> str:
    return base64.b64encode(values.astype("<f8").tobytes()).decode()


def summary_of(file: Path) -> Summary:
    """Raises UserError, which names the file, if the entry cannot be used here."""
    with suppress(OSError, ValidationError, UserError):
        if file.stat().st_size <= MAX_ENTRY_BYTES:
            kept = Summary.model_validate_json(_kept(content_hash(file)).read_bytes())
            outline_of(kept.dataset.task)  # its package may have been removed since
            return kept
    summary = summarise(file)
    with suppress(OSError):  # a cache that cannot be written only costs time
        _keep(summary)
    return summary


def summarise(file: Path, peer: Result | None = None) -> Summary:
    """`peer` is a result on the same data, for one too old to hold climatology's errors."""
    entry = Entry.load(file)
    try:
        with np.errstate(all="ignore"):
            return _summary(entry, content_hash(file), peer)
    except (ArithmeticError, LookupError, ValueError) as error:
        raise mismatch(file, error) from None


def mismatch(file: Path, error: Exception) -> UserError:
    """For a fault that the schema cannot see, as it does not tie one section to another."""
    return UserError(
        f"The sections of {file} do not fit each other ({describe(error)}). Evaluate and submit "
        "the model again, or remove the file."
    )


def _summary(entry: Entry, entry_sha256: str, peer: Result | None) -> Summary:
    result, bootstrap = entry.result, entry.result.bootstrap
    draws, skill = skill_and_draws(result), result.skill
    online = result.online and scorecard(result.online, skill.value)  # whatever the entry states
    if draws is not None and is_resampled(result):
        low, high = interval(draws[1:]) or (None, None)
        skill = skill.model_copy(update={"low": low, "high": high})
    blocks = bootstrap and (bootstrap.blocks, bootstrap.block_days)
    return Summary(
        entry_sha256=entry_sha256,
        place=entry.place.as_posix(),
        name=entry.name,
        track=entry.track,
        card=entry.card,
        dataset=result.dataset,
        model_sha256=result.model.sha256,
        created=result.created,
        warnings=result.warnings,
        resampled=is_resampled(result),
        skill=skill,
        r2={name: scores.r2 for name, scores in result.variables.items()},
        crps=crps_by_target(result),
        climatology_crps=climatology_crps(result),
        seed_skills=[seed.skill for seed in result.seeds],
        draws=None if draws is None else packed(draws),
        pairing=repr((blocks, sorted(skill.groups.items()))),
        unranked=unranked_reasons(result) or [_CHANGED] * (draws is None),
        online_unranked=_online_unranked(result, online, draws is not None) if online else [],
        columns=columns_of(result, peer),
        coupled=coupled_columns_of(result, online),
    )


def _online_unranked(result: Result, online: Online, skill_follows: bool) -> list[str]:
    """A model needs no offline rank if the dataset lacks what would score it, but has no fault."""
    if online.split != "test":
        return [f"it was coupled on {online.split}, not test"]
    if result.skill.value is not None and not skill_follows:
        return [_CHANGED]
    if not online.crash and sum(bool(run.sums) for run in online.runs) != online.starts:
        return ["some runs of its protocol are missing"]
    model = result.model
    if model.faults or result.non_finite or model.kind != "model" or result.dataset.split != "test":
        return unranked_reasons(result)
    return online.unranked_reasons


@cache
def _source_hash() -> str:
    digest = hashlib.sha256()
    package = Path(locations.__file__).parent
    for part in ("board", "coupled", "report", "results", "scoring"):
        for path in sorted((package / part).glob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _kept(entry_sha256: str) -> Path:
    return locations.cache() / "summaries" / _source_hash() / f"{entry_sha256}.json"


def _keep(summary: Summary) -> None:
    path = _kept(summary.entry_sha256)
    if not path.parent.is_dir():  # those of any other release are of no more use
        shutil.rmtree(path.parents[1], ignore_errors=True)
        path.parent.mkdir(parents=True, exist_ok=True)
    # Not `write_text`, which waits for the disk. A summary that is cut off is made again.
    path.write_text(summary.model_dump_json(), encoding="utf-8")
