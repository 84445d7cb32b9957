"""What a run leaves for people: the figures, `summary.json` and a last message."""

import json
import math
import re
import shlex
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from hspinn_lightning.assessment.verdict import START_THRESHOLD, THRESHOLD, judge
from hspinn_lightning.files.checkpoint import replacing
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.run.state import Run

SUMMARY_FORMAT = 1
_REASONS = {
    "tolerance": "the residual reached the tolerance",
    "steps": "all steps were taken",
    "max_steps": "trainer.max_steps was reached",
    "max_time": "trainer.max_time was reached",
    "interrupt": "it was interrupted",
    "sigterm": "it was told to terminate",
    "requeue": "SLURM asked for the job to be requeued",
    "trainer": "the trainer or a callback stopped it",
    "nan": "the loss was not finite",
}
_CUT_SHORT = ("max_steps", "max_time", "interrupt", "sigterm", "requeue", "trainer")


def devices(run: Run) -> str:
    """What the run computes on, as in "4 x cuda (NVIDIA A100)"."""
    device, threads = run.x.device, torch.get_num_threads()
    details = {"cpu": f" ({threads} thread{'s' * (threads > 1)})"}.get(device.type, "")
    if device.type == "cuda":
        details = f" ({torch.cuda.get_device_name(device)})"
    return f"{run.team.size} x {device.type}{details}"


def quoted(path: str) -> str:
    """For this system's shell. Those of Windows know no single quotes, and need none for a backslash."""
    if sys.platform != "win32":
        return shlex.quote(path)
    return path if re.fullmatch(r"[\w.:/\\-]+", path) else f'"{path}"'


def summarise(run: Run, solution: Approximation) -> dict[str, Any]:
    """Every rank must call this, since the errors are summed over them."""
    formulation, progress, verdict = run.formulation, run.progress, judge(solution)
    errors = run.errors.of_fields(solution.network, solution.x)
    return {
        "format": SUMMARY_FORMAT,
        "converged": verdict.converged and progress.stopped_by != "nan",
        "stopped_by": progress.stopped_by,
        "train_seconds": progress.seconds,
        "devices": devices(run),
        "errors": {
            f: each | {"untrained_rel_l2": progress.history[0]["errors"].get(f)} for f, each in errors.items()
        },
        "unknowns": solution.unknowns,
        "residuals": verdict.residuals,
        "large_residuals": verdict.large,
        "trivial": verdict.is_trivial,
        "condition_errors": run.errors.of_conditions(solution.network, solution.x),
        "steps": progress.done,
        "best_step": progress.best and progress.best["step"],
        "network": progress.best and progress.best["network"],
        "notices": formulation.notices,
        "history": progress.history,
    } | {name: own for name, stage in run.stages.items() if (own := stage.scalars())}


def write_summary(summary: dict[str, Any], folder: Path) -> None:
    with replacing(folder / "summary.json") as file:
        file.write(json.dumps(_finite(summary), indent=2).encode())


def write_figures(trainer: Trainer, run: Run, folder: Path) -> None:
    from hspinn_lightning.figures.fields import solution_figure
    from hspinn_lightning.figures.history import error_figure, weight_figure

    history = run.progress.history
    figures = {
        "solution": solution_figure(run.best),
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


def explain(run: Run) -> str:
    """Why the run ended."""
    reason = str(run.progress.stopped_by)
    return _REASONS.get(reason) or run.stage.explain(reason)


def closing_message(
    summary: Mapping[str, Any], folder: Path, last: str | None, cause: str, culprits: list[str]
) -> Iterator[str]:
    reason, residuals, steps = summary["stopped_by"], summary["residuals"], sum(summary["steps"].values())
    yield (
        f"{'Converged' if summary['converged'] else 'NOT CONVERGED'} after {steps:,} steps "
        f"and {summary['train_seconds']:.1f} s. Training ended because {cause}."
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
        elsewhere = "" if root.resolve() == Path.cwd() else f" --trainer.default_root_dir {quoted(str(root))}"
        yield f"To resume: python -m hspinn_lightning fit --ckpt_path {quoted(last)}{elsewhere}"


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
