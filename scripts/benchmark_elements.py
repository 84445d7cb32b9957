"""Time to a given error beside NGSolve, which comes with `pip install -e '.[benchmarks]'`. Use one thread.

NGSolve gets the lowest order that reaches the error, and its time covers meshing, assembly and the solve.
This solver has no settings, and its time runs from the problem's text to the first check that meets the
error. Both are warmed up, take turns in one process, and are measured at the same points while the clock
stands still. A time is the processor's, and the median of the rounds.
"""

import argparse
import statistics
from collections.abc import Callable
from pathlib import Path
from time import process_time
from unittest import mock

import numpy as np
from lightning.pytorch import Callback
from peers import ngsolve_cases
from quiet import train
from runs import ROOT, heading, machine, row
from sympy.core.cache import clear_cache

import hspinn_lightning as hs
from hspinn_lightning.estimate.true_errors import known_values
from hspinn_lightning.files.configs import read_config

DRAG = 5.57953523384
"""Of Schäfer and Turek's case 2D-1."""
CASES = {  # the error to reach, and the orders to try
    "poisson": (1e-10, range(8, 14)),
    "many_waves": (1e-8, range(12, 17)),
    "clamped_plate": (1e-4, range(5, 9)),
    "tiles": (1e-3, range(3, 7)),
    "voids": (2.5e-3, range(4, 6)),
    "cylinder_drag": (1e-6, range(6, 10)),
}


class UntilAccurate(Callback):
    """Ends a run at the first check at which `error` is below the goal, and keeps the time until then."""

    def __init__(self, error: Callable[[hs.Solution], float], goal: float) -> None:
        self._error, self._goal, self._start = error, goal, process_time()
        self.seconds = self.reached = np.nan

    def on_train_batch_end(self, trainer, model, outputs, *_) -> None:
        if outputs["is_checked"]:
            now, self.reached = process_time(), self._error(hs.Solution(model.run.best))
            if self.reached <= self._goal:
                self.seconds, trainer.should_stop = now - self._start, True
            self._start += process_time() - now


def time_to(
    goal: float, pde: Callable[[], hs.PDE], error: Callable[[hs.Solution], float]
) -> tuple[float, float]:
    """This solver's seconds, and its error then."""
    clear_cache()
    clock = UntilAccurate(error, goal)
    with mock.patch("hspinn_lightning.callbacks.ending.write_figures"):
        train(hs.HSPINN(estimate=False), pde(), clock)
    return clock.seconds, clock.reached


def relative_error(found: np.ndarray, truth: np.ndarray) -> float:
    """The worst field's, over the points that the solution covers. Both are (fields, points)."""
    inside = np.isfinite(found).all(axis=0)
    return float(
        (np.linalg.norm((found - truth)[:, inside], axis=1) / np.linalg.norm(truth[:, inside], axis=1)).max()
    )


def compare(name: str, folder: Path | None, rounds: int) -> None:
    (goal, orders), data = CASES[name], {}
    if name != "poisson":
        folder = ROOT / "configs/examples" if name == "many_waves" else folder
        data = read_config(folder / f"{name}.yaml")["data"]
        data |= {"reference": str(folder / data["reference"])} if "reference" in data else {}
    known = list(known_values((hs.PDE(**data) if data else hs.Poisson()).problem).values())
    points, truth = known[0][0] if known else {}, np.array([values for _, values in known])
    unanswered = {key: value for key, value in data.items() if key not in ("exact", "reference")}

    def ours(solution: hs.Solution) -> float:
        if not known:
            return abs(solution.quantities["drag"]["value"] / DRAG - 1)
        return relative_error(
            np.array(list(solution(**{x: points[x] for x in solution.problem.inputs}).values())), truth
        )

    def theirs(order: int) -> tuple[float, float]:
        start, found = process_time(), getattr(ngsolve_cases, name)(order, data)
        seconds, columns = process_time() - start, [points[x] for x in "xyz" if x in points]
        return seconds, relative_error(found(*columns), truth) if known else abs(found / DRAG - 1)

    order = next(order for order in orders if theirs(order)[1] <= goal)
    pairs = [
        (*theirs(order), *time_to(goal, lambda: hs.PDE(**unanswered) if data else hs.Poisson(), ours))
        for _ in range(rounds)
    ]
    peer_seconds, peer_error, seconds, error = map(statistics.median, zip(*pairs, strict=True))
    row(name, goal, order, peer_error, peer_seconds, error, seconds, seconds / peer_seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=Path, help="the folder of the configs that are not shipped")
    parser.add_argument("--cases", nargs="+", choices=CASES)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print(machine())
    time_to(1, hs.Burgers, lambda _: 0.0)
    heading(
        "problem", "to", "NGSolve's order", "its error", "seconds", "our error", "seconds", "ours over its"
    )
    for name in options.cases or list(CASES)[: None if options.problems else 2]:
        compare(name, options.problems, options.rounds)


if __name__ == "__main__":
    main()
