"""How well each cheap test of the stability study predicts the coupled run.

python -m scripts.studies.study_analysis [--picture FILE]

It reads the committed table of runs, and prints the tables behind docs/online.md. Thresholds,
and the choice of the best test, come from the choosing half alone.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import matplotlib
import numpy as np
from scipy import stats

from scripts.board.baseline_tables import header, row
from scripts.studies.study_table import STAGES, read_table
from subgridbench.report.figures import STYLE, legend, panels

DRAWS = 2000


@dataclass(frozen=True)
class Test:
    """`sign` is -1 where a low value is the warning, and `cost` names a column of the table."""

    label: str
    sign: int = 1
    cost: str = "column_seconds"


TESTS = {
    "skill": Test("Offline skill", -1),
    "blow_up": Test("Share of columns that blow up"),
    "survival": Test("Share of columns that survive", -1),
    "twin_distance": Test("Distance between twin columns"),
    "drift_t": Test("Column drift of T (K)"),
    "added_water": Test("Water added by the floor (mm/day)"),
    "response_growth": Test("Growth rate of the linear response (1/day)"),
    "wave_growth": Test("Growth rate of gravity waves (1/day)"),
    "hindcast_t": Test("Hindcast RMSE of T (K)", cost="hindcast_seconds"),
    "hindcast_q": Test("Hindcast RMSE of q (g/kg)", cost="hindcast_seconds"),
    "hindcast_largest_t": Test("Largest hindcast error of T (K)", cost="hindcast_seconds"),
    "early_t": Test("Coupled RMSE of T on day 5 (K)", cost="early_seconds"),
    "early_growth_t": Test("Rise in the RMSE of T, days 3 to 5 (K)", cost="early_seconds"),
    "early_growth_q": Test("Rise in the RMSE of q, days 3 to 5 (g/kg)", cost="early_seconds"),
}


def auc(risk, failed):
    """The chance that a network which failed has a higher risk than one which did not."""
    bad, good = risk[failed], risk[~failed]
    if not len(bad) or not len(good):
        return np.nan
    return float(np.mean((bad[:, None] > good) + 0.5 * (bad[:, None] == good)))


def tau(risk, error):
    """Kendall's τ-b. A test that gives every network the same value has none."""
    return float(stats.kendalltau(risk, error).statistic)


def interval(statistic, *columns):
    """The 95 % percentile interval, from drawing networks with replacement."""
    count = len(columns[0])
    draws = np.random.RandomState(0).randint(count, size=(DRAWS, count))
    values = np.array([statistic(*(column[draw] for column in columns)) for draw in draws])
    values = values[np.isfinite(values)]
    return tuple(np.percentile(values, [2.5, 97.5])) if len(values) else (np.nan, np.nan)


def threshold(risk, failed):
    """The value above which the share of failures caught, less that of false alarms, is largest."""
    values = np.unique(risk[np.isfinite(risk)])
    cuts = np.append((values[:-1] + values[1:]) / 2, values[-1])
    return float(
        max(cuts, key=lambda cut: np.mean(risk[failed] > cut) - np.mean(risk[~failed] > cut))
    )


@dataclass(frozen=True)
class Half:
    """The rows of one half that every stage has filled."""

    rows: list

    @classmethod
    def of(cls, table, name):
        done = (row for row in table.values() if all(row[each[0]] for each in STAGES.values()))
        return cls([row for row in done if row["half"] == name])

    def column(self, name):
        return np.array([float(row[name] or "nan") for row in self.rows])

    @property
    def failed(self):
        return np.array([bool(row["failure"]) for row in self.rows])

    def risk(self, name):
        """Higher is worse. A test that broke down on a network gives it the highest risk."""
        return np.nan_to_num(TESTS[name].sign * self.column(name), nan=np.inf, posinf=np.inf)

    def for_failure(self, name):
        return self.risk(name), self.failed

    def for_error(self, name):
        """Only a network that survived has an error."""
        return self.risk(name)[~self.failed], self.column("error_t")[~self.failed]


def with_interval(statistic, columns):
    value, (low, high) = statistic(*columns), interval(statistic, *columns)
    return "none" if np.isnan(value) else f"{value:.2f} ({low:.2f} to {high:.2f})"


