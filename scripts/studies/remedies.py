"""Print what each constraint does to three architectures, when it is added after training.

python -m scripts.studies.remedies --out DIR [--days N] [MODEL ...]

Each row adds one constraint to those above it. Each run is on climsim-lite, from the first val
start. DIR keeps the trained models, as for shipped_board.py, and the finished runs.
"""

import argparse
from pathlib import Path

import subgridbench as sb
from scripts.board.baseline_tables import beside, header, row, train_once
from subgridbench.atomic import write_text
from subgridbench.coupled.registry import find_host
from subgridbench.data.store import open_store
from subgridbench.harness.coupled_runs import Fitted, Job, Settings
from subgridbench.models.constraints import CONSTRAINTS, HU_ET_AL
from subgridbench.results.coupled import Coupled

DATA = "climsim-lite"
SEEDS = {"mlp": 0, "unet": 0, "rnn": 1}
"""Of `rnn`, the seed that crashes under the protocol."""
COUNTS = (0, *range(len(HU_ET_AL), len(CONSTRAINTS) + 1))


def coupled(out: Path, name: str, count: int, days: int) -> Coupled:
    folder = train_once(out, name, DATA, SEEDS[name])
    if not (path := beside(folder, f"{count}-constraints-{days}-days")).exists():
        store, how = open_store(DATA), Settings(days, split="val", hindcasts=False)
        model = sb.load_model(folder)
        model = sb.constrain(model, store, CONSTRAINTS[:count]) if count else model
        run = Job(Fitted.of(model, store, find_host(store), None, how), store, how)().coupled
        assert run is not None
        write_text(path, run.model_dump_json())
    return Coupled.model_validate_json(path.read_text("utf-8"))


def cell(run: Coupled) -> str:
    if run.failure or not run.rmse:
        return f"crash, day {run.days_survived:.1f}"
    temperature, wind, ice = (run.rmse[f"state_{of}"].model for of in ("t", "u", "q0003"))
    return f"{temperature:.1f} / {wind:.1f} / {1e6 * ice:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MODEL", default=list(SEEDS))
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--days", type=int, default=10)
    args = parser.parse_args()
    header("Constraints", *(f"`{name}`" for name in args.names))
    labels = {0: "none", len(HU_ET_AL): "Hu et al.'s four"}
    for count in COUNTS:
        label = labels.get(count) or f"and `{CONSTRAINTS[count - 1]}`"
        row(label, *(cell(coupled(args.out, name, count, args.days)) for name in args.names))


if __name__ == "__main__":
    main()
