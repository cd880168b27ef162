"""Downloads from a Hugging Face dataset repository."""

from collections.abc import Sequence
from pathlib import Path

from subgridbench.errors import TransferError, describe
from subgridbench.locations import cache
from subgridbench.progress import notice, progress


def download(repository: str, paths: Sequence[str], size: int) -> Path:
    """Fetch those of `paths` that the cache lacks, and return their folder."""
    from huggingface_hub import hf_hub_download
    from huggingface_hub.utils import disable_progress_bars

    folder = cache() / "downloads" / repository
    missing = [path for path in paths if not (folder / path).is_file()]
    if missing:
        notice(
            f"Fetching {len(missing)} of {len(paths)} files ({size / 1e6:,.0f} MB in all) "
            f"from {repository} into {folder}"
        )
    disable_progress_bars()
    with progress("downloading", len(missing)) as advance:
        for path in missing:
            try:
                hf_hub_download(repository, path, repo_type="dataset", local_dir=folder)
            except Exception as error:  # the hub's own errors, its HTTP client's, or the disk's
                raise TransferError(
                    f"Could not fetch {path} from the hub dataset {repository} "
                    f"({describe(error)}). Run this again to resume, or give a folder of the "
                    "files with --source."
                ) from None
            advance()
    return folder
