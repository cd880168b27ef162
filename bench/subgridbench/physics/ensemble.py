"""Scores of an ensemble, shared by training and scoring."""

import torch
from torch import Tensor


def fair_crps(errors: Tensor) -> Tensor:
    """From members' errors along the first axis: mean |x - y| - sum(i < j) |xi - xj| / M(M - 1)."""
    members = len(errors)
    ranks = torch.arange(1 - members, members, 2, dtype=errors.dtype, device=errors.device)
    pairs = torch.tensordot(ranks, errors.sort(0).values, dims=1)
    return errors.abs().mean(0) - pairs / (members * (members - 1))
