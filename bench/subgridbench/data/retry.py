"""Trying a transfer again when the fault may pass."""

import errno
import time
from collections.abc import Callable
from typing import Any, TypeVar

from subgridbench.errors import TransferError, UserError, describe

WAITS = (1.0, 2.0, 4.0, 8.0)
_LONGEST_WAIT = 300.0
_LOCAL = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG)

T = TypeVar("T")


def _response(error: BaseException) -> tuple[int | None, Any]:
    """The HTTP status and headers behind an error of urllib or of the hub's client."""
    for link in (error, error.__cause__):
        response = getattr(link, "response", link)
        status = getattr(response, "status_code", getattr(response, "status", None))
        if isinstance(status, int):
            return status, getattr(response, "headers", None) or {}
    return None, {}


def retrying(call: Callable[[], T], doing: str, advance: Callable[[], int] = int) -> T:
    """The result of `call`. The count of tries starts again whenever `advance()` has grown."""
    waits, reached = list(WAITS), advance()
    while True:
        try:
            return call()
        except UserError:
            raise
        except Exception as error:  # each file system and client has errors of its own
            if isinstance(error, OSError) and error.errno in _LOCAL:
                raise
            status, headers = _response(error)
            denied = isinstance(error, PermissionError) or status in (401, 403)
            lasting = denied or (status is not None and status < 500 and status not in (408, 429))
            if advance() > reached:
                waits, reached = list(WAITS), advance()
            if lasting or not waits:
                mend = "your credentials" if denied else "the address and the network"
                raise TransferError(
                    f"Could not {doing} ({describe(error)}). Check {mend}, then run this again: "
                    "it resumes."
                ) from None
            asked = str(headers.get("Retry-After", ""))
            time.sleep(max(waits.pop(0), min(int(asked), _LONGEST_WAIT) if asked.isdigit() else 0))
