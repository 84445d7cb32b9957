"""What a family costs beside single runs and beside an earlier release, and how accurate two hard ones are.

    single     `examples/burgers_family` beside single runs: to solve a member, and to evaluate it
    members    ten times as many members of a cheap family, where the work of storing them would show first
    processes  320 members of `examples/any_start` on two ranks, beside two unrelated runs that count half
    release    `examples/burgers_family` beside the checkout --release, to the error at which that one ends
    cavity     `examples/cavity_family`, against single runs at other Reynolds numbers
    start      `examples/any_start`, against Cole and Hopf's formula

The first four take two or three minutes each, and the others five and ten. Times are the clock's: keep the
machine idle.
"""

import argparse
import json
import os
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from references import cole_hopf
from runs import ROOT, final_error, fit, heading, machine, row, seconds_to

import hspinn_lightning as hs
from hspinn_lightning.files.configs import read_config

BURGERS, CAVITY, START = (
    read_config(ROOT / f"configs/examples/{name}.yaml")["data"]
    for name in ("burgers_family", "cavity_family", "any_start")
)
ACCURACY = 1e-6
FAMILY = BURGERS | {"quantities": {"energy": "integral(u^2)"}}
SINGLE = FAMILY | {"parameters": None, "define": {"nu": 0.03}}
CHEAP = {
    "domain": {"x": [0, 1]},
    "parameters": dict.fromkeys("abcd", [1, 4]),
    "equations": ["(a + b*x)*u_xx = c*u + sin(d*x)"],
    "conditions": ["u = x on boundary"],
}


def solved(data: dict, folder: Path, *flags: str, checkout: Path = ROOT) -> tuple[Path, dict]:
    own = Path(tempfile.mkdtemp(dir=folder))
    (own / "problem.yaml").write_text(json.dumps({"data": data}))
    config = f"--config={own / 'problem.yaml'}"
    return fit(config, "--trainer.accelerator=cpu", *flags, folder=own, checkout=checkout)


def seconds(summary: dict) -> float:
    """From the first check to the last, so start-up does not count."""
    return summary["history"][-1]["seconds"] - summary["history"][0]["seconds"]


def fastest(function: Callable[[int], object]) -> float:
    """Each call gets a number of its own, so that none finds its member ready."""
    times = []
    for k in range(6):
        start = time.process_time()
        function(k)
        times.append(time.process_time() - start)
    return min(times)


def against_single(folder: Path) -> None:
    (run, family), (other, single) = (
        solved(each, folder, f"--model.accuracy={ACCURACY}") for each in (FAMILY, SINGLE)
    )
    _, _, first, *_, last = family["history"]  # the first round has the fresh members too
    member = (last["seconds"] - first["seconds"]) / (last["step"] - first["step"])
    alone = single["train_seconds"] + single["estimate_seconds"]
    row("a further member; a single run with its estimate", member, alone, member / alone, 0.5)
    (x, t), nu = np.random.default_rng(0).random((2, 10_000)), np.geomspace(0.01, 0.1, 100_000)
    every, one = hs.load(run), hs.load(other)
    own, plain = fastest(lambda k: every(x=x, t=t, nu=0.02 + k / 100)), fastest(lambda _: one(x=x, t=t))
    row("10,000 points of a member; of a single solution", own, plain, own / plain, 5)
    many = fastest(lambda _: every.evaluate("energy", nu=nu))
    row("a quantity of 100,000 members; solving one", many, member, many / member, 1)


def on_two_processes(folder: Path) -> None:
    def timed(devices: int) -> float:
        return seconds(solved(START, folder, "--model.members.steps=320", f"--trainer.devices={devices}")[1])

    shared = timed(2)
    with ThreadPoolExecutor(2) as pool:
        apart = max(pool.map(timed, [1, 1])) / 2
    row("two ranks; half of two unrelated runs side by side", shared, apart, shared / apart, 1 / 0.9)


def with_more_members(folder: Path) -> None:
    few, many = (
        seconds(solved(CHEAP, folder, f"--model.members.steps={n}", "--model.tolerance=1e-9")[1])
        for n in (20, 200)
    )
    row("200 members; 20", many, few, many / few, 12)


