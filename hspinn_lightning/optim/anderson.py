"""Anderson's acceleration of a fixed-point iteration x ← g(x) (Anderson 1965; Walker and Ni 2011)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hspinn_lightning.optim.team import Team


def mixing(changes: Sequence[Tensor], team: Team) -> Tensor:
    """The γ that minimises ‖f_m - Σ γ_k (f_{k+1} - f_k)‖, where f_k = g(x_k) - x_k are the last changes.

    Each rank of the team gives its own part of those vectors.
    """
    stacked = torch.stack(list(changes))
    count, columns = len(stacked) - 1, torch.cat([stacked.diff(dim=0), stacked[-1:]]).T
    r = torch.linalg.qr(team.gather(torch.linalg.qr(columns, mode="r")[1]), mode="r")[1]
    used = min(count, len(r))  # no more differences count than the vectors have entries
    weights = torch.linalg.solve_triangular(r[:used, :used], r[:used, -1:], upper=True)[:, 0]
    return team.agree(torch.nn.functional.pad(weights, (0, count - used)))


def mixed(images: Sequence[Tensor], weights: Tensor) -> Tensor:
    """The next iterate, from the images g(x_k) and their `mixing`."""
    stacked = torch.stack(list(images))
    return stacked[-1] - torch.tensordot(weights, stacked.diff(dim=0), 1)
