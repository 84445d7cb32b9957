"""What moves with the parameters, read from a problem into a `Motion`; and the ranges that are refused."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import permutations

import numpy as np
import sympy
import torch

from hspinn_lightning.algebra.expressions import Reader
from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.algebra.syntax import parse
from hspinn_lightning.elements.materials import planes as planes_of
from hspinn_lightning.errors import InputError
from hspinn_lightning.families.motion import Motion, Pull
from hspinn_lightning.geometry.places import Boundary, Section
from hspinn_lightning.lifting.survey import switches
from hspinn_lightning.problem.distributions import extremes, member_text
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.regions import read_shapes
from hspinn_lightning.problem.spec import as_text, blame

POINTS = 4096
SAME = 1e-9
"""Planes that are closer than this share of the box are one."""
NARROW = "Narrow the ranges, or solve the family in parts."


def motion_of(problem: Problem) -> Motion | None:
    """None if nothing moves. Raises `InputError` if something does that the map cannot follow."""
    if "motion" not in problem.findings:
        problem.findings["motion"] = _Borders(problem).motion()
    return problem.findings["motion"]


class _Borders:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.reader = problem, Reader(problem.scope)
        self.middle = {name: each.middle for name, each in problem.distributions.items()}
        self.coordinates, self.parameters = (set(map(symbol, each)) for each in (problem.domain, self.middle))
        self.planes = {x: [self._read(end) for end in problem.spec["domain"][x]] for x in problem.domain}
        self.outlines: list[Pull] = []
        table = Section(problem.region).sample(POINTS)[0]
        self.points = dict(zip(problem.domain, table.T, strict=True))

    def _read(self, text: str | float) -> sympy.Expr:
        return self.reader.scalar(parse(as_text(text)))

    def _at_middle(self, expression: sympy.Expr) -> sympy.Expr:
        return sympy.sympify(expression).xreplace(self.problem.scope.standing)

    def motion(self) -> Motion | None:
        problem = self.problem
        every = [each for each in _switches(problem, *problem.scope.borders) if self._is_border(each)]
        moving = [each for each in every if each.free_symbols & self.parameters]
        if not moving and not problem.moving:
            return None
        for switch in moving:
            self._add_border(switch)
        for name, entry in (problem.spec.get("shapes") or {}).items():
            with blame(f"shapes.{name}", entry if isinstance(entry, str) else name):
                self._add_shape(name, entry)
        self._add_still([each for each in every if each not in moving])
        used = {
            s.name
            for own in (*self.planes.values(), *(each.numbers for each in self.outlines))
            for e in own
            for s in e.free_symbols
        }
        middle = {name: value for name, value in self.middle.items() if name in used} or self.middle
        return Motion({x: self._ordered(x) for x in self.planes}, self.outlines, middle, problem.periodic)

    def _is_border(self, switch: sympy.Expr) -> bool:
        """Whether it is one of the data alone, and changes its sign within some member's region."""
        own = switch.free_symbols
        if not own & self.coordinates or not own <= self.coordinates | self.parameters:
            return False
        members = extremes({p: d for p, d in self.problem.distributions.items() if symbol(p) in own}, 8)
        function = Function(switch)
        signs = (function(self.points | each) > 0 for each in [self.middle, *members])
        return any(0 < each.mean() < 1 for each in signs)

    def _add_border(self, switch: sympy.Expr) -> None:
        """A plane across a coordinate, or an ellipsoid whose axes are coordinates."""
        axes = [symbol(x) for x in self.problem.domain if switch.has(symbol(x))]
        with suppress(sympy.PolynomialError):
            polynomial = sympy.Poly(switch, *axes, domain="EX")
            rest, a, b = (
                polynomial.coeff_monomial(1),
                *([polynomial.coeff_monomial(x**n) for x in axes] for n in (2, 1)),
            )
            if len(axes) == 1 and polynomial.total_degree() == 1:
                self.planes[axes[0].name].append(-rest / b[0])
                return
            if all(a) and all(sum(each) == max(each) <= 2 for each in polynomial.monoms()):
                centre = [-q / (2 * p) for p, q in zip(a, b, strict=True)]
                squares = [(sum(q * c**2 for q, c in zip(a, centre, strict=True)) - rest) / p for p in a]
                if all(self._at_middle(each) > 0 for each in squares):
                    self._add_round([x.name for x in axes], centre, list(map(sympy.sqrt, squares)), 1)
                    return
        raise InputError(
            "parameters: A border that moves must be a plane such as x < a, a circle or a sphere. "
            "Declare any other under `shapes`, and write where(in NAME, a, b)."
        )

    def _add_round(
        self, axes: list[str], centre: list[sympy.Expr], radii: list[sympy.Expr], side: int
    ) -> None:
        if len(axes) == 1:
            self.planes[axes[0]] += [centre[0] - radii[0], centre[0] + radii[0]]
        else:
            self.outlines.append(Pull("round", tuple(axes), (*centre, *radii), side))

    def _add_shape(self, name: str, entry: object) -> None:
        if not isinstance(entry, str):
            raise InputError("A shape from a file cannot stand in a region that moves. Use built-in shapes.")
        problem, node = self.problem, parse(entry)
        space, shape = list(problem.space), read_shapes(problem.spec, problem.scope)[name]
        if shape.dimension != len(space):
            return
        given: list = [self.reader.value(each) for each in node.args]
        side = 1 if shape.inside(np.column_stack([self.points[x] for x in space])).any() else -1
        if node.text in ("rectangle", "cuboid"):
            for x, *ends in zip(space, *given, strict=True):
                self.planes[x] += ends
        elif node.text == "polygon":
            z = np.array([complex(*(float(self._at_middle(each)) for each in corner)) for corner in given])
            side *= int(np.sign((z.conj() * np.roll(z, -1)).imag.sum()))
            edges = zip(given, [*given[1:], given[0]], strict=True)
            self.outlines += [Pull("edge", tuple(space), (*a, *b), side) for a, b in edges if a != b]
        elif node.text == "cylinder":
            across = [k for k in range(3) if given[0][k] == given[1][k]]
            if len(across) != 2:
                raise InputError(
                    "In a region that moves, a cylinder lies along a coordinate. Turn the region."
                )
            self.planes[space[3 - sum(across)]] += [end[3 - sum(across)] for end in given[:2]]
            self._add_round([space[k] for k in across], [given[0][k] for k in across], [given[2]] * 2, side)
        else:
            radii = given[1] if isinstance(given[1], tuple) else [given[1]] * len(space)
            self._add_round(space, list(given[0]), list(radii), side)

    def _add_still(self, found: list[sympy.Expr]) -> None:
        """The border of a shape is among these in numbers, and moves all the same. Another member tells."""
        problem = self.problem
        if found and problem.spec.get("shapes"):
            nearby = {name: float(each.value(0.01)) for name, each in problem.distributions.items()}
            others = set(_switches(problem.member(nearby)))
            found = [each for each in found if each in others]
        for x in problem.domain:
            self.planes[x] += map(sympy.Float, planes_of(problem, x, found))
        width = float(np.ptp(next(iter(problem.domain.values()))))
        for each in (each for each in found if len(each.free_symbols) > 1):
            axes = tuple(x for x in problem.domain if each.has(symbol(x)))
            level = each * (width / float(np.ptp(Function(each)(self.points))))
            self.outlines.append(Pull("level", axes, (level,), 1))

    def _ordered(self, x: str) -> list[sympy.Expr]:
        """The planes inside the box, each once. They must keep their order in all members."""
        (low, high), planes = self.problem.domain[x], self.planes[x]
        function, margin = Function(planes), SAME * (high - low)
        at = function(self.middle)
        clipped = at.clip(low, high)
        involved = {
            p: d for p, d in self.problem.distributions.items() if any(e.has(symbol(p)) for e in planes)
        }
        order = np.sign(np.round((clipped[:, None] - clipped) / margin / 2))
        for member in extremes(involved) if involved else ():
            own = function(member)
            own = own.clip(own[0], own[1])
            if (np.sign(np.round((own[:, None] - own) / margin / 2)) != order).any():
                raise InputError(
                    f"parameters: At {member_text(member)}, the faces and borders across {x} lie in another "
                    f"order than in the middle of the ranges. {NARROW}"
                )
        firsts = [k for k in range(len(planes)) if order[k, :k].all()]
        return [planes[k] for k in sorted(firsts, key=at.__getitem__)]


