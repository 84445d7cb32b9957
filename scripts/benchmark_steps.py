"""What a step costs: against nested autograd, a bare loop and its matrix products, and as the points grow."""

import multiprocessing
import resource
import statistics
import time
from collections.abc import Callable

import numpy as np
import torch
from lightning.pytorch import Callback
from quiet import train
from runs import machine
from torch import nn

import hspinn_lightning as hs
from hspinn_lightning.ansatz.networks import MLP
from hspinn_lightning.callbacks.bar import StageBar
from hspinn_lightning.cli.allocator import keep_freed_memory
from hspinn_lightning.loss.objective import Batch, Objective
from hspinn_lightning.optim.normal_equations import add_gram
from hspinn_lightning.optim.team import Team
from hspinn_lightning.problem.sampling import sobol

POINTS, WIDTH, DEPTH = 2048, 64, 5


def medians(*functions: Callable[[], object], rounds: int = 30) -> list[float]:
    """Taken in turns, so that a change in the machine's speed hits all alike."""
    times = np.zeros((rounds, len(functions)))
    for turn, index in np.ndindex(times.shape):
        start = time.perf_counter()
        functions[index]()
        times[turn, index] = time.perf_counter() - start
    return np.median(times, axis=0).tolist()


def products(shapes: list[tuple[int, ...]], columns: int) -> Callable[[], object]:
    """Each layer's product forward, and its two backward."""
    layers = [
        (torch.randn(shape).double(), *(torch.randn(n, columns).double() for n in shape))
        for shape in shapes[::2]
    ]
    return lambda: [(w @ a, w.T @ delta, delta @ a.T) for w, delta, a in layers]


def derivatives() -> None:
    pde = hs.PDE({"x": [0, 1], "y": [0, 1]}, ["-laplace(u) = sin(pi*x)*sin(pi*y)"], ["u = 0 on boundary"])
    model, network = hs.HSPINN().build(pde.problem), MLP(2, 1, WIDTH, DEPTH, "tanh")
    x, points = model.initial(network) + 0.01, model.groups[0].points(POINTS, sobol, np.random.default_rng(0))
    objective = Objective(Batch(model, [points], x, Team()), network, x.new_ones(1))
    linear = [nn.Linear(shape[1], shape[0]) for shape in network.shapes[::2]]
    module = nn.Sequential(*[part for layer in linear for part in (layer, nn.Tanh())][:-1]).double()
    table = torch.from_numpy(np.column_stack([points["x"], points["y"]])).requires_grad_()
    source = torch.sin(torch.pi * table.detach()).prod(1)

    def nested() -> None:
        u = (table * (1 - table)).prod(1) * module(2 * table - 1)[:, 0]
        (slopes,) = torch.autograd.grad(u.sum(), table, create_graph=True)
        laplacian = sum(
            torch.autograd.grad(slopes[:, k].sum(), table, create_graph=True)[0][:, k] for k in (0, 1)
        )
        torch.autograd.grad((laplacian + source).square().mean(), list(module.parameters()))

    ours, theirs, floor = medians(
        lambda: objective.value_and_gradient(x), nested, products(network.shapes, 4 * POINTS)
    )
    print(
        f"Taylor mode {ours * 1e3:.1f} ms, nested autograd {theirs * 1e3:.1f} ms: "
        f"{theirs / ours:.2f} times as fast"
    )
    print(f"its matrix products alone {floor * 1e3:.1f} ms: {ours / floor:.2f} times as long")


class Stopwatch(Callback):
    """The time of each step, Lightning's part included. `between` runs after it, on a watch of its own."""

    def __init__(self, between: Callable[[hs.HSPINN], object] = lambda model: None) -> None:
        self.between, self.steps, self.others = between, [], []

    def on_train_batch_start(self, trainer, model, *_) -> None:
        now = time.perf_counter()
        if trainer.global_step:
            self.steps.append(now - self.start)
            self.between(model)
            self.others.append(time.perf_counter() - now)
        self.start = time.perf_counter()


def overhead() -> None:
    x = nn.Parameter(torch.zeros(1))
    adam, rule = torch.optim.Adam([x]), hs.GradientNorm()

    def bare_step(module: hs.HSPINN) -> None:
        run, random = module.run, np.random.default_rng(0)
        if x.shape != module.weights.shape:
            x.data = module.weights.detach().clone()
        counts = [POINTS] + [POINTS // 10] * 2
        points = [
            group.points(n, sobol, random) for group, n in zip(run.formulation.groups, counts, strict=True)
        ]
        objective = Objective(
            Batch(run.formulation, points, x.detach(), Team()),
            run.current.network,
            run.progress.weights,
        )
        losses, x.grad, norms = objective.differentiate(x, by_term=True)
        adam.step()
        rule.weigh(losses, norms)

    watch, pde = Stopwatch(bare_step), hs.Poisson(sampling={"interior": POINTS})
    train(hs.HSPINN(adam={"steps": 252}), pde, watch, StageBar(), enable_progress_bar=True)
    ours, bare = statistics.mean(watch.steps[1:]), statistics.mean(watch.others[1:])
    print(
        f"a step of fit {ours * 1e3:.1f} ms, with logs, checks and checkpoints; "
        f"bare {bare * 1e3:.1f} ms: {ours / bare - 1:+.1%}"
    )


def gauss_newton(points: int) -> tuple[float, float, float]:
    """The seconds of a step and of its Gram matrix alone, and the peak megabytes of the process."""
    model = hs.HSPINN(network={"width": 20}, gauss_newton={"steps": 7})
    train(model, hs.Poisson(sampling={"interior": points}), watch := Stopwatch())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    jacobian = torch.randn(round(1.2 * points), len(model.weights)).double()
    (gram,) = medians(lambda: add_gram(jacobian.new_zeros(2 * jacobian.shape[1:]), jacobian), rounds=3)
    return statistics.mean(watch.steps), gram, peak


def growth() -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        few, many = pool.map(gauss_newton, (2000, 20_000), chunksize=1)
    for points, (step, gram, peak) in (2000, few), (20_000, many):
        print(
            f"Gauss-Newton on {points} points: {step:.2f} s a step, of which JᵀJ {gram:.2f} s; "
            f"peak {peak:.0f} MB"
        )
    print(
        f"ten times the points: {many[0] / few[0]:.1f} times the time, "
        f"{many[2] / few[2]:.2f} times the memory"
    )


if __name__ == "__main__":
    keep_freed_memory()
    print(machine())
    growth()  # first, since a new process inherits its parent's peak
    derivatives()
    overhead()
