"""subgridbench ablate"""

from pathlib import Path
from typing import Annotated, Any

import typer

import subgridbench
from subgridbench.cli import options
from subgridbench.cli.results import check_targets
from subgridbench.cli.show import show_line, show_table, show_warnings
from subgridbench.errors import UserError


def ablate(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A baseline or a model folder.")],
    data: options.Data,
    design: Annotated[
        str,
        typer.Option(
            help="Which experiments to run: cumulative, alone, leave-one-out or vertical."
        ),
    ] = "cumulative,alone",
    group: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=INPUT,...",
            help="A group of inputs. Give it once for each group, starting with the inputs that "
            "all models share. Default: the task's groups.",
        ),
    ] = None,
    track: options.Track = None,
    split: options.Split = "val",
    seeds: Annotated[int, typer.Option(help="How many times to train each model.")] = 1,
    size: options.Size = None,
    epochs: Annotated[
        int | None, typer.Option(help="Passes over the data. Default: as in model.yaml.")
    ] = None,
    max_steps: Annotated[
        int | None, typer.Option(help="The most optimiser steps in each training.")
    ] = None,
    device: options.Device = "cpu",
    runs: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where to keep the models. Default: the cache."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the results as JSON.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Find which inputs matter, by training with and without them. Run it again to resume."""
    from subgridbench.report.ablation_tables import ablation_tables, ablation_title

    check_targets(out=out)
    settings: dict[str, Any] = {} if epochs is None else {"epochs": epochs, "max_steps": None}
    settings |= {} if max_steps is None else {"max_steps": max_steps}
    ablation = subgridbench.ablate(
        model, data, design=design, groups=_groups(group) if group else None, track=track,
        split=split, seeds=seeds, size=size, device=device, runs=runs, **settings,
    )  # fmt: skip
    if out:
        ablation.save(out)
    if as_json:
        print(ablation.to_json())
        return
    show_line(ablation_title(ablation), "bold")
    for name, inputs in ablation.groups.items():
        show_line(f"  {name}: {', '.join(inputs)}")
    for table in ablation_tables(ablation):
        show_table(table)
    show_warnings(ablation.warnings)
    if out:
        show_line(f"Wrote {out}")


def _groups(texts: list[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for text in texts:
        name, _, inputs = (part.strip() for part in text.partition("="))
        if name in groups:
            raise UserError(f"Two groups are named '{name}'. Give each its own name.")
        groups[name] = inputs.replace(",", " ").split()
    return groups
