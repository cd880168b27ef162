"""`train`: from an architecture and a dataset to a finished model folder."""

import hashlib
import math
import os
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import torch

from subgridbench import __version__
from subgridbench.data.store import Data, Store, open_store
from subgridbench.errors import UserError, listing
from subgridbench.models.card import WEIGHTS_FILE, ModelCard, Override, Trained, Training
from subgridbench.models.check import fresh_model, probe
from subgridbench.models.constraints import announce
from subgridbench.models.contract import BoundModel, bind
from subgridbench.models.device import hardware_name, usual_settings
from subgridbench.models.loading.folder import normalised, write_folder
from subgridbench.models.loading.identity import companions_of
from subgridbench.models.loading.load import folder_of
from subgridbench.models.loading.seeds import MOST_SEEDS, SET_FILE, write_set
from subgridbench.models.reach import is_own_architecture, reach_warnings
from subgridbench.progress import notice
from subgridbench.training.descent import descend
from subgridbench.training.losses import SPREAD_LOSSES, Objective, target_weights
from subgridbench.training.own_loss import loss_method
from subgridbench.training.ranks import Ranks, join
from subgridbench.training.ridge import fit_ridge
from subgridbench.training.settings import with_settings
from subgridbench.training.stream import Stream
from subgridbench.training.unfinished import CHECKPOINT, training_stage

_VAL_SAMPLES = 32_768


@usual_settings()
def train(
    model: str | os.PathLike[str],
    data: Data,
    *,
    out: str | os.PathLike[str],
    track: str | None = None,
    seed: int = 0,
    seeds: int = 1,
    size: str | None = None,
    device: str = "cpu",
    options: Mapping[str, Any] | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    **training: Any,
) -> Path:
    """Train a baseline or your own architecture from fresh weights.

    The same call resumes a run that was interrupted or that failed. Under torchrun the processes
    share each batch, and the first one writes the folder.

    Args:
        model: A baseline's name, or a folder with model.yaml and model.py.
        data: The name of a dataset, or the path or URL of a store.
        out: The folder to write the finished model to.
        track: The set of inputs that the model sees. By default it is the one that the model was
            trained on, or else the dataset's first.
        seed: Decides the first weights and the order of the samples.
        seeds: How many models to train, from `seed` upwards. With more than one, `out` becomes a
            set of seeds, which `evaluate` and `couple` score as one entry.
        size: The size of the architecture, such as "quick" or "paper". By default it is the first
            in model.yaml.
        device: Where the model runs, such as "cpu" or "cuda".
        options: Replacements for the `options` in model.yaml, which go to the architecture.
        settings: Replacements for any part of model.yaml, as `--set` gives them. A key is a name
            such as "dropout", "learning_rate" or "members", or a path such as "options.hidden".
            "epochs" also lifts the recipe's `max_steps`.
        overwrite: Replace `out` if it holds a trained model, and discard an unfinished run for it
            that had other settings.
        **training: Replacements for the `training` settings in model.yaml, such as `epochs=5`.

    Returns:
        The finished folder, which `evaluate` and `load_model` take.

    Raises:
        UserError: If a setting is wrong, the model does not fit the dataset, or `out` exists.

    Examples:
        >>> folder = sb.train("mlp", "aquaplanet-mini", out="runs/mlp", epochs=2)
        >>> result = sb.evaluate(folder, "aquaplanet-mini", split="val")
    """
    store, ranks, folder = open_store(data), join(device), folder_of(model)
    target = ranks.device
    if folder is None:
        raise UserError(
            "Only a baseline or a folder with model.yaml and model.py can be trained. "
            "Make one with `subgridbench new NAME`."
        )
    if not isinstance(seeds, int) or not 1 <= seeds <= MOST_SEEDS:
        raise UserError(
            f"Cannot train {seeds!r} seeds. Give a whole number from 1 to {MOST_SEEDS}."
        )
    if not 0 <= seed <= 2**32 - seeds:
        raise UserError(f"The seed is {seed}. Give one from 0 to 2**32 - {seeds}.")
    before = folder.card.trained
    track = store.track(
        track or (before.track if before and before.task == store.task.name else None)
    )
    last = Override(options=dict(options or {}), training=training)
    card = with_settings(folder.card.resolve(store.task.name, size, last), settings or {})
    _check_trainable(card, store, track)
    module = fresh_model(folder, card, store, track, seed)
    identity = f"{card.model_dump_json()}{store.metadata.fingerprint}{track}{seed}{target.type}"
    code = "".join(companions_of(module)[0].digests.values()).encode() + folder.code.read_bytes()
    key = hashlib.sha256(identity.encode() + code).hexdigest()
    recipe = _by_path(card) | {
        "code": hashlib.sha256(code).hexdigest(), "data": store.metadata.fingerprint,
        "track": track, "seed": seed, "seeds": seeds, "device": target.type,
    }  # fmt: skip
    staged = partial(training_stage, Path(out), recipe=recipe, overwrite=overwrite)
    if seeds > 1:
        one = partial(
            train, model, store, track=track, size=size, device=device, options=options,
            settings=settings, **training,
        )  # fmt: skip
        each = range(seed, seed + seeds)
        return _train_set(one, each, Path(out), staged(marker=SET_FILE, key=f"{key} {each}"), ranks)
    started, stage = time.monotonic(), staged(marker=WEIGHTS_FILE, key=key)
    with ranks.leader_in(stage) as folders, bind(module, store, track, target) as bound:
        announce(bound.spec, card.constraints)
        _check_state(bound, store, card.training)
        for warning in (
            [*_loss_warnings(bound, card.training), *_warnings(bound, store)] if ranks.leads else ()
        ):
            notice(f"Warning: {warning}")
        checkpoint = folders[1] / CHECKPOINT if folders else None
        steps, val_loss, earlier = _fit(bound, store, card.training, seed, checkpoint, ranks)
        card.trained = Trained(
            task=store.task.name,
            track=track,
            dataset=store.metadata.name,
            fingerprint=store.metadata.fingerprint,
            size=folder.card.size(size) or (before.size if before else None),
            seed=seed,
            steps=steps,
            val_loss=val_loss,
            seconds=round(earlier + time.monotonic() - started, 1),
            hardware=f"{ranks.count} x " * (ranks.count > 1) + hardware_name(target),
            harness_version=__version__,
        )
        if folders:
            write_folder(folders[0], module, card)
    return Path(out)


