"""Write the table and the picture of docs/published.md that set our host beside E3SM.

python -m scripts.manual.e3sm_comparison

It reads leaderboard/e3sm/, which `scripts.studies.january_runs` writes.
"""

import re
from pathlib import Path
from statistics import fmean

import matplotlib

from scripts.manual.claims_page import line
from scripts.studies.january_runs import FOLDER, JanuaryRun
from subgridbench.atomic import write_text
from subgridbench.documents import read_json
from subgridbench.report.figures import STYLE, legend, panels

DOCS = Path(__file__).parents[2] / "docs"
PAGE, PICTURE = DOCS / "published.md", DOCS / "images/e3sm.png"
MONTHS = 7
LABELS = {"temperature": "Temperature (K)", "vapour": "Vapour (g/kg)", "cloud": "Cloud (mg/kg)"}
# Read to about 10 % off the figure in cell 8 of online_testing/evaluation/
# monthly-online-rmse-visualization.ipynb, in github.com/peterukk/ClimSim at commit 2329e54.
IN_E3SM = {
    "huber": {
        "temperature": (1.85, 3.1, 2.6, 2.7, 2.9, 3.8, 3.6, 3.2, 3.1, 2.6, 2.4, 2.7),
        "vapour": (0.60, 0.82, 0.81, 0.75, 0.70, 1.03, 1.10, 0.97, 0.88, 0.85, 0.60, 0.70),
        "cloud": (55, 67, 60, 105, 90, 88, 97, 117, 130, 116, 81, 50),
    },
    "hybrid": {
        "temperature": (1.75, 3.2, 2.7, 2.7, 3.1, 3.6, 3.3, 3.6, 3.6, 2.6, 2.5, 2.5),
        "vapour": (0.41, 0.70, 0.73, 0.56, 0.64, 0.75, 0.73, 0.77, 0.85, 0.92, 0.62, 0.58),
        "cloud": (38, 23, 20, 31, 83, 128, 100, 103, 67, 87, 45, 21),
    },
    "memory": {
        "temperature": (3.6, 5.5, 3.6, 3.5, 3.3, 4.1, 3.9, 4.2, 3.9, 4.7, 5.2, 4.9),
        "vapour": (0.55, 0.72, 0.64, 0.56, 0.72, 0.86, 1.14, 1.10, 0.76, 0.84, 0.73, 0.72),
        "cloud": (46, 260, 37, 31, 38, 57, 85, 113, 63, 61, 44, 53),
    },
}


def ours(name):
    return read_json(FOLDER / f"ukkonen-lstm-{name}.json", JanuaryRun)


def table():
    """The mean error over some months. A run that did not last through them has no row."""
    rows = []
    for label, first, last in (("1", 0, 1), (f"2–{MONTHS}", 1, MONTHS)):  # noqa: RUF001
        for name, theirs in IN_E3SM.items():
            if len((own := ours(name).errors)["cloud"]) < last:
                continue
            means = {key: [fmean(x[key][first:last]) for x in (own, theirs)] for key in LABELS}
            digits = {"temperature": 1, "vapour": 2, "cloud": 0}
            cells = ("{0:.{2}f} ({1:.{2}f})".format(*means[key], digits[key]) for key in LABELS)
            rows.append(line([f"`{name}`", label, *cells]))
    columns = ["LSTM", "Months", *LABELS.values()]
    return "\n".join([line(columns), "|" + "---|" * len(columns), *rows, ""])


@matplotlib.rc_context(STYLE)
def draw(path):
    figure, axes = panels(len(LABELS), across=len(LABELS), height=2.6)
    for axis, (key, label) in zip(axes, LABELS.items(), strict=True):
        for name, theirs in IN_E3SM.items():
            own = ours(name).errors[key]
            (drawn,) = axis.plot(range(1, len(own) + 1), own, "o-", ms=3, label=f"{name}, our host")
            axis.plot(range(1, 13), theirs[key], "--", c=drawn.get_color(), label=f"{name}, E3SM")
        floor = ours("huber").floors[key]
        axis.plot(range(1, len(floor) + 1), floor, ":", c="grey", label="our sampling error")
        axis.set(xlabel="Month", title=f"RMSE of {label[0].lower()}{label[1:]}", ylim=(0, None))
    legend(figure, axes)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    write_text(PAGE, re.sub(r"(?m)^\| LSTM .*\n(\|.*\n)*", table(), PAGE.read_text("utf-8")))
    draw(PICTURE)
    print(f"Wrote {PAGE} and {PICTURE}")
