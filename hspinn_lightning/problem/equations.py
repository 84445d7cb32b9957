"""Lines of the form `left = right`."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import sympy

from hspinn_lightning.algebra.complexes import component_names, components, split
from hspinn_lightning.algebra.expressions import Reader, Scope
from hspinn_lightning.algebra.fluxes import Flux, FluxReader
from hspinn_lightning.algebra.scope import Planes
from hspinn_lightning.algebra.symbols import integral_names, names_in, partials
from hspinn_lightning.algebra.syntax import Node, arithmetic, parse
from hspinn_lightning.algebra.tokens import Tokens
from hspinn_lightning.errors import InputError
from hspinn_lightning.problem.spec import Intervals, Line, as_text, blame
from hspinn_lightning.problem.subdomains import Parts, part_name, seen_from


class Source(NamedTuple):
    """A product of deltas, and the box over which it is spread."""

    point: Planes
    box: Intervals
    misfit: float = 0.0  # the relative error that this causes far away, where that is not negligible


@dataclass(frozen=True)
class Equation:
    name: str
    text: str
    residual: sympy.Expr  # left - right
    marked: sympy.Expr  # the same, with the marks of the fluxes
    fluxes: tuple[Flux, ...]
    written: sympy.Expr  # the residual, with its deltas as symbols and whatever its part is
    typical: sympy.Expr  # for judging sizes: the residual with its sources spread over the box
    part: str | None = None  # outside it the residual is zero; `marked` and `typical` take no notice of it
    sources: tuple[Source, ...] = ()


def read_equation(line: Line, scope: Scope) -> list[Equation]:
    """A complex line gives two."""
    with blame("equations", line.text):
        tokens = Tokens(line.text)
        difference = read_sides(tokens)
        if tokens.next.kind in ("on", "where"):
            raise InputError(
                "An equation holds everywhere, or `in` a part. Move this to `conditions`, or use "
                "where(c, a, b)."
            )
        part = part_name(tokens.rest()) if tokens.take("in") else None
        tokens.finish()
        marked = (marker := FluxReader(scope)).scalar(difference)
        residuals = real_residuals(marker.unmarked(marked), scope)
        if any(map(scope.has_normal, residuals)):
            raise InputError("The normal exists only on the boundary. Use it under `conditions`.")
        marks = _real_marks(marked, marker.fluxes) if len(residuals) > 1 else [sympy.Add(*split(marked))]
    equations: list[Equation] = []
    names = real_names(line.name or f"equation_{line.position}", len(residuals))
    for name, residual, own in zip(names, residuals, marks, strict=True):
        held = own.free_symbols | (set() if equations else marker.nested)
        fluxes = tuple(flux for flux in marker.fluxes if flux.mark in held)
        equations.append(Equation(name, line.text, residual, own, fluxes, residual, residual, part))
    return equations


def _real_marks(marked: sympy.Expr, fluxes: list[Flux]) -> tuple[sympy.Expr, sympy.Expr]:
    """The two parts, after division by the first flux's factor, which may jump and is no part of it."""
    cases = {each: sympy.Dummy() for each in marked.atoms(sympy.Piecewise)}  # as symbols, they cancel
    masked = marked.xreplace(cases)
    factor = next((masked.diff(flux.mark) for flux in fluxes if masked.has(flux.mark)), sympy.S.One)
    divided = sympy.Add(*(term / factor for term in sympy.Add.make_args(masked)))
    return split(divided.xreplace({name: each for each, name in cases.items()}))


def check_real(equations: Sequence[Equation], scope: Scope) -> None:
    """Refuse a complex line that makes one equation too many, and differentiates real fields the most."""
    is_real = set(scope.fields) - {part for name in scope.complex for part in component_names(name)}
    for first, second in itertools.pairwise(equations) if len(equations) > len(scope.fields) else ():
        used = partials([first.residual, second.residual], scope.fields)
        order = max((len(each.by) for each in used), default=0)
        leading = {each.field for each in used if len(each.by) == order}
        if scope.complex and first.text == second.text and leading and leading <= is_real:
            with blame("equations", first.text):
                raise InputError(
                    f"It is complex, but {min(leading)} is real. Take re(...) or abs(...) of its complex "
                    f"terms, or list {min(leading)} under `complex`."
                )


