"""The problem's `quantities` against time, or against each parameter, with their estimated errors."""

import numpy as np
from matplotlib.figure import Figure

from hspinn_lightning.estimate.estimate import Estimate
from hspinn_lightning.estimate.members import at_share
from hspinn_lightning.estimate.outputs import last_moment, quantity_errors, quantity_values
from hspinn_lightning.estimate.probes import reached
from hspinn_lightning.figures.canvas import Sheet, plain
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.problem.sampling import is_logarithmic

MOMENTS = {0: 513, 1: 129, 2: 49, 3: 17}
"""Along a curve, by the dimension of space: each takes a quadrature."""
MAX_QUANTITIES, MAX_INPUTS = 12, 8


def quantity_figure(solution: Approximation, estimate: Estimate) -> Figure:
    """A row for each quantity, and a column for each input. The other inputs stay at `last_moment`."""
    problem, last = solution.formulation.problem, last_moment(solution)
    names, count = list(problem.quantities)[:MAX_QUANTITIES], MOMENTS[min(len(problem.space), 3)]
    varied = [x for x in last if "[" not in x or x.endswith("[1]")][
        -MAX_INPUTS:
    ]  # of a function, its first term
    figure = Sheet(figsize=(1 + 5 * len(varied), 0.6 + 2.2 * len(names)), layout="constrained")
    panels = figure.subplots(len(names), len(varied), sharex="col", squeeze=False)
    for column, x in zip(panels.T, varied, strict=True):
        if x == "t":
            along = np.linspace(*(reached(solution) or problem.domain[x]), count)
        else:
            along = np.array([at_share(problem, x, share) for share in np.linspace(0, 1, count)])
        moments = {name: np.full(count, value) for name, value in last.items()} | {x: along}
        values = quantity_values(solution, moments)
        errors = quantity_errors(estimate, moments, values)
        for axes, name, value, error in zip(column, names, values, errors, strict=False):
            axes.plot(along, value)
            axes.fill_between(along, value - error, value + error, alpha=0.3, lw=0)
            if np.isfinite(error).any():
                axes.set_title(f"estimated error up to {np.nanmax(error):.1e}", fontsize="small", loc="right")
            axes.set(ylabel=plain(name, 28), xscale="log" if is_logarithmic(problem, x) else "linear")
            axes.grid(alpha=0.3)
        column[-1].set(xlabel=plain(x), xlim=problem.inputs[x])
    return figure
