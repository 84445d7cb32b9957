"""A march's equations with every front widened, so that cells of a finite size can hold it.

Four things are added, and all vanish with the width w:

- A viscous flux -ν s²/(1 + s²) ∇S on what each equation stores, with ν ∝ w and s ∝ w |∇S|. It acts only where
  the gradient is as steep as in a front (von Neumann and Richtmyer 1950). Since it is a flux, shocks keep the
  speed of Rankine and Hugoniot, and an expansion opens as a fan. A system gets most of it where its
  signals converge, so that its contacts stay sharp.
- A ramp in place of each `where` on the fields, and of each in the initial state of a hyperbolic problem.
- A floor ν₀ ∝ w under a diffusivity D that vanishes: √(D² + ν₀²) takes its place. That rounds the kink at
  the edge of dry ground, and stays positive where a polynomial undershoots.
- A cutoff of the sources on dry ground, which would make the ripples ahead of a front grow.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial

import numpy as np
import sympy
from torch import Tensor

from hspinn_lightning.algebra.softening import FLOOR, Softener, blended, ramp
from hspinn_lightning.algebra.symbols import IfPositive, Partial, partials, symbol
from hspinn_lightning.ansatz.patchwork import Patchwork
from hspinn_lightning.elements.continuity import across_face, order_along
from hspinn_lightning.elements.first_mesh import SLENDER
from hspinn_lightning.elements.form import Form
from hspinn_lightning.elements.kernels import Residuals
from hspinn_lightning.elements.mesh import Mesh
from hspinn_lightning.elements.space import Space
from hspinn_lightning.elements.states import States
from hspinn_lightning.elements.tree import Cell
from hspinn_lightning.geometry.surfaces import Array, Mask
from hspinn_lightning.loss.terms import Group
from hspinn_lightning.problem.balances import BalanceLaw, through_fields

DEGREES = {1: (6, 3), 2: (3, 2), 3: (3, 2)}
"""By dimension: the degree, and the stages of a window. High orders gain nothing at a front."""
VISCOSITY = 0.08
"""ν, over the width times the speed of signals. A shock of Burgers' equation is then about one width wide."""
IN_SHOCKS, BESIDE_SHOCKS = 0.3, 0.03
"""The same in a system whose shocks can be told from its contacts and fans."""
DAMPING = 0.003
"""The same everywhere in a hyperbolic problem, where nothing else damps the ripples that a shock leaves."""
LEAST_DIFFUSIVITY = 0.05
"""ν₀, in the same units."""
STEEP = 2.0
"""s, where what is stored changes by its whole range within one width."""
RAMP, RAMP_AT_JUMP = 0.25, 2.0
"""A ramp's share of its argument's range, over the width's share of the box. Cells must resolve a jump's."""
UNDERSHOOT = 0.1
"""A diffusivity that is more negative than this share of its range stays so: that problem is ill-posed."""


