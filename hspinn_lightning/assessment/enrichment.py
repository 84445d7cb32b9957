"""A better solution from richer patches. Its distance from the given one estimates that one's error."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.algebra.symbols import Partial
from hspinn_lightning.ansatz.patchwork import Patched, Patchwork
from hspinn_lightning.assessment.allowance import TOO_COSTLY, Allowance, NoEstimate
from hspinn_lightning.assessment.probes import Probes, worst
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.patches.blueprint import Blueprint
from hspinn_lightning.patches.driver import MOST_BYTES
from hspinn_lightning.patches.elimination import LEAST_PIVOT
from hspinn_lightning.patches.fitting import Fitting
from hspinn_lightning.patches.march import March
from hspinn_lightning.patches.moments import Moments
from hspinn_lightning.patches.newton import Newton
from hspinn_lightning.patches.pace import ALLOWED
from hspinn_lightning.patches.refinement import Refinement
from hspinn_lightning.patches.rows import Guess
from hspinn_lightning.patches.sensitivity import take_as_fitted
from hspinn_lightning.patches.space import MOST_BY_MODES, PatchSpace, offsets_of
from hspinn_lightning.patches.splitting import Splitting, scores
from hspinn_lightning.patches.tree import Cell

RAISES = (2, 1, -1, -2)
"""Of the degree and the moments: the first that can be afforded. Poorer patches overstate the error."""
ENOUGH = 0.35
"""The share of the residual that the richer patches may leave. Above it their cells are split."""
MOST_LEFTOVER = 0.8
"""A better solution that keeps more than this share shows too little of the error."""
SETTLED = 0.05
"""Patches are refined until they move by less than this share of their distance from a network."""
TAIL = 0.2
"""Windows are halved if the last term of a series in time is above this share of the error."""
ROUNDING = 1e-11
WEAKENING = 10
"""Richer patches may have pivots so many times smaller, and so need QR where the training did not."""
KEEP_NETWORK = 1e-3
"""The patches correct a network whose residual is below this, and take the place of any other."""
UNSOLVED = "richer patches found no solution near this one"


class Richer(NamedTuple):
    solution: Approximation
    leftover: float = 0.0  # the share of the error that the better of the two is thought to have too
    trouble: str | None = None  # why it cannot be trusted, if it cannot
    is_poorer: bool = False  # if nothing richer could be afforded
    findings: dict[str, Any] | None = None  # of its fit to the readings, if it made its own

    def as_poorer(self) -> "Richer":
        """Its residual is the larger one. The error is taken to be 0.5 to 1.5 times its distance."""
        return self._replace(leftover=1 / min(max(self.leftover, 5 / 3), 3), is_poorer=True)


def trees(patchwork: Patchwork) -> list[Cell]:
    """Each window's tree. Below its leaves the stored nodes only tell materials apart."""
    axis, at, children = (each.tolist() for each in (patchwork.axis, patchwork.at, patchwork.children))

    def grown(cell: Cell, node: int) -> Cell:
        if children[node][0] == node or axis[node] >= len(patchwork.box):
            return cell
        cell = cell.split(axis[node], at[node])
        return cell._replace(halves=tuple(map(grown, cell.halves, children[node])))

    ends = patchwork.box.values()
    box = Cell(tuple(low for low, _ in ends), tuple(high for _, high in ends))
    return [grown(box, root) for root in patchwork.roots.tolist()]


def amplitudes_of(newton: Newton, usual: Tensor) -> Tensor:
    """Of the fields at Newton's guess. One that is all but constant gets a thousandth of the others'."""
    mean, deviation = newton.equations.spread(newton.guess)
    found = (2 * deviation + 1e-3 * mean.abs()) / usual
    floor = 1e-3 * found.max() if newton.space.blueprint.box else 0
    return usual * torch.where(found.max() > 1e-100, found.clamp(min=floor).clamp(min=1e-100), 1)


def expected(space: PatchSpace) -> Tensor:
    return space.like.new_tensor([each.amplitude for each in space.blueprint.formulation.scales.values()])


