"""The scorecard of a protocol's runs, as text."""

from statistics import fmean

import numpy as np

from subgridbench.coupled.scorecard import ratio
from subgridbench.report.coupled_tables import failure_text
from subgridbench.report.tables import display
from subgridbench.report.text import Table, days_lived, days_text, number, with_interval
from subgridbench.results.online import Online, RunSums
from subgridbench.results.result import Result

_RAIN_CLASSES = (0.1, 1.0, 10.0, 25.0, 40.0)  # mm/day; each is one of a section's `rain_edges`


def lasted(online: Online) -> list[RunSums]:
    """The sums of the runs, or none at all after a crash."""
    return [] if online.crash else [run.sums for run in online.runs if run.sums]


def protocol_text(online: Online) -> str:
    runs = f"{online.starts} run{'s' * (online.starts > 1)} of {days_text(online.days)}"
    where = f"the host {online.host} (version {online.host_version})"
    return f"{online.protocol} on {online.split}: {runs} in {where}"


def why_unranked(online: Online) -> str:
    """A crash's day is rounded as in the tables, and not as in the stored reason."""
    if crash := online.crash:
        lived = f"{days_lived(crash.days_survived)} of {days_text(online.days)}"
        return f"it crashed after {lived} in the run from {crash.start}"
    return "; ".join(online.unranked_reasons)


def online_headlines(result: Result) -> dict[str, str]:
    if (online := result.online) is None:
        return {}
    lines = {"Protocol": protocol_text(online)}
    if skill := online.skill:
        lines["Online skill"] = (
            f"{with_interval(skill.value, (skill.low, skill.high))}, where 0 is no better than "
            "fixed mean tendencies"
        )
    lines["Online rank"] = (
        "can be ranked" if online.ranked else f"none, because {why_unranked(online)}"
    )
    if online.own_physics:
        lines["Checks"] = "none, since this is the host's own physics"
    if (crash := online.crash) and crash.cause and crash is not online.runs[0]:
        lines["Post-mortem"] = crash.cause
    if online.years_per_day is not None:
        speed = f"{online.years_per_day:.3g} simulated years per day"
        lines["Coupled speed"] = f"{speed} on {online.hardware}"
    return lines


def online_tables(result: Result) -> list[Table]:
    if (online := result.online) is None:
        return []
    tables = [_runs(result, online)]
    if sums := lasted(online):
        tables += [_errors(result, online), *([_checks(online)] if online.checks else [])]
        tables += [_weather(result, sums), _rain(online, sums)]
    return tables


def online_rows(result: Result, table: str) -> dict[str, dict[str, object]]:
    """The numbers of the scorecard, for `Result.to_pandas`."""
    if (online := result.online) is None:
        return {}
    if table == "checks":
        return {name: check.model_dump() for name, check in online.checks.items()}
    if table == "runs":
        keys = {"seed", "days_survived", "seconds"}
        return {
            run.start: run.model_dump(include=keys)
            | {"failure": run.failure and failure_text(result, run.failure)}
            for run in online.runs
        }
    rows: dict[str, dict[str, object]] = {
        name: error.model_dump() | {"ratio": ratio(error)} for name, error in online.rmse.items()
    }
    for name, (own, true) in _deviations(lasted(online)).items():
        rows[name] |= {"weather": own, "weather_reference": true}
    return rows


def _deviations(sums: list[RunSums]) -> dict[str, tuple[float, float]]:
    pairs = (
        {name: [each.weather[name] for each in sums] for name in sums[0].weather} if sums else {}
    )
    return {
        name: (fmean(pair.model for pair in own), fmean(pair.reference for pair in own))
        for name, own in pairs.items()
    }


def _runs(result: Result, online: Online) -> Table:
    rows = [
        [
            run.start,
            "-" if run.seed is None else str(run.seed),
            days_lived(run.days_survived),
            f"crashed: {failure_text(result, run.failure)}" if run.failure else "survived",
        ]
        for run in online.runs
    ]
    left = online.starts - len(online.runs)
    note = f"The protocol stops at the first crash, so {left} more did not count." * bool(left)
    return Table(
        "Online runs", ["start", "seed", "days", "outcome"], rows, note, ends_with_text=True
    )


def _errors(result: Result, online: Online) -> Table:
    group_of = {name: group for group, names in online.groups.items() for name in names}
    rows = [
        [
            name,
            group_of.get(name, "-"),
            units,
            *(
                number(x, ".3g", factor)
                for x in (error.model, error.climatology, error.noise_floor)
            ),
            number(ratio(error), ".2f"),
        ]
        for name, error in online.rmse.items()
        for factor, units in [display(result, name)]
    ]
    period = "for 30 days, since it need not last a year" if online.protocol == "year" else "alike"
    note = (
        "The RMSE of the zonal and time mean below 100 hPa. The climatology run is the host with "
        f"mean tendencies in place of a model, run {period}. The ratio is of those two errors, "
        "each counted as at least the sampling error. The online skill is 1 minus the geometric "
        "mean of the groups' ratios."
    )
    header = ["variable", "group", "units", "model", "climatology run", "sampling error", "ratio"]
    return Table("Errors of the mean climate", header, rows, note, text_columns=3)


def _checks(online: Online) -> Table:
    rows = [
        [name, check.rule, number(check.limit, ".3g"), number(check.value, ".3g"), outcome]
        for name, check in online.checks.items()
        for outcome in ["passed" if check.passed else "FAILED"]
    ]
    header = ["check", "what is measured", "limit", "value", "outcome"]
    note = (
        "A model can get the mean climate right with no physics, by pulling the state towards it "
        "or by making up water and rain. Such a pull shows as too little weather and too strong a "
        "response. Each task has its own limits. A model that fails a check keeps its scores, but "
        "gets no online rank."
    )
    return Table("Checks", header, rows, note, text_columns=2, ends_with_text=True)


def _weather(result: Result, sums: list[RunSums]) -> Table:
    rows = []
    for name, (own, true) in _deviations(sums).items():
        factor, units = display(result, name)
        cells = (number(value, ".3g", factor) for value in (own, true))
        rows.append([name, units, *cells, number(own / true if true else None, ".2f")])
    note = "The standard deviation in time at each place, without drift or seasons, below 100 hPa."
    header = ["variable", "units", "model", "reference", "ratio"]
    return Table("Weather", header, rows, note, text_columns=2)


def rain_shares(sums: list[RunSums]) -> dict[str, np.ndarray]:
    """Of model and reference, over all runs."""
    return {
        who: np.mean([each.rain_shares[who] for each in sums], 0) for who in sums[0].rain_shares
    }


def _rain(online: Online, sums: list[RunSums]) -> Table:
    rows = []
    if means := [each.mean_rain for each in sums if each.mean_rain]:
        both = (fmean(each.model for each in means), fmean(each.reference for each in means))
        rows.append(["mean (mm/day)", *(number(value, ".2f") for value in both)])
        for edge in _RAIN_CLASSES:
            first = int(np.searchsorted(online.rain_edges, edge, "right"))
            shares = (own[first:].sum() for own in rain_shares(sums).values())
            rows.append([f"over {edge:g} mm/day", *(number(share, ".2%") for share in shares)])
    note = "Shares are of the host's area and the time steps."
    return Table("Rain", ["", "model", "reference"], rows, note)
