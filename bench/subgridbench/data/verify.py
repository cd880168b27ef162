"""Checking a store against its own fingerprint."""

from collections.abc import Iterator

import numpy as np

from subgridbench.data.fingerprint import fingerprint, split_digest, time_digests
from subgridbench.data.split import PLACE_ARRAYS, Split
from subgridbench.data.statistics import regime_labels, variable_statistics
from subgridbench.data.store import Store
from subgridbench.errors import UserError
from subgridbench.progress import progress

_MEND = "Copy the store again, or rebuild it with --overwrite."
# A sample on the boundary of two regimes may fall either way on another machine.
_LABEL_TOLERANCE = 1e-3


def verify(store: Store) -> dict[str, str]:
    """Recompute the fingerprint, the labels and the statistics. Gives each split's digest."""
    metadata = store.metadata
    splits = [store.split(name) for name in metadata.splits]
    digests = {split.name: split_digest(split, _blocks(split)) for split in splits}
    found = fingerprint(metadata.task, metadata.time_step, metadata.calendar, digests)
    if found != metadata.fingerprint:
        raise UserError(
            f"{store.location} was changed after it was written: its values have the fingerprint "
            f"{found[:12]}, not {metadata.fingerprint[:12]}. {_MEND}"
        )
    for split in splits:
        _verify_labels(store, split)
    if metadata.statistics_from in metadata.splits:
        _verify_statistics(store)
    return digests


def _verify_statistics(store: Store) -> None:
    metadata = store.metadata
    for name, fresh in variable_statistics(store.split(metadata.statistics_from)).items():
        for key, values in fresh.model_dump(exclude_none=True).items():
            held = np.array(getattr(metadata.statistics.get(name), key, None), float)
            if held.shape != np.shape(values) or not np.allclose(
                held, values, rtol=1e-5, atol=1e-5 * max(fresh.std)
            ):
                raise UserError(
                    f"In {store.location}, the {key} of {name} is not that of its values. {_MEND}"
                )


def _blocks(split: Split) -> Iterator[bytes]:
    names = [*split.stored, *(name for name in PLACE_ARRAYS if split.array(name).ndim > 1)]
    with progress(f"verifying {split.name}", len(split.seconds)) as advance:
        for span in split.spans():
            yield time_digests({name: split.array(name)[span] for name in names})
            advance(span.stop - span.start)


def _verify_labels(store: Store, split: Split) -> None:
    wrong = dict.fromkeys(store.metadata.regimes, 0)
    for span in split.spans():
        for family, labels in regime_labels(split, span, store.metadata.regimes).items():
            wrong[family] += int((split.array(f"regime_{family}")[span] != labels).sum())
    for family, count in wrong.items():
        if count > _LABEL_TOLERANCE * split.samples:
            raise UserError(
                f"In {store.location}, {count} labels of {split.name}/regime_{family} do not "
                f"follow from their definition. {_MEND}"
            )
