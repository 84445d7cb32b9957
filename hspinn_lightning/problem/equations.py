"""Lines of the form `left = right`."""

from dataclasses import dataclass

import sympy

from hspinn_lightning.algebra.expressions import Scope
from hspinn_lightning.algebra.fluxes import Flux, FluxReader
from hspinn_lightning.algebra.symbols import integral_names, partials
from hspinn_lightning.algebra.syntax import Node, arithmetic
from hspinn_lightning.algebra.tokens import Tokens
from hspinn_lightning.errors import InputError
from hspinn_lightning.problem.spec import Line, blame


@dataclass(frozen=True)
class Equation:
    name: str
    text: str
    residual: sympy.Expr  # left - right
    marked: sympy.Expr  # the same, with the marks of the fluxes
    fluxes: tuple[Flux, ...]


def read_equation(line: Line, scope: Scope) -> Equation:
    with blame("equations", line.text):
        tokens = Tokens(line.text)
        difference = read_sides(tokens)
        if tokens.next.kind in ("on", "where"):
            raise InputError(
                "An equation holds everywhere. Move this to `conditions`, or use where(c, a, b)."
            )
        tokens.finish()
        marked = (marker := FluxReader(scope)).scalar(difference)
        residual = checked(marker.unmarked(marked), scope)
        if scope.has_normal(residual):
            raise InputError("The normal exists only on the boundary. Use it under `conditions`.")
    return Equation(
        line.name or f"equation_{line.position}", line.text, residual, marked, tuple(marker.fluxes)
    )


def read_sides(tokens: Tokens) -> Node:
    """The tree of left - right."""
    left = arithmetic(tokens)
    if tokens.next.kind in ("end", "on", "=="):
        raise InputError("It needs one '='. Write left = right, such as u_t - u_xx = 0.")
    tokens.expect("=")
    return Node("+", (left, Node("negative", (arithmetic(tokens),))))


def checked(residual: sympy.Expr, scope: Scope) -> sympy.Expr:
    if not fields_in(residual, scope) and not _holds_coefficients(residual, scope):
        raise InputError(f"It says nothing about the fields ({', '.join(scope.fields)}). Use one of them.")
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
