"""Answers for the problems that have no `exact`: computed here at two resolutions, or published by others.

Run by itself, it prints by how much the two resolutions differ.
"""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from scipy.fft import irfft, rfft
from scipy.integrate import solve_ivp

from hspinn_lightning.files.tables import read_table

Table = dict[str, np.ndarray]
KEPT = Path(__file__).resolve().parents[1] / "lightning_logs" / "references"
"""Some take minutes to compute."""
TIMES = np.linspace(0, 1, 51)


def cole_hopf(nu: float, fineness: int = 2) -> Table:
    """Burgers' equation from -sin(πx), by the trapezoidal rule on the Cole–Hopf integral."""
    x, t = (axis.ravel() for axis in np.meshgrid(np.linspace(-1, 1, 256), TIMES))
    nodes = np.linspace(-14, 14, 200 * fineness)
    y = x[:, None] - np.sqrt(4 * nu * t)[:, None] * nodes
    kernel = np.exp(-(nodes**2) - np.cos(np.pi * y) / (2 * np.pi * nu))
    return {"x": x, "t": t, "u": -(np.sin(np.pi * y) * kernel).sum(1) / kernel.sum(1)}


def _fourier(start: Callable, symbol: Callable, nonlinear: Callable, points: int, steps: int) -> Table:
    """û_t = symbol(k) û + nonlinear(k, u) on the periodic interval [-1, 1], by Cox and Matthews' ETDRK4."""
    k, h = np.pi * np.arange(points // 2 + 1), 1 / steps
    # The means over a circle avoid the cancellation near z = 0 (Kassam and Trefethen).
    z = h * symbol(k)[:, None] + np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
    half, grown = np.exp(h * symbol(k) / 2), np.exp(z)
    q = h * ((np.exp(z / 2) - 1) / z).mean(1)
    first, middle, last = (
        h * (each / z**3).mean(1)
        for each in (
            -4 - z + grown * (4 - 3 * z + z**2),
            2 + z + grown * (z - 2),
            -4 - 3 * z - z**2 + grown * (4 - z),
        )
    )

    def rate(modes: np.ndarray) -> np.ndarray:
        return nonlinear(k, irfft(modes))

    # From a much finer grid, so that a kink in the start is not aliased.
    v = rfft(start(np.linspace(-1, 1, 64 * points, endpoint=False)))[: len(k)] / 64
    x = np.linspace(-1, 1, 256, endpoint=False)
    rows = [start(x)]
    for _ in TIMES[1:]:
        for _ in range(steps // (len(TIMES) - 1)):
            at_v = rate(v)
            at_a = rate(a := half * v + q * at_v)
            at_b = rate(half * v + q * at_a)
            at_c = rate(half * a + q * (2 * at_b - at_v))
            v = half**2 * v + first * at_v + 2 * middle * (at_a + at_b) + last * at_c
        rows.append(irfft(v)[:: points // len(x)])
    return {"x": np.tile(x, len(TIMES)), "t": TIMES.repeat(len(x)), "u": np.concatenate(rows)}


def allen_cahn(fineness: int) -> Table:
    return _fourier(
        lambda x: x**2 * np.cos(np.pi * x),
        lambda k: 5 - 1e-4 * k**2,
        lambda k, u: rfft(-5 * u * u * u),
        points=4096 * fineness,
        steps=1000 * fineness,
    )


def korteweg_de_vries(fineness: int) -> Table:
    return _fourier(
        lambda x: np.cos(np.pi * x),
        lambda k: 1j * 0.022**2 * k**3,
        lambda k, u: -0.5j * k * rfft(u * u),
        points=512 * fineness,
        steps=20_000 * fineness,
    )


def robertson(fineness: int) -> Table:
    """At times that are evenly spaced in their logarithm, so that the early rise of b counts."""

    def rates(_: float, y: np.ndarray) -> list[float]:
        slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [back - slow, slow - back - fast, fast]

    t = np.geomspace(1e-5, 1e4, 400)
    a, b, c = solve_ivp(rates, (0, 1e4), [1, 0, 0], "Radau", t, rtol=1e-8 / 100**fineness, atol=1e-20).y
    return {"t": t, "a": a, "b": b, "c": c}


COMPUTED: dict[str, Callable[[int], Table]] = {
    "burgers_shock": lambda fineness: cole_hopf(0.01 / np.pi, fineness),
    "allen_cahn": allen_cahn,
    "korteweg_de_vries": korteweg_de_vries,
    "robertson": robertson,
}
PUBLIC = {
    "four_holes": ("pinnacle/poisson1_cg_data.dat", ["x", "y", "u"]),
    "cavity": ("pinnacle/lid_driven_a4.dat", ["x", "y", "u", "v"]),
}


@cache
def computed(name: str) -> tuple[Table, float]:
    """The finer table, and the worst column's relative L2 distance from the coarser."""
    files = [KEPT / f"{name}_{fineness}.npz" for fineness in (1, 2)]
    KEPT.mkdir(parents=True, exist_ok=True)
    for fineness, file in enumerate(files, start=1):
        if not file.exists():
            np.savez(file, **COMPUTED[name](fineness))
    coarse, fine = (dict(np.load(file)) for file in files)
    return fine, max(np.linalg.norm(fine[key] - coarse[key]) / np.linalg.norm(fine[key]) for key in fine)


def references(name: str, data: Path | None) -> list[Table]:
    """The tables for a config's name; none if it has `exact`, or if the folder of public data is absent."""
    if name == "burgers_family":
        tables = {nu: cole_hopf(nu) for nu in (0.01, 0.02, 0.04, 0.07, 0.1)}
        return [table | {"nu": np.full_like(table["x"], nu)} for nu, table in tables.items()]
    if name in COMPUTED:
        return [computed(name)[0]]
    if name not in PUBLIC:
        return []
    file, columns = PUBLIC[name]
    if data is None or not (data / file).exists():
        print(f"{name}: its error is not measured, since --data names no folder that holds {file}.")
        return []
    return [read_table(data / file, columns)]


def errors(solution, table: Table) -> dict[str, tuple[float, float]]:
    """For each field of the table: the relative L2 error, and the root-mean-square error over the range."""
    values = solution(**{name: table[name] for name in solution.problem.inputs})
    gaps = {name: np.sqrt(np.mean((values[name] - table[name]) ** 2)) for name in values if name in table}
    return {
        name: (gap / np.sqrt(np.mean(table[name] ** 2)), gap / np.ptp(table[name]))
        for name, gap in gaps.items()
    }


if __name__ == "__main__":
    print("| reference | coarse against fine |\n|---|---|")
    for each in COMPUTED:
        print(f"| {each} | {computed(each)[1]:.1e} |", flush=True)
