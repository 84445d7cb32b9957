"""A better solution than a global network, from patches."""

from collections.abc import Iterator

from hspinn_lightning.assessment.allowance import TOO_COSTLY, Allowance, NoEstimate
from hspinn_lightning.assessment.enrichment import ROUNDING, UNSOLVED, Richer, cost_of, share_moved
from hspinn_lightning.assessment.probes import Probes
from hspinn_lightning.patches.blueprint import Blueprint
from hspinn_lightning.patches.fitting import Fitting
from hspinn_lightning.patches.march import March
from hspinn_lightning.patches.pace import ALLOWED
from hspinn_lightning.patches.refinement import Refinement
from hspinn_lightning.patches.space import PatchSpace

SETTLED = 0.05
"""Patches are refined until they move by less than this share of their distance from a network."""
KEEP_NETWORK = 1e-3
"""The patches correct a network whose residual is below this, and take the place of any other."""


def patch_network(probes: Probes, blueprint: Blueprint, residual: float, allowance: Allowance) -> Richer:
    """Patches for a solution that has none, refined until they are far nearer to the truth than it is."""
    space = PatchSpace.first(blueprint, probes.solution, residual < KEEP_NETWORK, allowance.team)
    if blueprint.marches:
        return _march_beside(probes, space, min(residual / 100, 1e-4), allowance)
    refinement, found = (Fitting if blueprint.problem.observations else Refinement)(space, 0.0), None
    changes: list[float] = []
    for _ in _steps(refinement, allowance):
        if refinement.is_due and refinement.parts and refinement.course.reached == 1:
            latest = refinement.solution
            if found:  # two rounds, since one may have split the wrong cells
                changes.append(share_moved(found.solution, latest, probes))
            leftover = 0.1 if refinement.end == "noise" else max(changes[-2:], default=1.0)
            found = Richer(latest, leftover, findings=vars(refinement.course).get("findings"))
            if len(changes) > 1 and found.leftover < SETTLED:
                break
    if not found:
        raise NoEstimate(UNSOLVED if refinement.end else TOO_COSTLY)
    is_exact = refinement.end and refinement.course.roughness[-1] < ROUNDING  # at the first round already
    return found._replace(leftover=0.0) if is_exact and not changes else found


def _march_beside(probes: Probes, space: PatchSpace, allowed: float, allowance: Allowance) -> Richer:
    """Ever stricter marches. Long windows damp an error that oscillates, and so would hide it."""
    found = None
    for strictness in 1, 1e2, 1e4:
        before = allowance.left
        march = March(space, allowed / strictness / ALLOWED[len(space.blueprint.box)])
        for _ in _steps(march, allowance):
            pass
        if march.end != "span":
            break
        moved = share_moved(found.solution, march.solution, probes) if found else 1.0
        found = Richer(march.solution, 0.1)
        if allowance.team.any(moved < SETTLED, space.like) or allowance.left < 3 * (before - allowance.left):
            break
    trouble = UNSOLVED if march.end else TOO_COSTLY
    if not march.parts and not found:
        raise NoEstimate(trouble)
    return found or Richer(march.solution, 0.1, trouble)


def _steps(driver: March | Refinement, allowance: Allowance) -> Iterator[None]:
    while not driver.end and cost_of(driver.space) < allowance.left:
        work, space = driver.work, driver.space
        driver.step()
        # The network's derivatives at the points are not part of the driver's count.
        points = sum(each.cells.size for each in space.tiling.points) * space.moments
        allowance.spend(driver.work - work + 60 * points * space.start.network.size * space.with_network)
        yield
