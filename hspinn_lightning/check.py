"""How a problem is understood, reported without training."""

import itertools
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import sympy
import torch

from hspinn_lightning.algebra.notation import cut, notation
from hspinn_lightning.algebra.program import Function, Program
from hspinn_lightning.algebra.symbols import partials, symbol
from hspinn_lightning.errors import InputError
from hspinn_lightning.estimate.members import middle_of
from hspinn_lightning.families.moving_borders import extreme_members
from hspinn_lightning.figures.outline import region_figure
from hspinn_lightning.figures.studies import extremes_figure
from hspinn_lightning.geometry.places import Boundary
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.loss.nodes import place_nodes
from hspinn_lightning.loss.scales import gauges
from hspinn_lightning.loss.terms import Group, groups
from hspinn_lightning.module import HSPINN
from hspinn_lightning.pdes import PDE
from hspinn_lightning.problem.equations import fields_in
from hspinn_lightning.problem.integrals import Integral
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Array, Columns
from hspinn_lightning.problem.subdomains import InnerBoundary

PICTURES = (".png", ".pdf", ".svg")
SATISFIED = 1e-6
"""The largest relative residual that is put down to rounding, of constants as typed too."""

_PROBES = 2048

Rows = Iterator[Sequence[str]]


def check(pde: PDE, hspinn: HSPINN, output: Path) -> str:
    """Draw the region into `output`, and return the report."""
    if output.suffix.lower() not in PICTURES:
        raise InputError(f"{output}: the extension of the picture must be one of {', '.join(PICTURES)}.")
    problem, extremes = pde.problem, extreme_members(pde.problem) if pde.problem.moving else []
    formulation = hspinn.build(problem)
    middle = hspinn.build(problem.member(middle_of(problem))) if extremes else formulation
    sections = {
        "Problem": _problem(formulation.problem),
        "Equations": _equations(formulation.problem),
        "Conditions": _conditions(middle),
        "Lifting and mask: field = lifting + mask * network": _lifting(middle),
        "Scales": _scales(formulation),
        "Does `exact` satisfy each line? (largest residual, over the term's scale)": _verdicts(formulation),
        "Notices": ([notice] for notice in formulation.notices or ["None."]),
    }
    report = [f"{title}\n{table}" for title, rows in sections.items() if (table := _table(rows))]
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        figure = extremes_figure([(middle_of(problem), middle.problem), *extremes]) if extremes else None
        (figure or region_figure(formulation)).savefig(output, dpi=130)
    except OSError as error:
        raise InputError(f"{output}: the picture cannot be written ({error.strerror}).") from None
    return "\n\n".join([*report, f"The region and its conditions are drawn in {output}."])


def _table(rows: Iterable[Sequence[str]]) -> str:
    """Aligned columns, of which the last one wraps."""
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for *cells, last in rows:
        lead = "  ".join(["", *map(str.ljust, cells, widths), ""])
        wrapped = textwrap.wrap(
            last, max(110 - len(lead), 60), break_long_words=False, break_on_hyphens=False
        )
        lines.append(lead + f"\n{' ' * len(lead)}".join(wrapped))
    return "\n".join(lines)


