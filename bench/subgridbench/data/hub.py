"""A repository of the Hugging Face hub, read at one commit."""

import re
import shutil
import threading
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from subgridbench.data.remote import FileSystem, Http, Remote, Stat
from subgridbench.data.retry import retrying
from subgridbench.errors import UserError
from subgridbench.locations import scratch_folder
from subgridbench.progress import progress

FILES_IN_A_COMMIT = 100  # the most that the hub recommends

_ADDRESS = re.compile(
    r"hf://(?P<dataset>datasets/)?(?P<repository>\w[\w.-]*/\w[\w.-]*)"
    r"(?:@(?P<revision>refs/(?:pr|convert)/[\w.-]+|[^/]+))?(?:/(?P<folder>.+))?"
)


def is_hub(location: object) -> bool:
    return isinstance(location, str) and location.startswith("hf://")


def open_remote(url: str, *, write: bool = False) -> Remote:
    """With `write`, a hub repository that does not exist is made, as a private one."""
    url = url.rstrip("/")
    if is_hub(url):
        return Hub.open(url, write=write)
    return Http(url) if url.startswith(("http://", "https://")) else FileSystem(url)


def _client() -> Any:
    import huggingface_hub

    return huggingface_hub


class _WithoutBars:
    """Hides the hub's own progress bars, which are one switch for the process, during transfers."""

    def __init__(self) -> None:
        self.lock, self.users, self.restore = threading.Lock(), 0, False

    def __enter__(self) -> None:
        from huggingface_hub import constants, utils

        with self.lock:
            if not self.users:
                is_free = constants.HF_HUB_DISABLE_PROGRESS_BARS is None  # or the user has chosen
                self.restore = is_free and not utils.are_progress_bars_disabled()
                if self.restore:
                    utils.disable_progress_bars()
            self.users += 1

    def __exit__(self, *_: object) -> None:
        from huggingface_hub import utils

        with self.lock:
            self.users -= 1
            if self.restore and not self.users:
                utils.enable_progress_bars()


_WITHOUT_BARS = _WithoutBars()


@dataclass(frozen=True)
class Hub(Remote):
    repository: str
    kind: str
    revision: str
    folder: str

    @classmethod
    def open(cls, url: str, *, write: bool = False) -> "Hub":
        """Resolves the revision, or a missing repository would look like a missing file."""
        match = _ADDRESS.fullmatch(url.rstrip("/"))
        if not match or ".." in (match["folder"] or "").split("/"):
            raise UserError(
                f"{url} is not a hub address. Write hf://OWNER/REPO[@REVISION] for a model, "
                "and hf://datasets/OWNER/REPO[@REVISION] for a dataset."
            )
        kind, revision = "dataset" if match["dataset"] else "model", match["revision"] or "main"
        hub = cls(url, match["repository"], kind, unquote(revision), match["folder"] or "")
        if write:
            make = partial(_client().create_repo, hub.repository, repo_type=kind, private=True)
            retrying(partial(make, exist_ok=True), f"make {url}")
        commit = retrying(hub._commit, f"reach {url}")
        return hub if write else replace(hub, revision=commit)

    @property
    def _where(self) -> dict[str, str]:
        return {"repo_id": self.repository, "repo_type": self.kind, "revision": self.revision}

    def _path(self, name: str) -> str:
        return "/".join(filter(None, (self.folder, name)))

    def _commit(self) -> str:
        hub = _client()
        try:
            return str(hub.repo_info(**self._where, expand=["sha"]).sha)
        except hub.errors.RevisionNotFoundError:
            raise UserError(
                f"{self.repository} has no revision '{self.revision}'. Give a branch, a tag or "
                "a commit."
            ) from None
        except hub.errors.RepositoryNotFoundError:
            hint = "; a dataset's starts hf://datasets/" if self.kind == "model" else ""
            raise UserError(
                f"The hub has no {self.kind} {self.repository} that you may read. Check the "
                f"address{hint}. For a private or gated one, run `hf auth login`."
            ) from None

    def _stat(self, name: str) -> Stat | None:
        path = self._path(name)
        for entry in _client().get_paths_info(paths=[path], **self._where) if path else ():
            if hasattr(entry, "blob_id"):
                return Stat(entry.size, entry.blob_id)
        return None

    def _get(self, name: str, target: Path, start: int) -> bool:
        hub = _client()
        with scratch_folder() as folder, _WITHOUT_BARS:
            try:
                got = hub.hf_hub_download(
                    filename=self._path(name), local_dir=folder, **self._where
                )
            except hub.errors.RemoteEntryNotFoundError:  # its local twin means a failed request
                return False
            shutil.move(got, target)
        return True

    def _listing(self) -> dict[str, int]:
        hub = _client()
        with suppress(hub.errors.RemoteEntryNotFoundError):
            entries = hub.list_repo_tree(
                path_in_repo=self.folder or None, recursive=True, **self._where
            )
            return {
                entry.path.removeprefix(self.folder).lstrip("/"): entry.size
                for entry in entries
                if hasattr(entry, "blob_id")
            }
        return {}

    def change(self, send: Mapping[str, Path], remove: Iterable[str] = ()) -> None:
        hub, names = _client(), [*remove, *send]

        tried: set[str] = set()

        def commit(part: list[str]) -> None:
            doomed = [self._path(name) for name in part if name not in send]
            # A commit that timed out may have been applied, and the hub deletes no file twice.
            if doomed and part[0] in tried:
                left = {entry.path for entry in hub.get_paths_info(paths=doomed, **self._where)}
                if not (part := [n for n in part if n in send or self._path(n) in left]):
                    return
            tried.add(part[0])
            operations = [
                hub.CommitOperationAdd(self._path(name), send[name])
                if name in send
                else hub.CommitOperationDelete(self._path(name))
                for name in part
            ]
            hub.create_commit(
                operations=operations, commit_message="Push from subgridbench", **self._where
            )

        with progress("uploading", len(names)) as advance, _WITHOUT_BARS:
            for start in range(0, len(names), FILES_IN_A_COMMIT):
                part = names[start : start + FILES_IN_A_COMMIT]
                retrying(partial(commit, part), f"write to {self.url}")
                advance(len(part))
