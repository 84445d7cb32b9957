import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn

import hspinn_lightning as hs
from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.ansatz.networks import MLP, UserNetwork
from hspinn_lightning.errors import InputError
from hspinn_lightning.export import export
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.formulation import Formulation, FormulationSettings
from hspinn_lightning.problem.problem import Problem

PLATE = {
    "domain": {"t": [0, 1], "x": [0, 1], "y": [0, 1]},
    "parameters": {"k": [0.1, 1]},
    "unknowns": {"a": 2},
    "fields": ["v", "u"],
    "shapes": {"pin": "disk([0.5, 0.5], 0.1)"},
    "region": "box - pin",
    "equations": ["u_t = k*laplace(u)", "v_t = u"],
    "conditions": [
        "u = a*erf(t) + atan2(y, x) on pin",
        "u = where(y < 0.5, sin(pi*y), sqrt(2*y))*max(k, 0.5) on x = 0",
    ],
}
RING = {"domain": {"x": [0, 1]}, "equations": ["u_xx = u"], "conditions": ["periodic in x"]}

ELSEWHERE = """
import sys
sys.modules["hspinn_lightning"] = sys.modules["lightning"] = None  # importing them now fails
import torch
for name in sys.argv[1:]:
    solution, points = torch.export.load(f"{name}.pt2").module(), torch.load(f"{name}.points")
    torch.save([solution(points[:count]) for count in (1, 2, 1000)], f"{name}.values")
"""

UNIT = [0, 1]
SQUARE = {"x": UNIT, "y": UNIT}
PATCHED = {
    "hole": hs.PDE(
        SQUARE,
        ["laplace(u) = v", "laplace(v) = 0"],
        ["u = x on boundary", "v = 1 on d", "v_n + v = y on box"],
        ["u", "v"],
        shapes={"d": "disk([0.3, 0.3], 0.29)"},
        region="box - d",
    ),
    "inclusion": hs.PDE(SQUARE, ["div(where(x^2 + y^2 < 0.3, 5, 1)*grad(u)) = 0"], ["u = x on boundary"]),
    "ring": hs.PDE(
        {"x": UNIT, "t": UNIT}, ["u_t + u*u_x = u_xx/20"], ["periodic in x", "u = sin(2*pi*x) on t = 0"]
    ),
    "plate": hs.PDE(
        SQUARE | {"t": UNIT}, ["u_t = laplace(u)/20"], ["u = 0 on x = 0", "u_n = 0 on rest", "u = x on t = 0"]
    ),
    "backward": hs.PDE({"t": [0, 9]}, ["u_tt = -20*u"], ["u = 1 on t = 9", "u_t = 0 on t = 9"]),
}
WITH_SLOPES = """
import sys
sys.modules["hspinn_lightning"] = sys.modules["lightning"] = None
import torch
for name in sys.argv[1:]:
    solution, points = torch.export.load(f"{name}.pt2").module(), torch.load(f"{name}.points")
    values = solution(points.requires_grad_())
    slopes = torch.autograd.grad(values[:, 0].sum(), points)[0]
    torch.save([values.detach(), slopes, solution(points[:1]).detach()], f"{name}.values")
"""


