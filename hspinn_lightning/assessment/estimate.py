"""The error of a solution, with no reference: its distance from a better one."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.ansatz.patchwork import Patched, Patchwork
from hspinn_lightning.assessment.allowance import Allowance, NoEstimate
from hspinn_lightning.assessment.enrichment import MOST_LEFTOVER, Richer
from hspinn_lightning.assessment.members import Member, members, restated, to_shares
from hspinn_lightning.assessment.network_patches import patch_network
from hspinn_lightning.assessment.openness import Openings, open_fields
from hspinn_lightning.assessment.probes import Probes, difference, reached, worst
from hspinn_lightning.assessment.residuals import THRESHOLD, measure
from hspinn_lightning.assessment.richer_cells import enrich_cells
from hspinn_lightning.assessment.second_march import enrich_windows
from hspinn_lightning.assessment.second_network import SecondNetwork, second_network, train_on_error
from hspinn_lightning.assessment.uncertainty import Uncertainty
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.patches.blueprint import Blueprint
from hspinn_lightning.patches.expansions import blueprint_of
from hspinn_lightning.problem.sampling import Array, Columns

Errors = dict[str, dict[str, float]]
Unsuited = Callable[[Approximation], str | None]
"""Why patches cannot serve the problem of a solution, if they cannot."""

NOISE = 1e-8
"""Below this error it is rounding that keeps the residual from falling, and the difference shows that."""


class Pair(NamedTuple):
    """For one member of a family, or for a problem that is none."""

    member: Member
    solution: Approximation
    richer: Approximation
    factor: float  # the error over their difference


@dataclass
class Estimate:
    errors: Errors | None = None  # field → rel_l2, rel_range and max_abs
    reason: str | None = None  # why there are none
    seen: float = 0.0  # the largest rel_range that was met, whether trusted or not
    openings: Openings = field(default_factory=Openings)
    pairs: list[Pair] = field(default_factory=list)
    seconds: float = 0.0
    findings: dict[str, Any] = field(default_factory=dict)  # of its fit, or the one that it was compared with

    @property
    def notice(self) -> str | None:
        return self.reason and f"The error was not estimated, since {self.reason}."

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
        """(fields, points): the estimated absolute error, with the mean one that noisy readings cause."""
        solution = self.pairs[0].solution
        problem, noise = solution.formulation.problem, Uncertainty(solution, self.findings).field_errors or {}
        found = np.zeros((len(problem.fields), len(next(iter(columns.values())))))
        for pair, chosen in self.nearest(columns):
            points = {x: columns[x][chosen] for x in problem.inputs}
            found[:, chosen] = pair.factor * difference(pair.solution, pair.richer, points)
        return np.hypot(found, [[noise.get(name, 0)] for name in problem.fields])

    def plain(self) -> dict[str, Any]:
        """Tensors and plain data, for a checkpoint."""
        pairs = []
        for member, _, richer, factor in self.pairs:
            own: dict[str, Any] = {"member": dict(member), "x": richer.x, "factor": factor}
            if isinstance(network := richer.network, SecondNetwork):
                own["second"] = [network.width, network.output_scale]
            elif isinstance(network, Patched):
                own["patchwork"] = network.patchwork.plain()
            pairs.append(own)
        return vars(self) | {"openings": asdict(self.openings), "pairs": pairs}

    @classmethod
    def restored(cls, plain: Mapping[str, Any], solution: Approximation) -> "Estimate":
        pairs = []
        for each in plain["pairs"]:
            own = restated(solution, each["member"])
            if "second" in each:
                network: Any = second_network(own, *each["second"])
            else:
                base = own.network.network if isinstance(own.network, Patched) else own.network
                network = Patched(base, Patchwork(**each["patchwork"]).to(own.x))
            richer = replace(own, network=network, x=each["x"].to(own.x))
            pairs.append(Pair(each["member"], own, richer, each["factor"]))
        return cls(**{**plain, "openings": Openings(**plain["openings"]), "pairs": pairs})


@torch.no_grad()
@np.errstate(all="ignore")
def estimate_error(
    solution: Approximation, residual: float, priors: Tensor, unsuited: Unsuited, allowance: Allowance
) -> Estimate:
    """`residual` is the solution's, under the `priors` of the terms. Every rank must call this."""
    estimate, every, unseen = Estimate(), [], 0.0
    try:
        cases = _cases(solution, unsuited)
        for index, (member, own, blueprint) in enumerate(cases):
            if blueprint and not index:
                estimate.openings, unseen = open_fields(own, blueprint, allowance.team)
            if estimate.openings.names:
                raise NoEstimate("the problem has no single solution to compare with")
            if ends := reached(own):
                raise NoEstimate(f"the solution ends at t = {ends[1]:.6g}")
            probes, share = Probes(own), allowance.part(1 / (len(cases) - index))
            richer = _richer(probes, blueprint, residual, priors, share)
            allowance.left += share.left
            estimate.findings = richer.findings or {}
            errors = _agreed(probes.errors(richer.solution), own.x, allowance)
            estimate.seen = max(estimate.seen, worst(errors))
            factor = _trusted_factor(own, richer, worst(errors), allowance)
            factor = max(factor, unseen / max(worst(errors), 1e-18))
            estimate.pairs.append(Pair(member, own, richer.solution, factor))
            every.append(
                {f: {key: factor * value for key, value in each.items()} for f, each in errors.items()}
            )
    except NoEstimate as error:
        return replace(estimate, reason=str(error), pairs=[])
    except Exception as error:  # such as a lack of memory. It must not cost the run its summary
        return replace(estimate, reason=f"that failed ({str(error).partition(chr(10))[0]})", pairs=[])
    errors = {f: {key: max(each[f][key] for each in every) for key in own} for f, own in every[0].items()}
    return replace(estimate, errors=errors, seen=worst(errors))


