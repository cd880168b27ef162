"""Store the baselines' scores on val in leaderboard/val.json.

python -m scripts.board.val_scores [--out DIR]

It scores the shipped weights, and for a baseline whose weights do not ship, the seed 0 that
shipped_board.py trained into DIR. A model that is already listed with its hash is not scored again.
"""

import argparse
from pathlib import Path

import subgridbench as sb
from scripts.board.shipped_board import DATASETS, all_runs, current_hash
from subgridbench.atomic import write_text
from subgridbench.data.metadata import read_card
from subgridbench.locations import content
from subgridbench.models.loading.load import load
from subgridbench.progress import notice
from subgridbench.results.result import json_text
from subgridbench.scoring.moments import plain
from subgridbench.scoring.val_scores import VAL_FILE, ValScore, val_scores


def weights_of(run, out):
    if run.name == run.baseline and run.shipped.is_dir():
        return run.shipped
    return run.folder(out) if out and current_hash(run, out) else None


def scored(model, data):
    result = sb.evaluate(model, data, split="val", only="offline")
    return ValScore(
        dataset=result.dataset.name,
        fingerprint=result.dataset.fingerprint,
        track=result.dataset.track,
        sha256=result.model.sha256,
        skill=plain(result.skill.value, 4),
        crps_skill=plain(result.crps_skill.value, 4),
        r2={name: own.r2 and plain(own.r2, 4) for name, own in result.variables.items()},
    )


def store_val_scores(out):
    record = val_scores()
    for run in (run for run in all_runs(DATASETS) if run.protocol == "month"):
        place = (run.place / run.name).as_posix()
        known = record.baselines.get(place)
        if folder := weights_of(run, out):
            model, fingerprint = load(folder), read_card(run.data).fingerprint
            if not known or (known.sha256, known.fingerprint) != (model.sha256, fingerprint):
                notice(f"Scoring {run}.")
                record.baselines = dict(
                    sorted((record.baselines | {place: scored(model, run.data)}).items())
                )
                text = json_text(record.model_dump(), levels=2) + "\n"
                write_text(content("leaderboard") / VAL_FILE, text)
        elif not known:
            notice(f"There are no weights of {run}, so it has no val scores.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path)
    store_val_scores(parser.parse_args().out)
