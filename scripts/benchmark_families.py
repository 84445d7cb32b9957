"""What a family costs beside single runs: to solve, to evaluate, on two processes, and with more members.

The problem is `examples/burgers_family`, with its energy as a quantity. The growth with the members is that
of a cheap problem with four parameters, where the work of storing them would show first.
"""

import argparse
import json
import os
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from runs import ROOT, fit, heading, machine, row

import hspinn_lightning as hs
from hspinn_lightning.files.configs import read_config

ACCURACY = 1e-6
FAMILY = read_config(ROOT / "configs/examples/burgers_family.yaml")["data"] | {
    "quantities": {"energy": "integral(u^2)"}
}
SINGLE = FAMILY | {"parameters": None, "define": {"nu": 0.03}}
CHEAP = {
    "domain": {"x": [0, 1]},
    "parameters": dict.fromkeys("abcd", [1, 4]),
    "equations": ["(a + b*x)*u_xx = c*u + sin(d*x)"],
    "conditions": ["u = x on boundary"],
}


def solved(data: dict, folder: Path, *flags: str) -> tuple[Path, dict]:
    own = Path(tempfile.mkdtemp(dir=folder))
    (own / "problem.yaml").write_text(json.dumps({"data": data}))
    return fit(f"--config={own / 'problem.yaml'}", "--trainer.accelerator=cpu", *flags, folder=own)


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
        return seconds(solved(FAMILY, folder, f"--trainer.devices={devices}")[1])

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


def main() -> None:
    cases = {"single": against_single, "processes": on_two_processes, "members": with_more_members}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=cases, default=list(cases))
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    print(machine())
    heading("what is compared", "seconds", "seconds", "ratio", "at most")
    with tempfile.TemporaryDirectory() as folder:
        for case in options.cases:
            cases[case](Path(folder))


if __name__ == "__main__":
    main()
