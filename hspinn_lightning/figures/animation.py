"""The fields of a problem in two space coordinates, through time, as a GIF."""

import io
import math
from pathlib import Path

import numpy as np
import sympy
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Normalize
from PIL import Image

from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.errors import InputError
from hspinn_lightning.figures.canvas import Sheet, plain
from hspinn_lightning.figures.plane import frame, true_aspect
from hspinn_lightning.figures.slices import Slice, take
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Array
from hspinn_lightning.problem.subdomains import seen_from

FRAMES = 51
MAX_FRAMES = 1000
MAX_FIELDS = 6
PIXELS = 192
MILLISECONDS = 80


def write_animation(approximation: Approximation, path: str | Path, frames: int = FRAMES) -> None:
    """Evenly spaced times, on one colour scale for each field. Beyond the time reached a frame is blank."""
    problem, path = approximation.formulation.problem, Path(path)
    if len(problem.space) != 2 or "t" not in problem.domain or problem.parameters:
        raise InputError(
            f"{path}: an animation needs two space coordinates and t, and no parameters. This problem has "
            f"{', '.join(problem.inputs)}. Write a .vtu or .npz file instead."
        )
    if not 2 <= frames <= MAX_FRAMES:
        raise InputError(f"{path}: an animation has 2 to {MAX_FRAMES:,} frames, not {frames:,}.")
    first, *rest = _pictures(approximation, np.linspace(*problem.domain["t"], frames))
    archive = io.BytesIO()
    first.save(archive, "GIF", save_all=True, append_images=rest, duration=MILLISECONDS, loop=0)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(archive.getvalue())
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}).") from None


def _shown(problem: Problem) -> dict[str, sympy.Expr]:
    """Label → expression: a real field, or the size and the phase of a complex one."""
    shown: dict[str, sympy.Expr] = {}
    for name, parts in problem.stated_fields.items():
        a, *b = (seen_from(None, symbol(each), problem.parts, math.nan) for each in parts)
        shown |= (
            {f"|{name}|": sympy.sqrt(a**2 + b[0] ** 2), f"arg {name}": sympy.atan2(b[0], a)}
            if b
            else {name: a}
        )
    return dict(list(shown.items())[:MAX_FIELDS])


def _values(approximation: Approximation, times: Array) -> Array:
    """(fields, times, rows, columns), with NaN outside the region."""
    problem = approximation.formulation.problem
    fields = list(_shown(problem).values())
    plane = Slice(problem, problem.space, {"t": times[0]}, PIXELS)
    points = take(plane.points, plane.inside)
    values = np.full((len(fields), len(times), PIXELS**2), np.nan)
    for k, time in enumerate(times):
        values[:, k, plane.inside] = approximation.arrays(
            fields, points | {"t": np.full_like(points["t"], time)}
        )
    return values.reshape(len(fields), len(times), PIXELS, PIXELS)


def _pictures(approximation: Approximation, times: Array) -> list[Image.Image]:
    problem, values = approximation.formulation.problem, _values(approximation, times)
    (x, y), aspect = problem.space, true_aspect(problem, problem.space) or 0.75
    across = min(len(values), 3 if aspect > 0.6 else 1)
    down, width = -(-len(values) // across), min(3.6 if aspect > 0.6 else 6.0, 5 / aspect)
    size = across * (width + 1.7), down * (width * aspect + 0.6) + 0.4
    figure = Sheet(figsize=size, dpi=90, layout="constrained")
    canvas, images = FigureCanvasAgg(figure), []
    for k, (field, each) in enumerate(zip(_shown(problem), values, strict=True)):
        axes, extent = figure.add_subplot(down, across, k + 1), (*problem.domain[x], *problem.domain[y])
        finite = each[np.isfinite(each)]
        scale = Normalize(finite.min(), finite.max()) if len(finite) else Normalize(0, 1)
        colours = "twilight" if field.startswith("arg ") else "viridis"
        images.append(axes.imshow(each[0], colours, scale, origin="lower", extent=extent))
        frame(axes, problem, (x, y))
        axes.set(xlim=problem.domain[x], ylim=problem.domain[y])
        figure.colorbar(images[-1], cax=axes.inset_axes((1.03, 0, 0.15 / width, 1)), label=plain(field, 28))
    title = figure.suptitle("t")
    canvas.draw()
    figure.set_layout_engine("none")  # the frames must not shift
    pictures = []
    for time, now in zip(times, values.swapaxes(0, 1), strict=True):
        title.set_text(f"t = {time:.4g}{'' if np.isfinite(now).any() else ': no values'}")
        for image, each in zip(images, now, strict=True):
            image.set_data(each)
        canvas.draw()
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        pictures.append(picture.quantize(method=Image.Quantize.MAXCOVERAGE))
    return pictures