def _switches(problem: Problem, *more: sympy.Basic) -> Iterator[sympy.Expr]:
    data = [*more, *(each.residual for each in problem.equations)]
    data += [flux.value for each in problem.equations for flux in each.fluxes]
    for each in problem.conditions:
        parts = each.place.parts if isinstance(each.place, Boundary) else ()
        data += [each.residual, *(where for _, where in parts)]
    return iter(dict.fromkeys(switch for each in data for switch in switches(each)))


def extreme_members(problem: Problem) -> list[tuple[dict[str, float], Problem]]:
    """The corners of the ranges that move anything. Refuses one whose pieces are not those of the middle."""
    if not (motion := motion_of(problem)):
        return []
    if "extremes" not in problem.findings:
        middle, found = {name: each.middle for name, each in problem.distributions.items()}, []
        pieces = _pieces(problem)
        for corner in extremes({name: problem.distributions[name] for name in motion.middle}, 16):
            at = f"parameters: At {member_text(corner)}"
            try:
                own = problem.member(middle | corner)
            except InputError as error:
                raise InputError(f"{at}: {error}") from None
            if changed := _pieces(own) ^ pieces:
                raise InputError(
                    f"{at}, the region's pieces are not those of the middle member: "
                    f"{min(changed)} in only one of the two. {NARROW}"
                )
            points = torch.from_numpy(Section(own.region).sample(POINTS)[0]).unbind(1)
            if motion.folds(dict(zip(own.domain, points, strict=True)), corner):
                raise InputError(
                    f"{at}, the region is too unlike the middle member's to be mapped on it. {NARROW}"
                )
            found.append((corner, own))
        problem.findings["extremes"] = found
    return problem.findings["extremes"]


def _pieces(problem: Problem) -> set[str]:
    """What must be true of all members or of none, in words."""
    region, random = problem.region, np.random.default_rng(0)
    faces = (piece.face for piece in region.pieces if piece.face)
    facts = {
        f"the {'upper' if at > region.domain[x][0] else 'lower'} face of {x} bounds it" for x, at in faces
    }
    facts |= {f"{name} bounds it" for piece in region.pieces for name in piece.names if name != "box"}
    shapes = {
        n: s for n, s in read_shapes(problem.spec, problem.scope).items() if s.dimension == len(region.space)
    }
    unit, margin = random.random((1024, max(len(region.space) - 1, 0))), SAME * region.widths
    rims = {n: np.vstack([p.map(unit, region.widths) for p in s.patches]) for n, s in shapes.items()}
    for name, rim in rims.items():
        if ((rim < region.low - margin) | (rim > region.high + margin)).any():
            facts.add(f"{name} crosses the box")
    for a, b in permutations(shapes, 2):
        if (shapes[b].inside(rims[a] + margin) & shapes[b].inside(rims[a] - margin)).any():
            facts.add(f"{a} reaches into {b}")
    return facts
