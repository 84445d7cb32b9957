"""An initial-value problem, solved window after window. Windows and cells adapt to one allowed error."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
import torch
from torch import Tensor

from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.ansatz.patchwork import Patchwork
from hspinn_lightning.elements.cost import SECOND, available_bytes, growth
from hspinn_lightning.elements.indicators import by_size, indicators
from hspinn_lightning.elements.marking import Spectra, balanced
from hspinn_lightning.elements.oscillation import Oscillation
from hspinn_lightning.elements.space import Space
from hspinn_lightning.elements.tree import Cell
from hspinn_lightning.geometry.surfaces import Array, Mask
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.solvers.integrator import Integrator
from hspinn_lightning.solvers.newton import Newton, Outcome, cost_of
from hspinn_lightning.solvers.solver import BUDGET, Aim
from hspinn_lightning.solvers.step_size import LEAST, StepSize

MERGE_EVERY = 6
"""The windows between two attempts to merge cells."""
TAIL = 10
"""The last term of a window's series in time may be so many times the allowed error: the next is far less."""
MISFITS = 300
"""Cells that miss the initial state are split within this factor of the worst."""


class March(Integrator):
    state: StepSize

    def __init__(self, space: Space, aim: Aim) -> None:
        super().__init__(space, aim)
        self.form, (first, last) = space.form, self.evolution.span
        stops = [first, *sorted(self.form.materials.planes["t"], reverse=last < first), last]
        self.state = StepSize.at_start(len(self.form.box), stops)
        self._whole: Patchwork | None = None  # an earlier march, while a stricter one is under way

    def _allowed(self, length: float) -> float:
        return self.state.allowed(
            length, len(self.space.mesh) * self.space.width(self.space.degree), self.aim
        )

    def _finer(self, marked: Mask, coefficients: Tensor, share: float = 1.0) -> Space:
        """With the marked cells split, if a `share` of what one window may cost pays for that."""
        space = self.space
        if not self.form.box or not marked.any():
            return space
        finer, cost = self._split(marked, coefficients), cost_of(space)
        memory, work = growth(space, finer)
        fits = (
            memory * cost.bytes < share * available_bytes(space) / 2
            and work * cost.factor < share * BUDGET / 24
        )
        return finer if fits else space

    def _split(self, marked: Mask, coefficients: Tensor) -> Space:
        spectra = Spectra(self.space, coefficients, self.amplitudes)
        return balanced(spectra.refined(marked, self.state.tuning.corner_levels * spectra.is_at_corner))

    def _start_over(self, space: Space, strictness: float) -> None:
        self.state = StepSize.at_start(self.state.dimension, self.state.stops, strictness)
        self.space, self.form, self.amplitudes = space, space.form, space.expected
        self.parts, self.newton, self.end = [], None, None
        vars(self).pop("_oscillations", None)

    # The start of a window

    def _begin(self) -> Newton | None:
        """Split cells until they hold the initial state."""
        time = self.state.time
        data = [each.xreplace({symbol("t"): sympy.Float(time)}) for each in self.evolution.initial.values()]
        initial = (
            Oscillation(self.form, self.form.groups[0], data, time)
            if self.form.box and not self.parts
            else None
        )
        while initial:
            coefficients, misfits = self._misfits(self.space)
            marked = _worst(misfits, self._allowed(self.state.span) / 3, MISFITS)
            marked |= initial.missed(self.space)
            if (finer := self._finer(marked, coefficients, 0.25)) is self.space:
                break
            self.space = finer
        self._open_next(self.space)
        return self.newton

    def _misfits(self, space: Space) -> tuple[Tensor, Array]:
        """The present state on a space, and by how much each cell misses it."""
        coefficients, misfits = self._start_on(space, self.state.time)
        return coefficients, by_size(space, (misfits / self.amplitudes).amax(1))

    @cached_property
    def _oscillations(self) -> list[Oscillation]:
        return Oscillation.of_terms(self.form)

    def _is_blind(self, ends: tuple[float, float]) -> bool:
        times = self.space.window(ends).times
        return any(each.missed(self.space, ends, times).any() for each in self._oscillations)

    def _open_next(self, space: Space, guess: Approximation | None = None) -> None:
        """Shorten the window and split cells until no source lies unseen, and begin it."""
        self.space = space
        for _ in range(24):
            if not self._is_blind(ends := self.state.window()):
                break
            missed = np.any(
                [each.missed(self.space, ends, each.peak_times(ends)) for each in self._oscillations], 0
            )
            if self.form.box and missed.any():  # no number of stages would see it
                self.space = self._finer(missed, self.space.zeros(1))
            else:
                self.state.length = abs(ends[1] - ends[0]) / 2
        self._open(self.space, self.state.window(), guess)

    # Its end

    def _solve(self, newton: Newton) -> Outcome:
        allowed, self._began_at = self._allowed(newton.operator.window.length), self.work
        enough = max(allowed, 1e-11 if all(self.evolution.orders) else 1e-8)
        if self.space.is_diagonalised:  # corrections are dear, and a fresh factor would be no better
            return newton.step(allowed / 10, enough, most_factors=1)
        return newton.step(allowed / 30, enough, most_factors=3)

    def _retreat(self, newton: Newton) -> None:
        self._again(newton.operator.window.length / 3, self.space)

    def _adapt(self, newton: Newton) -> None:
        state, space, window = self.state, self.space, newton.operator.window
        allowed, found = self._allowed(window.length), self._measured_amplitudes(newton)
        self._measure_against(newton, found, found.new_tensor(state.peaks))
        errors, in_time, jumps = self._errors(newton, allowed)
        in_space = errors.max()
        state.keep_to_budget(window.length, allowed, self._began_at, self.work - self._began_at)

        slack = state.tuning.hysteresis if self.form.dissipates else 1  # waves keep every error
        marked = _worst(errors, 1 / slack, state.tuning.marked) & (in_space > slack)
        finer = self._finer(marked, newton.iterate.coefficients)
        stretch = 0.85 * max(in_time, 1e-30) ** (-1 / space.stages)
        needs_cells = in_space > 10 and finer is not space
        # Data that jump at a stop leave an error as large as the tail, which falls slowly with the length.
        is_abrupt = state.dimension > 1 and state.time in state.stops
        if in_time > (1 if is_abrupt else 3) and not (needs_cells and in_space > in_time):
            shorter = window.length * max(min(stretch, 1 / 3) if is_abrupt else stretch, 0.1)
            self._again(shorter, space if in_time > 30 * in_space else finer, newton)
        elif needs_cells and state.retries < 16:
            self._again(window.length, finer, newton)
        else:
            self.parts.append(space.patchwork(newton.iterate.coefficients, window.ends, jumps))
            self._accepted(newton)
            state.advance(
                window.ends[1], stretch, found.tolist(), abs(self._extremes(newton)).max(0).tolist()
            )
            self._next(newton, finer, errors)

    def _errors(self, newton: Newton, allowed: float) -> tuple[Array, float, float]:
        """That of each cell and that in time, over what is allowed; and the norm of the jumps."""
        errors, jumps = indicators(newton.operator, newton.iterate, self.amplitudes)
        tail = TAIL / (self.state.tuning.unstable if self._ripples_may_grow else 1)
        return errors / allowed, self._tail(newton) / (tail * allowed), jumps

    @property
    def _ripples_may_grow(self) -> bool:
        return not self.form.is_linear

    def _extremes(self, newton: Newton) -> Array:
        """(2, fields): the least and the largest value in a window."""
        team, values = self.space.team, [term.jets(newton.iterate)[0] for term in newton.operator.interior]
        every = self.amplitudes.new_zeros(team.size, 2, len(self.amplitudes))
        every[team.rank, 0], every[team.rank, 1] = torch.inf, -torch.inf  # of a rank that has no cells
        if values:
            own = torch.cat([each.transpose(0, 1).flatten(1) for each in values], dim=1)
            every[team.rank] = torch.stack(own.aminmax(dim=1))
        every = team.sum(every)
        return torch.stack([every[:, 0].amin(0), every[:, 1].amax(0)]).cpu().numpy()

    def _accepted(self, newton: Newton) -> None:
        """For a subclass: the window that `newton` solved is now the last of `parts`."""

    def _measured_amplitudes(self, newton: Newton) -> Tensor:
        state, length = self.state, newton.operator.window.length
        found = newton.operator.amplitudes(newton.iterate, newton.amplitudes)
        if not state.peaks:  # a field that starts from nothing is measured against what it soon comes to
            is_blank = newton.iterate.coefficients[:, :, 0].abs().amax((0, 2)) == 0
            state.peaks = (found * (is_blank | (state.dimension > 0))).tolist()
        # A field that passes through zero is not small for that, however short the window.
        return torch.maximum(
            found, found.new_tensor(state.recent) * math.exp(-5 * length / (state.longest or length))
        )

    def _again(self, length: float, space: Space, trial: Newton | None = None) -> None:
        """The same window once more, shorter or on other cells."""
        self.state.length, self.state.retries = length, self.state.retries + 1
        if not self._has_ended():
            self._open_next(
                space,
                self._as_solution(trial.iterate.coefficients, trial.operator.window.ends) if trial else None,
            )

    def _has_ended(self) -> bool:
        state = self.state
        if state.time == state.stops[-1]:
            self.end, self.newton, self._whole = "span", None, None
        elif state.is_too_short:
            usual = [abs(each.offset) + each.amplitude for each in self.form.formulation.scales.values()]
            sizes = zip(state.heights, state.sound_heights, usual, strict=False)
            has_grown = any(now > 2 * max(before) for now, *before in sizes)
            self.end = "blow_up" if has_grown else "stuck"
        return bool(self.end)

    def _next(self, newton: Newton, finer: Space, errors: Array) -> None:
        """Begin the window after an accepted one."""
        state = self.state
        if self.work > state.checked_at + max(2 * SECOND, self.work / 20):
            self.is_due, state.checked_at = True, self.work
        if self._has_ended():
            return
        finer, coefficients = self._following(finer, errors), self._predicted(newton, ends := state.window())
        if finer is self.space and not self._is_blind(ends):
            self._go_on(newton, ends, coefficients)
        else:
            self._open_next(finer, self._as_solution(coefficients, ends))

    def _following(self, finer: Space, errors: Array) -> Space:
        """The space of the next window."""
        state = self.state
        if state.dimension and (finer is not self.space or state.count >= state.merged_at + MERGE_EVERY):
            finer, state.merged_at = self._coarsened(finer, errors < 0.1), state.count
        return finer

    def _coarsened(self, finer: Space, is_calm: Mask) -> Space:
        """Merge calm neighbours where one cell would hold the state as well."""
        mesh, kept = self.space.mesh, set(self.form.first_tree.forks())
        calm = set(mesh.leaves) - {mesh.leaves[leaf] for leaf in mesh.leaf[~is_calm]}

        def is_candidate(cell: Cell) -> bool:
            return calm.issuperset(cell.halves) and (cell.low, cell.high) not in kept

        trial = finer.on(finer.tree.merged(is_candidate))
        if trial is finer:
            return finer
        too_rough = self._misfits(trial)[1] > self._allowed(self.state.length) / 100
        refused = {trial.mesh.leaves[leaf] for leaf in trial.mesh.leaf[too_rough]}
        tree = finer.tree.merged(lambda cell: is_candidate(cell) and Cell(cell.low, cell.high) not in refused)
        # On unchanged cells the factor would serve on, so a few cells less are no gain.
        if finer is self.space and len(tree.leaves()) > 0.85 * len(mesh.leaves):
            return finer
        return trial.on(tree)

    # What the stage asks

    def fell_short(self, factor: float) -> None:
        """March once more and more strictly, while that can help and can be paid for."""
        state = self.state
        if self.is_settled and self._allowed(state.span) > LEAST and self.work < BUDGET / 8:
            self._whole = self.solution.network.patchwork
            self._start_over(self.space.on(self.form.first_tree), 20 * factor * state.strictness)

    @property
    def solution(self) -> Approximation:
        """A second march takes the place of the first only once it is whole."""
        return self.space.solution(self._whole, self.offsets) if self._whole else super().solution

    @property
    def largest(self) -> Tensor:
        return self.amplitudes.new_tensor(self.state.peaks) if self.state.count else self.space.expected

    def scalars(self) -> dict[str, float]:
        state, whole = self.state, self._whole
        if whole:
            return {
                "cells": whole.last_cells,
                "windows": len(whole.roots),
                "time": state.stops[-1],
                "time_left": 0.0,
            }
        own = {"windows": state.count, "time": state.time, "time_left": abs(state.stops[-1] - state.time)}
        return super().scalars() | own

    def state_dict(self) -> dict[str, Any]:
        second = [Patchwork.joined(self.parts).plain()] if self._whole and self.parts else []
        return super().state_dict() | {"second": second if self._whole else None}

    def restore(self, stored: Mapping[str, Any], patchwork: Patchwork, offsets: Tensor) -> None:
        self.space = replace(self.space, stages=patchwork.weights.shape[2] - 1)  # whatever the default is now
        super().restore(stored, patchwork, offsets)
        if (second := stored.get("second")) is not None:
            self._whole, self.parts = patchwork, [Patchwork(**each).to(offsets) for each in second]


def _worst(errors: Array, allowed: float, within: float) -> Mask:
    return errors > max(allowed, errors.max() / within)