def against_release(folder: Path, release: Path) -> None:
    random = np.random.default_rng(0)
    tables = {nu: cole_hopf(nu) for nu in random.uniform(*BURGERS["parameters"]["nu"], 40)}
    rows = [np.column_stack([*table.values(), nu + 0 * table["x"]]) for nu, table in tables.items()]
    reference, some = folder / "reference.csv", random.choice(np.vstack(rows), 4000)
    np.savetxt(reference, some, delimiter=",", header="x,t,u,nu", comments="")
    data = BURGERS | {"reference": str(reference)}
    old, new = (solved(data, folder, checkout=each)[1] for each in (release, ROOT))
    error = final_error(old)
    own, its = seconds_to(error, new), seconds_to(error, old)
    what = f"to {error:.1e}, on the way to {final_error(new):.1e}; the release, which ends there"
    row(what, own, its, own / its, 1 / 5)


def report(name: str, run: Path, summary: dict, members: list[dict], truths: list[dict]) -> None:
    """Relative L2 errors of each field: over all members, and of the worst one, as its estimate is."""
    solution = hs.load(run)
    found = [solution(**member) for member in members]
    for field, estimate in summary["estimated_errors"].items():
        own, true = (np.array([each[field].ravel() for each in every]) for every in (found, truths))
        errors = np.sqrt(np.mean((own - true) ** 2, axis=1) / np.mean(true**2))
        figures = float(np.sqrt(np.mean(errors**2))), float(errors.max()), estimate["rel_l2"]
        row(name, summary["members"], summary["train_seconds"], summary["converged"], field, *figures)


def cavity_members(folder: Path) -> tuple[list[dict], list[dict]]:
    points = dict(zip("xy", np.random.default_rng(0).random((2, 10_000)), strict=True))
    numbers = [130, 380, 780]
    singles = (CAVITY | {"parameters": None, "define": {"Re": each}} for each in numbers)
    truths = [hs.load(solved(each, folder, "--model.accuracy=1e-8")[0])(**points) for each in singles]
    return [points | {"Re": each} for each in numbers], truths


def start_members() -> tuple[list[dict], list[dict]]:
    """u = -2ν φₓ/φ, where φ obeys the heat equation, which a Fourier series solves."""
    nu, x, t = 0.01, np.arange(256) / 256, np.linspace(0, 1, 21)[:, None]
    k, slope = 2 * np.pi * np.arange(1, 5)[:, None], 2j * np.pi * np.arange(129)
    members, truths = [], []
    for amounts in np.random.default_rng(0).uniform(-1, 1, (100, 8)):
        a, b = amounts[0::2, None], amounts[1::2, None]
        potential = (1768 / (k**2 + 25) ** 2 * (b * np.sin(k * x) - a * np.cos(k * x)) / k).sum(0)
        phi = np.fft.rfft(np.exp(-potential / (2 * nu))) * np.exp(nu * slope**2 * t)
        members.append({"x": x, "t": t, **dict(zip(START["parameters"], amounts, strict=True))})
        truths.append({"u": -2 * nu * np.fft.irfft(slope * phi) / np.fft.irfft(phi)})
    return members, truths


def of_cavity(folder: Path) -> None:
    report("cavity_family", *solved(CAVITY, folder), *cavity_members(folder))


def of_start(folder: Path) -> None:
    report("any_start", *solved(START, folder), *start_members())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    quick = ["single", "members", "processes"]
    parser.add_argument("--cases", nargs="+", choices=[*quick, "release", "cavity", "start"], default=quick)
    parser.add_argument("--release", type=Path, help="the folder of that checkout")
    options = parser.parse_args()
    if "release" in options.cases and not (
        options.release and (options.release / "hspinn_lightning").is_dir()
    ):
        parser.error("The case `release` needs --release, with the folder of a checkout.")
    tables = {
        ("what is compared", "seconds", "seconds", "ratio", "at most"): {
            "single": against_single,
            "members": with_more_members,
            "processes": on_two_processes,
            "release": partial(against_release, release=options.release),
        },
        ("family", "members", "seconds", "converged", "field", "error", "of the worst member", "estimated"): {
            "cavity": of_cavity,
            "start": of_start,
        },
    }
    os.environ["OMP_NUM_THREADS"] = "1"
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        for columns, cases in tables.items():
            if chosen := [case for name, case in cases.items() if name in options.cases]:
                heading(*columns)
            for case in chosen:
                case(Path(folder))


if __name__ == "__main__":
    main()
