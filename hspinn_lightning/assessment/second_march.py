"""A better solution than a march."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from hspinn_lightning.ansatz.patchwork import Patched, Patchwork
from hspinn_lightning.assessment.allowance import TOO_COSTLY, Allowance, NoEstimate
from hspinn_lightning.assessment.enrichment import (
    ENOUGH,
    RAISES,
    ROUNDING,
    UNSOLVED,
    Richer,
    jumps_of,
    raised,
    share_moved,
    solves,
    space_of,
    trees,
)
from hspinn_lightning.assessment.probes import Probes
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.patches.blueprint import Blueprint
from hspinn_lightning.patches.moments import Moments
from hspinn_lightning.patches.newton import Newton
from hspinn_lightning.patches.rows import Guess
from hspinn_lightning.patches.space import PatchSpace, offsets_of
from hspinn_lightning.patches.tree import Cell

TAIL = 0.2
"""Windows are halved if the last term of a series in time is above this share of the error."""
UNSTABLE = "a march on richer patches was unstable"


class _Window(NamedTuple):
    tree: Cell
    ends: tuple[float, ...]
    jumps: float  # of the given solution there

    def pieces(self, count: int) -> list["_Window"]:
        times = np.linspace(self.ends[0], self.ends[1], count + 1).tolist()
        return [self._replace(ends=each) for each in itertools.pairwise(times)]

    def is_like(self, other: "_Window") -> bool:
        """Whether one factor serves both."""
        ratio = (self.ends[1] - self.ends[0]) / (other.ends[1] - other.ends[0])
        return self.tree == other.tree and abs(ratio - 1) < 1e-6


def _guess(
    space: PatchSpace, window: tuple[float, ...], latest: Approximation | None, solution: Approximation
) -> Guess:
    """From the end of the `latest` window, or from the initial state; and then as the given solution."""
    start, known = space.fitted_start(window[0], latest)[0], max(space.blueprint.time_orders)
    values = space.fitted(Moments.of_window(window, space.moments, known), solution)
    return Guess(torch.cat([start, values], dim=2), offsets_of(solution))


def _choices(typical: PatchSpace) -> Iterator[tuple[PatchSpace, int, bool]]:
    """From the best down: a space, the pieces of each window, and whether it is the poorer one."""
    for by in RAISES:
        space = raised(typical, by)
        if by < 0 or space.moments > typical.moments:
            yield space, 1, by < 0
        else:  # A window that can get no more moments is halved instead.
            yield space, 2, False
            # A march of waves is unstable if it is much finer in time than in space.
            yield replace(space, moments=space.moments - 1), 2, False


def enrich_windows(solution: Approximation, blueprint: Blueprint, allowance: Allowance) -> Richer:
    """March again over the same windows, each from the end of the last richer one: errors are carried on."""
    assert isinstance(solution.network, Patched)
    patchwork = solution.network.patchwork
    every = trees(patchwork)
    windows = list(
        map(_Window, every, itertools.pairwise(patchwork.times.tolist()), patchwork.jumps.tolist())
    )
    is_new = np.array([True, *(not a.is_like(b) for a, b in itertools.pairwise(windows))])
    cells = np.array([len(tree.leaves()) for tree in every])
    typical = space_of(solution, blueprint, every[np.abs(cells - cells.mean()).argmin()], allowance)
    shares = cells / len(typical.tree.leaves())

    def cost(space: PatchSpace, pieces: int) -> float:
        return shares @ (space.factor_work * is_new + 3 * pieces * space.solve_work)

    def marched(space: PatchSpace, pieces: int) -> tuple[Richer, bool]:
        plan = [piece for window in windows for piece in window.pieces(pieces)]
        return _march_again(solution, space, plan, allowance)

    for space, pieces, is_poorer in _choices(typical):
        if cost(space, pieces) < allowance.left:
            found, may_damp = marched(space, pieces)
            if is_poorer:
                return found.as_poorer()
            if found.trouble != UNSTABLE:
                break
    else:
        raise NoEstimate(TOO_COSTLY)
    # A ripple that is too quick for a window dies in it. Both marches would lose it, and agree.
    while may_damp and not found.trouble and 2 * cost(space, pieces := 2 * pieces) < allowance.left:
        if (finer := marched(space, pieces)[0]).trouble:
            break
        moved = share_moved(found.solution, finer.solution, Probes(solution))
        may_damp, found = allowance.team.any(moved > ENOUGH, solution.x), finer
    return found._replace(leftover=min(found.leftover, 0.6))


def _march_again(
    solution: Approximation, space: PatchSpace, plan: list[_Window], allowance: Allowance
) -> tuple[Richer, bool]:
    """Also whether the last term of some series in time was large beside the error found by then."""
    assert isinstance(solution.network, Patched)
    most, offsets = allowance.left, offsets_of(solution)
    parts: list[Patchwork] = []
    newton, trouble, distance, may_damp = None, None, ROUNDING, False
    is_watched = space.by_modes and space.degree > solution.network.patchwork.degree
    most_jumps = 10 * max(ROUNDING, *(window.jumps for window in plan)) if is_watched else np.inf
    for last, window in itertools.pairwise([plan[0], *plan]):
        space = space.on(window.tree)
        guess = _guess(space, window.ends, space.solution(parts[-1], offsets) if parts else None, solution)
        if newton and window.is_like(last):
            newton.move(guess, window.ends)
        else:
            newton = Newton(space, guess, space.expected, window.ends)
        newton.amplitudes = newton.measured_amplitudes()
        if not solves(newton, min(window.jumps, 1e-3), allowance) or allowance.left < -most / 2:
            trouble = TOO_COSTLY if allowance.left < -most / 2 else f"{UNSOLVED} at t = {window.ends[0]:.6g}"
            break
        distance = max(distance, newton.distance(guess))
        may_damp |= newton.tail() > TAIL * distance
        parts.append(space.patchwork(newton.guess.weights, window.ends, jumps_of(newton)))
        if float(parts[-1].jumps) > most_jumps:
            trouble = UNSTABLE
            break
    if not parts:
        raise NoEstimate(trouble)
    richer = Patchwork.joined(parts)
    spans = richer.times.diff().abs()
    own = spans.new_tensor([window.jumps for window in plan[: len(parts)]])
    before, after = (float(spans @ each.square()) for each in (own, richer.jumps))
    leftover = (after / max(before, ROUNDING**2 * float(spans.sum()))) ** 0.5
    return Richer(space.solution(richer, offsets), leftover, trouble), may_damp
