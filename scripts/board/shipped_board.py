"""Rebuild the shipped board in leaderboard/, and the baselines' shipped weights.

python -m scripts.board.shipped_board --out DIR [--stages STAGE...] [--only MODEL...]
                                      [--data DATA...] [--tracks TRACK...] [--seeds N]
                                      [--backend NAME]

The stages, in order: `adopt` takes the shipped weights in place of training; `train`; `score`
makes the offline scores and column tests; `couple`; `speed`; `spread` records the seeds' skills;
and `write` writes the entries and ships the weights.

DIR keeps the trained models and their results, as for baseline_tables.py, and what is still
current there is reused. The stage `speed` always times afresh, so run it on an idle machine.
Without it, an entry keeps the speed that it has. The stage `couple` runs the entry's protocol.
To score the shipped weights again without training: --seeds 1 --stages adopt score write.
"""

import argparse
import shutil
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import subgridbench as sb
from scripts.board.baseline_tables import (
    ANY_TRACK,
    CLIMSIM_ONLY,
    DETERMINISTIC,
    EMBEDDED,
    REAL_CLIMSIM_ONLY,
    SEEDS,
    beside,
    run_folder,
    train_once,
)
from subgridbench.atomic import write_text
from subgridbench.board.checker import Checker
from subgridbench.board.consistency import faults
from subgridbench.board.entry import Card, Entry, write_entry
from subgridbench.board.status import record_file, verification_of
from subgridbench.coupled.protocol import PROTOCOLS
from subgridbench.coupled.registry import find_host
from subgridbench.data.store import open_store
from subgridbench.documents import Document, to_yaml
from subgridbench.harness.couple import jobs_of, with_online, with_runs
from subgridbench.harness.coupled_runs import Fitted, Outcome, Settings
from subgridbench.harness.dispatch import outcomes
from subgridbench.locations import content
from subgridbench.models.card import CARD_FILE, WEIGHTS_FILE, Override
from subgridbench.models.loading.folder import SHIPPED, ModelFolder, baseline_with, revisions
from subgridbench.models.loading.identity import model_hash
from subgridbench.models.spec import spec_of
from subgridbench.progress import notice
from subgridbench.results.coupled import Coupled
from subgridbench.results.online import Online
from subgridbench.results.result import SCHEMA_VERSION
from subgridbench.scoring.combine import combined
from subgridbench.scoring.seeds import SPREAD_FILE, DatasetSeeds, baseline_seeds
from subgridbench.speed.accelerate import Choice
from subgridbench.speed.history import read_history

DATASETS = (*EMBEDDED, "climsim-lite")
SIMULATED = "climsim-mini"
COUPLED = (SIMULATED, "climsim-lite", "aquaplanet-mini", "nonlocal-mini")
MOST_WEIGHT_BYTES = 19_200_000
SHIPPED_FOR_REAL_DATA = [(name, None) for name in (*REAL_CLIMSIM_ONLY, "mlp")]
CHECKER = Checker()
HEADLINE = ("mlp", "unet")
"""They have a speed history."""


@dataclass(frozen=True)
class BoardJob:
    """One model of an entry."""

    name: str
    baseline: str
    data: str
    track: str | None = None
    """None for the dataset's default."""
    size: str = "quick"
    seed: int = 0
    protocol: str = "month"

    def __str__(self):
        track = f", track {self.track}" if self.track else ""
        return f"{self.name} on {self.data}{track}, seed {self.seed}"

    @property
    def settings(self):
        """Those that are not the default."""
        default = ModelFolder.find(self.baseline).card.size(None)
        size = {} if self.size == default else {"size": self.size}
        return size | ({"track": self.track} if self.track else {})

    @property
    def couples(self):
        return self.data in COUPLED

    @property
    def place(self):
        """DATASET/TRACK."""
        return Path(self.data, open_store(self.data).track(self.track))

    @property
    def entry_file(self):
        return content("leaderboard") / "results" / self.place / f"{self.name}.json"

    @property
    def shipped(self):
        return content("baselines") / self.baseline / SHIPPED / self.place

    def folder(self, out):
        return run_folder(out, self.baseline, self.data, self.seed, **self.settings)

    def seeds(self, count):
        """The entry's models. Quick networks on a default track or on `column` get several."""
        usual = self.track in (None, "column") and self not in EXTRA
        several = usual and self.baseline not in DETERMINISTIC
        return [replace(self, seed=seed) for seed in range(count if several else 1)]

    def runs_file(self, out):
        return beside(self.folder(out), "coupled" if self.protocol == "month" else self.protocol)