def _by_path(card: ModelCard) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in card.model_dump(mode="json").items():
        is_section = isinstance(value, dict)
        found |= {f"{name}.{key}": v for key, v in value.items()} if is_section else {name: value}
    return found


def _train_set(
    one: Callable[..., Path],
    seeds: range,
    out: Path,
    stage: AbstractContextManager[tuple[Path, Path]],
    ranks: Ranks,
) -> Path:
    """The set appears whole, and an interrupted one keeps the seeds that it finished."""
    with ranks.leader_in(stage) as folders:
        names = [f"seed-{seed}" for seed in seeds]
        for seed, name in zip(seeds, names, strict=True):
            folder = (folders[0] if folders else out) / name
            if not ranks.from_leader(folder.exists()):
                if ranks.leads:
                    notice(f"Training with seed {seed} ({seed - seeds[0] + 1} of {len(seeds)}).")
                one(out=folder, seed=seed)
        if folders:
            write_set(folders[0], names)
    return out


def _stream(store: Store, split: str, track: str, settings: Training) -> Stream:
    length = 1 if settings.rollout_forcing == "held" else settings.rollout_steps + 1
    names = store.step(track).reads
    # Val is read in order, so its buffer serves only to spare a small split from being read again.
    size = settings.shuffle_megabytes << 20
    size = size if split == "train" else size // 4
    part, gaps = store.split(split), settings.rollout_forcing == "replayed"
    length = min(length, len(part.seconds)) if gaps else length
    return Stream(part, names, store.stencil(track), length, size, gaps)


