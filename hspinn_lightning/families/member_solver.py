"""One member of a family, solved as a problem of its own."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.ansatz.blend import Blend
from hspinn_lightning.ansatz.patchwork import Patched
from hspinn_lightning.elements.cost import SECOND
from hspinn_lightning.elements.form import Form
from hspinn_lightning.elements.space import Space
from hspinn_lightning.errors import InputError
from hspinn_lightning.estimate.members import Member, restated
from hspinn_lightning.estimate.outputs import last_moment, quantity_values
from hspinn_lightning.estimate.probes import ANCHORS, floating
from hspinn_lightning.families.moving_borders import motion_of
from hspinn_lightning.geometry.places import Section
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.optim.team import Team
from hspinn_lightning.solvers.march import March
from hspinn_lightning.solvers.refinement import Refinement
from hspinn_lightning.solvers.solver import Aim

SETTING_UP = 0.06 * SECOND
"""The work of reading and compiling a member, and of storing it, which its solver does not count."""
LIFTING = 0.3 * SECOND
"""The same for its own lifting, where the region moves."""
REGULAR = (1e3, 10.0, 1.0)
"""By the dimension of space: a march keeps this much in hand for chaos. A family that can be interpolated has
none."""
MOST_ERROR = 0.05
"""A member whose last two rounds differ by more than this is not solved."""


class Unsolved(Exception):
    """Its message ends the sentence "The member was not solved, since"."""


class Cells(NamedTuple):
    """Those on which a member was solved, for its neighbours to start from. Plain data."""

    tree: list[float]
    degree: int
    enough: float  # indicators of this norm were accepted


@dataclass(frozen=True, eq=False)
class Solved:
    member: Member
    family: Formulation
    solution: Approximation  # of the member's own problem
    space: Space
    cells: Cells
    error: float  # relative, and rough
    work: float

    @cached_property
    def quantities(self) -> Tensor:
        solution = self.solution
        if not solution.formulation.problem.quantities:
            return solution.x.new_zeros(0)
        moment = {x: np.array([value]) for x, value in last_moment(solution).items()}
        return solution.x.new_tensor(quantity_values(solution, moment)[:, 0])

    def placed(self, points: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Points of the middle member, where they lie in this one."""
        motion = motion_of(self.family.problem)
        return motion.inverse(points, self.member) if motion else dict(points)

    def sampled(self, points: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """u, the family's lifting and its mask, each as (fields, points), at points of the middle member."""
        return self.at(self.placed(points))

    def at(self, points: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The same at its own points. A field that is free by a constant gets one level in all members."""
        values, is_free = self._values(points), floating(self.family)
        if any(is_free):
            problem = self.family.problem
            table = self.solution.x.new_tensor(Section(problem.region).sample(ANCHORS)[0])
            anchors = self.placed(dict(zip(problem.domain, table.unbind(1), strict=True)))
            times, back = points.get("t", 0 * values[0, 0]).unique(return_inverse=True)
            grid = {
                x: times.repeat_interleave(ANCHORS) if x == "t" else each.repeat(len(times))
                for x, each in anchors.items()
            }
            levels = self._values(grid)[0].unflatten(1, (-1, ANCHORS)).mean(2)
            values[0, is_free] -= levels[is_free][:, back]
        return values[0], values[1], values[2]

    @torch.no_grad()
    def _values(self, points: Mapping[str, Tensor]) -> Tensor:
        """Where the region stands still all members have the family's ansatz, which is compiled once."""
        solution, ansatz = self.solution, self.family.ansatz
        if not self.family.problem.moving:
            solution, like = replace(solution, formulation=self.family), next(iter(points.values()))
            points = {
                **points,
                **{name: like.new_tensor(value).expand(like.shape) for name, value in self.member.items()},
            }
        expressions = [*map(symbol, ansatz.lifting), *ansatz.lifting.values(), *ansatz.mask.values()]
        return torch.stack(solution.tensors(expressions, points)).unflatten(0, (3, -1))


@dataclass(frozen=True, eq=False)
class MemberSolver:
    """`untrained` is the family's solution before any member. A member is one rank's own work."""

    untrained: Approximation
    team: Team
    memory: float

    def first_space(self, member: Member, guess: Blend | None = None) -> Space:
        start = restated(self.untrained, member)
        if (family := self.untrained.formulation).problem.moving:  # it needs a lifting of its own
            start = Approximation.untrained(Formulation(start.formulation.problem, family.settings))
            start = replace(start, x=start.x.to(self.untrained.x))
        form = Form(start.formulation)
        if guess and not form.evolution and not form.is_linear:
            start = replace(start, network=Patched(start.network.base, replace(guess, member=member)))
        return Space.first(form, start, False, self.team, self.memory)

    def solve(
        self, member: Member, accuracy: float, budget: float, guess: Blend | None, near: Cells | None
    ) -> Solved:
        """From the interpolant so far as a `guess`, and on the cells of a member that is `near`."""
        try:
            space = self.first_space(member, guess)
            if space.form.evolution:
                solved = self._marched(member, space, accuracy)
            else:
                solved = self._refined(member, space, accuracy, budget, near)
            if not solved.quantities.isfinite().all():
                raise Unsolved("a quantity is not finite")
        except (InputError, torch.linalg.LinAlgError) as error:
            raise Unsolved(f"of this: {str(error).rstrip('.')}") from None
        work = solved.work + SETTING_UP + LIFTING * bool(solved.family.problem.moving)
        return replace(solved, work=work, space=replace(solved.space))  # without the tables that it cached

    def _marched(self, member: Member, space: Space, accuracy: float) -> Solved:
        march = March(space, Aim(accuracy=accuracy * REGULAR[len(space.form.box)]))
        while not march.end and not march.is_spent:
            march.step()
            self.team.poll()
            space = max(space, march.space, key=lambda each: len(each.tree.leaves()))
        if march.end != "span":
            how = "it blows up near" if march.end == "blow_up" else "its march got no further than"
            raise Unsolved(f"{how} t = {march.state.time:.6g}")
        cells, error = Cells([], space.degree, accuracy), accuracy * march.state.looseness
        return Solved(member, self.untrained.formulation, march.solution, space, cells, error, march.work)

    def _refined(
        self, member: Member, space: Space, accuracy: float, budget: float, near: Cells | None
    ) -> Solved:
        enough = max(accuracy, near.enough if near else 0)
        if near:
            is_still = not motion_of(self.untrained.formulation.problem)
            space = replace(
                space,
                degree=near.degree,
                tree=space.tree.restored(iter(near.tree)) if is_still else space.tree,
            )
        solver, last = Refinement(space, Aim(accuracy / 10, accuracy), budget), None
        state = solver.state
        while not solver.end and not (solver.is_spent and (last or solver.work > 10 * budget)):
            solver.step()
            self.team.poll()
            if solver.solved and state.reached == 1:
                last = solver.solved, solver.solution
                if state.indicators[-1] < enough or state.error < accuracy:
                    break
        if not last:
            raise Unsolved(
                "it needs more memory" if solver.end == "memory" else "Newton's method did not converge"
            )
        indicator, has_rounds = state.indicators[-1], math.isfinite(state.error)
        error = state.error if has_rounds else indicator
        if (
            not min(error, 1e6 * indicator) < MOST_ERROR
            or solver.end
            and state.changes[-1] > MOST_ERROR
            and len(state.changes) > 2
        ):
            raise Unsolved("more cells did not settle it")
        cells = Cells(last[0].tree.plain(), last[0].degree, enough if indicator < enough else 1.5 * indicator)
        return Solved(member, self.untrained.formulation, last[1], last[0], cells, error, solver.work)
