"""The whole command with no settings, beside a checkout of an earlier release: error, time and memory.

Times are those of the processor, which a busy machine changes less than the clock's. Each run is kept in the
folder --kept and is not made again, so the work can be done in pieces. Delete a run's file to repeat it.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from references import references
from runs import ROOT, final_error, heading, machine, row, worst


def measure(config: Path, checkout: Path, data: Path | None) -> dict:
    """The summary of `fit`, with the processor's seconds and the peak memory of its process."""
    with tempfile.TemporaryDirectory() as scratch:
        arguments = [
            f"--config={config}",
            f"--trainer.default_root_dir={scratch}",
            "--trainer.accelerator=cpu",
        ]
        for table in references(config.stem, data)[:1] if ROOT in config.parents else ():
            file, columns = Path(scratch, "reference.csv"), np.column_stack(list(table.values()))
            np.savetxt(file, columns, delimiter=",", header=",".join(table), comments="")
            arguments.append(f"--data.reference={file}")
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "hspinn_lightning", "fit", *arguments],
            env=os.environ | {"PYTHONPATH": str(checkout.resolve())},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        usage = os.wait4(process.pid, 0)[2]
        if not (summaries := list(Path(scratch).rglob("summary.json"))):
            raise SystemExit(f"error: {config} left no summary with {checkout}. Run it to see why.")
        summary = json.loads(summaries[0].read_text(encoding="utf-8"))
    return summary | {"seconds": usage.ru_utime + usage.ru_stime, "gigabytes": usage.ru_maxrss * 1024 / 1e9}


def kept(config: Path, version: str, checkout: Path, options: argparse.Namespace) -> dict:
    file = options.kept / version / f"{config.parent.name}-{config.stem}.json"
    if not file.exists():
        summary = measure(config, checkout, options.data)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(summary), encoding="utf-8")
    return json.loads(file.read_text(encoding="utf-8"))


def figures(summary: dict) -> tuple:
    estimated = worst(each["rel_l2"] for each in (summary["estimated_errors"] or {}).values())
    return final_error(summary), estimated, summary["converged"], summary["seconds"], summary["gigabytes"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, help="the folder of the checkout")
    parser.add_argument("configs", type=Path, nargs="+")
    parser.add_argument("--data", type=Path, help="the folder of public reference solutions")
    parser.add_argument("--kept", type=Path, default=Path("lightning_logs/benchmarks"))
    parser.add_argument("--versions", nargs="+", choices=("release", "now"), default=("release", "now"))
    options = parser.parse_args()
    print(machine(), flush=True)
    checkouts, columns = {"release": options.release, "now": ROOT}, ("estimate", "converged", "seconds", "GB")
    heading("problem", *(each for name in options.versions for each in (f"{name}: error", *columns)), "time")
    for config in map(Path.resolve, options.configs):
        runs = [kept(config, version, checkouts[version], options) for version in options.versions]
        ratio = runs[-1]["seconds"] / runs[0]["seconds"]
        row(f"{config.parent.name}/{config.stem}", *(cell for run in runs for cell in figures(run)), ratio)


if __name__ == "__main__":
    main()
