"""Whether the tables in an expression reach as far as it is used."""

from collections.abc import Iterator, Mapping

import numpy as np
import sympy

from hspinn_lightning.algebra.lookups import Lookup
from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.splines import MARGIN
from hspinn_lightning.errors import InputError
from hspinn_lightning.geometry.places import Boundary, Section
from hspinn_lightning.problem.readings import Table
from hspinn_lightning.problem.spec import Intervals
from hspinn_lightning.problem.tabulated import TableFunction

_COUNT = 1024


def lookups(expression: sympy.Basic, case: sympy.Basic = sympy.true) -> Iterator[tuple[Lookup, sympy.Basic]]:
    """Each use of a table, with the predicate under which its value counts."""
    if not expression.has(Lookup):
        return
    if isinstance(expression, sympy.Piecewise):
        for value, test in expression.args:
            yield from lookups(test, case)
            yield from lookups(value, sympy.And(case, test))
            case = sympy.And(case, sympy.Not(test))
        return
    if isinstance(expression, Lookup):
        yield expression, case
    for argument in expression.args:
        yield from lookups(argument, case)


def check_covered(
    expression: sympy.Expr,
    place: Boundary | Section,
    tables: Mapping[str, TableFunction],
    parameters: Intervals,
) -> None:
    """Arguments that depend on the solution are not known yet, and are passed over."""
    used = [pair for pair in dict.fromkeys(lookups(expression)) if pair[0].args[0].spline.name in tables]
    points = _reaching(place, parameters) if used else {}

    def is_known(each: sympy.Basic) -> bool:
        return {found.name for found in each.free_symbols} <= points.keys()

    for lookup, case in used:
        name = lookup.args[0].spline.name
        if not is_known(case) or not (counts := Function(case)(points)).any():
            continue
        table, known = tables[name], []
        for x, argument, (low, high) in zip(
            table.arguments, lookup.args[1:], table.spline.ranges, strict=True
        ):
            if is_known(argument):
                known.append(values := Function(argument)(points)[counts])
                if max(low - values.min(), values.max() - high) > MARGIN * (high - low):
                    raise InputError(
                        f"The table {name} reaches from {x} = {low:.7g} to {high:.7g}, "
                        f"but is needed from {values.min():.7g} to {values.max():.7g}. "
                        "Extend it, or check its units."
                    )
        if table.cloud and len(known) == len(table.arguments):
            covered = table.cloud.covers(np.column_stack(known))
            if not covered.all():
                pairs = zip(table.arguments, known, strict=True)
                spot = ", ".join(f"{x} = {values[covered.argmin()]:.4g}" for x, values in pairs)
                raise InputError(f"The table {name} has no points near {spot}. Add some, or check its units.")


def _reaching(place: Boundary | Section, parameters: Intervals) -> Table:
    """Random points of a place, and those at its extremes, which random ones never hit."""
    region = place.region
    parts = [points := place.sample(_COUNT)[0]]
    if isinstance(place, Section) and not region.is_box:
        parts.append(
            Boundary(region, tuple((piece, sympy.true) for piece in region.pieces)).sample(_COUNT)[0]
        )
        for name, value in place.fixed:
            parts[-1][:, list(region.domain).index(name)] = value
    for axis, ends in enumerate(region.domain.values()):
        parts += [np.where(np.arange(len(region.domain)) == axis, end, points[:128]) for end in ends]
    points = np.vstack(parts)
    columns = dict(zip(region.domain, points.T, strict=True))
    if isinstance(place, Section):
        tests = [region.contains(points), Function(place.where)(columns)]
        kept = np.all(tests + [columns[name] == value for name, value in place.fixed], axis=0)
    else:
        x = points[:, region.columns]
        kept = np.any([region.touches(p, x) & Function(where)(columns) for p, where in place.parts], axis=0)
    random = np.random.default_rng(0)
    columns |= {name: random.choice(np.linspace(*ends, 5), len(kept)) for name, ends in parameters.items()}
    return {name: column[kept] for name, column in columns.items()}
