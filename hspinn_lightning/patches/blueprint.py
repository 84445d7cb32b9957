"""What the patches need to know of a problem, whatever their cells are."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import sympy

from hspinn_lightning.algebra.symbols import Index, Partial, normal, partials, symbol
from hspinn_lightning.geometry.places import Boundary, Section
from hspinn_lightning.geometry.quadrature import Level, corners
from hspinn_lightning.lifting.interfaces import Interface, interfaces
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.loss.nodes import as_level
from hspinn_lightning.loss.terms import Group
from hspinn_lightning.patches.breaks import all_switches, layers, planes
from hspinn_lightning.patches.programs import Liftings, Residuals
from hspinn_lightning.patches.tree import Cell
from hspinn_lightning.problem.integrals import Integral

MOST_CORNERS = 64
LONGEST = 16
"""The most cells that a slender box starts with along its length."""


class Blueprint:
    """An initial-value problem is marched: its tree divides space alone. Otherwise time is an axis too."""

    def __init__(self, formulation: Formulation, weights: Mapping[str, float] | None = None) -> None:
        self.weights = weights  # of the loss terms, if the user fixed them
        self.formulation, self.problem = formulation, formulation.problem
        self.fields = list(self.problem.fields)
        self._stated = [g for g in formulation.groups if not g.is_jump and g.rows[0].kind != "regulariser"]
        self._residuals: dict[tuple[sympy.Expr, ...], Residuals] = {}
        self._liftings: dict[tuple[Index, ...], Liftings] = {}
        self._switches = all_switches(self.problem)

    def residuals(self, expressions: Sequence[sympy.Expr], moments_only: int = 0) -> Residuals:
        if (key := tuple(expressions)) not in self._residuals:
            self._residuals[key] = Residuals(self.formulation.ansatz, key, moments_only)
        return self._residuals[key]

    def liftings(self, indices: Sequence[Index]) -> Liftings:
        if (key := tuple(indices)) not in self._liftings:
            self._liftings[key] = Liftings(self.formulation.ansatz, key)
        return self._liftings[key]

    @cached_property
    def time_orders(self) -> list[int]:
        """For each field, its highest derivative in time."""
        used = partials(
            (r.residual for g in self._stated if g.role != "initial" for r in g.rows), self.fields
        )
        return [max((p.by.count("t") for p in used if p.field == f), default=0) for f in self.fields]

    @cached_property
    def start(self) -> dict[Partial, sympy.Expr]:
        """The whole state at one end of the span of time; empty if the problem ties its times together."""
        problem = self.problem
        if "t" not in problem.domain or "t" in problem.periodic or problem.unknowns or problem.observations:
            return {}
        timed = [c for c in problem.conditions if isinstance(c.place, Section) and "t" in dict(c.place.fixed)]
        cases: dict[Partial, list[tuple[sympy.Expr, sympy.Basic]]] = {}
        for each in timed:
            assert isinstance(each.place, Section)
            if each.kind != timed[0].kind or each.kind == "point" or each.name in self.formulation.exact:
                return {}
            if each.solved:
                cases.setdefault(each.solved[0], []).append((each.solved[1], each.place.where))
        needed = [
            Partial(f, ("t",) * n)
            for f, k in zip(self.fields, self.time_orders, strict=True)
            for n in range(k)
        ]
        is_tied = any("t" in dict(getattr(each.place, "fixed", ())) for each in problem.integrals.values())
        is_moving = any(each.length.has(symbol("t")) for each in self.curved)
        if is_tied or is_moving or not all(self._covers(cases.get(each, [])) for each in needed):
            return {}
        return {each: sympy.Piecewise(*cases[each][:-1], (cases[each][-1][0], True)) for each in needed}

    def _covers(self, cases: Sequence[tuple[sympy.Expr, sympy.Basic]]) -> bool:
        nowhere = sympy.Not(sympy.Or(*(where for _, where in cases)))
        return nowhere == sympy.false or bool(cases) and not Section(self.problem.region, (), nowhere).share

    @property
    def marches(self) -> bool:
        return bool(self.start)

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time of the march."""
        first, last = self.problem.domain["t"]
        return (first, last) if self.problem.evolves else (last, first)

    @cached_property
    def box(self) -> dict[str, tuple[float, float]]:
        return {x: ends for x, ends in self.problem.domain.items() if x != "t" or not self.marches}

    @cached_property
    def groups(self) -> list[Group]:
        return [group for group in self._stated if not (self.marches and group.role == "initial")]

    @cached_property
    def is_linear(self) -> bool:
        stated = [[row.residual for row in group.rows] for group in self.groups]
        return all(
            self.residuals(each).is_linear
            for each in (*stated, *([i.integrand] for i in self.integrals.values()))
        )

    @cached_property
    def integrals(self) -> dict[str, Integral]:
        """Those of the terms, each after the ones that stand under it."""

        def within(expressions: Iterable[sympy.Expr]) -> Iterator[tuple[str, Integral]]:
            for name, integral in self.problem.integrals_in(expressions).items():
                yield from within([integral.integrand])
                yield name, integral

        return dict(within([row.residual for group in self.groups for row in group.rows]))

    @cached_property
    def masked_places(self) -> list[tuple[int, Boundary | Section]]:
        """A field's position, and a place where its mask vanishes."""
        return [
            (self.fields.index(each.solved[0].field), each.place)
            for each in self.problem.conditions
            if each.name in self.formulation.exact and each.solved and each.place
        ]

    @cached_property
    def breaks(self) -> dict[str, list[float]]:
        """For each coordinate, the values at which data are switched."""
        return {name: planes(self.problem, name, self._switches) for name in self.problem.domain}

    @cached_property
    def curved(self) -> list[Interface]:
        """The interfaces that no face of a cell can follow. They divide cells instead."""
        if all(len(switch.free_symbols) == 1 for switch in self._switches):
            return []
        return [each for each in interfaces(self.problem.local) if len(each.length.free_symbols) > 1]

    @cached_property
    def levels(self) -> list[Level]:
        return [as_level(self.problem, each.length) for each in self.curved]

    @cached_property
    def switches(self) -> list[Level]:
        """The functions whose signs tell which data hold at a point."""
        return [*self.levels, *(as_level(self.problem, each) for each in self._switches)]

    @cached_property
    def stiffness(self) -> Level | None:
        """Where materials meet, the coefficient of the highest derivative in their flux."""
        fluxes = [flux.value for equation in self.problem.equations for flux in equation.fluxes]
        if not fluxes or not any(group.interface for group in self.formulation.groups):
            return None
        used = partials(fluxes[0], self.fields)
        return (
            as_level(self.problem, self.at_rest(fluxes[0].diff(max(used, key=lambda p: len(p.by)).symbol)))
            if used
            else None
        )

    def at_rest(self, expression: sympy.Expr) -> sympy.Expr:
        """With a typical constant for each field, and the first guesses for the unknowns."""
        values = {f: scale.offset + 0.3 * scale.amplitude for f, scale in self.formulation.scales.items()}
        state = {p.symbol: 0 if p.by else values[p.field] for p in partials(expression, self.fields)}
        state |= {symbol(name): guess for name, guess in self.problem.local.unknowns.items()}
        return expression.xreplace({name: sympy.Float(value) for name, value in state.items()})

    def _order(self, field: str, names: Sequence[str]) -> int:
        used = partials((row.residual for row in self._stated[0].rows), [field])
        return max((sum(x in names for x in each.by) for each in used), default=0)

    @property
    def order(self) -> int:
        """Of the equations, along the tree's axes."""
        return max(self._order(field, list(self.box)) for field in self.fields)

    def _fluxes(self, field: str, names: Sequence[str], interface: Interface | None) -> range:
        """The orders of a field's derivatives that are continuous across a surface."""
        order = self._order(field, names)
        return range(min(order, interface.power) if interface and interface.continuous else order)

    @cached_property
    def across_faces(self) -> list[Residuals]:
        """For each axis, what must not jump across a face. Where materials meet, that is the flux."""
        found = []
        for x in self.box:
            flat = (g.interface for g in self.formulation.groups if g.interface)
            interface = next((each for each in flat if each.length.free_symbols == {symbol(x)}), None)
            rows = [Partial(f, (x,) * n).symbol for f in self.fields for n in self._fluxes(f, [x], interface)]
            rows += [flux for _, flux in interface.continuous] if interface else []
            along = list(self._along_face(x))
            found.append(self.residuals([*rows, *along], len(along)))
        return found

    def _along_face(self, x: str) -> Iterator[sympy.Expr]:
        """A traction holds the derivatives along the face too, so force and torque balance only with them."""
        for field in self.fields if len(self.fields) > 1 and x != "t" else ():
            if self._order(field, [x]) > 1:
                yield from (Partial(field, (y,)).symbol for y in self.problem.space if y != x)

    @cached_property
    def across_interfaces(self) -> list[Residuals]:
        def slope(field: str, order: int) -> sympy.Expr:
            terms = [(sympy.S.One, Partial(field))]
            for _ in range(order):
                terms = [(k * normal(x), partial.along(x)) for k, partial in terms for x in self.box]
            return sympy.Add(*(k * partial.symbol for k, partial in terms))

        return [
            self.residuals(
                [slope(f, n) for f in self.fields for n in self._fluxes(f, list(self.box), each)]
                + [flux for _, flux in each.continuous]
            )
            for each in self.curved
        ]

    @cached_property
    def _corners(self) -> np.ndarray:
        """(corners, axes), with NaN along time."""
        found = corners(self.problem.region)
        table = np.full((len(found), len(self.box)), np.nan)
        table[:, [k for k, x in enumerate(self.box) if x != "t"]] = found.reshape(
            len(found), len(self.problem.space)
        )
        return table[: MOST_CORNERS if len(found) <= MOST_CORNERS else 0]

    def is_corner(self, points: np.ndarray) -> np.ndarray:
        """(..., axes) → whether the region turns there, or planes of the box and of the data meet."""
        ends = [[*self.box[x], *self.breaks[x]] for x in self.box]
        on_planes = np.all([np.isin(points[..., axis], each) for axis, each in enumerate(ends)], axis=0)
        return on_planes | (abs(points[..., None, :] - self._corners) <= 0).all(axis=-1).any(axis=-1)

    def halved(self, cell: Cell, axis: int) -> Cell:
        """Split through a corner of the region if one is near the middle: cells then close in on it."""
        inside = ~((self._corners < cell.low) | (self._corners > cell.high)).any(axis=1)
        offsets = abs((self._corners[inside, axis] - cell.low[axis]) / cell.widths[axis] - 0.5)
        near = np.flatnonzero(offsets < 0.35)
        return cell.split(
            axis, self._corners[inside, axis][near[offsets[near].argmin()]] if len(near) else None
        )

    @cached_property
    def first_tree(self) -> Cell:
        """Cut wherever data break, in two along each axis, and into cells that are not slender."""
        root = Cell(tuple(low for low, _ in self.box.values()), tuple(high for _, high in self.box.values()))
        masks = [each for each in self.formulation.lifted.mask.values() if not each.has(symbol("t"))]
        breaks = [sorted({*self.breaks[x], *layers(self.problem, x, masks)}) for x in self.box]
        in_space = [width for x, width in zip(self.box, root.widths, strict=True) if x != "t"]
        side = max(min(in_space, default=0) / 2, max(in_space, default=0) / LONGEST)
        longest = np.array(
            [w / 2 if x == "t" else min(side, w / 2) for x, w in zip(self.box, root.widths, strict=True)]
        )

        def divided(cell: Cell) -> Cell:
            excess = cell.widths / longest
            for axis in np.argsort(-excess, kind="stable").tolist():
                if inner := [at for at in breaks[axis] if cell.low[axis] < at < cell.high[axis]]:
                    return cell.split(axis, inner[len(inner) // 2])
            return self.halved(cell, int(excess.argmax())) if (excess > 1.6).any() else cell

        return root.grown(divided)
