"""The error of a solution, with no reference: its distance from a better one."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.ansatz.patchwork import Patched, Patchwork
from hspinn_lightning.elements.form import Form
from hspinn_lightning.elements.tree import trees
from hspinn_lightning.estimate.allowance import Allowance, NoEstimate
from hspinn_lightning.estimate.comparison import MOST_SATURATION, Comparison, space_of
from hspinn_lightning.estimate.enriched_cells import Earlier, enrich_cells
from hspinn_lightning.estimate.enriched_march import enrich_march, stays_rough
from hspinn_lightning.estimate.members import Member, members, restated, to_shares
from hspinn_lightning.estimate.network_patches import patch_network
from hspinn_lightning.estimate.null_space import NullSpace, null_space
from hspinn_lightning.estimate.probes import Probes, difference, reached, worst
from hspinn_lightning.estimate.residuals import THRESHOLD, keeps_residuals
from hspinn_lightning.estimate.second_network import SecondNetwork, second_network, train_on_error
from hspinn_lightning.estimate.uncertainty import Uncertainty
from hspinn_lightning.fitting.choice import form_of
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.shared_error import SharedError, shared_errors
from hspinn_lightning.problem.sampling import Array, Columns
from hspinn_lightning.solvers.modes import modes_of

Errors = dict[str, dict[str, float]]
Unsuited = Callable[[Approximation], str | None]
"""Why patches cannot serve the problem of a solution, if they cannot."""

NOISE = 1e-8
"""Below this error it is rounding that keeps the residual from falling, and the difference shows that."""


class Pair(NamedTuple):
    """For one member of a family, or for a problem that is none."""

    member: Member
    solution: Approximation
    other: Approximation  # the one that it was compared with
    factor: float  # the error over their difference


@dataclass
class Estimate:
    errors: Errors | None = None  # field → rel_l2, rel_range and max_abs
    reason: str | None = None  # why there are none
    seen: float = 0.0  # the largest rel_range that was met, whether trusted or not
    null_space: NullSpace = field(default_factory=NullSpace)
    pairs: list[Pair] = field(default_factory=list)
    seconds: float = 0.0
    findings: dict[str, Any] = field(default_factory=dict)  # of its fit, or the one that it was compared with
    shared: list[SharedError] = field(default_factory=list)  # alike in all solutions, so not in `errors`

    @property
    def notice(self) -> str | None:
        if self.reason:
            return f"The error was not estimated, since {self.reason}."
        largest = max(self.shared, key=lambda each: worst(each.errors), default=None)
        return (
            f"Most of the error comes from {largest.cause}."
            if largest and worst(largest.errors) > self.seen
            else None
        )

    @property
    def shared_share(self) -> float:
        """The relative error that a quantity has by the shared errors."""
        return math.hypot(
            *(each.integrals + max(e["rel_l2"] for e in each.errors.values()) for each in self.shared)
        )

    @property
    def quantity_floors(self) -> Array:
        """(quantities, 1): what they are uncertain by even where the two solutions agree."""
        return np.zeros((1, 1))

    def nearest(self, columns: Columns) -> Iterator[tuple[Pair, np.ndarray]]:
        """Each member that was checked, with the points to whose parameters it is the nearest."""
        count = len(next(iter(columns.values())))
        distances = np.zeros((len(self.pairs), count))
        for row, pair in zip(distances, self.pairs, strict=True):
            for name, value in pair.member.items():
                own = np.array([each.member[name] for each in self.pairs])
                row += (to_shares(own, columns[name]) - to_shares(own, np.array(value))) ** 2
        for index, pair in enumerate(self.pairs):
            if (chosen := distances.argmin(axis=0) == index).any():
                yield pair, chosen

    def at(self, columns: Columns) -> Array:
        """(fields, points): the estimated absolute error, with that from noise and the shared errors."""
        solution = self.pairs[0].solution
        problem, noise = solution.formulation.problem, Uncertainty(solution, self.findings).field_errors or {}
        found = np.zeros((len(problem.fields), len(next(iter(columns.values())))))
        for pair, chosen in self.nearest(columns):
            points = {x: columns[x][chosen] for x in problem.inputs}
            found[:, chosen] = pair.factor * difference(pair.solution, pair.other, points)
        # Where those two lie is not known. A third of its largest stands for the mean of a shared error.
        shared = {f: [each.errors[f]["max_abs"] / 3 for each in self.shared] for f in problem.fields}
        return np.hypot(found, [[math.hypot(noise.get(f, 0), *shared[f])] for f in problem.fields])

    def of_mode(self, index: int) -> "Estimate":
        """With the solutions of one mode, counted from 0. `errors` stay the largest of all modes."""
        pairs = [
            p._replace(solution=modes_of(p.solution)[index], other=modes_of(p.other)[index])
            for p in self.pairs
        ]
        return replace(self, pairs=pairs)

    def plain(self) -> dict[str, Any]:
        """Tensors and plain data, for a checkpoint."""
        pairs = []
        for member, _, other, factor in self.pairs:
            own: dict[str, Any] = {"member": dict(member), "x": other.x, "factor": factor}
            if isinstance(network := other.network, SecondNetwork):
                own["second"] = [network.width, network.output_scale]
            elif network.patchwork:
                own["patchwork"] = network.patchwork.plain()
            pairs.append(own)
        return vars(self) | {
            "null_space": asdict(self.null_space),
            "pairs": pairs,
            "shared": list(map(tuple, self.shared)),
        }

    @classmethod
    def restored(cls, plain: Mapping[str, Any], solution: Approximation) -> "Estimate":
        pairs = []
        for each in plain["pairs"]:
            own = restated(solution, each["member"])
            if "second" in each:
                network: Any = second_network(own, *each["second"])
            else:
                network = Patched(own.network.base, Patchwork(**each["patchwork"]).to(own.x))
            other = replace(own, network=network, x=each["x"].to(own.x))
            pairs.append(Pair(each["member"], own, other, each["factor"]))
        shared = [SharedError(*each) for each in plain.get("shared", ())]
        return cls(
            **{**plain, "null_space": NullSpace(**plain["null_space"]), "pairs": pairs, "shared": shared}
        )


@torch.no_grad()
@np.errstate(all="ignore")
def estimate_error(
    solution: Approximation,
    residual: float,
    priors: Tensor,
    unsuited: Unsuited,
    allowance: Allowance,
    known: Form | None = None,
    earlier: Earlier | None = None,
) -> Estimate:
    """`residual` is the solution's, under the `priors` of the terms. Every rank must call this.

    `known` is the form that the solution was trained with, if that is at hand: it need not be compiled again.
    """
    estimate, every, unseen = Estimate(), [], 0.0
    try:
        cases = _cases(solution, unsuited, known)
        for index, (member, own, form) in enumerate(cases):
            if form and not index and not form.problem.modes:  # a mode is free by a factor
                estimate.null_space, unseen = null_space(own, form, allowance.team)
            if estimate.null_space.names:
                raise NoEstimate("the problem has no single solution to compare with")
            if ends := reached(own):
                raise NoEstimate(f"the solution ends at t = {ends[1]:.6g}")
            probes, share = Probes(own), allowance.part(1 / (len(cases) - index))
            comparison = _compared(probes, form, residual, priors, share, earlier)
            allowance.left += share.left
            estimate.findings = comparison.findings or {}
            pairs = zip(modes_of(own), modes_of(comparison.solution), strict=True)
            by_mode = [(probes if a is own else Probes(a)).errors(b) for a, b in pairs]
            errors = _agreed(_largest(by_mode), own.x, allowance)
            estimate.seen = max(estimate.seen, worst(errors))
            factor = _trusted_factor(own, form, comparison, worst(errors), allowance)
            factor = max(factor, unseen / max(worst(errors), 1e-18))
            estimate.pairs.append(Pair(member, own, comparison.solution, factor))
            every.append(
                {f: {key: factor * value for key, value in each.items()} for f, each in errors.items()}
            )
    except NoEstimate as error:
        return replace(estimate, reason=str(error), pairs=[])
    except Exception as error:  # such as a lack of memory. It must not cost the run its summary
        return replace(estimate, reason=f"that failed ({str(error).partition(chr(10))[0]})", pairs=[])
    errors = _largest(every)
    return replace(estimate, errors=errors, seen=worst(errors), shared=shared_errors(solution))


def _largest(every: list[Errors]) -> Errors:
    return {f: {key: float(np.max([e[f][key] for e in every])) for key in own} for f, own in every[0].items()}


def _cases(
    solution: Approximation, unsuited: Unsuited, known: Form | None
) -> list[tuple[Member, Approximation, Form | None]]:
    """Some members if patches serve those, and otherwise the whole problem."""
    problem, cases = solution.formulation.problem, []
    # A fit to readings ties the members together, and a table needs its parameter as an argument.
    is_tied = problem.parameters and (problem.observations or _has_tabulated_parameter(solution))
    for member in [] if is_tied or len(problem.space) > 3 else members(problem):
        own = restated(solution, member)
        if not own.network.patchwork and unsuited(own):
            break
        is_known = known and known.formulation is own.formulation and not known.weights
        axes = own.network.patchwork.box if own.network.patchwork else ()
        cases.append((member, own, known if is_known else form_of(own.formulation, axes=axes)))
    return list(cases) or [({}, restated(solution, {}), None)]


def _has_tabulated_parameter(solution: Approximation) -> bool:
    problem = solution.formulation.problem
    return any(name in problem.parameters for table in problem.tables.values() for name in table.arguments)


def _compared(
    probes: Probes,
    form: Form | None,
    residual: float,
    priors: Tensor,
    allowance: Allowance,
    earlier: Earlier | None,
) -> Comparison:
    solution = probes.solution
    if not np.isfinite(probes.values).all() or not np.isfinite(residual):
        raise NoEstimate("the solution is not finite everywhere")
    if form is None:
        return train_on_error(
            solution, residual, priors[: len(solution.formulation.terms)].to(solution.x), allowance
        )
    if not (patchwork := solution.network.patchwork):
        return patch_network(probes, form, residual, allowance)
    if form.evolution:
        return enrich_march(solution, form, allowance)
    return enrich_cells(
        solution, space_of(solution, form, trees(patchwork)[0], allowance), allowance, earlier
    )


def _agreed(errors: Errors, like: Tensor, allowance: Allowance) -> Errors:
    table = allowance.team.agree(like.new_tensor([list(each.values()) for each in errors.values()]))
    return {f: dict(zip(errors[f], row, strict=True)) for f, row in zip(errors, table.tolist(), strict=True)}


def _trusted_factor(
    solution: Approximation, form: Form | None, comparison: Comparison, distance: float, allowance: Allowance
) -> float:
    """If the better solution keeps a share ρ of the other's error, that is their distance over 1 - ρ."""
    if comparison.trouble or not np.isfinite(distance):
        raise NoEstimate(comparison.trouble or "the better solution to compare with is not finite")
    if comparison.saturation > MOST_SATURATION and distance > NOISE:
        raise NoEstimate(
            "no better solution was found to compare with, at a cost in keeping with the training's"
        )
    pair = (solution, comparison.solution) if comparison.is_coarser else (comparison.solution, solution)
    is_exempt = comparison.lowers_residuals or form and stays_rough(form)
    is_stuck = distance < 10 * THRESHOLD and not is_exempt and keeps_residuals(*pair)
    if allowance.team.any(is_stuck, solution.x):
        raise NoEstimate(
            "an enriched space leaves the residuals as large, so the problem may have no solution"
        )
    share = min(comparison.saturation, MOST_SATURATION if distance > NOISE else 0.5)
    return (share if comparison.is_coarser else 1) / (1 - share)