class FrontForm(Form):
    """`width` is that of a front, over the longest side of the box. `length` is the same in its units."""

    def __init__(self, states: States, width: float) -> None:
        super().__init__(states.form.formulation, states.form.weights)
        (first, last), longest = states.evolution.span, float(self.first_tree.widths.max())
        self.states, self.width, self.length = states, width, width * longest
        self._forward = int(np.sign(last - first))
        # A front that diffusion drives is taken to cross half the box in the span.
        drift = 0 if states.is_hyperbolic else longest / abs(last - first) / 2
        self.speed = max(float(np.quantile(states.speeds, 0.95 if states.is_hyperbolic else 0.5)), drift)
        self.speed = self.speed or float(states.speeds.max())
        # A change of phase starts as √t, so it is faster and steeper early on by this factor.
        around = {
            f: (low - 2 * (high - low), high + 2 * (high - low)) for f, (low, high) in states.ranges.items()
        }
        has_jump = states.jumps_within(around)
        self._early = ((symbol("t") - first) / (last - first) + width**2) ** -0.5 if has_jump else sympy.S.One
        share = (RAMP_AT_JUMP if has_jump else RAMP) * width * self._early
        self._softened = Softener(self.fields, share, states.size)
        if states.is_hyperbolic:
            initial = {field: self._ramped(each) for field, each in states.evolution.initial.items()}
            self.evolution = states.evolution._replace(initial=initial)

    def _ramped(self, start: sympy.Expr) -> sympy.Expr:
        """An initial state without jumps: a polynomial overshoots them, perhaps to a negative depth."""
        states = self.states
        start = start.subs(symbol("t"), states.evolution.span[0])
        found = blended(start, lambda test: self.width * states.size(test))
        return found if np.isfinite(states.values(found)).all() else start

    def is_wide(self, widths: Array) -> Mask:
        """Whether a cell of such widths may still be halved."""
        return widths > 1.5 * self.length

    def is_finest(self, mesh: Mesh) -> Mask:
        return np.count_nonzero(self.is_wide(mesh.high - mesh.low), axis=1) == 0

    @cached_property
    def balances(self) -> list[BalanceLaw]:
        """With all that is added."""
        soft = [each.mapped(self._softened) for each in self.states.balances]
        gradients = [{x: through_fields(each.under["t"], x, self.fields) for x in self.box} for each in soft]
        ranges = [self.states.spread(each.under["t"]) for each in soft]
        squares = [
            (STEEP * self.length / size * slope) ** 2
            for own, size in zip(gradients, ranges, strict=True)
            for slope in (own.values() if size else ())
        ]
        steepness, shock = 1 - 1 / sympy.Add(1, *squares), self._compression
        share = VISCOSITY * steepness if shock == 0 else BESIDE_SHOCKS * steepness + IN_SHOCKS * shock
        share += DAMPING * self.states.is_hyperbolic
        viscosity = self._forward * share * self.length * self.speed * self._early
        return [
            BalanceLaw(
                each.under | {x: each.under[x] - viscosity * own[x] + self._floor(each, x) for x in self.box},
                self._cut_off(each.rest),
            )
            for each, own in zip(soft, gradients, strict=True)
        ]

    @property
    def _compression(self) -> sympy.Expr:
        """κ/(1 + κ), where κ = -w div λ / speed is positive: in a shock, but not in a fan or at a contact."""
        divergence = self.states.divergence
        if divergence == 0:
            return divergence
        kappa = -self._forward * self.length / self.speed * self._softened(divergence)
        return 1 - 1 / (1 + IfPositive(kappa, kappa, 0))

    def _cut_off(self, rest: sympy.Expr) -> sympy.Expr:
        """With a source that vanishes at a dry level switched off within a share w of the range from it.

        That holds only where the field starts at that very level, so a small seed still grows.
        """
        states = self.states
        source = rest.xreplace({p.symbol: sympy.S.Zero for p in partials(rest, self.fields) if p.by})
        share = sympy.S.One
        for field, (dry, wet) in states.dry_and_wet.items():
            start = states.evolution.initial.get(Partial(field))
            if start is not None and not states.values(source.subs(symbol(field), dry)).any():
                start = start.subs(symbol("t"), states.evolution.span[0])
                depth = (symbol(field) - dry) / (wet - dry)
                share *= IfPositive((start - dry) / (wet - dry), 1, ramp(depth / self.width))
        return rest + (share - 1) * source

    def _floor(self, balance: BalanceLaw, x: str) -> sympy.Expr:
        """The flux that turns a diffusivity D along x into √(D² + ν₀²)."""
        flux = sympy.S.Zero
        for field in self.fields if self.states.is_degenerate else ():
            slope, rate = Partial(field, (x,)).symbol, Partial(field, ("t",)).symbol
            conduction = balance.under[x].diff(slope) + balance.rest.diff(Partial(field, (x, x)).symbol)
            capacity = balance.under["t"].diff(symbol(field)) + balance.rest.diff(rate)
            if capacity != 0 and partials(conduction, self.fields):
                sign = self._forward * int(np.sign(np.nanmean(self.states.values(capacity))))
                size = self.states.size(conduction)
                own = IfPositive(
                    UNDERSHOOT * size - sign * conduction, -sign * conduction, -UNDERSHOOT * size
                )
                least = LEAST_DIFFUSIVITY * self.length * self.speed * capacity
                flux -= sign * slope * (sympy.sqrt(own**2 + least**2 + (FLOOR * size) ** 2) - own)
        return flux

    @cached_property
    def groups(self) -> list[Group]:
        """Cut cells take the equations from here, with the chain rule. Whole cells take the `balances`."""
        plain = self.states.form.groups
        residuals = [[each.expanded(self.fields) for each in self.balances]]
        residuals += [[self._softened(row.residual) for row in group.rows] for group in plain[1:]]
        return [
            replace(group, rows=[row._replace(residual=e) for row, e in zip(group.rows, own, strict=True)])
            for group, own in zip(plain, residuals, strict=True)
        ]

    @cached_property
    def is_linear(self) -> bool:
        return False

    @cached_property
    def across_faces(self) -> list[Residuals]:
        """The viscosity makes an equation of first order one of second."""
        found, stored = [], partials((each.under["t"] for each in self.states.balances), self.fields)
        for x in self.box:
            rows, conserved_only = across_face(self.formulation, x)
            lacking = [
                Partial(field, (x,) * order).symbol
                for field, _ in stored
                for order in range(order_along(self.formulation, field, [x]), 2)
            ]
            found.append(self.residuals([*lacking, *map(self._softened, rows)], conserved_only))
        return found


