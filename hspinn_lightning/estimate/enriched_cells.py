"""The comparison for patches that were solved at once: the same refinement, on an enriched space."""

import numpy as np

from hspinn_lightning.elements.blocks import FIRST_MOMENTS_FROM
from hspinn_lightning.elements.cost import growth
from hspinn_lightning.elements.marking import Spectra
from hspinn_lightning.elements.space import Space
from hspinn_lightning.estimate.allowance import Allowance
from hspinn_lightning.estimate.comparison import (
    COARSER,
    ENOUGH,
    RAISES,
    UNSOLVED,
    Comparison,
    enriched,
    solve_work,
)
from hspinn_lightning.fitting.refit import ModeRefit, Refit
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.solvers.adaptation import MOST_LEVELS, layer_drop, mark
from hspinn_lightning.solvers.replay import ROUNDING

TRUST = 1 / 3
"""The share of the indicators' ratio that a lower degree surely adds to the error."""
LEVELS = 2
"""A higher degree gains little at a singular place, so cells there are graded by so many levels."""


def enrich_cells(solution: Approximation, own: Space, allowance: Allowance) -> Comparison:
    """`own` is the solution's space. Rounds of refinement follow until the saturation is small enough."""
    kind = ModeRefit if own.form.problem.modes else Refit
    measuring = kind(own, solution, 1.0, allowance.left)
    newton = measuring.newton_at_latest()
    indicators = measuring.judge(newton).cells
    before = max(float(np.linalg.norm(indicators)), ROUNDING)
    spectra = Spectra(own, newton.iterate.coefficients, measuring.amplitudes)
    levels = min(LEVELS, MOST_LEVELS[len(own.form.box)] - 1)
    graded = spectra.refined(
        mark(indicators, len(own.form.box)) & spectra.is_singular & (before > ROUNDING),
        levels,
        layer_drop(own),
    )
    space, is_coarser = _affordable(own, graded, allowance)

    solver, found = kind(space, solution, before, allowance.left), Comparison(solution, 1.0, UNSOLVED)
    solver.amplitudes = measuring.amplitudes
    del measuring, newton, spectra, graded, space, own  # they hold much memory
    for _ in allowance.steps(solver):
        if solver.state.failures:
            break
        if solver.solved:
            found = Comparison(solver.solution, solver.state.indicators[-1] / before)
            if is_coarser:
                return found.as_coarser(TRUST)
            if found.saturation < ENOUGH or solver.is_spent:
                break
    # A fit stops at the noise, on cells so coarse that a higher degree may do worse.
    if solution.formulation.problem.observations and found.saturation > COARSER[0]:
        return found._replace(saturation=COARSER[0]).as_coarser()
    return found


def _affordable(own: Space, graded: Space, allowance: Allowance) -> tuple[Space, bool]:
    """The best space to compare with, and whether it is coarser than the solution's own.

    If none can be afforded, the cheapest is taken all the same: it costs less than the last round did.
    """
    work = solve_work(own)
    for by in RAISES:
        space = enriched(graded, by) if by > 0 else _coarser(own, -by)
        # Laying out a mesh takes time too, so that is spared where it is plainly too large.
        if work * growth(own, space)[1] < 1.2 * allowance.left and solve_work(space) < allowance.left:
            break
    return space, by < 0


def _coarser(own: Space, by: int) -> Space:
    """With a lower degree or, if that could no longer conserve the first moments, with merged cells."""
    if own.degree - by >= FIRST_MOMENTS_FROM[len(own.form.box)]:
        return enriched(own, -by)
    tree, kept = own.tree, set(own.form.first_tree.forks())
    for _ in range(1 + by):
        tree = tree.merged(lambda cell: (cell.low, cell.high) not in kept)
    return own.on(tree) if tree != own.tree else enriched(own, -1)
