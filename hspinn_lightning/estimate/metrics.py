"""Errors as torchmetrics metrics, which sum over ranks."""

import torch
import torch.distributed as dist
from torch import Tensor
from torchmetrics import Metric


class FieldError(Metric):
    """`rel_l2`, `rel_linf`, `max_abs` and `norm`. The relative ones are not finite if the target is zero."""

    full_state_update = False
    squares: Tensor  # of the error, and of the target
    peaks: Tensor

    def __init__(self, like: Tensor) -> None:
        super().__init__(dist_sync_fn=_of_all_ranks)
        self.add_state("squares", like.new_zeros(2), dist_reduce_fx="sum")
        self.add_state("peaks", like.new_zeros(2), dist_reduce_fx="max")
        self.to(like.device)

    def update(self, values: Tensor, target: Tensor) -> None:
        both = torch.nn.functional.pad(
            torch.stack([values - target, target]).abs(), (0, 1)
        )  # it may be empty
        self.squares = self.squares + both.square().sum(1)
        self.peaks = torch.maximum(self.peaks, both.amax(1))

    def compute(self) -> dict[str, Tensor]:
        return {
            "rel_l2": (self.squares[0] / self.squares[1]).sqrt(),
            "rel_linf": self.peaks[0] / self.peaks[1],
            "max_abs": self.peaks[0],
            "norm": self.squares[0].sqrt(),
        }


def _of_all_ranks(state: Tensor, group: dist.ProcessGroup | None = None) -> list[Tensor]:
    """In one exchange. The default takes three, since it allows for shapes that differ."""
    every = [torch.empty_like(state) for _ in range(dist.get_world_size(group))]
    dist.all_gather(every, state, group)
    return every