@dataclass(frozen=True, eq=False)
class FrontSpace(Space):
    """Its smallest cells are as wide as a front."""

    form: FrontForm

    @classmethod
    def beside(cls, space: Space, form: FrontForm) -> "FrontSpace":
        degree, stages = DEGREES[len(form.box)]
        own = {each.name: getattr(space, each.name) for each in fields(space)}
        own.update(form=form, degree=degree, stages=stages, tree=form.first_tree)
        return cls(**own)

    @cached_property
    def is_diagonalised(self) -> bool:
        """Where a front passes, the coefficients change too much within a window to be frozen."""
        return False

    def patchwork(self, coefficients: Tensor, ends: Sequence[float] = (), jumps: float = 0.0) -> Patchwork:
        return replace(super().patchwork(coefficients, ends, jumps), front_width=self.form.width)

    @property
    def is_finest(self) -> Mask:
        return self.form.is_finest(self.mesh)

    def halved(self, marked: Mask) -> Space:
        """With the marked cells split along their long axes, unless they are of the smallest."""
        leaves = {self.mesh.leaves[leaf] for leaf in self.mesh.leaf[marked]}

        def split(cell: Cell) -> Cell:
            is_long = self.form.is_wide(cell.widths) & (cell.widths * SLENDER > cell.widths.max())
            for axis in np.flatnonzero(is_long).tolist():
                cell = cell.mapped(partial(self.form.corners.halved, axis=axis))
            return cell

        return self.on(self.tree.mapped(lambda leaf: split(leaf) if leaf in leaves else leaf))

    def ahead(self, tree: Cell, has_front: Mask) -> Space:
        """On a tree, with the smallest cells also beside those of this space that hold a front.

        Further cells grow with their distance from it.
        """
        low, high = self.mesh.low[has_front], self.mesh.high[has_front]

        def split(cell: Cell) -> Cell:
            reach = max(0.9 * self.form.length, cell.widths.max() / 4)
            is_near = ((low - reach < cell.high) & (high + reach > cell.low)).all(axis=1).any()
            if is_near and self.form.is_wide(cell.widths).any():
                return self.form.corners.halved(cell, int(cell.widths.argmax()))
            return cell

        return self.on(tree.grown(split))