def _check_trainable(card: ModelCard, store: Store, track: str) -> None:
    settings = card.training
    for split in ("train", "val"):
        if not _stream(store, split, track, settings).windows:
            raise UserError(
                f"The {split} split of {store.label} has no {settings.rollout_steps + 1} "
                f"consecutive steps, which a rollout of {settings.rollout_steps} needs. Lower "
                "--rollout-steps (0 trains offline), or use a dataset with a time series."
            )
    if not target_weights(store):
        raise UserError(f"No target of {store.label} varies in training. Check its source.")
    moves = settings.rollout_steps and settings.rollout_forcing != "replayed"
    if moves and not store.step(track).prognostics:
        raise UserError(
            f"A rollout needs targets that change the temperature, water or wind, and "
            f"{store.label} has none. Use --rollout-steps 0."
        )
    if settings.rollout_steps and settings.method == "ridge":
        raise UserError("Ridge cannot train through a rollout. Use the method 'gradient'.")
    if settings.loss == "crps" and not card.members:
        raise UserError("The loss 'crps' needs an ensemble. Set `members` in model.yaml.")
    unused = settings.rollout_steps or settings.level_weight or settings.method == "ridge"
    if settings.loss == "own" and unused:
        raise UserError(
            "A model's own loss is of one step, and is minimised as it stands. Remove "
            "`rollout_steps`, `level_weight` and `method` from the settings, or change the loss."
        )


def _loss_warnings(model: BoundModel, settings: Training) -> list[str]:
    if settings.loss != "own" and loss_method(model):
        return [
            f"The network has a method `loss`, which is not used, since the loss is "
            f"'{settings.loss}'. To train on it, set `loss: own` in model.yaml."
        ]
    if model.members and settings.loss not in SPREAD_LOSSES:
        return [
            f"The loss '{settings.loss}' judges only the members' mean, so their spread will "
            "collapse. Set `loss: crps` in model.yaml."
        ]
    return []


def _warnings(model: BoundModel, store: Store) -> list[str]:
    if not is_own_architecture(model.module):
        return []
    warnings = reach_warnings(model, probe(store, model.spec, chunks=1))
    if uncopied := companions_of(model.module)[0].uncopied:
        warnings.append(
            f"The trained folder will lack {listing(uncopied)}, which the model's code uses from "
            "outside its folder, so it may not load elsewhere. Move that beside model.py."
        )
    return warnings


def _check_state(model: BoundModel, store: Store, settings: Training) -> None:
    """Say so if the model declares a state that this run cannot learn."""
    if model.state and settings.method == "ridge":
        raise UserError("Ridge cannot train a model with state. Use the method 'gradient'.")
    if not model.state or not any(each.requires_grad for each in model.module.parameters()):
        return
    replayed = settings.rollout_forcing == "replayed"
    # The last time of an ordinary rollout is only compared with, and the model is not called on it.
    if settings.rollout_steps < (1 if replayed else 2):
        notice(
            "Warning: the model's state is always zero in this training, so it is not learned. In "
            "model.yaml, set `rollout_steps: 3` and `rollout_forcing: replayed` under `training`."
        )
    elif replayed and not store.split("train").continues.any():
        notice(
            f"Warning: the train split of {store.label} has no consecutive steps, so the model's "
            "state is always zero in this training, and is not learned."
        )


def _fit(
    model: BoundModel,
    store: Store,
    settings: Training,
    seed: int,
    checkpoint: Path | None,
    ranks: Ranks,
) -> tuple[int, float, float]:
    """The steps taken, the val loss, and the seconds spent before a resumption."""
    stream, val = (_stream(store, name, model.spec.track, settings) for name in ("train", "val"))
    own, val = (each.share(ranks.rank, ranks.count) for each in (stream, val))
    objective = Objective.of(model, store, settings, None if own is stream else own)

    @torch.no_grad()
    def validate() -> float:
        torch.manual_seed(0)
        total, count = 0.0, 0
        for window in val.fixed(model.batch_size, _VAL_SAMPLES // val.length // ranks.count):
            total += float(objective(window, training=False)) * len(window[0])
            count += len(window[0])
        error, samples = ranks.total([total, count])
        return error / samples

    steps, earlier = 0, 0.0
    if settings.method == "ridge":
        fit_ridge(normalised(model.module), store, ranks)
    elif any(parameter.requires_grad for parameter in model.module.parameters()):
        steps, earlier = descend(objective, own, validate, seed, checkpoint, ranks)
    loss = validate()
    if not math.isfinite(loss):
        raise UserError("The model's val loss is not finite. Run `subgridbench check` on it.")
    return steps, loss, earlier
