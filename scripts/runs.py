"""What the benchmark scripts share: a training in a process of its own, its figures, and their table."""

import json
import math
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parents[1]


def command(*arguments: str, checkout: Path = ROOT) -> str:
    """What `python -m hspinn_lightning ARGUMENTS` prints, with the package of that checkout."""
    return subprocess.run(
        [sys.executable, "-P", "-m", "hspinn_lightning", *arguments],
        env=os.environ | {"PYTHONPATH": str(checkout.resolve())},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ).stdout


def fit(*arguments: str, folder: Path, checkout: Path = ROOT) -> tuple[Path, dict]:
    """Run `fit ARGUMENTS` under `folder`. Returns the run and its summary."""
    plain = ["--trainer.default_root_dir", str(folder), "--trainer.enable_progress_bar", "false"]
    said = command("fit", *arguments, *plain, checkout=checkout)
    # A run that fails to converge is a result too, so the summary decides and not the exit status.
    if not (named := re.search("checkpoints are in (.+)", said)):
        raise SystemExit(f"error: `fit {' '.join(arguments)}` left no summary. It said:\n{said}")
    run = Path(named[1])
    return run, json.loads((run / "summary.json").read_text(encoding="utf-8"))


def worst(errors) -> float:
    """The largest of the fields' errors. NaN if there is none, or if one could not be measured."""
    errors = [math.nan if each is None else each for each in errors]
    return math.nan if any(map(math.isnan, errors)) else max(errors, default=math.nan)


def final_error(summary: dict) -> float:
    return worst(each["rel_l2"] for each in summary["errors"].values())


def seconds_to(error: float, summary: dict) -> float:
    """When every field was first seen within `error`, or NaN."""
    curve = [(entry["seconds"], worst(entry["errors"].values())) for entry in summary["history"]]
    curve.append((summary["train_seconds"], final_error(summary)))
    return next((seconds for seconds, reached in curve if reached <= error), math.nan)


def heading(*names: str) -> None:
    """Begin a Markdown table."""
    print()
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells: object) -> None:
    print("|", " | ".join(map(_text, cells)), "|", flush=True)


def _text(cell: object) -> str:
    if cell is None or isinstance(cell, float) and math.isnan(cell):
        return "-"
    if isinstance(cell, float):
        return f"{cell:.1e}" if 0 < abs(cell) < 1e-2 else f"{cell:,.0f}" if cell >= 100 else f"{cell:.3g}"
    return str(cell)


def machine() -> str:
    """The processor, the number of threads and the version of torch."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor() or platform.machine()
    return f"{processor}, threads: {torch.get_num_threads()}, torch {torch.__version__}"
