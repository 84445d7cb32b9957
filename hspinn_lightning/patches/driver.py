"""What refining and marching have in common: the steps, the scales, and the state between steps."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.ansatz.patchwork import Patchwork
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.patches.newton import Newton
from hspinn_lightning.patches.space import PatchSpace, offsets_of
from hspinn_lightning.patches.splitting import scores

BUDGET = 8e12
"""Work, in operations at the speed of a large product of matrices: some minutes on one thread."""
MOST_BYTES = 6 * 2**30


class Driver(ABC):
    """`course` is a dataclass of plain data, with what else a subclass must remember."""

    course: Any

    def __init__(self, space: PatchSpace, tolerance: float) -> None:
        self.space, self.tolerance = space, tolerance
        self.amplitudes = self.expected = space.expected
        self.newton: Newton | None = None  # the solve that is under way
        self.parts: list[Patchwork] = []  # what is solved, in the order of time
        self.offsets = offsets_of(space.start).clone()
        self.work, self.is_due = 0.0, False
        self.correction = 0.0  # the relative size of the last one
        self.end: str | None = None  # why no step can follow

    @torch.no_grad()
    def step(self) -> None:
        self.is_due = False
        if newton := self.newton or self._begin():
            self.newton = newton
            self._advance(newton)
            self.work, self.correction = self.work + newton.work, min(newton.size, 1e9)
        self.is_due |= bool(self.end)

    @abstractmethod
    def _begin(self) -> Newton | None:
        """Set up the next solve, on `space`."""

    @abstractmethod
    def _advance(self, newton: Newton) -> None:
        """Take a step of it, and react to the outcome."""

    @abstractmethod
    def _provisional(self, newton: Newton) -> Approximation:
        """What to show before anything is solved."""

    @property
    @abstractmethod
    def is_spent(self) -> bool:
        """Whether more work would no longer pay."""

    @property
    @abstractmethod
    def is_settled(self) -> bool:
        """Whether the solution is whole, and its jumps are below the tolerance."""

    @abstractmethod
    def may_be_accurate(self, accuracy: float) -> bool:
        """Whether the solution is worth an estimate of its error."""

    def fell_short(self, factor: float) -> None:  # noqa: B027
        """That estimate was so many times too large."""

    @property
    def largest(self) -> Tensor:
        """The amplitudes of the whole solution."""
        return self.amplitudes

    def scalars(self) -> dict[str, float]:
        return {"cells": int((self.parts[-1].cell[-self._nodes() :] >= 0).sum()) if self.parts else 0}

    def _nodes(self) -> int:
        """Of the last window's tree."""
        return int(torch.nn.functional.pad(self.parts[-1].roots, (1, 0), value=-1).diff()[-1])

    @property
    def latest(self) -> Approximation:
        """The last thing solved, or the start."""
        return self.space.solution(self.parts[-1], self.offsets) if self.parts else self.space.start

    @property
    def solution(self) -> Approximation:
        if len(self.parts) > 1:
            self.parts = [Patchwork.joined(self.parts)]
        return self._provisional(self.newton) if self.newton and not self.parts else self.latest

    def _judged(self, newton: Newton, amplitudes: Tensor) -> tuple[Array, float]:
        """Each cell's claim to be split, and the relative size of the jumps between cells."""
        rough, jumps = newton.roughness(amplitudes)
        return scores(self.space, rough), float(np.linalg.norm(scores(self.space, jumps)))

    def state(self) -> dict[str, Any]:
        return {
            "degree": self.space.degree,
            "is_delicate": self.space.is_delicate,
            "tree": self.space.tree.plain(),
            "newton": self.newton and self.newton.state(),
            "is_solved": bool(self.parts),
            "course": asdict(self.course),
            **{key: getattr(self, key) for key in ("amplitudes", "work", "end")},
        }

    def restore(self, state: Mapping[str, Any], patchwork: Patchwork | None, offsets: Tensor) -> None:
        tree = self.space.tree.restored(iter(state["tree"]))
        self.space = replace(self.space, tree=tree, degree=state["degree"], is_delicate=state["is_delicate"])
        self.newton = state["newton"] and Newton.restored(self.space, state["newton"])
        self.parts, self.offsets = [patchwork] if patchwork and state["is_solved"] else [], offsets
        self.course = type(self.course)(**state["course"])
        self.amplitudes, self.work, self.end = state["amplitudes"], state["work"], state["end"]
