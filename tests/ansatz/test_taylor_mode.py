"""Taylor mode and the layer-by-layer Jacobian, against nested autograd."""

import numpy as np
import pytest
import torch

import hspinn_lightning as hs
from hspinn_lightning.ansatz.jets import Basis
from hspinn_lightning.ansatz.networks import MLP, unpack
from hspinn_lightning.loss import objective as objectives
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.objective import Batch, Objective
from hspinn_lightning.optim.team import Team
from hspinn_lightning.problem.sampling import sobol

PLAIN = {
    "tanh": torch.tanh,
    "sin": torch.sin,
    "mixed": lambda z: torch.where(torch.arange(z.shape[-1]) % 2 == 0, z.tanh(), z.sin()),
}
SYSTEM = {
    "domain": {"x": [0, 2], "y": [-1, 1], "t": [0, 1]},
    "fields": ["u", "v"],
    "unknowns": {"k": 0.7},
    "equations": ["u_t + u*v_x = k*laplace(u)", "v_xy + exp(u)*v = u_xxt"],
    "conditions": ["u = k*t*cos(pi*x) on y = 1", "periodic in x", "v_n + u = 1 on y = -1", "u = 0 on t = 0"],
}


def random_weights(model, network):
    x = model.initial(network)
    return x + 0.3 * torch.randn(len(x), generator=torch.Generator().manual_seed(0), dtype=x.dtype)


def objective_of(constraints="hard"):
    model = hs.HSPINN(constraints=constraints).build(hs.PDE(**SYSTEM).problem)
    network = MLP(len(model.ansatz.features), 2, 4, 2, "mixed")
    x = random_weights(model, network)
    points = [group.points(7, sobol, np.random.default_rng(0)) for group in model.groups]
    weights = torch.linspace(0.5, 2, len(model.terms)).double()
    return Objective(Batch(model, points, x, Team()), network, weights), x


@pytest.mark.parametrize("activation", PLAIN)
def test_derivatives_of_any_order_match_nested_autograd(activation):
    model = hs.HSPINN().build(hs.PDE(**SYSTEM).problem)
    network = MLP(len(model.ansatz.features), 2, 5, 3, activation)
    solution = Approximation(model, network, random_weights(model, network))
    points = {
        name: torch.linspace(0.1, 0.9, 6).double().roll(k).requires_grad_() for k, name in enumerate("xyt")
    }
    (value,) = solution.tensors([model.problem.expression("u", "")], points)

    def nested(suffix):
        result = value
        for name in suffix:
            (result,) = torch.autograd.grad(result.sum(), points[name], create_graph=True)
        return result

    cases = {f"u_{suffix}": nested(suffix) for suffix in ("x", "xt", "xxy", "xxxx", "xxyyt")}
    cases["u_xx - 3*u_yy + u_xy"] = nested("xx") - 3 * nested("yy") + nested("xy")
    for text, expected in cases.items():
        (found,) = solution.tensors(
            [model.problem.expression(text, "")], {k: v.detach() for k, v in points.items()}
        )
        torch.testing.assert_close(found, expected.detach(), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("activation", PLAIN)
def test_the_network_is_a_plain_perceptron_and_stays_the_same_when_widened(activation):
    network = MLP(2, 1, 4, 2, activation)
    x, inputs = (
        torch.linspace(-1, 1, network.size).double().sin(),
        torch.linspace(-1, 1, 10).double().view(5, 2),
    )
    w0, b0, w1, b1, w2, b2 = unpack(x, network.shapes)
    expected = PLAIN[activation](PLAIN[activation](inputs @ w0.T + b0) @ w1.T + b1) @ w2.T + b2
    for net, weights in (network, x), network.widened(x, 10, seed=1):
        torch.testing.assert_close(net.jet(unpack(weights, net.shapes), inputs[None], Basis())[0], expected)


def test_a_laplacian_takes_one_channel():
    problem = hs.PDE(**SYSTEM).problem
    assert len(Basis.needed_by([problem.expression("x*laplace(u)", "")], problem.fields)) == 4


@pytest.mark.parametrize("constraints", ["hard", "soft"])
def test_the_jacobian_matches_autograd_and_finite_differences(constraints, monkeypatch):
    monkeypatch.setattr(objectives, "CHUNK", 4)
    objective, x = objective_of(constraints)
    residuals, jacobian = map(torch.cat, zip(*objective.linearise(x), strict=True))
    torch.testing.assert_close(residuals, objective.residuals(x))
    probe = torch.linspace(-1, 1, len(residuals)).double().cos()
    torch.testing.assert_close(probe @ jacobian, objective.pull_back(x, probe), rtol=1e-11, atol=1e-11)
    step = 1e-6 * torch.linspace(0, 40, len(x)).double().sin()
    difference = (objective.residuals(x + step) - objective.residuals(x - step)) / 2
    torch.testing.assert_close(jacobian @ step, difference, rtol=1e-6, atol=1e-13)
    value, gradient = objective.value_and_gradient(x)
    torch.testing.assert_close(value, residuals @ residuals)
    torch.testing.assert_close(gradient, 2 * residuals @ jacobian)


def test_the_inner_loops_stay_on_the_device_of_the_weights_and_never_read_a_value():
    """A meta tensor mixes with no other, and has no value that the host could wait for."""
    objective, x = objective_of("soft")
    model, x = objective.batch.formulation, x.to("meta")
    points = [group.points(7, sobol, np.random.default_rng(0)) for group in model.groups]
    objective = Objective(Batch(model, points, x, Team()), objective.network, objective.term_weights.to(x))
    losses, gradient, norms = objective.differentiate(x, by_term=True)
    results = [gradient, objective.residuals(x), *(block for _, block in objective.linearise(x))]
    for rule in hs.GradientNorm(), hs.InverseShare(), hs.MagnitudeSoftmax(), hs.SelfAdaptive(), hs.Fixed():
        rule.start(list(model.terms))
        results.append(rule.weigh(losses, norms))
    assert {(each.device.type, each.dtype) for each in results} == {("meta", torch.float64)}
