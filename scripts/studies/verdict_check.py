"""Check the verdict on real ClimSim against coupled runs of networks that no rule was chosen on.

python -m scripts.studies.verdict_check --out DIR [--seed N] [--only MODEL...] [--backend NAME]

It trains, scores and couples one more seed of each network on climsim-lite's default track, and
prints the table of docs/stability.md. What is finished in DIR is reused.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from scripts.board import shipped_board as board
from scripts.board.baseline_tables import SEEDS, header, row
from scripts.manual.coupled_table import REAL, VERDICT_LABELS, verdicts


def check(out, seed, only, backend):
    networks = [job for job in board.all_runs([REAL]) if len(job.seeds(len(SEEDS))) > 1]
    header("Model", "Verdict", "Columns that blow up", "Days survived", "T (K)")
    runs = []
    for job in (replace(job, seed=seed) for job in networks if not only or job.name in only):
        board.train(job, out)
        board.score(job, out)
        board.couple(job, out, backend)
        found, run = board.scores(job, out).stability, board.coupled_run(job, out)
        runs.append((found.verdict, run.days_survived < run.days))
        row(
            f"`{job.name}`",
            f"`{found.verdict}`",
            f"{found.blow_up.share:.0%} ({found.blow_up.test})",
            f"{run.days_survived:.3g}",
            f"{run.rmse['state_t'].model:.2f}" if run.rmse else "-",
        )
    print()
    header(*VERDICT_LABELS)
    row(*verdicts(runs))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--seed", type=int, default=len(SEEDS))
    parser.add_argument("--only", nargs="+", metavar="MODEL", default=())
    parser.add_argument("--backend", default="eager", help="How the coupled runs call a network.")
    check(**vars(parser.parse_args()))
