"""A solution as curves or maps, beside its reference and its errors, or else its residual."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.estimate.estimate import Estimate
from hspinn_lightning.estimate.outputs import eigenvalues
from hspinn_lightning.estimate.probes import reached
from hspinn_lightning.figures.canvas import Sheet, plain
from hspinn_lightning.figures.plane import frame, true_aspect
from hspinn_lightning.figures.quantities import Quantity, quantities
from hspinn_lightning.figures.slices import Slice, slices, take
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.problem.sampling import Columns
from hspinn_lightning.solvers.modes import modes_of

MAX_PANELS = 54
MAX_MODE_PANELS = 24
MAX_MARKS = 1000


def solution_figure(approximation: Approximation, estimate: Estimate | None = None) -> Figure:
    """Panels for each field that has a reference or an estimate; the others share rows with the residual.

    With several planes, each quantity takes a row, and each plane a column.
    """
    problem = approximation.formulation.problem
    if problem.modes:
        return _mode_figure(approximation, estimate or Estimate())
    cuts = slices(problem)
    curves = len(cuts[0].axes) == 1
    span = 1 if curves else len(cuts)  # panels for one quantity
    every = list(problem.stated_fields)
    fields = every[
        : MAX_PANELS // (((4 if estimate and estimate.errors else 3) + bool(problem.scope.complex)) * span)
    ]
    groups = quantities(approximation, fields, cuts, estimate)
    across = 1 if span > 1 else 2 if {len(group) for group in groups} <= {2, 4} else 3
    rows = [group[k : k + across] for group in groups for k in range(0, len(group), across)]

    aspect = true_aspect(problem, cuts[0].axes) or 0.75
    figure, panels = _grid([len(row) * span for row in rows], aspect, 1.2 if curves or span > 1 else 2.0)
    everything = [quantity for group in groups for quantity in group]
    for k, quantity in enumerate(everything):
        if curves:
            _curves(panels[k], quantity, cuts)
        else:
            alike = [other for other in everything if quantity.field and other.field == quantity.field]
            _maps(panels[k * span : (k + 1) * span], quantity, cuts, _colour_scale(alike or [quantity]))
    if curves and panels[0].get_legend_handles_labels()[0]:
        panels[0].legend(fontsize="x-small", framealpha=0.6)
    remarks = [f"The first {len(fields)} of {len(every)} fields"] * (len(fields) < len(every))
    if ends := reached(approximation):
        remarks.append(f"The solution ends at t = {ends[1]:.6g}")
    if remarks:
        figure.suptitle(". ".join(remarks), y=1, va="top")
    return figure


def _mode_figure(approximation: Approximation, estimate: Estimate) -> Figure:
    """The modes side by side. Of a system or a complex field the size is shown, and of a solid one plane."""
    problem, modes = approximation.formulation.problem, modes_of(approximation)[:MAX_MODE_PANELS]
    assert problem.modes
    cuts, fields = slices(problem)[:1], list(map(symbol, problem.fields))
    label = fields[0].name if len(fields) == 1 else f"|{', '.join(problem.stated_fields)}|"
    across = min(len(modes), 4 if len(modes) % 4 == 0 or len(modes) > 9 else 3)
    aspect = true_aspect(problem, cuts[0].axes) or 0.75
    figure, panels = _grid([len(modes[k : k + across]) for k in range(0, len(modes), across)], aspect, 1.8)
    values = [each["value"] for each in eigenvalues(approximation, estimate)]
    for number, (axes, mode) in enumerate(zip(panels, modes, strict=True)):
        shown = np.full(len(cuts[0].inside), np.nan)
        own = np.stack(mode.arrays(fields, take(cuts[0].points, cuts[0].inside)))
        shown[cuts[0].inside] = own[0] if len(fields) == 1 else np.linalg.norm(own, axis=0)
        value = f"{values[number]:.6g}".replace("j", "i") if values else "?"
        quantity = Quantity(
            f"{number + 1}: {problem.modes.eigenvalue} = {value}",
            label,
            [shown],
            label,
            is_signed=len(fields) == 1,
        )
        if len(cuts[0].axes) == 1:
            _curves(axes, quantity, cuts)
        else:
            _maps([axes], quantity, cuts, _colour_scale([quantity]))
    return figure


def _grid(counts: Sequence[int], aspect: float, gap: float) -> tuple[Figure, list[Axes]]:
    """Rows of so many panels. Margins are fixed in inches: a layout engine would treble the time."""
    width = min(3.0 if aspect > 0.4 else 4.5, 3.6 / aspect)
    height, pitch = width * aspect, max(width + gap, 3.0)
    wide, high = 2.4 + width + (max(counts) - 1) * pitch, 0.2 + len(counts) * (height + 1.0)
    figure = Sheet(figsize=(wide, high))
    corners = [
        (1.0 + k * pitch, high - (row + 1) * (height + 1.0) + 0.4)
        for row, n in enumerate(counts)
        for k in range(n)
    ]
    return figure, [figure.add_axes((x / wide, y / high, width / wide, height / high)) for x, y in corners]


def _observed(quantity: Quantity, where: Slice) -> Columns | None:
    table = where.problem.observations
    if table is None or not quantity.observed:
        return None
    rows = where.near(table, quantity.label)
    return take(rows, np.random.default_rng(0).permutation(len(rows[quantity.label]))[:MAX_MARKS])


def _curves(axes: Axes, quantity: Quantity, cuts: Sequence[Slice]) -> None:
    [x] = cuts[0].axes
    colours = colormaps["viridis"](np.linspace(0.1, 0.85, len(cuts))) if len(cuts) > 1 else ["tab:blue"]
    for k, (where, values, colour) in enumerate(zip(cuts, quantity.values, colours, strict=True)):
        if quantity.places is None:
            axes.plot(where.points[x], values, color=colour, label=plain(where.title))
        else:
            axes.plot(quantity.places[k], values, ".", color=colour, markersize=4)
        if rows := _observed(quantity, where):
            label = "observations" if k == len(cuts) - 1 else None
            axes.scatter(
                rows[x], rows[quantity.label], 14, color=colour, edgecolors="black", lw=0.5, label=label
            )
    axes.set(xlabel=plain(x), ylabel=plain(quantity.label, 28), xlim=cuts[0].problem.domain[x])
    axes.set_title(plain(quantity.title, 36), fontsize="medium")
    axes.ticklabel_format(scilimits=(-3, 4))
    axes.grid(alpha=0.3)


def _colour_scale(alike: Sequence[Quantity]) -> Normalize:
    if alike[0].is_phase:
        return Normalize(-np.pi, np.pi)
    values = np.concatenate([values for quantity in alike for values in quantity.values])
    if not len(values := values[np.isfinite(values)]):
        return Normalize(0, 1)
    # A few pixels at a singular point must not take up the whole scale.
    low, high = np.quantile(values, [0.002, 0.998])
    room = 2 * (high - low) or np.inf
    low, high = max(values.min(), low - room), min(values.max(), high + room)
    if alike[0].is_signed:
        return Normalize(-(largest := max(-low, high) or 1), largest)
    if alike[0].field is None:
        return Normalize(0, high or 1)
    margin = 0 if high - low > 1e-12 * abs(high) else 0.01 * abs(high) or 1
    return Normalize(low - margin, high + margin)


def _maps(panels: Sequence[Axes], quantity: Quantity, cuts: Sequence[Slice], scale: Normalize) -> None:
    problem, (x, y) = cuts[0].problem, cuts[0].axes
    colours = "twilight" if quantity.is_phase else "viridis" if quantity.field else "magma"
    colours = "RdBu_r" if quantity.is_signed else colours
    extent = (*problem.domain[x], *problem.domain[y])
    for axes, where, values in zip(panels, cuts, quantity.values, strict=True):
        pixels = values.reshape(where.size, where.size)
        image = axes.imshow(pixels, colours, scale, origin="lower", extent=extent, interpolation="nearest")
        if rows := _observed(quantity, where):
            readings = rows[quantity.label]
            axes.scatter(rows[x], rows[y], 12, readings, cmap=colours, norm=scale, edgecolors="white", lw=0.5)
        frame(axes, problem, (x, y))
        axes.set(xlim=problem.domain[x], ylim=problem.domain[y])
        axes.set_title(plain(f"{quantity.title}, {where.title}".strip(", "), 44), fontsize="medium")
        if not np.isfinite(values).any():
            axes.text(0.5, 0.5, "no values", transform=axes.transAxes, ha="center", va="center")
    shares = scale(np.concatenate(quantity.values))
    below, above = bool((shares < 0).any()), bool((shares > 1).any())
    inch = axes.figure.dpi / axes.bbox.width
    bar = axes.figure.colorbar(
        image,
        cax=axes.inset_axes((1 + 0.1 * inch, 0, 0.14 * inch, 1)),
        label=plain(quantity.label, 28),
        extend=("neither", "min", "max", "both")[below + 2 * above],
    )
    bar.ax.ticklabel_format(axis="y", scilimits=(-2, 4))
    bar.ax.yaxis.set_offset_position("left")