def print_outcomes(halves):
    header("Half", "Networks", "Failed", "Median day of failure", "Error of the survivors (K)")
    for name, half in halves.items():
        days, error = half.column("days_survived")[half.failed], half.column("error_t")
        spread = f"{np.nanmin(error):.1f} to {np.nanmax(error):.1f}"
        row(name, len(half.rows), half.failed.sum(), f"{np.median(days):.0f}", spread)


def print_tests(choosing, judging):
    """Tests in bold were the best on the choosing half, and so are the ones to judge by."""
    best_auc = max(TESTS, key=lambda name: auc(*choosing.for_failure(name)))
    best_tau = max(TESTS, key=lambda name: np.nan_to_num(tau(*choosing.for_error(name)), nan=-1))
    both = Half(choosing.rows + judging.rows)
    header("Test", "Cost", "AUC, choosing", "AUC, judging", "τ, choosing", "τ, judging")
    for name, test in TESTS.items():
        cost = np.median((both.column(test.cost) / both.column("coupled_seconds"))[~both.failed])
        cells = []
        for statistic, of, best in (
            (auc, Half.for_failure, best_auc),
            (tau, Half.for_error, best_tau),
        ):
            chosen, mark = statistic(*of(choosing, name)), "**" * (name == best)
            cells.append("none" if np.isnan(chosen) else f"{chosen:.2f}")
            cells.append(mark + with_interval(statistic, of(judging, name)) + mark)
        row(test.label, f"{cost:.0%}", *cells)


def print_thresholds(choosing, judging):
    failed = judging.failed
    header("Warning", "Failures caught", "False alarms")

    def report(label, flagged):
        counts = (f"{flagged[among].sum()} of {among.sum()}" for among in (failed, ~failed))
        row(label, *counts)

    for name, test in TESTS.items():
        cut = threshold(*choosing.for_failure(name))
        side = "over" if test.sign > 0 else "under"
        report(f"{test.label} {side} {test.sign * cut:.3g}", judging.risk(name) > cut)
    verdicts = np.array([each["verdict"] for each in judging.rows])
    report("The verdict is `unstable`", verdicts == "unstable")
    report("The verdict is not `stable`", verdicts != "stable")


def print_tracks(choosing, judging):
    """The tracks differ in both skill and stability, so compare networks within each too."""
    header("Track", "Networks", "Failed", "AUC of offline skill", "AUC of the blow-up share")
    for track in sorted({each["track"] for each in judging.rows}):
        part = Half([each for each in choosing.rows + judging.rows if each["track"] == track])
        scores = (f"{auc(*part.for_failure(name)):.2f}" for name in ("skill", "blow_up"))
        row(f"`{track}`", len(part.rows), part.failed.sum(), *scores)


def print_analysis():
    table = read_table()
    halves = {name: Half.of(table, name) for name in ("choosing", "judging")}
    if not all(0 < half.failed.sum() < len(half.rows) for half in halves.values()):
        raise SystemExit("Each half needs a network that failed and one that survived. Run more.")
    print_outcomes(halves)
    for show in (print_tests, print_thresholds, print_tracks):
        print()
        show(*halves.values())


@matplotlib.rc_context(STYLE)
def draw(path, names=("skill", "blow_up", "early_growth_t")):
    """Each test against the days survived, and against the error of the survivors."""
    table = read_table()
    figure, axes = panels(2 * len(names), across=len(names), height=2.4)
    for which, marker in (("choosing", "x"), ("judging", "o")):
        half = Half.of(table, which)
        style = {"marker": marker, "linestyle": "", "markersize": 4, "label": f"{which} half"}
        for name, above, below in zip(names, axes, axes[len(names) :], strict=False):
            above.plot(half.column(name), half.column("days_survived"), **style)
            below.plot(half.column(name), half.column("error_t"), **style)
            above.set(xlabel=TESTS[name].label, ylabel="Days survived")
            below.set(xlabel=TESTS[name].label, ylabel="Coupled error of T (K)")
    legend(figure, axes)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, help="also draw the manual's picture here")
    arguments = parser.parse_args()
    print_analysis()
    if arguments.picture:
        draw(arguments.picture)
