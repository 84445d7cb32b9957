"""The factor against one dense least-squares solve, on made-up matrices. No PDE is involved."""

import numpy as np
import pytest
import torch

from hspinn_lightning.linalg import condensation
from hspinn_lightning.linalg.border import Border
from hspinn_lightning.linalg.condensation import CellMatrices
from hspinn_lightning.linalg.dissection import Dissection
from hspinn_lightning.linalg.factor import Elimination, Factor
from hspinn_lightning.linalg.krylov import conjugate_gradients
from hspinn_lightning.linalg.pattern import Pattern, RowSet
from hspinn_lightning.optim.anderson import mixed, mixing
from hspinn_lightning.optim.team import Team

CELLS = 13


def lopsided_forks():
    forks = []

    def node(first, stop):
        if stop - first == 1:
            return first
        middle = first + max((stop - first) // 3, 1)
        forks.append((node(first, middle), node(middle, stop), first, middle, stop))
        return CELLS + len(forks) - 1

    node(0, CELLS)
    return np.array(forks)


class Problem:
    """A ring of cells with some chords. Cells have two widths, faces two sizes, and one row is unused."""

    def __init__(self, dtype=torch.float64, models=None):
        cells, self.random = np.arange(CELLS), torch.Generator().manual_seed(0)
        sets = [
            RowSet(cells[None], np.zeros(9, dtype=int)),
            RowSet(np.stack([cells, np.roll(cells, 1)]), np.array([0, 1, 2, 3, -1, 4])),
            RowSet(np.array([[0, 1], [5, 3]]), np.array([0, 2, 3])),
        ]
        self.pattern = pattern = Pattern(lopsided_forks(), np.where(cells < 6, 7, 5), sets, Team())
        self.models = cells if models is None else models
        self.dtype, by_cells = dtype, torch.zeros(pattern.rows + 1, CELLS, 7, dtype=dtype)
        by_faces = torch.zeros(pattern.rows + 1, pattern.face_unknowns + 1, dtype=dtype)
        for stack in pattern.stacks:
            for cell, rows, faces in zip(stack.cells, stack.rows, stack.faces, strict=True):
                block = self.noise(len(rows), stack.width, dtype=dtype, seed=self.models[cell])
                by_cells[rows, cell, : stack.width] = block
                by_faces[rows[len(rows) - len(faces) :], faces] = -1
        self.by_cells = by_cells * torch.from_numpy(pattern.is_used)[:, None, None]
        self.dense = torch.cat([self.by_cells.flatten(1), by_faces[:, :-1]], dim=1)[:-1]

    def noise(self, *shape, dtype=None, seed=None):
        random = self.random if seed is None else torch.Generator().manual_seed(int(seed))
        return torch.randn(shape, dtype=dtype or self.dtype, generator=random)

    def rows(self, count):
        return self.noise(self.pattern.rows + 1, count) * torch.from_numpy(self.pattern.is_used)[:, None]

    def factor(self, degree, **options):
        matrices = CellMatrices(self.pattern, self.models, self.dense)
        for stack, models in matrices.stacks():
            own = matrices.stored(stack)
            models[:] = self.by_cells[stack.rows[own], stack.cells[own, None], : stack.width]
        elimination = Elimination(Dissection(self.pattern, degree))
        return Factor(matrices, np.full(CELLS, 1e-15), elimination, **options)


def close(found, expected):
    return (found - expected).norm() < 1e-9 * expected.norm()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("by_qr", [False, True])
@pytest.mark.parametrize("degree", [0, 1, 4], ids=["means", "first moments", "whole"])
@pytest.mark.parametrize("equal", ["none", "copied", "shared"])
def test_each_elimination_gives_the_least_squares_solution(monkeypatch, equal, degree, by_qr, dtype):
    monkeypatch.setattr(condensation, "SHARED", 0 if equal == "shared" else 10**9)
    problem = Problem(dtype, None if equal == "none" else np.minimum(np.arange(CELLS), 8))
    rows, factor = problem.rows(2), problem.factor(degree, by_qr=by_qr, entries=0)
    best = torch.linalg.pinv(problem.dense) @ -rows[:-1]
    change, rest = factor.solve(rows, tolerance=1e-12, rest=True)
    assert (factor.faces.by_qr, factor.iterations > 0) == (by_qr, degree < 4)
    assert close(change.flatten(0, 1), best[: 7 * CELLS])
    assert close(rest[:-1], problem.dense @ best + rows[:-1])


def test_cells_that_are_like_no_other_keep_their_factors_where_their_matrices_were(monkeypatch):
    monkeypatch.setattr(condensation, "SHARED", 0)
    problem = Problem(models=np.array([0, 1, 2, 3, 4, 5, 6, 6, 8, 9, 9, 9, 12]))
    matrices = CellMatrices(problem.pattern, problem.models, problem.dense)
    groups = list(condensation.condense(matrices, np.full(CELLS, 1e-15)))
    tables = {each.untyped_storage().data_ptr() for each in matrices.tables.values()}
    assert {group.q.untyped_storage().data_ptr() for group in groups} == tables
    assert [8, 12] in [group.cells.tolist() for group in groups]


def test_a_cell_with_a_dependent_column_is_damped_and_no_other():
    problem = Problem()
    problem.by_cells[:, 2, 3] = problem.by_cells[:, 2, 1]
    problem.by_cells[:, 9, 0] = 0
    factor = problem.factor(4)
    damped = {
        c for group in factor._groups for c, d in zip(group.cells, group.damping, strict=True) if d.any()
    }
    assert damped == {2, 9}
    change, rest = factor.solve(rows := problem.rows(1), rest=True)
    assert change.isfinite().all() and change[9, 0] == 0 and rest.norm() < rows.norm()


def test_a_pull_is_a_right_side_of_the_normal_equations():
    problem = Problem()
    pull = problem.noise(CELLS, 7, 1) * (problem.by_cells.abs().amax(0) > 0)[..., None]
    whole = torch.nn.functional.pad(pull.flatten(), (0, problem.pattern.face_unknowns))
    expected = torch.linalg.pinv(problem.dense.T @ problem.dense) @ whole
    change = problem.factor(1, entries=0).solve(0 * problem.rows(1), pull, tolerance=1e-12)[0]
    assert close(change.flatten(), expected[: 7 * CELLS])


def test_a_slow_iteration_gives_way_to_the_whole_factor():
    problem = Problem()
    rows, factor = problem.rows(1), problem.factor(0)
    change = factor.solve(rows, tolerance=0.0)[0]
    assert factor.elimination.dissection.is_whole and factor.iterations == 12
    assert close(change, problem.factor(4).solve(rows)[0])


def test_a_border_adds_a_constant_and_holds_an_integral_exactly():
    problem = Problem()
    rows, columns, direct = problem.rows(1), problem.rows(2), torch.tensor([[0.7, 0]], dtype=torch.float64)
    slopes = problem.noise(CELLS, 7, 1) * (problem.by_cells.abs().amax(0) > 0)[..., None]
    factor = problem.factor(4)
    change, _, constant = Border(factor, columns, slopes, direct).complete(*factor.solve(rows, rest=True))
    # The integral's change is Dᵀd + 0.7 θ. Put that into its column.
    through = torch.nn.functional.pad(slopes.flatten(), (0, problem.pattern.face_unknowns))
    dense = torch.column_stack(
        [problem.dense + columns[:-1, 1:] * through, columns[:-1, 0] + 0.7 * columns[:-1, 1]]
    )
    best = torch.linalg.pinv(dense) @ -rows[:-1, 0]
    assert close(change.flatten(), best[: 7 * CELLS]) and close(constant[0], best[-1:])


def test_conjugate_gradients_end_after_as_many_steps_as_there_are_eigenvalues():
    diagonal = torch.tensor([1.0, 4, 4, 9, 1, 9], dtype=torch.float64)[:, None]
    right = torch.stack([torch.arange(1.0, 7), torch.zeros(6)], dim=1).double()
    iterates = conjugate_gradients(lambda x: diagonal * x, torch.clone, lambda a, b: (a * b).sum(0), right)
    lefts = [float(next(iterates)[1]) for _ in range(2)]
    solution, left = next(iterates)
    assert min(lefts) > 0.01 and left < 1e-13 and close(solution, right / diagonal)


def test_andersons_mixing_solves_a_linear_map_that_does_not_contract():
    random = torch.Generator().manual_seed(0)
    matrix, shift = (torch.randn(shape, dtype=torch.float64, generator=random) for shape in ((4, 4), (4,)))
    x, images, changes = torch.zeros_like(shift), [], []
    for _ in range(5):
        images.append(matrix @ x + shift)
        changes.append(images[-1] - x)
        x = mixed(images, mixing(changes, Team()))
    assert close(x, torch.linalg.solve(torch.eye(4) - matrix, shift))
