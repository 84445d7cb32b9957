"""The loss terms of a problem, grouped by the points that they share."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import sympy

from hspinn_lightning.algebra.symbols import Partial, normal, partials, symbol
from hspinn_lightning.geometry.places import Boundary, Section
from hspinn_lightning.lifting.interfaces import Interface, interfaces
from hspinn_lightning.lifting.transmission import as_jump, within
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Columns, Cube, sample, sobol
from hspinn_lightning.problem.subdomains import NUDGE, InnerBoundary

OBSERVED = "observed[]"
REACH = 1e-4
"""In widths of the box: how far beside an interface to look for a part. It exceeds any gap between sides."""
Role = Literal["interior", "boundary", "initial", "observations"]


class Row(NamedTuple):
    """One residual. A term has one, except a soft periodic one, which has one for each derivative."""

    term: str
    kind: str
    residual: sympy.Expr
    typical: sympy.Expr | None = None  # if given, it stands for the residual where sizes are judged


@dataclass
class Group:
    """The residuals that are evaluated on the same points: those of a place, or of a table.

    With `wraps`, a residual is the difference between a point and its image on the opposite face. With
    `interface`, the points are moved onto that, and a residual is the difference between its sides.
    So it is on the border of a part.
    """

    problem: Problem
    role: Role
    source: Section | Boundary | InnerBoundary | Columns
    rows: list[Row] = field(default_factory=list)
    wraps: str | None = None
    interface: Interface | None = None

    @property
    def is_jump(self) -> bool:
        return bool(self.wraps or self.interface) or isinstance(self.source, InnerBoundary)

    def sides(self, points: Columns, gap: float) -> tuple[Columns, Columns]:
        """The two sets of points whose residuals are subtracted. `gap` is the least distance that counts."""
        if self.interface:
            return self.interface.sides(points, gap)
        if isinstance(self.source, InnerBoundary):
            step = (gap + 2 * NUDGE) * self.problem.region.widths.min()
            inner, outer = (
                points | {x: points[x] + sign * step * points[normal(x).name] for x in self.problem.space}
                for sign in (-1, 1)
            )
            return inner, outer
        assert self.wraps
        return points, points | {
            self.wraps: np.full_like(points[self.wraps], self.problem.domain[self.wraps][1])
        }

    def _sample(self, count: int, cube: Cube, random: np.random.Generator) -> Columns:
        assert not isinstance(self.source, dict)
        points = sample(self.problem, self.source, count, cube, random)
        return self.interface.project(points) if self.interface else points

    @cached_property
    def _finite(self) -> Columns | None:
        """All the points, if the group has a finite number of them."""
        if isinstance(self.source, dict):
            return self.source
        columns = self._sample(256, sobol, np.random.default_rng(0))
        distinct = np.unique(np.column_stack(list(columns.values())), axis=0)
        return dict(zip(columns, distinct.T, strict=True)) if len(distinct) <= 16 else None

    @property
    def is_finite(self) -> bool:
        return self._finite is not None

    def points(self, count: int, cube: Cube, random: np.random.Generator) -> Columns:
        """`count` points, or all of them if there are no more."""
        if self._finite is None:
            return self._sample(count, cube, random)
        size = len(next(iter(self._finite.values())))
        chosen = slice(None) if size <= count else random.choice(size, count, replace=False)
        return {name: column[chosen] for name, column in self._finite.items()}

    def probes(self, count: int) -> Columns:
        return self.points(count, sobol, np.random.default_rng(0))


def groups(problem: Problem, *, leave_out: Collection[str] = ()) -> list[Group]:
    """The equations, the conditions that are not left out, and the observations."""
    equations = list(_equations(problem))
    equations += [Row(name, "equation", residual) for name, residual in problem.hidden_equations.items()]
    by_place: dict[Section | Boundary | InnerBoundary, Group] = {}
    periodic = []
    for condition in problem.conditions:
        if condition.name in leave_out:
            continue
        if condition.place is None:
            assert condition.coordinate is not None
            periodic.append(_periodic(problem, condition.name, condition.coordinate))
            continue
        role: Role = "initial" if condition.kind in ("initial", "final") else "boundary"
        group = by_place.setdefault(condition.place, Group(problem, role, condition.place))
        row = Row(condition.name, condition.kind, condition.residual)
        if group.is_jump:
            row = row._replace(residual=as_jump(condition, problem), typical=condition.residual)
        group.rows.append(row)
    interior = Group(problem, "interior", Section(problem.region), equations)
    return [interior, *by_place.values(), *periodic, *_observations(problem)]


def _equations(problem: Problem) -> Iterator[Row]:
    """Outside its part, each equation holds one of that part's fields at zero."""
    factor, waiting = problem.scope.system.tempering(problem.domain), dict(problem.parts)
    for each in problem.equations:
        residual = each.residual
        if field := next((field for field, part in waiting.items() if part.name == each.part), None):
            residual += sympy.Piecewise((0, waiting.pop(field).inside), (symbol(field), True))
        yield Row(each.name, "equation", factor * residual, factor * each.typical)


def interface_groups(problem: Problem) -> Iterator[Group]:
    """The fluxes that must be continuous where a coefficient jumps."""
    for interface in interfaces(problem.local):
        rows = []
        for name, flux in interface.continuous:  # that of a part ends at its border
            jump = within(part, flux, REACH) if (part := problem.part_of(name)) else flux
            rows.append(Row(f"{name}_interface", "interface", jump, flux))
        if rows:
            yield Group(problem, "boundary", Section(problem.region), rows, interface=interface)


def _periodic(problem: Problem, name: str, x: str) -> Group:
    used = partials([equation.residual for equation in problem.equations], problem.fields)
    rows = [
        Row(name, "periodic", Partial(field, (x,) * order).symbol)
        for field in problem.fields
        for order in range(max([1, *(p.by.count(x) for p in used if p.field == field)]))
    ]
    return Group(problem, "boundary", Section(problem.region, ((x, problem.domain[x][0]),)), rows, wraps=x)


def _observations(problem: Problem) -> Iterator[Group]:
    table = problem.observations or {}
    for name in dict.fromkeys([*problem.fields, *problem.unknown_functions]):
        if name in table and (read := np.isfinite(table[name])).any():
            columns = {x: table[x][read] for x in problem.inputs} | {OBSERVED: table[name][read]}
            row = Row(f"observations_{name}", "observations", -symbol(OBSERVED) + problem.scope.values[name])
            yield Group(problem, "observations", columns, [row])
