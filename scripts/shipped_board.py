"""Rebuild the shipped board in leaderboard/, and the baselines' shipped weights.

python scripts/shipped_board.py --out DIR [--stages STAGE...] [--only MODEL...] [--data DATA...]

DIR keeps the trained models and their results, as for baseline_tables.py, and what is still
current there is reused. The stage `speed` always times afresh, so run it on an idle machine.
"""

import argparse
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

from baseline_tables import ANY_TRACK, EMBEDDED, beside, run_folder, train_once
from coupled_table import DATA as COUPLED_DATA
from coupled_table import DAYS

import subgridbench as sb
from subgridbench.board.consistency import faults
from subgridbench.board.entry import Card, Entry, write_entry
from subgridbench.board.status import record_file, verification_of
from subgridbench.board.verify import Checker, record_own_run
from subgridbench.data.store import open_store
from subgridbench.documents import to_yaml
from subgridbench.locations import content
from subgridbench.models.card import CARD_FILE, WEIGHTS_FILE, Override
from subgridbench.models.folder import SHIPPED, ModelFolder, baseline_with
from subgridbench.models.identity import model_hash
from subgridbench.models.spec import spec_of
from subgridbench.progress import notice
from subgridbench.speed.history import read_history

DATASETS = (*EMBEDDED, "climsim-lite")
MOST_WEIGHT_BYTES = 15_000_000
CHECKER = Checker()
HEADLINE = ("mlp", "unet")
"""Their weights ship before the others', and they have a speed history."""


@dataclass(frozen=True)
class BoardJob:
    name: str
    baseline: str
    data: str
    track: str | None = None
    """None for the dataset's default."""
    size: str = "quick"

    def __str__(self):
        return f"{self.name} on {self.data}" + (f", track {self.track}" if self.track else "")

    @property
    def settings(self):
        """Those that are not the default."""
        default = ModelFolder.find(self.baseline).card.size(None)
        size = {} if self.size == default else {"size": self.size}
        return size | ({"track": self.track} if self.track else {})

    @property
    def couples(self):
        return self.data == COUPLED_DATA and self.track is None

    def folder(self, out):
        return run_folder(out, self.baseline, self.data, **self.settings)


EXTRA = (BoardJob("rnn-best", "rnn", "climsim-lite", size="best"),)
"""Entries at another size than the default."""


def all_runs(datasets):
    return [
        *(BoardJob(name, name, data) for data in datasets for name in ANY_TRACK),
        *(
            BoardJob("persistence", "persistence", data, track)
            for data in datasets
            for track in open_store(data).tracks
            if spec_of(open_store(data), track).remembered
        ),
        *(run for run in EXTRA if run.data in datasets),
        *(
            BoardJob("mlp", "mlp", data, t)
            for data in datasets
            for t in [*open_store(data).tracks][1:]
        ),
    ]


def current_hash(run, out):
    """The hash of the run's model, if today's recipe and dataset made it."""
    if not beside(run.folder(out), "seconds").exists():
        return None
    own, recipe = ModelFolder.find(run.folder(out)), ModelFolder.find(run.baseline)
    store, trained = open_store(run.data), own.card.trained
    wanted = recipe.card.resolve(store.task.name, run.size, Override())
    words = {"description", "trained"}
    current = (
        own.card.model_dump(exclude=words) == wanted.model_dump(exclude=words)
        and own.code.read_text("utf-8") == recipe.code.read_text("utf-8")
        and (trained.fingerprint, trained.track, trained.size, trained.seed)
        == (store.metadata.fingerprint, store.track(run.track), run.size, 0)
    )
    return model_hash(own.load()) if current else None


def cached(run, out, kind):
    """A stored result of that kind, if it is of the run's current model."""
    path = beside(run.folder(out), kind)
    result = sb.Result.load(path) if path.exists() else None
    return result if result and result.model.sha256 == current_hash(run, out) else None


def scores(run, out):
    result = cached(run, out, "test")
    whole = result and result.variables and result.reasons.get("stability") != "not asked for"
    return result if whole and not faults(result) else None


def train(run, out):
    if not current_hash(run, out):
        folder = run.folder(out)
        for stale in folder.parent.glob(f"{folder.name}.*.json"):
            stale.unlink()
        train_once(out, run.baseline, run.data, **run.settings)


def score(run, out):
    if not scores(run, out):
        result = sb.evaluate(run.folder(out), run.data, only="offline,stability")
        result.save(beside(run.folder(out), "test"))


def couple(run, out):
    if run.couples and not cached(run, out, "coupled"):
        sb.couple(run.folder(out), run.data, days=DAYS).save(beside(run.folder(out), "coupled"))


