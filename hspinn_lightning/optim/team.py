"""The processes that share a batch. Every sum that a decision rests on goes through here."""

from dataclasses import dataclass

import torch.distributed as dist
from torch import Tensor


@dataclass(frozen=True)
class Team:
    rank: int = 0
    size: int = 1

    def share(self, count: int) -> slice:
        """This rank's part of `count` items, which may be empty."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum over all ranks, in place."""
        if self.size > 1:
            dist.all_reduce(tensor)
        return tensor

    def any(self, flag: bool, like: Tensor) -> bool:
        """Whether any rank raises the flag, in one exchange. Lightning's own takes two."""
        return bool(self.sum(like.new_full((), flag))) if self.size > 1 else flag

    def least(self, number: Tensor) -> float:
        if self.size > 1:
            dist.all_reduce(number, dist.ReduceOp.MIN)
        return float(number)

    def agree(self, tensor: Tensor) -> Tensor:
        """The first rank's values, in place, so that unlike hardware cannot make the ranks drift apart."""
        if self.size > 1:
            dist.broadcast(tensor, src=0)
        return tensor

    def gather(self, rows: Tensor) -> Tensor:
        """Every rank's rows, in the order of the ranks. Their numbers may differ."""
        if self.size == 1:
            return rows
        counts = rows.new_zeros(self.size).long()
        counts[self.rank] = len(rows)
        whole = rows.new_zeros(int(self.sum(counts).sum()), *rows.shape[1:])
        whole.narrow(0, int(counts[: self.rank].sum()), len(rows)).copy_(rows)
        return self.sum(whole)
