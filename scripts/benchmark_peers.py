"""Time to a given error beside other solvers. They come with `pip install -e '.[benchmarks]'`.

A case runs our two solvers and then the peer, on the CPU in float64, with the threads that
OMP_NUM_THREADS allows. Neither clock counts imports or stating the problem. The peer's stops
while its error is measured; ours runs on. `plot` draws the cases that have been saved.
"""

import argparse
import json
import os
import tempfile
from collections.abc import Callable
from dataclasses import asdict, dataclass
from importlib import import_module, metadata
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from peers.measure import Curve, Reference, Run, shock, sines, time_to
from runs import ROOT, fit, machine

import hspinn_lightning as hs

PICTURE = ROOT / "docs/images/error_against_time.png"
SOLVERS = {"our spectral elements": [], "our network": ["--model.network.depth=4"]}
"""Any setting of the network chooses Gauss–Newton on it. This one is its default."""


@dataclass(frozen=True)
class Case:
    """A problem: our config under configs/, and the function under peers/ that solves it."""

    title: str
    config: str
    package: str
    module: str
    function: str
    table: Callable[[Path | None], Reference] | None = None  # without one, u = sin(πx) sin(πy)


CASES = {
    "deepxde-poisson": Case("Poisson, mixed conditions", "poisson.yaml", "deepxde", "deepxde", "poisson"),
    "deepxde-shock": Case(
        "Burgers' shock", "examples/burgers_shock.yaml", "deepxde", "deepxde", "shock", shock
    ),
    "scimba": Case(
        "Poisson, Dirichlet data", "examples/poisson_dirichlet.yaml", "scimba", "scimba", "poisson"
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=[*CASES, "plot"])
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="holds raissi/burgers_shock.mat")
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("lightning_logs/benchmarks"),
        metavar="FOLDER",
        help="where the curves are saved (default: %(default)s)",
    )
    parser.add_argument("--quick", action="store_true", help="a few steps only, saved apart in quick/")
    options = parser.parse_args()
    output = options.output / "quick" if options.quick else options.output
    if options.case == "plot":
        plot(output, output / PICTURE.name if options.quick else PICTURE)
        return
    os.environ.update(DDE_BACKEND="pytorch", CUDA_VISIBLE_DEVICES="")
    output.mkdir(parents=True, exist_ok=True)
    result = compare(CASES[options.case], options.data, options.quick)
    (output / f"{options.case}.json").write_text(json.dumps(result), encoding="utf-8")
    for name, curve in result["ours"].items():
        report(name, curve, result["peers"])


def compare(case: Case, data: Path | None, quick: bool) -> dict:
    reference = case.table(data) if case.table else sines()
    try:
        version = metadata.version(case.package)
    except metadata.PackageNotFoundError:
        raise SystemExit(f"error: {case.package} is missing. Run pip install -e '.[benchmarks]'.") from None
    peer: Callable[[Reference, bool], list[Run]] = getattr(
        import_module(f"peers.{case.module}"), case.function
    )
    setting = f"{machine()}, lightning {metadata.version('lightning')}, {case.package} {version}"
    print(f"{case.title}\n{setting}", flush=True)
    ours = {name: solve(case, settings, reference, quick) for name, settings in SOLVERS.items()}
    runs = [asdict(run) for run in peer(reference, quick)]
    return {"title": case.title, "machine": setting, "ours": ours, "peers": runs}


def solve(case: Case, settings: list[str], reference: Reference, quick: bool) -> Curve:
    """Our curve as the run reports it, and its answer's error as a peer's is measured."""
    arguments = ["--config", str(ROOT / "configs" / case.config), "--trainer.accelerator", "cpu", *settings]
    arguments += ["--trainer.max_time", "00:00:00:02" if quick else "00:00:01:00"]
    with tempfile.TemporaryDirectory() as scratch:
        if case.table:
            table = Path(scratch, "reference.csv")
            reference.write(table)
            arguments += ["--data.reference", str(table)]
        folder, summary = fit(*arguments, folder=Path(scratch))
        solution = hs.load(folder)
    error = reference.error(
        lambda points: solution(**dict(zip(reference.coordinates, points.T, strict=True)))["u"]
    )
    # The curve is the run's own measurement, and counts only if that agrees with the peers' yardstick.
    reported = summary["errors"]["u"]["rel_l2"]
    if not np.isclose(error, reported, rtol=0.01, atol=1e-14):
        raise SystemExit(
            f"error: the run reports an error of {reported:.3e}, but its answer has {error:.3e}."
        )
    curve = [(entry["seconds"], entry["errors"]["u"]) for entry in summary["history"] if entry["seconds"] > 0]
    return [*curve, (summary["train_seconds"], error)]


def report(solver: str, ours: Curve, peers: list[dict]) -> None:
    """For each run of the peer: how much sooner we reach its final error than it ends, and than it does."""
    print(f"\n{solver}: ends at {ours[-1][1]:.1e} after {ours[-1][0]:.1f} s\n")
    row = "{:<48}{:>9}{:>10}{:>11}{:>13}{:>11}{:>13}".format
    print(row("peer", "error", "ends (s)", "first (s)", "ours (s)", "ends/ours", "first/ours"))
    for run in peers:
        end, error = run["curve"][-1]
        first, reached = time_to(error, run["curve"]) or end, time_to(error, ours)
        cells = [f"{value:.3g}" for value in (reached, end / reached, first / reached)] if reached else None
        name = f"{run['solver']} ({run['settings']})"
        print(row(name, f"{error:.1e}", f"{end:.3g}", f"{first:.3g}", *(cells or ["not reached", "-", "-"])))


def plot(folder: Path, picture: Path) -> None:
    files = [file for name in CASES if (file := folder / f"{name}.json").is_file()]
    if not files:
        raise SystemExit(f"error: {folder} holds no results. Run a case first, or name them with --output.")
    figure = Figure(figsize=(4.5 * len(files), 3.6), layout="constrained")
    for number, file in enumerate(files, 1):
        result = json.loads(file.read_text(encoding="utf-8"))
        axes = figure.add_subplot(1, len(files), number)
        curves = result["ours"] | {run["solver"]: run["curve"] for run in result["peers"]}
        for label, curve in curves.items():
            seconds, errors = np.array(curve, dtype=float).T
            axes.loglog(seconds, errors, ".-" if len(curve) < 10 else "-", label=label)
        axes.set(title=result["title"], xlabel="seconds", ylabel="relative L2 error")
        axes.grid(alpha=0.3)
        axes.legend(loc="lower right", fontsize="x-small")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=110)
    print(picture)


if __name__ == "__main__":
    main()
