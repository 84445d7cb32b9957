"""What a run leaves for people: the figures and `summary.json`."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from hspinn_lightning.algebra.complexes import as_stated, errors_as_stated
from hspinn_lightning.ansatz.blend import Blend
from hspinn_lightning.callbacks.logs import writing_logs
from hspinn_lightning.estimate.outputs import eigenvalues, last_moment, named_quantities
from hspinn_lightning.estimate.probes import reached
from hspinn_lightning.estimate.verdict import Verdict
from hspinn_lightning.files.checkpoint import replacing
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.functionals import range_notices
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.run.state import Run

SUMMARY_FORMAT = 1


def devices(run: Run) -> str:
    """What the run computes on, as in "4 x cuda (NVIDIA A100)"."""
    device, threads = run.x.device, torch.get_num_threads()
    details = {"cpu": f" ({threads} thread{'s' * (threads > 1)})"}.get(device.type, "")
    if device.type == "cuda":
        details = f" ({torch.cuda.get_device_name(device)})"
    return f"{run.team.size} x {device.type}{details}"


def summarise(run: Run, solution: Approximation, verdict: Verdict) -> dict[str, Any]:
    """Every rank must call this, since the errors are summed over them."""
    formulation, progress, estimate = run.formulation, run.progress, verdict.estimate
    errors, uncertainty = run.errors.of_fields(solution.network, solution.x), verdict.uncertainty
    problem, quantities = formulation.problem, named_quantities(solution, estimate)
    results = run.estimator.results
    notices = [
        *results.pop("notices", ()),
        *formulation.notices,
        *([] if reached(solution) else range_notices(solution)),
        verdict.notice,
        estimate.notice,
        *uncertainty.notices,
        *(_unbounded(name, each["at"]) for name, each in quantities.items() if each.get("unbounded")),
    ]
    return (
        {
            "format": SUMMARY_FORMAT,
            "converged": verdict.converged
            and progress.stopped_by != "nan"
            and not results.get("failed_members"),
            "stopped_by": progress.stopped_by,
            "train_seconds": progress.seconds,
            "estimate_seconds": estimate.seconds,
            "devices": devices(run),
            "estimated_errors": verdict.errors and _of_stated_fields(verdict.errors, problem),
            "undetermined": verdict.null_space.names,
            "quantities": quantities,
            **({"eigenvalues": eigenvalues(solution, estimate)} if problem.modes else {}),
            "errors": {
                f: each | {"untrained_rel_l2": progress.history[0]["errors"].get(f)}
                for f, each in errors.items()
            },
            "unknowns": as_stated(solution.unknowns, problem.stated_constants),
            "unknown_errors": errors_as_stated(uncertainty.errors, problem.stated_constants),
            "unknown_correlations": uncertainty.correlations,
            "noise": uncertainty.noise,
            "noise_errors": uncertainty.field_errors,
            "residuals": verdict.residuals,
            "large_residuals": verdict.large,
            "trivial": verdict.is_trivial,
            "condition_errors": run.errors.of_conditions(solution.network, solution.x),
            "steps": progress.done,
            "best_step": progress.best and progress.best["step"],
            "network": progress.best and progress.best["network"],
            "notices": list(dict.fromkeys(filter(None, notices))),
            "history": progress.history,
        }
        | {name: own for name, stage in run.stages.items() if (own := stage.scalars())}
        | results
    )


def _of_stated_fields(errors: dict[str, dict[str, float]], problem: Problem) -> dict[str, dict[str, float]]:
    """The errors of a complex field's two parts have the same measure, and their squares add up."""
    return {
        name: {key: math.hypot(*(errors[part][key] for part in parts)) for key in errors[parts[0]]}
        for name, parts in problem.stated_fields.items()
    }


def point_text(point: dict[str, float], digits: int = 5) -> str:
    return ", ".join(f"{x} = {value:.{digits}g}" for x, value in point.items())


def _unbounded(name: str, point: dict[str, float]) -> str:
    return (
        f"{name} grows without bound toward {point_text(point)}, a singular place, so its value only tells "
        "how fine the cells are there. Round that corner, or leave it out with `where`."
    )


def write_summary(summary: dict[str, Any], folder: Path) -> None:
    with replacing(folder / "summary.json") as file:
        file.write(json.dumps(_finite(summary), indent=2).encode())


def write_figures(trainer: Trainer, run: Run, verdict: Verdict, folder: Path) -> None:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.image import imsave

    from hspinn_lightning.figures.cells import cell_figure
    from hspinn_lightning.figures.curves import quantity_figure
    from hspinn_lightning.figures.fields import solution_figure
    from hspinn_lightning.figures.functions import curves, function_figure
    from hspinn_lightning.figures.history import error_figure, weight_figure
    from hspinn_lightning.figures.studies import study_figures

    history, solution, estimate = run.progress.history, run.best, verdict.estimate
    figures = {
        "solution": solution_figure(solution, estimate),
        "errors": error_figure(history),
        "weights": weight_figure(history),
    }
    if solution.network.patchwork:
        figures["cells"] = cell_figure(solution)
    if run.formulation.problem.quantities and last_moment(solution):
        figures["quantities"] = quantity_figure(solution, estimate)
    if isinstance(blend := solution.network.patchwork, Blend):
        figures |= study_figures(run.formulation.problem, blend, run.estimator.results)
    if curves(run.formulation.problem):
        figures["functions"] = function_figure(verdict.uncertainty)
    for name, figure in figures.items():
        (canvas := FigureCanvasAgg(figure)).draw()  # `savefig` would draw it twice
        pixels = np.asarray(canvas.buffer_rgba())
        with replacing(folder / f"{name}.png") as file:
            imsave(file, pixels, format="png", dpi=figure.dpi)
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                with writing_logs(trainer):
                    logger.experiment.add_image(name, pixels[..., :3], trainer.global_step, dataformats="HWC")


def _finite(value: Any) -> Any:
    """JSON has no NaN, and no complex numbers."""
    if isinstance(value, complex):
        return _finite({"re": value.real, "im": value.imag})
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
