"""HSPINN, the one LightningModule: the stages in turn, under manual optimisation."""

import math
from collections.abc import Mapping
from typing import Any, Literal, Self

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from hspinn_lightning.ansatz.networks import UserNetwork
from hspinn_lightning.assembly import (
    begin_run,
    formulate,
    open_run,
    read_settings,
    require_suited,
    restore_run,
)
from hspinn_lightning.callbacks import trainers
from hspinn_lightning.callbacks.checkpoints import Checkpoints, is_customised
from hspinn_lightning.callbacks.ending import Ending
from hspinn_lightning.callbacks.message import notes
from hspinn_lightning.callbacks.monitor import Monitor, RunModule, record, scalars, stop
from hspinn_lightning.callbacks.processes import Handover, Watchdog, take_over
from hspinn_lightning.callbacks.report import devices, summarise
from hspinn_lightning.callbacks.weighting import RULES, Fixed, GradientNorm, Weighting, read_weighting
from hspinn_lightning.errors import InputError
from hspinn_lightning.estimate.verdict import judge
from hspinn_lightning.files.checkpoint import read_checkpoint
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.optim.team import Team
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Draw
from hspinn_lightning.run.options import MEMORY, NetworkSettings
from hspinn_lightning.run.progress import Progress
from hspinn_lightning.run.storage import require_network, require_same, store
from hspinn_lightning.solution import solution_of
from hspinn_lightning.stages.adam_stage import AdamSettings
from hspinn_lightning.stages.gauss_newton_stage import GaussNewtonSettings
from hspinn_lightning.stages.lbfgs_stage import LBFGSSettings
from hspinn_lightning.stages.members_stage import MembersSettings
from hspinn_lightning.stages.patches_stage import PatchesSettings

Expressions = Mapping[str, str | int | float]


