"""HSPINN, the one LightningModule: Adam, L-BFGS and Gauss–Newton in turn, under manual optimisation."""

import math
import os
import time
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, Literal

import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from hspinn_lightning.ansatz.networks import MLP, UserNetwork
from hspinn_lightning.callbacks.checkpoints import AtomicIO, Checkpoints, is_customised
from hspinn_lightning.callbacks.ending import Ending
from hspinn_lightning.callbacks.report import scalars, summarise
from hspinn_lightning.callbacks.weighting import Fixed, GradientNorm, Weighting, read_weighting
from hspinn_lightning.errors import InputError
from hspinn_lightning.loss.formulation import Formulation, FormulationSettings
from hspinn_lightning.loss.objective import Objective
from hspinn_lightning.optim import gauss_newton, lbfgs
from hspinn_lightning.optim.team import Team
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Draw
from hspinn_lightning.training.plan import STAGES, Plan, Steps, make_plan, require_suited
from hspinn_lightning.training.progress import CHECK_EVERY, Progress
from hspinn_lightning.training.settings import (
    LBFGS,
    Adam,
    GaussNewton,
    Network,
    read,
    require_choice,
    require_number,
)
from hspinn_lightning.training.solver import Solver
from hspinn_lightning.training.stored import require_same, store, stored_formulation, stored_network

Expressions = Mapping[str, str | int | float]


