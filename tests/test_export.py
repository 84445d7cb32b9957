import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn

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
