"""What the exporter knows about a format."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from subgridbench.data.store import Store
from subgridbench.models.export.network import Network
from subgridbench.models.export.notes import general_notes
from subgridbench.models.loading.files import Format, Values, as_arguments
from subgridbench.models.spec import Shape, Spec
from subgridbench.tasks.flat import Layout

LayoutChoice = Callable[[Spec, Mapping[str, Shape], Layout | None], Layout | None]


@dataclass(frozen=True)
class Folder:
    """A format of several files.

    Attributes:
        network: The name of the network's file.
        marker: A file that tells such a folder from any other, which --overwrite must not replace.
        fill: Writes the other files.
    """

    network: str
    marker: str
    fill: Callable[[Network, Store, Path], None]


@dataclass(frozen=True)
class ExportFormat:
    """One value of --format.

    Attributes:
        kind: The kind of file that holds the network.
        content: That file's bytes, from a module, an example of its input and the record as JSON.
        layout: The layout to write, given the model's spec and state and the layout that was asked
            for. It refuses a model that the format cannot hold.
        notes: What to tell the user once the path is written.
        for_host: Whether it has an order of its own, and by default the coupled run's rules.
    """

    kind: Format
    content: Callable[[nn.Module, Values, str], bytes]
    layout: LayoutChoice = lambda _, __, asked: asked
    notes: Callable[[Network, Path], list[str]] = general_notes
    for_host: bool = False
    folder: Folder | None = None


def named(values: Any, stem: str) -> dict[str, Tensor]:
    """A dict as it is, and tensors as 'stem', 'stem_1', ..."""
    if isinstance(values, Mapping):
        return dict(values)
    return {f"{stem}_{n}" if n else stem: each for n, each in enumerate(as_arguments(values))}
