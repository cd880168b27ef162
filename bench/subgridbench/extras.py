"""Optional dependencies, imported when they are first needed."""

from importlib import import_module
from typing import Any

from subgridbench.errors import UserError


def optional(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise UserError(
            f"This needs {module.partition('.')[0]}, which is not installed. "
            f"Run: pip install 'subgridbench[{extra}]'"
        ) from None
