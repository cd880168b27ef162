"""The address on an entry's card, made to name one version of the model for good."""

import re
from pathlib import Path

from subgridbench.board.entry import Card
from subgridbench.data.hub import is_hub
from subgridbench.documents import validate
from subgridbench.errors import UserError
from subgridbench.models.layouts import find_layout, layout_name
from subgridbench.models.loading.hub import at_its_commit
from subgridbench.models.loading.pinned import MARK, PinnedFile, file_sha256, is_pinned
from subgridbench.progress import notice
from subgridbench.results.result import Result

_AT_A_COMMIT = re.compile(r"hf://[^/]+/[^/]+@[0-9a-f]{40}(/|$)")


def with_pinned_address(card: Card, result: Result, model: Path | None, layout: str | None) -> Card:
    """`model` is a local copy, and `layout` is what it was scored with."""
    if (url := card.model_url) is None:
        return card
    name = layout_name(find_layout(layout)) if layout else card.layout
    if layout and not name and not model:
        raise UserError(
            "An entry can name only a built-in layout. Give --model too, to keep yours."
        )
    copy = model if model and model.is_file() else None
    if is_pinned(url):
        pinned = PinnedFile.parse(url)
        if result.seeds:
            raise UserError(
                f"The result is of {len(result.seeds)} seeds, and --model-url is one file. Upload "
                "the set with `subgridbench push`, and give the address that it prints."
            )
        if copy and file_sha256(copy) != pinned.sha256:
            raise UserError(f"{copy} does not have the hash in --model-url. Give the same file.")
    elif is_hub(url):
        url = url if _AT_A_COMMIT.match(url) else _todays(url)
    elif copy and "#" not in url and url.partition("?")[0].endswith(f"/{copy.name}"):
        url += MARK + file_sha256(copy)
    else:
        notice(
            f"Warning: `board verify` fetches {url} only if {MARK}HASH follows a file's address."
        )
    return validate(card.model_dump() | {"model_url": url, "layout": name}, Card, "The card")


def _todays(url: str) -> str:
    try:
        return at_its_commit(url)
    except UserError as error:
        notice(f"Warning: {url} is not pinned to a commit, so its model may change. {error}")
        return url
