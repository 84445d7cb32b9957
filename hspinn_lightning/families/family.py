"""The loop over a family's members, in rounds whose members do not depend on one another.

So the ranks share a round out, and the answer is the same for any number of them. Each `step` takes in one
member: a node of the grid, a fresh one that measures the error, or at last the best design.
"""

from collections import ChainMap
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.ansatz.blend import Blend
from hspinn_lightning.ansatz.patchwork import Patched
from hspinn_lightning.elements.cost import SECOND
from hspinn_lightning.estimate.allowance import Allowance
from hspinn_lightning.families.aims import EARLIER, FRESH_GAIN, FamilyAim
from hspinn_lightning.families.fresh_members import (
    MOST,
    Fresh,
    as_fresh,
    field_widths,
    fresh_member,
    member_errors,
    of_members,
    quantity_gaps,
)
from hspinn_lightning.families.member_solver import SETTING_UP, Cells, MemberSolver, Unsolved
from hspinn_lightning.families.member_store import MemberStore, Pending
from hspinn_lightning.families.moving_borders import motion_of
from hspinn_lightning.families.optimum import best_design
from hspinn_lightning.families.sparse_grid import Levels, SparseGrid
from hspinn_lightning.geometry.places import Section
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.optim.team import Team
from hspinn_lightning.problem.distributions import member_text
from hspinn_lightning.problem.sampling import sample, sobol

Task = tuple[str, Any]
"""("node", its index), ("fresh", its number), ("design", its parameters), or ("examined", its number) for a
fresh one whose own error is estimated too."""
Round = tuple[list[Task], float | None, str | None, bool]
"""The next `queue`, `error`, `end` and `is_searched` of the record."""
Result = dict[str, Any]
"""What all ranks need of a member: its `work`, and its `failure` or what it gave."""

PROBES = 2048
"""The points at which a member is compared."""
LEAST_FRESH, EXAMINED = 4, 2
"""Fresh members: at first, and those whose own error is estimated too."""
MOST_FAILURES = 12
WORK_AHEAD = 20 * SECOND
"""The work that a rank does before it meets the others. Over several members, their waits even out."""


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
    error: float | None = None  # on the fresh members, after the last round
    end: str | None = None
    design: dict[str, Any] | None = None  # `parameters` and `quantities`
    is_searched: bool = False  # for that design


