"""How time and memory grow: with the cells, with the span of time, and for a million points of `predict`.

Every run has a process of its own. Its memory is the rise of the peak over that of a tiny run before it.
"""

import argparse
import multiprocessing
import resource
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import perf_counter
from unittest import mock

from lightning.pytorch import Trainer
from quiet import train
from runs import ROOT, command, fit, heading, machine, row

import hspinn_lightning as hs
from hspinn_lightning.elements.space import Space
from hspinn_lightning.elements.tree import Cell


def apart(function: Callable, *arguments: object) -> tuple:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak() -> float:
    """In MB, on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measured(pde: hs.PDE, **settings: object) -> tuple[hs.HSPINN, float]:
    """The trained model, and its memory."""
    before = peak()
    with mock.patch("hspinn_lightning.callbacks.ending.write_figures"):
        return train(hs.HSPINN(estimate=False, **settings), pde), peak() - before


def warm_up() -> None:
    measured(hs.PDE({"x": [0, 1]}, ["u_xx = sin(x)"], ["u = 0 on boundary"]))


def on_cells(count: int, dimension: int = 2) -> tuple[int, float, float]:
    """One step on so many cells along each axis. The coefficient varies, so no two cells share a factor."""

    def halved(cell: Cell) -> Cell:
        axis = int(cell.widths.argmax())
        inside = round(cell.widths[axis] * count)
        return cell.split(axis, (round(cell.low[axis] * count) + inside // 2) / count) if inside > 1 else cell

    warm_up()
    names = "xyz"[:dimension]
    first, tree = Space.first, Cell((0.0,) * dimension, (1.0,) * dimension).grown(halved)
    pde = hs.PDE(
        dict.fromkeys(names, (0, 1)), [f"-div(exp({'*'.join(names)} + x)*grad(u)) = 1"], ["u = 0 on boundary"]
    )
    with mock.patch.object(Space, "first", lambda *arguments: replace(first(*arguments), tree=tree)):
        model, memory = measured(pde, patches={"steps": 1})
    return model.run.stage.scalars()["cells"], model.progress.seconds, memory


def over_span(span: float) -> tuple[int, float, float, float, float]:
    """A forced, nonlinear wave, which is as hard at every time."""
    saving, save = [], Trainer.save_checkpoint

    def timed(*arguments: object, **named: object) -> None:
        start = perf_counter()
        save(*arguments, **named)
        saving.append(perf_counter() - start)

    warm_up()
    equation, conditions = "u_t + u*u_x = u_xx/20 + sin(2*pi*(x - t))", ["periodic in x", "u = 0 on t = 0"]
    with mock.patch.object(Trainer, "save_checkpoint", timed):
        model, memory = measured(hs.PDE({"x": [0, 1], "t": [0, span]}, [equation], conditions))
    scalars, seconds = model.run.stage.scalars(), model.progress.seconds
    if scalars["time_left"]:
        raise RuntimeError(f"The march to {span} ended at t = {scalars['time']}.")
    stored = sum(getattr(each, "nbytes", 0) for each in model.run.best.network.patchwork.plain().values())
    return scalars["windows"], seconds, memory, stored / 2**20, sum(saving) / seconds


def tenfold(function: Callable, sizes: tuple[float, float], *columns: str) -> None:
    heading("", *columns)
    small, large = (apart(function, size) for size in sizes)
    row("small", *small)
    row("large", *large)
    row("ratio", *(b / a if a else None for a, b in zip(small, large, strict=True)))


def predicting(config: str, checkout: Path, edge: int) -> tuple[float, float]:
    """CPU seconds: of the whole command, and beyond those of the same command on four points."""
    with tempfile.TemporaryDirectory() as scratch:
        run, _ = fit(f"--config={checkout / 'configs' / config}", folder=Path(scratch), checkout=checkout)
        spent, second = [], list(hs.load(run).problem.domain)[1]
        for count in edge, 2:
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            grid = "--grid", f"x={count}", f"{second}={count}"
            said = command(
                "predict", f"--ckpt_path={run}", *grid, f"--output={scratch}/u.npz", checkout=checkout
            )
            spent.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
            if f"Wrote {count**2:,} points" not in said:
                raise SystemExit(f"error: predict said:\n{said}")
    return spent[0], spent[0] - spent[1]


def main() -> None:
    parser, cases = argparse.ArgumentParser(description=__doc__), ["cells", "solid", "span", "predict"]
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    parser.add_argument("--release", type=Path, help="a checkout that `predict` is compared with")
    parser.add_argument("--cells", type=int, default=12, help="along an edge, in the small run")
    parser.add_argument("--span", type=float, default=20, help="of the small run")
    parser.add_argument("--edge", type=int, default=1000, help="points along an edge, for `predict`")
    options = parser.parse_args()
    print(machine())
    if "cells" in options.cases:
        tenfold(on_cells, (options.cells, round(options.cells * 10**0.5)), "cells", "seconds", "memory (MB)")
    if "solid" in options.cases:
        tenfold(partial(on_cells, dimension=3), (5, 11), "cells", "seconds", "memory (MB)")
    if "span" in options.cases:
        columns = (
            "windows",
            "seconds",
            "memory (MB)",
            "stored solution (MB)",
            "checkpoints' share of the time",
        )
        tenfold(over_span, (options.span, 10 * options.span), *columns)
    if "predict" in options.cases:
        sides = (
            f"{side}: {part}" for side in ("now", "release", "ratio") for part in ("command", "points alone")
        )
        heading(f"CPU seconds for {options.edge**2:,} points", *sides)
        for config in "poisson.yaml", "burgers.yaml":
            now = predicting(config, ROOT, options.edge)
            then = predicting(config, options.release, options.edge) if options.release else (None, None)
            row(config, *now, *then, *(b and a / b for a, b in zip(now, then, strict=True)))


if __name__ == "__main__":
    main()
