"""The processes that share a batch. Every sum that a decision rests on goes through here."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class Stopped(BaseException):
    """The run was told to end. Like `KeyboardInterrupt`, it passes the handlers that catch failures."""


@dataclass
class Alarm:
    """What tells this process to end the run: a signal, or the end of `trainer.max_time`."""

    signal: int = 0  # the last one received
    deadline: float = math.inf  # by `time.monotonic`
    is_heeded: bool = False

    @property
    def rings(self) -> bool:
        return bool(self.signal) or time.monotonic() > self.deadline

    @contextmanager
    def heeded(self) -> Iterator[None]:
        """Polls act only in here: in a step and in an estimate, but not while a run writes its results."""
        before, self.is_heeded = self.is_heeded, True
        try:
            yield
        finally:
            self.is_heeded = before


@dataclass(frozen=True)
class Team:
    rank: int = 0
    size: int = 1
    device: torch.device | str = "cpu"  # of the tensors that the ranks exchange
    alarm: Alarm = field(default_factory=Alarm, compare=False)

    def poll(self) -> None:
        """Raise `Stopped` on all ranks if the alarm of any rings. All must call this at the same places.

        Call it only where leaving does no harm: the step does not count, and the last solution must stand.
        """
        if self.size == 1:
            self.poll_alone()
        elif self.alarm.is_heeded and self.any(self.alarm.rings, torch.empty(0, device=self.device)):
            raise Stopped

    def poll_alone(self) -> None:
        """`poll` for a loop whose length differs between ranks. It acts only in a team of one."""
        if self.size == 1 and self.alarm.is_heeded and self.alarm.rings:
            raise Stopped

    def share(self, count: int) -> slice:
        """This rank's part of `count` items, which may be empty."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def dealt(self, count: int) -> Iterator[int]:
        """The numbers below `count`, each for the rank that is first ready. All must meet after the last."""
        if self.size == 1:
            yield from range(count)
            return
        store = dist.group.WORLD.get_group_store()  # type: ignore[union-attr]
        while (number := store.add("dealt", 1) - 1) < count:
            yield number
        if number == count + self.size - 1:  # the others have all come to the end
            store.add("dealt", -count - self.size)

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

    def gather_objects(self, own: Any) -> list[Any]:
        """That of every rank, in their order."""
        every = [own] * self.size
        if self.size > 1:
            dist.all_gather_object(every, own)
        return every

    def from_rank(self, rank: int, compute: Callable[[], Any]) -> Any:
        """What one rank computes, on all of them."""
        found = [compute() if self.rank == rank else None]
        if self.size > 1:
            dist.broadcast_object_list(found, src=rank)
        return found[0]
