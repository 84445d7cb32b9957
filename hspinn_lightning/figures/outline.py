"""The region, with sample points coloured by condition."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from hspinn_lightning.figures.canvas import MAX_LEGEND, Sheet, plain, styles
from hspinn_lightning.figures.plane import frame, ordered
from hspinn_lightning.figures.slices import take
from hspinn_lightning.geometry.facets import Facets
from hspinn_lightning.geometry.places import Place, Section
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Array, Columns, sample, sobol

MAX_PLANES = 3
MAX_DRAWN = 100_000
"""Of more facets than this, only some are drawn."""


class Dots(NamedTuple):
    name: str
    points: Columns
    style: dict[str, Any]


def region_figure(formulation: Formulation) -> Figure:
    """A line, a plane, or with more coordinates a view of three of them and projections on pairs."""
    problem, clouds = formulation.problem, list(_clouds(formulation))
    names = ordered(problem)
    starts = range(0, len(names), 2)[:MAX_PLANES]
    pairs = [names[k : k + 2] if k + 1 < len(names) else [names[0], names[k]] for k in starts]
    panels = len(pairs) + (len(names) > 2)
    named = _named_facets(problem)
    grid = (2 if named else 1, panels)
    figure = Sheet(figsize=(4 + 4 * panels, 4.8 * grid[0]), layout="constrained")
    if len(names) == 1:
        _line(figure.add_subplot(), names[0], clouds[:MAX_LEGEND])
        return figure
    if len(names) > 2:
        axes = figure.add_subplot(*grid, 1, projection="3d")
        for cloud in clouds[1:]:
            axes.plot(*(cloud.points[name] for name in names[:3]), **cloud.style)
        axes.set(**{f"{axis}label": plain(name) for axis, name in zip("xyz", names, strict=False)})
        axes.set_box_aspect(None, zoom=0.85)
        axes.locator_params(nbins=4)
    for position, pair in enumerate(pairs, start=panels - len(pairs) + 1):
        axes = figure.add_subplot(*grid, position, title="projection" if len(names) > 2 else "")
        _plane(axes, problem, pair, clouds)
    if named:
        _part(figure, problem, named)
    figure.name({cloud.name: Line2D([], [], **cloud.style) for cloud in clouds})
    return figure


def _clouds(formulation: Formulation) -> Iterator[Dots]:
    problem, random = formulation.problem, np.random.default_rng(0)

    def draw(places: Sequence[Place], count: int) -> Columns:
        parts = [sample(problem, place, count // len(places), sobol, random) for place in places]
        return {name: np.concatenate([part[name] for part in parts]) for name in problem.domain}

    dots = {"linestyle": "", "marker": "o", "markersize": 3.5, "markeredgewidth": 0}
    yield Dots(
        "equations", draw([Section(problem.region)], 1024), dots | {"color": "0.75", "markersize": 2.5}
    )
    for k, part in enumerate(dict.fromkeys(problem.parts.values())):
        shade = colormaps["Pastel2"](k % 7)
        inside = Section(problem.region, (), part.inside)
        yield Dots(f"in {part.name}", draw([inside], 1 + int(2048 * inside.share)), dots | {"color": shade})
    for source in (each for each in problem.sources if each.point[0][0] != "t"):
        star = {
            "color": "black",
            "marker": "*",
            "markersize": 12 if len(source.point) == len(problem.domain) else 5,
        }
        spot = ", ".join(f"{x} = {at:g}" for x, at in source.point)
        yield Dots(f"source at {spot}", draw([Section(problem.region, source.point)], 32), dots | star)
    for condition, style in zip(problem.conditions, styles("marker", "os^D"), strict=False):
        if x := condition.coordinate:
            places: list[Place] = [Section(problem.region, ((x, end),)) for end in problem.domain[x]]
        else:
            assert condition.place is not None
            places = [condition.place]
        # Few enough that conditions on the same edge show through one another.
        points = draw(places, 128 if len(problem.domain) < 3 else 512)
        size = {"markersize": 9} if condition.kind == "point" or len(problem.domain) == 1 else {}
        enforced = "exact" if condition.name in formulation.exact else "loss term"
        yield Dots(f"{condition.name} ({enforced})", points, dots | style | size)
    if table := problem.observations:
        points = take(table, random.permutation(len(next(iter(table.values()))))[:1024])
        yield Dots("observations", points, dots | {"color": "black", "marker": "x", "markeredgewidth": 0.7})


def _named_facets(problem: Problem) -> dict[str, Array]:
    """The corners of the boundary's facets, by the names that their file gives them."""
    found: dict[str, list[Array]] = {}
    for piece in problem.region.pieces:
        if isinstance(piece.patch, Facets):
            corners = piece.patch.corners[:, :: -piece.side]  # facing outward, to the light
            name = ", ".join(name for name in piece.names[1:] if name != "box") or piece.owner
            found.setdefault(name, []).append(corners[problem.region.carries(piece, corners.mean(axis=1))])
    return {name: np.concatenate(parts) for name, parts in found.items()}