def _cases(
    solution: Approximation, unsuited: Unsuited
) -> list[tuple[Member, Approximation, Blueprint | None]]:
    """Some members if patches serve those, and otherwise the whole problem."""
    problem, cases = solution.formulation.problem, []
    # A fit to readings ties the members together, and a table needs its parameter as an argument.
    is_tied = problem.parameters and (problem.observations or _has_tabulated_parameter(solution))
    for member in [] if is_tied or len(problem.domain) > 3 else members(problem):
        own = restated(solution, member)
        if not isinstance(own.network, Patched) and unsuited(own):
            break
        cases.append((member, own, blueprint_of(own.formulation)))
    return list(cases) or [({}, restated(solution, {}), None)]


def _has_tabulated_parameter(solution: Approximation) -> bool:
    problem = solution.formulation.problem
    return any(name in problem.parameters for table in problem.tables.values() for name in table.arguments)


def _richer(
    probes: Probes, blueprint: Blueprint | None, residual: float, priors: Tensor, allowance: Allowance
) -> Richer:
    solution = probes.solution
    if not np.isfinite(probes.values).all() or not np.isfinite(residual):
        raise NoEstimate("the solution is not finite everywhere")
    if blueprint is None:
        return train_on_error(
            solution, residual, priors[: len(solution.formulation.terms)].to(solution.x), allowance
        )
    if not isinstance(solution.network, Patched):
        return patch_network(probes, blueprint, residual, allowance)
    return (enrich_windows if blueprint.marches else enrich_cells)(solution, blueprint, allowance)


def _agreed(errors: Errors, like: Tensor, allowance: Allowance) -> Errors:
    table = allowance.team.agree(like.new_tensor([list(each.values()) for each in errors.values()]))
    return {f: dict(zip(errors[f], row, strict=True)) for f, row in zip(errors, table.tolist(), strict=True)}


def _trusted_factor(solution: Approximation, richer: Richer, distance: float, allowance: Allowance) -> float:
    """If the better solution keeps a share ρ of the other's error, that is their distance over 1 - ρ."""
    if richer.trouble or not np.isfinite(distance):
        raise NoEstimate(richer.trouble or "the better solution to compare with is not finite")
    if richer.leftover > MOST_LEFTOVER and distance > NOISE:
        raise NoEstimate("no better solution was found to compare with, in the time that the training took")
    # Where there is no solution, richer patches agree on the same compromise. Its residual is large
    # throughout, whereas that of a singular place leaves the median small.
    better, worse = (solution, richer.solution) if richer.is_poorer else (richer.solution, solution)
    large = {term: size for term, size in measure(better, 2048).medians.items() if size > THRESHOLD}
    before = measure(worse, 2048).medians if large else {}
    stuck = [term for term, size in large.items() if size > 0.8 * before.get(term, np.inf)]
    if allowance.team.any(bool(stuck) and distance < 10 * THRESHOLD, solution.x):
        raise NoEstimate("richer patches leave the residuals as large, so the problem may have no solution")
    share = min(richer.leftover, MOST_LEFTOVER if distance > NOISE else 0.5)
    return (share if richer.is_poorer else 1) / (1 - share)
