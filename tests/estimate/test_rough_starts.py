"""The estimate of a march of waves whose start has a kink."""

import numpy as np
import pytest

import hspinn_lightning as hs

START = "u = min(x/0.3, (1 - x)/0.7) on t = 0"


@pytest.mark.parametrize(
    ("equations", "conditions", "power", "end", "accuracy"),
    [
        (["u_tt = u_xx"], ["u_t = 0 on t = 0"], 1, 1, 3e-3),
        (["u_t = -v_xx", "v_t = u_xx"], ["v = 0 on boundary", "v = 0 on t = 0"], 2, 0.01, 3e-2),
    ],
    ids=["a plucked string", "dispersive waves"],
)
def test_it_is_made_and_does_not_understate(train, equations, conditions, power, end, accuracy):
    fields = ["u", "v"][: len(equations)]
    pde = hs.PDE({"x": [0, 1], "t": [0, end]}, equations, [START, "u = 0 on boundary", *conditions], fields)
    run = train(pde, accuracy=accuracy)
    x, t = np.random.default_rng(0).random((2, 1000)) * [[1], [end]]
    k = np.pi * np.arange(1, 2000)[:, None]
    exact = (2 * np.sin(0.3 * k) / (0.21 * k**2) * np.sin(k * x) * np.cos(k**power * t)).sum(0)
    true = np.linalg.norm(hs.load(run.folder)(x=x, t=t)["u"] - exact) / np.linalg.norm(exact)
    assert 1 / 2 < run.summary["estimated_errors"]["u"]["rel_l2"] / true < 10
