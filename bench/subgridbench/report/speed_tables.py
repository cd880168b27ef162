"""A speed report as tables of text."""

from subgridbench.report.tables import Table, number
from subgridbench.speed.report import Rate, SpeedReport


def headlines(report: SpeedReport) -> dict[str, str]:
    model, data, machine = report.model, report.dataset, report.machine
    flops = model.flops_per_column
    work = f", {flops:,.0f} FLOPs a column" if flops else ""
    count = "an unknown number of" if model.parameters is None else f"{model.parameters:,}"
    label = data.name + (" (simulated)" if data.simulated else "")
    lines = {
        "Model": f"{model.name}: {count} parameters{work}",
        "Data": f"{label}, track {data.track}, {data.samples:,} samples of {data.split}",
        "Hardware": machine.hardware + (f", with {machine.host}" * (machine.device != "cpu")),
        "Versions": ", ".join(f"{name} {version}" for name, version in machine.versions.items()),
    }
    if reference := report.reference_columns_per_second:
        lines["Reference"] = f"{reference:,.0f} columns/s for a small fixed network"
    rates = {
        v.label: v.on_device.columns_per_second
        for v in report.variants
        if v.on_device and v.faithful and not v.disturbed
    }
    if rates:
        best = max(rates, key=rates.__getitem__)
        lines["Fastest"] = f"{best}: {rates[best]:,.0f} columns/s, with the model's own skill"
    return lines


def _rate_cells(rate: Rate, disturbed: str | None) -> list[str]:
    return [
        f"{rate.columns_per_second:,.0f}" + " ?" * bool(disturbed),
        f"{rate.quartiles[0]:,.0f}-{rate.quartiles[1]:,.0f}",
        number(rate.median_seconds, ".3f", 1000),
        number(rate.p99_seconds, ".3f", 1000),
        f"{rate.calls:,}",
        number(rate.simulated_years_per_day, ",.1f"),
    ]


def speed_tables(report: SpeedReport) -> list[Table]:
    names = ["back end", "precision", "batch"]
    rates = ["columns/s", "quartiles", "median (ms)", "p99 (ms)", "calls", "simulated years/day"]
    resident, moving, reference = [], [], report.reference_columns_per_second
    skipped: dict[tuple[str, str, str], list[str]] = {}
    for variant in report.variants:
        cells = [variant.backend, variant.precision, f"{variant.batch_size:,}"]
        if variant.on_device is None:
            skipped.setdefault((cells[0], cells[1], str(variant.reason)), []).append(cells[2])
            continue
        resident.append(
            [
                *cells,
                *_rate_cells(variant.on_device, variant.disturbed),
                number(reference and variant.on_device.columns_per_second / reference, ".3g"),
                number(variant.peak_memory_bytes, ",.1f", 1e-6),
                number(variant.compile_seconds, ".1f"),
                number(variant.skill, ".4f") + (" !" if variant.faithful is False else ""),
            ]
        )
        if variant.with_transfer:
            moving.append([*cells, *_rate_cells(variant.with_transfer, variant.disturbed)])
    grid = f"on {report.grid_columns:,} columns with a step of {report.dataset.time_step:g} s"
    own = "" if report.skill is None else f" {report.skill:.4f}"
    note = (
        f"Simulated years a day count the model alone, {grid}. A ? marks a disturbed timing, and a "
        f"! a skill more than {report.skill_tolerance:.2g} from eager fp32's{own}."
    )
    in_host = [
        [call.model, call.form, f"{call.columns:,}", *_rate_cells(call.rate, call.disturbed)]
        for call in report.in_host
    ]
    host_note = f"Simulated years a day are for one core, {grid}."
    extra = ["over reference", "memory (MB)", "compile (s)", "skill"]
    where = "On the CPU" if report.machine.device == "cpu" else "With inputs on the GPU"
    return [
        Table(where, [*names, *rates, *extra], resident, note, 2),
        Table("With transfer from and to the host", [*names, *rates], moving, text_columns=2),
        Table("As a host calls it", ["model", "form", "batch", *rates], in_host, host_note, 2),
        _skipped_table(skipped),
        _check_table(report),
        _selftest_table(report),
    ]


def _skipped_table(skipped: dict[tuple[str, str, str], list[str]]) -> Table:
    """One row for each reason."""
    reasons: dict[tuple[str, str], list[tuple[str, str]]] = {}
    for (backend, precision, reason), sizes in skipped.items():
        reasons.setdefault((reason, " ".join(sizes)), []).append((backend, precision))
    rows = [
        [", ".join(" ".join(pair) for pair in pairs), sizes, reason]
        for (reason, sizes), pairs in reasons.items()
    ]
    return Table("Not timed", ["variants", "batch", "reason"], rows, text_columns=3)


def _check_table(report: SpeedReport) -> Table:
    rows = [
        [
            change.variant,
            "ok" if change.passed else "SLOWER" if change.slowdown else "NO LONGER RUNS",
            number(change.slowdown, "+.1%"),
            number(change.limit, ".1%"),
            str(change.records),
        ]
        for change in report.check or ()
    ]
    header = ["variant", "verdict", "time", "limit", "records"]
    return Table("Against the history", header, rows, text_columns=2)


def _selftest_table(report: SpeedReport) -> Table:
    rows = [
        [
            each.what,
            "ok" if each.passed else f"FAILED: {each.reason}" if each.reason else "DIFFERS",
            number(each.difference, ".1e"),
            number(each.limit, ".0e"),
        ]
        for each in report.selftest or ()
    ]
    note = "A difference is the RMS difference over the RMS value, in the worst variable."
    return Table("Against the CPU", ["work", "verdict", "difference", "limit"], rows, note, 2)
