"""Fits to synthetic readings, against the truth and against `scipy.optimize.curve_fit`.

python scripts/benchmark_inverse.py [--draws N] [CASE ...]
"""

import argparse
import contextlib
import io
import json
import logging
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from lightning.pytorch import Trainer
from scipy.optimize import curve_fit

import hspinn_lightning as hs

SQUARE = {"x": [0, 1], "y": [0, 1]}


def decay(points, k, g):
    x, t = points
    return g * np.exp(-k * np.pi**2 * t) * np.sin(np.pi * x)


def constants(random):
    """The diffusivity k = 0.25 and the height g = 2 of a decaying sine, from 200 readings."""
    x, t = random.random((2, 200))
    return {
        "domain": {"x": [0, 1], "t": [0, 1]},
        "equations": ["u_t = k*u_xx"],
        "conditions": ["u = 0 on boundary", "u = g*sin(pi*x) on t = 0"],
        "unknowns": {"k": 1, "g": 1},
        "observations": {"x": x, "t": t, "u": decay((x, t), 0.25, 2) + random.normal(0, 0.02, 200)},
    }


def conductivity(random):
    """PINNacle's inverse Poisson case: a(x, y) from 2,500 readings with noise 0.1, and no condition on u."""
    x, y = np.reshape(np.meshgrid(*2 * [np.linspace(0, 1, 50)]), (2, -1))
    return {
        "domain": SQUARE,
        "define": {"a0": "1/(1 + x^2 + y^2 + (x - 1)^2 + (y - 1)^2)", "u0": "sin(pi*x)*sin(pi*y)"},
        "equations": ["div(a*grad(u)) = div(a0*grad(u0))"],
        "conditions": ["a = a0 on boundary"],
        "unknowns": {"a(x, y)": 1},
        "observations": {
            "x": x,
            "y": y,
            "u": np.sin(np.pi * x) * np.sin(np.pi * y) + random.normal(0, 0.1, 2500),
        },
        "exact": {"u": "u0", "a": "a0"},
    }


def diffusivity(random):
    """a(x, y), with no condition on it, from 2,500 readings in (x, y, t) with noise of 1% of their range."""
    x, y, t = random.random((3, 2500))
    u = np.exp(-t) * np.sin(np.pi * x) * np.sin(np.pi * y)
    return {
        "domain": SQUARE | {"t": [0, 1]},
        "define": {"a0": "0.2 + 0.1*sin(2*x + 1)*cos(3*y - 1)", "u0": "exp(-t)*sin(pi*x)*sin(pi*y)"},
        "equations": ["u_t - div(a*grad(u)) = -u0 - div(a0*grad(u0))"],
        "conditions": ["u = 0 on boundary", "u = u0 on t = 0"],
        "unknowns": {"a(x, y)": 1},
        "observations": {"x": x, "y": y, "t": t, "u": u + random.normal(0, 0.01 * np.ptp(u), 2500)},
        "exact": {"u": "u0", "a": "a0"},
    }


def material(random):
    """k(T) = 20 exp((T - 300)/200) in a wall with a known heat flow, from 200 readings with noise of 1 K."""
    x = random.random(200)
    return {
        "domain": {"x": [0, 1]},
        "fields": ["T"],
        "equations": ["div(k*grad(T)) = 0"],
        "conditions": ["T = 300 on x = 0", "k*T_x = 8000 on x = 1"],
        "unknowns": {"k(T)": 50},
        "observations": {"x": x, "T": 300 + 200 * np.log(1 + 2 * x) + random.normal(0, 1, 200)},
        "exact": {"T": "300 + 200*log(1 + 2*x)", "k": "20*exp((T - 300)/200)"},
    }


def drift(random):
    """The velocity (a, b) = (0.4, 0.2) and the diffusivity D = 0.02 of a plume in (x, y, t), by marches."""
    x, y, t = random.random((3, 400))
    u = np.exp(-((x - 0.3 - 0.4 * t) ** 2 + (y - 0.4 - 0.2 * t) ** 2) / (0.02 + 0.08 * t)) / (1 + 4 * t)
    return {
        "domain": SQUARE | {"t": [0, 1]},
        "define": {"u0": "exp(-((x - 0.3 - 0.4*t)^2 + (y - 0.4 - 0.2*t)^2)/(0.02 + 0.08*t))/(1 + 4*t)"},
        "equations": ["u_t + a*u_x + b*u_y = D*laplace(u)"],
        "conditions": ["u = u0 on boundary", "u = u0 on t = 0"],
        "unknowns": {"a": 0, "b": 0, "D": {"guess": 0.1, "min": 0}},
        "observations": {"x": x, "y": y, "t": t, "u": u + random.normal(0, 0.005, 400)},
        "exact": {"u": "u0"},
    }


def fit(spec, estimate):
    """The summary of a run with default settings."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        quiet = {"enable_progress_bar": False, "enable_model_summary": False}
        trainer = Trainer(default_root_dir=folder, accelerator="cpu", max_epochs=-1, **quiet)
        with mock.patch("hspinn_lightning.callbacks.ending.write_figures"):
            trainer.fit(hs.HSPINN(estimate=estimate), hs.PDE(**spec))
        return json.loads((Path(trainer.log_dir) / "summary.json").read_text())


def coverage(draws):
    ratios, inside = [], []
    for seed in range(draws):
        spec = constants(np.random.default_rng(seed))
        summary, table = fit(spec, estimate=False), spec["observations"]
        values, errors = (np.array(list(summary[key].values())) for key in ("unknowns", "unknown_errors"))
        covariance = curve_fit(decay, (table["x"], table["t"]), table["u"], (1, 1))[1]
        ratios.append(errors / np.sqrt(covariance.diagonal()))
        inside.append(abs(values - (0.25, 2)) < 1.96 * errors)
    print(f"constants: standard errors {np.min(ratios):.4f} to {np.max(ratios):.4f} times curve_fit's")
    print(f"  of {draws} intervals of 95%, those for k and g hold the truth {np.sum(inside, axis=0)} times")


def function(case, draws):
    for seed in range(draws):
        summary = fit(case(np.random.default_rng(seed)), estimate=True)
        errors = ", ".join(f"{name} {each['rel_l2']:.1e}" for name, each in summary["errors"].items())
        verdict = "converged" if summary["converged"] else "not converged"
        print(
            f"{case.__name__}, draw {seed}: {errors}; {verdict}; {summary['train_seconds']:.1f} s", flush=True
        )


def main():
    functions = {case.__name__: case for case in (conductivity, diffusivity, material, drift)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of constants, {', '.join(functions)}; all if none")
    parser.add_argument("--draws", type=int, help="of the noise; 100 for the constants, and 3 for the others")
    arguments = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    for name in arguments.cases or ["constants", *functions]:
        if name == "constants":
            coverage(arguments.draws or 100)
        else:
            function(functions[name], arguments.draws or 3)


if __name__ == "__main__":
    main()
