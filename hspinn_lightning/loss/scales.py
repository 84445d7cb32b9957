"""Units: a typical value and range for each field, and from them the size of each residual.

All of it is dimensionally consistent, so a problem restated in other units trains the same way.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import geometric_mean

import numpy as np
import sympy

from hspinn_lightning.algebra.program import Function, Program
from hspinn_lightning.algebra.symbols import Partial, partials
from hspinn_lightning.loss.nodes import local_form
from hspinn_lightning.loss.terms import Group, Row
from hspinn_lightning.problem.magnitudes import balanced_guesses
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Array, Columns
from hspinn_lightning.problem.wellposed import slopes_of

PROBES = 512


@dataclass(frozen=True)
class FieldScale:
    """The field's values lie within about `amplitude` of `offset`."""

    offset: float
    amplitude: float


def _rms(values: Array) -> float:
    finite = np.abs(values[np.isfinite(values)])
    if not finite.any():
        return 0.0
    # A few probes next to a singular coefficient must not set the scale.
    capped = np.minimum(finite, 10 * np.quantile(finite, 0.98) or np.inf)
    return float(capped.max() * np.sqrt(np.mean((capped / capped.max()) ** 2)))


class Gauge:
    """One residual, measured at probe points for made-up fields of a given size."""

    def __init__(
        self,
        problem: Problem,
        residual: sympy.Expr,
        probes: Columns,
        is_equation: bool,
        program: Program | None = None,
    ) -> None:
        residual = local_form(problem, residual)
        self.partials = partials(residual, problem.fields)
        self.fields = [field for field in problem.fields if any(p.field == field for p in self.partials)]
        self.is_equation = is_equation
        self._expression, self._program = residual, program or Program()
        self._slopes = slopes_of(residual, problem.fields, self._program)
        self._values: dict[str, Array | float] = {**probes, **balanced_guesses(problem)}
        # The sizes of the slopes that do not depend on the fields, as in a linear problem.
        known = self._values.keys()
        self._fixed = {
            p: _rms(slope(self._values)) for p, slope in self._slopes.items() if slope.inputs <= known
        }
        self._count = len(next(iter(probes.values())))
        # The slowest wave that fits in the box changes by its amplitude over L/π.
        self._lengths = {x: (b - a) / (1 if x == "t" else math.pi) for x, (a, b) in problem.domain.items()}

    @cached_property
    def _residual(self) -> Function:
        return Function(self._expression, self._program)

    def _length(self, partial: Partial) -> float:
        return math.prod(self._lengths[x] for x in partial.by)

    def _state(self, scales: Mapping[str, FieldScale]) -> dict[str, Array | float]:
        random = np.random.default_rng(0)
        state: dict[str, Array | float] = dict(self._values)
        for partial in self.partials:
            scale = scales[partial.field]
            change = scale.amplitude / self._length(partial) * random.uniform(-1, 1, self._count)
            state[partial.symbol.name] = change + (0 if partial.by else scale.offset)
        return state

    def at_rest(self, offsets: Mapping[str, float]) -> Array:
        """The residual of constant fields: what drives them away from their offsets."""
        return self._residual(
            self._state({field: FieldScale(offset, 0) for field, offset in offsets.items()})
        )

    def prescribed(self, field: str) -> Array:
        """The values that this condition pulls a field toward: its root, if derivatives are left out."""
        if self.is_equation or self.fields != [field] or Partial(field) not in self.partials:
            return np.zeros(0)
        roots = np.zeros(self._count)
        for start in (0.0, 1e3):  # Newton's method; radiation laws have no slope at zero
            guess = np.full(self._count, start)
            for _ in range(40):
                state = self._state({field: FieldScale(0, 0)}) | {field: guess}
                previous, guess = guess, guess - self._residual(state) / self._slopes[Partial(field)](state)
                settled = np.isclose(guess, previous, rtol=1e-9, atol=0)
                if (settled | ~np.isfinite(guess)).all():
                    break
            if len(roots := guess[settled]):
                break
        return roots

    def stiffness(self, scales: Mapping[str, FieldScale]) -> dict[Partial, float]:
        """How much each derivative moves the residual when its field changes by one unit."""
        varying = {p: slope for p, slope in self._slopes.items() if p not in self._fixed}
        state = self._state(scales) if varying else {}
        sizes = self._fixed | {partial: _rms(slope(state)) for partial, slope in varying.items()}
        return {partial: sizes[partial] / self._length(partial) for partial in self.partials}

    def size(self, scales: Mapping[str, FieldScale]) -> float:
        """The residual that an error as large as the fields themselves would cause."""
        parts = {p: k * scales[p.field].amplitude for p, k in self.stiffness(scales).items()}
        whole = sum(parts.values()) or 1.0
        # Waves and transport add up their residual over time, and diffusion damps it: take the middle.
        in_time = sum(size for partial, size in parts.items() if "t" in partial.by)
        return math.sqrt(whole * in_time) if self.is_equation and in_time else whole


