"""Gauss–Newton on patches: a small network on each cell of a tree, and in each window of time."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.ansatz.evaluator import Network
from hspinn_lightning.ansatz.networks import MLP
from hspinn_lightning.ansatz.patchwork import Patched, Patchwork
from hspinn_lightning.errors import InputError
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.loss.objective import Batch, Objective
from hspinn_lightning.loss.scales import FieldScale
from hspinn_lightning.patches.blueprint import Blueprint
from hspinn_lightning.patches.driver import MOST_BYTES, Driver
from hspinn_lightning.patches.expansions import blueprint_of
from hspinn_lightning.patches.fitting import Fitting
from hspinn_lightning.patches.march import March
from hspinn_lightning.patches.refinement import Refinement
from hspinn_lightning.patches.space import PatchSpace, offsets_of
from hspinn_lightning.problem.sampling import Draw, Sampling, sobol
from hspinn_lightning.run.options import require_number
from hspinn_lightning.run.stage import Move, Stage
from hspinn_lightning.run.state import Run

KEEP_NETWORK = 1e-4
"""The patches correct a global network whose residual is below this, and take the place of any other."""
USE_AS_GUESS = 0.02
"""Below this it is still their first guess."""


@dataclass
class PatchesSettings:
    """The fourth stage: a small network on each cell of a tree that adapts, and in each window of time.

    Args:
        steps: Gauss-Newton steps, over all refinements and windows.
    """

    steps: int | None = None

    def __post_init__(self) -> None:
        require_number("patches.steps", self.steps, 0, whole=True)


class PatchesStage(Stage):
    """What it solved last is its answer: each refinement and each window adds to the one before."""

    name, label, Settings = "patches", "Patches", PatchesSettings

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        if self.planned and run.settings["dtype"] != "float64":
            raise InputError("model.patches: This stage needs model.dtype: float64. Or leave out its steps.")
        self._stored: dict[str, Any] = {}
        self._measured: tuple[int, Tensor] | None = None  # a step, and its losses

    @classmethod
    def unsuited(cls, formulation: Formulation, network: Network, sampling: Sampling) -> str | None:
        problem = formulation.problem
        if len(problem.domain) > 3 or problem.parameters:
            return "It serves up to three coordinates, time among them, and no parameters."
        if formulation.settings.regulariser:
            return "It has no regulariser."
        is_short = len(formulation.groups[0].rows) < len(problem.fields) or problem.unknown_functions
        if is_short and not problem.observations:
            return "It needs an equation for each field, or readings."
        if problem.integrals and "t" in problem.domain and not Blueprint(formulation).marches:
            places = (each.place for each in Blueprint(formulation).integrals.values())
            if not problem.observations or any("t" in dict(getattr(each, "fixed", ())) for each in places):
                return "With time, it serves integrals at all times, in initial-value problems and fits."
        return None

    @cached_property
    def driver(self) -> Driver:
        run, stored = self.run, _on(self._stored, self.run.x.detach())
        is_fixed = (run.settings["weighting"] or {}).get("class_path") == "Fixed"
        weights = dict(zip(run.formulation.terms, run.progress.weights.tolist(), strict=True))
        blueprint = blueprint_of(run.formulation, weights if is_fixed else None)
        if stored:
            start = Approximation(run.formulation, run.network(stored["network"]), stored["start"])
            with_network = stored["patchwork"]["with_network"]
        else:
            start, with_network = self._start(), run.progress.step > 0 and run.progress.lowest < KEEP_NETWORK
        space = PatchSpace.first(blueprint, start, with_network and not blueprint.marches, run.team)
        tolerance, accuracy = run.settings["tolerance"], run.settings.get("accuracy")
        driver: Driver = Refinement(space, tolerance)
        if blueprint.marches or blueprint.problem.observations:
            driver = (March if blueprint.marches else Fitting)(space, tolerance, accuracy)
        if stored:
            driver.restore(stored["driver"], Patchwork(**stored["patchwork"]), stored["offsets"])
        return driver

    def _start(self) -> Approximation:
        start = self.run.best
        if self.run.progress.lowest < USE_AS_GUESS or not isinstance(start.network, MLP):
            return replace(start, x=start.x.clone())
        return replace(start, x=self.run.formulation.initial(start.network).to(start.x))

    @property
    def _is_driving(self) -> bool:
        return "driver" in vars(self)

    def step(self, draw: Draw, move: Move) -> dict[str, Any]:
        driver, x = self.driver, self.run.x.data
        move(driver.step)
        x[len(x) - len(driver.offsets) :] = driver.offsets
        return {"value": driver.correction}

    def losses(self) -> dict[str, float]:
        if not self._is_driving:
            return {}
        losses = self.measure(self.run.current)
        by_term = dict(zip(self.run.formulation.terms, losses.tolist(), strict=True))
        return {"total": float(losses @ self.run.priors(0.0))} | by_term

    def scalars(self) -> dict[str, float]:
        return self.driver.scalars() if self._is_driving else self._stored.get("scalars", {})

    @property
    def findings(self) -> dict[str, Any]:
        course = (
            vars(self.driver.course) if self._is_driving else self._stored.get("driver", {}).get("course", {})
        )
        return course.get("findings", {})

    def is_due(self) -> bool:
        return self.driver.is_due

    def measure(self, solution: Approximation) -> Tensor:
        """Against the fields' true amplitudes and, in a march, up to the time reached."""
        if not self._is_driving:
            return super().measure(solution)
        if not self._measured or self._measured[0] != self.done:
            driver = self.driver
            is_partial = isinstance(driver, March) and driver.end != "span"
            losses = self._so_far(solution) if is_partial else super().measure(solution)
            self._measured = self.done, losses * self._rescaling(driver.largest.tolist())
        return self._measured[1]

    def _so_far(self, solution: Approximation) -> Tensor:
        assert isinstance(self.driver, March)
        formulation, first, done = self.run.formulation, self.driver.course.stops[0], self.driver.course.done
        points = [group.points(512, sobol, np.random.default_rng(0)) for group in formulation.groups]
        points = [each | {"t": first + done * (each["t"] - first)} for each in points]
        batch = Batch(formulation, points, solution.x, self.run.team)
        return Objective(batch, solution.network, self.run.priors(0.0)).losses(solution.x)

    def _rescaling(self, amplitudes: list[float]) -> Tensor:
        formulation, factors = self.run.formulation, dict.fromkeys(self.run.formulation.terms, 1.0)
        pairs = dict(
            zip(formulation.scales, zip(formulation.scales.values(), amplitudes, strict=True), strict=True)
        )
        if any(not 0.1 < found / expected.amplitude < 10 for expected, found in pairs.values()):
            true = {name: FieldScale(expected.offset, found) for name, (expected, found) in pairs.items()}
            sizes = zip(
                formulation.groups,
                formulation.sizes(formulation.scales),
                formulation.sizes(true),
                strict=True,
            )
            for group, before, after in sizes:
                factors |= {
                    row.term: (a / b) ** 2 for row, a, b in zip(group.rows, before, after, strict=True)
                }
        return self.run.team.agree(self.run.x.new_tensor(list(factors.values())))

    def accept(self, residual: float) -> bool:
        return self._is_driving or not self._stored and super().accept(residual)

    def meets_tolerance(self) -> bool:
        if self._is_driving or self._stored:
            return self.driver.is_settled and super().meets_tolerance()
        return super().meets_tolerance()

    def may_be_accurate(self, accuracy: float) -> bool:
        return self._is_driving and self.driver.may_be_accurate(accuracy)

    def fell_short(self, factor: float) -> None:
        self.driver.fell_short(factor)

    def reason_to_end(self) -> str | None:
        if (reason := super().reason_to_end()) or not (self._is_driving or self._stored):
            return reason
        return self.driver.end or ("budget" if self.planned is None and self.driver.is_spent else None)

    def explain(self, reason: str) -> str:
        time = self.scalars().get("time", math.nan)
        return {
            "stalled": "more cells no longer helped",
            "noise": "more cells would change the answer far less than the noise of the readings does",
            "budget": "more work would no longer pay",
            "memory": f"more cells would have needed over {MOST_BYTES // 2**30} GiB of memory",
            "span": "the last time was reached",
            "blow_up": f"the solution blows up near t = {time:.6g}",
            "stuck": f"no window from t = {time:.6g} on could be solved, however short",
        }[reason]

    def extend(self, solution: Approximation, best: bool) -> Approximation:
        if self._is_driving:
            return self.driver.solution
        if not self._stored:
            return solution
        stored, network = self._stored, self.run.network(self._stored["network"])
        assert not isinstance(network, Patched)
        x = torch.cat([stored["start"][: network.size], stored["offsets"]]).to(solution.x)
        return replace(solution, network=Patched(network, Patchwork(**stored["patchwork"]).to(x)), x=x)

    def state_dict(self) -> dict[str, Any]:
        if not self._is_driving or not isinstance((solution := self.driver.solution).network, Patched):
            return self._stored
        network = solution.network.network
        return {
            "patchwork": solution.network.patchwork.plain(),
            "network": asdict(network) if isinstance(network, MLP) else None,
            "start": self.driver.space.start.x,
            "offsets": offsets_of(solution).clone(),
            "scalars": self.scalars(),
            "driver": self.driver.state(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._stored = state


def _on(state: Any, like: Tensor) -> Any:
    """With every tensor on the device of `like`."""
    if isinstance(state, dict):
        return {key: _on(value, like) for key, value in state.items()}
    return state.to(like.device) if isinstance(state, Tensor) else state
