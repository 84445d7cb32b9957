"""Pictures of a family: its extreme members, its distributions and sensitivities, and its design."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hspinn_lightning.ansatz.blend import Blend
from hspinn_lightning.families.optimum import members_at, merits, searched, with_quantities
from hspinn_lightning.families.statistics import sampled_quantities
from hspinn_lightning.figures.canvas import Sheet, plain
from hspinn_lightning.figures.plane import ordered
from hspinn_lightning.geometry.places import Boundary, Section
from hspinn_lightning.problem.distributions import member_text
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.regions import read_shapes
from hspinn_lightning.problem.sampling import sobol

MOST_PANELS, MOST_BARS = 12, 16


def study_figures(problem: Problem, blend: Blend, results: Mapping[str, Any]) -> dict[str, Figure]:
    """`results` are the family's keys of the summary."""
    figures = {}
    if statistics := results.get("statistics"):
        figures["distributions"] = _distributions(problem, blend, statistics)
        if len(problem.stated_parameters) > 1:
            figures["sensitivities"] = _sensitivities(statistics)
    if problem.design:
        figures["design"] = _design(problem, blend, results.get("design"))
    return figures


def _panels(count: int, most: int = MOST_PANELS, across: int = 3) -> tuple[Figure, list[Axes]]:
    count = min(count, most)
    rows, columns = math.ceil(count / across), min(count, across)
    figure = Sheet(figsize=(0.5 + 4 * columns, 0.4 + 3 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _distributions(problem: Problem, blend: Blend, statistics: Mapping[str, Any]) -> Figure:
    figure, panels = _panels(len(statistics))
    for axes, (name, each), values in zip(
        panels, statistics.items(), sampled_quantities(problem, blend), strict=False
    ):
        margin = 1e-6 * abs(each["mean"]) or 1e-30  # a quantity may be the same in all members
        axes.hist(values, 60, range=(values.min() - margin, values.max() + margin), density=True, alpha=0.7)
        for value in each["quantiles"].values():
            axes.axvline(value, color="black", lw=0.8, ls=":")
        axes.set(xlabel=plain(name), yticks=[])
        axes.set_title(
            f"mean {each['mean']:.5g}, std {each['std']:.3g}; dotted: 5%, 50%, 95%", fontsize="small"
        )
    return figure


def _sensitivities(statistics: Mapping[str, Any]) -> Figure:
    figure, panels = _panels(len(statistics))
    for axes, (name, each) in zip(panels, statistics.items(), strict=False):
        names = sorted(each["sensitivity"], key=each["sensitivity"].get)[-MOST_BARS:]
        bars = axes.barh(list(map(plain, names)), [each["sensitivity"][x] for x in names], height=0.6)
        axes.bar_label(bars, fmt="%.3f", padding=3, fontsize="small")
        axes.set(xlabel="total Sobol index", xlim=(0, 1.15), title=plain(name))
    return figure


def _design(problem: Problem, blend: Blend, best: Mapping[str, Any] | None) -> Figure:
    """The objective of evenly spread members against each range."""
    assert problem.design
    names, function = searched(problem), merits(problem)
    members = members_at(problem, 2 * sobol(1024, len(names), np.random.default_rng(0)) - 1)
    objective, *margins = function(with_quantities(problem, members, blend.quantities_at(members)))
    is_met = np.all([np.ones(len(objective), dtype=bool), *(each >= 0 for each in margins)], axis=0)
    figure, panels = _panels(len(names))
    for axes, name in zip(panels, names, strict=False):
        axes.plot(
            members[name][~is_met], objective[~is_met], ".", color="0.75", ms=3, label="breaks a constraint"
        )
        axes.plot(members[name][is_met], objective[is_met], ".", ms=3, label="allowed")
        if best:
            given = {x: column[0] for x, column in members.items()} | best["parameters"]
            value = function(with_quantities(problem, given, np.array(list(best["quantities"].values()))))[0]
            axes.plot(given[name], value, "*", color="tab:red", ms=14, label="best")
        axes.set(xlabel=plain(name), ylabel=plain(problem.design.text, 28))
        axes.set_xscale("log" if problem.distributions[name].kind == "log" else "linear")
    panels[0].legend(fontsize="small")
    return figure


def extremes_figure(members: Sequence[tuple[Mapping[str, float], Problem]]) -> Figure:
    """Each member's region and shapes, to one scale, in the first two coordinates."""
    figure, panels = _panels(len(members), most=17)
    for axes, (values, problem) in zip(panels, members, strict=False):
        region, names = problem.region, ordered(problem)[:2]
        rim = Boundary(region, tuple((piece, sympy.true) for piece in region.pieces))
        for place, colour in [(Section(region), "0.8"), *[(rim, "tab:blue")] * bool(region.pieces)]:
            points = dict(zip(problem.domain, place.sample(2048)[0].T, strict=True))
            axes.plot(
                points[names[0]], points[names[1]] if names[1:] else np.zeros(2048), ".", color=colour, ms=2
            )
        if len(names) > 1 and set(names) == set(problem.space):
            columns = [problem.space.index(x) for x in names]
            for patch in (
                p
                for s in read_shapes(problem.spec, problem.scope).values()
                if s.dimension == 2
                for p in s.patches
            ):
                axes.plot(
                    *patch.map(np.linspace(0, 1, 200)[:, None], region.widths).T[columns],
                    color="black",
                    lw=0.8,
                )
            axes.set_aspect("equal")
        ends = [np.array([own.domain[x] for _, own in members]) for x in names]
        for each, x, axis in zip(ends, names, "xy", strict=False):
            margin = 0.04 * np.ptp(each)
            axes.set(**{f"{axis}label": plain(x), f"{axis}lim": (each.min() - margin, each.max() + margin)})
        axes.set_title(plain(member_text(values), 60), fontsize="small")
    return figure
