"""The stage of a family: its members are solved by the patches, and interpolated in the parameters."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from hspinn_lightning.ansatz.evaluator import Network
from hspinn_lightning.errors import InputError
from hspinn_lightning.estimate.estimate import Estimate
from hspinn_lightning.estimate.members import middle_of, restated
from hspinn_lightning.estimate.probes import worst
from hspinn_lightning.families.aims import FamilyAim
from hspinn_lightning.families.family import Family
from hspinn_lightning.families.fresh_members import errors_on, estimate_from
from hspinn_lightning.families.moving_borders import extreme_members
from hspinn_lightning.families.statistics import statistics
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.loss.objective import Batch, Objective
from hspinn_lightning.problem.sampling import Draw, Sampling, sobol
from hspinn_lightning.run.options import require_number
from hspinn_lightning.run.stage import Move, Stage
from hspinn_lightning.run.workspace import Workspace
from hspinn_lightning.stages.patches_stage import PatchesStage

LEND_ABOVE = 1e-4
"""If the grid ends above this error and short of its aim, the network has a try. It seldom gets far below."""


@dataclass
class MembersSettings:
    """The fifth stage, for a family: members that the patches solve, interpolated on a sparse grid.

    Args:
        steps: Members, with those that measure the error and that of the best design.
    """

    steps: int | None = None

    def __post_init__(self) -> None:
        require_number("members.steps", self.steps, 0, whole=True)


class MembersStage(Stage):
    """`holder` says whose the answer is: "members", "network", or "lent" while that is being trained."""

    name, label, Settings = "members", "Members", MembersSettings

    def __init__(self, run: Workspace) -> None:
        super().__init__(run)
        if self.planned and run.settings["dtype"] != "float64":
            raise InputError("model.members: This stage needs model.dtype: float64. Or leave out its steps.")
        self.holder, self._is_due = "members", False
        self._stored: dict[str, Any] = {}
        self._estimate: tuple[Approximation, Estimate] | None = None

    @classmethod
    def unsuited(cls, formulation: Formulation, network: Network, sampling: Sampling) -> str | None:
        problem = formulation.problem
        if not problem.parameters:
            return "It serves a family, and there are no `parameters`."
        if problem.unknowns or problem.observations or problem.modes:
            return "It serves no unknowns, readings or modes."
        if len(problem.domain) > 3 or formulation.settings.regulariser:
            return "It serves up to three coordinates, time among them, and has no regulariser."
        try:
            if extreme_members(problem) and (problem.parts or problem.sources):
                return "Where a region or a border moves, it serves no deltas and no fields of one part."
            middle = restated(Approximation.untrained(formulation), middle_of(problem))
        except InputError as error:
            if problem.moving:
                raise
            return str(error)
        return PatchesStage.unsuited(middle.formulation, network, sampling)

    @cached_property
    def _aim(self) -> FamilyAim:
        settings = self.run.settings
        named = settings["accuracy"] or (settings["tolerance"] if settings["is_patient"] else None)
        return FamilyAim.of(self.run.formulation.problem, named, self.planned is not None)

    @cached_property
    def family(self) -> Family:
        run, untrained = self.run, Approximation.untrained(self.run.formulation)
        family = Family(
            replace(untrained, x=untrained.x.to(run.x.detach())), self._aim, run.team, run.settings["memory"]
        )
        if self._stored:
            family.restore(self._stored)
        return family

    @property
    def _has_begun(self) -> bool:
        return bool(self._stored) or self.done > 0

    def step(self, draw: Draw, move: Move) -> dict[str, Any]:
        move(self._decide if self.holder == "lent" else self._next_member)
        return {"value": self._error or 1.0, "next_is_brief": self.family.has_solved_ahead}

    @property
    def _error(self) -> float | None:
        error = self.family.record.error
        return error and min(error, 1e9)

    def _next_member(self) -> None:
        if self.family.record.accuracy > 3 * self._aim.of_members:  # resumed with a far stricter aim
            self._stored = {}
            del self.family
        family, record, left = self.family, self.family.record, (self.planned or np.inf) - self.done
        if not record.queue:
            family.go_on()
        if left == 1 and family.problem.design and family.blend and not record.end:
            family.end_now()
        if record.queue:
            family.step(left)
        self._is_due = not family.is_in_round or left == 1

    def _decide(self) -> None:
        """The network is trained: the better of the two on the fresh members is the answer."""
        family, is_better = self.family, True
        if (fresh := family.record.fresh) and family.record.end != "failed":
            is_better = worst(errors_on(self.run.best, fresh)) < worst(errors_on(family.solution, fresh))
        self.holder = "network" if self.run.team.any(is_better, self.run.x.data) else "members"
        self._is_due = True

    def after_check(self) -> None:
        run, record = self.run, self.family.record
        is_poor = record.end == "failed" or (self._error or 0) > max(LEND_ABOVE, self._aim.error)
        if is_poor and self.reason_to_end() and self.planned is None and run.plan.reserve:
            run.plan = replace(run.plan, steps=run.plan.steps | run.plan.reserve, reserve={})
            run.progress.stage = next(name for name, steps in run.plan.steps.items() if steps != 0)
            self.holder, run.progress.best = "lent", None

    def scalars(self) -> dict[str, float]:
        if not self._has_begun:
            return {}
        error = {"fresh_error": self._error} if self._error else {}
        return {"solved": self.family.record.solved} | error

    @property
    def work(self) -> float:
        return self.family.record.work if self._has_begun and self.holder == "members" else 0.0

    def is_due(self) -> bool:
        return self._is_due

    @cached_property
    def _batch(self) -> Batch:
        """Few points, since the residual decides nothing here."""
        run, random = self.run, np.random.default_rng(0)
        points = [
            group.points(512 if group.role == "interior" else 128, sobol, random)
            for group in run.formulation.groups
        ]
        return Batch(run.formulation, points, run.x.detach(), run.team)

    def measure(self, solution: Approximation) -> Tensor:
        return Objective(self._batch, solution.network, self.run.priors(0.0)).losses(solution.x)

    def accept(self, residual: float) -> bool:
        return self.holder == "members" and (self._has_begun or super().accept(residual))

    def meets_tolerance(self) -> bool:
        if self._has_begun or self.planned != 0:
            return bool(self.reason_to_end()) and super().meets_tolerance()
        return super().meets_tolerance()

    def may_be_accurate(self, accuracy: float) -> bool:
        return False  # it goes by the fresh members itself

    def reason_to_end(self) -> str | None:
        if (reason := super().reason_to_end()) or not self._has_begun or self.holder == "lent":
            return reason
        if self.holder == "network":
            return "network"
        record = self.family.record
        if record.queue:
            return None
        # A run that had ended goes on if it is resumed with more steps, more memory or another aim.
        is_resumed, is_met = self._stored.get("done") == self.done, (self._error or np.inf) <= self._aim.error
        has_more = record.end in ("steps", "memory") or self._stored.get("aim") != asdict(self._aim)
        return None if is_resumed and has_more and not is_met and record.end != "failed" else record.end

    def explain(self, reason: str) -> str:
        return {
            "settled": "the error on fresh members reached its aim",
            "stalled": "more members no longer helped",
            "budget": "more members would no longer pay",
            "memory": "more members would have needed too much memory. To allow more, raise model.memory",
            "failed": "the members that were needed next could not be solved",
            "network": "the members converged slowly, and the network that took over had done its best",
        }[reason]

    def extend(self, solution: Approximation) -> Approximation:
        return self.family.solution if self._has_begun and self.holder == "members" else solution

    def estimate(self) -> Estimate | None:
        if not self._has_begun or self.holder != "members":
            return None
        family = self.family
        if not self._estimate or self._estimate[0] is not family.solution:
            self._estimate = (
                family.solution,
                estimate_from(family.solution, family.grid, family.record.fresh),
            )
        return self._estimate[1]

    def results(self) -> dict[str, Any]:
        if not self._has_begun:
            return {}
        problem, record, blend = self.run.formulation.problem, self.family.record, self.family.blend
        found: dict[str, Any] = {
            "members": record.solved,
            "failed_members": list(record.failures),
            "notices": [],
        }
        found["statistics"] = statistics(problem, blend) if blend else {}
        if problem.design:
            best = record.design
            found["design"] = best and {
                "parameters": {name: value for name, value in best["parameters"].items() if "[" not in name},
                "quantities": dict(zip(problem.quantities, best["quantities"], strict=True)),
            }
            if not best:
                why = (
                    "no member that meets the constraints was found"
                    if record.is_searched
                    else "the run ended early"
                )
                found["notices"].append(f"There is no best design, since {why}.")
        if self.holder != "members":  # the network needs no members
            found["notices"] += found["failed_members"]
            found["failed_members"] = []
        if self.holder != "members" and found["statistics"]:
            found["notices"].append(
                f"The fields are the network's. Statistics and design rest on the members, "
                f"whose error is {self._error or np.nan:.1e}."
            )
        return found

    def state_dict(self) -> dict[str, Any]:
        if not self._has_begun:
            return {}
        return self.family.state_dict() | {"holder": self.holder, "aim": asdict(self._aim), "done": self.done}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._stored, self.holder = state, state["holder"]
