"""The neighbour index of a rectangle of columns."""

from typing import Any

import numpy as np


def rectangular_stencil(height: int, width: int, *, periodic: bool) -> dict[str, Any]:
    """`neighbours` and `scored`, for columns numbered y * width + x; x may wrap round."""
    row, place = np.divmod(np.arange(height * width)[:, None, None], width)
    rows, places = row + np.arange(-1, 2)[:, None], place + np.arange(-1, 2)
    inside = (rows >= 0) & (rows < height) & (periodic | ((places >= 0) & (places < width)))
    return {
        "neighbours": (("column", "y", "x"), np.where(inside, rows * width + places % width, -1)),
        "scored": ("column", inside.all((1, 2))),
    }
