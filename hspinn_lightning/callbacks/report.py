"""What a run leaves for people: TensorBoard's scalars, the figures, `summary.json` and a last message."""

import json
import math
import re
import shlex
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from hspinn_lightning.assessment.verdict import START_THRESHOLD, THRESHOLD, judge
from hspinn_lightning.files.checkpoint import FORMAT, replacing
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.training.solver import Solver

_REASONS = {
    "tolerance": "the residual reached the tolerance",
    "stalled": "the residual no longer fell",
    "budget": "the solver's budget of work was spent",
    "steps": "all steps were taken",
    "max_steps": "trainer.max_steps was reached",
    "max_time": "trainer.max_time was reached",
    "interrupt": "it was interrupted",
    "sigterm": "it was told to terminate",
    "trainer": "the trainer or a callback stopped it",
    "nan": "the loss was not finite",
}
_CUT_SHORT = ("max_steps", "max_time", "interrupt", "sigterm", "trainer")


def scalars(values: Mapping[str, Any], prefix: str = "") -> dict[str, float]:
    """Nested numbers under tags such as `error/u/rel_l2`. A slash in a user's name opens no folder."""
    flat: dict[str, float] = {}
    for name, value in values.items():
        tag = prefix + re.sub(r"[/\\]", "_", name)
        if isinstance(value, Mapping):
            flat |= scalars(value, f"{tag}/")
        elif value is not None:
            flat[tag] = value
    return flat


def summarise(solver: Solver, solution: Approximation) -> dict[str, Any]:
    """Every rank must call this, since the errors are summed over them."""
    formulation, progress, verdict = solver.formulation, solver.progress, judge(solution)
    errors = solver.errors.of_fields(solution.network, solution.x)
    return {
        "format": FORMAT,
        "converged": verdict.converged and progress.stopped_by != "nan",
        "stopped_by": progress.stopped_by,
        "train_seconds": progress.seconds,
        "errors": {
            f: each | {"untrained_rel_l2": progress.history[0]["errors"].get(f)} for f, each in errors.items()
        },
        "unknowns": solution.unknowns,
        "residuals": verdict.residuals,
        "large_residuals": verdict.large,
        "trivial": verdict.is_trivial,
        "condition_errors": solver.errors.of_conditions(solution.network, solution.x),
        "steps": progress.done,
        "best_step": progress.best and progress.best["step"],
        "network": progress.best and progress.best["network"],
        "notices": formulation.notices,
        "history": progress.history,
    }


def write_summary(summary: dict[str, Any], folder: Path) -> None:
    with replacing(folder / "summary.json") as file:
        file.write(json.dumps(_finite(summary), indent=2).encode())


def write_figures(trainer: Trainer, solver: Solver, folder: Path) -> None:
    from hspinn_lightning.figures.fields import solution_figure
    from hspinn_lightning.figures.history import error_figure, weight_figure

    history = solver.progress.history
    figures = {
        "solution": solution_figure(solver.best),
        "errors": error_figure(history),
        "weights": weight_figure(history),
    }
    for name, figure in figures.items():
        with replacing(folder / f"{name}.png") as file:
            figure.savefig(file, format="png")
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.experiment.add_image(
                    name, _pixels(folder / f"{name}.png"), trainer.global_step, dataformats="HWC"
                )


def _pixels(path: Path) -> np.ndarray:
    from matplotlib.image import imread

    return imread(path)[..., :3]


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def closing_message(
    summary: Mapping[str, Any], folder: Path, last: str | None, culprits: list[str]
) -> Iterator[str]:
    reason, residuals, steps = summary["stopped_by"], summary["residuals"], sum(summary["steps"].values())
    yield (
        f"{'Converged' if summary['converged'] else 'NOT CONVERGED'} after {steps:,} steps "
        f"and {summary['train_seconds']:.1f} s. Training ended because {_REASONS[reason]}."
    )
    if culprits:
        yield f"  Not finite: {', '.join(culprits)}. Look for a root, logarithm or division out of range."
    for term, place in summary["large_residuals"].items():
        yield f"  {term} stayed large: relative residual {residuals[term]:.1e}, largest at {place}."
    if not summary["large_residuals"]:
        worst = max(residuals, key=residuals.get)
        yield f"  The largest relative residual on fresh points is {residuals[worst]:.1e}, of {worst}."
    for name, error in summary["errors"].items():
        relative = "" if error["rel_l2"] is None else f"relative L2 {error['rel_l2']:.1e}, "
        yield f"  Error of {name}: {relative}largest {error['max_abs'] or 0:.1e}."
    for name, value in summary["unknowns"].items():
        yield f"  Fitted {name} = {value:.8g}"
    if summary["trivial"]:
        yield "  The solution is zero everywhere. If another is wanted, add a condition that rules zero out."
    elif not summary["converged"] and reason != "nan":
        yield from (f"  {notice}" for notice in summary["notices"])
        limits = f"{THRESHOLD:g}, and {START_THRESHOLD:g} for initial conditions"
        yield f"  Do not trust this answer: converged means below {limits}. {_advice(reason)}"
    yield f"The summary, figures and checkpoints are in {folder}"
    if last and reason in _CUT_SHORT:
        root = folder.parent.parent
        elsewhere = (
            "" if root.resolve() == Path.cwd() else f" --trainer.default_root_dir {shlex.quote(str(root))}"
        )
        yield f"To resume: python -m hspinn_lightning fit --ckpt_path {shlex.quote(last)}{elsewhere}"


def _advice(reason: str) -> str:
    if reason in _CUT_SHORT:
        return "Resume the run."
    if reason == "tolerance":
        return "Lower model.tolerance."
    if reason == "steps":
        return "Try more steps, or leave out all steps so that the solver chooses."
    return (
        "Check that the problem has a solution (see the command `check`). Then try a shorter span of time, "
        "a larger model.network.input_scale for oscillations, or more model.gauss_newton.steps."
    )
