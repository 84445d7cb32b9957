"""The next space of a refinement: more of everything, or more where the indicators are large."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hspinn_lightning.elements.cost import growth
from hspinn_lightning.elements.marking import Spectra, balanced
from hspinn_lightning.elements.space import Space
from hspinn_lightning.geometry.surfaces import Array, Mask
from hspinn_lightning.solvers.tuning import ROUNDS

TIE = 0.9
"""A factor on thresholds. Mirror images differ by rounding, and must not fall on both sides of one."""
LEAST_GROWTH = 1.4
"""A round solves on all cells, so it is not worth its cost unless the space grows by this factor."""


def mark(indicators: Array, dimension: int) -> Mask:
    """The cells within a round's gain of the worst, and at least its share of all."""
    share = np.quantile(indicators, 1 - ROUNDS[dimension].share)
    return indicators >= TIE * min(share, indicators.max() / ROUNDS[dimension].gain)


def layer_drop(space: Space) -> int:
    """By how much the degree starts lower in the layers around a singular place."""
    least = max(ROUNDS[len(space.form.box)].layer_degree, 2 * space.form.order)
    return max(space.degree - least, 0)


def grading(norms: Sequence[float], levels: int, dimension: int) -> tuple[float, int]:
    """What one halving gained in the last round, which had `levels` more; and the levels for the next round.

    `norms` are those of the indicators, round by round.
    """
    if len(norms) < 2:
        return 2.0, 2  # the error at a re-entrant corner halves with its cell, or nearly
    gain = max(norms[-2] / (norms[-1] or 1), 1) ** (1 / (1 + levels)) + 0.01
    return gain, min(
        levels + 2,
        ROUNDS[dimension].most_levels,
        max(1, round(math.log(ROUNDS[2].gain) / math.log(gain)) - 1),
    )


def adapted(
    spectra: Spectra, indicators: Array, gain: float, levels: int, fits: Callable[[Space], bool]
) -> Space:
    """If no space that is worth a round `fits`, the one that was wanted."""
    space, worst = spectra.space, indicators.max()
    if (uniform := _uniform(spectra, indicators)) and fits(uniform):
        return uniform
    if spectra.is_unresolved.mean() > 0.5:  # too early to tell what is singular
        levels = 0
    # A singular cell is halved until it has caught up with the worst one.
    behind = np.log((worst / indicators.clip(min=1e-300) * TIE**0.5).clip(min=1)) / math.log(gain)
    own_levels, marked = (
        (levels - np.floor(behind)).clip(min=0).astype(int),
        mark(indicators, len(space.form.box)),
    )
    finer = wanted = balanced(spectra.refined(marked, own_levels, layer_drop(space)))
    share = marked.mean()
    while not fits(finer):
        share *= 0.7
        finer = balanced(
            spectra.refined(
                indicators >= 0.999 * np.quantile(indicators, 1 - share), own_levels, layer_drop(space)
            )
        )
        if share < 0.01 or growth(space, finer)[0] < LEAST_GROWTH:
            return wanted
    return finer


def _uniform(spectra: Spectra, indicators: Array) -> Space | None:
    """If the solution is smooth or wavy, and equally wrong in most of the region: more of everything."""
    space, mesh, worst = spectra.space, spectra.space.mesh, indicators.max()
    if np.average(indicators > worst / 20, weights=mesh.shares) <= 0.7:
        return None
    dimension, is_many = len(mesh.axes), len(mesh) >= 16
    degree = space.degree + (4 if dimension < 3 else 2)
    if (
        space.width(degree) > ROUNDS[dimension].widest or mesh.is_cut.mean() > 0.1
    ):  # cut cells have many points
        degree = space.degree
    is_smooth = spectra.is_slow.mean() < 0.25
    if is_smooth and degree > space.degree and (not is_many or worst < 1e-4):
        return replace(space, degree=degree)
    if is_smooth or is_many and spectra.is_unresolved.mean() > 0.5:
        return replace(space, degree=degree, tree=spectra.refined(indicators >= 0).tree)
    return None