EXTRA = (
    BoardJob("rnn-best", "rnn", "climsim-lite", size="best"),
    BoardJob("rnn-closed-year", "rnn-closed", "climsim-lite", protocol="year"),
    BoardJob("rnn-year", "rnn", "climsim-lite", protocol="year"),
)
"""Entries at another size than the default, or under another protocol."""


def all_runs(datasets):
    return [
        *(BoardJob(name, name, data) for data in datasets for name in ANY_TRACK),
        *(
            BoardJob("persistence", "persistence", data, track)
            for data in datasets
            for track in open_store(data).tracks
            if spec_of(open_store(data), track).remembered
        ),
        *(
            BoardJob(name, name, data)
            for name in CLIMSIM_ONLY
            for data in datasets
            if open_store(data).task.name == "climsim"
        ),
        *(BoardJob(n, n, d) for n in REAL_CLIMSIM_ONLY for d in datasets if d == "climsim-lite"),
        *(run for run in EXTRA if run.data in datasets),
        *(
            BoardJob("mlp", "mlp", data, t)
            for data in datasets
            for t in [*open_store(data).tracks][1:]
        ),
    ]


SAME_WEIGHTS_SINCE = {"rnn": 2}
"""The first revision of a baseline's code that trains to the same weights as today's."""


def adopted(run, out):
    """The folder of an adopted seed 0. Its code may be an old revision, which all seeds share."""
    first = replace(run, seed=0).folder(out)
    return first if beside(first, "adopted").exists() else None


