"""Count how often the verdict of the column tests foretold the outcome of a coupled run.

python -m scripts.studies.verdict_check [--out DIR] [--seed N] [--only MODEL...] [--backend NAME]

It reads the board. With --out it also trains and couples one more seed of each network on
climsim-lite. What is finished in DIR is reused.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import subgridbench as sb
from scripts.board import shipped_board as board
from scripts.board.baseline_tables import SEEDS, beside, header, row
from subgridbench.board.entry import Entry
from subgridbench.locations import content
from subgridbench.scoring.combine import seed_of

REAL = "climsim-lite"
LABELS = ("Crashes called `unstable`", "Survivors called `unstable`")


def verdicts(runs):
    """From each network's verdict, and whether it crashed: the two cells of a row."""
    for outcome in (True, False):
        warned = [verdict == "unstable" for verdict, crashed in runs if crashed == outcome]
        yield f"{sum(warned)} of {len(warned)}"


def board_verdicts(data):
    """Of the board's networks that were tested as they are today. Climatology has no feedback."""
    for file in sorted((content("leaderboard") / "results" / data).glob("*/*.json")):
        result = Entry.load(file).result
        run = result.stability.coupled
        if result.online and result.online.protocol != "month":  # its network is counted already
            continue
        if (
            run
            and file.stem not in ("climatology", "host-physics")
            and (data != REAL or result.stability.masked)
        ):
            for seed in result.seeds or [seed_of(result)]:
                if seed.coupled_days is not None:
                    crashed = result.online.crash if result.online else None
                    own = crashed and crashed.sha256 == seed.sha256
                    yield seed.verdict, bool(own) or seed.coupled_days < run.days


def new_verdicts(out, seed, only, backend):
    networks = [job for job in board.all_runs([REAL]) if len(job.seeds(len(SEEDS))) > 1]
    for job in (replace(job, seed=seed) for job in networks if not only or job.name in only):
        board.train(job, out)
        if not (path := beside(job.folder(out), "30-days")).exists():
            sb.couple(job.folder(out), REAL, backend=backend).save(path)
        found = sb.Result.load(path).stability
        yield found.verdict, found.coupled.failure is not None


def check(out, seed, only, backend):
    header("Networks", *LABELS)
    for data in board.COUPLED:
        row(f"The board's, on {data}", *verdicts(list(board_verdicts(data))))
    if out:
        row(
            f"Seed {seed} of each, on {REAL}",
            *verdicts(list(new_verdicts(out, seed, only, backend))),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path)
    parser.add_argument("--seed", type=int, default=len(SEEDS))
    parser.add_argument("--only", nargs="+", metavar="MODEL", default=())
    parser.add_argument("--backend", default="eager", help="How the coupled runs call a network.")
    check(**vars(parser.parse_args()))
