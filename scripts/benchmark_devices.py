"""Two processes of one thread against one: the network's stages on a large batch, the patches on many waves.

Two unrelated runs side by side show what the machine itself allows. Each has half the points; for the
patches, each is a whole run and counts half.
"""

import argparse
import os
import statistics
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from runs import ROOT, fit, heading, machine, row

from hspinn_lightning.elements.cost import RESERVED

MEMORY = 6.0  # GiB, the default for one process
# Stage → steps and interior points.
BATCHES = {"adam": (16, 131_072), "lbfgs": (16, 131_072), "gauss_newton": (4, 65_536)}


def seconds(stage: str, devices: int, config: Path, share: float = 1) -> float:
    """From the first check to the last, so start-up does not count."""
    # With more memory in all, two processes would go on to more cells than one.
    arguments = [f"--config={config}", f"--model.memory={RESERVED + (MEMORY - RESERVED) / devices}"]
    if stage in BATCHES:
        steps, points = BATCHES[stage]
        arguments = ["--data=Poisson", "--model.network.width=16", f"--model.{stage}.steps={steps}"]
        arguments.append(f"--data.sampling.interior={round(points * share)}")
    arguments += ["--model.estimate=false", "--trainer.accelerator=cpu", f"--trainer.devices={devices}"]
    with tempfile.TemporaryDirectory() as folder:
        summary = fit(*arguments, folder=Path(folder))[1]
    if stage not in BATCHES:
        print(f"{summary['patches']['cells']} cells on {devices}", file=sys.stderr)
    first, *_, last = summary["history"]
    return (last["seconds"] - first["seconds"]) * (1 if stage in BATCHES else share)


def seconds_apart(stage: str, config: Path) -> float:
    """The slower of two halves that exchange nothing."""
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(lambda _: seconds(stage, 1, config, share=0.5), range(2)))


def main() -> None:
    parser, stages = argparse.ArgumentParser(description=__doc__), [*BATCHES, "patches"]
    parser.add_argument("--cases", nargs="+", choices=stages, default=stages)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument(
        "--config", type=Path, default=ROOT / "configs/examples/many_waves.yaml", help="for the patches"
    )
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    print(machine().split(",")[0])
    heading(
        "stage",
        "seconds on one",
        "on two",
        "ratio",
        "single rounds",
        "unrelated halves",
        "share of their gain",
    )
    for stage in options.cases:
        rounds = [
            (
                seconds(stage, 1, options.config),
                seconds(stage, 2, options.config),
                seconds_apart(stage, options.config),
            )
            for _ in range(options.rounds)
        ]
        one, two, apart = map(statistics.median, zip(*rounds, strict=True))
        ratios = sorted(a / b for a, b, _ in rounds)
        row(
            stage,
            one,
            two,
            one / two,
            f"{ratios[0]:.2f} to {ratios[-1]:.2f}",
            one / apart,
            f"{apart / two:.0%}",
        )


if __name__ == "__main__":
    main()