class HSPINN(RunModule):
    """A hard-soft physics-informed network for any `PDE`: u = lifting + mask × network.

    Args:
        constraints: hard builds the Dirichlet and periodic conditions in. soft is the conventional PINN,
            in which every condition is a loss term.
        initial: hard builds the initial conditions in too.
        dtype: float64 or float32.
        tolerance: Stop once the relative residual on fresh points is below this. It trades time for digits.
            If left out 1e-8, but without an accuracy the solver may end sooner, once more digits are dear.
        network: The built-in network's settings, or a module of your own from (points, inputs) to
            (points, fields).
        frame: Speeds at which periodic features travel, as in {x: 30}. Ignored when soft.
        lifting: Your own, for some fields, as in {u: 1}. It must satisfy the Dirichlet conditions.
        mask: polynomial, tanh, or your own, as in {u: x*(1 - x)}. It vanishes on the Dirichlet boundary.
        weighting: The rule that weighs the loss terms under Adam. If left out, GradientNorm.
        regulariser: The weight of the paper's term ‖mask × network‖². It pulls u toward the lifting, which
            is harmless only if the lifting is the solution.
        adam: The first stage, in which the weights of the terms adapt.
        lbfgs: The second stage, on one fixed batch.
        gauss_newton: The third stage, which buys the digits on a small network.
        patches: The fourth stage: a small network on each cell of a tree, and in each window of time.
        members: The fifth stage, for a family: members that the patches solve, interpolated.
        accuracy: Stop once every field's estimated error is below this share of the field's range.
        estimate: false leaves out the estimate of the error, and the verdict to the residuals.
        memory: The GiB that each process may use. The patches stop refining before they need more.
    """

    def __init__(
        self,
        constraints: Literal["hard", "soft"] = "hard",
        initial: Literal["soft", "hard"] = "soft",
        dtype: str = "float64",
        tolerance: float | None = None,
        network: NetworkSettings | nn.Module = NetworkSettings(),  # noqa: B008  (never changed)
        frame: Expressions | None = None,
        lifting: Expressions | None = None,
        mask: Literal["polynomial", "tanh"] | Expressions = "polynomial",
        weighting: Weighting | None = None,
        regulariser: float = 0.0,
        adam: AdamSettings = AdamSettings(),  # noqa: B008
        lbfgs: LBFGSSettings = LBFGSSettings(),  # noqa: B008
        gauss_newton: GaussNewtonSettings = GaussNewtonSettings(),  # noqa: B008
        patches: PatchesSettings = PatchesSettings(),  # noqa: B008
        accuracy: float | None = None,
        estimate: bool = True,
        memory: float = MEMORY,
        members: MembersSettings = MembersSettings(),  # noqa: B008
    ) -> None:
        arguments = dict(locals())
        super().__init__()
        self.automatic_optimization = False
        self.settings = read_settings(arguments)
        self._rule = rule = read_weighting(weighting)
        self.settings["weighting"] = rule and {"class_path": type(rule).__name__, "init_args": rule.arguments}
        self.network = (
            network if isinstance(network, nn.Module) else NetworkSettings(**self.settings["network"])
        )
        self.weights = nn.Parameter(torch.zeros(1))  # sized once the problem is known
        self.to(getattr(torch, self.settings["dtype"]))  # now, or a checkpoint's weights would be rounded
        self._stored: dict[str, Any] | None = None  # what the trainer's `ckpt_path` holds
        self._is_loaded = False  # then the answer is the checkpoint's solution, and not the best of its run

    @property
    def progress(self) -> Progress:
        return self.run.progress

    def build(self, problem: Problem) -> Formulation:
        """The problem with this solver's lifting, mask and loss terms."""
        return formulate(problem, self.settings)

    def forward(self, /, **inputs: Any) -> dict[str, Any]:
        """The fields of the trained solution, as in `model(x=xs, t=0.5)["u"]`."""
        if not hasattr(self, "run"):
            raise InputError("The model is not trained. Fit it, or use HSPINN.load_from_checkpoint(path).")
        return solution_of(self.run.solution(best=not self._is_loaded))(**inputs)

    # Setting up

    @LightningModule.trainer.setter  # type: ignore[attr-defined, misc]
    def trainer(self, trainer: Trainer | None) -> None:
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]
        if trainer is not None:
            trainers.attach(trainer)

    def configure_callbacks(self) -> list[Callback]:
        callbacks = self.trainer.callbacks
        given = [callback for callback in callbacks if isinstance(callback, Weighting)]
        self.weighting = self._rule or (given[0] if given else GradientNorm())
        self._checkpoints = Checkpoints() if self.trainer.checkpoint_callbacks else None
        own = [self.weighting, Monitor(), Watchdog(), Handover(), Ending(self._checkpoints)]
        own += filter(None, [self._checkpoints])
        # Lightning drops every plain ModelCheckpoint in favour of a subclass, so hand the user's back.
        return own + [each for each in callbacks if type(each) is ModelCheckpoint and is_customised(each)]

    def setup(self, stage: str) -> None:
        self._pde = self.trainer.datamodule
        if not isinstance(getattr(self._pde, "problem", None), Problem):
            raise InputError("HSPINN needs a PDE as its data module: trainer.fit(model, PDE(...)).")
        trainers.prepare(self.trainer, self.dtype)
        self._own = UserNetwork(self.network) if isinstance(self.network, nn.Module) else None
        self._stored = None

    def _assemble(self, stored: dict[str, Any] | None, problem: Problem) -> list[str]:
        """Make the run on the present device. Returns what to tell the user."""
        team = Team(self.trainer.global_rank, self.trainer.world_size, self.weights.device)
        parts = problem, self.settings, self._pde.sampling, self.weights, team, self._own
        notices: list[str] = []
        if stored:
            self.run = restore_run(stored, *parts)
        else:
            self.run, notices = begin_run(*parts, adapts=not isinstance(self._rule, Fixed | None))
            self.weighting.memory = None
        first = self.weights.new_tensor(self.weighting.start(list(self.run.formulation.terms)))
        if not stored or isinstance(self._rule, Fixed):
            self.progress.weights = first
        self.run.needs_term_gradients = self.weighting.needs_gradients
        return [*self.run.formulation.notices, *notices]

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        notices, run = self._assemble(self._stored, self._pde.problem), self.run
        require_suited(run.formulation, run.network(run.progress.network), run.sampling, run.plan)
        if self._is_loaded and not self._stored:
            notices.append("This run starts afresh. To go on from a checkpoint, pass ckpt_path to fit.")
        self._is_loaded = False
        if self.trainer.is_global_zero:
            print(f"Training on {devices(run)}.", *notes(notices), sep="\n", flush=True)
        return [stage.optimizer for stage in run.stages.values()]

    # Training

    def on_train_start(self) -> None:
        run = self.run
        if run.own:
            ansatz = run.formulation.ansatz
            run.own.require_shape(len(ansatz.features), len(ansatz.lifting), self.weights.data)
        record(self.trainer, run, run.begin())
        if run.progress.stopped_by:
            stop(self.trainer)
        if self._checkpoints:
            self._checkpoints.save(self.trainer, "last", "best")

    def training_step(self, draw: Draw) -> dict[str, Any]:
        run, every = self.run, self.trainer.log_every_n_steps
        stage = run.advance()
        optimizer = self.optimizers()[list(run.stages).index(stage.name)]  # type: ignore[index]
        if (outputs := run.take_step(draw, optimizer.step)) is None:
            stop(self.trainer)
            return {"value": math.nan, "is_sound": False, "is_checked": False}
        measured = run.finish_step(outputs["value"], every > 0 and (run.progress.step + 1) % every == 0)
        record(self.trainer, run, measured)
        if (is_checked := "residual" in measured) and not self.trainer.barebones:
            self.log("residual", measured["residual"]["total"], logger=False, prog_bar=True, batch_size=1)
        if run.progress.stopped_by:
            stop(self.trainer)
        if run.progress.stopped_by == "nan":
            return {"value": outputs["value"], "is_sound": False, "is_checked": False}
        return outputs | {"is_sound": True, "is_checked": is_checked}

    def on_train_end(self) -> None:
        if self.run.own:
            self.run.own.adopt(self.run.best.x)

    def test_step(self, draw: Draw) -> None:
        with torch.inference_mode(False):  # a user's module needs autograd
            if self._stored or not hasattr(self, "run"):
                self._assemble(self._stored, self._pde.problem)
            else:  # anew, since the run may hold tensors of another device and other ranks' shares
                reason = self.progress.stopped_by
                self._assemble(store(self.run), self.run.formulation.problem)
                self.progress.stopped_by = reason
            run, best = self.run, not self._is_loaded
            solution, estimate = (
                run.solution(best),
                run.estimator.made(best) if run.settings["estimate"] else None,
            )
            summary = summarise(
                run, solution, judge(solution, estimate, run.settings["accuracy"], run.stage.findings)
            )
        tags = {"residual": "residuals", "error": "errors", "condition_error": "condition_errors"}
        values = {"converged": float(summary["converged"]), "unknown": summary["unknowns"]}
        values["estimated_error"] = summary["estimated_errors"] or {}
        values = scalars(values | {tag: summary[key] for tag, key in tags.items()})
        self.log_dict({tag: self.weights.new_tensor(value) for tag, value in values.items()}, batch_size=1)

    # Checkpoints

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["hspinn"] = store(self.run)
        checkpoint.get("callbacks", {}).pop("Timer", None)  # `max_time` counts anew in a resumed run

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        require_same(checkpoint["hspinn"], self._pde.problem, self.settings)
        require_network(checkpoint, self._own)
        if self.trainer.state.fn == "fit" and 0 <= self.trainer.max_steps <= checkpoint["global_step"]:
            raise InputError(
                f"trainer.max_steps: '{self.trainer.max_steps}' is reached already. Raise it, or use -1."
            )
        self._stored, self._is_loaded = checkpoint["hspinn"], True

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, map_location: Any = None, **settings: Any) -> Self:  # type: ignore[override]
        """The trained model in a checkpoint or a run's folder. Pass `network` if it was your own."""
        checkpoint = read_checkpoint(checkpoint_path)
        stored = dict(checkpoint["hspinn"]["model"])
        rule = stored.pop("weighting")
        if rule and rule["class_path"] in RULES:
            stored["weighting"] = RULES[rule["class_path"]](**rule["init_args"])
        lightnings = "hparams_file", "strict", "weights_only"  # its arguments that have no use here
        model = cls(**stored | {key: value for key, value in settings.items() if key not in lightnings})
        model._adopt(checkpoint)
        model._is_loaded = True
        return model.to(map_location) if isinstance(map_location, str | torch.device) else model

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """The weights take the size of those that are loaded."""
        state = dict(state_dict)
        if handed_over := state.pop("hspinn", None):
            self._adopt({"hspinn": handed_over, "state_dict": state})
            self._is_loaded = False
            take_over(self, handed_over["folder"])
        elif "weights" in state:
            self.weights.data = self.weights.new_empty(state["weights"].shape)
        return super().load_state_dict(state, *args, **kwargs)

    def _adopt(self, checkpoint: Mapping[str, Any]) -> None:
        self.run = open_run(checkpoint, self.network if isinstance(self.network, nn.Module) else None)
        self.weights.data, self.run.x = self.run.x.to(self.weights.data), self.weights
