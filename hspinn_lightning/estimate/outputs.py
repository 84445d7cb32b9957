"""The numbers that a user wants of a solution: expressions with integrals, and the problem's `quantities`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from hspinn_lightning.algebra.complexes import as_stated, errors_as_stated
from hspinn_lightning.algebra.symbols import integral_names
from hspinn_lightning.ansatz.blend import Blend
from hspinn_lightning.ansatz.patchwork import Patchwork
from hspinn_lightning.elements.tree import trees
from hspinn_lightning.errors import InputError
from hspinn_lightning.estimate.estimate import Estimate
from hspinn_lightning.estimate.members import at_share
from hspinn_lightning.estimate.probes import reached
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.functionals import Functional, evaluate, has_one_extremum
from hspinn_lightning.loss.nodes import Boxes
from hspinn_lightning.problem.sampling import Array, Columns
from hspinn_lightning.solvers.modes import as_numbers

ROUNDED, ZERO = 1e-13, 1e-6
"""Shares of the largest eigenvalue: the least error of any, and what may be the rounding of a zero."""


def _cells(patchwork: Patchwork, times: Array) -> Iterator[tuple[Boxes | None, np.ndarray]]:
    """The boxes in space on which the solution is smooth, each with the times at which they hold."""
    if not patchwork.box.keys() - {"t"}:
        yield None, np.arange(len(times))
        return
    every, names, ends = trees(patchwork), list(patchwork.box), np.array(patchwork.times.tolist())
    in_space = [k for k, name in enumerate(names) if name != "t"]
    groups: dict[tuple, list[int]] = {}
    for time in np.unique(times):
        forward = np.sign(ends[1] - ends[0]) if len(ends) else 1
        leaves = every[np.searchsorted(forward * ends[1:-1], forward * time)].leaves()
        if "t" in names:
            k, first = names.index("t"), patchwork.box["t"][0]
            at = min(max(time, np.nextafter(first, np.inf)), patchwork.box["t"][1])
            leaves = [leaf for leaf in leaves if leaf.low[k] < at <= leaf.high[k]]
        groups.setdefault(tuple(leaves), []).extend(np.flatnonzero(times == time))
    for leaves_now, chosen in groups.items():
        low, high = (np.array([leaf[end] for leaf in leaves_now])[:, in_space] for end in (0, 1))
        yield (low, high), np.array(chosen)


def evaluated(solution: Approximation, expressions: Sequence[sympy.Expr], inputs: Mapping[str, Any]) -> Array:
    """(expressions, ...), as `functionals.evaluate` gives them, with the quadrature on the patches' cells."""
    patchwork = solution.network.patchwork
    is_mapped = isinstance(patchwork, Blend) and patchwork.motion  # its cells are the middle member's alone
    if not integral_names(expressions) or not patchwork or is_mapped:
        return np.stack(evaluate(solution, expressions, inputs))
    try:
        arrays = np.broadcast_arrays(*(np.asarray(value, dtype=float) for value in inputs.values()), 0.0)
    except (TypeError, ValueError):
        raise InputError(f"{', '.join(inputs)} must be numbers, in shapes that broadcast together.") from None
    flat = {name: array.ravel() for name, array in zip(inputs, arrays, strict=False)}
    times = np.nan_to_num(flat.get("t", np.full(arrays[0].size, last_moment(solution).get("t", 0.0))))
    found = np.empty((len(expressions), len(times)))
    for boxes, chosen in _cells(patchwork, times):
        some = {name: column[chosen] for name, column in flat.items()}
        found[:, chosen] = np.reshape(evaluate(solution, expressions, some, boxes), (len(expressions), -1))
    return found.reshape(len(expressions), *arrays[0].shape)


def constants(solution: Approximation) -> dict[str, float]:
    """The fitted constants, without the coefficients of unknown functions."""
    every = solution.unknowns
    return {name: every[name] for name in solution.formulation.problem.constants}


def last_moment(solution: Approximation) -> dict[str, float]:
    """The last time that is solved, and the middle of a family."""
    problem = solution.formulation.problem
    moment = {name: at_share(problem, name, 0.5) for name in problem.parameters}
    return moment | ({"t": (reached(solution) or problem.domain["t"])[1]} if "t" in problem.domain else {})