class HSPINN(LightningModule):
    """A hard-soft physics-informed network for any `PDE`: u = lifting + mask × network.

    Args:
        constraints: hard builds the Dirichlet and periodic conditions in. soft is the conventional PINN,
            in which every condition is a loss term.
        initial: hard builds the initial conditions in too.
        dtype: float64 or float32.
        tolerance: Stop once the relative residual on fresh points is below this. It trades time for digits.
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
    """

    solver: Solver

    def __init__(
        self,
        constraints: Literal["hard", "soft"] = "hard",
        initial: Literal["soft", "hard"] = "soft",
        dtype: str = "float64",
        tolerance: float = 1e-8,
        network: Network | nn.Module = Network(),  # noqa: B008  (never changed; the command line lists its fields)
        frame: Expressions | None = None,
        lifting: Expressions | None = None,
        mask: Literal["polynomial", "tanh"] | Expressions = "polynomial",
        weighting: Weighting | None = None,
        regulariser: float = 0.0,
        adam: Adam = Adam(),  # noqa: B008
        lbfgs: LBFGS = LBFGS(),  # noqa: B008
        gauss_newton: GaussNewton = GaussNewton(),  # noqa: B008
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        require_choice("constraints", constraints, "hard", "soft")
        require_choice("initial", initial, "hard", "soft")
        require_number("tolerance", tolerance, 0)
        require_number("regulariser", regulariser, 0)
        if not isinstance(mask, Mapping):
            require_choice("mask", mask, "polynomial", "tanh")
        if (dtype := str(dtype).removeprefix("torch.")) not in ("float64", "float32"):
            raise InputError(f"model.dtype: '{dtype}' is not offered. {_HALF} Use float64 or float32.")
        self.network = network if isinstance(network, nn.Module) else read(Network, network, "network")
        self.adam, self.lbfgs = read(Adam, adam, "adam"), read(LBFGS, lbfgs, "lbfgs")
        self.gauss_newton = read(GaussNewton, gauss_newton, "gauss_newton")
        self._rule = read_weighting(weighting)
        self.settings: dict[str, Any] = {
            "constraints": constraints,
            "initial": initial,
            "dtype": dtype,
            "tolerance": float(tolerance),
            "network": asdict(self.network) if isinstance(self.network, Network) else None,
            "frame": dict(frame or {}),
            "lifting": dict(lifting or {}),
            "mask": mask if isinstance(mask, str) else dict(mask),
            "weighting": self._rule
            and {"class_path": type(self._rule).__name__, "init_args": self._rule.arguments},
            "regulariser": float(regulariser),
            **{stage: asdict(getattr(self, stage)) for stage in STAGES},
        }
        self.weights = nn.Parameter(torch.zeros(1))  # sized once the problem is known
        self.to(getattr(torch, dtype))  # now, or Lightning would round a checkpoint's weights
        self._stored: dict[str, Any] | None = None

    @property
    def progress(self) -> Progress:
        return self.solver.progress

    def build(self, problem: Problem) -> Formulation:
        """The problem with this solver's lifting, mask and loss terms."""
        keys = "constraints", "initial", "frame", "lifting", "mask", "regulariser"
        network = self.settings["network"] or {}
        form = FormulationSettings(
            **{key: self.settings[key] for key in keys},
            **{key: value for key, value in network.items() if key.startswith("fourier")},
            singular_features=bool(network),
            seed=int(os.environ.get("PL_GLOBAL_SEED", 0)),
        )
        return Formulation(problem, form)

    def configure_callbacks(self) -> list[Callback]:
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        given = [callback for callback in callbacks if isinstance(callback, Weighting)]
        self.weighting = self._rule or (given[0] if given else GradientNorm())
        self._checkpoints = Checkpoints() if self.trainer.checkpoint_callbacks else None
        own = [self.weighting, Ending(self._checkpoints), *filter(None, [self._checkpoints])]
        # Lightning drops every plain ModelCheckpoint in favour of a subclass, so hand the user's back.
        return own + [each for each in callbacks if type(each) is ModelCheckpoint and is_customised(each)]

    def setup(self, stage: str) -> None:
        if self.trainer.precision not in ("32-true", "64-true"):
            raise InputError(
                f"trainer.precision: '{self.trainer.precision}' is not offered. {_HALF} Use model.dtype."
            )
        if self.trainer.precision == "64-true" and self.dtype != torch.float64:
            raise InputError("trainer.precision: '64-true' contradicts model.dtype: float32. Leave it out.")
        for key in "max_steps", "max_epochs", "limit_train_batches":
            if stage == "fit" and getattr(self.trainer, key) == 0:
                raise InputError(
                    f"trainer.{key}: '0' would neither train nor save anything. Leave it out, "
                    "and set model.adam.steps to 0 if you want the untrained network."
                )
        self._pde = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(getattr(self._pde, "problem", None), Problem):
            raise InputError("HSPINN needs a PDE as its data module: trainer.fit(model, PDE(...)).")
        self.trainer.strategy.checkpoint_io = AtomicIO()
        self._own = UserNetwork(self.network) if isinstance(self.network, nn.Module) else None
        self._stored = None

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return [
            torch.optim.Adam([self.weights], lr=self.adam.lr, eps=1e-12),
            lbfgs.LBFGS(self.weights, self.lbfgs.history),
            gauss_newton.GaussNewton(self.weights),
        ]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["hspinn"] = store(self.solver, self.settings)
        checkpoint.get("callbacks", {}).pop("Timer", None)  # `max_time` counts anew in a resumed run

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._stored = checkpoint["hspinn"]
        require_same(checkpoint["hspinn"], self._pde.problem, self.settings)
        stored_network(checkpoint, self._own)
        if self.trainer.state.fn == "fit" and 0 <= self.trainer.max_steps <= checkpoint["global_step"]:
            raise InputError(
                f"trainer.max_steps: '{self.trainer.max_steps}' is reached already. Raise it, or use -1."
            )
        self.weights.data = checkpoint["state_dict"]["weights"].to(self.weights.data, copy=True)

    def on_fit_start(self) -> None:
        self._make_solver()
        require_suited(
            self.solver.formulation, self.solver.current.network, self._pde.sampling, self.solver.plan
        )
        for notice in self._notices if self.trainer.is_global_zero else ():
            print(f"Note: {notice}", flush=True)

    def _make_solver(self) -> None:
        self._clock = time.perf_counter()
        asked = {stage: self.settings[stage]["steps"] for stage in STAGES}
        formulation, plan, progress = (
            self._resumed(self._stored, asked) if self._stored else self._begun(asked)
        )
        team = Team(self.trainer.global_rank, self.trainer.world_size)
        team.agree(self.weights.data)
        self.solver = Solver(formulation, plan, progress, self._pde.sampling, self.weights, team, self._own)

    def _begun(self, asked: Steps) -> tuple[Formulation, Plan, Progress]:
        formulation, sampling = self.build(self._pde.problem), self._pde.sampling
        adapts = self._rule is not None and not isinstance(self._rule, Fixed)
        given = self.network if isinstance(self.network, Network) else UserNetwork(self.network)
        plan, notices = make_plan(formulation, given, asked, sampling, adapts)
        self._notices = [*formulation.notices, *notices]
        require_suited(formulation, network := self._own or MLP(**plan.network or {}), sampling, plan)
        self.weights.data, self.weighting.memory = formulation.initial(network).to(self.weights.data), None
        progress = Progress(
            self.weights.new_tensor(self.weighting.start(list(formulation.terms))), plan.network
        )
        progress.stage = progress.next_stage(plan) or progress.stage
        return formulation, plan, progress

    def _resumed(self, stored: dict[str, Any], asked: Steps) -> tuple[Formulation, Plan, Progress]:
        formulation, progress = stored_formulation(stored, self._pde.problem), Progress(**stored["progress"])
        self._notices = formulation.notices
        first = self.weights.new_tensor(self.weighting.start(list(formulation.terms)))
        if isinstance(self._rule, Fixed):
            progress.weights = first
        return formulation, Plan(**stored["plan"]).with_steps(asked), progress

    def on_train_start(self) -> None:
        if self._own:
            ansatz = self.solver.formulation.ansatz
            self._own.require_shape(len(ansatz.features), len(ansatz.lifting), self.weights.data)
        self.trainer.optimizers[0].param_groups[0]["lr"] = self.adam.lr  # a checkpoint brings its own
        if not self.progress.history:
            self.check()
        self._stop_if_done()
        if self._checkpoints:
            self._checkpoints.save(self.trainer, "last", "best")

    def training_step(self, draw: Draw) -> dict[str, Any]:
        progress, solver = self.progress, self.solver
        stage = progress.next_stage(solver.plan) or progress.stage
        if stage != progress.stage:
            self.trainer.optimizers[STAGES.index(progress.stage)].state.clear()
            progress.stage = stage
        optimizer: Any = self.optimizers()[STAGES.index(stage)]  # type: ignore[index]
        done, outputs = progress.done[stage], {}
        fresh = stage != "lbfgs" or done % (self.lbfgs.refresh or math.inf) == 0
        objective = solver.objective(draw, fresh)
        if stage == "adam":
            outputs = self._adam_step(optimizer, objective)
        else:
            if stage == "lbfgs" and fresh:
                optimizer.optimizer.forget_gradient()
            outputs["value"] = optimizer.step(lambda: objective)
        if stage == "gauss_newton":
            solver.count_work(objective, optimizer.optimizer.work)
        if not math.isfinite(outputs["value"]):
            solver.blame(objective)
            progress.stopped_by, self.trainer.should_stop = "nan", True
            return {"value": outputs["value"], "is_sound": False}
        progress.done[stage] += 1
        self._after_step(objective)
        return outputs | {"is_sound": True}

    def _adam_step(self, optimizer: Any, objective: Objective) -> dict[str, Any]:
        losses, gradient, norms = objective.differentiate(
            self.weights, by_term=self.weighting.needs_gradients
        )
        if math.isfinite(value := float(losses @ objective.term_weights)):
            self.weights.grad = gradient
            optimizer.step()
        return {"value": value, "losses": losses, "gradient_norms": norms, "weights": self.progress.weights}

    def _after_step(self, objective: Objective) -> None:
        progress, stage = self.progress, self.progress.stage
        is_due = progress.done[stage] % CHECK_EVERY[stage] == 0
        if is_due or progress.step % self.trainer.log_every_n_steps == 0:  # type: ignore[attr-defined]
            self._log_losses(objective)
        if is_due or progress.next_stage(self.solver.plan) not in (stage, None):
            self.log("residual", self.check(), logger=False, prog_bar=True, batch_size=1)
        if is_due and stage == "gauss_newton" and self.solver.remedy_a_stall():
            self.trainer.optimizers[STAGES.index(stage)].state.clear()
        self._stop_if_done()

    def _stop_if_done(self) -> None:
        self._tick()
        if reason := self.progress.reason_to_stop(self.solver.plan, self.settings["tolerance"]):
            self.progress.stopped_by, self.trainer.should_stop = reason, True

    def _tick(self) -> None:
        self._clock, before = time.perf_counter(), self._clock
        self.progress.seconds += self._clock - before

    def check(self) -> float:
        """Measure and log the present weights. Returns their residual on points never trained on."""
        self._tick()
        measured, progress = self.solver.check(), self.progress
        self._record(
            measured | {"weight": progress.history[-1]["weights"], "stage": STAGES.index(progress.stage)}
        )
        return measured["residual"]["total"]

    def _log_losses(self, objective: Objective) -> None:
        losses, terms = objective.losses(self.weights), self.solver.formulation.terms
        by_term = dict(zip(terms, losses.tolist(), strict=True))
        self._record({"loss": {"total": float(losses @ objective.term_weights)} | by_term})

    def _record(self, values: Mapping[str, Any]) -> None:
        for logger in self.loggers:
            logger.log_metrics(scalars(values), self.progress.step)

    def on_train_end(self) -> None:
        if self._own:
            self._own.adopt(self.solver.best.x)

    def test_step(self, draw: Draw) -> None:
        with torch.inference_mode(False):  # a user's module needs autograd
            if self._stored or not hasattr(self, "solver"):
                self._make_solver()
            summary = summarise(self.solver, self.solver.current if self._stored else self.solver.best)
        keys = {
            "residual": "residuals",
            "error": "errors",
            "condition_error": "condition_errors",
            "unknown": "unknowns",
        }
        values = scalars(
            {"converged": float(summary["converged"])} | {tag: summary[key] for tag, key in keys.items()}
        )
        self.log_dict({tag: self.weights.new_tensor(value) for tag, value in values.items()}, batch_size=1)


_HALF = "Derivatives of a network lose all their digits in half or mixed precision."
