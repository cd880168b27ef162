"""Results as tables of text, which the terminal and the pages both show."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean, median

from subgridbench.report.text import (
    Table,
    days_text,
    number,
    one_seed_rule,
    verdict_brief,
    with_interval,
)
from subgridbench.results.result import Result
from subgridbench.results.sections import DatasetSection, Scores
from subgridbench.results.stability import Rollout, Stability
from subgridbench.scoring.compare import Comparison, Difference
from subgridbench.scoring.improvement import Improvement, VariableImprovement
from subgridbench.tasks import get_task

_MOST_PLACES = 6
CONTENDERS = {
    "model": "model",
    "zero": "no physics",
    "mean_tendency": "mean tendency",
    "persistence": "initial state",
    "climatology": "mean state",
}


def dataset_label(dataset: DatasetSection) -> str:
    return dataset.name + (" (simulated)" if dataset.simulated else "")


def display(result: Result, name: str) -> tuple[float, str]:
    """The factor and unit in which a variable is shown."""
    variable = get_task(result.dataset.task).variables[name]
    return variable.display or (1.0, variable.units)


def skill_text(result: Result) -> str:
    return with_interval(result.skill.value, (result.skill.low, result.skill.high))


def _sign(accuracy: float | None, reference: float | None) -> str:
    return "-" if accuracy is None else f"{accuracy:.0%} ({number(reference, '.0%')})"


def variables_table(result: Result) -> Table:
    def row(name: str, scores: Scores) -> list[str]:
        factor, units = display(result, name)
        errors = [scores.rmse, scores.mae, scores.bias, *([scores.crps] if ensemble else [])]
        return [
            name,
            units,
            with_interval(scores.r2, scores.intervals.get("r2")),
            *(number(value, ".3g", factor) for value in errors),
            *([number(scores.spread_error_ratio, ".2f")] if ensemble else []),
        ]

    ensemble = ["CRPS", "spread/error"] if result.model.members else []
    header = ["variable", "units", "R² [95 %]", "RMSE", "MAE", "bias", *ensemble]
    rows = [row(name, scores) for name, scores in result.variables.items()]
    undefined = [f"{n}: {s.reasons['r2']}." for n, s in result.variables.items() if s.r2 is None]
    if result.ensemble and result.ensemble.members == "independent":
        undefined.append("R² and RMSE are those that the mean of very many members would have.")
    note = " ".join([*_skill_definition(result), *undefined])
    return Table("Offline scores", header, rows, note, text_columns=2)


def _skill_definition(result: Result) -> list[str]:
    """How the skill follows from the R² of the targets."""
    if result.skill.value is None:
        return []
    zero = "Always predicting the mean profile scores 0."
    groups, skill = result.skill.groups, number(result.skill.value)
    if all(len(names) == 1 for names in groups.values()):
        scored = [name for names in groups.values() for name in names]
        which = (
            "these R²" if len(scored) == len(result.variables) else f"the R² of {', '.join(scored)}"
        )
        return [f"The skill, {skill}, is the mean of {which}. {zero}"]

    def part(group: str, names: Sequence[str]) -> str:
        mean = number(fmean(result.variables[name].r2 or 0 for name in names))
        if len(names) == 1:
            return f"{names[0]} {mean}"
        return f"{group} {mean} (the mean of {', '.join(names)})"

    parts = "; ".join(part(group, names) for group, names in groups.items())
    return [f"The skill, {skill}, is the mean R² of {len(groups)} groups: {parts}. {zero}"]


def signs_table(result: Result) -> Table:
    rows = [
        [
            name,
            _sign(scores.sign_accuracy, scores.sign_reference),
            _sign(scores.sign_accuracy_largest, scores.sign_reference_largest),
            _sign(scores.sign_accuracy_worst, scores.sign_reference_worst),
        ]
        for name, scores in result.variables.items()
        if get_task(result.dataset.task).variables[name].signed
    ]
    header = ["variable", "all values", "largest 5 % of values", "largest 5 % of errors"]
    note = (
        "How often the prediction has the right sign. The number in brackets is what you get by "
        "always guessing the more common sign. 'All values' leaves out true values within 0.1 "
        "standard deviations of zero."
    )
    return Table("Sign accuracy", header, rows, note)


def physics_table(result: Result) -> Table:
    rows = []
    for name, figure in result.physics.items():
        units, form = ("", ".1%") if figure.units == "1" else (figure.units, ".3g")
        label = name.replace("_", " ").replace("p999", "99.9th percentile")
        rows.append([label, units, number(figure.model, form), number(figure.truth, form)])
    note = ""
    if result.model.members:
        note = "Each member is checked by itself, since a host gets one draw."
        note = note if result.ensemble else "This older result checked the members' mean."
    header = ["quantity", "units", "model", "truth"]
    return Table("Physical checks", header, rows, note, text_columns=2)


def paper_tables(result: Result) -> list[Table]:
    tables = [
        Table(
            f"As in {figure.paper}",
            ["variable", "R²"],
            [[name, number(value)] for name, value in figure.values.items()],
            f"{figure.description}.",
        )
        for figure in result.paper.values()
    ]
    rows = [
        [name, *(number(value) for value in (scores.mae, scores.rmse, scores.r2, scores.bias))]
        for name, scores in (result.climsim or {}).items()
    ]
    note = (
        "Each column and level is scored by itself over time, and the scores are averaged. A few "
        "places that hardly vary, such as a desert's rain, can therefore put this R² far below the "
        "one that pools all samples. It is undefined if any place does not vary at all."
    )
    header = ["variable", "MAE", "RMSE", "R²", "bias"]
    tables.append(Table("ClimSim's official protocol (W/m²)", header, rows, note))
    if result.dataset.simulated:
        note = " This dataset is simulated, so do not compare these with published scores."
        tables = [replace(table, note=table.note + note) for table in tables]
    return tables


def not_blow_up(stability: Stability, rollout: Rollout) -> str:
    """Why columns may survive this rollout although they blow up. It is empty if none does."""
    if not (found := stability.blow_up) or not found.count:
        return ""
    if found.test == ("forced" if rollout is stability.forced else "held"):
        why = "a column can blow up while it is still within the physical bounds"
    else:
        why = f"that is from the {found.test} test, of {days_text(found.days)}"
    return f"Surviving this rollout does not contradict the {found.share:.0%} that blow up: {why}."


def rollout_table(result: Result, kind: str, rollout: Rollout) -> Table:
    names = list(rollout.mad_by_lead["model"])
    rows = [
        [
            label,
            number(rollout.survival_by_lead.get(who, [None])[-1], ".1%"),
            *(number(rollout.mad_by_lead[who][n][-1], ".3g", display(result, n)[0]) for n in names),
        ]
        for who, label in CONTENDERS.items()
        if who in rollout.mad_by_lead and (kind == "Forced" or who != "persistence")
    ]
    notes = [
        "Survival is the share of columns that stay within physical bounds. The other numbers are "
        "the mass-weighted mean absolute error at the end."
    ]
    if result.column_tests and (caution := not_blow_up(result.column_tests, rollout)):
        notes.append(caution)
    if any(curve[-1] < 1 for curve in rollout.survival_by_lead.values()):
        notes.append("The error of a failed column stops growing, so it is too low in such rows.")
    if water := rollout.water:
        rain = "" if water.rain is None else f"; the reference simulation rains {water.rain:.2f}"
        notes.append(
            f"Clipping negative water adds {water.added:.2f} mm/day "
            f"({water.climatology:.2f} under the mean tendency{rain})."
        )
    if rollout.survival_interval:
        low, high = rollout.survival_interval
        notes.append(f"The 95 % interval of the model's survival is {low:.1%} to {high:.1%}.")
    if rollout.mad_64_steps:
        shown = [
            f"{name} {number(value, '.3g', display(result, name)[0])}"
            for name, value in rollout.mad_64_steps.items()
        ]
        notes.append(f"The model's mean error over the first 64 steps is: {', '.join(shown)}.")
    if first := rollout.failures.first:
        common = rollout.failures.where[0]
        notes.append(
            f"The first column fails on day {first.day:.3g}. The most common cause is "
            f"{common.variable} {common.cause} "
            f"at {result.dataset.levels[common.level]:.4g} hPa ({common.columns} of "
            f"{rollout.failures.count} failed columns)."
        )
    header = ["", "survival", *(f"{name} ({display(result, name)[1]})" for name in names)]
    length = days_text(rollout.days)
    return Table(
        f"{kind} rollout: {length}, {rollout.columns} columns", header, rows, " ".join(notes)
    )


def blow_up_table(stability: Stability) -> Table:
    header = ["symptom", "variable", "hPa", "columns", "first day", "median day"]
    if (found := stability.blow_up) is None:
        return Table("Blow-up", header, [])
    rows = [
        [
            place.symptom,
            place.variable,
            f"{place.pressure:.0f}",
            str(place.columns),
            *(f"{day:.3g}" for day in (place.first_day, place.median_day)),
        ]
        for place in found.where[:_MOST_PLACES]
    ]
    note = (
        f"{verdict_brief(stability)}, with the 95 % interval in brackets. Each column is counted "
        "once, under its first symptom."
    ) + " Only the most common places are shown." * (len(found.where) > _MOST_PLACES)
    return Table(f"Blow-up in the {found.test} test", header, rows, note, text_columns=2)


def drift_table(stability: Stability) -> Table:
    header = ["", "model", "climatology", "model's bias", "climatology's bias"]
    rows = [
        [
            f"{name} ({drift.units})",
            *(f"{value:.3g}" for value in (drift.model, drift.climatology)),
            *(f"{round(value, 6):+.3g}" for value in (drift.model_bias, drift.climatology_bias)),
        ]
        for name, drift in stability.drift.items()
    ]
    note = (
        "The first two numbers are the mass-weighted mean absolute error at the end of the "
        "rollout, and the bias is the mean error with its sign. Climatology is the baseline that "
        "always predicts the mean tendency."
    )
    return Table(f"Drift by day {stability.days:.4g}", header, rows, note)


def stability_tables(result: Result) -> list[Table]:
    if result.column_tests is None:
        return []
    rollouts = {"Forced": result.column_tests.forced, "Constant-forcing": result.column_tests.held}
    findings = [blow_up_table(result.column_tests), drift_table(result.column_tests)]
    return [
        *(table for table in findings if table.rows),
        *(rollout_table(result, kind, each) for kind, each in rollouts.items() if each),
    ]


def headlines(result: Result) -> dict[str, str]:
    """The few lines that sum a result up."""
    skill, lines = result.skill, {}
    lines["Skill"] = skill_text(result) if skill.value is not None else f"none ({skill.reason})"
    if crps := result.crps_skill:
        lines["CRPS skill"] = with_interval(crps.value, (crps.low, crps.high))
    if (ensemble := result.ensemble) and skill.value is not None:
        lines["Ensemble"] = (
            f"{result.model.members} members, spread/error "
            f"{number(ensemble.spread_error_ratio, '.2f')}; their own mean has a skill of "
            f"{number(ensemble.skill_sample_mean)}, and one draw {number(ensemble.skill_one_draw)}"
        )
    if warm := result.warm:
        share = warm.share_of(skill)
        kept = "" if share is None else f", which is {share:.0%} of its usual skill"
        value = with_interval(warm.value, (warm.low, warm.high))
        lines["Warm climate"] = f"skill {value} on {warm.dataset}{kept}"
    if over := result.over_persistence:
        lines["Over persistence"] = (
            f"{with_interval(over.value, (over.low, over.high))} for {', '.join(over.variables)} "
            "(0 is no better than copying their earlier values, and 1 is perfect)"
        )
    if (leak := result.minus_forcing) and leak.value is not None:
        score = with_interval(leak.value, (leak.low, leak.high))
        lines["Minus forcing"] = f"{score} is the skill of predicting minus the forcing"
    if result.seeds and skill.value is not None:
        lines["Skill"] += f", the mean of {len(result.seeds)} seeds"
    if result.non_finite:
        lines["Non-finite"] = f"{result.non_finite:,} predicted values are NaN or infinite"
    if stability := result.column_tests:
        lines["Stability"] = f"{verdict_text(result)}: {stability.reason}"
        response = stability.response
        lines["Linear response"] = response.reason or (
            f"leading growth rate {number(response.growth_rate, '.3g')} per day, spectral radius "
            f"{number(response.spectral_radius, '.4g')} (medians of {response.columns} columns)"
        )
        if waves := stability.waves:
            lines["Gravity waves"] = waves.reason or (
                f"largest growth rate {waves.growth_rate:.3g} per day, at {waves.phase_speed:.3g} "
                f"m/s and a wavelength of {waves.wavelength:,.0f} km"
            )
    if speed := result.speed:
        lines["Speed"] = (
            f"{speed.columns_per_second:,.0f} columns/s at batch size {speed.batch_size} "
            f"on {speed.hardware}{', but the timing was disturbed' * bool(speed.disturbed)}"
        )
    if not result.ranked:
        lines["Unranked"] = "; ".join(result.unranked_reasons)
    return lines


def blow_up_share(result: Result) -> float | None:
    tests = result.column_tests
    return tests.blow_up.share if tests and tests.blow_up else None


def summary_table(title: str, results: Sequence[Result]) -> Table:
    """Several models on one dataset, a row each."""
    rows = [
        [
            result.model.name,
            result.column_tests.verdict if result.column_tests else "-",
            skill_text(result),
            number(blow_up_share(result), ".0%"),
            f"{result.speed.columns_per_second:,.0f}"
            + " (disturbed)" * bool(result.speed.disturbed)
            if result.speed
            else "-",
        ]
        for result in results
    ]
    header = ["model", "verdict", "skill [95 %]", "blow up", "columns/s"]
    hardware = dict.fromkeys(result.speed.hardware for result in results if result.speed)
    note = f"Speed on {', '.join(hardware)}." if hardware else ""
    return Table(title, header, rows, note, text_columns=2)


def verdict_text(result: Result) -> str | None:
    """For a set, the worst verdict, and how many seeds have it."""
    if result.column_tests is None:
        return None
    verdict, seeds = result.column_tests.verdict, result.seeds
    count = sum(seed.verdict == verdict for seed in seeds)
    return f"{verdict} in {count} of {len(seeds)} seeds" if seeds else verdict


def comparison_table(comparison: Comparison) -> Table:
    def row(name: str, each: Difference) -> list[str]:
        difference = with_interval(each.difference, (each.low, each.high))
        return [name, number(each.a), number(each.b), difference, (each.better or "").upper()]

    rows = [row(f"R² {name}", each) for name, each in comparison.variables.items()]
    rows.append(row("skill", comparison.skill))
    if any(comparison.members):
        rows += [row(f"CRPS skill {n}", each) for n, each in comparison.crps_variables.items()]
    rows += [row("CRPS skill", comparison.crps_skill)] if comparison.crps_skill else []
    judge = " The skill judges an ensemble's mean alone, and the CRPS skill its spread too."
    where = comparison.dataset + (" (simulated)" if comparison.simulated else "")
    lead = max(comparison.skill.least_lead)
    one_seed = f" {one_seed_rule(lead)}" if lead else ""
    return Table(
        f"A = {comparison.a}, B = {comparison.b}, on {where}",
        ["", "A", "B", "A - B [95 %]", "better"],
        rows,
        f"Both models are compared on the same {comparison.blocks} blocks of time, with "
        f"{comparison.seeds[0]} and {comparison.seeds[1]} seeds. 'better' is blank where the "
        f"interval includes zero.{one_seed}{judge * any(comparison.members)}",
    )


def improvement_table(improvement: Improvement) -> Table:
    def row(name: str, each: VariableImprovement) -> list[str]:
        places = [f"{abs(at):g}°{'S' if at < 0 else 'N'}" for at in improvement.latitudes]
        values = each.by_latitude
        if each.by_latitude_and_level:
            places = [f"{at}, {level:.4g} hPa" for at in places for level in improvement.levels]
            values = [value for band in each.by_latitude_and_level for value in band]
        cells = [(value, at) for value, at in zip(values, places, strict=True) if value is not None]
        bands = [value for value in each.by_latitude if value is not None]
        return [
            name,
            number(median(bands) if bands else None),
            f"{sum(value > 0 for value in bands)} of {len(bands)}",
            *(
                f"{number(pick(cells)[0])} at {pick(cells)[1]}" if cells else "-"
                for pick in (max, min)
            ),
        ]

    return Table(
        "Improvement index of A over B",
        ["", "median band", "bands A wins", "highest cell", "lowest cell"],
        [row(name, each) for name, each in improvement.variables.items()],
        "The index is B's squared error minus A's, divided by the variance of the truth in each "
        "10° band of latitude (Wang et al. 2022), so it is positive where A is better. A band's "
        "value is the mean over its levels. No confidence intervals are computed.",
    )


def title(result: Result) -> str:
    dataset = result.dataset
    track = f", track {dataset.track}" if dataset.track else ""
    return (
        f"{result.model.name} on {dataset_label(dataset)}{track}, "
        f"{dataset.samples:,} {dataset.split} samples"
    )
