"""What `explain` prints: each target's leading inputs."""

import xarray as xr

from subgridbench.report.tables import Table, number

_LEADING = 3


def attribution_table(maps: xr.Dataset) -> Table:
    overall, shap = maps.sel(regime="all"), maps.attrs["method"] == "shap"
    rows = []
    for name in maps.target.values:
        own = overall.sel(target=name)
        if shap:
            weight = own.importance
            extra = own.importance_low.sum() / weight.sum() if weight.any() else None
        else:
            weight = own.relevance.sum(["y", "x"])
            extra = 1 - own.relevance.sel(y=0, x=0).sum() if weight.any() else None
        leading = [
            f"{each.input.item()} {float(each / weight.sum()):.0%}"
            for each in weight.sortby(-weight)[:_LEADING]
            if each > 0
        ]
        share = number(None if extra is None else float(extra), ".0%")
        rows.append([str(name), ", ".join(leading) or "none", share, f"{own.residual.item():.1e}"])
    reason = "" if shap else f", since {maps.attrs['algorithm_reason']}"
    notes = [
        f"By {maps.attrs['algorithm']}{reason}.",
        "The residual is the share of the change in output that the attributions miss; "
        f"the tolerance is {maps.residual.attrs['tolerance']:.0e}.",
    ]
    if shap:
        notes.append(
            "Sampling noise inflates these values. 'signal' is the share that would remain, at "
            "least, with many more --orders."
        )
    else:
        notes.append("Nine equal columns would give the neighbours 89%.")
    return Table(
        f"{maps.attrs['title']}, {int(overall.samples)} samples",
        ["target", "leading inputs", "signal" if shap else "neighbours", "residual"],
        rows,
        " ".join(notes),
        text_columns=2,
    )
