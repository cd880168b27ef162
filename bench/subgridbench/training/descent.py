"""Gradient descent that keeps the best weights on val, and resumes from its checkpoint."""

import io
import math
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from subgridbench.atomic import atomic_file
from subgridbench.errors import UserError
from subgridbench.models.device import seed_generators
from subgridbench.models.loading.code import users_code
from subgridbench.progress import notice, progress
from subgridbench.training.losses import Objective
from subgridbench.training.optimiser import Optimiser, rate_factor
from subgridbench.training.ranks import Ranks
from subgridbench.training.stream import Stream, Window

_LEAST_VALIDATIONS = 10
_MOST_VALIDATIONS_OF_A_SHORT_RUN = 40
_SECONDS_BETWEEN_CHECKPOINTS = 300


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
    objective: Objective,
    stream: Stream,
    validate: Callable[[], float],
    seed: int,
    checkpoint: Path | None,
    ranks: Ranks,
) -> tuple[int, float]:
    """Train the objective's model. Return the steps taken, and the seconds of earlier runs.

    Of several processes, each has its share as `stream`, and only the leader has a `checkpoint`.
    """
    module, settings = objective.model.module, objective.settings
    per_epoch = max(1, round(stream.all_windows / settings.batch_size))
    total = min(settings.epochs * per_epoch, settings.max_steps or settings.epochs * per_epoch)
    every = min(
        max(per_epoch, total // _MOST_VALIDATIONS_OF_A_SHORT_RUN),
        math.ceil(total / _LEAST_VALIDATIONS),
    )
    optimiser = Optimiser(module, settings)
    state = _restore(checkpoint, module, optimiser, ranks)
    earlier, started, saved, note = state.seconds, time.monotonic(), time.monotonic(), ""
    batch_size = max(2, settings.batch_size / ranks.count)
    windows = stream.shuffled(batch_size, seed, state.step)
    shown = progress("training", total, state.step) if ranks.leads else nullcontext()
    with shown as advance:
        while state.step < total and state.stale < settings.patience:
            # Seeding each step makes dropout and noise the same in a resumed run.
            _seed(objective.model.device, ranks.rank * 2**64 + seed * 2**32 + state.step)
            rate = settings.learning_rate * rate_factor(settings, state.step, total)
            _update(objective, next(windows), optimiser, rate, state, total, ranks)
            due = state.step % every == 0 or state.step == total
            if due:
                loss = _judge(module, validate, state, ranks)
                note = f"val loss {loss:.4f}, best {state.best_loss:.4f}"
            if checkpoint and (due or time.monotonic() - saved > _SECONDS_BETWEEN_CHECKPOINTS):
                saved = time.monotonic()
                state.seconds = earlier + saved - started
                _save(checkpoint, module, optimiser, state)
            if advance:
                advance(note=note)
    if not state.best:
        raise UserError("The val loss was never finite. Lower learning_rate in model.yaml.")
    module.load_state_dict(state.best)
    module.eval()
    return state.step, earlier


def _seed(device: torch.device, seed: int) -> None:
    # The CPU generator keeps only 32 bits of a seed, so the two halves are mixed first.
    seed_generators(device, int(np.random.SeedSequence(seed).generate_state(1)[0]))


def _update(
    objective: Objective,
    window: Window,
    optimiser: Optimiser,
    rate: float,
    state: _State,
    total: int,
    ranks: Ranks,
) -> None:
    module, settings = objective.model.module, objective.settings
    module.train()
    module.zero_grad()
    loss = objective(window, training=True, progress=state.step / total)
    with users_code("The model's backward pass"):
        loss.backward()
    loss = ranks.average_gradients(module, loss)
    norm = nn.utils.clip_grad_norm_(module.parameters(), settings.gradient_clip)
    state.step += 1
    if not (loss.isfinite() and norm.isfinite()):
        raise UserError(
            f"The loss or its gradient is not finite at step {state.step}. Run `subgridbench check`"
            " on the model, and lower learning_rate or rollout_steps in model.yaml."
        )
    optimiser.step(rate)
    if settings.average:
        state.averaged = state.averaged or _snapshot(module)
        keep = min(settings.average, state.step / (state.step + 10))
        for name, values in module.state_dict().items():
            if values.is_floating_point():
                state.averaged[name].lerp_(values, 1 - keep)
            else:
                state.averaged[name].copy_(values)


def _judge(module: nn.Module, validate: Callable[[], float], state: _State, ranks: Ranks) -> float:
    """Validate the weights, or their running average, and keep them if they are the best."""
    current = _snapshot(module)
    module.load_state_dict(state.averaged or current)
    ranks.average_state(list(module.buffers()))
    module.eval()
    loss = validate()
    state.stale += 1
    if loss < state.best_loss:
        state.best_loss, state.best, state.stale = loss, _snapshot(module), 0
    module.load_state_dict(current)
    return loss


def _save(path: Path, module: nn.Module, optimiser: Optimiser, state: _State) -> None:
    saved = {"model": module.state_dict(), "state": vars(state), **optimiser.state()}
    buffer = io.BytesIO()  # torch's own writer turns a full disk into a RuntimeError
    torch.save(saved, buffer)
    with atomic_file(path) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def _restore(path: Path | None, module: nn.Module, optimiser: Optimiser, ranks: Ranks) -> _State:
    saved: dict[str, Any] | None = ranks.from_leader(
        torch.load(path, map_location="cpu", weights_only=True) if path and path.exists() else None
    )
    if saved is None:
        return _State()
    module.load_state_dict(saved["model"])
    optimiser.restore(saved)
    state = _State(**saved["state"])
    state.averaged = {name: values.to(ranks.device) for name, values in state.averaged.items()}
    if ranks.leads:
        notice(f"Resuming from step {state.step}.")
    return state
