"""The comparison for a march with fronts: one whose fronts are wider, and whose cells and windows are too.

An enriched space would solve the same widened equations, and so miss what was added to them.
"""

import sympy

from hspinn_lightning.algebra.symbols import partials
from hspinn_lightning.elements.form import Form
from hspinn_lightning.elements.fronts import FrontForm
from hspinn_lightning.elements.space import Space
from hspinn_lightning.elements.states import States
from hspinn_lightning.estimate.allowance import TOO_COSTLY, Allowance, NoEstimate
from hspinn_lightning.estimate.comparison import Comparison, space_of
from hspinn_lightning.estimate.probes import Probes
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.solvers.capturing import CapturingMarch
from hspinn_lightning.solvers.solver import Aim

WIDER = 4
"""So it costs about a quarter as much."""
SATURATION = {True: 0.35, False: 0.2}
"""By whether the problem is hyperbolic. The error goes as the width to the power 1/2 at a contact, 1 at a
shock and 3/2 at a kink."""


def widen_fronts(solution: Approximation, form: Form, allowance: Allowance) -> Comparison:
    patchwork = solution.network.patchwork
    assert patchwork
    states = form.states if isinstance(form, FrontForm) else States(form)
    space: Space = space_of(solution, states.form, form.first_tree, allowance)
    march, least = CapturingMarch(space, Aim(), WIDER * patchwork.front_width), -allowance.left
    for _ in allowance.steps(march):
        if allowance.left < least:
            raise NoEstimate(TOO_COSTLY)
    if march.end != "span":
        raise NoEstimate(f"a march with wider fronts ended at t = {march.state.time:.6g}")
    errors = Probes(solution).errors(march.solution)
    has_jump = states.is_hyperbolic and any("mean_range" in each for each in errors.values())
    trouble = _open_speed(states) if has_jump else None
    return Comparison(march.solution, SATURATION[states.is_hyperbolic], trouble, is_coarser=True)


def _open_speed(states: States) -> str | None:
    """u·u_x is the derivative of u²/2, and times u that of u³/3. The two move a jump at different speeds."""
    for equation, balance in zip(states.form.problem.equations, states.balances, strict=True):
        slopes = (
            balance.rest.diff(p.symbol) for p in partials(balance.rest, states.fields) if len(p.by) == 1
        )
        if partials(sympy.Tuple(*slopes), states.fields):
            return (
                f'the solution has a jump, and "{equation.text}" leaves its speed open: it multiplies a '
                "derivative by a field. Write what is conserved, as in u_t + diff(u^2/2, x) = 0"
            )
    return None
