"""Writing a network's one file, which is kept only if it gives the network's own outputs."""

from collections.abc import Mapping
from operator import itemgetter
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from subgridbench.atomic import atomic_file
from subgridbench.errors import UserError, listing
from subgridbench.models.export.format import ExportFormat, named
from subgridbench.models.export.network import TRACED_ROWS, Network
from subgridbench.models.loading.code import users_code
from subgridbench.models.loading.files import as_arguments, on_tensors, read_file

_ROWS = 23
_FIX = (
    "A file can hold only torch operations, so keep NumPy, and Python branches on a tensor's "
    "values, out of the model; or try another format."
)


def write_file(network: Network, form: ExportFormat, path: Path) -> None:
    kind = form.kind
    with users_code(f"Export to {kind}", _FIX):
        content = form.content(network.module, network.example(TRACED_ROWS), network.record())
    with atomic_file(path) as temporary:
        temporary.write_bytes(content)
        reloaded, fresh = read_file(temporary, kind), network.example(_ROWS)
        generator = torch.get_rng_state()
        for count in (1, _ROWS):
            rows = on_tensors(itemgetter(slice(count)), fresh)
            with torch.no_grad(), users_code(f"The {kind} file, at a batch of {count},", _FIX):
                torch.set_rng_state(generator)
                own = network.module(*as_arguments(fresh))
                torch.set_rng_state(generator)
                found = reloaded(*as_arguments(rows))
            # The same seed gives the same noise only to the same batch, and never to ONNX.
            same_noise = not network.is_random or (count == _ROWS and kind != "onnx")
            if names := _differing(own, found, count, network.card.members, by_value=same_noise):
                raise UserError(
                    f"The {kind} file would not give the model's own {listing(names)} on a new "
                    f"batch of {count}, so it was not written. {_FIX}"
                )


def _differing(
    own: Any, other: Any, count: int, members: int | None, *, by_value: bool
) -> list[str]:
    """`other` is for the first `count` columns. An ensemble may be random, so it has no values."""
    flat = not isinstance(own, Mapping)
    own, other = named(own, "outputs"), named(other, "outputs")

    def agree(whole: Tensor, found: Tensor) -> bool:
        # An ensemble's state has no axis for the members.
        axis = 1 if members and whole.shape[:2] == (members, _ROWS) else 0
        expected = whole.narrow(axis, 0, count)
        if members or not by_value or expected.shape != found.shape:
            return expected.shape == found.shape
        scale = whole.abs().amax(0) if flat else whole.abs().amax()
        # Rounding may put a rare value on the other side of a threshold.
        return float(((expected - found).abs() <= 1e-3 * scale).double().mean()) >= 0.98

    return [name for name in own if not agree(own[name], other[name])]
