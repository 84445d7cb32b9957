"""Keeping liftings, masks and features periodic where the problem is."""

from collections.abc import Sequence

import numpy as np
import sympy

from hspinn_lightning.algebra.symbols import IfPositive, Partial, symbol
from hspinn_lightning.lifting.parts import Unliftable
from hspinn_lightning.lifting.survey import Survey
from hspinn_lightning.problem.sampling import Columns


def is_periodic(
    survey: Survey, expression: sympy.Expr, name: str, slack: Sequence[float] = (0, 0, 0)
) -> bool:
    """Whether the value and its first derivatives match on the two faces across `name`.

    Beyond rounding, the derivative of order n may differ by the share `slack[n]` of its range.
    """
    if not expression.has(symbol(name)):
        return True
    points, (low, high) = survey.inside, survey.problem.domain[name]
    faces = [points | {name: np.full_like(points[name], end)} for end in (low, high)]
    for order, share in enumerate(slack):
        derivative = survey.substituted(Partial("", (name,) * order).symbol, {"": expression})
        first, last, inside = (survey.at(derivative, each) for each in (*faces, points))
        rounding = 1e-11 * max(np.abs(inside).max(), survey.size(expression) / (high - low) ** order)
        if not np.abs(first - last).max() <= rounding + share * np.ptp(inside):
            return False
    return True


def made_periodic(survey: Survey, expression: sympy.Expr, far: float, kept: Sequence[Columns]) -> sympy.Expr:
    """The expression at the `kept` points and between them, and `far` at faces where it is not periodic."""
    for name in survey.problem.periodic:
        if not is_periodic(survey, expression, name):
            x, (low, high) = symbol(name), survey.problem.domain[name]
            values = np.concatenate([[(low + high) / 2], *(points[name] for points in kept)])
            margins = 0.9 * (values.min() - low), 0.9 * (high - values.max())
            if min(margins) < 0.02 * (high - low):
                raise Unliftable(f"its place or its data are not periodic in {name}")
            window = _step((x - low) / float(margins[0])) * _step((high - x) / float(margins[1]))
            expression = far + window * (expression - far)
    return expression


def _step(s: sympy.Expr) -> sympy.Expr:
    """From 0 at s = 0 to 1 at s = 1, with four derivatives that vanish at both ends."""
    rise = s**5 * (126 + s * (-420 + s * (540 + s * (-315 + 70 * s))))
    return IfPositive(s - 1, 1, rise)
