"""The stage of the least-squares spectral elements: a polynomial on each cell of a tree, the patches."""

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
from hspinn_lightning.elements.form import Form
from hspinn_lightning.elements.space import Space, offsets_of
from hspinn_lightning.errors import InputError
from hspinn_lightning.estimate.probes import reached, within_reach
from hspinn_lightning.fitting.choice import fit_on, form_of
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.loss.objective import Batch, Objective
from hspinn_lightning.loss.scales import FieldScale
from hspinn_lightning.problem.sampling import Draw, Sampling, sobol
from hspinn_lightning.run.options import require_number
from hspinn_lightning.run.stage import Move, Stage
from hspinn_lightning.run.workspace import Workspace
from hspinn_lightning.solvers.capturing import CapturingMarch
from hspinn_lightning.solvers.modes import ModeRefinement
from hspinn_lightning.solvers.refinement import Refinement
from hspinn_lightning.solvers.solver import Aim, Solver

KEEP_NETWORK = 1e-4
"""The patches correct a global network whose residual is below this, and take the place of any other."""
USE_AS_GUESS = 0.02
"""Below this it is still their first guess."""


@dataclass
class PatchesSettings:
    """The fourth stage: least-squares spectral elements on a tree that adapts, with Radau's method in time.

    Args:
        steps: Gauss-Newton steps, over all refinements and windows.
    """

    steps: int | None = None

    def __post_init__(self) -> None:
        require_number("patches.steps", self.steps, 0, whole=True)


