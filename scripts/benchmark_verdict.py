"""The estimated error beside the true one, in whole runs and in runs cut short in each stage.

Each run is appended to --results as a line of JSON, and the table is made of all the lines there. So the work
can be done in pieces, with --only and --cuts. A later line replaces an earlier one for the same run.
"""

import argparse
import json
import math
from contextlib import chdir
from pathlib import Path
from unittest import mock

import numpy as np
from quiet import train
from references import references
from runs import ROOT, heading, machine, row, worst

import hspinn_lightning as hs
from hspinn_lightning.estimate.probes import field_range
from hspinn_lightning.estimate.true_errors import known_values
from hspinn_lightning.estimate.verdict import judge
from hspinn_lightning.files.configs import read_config

CUTS = {
    "whole": {},
    "adam": {"adam": {"steps": 300}, "network": {"width": 24, "depth": 3}},
    "lbfgs": {"adam": {"steps": 50}, "lbfgs": {"steps": 300}, "network": {"width": 24, "depth": 3}},
    "gauss_newton": {"gauss_newton": {"steps": 24}},
    "patches": {"patches": {"steps": 2}},
    "loose": {"tolerance": 1e-4},  # a march that is cut short has no last time, so end it early this way
    "accuracy": {"accuracy": 1e-3},
    "network": {"gauss_newton": {"steps": 300}},  # an attempt at a wrong answer that is called converged
}
FLOOR = 1e-11
REFERENCE_ERRORS = {
    **{"voids": 3e-3, "tiles": 2e-4, "pipes": 2e-4, "weld": 1e-5, "clamped_plate": 1e-5},
    **{"four_holes": 3e-5, "cavity": 1e-4},
}
"""Errors below a reference's own count as that."""


def measure(config: Path, cut: str, options: argparse.Namespace) -> dict | None:
    """One run's line. None if the problem has no known answer, or if the stage cannot serve it."""
    settings = read_config(config)
    data, given = settings["data"], settings.get("model", {})
    with chdir(config.parent):
        pde = (
            getattr(hs, data["class_path"])(**data.get("init_args", {}))
            if "class_path" in data
            else hs.PDE(**data)
        )
    tables = [points | {name: values} for name, (points, values) in known_values(pde.problem).items()]
    tables = tables or references(config.stem, options.data)
    if not tables and not options.all:
        return None
    try:
        with mock.patch("hspinn_lightning.callbacks.ending.write_figures"):
            run = train(hs.HSPINN(**given | CUTS[cut]), pde, max_time=options.max_time).run
    except hs.InputError as error:
        print(f"{config.stem}, {cut}: {error}")
        return None
    estimate, solution = run.estimator.made(), hs.Solution(run.best)
    verdict = judge(run.best, estimate, run.settings["accuracy"], run.stage.findings)
    true: dict[str, float] = {}
    relative = []
    for table in tables:
        values = solution(**{x: table[x] for x in pde.problem.inputs})
        for name in values.keys() & table.keys():
            inside = solution.contains(**{x: table[x] for x in pde.problem.inputs})
            gaps = (values[name] - table[name])[inside]
            relative.append(float(np.linalg.norm(gaps) / np.linalg.norm(table[name][inside])))
            size = field_range(table[name], run.formulation.scales[name].amplitude)
            true[name] = float(np.maximum(true.get(name, 0), np.sqrt(np.mean(gaps**2)) / size))
    return {
        "problem": f"{config.parent.name}/{config.stem}",
        "cut": cut,
        "true": float(np.max(list(true.values()))) if true else math.nan,
        "rel_l2": worst(relative),
        "estimated": verdict.errors and max(verdict.errors[f]["rel_range"] for f in true or verdict.errors),
        "converged": verdict.converged,
        "stopped_by": run.progress.stopped_by,
        "train_seconds": run.progress.seconds,
        "estimate_seconds": estimate.seconds,
        "reason": estimate.reason,
    }