class Gated(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("frequencies", torch.randn(2, 5))
        self.frozen = nn.Linear(5, 5).requires_grad_(False)
        self.gain = nn.Parameter(torch.tensor(0.7))
        self.head = nn.Sequential(nn.LayerNorm(5), nn.SiLU(), nn.Linear(5, 1))

    def forward(self, features):
        return self.gain * self.head(self.frozen(torch.sin(features @ self.frequencies)))


def approximate(spec, module=None, dtype=torch.float64):
    model = Formulation(Problem.from_spec(spec), FormulationSettings())
    shape = len(model.ansatz.features), len(model.problem.fields)
    network = UserNetwork(module) if module else MLP(*shape, 8, 2, "tanh")
    x = np.random.default_rng(0).normal(size=network.size + len(model.problem.unknowns))
    return Approximation(model, network, torch.from_numpy(x).to(dtype))


def test_exports_run_where_the_package_cannot_be_imported(tmp_path):
    torch.manual_seed(0)
    cases = {
        "plate": (approximate(PLATE), 1e-12),
        "own": (approximate(RING, Gated().double()), 1e-12),
        "single": (approximate(RING, dtype=torch.float32), 1e-5),
    }
    expected = {}
    for name, (approximation, _) in cases.items():
        problem, random = approximation.formulation.problem, np.random.default_rng(0)
        columns = {x: random.uniform(*interval, 1000) for x, interval in problem.inputs.items()}
        expected[name] = np.column_stack(approximation.arrays(list(map(symbol, problem.fields)), columns))
        points = torch.from_numpy(np.column_stack(list(columns.values()))).to(approximation.x)
        torch.save(points, tmp_path / f"{name}.points")
        export(approximation, tmp_path / f"{name}.pt2")
    subprocess.run([sys.executable, "-c", ELSEWHERE, *cases], cwd=tmp_path, check=True)
    for name, (approximation, tolerance) in cases.items():
        assert np.isfinite(expected[name]).all() and expected[name].std(axis=0).min() > 1e-3
        for count, values in zip((1, 2, 1000), torch.load(tmp_path / f"{name}.values"), strict=True):
            assert (values.dtype, values.shape) == (approximation.x.dtype, expected[name][:count].shape)
            np.testing.assert_allclose(values, expected[name][:count], rtol=0, atol=tolerance)


def test_patched_solutions_run_and_differentiate_where_the_package_cannot_be_imported(train, tmp_path):
    expected, rounding = {}, {}
    for name, pde in PATCHED.items():
        run = train(
            pde, patches={"steps": 7 if "t" in pde.problem.domain else 1}, tolerance=1e-5, estimate=False
        )
        solution, largest = hs.load(run.folder), run.model.run.best.network.patchwork.weights.abs().max()
        # On a sliver of a cell, large weights cancel, and two orders of summing them round differently.
        rounding[name] = max(1e-12, 2e-16 * float(largest))
        domain, random = solution.problem.domain, np.random.default_rng(0)
        points = np.column_stack([random.uniform(*ends, 500) for ends in domain.values()])
        points[-100:, 0] = random.choice([0, 0.25, 0.5, 1], 100)  # on the faces of cells
        if name == "ring":
            points[:, 0] = 3 * points[:, 0] - 1
        points = points[solution.contains(**dict(zip(domain, points.T, strict=True)))]
        columns = dict(zip(domain, points.T, strict=True))
        slopes = [solution.evaluate(f"u_{x}", **columns) for x in domain]
        expected[name] = np.column_stack(list(solution(**columns).values())), np.column_stack(slopes)
        torch.save(torch.from_numpy(points), tmp_path / f"{name}.points")
        solution.export(tmp_path / f"{name}.pt2")
    subprocess.run([sys.executable, "-c", WITH_SLOPES, *PATCHED], cwd=tmp_path, check=True)
    for name, (values, slopes) in expected.items():
        found, found_slopes, single = (each.numpy() for each in torch.load(tmp_path / f"{name}.values"))
        reached = np.isfinite(values[:, 0])
        assert values[reached].std(axis=0).min() > 1e-3
        np.testing.assert_allclose(found, values, rtol=0, atol=rounding[name], err_msg=name)
        np.testing.assert_allclose(single, values[:1], rtol=0, atol=rounding[name], err_msg=name)
        assert abs(found_slopes - slopes)[reached].max() < 300 * rounding[name], name
    assert np.isnan(expected["backward"][0]).any()


def test_the_export_holds_the_boundary_values_and_can_be_differentiated(tmp_path):
    approximation = approximate(RING | {"conditions": ["u = 3 + x on boundary"]})
    export(approximation, str(tmp_path / "new" / "u.pt2"))
    points = torch.tensor([[0.0], [1.0]], dtype=torch.float64, requires_grad=True)
    values = torch.export.load(tmp_path / "new" / "u.pt2").module()(points)
    np.testing.assert_allclose(values.detach(), [[3], [4]], rtol=0, atol=1e-14)
    slope = approximation.formulation.problem.expression("u_x", "slope")
    [expected] = approximation.arrays([slope], {"x": np.array([0.0, 1.0])})
    np.testing.assert_allclose(torch.autograd.grad(values.sum(), points)[0][:, 0], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "cause"), [("u.onnx", "End the name with .pt2"), ("file/u.pt2", "cannot be written")]
)
def test_a_bad_path_is_refused(tmp_path, name, cause):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=cause):
        export(approximate(RING), tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
