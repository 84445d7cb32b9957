"""The key `design`: what to make least or greatest among a family's members, and under which constraints."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import sympy

from hspinn_lightning.algebra.expressions import Reader
from hspinn_lightning.algebra.names import Names
from hspinn_lightning.algebra.scope import Scope
from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.algebra.syntax import parse
from hspinn_lightning.errors import InputError
from hspinn_lightning.problem.declarations import Declared
from hspinn_lightning.problem.spec import as_text, blame, items

EXAMPLE = "{minimize: area, subject_to: [hottest <= 80]}"


@dataclass(frozen=True)
class Design:
    """Its expressions hold parameters, and quantities under the names that `quantity_key` gives."""

    text: str  # of the objective
    objective: sympy.Expr
    sign: int  # 1 to minimise it, and -1 to maximise it
    margins: tuple[sympy.Expr, ...]  # none may be negative


def quantity_key(name: str) -> str:
    return f"quantity[{name}]"


def read_design(spec: Mapping[str, Any], declared: Declared, quantities: Collection[str]) -> Design | None:
    if (given := spec.get("design")) is None:
        return None
    with blame("design", given):
        aims = [key for key in given if key != "subject_to"] if isinstance(given, Mapping) else []
        if aims not in (["minimize"], ["maximize"]):
            raise InputError(f"It takes either minimize or maximize, and subject_to, as in {EXAMPLE}.")
        if all(each.kind == "normal" for each in declared.distributions.values()):
            raise InputError("There is nothing to choose. Give a range under `parameters`.")
    parameters = {symbol(name) for name in declared.parameters}
    values = {
        name: each
        for name, each in declared.scope.values.items()
        if isinstance(each, sympy.Expr) and each.free_symbols <= parameters
    } | {name: symbol(quantity_key(name)) for name in quantities}
    reader = Reader(Scope((), (), Names(values, (), ()), values))
    with blame(f"design.{aims[0]}", given[aims[0]]):
        objective = reader.real(parse(text := as_text(given[aims[0]])), aims[0])
        if not objective.free_symbols:
            raise InputError("It is the same for all members. Use a quantity or a parameter.")
    margins: list[sympy.Expr] = []
    for line in items({"design.subject_to": given.get("subject_to")}, "design.subject_to"):
        with blame("design.subject_to", line):
            margins += _margins(reader.predicate(parse(as_text(line))))
    return Design(text, objective, 1 if aims == ["minimize"] else -1, tuple(margins))


def _margins(predicate: sympy.Basic) -> Iterator[sympy.Expr]:
    for each in predicate.args if isinstance(predicate, sympy.And) else [predicate]:
        if not isinstance(each, sympy.Le | sympy.Lt | sympy.Ge | sympy.Gt):
            raise InputError("A constraint compares quantities or parameters, as in hottest <= 80.")
        yield each.gts - each.lts
