"""Write the last section of docs/claims.md from the leaderboard's coupled runs. It trains nothing.

python -m scripts.manual.online_claims
"""

import math
from pathlib import Path

from scripts.manual.claims_page import draws, line, verdict
from subgridbench.atomic import write_text
from subgridbench.board.entry import Entry
from subgridbench.coupled.scorecard import log_ratio, pooled
from subgridbench.explain.ablation import Gain
from subgridbench.locations import content
from subgridbench.report.tables import dataset_label
from subgridbench.report.text import days_lived

PAGE = Path(__file__).parents[2] / "docs/claims.md"
HEADING = "## Online claims\n"
COLUMNS = ("Claim", "Data", "Online skill", "Change [95 %]", "Verdict")
NOTE = (
    "These rows come from the leaderboard's runs of the protocol `month`, and are not counted "
    "above. Each skill is the mean over three runs. The runs are paired by start, each with its "
    "own seed, and the interval is Student's."
)
AQUAPLANET, STENCIL = "aquaplanet-mini/standard/", "nonlocal-mini/3x3/"
CLAIMS = (
    ("3x3 helps `mlp` online, as Wang et al. ask", STENCIL + "mlp", "nonlocal-mini/column/mlp"),
    ("Training through a rollout helps", AQUAPLANET + "mlp-multistep", AQUAPLANET + "mlp"),
    ("The same", STENCIL + "mlp-multistep", STENCIL + "mlp"),
    (
        "`mlp-multistep` beats the host's own physics",
        AQUAPLANET + "mlp-multistep",
        "aquaplanet-mini/host-physics/host-physics",
    ),
    ("The same", STENCIL + "mlp-multistep", "nonlocal-mini/host-physics/host-physics"),
)


def skills(online):
    return [1 - math.exp(log_ratio(online.groups, pooled([run.sums]))) for run in online.runs]


def outcome(online):
    if crash := online.crash:
        return f"crash after {days_lived(crash.days_survived)} days"
    return f"{sum(skills(online)) / online.starts:.2f}"


def cells(text, model, reference):
    change, words = "-", "not shown: a crash has no skill"
    if not (model.online.crash or reference.online.crash):
        gain = Gain.of(*([draws(x, 1) for x in skills(r.online)] for r in (model, reference)))
        change, words = f"{gain.gain:+.2f} [{gain.low:+.2f}, {gain.high:+.2f}]", verdict(gain, 1)
    both = f"{outcome(reference.online)} → {outcome(model.online)}"
    return [text, dataset_label(model.dataset), both, change, words]


def online_section():
    def result(place):
        return Entry.load(content("leaderboard") / "results" / f"{place}.json").result

    rows = [line(cells(text, *map(result, places))) for text, *places in CLAIMS]
    return "\n".join([HEADING, line(COLUMNS), "|" + "---|" * len(COLUMNS), *rows, "", NOTE, ""])


if __name__ == "__main__":
    earlier = PAGE.read_text("utf-8").partition(HEADING)[0].rstrip()
    write_text(PAGE, f"{earlier}\n\n{online_section()}")
    print(f"Wrote {PAGE}")
