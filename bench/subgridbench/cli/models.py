"""subgridbench new | check | train | constrain"""

import os
from pathlib import Path
from typing import Annotated

import typer

import subgridbench
from subgridbench.cli import options
from subgridbench.cli.show import show_line
from subgridbench.errors import UserError


def new(name: Annotated[Path, typer.Argument(help="The folder to make.")]) -> None:
    """Start a new model, by writing a folder with a small network that you can edit."""
    from subgridbench.models.scaffold import new_model

    new_model(name)
    show_line(f"Wrote {name / 'model.py'} and {name / 'model.yaml'}. Edit them, then run:")
    show_line(f"  subgridbench check {name} --data aquaplanet-mini")
    show_line(f"  subgridbench train {name} --data aquaplanet-mini --out runs/{name.name}")


def check(
    model: options.Model,
    data: options.Data,
    track: options.Track = None,
    size: options.Size = None,
    device: options.Device = "cpu",
    layout: options.Layout = None,
    trust_remote_code: options.Trust = False,
) -> None:
    """Check a model for common mistakes, before you spend time on training or scoring."""
    module = options.loaded(model, layout, trust_remote_code)
    if faults := subgridbench.check(module, data, track=track, size=size, device=device):
        raise UserError(" ".join(faults))
    show_line(
        f"{model} passes the checks. Its outputs are finite, have the right names and shapes, and "
        "do not depend on the batch or on earlier calls."
    )


def train(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A baseline or a model folder.")],
    data: options.Data,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the trained model.")],
    track: options.Track = None,
    seed: Annotated[int, typer.Option(help="Sets the first weights and the sample order.")] = 0,
    seeds: Annotated[
        int, typer.Option(help="Train this many models, from --seed upwards, as one set.")
    ] = 1,
    size: options.Size = None,
    epochs: Annotated[
        int | None, typer.Option(help="Passes over the data. Default: as in model.yaml.")
    ] = None,
    rollout_steps: Annotated[
        int | None, typer.Option(help="Feed the predictions back for this many steps; 0 for none.")
    ] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Replace a setting or option of model.yaml, as in --set learning_rate=0.003 or "
            "--set members=8. Give it once for each.",
        ),
    ] = None,
    device: options.Device = "cpu",
    overwrite: options.Overwrite = False,
) -> None:
    """Train a model, keeping the best weights on val. Run it again to resume."""
    from subgridbench.models.loading.folder import ModelFolder
    from subgridbench.models.loading.seeds import seed_folders
    from subgridbench.training.settings import parse_settings

    flags = {"training.epochs": epochs, "training.rollout_steps": rollout_steps}
    given = [f"{key}={value}" for key, value in flags.items() if value is not None]
    subgridbench.train(
        model, data, out=out, track=track, seed=seed, seeds=seeds, size=size, device=device,
        overwrite=overwrite, settings=parse_settings([*given, *(changes or ())]),
    )  # fmt: skip
    if "TORCHELASTIC_RUN_ID" in os.environ and os.environ.get("RANK") != "0":
        return
    for folder in seed_folders(out) or [out]:
        if trained := ModelFolder.find(folder).card.trained:
            how = f"after {trained.steps:,} steps" if trained.steps else "from a direct fit"
            show_line(
                f"Wrote {folder}: val loss {trained.val_loss:.4f} {how}, in "
                f"{trained.seconds:.0f} s on {trained.hardware}."
            )


def constrain(
    model: options.Model,
    data: options.Data,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the new model.")],
    add: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="One of phase, tropopause, water, precipitation, cloud_cap, saturation, "
            "water_budget, momentum_budget and energy_budget. Give it once for each. Default: "
            "all that apply.",
        ),
    ] = None,
    track: options.Track = None,
    layout: options.Layout = None,
    trust_remote_code: options.Trust = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Add physical constraints to a trained model, without training it again."""
    from subgridbench.harness.constrain import write_constrained

    module = options.loaded(model, layout, trust_remote_code)
    applied = write_constrained(module, data, add or (), out, track=track, overwrite=overwrite)
    show_line(f"Wrote {out}, with the constraints {', '.join(applied)}.")
