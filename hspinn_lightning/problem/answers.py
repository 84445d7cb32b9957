"""The keys `exact` and `quantities`: what is measured of a solution, and never trained on."""

from collections.abc import Mapping
from typing import Any

import sympy

from hspinn_lightning.algebra.complexes import by_stated_name, components, split
from hspinn_lightning.algebra.scope import Scope
from hspinn_lightning.algebra.symbols import integral_names, partials, symbol
from hspinn_lightning.errors import InputError, did_you_mean
from hspinn_lightning.geometry.places import Section
from hspinn_lightning.geometry.region import Region
from hspinn_lightning.problem.conditions import varies_in_space
from hspinn_lightning.problem.consistency import Probe
from hspinn_lightning.problem.coverage import check_covered
from hspinn_lightning.problem.declarations import Declared
from hspinn_lightning.problem.equations import read_scalar, real_names
from hspinn_lightning.problem.spec import blame, entries, signature


def read_exact(spec: Mapping[str, Any], declared: Declared, region: Region) -> dict[str, sympy.Expr]:
    scope, exact = declared.scope, {}
    known = by_stated_name([*scope.fields, *declared.unknown_functions], scope.complex)
    for word, text in entries(spec, "exact", "{u: sin(pi*x)}", functions=True).items():
        with blame(f"exact.{word}", text):
            name = scope.names.find(signature(word)[0])
            if name is None or name not in known:
                raise InputError(f"'{word}' is not a field. {did_you_mean(word, known)}")
            value, first = read_scalar(text, scope), known[name][0]
            if name not in scope.complex and len(components(value)) > 1:
                raise InputError(
                    f"It is complex, but {name} is real. Take re(...), or list {name} under `complex`."
                )
            own = scope.arguments.get(first, scope.coordinates)
            if first not in scope.fields:
                own = declared.unknown_functions[name].arguments
            used = [found.symbol.name for found in partials(value, scope.fields)]
            if set(used) - set(own) or scope.has_normal(value) or integral_names([value]):
                raise InputError(
                    "An exact solution may not use fields, integrals or the normal. Write it out."
                )
            if guessed := [
                unknown.split("[")[0] for unknown in declared.unknowns if value.has(symbol(unknown))
            ]:
                raise InputError(f"'{guessed[0]}' is yet to be fitted. Write its true value instead.")
            if others := [x for x in scope.coordinates if x not in own and value.has(symbol(x))]:
                raise InputError(f"{name} is declared as a function of {', '.join(own)}, not of {others[0]}.")
            for real_name, part in zip(scope.real_names(name), split(value), strict=False):
                Probe(scope, declared.parameters, declared.unknowns).check_finite(part, Section(region))
                check_covered(part, Section(region), declared.tables, declared.parameters)
                exact[real_name] = part
    return exact


def read_quantities(spec: Mapping[str, Any], scope: Scope) -> dict[str, sympy.Expr]:
    """A complex quantity Z gives two, Z_re and Z_im."""
    quantities: dict[str, sympy.Expr] = {}
    given = entries(spec, "quantities", "{mean: integral(u)/integral(1)}")
    for name, text in given.items():
        with blame(f"quantities.{name}", text):
            parts = components(value := read_scalar(text, scope))
            quantities |= zip(names := real_names(name, len(parts)), parts, strict=True)
            for taken in given.keys() & set(names) - {name}:
                raise InputError(f"It is complex, so '{taken}' is the name of a part of it. Rename that one.")
            if varies_in_space(value, scope):
                raise InputError(
                    "A quantity is one number at each time, but this varies in space. Write integral(f), "
                    "integral(f on PLACE), maximum(f), or for the value at a point, "
                    "integral(f on x = 0.5, y = 0)."
                )
    return quantities