def ratio(line: dict) -> float:
    """The estimated error over the true one."""
    floor = REFERENCE_ERRORS.get(Path(line["problem"]).name, FLOOR)
    return math.nan if line["estimated"] is None else max(line["estimated"], floor) / max(line["true"], floor)


def short(error: float | None) -> str:
    return "-" if not error or math.isnan(error) else f"{error:.1e}".replace("e-0", "e-").replace("e+00", "")


def cell(line: dict | None) -> str:
    """The true and the estimated error, and the verdict."""
    return f"{short(line['true'])}, {short(line['estimated'])}{' ✓' * line['converged']}" if line else ""


def seconds(line: dict | None) -> str:
    return (
        " + ".join(f"{float(f'{line[key]:.2g}'):g}" for key in ("train_seconds", "estimate_seconds"))
        if line
        else ""
    )


def report(runs: dict[tuple[str, str], dict]) -> None:
    problems, lines, timed = sorted({name for name, _ in runs}), list(runs.values()), ("whole", "accuracy")
    cuts = [cut for cut in CUTS if cut not in timed and any(cut == each for _, each in runs)]
    heading("problem", "relative L2", "whole", "seconds", "accuracy", "seconds")
    for name in problems:
        shown = [show(runs.get((name, cut))) for cut in timed for show in (cell, seconds)]
        row(name, short(runs.get((name, "whole"), {}).get("rel_l2")), *shown)
    heading("problem", *cuts)
    for name in problems:
        if any(cells := [cell(runs.get((name, cut))) for cut in cuts]):
            row(name, *cells)
    ratios = [each for each in map(ratio, lines) if not math.isnan(each)]
    whole = [line for line in lines if line["cut"] == "whole"]
    slow = [line for line in lines if line["estimate_seconds"] > max(5, line["train_seconds"])]
    estimated = [line for line in whole if line["estimated"] is not None]
    wrong = [line for line in lines if line["converged"] and line["true"] > 0.01]
    print(
        f"\nTrue error above 3 times the estimate: {sum(each < 1 / 3 for each in ratios)} of {len(ratios)}",
        f"Estimate above 10 times the true error: {sum(each > 10 for each in ratios)} of {len(ratios)}",
        f"Whole runs with an estimate: {len(estimated)} of {len(whole)}",
        f"Converged with an error above 1%: {len(wrong)}",
        f"Estimates slower than both the training and 5 s: {len(slow)} of {len(lines)}",
        sep="\n",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add(
        "--problems", type=Path, nargs="*", default=[], help="folders of further configs, beside the examples"
    )
    add("--data", type=Path, help="the folder of public reference solutions")
    add(
        "--only",
        nargs="*",
        help="such as examples/wave; with none, nothing is run and the tables are printed",
    )
    add("--cuts", nargs="+", choices=CUTS, default=list(CUTS)[:7])
    add("--all", action="store_true", help="run the problems that have no known answer too")
    add("--max_time", default="00:00:15:00", help="of each run (default: %(default)s)")
    add("--results", type=Path, default=Path("verdicts.jsonl"))
    options = parser.parse_args()
    folders = [ROOT / "configs" / each for each in ("", "examples", "benchmarks")] + options.problems
    every = [config.resolve() for folder in folders for config in sorted(folder.glob("*.yaml"))]
    configs = {f"{config.parent.name}/{config.stem}": config for config in every}
    if unknown := set(options.only or ()) - configs.keys():
        parser.error(f"--only: there is no config named {', '.join(sorted(unknown))}")
    print(machine())
    options.results.touch()
    for name in configs if options.only is None else options.only:
        for cut in options.cuts:
            if line := measure(configs[name], cut, options):
                print(json.dumps(line), flush=True)
                with options.results.open("a", encoding="utf-8") as file:
                    print(json.dumps(line), file=file)
    lines = map(json.loads, options.results.read_text(encoding="utf-8").splitlines())
    report({(line["problem"], line["cut"]): line for line in lines})


if __name__ == "__main__":
    main()
