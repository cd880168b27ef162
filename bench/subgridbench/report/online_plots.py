"""The plots of a protocol's runs. There are none after a crash."""

import numpy as np

from subgridbench.report.charts import Axis, Chart, Line, Panel, shortened
from subgridbench.report.online_tables import lasted, protocol_text, rain_shares
from subgridbench.report.tables import display
from subgridbench.results.result import Result


def rain_distribution(result: Result) -> list[Chart]:
    if not (online := result.online) or not (sums := lasted(online)) or not sums[0].rain_shares:
        return []
    lines = []
    for who, own in rain_shares(sums).items():
        above = np.cumsum(own[::-1])[::-1][1:]
        percent = shortened([share or None for share in above.tolist()], 100)
        lines.append(Line(who, shortened(online.rain_edges), percent, who == "reference"))
    axes = Axis("rain (mm/day)", type="log"), Axis("% with more rain", type="log")
    caption = "The share of the host's area and the time steps in which it rains at least so much."
    caption += f" The protocol is {protocol_text(online)}."
    return [Chart("Distribution of rain", caption, [Panel("", *axes, lines)])]


def error_by_month(result: Result) -> list[Chart]:
    if not (online := result.online) or not (sums := lasted(online)) or not sums[0].months:
        return []
    panels = []
    for name in (name for names in online.groups.values() for name in names):
        (factor, units), own = display(result, name), sums[0].months[name]
        months, plain = shortened(range(1, len(own) + 1)), online.rmse[name].climatology
        lines = [
            Line("model", months, shortened(own, factor)),
            Line(
                "climatology run, in one month", months, shortened([plain] * len(own), factor), True
            ),
        ]
        panels.append(Panel(f"{name} ({units})", Axis("month of the run"), Axis("RMSE"), lines))
    caption = "The RMSE of each month's zonal mean, below 100 hPa."
    return [Chart("Error by month", f"{caption} The protocol is {protocol_text(online)}.", panels)]
