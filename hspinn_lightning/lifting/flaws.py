"""Singular places that the data cause: jumps and kinks of the initial state or of a boundary condition."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy

from hspinn_lightning.algebra.lookups import Lookup
from hspinn_lightning.algebra.symbols import IfPositive, Partial, partials, symbol
from hspinn_lightning.geometry.places import Boundary, Section
from hspinn_lightning.lifting.parts import has_level, level
from hspinn_lightning.lifting.periodic import is_periodic
from hspinn_lightning.lifting.singularities import TINY, Singularity, corner, fade, order
from hspinn_lightning.lifting.survey import Survey, count, rows, switches
from hspinn_lightning.problem.conditions import Condition
from hspinn_lightning.problem.sampling import Columns


def initial_states(survey: Survey) -> dict[Partial, Condition]:
    """The conditions that give a field, or a derivative of it in time, on all of the first moment."""
    return {
        each.solved[0]: each
        for each in survey.problem.conditions
        if each.kind == "initial" and each.solved and set(each.solved[0].by) <= {"t"}
        if isinstance(each.place, Section) and each.place.where == sympy.true
    }


def at_start(survey: Survey) -> Iterator[Singularity]:
    """Where the initial state has a flaw, or disagrees with the boundary."""
    problem = survey.problem
    given = {partial.field: each for partial, each in initial_states(survey).items() if not partial.by}
    states = {name: each.solved[1] for name, each in given.items() if each.solved}
    if not states or not problem.space:
        return
    start = problem.domain["t"][0]
    states = {name: state.xreplace({symbol("t"): sympy.Float(start)}) for name, state in states.items()}

    elapsed = (symbol("t") - start) / (problem.domain["t"][1] - start)

    def singularity(
        name: str, length: sympy.Expr, side: sympy.Expr, notice: str, *, jumps: bool, relief: bool = False
    ) -> Singularity:
        squared = length**2 + _spread(survey, name, elapsed) + TINY
        # However slowly the flaw spreads, only the first moments are singular.
        faded = fade(sympy.sqrt(squared + elapsed / 4), 1)
        if not jumps:  # a continuous state can be met everywhere
            faded = IfPositive(elapsed - 1e-7, faded, 1)
        return Singularity(
            sympy.sqrt(squared), faded, [side], {name: 1} if relief else {}, notice, (given[name].name,)
        )

    for condition in problem.conditions:
        used = partials(condition.residual, problem.fields)
        if isinstance(condition.place, Boundary) and all(p.field in states and "t" not in p.by for p in used):
            for piece, where in condition.place.parts:
                points = survey.on(Boundary(survey.region, ((piece, where),)))
                points["t"] = np.full(count(points), start)
                if count(points := rows(points, survey.at(where, points).astype(bool))) and _clash(
                    survey, condition, states, points
                ):
                    name, is_value = used[0].field, condition.kind == "dirichlet"
                    notice = (
                        f"The initial {name} disagrees with {condition.name} at {piece.label}, t = {start:g}."
                    )
                    if has_level(piece):
                        length = level(survey, piece)
                        yield singularity(name, length, length, notice, jumps=is_value, relief=is_value)
                    else:
                        yield Singularity(
                            sympy.S.One, sympy.S.One, notice=notice, conditions=(given[name].name,)
                        )
    for name, state in states.items():
        # A kink in a feature would be a source that no residual sees.
        for length in filter(survey.is_smooth, survey.crease_lengths(state)):
            yield singularity(name, length, length, f"The initial {name} is not smooth.", jumps=True)
        for x in problem.periodic:
            if x != "t" and not is_periodic(survey, state, x, _slack(state)):
                low, high = problem.domain[x]
                angle = sympy.pi * (symbol(x) - low) / (high - low)
                is_jump = not is_periodic(survey, state, x, _slack(state)[:1])
                what = "value" if is_jump else "slope"
                notice = f"The {what} of the initial {name} differs at {x} = {low:g} and {x} = {high:g}."
                length, side = sympy.sin(angle) / sympy.pi, sympy.sin(2 * angle) / (2 * sympy.pi)
                yield singularity(name, length, side, notice, jumps=is_jump)


def at_switches(survey: Survey, known: Sequence[Singularity]) -> Iterator[Singularity]:
    """Where a boundary condition changes abruptly: in time, or along the boundary unless that is known."""
    seen, moments = [spot.distance for spot in known], set()
    for condition, depth, length, points in _switches(survey):
        if length.free_symbols == {symbol("t")}:
            moment = depth, f"{points['t'][0]:.9g}"
            if moment not in moments and survey.at(depth, survey.inside).min() > 0:
                moments.add(moment)
                name = partials(condition.residual, survey.problem.fields)[0].field
                rises = survey.gradients([length], points).sum() > 0
                yield _in_time(survey, name, depth, length if rises else -length)
        elif condition.kind != "dirichlet" and all(survey.at(each, points).min() > 1e-7 for each in seen):
            spot = corner((depth, length), 0.5)  # a higher power would hide a source on the boundary
            seen.append(r := spot.distance)
            yield replace(spot, directions=[depth, length, length * r * sympy.log(r)])  # u ~ r log r


def _switches(survey: Survey) -> Iterator[tuple[Condition, sympy.Expr, sympy.Expr, Columns]]:
    """A condition, the depth below one of its pieces, a length along it, and points where both vanish."""
    for condition in survey.problem.conditions:
        if isinstance(condition.place, Boundary):
            creases = survey.crease_lengths_of([condition.residual])
            for piece, where in (part for part in condition.place.parts if has_level(part[0])):
                for length in filter(survey.is_smooth, [*creases, *map(survey.as_length, switches(where))]):
                    depth, whole = level(survey, piece), Boundary(survey.region, ((piece, sympy.true),))
                    points = survey.zeros([depth, length], survey.on(whole))
                    if count(points) and survey.touches(piece, points).any():
                        yield condition, depth, length, points


def _in_time(survey: Survey, name: str, depth: sympy.Expr, elapsed: sympy.Expr) -> Singularity:
    """A switch spreads as a flaw of the initial state does. Before it, the features are plain."""
    after = sympy.sqrt(depth**2 + _spread(survey, name, abs(elapsed)) + TINY)
    return Singularity(
        distance=IfPositive(elapsed, after, depth + 1e-9),
        fade=fade(sympy.sqrt(after**2 + abs(elapsed) / 4), 1),
        directions=[IfPositive(elapsed, depth - after, 0)],
    )


def _slack(*data: sympy.Expr) -> tuple[float, float]:
    """The share of its usual size by which a value, and a derivative, may be off and be no flaw.

    A table has few digits, and its spline only guesses at the slope in its last row.
    """
    return (1e-3, 3e-2) if any(each.has(Lookup) for each in data) else (1e-8, 1e-6)


def _clash(survey: Survey, condition: Condition, states: Mapping[str, sympy.Expr], points: Columns) -> bool:
    problem, used = survey.problem, partials(condition.residual, survey.problem.fields)
    slack = _slack(condition.residual, *(states[each.field] for each in used))[any(each.by for each in used)]
    gaps = survey.residual(condition.residual, states, points)
    # With the same normals, but inside the region, the residual shows its usual size.
    elsewhere = points | {x: survey.inside[x][: count(points)] for x in problem.domain}
    usual = np.abs(survey.residual(condition.residual, states, elsewhere))
    # It may be small there too. Then a slight change of the states, by range and by rounding, is the measure.
    shares = [(symbol(x) - low) / (high - low) for x, (low, high) in problem.domain.items()]
    ramp = sympy.exp(sum(shares) / len(shares))
    nudged = {
        name: state + ramp * (slack * np.ptp(survey.at(state, survey.inside)) + 1e-11 * survey.size(state))
        for name, state in states.items()
    }
    change = np.abs(survey.residual(condition.residual, nudged, points) - gaps).max()
    allowed = np.append(slack * usual, change)
    return bool(np.abs(gaps).max() > np.max(allowed[np.isfinite(allowed)], initial=0))


def _spread(survey: Survey, name: str, elapsed: sympy.Expr) -> sympy.Expr:
    """The square of how far a disturbance has spread since the start, in widths of the box."""
    problem = survey.problem
    start, end = problem.domain["t"]
    x = problem.space[0]
    rate, bend = Partial(name, ("t",)).symbol, Partial(name, (x, x)).symbol
    for equation in problem.equations if order(survey, ["t"]) == 1 else ():
        if equation.residual.has(rate) and equation.residual.has(bend):
            diffusivity = -equation.residual.diff(bend) / equation.residual.diff(rate)
            if partials(diffusivity, problem.fields):
                return elapsed
            if not diffusivity.free_symbols <= set(map(symbol, problem.parameters)):
                diffusivity = survey.size(diffusivity)
            return 4 * abs(diffusivity) * (end - start) / float(survey.region.widths[0]) ** 2 * elapsed
    return elapsed**2