def gauges(
    problem: Problem, groups: Iterable[Group], known: dict[Row, Gauge] | None = None
) -> list[list[Gauge]]:
    """For each group, one gauge for each of its residuals. `known` keeps those of stated lines for reuse."""
    result, program = [], Program()  # shared, since the terms hold the same coefficients
    for group in groups:
        made = {} if known is None or group.is_jump else known
        probes = group.probes(PROBES) if any(row not in made for row in group.rows) else {}
        for row in group.rows:
            residual = row.residual if row.typical is None else row.typical
            made[row] = made.get(row) or Gauge(problem, residual, probes, group.role == "interior", program)
        result.append([made[row] for row in group.rows])
    return result


@np.errstate(all="ignore")
def field_scales(
    fields: Sequence[str],
    every: Sequence[Gauge],
    guesses: Mapping[str, float],
    alike: Iterable[Sequence[str]] = (),
) -> dict[str, FieldScale]:
    """Estimate the fields from the data that they are given, and from the sources that drive them.

    An unknown function starts at its first guess, and is taken to be of that size unless that is zero.
    The fields of a group in `alike`, the parts of a complex one, get the same amplitude.
    """
    offsets, amplitudes = {}, {}
    for field in fields:
        data = np.concatenate([np.zeros(0), *(gauge.prescribed(field) for gauge in every)])
        low, high = (float(data.min()), float(data.max())) if len(data) else (0.0, 0.0)
        offsets[field] = (low + high) / 2
        amplitudes[field] = (high - low) / 2 if high - low > 1e-12 * abs(offsets[field]) else 0.0
    for field in guesses.keys() & set(fields):
        offsets[field], amplitudes[field] = guesses[field], max(amplitudes[field], abs(guesses[field]) / 2)
    forces = [_rms(gauge.at_rest(offsets)) for gauge in every]

    def balance(field: str, gauge: Gauge, force: float) -> float:
        """The amplitude at which the field makes up for the force and for the other fields."""

        def excess(amplitude: float) -> float:
            trial = amplitudes | {field: amplitude}
            stiffness = gauge.stiffness({name: FieldScale(offsets[name], trial[name]) for name in fields})
            others = sum(k * trial[p.field] for p, k in stiffness.items() if p.field != field)
            own = sum(k for p, k in stiffness.items() if p.field == field)
            return (force + others) / own if own else math.inf

        amplitude = excess(0.0)
        if math.isinf(amplitude):  # no linear part
            amplitude = excess(1.0)
        for _ in range(6 if 0 < amplitude < math.inf else 0):  # a nonlinear term stiffens as it grows
            amplitude = min(amplitude, math.sqrt(amplitude * excess(amplitude)))
        return amplitude if amplitude < math.inf else 0.0

    def estimates(field: str) -> list[float]:
        sizes = (
            balance(field, gauge, force)
            for gauge, force in zip(every, forces, strict=True)
            if field in gauge.fields and (not amplitudes[field] or gauge.fields == [field])
        )
        return [size for size in sizes if size > 1e-12 * abs(offsets[field])]

    # A field that a forced term holds undifferentiated has the most direct estimate.
    direct = {
        p.field for g, force in zip(every, forces, strict=True) if force for p in g.partials if not p.by
    }
    waiting = sorted(fields, key=lambda field: (not amplitudes[field], field not in direct))
    waiting = [field for field in waiting if not guesses.get(field)]
    for _ in fields:
        for field in list(waiting):
            if (found := estimates(field)) or amplitudes[field]:
                coupled = any(len(gauge.fields) > 1 for gauge in every if field in gauge.fields)
                pick = geometric_mean if coupled and not amplitudes[field] else max
                amplitudes[field] = max(amplitudes[field], pick(found) if found else 0.0)
                waiting.remove(field)
    for group in alike:
        largest = max(amplitudes[f] for f in group) or max(abs(offsets[f]) for f in group)
        amplitudes |= dict.fromkeys(group, largest)
    return {f: FieldScale(offsets[f], amplitudes[f] or abs(offsets[f]) or 1.0) for f in fields}