def _newton(space: PatchSpace, source: Approximation) -> Newton:
    newton = Newton(space, Guess(space.fitted(Moments.steady(), source), offsets_of(source)), expected(space))
    newton.amplitudes = amplitudes_of(newton, newton.amplitudes)
    take_as_fitted(newton, source)
    return newton


def _claims(newton: Newton) -> Array:
    """For each cell, the rough part of its residuals and jumps, faded at singular places."""
    space = newton.space
    claims = scores(space, newton.roughness(newton.amplitudes)[0])
    if space.blueprint.marches:
        return claims
    return claims * space.tiling.fades ** (1 / 3)


def _solves(newton: Newton, error: float, allowance: Allowance) -> bool:
    """Solve to well below the `error` that is to be measured."""
    outcome = "going"
    while outcome == "going":
        outcome = newton.step(max(1e-3 * error, 1e-14), max(0.03 * error, ROUNDING), most_factors=4)
        allowance.spend(newton.work)
    return outcome == "solved"


def _cost(space: PatchSpace, by_roots: bool = False) -> float:
    if space.bytes >= MOST_BYTES:
        return np.inf
    return (1 + 2 * (by_roots or space.is_delicate)) * space.factor_work + 5 * space.solve_work


def _raised(space: PatchSpace, by: int) -> PatchSpace:
    moments = space.moments + by * space.blueprint.marches
    moments = min(moments, MOST_BY_MODES) if space.by_modes else moments
    return replace(space, degree=space.degree + by * bool(space.blueprint.box), moments=moments)


def _space_of(solution: Approximation, blueprint: Blueprint, tree: Cell, allowance: Allowance) -> PatchSpace:
    assert isinstance(solution.network, Patched)
    patchwork, start = solution.network.patchwork, replace(solution, network=solution.network.network)
    moments = max(patchwork.weights.shape[2] - 1, 1)
    return PatchSpace(
        blueprint, start, patchwork.with_network, allowance.team, patchwork.degree, moments, tree
    )


def _split(newton: Newton, claims: Array, singular_only: bool) -> Cell:
    """A higher degree gains little where the solution is singular, so cells close in on such places."""
    splitting = Splitting(newton.space, newton.guess.weights, newton.amplitudes)
    chosen = claims >= 0.9 * max(np.quantile(claims, 0.85), claims.max() / 30)
    return splitting.tree(chosen & (splitting.is_singular | (not singular_only)), np.full(len(claims), 2))


def enrich_cells(solution: Approximation, blueprint: Blueprint, allowance: Allowance) -> Richer:
    """A higher degree on the same tree, and then more cells until most of the residual is gone."""
    assert isinstance(solution.network, Patched)
    own = _newton(_space_of(solution, blueprint, trees(solution.network.patchwork)[0], allowance), solution)
    claims = _claims(own)
    before = float(np.linalg.norm(claims))
    graded = own.space.on(_split(own, claims, singular_only=True)) if before > ROUNDING else own.space
    pivot = solution.network.patchwork.least_pivot

    def cost(space: PatchSpace) -> float:
        return _cost(space, pivot <= LEAST_PIVOT * (WEAKENING if space.degree > own.space.degree else 1))

    # Poorer patches need no more cells to differ at singular places.
    spaces = (_raised(graded if by > 0 else own.space, by) for by in RAISES)
    if (space := next((each for each in spaces if 1.1 * cost(each) < allowance.left), None)) is None:
        raise NoEstimate(TOO_COSTLY)
    found = Richer(solution, 1.0, UNSOLVED)
    for _ in range(6):
        newton = _newton(space, found.solution)
        if not _solves(newton, min(before, 1e-3) / 30, allowance):
            break
        if (
            blueprint.is_linear
            and newton.is_delicate > space.is_delicate
            and 3 * _cost(space) < allowance.left
        ):
            space = replace(space, is_delicate=True)  # as the training did, which conserves more strictly
            continue
        claims, guess = _claims(newton), newton.guess
        richer = space.solution(space.patchwork(guess.weights, jumps=_jumps(newton)), guess.offsets)
        found = Richer(richer, float(np.linalg.norm(claims)) / max(before, ROUNDING))
        if space.degree < own.space.degree:
            return found.as_poorer()
        if found.leftover < ENOUGH:
            break
        space = space.on(_split(newton, claims, singular_only=False))
        if space is newton.space or cost(space) > allowance.left:
            break
    return found


