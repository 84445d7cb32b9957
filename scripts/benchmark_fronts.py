"""The error, estimate, verdict and processor time of whole runs on problems with shocks and other fronts.

Errors are the worst field's, and relative. They are in L1 where the run found a jump and the exact solution
is known, and else in L2.
"""

import argparse
import os
from pathlib import Path

import numpy as np
from runs import ROOT, final_error, fit, heading, machine, row, worst
from scipy.stats import qmc

import hspinn_lightning as hs
from hspinn_lightning.files.configs import read_config

OWN = ("examples/shock_tube", "benchmarks/buckley_leverett", "benchmarks/stefan", "benchmarks/barenblatt")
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=Path, help=f"a folder with the configs {', '.join(OTHERS)}")
    parser.add_argument("--output", type=Path, default=Path("lightning_logs/benchmarks"))
    options = parser.parse_args()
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
