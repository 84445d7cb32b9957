"""Hard against soft, the five weighting rules and the travelling frame, on the paper's problems."""

import argparse

from quiet import train
from runs import machine

import hspinn_lightning as hs

RULES = ("GradientNorm", "InverseShare", "MagnitudeSoftmax", "SelfAdaptive", "Fixed")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400, help="of Adam, and of L-BFGS")
    parser.add_argument("--points", type=int, default=512)
    options = parser.parse_args()
    variants = {f"hard, {rule}": {"weighting": rule} for rule in RULES}
    variants["soft, GradientNorm"] = {"constraints": "soft", "weighting": "GradientNorm"}
    variants["hard, GradientNorm, no frame"] = {"weighting": "GradientNorm", "frame": None}
    print(machine(), "\n\n| | Poisson | Burgers | convection |\n|---|---|---|---|")
    for name, variant in variants.items():
        cells = []
        for problem, own in (hs.Poisson, {}), (hs.Burgers, {}), (hs.Convection, {"frame": {"x": 30}}):
            if "frame" in variant and not own:
                cells.append("")
                continue
            stage = {"steps": options.steps}
            model = hs.HSPINN(adam=stage, lbfgs=stage, **own | variant)
            run = train(model, problem(sampling={"interior": options.points})).run
            cells.append(f"{run.errors.of_fields(run.best.network, run.best.x)['u']['rel_l2']:.1e}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