def _jumps(newton: Newton) -> float:
    return float(np.linalg.norm(scores(newton.space, newton.roughness(newton.amplitudes)[1])))


class _Window(NamedTuple):
    tree: Cell
    ends: tuple[float, ...]
    jumps: float  # of the given solution there

    def pieces(self, count: int) -> list["_Window"]:
        times = np.linspace(self.ends[0], self.ends[1], count + 1).tolist()
        return [self._replace(ends=each) for each in itertools.pairwise(times)]

    def is_like(self, other: "_Window") -> bool:
        """Whether one factor serves both."""
        ratio = (self.ends[1] - self.ends[0]) / (other.ends[1] - other.ends[0])
        return self.tree == other.tree and abs(ratio - 1) < 1e-6


def _guess(
    space: PatchSpace, window: tuple[float, ...], latest: Approximation | None, solution: Approximation
) -> Guess:
    """From the end of the `latest` window, or from the initial state; and then as the given solution."""
    blueprint, known = space.blueprint, max(space.blueprint.time_orders)
    state = [[Partial(field, ("t",) * order) for field in blueprint.fields] for order in range(known)]
    given = {} if latest else blueprint.start
    start = space.fitted_start(
        window[0], latest or space.start, [[given.get(p, p.symbol) for p in row] for row in state]
    )
    values = space.fitted(Moments.of_window(window, space.moments, known), solution)
    return Guess(torch.cat([start[0], values], dim=2), offsets_of(solution))


def enrich_windows(solution: Approximation, blueprint: Blueprint, allowance: Allowance) -> Richer:
    """March again over the same windows, each from the end of the last richer one: errors are carried on."""
    assert isinstance(solution.network, Patched)
    patchwork = solution.network.patchwork
    every = trees(patchwork)
    windows = list(
        map(_Window, every, itertools.pairwise(patchwork.times.tolist()), patchwork.jumps.tolist())
    )
    is_new = np.array([True, *(not a.is_like(b) for a, b in itertools.pairwise(windows))])
    cells = np.array([len(tree.leaves()) for tree in every])
    typical = _space_of(solution, blueprint, every[np.abs(cells - cells.mean()).argmin()], allowance)
    shares = cells / len(typical.tree.leaves())

    def fewest(space: PatchSpace) -> int:
        """Pieces of each window. One that can get no more moments is halved instead."""
        return 1 + (space.degree > typical.degree and space.moments == typical.moments)

    def cost(space: PatchSpace, pieces: int) -> float:
        return shares @ (space.factor_work * is_new + 3 * pieces * space.solve_work)

    def marched(space: PatchSpace, pieces: int) -> tuple[Richer, bool]:
        plan = [piece for window in windows for piece in window.pieces(pieces)]
        return _march_again(solution, space, plan, allowance)

    spaces = (_raised(typical, by) for by in RAISES)
    if (space := next((each for each in spaces if cost(each, fewest(each)) < allowance.left), None)) is None:
        raise NoEstimate(TOO_COSTLY)
    found, may_damp = marched(space, pieces := fewest(space))
    if space.moments < typical.moments:
        return found.as_poorer()
    # A ripple that is too quick for a window dies in it. Both marches would lose it, and agree.
    while may_damp and not found.trouble and 2 * cost(space, pieces := 2 * pieces) < allowance.left:
        if (finer := marched(space, pieces)[0]).trouble:
            break
        moved = _moved(found.solution, finer.solution, Probes(solution))
        may_damp, found = allowance.team.any(moved > ENOUGH, solution.x), finer
    return found._replace(leftover=min(found.leftover, 0.6))


