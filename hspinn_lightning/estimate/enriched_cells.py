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
from hspinn_lightning.estimate.residuals import keeps_residuals
from hspinn_lightning.fitting.refit import ModeRefit, Refit
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.solvers.adaptation import layer_drop, mark
from hspinn_lightning.solvers.replay import ROUNDING
from hspinn_lightning.solvers.tuning import ROUNDS

TRUST = 1 / 3
"""The share of the indicators' ratio that a lower degree surely adds to the error."""
LEVELS = 2
"""A higher degree gains little at a singular place, so cells there are graded by so many levels."""
LEAST_GAIN, MOST_GAIN = 1.4, 9
"""A round that gained less or more than this tells too little of the error that is left."""
KEPT = 0.9
"""A round refines few cells, so it counts as progress if it leaves less than this of a median residual."""

Earlier = tuple[Approximation, float]
"""The solution of the round before, and about how many times as wrong that is."""


def enrich_cells(
    solution: Approximation, own: Space, allowance: Allowance, earlier: Earlier | None = None
) -> Comparison:
    """`own` is the solution's space. Rounds of refinement follow until the saturation is small enough.

    If no finer space can be afforded, the `earlier` round serves as the coarser one, at no cost.
    """
    kind = ModeRefit if own.form.problem.modes else Refit
    measuring = kind(own, solution, 1.0, allowance.left)
    newton = measuring.newton_at_latest()
    indicators = measuring.judge(newton).cells
    before = max(float(np.linalg.norm(indicators)), ROUNDING)
    spectra = Spectra(own, newton.iterate.coefficients, measuring.amplitudes)
    levels = min(LEVELS, ROUNDS[len(own.form.box)].most_levels - 1)
    graded = spectra.refined(
        mark(indicators, len(own.form.box)) & spectra.is_singular & (before > ROUNDING),
        levels,
        layer_drop(own),
    )
    space = _affordable(own, [enriched(graded, by) for by in RAISES if by > 0], allowance)
    if is_coarser := not space:
        if earlier and _serves(earlier, solution, own):
            return Comparison(*earlier, lowers_residuals=True).as_coarser()
        # The cheapest is taken in any case: it costs less than the last round did.
        space = _affordable(own, [_coarser(own, 1)], allowance) or _coarser(own, 2)
    assert space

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


def _serves(earlier: Earlier, solution: Approximation, own: Space) -> bool:
    """Not in a fit, where a round also moves what is fitted; nor if the last round left most cells alone."""
    most = MOST_GAIN if _may_drop(own, 1) else np.inf  # merged cells would tell still less
    if solution.formulation.problem.observations or not LEAST_GAIN < earlier[1] < most:
        return False
    return not own.team.any(keeps_residuals(solution, earlier[0], KEPT), solution.x)


def _affordable(own: Space, spaces: list[Space], allowance: Allowance) -> Space | None:
    """The first that can be paid for. No mesh is laid out for one that is plainly too large."""
    work = solve_work(own)
    likely = (each for each in spaces if work * growth(own, each)[1] < 1.2 * allowance.left)
    return next((each for each in likely if solve_work(each) < allowance.left), None)


def _may_drop(own: Space, by: int) -> bool:
    """Whether a degree that is lower by so much could still conserve the first moments."""
    return own.degree - by >= FIRST_MOMENTS_FROM[len(own.form.box)]


def _coarser(own: Space, by: int) -> Space:
    """With a lower degree, or else with merged cells."""
    if _may_drop(own, by):
        return enriched(own, -by)
    tree, kept = own.tree, set(own.form.first_tree.forks())
    for _ in range(1 + by):
        tree = tree.merged(lambda cell: (cell.low, cell.high) not in kept)
    return own.on(tree) if tree != own.tree else enriched(own, -1)
