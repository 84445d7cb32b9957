"""The numbers that a user wants of a solution: expressions with integrals, and the problem's `quantities`."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import sympy
import torch
from torch import Tensor

from hspinn_lightning.algebra.symbols import integral_names
from hspinn_lightning.ansatz.patchwork import Patched
from hspinn_lightning.assessment.enrichment import trees
from hspinn_lightning.assessment.estimate import Estimate
from hspinn_lightning.assessment.members import at_share
from hspinn_lightning.assessment.probes import reached
from hspinn_lightning.geometry.places import Section
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.integration import make_evaluator
from hspinn_lightning.loss.nodes import Boxes
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Array, Columns

MOMENTS_AT_ONCE = 16


def _cells(solution: Approximation, times: Array) -> Iterator[tuple[Boxes | None, np.ndarray]]:
    """The boxes in space on which the solution is smooth, each with the times at which they hold."""
    if not isinstance(solution.network, Patched) or not solution.formulation.problem.space:
        yield None, np.arange(len(times))
        return
    patchwork = solution.network.patchwork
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


def evaluated(
    solution: Approximation, expressions: Sequence[sympy.Expr], columns: Mapping[str, Tensor]
) -> Tensor:
    """(expressions, points). Integrals get a finer rule than in training, on the patches' cells if any."""
    formulation, count = solution.formulation, len(next(iter(columns.values())))
    if not integral_names(expressions) or not count:
        return torch.stack(solution.tensors(expressions, columns))
    times = columns["t"].detach().cpu().numpy() if "t" in columns else np.zeros(count)
    weights = formulation.ansatz.split(solution.network, solution.x.detach())
    found = solution.x.new_zeros(len(expressions), count)
    for boxes, chosen in _cells(solution, times):
        evaluator = make_evaluator(formulation.problem, formulation.ansatz, expressions, "fine", boxes)
        moments = np.column_stack(
            [times, *(columns[x].detach().cpu() for x in formulation.problem.parameters)]
        )
        batch = np.unique(moments[chosen], axis=0, return_inverse=True)[1].ravel() // MOMENTS_AT_ONCE
        for some in (torch.from_numpy(chosen[batch == k]) for k in range(batch.max() + 1)):
            points = evaluator.prepare({x: column[some].to(solution.x) for x, column in columns.items()})
            found[:, some] = torch.stack(evaluator(solution.network, weights, points))
    return found


def constants(solution: Approximation) -> dict[str, float]:
    """The fitted constants, without the coefficients of unknown functions."""
    every = solution.unknowns
    return {name: every[name] for name in solution.formulation.problem.constants}


def anywhere(problem: Problem) -> dict[str, float]:
    """A point in space, for expressions that do not depend on it."""
    point = dict(zip(problem.domain, Section(problem.region).sample(1)[0][0].tolist(), strict=True))
    return {x: point[x] for x in problem.space}


def last_moment(solution: Approximation) -> dict[str, float]:
    """The last time that is solved, and the middle of a family."""
    problem = solution.formulation.problem
    moment = {name: at_share(problem, name, 0.5) for name in problem.parameters}
    return moment | ({"t": (reached(solution) or problem.domain["t"])[1]} if "t" in problem.domain else {})


@torch.no_grad()
def quantity_values(solution: Approximation, moments: Columns, count: int) -> Array:
    """(quantities, moments), where a moment is a time and the values of the parameters."""
    problem = solution.formulation.problem
    given = {x: np.full(count, value) for x, value in anywhere(problem).items()} | moments
    columns = {x: torch.from_numpy(np.array(given[x], dtype=float)) for x in problem.inputs}
    return evaluated(solution, list(problem.quantities.values()), columns).cpu().double().numpy()


def quantity_errors(estimate: Estimate, moments: Columns, values: Array) -> Array:
    """(quantities, moments): by how much the richer solution differs, its own quadrature included."""
    errors = np.full_like(values, np.nan)
    for pair, chosen in estimate.nearest(moments | {"": values[0]}) if estimate.errors else ():
        some, count = {x: column[chosen] for x, column in moments.items()}, int(chosen.sum())
        own = quantity_values(pair.solution, some, count) if pair.member else values[:, chosen]
        errors[:, chosen] = pair.factor * np.abs(quantity_values(pair.richer, some, count) - own)
    return np.maximum(errors, 1e-14 * np.abs(values))


def named_quantities(solution: Approximation, estimate: Estimate) -> dict[str, dict[str, float | None]]:
    """Name → its value and its estimated error, at the last moment."""
    if not (names := solution.formulation.problem.quantities):
        return {}
    moment = {name: np.array([value]) for name, value in last_moment(solution).items()}
    values = quantity_values(solution, moment, 1)
    errors = quantity_errors(estimate, moment, values)
    return {
        name: {"value": float(value), "estimated_error": float(error) if np.isfinite(error) else None}
        for name, value, error in zip(names, values[:, 0], errors[:, 0], strict=True)
    }
