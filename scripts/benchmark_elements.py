"""Time to a given error beside finite elements. scikit-fem comes with `pip install -e '.[benchmarks]'`.

It gets quartic triangles on the coarsest uniform mesh that reaches the error, found to 3%, and its default
sparse direct solver; its time covers meshing, assembly and the solve. This solver gets the loosest tolerance,
in powers of ten, that reaches it; its time is `train_seconds`. Both are warmed up, take turns in one process,
and are measured at the same random points. A time is the median of the rounds.
"""

import argparse
import math
import statistics
from collections.abc import Callable
from importlib import metadata
from time import perf_counter
from typing import NamedTuple

import numpy as np
import skfem
from quiet import train
from runs import ROOT, heading, machine, row
from skfem.helpers import dot, grad
from skfem.models.poisson import laplace
from sympy.core.cache import clear_cache

import hspinn_lightning as hs
from hspinn_lightning.files.configs import read_config

POINTS = np.random.default_rng(0).random((2, 16_384))
K = 40.6 * np.pi


def sines(x: np.ndarray) -> np.ndarray:
    return np.sin(np.pi * x).prod(axis=0)


def waves(x: np.ndarray) -> np.ndarray:
    return np.sin(K * (0.6 * x[0] + 0.8 * x[1])) + np.cos(K * (0.96 * x[0] - 0.28 * x[1]))


def poisson(basis: skfem.Basis) -> np.ndarray:
    far_edges = basis.boundary(basis.mesh.facets_satisfying(lambda x: np.isclose(x.max(axis=0), 1)))
    near_edges = basis.get_dofs(lambda x: np.isclose(x.min(axis=0), 0))
    source = skfem.LinearForm(lambda v, w: 2 * np.pi**2 * sines(w.x) * v)
    # u_n = -π sin(πs), where s runs along the edge and so is the lesser coordinate.
    flux = skfem.LinearForm(lambda v, w: -np.pi * np.sin(np.pi * w.x.min(axis=0)) * v)
    load = source.assemble(basis) + flux.assemble(far_edges)
    return skfem.solve(*skfem.condense(laplace.assemble(basis), load, D=near_edges))


def helmholtz(basis: skfem.Basis) -> np.ndarray:
    matrix = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v)) - K**2 * u * v).assemble(basis)
    u, edges = basis.zeros(), basis.get_dofs().flatten()
    u[edges] = waves(basis.doflocs[:, edges])
    return skfem.solve(*skfem.condense(matrix, x=u, D=edges))


def many_waves() -> hs.PDE:
    return hs.PDE(**read_config(ROOT / "configs/examples/many_waves.yaml")["data"])


class Case(NamedTuple):
    pde: Callable[[], hs.PDE]
    by_elements: Callable[[skfem.Basis], np.ndarray]
    exact: Callable[[np.ndarray], np.ndarray]
    error: float
    cells: int  # along an edge, where the search for the mesh starts

    def error_of(self, values: np.ndarray) -> float:
        return float(np.linalg.norm(values - self.exact(POINTS)) / np.linalg.norm(self.exact(POINTS)))


CASES = {
    "poisson-10": Case(hs.Poisson, poisson, sines, 1e-10, 32),
    "poisson-8": Case(hs.Poisson, poisson, sines, 1e-8, 16),
    "many_waves": Case(many_waves, helmholtz, waves, 1e-6, 96),
}


class Result(NamedTuple):
    seconds: float
    error: float
    size: str


def elements(case: Case, cells: int) -> Result:
    start, axis = perf_counter(), np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(axis, axis), skfem.ElementTriP4())
    u = case.by_elements(basis)
    seconds = perf_counter() - start
    # In chunks, as the search for a point's cell can take memory of points × cells.
    values = np.concatenate([basis.probes(chunk) @ u for chunk in np.array_split(POINTS, 128, axis=1)])
    return Result(seconds, case.error_of(values), f"{basis.N:,} unknowns")


def patches(case: Case, tolerance: float) -> Result:
    clear_cache()  # or a repeated problem would be spared its algebra
    model = train(hs.HSPINN(tolerance=tolerance, estimate=False), case.pde())
    values = hs.Solution(model.run.best)(x=POINTS[0], y=POINTS[1])["u"]
    size = f"tolerance {tolerance:g}, {model.run.stage.scalars()['cells']:,} cells"
    return Result(model.progress.seconds, case.error_of(values), size)


def coarsest(case: Case, most: int) -> tuple[int, Result]:
    """The cells along an edge, or `most` if even those do not get there. The error goes as cells⁻⁵."""
    failing, passing, cells, found = 0, math.inf, min(case.cells, most), {}
    while passing > max(1.03 * failing, failing + 1) and failing < most:
        found[cells] = elements(case, cells)
        failing, passing = (failing, cells) if found[cells].error <= case.error else (cells, passing)
        guess = math.ceil(cells * (found[cells].error / case.error) ** 0.2)
        nearest = max(math.floor(1.03 * failing), failing + 1)
        farthest = min(math.ceil(passing / 1.03), passing - 1) if passing < math.inf else 2 * cells
        cells = min(max(guess, nearest), farthest, most)
    return (cells := min(passing, most)), found[cells]


def compare(name: str, case: Case, rounds: int, most: int) -> None:
    cells, theirs = coarsest(case, most)
    for digits in range(max(1, round(-math.log10(case.error)) - 4), 14):
        if (ours := patches(case, tolerance := 10.0**-digits)).error <= case.error:
            break
    pairs = [(theirs, ours), *((elements(case, cells), patches(case, tolerance)) for _ in range(rounds - 1))]
    then, now = (statistics.median(each.seconds for each in side) for side in zip(*pairs, strict=True))
    ratio = then / now if max(theirs.error, ours.error) <= case.error else "not reached"
    row(name, case.error, theirs.size, theirs.error, then, ours.size, ours.error, now, ratio)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--most", type=int, default=320, help="cells along an edge, for the sake of memory")
    parser.add_argument("--error", type=float, help="another error to reach, for a short trial")
    options = parser.parse_args()
    print(f"{machine()}, scikit-fem {metadata.version('scikit-fem')}")
    elements(CASES["poisson-8"], 4)
    train(hs.HSPINN(estimate=False), hs.PDE({"x": [0, 1]}, ["u_xx = sin(x)"], ["u = 0 on boundary"]))
    sides = (column for side in ("scikit-fem", "patches") for column in (side, "error", "seconds"))
    heading("problem", "to", *sides, "times as fast")
    for name in options.cases:
        compare(
            name, CASES[name]._replace(error=options.error or CASES[name].error), options.rounds, options.most
        )


if __name__ == "__main__":
    main()
