"""The adaptive loop that refining and marching share: solve, compute the indicators, mark and refine."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.ansatz.patchwork import Patchwork
from hspinn_lightning.elements.cost import SECOND
from hspinn_lightning.elements.space import Space, offsets_of
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.solvers.newton import Newton, Outcome

BUDGET = 400 * SECOND
"""The work that a run may take to meet its aim."""


@dataclass(frozen=True)
class Aim:
    """What the user asked for. A run is patient if the tolerance or the accuracy was named."""

    tolerance: float = 0.0
    accuracy: float | None = None
    is_patient: bool = True


def worth(table: Mapping[float, float], error: float) -> float:
    """From a table of rising errors and the work that each is worth, interpolated in their logarithms."""
    errors, works = np.log(list(table.items())).T
    return float(np.exp(np.interp(np.log(error or 1e-300), errors, works)))


class Solver(ABC):
    """Each `step` is one of Newton's method. A subclass says what is solved next, and what is made of it.

    Attributes:
        state: A dataclass of plain data, with whatever else the subclass must remember.
        newton: The solve that is under way, if there is one.
        parts: What is solved, in the order of time.
        work: The operations so far.
        is_due: Whether the last step gave a solution that is worth a check.
        end: Why no step can follow, once that is so.
    """

    state: Any

    def __init__(self, space: Space, aim: Aim) -> None:
        self.space, self.aim, self.amplitudes = space, aim, space.expected
        self.offsets = offsets_of(space.start).clone()
        self.newton: Newton | None = None
        self.parts: list[Patchwork] = []
        self.work, self.is_due = 0.0, False
        self.correction = 0.0  # the relative size of the last one
        self.end: str | None = None

    @torch.no_grad()
    def step(self) -> None:
        self.is_due = False
        if newton := self.newton or self._begin():
            self.newton = newton
            outcome = self._solve(newton)
            self.work, self.correction = self.work + newton.bill(), min(newton.size, 1e9)
            if outcome == "solved":
                self._adapt(newton)
            elif outcome == "failed":
                self._retreat(newton)
            self.work += newton.bill()
        self.is_due |= bool(self.end)

    @abstractmethod
    def _begin(self) -> Newton | None:
        """Set up the next solve on `space`, or else set `end`."""

    @abstractmethod
    def _solve(self, newton: Newton) -> Outcome:
        """Take a step of it."""

    @abstractmethod
    def _adapt(self, newton: Newton) -> None:
        """Judge what it solved, keep that if it will do, and choose the next space."""

    @abstractmethod
    def _retreat(self, newton: Newton) -> None:
        """It failed. Try something easier, or else set `end`."""

    @abstractmethod
    def _provisional(self, newton: Newton) -> Approximation:
        """What to show before anything is solved."""

    @property
    def is_spent(self) -> bool:
        """Whether more work would no longer pay."""
        return self.work > 2 * BUDGET

    @property
    def is_settled(self) -> bool:
        """Whether the solution is whole, and its jumps are below the tolerance."""
        return self.end == "span"

    def may_be_accurate(self, accuracy: float) -> bool:
        """Whether the solution is worth an estimate of its error."""
        return self.is_settled

    def fell_short(self, factor: float) -> None:  # noqa: B027
        """That estimate was so many times too large."""

    @property
    def largest(self) -> Tensor:
        """The amplitudes of the whole solution."""
        return self.amplitudes

    @property
    def earlier(self) -> tuple[Approximation, float] | None:
        """A coarser solution that it found on the way, and about how many times as wrong that is."""
        return None

    def scalars(self) -> dict[str, float]:
        """For the logs and the summary."""
        return {"cells": self.parts[-1].last_cells if self.parts else 0}

    @property
    def latest(self) -> Approximation:
        """The last thing solved, or the start."""
        return self.space.solution(self.parts[-1], self.offsets) if self.parts else self.space.start

    @property
    def solution(self) -> Approximation:
        if len(self.parts) > 1:
            self.parts = [Patchwork.joined(self.parts)]
        return self._provisional(self.newton) if self.newton and not self.parts else self.latest

    def state_dict(self) -> dict[str, Any]:
        """All but the solution, which the checkpoint holds anyway."""
        return {
            "degree": self.space.degree,
            "tree": self.space.tree.plain(),
            "newton": self.newton and self.newton.state_dict(),
            "is_solved": bool(self.parts),
            "state": asdict(self.state),
            **{key: getattr(self, key) for key in ("amplitudes", "work", "end")},
        }

    def restore(self, stored: Mapping[str, Any], patchwork: Patchwork, offsets: Tensor) -> None:
        tree = self.space.tree.restored(iter(stored["tree"]))
        self.space = replace(self.space, tree=tree, degree=stored["degree"])
        self.newton = stored["newton"] and Newton.restored(self.space, stored["newton"])
        self.parts, self.offsets = [patchwork] if stored["is_solved"] else [], offsets
        self.state = type(self.state)(**stored["state"])
        self.amplitudes, self.work = stored["amplitudes"], stored["work"]
        self.end = None if stored["end"] == "memory" else stored["end"]  # the limit may have been raised