def current_hash(run, out):
    """The hash of the run's model, if today's recipe and dataset made it."""
    if not beside(run.folder(out), "seconds").exists():
        return None
    own, recipe = ModelFolder.find(run.folder(out)), ModelFolder.find(run.baseline)
    store, trained = open_store(run.data), own.card.trained
    wanted = recipe.card.resolve(store.task.name, run.size, Override())
    words = {"description", "trained", "architecture"}
    if first := adopted(run, out):
        codes = [ModelFolder.find(first).code]
    else:
        codes = revisions(run.baseline)[SAME_WEIGHTS_SINCE.get(run.baseline, 0) - 1 :]
    current = (
        own.card.model_dump(exclude=words) == wanted.model_dump(exclude=words)
        and own.code.read_text("utf-8") in [code.read_text("utf-8") for code in codes]
        and (trained.fingerprint, trained.track, trained.size, trained.seed)
        == (store.metadata.fingerprint, store.track(run.track), run.size, run.seed)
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
    current = whole and result.schema_version == SCHEMA_VERSION
    return result if current and not faults(result) else None


def adopt(run, out):
    """Take the shipped weights in place of training, with their entry's speed and coupled run."""
    folder = run.folder(out)
    if run.seed or run in EXTRA or not run.shipped.is_dir() or current_hash(run, out):
        return
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(run.shipped, folder)
    beside(folder, "adopted").write_text("true")
    beside(folder, "seconds").write_text(str(ModelFolder.find(folder).card.trained.seconds))
    if run.entry_file.exists():
        result = Entry.load(run.entry_file).result
        result.save(beside(folder, "speed"))
        if result.stability and result.stability.coupled:
            hashes = [seed.sha256 for seed in result.seeds] if result.online else []
            found = Outcome(result.stability.coupled, result.online)
            keep_coupled(run, out, hashes or [current_hash(run, out)], [found])


def train(run, out):
    if not current_hash(run, out):
        folder = run.folder(out)
        for stale in folder.parent.glob(f"{folder.name}.*.json"):
            stale.unlink()
        train_once(out, run.baseline, run.data, run.seed, adopted(run, out), **run.settings)


def score(run, out):
    if not scores(run, out):
        result = sb.evaluate(
            run.folder(out),
            run.data,
            only="offline,stability",
            host_columns=run.data == SIMULATED,
        )
        result.save(beside(run.folder(out), "test"))


class CoupledRuns(Document):
    """An entry's coupled runs, and the hashes of the models that they belong to."""

    hashes: list[str]
    coupled: Coupled
    online: list[Online]


def keep_coupled(run, out, hashes, found):
    online = [each.online for each in found if each.online]
    kept = CoupledRuns(hashes=hashes, coupled=found[0].coupled, online=online)
    write_text(run.runs_file(out), kept.model_dump_json())


def coupled_runs(seeds, out):
    """The stored runs, if they are of the current models. Older ones may have no protocol."""
    if not (path := seeds[0].runs_file(out)).exists():
        return []
    kept = CoupledRuns.model_validate_json(path.read_text("utf-8"))
    hashes = [current_hash(seed, out) for seed in seeds]
    if kept.hashes != (hashes if kept.online else hashes[:1]):
        return []
    first, *others = kept.online or [None]
    return [Outcome(kept.coupled, first), *(Outcome(None, each) for each in others)]


def couple(seeds, out, backend="eager"):
    if not (run := seeds[0]).couples:
        return
    store = open_store(run.data)
    host, made = find_host(store), [each.online for each in coupled_runs(seeds, out)]
    if made and made[0] and made[0].host_version == host.version:
        return
    protocol = PROTOCOLS[run.protocol]
    how = Settings(protocol.days, protocol, choice=Choice.of(backend, "fp32"))
    models = [Fitted.of(seed.folder(out), store, host, run.track, how) for seed in seeds]
    with outcomes(jobs_of(models, store, how)) as found:
        keep_coupled(run, out, [each.model.sha256 for each in models], found)


def speed(run, out):
    if run.seed:
        return
    result = sb.evaluate(run.folder(out), run.data, only="speed")
    result.save(beside(run.folder(out), "speed"))
    if run.data == SIMULATED and run.track in (None, "v1") and run.name in HEADLINE:
        history = content("leaderboard") / "speed"
        timed = {(each.model.sha256, each.machine.hardware) for each in read_history(history)}
        if (result.model.sha256, result.speed.hardware) not in timed:
            report = sb.measure_speed(
                run.folder(out), run.data, batch_sizes=(384, 4096), precisions=["fp32"],
                backends=["eager", "torchscript"], record=True, history=history,
            )  # fmt: skip
            for warning in report.warnings:
                notice(f"Warning: {warning}")


def whole_result(run, out):
    if not (result := scores(run, out)):
        raise sb.UserError(f"{run} has no current scores. Run the stage `score` first.")
    if (timed := cached(run, out, "speed")) and timed.speed and not timed.speed.disturbed:
        result.speed = timed.speed
        result.reasons.pop("speed", None)
    return result


def write(seeds, out):
    run, results = seeds[0], [whole_result(seed, out) for seed in seeds]
    with_runs(results, found := coupled_runs(seeds, out))
    result = with_online(combined(results), found) if found else combined(results)
    notes = f"A baseline of subgridbench, at the size {run.size}."
    if run.protocol != "month":
        notes += f" It is seed 0 of {run.baseline}, under the protocol {run.protocol}."
    earlier = Entry.load(run.entry_file).result if run.entry_file.exists() else None
    if earlier and not result.speed and earlier.model.parameters == result.model.parameters:
        result.speed = earlier.speed
        result.reasons.pop("speed", None)
        notes += " Its speed was timed with the weights of another training of the same recipe."
    if ModelFolder.find(run.baseline).card.constraints and not result.model.constraints:
        notes += " None of its constraints applies on this dataset."
    card = Card.of(result, licence="Apache-2.0", baseline=run.baseline, notes=notes)
    entry, board = Entry(name=run.name, card=card, result=result), content("leaderboard")
    if found := CHECKER.faults(entry, board):
        raise sb.UserError(f"{run}: {found[0]}. Score the model again.")
    file = write_entry(entry, board, overwrite=True)
    if not verification_of(file):
        record_file(file).unlink(missing_ok=True)


def record_spread(run, out):
    """The skills of a network's seeds, whose range an entry with one seed must lead by."""
    seeds = [seed for seed in run.seeds(len(SEEDS)) if current_hash(seed, out)]
    if run.track or len(seeds) < len(SEEDS):
        return
    results = [
        scores(seed, out) or sb.evaluate(seed.folder(out), seed.data, only="offline")
        for seed in seeds
    ]
    record, fingerprint = baseline_seeds(), results[0].dataset.fingerprint
    if run.data not in record.datasets or record.datasets[run.data].fingerprint != fingerprint:
        record.datasets[run.data] = DatasetSeeds(fingerprint=fingerprint, skills={})
    record.datasets[run.data].skills[run.name] = [round(r.skill.value, 3) for r in results]
    write_text(content("leaderboard") / SPREAD_FILE, record.to_json())


def ship_weights(out, datasets):
    """Those of seed 0, as many as fit. What has shipped stays, since programs may use its name."""

    def priority(run):
        size = (run.folder(out) / WEIGHTS_FILE).stat().st_size
        return not run.shipped.is_dir(), run.track is not None, size

    def is_on_board(run):
        result = Entry.load(run.entry_file).result if run.entry_file.exists() else None
        return result and [*result.seeds, result.model][0].sha256 == current_hash(run, out)

    runs = all_runs(datasets)
    runs = [r for r in runs if r.data in EMBEDDED or (r.name, r.track) in SHIPPED_FOR_REAL_DATA]
    runs = sorted((r for r in runs if r not in EXTRA and is_on_board(r)), key=priority)
    for run in runs:
        shutil.rmtree(run.shipped, ignore_errors=True)
    kept = content("baselines").glob(f"*/{SHIPPED}/*/*/*")
    room = MOST_WEIGHT_BYTES - sum(file.stat().st_size for file in kept)
    for run in runs:
        folder = ModelFolder.find(run.folder(out))
        # The baseline's own model.py serves, and gives the same hash.
        named = folder.card.model_copy(update={"architecture": baseline_with(folder.code)})
        card = to_yaml(named).encode()
        weights = (folder.path / WEIGHTS_FILE).read_bytes()
        if len(card) + len(weights) > room:
            notice(f"No room for the weights of {run} ({len(weights) / 1e6:.1f} MB).")
            continue
        room -= len(card) + len(weights)
        run.shipped.mkdir(parents=True)
        (run.shipped / WEIGHTS_FILE).write_bytes(weights)
        (run.shipped / CARD_FILE).write_bytes(card)
    notice(f"The shipped weights take {(MOST_WEIGHT_BYTES - room) / 1e6:.1f} MB.")


FOR_EACH_MODEL = {stage.__name__: stage for stage in (adopt, train, score, speed)}
STAGES = ("adopt", "train", "score", "couple", "speed", "spread", "write")


def rebuild(out, stages, only, datasets, tracks, seeds, backend):
    runs = [run for run in all_runs(datasets) if not only or run.name in only]
    runs = [run for run in runs if not tracks or run.place.name in tracks]
    if absent := set(only) - {run.name for run in runs}:
        raise sb.UserError(f"No entry is named {', '.join(sorted(absent))}. Check --only.")
    for name in (name for name in STAGES if name in stages):
        for count, run in enumerate(runs, start=1):
            models = run.seeds(seeds)
            if name not in ("adopt", "train") and not all(current_hash(m, out) for m in models):
                if "adopt" in stages:  # its weights do not ship, so its entry stays as it is
                    continue
                raise sb.UserError(f"{run} is not trained from today's recipe. Run `train` first.")
            if name == "spread":
                record_spread(run, out)
            elif name == "couple":
                notice(f"couple {count}/{len(runs)}: {run}")
                couple(models, out, backend)
            elif name == "write":
                write(models, out)
            else:
                for model in models:
                    notice(f"{name} {count}/{len(runs)}: {model}")
                    FOR_EACH_MODEL[name](model, out)
    if "write" in stages:
        ship_weights(out, datasets)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--stages", nargs="+", choices=STAGES, default=STAGES[1:])
    parser.add_argument("--seeds", type=int, choices=range(1, len(SEEDS) + 1), default=len(SEEDS))
    parser.add_argument("--only", nargs="+", metavar="MODEL", default=())
    parser.add_argument("--data", dest="datasets", nargs="+", choices=DATASETS, default=DATASETS)
    parser.add_argument("--tracks", nargs="+", metavar="TRACK", default=())
    parser.add_argument("--backend", default="eager", help="How the coupled runs call a network.")
    try:
        rebuild(**vars(parser.parse_args()))
    except sb.UserError as error:
        notice(f"Error: {error}")
        sys.exit(2)
