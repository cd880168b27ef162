"""How far an entry was checked. The record lies apart from the entry, and is bound to its bytes."""

import hashlib
from pathlib import Path
from typing import Literal

from pydantic import Field

from subgridbench.board.entry import VERIFIED
from subgridbench.documents import Document, read_json

FORMAT_VERSION = 1

Status = Literal["self-reported", "re-scored", "retrained"]
MEANINGS: dict[Status, str] = {
    "self-reported": "The submitter reported these scores, and nobody has checked them.",
    "re-scored": "The same model was scored again independently, and gave these scores.",
    "retrained": "The model was trained again from its code and settings, and reached this skill.",
}
"""From the weakest to the strongest."""
CAVEAT = (
    "Test targets are public, so only 'retrained' shows that a model never saw them. "
    "Speed is not checked, and neither is a coupled run unless the status says so."
)
REPLAY, ONLINE, SPUN_UP = "replay", "online", "spun-up"
ONLINE_CHECKS = {ONLINE: "repeated", REPLAY: "replayed"}
"""What a record can cover of a protocol's runs: all of them, or the first steps of each."""
_OWN_RUN = "The entry is that run, not a repeat."
"""Earlier releases gave baselines a status for the run that made the entry, with this note."""


class FreshCheck(Document):
    """The skill on newly simulated weather. It is null if some predictions there are not finite."""

    seed: int
    skill: float | None
    fall: float | None = Field(description="The entry's skill less this one.")
    allowed: float | None = Field(description="The largest fall that the baselines' would explain.")
    flagged: bool

    def __str__(self) -> str:
        if self.skill is None:
            return f"on fresh weather (seed {self.seed}) some predictions are not finite"
        return (
            f"on fresh weather (seed {self.seed}) its skill is {self.skill:.3f}, a fall of "
            f"{self.fall:.3f} where the baselines allow {self.allowed:.3f}"
        )


class Verification(Document):
    """verified/DATASET/TRACK/SLUG.json, which only `board verify` writes."""

    format_version: int = FORMAT_VERSION
    entry_sha256: str
    status: Literal["re-scored", "retrained"]
    covers: list[str] = Field(
        description="What was reproduced: offline or only its skill, stability, replay (the first "
        "steps of each coupled run), online (the whole protocol), and spun-up (online.spun_up)."
    )
    note: str = Field(description="What was done, in a sentence.")
    created: str
    hardware: str
    harness_version: str
    fresh: FreshCheck | None = None


def content_hash(entry_file: Path) -> str:
    # Git may check the file out with either line ending.
    raw = entry_file.read_bytes()
    return hashlib.sha256(raw.replace(b"\r\n", b"\n") if b"\r" in raw else raw).hexdigest()


def record_file(entry_file: Path) -> Path:
    return entry_file.parents[3].joinpath(VERIFIED, *entry_file.parts[-3:])


def record_of(entry_file: Path) -> Verification | None:
    """The record in the entry's place, if it is of a second, independent check."""
    path = record_file(entry_file)
    record = read_json(path, Verification) if path.exists() else None
    return None if record and record.note.endswith(_OWN_RUN) else record


def verification_of(entry_file: Path, known_hash: str | None = None) -> Verification | None:
    """None if the entry has no record, or has changed since."""
    record = record_of(entry_file)
    current = record and record.entry_sha256 == (known_hash or content_hash(entry_file))
    return record if current else None
