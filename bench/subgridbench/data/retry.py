"""Trying a transfer again when the fault may pass."""

import errno
import re
import time
from collections.abc import Callable
from typing import Any, TypeVar

from subgridbench.errors import TransferError, UserError, describe
from subgridbench.progress import notice

WAITS = (1.0, 2.0, 4.0, 8.0)
_WINDOW = 300.0  # s: the hub counts requests over five minutes
_WINDOWS_WAITED = 13  # its quota of commits lasts an hour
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


def _asked_wait(headers: Any) -> float | None:
    """The seconds that the server asks for, in Retry-After or in the IETF's RateLimit header."""
    limits = str(headers.get("RateLimit", "")).split(",")
    spent = [limit for limit in limits if re.search(r";\s*r=0\b", limit)]
    waits = [int(wait) + 1 for limit in spent for wait in re.findall(r";\s*t=(\d+)", limit)]
    if (after := str(headers.get("Retry-After", ""))).isdigit():
        waits.append(int(after))
    return min(max(waits), _WINDOW + 1) if waits else None


def retrying(call: Callable[[], T], doing: str, advance: Callable[[], int] = int) -> T:
    """The result of `call`. The count of tries starts again whenever `advance()` has grown."""
    waits, reached, refusals = list(WAITS), advance(), 0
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
            lasting = denied or (status is not None and status < 500 and status != 408)
            if advance() > reached:
                waits, reached, refusals = list(WAITS), advance(), 0
            if status == 429:
                refusals += 1
                _wait_for_quota(doing, _asked_wait(headers), refusals)
                continue
            if status == 402:
                raise TransferError(
                    f"Could not {doing}: the account's storage or plan does not allow it (HTTP "
                    "402). Free some space or change the plan, then run this again: it resumes."
                ) from None
            if lasting or not waits:
                fix = "your credentials" if denied else "the address and the network"
                raise TransferError(
                    f"Could not {doing} ({describe(error)}). Check {fix}, then run this again: "
                    "it resumes."
                ) from None
            time.sleep(max(waits.pop(0), _asked_wait(headers) or 0))


def _wait_for_quota(doing: str, asked: float | None, refusals: int) -> None:
    if refusals > _WINDOWS_WAITED + len(WAITS):
        raise TransferError(
            f"Could not {doing}: the server's quota of requests is used up (HTTP 429). Run this "
            "again later, and it resumes. On the Hugging Face hub, `hf auth login` gives you a "
            "larger quota."
        ) from None
    wait = max(asked or 0, 1) if asked is not None else min(4.0**refusals / 2, _WINDOW)
    if wait > max(WAITS):
        notice(f"The server's quota of requests is used up. Waiting {wait:.0f} s to {doing}.")
    time.sleep(wait)
