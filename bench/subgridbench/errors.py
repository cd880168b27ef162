"""Errors that a user can fix."""

import errno
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path

OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

_LONGEST = 500


class UserError(Exception):
    """Bad input. The message names the cause and the fix, and the command line exits with 2."""


class TransferError(UserError):
    """A failure that a retry may cure, so work in progress is kept for the next run."""


class NotInstalled(UserError):
    """A model needs a library, or a version of Python, that this machine lacks."""


def unknown(kind: str, name: str, choices: Iterable[str]) -> UserError:
    """The error for a name that is not among `choices`."""
    known = list(choices)
    close = get_close_matches(name, known, n=1)
    hint = f" Did you mean '{close[0]}'?" if close else ""
    return UserError(f"Unknown {kind} '{name}'.{hint} Choose from: {', '.join(known)}.")


def listing(names: Iterable[object], most: int = 6) -> str:
    """The first few names, for a message."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def describe(error: BaseException) -> str:
    """Another library's exception, on one line."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    # TorchScript gives its whole traceback, with the cause at the end.
    if lines and "TorchScript interpreter" in lines[0]:
        causes = [n for n, line in enumerate(lines) if re.match(r"[\w.]*(Error|Exception): ", line)]
        return " ".join(lines[causes[-1] if causes else -1 :])[:_LONGEST].removeprefix("builtins.")
    cause = (
        " ".join(lines[:4])[:_LONGEST] if lines and lines[0].endswith(":") else "".join(lines[:1])
    )
    return f"{type(error).__name__}: {cause}" if cause else type(error).__name__


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name `path` if a write in the block runs out of space. The system's error names no file."""
    try:
        yield
    except OSError as error:
        if error.errno in OUT_OF_SPACE and error.filename is None:
            error.filename = str(path)
        raise


class Terminated(SystemExit):
    """The process was told to stop, as by a job scheduler. It is no fault of a model or a file."""