def check_parts(equations: Sequence[Equation], scope: Scope) -> None:
    """Each part has one equation for each of its own fields."""
    for part in dict.fromkeys([*scope.parts.values(), *(each.part for each in equations if each.part)]):
        fields = [field for field, name in scope.parts.items() if name == part]
        own = [each for each in equations if each.part == part]
        for field in (f for f in fields if not any(f in fields_in(each.residual, scope) for each in own)):
            raise InputError(
                f'fields: "{field} in {part}": It appears in no equation of its part. '
                f"End its equation with 'in {part}'."
            )
        if len(own) != len(fields):
            with blame("equations", own[-1].text):
                raise InputError(
                    f"{part} has {len(own)} equation(s), and {len(fields)} field(s) of its own. Give "
                    f"each one equation. A field of several parts keeps one equation: write its coefficients "
                    f"as where(in {part}, a, b)."
                )


def in_its_part(equation: Equation, parts: Parts) -> Equation:
    """Zero outside its part, and with the fields of other parts at zero outside theirs."""
    if not parts:
        return equation
    residual, marked = (seen_from(equation.part, e, parts) for e in (equation.residual, equation.marked))
    for inside in {part.inside for part in parts.values() if part.name == equation.part}:
        residual = sympy.Piecewise((residual, inside), (0, True))
    fluxes = tuple(f._replace(value=seen_from(equation.part, f.value, parts)) for f in equation.fluxes)
    return replace(equation, residual=residual, marked=marked, fluxes=fluxes)


def real_names(name: str, count: int) -> tuple[str, ...]:
    """Of the one or two real parts of a line or a quantity."""
    return component_names(name) if count > 1 else (name,)


def real_residuals(residual: sympy.Expr, scope: Scope) -> list[sympy.Expr]:
    """The parts of a line's left side minus its right, but for one that is zero."""
    parts = [part for part in components(residual) if part != 0] or [residual]
    held = {name for part in parts for name in names_in(part)} | set().union(
        *(fields_in(p, scope) for p in parts)
    )
    complex_parts = {part for name in scope.complex for part in component_names(name)}
    if len(parts) > 1 and (held.isdisjoint(complex_parts) or not all(fields_in(p, scope) for p in parts)):
        raise InputError(
            "It is complex, but what it says of the fields is real. Take re(...) of its complex terms, "
            "or list the field under `complex`."
        )
    return [checked(part, scope) for part in parts]


def read_scalar(text: object, scope: Scope) -> sympy.Expr:
    """An expression that stands on its own, and may be complex."""
    return scope.without_deltas(Reader(scope).scalar(parse(as_text(text))))


def read_sides(tokens: Tokens) -> Node:
    """The tree of left - right."""
    left = arithmetic(tokens)
    if tokens.next.kind in ("end", "on", "in", "=="):
        raise InputError("It needs one '='. Write left = right, such as u_t - u_xx = 0.")
    tokens.expect("=")
    return Node("+", (left, Node("negative", (arithmetic(tokens),))))


def checked(residual: sympy.Expr, scope: Scope) -> sympy.Expr:
    if not fields_in(residual, scope) and not _holds_coefficients(residual, scope):
        raise InputError(f"It says nothing about the fields ({', '.join(scope.fields)}). Use one of them.")
    if scope.extrema_in([residual]):
        raise InputError("A maximum or a minimum is only reported. Move it to `quantities`.")
    if integral_names(scope.integrands[name].value for name in integral_names([residual])):
        raise InputError(
            "It holds an integral inside another. Make the inner one an unknown, or a field of t."
        )
    return residual


def fields_in(residual: sympy.Expr, scope: Scope) -> set[str]:
    """The fields that an expression holds, also under its integrals."""
    parts = [residual, *(scope.integrands[name].value for name in integral_names([residual]))]
    return {found.field for found in partials(parts, scope.fields)}


def _holds_coefficients(residual: sympy.Expr, scope: Scope) -> bool:
    """Whether it holds an unknown function of a field, as k(300) = 45 does."""
    return any(found.name.partition("[")[0] in scope.functions for found in residual.free_symbols)