class Family:
    """`untrained` is the family's solution before any member. All ranks hold the same state."""

    def __init__(self, untrained: Approximation, aim: FamilyAim, team: Team, memory: float) -> None:
        self.untrained, self.aim, self.team = untrained, aim, team
        self.problem = untrained.formulation.problem
        # Only a rank that is alone may leave a member at a signal: others would wait for it.
        self.solver = MemberSolver(untrained, team if team.size == 1 else Team(device=team.device), memory)
        self.grid, self.record = SparseGrid.empty(self.problem.distributions), Record(aim.of_members)
        self.record.queue = [("node", index) for index in self.grid.proposed(1)]
        self.store = MemberStore(self.solver)
        self._ahead: list[tuple[int, Result]] = []  # for the next tasks: the rank that solved each, and how
        self._pending: dict[Levels, Pending] = {}  # the nodes among those that this rank solved
        self._before: tuple[Blend | None, int] | None = None  # before this round: the interpolant, its nodes

    @property
    def blend(self) -> Blend | None:
        interpolant = self.store.interpolant
        return interpolant.blend(self.grid, motion_of(self.problem)) if interpolant else None

    @cached_property
    def solution(self) -> Approximation:
        blend, start = self.blend, self.untrained
        return replace(start, network=Patched(start.network.base, blend)) if blend else start

    @property
    def is_in_round(self) -> bool:
        return self._before is not None

    @property
    def has_solved_ahead(self) -> bool:
        return bool(self._ahead)

    @torch.no_grad()
    @np.errstate(all="ignore")
    def step(self, left: float) -> None:
        """No more members are solved ahead than there are steps `left`."""
        queue = self.record.queue
        self._before = self._before or (self.blend, len(self.grid.indices))
        self._ahead = self._ahead or self._solved_ahead(left)
        self._take(queue.pop(0), *self._ahead.pop(0))
        vars(self).pop("solution", None)
        if not queue:
            self._before = None
            self.plan()

    def _solved_ahead(self, left: float) -> list[tuple[int, Result]]:
        team, record, self._pending = self.team, self.record, {}
        each = max(WORK_AHEAD * record.solved // (record.work or 1), 1) if team.size > 1 else 1
        tasks = record.queue[: int(min(each * team.size, max(left, 1)))]
        own = {k: (team.rank, self._solved(tasks[k])) for k in team.dealt(len(tasks))}
        team.poll()
        every = ChainMap(*team.gather_objects(own))
        return [every[k] for k in range(len(tasks))]

    # One rank's part

    def _member(self, task: Task) -> dict[str, float]:
        kind, which = task
        if kind in ("fresh", "examined"):
            return fresh_member(self.problem, self.untrained.formulation.settings.seed, which)
        return self.grid.member(which) if kind == "node" else which

    def _solved(self, task: Task) -> Result:
        (kind, which), record, solver, near = task, self.record, self.solver, None
        guess, count = self._before or (None, 0)
        if kind == "node" and count:
            nodes = np.array([self.grid.positions(index) for index in self.grid.indices[:count]])
            near = record.cells[int(np.linalg.norm(nodes - self.grid.positions(which), axis=1).argmin())]
        gain = 1 if kind == "node" else FRESH_GAIN
        try:
            solved = solver.solve(
                self._member(task), record.accuracy / gain, self.aim.work_a_member * gain**0.5, guess, near
            )
            prepared = self.store.prepared(solved, self._probes) if kind == "node" else None
        except Unsolved as failure:
            return {"failure": str(failure), "work": SETTING_UP}
        result = {"work": solved.work, "quantities": solved.quantities, "cells": tuple(solved.cells)}
        if prepared:
            self._pending[which], result["offer"] = prepared, prepared.offer
        elif kind != "design":
            allowance = Allowance(max(3 * solved.work, 4 * SECOND), solver.team, solver.memory)
            result["fresh"] = as_fresh(solved, self._probes, allowance if kind == "examined" else None)
        return result

    @cached_property
    def _probes(self) -> dict[str, Tensor]:
        points = sample(self.problem, Section(self.problem.region), PROBES, sobol, np.random.default_rng(0))
        return {x: self.untrained.x.new_tensor(points[x].copy()) for x in self.problem.domain}

    # What all ranks do

    def _take(self, task: Task, rank: int, result: Result) -> None:
        (kind, which), record = task, self.record
        record.work += result["work"]
        record.is_searched |= kind == "design"
        if failure := result.get("failure"):
            record.failures.append(
                f"The member at {member_text(self._member(task))} was not solved, since {failure}."
            )
            if kind == "node":
                self.grid.fail(which)
                record.queue[:] = [
                    (other, index)
                    for other, index in record.queue
                    if other != "node" or min(np.subtract(index, which)) < 0
                ]
                self._ahead = []
            return
        record.solved += 1
        if kind == "node":
            record.cells.append(Cells(*result["cells"]))
            offer, pending = result["offer"], self._pending.pop(which, None)
            if not self.store.takes(offer, record.accuracy):
                offer = self.team.from_rank(
                    rank, lambda: pending and self.store.fitted(pending, record.accuracy)
                )
            self.store.add(self.grid, which, offer, record.accuracy)
        elif kind == "design":
            record.design = {"parameters": which, "quantities": result["quantities"].tolist()}
        else:
            record.fresh.append(result["fresh"])

    def plan(self, may_end: bool = True) -> None:
        """Measure the error after a round, and then choose the next one or end."""
        record, count, interpolant = self.record, len(self.grid.indices), self.store.interpolant
        error, end = record.error, record.end
        if interpolant and record.fresh and may_end and not end:
            widths = field_widths(self.solution, record.fresh)
            (error, mean), (_, before) = (self._errors(n, widths) for n in (count, round(EARLIER * count)))
            end = self.aim.reason_to_end(count, error, before / (mean or 1), record.work)
            end = "memory" if interpolant.modes.nbytes / 2**30 > self.solver.memory / 8 else end
        plan = self.team.from_rank(0, partial(self._next_round, error, end))
        record.queue, record.error, record.end, record.is_searched = plan
        record.drawn += self._fresh_queued

    @property
    def _fresh_queued(self) -> int:
        return sum(kind in ("fresh", "examined") for kind, _ in self.record.queue)

    def _errors(self, nodes: int, widths: Tensor) -> tuple[float, float]:
        """Of the interpolant of the first nodes: on the worst fresh member, and in the mean over them."""
        interpolant, fresh, floor = self.store.interpolant, self.record.fresh, self.record.accuracy
        part = of_members(self.solution, np.arange(len(self.grid.indices)) < nodes)
        blend = part.network.patchwork
        assert interpolant and isinstance(blend, Blend)
        fields, quantities = member_errors(part, fresh, widths, self.team), quantity_gaps(blend, fresh)
        return (
            interpolant.error(float(fields.max()), quantities.amax(0), floor),
            interpolant.error(float(fields.mean()), quantities.mean(0), floor),
        )

    def _next_round(self, error: float | None, end: str | None) -> Round:
        record, count = self.record, len(self.grid.indices)
        nodes = [] if end else self.grid.proposed(max(4, 4 * (count // 20)))
        if not end and (not nodes or len(record.failures) > MOST_FAILURES):
            end = "failed"
        if end:
            return self._last_round(error, end)
        wanted = min(max(LEAST_FRESH, 4 * (count // 40)), MOST) - len(record.fresh)
        examined = EXAMINED - sum(bool(each["own"]) for each in record.fresh)
        fresh = [("examined" if k < examined else "fresh", record.drawn + k) for k in range(wanted)]
        return [*(("node", index) for index in nodes), *fresh], error, None, False

    def _last_round(self, error: float | None, end: str | None) -> Round:
        is_wanted = self.problem.design and not self.record.is_searched
        best = best_design(self.problem, blend) if is_wanted and (blend := self.blend) else None
        return [("design", best)] if best else [], error, end, not best

    def go_on(self) -> None:
        """After its end, with at least one more round."""
        self.record.end, self.record.is_searched, self.record.design = None, False, None
        self.plan(may_end=False)

    def end_now(self) -> None:
        """Leave the round that is under way, and go on to the design."""
        self.record.end, self._ahead = "steps", []
        self.record.drawn -= self._fresh_queued
        self.plan()

    def state_dict(self) -> dict[str, Any]:
        grid = {key: deepcopy(value) for key, value in vars(self.grid).items() if key != "distributions"}
        record = vars(self.record) | {"cells": list(map(tuple, self.record.cells))}
        record = {key: list(value) if isinstance(value, list) else value for key, value in record.items()}
        return {"grid": grid, "record": record, "store": self.store.state_dict()}

    def restore(self, stored: Mapping[str, Any]) -> None:
        self.grid = SparseGrid(self.problem.distributions, **stored["grid"])
        self.record = Record(**stored["record"])
        self.record.cells = [Cells(*each) for each in self.record.cells]
        self.store.restore(stored["store"])
