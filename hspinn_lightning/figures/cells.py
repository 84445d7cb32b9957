"""The patches' cells over the region, and their windows in time."""

from dataclasses import replace

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from hspinn_lightning.ansatz.patchwork import Patchwork
from hspinn_lightning.errors import InputError
from hspinn_lightning.figures.canvas import Sheet, plain
from hspinn_lightning.figures.plane import frame, true_aspect
from hspinn_lightning.figures.slices import Slice, slices
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Array

PIXELS = 640, 360
"""Along an edge of a single map, and of one of several. A map costs the same for any number of cells."""


def cell_figure(approximation: Approximation) -> Figure:
    """Maps of the cells, coloured by size; along a single coordinate, and for windows, their lengths."""
    if not approximation.network.patchwork:
        raise InputError("This solution has no cells to draw, since it was trained without patches.")
    problem = approximation.formulation.problem
    patchwork = approximation.network.patchwork.to(torch.zeros((), dtype=torch.float64))
    times = patchwork.times.numpy()
    planes = [each for each in slices(problem) if len(each.axes) == 2]
    has_lengths = bool(len(times)) or not planes
    aspect = planes and true_aspect(problem, planes[0].axes) or 0.7
    width = 11.0 if len(planes) > 1 else 7.0
    heights = [min(aspect * (width - 2) / len(planes), 7) + 0.7] if planes else []
    heights += [1.8 if planes else 3.6] * has_lengths
    figure = Sheet(figsize=(width, sum(heights) + 0.6), layout="constrained")
    grid = figure.add_gridspec(len(heights), len(planes) or 1, height_ratios=heights)
    windows = f" in {len(times) - 1:,} window{'s' * (len(times) > 2)}" if len(times) else ""
    cells = f"{len(patchwork.half):,} cell{'s' * (len(patchwork.half) > 1)}{windows}"
    figure.suptitle(cells if patchwork.box else windows.removeprefix(" in "))

    if planes:
        sizes = _sizes(patchwork)
        scale = LogNorm(sizes.min() / 1.5, sizes.max() * 1.5)
        panels = [figure.add_subplot(grid[0, k]) for k in range(len(planes))]
        for axes, plane in zip(panels, planes, strict=True):
            fixed = dict(plane.fixed)
            if len(times) and "t" in fixed:
                fixed["t"] = float(np.clip(fixed["t"], times.min(), times.max()))
            image = _map(axes, patchwork, replace(plane, fixed=fixed, size=PIXELS[len(planes) > 1]), scale)
        figure.colorbar(image, ax=panels, label="a cell's shortest edge, over the domain's")
    if len(times):
        _lengths(figure.add_subplot(grid[-1, :]), problem, "t", np.sort(times), "window")
    elif not planes:
        middle, half = patchwork.middle[:, 0].numpy(), patchwork.half[:, 0].numpy()
        [x] = patchwork.box
        ends = np.append(np.unique(middle - half), (middle + half).max())
        _lengths(figure.add_subplot(grid[-1, :]), problem, x, ends, "cell")
    return figure


def _sizes(patchwork: Patchwork) -> Array:
    return (2 * patchwork.half.numpy() / np.ptp(list(patchwork.box.values()), axis=1)).min(axis=1)


def _map(axes: Axes, patchwork: Patchwork, plane: Slice, scale: LogNorm) -> AxesImage:
    problem, (x, y), times = plane.problem, plane.axes, patchwork.times.numpy()
    shown = plane.inside
    if len(times):
        shown = shown & (times.min() <= plane.points["t"]) & (plane.points["t"] <= times.max())
    found = np.full(len(shown), -1)
    found[shown] = patchwork.locate({k: torch.from_numpy(v[shown]) for k, v in plane.points.items()}).numpy()
    cells = found.reshape(plane.size, plane.size)
    is_edge = (np.diff(cells, axis=0, prepend=cells[:1]) != 0) | (np.diff(cells, prepend=cells[:, :1]) != 0)
    extent = (*problem.domain[x], *problem.domain[y])
    sizes = np.where(cells < 0, np.nan, _sizes(patchwork)[cells])
    image = axes.imshow(sizes, "YlGnBu_r", scale, origin="lower", extent=extent, interpolation="nearest")
    # Translucent, so that the colour shows where cells are smaller than pixels.
    lines = np.zeros((*cells.shape, 4), np.uint8)
    lines[is_edge & (cells >= 0), 3] = 130
    axes.imshow(lines, origin="lower", extent=extent, interpolation="hanning")
    frame(axes, problem, (x, y))
    axes.set(xlim=problem.domain[x], ylim=problem.domain[y])
    axes.set_title(plain(plane.title), fontsize="medium")
    return image


def _lengths(axes: Axes, problem: Problem, name: str, ends: Array, label: str) -> None:
    lengths = np.diff(ends)
    axes.plot(ends.repeat(2)[1:-1], lengths.repeat(2), marker="|" if len(lengths) < 200 else "")
    axes.set(xlabel=plain(name), ylabel=f"length of a {label}", yscale="log", xlim=problem.domain[name])
    axes.set_ylim(lengths.min() / 4, lengths.max() * 4)
    axes.grid(alpha=0.3)