def _part(figure: Figure, problem: Problem, named: Mapping[str, Array]) -> None:
    """The second row: the named boundaries, in space from two opposite sides."""
    unused = itertools.islice(styles("marker", "o"), len(problem.conditions), None)
    colours = {name: style["color"] for name, style in zip(named, unused, strict=False)}
    step = sum(map(len, named.values())) // MAX_DRAWN + 1
    corners = np.concatenate(list(named.values()))[::step]
    painted = np.repeat(to_rgba_array(list(colours.values())), list(map(len, named.values())), axis=0)[::step]
    axes: Any
    if len(problem.space) == 2:
        axes = figure.add_subplot(2, 1, 2)
        frame(axes, problem, problem.space)
        axes.add_collection(
            LineCollection(list(corners), colors=painted, linewidths=3, capstyle="round", zorder=3)
        )
    for view in range(2) if len(problem.space) == 3 else ():
        axes = figure.add_subplot(2, 2, 3 + view, projection="3d", elev=30 - 60 * view, azim=180 * view - 60)
        axes.add_collection3d(Poly3DCollection(corners, facecolors=painted, shade=True, antialiased=False))
        for axis, name in zip("xyz", problem.space, strict=True):
            axes.set(**{f"{axis}label": plain(name), f"{axis}lim": problem.domain[name]})
        axes.set_box_aspect(np.maximum(problem.region.widths / problem.region.widths.max(), 0.1), zoom=0.9)
        axes.locator_params(nbins=3)
    handles = [Patch(color=colour) for colour in colours.values()][:MAX_LEGEND]
    labels = [plain(name) for name in named][:MAX_LEGEND]
    axes.legend(handles, labels, title="named boundaries", loc="center left", bbox_to_anchor=(1.1, 0.5))


def _line(axes: Axes, x: str, clouds: Sequence[Dots]) -> None:
    """Each set of points on a row of its own, since several conditions share an end."""
    for row, cloud in enumerate(clouds):
        axes.plot(cloud.points[x], np.full(len(cloud.points[x]), row), **cloud.style)
    axes.set_yticks(range(len(clouds)), [plain(cloud.name) for cloud in clouds])
    axes.set(xlabel=plain(x), ylim=(len(clouds) - 0.5, -0.5))
    axes.grid(axis="y", alpha=0.3)


def _plane(axes: Axes, problem: Problem, pair: Sequence[str], clouds: Sequence[Dots]) -> None:
    def area(cloud: Dots) -> int:
        cells, _ = np.histogramdd([cloud.points[x] for x in pair], 24, [problem.domain[x] for x in pair])
        return int(np.count_nonzero(cells))

    frame(axes, problem, pair)
    for cloud in sorted(clouds, key=area, reverse=True):  # edges and points on top of what fills the plane
        axes.plot(*(cloud.points[name] for name in pair), **cloud.style)
