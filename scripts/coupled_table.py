"""Print the tables of docs/coupled.md, from the shipped reference and the shipped board.

python scripts/coupled_table.py

The stage `couple` of shipped_board.py makes the board's runs.
"""

import numpy as np
from baseline_tables import header, row

from subgridbench.board.entry import Entry
from subgridbench.coupled.speedy.experiment import reference_folder
from subgridbench.coupled.speedy.reference import read_reference
from subgridbench.data.store import open_store
from subgridbench.documents import read_json
from subgridbench.locations import content

DATA, DAYS = "climsim-mini", 90
SHOWN = {
    "state_t": ("T (K)", 1),
    "state_q0001": ("q (g/kg)", 1e3),
    "cam_out_PRECC": ("Rain (mm/day)", 864e5),
}
LABELS = [label for label, _ in SHOWN.values()]


def cells(errors):
    return [f"{factor * errors[name]:.2f}" for name, (_, factor) in SHOWN.items()]


def noise_floor():
    store = open_store(DATA)
    windows = read_reference(reference_folder(store), store.metadata.fingerprint).windows
    header("Days", *LABELS)
    for days in sorted({10, 30, 60, DAYS, 180, 365} & set(windows)):
        row(days, *cells({name: np.mean(x) for name, x in windows[days].noise_floor.items()}))


def baselines():
    header("Model", "Offline skill", "Days survived", *LABELS, "Hindcast T (K)")
    for file in sorted((content("leaderboard") / "results" / DATA / "standard").glob("*.json")):
        entry = read_json(file, Entry)
        if run := entry.result.stability and entry.result.stability.coupled:
            errors = run.rmse and cells({name: each.model for name, each in run.rmse.items()})
            short = run.hindcasts and run.hindcasts.errors
            row(
                entry.name,
                f"{entry.result.skill.value:.2f}",
                f"{run.days_survived:.3g} of {run.days}",
                *(errors or "-" * len(SHOWN)),
                f"{short['state_t'].rmse:.2f}" if short else "-",
            )


if __name__ == "__main__":
    noise_floor()
    print()
    baselines()
