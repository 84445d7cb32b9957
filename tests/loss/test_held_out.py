import numpy as np

import hspinn_lightning as hs

X = np.linspace(0.01, 0.99, 100)
NOISY = np.sin(np.pi * X) + np.random.default_rng(0).normal(0, 0.05, 100)


def test_a_network_is_checked_on_readings_that_it_is_not_trained_on(train):
    pde = hs.PDE(
        {"x": [0, 1]},
        ["-u_xx = f"],
        ["u = 0 on boundary"],
        unknowns={"f(x)": 5},
        observations={"x": X, "u": NOISY},
        sampling={"interior": 64},
    )
    run = train(pde, gauss_newton={"steps": 2}, network={"width": 8, "depth": 2}).model.run
    batches = run.stage.objective.batch, run._held_out
    trained, checked = (set(each.chunks[-1].points.columns["x"].tolist()) for each in batches)
    assert len(checked) == 20 and trained == set(X) - checked
