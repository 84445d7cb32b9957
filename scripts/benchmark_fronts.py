"""The error, estimate, verdict and processor time of whole runs on problems with shocks and other fronts.

Errors are the worst field's, and relative. They are in L1 where the run found a jump and the exact solution
is known, and else in L2.
"""

import argparse
import os
import statistics
from pathlib import Path
from time import process_time
from unittest import mock

import numpy as np
import torch
from quiet import train
from runs import ROOT, final_error, fit, heading, machine, row, worst
from scipy.stats import qmc
from sympy.core.cache import clear_cache

import hspinn_lightning as hs
from hspinn_lightning.files.configs import read_config
from hspinn_lightning.solvers.capturing import CapturingMarch
from hspinn_lightning.solvers.march import March

OWN = ("examples/shock_tube", "benchmarks/buckley_leverett", "benchmarks/stefan", "benchmarks/barenblatt")
SMOOTH = ("examples/burgers_shock", "examples/allen_cahn", "examples/wave")
OTHERS = ("sharp_front", "infiltration", "inviscid_shock")
"""Not shipped: `--problems` names their folder."""


def at_jump(run: Path, data: dict) -> tuple[dict[str, float], float]:
    """Each field's error in L1; and the most by which one leaves its exact range, over that range."""
    solution, (low, high) = hs.load(run), np.transpose(list(data["domain"].values()))
    table = qmc.scale(qmc.Sobol(len(low), seed=0).random_base2(20), low, high)
    points, errors, overshoots = dict(zip(data["domain"], table.T, strict=True)), {}, []
    first, last = data["domain"]["t"]  # overshoots are sought mostly near the start, where they are brief
    early = points | {"t": first + (last - first) * ((points["t"] - first) / (last - first)) ** 4}
    for field, formula in data["exact"].items():
        found, exact = (solution.evaluate(each, **points) for each in (field, formula))
        errors[field] = float(abs(found - exact).mean() / abs(exact).mean())
        found = np.append(found, solution.evaluate(field, **early))
        overshoots.append(max(found.max() - exact.max(), exact.min() - found.min(), 0) / np.ptp(exact))
    return errors, float(max(overshoots))


def measure(config: Path, output: Path) -> None:
    before = os.times()
    run, summary = fit("--config", str(config), folder=output)
    after, data = os.times(), read_config(config)["data"]
    estimates = list((summary["estimated_errors"] or {}).values())
    norm, error, remarks = "l2", final_error(summary), []
    if "exact" in data and any("rel_l1" in each for each in estimates):
        errors, overshoot = at_jump(run, data)
        norm, error = "l1", worst(errors.values())
        remarks += [f"{field}: {each:.1e}" for field, each in errors.items() if len(errors) > 1]
        remarks.append(f"overshoot {overshoot:.1%}")
    remarks += [f"{name} = {each['value']:.7f}" for name, each in summary["quantities"].items()]
    row(
        config.stem,
        norm.upper(),
        error,
        worst(each[f"rel_{norm}"] for each in estimates),
        f"{'yes' if summary['converged'] else 'no'} ({summary['stopped_by']})",
        after.children_user + after.children_system - before.children_user - before.children_system,
        "; ".join(remarks),
    )


def on_smooth(config: Path, rounds: int = 5) -> None:
    """The default march beside one that never looks for fronts, by turns in this process."""

    def run(march: type) -> tuple[float, torch.Tensor]:
        clear_cache()
        with (
            mock.patch("hspinn_lightning.stages.patches_stage.CapturingMarch", march),
            mock.patch("hspinn_lightning.callbacks.ending.write_figures"),
        ):
            start, model = (
                process_time(),
                train(hs.HSPINN(estimate=False), hs.PDE(**read_config(config)["data"])),
            )
        return process_time() - start, model.run.best.network.patchwork.weights

    pairs = [(run(March), run(CapturingMarch)) for _ in range(rounds)]
    is_same = all(torch.equal(plain[1], default[1]) for plain, default in pairs)
    row(config.stem, is_same, statistics.median(default[0] / plain[0] for plain, default in pairs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=Path, help=f"a folder with the configs {', '.join(OTHERS)}")
    parser.add_argument("--output", type=Path, default=Path("lightning_logs/benchmarks"))
    parser.add_argument("--smooth", action="store_true", help="time what smooth marches pay, instead")
    options = parser.parse_args()
    if options.smooth:
        print(machine())
        heading("problem", "the same to the last bit", "ratio of the time")
        for name in SMOOTH:
            on_smooth(ROOT / "configs" / f"{name}.yaml")
        return
    configs = [options.problems / f"{name}.yaml" for name in OTHERS if options.problems]
    configs += [ROOT / "configs" / f"{name}.yaml" for name in OWN]
    if missing := [each for each in configs if not each.is_file()]:
        parser.error(f"there is no {missing[0]}")
    print(machine())
    heading("problem", "norm", "error", "estimate", "converged", "processor seconds", "remarks")
    for config in configs:
        measure(config, options.output)


if __name__ == "__main__":
    main()
