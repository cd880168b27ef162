"""The coupled run of a result, as text."""

from subgridbench.report.tables import Table, display, number
from subgridbench.results.coupled import Coupled
from subgridbench.results.result import Result

_LIMITERS = {
    "drying": "drying cut to the vapour that is there",
    "humidity_floor": "humidity shown to the physics as zero",
}


def coupled_run(result: Result) -> Coupled | None:
    return result.stability.coupled if result.stability else None


def days_text(days: float) -> str:
    return f"{round(days, 2):g} day{'s' * (days != 1)}"


def coupled_headlines(result: Result) -> dict[str, str]:
    run = coupled_run(result)
    if run is None:
        return {}
    outcome = f"survived all of {days_text(run.days)}"
    if failure := run.failure:
        place = []
        if failure.level is not None:
            place.append(f"{result.dataset.levels[failure.level]:.4g} hPa")
        if failure.latitude is not None:
            place.append(f"latitude {failure.latitude:.0f}, longitude {failure.longitude:.0f}")
        outcome = (
            f"failed after {round(run.days_survived, 2):g} of {days_text(run.days)}: "
            f"{failure.variable} {failure.cause} "
            + (f"at {', '.join(place)}" if place else "everywhere")
        )
    lines = {"Coupled": outcome}
    if run.days_per_second is not None:
        lines["Coupled speed"] = f"{run.days_per_second:.2g} simulated days/s on {run.hardware}"
    return lines


def coupled_tables(result: Result) -> list[Table]:
    run = coupled_run(result)
    if run is None:
        return []
    tables = []
    if run.window_days and run.drift:
        period = f"the first {days_text(run.window_days)}"
        rows = [
            [name, units, *(number(value, ".3g", factor) for _, value in errors)]
            for name, errors in (run.rmse or {}).items()
            for factor, units in [display(result, name)]
        ]
        notes = [
            f"The noise floor is the mean over pairs of {run.reference_runs} reference runs, and "
            "the largest follows it. Climatology is the run driven by that baseline."
        ]
        if "climatology" in run.reasons:
            notes.append(f"It has no figure: {run.reasons['climatology']}.")
        if run.window_days < run.days:
            notes.append(f"Of the other {days_text(run.days - run.window_days)}, none is scored.")
        header = ["variable", "units", "model", "noise floor", "largest", "climatology"]
        title = f"Coupled run: RMSE of the mean over {period}"
        tables.append(Table(title, header, rows, " ".join(notes), text_columns=2))
        rows = [
            [name, units, *(number(value, ".3g") for _, value in run.drift[name])]
            for name, units in (("water", "mm/day"), ("energy", "W m-2"))
        ]
        header = ["global mean", "units", "model", "reference"]
        tables.append(Table(f"Drift over {period}", header, rows, text_columns=2))
    if run.limiters and run.limiter_days:
        rows = [
            [_LIMITERS.get(name, name), *(number(value, ".2%") for _, value in shares)]
            for name, shares in run.limiters.items()
        ]
        note = f"Shares of cells and steps. The first two cover {days_text(run.limiter_days)}."
        header = ["", "model", "reference", "model, whole run"]
        tables.append(Table("The host's limiters", header, rows, note))
    return tables