def quantity_values(solution: Approximation, moments: Columns) -> Array:
    """(quantities, moments), where a moment is a time and the values of the parameters."""
    problem = solution.formulation.problem
    inputs = {name: column for name, column in moments.items() if name in problem.inputs}
    blend, is_last = (
        solution.network.patchwork,
        "t" not in inputs or (inputs["t"] == problem.domain["t"][1]).all(),
    )
    if isinstance(blend, Blend) and problem.parameters and is_last:  # the members' own, interpolated
        return blend.quantities_at(inputs)
    return evaluated(solution, list(problem.quantities.values()), inputs).reshape(len(problem.quantities), -1)


def quantity_errors(estimate: Estimate, moments: Columns, values: Array) -> Array:
    """(quantities, moments): by how much the second solution differs, its own quadrature included."""
    errors = np.full_like(values, np.nan)
    for pair, chosen in estimate.nearest(moments | {"": values[0]}) if estimate.errors else ():
        some = {x: column[chosen] for x, column in moments.items()}
        own = quantity_values(pair.solution, some) if pair.member else values[:, chosen]
        errors[:, chosen] = pair.factor * np.abs(quantity_values(pair.other, some) - own)
    return np.hypot(np.hypot(errors, estimate.quantity_floors), max(estimate.shared_share, 1e-14) * values)


def named_quantities(solution: Approximation, estimate: Estimate) -> dict[str, dict[str, Any]]:
    """Name → its value and its estimated error, at the last moment. An extremum also says where it lies."""
    if not (problem := solution.formulation.problem).quantities:
        return {}
    moment = {name: np.array([value]) for name, value in last_moment(solution).items()}
    values = quantity_values(solution, moment)
    errors = quantity_errors(estimate, moment, values)
    stated, found = problem.stated_quantities, {}
    known = errors_as_stated(dict(zip(problem.quantities, errors[:, 0].tolist(), strict=True)), stated)
    for name, value in as_stated(
        dict(zip(problem.quantities, values[:, 0].tolist(), strict=True)), stated
    ).items():
        found[name] = {"value": value, "estimated_error": known[name] if np.isfinite(known[name]) else None}
        if np.isfinite(value) and has_one_extremum(
            problem, expression := problem.quantities[stated[name][0]]
        ):
            found[name] |= _whereabouts(solution, expression)
    return found


def _whereabouts(solution: Approximation, expression: sympy.Expr) -> dict[str, Any]:
    moment, patchwork = last_moment(solution), solution.network.patchwork
    boxes = next(_cells(patchwork, np.array([moment.get("t", 0.0)])))[0] if patchwork else None
    point, is_unbounded = Functional(solution, [expression], boxes).whereabouts(moment)
    return {"at": point} | ({"unbounded": True, "estimated_error": None} if is_unbounded else {})


def eigenvalues(solution: Approximation, estimate: Estimate) -> list[dict[str, Any]]:
    """For each mode, its `value` and `estimated_error`. A value is real unless it clearly is not."""
    problem, patchwork = solution.formulation.problem, solution.network.patchwork
    if not problem.modes or not patchwork or patchwork.eigenvalues is None:
        return []
    own = as_numbers(patchwork.eigenvalues)
    rounding, gaps = ROUNDED * np.abs(own).max(), np.full(len(own), np.nan)
    for pair in estimate.pairs if estimate.errors else ():
        assert pair.other.network.patchwork and pair.other.network.patchwork.eigenvalues is not None
        gaps = np.hypot(
            pair.factor * np.abs(as_numbers(pair.other.network.patchwork.eigenvalues) - own), rounding
        )
        gaps = np.hypot(gaps, 2 * estimate.shared_share * np.abs(own))
    found = []
    for mu, gap in zip(own.tolist(), gaps.tolist(), strict=True):
        value, slack = problem.modes.of(mu), np.fmax(10 * gap, ZERO * np.abs(own).max())
        error = max(
            abs(problem.modes.of(abs(mu) + gap) - problem.modes.of(abs(mu))),
            gap * (not problem.modes.is_squared),
        )
        if not problem.scope.complex and (
            abs(mu.imag) <= slack and (mu.real > -slack or not problem.modes.is_squared)
        ):
            value, error = value.real, error + abs(value.imag)
        found.append({"value": value, "estimated_error": error if np.isfinite(error) else None})
    return found
