"""The step that is eliminated along the tree, against one dense least-squares solve."""

from dataclasses import replace

import pytest
import torch

import hspinn_lightning as hs
from hspinn_lightning.patches.blueprint import Blueprint
from hspinn_lightning.patches.elimination import TreeFactor
from hspinn_lightning.patches.space import PatchSpace

UNIT = [0, 1]
CASES = {
    "a line": hs.PDE({"x": UNIT}, ["u_xx = (1 + x)*u"], ["u = 1 on x = 0", "u_x = 0 on x = 1"]),
    "a periodic system": hs.PDE(
        {"x": UNIT, "y": UNIT},
        ["laplace(u) = v_x", "laplace(v) = u"],
        ["periodic in x", "u = 0 on y = 0 and y = 1", "v_n + v = 1 on y = 0 and y = 1"],
        ["u", "v"],
    ),
    "a window": hs.PDE({"x": UNIT, "t": UNIT}, ["u_t = u_xx"], ["u_n = 0 on boundary", "u = 1 on t = 0"]),
    "a mode of a window": hs.PDE(
        {"x": UNIT, "y": UNIT, "t": UNIT}, ["u_t = laplace(u)"], ["u_n = 0 on boundary", "u = 1 on t = 0"]
    ),
}


@pytest.fixture
def jacobian(solve, monkeypatch):
    """What a problem's first step factorises, on a lopsided tree of low degree."""
    seen, factorise, first = [], TreeFactor.__init__, PatchSpace.first.__func__

    def recording(self, dissection, matrix, *others):
        seen.append((dissection, matrix.clone()))
        factorise(self, dissection, matrix, *others)

    def small(cls, blueprint: Blueprint, *others):
        space = first(cls, blueprint, *others)
        tree = space.tree.grown(
            lambda c: c.split(c.widths.argmax()) if c.widths.max() > 0.2 + max(c.low) else c
        )
        return replace(space, degree=4, tree=tree)

    monkeypatch.setattr(TreeFactor, "__init__", recording)
    monkeypatch.setattr(PatchSpace, "first", classmethod(small))

    def jacobian(pde):
        solve(pde, patches={"steps": 1})
        return seen[-1]

    return jacobian


def dense(dissection, matrix):
    """The rows M d - E t, over every cell's weights and then every trace."""
    rows, width = torch.arange(len(matrix)), matrix.shape[1]
    by_weights = matrix.new_zeros(len(matrix), dissection.cells, width)
    by_traces = matrix.new_zeros(len(matrix), dissection.traces + 1)
    for stack in dissection.stacks:
        for cell, own, traces in zip(stack.cells, stack.of(rows), stack.traces, strict=True):
            by_weights[own, cell] = matrix[own]
            by_traces[own[stack.own :], traces] = -1
    return torch.cat([by_weights.flatten(1), by_traces[:, :-1]], dim=1)[:-1]


@pytest.mark.parametrize("case", CASES)
def test_cholesky_and_qr_both_give_the_least_squares_step(jacobian, case):
    dissection, matrix = jacobian(CASES[case])
    assert dissection.cells > 3 and len(dissection.merges) > 2
    whole = dense(dissection, matrix)
    rows = torch.randn(len(matrix), 2, dtype=matrix.dtype, generator=torch.manual_seed(0))
    rows[:-1] *= whole.abs().amax(1, keepdim=True) > 0  # the others are padding
    rows[-1] = 0
    best = torch.linalg.lstsq(whole, -rows[:-1], driver="gels").solution
    expected, left = best[: dissection.cells * matrix.shape[1]], whole @ best + rows[:-1]
    for by_roots, tolerance in (False, 1e-6), (True, 1e-9):
        factor = TreeFactor(dissection, matrix.clone(), by_roots)
        assert factor.by_roots == by_roots
        change, rest = factor.solve(rows, rest=True)
        assert (change.flatten(0, 1) - expected).norm() < tolerance * expected.norm()
        assert (rest[:-1] - left).norm() < tolerance * left.norm()
