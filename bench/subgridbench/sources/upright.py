"""Refusing a source whose profiles are in the opposite order to its levels."""

from collections.abc import Mapping

from subgridbench.data.source import Source
from subgridbench.sources.signs import check_upright

_KINDS = dict.fromkeys(("T", "state_t"), "temperature") | dict.fromkeys(
    ("Q", "qT", "state_q0001"), "humidity"
)


def check_source(source: Source, labels: Mapping[str, str] | None = None) -> None:
    """Looks at each split's first time, in SI units. `labels` are the variables' own names."""
    for split in source.splits.values():
        block = split.read(slice(0, 1))
        for name in (name for name in _KINDS if name in block):
            profile = block[name].mean(("time", "column")).values
            label = (labels or {}).get(name, name)
            check_upright(_KINDS[name], profile, source.grid.nominal_pressure, label)
