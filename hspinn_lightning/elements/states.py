"""What the equations of a march do at the states that its data suggest, and whether they can form fronts."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import sympy
from sympy.core.relational import Relational

from hspinn_lightning.algebra.program import Function, Program
from hspinn_lightning.algebra.symbols import Partial, partials, symbol
from hspinn_lightning.elements.form import Form
from hspinn_lightning.geometry.places import Boundary
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.lifting.survey import switches
from hspinn_lightning.problem.balances import BalanceLaw, balance_of, through_fields
from hspinn_lightning.problem.sampling import sample, sobol

COUNT = 1024
"""Of the states, and of the values along a line in which a jump is looked for."""
NOTHING = 1e-6
"""A value below this share of the largest of its kind counts as zero."""

Ranges = Mapping[str, tuple[float, float]]


def can_widen(form: Form) -> bool:
    """Whether the equations are real, local, of first order in time and of at most second order in space."""
    problem, evolution = form.problem, form.evolution
    is_plain = not (form.integrals or problem.scope.complex or problem.parts or problem.sources)
    if not (evolution and evolution.order == 1 and form.box and is_plain and form.order <= 2):
        return False
    used = partials((row.residual for row in form.groups[0].rows), form.fields)
    is_square = len(problem.equations) == len(form.groups[0].rows) == len(form.fields)
    return is_square and all(p.by == ("t",) or "t" not in p.by for p in used)


class States:
    """Constant states at random places. Each field runs over the range of its initial and boundary values."""

    def __init__(self, form: Form) -> None:
        assert form.evolution
        self.form, self.evolution, self.fields, self._program = form, form.evolution, form.fields, Program()
        self._residuals = [row.residual for row in form.groups[0].rows]
        self._functions: dict[sympy.Basic, Function] = {}

    @cached_property
    def _places(self) -> dict[str, Array]:
        return dict(self.form.groups[0].probes(COUNT))

    @cached_property
    def ranges(self) -> Ranges:
        found = {field: self._range(field) for field in self.fields}
        if any(low < high for low, high in found.values()):
            return found
        scales = self.form.formulation.scales  # sources or fluxes drive it
        return {field: (low, low + scales[field].amplitude) for field, (low, _) in found.items()}

    def _range(self, field: str) -> tuple[float, float]:
        problem, start = self.form.problem, self._places | {"t": np.full(COUNT, self.evolution.span[0])}
        found = [self.values(self.evolution.initial.get(Partial(field), sympy.nan), start)]
        for each in problem.conditions:
            if isinstance(each.place, Boundary) and each.solved and each.solved[0] == Partial(field):
                points = sample(problem, each.place, COUNT // 4, sobol, np.random.default_rng(0))
                found.append(self.values(each.solved[1], points))
        values = _finite(np.concatenate(found), self.form.formulation.scales[field].offset)
        return float(values.min()), float(values.max())

    @cached_property
    def _columns(self) -> dict[str, Array]:
        """Some states lie at the very ends of the ranges, where coefficients tend to vanish."""
        shares = np.random.default_rng(0).uniform(-0.02, 1.02, (len(self.fields), COUNT)).clip(0, 1)
        pairs = zip(self.ranges.items(), shares, strict=True)
        return self._places | {f: low * (1 - share) + high * share for (f, (low, high)), share in pairs}

    def values(self, expression: sympy.Basic, columns: Mapping[str, Array] | None = None) -> Array:
        """At the states, or at other `columns`. Whatever those lack is zero."""
        if expression not in self._functions:
            self._functions[expression] = Function(expression, self._program)
        function, columns = self._functions[expression], columns or self._columns
        return function({**columns} | {name: 0.0 for name in function.inputs if name not in columns})

    def spread(self, expression: sympy.Expr) -> float:
        """The range of an expression over the states."""
        return float(np.ptp(_finite(self.values(expression))))

    def size(self, expression: sympy.Expr) -> float:
        """The same or, if the states leave it constant, the range that the fields' amplitudes suggest."""
        scales, width = self.form.formulation.scales, self.form.first_tree.widths.max()
        sizes = (
            abs(_finite(self.values(expression.diff(p.symbol)))).max()
            * scales[p.field].amplitude
            / width ** len(p.by)
            for p in partials(expression, self.fields)
        )
        return self.spread(expression) or float(sum(sizes)) or 1.0

    # Speeds and diffusivities

    def _slopes(self, by: Sequence[str]) -> Array:
        """(states, equations, fields): those of the residuals in one derivative of each field."""
        variables = [Partial(field, tuple(by)).symbol for field in self.fields]
        found = [[self.values(self._program.diff(each, v)) for v in variables] for each in self._residuals]
        return np.nan_to_num(np.moveaxis(np.array(found), 2, 0), posinf=0, neginf=0)

    def _rates(self, by: Sequence[str]) -> Array:
        """(states, fields, fields): A⁻¹B, for equations A u_t + B ∂u + … = 0."""
        return np.linalg.pinv(self._slopes("t")) @ self._slopes(by)

    @cached_property
    def speeds(self) -> Array:
        """For each state, that of its fastest signal."""
        return np.max([abs(np.linalg.eigvals(self._rates([x]))).max(axis=1) for x in self.form.box], axis=0)

    @cached_property
    def diffusivities(self) -> Array:
        """(states, fields), along the axis with the most."""
        first, last = self.evolution.span
        return np.max(
            [np.sign(first - last) * self._rates([x, x]).diagonal(0, 1, 2) for x in self.form.box], 0
        )

    @cached_property
    def _vanishes(self) -> np.ndarray:
        """(states, fields): whether a field lacks the diffusion that it has in other states."""
        return self.diffusivities < NOTHING * self.diffusivities.max(axis=0)

    @property
    def is_degenerate(self) -> bool:
        return bool(self._vanishes.any())

    @cached_property
    def is_hyperbolic(self) -> bool:
        """Whether signals travel, and some field that has a rate does not diffuse."""
        is_still = ~self.diffusivities.any(axis=0) & (np.array(self.evolution.orders) > 0)
        return bool(self.speeds.any() and is_still.any())

    @property
    def is_hyperbolic_system(self) -> bool:
        return self.is_hyperbolic and len(self.fields) > 1

    @cached_property
    def divergence(self) -> sympy.Expr:
        """Of λ = tr(S'⁻¹F')/fields, the mean speed of signals in a hyperbolic system whose S' is constant.

        In a gas, λ is the velocity. For other equations this is zero.
        """
        fields, total = list(map(symbol, self.fields)), sympy.S.Zero
        stored = sympy.Matrix([each.under["t"] for each in self.balances]).jacobian(fields)
        if self.is_hyperbolic_system and not stored.free_symbols and not stored.det().is_zero:
            for x in self.form.box:
                slopes = sympy.Matrix([each.under[x] for each in self.balances]).jacobian(fields)
                total += through_fields((stored.inv() * slopes).trace(), x, self.fields) / len(fields)
        return total.replace(sympy.DiracDelta, lambda *_: sympy.S.Zero)

    @cached_property
    def dry_and_wet(self) -> Ranges:
        """If a field neither diffuses nor travels at one end of its range: that end, and the other."""
        is_still = self._vanishes & (self.speeds <= NOTHING * self.speeds.max())[:, None]
        return {
            field: (dry, wet)
            for (field, ends), is_dry in zip(self.ranges.items(), is_still.T, strict=True)
            for dry, wet in (ends, ends[::-1])
            if dry != wet and is_dry[self._columns[field] == dry].all()
        }

    # Switches on the fields

    @cached_property
    def balances(self) -> list[BalanceLaw]:
        return [balance_of(each.text, self.form.problem) for each in self.form.problem.equations]

    @cached_property
    def _switches(self) -> list[sympy.Expr]:
        """Those of the fields. The chain rule drops a `where` between two constants, but a flux has it."""
        problem = self.form.problem
        written = [*self._residuals, *(flux.value for each in problem.equations for flux in each.fluxes)]
        return [each for whole in written for each in switches(whole) if partials(each, self.fields)]

    @property
    def has_switches(self) -> bool:
        return bool(self._switches)

    @property
    def is_backward(self) -> bool:
        """Whether diffusion runs backward. That problem is ill-posed, and no viscosity may hide it."""
        return bool((self.diffusivities < -NOTHING * abs(self.diffusivities).max(axis=0)).any())

    @cached_property
    def may_form_fronts(self) -> bool:
        tests = (_finite(self.values(each)) for each in self._switches)
        is_reached = any(each.min() <= NOTHING * np.ptp(each) >= -each.max() for each in tests)
        return (is_reached or self.is_degenerate or self.is_hyperbolic) and not self.is_backward

    @cached_property
    def stepped(self) -> list[sympy.Expr]:
        """What the equations differentiate, and might jump as a field passes some value."""
        under = (
            (each for balance in self.balances for each in balance.under.values()) if self._switches else ()
        )
        return [e for e in under if partials(e.atoms(Relational, sympy.sign, sympy.Heaviside), self.fields)]

    def jumps_within(self, ranges: Ranges) -> bool:
        """Whether it does so: on a fine grid of a field's values, one step far exceeds those beside it."""
        middle = {f: np.array((low + high) / 2) for f, (low, high) in ranges.items()}
        places = {x: column[:8, None] for x, column in self._places.items()}
        slopes = {Partial(f, (x,)).symbol.name: np.array(1.0) for f in self.fields for x in self.form.box}
        for field, (low, high) in ranges.items():
            line = {field: low + (high - low) * (np.arange(-2, COUNT + 2) + 0.5) / COUNT}
            for each in self.stepped:
                steps = abs(np.diff(self.values(each, places | middle | slopes | line)))
                beside = steps[:, :-2] + steps[:, 2:] + NOTHING * np.nansum(steps, axis=1, keepdims=True)
                if (steps[:, 1:-1] > 10 * beside).any():
                    return True
        return False


def _finite(values: Array, otherwise: float = 0.0) -> Array:
    return values[np.isfinite(values)] if np.isfinite(values).any() else np.array([otherwise])