def _problem(problem: Problem) -> Rows:
    def spans(names: Iterable[str]) -> str:
        return ", ".join("{} from {:.6g} to {:.6g}".format(name, *problem.inputs[name]) for name in names)

    declared = dict(problem.scope.arguments) | {
        n: each.arguments for n, each in problem.scope.functions.items()
    }

    def written(name: str) -> str:
        if name in problem.parts:
            return f"{name} in {problem.parts[name].name}"
        return f"{name}({', '.join(declared[name])})" if name in declared else name

    yield "fields", ", ".join(written(f) for f in problem.fields if f not in problem.unknown_functions)
    if problem.scope.complex:
        yield "complex", ", ".join(f"{name} = {name}_re + i*{name}_im" for name in problem.scope.complex)
    yield "domain", spans(problem.domain)
    if problem.scope.system.name != "cartesian":
        yield "coordinates", problem.scope.system.name
    if shape := problem.spec.get("region"):
        yield "region", cut(shape)
    if modes := problem.modes:
        which = (
            "lowest"
            if modes.near is None
            else f"nearest to {modes.near if modes.near.imag else modes.near.real:g}"
        )
        yield "modes", f"the {modes.count} values of {modes.eigenvalue} that are {which}"
    if problem.parameters:
        yield "parameters", ", ".join(_parameter(problem, name) for name in problem.stated_parameters)
    if problem.moving:
        yield "moving", f"the region, with {', '.join(problem.moving)}. What follows is of the middle member"
    if unknowns := [
        _unknown(problem, name, written(name)) for name in (*problem.constants, *problem.unknown_functions)
    ]:
        yield "unknowns", ", ".join(unknowns)
    for name, function in problem.tables.items():
        ends = zip(function.arguments, function.spline.ranges, strict=True)
        reach = ", ".join(f"{x} from {low:.6g} to {high:.6g}" for x, (low, high) in ends)
        values = f"{function.rows:,} {'scattered ' * bool(function.cloud)}values"
        yield "table", f"{written(name)}: {values}, {function.interpolation}, for {reach}"
    for key, table in ("observations", problem.observations), ("reference", problem.reference):
        if table:
            counts = {
                field: np.isfinite(table[field]).sum() for field in table if field not in problem.inputs
            }
            yield key, ", ".join(f"{count:,} values of {field}" for field, count in counts.items())
    for field, expression in problem.exact.items():
        yield "exact", f"{field} = {notation(expression)}"
    for name in problem.stated_quantities:
        yield "quantity", f"{name} = {cut(str(problem.spec['quantities'][name]))}"


def _parameter(problem: Problem, name: str) -> str:
    if field := problem.random_fields.get(name):
        size = f"mean {field.mean:.6g}, std {field.std:.6g}"
        return f"{name}({', '.join(field.box)}) in {len(field.terms)} terms ({size})"
    each = problem.distributions[name]
    kind = {"uniform": "", "log": " (even in its logarithm)", "normal": " (normal)"}[each.kind]
    return f"{name} from {each.low:.6g} to {each.high:.6g}{kind}"


def _unknown(problem: Problem, name: str, written: str) -> str:
    function = problem.unknown_functions.get(name)
    low, high = problem.bounds.get(
        function.coefficients[0] if function and function.span else name, (-np.inf, np.inf)
    )
    notes = [f"first guess {function.guess if function else problem.unknowns[name]:g}"]
    notes += [f"{word} {end:g}" for word, end in (("above", low), ("below", high)) if np.isfinite(end)]
    if function and function.span:
        notes.append(
            f"fitted from {function.arguments[0]} = {function.span[0]:.6g} to {function.span[1]:.6g}"
        )
    return f"{written} ({', '.join(notes)})"


def _equations(problem: Problem) -> Rows:
    for equation in problem.equations:
        yield equation.name, cut(equation.text)
        where = f" in {equation.part}" if equation.part else ""
        yield "", f"read as {notation(equation.written)} = 0{where}"
    for name, integral in problem.integrals.items():
        place = problem.scope.integrands[name].place
        over = place if isinstance(place, str) else ", ".join(f"{x} = {at:g}" for x, at in place)
        yield notation(symbol(name)), f"of {notation(integral.integrand)} over {over or 'the region'}"


def _conditions(formulation: Formulation) -> Rows:
    for condition in formulation.problem.conditions:
        text = cut(condition.text)
        if isinstance(condition.place, Boundary):
            labels = (
                p.label if where == sympy.true else f"part of {p.label}" for p, where in condition.place.parts
            )
            pieces = " and ".join(dict.fromkeys(labels))
            if not text.replace(" ", "").endswith(f"on{pieces}".replace(" ", "")):
                text += f"  [{cut(pieces)}]"
        elif isinstance(condition.place, InnerBoundary):
            text += f"  [the border of {condition.place.part.name}]"
        yield condition.name, "exact" if condition.name in formulation.exact else "loss term", text


def _lifting(formulation: Formulation) -> Rows:
    for field, lifting in formulation.lifted.lifting.items():
        yield field, "lifting", notation(lifting)
        yield "", "mask", notation(formulation.lifted.mask[field])