def speed(run, out):
    result = sb.evaluate(run.folder(out), run.data, only="speed")
    result.save(beside(run.folder(out), "speed"))
    if run.couples and run.name in HEADLINE:
        history = content("leaderboard") / "speed"
        timed = {(each.model.sha256, each.machine.hardware) for each in read_history(history)}
        if (result.model.sha256, result.speed.hardware) not in timed:
            report = sb.measure_speed(
                run.folder(out), run.data, batch_sizes=(384, 4096), precisions=["fp32"],
                backends=["eager", "torchscript"], record=True, history=history,
            )  # fmt: skip
            for warning in report.warnings:
                notice(f"Warning: {warning}")


def write(run, out):
    if not (result := scores(run, out)):
        raise sb.UserError(f"{run} has no current scores. Run the stage `score` first.")
    if timed := cached(run, out, "speed"):
        result.speed = timed.speed
        result.reasons.pop("speed", None)
    if run.couples and (ended := cached(run, out, "coupled")):
        result.stability.coupled = ended.stability.coupled
        del result.stability.reasons["coupled"]
    notes = f"A baseline of subgridbench, at the size {run.size}."
    if ModelFolder.find(run.baseline).card.constraints and not result.model.constraints:
        notes += " None of its constraints applies on this dataset."
    card = Card.of(result, licence="Apache-2.0", baseline=run.baseline, notes=notes)
    entry, board = Entry(name=run.name, card=card, result=result), content("leaderboard")
    file = write_entry(entry, board, overwrite=True)
    if not verification_of(file):
        record_file(file).unlink(missing_ok=True)
        record_own_run(file, CHECKER)


def ship_weights(out):
    """As many as fit: the embedded datasets' default tracks first, then their others."""

    def priority(run):
        size = (run.folder(out) / WEIGHTS_FILE).stat().st_size
        return run.track is not None, run.name not in HEADLINE, size

    def target(run):
        track = open_store(run.data).track(run.track)
        return content("baselines") / run.baseline / SHIPPED / run.data / track

    def is_on_board(run):
        entry = (
            content("leaderboard") / "results" / run.data / target(run).name / f"{run.name}.json"
        )
        return entry.exists() and Entry.load(entry).result.model.sha256 == current_hash(run, out)

    runs = sorted(
        (r for r in all_runs(EMBEDDED) if r not in EXTRA and is_on_board(r)), key=priority
    )
    for run in runs:
        shutil.rmtree(target(run), ignore_errors=True)
    kept = content("baselines").glob(f"*/{SHIPPED}/*/*/*")
    room = MOST_WEIGHT_BYTES - sum(file.stat().st_size for file in kept)
    for run in runs:
        folder = ModelFolder.find(run.folder(out))
        # The baseline's own model.py serves, and gives the same hash.
        card = to_yaml(
            folder.card.model_copy(update={"architecture": baseline_with(folder.code)})
        ).encode()
        weights = (folder.path / WEIGHTS_FILE).read_bytes()
        if len(card) + len(weights) > room:
            notice(f"No room for the weights of {run} ({len(weights) / 1e6:.1f} MB).")
            continue
        room -= len(card) + len(weights)
        target(run).mkdir(parents=True)
        (target(run) / WEIGHTS_FILE).write_bytes(weights)
        (target(run) / CARD_FILE).write_bytes(card)
    notice(f"The shipped weights take {(MOST_WEIGHT_BYTES - room) / 1e6:.1f} MB.")


STAGES = {stage.__name__: stage for stage in (train, score, couple, speed, write)}


def rebuild(out, stages, only, datasets):
    runs = [run for run in all_runs(datasets) if not only or run.name in only]
    if absent := set(only) - {run.name for run in runs}:
        raise sb.UserError(f"No entry is named {', '.join(sorted(absent))}. Check --only.")
    for name in (name for name in STAGES if name in stages):
        for count, run in enumerate(runs, start=1):
            notice(f"{name} {count}/{len(runs)}: {run}")
            if name != "train" and not current_hash(run, out):
                raise sb.UserError(f"{run} is not trained from today's recipe. Run `train` first.")
            STAGES[name](run, out)
    if "write" in stages:
        ship_weights(out)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--stages", nargs="+", choices=STAGES, default=STAGES)
    parser.add_argument("--only", nargs="+", metavar="MODEL", default=())
    parser.add_argument("--data", nargs="+", choices=DATASETS, default=DATASETS)
    arguments = parser.parse_args()
    try:
        rebuild(arguments.out, arguments.stages, arguments.only, arguments.data)
    except sb.UserError as error:
        notice(f"Error: {error}")
        sys.exit(2)
