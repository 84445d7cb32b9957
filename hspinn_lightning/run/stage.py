"""What a run asks of a stage."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from hspinn_lightning.ansatz.evaluator import Network
from hspinn_lightning.elements.form import Form
from hspinn_lightning.estimate.estimate import Estimate
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.problem.sampling import Draw, Sampling
from hspinn_lightning.run.workspace import Workspace

Move = Callable[..., Any]
"""The `step` of a stage's optimiser, as Lightning wraps it. Each call counts one `global_step`."""


class _ClosureOnly(torch.optim.Optimizer):
    def step(self, closure: Callable[[], Any]) -> Any:  # type: ignore[override]
        return closure()


class Stage(ABC):
    """One way to lower the residual. Only `step` is required.

    Every rank calls every method, and must come to the same decisions. `hs.load` makes the stages too, so
    the constructor does no work.
    """

    name: ClassVar[str]  # its key in `model`, in the plan and in the checkpoint
    label: ClassVar[str]  # in figures and the progress bar
    Settings: ClassVar[type]  # a dataclass with `steps`
    check_every: ClassVar[int] = 1

    def __init__(self, run: Workspace) -> None:
        self.run, self.settings = run, self.Settings(**run.settings.get(self.name, {}))

    @classmethod
    def unsuited(cls, formulation: Formulation, network: Network, sampling: Sampling) -> str | None:
        """Why the stage cannot run, if it cannot."""
        return None

    @property
    def done(self) -> int:
        return self.run.progress.done[self.name]

    @property
    def planned(self) -> int | None:
        return self.run.plan.steps[self.name]

    @property
    def work(self) -> float:
        """The operations spent so far, of which a thread does about 2e10 a second.

        They are counted, not timed: the same on every rank, for any number of ranks, and after a resume.
        """
        return 0.0

    # Its step

    @cached_property
    def optimizer(self) -> torch.optim.Optimizer:
        """Lightning saves and restores it. This one only runs the closure, as in `move(self.solve)`."""
        return _ClosureOnly([self.run.x], {})

    @abstractmethod
    def step(self, draw: Draw, move: Move) -> dict[str, Any]:
        """Call `move` once. Returns what callbacks get as `outputs`, with the loss under "value".

        If "next_is_brief" is among them and true, the ranks go on without asking each other whether to stop.
        """

    def losses(self) -> dict[str, float]:
        """The last step's loss, by term and in "total": for the log, and to name what is not finite."""
        return {}

    def scalars(self) -> dict[str, float]:
        """Numbers of its own, for the log, the progress bar and the summary."""
        return {}

    @property
    def findings(self) -> dict[str, Any]:
        """What its fit to readings found out about the unknowns, for `Uncertainty`."""
        return {}

    @property
    def form(self) -> Form | None:
        """What it has compiled for the elements, which the estimate can use again."""
        return None

    @property
    def earlier(self) -> tuple[Approximation, float] | None:
        """A coarser solution for the estimate to compare with, and about how many times as wrong that is."""
        return None

    def estimate(self) -> Estimate | None:
        """The error of the solution, if the stage has measured that itself."""
        return None

    def results(self) -> dict[str, Any]:
        """Further keys of the summary. Its "notices" join the others."""
        return {}

    # Its checks

    def is_due(self) -> bool:
        """Whether to check after this step. A run also checks at its start, its end and between stages."""
        return self.done % self.check_every == 0

    def measure(self, solution: Approximation) -> Tensor:
        """Each term's loss on points that are never trained on."""
        return self.run.held_out_losses(solution)

    def accept(self, residual: float) -> bool:
        """Whether the weights that were checked replace the best."""
        return residual < self.run.progress.lowest

    def after_check(self) -> None:  # noqa: B027
        """React to a check that `is_due` asked for."""

    # Its end

    def meets_tolerance(self) -> bool:
        """Whether the whole run may end, whatever stages remain."""
        return self.run.progress.step > 0 and self.run.progress.lowest < self.run.settings["tolerance"]

    def may_be_accurate(self, accuracy: float) -> bool:
        """Whether the best solution is worth an estimate at this check, under `model.accuracy`.

        An error is seldom below a tenth of its residual, and falls about as that does.
        """
        progress = self.run.progress
        return progress.step > 0 and progress.lowest < min(10 * accuracy, progress.estimate_below)

    def fell_short(self, factor: float) -> None:
        """The estimate was `factor` times `model.accuracy`. The stage may tighten itself, and so go on."""
        self.run.progress.estimate_below = self.run.progress.lowest / min(max(factor, 1.5), 30)

    def reason_to_end(self) -> str | None:
        """Why it takes no further step. The last stage's reason is the run's `stopped_by`."""
        return "steps" if self.planned is not None and self.done >= self.planned else None

    def explain(self, reason: str) -> str:
        """For a reason of its own, the end of the sentence "Training ended because"."""
        return reason

    # Its part of the solution, and its state

    def extend(self, solution: Approximation) -> Approximation:
        """The solution with what the stage trains beside the weights. What it solved last is its answer."""
        return solution

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain data, taken only when they are to be stored."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Not called if the checkpoint holds no state of this stage. The tensors may be on any device."""
        vars(self).update(state)