def _scales(formulation: Formulation) -> Rows:
    for field, scale in formulation.scales.items():
        yield field, f"expected within about {scale.amplitude:.3g} of {scale.offset:.6g}"
    sizes: dict[str, list[str]] = {}
    for group, each in zip(formulation.groups, formulation.sizes(formulation.scales), strict=True):
        for row, size in zip(group.rows, each, strict=True):
            sizes.setdefault(row.term, []).append(f"{size:.3g}")
    for term, texts in sizes.items():
        yield term, f"residual measured against {', '.join(texts)}"


def _verdicts(formulation: Formulation) -> Rows:
    """Every line is tried, also those that the lifting takes care of."""
    problem = formulation.problem
    stated = [group for group in groups(problem) if group.role != "observations"] if problem.exact else []
    for group, measures in zip(stated, gauges(problem, stated), strict=True):
        points = group.probes(_PROBES // (32 if problem.integrals else 1))
        sized = zip(group.rows, measures, strict=True)
        for term, pairs in itertools.groupby(sized, lambda pair: pair[0].term):
            relative = [row.residual / gauge.size(formulation.scales) for row, gauge in pairs]
            if term not in problem.hidden_equations:
                yield term, _verdict(group, relative, points)


@np.errstate(all="ignore")
def _verdict(group: Group, residuals: Sequence[sympy.Expr], points: Columns) -> str:
    problem = group.problem

    def lacking(expressions: Iterable[sympy.Expr]) -> list[str]:
        return sorted(
            {f for each in expressions for f in fields_in(each, problem.scope)} - problem.exact.keys()
        )

    known = [residual for residual in residuals if not lacking([residual])]
    if not known:
        return f"not tried: `exact` does not give {', '.join(lacking(residuals))}"
    here, *there = (
        _of_exact(problem, known, side) for side in (group.sides(points, 0) if group.is_jump else [points])
    )
    values = here - sum(there)
    sizes = np.abs(values).max(axis=0)
    if np.isnan(sizes).all():
        return "not tried: it has no value there"
    worst = np.nanargmax(sizes)
    parts = [*known, *(each.integrand for each in problem.integrals_in(known).values())]
    used = (name for name in problem.unknowns if any(each.has(symbol(name)) for each in parts))
    guessed = ", ".join(dict.fromkeys(name.partition("[")[0] for name in used))
    if sizes[worst] <= SATISFIED:
        return f"yes ({sizes[worst]:.1e})" + (f", at the first guess of {guessed}" if guessed else "")
    if guessed:
        return f"not at the first guess of {guessed} ({sizes[worst]:.1e}), which training may put right"
    place = ", ".join(f"{name} = {points[name][worst]:.3g}" for name in problem.inputs)
    return f"NO ({sizes[worst]:.1e}, at {cut(place)}). Look for a slip in this line or in `exact`."


def _of_exact(problem: Problem, residuals: Sequence[sympy.Expr], points: Columns) -> Array:
    """(residuals, points) values, with `exact` for the fields and the first guesses for the unknowns."""
    program, tensors = Program(), {name: torch.tensor(column) for name, column in points.items()}
    values: dict[str, Array | float] = {**points, **problem.unknowns}
    values |= {
        name: _integral_of_exact(problem, each, points)
        for name, each in problem.integrals_in(residuals).items()
    }
    for partial in partials(residuals, problem.fields):
        exact, part = problem.exact[partial.field], problem.parts.get(partial.field)
        exact = sympy.Piecewise((exact, part.inside), (0, True)) if part else exact
        step = program.diff(exact, *map(symbol, partial.by))
        values[partial.symbol.name] = program.compile([step])(tensors)[0].numpy()
    return np.stack([Function(residual)(values) for residual in residuals])


def _integral_of_exact(problem: Problem, integral: Integral, points: Columns) -> Array:
    """Its value at the time and the parameters of each point."""
    moments = {name: points[name][:, None] for name in problem.inputs if name not in problem.space}
    total = np.zeros(1)
    for nodes in place_nodes(problem, integral.place, [integral.integrand], "steady"):
        given = moments | nodes.columns
        grid = dict(zip(given, np.broadcast_arrays(*given.values()), strict=True))
        values = _of_exact(problem, [integral.integrand], grid)[0]
        total = total + np.where(Function(nodes.where)(grid), values, 0) @ nodes.weights
    return total