class PatchesStage(Stage):
    """What it solved last is its answer: each refinement and each window adds to the one before."""

    name, label, Settings = "patches", "Patches", PatchesSettings

    def __init__(self, run: Workspace) -> None:
        super().__init__(run)
        if self.planned and run.settings["dtype"] != "float64":
            raise InputError("model.patches: This stage needs model.dtype: float64. Or leave out its steps.")
        self._stored: dict[str, Any] = {}
        self._measured: tuple[int, Tensor] | None = None  # a step, and its losses

    @classmethod
    def unsuited(cls, formulation: Formulation, network: Network, sampling: Sampling) -> str | None:
        problem = formulation.problem
        if len(problem.space) > 3 or problem.parameters:
            return "It serves up to three coordinates beside time, and no parameters."
        if len(problem.domain) > 3 and not form_of(formulation).evolution:
            return "With three coordinates beside time, it serves only initial-value problems."
        if formulation.settings.regulariser:
            return "It has no regulariser."
        is_short = len(formulation.groups[0].rows) < len(problem.fields) or problem.unknown_functions
        if is_short and not problem.observations:
            return "It needs an equation for each field, or readings."
        if problem.integrals and "t" in problem.domain and not (form := Form(formulation)).evolution:
            places = (each.place for each in form.integrals.values())
            if not problem.observations or any("t" in dict(getattr(each, "fixed", ())) for each in places):
                return "With time, it serves integrals at all times, in initial-value problems and fits."
        return None

    @cached_property
    def solver(self) -> Solver:
        run, stored = self.run, _on(self._stored, self.run.x.detach())
        is_fixed = (run.settings["weighting"] or {}).get("class_path") == "Fixed"
        weights = dict(zip(run.formulation.terms, run.progress.weights.tolist(), strict=True))
        form = form_of(
            run.formulation, weights if is_fixed else None, stored["patchwork"]["box"] if stored else ()
        )
        if stored:
            start = Approximation(run.formulation, run.network(stored["network"]), stored["start"])
            with_network = stored["patchwork"]["with_network"]
        else:
            start, with_network = self._start(), run.progress.step > 0 and run.progress.lowest < KEEP_NETWORK
        space = Space.first(
            form, start, with_network and not form.evolution, run.team, run.settings["memory"]
        )
        is_patient = run.settings["is_patient"] or self.planned is not None
        aim = Aim(run.settings["tolerance"], run.settings["accuracy"], is_patient)
        direct = CapturingMarch if form.evolution else ModeRefinement if form.problem.modes else Refinement
        solver = (fit_on if form.problem.observations else direct)(space, aim)
        if stored:
            solver.restore(stored["solver"], Patchwork(**stored["patchwork"]), stored["offsets"])
        return solver

    def _start(self) -> Approximation:
        start = self.run.best
        if self.run.progress.lowest < USE_AS_GUESS or not isinstance(start.network, MLP):
            return replace(start, x=start.x.clone())
        return replace(start, x=self.run.formulation.initial(start.network).to(start.x))

    @property
    def _is_solving(self) -> bool:
        return "solver" in vars(self)

    def step(self, draw: Draw, move: Move) -> dict[str, Any]:
        solver, x = self.solver, self.run.x.data
        move(solver.step)
        x[len(x) - len(solver.offsets) :] = solver.offsets
        return {"value": solver.correction}

    def losses(self) -> dict[str, float]:
        if not self._is_solving:
            return {}
        losses = self.measure(self.run.current)
        by_term = dict(zip(self.run.formulation.terms, losses.tolist(), strict=True))
        return {"total": float(losses @ self.run.priors(0.0))} | by_term

    def scalars(self) -> dict[str, float]:
        return self.solver.scalars() if self._is_solving else self._stored.get("scalars", {})

    @property
    def findings(self) -> dict[str, Any]:
        return self._solver_state("state", {}).get("findings", {})

    @property
    def work(self) -> float:
        return self._solver_state("work", 0.0)

    def _solver_state(self, key: str, default: Any) -> Any:
        if self._is_solving:
            return vars(self.solver.state) if key == "state" else getattr(self.solver, key)
        return self._stored.get("solver", {}).get(key, default)

    @property
    def form(self) -> Form | None:
        return self.solver.space.form if self._is_solving else None

    @property
    def earlier(self) -> tuple[Approximation, float] | None:
        return self.solver.earlier if self._is_solving else None

    def is_due(self) -> bool:
        return self.solver.is_due

    def measure(self, solution: Approximation) -> Tensor:
        """Against the fields' true amplitudes and, in a march, up to the time reached."""
        if not self._is_solving:
            return super().measure(solution)
        if not self._measured or self._measured[0] != self.done:
            solver = self.solver
            losses = self._so_far(solution) if reached(solution) else super().measure(solution)
            if solution.network.patchwork and solution.network.patchwork.front_width:
                losses = losses.nan_to_num(1, 1)  # a front may undershoot the range of a formula
            self._measured = self.done, losses * self._rescaling(solver.largest.tolist())
        return self._measured[1]

    def _so_far(self, solution: Approximation) -> Tensor:
        formulation = self.run.formulation
        points = [group.points(512, sobol, np.random.default_rng(0)) for group in formulation.groups]
        points = [within_reach(solution, each) for each in points]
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
        return self._is_solving or not self._stored and super().accept(residual)

    def meets_tolerance(self) -> bool:
        if self._is_solving or self._stored:
            return self.solver.is_settled and super().meets_tolerance()
        return super().meets_tolerance()

    def may_be_accurate(self, accuracy: float) -> bool:
        return self._is_solving and self.solver.may_be_accurate(accuracy)

    def fell_short(self, factor: float) -> None:
        self.solver.fell_short(factor)

    def reason_to_end(self) -> str | None:
        if (reason := super().reason_to_end()) or not (self._is_solving or self._stored):
            return reason
        return self.solver.end or ("budget" if self.planned is None and self.solver.is_spent else None)

    def explain(self, reason: str) -> str:
        time = self.scalars().get("time", math.nan)
        return {
            "stalled": "more cells no longer helped",
            "noise": "more cells would change the answer far less than the noise of the readings does",
            "budget": "more work would no longer pay",
            "memory": f"more cells would have needed over {self.run.settings['memory']:g} GiB of memory. "
            "To allow more, raise model.memory",
            "complex": "some eigenvalues and their modes are complex. List the fields under `complex`",
            "span": "the last time was reached",
            "blow_up": f"the solution blows up near t = {time:.6g}",
            "stuck": f"no window from t = {time:.6g} on could be solved, however short",
        }[reason]

    def extend(self, solution: Approximation) -> Approximation:
        if self._is_solving:
            return self.solver.solution
        if not self._stored:
            return solution
        stored, network = self._stored, self.run.network(self._stored["network"]).base
        x = torch.cat([stored["start"][: network.size], stored["offsets"]]).to(solution.x)
        return replace(solution, network=Patched(network, Patchwork(**stored["patchwork"]).to(x)), x=x)

    def state_dict(self) -> dict[str, Any]:
        if not self._is_solving or not (patchwork := (solution := self.solver.solution).network.patchwork):
            return self._stored
        network = solution.network.base
        return {
            "patchwork": patchwork.plain(),
            "network": asdict(network) if isinstance(network, MLP) else None,
            "start": self.solver.space.start.x,
            "offsets": offsets_of(solution).clone(),
            "scalars": self.scalars(),
            "solver": self.solver.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._stored = state


def _on(state: Any, like: Tensor) -> Any:
    """With every tensor on the device of `like`."""
    if isinstance(state, dict):
        return {key: _on(value, like) for key, value in state.items()}
    return state.to(like.device) if isinstance(state, Tensor) else state
