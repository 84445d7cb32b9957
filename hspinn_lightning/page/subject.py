"""What a page shows: which inputs span the picture, which become sliders, and the values that follow them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hspinn_lightning.errors import InputError
from hspinn_lightning.figures.plane import true_aspect
from hspinn_lightning.geometry.places import Section
from hspinn_lightning.problem.eigenvalues import MODE
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Array, is_logarithmic, sample, sobol
from hspinn_lightning.solution import Solution

CURVE_POINTS = (4096, 768)
MAP_POINTS = (400**2, 200**2, 128**2, 128**2, 96**2)
"""Of a picture with no slider, with one, and so on. More sliders need more pictures, so each is coarser."""
MOST_POINTS = 1024**2
"""Of one picture with all its modes."""
MODES_IN_FULL = 4
"""More modes than this share the points of so many pictures."""
HUGE = 1e100
"""Larger values count as not finite, since their squares would overflow."""
BISECTIONS = 40
SLENDER = 3
"""A region that is too slender to be drawn to scale gets this ratio of sides."""


@dataclass(frozen=True)
class Ruler:
    """An input along a side of the picture or along a slider. A share runs from 0 to 1."""

    name: str
    low: float
    high: float
    is_logarithmic: bool = False
    is_space: bool = False
    moves: tuple[bool, bool] = (False, False)  # whether each end is only the farthest of a wall that moves

    def value(self, share: Any) -> Any:
        if self.is_logarithmic:
            return np.clip(self.low * (self.high / self.low) ** share, self.low, self.high)
        return np.clip(self.low + (self.high - self.low) * share, self.low, self.high)


@dataclass(frozen=True)
class Subject:
    """Named values over a picture of no, one or two axes, as functions of the sliders."""

    read: Callable[[dict[str, Any]], dict[str, Any]]  # from the free inputs and the mode to the values
    supports: Mapping[str, str]  # name → a key that is shared by values that are NaN in the same places
    sliders: Sequence[Ruler]
    modes: Sequence[int]  # empty if the problem has none
    moving: Sequence[str] = ()  # the sliders that move an outline
    axes: Sequence[Ruler] = ()  # across, then up
    shape: tuple[int, int] = (1, 1)  # rows and columns of pixels, which are sampled at their centres
    aspect: float = 1.0  # height over width

    def values(self, shares: Array, rows: Array, columns: Array) -> dict[str, Array]:
        """Name → (modes, real and any imaginary part, ...), with NaN for whatever is not finite.

        The (sliders, ...) shares broadcast with the rows and columns, which need not be whole.
        """
        shape = np.broadcast_shapes(shares.shape[1:], rows.shape, columns.shape)
        places = (columns + 0.5) / self.shape[1], (rows + 0.5) / self.shape[0]
        pairs = [*zip(self.sliders, shares, strict=True), *zip(self.axes, places, strict=False)]
        inputs = {ruler.name: ruler.value(share) for ruler, share in pairs}
        found = [self.read(inputs | {MODE: mode}) for mode in self.modes] or [self.read(inputs)]
        stacks = {name: np.stack([np.broadcast_to(f[name], shape) for f in found]) for name in self.supports}
        return {name: _parts(np.where(np.abs(each) < HUGE, each, np.nan)) for name, each in stacks.items()}


def _parts(values: np.ndarray) -> Array:
    if np.iscomplexobj(values):
        return np.stack([values.real, np.where(np.isnan(values), np.nan, values.imag)], axis=1)
    return values[:, None]


def subjects(
    solution: Solution,
    fixed: Mapping[str, Any],
    counts: Mapping[str, int],
    expressions: Mapping[str, str],
    errors: Mapping[str, str],
) -> tuple[Subject, Subject]:
    """The fields, and the quantities. The arguments are those of `write_page`."""
    problem = solution.problem
    free = [name for name in problem.solution_inputs if name in problem.inputs and name not in fixed]
    rulers = [_ruler(solution, name) for name in free]
    modes = [*range(1, problem.modes.count + 1)] if problem.modes else []
    modes = [fixed[MODE]] if modes and MODE in fixed else modes
    widest = sorted((each for each in rulers if each.is_space), key=lambda each: each.low - each.high)[:2]
    axes = [each for each in rulers if each in widest] or rulers[:1]
    if not axes:
        raise InputError("--at fixes every coordinate, which leaves the page nothing to draw. Free one.")
    sliders = [each for each in rulers if each not in axes]

    # By its name a family's quantity is interpolated, which is fast. But a name may be taken.
    quantities = {
        name: str(problem.spec["quantities"][name]) if problem.scope.names.find(name) else name
        for name in problem.stated_quantities
    }
    moment = {name: value for name, value in fixed.items() if name not in problem.space}
    if not widest:  # They vary along the curve's own axis, so they are curves too.
        taken = {*problem.stated_fields, *expressions, *errors.values()}
        curves = {f"{name} (quantity)" if name in taken else name: text for name, text in quantities.items()}
        expressions, quantities = curves | dict(expressions), {}

    def fields(inputs: dict[str, Any]) -> dict[str, Any]:
        given = {**fixed, **inputs}
        estimated = {errors[name]: each for name, each in solution.error(**given).items()} if errors else {}
        return solution(**given) | _evaluated(solution, expressions, fixed, inputs) | estimated

    parts = {name: problem.parts.get(real[0]) for name, real in problem.stated_fields.items()}
    supports = {name: f"in {part.name}" if part else "region" for name, part in parts.items()}
    supports |= {name: f"of {name}" for name in expressions}
    supports |= {heading: supports[name] for name, heading in errors.items()}
    moving = [*problem.space, *problem.moving]
    return _with_pixels(Subject(fields, supports, sliders, modes, moving, axes), solution, counts), Subject(
        partial(_evaluated, solution, quantities, moment),
        {name: f"of {name}" for name in quantities},
        [each for each in sliders if not each.is_space],
        modes,
    )


def _evaluated(
    solution: Solution, texts: Mapping[str, str], fixed: Mapping[str, Any], inputs: dict[str, Any]
) -> dict[str, Any]:
    return {name: solution.evaluate(text, **{**fixed, **inputs}) for name, text in texts.items()}


def _with_pixels(subject: Subject, solution: Solution, counts: Mapping[str, int]) -> Subject:
    names, modes = [each.name for each in subject.axes], max(len(subject.modes), 1)
    for name in sorted(counts.keys() - {"", *names}):
        raise InputError(
            f"--grid: a page takes the number of points along {' and '.join(names)}, not {name}."
        )
    usual = MAP_POINTS if len(names) == 2 else CURVE_POINTS
    points = usual[min(len(subject.sliders), len(usual) - 1)] / max(modes / MODES_IN_FULL, 1)
    sides, aspect = [points], 1.0
    if len(names) == 2:
        width, height = (each.high - each.low for each in subject.axes)
        is_to_scale = true_aspect(solution.problem, names)
        aspect = height / width if is_to_scale else SLENDER if height > width else 1 / SLENDER
        sides = [math.sqrt(points / aspect), math.sqrt(points * aspect)]
    columns, rows, *_ = (
        *(counts.get(x, counts.get("", round(n))) for x, n in zip(names, sides, strict=True)),
        1,
    )
    if rows * columns * modes > MOST_POINTS:
        raise InputError(
            f"--grid: a page holds {MOST_POINTS:,} points a picture, with all modes. Ask for fewer."
        )
    return replace(subject, shape=(rows, columns), aspect=aspect)


def _ruler(solution: Solution, name: str) -> Ruler:
    problem = solution.problem
    low, high = solved_times(solution) if name == "t" else problem.solution_inputs[name]
    if name not in problem.space:
        return Ruler(name, low, high, is_logarithmic(problem, name))
    first, last = problem.domain[name]  # of the middle member
    return Ruler(name, low, high, is_space=True, moves=(bool(low < first), bool(last < high)))


def mean_functions(problem: Problem) -> dict[str, float]:
    """The inputs that are functions, each at its mean."""
    return {name: each.mean for name, each in problem.random_fields.items()}


def solved_times(solution: Solution) -> tuple[float, float]:
    """The span of time in which the solution has values: less than the domain's, if a march ended early."""
    problem = solution.problem
    whole = problem.solution_inputs["t"]
    probes = sample(problem, Section(problem.region), 16, sobol, np.random.default_rng(0))
    points = {name: probes[name] for name in problem.solution_inputs} | mean_functions(problem)

    def is_solved(time: float) -> bool:
        return any(np.isfinite(each).any() for each in solution(**points | {"t": time}).values())

    if (is_forward := is_solved(whole[0])) == is_solved(whole[1]):
        return whole
    first, beyond = whole if is_forward else whole[::-1]
    last = first
    for _ in range(BISECTIONS):
        middle = (last + beyond) / 2
        last, beyond = (middle, beyond) if is_solved(middle) else (last, middle)
    return (min(first, last), max(first, last)) if last != first else whole
