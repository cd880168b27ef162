"""Write the last section of docs/claims.md from the leaderboard's coupled runs. It trains nothing.

python -m scripts.manual.online_claims
"""

import math
from pathlib import Path

from scripts.manual.claims_page import draws, line
from subgridbench.atomic import write_text
from subgridbench.board.entry import Entry
from subgridbench.coupled.scorecard import log_ratio, pooled
from subgridbench.explain.ablation import Gain
from subgridbench.locations import content
from subgridbench.report.tables import dataset_label
from subgridbench.report.text import days_lived

PAGE = Path(__file__).parents[2] / "docs/claims.md"
HEADING = "## Online claims\n"
COLUMNS = ("Question", "Data", "Online skill", "Change [95 %]", "Answer")
ANSWERS = {1: "yes", 0: "not shown", -1: "no, it is worse"}
AFTER_CRASHES = {
    (False, True): "yes, it survives",
    (True, False): "no, it crashes",
    (True, True): "not shown",
}
NOTE = (
    "These rows come from the leaderboard, and are not counted above. A month's skill is the mean "
    "of three runs, with a seed each. Student's interval pairs them by start, and leaves out the "
    "reference's sampling error. Our networks are far smaller than Hu's and Lin's, and see far "
    "less data. `rnn-closed` has more constraints than Hu's, and a layer less than `rnn`."
)
AQUAPLANET, STENCIL = "aquaplanet-mini/standard/", "nonlocal-mini/3x3/"
REAL = "climsim-lite/standard/"
CLAIMS = (
    ("Does `unet` beat `mlp`, as for Hu et al.?", REAL + "unet", REAL + "mlp"),
    (
        "Do constraints help `unet` within a month, unlike Hu et al.'s?",
        REAL + "unet-constrained",
        REAL + "unet",
    ),
    (
        "Do they matter later in a year of `rnn`, as for Hu et al.?",
        REAL + "rnn-closed-year",
        REAL + "rnn-year",
    ),
    ("Does `squeezeformer` last, as for Lin et al.?", REAL + "squeezeformer"),
    ("Does `reslstm`?", REAL + "reslstm"),
    ("Does 3x3 help `mlp`, as Wang et al. ask?", STENCIL + "mlp", "nonlocal-mini/column/mlp"),
    ("Does training through a rollout help?", AQUAPLANET + "mlp-multistep", AQUAPLANET + "mlp"),
    ("The same", STENCIL + "mlp-multistep", STENCIL + "mlp"),
    (
        "Does `mlp-multistep` beat the host's own physics?",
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


def cells(text, model, reference=None):
    if reference is None:
        lasts = "no" if model.online.crash else "yes"
        return [text, dataset_label(model.dataset), outcome(model.online), "-", lasts]
    crashed = bool(model.online.crash), bool(reference.online.crash)
    change, words = "-", AFTER_CRASHES.get(crashed)
    if not any(crashed):
        gain = Gain.of(*([draws(x, 1) for x in skills(r.online)] for r in (model, reference)))
        change, words = f"{gain.gain:+.2f} [{gain.low:+.2f}, {gain.high:+.2f}]", ANSWERS[gain.sign]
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
