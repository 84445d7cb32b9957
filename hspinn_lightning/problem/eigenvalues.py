"""The key `modes`: an eigenvalue problem (A - μ B) u = 0, where μ is the eigenvalue or its square.

μ is a hidden unknown of the problem, so the equations and conditions are read like any others.
"""

import cmath
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import sympy

from hspinn_lightning.algebra.building import Builder
from hspinn_lightning.algebra.names import check_name
from hspinn_lightning.algebra.scope import Scope
from hspinn_lightning.algebra.symbols import integral_names, partials, symbol
from hspinn_lightning.errors import InputError, NotLinear, did_you_mean
from hspinn_lightning.limits import MAX_MODES
from hspinn_lightning.problem.spec import blame, quote

MODE = "mode"
"""The argument of a solution that counts its modes from 1."""
_SETTINGS = ("eigenvalue", "count", "near")
_EXCLUDED = ("unknowns", "observations", "parameters", "exact", "reference")


@dataclass(frozen=True)
class Modes:
    eigenvalue: str
    count: int
    near: complex | None
    is_squared: bool  # whether μ is the eigenvalue's square

    @property
    def unknown(self) -> str:
        return unknown_name(self.eigenvalue, self.is_squared)

    def of(self, mu: complex) -> complex:
        """The eigenvalue that belongs to μ."""
        return cmath.sqrt(mu) if self.is_squared else mu


def unknown_name(eigenvalue: str, is_squared: bool) -> str:
    return f"{eigenvalue}^2" if is_squared else eigenvalue


def eigenvalue_name(spec: Mapping[str, Any]) -> str | None:
    """Of a problem whose other keys suit `modes`; None if it has no such key."""
    if (given := spec.get("modes")) is None:
        return None
    with blame("modes", given):
        if not isinstance(given, Mapping) or given.get("eigenvalue") is None:
            raise InputError("Name the eigenvalue, as in {eigenvalue: k2, count: 8}.")
        for key in given.keys() - set(_SETTINGS):
            raise InputError(f"'{key}' is no setting of it. {did_you_mean(key, _SETTINGS)}")
        for key in filter(spec.get, _EXCLUDED):
            raise InputError(f"It does not go with `{key}`. Remove one of the two.")
        if "t" in spec["domain"] or len(spec["domain"]) > 3:
            raise InputError("It takes up to three space coordinates and no time. For u_tt write -omega^2*u.")
        return check_name(given["eigenvalue"])


def read_modes(spec: Mapping[str, Any], is_squared: bool, number: Callable[[Any], complex]) -> Modes:
    given = spec["modes"]
    count = 1 if given.get("count") is None else given["count"]
    if isinstance(count, bool) or not isinstance(count, int) or not 1 <= count <= MAX_MODES:
        raise InputError(f"modes.count: {quote(count)} must be a whole number from 1 to {MAX_MODES}.")
    with blame("modes.near", given.get("near")):
        near = None if given.get("near") is None else number(given["near"])
    return Modes(given["eigenvalue"], count, near, is_squared)


def is_homogeneous(residual: sympy.Expr, scope: Scope) -> bool:
    """Whether it holds if all the fields vanish, and its integrals with them."""
    held = [
        *(each.symbol for each in partials(residual, scope.fields)),
        *map(symbol, integral_names([residual])),
    ]
    return residual.xreplace(dict.fromkeys(held, sympy.S.Zero)) == 0


def check_line(residual: sympy.Expr, modes: Modes, scope: Scope) -> None:
    """Refuse what is not linear and homogeneous in the fields, or not linear in μ."""
    if integral_names([residual]):
        raise InputError("With `modes`, no line holds an integral. Each mode gets the norm 1 by itself.")
    fields = [each.symbol for each in partials(residual, scope.fields)]
    if not _is_linear(residual, fields) or not is_homogeneous(residual, scope):
        raise InputError(
            "With `modes`, every term is a coefficient times a field or a derivative of one. Leave out "
            "sources and boundary values, and linearise the rest."
        )
    if not _is_linear(residual, list(map(symbol, scope.real_names(modes.unknown)))):
        name = modes.eigenvalue
        raise NotLinear(
            f"Either {name} or {name}^2 must enter every line linearly. If both do, add a field "
            f"v = {name}*u; if a function of {name} does, make that the eigenvalue."
        )


def _is_linear(residual: sympy.Expr, variables: Iterable[sympy.Symbol]) -> bool:
    builder, variables = Builder(), list(variables)
    tests = residual.atoms(sympy.core.relational.Relational, sympy.sign, sympy.floor)
    return not any(each.has(*variables) for each in (*tests, *(builder.diff(residual, x) for x in variables)))
