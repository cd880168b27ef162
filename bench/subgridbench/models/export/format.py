"""What the exporter knows about a format."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from subgridbench.models.card import ModelCard
from subgridbench.models.loading.files import Format, Values, as_arguments
from subgridbench.models.spec import Spec
from subgridbench.tasks.flat import Layout


@dataclass(frozen=True)
class ExportFormat:
    """One value of --format.

    Attributes:
        kind: The kind of file that holds the network.
        content: That file's bytes, from a module, an example of its input and the record as JSON.
        layout: The layout to write, given the one that was asked for. It refuses a model that the
            format cannot hold.
    """

    kind: Format
    content: Callable[[nn.Module, Values, str], bytes]
    layout: Callable[[Spec, ModelCard, Layout | None], Layout | None] = lambda _, __, asked: asked


def named(values: Any, stem: str) -> dict[str, Tensor]:
    """A dict as it is, and tensors as 'stem', 'stem_1', ..."""
    if isinstance(values, Mapping):
        return dict(values)
    return {f"{stem}_{n}" if n else stem: each for n, each in enumerate(as_arguments(values))}
