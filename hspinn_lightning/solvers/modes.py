"""Modes: the adaptive loop of any steady problem, with a block eigensolver in the place of Newton's method.

All modes share one space, whose cells follow the indicators of all. Their coefficients lie along the axis
that a march uses for time.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from hspinn_lightning.algebra.symbols import partials
from hspinn_lightning.ansatz.patchwork import Patched
from hspinn_lightning.elements.block_fields import Iterate
from hspinn_lightning.elements.cost import Cost
from hspinn_lightning.elements.indicators import Indicators, indicators
from hspinn_lightning.elements.operator import Operator
from hspinn_lightning.elements.projection import project
from hspinn_lightning.linalg.block_arnoldi import CLOSE, BlockArnoldi, Ritz, inner
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.solvers.newton import Newton, Outcome
from hspinn_lightning.solvers.pencil import Pencil
from hspinn_lightning.solvers.refinement import FADE, Refinement
from hspinn_lightning.solvers.shifts import Target, target_of

DIGITS = 200
"""What all the solves with one factor gain together: some tens of products, of twelve digits each."""
LEAST_GUARDS = 3
"""Columns beyond the wanted ones. They are random in each round, so that a mode that was missed shows."""
MOST_STEPS, MOST_SHIFTS = 20, 6
"""With one shift; and of shifts in one round."""
SCAN, SCAN_STEPS = (3e4, 1e3, 30), 4
"""In units of the scale: the shifts from which to look for states that a boundary or a delta binds."""
SAME = 1e-9
"""Eigenvalues that agree to this share of their distance from the shift are one multiple eigenvalue."""
LEAST_AMPLITUDE = 1e-3
"""Of a field, over that of the largest."""


def modes_of(solution: Approximation) -> list[Approximation]:
    """Each mode as a solution of its own. Any other solution stands alone."""
    patchwork, size = solution.network.patchwork, solution.network.size
    if not patchwork or patchwork.eigenvalues is None:
        return [solution]
    return [
        replace(
            solution,
            network=Patched(solution.network.base, replace(patchwork, weights=weights, eigenvalues=None)),
            x=torch.cat([solution.x[:size], value[: len(solution.x) - size]]),
        )
        for weights, value in zip(patchwork.weights.split(1, dim=2), patchwork.eigenvalues, strict=True)
    ]


def as_numbers(eigenvalues: Tensor) -> np.ndarray:
    return eigenvalues.cpu().numpy() @ np.array([1, 1j])


class Eigensolve(Newton):
    """One step finds all modes. `iterate` holds those of the last round, if `known` has their eigenvalues."""

    def __init__(
        self, operator: Operator, iterate: Iterate, amplitudes: Tensor, target: Target, known: np.ndarray
    ) -> None:
        super().__init__(operator, iterate, amplitudes)
        self.cost = Cost(self.space, DIGITS)
        self.values, self._target, self._pencil = known, target, Pencil(operator, amplitudes, self.cost)

    def state_dict(self) -> None:  # type: ignore[override]
        """A run that is resumed begins the round anew."""

    def bill(self) -> float:
        work, self._pencil.work = self._pencil.work, 0.0
        return float(work)

    @torch.no_grad()
    def step(self, goal: float, enough: float, most_factors: int = MOST_SHIFTS) -> Outcome:
        pencil, target, count = self._pencil, self._target, self._target.modes.count
        old, known = pencil.columns(self.iterate.coefficients)[:, : len(self.values)], self.values
        size = count + max(LEAST_GUARDS, count // 4)
        columns, shift = old, target.shift(known if len(known) else self._bound_states())
        for _ in range(most_factors):
            values, ritz = self._near(shift, columns, size, goal / 100, MOST_STEPS)
            # With an eigenvalue below the shift, there may be more beyond its reach.
            if ritz.is_converged and not (target.is_lowest and values.real.min() < shift.real):
                break
            columns, shift = (
                ritz.vectors[:, :count],
                target.shift(values[: size if target.is_lowest else count]),
            )
        if len(values) < count or not np.isfinite(values).all():
            return "failed"
        order = np.concatenate([target.listed(values[:count]), np.arange(count, len(values))])
        modes = self._settled(values[order], ritz.vectors[:, order], old, shift)
        self.values = values[order[:count]]
        self.iterate = Iterate(pencil.coefficients(modes), pencil.offsets(self.values[0]))
        return "solved"

    def _near(
        self, shift: complex, columns: Tensor, size: int, goal: float, steps: int
    ) -> tuple[np.ndarray, Ritz]:
        """So many eigenvalues next to a shift, the wanted ones first. Random columns fill up the block."""
        pencil, shift = self._pencil, shift if self._pencil.is_complex else shift.real
        inverse = pencil.inverse(shift)
        fresh = inverse(pencil.noise(size - columns.shape[1], len(self.space.mesh)))
        arnoldi = BlockArnoldi(
            inverse, pencil.measure, lambda v: self._target.order(shift + 1 / v), self.space.team
        )
        ritz = arnoldi.solve(torch.cat([columns, fresh], 1), goal, steps)
        return shift + 1 / ritz.values, ritz

    def _bound_states(self) -> np.ndarray:
        """A guess at the lowest eigenvalue, if one is seen below the least potential. Else nothing."""
        problem, target, none = self.space.form.problem, self._target, self._pencil.noise(1, 0)[:, :0]
        robin = partials(
            [each.residual for each in problem.conditions if each.kind == "robin"], problem.fields
        )
        may_bind = problem.sources or any(not each.by for each in robin)
        for depth in SCAN if target.is_lowest and may_bind else ():
            lowest = self._near(target.value - depth * target.scale, none, 2, CLOSE, SCAN_STEPS)[0][:1]
            if lowest[0].real < target.value.real - depth * target.scale / SCAN[-1]:
                return lowest
        return np.zeros(0)

    def _settled(self, values: np.ndarray, vectors: Tensor, old: Tensor, shift: complex) -> Tensor:
        """The wanted modes with the norm one, each as near to that of the last round as it can be.

        Those of a multiple eigenvalue are any basis of their span, and are made orthogonal. Eigenvalues
        count as one if they differ by less than their error.
        """
        pencil, team, count = self._pencil, self.space.team, self._target.modes.count
        sizes = (
            team.sum(pencil.measure(vectors).abs().square().sum(0)).sqrt()
            / self.space.mesh.volumes.sum() ** 0.5
        )
        distances = np.abs(values - shift)
        errors = np.array(
            [pencil.misfit(v, value) for v, value in zip((vectors / sizes).T[:count], values, strict=False)]
        )
        if old.shape[1]:
            errors = np.minimum(errors, 2 * np.abs(values[:count] - self.values) / distances[:count])
        errors = team.agree(self.space.like.new_tensor(errors)).cpu().numpy()
        slack = np.pad(errors, (0, len(values) - count)).clip(SAME, CLOSE) * distances
        is_same = (
            np.abs(values.real[:, None] - values.real if not pencil.is_complex else values[:, None] - values)
            <= slack
        )
        clusters = connected_components(is_same, directed=False)[1]
        seen, modes = pencil.measure(vectors, is_relative=False), vectors[:, :count].clone()
        before = pencil.measure(old, is_relative=False) if old.shape[1] else seen
        for cluster in np.unique(clusters[:count]):
            members = np.flatnonzero(clusters == cluster)
            wanted, own = members[members < count], seen[:, members]
            # An orthonormal basis of the cluster, turned toward the old modes (Procrustes' problem).
            lower = torch.linalg.cholesky(inner(own, own, team))
            basis = torch.linalg.inv(lower).mH
            left, _, right = torch.linalg.svd(
                inner(own @ basis, before[:, wanted], team), full_matrices=False
            )
            modes[:, wanted] = vectors[:, members] @ (basis @ left @ right)
        return modes if old.shape[1] else modes * self._phases(modes)

    def _phases(self, modes: Tensor) -> Tensor:
        """The factors that make each mode real and positive, on the whole, where it is large."""
        seen = self._pencil.measure(modes, is_relative=False)
        sums = inner(seen * seen.abs().square(), torch.ones_like(seen[:, :1]), self.space.team)[:, 0]
        return torch.where(sums != 0, sums.sgn(), 1)


class ModeRefinement(Refinement):
    @cached_property
    def _target(self) -> Target:
        return target_of(self.space.form.formulation)

    def _projected(self) -> Iterate:
        modes = modes_of(self.latest) * (1 if self.parts else self._target.modes.count)
        return Iterate(
            torch.cat([project(self.space, each, self.space.window()) for each in modes], 2), self.offsets
        )

    def newton_at_latest(self) -> Newton:
        self._first, last = self._projected(), self.parts[-1].eigenvalues if self.parts else None
        known = np.zeros(0) if last is None else as_numbers(last)
        return Eigensolve(Operator(self.space), self._first, self.amplitudes, self._target, known)

    def judge(self, newton: Newton) -> Indicators:
        """The mean over the modes. A field's amplitude is that in the mode where it is largest."""
        assert isinstance(newton, Eigensolve)
        operator, mesh, modes = newton.operator, self.space.mesh, newton.iterate.coefficients.split(1, dim=2)
        sizes = 2 * torch.stack([operator.norms(operator.effect(each)) for each in modes]).amax(0)
        if self.space.form.problem.scope.complex:
            sizes = sizes.view(-1, 2).amax(1).repeat_interleave(2)
        self.amplitudes = sizes.clamp(min=LEAST_AMPLITUDE * sizes.max())
        pairs = zip(modes, self._eigenvalues(newton)[:, : len(self.offsets)], strict=True)
        every = [indicators(operator, Iterate(*each), self.amplitudes) for each in pairs]
        self.work += float(3 * len(every) * newton.cost.residual)
        cells, jumps = (np.sqrt(np.mean(np.square(each), axis=0)) for each in zip(*every, strict=True))
        return Indicators(cells * np.where(mesh.masked.any(axis=1), mesh.fades**FADE, 1), float(jumps))

    def _eigenvalues(self, solve: Eigensolve) -> Tensor:
        parts = np.column_stack([solve.values.real, solve.values.imag])
        return self.space.like.new_tensor(parts)

    def _adapt(self, newton: Newton) -> None:
        assert isinstance(newton, Eigensolve)
        last = self.parts[-1].eigenvalues if self.parts else None
        super()._adapt(newton)
        self.parts = [replace(self.parts[0], eigenvalues=self._eigenvalues(newton))]
        if last is not None and not self.space.form.problem.scope.complex:
            now = newton.values  # real fields cannot hold the mode of an eigenvalue that stays complex
            if (
                np.abs(now.imag) > np.maximum(10 * np.abs(now - as_numbers(last)), CLOSE * np.abs(now))
            ).any():
                self.end = "complex"
