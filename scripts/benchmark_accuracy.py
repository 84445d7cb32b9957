"""The error, time, verdict, estimate and cells of whole runs, for some configs or folders of them."""

import argparse
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import yaml
from references import COMPUTED, computed, errors, references
from runs import fit, heading, machine, row, worst

import hspinn_lightning as hs
from hspinn_lightning.files.configs import read_config

# By a config's name: the cavity at Re = 1000 (Botella and Peyret), and Schäfer and Turek's case 2D-1.
PUBLISHED = {
    "fast_cavity": {"least u": -0.388570, "largest v": 0.376945, "least v": -0.527077},
    "cylinder_drag": {"drag": 5.57953523, "lift": 0.01061895, "pressure_difference": 0.11752017},
}


def remarks(name: str, run: Path, summary: dict) -> Iterator[str]:
    values = summary["unknowns"] | {
        key: each["value"] for key, each in (summary.get("quantities") or {}).items()
    }
    if name == "fast_cavity":
        solution, line = hs.load(run), np.linspace(0, 1, 20_001)
        u, v = solution(x=0.5, y=line)["u"], solution(x=line, y=0.5)["v"]
        values |= {"least u": u.min(), "largest v": v.max(), "least v": v.min()}
    for key, value in values.items():
        known = PUBLISHED.get(name, {}).get(key)
        if value is not None:
            yield f"{key} = {value:.8g}" + (f" (off by {abs(value / known - 1):.1e})" if known else "")
    if name in COMPUTED:
        yield f"reference good to {computed(name)[1]:.0e}"
    yield from (f"{kind} error {error:.0e}" for kind, error in summary["condition_errors"].items() if error)


def measure(config: Path, seed: int, options: argparse.Namespace) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as scratch:
        given = config
        if options.defaults:
            given = Path(scratch, config.name)
            given.write_text(yaml.safe_dump({"data": read_config(config)["data"]}, sort_keys=False))
        more = ["--config", options.second] if options.second else []
        more += [f"--trainer.max_time={{seconds: {options.seconds}}}"] if options.seconds else []
        try:
            run, summary = fit(
                "--config", str(given), *more, f"--seed_everything={seed}", folder=options.output
            )
        except SystemExit as failure:  # the other problems are still worth running
            row(config.stem, *[None] * 8, f"no summary: {str(failure).strip().splitlines()[-1]}")
            return np.nan, np.nan
    found = [each["rel_l2"] for each in summary["errors"].values()]
    for table in references(config.stem, options.data):
        found += [relative for relative, _ in errors(hs.load(run), table).values()]
    patches = summary.get("patches", {})
    row(
        config.stem,
        worst(found),
        worst(each and each["rel_l2"] for each in (summary.get("estimated_errors") or {}).values()),
        summary["train_seconds"],
        summary["estimate_seconds"],
        f"{'yes' if summary['converged'] else 'no'} ({summary['stopped_by']})",
        patches.get("cells"),
        patches.get("windows"),
        run.name,
        "; ".join(remarks(config.stem, run, summary)),
    )
    return worst(found), summary["train_seconds"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="+", type=Path, help="configs, or folders of them")
    parser.add_argument("--cases", nargs="+", help="only the configs of these names")
    parser.add_argument("--data", type=Path, help="the folder of public reference solutions")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--seconds", type=int, help="a limit on each run")
    parser.add_argument("--second", help="a second config for every run, such as configs/paper/spinn.yaml")
    parser.add_argument("--defaults", action="store_true", help="leave out `model` and `trainer`")
    parser.add_argument("--output", type=Path, default=Path(), help="where lightning_logs is made")
    options = parser.parse_args()
    configs = [each for path in options.configs for each in sorted(path.glob("*.yaml")) or [path]]
    if missing := set(options.cases or ()) - {config.stem for config in configs}:
        parser.error(f"--cases: there is no config named {min(missing)}")
    print(machine())
    heading(
        "problem",
        "error",
        "estimate",
        "seconds",
        "its seconds",
        "converged",
        "cells",
        "windows",
        "run",
        "remarks",
    )
    for config in (each for each in configs if not options.cases or each.stem in options.cases):
        results = [measure(config, seed, options) for seed in range(options.seeds)]
        if options.seeds > 1:
            error, seconds = map(statistics.median, zip(*results, strict=True))
            row(f"{config.stem}, median", error, None, seconds, *[None] * 6)


if __name__ == "__main__":
    main()
