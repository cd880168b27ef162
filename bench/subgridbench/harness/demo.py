"""`demo`: four baselines on each embedded dataset, and a short coupled run. It needs no network."""

from importlib.util import find_spec
from pathlib import Path

from subgridbench.atomic import check_file_target
from subgridbench.data.metadata import card_names, read_card
from subgridbench.data.store import open_store
from subgridbench.harness.couple import couple
from subgridbench.harness.evaluate import evaluate
from subgridbench.progress import notice
from subgridbench.report.coupled_tables import coupled_headlines, coupled_tables
from subgridbench.report.page import write_overview, write_report
from subgridbench.report.result import Result
from subgridbench.report.tables import Table, summary_table
from subgridbench.training.train import train

# The most training steps of each: enough to rank them, and fewer than their recipes take.
STEPS = {"climatology": None, "linear": None, "mlp": 900, "unet": 450}
COUPLED, DAYS = "aquaplanet-mini", 10
WHY_LOWER = (
    f"To save time, the demo stops training mlp after {STEPS['mlp']} steps and unet after "
    f"{STEPS['unet']}, so they score less here than the fully trained models on the leaderboard."
)


def run_demo(out: Path) -> tuple[list[Table], Path]:
    """Write the models, their results and a page under `out`; return the tables and the page."""
    page = out / "index.html"
    check_file_target(page)
    cards = map(read_card, card_names())
    stores = [open_store(card.name) for card in cards if card.source is None and not card.like]
    groups: dict[str, list[Result]] = {}
    for store in stores:
        results = groups[f"{store.label}, track {store.track(None)}"] = []
        for model, steps in STEPS.items():
            done = sum(map(len, groups.values()))
            notice(f"[{done + 1}/{len(stores) * len(STEPS)}] {model} on {store.label}")
            folder = out / store.metadata.name / model
            train(model, store, out=folder, size="quick", max_steps=steps, overwrite=True)
            results.append(evaluate(folder, store))
            results[-1].save(folder.with_suffix(".json"))
    notes = {
        "Models": f"The baselines at their quick size, with seed 0. {WHY_LOWER}",
        "Skill": "The mean R² of the targets on the test split. Predicting the mean scores 0.",
        "Blow up": "The share of columns whose error runs away when the model is run forward.",
        "Next": f"subgridbench evaluate {folder} --data {store.metadata.name} --report report.html",
    }
    write_overview("subgridbench demo", groups, notes, page)
    return [summary_table(heading, results) for heading, results in groups.items()], page


def couple_demo(out: Path) -> tuple[list[Table], str]:
    """The errors of the demo's mlp in a global model, and a sentence on how that run ended."""
    if find_spec("jcm") is None:
        return [], 'To end with a coupled run as well, first run: pip install ".[simulate]"'
    notice(f"Coupling mlp to the host of {COUPLED} for {DAYS} days.")
    result, page = couple(out / COUPLED / "mlp", COUPLED, days=DAYS), out / "coupled.html"
    write_report(result, page)
    outcome = coupled_headlines(result)["Coupled"]
    said = f"Coupled to a global model on {COUPLED} (simulated), mlp {outcome}. See {page}"
    return coupled_tables(result)[:1], said
