"""The unknown functions of one argument, with their bands. Those of more are drawn with the fields."""

import numpy as np
from matplotlib.figure import Figure

from hspinn_lightning.algebra.program import Function
from hspinn_lightning.estimate.uncertainty import Uncertainty
from hspinn_lightning.figures.canvas import Sheet, plain
from hspinn_lightning.fitting.expansions import fitted_fields
from hspinn_lightning.problem.problem import Problem

POINTS = 512


def curves(problem: Problem) -> dict[str, tuple[str, tuple[float, float]]]:
    """Function → its one argument, and that argument's range."""
    found = {f.name: (f.arguments[0], f.span) for f in problem.unknown_functions.values() if f.span}
    for name in fitted_fields(problem):
        if len(arguments := problem.arguments[name]) == 1:
            found[name] = arguments[0], problem.domain[arguments[0]]
    return found


def function_figure(uncertainty: Uncertainty) -> Figure:
    solution = uncertainty.solution
    problem, points = solution.formulation.problem, solution.formulation.groups[0].probes(POINTS)
    every = curves(problem)
    figure = Sheet(figsize=(6.5, 0.6 + 2.8 * len(every)), layout="constrained")
    for axes, (name, (x, ends)) in zip(
        figure.subplots(len(every), squeeze=False)[:, 0], every.items(), strict=True
    ):
        expressions = [problem.scope.values[name], *([problem.exact[name]] if name in problem.exact else [])]
        if name in problem.fields:
            order = np.argsort(points[x])
            along, lines = points[x][order], [each[order] for each in solution.arrays(expressions, points)]
        else:
            along = np.linspace(*ends, POINTS)
            lines = [Function(each)({x: along} | solution.unknowns) + 0 * along for each in expressions]
        for line, style, label in zip(lines, ("-", "k--"), ("fitted", "exact"), strict=False):
            axes.plot(along, line, style, label=label)
        if band := uncertainty.bands.get(name):
            half = 2 * np.interp(along, np.linspace(*ends, len(band)), band)
            axes.fill_between(
                along, lines[0] - half, lines[0] + half, alpha=0.3, lw=0, label="± 2 standard errors"
            )
        axes.set(xlabel=plain(x), ylabel=plain(name), xlim=ends)
        axes.grid(alpha=0.3)
        axes.legend(frameon=False)
    return figure