def _march_again(
    solution: Approximation, space: PatchSpace, plan: list[_Window], allowance: Allowance
) -> tuple[Richer, bool]:
    """Also whether the last term of some series in time was large beside the error found by then."""
    most, offsets = allowance.left, offsets_of(solution)
    parts: list[Patchwork] = []
    newton, trouble, distance, may_damp = None, None, ROUNDING, False
    for last, window in itertools.pairwise([plan[0], *plan]):
        space = space.on(window.tree)
        guess = _guess(space, window.ends, space.solution(parts[-1], offsets) if parts else None, solution)
        if newton and window.is_like(last):
            newton.move(guess, window.ends)
        else:
            newton = Newton(space, guess, expected(space), window.ends)
        newton.amplitudes = amplitudes_of(newton, expected(space))
        if not _solves(newton, min(window.jumps, 1e-3), allowance) or allowance.left < -most / 2:
            trouble = TOO_COSTLY if allowance.left < -most / 2 else f"{UNSOLVED} at t = {window.ends[0]:.6g}"
            break
        distance = max(distance, newton.distance(guess))
        may_damp |= newton.tail() > TAIL * distance
        parts.append(space.patchwork(newton.guess.weights, window.ends, _jumps(newton)))
    if not parts:
        raise NoEstimate(trouble)
    richer = Patchwork.joined(parts)
    spans = richer.times.diff().abs()
    own = spans.new_tensor([window.jumps for window in plan[: len(parts)]])
    before, after = (float(spans @ each.square()) for each in (own, richer.jumps))
    leftover = (after / max(before, ROUNDING**2 * float(spans.sum()))) ** 0.5
    return Richer(space.solution(richer, offsets), leftover, trouble), may_damp


def patch_network(probes: Probes, blueprint: Blueprint, residual: float, allowance: Allowance) -> Richer:
    """Patches for a solution that has none, refined until they are far nearer to the truth than it is."""
    space = PatchSpace.first(blueprint, probes.solution, residual < KEEP_NETWORK, allowance.team)
    if blueprint.marches:
        return _march_beside(probes, space, min(residual / 100, 1e-4), allowance)
    refinement, found = (Fitting if blueprint.problem.observations else Refinement)(space, 0.0), None
    changes: list[float] = []
    for _ in _steps(refinement, allowance):
        if refinement.is_due and refinement.parts and refinement.course.reached == 1:
            latest = refinement.solution
            if found:  # two rounds, since one may have split the wrong cells
                changes.append(_moved(found.solution, latest, probes))
            leftover = 0.1 if refinement.end == "noise" else max(changes[-2:], default=1.0)
            found = Richer(latest, leftover, findings=vars(refinement.course).get("findings"))
            if len(changes) > 1 and found.leftover < SETTLED:
                break
    if not found:
        raise NoEstimate(UNSOLVED if refinement.end else TOO_COSTLY)
    is_exact = refinement.end and refinement.course.roughness[-1] < ROUNDING  # at the first round already
    return found._replace(leftover=0.0) if is_exact and not changes else found


def _march_beside(probes: Probes, space: PatchSpace, allowed: float, allowance: Allowance) -> Richer:
    """Ever stricter marches. Long windows damp an error that oscillates, and so would hide it."""
    found = None
    for strictness in 1, 1e2, 1e4:
        before = allowance.left
        march = March(space, allowed / strictness / ALLOWED[len(space.blueprint.box)])
        for _ in _steps(march, allowance):
            pass
        if march.end != "span":
            break
        moved = _moved(found.solution, march.solution, probes) if found else 1.0
        found = Richer(march.solution, 0.1)
        if allowance.team.any(moved < SETTLED, space.like) or allowance.left < 3 * (before - allowance.left):
            break
    trouble = UNSOLVED if march.end else TOO_COSTLY
    if not march.parts and not found:
        raise NoEstimate(trouble)
    return found or Richer(march.solution, 0.1, trouble)


def _moved(before: Approximation, after: Approximation, probes: Probes) -> float:
    """As a share of the distance from the probes' solution."""
    return worst(Probes(before).errors(after)) / max(worst(probes.errors(after)), ROUNDING)


def _steps(driver: March | Refinement, allowance: Allowance) -> Iterator[None]:
    while not driver.end and _cost(driver.space) < allowance.left:
        work, space = driver.work, driver.space
        driver.step()
        # The network's derivatives at the points are not part of the driver's count.
        points = sum(each.cells.size for each in space.tiling.points) * space.moments
        allowance.spend(driver.work - work + 60 * points * space.start.network.size * space.with_network)
        yield
