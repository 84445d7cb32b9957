"""The comparison for a march: a second one through the same windows, on an enriched space.

Each window starts from the second march's own end, so errors are carried forward and grow as they really do.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hspinn_lightning.elements.form import Form
from hspinn_lightning.elements.space import Space
from hspinn_lightning.elements.tree import trees
from hspinn_lightning.estimate.allowance import TOO_COSTLY, Allowance, NoEstimate
from hspinn_lightning.estimate.comparison import (
    ENOUGH,
    RAISES,
    UNSOLVED,
    Comparison,
    enriched,
    share_moved,
    space_of,
)
from hspinn_lightning.estimate.probes import Probes
from hspinn_lightning.estimate.wider_fronts import widen_fronts
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.solvers.integrator import shares_factor
from hspinn_lightning.solvers.newton import cost_of
from hspinn_lightning.solvers.replay import ROUNDING, Planned, Replay

UNSTABLE = "a march on an enriched space was unstable"
MOST_SATURATION = 0.6
"""The jumps of a march say little of its error in time, so no more than this is read from them."""
ROUGH_SATURATION = 0.7
"""Waves keep the roughness of their start, and both marches lose nearly the same short ones."""
CORRECTIONS = {False: 3, True: 6}
"""In a window, by whether its factor has a single shift."""
MOST_ALLOWANCES = 4
"""For any but the best choice. Each worse one overstates the error more, a coarser one up to 30 times."""
OVERDRAFT = 1.5
"""Allowances that a march under way may take beyond its own. A nonlinear one can cost twice its forecast."""


def enrich_march(solution: Approximation, form: Form, allowance: Allowance) -> Comparison:
    patchwork = solution.network.patchwork
    assert patchwork
    if patchwork.front_width:
        return widen_fronts(solution, form, allowance)
    every, times = trees(patchwork), patchwork.times.tolist()
    windows = list(map(Planned, every, itertools.pairwise(times), patchwork.jumps.tolist()))
    lengths, cells = np.diff(times), np.array([len(tree.leaves()) for tree in every])
    typical = space_of(solution, form, every[np.abs(cells - cells.mean()).argmin()], allowance)
    needs_factor = [True] + [
        every[k] != every[k - 1] or not shares_factor(typical, lengths[k], lengths[k - 1])
        for k in range(1, len(every))
    ]

    def work(space: Space, pieces: int) -> float:
        cost, shares = cost_of(space), cells / len(typical.tree.leaves())
        corrections = pieces * CORRECTIONS[space.has_one_shift]
        return shares @ (
            (cost.layout * space.has_one_shift + cost.factor) * np.array(needs_factor)
            + corrections * cost.correction
        )

    def marched(space: Space, pieces: int) -> tuple[Comparison, bool]:
        plan = [
            window._replace(ends=ends)
            for window in windows
            for ends in itertools.pairwise(np.linspace(*window.ends, pieces + 1).tolist())  # type: ignore[call-overload]
        ]
        return _replayed(solution, space, plan, allowance)

    for space, pieces, by in _choices(typical):
        if (needed := work(space, pieces)) < allowance.left * (1 if by == RAISES[0] else MOST_ALLOWANCES):
            allowance.left = max(allowance.left, needed)
            found, may_damp = marched(space, pieces)
            if by < 0:
                return found.as_coarser()
            if found.trouble != UNSTABLE:
                break
    else:
        raise NoEstimate(TOO_COSTLY)
    # A ripple that is too quick for a window dies in it. Both marches would lose it, and agree.
    while may_damp and not found.trouble and 2 * work(space, pieces := 2 * pieces) < allowance.left:
        if (finer := marched(space, pieces)[0]).trouble:
            break
        moved = share_moved(found.solution, finer.solution, Probes(solution))
        may_damp, found = allowance.team.any(moved > ENOUGH, solution.x), finer
    if stays_rough(form):
        return found._replace(saturation=ROUGH_SATURATION)
    return found._replace(saturation=min(found.saturation, MOST_SATURATION))


def stays_rough(form: Form) -> bool:
    """Then the error falls slowly as the space is enriched, and the residuals need not fall at all."""
    return form.starts_rough and not form.dissipates


def _choices(typical: Space) -> Iterator[tuple[Space, int, int]]:
    """From the best down: a space, the pieces of each window, and the rise of the degree."""
    for by in RAISES:
        space = enriched(typical, by)
        if by < 0 or space.stages > typical.stages:
            yield space, 1, by
        else:  # a window that can get no more stages is halved instead
            yield space, 2, by
            # A march of waves is unstable if it is much finer in time than in space.
            yield replace(space, stages=space.stages - 1), 2, by


def _replayed(
    solution: Approximation, space: Space, plan: list[Planned], allowance: Allowance
) -> tuple[Comparison, bool]:
    """Also whether its windows may have damped an oscillation away."""
    assert solution.network.patchwork
    is_watched = space.is_diagonalised and space.degree > solution.network.patchwork.degree
    most_jumps = 10 * max(ROUNDING, *(window.jumps for window in plan)) if is_watched else math.inf
    march, least = Replay(space, solution, plan, most_jumps), -OVERDRAFT * allowance.left
    for _ in allowance.steps(march):
        if allowance.left < least:
            break
    troubles = {"span": None, "unstable": UNSTABLE, None: TOO_COSTLY}
    trouble = troubles.get(march.end, f"{UNSOLVED} at t = {march.time:.6g}")
    if not march.parts:
        raise NoEstimate(trouble)
    second = march.solution
    assert second.network.patchwork
    spans, jumps = second.network.patchwork.times.diff().abs(), second.network.patchwork.jumps
    own = spans.new_tensor([window.jumps for window in march.plan[: len(spans)]])
    before, after = (float(spans @ each.square()) for each in (own, jumps))
    saturation = (after / max(before, ROUNDING**2 * float(spans.sum()))) ** 0.5
    return Comparison(second, saturation, trouble), march.may_damp
