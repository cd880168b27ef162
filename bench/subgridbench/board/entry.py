"""An entry of the leaderboard: a result, and the card that says who made the model and how."""

import json
import re
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, Field, ValidationError, model_validator
from pydantic_core import PydanticCustomError

from subgridbench.atomic import write_text
from subgridbench.board.outline import outline_of
from subgridbench.data.pins import pin_of
from subgridbench.documents import Document, read_json, validate
from subgridbench.errors import UserError
from subgridbench.results.result import SCHEMA_VERSION, Result, json_text

FORMAT_VERSION = 1
RESULTS, MODELS, VERIFIED = "results", "models", "verified"
"""A board's folders, each laid out as DATASET/TRACK/SLUG."""
NO_TRACK = "undeclared"
MAX_ENTRY_BYTES = 4 << 20

_ADDRESS = r"^(https?|hf)://[^\s/]\S*$"
_SLUG_LENGTH = 80
_WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)")


def _one_line(text: str) -> str:
    """The same however it was typed or pasted. Joiners are part of some scripts' spelling."""
    spaced = "".join(" " if unicodedata.category(c) == "Zs" else c for c in text)
    line = unicodedata.normalize("NFC", spaced).strip(" ")
    if not line or not re.sub("[\u200c\u200d]", "", line).isprintable():
        raise PydanticCustomError("text", "must be one line of printable text")
    return line


def _address(text: str) -> str:
    if not text.isprintable() or not re.fullmatch(_ADDRESS, text):
        raise PydanticCustomError("address", "must start with https://, http:// or hf://")
    return text


Name = Annotated[str, Field(max_length=100), AfterValidator(_one_line)]
Line = Annotated[str, Field(max_length=500), AfterValidator(_one_line)]
Link = Annotated[
    str, Field(max_length=500, json_schema_extra={"pattern": _ADDRESS}), AfterValidator(_address)
]


class Card(Document):
    """What the submitter says. The model's hash is the result's `model.sha256`."""

    authors: list[Name] = Field([], max_length=100)
    link: Link | None = Field(None, description="A paper or a repository.")
    licence: Name | None = Field(None, description="The model's.")
    training_data: Line | None = None
    training_cost: Line | None = None
    model_url: Link | None = Field(None, description="Where to get the model.")
    layout: Name | None = Field(None, description="The built-in layout of the file at model_url.")
    baseline: Name | None = Field(None, description="The shipped baseline that is its recipe.")
    notes: Line | None = None

    @classmethod
    def of(cls, result: Result, **given: Any) -> "Card":
        """`given`, with the training data and cost that `train` recorded as defaults."""
        known = {}
        if trained := result.model.trained:
            simulated = pin_of(trained.dataset).simulated
            each = f", for the first of {len(result.seeds)} seeds" * bool(result.seeds)
            known = {
                "training_data": f"{trained.dataset}{' (simulated)' * simulated}, train split",
                "training_cost": f"{trained.seconds:,.1f} s on {trained.hardware}{each}",
            }
        return validate(known | given, cls, "The card")


class Entry(Document):
    """One model on one dataset and track. It holds no status: `board verify` records that."""

    format_version: int = Field(FORMAT_VERSION, ge=1)
    name: Name
    card: Card = Card()
    result: Result

    @classmethod
    def load(cls, path: Path) -> "Entry":
        # Pydantic's own parser takes a third of the time. The usual reader explains any fault.
        with suppress(OSError, ValidationError):
            if path.stat().st_size <= MAX_ENTRY_BYTES:
                entry = cls.model_validate_json(path.read_bytes())
                if entry.format_version <= FORMAT_VERSION:
                    return entry
        return read_json(path, cls, MAX_ENTRY_BYTES)

    @model_validator(mode="after")
    def _has_a_table(self) -> "Entry":
        try:
            if self.result.schema_version > SCHEMA_VERSION:
                raise UserError("A later release made its result. Upgrade subgridbench")
            outline_of(self.result.dataset.task)
            _ = self.place
        except UserError as error:  # as a fault of the document, so that its file is named
            raise PydanticCustomError("place", "{why}", {"why": str(error).rstrip(".")}) from None
        return self

    @property
    def track(self) -> str:
        return self.result.dataset.track or NO_TRACK

    @property
    def place(self) -> Path:
        """DATASET/TRACK/SLUG: what identifies the entry on a board."""
        return Path(*map(slug_of, (self.result.dataset.name, self.track, self.name)))

    def file(self, root: Path, folder: str = RESULTS) -> Path:
        return root / folder / f"{self.place}.json"

    def to_json(self) -> str:
        data = self.model_dump(mode="json", exclude={"result"}) | {"result": self.result.to_dict()}
        if len(text := json_text(data, levels=5) + "\n") > MAX_ENTRY_BYTES:
            raise UserError(
                f"The entry is over the limit of {MAX_ENTRY_BYTES >> 20} MiB. Submit the result "
                "file as `evaluate` wrote it."
            )
        return text


def member(number: int) -> str:
    """The folder of a set's model within the entry's own, by its place in `result.seeds`."""
    return f"model-{number}"


def slug_of(name: str) -> str:
    """A name as a file name that is the same on every system, and is safe in a URL."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    slug = re.sub(r"[^a-z0-9_.]+", "-", plain)[:_SLUG_LENGTH].strip("-.")
    if not slug:
        raise UserError(f"The name {name!r} needs a Latin letter or a digit, for its file.")
    return f"_{slug}" if _WINDOWS_DEVICES.match(slug) else slug


def entry_files(root: Path) -> list[Path]:
    return sorted((root / RESULTS).glob("*/*/[!.]*.json"))


def write_entry(entry: Entry, root: Path, *, overwrite: bool = False) -> Path:
    """Write results/DATASET/TRACK/SLUG.json under a board's folder, and return that path."""
    path, text = entry.file(root), entry.to_json()
    if path.exists() and not overwrite:
        raise UserError(f"{path} exists. Give another --name, or replace it with --overwrite.")
    write_text(path, text)
    return path


def schema_text() -> str:
    """The published JSON Schema. It refers to the result's, which lies beside it."""
    schema = Entry.model_json_schema()
    schema["$defs"] = {"Card": schema["$defs"]["Card"]}
    schema["properties"]["result"] = {"$ref": "result.schema.json"}
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return json.dumps(dialect | schema, indent=1) + "\n"
