"""The coupled run of a result, as text."""

from collections.abc import Mapping, Sequence

from subgridbench.report.tables import Table, display, number
from subgridbench.report.text import days_lived, days_text
from subgridbench.results.coupled import Coupled, CoupledFailure, Hindcasts, Limiter, OutOfRange
from subgridbench.results.result import Result
from subgridbench.tasks import get_task

_OFTEN = 0.01
# Version 1 results do not describe their limiters.
_LIMITERS = {
    "drying": "drying cut to the vapour that is there",
    "humidity_floor": "humidity shown to the physics as zero",
}


def coupled_run(result: Result) -> Coupled | None:
    return result.stability.coupled if result.stability else None


def failure_text(result: Result, failure: CoupledFailure) -> str:
    place = []
    if failure.level is not None:
        place.append(f"{result.dataset.levels[failure.level]:.4g} hPa")
    if failure.latitude is not None:
        place.append(f"latitude {failure.latitude:.0f}, longitude {failure.longitude:.0f}")
    where = f"at {', '.join(place)}" if place else "everywhere"
    return f"{failure.variable} {failure.cause} {where}"


def coupled_headlines(result: Result) -> dict[str, str]:
    run = coupled_run(result)
    if run is None:
        return {}
    outcome = f"survived all of {days_text(run.days)}"
    if failure := run.failure:
        lived = f"{days_lived(run.days_survived)} of {days_text(run.days)}"
        outcome = f"failed after {lived}: {failure_text(result, failure)}"
    if run.hindcasts and (failed := run.hindcasts.failed):
        outcome += f"; {failed} of {run.hindcasts.starts} hindcasts failed"
    lines = {"First run" if result.online else "Coupled": outcome}
    if found := run.post_mortem:
        lines["Post-mortem" if run.failure else "Drift"] = found.summary
        lines |= {"Remedy": found.remedy} if found.remedy else {}
    if run.caveat:
        lines["Caveat"] = run.caveat
    if run.notes:
        lines["Coupled notes"] = " ".join(run.notes)
    if run.days_per_second is not None and not result.online:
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
        weather = "nearly the same" if run.same_weather else "unrelated"
        notes = [
            f"The noise floor is the error that a perfect model would have with {weather} weather. "
            "Climatology is the run driven by that baseline."
        ]
        floor = "noise floor"
        if run.reference_snapshots:
            floor = "sampling error"
            notes = [
                f"The reference is the annual cycle of {run.reference_snapshots} snapshots. Its "
                "sampling error is the mean over bootstrap draws, and the largest follows it. "
                "Climatology is the run with the training data's mean tendencies."
            ]
        if result.online:
            notes.insert(0, f"This is the first run alone, from {run.start}.")
        if run.top_pressure:
            notes.append(f"Levels above {run.top_pressure / 100:g} hPa are left out.")
        if "climatology" in run.reasons:
            notes.append(f"It has no value here, because {run.reasons['climatology']}.")
        if run.window_days < run.days:
            notes.append(f"The run went on for {days_text(run.days - run.window_days)} unscored.")
        header = ["variable", "units", "model", floor, "largest", "climatology"]
        if run.reference_runs == 2 and not run.reference_snapshots:  # one pair has no largest
            header, *rows = ([*row[:4], row[5]] for row in (header, *rows))
        title = f"Coupled run: RMSE of the {'zonal ' * run.zonal}mean over {period}"
        tables.append(Table(title, header, rows, " ".join(notes), text_columns=2))
        rows = [
            [name, units, *(number(value, ".3g") for _, value in run.drift[name])]
            for name, units in (("water", "mm/day"), ("energy", "W m-2"))
        ]
        rows = [[f"drift of {name}", *rest] for name, *rest in rows]
        if run.mean_precipitation:
            factor, units = display(result, rain_name(result))
            rain = (number(value, ".3g", factor) for value in run.mean_precipitation.values())
            rows.insert(0, ["precipitation", units, *rain])
        header = ["", "units", "model", "reference"]
        tables.append(Table(f"Area means over {period}", header, rows, text_columns=2))
    if run.hindcasts and run.hindcasts.errors:
        tables.append(_hindcasts(result, run.hindcasts))
    if run.limiters and run.limiter_days:
        tables.append(_limiters(run.limiters, run.limiter_days))
    if run.out_of_range:
        tables.append(_out_of_range(run.out_of_range, result.dataset.levels))
    return tables


def rain_name(result: Result) -> str:
    return get_task(result.dataset.task).rain or ""


def _hindcasts(result: Result, hindcasts: Hindcasts) -> Table:
    rows = [
        [name, units, *(number(x, ".3g", factor) for x in (e.rmse, e.climatology, e.largest))]
        for name, e in (hindcasts.errors or {}).items()
        for factor, units in [display(result, name)]
    ]
    title = f"Hindcasts: error on day {hindcasts.days}, from {hindcasts.starts} starts"
    header = ["variable", "units", "RMSE", "climatology's RMSE", "largest error"]
    note = "Each starts from a state of the reference run, and is compared with that run."
    return Table(title, header, rows, note, text_columns=2)


def _limiters(limiters: Mapping[str, Limiter], days: float) -> Table:
    title = "The host's limiters"
    if all(limiter.reference is None for limiter in limiters.values()):
        rows = [
            [limiter.description or name, limiter.units, number(limiter.whole_run, ".2g")]
            for name, limiter in limiters.items()
        ]
        return Table(title, ["", "units", "area mean"], rows, text_columns=2)
    rows = [
        [
            limiter.description or _LIMITERS.get(name, name),
            *(number(x, ".2%") for x in (limiter.model, limiter.reference, limiter.whole_run)),
        ]
        for name, limiter in limiters.items()
    ]
    note = f"Shares of cells and steps. The first two cover {days_text(days)}."
    return Table(title, ["", "model", "reference", "model, whole run"], rows, note)


def _out_of_range(inputs: Mapping[str, OutOfRange], levels: Sequence[float]) -> Table:
    rows = []
    for name, found in sorted(inputs.items(), key=lambda item: -max(item[1].share)):
        often = [level for level, share in enumerate(found.share) if share >= _OFTEN]
        if often:
            worst, profile = max(often, key=found.share.__getitem__), len(found.share) > 1
            place = [str(len(often)), f"{levels[worst]:.3g}"] if profile else ["-", "-"]
            amounts = number(found.share[worst], ".0%"), number(found.furthest[worst], ".2g")
            rows.append([name, *place, *amounts])
    note = (
        f"Listed are the inputs that were outside for {_OFTEN:.0%} or more of the columns and "
        "steps at some level, with the number of such levels. The last two columns are for the "
        "worst level, and the distance is in widths of the training range."
    )
    if rare := len(inputs) - len(rows):
        note += f" The result file also has the {rare} that left their range less often."
    header = ["input", "levels", "worst (hPa)", "outside", "furthest"]
    return Table("Inputs outside the training range", header, rows, note)
