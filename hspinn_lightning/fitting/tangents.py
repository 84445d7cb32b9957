"""The sensitivities of a march to the unknowns θ, by internal numerical differentiation (Bock 1981).

Beside the solution u at θ, the march carries a neighbour uₖ at θ + εₖeₖ for each unknown. Once a window is
accepted, each neighbour goes through it on the same cells and with the same factor, and solves

    R(uₖ; θ + εₖeₖ) = R(u; θ)

for the window's residuals R. So neither the choice of windows and cells nor the error that Newton's method
left in u enters the difference, and (uₖ - u)/εₖ is the derivative of the discrete solution.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy
import torch
from torch import Tensor

from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.ansatz.patchwork import Patchwork
from hspinn_lightning.elements.block_fields import Iterate
from hspinn_lightning.elements.operator import LEAST_AMPLITUDE
from hspinn_lightning.elements.projection import project_start
from hspinn_lightning.elements.space import Space
from hspinn_lightning.fitting.posterior import Readings
from hspinn_lightning.fitting.sensitivity import observed
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.terms import OBSERVED
from hspinn_lightning.problem.sampling import Columns
from hspinn_lightning.solvers.march import March
from hspinn_lightning.solvers.newton import Newton
from hspinn_lightning.solvers.solver import Aim

NUDGE = 1e-6
"""εₖ over the size of its unknown. A sensitivity has about this relative error, and 1e-10 by rounding."""
ROUNDING = 1e-10
"""A neighbour whose corrections no longer fall is solved if they are below this."""
DOUBT = 0.1
"""The error of a march at the readings, and of its sensitivities, over the accuracy that it aimed at."""
PROBES = 512
"""The points at which the fields are compared."""


def holding(space: Space, offsets: Tensor) -> Space:
    """The same space, for a march with the unknowns at these offsets."""
    start = space.start
    return replace(space, start=replace(start, x=torch.cat([start.x[: start.network.size], offsets])))


class TangentMarch(March):
    """`nudged` has the offsets of the unknowns for each neighbour."""

    def __init__(self, space: Space, accuracy: float, nudged: Sequence[Tensor]) -> None:
        super().__init__(space, Aim(accuracy=accuracy))
        # `March` looks at the initial state as a function of the coordinates alone.
        held = {symbol(name): sympy.Float(value) for name, value in space.start.unknowns.items()}
        initial = {each: value.xreplace(held) for each, value in self.evolution.initial.items()}
        self._initial, self.evolution = self.evolution.initial, self.evolution._replace(initial=initial)
        self._nudged, self._goal = nudged, NUDGE * max(DOUBT * accuracy, NUDGE)
        self._others: list[list[Patchwork]] = [[] for _ in nudged]  # each neighbour's `parts`
        self._last: tuple[Space, list[Tensor]] | None = None  # of a window: uₖ - u at its end

    def _accepted(self, newton: Newton) -> None:
        space, operator, own = newton.space, newton.operator, newton.iterate
        window, gaps = operator.window, []
        operator.targets = dict(zip(operator.terms, operator.at_points(own), strict=True))
        starts = self._gaps_at_start(space, window.ends[0])
        for offsets, parts, start in zip(self._nudged, self._others, starts, strict=True):
            newton.restart(Iterate(own.coefficients + torch.cat([start, self._standing(start)], 2), offsets))
            while newton.step(self._goal, max(10 * self._goal, ROUNDING), most_factors=1) == "going":
                pass
            found = newton.iterate.coefficients
            parts.append(space.patchwork(found, window.ends))
            gaps.append(found.new_tensor(window.rates[:-1, -1]) @ (found - own.coefficients))
        operator.targets, self._last = {}, (space, gaps)
        newton.restart(own)

    def _gaps_at_start(self, space: Space, time: float) -> list[Tensor]:
        """uₖ - u in the known coefficients of a window. On new cells it is projected as u itself was."""
        if self._last and self._last[0] is space:
            return self._last[1]
        if self._last:
            pairs = zip(
                [self.parts[-2], *(e[-1] for e in self._others)], [self.offsets, *self._nudged], strict=True
            )
            own, *others = (project_start(space, time, space.solution(*pair))[0] for pair in pairs)
            return [each - own for each in others]
        ansatz, own = space.form.formulation.ansatz, project_start(space, time, None)[0]
        data = [*self._initial.values(), *ansatz.lifting.values()]
        return [
            project_start(holding(space, offsets), time, None)[0] - own
            if any(each.has(symbol(name)) for each in data)
            else torch.zeros_like(own)
            for name, offsets in zip(ansatz.guesses, self._nudged, strict=True)
        ]

    @property
    def neighbours(self) -> list[Approximation]:
        pairs = zip(self._others, self._nudged, strict=True)
        return [self.space.solution(Patchwork.joined(parts), offsets) for parts, offsets in pairs]


class Tangents:
    """The `Linearisation` by a march that has ended, over the first `share` of the span of time.

    `nudges` are the εₖ. No condition binds the unknowns, so the rows of the `model` are zero.

    Attributes:
        fields: (fields, probes), their values.
        slopes: (fields, probes, unknowns), their sensitivities.
    """

    def __init__(self, march: TangentMarch, nudges: Array, share: float) -> None:
        self._space, self._nudges, self._accuracy = march.space, nudges, march.aim.accuracy or 0
        self._solutions = [march.solution, *march.neighbours]
        form, (first, last) = march.space.form, march.evolution.span
        probes = form.groups[0].probes(PROBES)
        probes["t"] = first + share * (probes["t"] - first)
        self.fields, self.slopes = self._linearised(form.fields, probes)
        self.model = np.zeros((1, len(nudges) + 1))
        self.readings: dict[str, Readings] = {}
        for name, group in observed(march.space).items():
            assert isinstance(group.source, dict)
            is_reached = ((group.source["t"] - first) / (last - first) <= share) | (share == 1)
            if is_reached.any():
                self.readings[name] = self._read(name, {x: c[is_reached] for x, c in group.source.items()})

    def _linearised(self, names: Sequence[str], points: Columns) -> tuple[Array, Array]:
        """The values, as (names, points), and their slopes, as (names, points, unknowns)."""
        problem = self._space.form.problem
        expressions, points = [problem.scope.values[n] for n in names], {x: points[x] for x in problem.inputs}
        own, *others = (np.stack(each.arrays(expressions, points)) for each in self._solutions)
        return own, np.stack([each - own for each in others], axis=-1) / self._nudges

    def _read(self, name: str, table: Columns) -> Readings:
        space, fields = self._space, self._space.form.fields
        [values], [slopes] = self._linearised([name], table)
        rows = np.linalg.qr(np.column_stack([slopes, values - table[OBSERVED]]), mode="r")
        amplitude = _amplitude(self.fields[fields.index(name)] if name in fields else values)
        truncation = np.linalg.norm(slopes * self._nudges, axis=0).max()
        return Readings(
            rows=space.team.agree(space.like.new_tensor(rows)).cpu().numpy(),
            count=len(values),
            amplitude=amplitude or _amplitude(table[OBSERVED]) or 1.0,
            doubt=DOUBT * self._accuracy * amplitude * len(values) ** 0.5 + truncation,
        )

    def size(self, change: Array) -> float:
        """The root mean square of a change at the probes, over the amplitude, for the worst field."""
        amplitudes = [
            _amplitude(f) or e for f, e in zip(self.fields, self._space.expected.tolist(), strict=True)
        ]
        sizes = np.sqrt(np.square(change).mean(axis=1)) / amplitudes
        return float(self._space.team.agree(self._space.like.new_tensor(sizes)).max())

    def field_errors(self, root: Array, noise: Mapping[str, float]) -> list[float]:
        return np.sqrt(np.square(self.slopes @ root).sum(axis=2).mean(axis=1)).tolist()

    def moved(self, step: Array) -> Patchwork:
        """The patches after this step of θ, to first order."""
        own, *others = (each.network.patchwork for each in self._solutions)
        assert own
        shares = (step / self._nudges).tolist()
        changes = (
            share * (each.weights - own.weights) for share, each in zip(shares, others, strict=True) if each
        )
        return replace(own, weights=own.weights + sum(changes))


def _amplitude(values: Array) -> float:
    """As `Operator.amplitudes` measures it."""
    return float(max(2 * values.std(), LEAST_AMPLITUDE * abs(values.mean())))
