"""A family's error, from members at random parameters that are solved more accurately and never stored."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.ansatz.blend import Blend
from hspinn_lightning.ansatz.patchwork import Patched
from hspinn_lightning.estimate.allowance import Allowance
from hspinn_lightning.estimate.estimate import Errors, Estimate, Pair, estimate_error
from hspinn_lightning.estimate.null_space import NullSpace
from hspinn_lightning.estimate.probes import field_range, floating, worst
from hspinn_lightning.families.member_solver import Solved
from hspinn_lightning.families.sparse_grid import SparseGrid
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.shared_error import SharedError
from hspinn_lightning.optim.team import Team
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Array, Columns, sobol

Fresh = Mapping[str, Any]
"""One such member as plain data: its `member`, `points`, `values` and `quantities`, and its `own` errors."""

MOST = 32


def fresh_member(problem: Problem, seed: int, number: int) -> dict[str, float]:
    """Sobol's sequence spreads them evenly, however many are taken."""
    shares = sobol(4 * MOST, len(problem.parameters), np.random.default_rng([seed, 2**40 + 3]))[number]
    pairs = zip(problem.distributions.items(), shares, strict=True)
    return {name: float(each.drawn(share)) for (name, each), share in pairs}


def as_fresh(solved: Solved, probes: Mapping[str, Tensor], allowance: Allowance | None) -> Fresh:
    """With an `allowance`, the member's own error is estimated as that of any single problem."""
    points, own = solved.placed(probes), dict[str, Any]()
    if allowance:
        solution = solved.solution
        found = estimate_error(
            solution, solved.error, solution.x[:0], lambda _: None, allowance, solved.space.form
        )
        own = {"errors": found.errors, "reason": found.reason, "null_space": asdict(found.null_space)}
        own["shared"] = list(map(tuple, found.shared))
    values = solved.at(points)[0]
    return {
        "member": dict(solved.member),
        "points": points,
        "values": values,
        "quantities": solved.quantities,
        "own": own,
    }


def _gaps(solution: Approximation, fresh: Fresh) -> Tensor:
    """(fields, points)."""
    like, fields = fresh["values"][0], solution.formulation.problem.fields
    columns = fresh["points"] | {
        name: torch.full_like(like, value) for name, value in fresh["member"].items()
    }
    with torch.no_grad():
        gaps = torch.stack(solution.tensors(list(map(symbol, fields)), columns)).cpu() - fresh["values"].cpu()
    if not solution.network.patchwork:  # the network has a level of its own
        is_free = floating(solution.formulation)
        gaps[is_free] -= gaps[is_free].mean(1, keepdim=True)
    return gaps


def _sizes(solution: Approximation, every: Sequence[Fresh]) -> Array:
    """(2, fields): the root mean square and the range that each has among all the members."""
    values = torch.cat([each["values"].cpu() for each in every], dim=1).numpy()
    pairs = zip(values, (scale.amplitude for scale in solution.formulation.scales.values()), strict=True)
    return np.array([(np.sqrt(np.mean(own**2)) or usual, field_range(own, usual)) for own, usual in pairs]).T


def errors_on(solution: Approximation, every: Sequence[Fresh]) -> Errors:
    """Those of the worst member."""
    gaps, found = torch.stack([_gaps(solution, each) for each in every], dim=1).numpy(), {}
    for name, gap, (norm, width) in zip(
        solution.formulation.scales, gaps, _sizes(solution, every).T.tolist(), strict=True
    ):
        size = float(np.sqrt(np.mean(gap**2, axis=1)).max())
        found[name] = {"rel_l2": size / norm, "rel_range": size / width, "max_abs": float(np.abs(gap).max())}
    return found


def field_widths(solution: Approximation, every: Sequence[Fresh]) -> Tensor:
    return torch.from_numpy(_sizes(solution, every)[1])


