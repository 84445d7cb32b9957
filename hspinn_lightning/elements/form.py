"""The terms of the least-squares functional as expressions, whatever the mesh."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import sympy

from hspinn_lightning.algebra.symbols import Index, partials
from hspinn_lightning.elements.continuity import across_face, across_interface, order_along
from hspinn_lightning.elements.evolution import evolution_of
from hspinn_lightning.elements.first_mesh import Corners, first_tree
from hspinn_lightning.elements.kernels import Liftings, Residuals
from hspinn_lightning.elements.materials import Materials, fixed_switches
from hspinn_lightning.elements.tree import Cell
from hspinn_lightning.geometry.places import Boundary, Section
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.loss.terms import Group
from hspinn_lightning.problem.integrals import Integral


class Form:
    """A problem as the elements see it.

    An initial-value problem has an `evolution`. It is marched, and its tree divides space alone. In any other
    problem time is one more axis of the tree. `box` holds those axes. `weights` are the factors on the loss
    terms, if the user fixed them.
    """

    def __init__(self, formulation: Formulation, weights: Mapping[str, float] | None = None) -> None:
        self.formulation, self.problem, self.weights = formulation, formulation.problem, weights
        self.fields, self.materials = list(self.problem.fields), Materials(formulation)
        # Jumps are terms on the faces of the cells instead.
        self._stated = [g for g in formulation.groups if not g.is_jump and g.rows[0].kind != "regulariser"]
        self.evolution = (
            evolution_of(formulation, self._stated, self.materials) if self._may_march() else None
        )
        self.box = {x: ends for x, ends in self.problem.domain.items() if x != "t" or not self.evolution}
        self._residuals: dict[tuple[sympy.Expr, ...], Residuals] = {}
        self._liftings: dict[tuple[Index, ...], Liftings] = {}

    def _may_march(self) -> bool:
        """Unknowns and readings tie all times together."""
        return not (self.problem.unknowns or self.problem.observations)

    def residuals(self, expressions: Sequence[sympy.Expr], conserved_only: int = 0) -> Residuals:
        """Compiled once for all meshes."""
        if (key := tuple(expressions)) not in self._residuals:
            self._residuals[key] = Residuals(self.formulation.ansatz, key, conserved_only)
        return self._residuals[key]

    def liftings(self, indices: Sequence[Index]) -> Liftings:
        """Likewise."""
        if (key := tuple(indices)) not in self._liftings:
            self._liftings[key] = Liftings(self.formulation.ansatz, key)
        return self._liftings[key]

    @cached_property
    def groups(self) -> list[Group]:
        """The equations, then the conditions and readings. The start of a march is no term: it is given."""
        return [group for group in self._stated if not (self.evolution and group.role == "initial")]

    @cached_property
    def across_faces(self) -> list[Residuals]:
        """For each axis, what is continuous across the faces of cells."""
        return [self.residuals(*across_face(self.formulation, x)) for x in self.box]

    @cached_property
    def across_interfaces(self) -> list[Residuals]:
        """The same for each curved interface."""
        return [
            self.residuals(*across_interface(self.formulation, each, list(self.box)))
            for each in self.materials.curved
        ]

    @cached_property
    def integrals(self) -> dict[str, Integral]:
        """Those in the terms, each after the ones that stand inside it."""

        def within(expressions: Iterable[sympy.Expr]) -> Iterator[tuple[str, Integral]]:
            for name, integral in self.problem.integrals_in(expressions).items():
                yield from within([integral.integrand])
                yield name, integral

        return dict(within([row.residual for group in self.groups for row in group.rows]))

    @cached_property
    def is_linear(self) -> bool:
        terms = [[row.residual for row in group.rows] for group in self.groups]
        integrands = [[each.integrand] for each in self.integrals.values()]
        return all(self.residuals(each).is_linear for each in (*terms, *integrands))

    @cached_property
    def order(self) -> int:
        """Of the equations, along the tree's axes."""
        return max(order_along(self.formulation, field, list(self.box)) for field in self.fields)

    @cached_property
    def dissipates(self) -> bool:
        """Whether a march damps its short waves: what has a rate diffuses, or does not move at all."""
        for row in self.groups[0].rows:
            used = partials(row.residual, self.fields)
            rated, moving = {p.field for p in used if "t" in p.by}, [p for p in used if set(p.by) - {"t"}]
            if rated and moving and not any(p.field in rated and len(p.by) % 2 == 0 for p in moving):
                return False
        return self.evolution is not None and self.evolution.order == 1

    @cached_property
    def starts_rough(self) -> bool:
        """Whether the initial state of a march may have a kink or a jump."""
        return bool(self.evolution and fixed_switches(self.problem, self.evolution.initial.values()))

    @cached_property
    def masked_places(self) -> list[tuple[int, Boundary | Section]]:
        """Pairs of a field's position and a place where its mask vanishes."""
        return [
            (self.fields.index(each.solved[0].field), each.place)
            for each in self.problem.conditions
            if each.name in self.formulation.exact
            and each.solved
            and isinstance(each.place, Boundary | Section)
        ]

    @cached_property
    def corners(self) -> Corners:
        return Corners(self.problem, self.box, self.materials)

    @cached_property
    def first_tree(self) -> Cell:
        return first_tree(self.formulation, self.box, self.materials, self.corners)
