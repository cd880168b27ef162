"""Gradient descent that keeps the best weights on val, and resumes from its checkpoint."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from subgridbench.atomic import atomic_file
from subgridbench.errors import UserError
from subgridbench.models.card import Training
from subgridbench.models.code import users_code
from subgridbench.progress import notice, progress
from subgridbench.training.losses import Objective
from subgridbench.training.stream import Stream, Window

_LEAST_VALIDATIONS = 10
_MOST_VALIDATIONS_OF_A_SHORT_RUN = 40
_SECONDS_BETWEEN_CHECKPOINTS = 300


def rate_factor(settings: Training, step: int, total: int) -> float:
    """The learning rate at a step, as a share of its peak."""
    if settings.schedule == "cyclic":  # four triangles from a tenth of the peak, each half the last
        cycle, phase = divmod(4 * step / total, 1)
        return float(0.1 + 0.9 * (1 - abs(2 * phase - 1)) / 2**cycle)
    warm_up = min(1.0, (step + 1) / max(1.0, 0.05 * total))
    return warm_up * (1 + math.cos(math.pi * step / total)) / 2


@dataclass
class _State:
    """All that a checkpoint holds, beside the weights and the optimiser."""

    step: int = 0
    seconds: float = 0.0
    best_loss: float = math.inf
    stale: int = 0
    best: dict[str, Tensor] = field(default_factory=dict)
    averaged: dict[str, Tensor] = field(default_factory=dict)


def _snapshot(module: nn.Module) -> dict[str, Tensor]:
    return {name: values.detach().clone() for name, values in module.state_dict().items()}


def descend(
    objective: Objective, stream: Stream, validate: Callable[[], float], seed: int, checkpoint: Path
) -> tuple[int, float]:
    """Train the objective's model. Return the steps taken, and the seconds of earlier runs."""
    module, settings = objective.model.module, objective.settings
    per_epoch = max(1, round(stream.windows / settings.batch_size))
    total = min(settings.epochs * per_epoch, settings.max_steps or settings.epochs * per_epoch)
    every = min(
        max(per_epoch, total // _MOST_VALIDATIONS_OF_A_SHORT_RUN),
        math.ceil(total / _LEAST_VALIDATIONS),
    )
    optimiser = _optimiser(module, settings)
    state = _restore(checkpoint, module, optimiser)
    earlier, started, saved, note = state.seconds, time.monotonic(), time.monotonic(), ""
    windows = stream.shuffled(settings.batch_size, seed, skip=state.step)
    with progress("training", total, state.step) as advance:
        while state.step < total and state.stale < settings.patience:
            # Seeding each step makes dropout and noise the same in a resumed run.
            _seed(objective.model.device, seed * 2**32 + state.step)
            for group in optimiser.param_groups:
                group["lr"] = settings.learning_rate * rate_factor(settings, state.step, total)
            _update(objective, next(windows), optimiser, state)
            due = state.step % every == 0 or state.step == total
            if due:
                note = f"val loss {_judge(module, validate, state):.4f}, best {state.best_loss:.4f}"
            if due or time.monotonic() - saved > _SECONDS_BETWEEN_CHECKPOINTS:
                saved = time.monotonic()
                state.seconds = earlier + saved - started
                _save(checkpoint, module, optimiser, state)
            advance(note=note)
    if not state.best:
        raise UserError("The val loss was never finite. Lower learning_rate in model.yaml.")
    module.load_state_dict(state.best)
    module.eval()
    return state.step, earlier


def _seed(device: torch.device, seed: int) -> None:
    # The CPU generator keeps only 32 bits of a seed, so the two halves are mixed first.
    mixed = int(np.random.SeedSequence(seed).generate_state(1)[0])
    torch.default_generator.manual_seed(mixed)
    if device.type == "cuda":
        torch.cuda.manual_seed_all(mixed)


def _optimiser(module: nn.Module, settings: Training) -> torch.optim.Optimizer:
    learned = [parameter for parameter in module.parameters() if parameter.requires_grad]
    groups = [
        {"params": [p for p in learned if p.ndim > 1], "weight_decay": settings.weight_decay},
        {"params": [p for p in learned if p.ndim <= 1], "weight_decay": 0.0},
    ]
    return torch.optim.AdamW(groups, lr=settings.learning_rate, fused=True)


def _update(
    objective: Objective, window: Window, optimiser: torch.optim.Optimizer, state: _State
) -> None:
    module, settings = objective.model.module, objective.settings
    module.train()
    optimiser.zero_grad()
    loss = objective(window, training=True)
    with users_code("The model's backward pass"):
        loss.backward()
    norm = nn.utils.clip_grad_norm_(module.parameters(), settings.gradient_clip)
    state.step += 1
    if not (loss.isfinite() and norm.isfinite()):
        raise UserError(
            f"The loss or its gradient is not finite at step {state.step}. Run `subgridbench check`"
            " on the model, and lower learning_rate or rollout_steps in model.yaml."
        )
    optimiser.step()
    if settings.average:
        state.averaged = state.averaged or _snapshot(module)
        keep = min(settings.average, state.step / (state.step + 10))
        for name, values in module.state_dict().items():
            if values.is_floating_point():
                state.averaged[name].lerp_(values, 1 - keep)
            else:
                state.averaged[name].copy_(values)


def _judge(module: nn.Module, validate: Callable[[], float], state: _State) -> float:
    """Validate the weights, or their running average, and keep them if they are the best."""
    current = _snapshot(module)
    module.load_state_dict(state.averaged or current)
    module.eval()
    loss = validate()
    state.stale += 1
    if loss < state.best_loss:
        state.best_loss, state.best, state.stale = loss, _snapshot(module), 0
    module.load_state_dict(current)
    return loss


def _save(path: Path, module: nn.Module, optimiser: torch.optim.Optimizer, state: _State) -> None:
    saved = {
        "model": module.state_dict(),
        "optimiser": optimiser.state_dict(),
        "state": vars(state),
    }
    with atomic_file(path) as temporary, temporary.open("wb") as file:
        torch.save(saved, file)


def _restore(path: Path, module: nn.Module, optimiser: torch.optim.Optimizer) -> _State:
    if not path.exists():
        return _State()
    saved: dict[str, Any] = torch.load(path, weights_only=True)
    module.load_state_dict(saved["model"])
    optimiser.load_state_dict(saved["optimiser"])
    state = _State(**saved["state"])
    notice(f"Resuming from step {state.step}.")
    return state