def member_errors(solution: Approximation, every: Sequence[Fresh], widths: Tensor, team: Team) -> Tensor:
    """(members,): the error of each one's worst field, over that field's width. The ranks share them out."""
    errors = solution.x.new_zeros(len(every))
    for k in range(team.rank, len(every), team.size):
        errors[k] = (_gaps(solution, every[k]).square().mean(1).sqrt() / widths).max()
    return team.sum(errors).nan_to_num(math.inf, math.inf)


def of_members(solution: Approximation, is_kept: np.ndarray) -> Approximation:
    """The interpolant of some nodes of the grid. With each, those below it must be kept."""
    blend = solution.network.patchwork
    assert isinstance(blend, Blend)
    kept = blend.at.new_tensor(is_kept)[:, None]
    inner = replace(blend, amounts=blend.amounts * kept[..., None], surpluses=blend.surpluses * kept)
    return replace(solution, network=Patched(solution.network.base, inner))


def quantity_gaps(blend: Blend, every: Sequence[Fresh]) -> Tensor:
    """(members, quantities): the absolute errors."""
    members = {
        name: blend.at.new_tensor([each["member"][name] for each in every]) for name in every[0]["member"]
    }
    return (
        blend.quantities(members) - torch.stack([each["quantities"] for each in every]).to(blend.at)
    ).abs()


@dataclass
class FamilyEstimate(Estimate):
    """Its one pair is the interpolant, and the same without the members on the rim of the grid.

    Their difference tells how the error varies with the point and the member, and the fresh members how large
    it is. That difference vanishes at the inner members, where `floors` are left: the members' own errors.
    """

    floors: list[float] = field(default_factory=list)
    of_quantities: list[float] = field(default_factory=list)

    @property
    def quantity_floors(self) -> Array:
        return np.array(self.of_quantities)[:, None]

    def nearest(self, columns: Columns) -> Iterator[tuple[Pair, np.ndarray]]:
        yield self.pairs[0], np.ones(len(next(iter(columns.values()))), dtype=bool)

    def at(self, columns: Columns) -> Array:
        return np.hypot(super().at(columns), np.array(self.floors)[:, None])


def estimate_from(solution: Approximation, grid: SparseGrid, every: Sequence[Fresh]) -> Estimate:
    owns, rim = [each["own"] for each in every if each["own"]], grid.rim
    if not owns:
        seen = float(np.array(grid.gains)[rim].max()) if len(rim) > 1 else 1.0
        return Estimate(reason="no member was yet solved afresh to compare with", seen=seen)
    null_space = sum((NullSpace(**each["null_space"]) for each in owns[:1]), NullSpace())
    errors = errors_on(solution, every)
    if not (known := [each["errors"] for each in owns if each["errors"]]):
        return Estimate(reason=owns[0]["reason"], seen=worst(errors), null_space=null_space)
    blend = solution.network.patchwork
    assert isinstance(blend, Blend)
    other = of_members(solution, ~rim)
    gaps = torch.stack([torch.stack([_gaps(one, each) for each in every]) for one in (solution, other)])
    values = torch.stack([each["values"].cpu() for each in every])
    sizes = values.square().mean((0, 2)).sqrt().clamp(min=1e-300)[:, None]
    factor = float((gaps[0] / sizes).norm() / ((gaps[1] - gaps[0]) / sizes).norm().clamp(min=1e-300))
    floors: list[float] = []
    for name, own in errors.items():
        least = gaps[0, :, len(floors)].square().mean(1).sqrt().min()
        errors[name] = {
            key: math.hypot(value, max(each[name][key] for each in known)) for key, value in own.items()
        }
        floors.append(math.hypot(least / 3, max(each[name]["rel_l2"] for each in known) * sizes[len(floors)]))
    return FamilyEstimate(
        errors,
        seen=worst(errors),
        null_space=null_space,
        pairs=[Pair({}, solution, other, min(factor, 10.0))],
        shared=[SharedError(*each) for each in owns[0]["shared"]],
        floors=floors,
        of_quantities=quantity_gaps(blend, every).mean(0).tolist(),
    )
