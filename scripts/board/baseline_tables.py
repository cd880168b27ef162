"""Train the baselines and print the tables that docs/baselines.md names.

python -m scripts.board.baseline_tables embedded|windows --out DIR

Finished runs in DIR are reused, so an interrupted table resumes.
"""

import argparse
import json
import statistics
import time
from pathlib import Path

import subgridbench as sb
from subgridbench.models.loading.folder import baseline_names

CLIMSIM_ONLY = ("invariant", "heteroscedastic")
"""The board has them on the climsim task alone."""
REAL_CLIMSIM_ONLY = ("conventional", "rnn-closed")
"""The board has them on climsim-lite alone."""
ANY_TRACK = [
    name
    for name in baseline_names()
    if name not in ("persistence", "host-physics", *CLIMSIM_ONLY, *REAL_CLIMSIM_ONLY)
]
SEEDS = (0, 1, 2)
DETERMINISTIC = ("climatology", "conventional", "linear")
EMBEDDED = ("mesoscale-flux-mini", "climsim-mini", "aquaplanet-mini", "nonlocal-mini")


def run_folder(out, model, data, seed=0, **settings):
    name = "-".join([model, *(f"{key}-{value}" for key, value in settings.items()), str(seed)])
    return out / data / name


def beside(folder, kind):
    return folder.with_name(f"{folder.name}.{kind}.json")


def train_once(out, model, data, seed=0, recipe=None, **settings):
    """`recipe` is a model folder to train in place of the baseline `model`."""
    folder = run_folder(out, model, data, seed, **settings)
    if not beside(folder, "seconds").exists():
        start = time.process_time()
        sb.train(recipe or model, data, out=folder, seed=seed, overwrite=True, **settings)
        beside(folder, "seconds").write_text(json.dumps(time.process_time() - start))
    return folder


def run(out, model, data, seed=0, split="test", only="offline,stability", **settings):
    """The result of one training run, and the processor seconds that the training took."""
    folder = train_once(out, model, data, seed, **settings)
    timing, scored = beside(folder, "seconds"), beside(folder, split)
    if not scored.exists():
        sb.evaluate(folder, data, split=split, only=only).save(scored)
    return sb.Result.load(scored), json.loads(timing.read_text())


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names):
    row(*names)
    print("|" + "---|" * len(names))


def spread(values):
    values = list(values)
    return f"{statistics.median(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def embedded(out):
    def gain(better, worse):
        skill = sb.compare(better, worse).skill
        return f"{skill.difference:.3f} [{skill.low:.3f}, {skill.high:.3f}]"

    def val(model, data, **settings):
        return run(out, model, data, split="val", only="offline", **settings)[0]

    header("Dataset", "climatology", "linear", "mlp", "linear over climatology", "mlp over linear")
    for data in EMBEDDED:
        climatology, linear, mlp = (val(model, data) for model in ("climatology", "linear", "mlp"))
        skills = (f"{result.skill.value:.3f}" for result in (climatology, linear, mlp))
        row(data, *skills, gain(linear, climatology), gain(mlp, linear))
    column = val("mlp", "nonlocal-mini", track="column")
    print(f"\nmlp on 3x3 over one column: {gain(val('mlp', 'nonlocal-mini'), column)}")


def windows(out):
    """Table 1 of Brenowitz and Bretherton: the median over seeds, and the range."""
    errors = ("MAD qT (g/kg)", "MAD sL (K)", "MAD sL, day 30")
    header("T", "R² Q2", "R² Q1", *errors, "Columns that blow up", "Training (s)")
    recipes = {"20, size quick": {}} | {
        states: {"size": "paper", "rollout_steps": states - 1} for states in (2, 5, 10, 20, 40)
    }
    for label, settings in recipes.items():
        runs = [run(out, "mlp-multistep", "aquaplanet-mini", seed, **settings) for seed in SEEDS]
        r2 = [result.paper["mass_weighted_r2"].values for result, _ in runs]
        mad = [result.stability.forced.mad_64_steps for result, _ in runs]
        row(
            label,
            *(spread(each[name] for each in r2) for name in ("Q2", "Q1")),
            spread(1000 * each["qT"] for each in mad),
            spread(each["sL"] for each in mad),
            spread(result.stability.forced.mad_by_lead["model"]["sL"][-1] for result, _ in runs),
            ", ".join(f"{result.stability.blow_up.share:.1%}" for result, _ in runs),
            f"{max(seconds for _, seconds in runs):.0f}",
        )


if __name__ == "__main__":
    tables = {table.__name__: table for table in (embedded, windows)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--out", type=Path, required=True)
    arguments = parser.parse_args()
    tables[arguments.table](arguments.out)
