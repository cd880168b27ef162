"""The training table of Kaggle's LEAP competition: ClimSim's training steps, in physical units."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from subgridbench.data.source import Source
from subgridbench.data.store import Store
from subgridbench.errors import UserError, listing
from subgridbench.sources.climsim import rows
from subgridbench.sources.tables import numbered_rows
from subgridbench.tasks.climsim_flat import LAYOUTS

_SIZES = rows.sizes_of([*LAYOUTS["climsim-kaggle"].inputs, *LAYOUTS["climsim-kaggle"].outputs])
_WITHOUT_TRUTH = ("test", "sample_submission")


@contextmanager
def import_source(paths: Sequence[Path], name: str, like: Store | None) -> Iterator[Source]:
    files = rows.files_under(paths, (".csv", ".parquet", "grid-info.nc"))
    grid = rows.find_grid(files, like)
    tables = [
        path
        for path in files
        if path.suffix != ".nc" and (path in paths or not path.stem.startswith(_WITHOUT_TRUTH))
    ]
    if not tables:
        raise UserError(f"{listing(paths)} holds no training table. Give train.csv or a parquet.")
    with numbered_rows(tables, rows.column_names(_SIZES)) as table:
        present = np.pad(table.position >= 0, (0, -len(table.position) % grid.columns))
        whole = np.flatnonzero(present.reshape(-1, grid.columns).all(1))
        if not len(whole):
            raise UserError(
                f"{listing(tables)} holds no whole step, such as {table.label(0)} to "
                f"{table.label(grid.columns - 1)}. Take runs of rows, not a random sample."
            )
        steps = rows.Steps(
            "train", whole, lambda which: rows.by_variable(table.read(which), _SIZES)
        )
        notes = ["Kaggle's table has no cam_in_SNOWHICE."]
        if left := int(present.sum()) - len(whole) * grid.columns:
            notes.append(f"{left:,} rows that make up no whole step are left out.")
        splits = {"test": steps}
        if like is None and len(whole) > 2:
            rest, splits["test"] = rows.last_seventh(steps)
            splits["train"], splits["val"] = rows.last_seventh(rest)
            notes.append(
                "test is the last seventh of the steps, and val the last seventh of the rest. "
                "A model trained on all of Kaggle's table has seen both."
            )
        yield rows.rows_source(name, "Kaggle's training table", notes, splits, grid, files)
