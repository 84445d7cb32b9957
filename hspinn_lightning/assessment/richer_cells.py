"""A better solution than patches that were solved at once."""

from dataclasses import replace

import numpy as np

from hspinn_lightning.ansatz.patchwork import Patched
from hspinn_lightning.assessment.allowance import TOO_COSTLY, Allowance, NoEstimate
from hspinn_lightning.assessment.enrichment import (
    ENOUGH,
    POORER,
    RAISES,
    ROUNDING,
    UNSOLVED,
    Richer,
    cost_of,
    jumps_of,
    raised,
    solves,
    space_of,
    trees,
)
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.patches.adaptation import growth
from hspinn_lightning.patches.blueprint import Blueprint
from hspinn_lightning.patches.elimination import LEAST_PIVOT
from hspinn_lightning.patches.moments import Moments
from hspinn_lightning.patches.newton import Newton
from hspinn_lightning.patches.rows import Guess
from hspinn_lightning.patches.sensitivity import take_as_fitted
from hspinn_lightning.patches.space import PatchSpace, offsets_of
from hspinn_lightning.patches.splitting import Splitting, scores
from hspinn_lightning.patches.tree import Cell

WEAKENING = 10
"""Richer patches may have pivots so many times smaller, and so need QR where the training did not."""


def _newton(space: PatchSpace, source: Approximation) -> Newton:
    newton = Newton(space, Guess(space.fitted(Moments.steady(), source), offsets_of(source)), space.expected)
    newton.amplitudes = newton.measured_amplitudes()
    take_as_fitted(newton, source)
    return newton


def _claims(newton: Newton) -> Array:
    """For each cell, the rough part of its residuals and jumps, faded at singular places."""
    space = newton.space
    claims = scores(space, newton.roughness(newton.amplitudes)[0])
    return claims * space.tiling.fades ** (1 / 3)


def _split(newton: Newton, claims: Array, singular_only: bool) -> Cell:
    """A higher degree gains little where the solution is singular, so cells close in on such places."""
    splitting = Splitting(newton.space, newton.guess.weights, newton.amplitudes)
    chosen = claims >= 0.9 * max(np.quantile(claims, 0.85), claims.max() / 30)
    return splitting.tree(chosen & (splitting.is_singular | (not singular_only)), np.full(len(claims), 2))


def enrich_cells(solution: Approximation, blueprint: Blueprint, allowance: Allowance) -> Richer:
    """A higher degree on the same tree, and then more cells until most of the residual is gone."""
    assert isinstance(solution.network, Patched)
    own = _newton(space_of(solution, blueprint, trees(solution.network.patchwork)[0], allowance), solution)
    claims = _claims(own)
    before = float(np.linalg.norm(claims))
    graded = own.space.on(_split(own, claims, singular_only=True)) if before > ROUNDING else own.space
    pivot = solution.network.patchwork.least_pivot

    def cost(space: PatchSpace) -> float:
        by_roots = pivot <= LEAST_PIVOT * (WEAKENING if space.degree > own.space.degree else 1)
        # Laying cells out takes time too, so that is spared where they are plainly too many.
        if (guessed := cost_of(own.space, by_roots) * growth(own.space, space)[1]) > 2 * allowance.left:
            return guessed
        return cost_of(space, by_roots)

    # Poorer patches need no more cells to differ at singular places.
    spaces = (raised(graded if by > 0 else own.space, by) for by in RAISES)
    if (space := next((each for each in spaces if 1.1 * cost(each) < allowance.left), None)) is None:
        raise NoEstimate(TOO_COSTLY)
    found = Richer(solution, 1.0, UNSOLVED)
    for _ in range(6):
        newton = _newton(space, found.solution)
        if not solves(newton, min(before, 1e-3) / 30, allowance):
            break
        if (
            blueprint.is_linear
            and newton.is_delicate > space.is_delicate
            and 3 * cost_of(space) < allowance.left
        ):
            space = replace(space, is_delicate=True)  # as the training did, which conserves more strictly
            continue
        claims, guess = _claims(newton), newton.guess
        richer = space.solution(space.patchwork(guess.weights, jumps=jumps_of(newton)), guess.offsets)
        found = Richer(richer, float(np.linalg.norm(claims)) / max(before, ROUNDING))
        if space.degree < own.space.degree:
            return found.as_poorer()
        if found.leftover < ENOUGH:
            break
        space = space.on(_split(newton, claims, singular_only=False))
        if space is newton.space or cost(space) > allowance.left:
            break
    # A fit stops at the noise, on cells so coarse that a higher degree may do worse. It is the poorer, then.
    if blueprint.problem.observations and found.leftover > POORER:
        return found._replace(leftover=POORER).as_poorer()
    return found
