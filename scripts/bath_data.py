"""Make the data of configs/examples/bath by finite volumes, with c = 3.6e6 and h = 200 - 50 cos(10 π z)."""

from pathlib import Path

import numpy as np
import openpyxl
from scipy.integrate import solve_ivp
from scipy.interpolate import RegularGridInterpolator

FOLDER = Path(__file__).parents[1] / "configs/examples/bath"
R, Z = np.linspace(0.02, 0.05, 61), np.linspace(0, 0.1, 81)  # the nodes, each amid its volume
TIMES = np.arange(0, 61, 10)
NOISE = 0.1  # of a thermocouple, in kelvin


def conductivity(T):
    return 54 - 0.033 * (T - 293)


def transfer(z):
    return 200 - 50 * np.cos(10 * np.pi * z)


def start(r, z):
    """A state that meets the boundary conditions."""
    surface = 600 + 30 * np.cos(10 * np.pi * z)
    return (
        surface + transfer(z) * (surface - 293) / conductivity(surface) * (0.03**2 - (r - 0.02) ** 2) / 0.06
    )


def rates(_, state):
    T, bath = state[:-1].reshape(len(R), len(Z)), state[-1]
    r, z = (np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]]) for x in (R, Z))  # the volumes' faces
    rings, heights = np.pi * np.diff(r**2)[:, None], np.diff(z)
    outward = -conductivity((T[1:] + T[:-1]) / 2) * np.diff(T, axis=0) / (R[1] - R[0])
    outward = np.vstack([0 * Z, outward, transfer(Z) * (T[-1] - bath)]) * 2 * np.pi * r[:, None] * heights
    upward = -conductivity((T[:, 1:] + T[:, :-1]) / 2) * np.diff(T, axis=1) / (Z[1] - Z[0]) * rings
    lost = np.diff(outward, axis=0) + np.diff(upward, axis=1, prepend=0, append=0)
    return np.append(-lost / (3.6e6 * rings * heights), outward[-1].sum() / 2e3)


def main():
    T = np.arange(300, 801, 100)
    rows = np.column_stack([T, conductivity(T)])
    np.savetxt(FOLDER / "steel.csv", rows, "%g", ",", header="T (K),k (W/m K)", comments="")

    book = openpyxl.Workbook()
    book.active.append(["r (m)", "z (m)", "T0 (K)"])
    for r in R[::5]:
        for z in Z[::5]:
            book.active.append([r, z, start(r, z)])
    book.save(FOLDER / "start.xlsx")

    states = solve_ivp(rates, (0, 60), np.append(start(R[:, None], Z), 293), t_eval=TIMES, rtol=1e-8).y
    field = RegularGridInterpolator((R, Z, TIMES), states[:-1].reshape(len(R), len(Z), -1))
    points = np.array([(r, z, t) for t in TIMES[1:] for r in (0.03, 0.05) for z in Z[::10]])
    rows = np.column_stack([points, field(points) + np.random.default_rng(0).normal(0, NOISE, len(points))])
    np.savetxt(FOLDER / "thermocouples.csv", rows, "%.5g", ",", header="r,z,t,T", comments="")
    print(f"At the end, the bath has {states[-1, -1]:.2f} K.")


if __name__ == "__main__":
    main()
