"""Signs that a problem has no unique solution, found by counting its conditions."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np
import sympy
from sympy.core.relational import Relational

from hspinn_lightning.algebra.program import Function, Program
from hspinn_lightning.algebra.symbols import Partial, normal, partials, symbol
from hspinn_lightning.geometry.pieces import Piece
from hspinn_lightning.geometry.places import Boundary, Place, Section
from hspinn_lightning.problem.conditions import is_axis
from hspinn_lightning.problem.consistency import Probe
from hspinn_lightning.problem.eigenvalues import is_homogeneous
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.readings import Table
from hspinn_lightning.problem.spec import lines, quote
from hspinn_lightning.problem.subdomains import NUDGE, InnerBoundary

Slopes = dict[Partial, Function]
"""The coefficients of a linearised equation."""
Cover = list[tuple[set[str], np.ndarray]]
"""For each condition, its fields and the sampled points at which it holds."""


def warnings(problem: Problem) -> list[str]:
    """Sentences to show before training. None of them stops a run."""
    found = [
        *_too_many_equations(problem),
        *_jumps(problem),
        *_cartesian(problem),
        *_loss_terms(problem),
        *_one_mode(problem),
    ]
    return list(dict.fromkeys([*found, *missing_conditions(problem), *_constants(problem)]))


def missing_conditions(problem: Problem) -> list[str]:
    """Those of the warnings that tell of too few equations or conditions, and so of many solutions."""
    if problem.observations is not None:  # readings can stand in for any of them
        return []
    if "missing" not in problem.findings:
        problem.findings["missing"] = (
            *_too_few_equations(problem),
            *_initial(problem),
            *_boundary(problem),
            *_borders(problem),
        )
    return list(dict.fromkeys(problem.findings["missing"]))


def has_exact_boundary_conditions(problem: Problem) -> bool:
    """Whether each field has its own, and none is to spare. Readings do not count."""
    slopes = [slopes_of(each.residual, problem.fields) for each in problem.equations]
    for piece in (piece for piece in problem.region.pieces if not is_axis(piece, problem.scope)):
        values = _values(problem, Boundary(problem.region, ((piece, sympy.true),)))
        needed, cover = _needed(problem, slopes, values), _cover(problem, piece, values)
        lacking = (sum(holds for on, holds in cover if f in on) < count for f, count in needed.items())
        if any(map(np.any, lacking)) or np.any(sum(holds for _, holds in cover) != sum(needed.values())):
            return False
    return not problem.parts


def _stated(problem: Problem, field: str) -> str:
    """The two parts of a complex field get the same sentence, which is then said once."""
    return next(name for name, parts in problem.stated_fields.items() if field in parts)


def _too_many_equations(problem: Problem) -> Iterator[str]:
    if len(problem.equations) > len(problem.fields):
        yield _miscounted(problem, "no solution")


def _too_few_equations(problem: Problem) -> Iterator[str]:
    """A field of fewer coordinates may be governed by a condition, and an unknown function by readings."""
    if len(problem.equations) < sum(field not in problem.scope.arguments for field in problem.fields):
        yield _miscounted(problem, "many solutions")


def _miscounted(problem: Problem, outcome: str) -> str:
    fields = set(problem.fields) - problem.unknown_functions.keys()
    return (
        f"The number of equations ({len(problem.equations)}) is not the number of fields ({len(fields)}), "
        f"so there may be {outcome}. Give one equation a field."
    )


def _cartesian(problem: Problem) -> Iterator[str]:
    if problem.spec.get("coordinates") is None and "r" in problem.space:
        texts = str([problem.spec.get(key) for key in ("equations", "conditions", "define", "quantities")])
        if found := re.search(r"\b(laplace|div|integral)\s*\(", texts):
            yield (
                f"{found[1]}(...) takes r as a Cartesian coordinate. If it is a radius, add "
                "`coordinates: cylindrical` or `spherical`; if not, add `coordinates: cartesian`."
            )


def _loss_terms(problem: Problem) -> Iterator[str]:
    placed = {each.text for each in problem.conditions}
    for line in (each for each in lines(problem.spec, "conditions") if each.text not in placed):
        yield f"Nothing is left of the boundary for 'rest', so {quote(line.text)} has no effect."
    for each in problem.conditions:
        if each.kind == "inner":
            yield (
                f"{quote(each.text)} lies inside the region, so it is a loss term. The equations hold there "
                "too: it can fix a free constant, but cannot act as a source or put a kink in the solution."
            )
        elif each.kind == "dirichlet" and not each.solved and not partials(each.residual, problem.parts):
            yield (
                f"{quote(each.text)} is a loss term, since its table has kinks or jumps. "
                "With `interpolation: smooth` it would be exact."
            )


def _one_mode(problem: Problem) -> Iterator[str]:
    """Homogeneous equations with an unknown constant, and conditions that only fix the size."""
    if not problem.constants or problem.observations or "t" in problem.domain:
        return
    sizing = [each for each in problem.conditions if not is_homogeneous(each.residual, problem.scope)]
    is_sized = sizing and all(each.kind in ("integral", "point", "inner") for each in sizing)
    if is_sized and all(is_homogeneous(each.residual, problem.scope) for each in problem.equations):
        yield (
            f"This is an eigenvalue problem, and the answer may be any of its modes. To get the lowest in "
            f"order, write `modes: {{eigenvalue: {problem.constants[0]}, count: 4}}` in place of the unknown "
            "and the norm."
        )


def _jumps(problem: Problem) -> Iterator[str]:
    for equation in problem.equations:
        tests = [test for flux in equation.fluxes for test in flux.value.atoms(Relational, sympy.sign)]
        is_marched = problem.evolves and problem.observations is None and not problem.parameters
        is_open = partials(tests, problem.fields) and not is_marched  # a march conserves across its fronts
        if is_open or any(t.has(*map(symbol, problem.unknowns)) for t in tests):
            yield (
                f"{quote(equation.text)} differentiates a where or sign of a field or an unknown. "
                "If that jumps, the flux across the jump is not conserved. Smooth it with tanh."
            )


def _constants(problem: Problem) -> Iterator[str]:
    residuals = [each.residual for each in problem.equations] + [each.residual for each in problem.conditions]
    used = partials([*residuals, *(each.integrand for each in problem.integrals.values())], problem.fields)
    for field in problem.fields:
        if Partial(field) not in used and field not in (problem.observations or ()):
            yield (
                f"{_stated(problem, field)} is fixed only up to a constant, since only its derivatives "
                "appear. Give its value somewhere, if only at one point."
            )


def _partials(problem: Problem) -> list[Partial]:
    return partials([equation.residual for equation in problem.equations], problem.fields)


def _orders(problem: Problem, coordinate: str) -> dict[str, int]:
    used = _partials(problem)
    return {f: max((p.by.count(coordinate) for p in used if p.field == f), default=0) for f in problem.fields}


def _fields(problem: Problem, residual: sympy.Expr) -> set[str]:
    return {found.field for found in partials(residual, problem.fields)}


def _values(problem: Problem, place: Place) -> Table:
    return Probe(problem.scope, problem.parameters, problem.unknowns).values(place)


def _short(needed: dict[str, np.ndarray], cover: Cover) -> list[str]:
    """The fields that lack a condition somewhere. In a system, one field's may stand in for another's."""
    wanting = {field for field, count in needed.items() if np.any(count)}
    lacking = sum(holds for fields, holds in cover if fields & wanting) < sum(needed.values())
    return [
        field
        for field, count in needed.items()
        if np.any(lacking & (sum(holds for fields, holds in cover if field in fields) < count))
    ]


def _initial(problem: Problem) -> Iterator[str]:
    if "t" not in problem.domain or "t" in problem.periodic:
        return
    start, orders = problem.domain["t"][0], _orders(problem, "t")
    values = _values(problem, Section(problem.region, (("t", start),)))
    cover = [
        (_fields(problem, each.residual), Function(each.place.where)(values))
        for each in problem.conditions
        if each.kind in ("initial", "final") and isinstance(each.place, Section)
    ]
    for field in _short({field: np.array(order) for field, order in orders.items()}, cover):
        name = _stated(problem, field)
        wanted = " and ".join(f"{name}_{'t' * order}".removesuffix("_") for order in range(orders[field]))
        yield (
            f"An initial condition is missing: {name} has order {orders[field]} in time. "
            f"Give {wanted} on all of t = {start:g}."
        )


def slopes_of(residual: sympy.Expr, fields: Sequence[str], program: Program | None = None) -> Slopes:
    program = program or Program()
    return {p: Function(program.diff(residual, p.symbol), program) for p in partials(residual, fields)}


def _boundary(problem: Problem) -> Iterator[str]:
    if len(problem.domain) == 1 and problem.region.pieces:
        yield from _ends(problem)
        return
    lacking: dict[str, list[Piece]] = {}
    slopes = [slopes_of(each.residual, problem.fields) for each in problem.equations]
    for piece in (piece for piece in problem.region.pieces if not is_axis(piece, problem.scope)):
        values = _values(problem, Boundary(problem.region, ((piece, sympy.true),)))
        for field in _short(_needed(problem, slopes, values), _cover(problem, piece, values)):
            lacking.setdefault(_stated(problem, field), []).append(piece)
    for field, pieces in lacking.items():
        places = ", ".join(dict.fromkeys(piece.label for piece in pieces))
        present = [
            f'{each.name} ("{each.text}")'
            for each in problem.conditions
            if isinstance(each.place, Boundary) and any(piece in pieces for piece, _ in each.place.parts)
        ]
        yield (
            f"A condition on {field} is missing on all or part of {places}. "
            f"None is assumed: give a value, or {field}_n = 0 for no flux."
            + (f" There it has only {', '.join(present)}." if present else "")
        )


def _ends(problem: Problem) -> Iterator[str]:
    """An ODE in space may have its conditions at either end."""
    needed = sum(_orders(problem, problem.space[0]).values())
    needed -= needed // 2 * sum(is_axis(piece, problem.scope) for piece in problem.region.pieces)
    given = sum(len(each.place.parts) for each in problem.conditions if isinstance(each.place, Boundary))
    given += sum(
        len(_border_points(c.place)) for c in problem.conditions if isinstance(c.place, InnerBoundary)
    )
    given += sum(each.kind in ("inner", "integral") for each in problem.conditions)
    if given < needed:
        yield (
            f"A boundary condition is missing: the equations need {needed} in all at the ends of "
            f"{problem.space[0]}, and have {given}. Add the others."
        )


def _border_points(place: InnerBoundary) -> np.ndarray:
    """Of a part of an interval."""
    return np.unique(np.round(place.sample(64)[0] / place.region.widths, 7))


def _borders(problem: Problem) -> Iterator[str]:
    """Each field that ends at a border, from either side, needs its conditions there."""
    if len(problem.domain) == 1:  # counted with its ends
        return
    slopes = [slopes_of(each.residual, problem.fields) for each in problem.equations] if problem.parts else []
    for part in dict.fromkeys(problem.parts.values()):
        if not (border := InnerBoundary(problem.region, part)).share:
            continue
        inner = _values(problem, border)
        step = 4 * NUDGE * problem.region.widths.min()
        outer = inner | {x: inner[x] + step * inner[normal(x).name] for x in problem.space}
        here, there = _needed(problem, slopes, inner), _needed(problem, slopes, outer)
        needed = {}
        for field, own in problem.parts.items():
            is_here, is_there = (Function(own.inside)(side) for side in (inner, outer))
            needed[field] = here[field] * (is_here & ~is_there) + there[field] * (is_there & ~is_here)
        cover = [
            (_fields(problem, each.residual), Function(each.place.reach)(inner))
            for each in problem.conditions
            if isinstance(each.place, InnerBoundary)
        ]
        short = _short(needed, cover) or _short_together(needed, cover)
        for field in (field for field in short if problem.parts[field] == part):
            name = _stated(problem, field)
            yield (
                f"A condition on {name} is missing on all or part of the border of {part.name}. None is "
                f"assumed: give a value, {name}_n = 0 for no flux, or one for each side of a contact."
            )


def _short_together(needed: dict[str, np.ndarray], cover: Cover) -> list[str]:
    """The fields that each stand in enough conditions, but share them."""
    lacking = sum(holds for _, holds in cover) < sum(needed.values())
    return [field for field, count in needed.items() if np.any(lacking & (count > 0))]


def _cover(problem: Problem, piece: Piece, values: Table) -> Cover:
    return [
        (_fields(problem, each.residual), Function(where)(values))
        for each in problem.conditions
        if isinstance(each.place, Boundary)
        for part, where in each.place.parts
        if part == piece
    ]


def _needed(problem: Problem, equations: list[Slopes], values: Table) -> dict[str, np.ndarray]:
    """How many conditions each field needs at boundary points: half its order across the boundary.

    A coefficient that vanishes or is singular there, as on an axis, asks for none.
    """
    used, count = [p.symbol.name for slopes in equations for p in slopes], len(values[problem.space[0]])
    values = values | dict(zip(used, np.random.default_rng(0).uniform(0.25, 0.75, len(used)), strict=True))
    needed = {field: np.zeros(count, dtype=int) for field in problem.fields}
    regular = np.ones(count, dtype=bool)
    for slopes in equations:
        across = {}  # each derivative's share of the one along the normal
        for partial, slope in slopes.items():
            coefficient = slope(values)
            regular &= np.isfinite(coefficient)
            normals = [values[normal(name).name] for name in partial.by if name != "t"]
            across[partial] = np.where(regular, coefficient, 0) * math.prod(normals)
            wanted = (across[partial] != 0) * (len(normals) // 2)
            needed[partial.field] = np.maximum(needed[partial.field], wanted)
        if _is_transport(problem, slopes):  # first order: one condition where the flow enters
            [field] = problem.fields
            outflow = sum(across.get(Partial(field, (name,)), 0) for name in problem.space)
            flow = outflow * np.sign(across[Partial(field, ("t",))])
            needed[field] = (flow < -_rounding(problem, slopes)).astype(int)
    return {field: wanted * regular for field, wanted in needed.items()}


def _rounding(problem: Problem, slopes: Slopes) -> float:
    """A flow this weak is none: sin(pi*x) is not quite zero at x = 1."""
    values = _values(problem, Section(problem.region))
    speeds = (slope for partial, slope in slopes.items() if partial.by not in ((), ("t",)))
    return 1e-9 * max((np.abs(speed(values)).max() for speed in speeds), default=0)


def _is_transport(problem: Problem, slopes: Slopes) -> bool:
    """Whether the problem is a(x, t) u_t + b(x, t)·grad(u) = f."""
    return (
        len(problem.fields) == 1
        and Partial(problem.fields[0], ("t",)) in slopes
        and all(len(partial.by) <= 1 for partial in slopes)
        and not partials(
            (symbol(x) for p, slope in slopes.items() if p.by for x in slope.inputs), problem.fields
        )
    )
