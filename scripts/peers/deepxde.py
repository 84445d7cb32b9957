"""DeepXDE on PyTorch in float64: Adam, then L-BFGS with its default options.

The examples named here are in examples/pinn_forward of github.com/lululxvi/deepxde.
"""

import deepxde as dde
import numpy as np
import torch

from peers.measure import Reference, Run, Stopwatch

STEPS = 15_000  # of each optimiser


def poisson(reference: Reference, quick: bool) -> list[Run]:
    """The paper's Poisson problem.

    The network, points and learning rate follow Poisson_Lshape.py, and the hard constraint follows
    Helmholtz_Dirichlet_2d.py. Adam takes the 15,000 steps of Burgers.py: the 50,000 of the former
    would lengthen the time that we are compared with.
    """
    _configure()

    def equation(points: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        laplacian = sum(dde.grad.hessian(u, points, i=axis, j=axis) for axis in (0, 1))
        x, y = points.split(1, dim=1)
        return laplacian + 2 * np.pi**2 * torch.sin(np.pi * x) * torch.sin(np.pi * y)

    square = dde.geometry.Rectangle([0, 0], [1, 1])

    def far_edge(axis: int) -> dde.icbc.NeumannBC:
        return dde.icbc.NeumannBC(
            square,
            lambda points: -np.pi * np.sin(np.pi * points[:, [1 - axis]]),
            lambda point, on_boundary: on_boundary and np.isclose(point[axis], 1),
        )

    edges = [far_edge(0), far_edge(1)]
    corners = [[0, 0], [0, 1], [1, 0], [1, 1]]  # have no normal
    data = dde.data.PDE(square, equation, edges, num_domain=1200, num_boundary=120, exclusions=corners)
    network = dde.nn.FNN([2, 50, 50, 50, 50, 1], "tanh", "Glorot uniform")
    network.apply_output_transform(lambda points, output: points[:, :1] * points[:, 1:] * output)
    return [_train(dde.Model(data, network), "4×50, hard Dirichlet", reference, quick)]


def shock(reference: Reference, quick: bool) -> list[Run]:
    """Burgers' shock, with every setting of Burgers.py: all conditions are loss terms there."""
    _configure()

    def equation(points: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        u_x, u_t = (dde.grad.jacobian(u, points, j=axis) for axis in (0, 1))
        return u_t + u * u_x - 0.01 / np.pi * dde.grad.hessian(u, points)

    strip = dde.geometry.GeometryXTime(dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 0.99))
    conditions = [
        dde.icbc.DirichletBC(strip, lambda points: 0, lambda point, on_wall: on_wall),
        dde.icbc.IC(strip, lambda points: -np.sin(np.pi * points[:, :1]), lambda point, at_start: at_start),
    ]
    data = dde.data.TimePDE(strip, equation, conditions, num_domain=2540, num_boundary=80, num_initial=160)
    network = dde.nn.FNN([2, 20, 20, 20, 1], "tanh", "Glorot normal")
    return [_train(dde.Model(data, network), "3×20", reference, quick)]


def _configure() -> None:
    dde.config.set_default_float("float64")
    dde.config.set_random_seed(0)


class _Recorder(dde.callbacks.Callback):
    """Records every 100 steps of Adam, and after each call of L-BFGS, which takes 1,000."""

    def __init__(self, watch: Stopwatch) -> None:
        super().__init__()
        self.watch = watch

    def on_epoch_end(self) -> None:
        if self.model.opt_name == "L-BFGS" or self.model.train_state.step % 100 == 0:
            self.watch.record()


def _train(model: dde.Model, settings: str, reference: Reference, quick: bool) -> Run:
    steps = 5 if quick else STEPS
    dde.optimizers.set_LBFGS_options(maxiter=steps)
    if quick:  # DeepXDE fixes the length of a call when it is imported
        dde.optimizers.LBFGS_options.update(iter_per_step=steps, fun_per_step=2 * steps)
    model.compile("adam", lr=1e-3, verbose=0)
    watch = Stopwatch(reference, model.predict)
    model.train(iterations=steps, callbacks=[_Recorder(watch)], verbose=0)
    model.compile("L-BFGS", verbose=0)
    model.train(callbacks=[_Recorder(watch)], verbose=0)
    watch.record()  # a call that converges skips the callbacks
    return Run("DeepXDE", settings, watch.curve)
