"""Running a user's Python file, and reporting its faults as the user's to mend."""

import hashlib
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any

from subgridbench.errors import UserError, describe

_USER_FILES: set[str] = set()


@contextmanager
def users_code(doing: str, mend: str = "Correct the model's code.") -> Iterator[None]:
    """Turn an exception into one message with the user's line, and keep prints off stdout."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except UserError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if frame.filename in _USER_FILES]
        where = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
        raise UserError(f"{doing} failed{where}: {describe(error).rstrip('.')}. {mend}") from error


def load_attribute(path: Path, attribute: str, *, siblings: bool = False) -> Any:
    """Run a file and return one of its names. With `siblings` it may import files beside it."""
    if not path.is_file():
        raise UserError(f"{path} does not exist. Check the path.")
    source = path.read_bytes()
    module = ModuleType(f"subgridbench_model_{hashlib.sha256(source).hexdigest()[:16]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses and pickle look a class's module up
    _USER_FILES.add(str(path))
    if siblings and str(path.resolve().parent) not in sys.path:
        sys.path.append(str(path.resolve().parent))
    mend = "Correct the file." if siblings else "Correct it; it must hold all of its own code."
    with users_code(f"Running {path}", mend):
        exec(compile(source, path, "exec"), module.__dict__)
    if not hasattr(module, attribute):
        raise UserError(f"{path} does not define '{attribute}'. Define it, or check the name.")
    return getattr(module, attribute)
