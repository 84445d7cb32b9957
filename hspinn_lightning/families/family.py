"""The loop over a family's members, in rounds whose members do not depend on one another.

So the ranks share a round out, and the answer is the same for any number of them. Each `step` takes in one
member: a node of the grid, a fresh one that measures the error, or at last the best design.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from hspinn_lightning.ansatz.blend import Blend
from hspinn_lightning.ansatz.patchwork import Patched
from hspinn_lightning.elements.cost import SECOND
from hspinn_lightning.elements.space import Space
from hspinn_lightning.elements.tree import Cell
from hspinn_lightning.estimate.allowance import Allowance
from hspinn_lightning.estimate.probes import CONSTANT, worst
from hspinn_lightning.families.aims import FRESH_GAIN, FamilyAim
from hspinn_lightning.families.common_cells import CommonCells
from hspinn_lightning.families.fresh_members import (
    MOST,
    Fresh,
    as_fresh,
    errors_on,
    fresh_member,
    quantity_gaps,
)
from hspinn_lightning.families.interpolant import Interpolant
from hspinn_lightning.families.member_solver import SETTING_UP, Cells, MemberSolver, Solved, Unsolved
from hspinn_lightning.families.moving_borders import motion_of
from hspinn_lightning.families.optimum import best_design
from hspinn_lightning.families.sparse_grid import SparseGrid
from hspinn_lightning.geometry.places import Section
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.optim.team import Team
from hspinn_lightning.problem.distributions import member_text
from hspinn_lightning.problem.sampling import sample, sobol

Task = tuple[str, Any]
"""("node", its index), ("fresh", its number) or ("design", its parameters)."""
Round = tuple[list[Task], list[tuple[int, float, float]], str | None, bool]
"""The next `queue`, `errors`, `end` and `is_searched` of the record."""

PROBES = 2048
"""The points at which a member is compared."""
LEAST_FRESH, EXAMINED = 4, 2
"""Fresh members: at first, and those whose own error is estimated too."""
MOST_FAILURES = 12


@dataclass
class Record:
    """Plain data, which a checkpoint holds."""

    accuracy: float  # that the members are solved to
    queue: list[Task] = field(default_factory=list)  # what is left of this round
    cells: list[Cells] = field(default_factory=list)  # of each node
    fresh: list[Fresh] = field(default_factory=list)
    drawn: int = 0  # fresh members, with those that failed
    solved: int = 0
    failures: list[str] = field(default_factory=list)
    work: float = 0.0
    sizes: list[float] = field(default_factory=list)  # of the fields: the widest range in any member
    misfit: float = 0.0  # the least that splitting the common cells has come to
    errors: list[tuple[int, float, float]] = field(default_factory=list)  # as `FamilyAim` reads them
    end: str | None = None
    design: dict[str, Any] | None = None  # `parameters` and `quantities`
    is_searched: bool = False  # for that design


class Family:
    """`untrained` is the family's solution before any member. All ranks hold the same state."""

    def __init__(self, untrained: Approximation, aim: FamilyAim, team: Team, memory: float) -> None:
        self.untrained, self.aim, self.team, self.problem = (
            untrained,
            aim,
            team,
            untrained.formulation.problem,
        )
        # Only a rank that is alone may leave a member at a signal: others would wait for it.
        self.solver = MemberSolver(untrained, team if team.size == 1 else Team(device=team.device), memory)
        self.grid, self.record = SparseGrid.empty(self.problem.distributions), Record(aim.of_members)
        self.record.queue = [("node", index) for index in self.grid.proposed(1)]
        self.interpolant: Interpolant | None = None
        self._layout: dict[str, Any] = {}  # of the common cells, as plain data
        self._cells: CommonCells | None = None
        self._fitted: CommonCells | None = None  # those that this rank fitted its last member on
        self._owners: list[int] = []  # the ranks that have solved the next tasks
        self._ahead: Solved | Unsolved | None = None  # this rank's
        self._before: tuple[Blend | None, int] | None = (
            None  # the interpolant and its nodes before this round
        )

    @property
    def blend(self) -> Blend | None:
        return self.interpolant.blend(self.grid, motion_of(self.problem)) if self.interpolant else None

    @cached_property
    def solution(self) -> Approximation:
        blend, start = self.blend, self.untrained
        return replace(start, network=Patched(start.network.base, blend)) if blend else start

    @property
    def is_in_round(self) -> bool:
        return self._before is not None

    @torch.no_grad()
    @np.errstate(all="ignore")
    def step(self) -> None:
        queue, team = self.record.queue, self.team
        self._before = self._before or (self.blend, len(self.grid.indices))
        if not self._owners:
            self._ahead = self._solved(queue[team.rank]) if team.rank < len(queue) else None
            team.poll()
            self._owners = list(range(min(team.size, len(queue))))
        owner = self._owners[0]
        result = _from_rank(team, owner, partial(self._result, queue[0]))
        self._owners.pop(0)
        self._take(queue.pop(0), result)
        vars(self).pop("solution", None)
        if not queue:
            self._before = None
            self.plan()

    # One rank's part

    def _member(self, task: Task) -> dict[str, float]:
        kind, which = task
        if kind == "fresh":
            return fresh_member(self.problem, self.untrained.formulation.settings.seed, which)
        return self.grid.member(which) if kind == "node" else which

    def _solved(self, task: Task) -> Solved | Unsolved:
        record, near = self.record, None
        guess, count = self._before or (None, 0)
        if task[0] == "node" and count:
            nodes = np.array([self.grid.positions(index) for index in self.grid.indices[:count]])
            near = record.cells[int(np.linalg.norm(nodes - self.grid.positions(task[1]), axis=1).argmin())]
        gain = 1 if task[0] == "node" else FRESH_GAIN
        try:
            return self.solver.solve(
                self._member(task), record.accuracy / gain, self.aim.work_a_member * gain**0.5, guess, near
            )
        except Unsolved as failure:
            return failure

    @cached_property
    def _probes(self) -> dict[str, Tensor]:
        points = sample(self.problem, Section(self.problem.region), PROBES, sobol, np.random.default_rng(0))
        return {x: self.untrained.x.new_tensor(points[x].copy()) for x in self.problem.domain}

    def _result(self, task: Task) -> dict[str, Any]:
        """What the other ranks need of the member that this one solved."""
        solved, record = self._ahead, self.record
        if not isinstance(solved, Solved):
            return {"failure": str(solved), "work": SETTING_UP}
        result = {"work": solved.work, "quantities": solved.quantities}
        if task[0] == "fresh":
            is_examined = len(record.fresh) < EXAMINED
            allowance = Allowance(max(3 * solved.work, 4 * SECOND), self.solver.team, self.solver.memory)
            return result | {"fresh": as_fresh(solved, self._probes, allowance if is_examined else None)}
        if task[0] == "design":
            return result
        values = solved.sampled(self._probes)[0]
        if not values.isfinite().all():
            return {"failure": "it is not finite everywhere", "work": solved.work}
        sizes = torch.maximum(2 * values.std(1), CONSTANT * (values.abs().amax(1) + self._expected))
        sizes = torch.maximum(sizes, sizes.new_tensor(record.sizes or 0.0))
        allowed = max(record.accuracy, solved.error / 2, record.misfit)
        cells, fit = (self._common or self._first_cells(solved)).fitted(solved.sampled, sizes, allowed)
        self._fitted = cells
        layout = {"tree": cells.space.tree.plain(), "degree": cells.space.degree, "times": list(cells.times)}
        own = {
            "cells": tuple(solved.cells),
            "sizes": sizes,
            "misfit": fit.misfit if fit.misfit > allowed else 0.0,
        }
        return result | own | {"coefficients": fit.coefficients, "layout": layout | {"masked": cells.masked}}

    @property
    def _expected(self) -> Tensor:
        return self.untrained.x.new_tensor(
            [each.amplitude for each in self.untrained.formulation.scales.values()]
        )

    def _first_cells(self, middle: Solved) -> CommonCells:
        """Those of the middle member, with a third of its windows. They end where the map has a seam."""
        space, patchwork, motion = middle.space, middle.solution.network.patchwork, motion_of(self.problem)
        assert patchwork
        seams = motion.seams if motion else {}

        def split(leaf: Cell) -> Cell:
            margins = 1e-9 * leaf.widths
            inner = (
                (k, at) for k, x in enumerate(space.form.box) for at in seams.get(x, ())
                if leaf.low[k] + margins[k] < at < leaf.high[k] - margins[k]
            )  # fmt: skip
            return leaf.split(*found) if (found := next(inner, None)) else leaf

        space, times = space.on(space.tree.grown(split)), []
        if space.form.evolution:
            ends = self.problem.domain["t"]
            times = sorted(
                {
                    *ends,
                    *space.form.materials.planes["t"],
                    *patchwork.times[3:-2:3].tolist(),
                    *seams.get("t", ()),
                }
            )
            times = [
                a for a, b in zip(times, [*times[1:], math.inf], strict=True) if b - a > 1e-13 * np.ptp(ends)
            ]
        masked = torch.from_numpy(space.mesh.masked).to(space.like.device) & (not self.problem.moving)
        return CommonCells(space, times, masked)

    # What all ranks do

    @cached_property
    def _middle(self) -> Space:
        return self.solver.first_space(self.grid.member((0,) * len(self.grid.knots)))

    @property
    def _common(self) -> CommonCells | None:
        if self._layout and not self._cells:
            self._cells = self._laid_out(self._layout)
        return self._cells

    def _laid_out(self, layout: Mapping[str, Any]) -> CommonCells:
        for known in filter(None, [self._cells, self._fitted]):
            if (known.space.tree.plain(), list(known.times)) == (layout["tree"], layout["times"]):
                return known
        first = self._middle
        space = replace(
            first, tree=Cell(*first.tree[:2]).restored(iter(layout["tree"])), degree=layout["degree"]
        )
        return CommonCells(space, layout["times"], layout["masked"].to(space.like.device))

    def _take(self, task: Task, result: Mapping[str, Any]) -> None:
        (kind, which), record, like = task, self.record, self.untrained.x
        record.work += result["work"]
        record.is_searched |= kind == "design"
        if failure := result.get("failure"):
            record.failures.append(
                f"The member at {member_text(self._member(task))} was not solved, since {failure}."
            )
            if kind == "node":
                self.grid.fail(which)
                is_above = [
                    kind == "node" and min(np.subtract(own, which)) >= 0 for kind, own in record.queue
                ]
                record.queue[:] = [
                    task for task, drop in zip(record.queue, is_above, strict=True) if not drop
                ]
                self._owners = []
            return
        record.solved += 1
        if kind == "fresh":
            record.fresh.append(result["fresh"])
        elif kind == "design":
            record.design = {"parameters": which, "quantities": result["quantities"].tolist()}
        else:
            coarse, cells = self._common, self._laid_out(result["layout"])
            self.interpolant = self.interpolant or Interpolant.empty(cells, len(self.problem.quantities))
            if coarse and coarse is not cells:
                self.interpolant.move(coarse, cells)
            self._cells, self._layout = cells, result["layout"]
            record.sizes, record.misfit = result["sizes"].tolist(), max(record.misfit, 1.5 * result["misfit"])
            record.cells.append(Cells(*result["cells"]))
            own, quantities, sizes = (result[key].to(like) for key in ("coefficients", "quantities", "sizes"))
            self.interpolant.add(
                self.grid, which, cells, own, quantities, sizes, max(record.accuracy, record.misfit) / 3
            )

    def plan(self, may_end: bool = True) -> None:
        """Measure the error after a round, and then choose the next one or end."""
        record = self.record
        plan = _from_rank(self.team, 0, partial(self._next_round, may_end))
        record.queue, record.errors, record.end, record.is_searched = plan
        record.drawn += sum(kind == "fresh" for kind, _ in record.queue)

    def _error(self, fresh: list[Fresh]) -> float:
        """On some fresh members: that of the worst field, or of the worst quantity."""
        blend = self.solution.network.patchwork
        assert self.interpolant and isinstance(blend, Blend)
        return self.interpolant.error(
            worst(errors_on(self.solution, fresh)), quantity_gaps(blend, fresh).amax(0), self.record.accuracy
        )

    def _next_round(self, may_end: bool) -> Round:
        record, count = self.record, len(self.grid.indices)
        errors, end = record.errors, record.end
        if record.fresh and may_end and not end:
            now = count, self._error(record.fresh), self._error(record.fresh[:LEAST_FRESH])
            errors = [*(each for each in errors if each[0] < count), now]
            held = 8 * self.interpolant.modes.numel() / 2**30 if self.interpolant else 0
            end = "memory" if held > self.solver.memory / 8 else self.aim.reason_to_end(errors, record.work)
        nodes = [] if end else self.grid.proposed(max(4, 4 * (count // 20)))
        if not end and (not nodes or len(record.failures) > MOST_FAILURES):
            end = "failed"
        if end:
            return self._last_round(errors, end)
        wanted = min(max(LEAST_FRESH, 4 * (count // 40)), MOST)
        fresh = range(record.drawn, record.drawn + max(wanted - len(record.fresh), 0))
        return [*(("node", index) for index in nodes), *(("fresh", k) for k in fresh)], errors, None, False

    def _last_round(self, errors: list[tuple[int, float, float]], end: str | None) -> Round:
        is_wanted = self.problem.design and not self.record.is_searched
        best = best_design(self.problem, blend) if is_wanted and (blend := self.blend) else None
        return [("design", best)] if best else [], errors, end, not best

    def go_on(self) -> None:
        """After its end, with at least one more round."""
        self.record.end, self.record.is_searched, self.record.design = None, False, None
        self.plan(may_end=False)

    def end_now(self) -> None:
        """Leave the round that is under way, and go on to the design."""
        self.record.end, self._owners = "steps", []
        self.record.drawn -= sum(kind == "fresh" for kind, _ in self.record.queue)
        self.plan()

    def state_dict(self) -> dict[str, Any]:
        grid = {
            key: value
            for key, value in asdict(replace(self.grid, distributions={})).items()
            if key != "distributions"
        }
        record = vars(self.record) | {"cells": list(map(tuple, self.record.cells))}
        record = {key: list(value) if isinstance(value, list) else value for key, value in record.items()}
        return {
            "grid": grid,
            "record": record,
            "layout": self._layout,
            "interpolant": self.interpolant and self.interpolant.plain(),
        }

    def restore(self, stored: Mapping[str, Any]) -> None:
        self.grid, self.record = (
            SparseGrid(self.problem.distributions, **stored["grid"]),
            Record(**stored["record"]),
        )
        self.record.cells, self._layout = [Cells(*each) for each in self.record.cells], stored["layout"]
        self.interpolant = stored["interpolant"] and Interpolant.restored(
            stored["interpolant"], self.untrained.x
        )


def _from_rank(team: Team, rank: int, compute: Callable[[], Any]) -> Any:
    """What one rank computes, on all of them."""
    found = [compute() if team.rank == rank else None]
    if team.size > 1:
        dist.broadcast_object_list(found, src=rank)
    return found[0]
