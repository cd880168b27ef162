"""Print the manual's tables of coupled runs, from the shipped reference and the shipped board.

python -m scripts.manual.coupled_table

The stage `couple` of shipped_board.py makes the board's runs.
"""

import numpy as np

from scripts.board.baseline_tables import header, row
from subgridbench.board.entry import Entry
from subgridbench.data.store import open_store
from subgridbench.documents import read_json
from subgridbench.hosts.speedy.experiment import reference_folder
from subgridbench.hosts.speedy.reference import read_reference
from subgridbench.locations import content
from subgridbench.scoring.combine import seed_of

DATA, DAYS = "climsim-mini", 90
REAL = "climsim-lite"
SHOWN = {
    "state_t": ("T (K)", 1),
    "state_q0001": ("q (g/kg)", 1e3),
    "cam_out_PRECC": ("Rain (mm/day)", 864e5),
}
LABELS = [label for label, _ in SHOWN.values()]
VERDICT_LABELS = ("Crashes called `unstable`", "Survivors called `unstable`")


def cells(errors):
    return [f"{factor * errors[name]:.2f}" for name, (_, factor) in SHOWN.items()]


def noise_floor():
    store = open_store(DATA)
    windows = read_reference(reference_folder(store), store.metadata.fingerprint).windows
    header("Days", *LABELS)
    for days in sorted({10, 30, 60, DAYS, 180, 365} & set(windows)):
        row(days, *cells({name: np.mean(x) for name, x in windows[days].noise_floor.items()}))


def coupled_entries(data):
    """Each entry that has a coupled run, with the seeds that were coupled."""
    for file in sorted((content("leaderboard") / "results" / data).glob("*/*.json")):
        entry = read_json(file, Entry)
        if entry.result.stability.coupled:
            seeds = entry.result.seeds or [seed_of(entry.result)]
            yield entry, [seed for seed in seeds if seed.coupled_days is not None]


def baselines(data):
    """The best first: by the runs that crash, and then by the worst run."""

    def order(pair):
        entry, seeds = pair
        worst = entry.result.stability.coupled
        crashes = sum(seed.coupled_days < worst.days for seed in seeds) / len(seeds)
        return crashes, -worst.days_survived, worst.rmse["state_t"].model if worst.rmse else 0

    header("Model", "Offline skill", "Called `unstable`", "Days survived", "T (K)")
    for entry, seeds in sorted(coupled_entries(data), key=order):
        track = entry.result.dataset.track
        errors = (seed.coupled_rmse for seed in seeds)
        row(
            f"`{entry.name}`" + f", on the track `{track}`" * (track != "standard"),
            f"{entry.result.skill.value:.2f}",
            ", ".join("yes" if seed.verdict == "unstable" else "no" for seed in seeds),
            ", ".join(f"{seed.coupled_days:.3g}" for seed in seeds),
            ", ".join(f"{each['state_t']:.2f}" if each else "-" for each in errors),
        )


def verdicts(runs):
    """From each network's verdict, and whether it crashed: the two cells of a row."""
    for outcome in (True, False):
        warned = [verdict == "unstable" for verdict, crashed in runs if crashed == outcome]
        yield f"{sum(warned)} of {len(warned)}"


def board_verdicts(data):
    """Climatology has no feedback, and is left out."""
    return [
        (seed.verdict, seed.coupled_days < entry.result.stability.coupled.days)
        for entry, seeds in coupled_entries(data)
        for seed in seeds
        if entry.name != "climatology"
    ]


if __name__ == "__main__":
    noise_floor()
    for data in (DATA, REAL):
        print()
        baselines(data)
    print()
    header("Dataset", *VERDICT_LABELS)
    for data in (DATA, REAL):
        row(data, *verdicts(board_verdicts(data)))
