"""The comparison for a global network: patches, refined until they are far nearer to the truth than it is."""

from collections.abc import Iterator

from hspinn_lightning.elements.form import Form
from hspinn_lightning.elements.space import Space
from hspinn_lightning.estimate.allowance import TOO_COSTLY, Allowance, NoEstimate
from hspinn_lightning.estimate.comparison import UNSOLVED, Comparison, share_moved, solve_work
from hspinn_lightning.estimate.probes import Probes
from hspinn_lightning.fitting.choice import fit_on
from hspinn_lightning.solvers.march import March
from hspinn_lightning.solvers.refinement import Refinement
from hspinn_lightning.solvers.replay import ROUNDING
from hspinn_lightning.solvers.solver import Aim, Solver
from hspinn_lightning.solvers.tuning import MARCHES

SETTLED = 0.05
"""Patches are refined until they move by less than this share of their distance from the network."""
KEEP_NETWORK = 1e-3
"""The patches correct a network whose residual is below this, and take the place of any other."""
SATURATION = 0.1
"""That of patches which ended by their own rule: at the noise of readings, or at the last time."""
NETWORK_WORK = 60
"""For the network's derivatives, for each weight and point. A solver does not count that itself."""


def patch_network(probes: Probes, form: Form, residual: float, allowance: Allowance) -> Comparison:
    """`residual` is the network's."""
    space = Space.first(form, probes.solution, residual < KEEP_NETWORK, allowance.team, allowance.memory)
    if form.evolution and not form.problem.observations:
        return _marched(probes, space, min(residual / 100, 1e-4), allowance)
    solver, found = (fit_on if form.problem.observations else Refinement)(space, Aim()), None
    changes: list[float] = []
    for _ in _steps(solver, allowance):
        if solver.is_due and solver.parts and solver.state.reached == 1:
            latest = solver.solution
            if found:
                changes.append(share_moved(found.solution, latest, probes))
            # Two rounds count, since one may have split the wrong cells.
            saturation = SATURATION if solver.end == "noise" else max(changes[-2:], default=1.0)
            found = Comparison(latest, saturation, findings=vars(solver.state).get("findings"))
            if len(changes) > 1 and saturation < SETTLED:
                break
    if not found:
        raise NoEstimate(UNSOLVED if solver.end else TOO_COSTLY)
    is_exact = solver.end and solver.state.indicators[-1] < ROUNDING  # in the first round already
    return found._replace(saturation=0.0) if is_exact and not changes else found


def _marched(probes: Probes, space: Space, allowed: float, allowance: Allowance) -> Comparison:
    """Ever stricter marches. Long windows damp an error that oscillates, and so would hide it."""
    found = None
    for strictness in 1, 1e2, 1e4:
        before = allowance.left
        march = March(space, Aim(allowed / strictness / MARCHES[len(space.form.box)].allowed))
        for _ in _steps(march, allowance):
            pass
        if march.end != "span":
            break
        moved = share_moved(found.solution, march.solution, probes) if found else 1.0
        found = Comparison(march.solution, SATURATION)
        if allowance.team.any(moved < SETTLED, space.like) or allowance.left < 3 * (before - allowance.left):
            break
    trouble = UNSOLVED if march.end else TOO_COSTLY
    if not march.parts and not found:
        raise NoEstimate(trouble)
    return found or Comparison(march.solution, SATURATION, trouble)


def _steps(solver: Solver, allowance: Allowance) -> Iterator[None]:
    """While the next one can be afforded."""
    steps = allowance.steps(solver)
    while not solver.end and solve_work(space := solver.space) < allowance.left:
        next(steps)
        points = sum(each.cells.size for each in space.points) * space.stages
        allowance.spend(NETWORK_WORK * points * space.start.network.size * space.with_network)
        yield
