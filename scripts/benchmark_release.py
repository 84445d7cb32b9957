"""The shipped problems of up to three coordinates, against a checkout of an earlier release.

Each version runs its own config. The mark is twice the release's final error, and a time is the first check
that meets it. This version also runs with looser tolerances, and the quickest run that gets there counts.
The release's summaries are kept in a file and used again, so make that file on the same machine.
"""

import argparse
import json
import math
import tempfile
from pathlib import Path

import numpy as np
from references import references
from runs import ROOT, final_error, fit, heading, machine, row, seconds_to

EXAMPLES = (
    "allen_cahn burgers_shock cavity find_diffusivity four_holes helmholtz inclusion poisson_dirichlet wave"
)
CONFIGS = {name: f"configs/{name}.yaml" for name in ("poisson", "burgers", "convection")} | {
    name: f"configs/examples/{name}.yaml" for name in EXAMPLES.split()
}


def summary_of(name: str, checkout: Path, data: Path | None, *settings: str) -> dict:
    with tempfile.TemporaryDirectory() as scratch:
        arguments = ["--config", str(checkout / CONFIGS[name]), "--trainer.accelerator=cpu", *settings]
        for table in references(name, data):
            file, columns = Path(scratch, "reference.csv"), np.column_stack(list(table.values()))
            np.savetxt(file, columns, delimiter=",", header=",".join(table), comments="")
            arguments.append(f"--data.reference={file}")
        arguments += ["--model.estimate=false"] * (checkout == ROOT)  # it is no part of the time
        return fit(*arguments, folder=Path(scratch), checkout=checkout)[1]


def compare(name: str, old: dict, data: Path | None) -> None:
    mark, new = 2 * final_error(old), summary_of(name, ROOT, data)
    then, now, chosen = seconds_to(mark, old), seconds_to(mark, new), "its own"
    for digits in range(max(2, round(-math.log10(mark)) - 3), 13) if mark > 0 else ():
        seconds = seconds_to(mark, summary_of(name, ROOT, data, f"--model.tolerance=1e-{digits}"))
        if not math.isnan(seconds):
            now, chosen = (now, chosen) if now <= seconds else (seconds, f"1e-{digits}")
            break
    ends = (f"{final_error(each):.1e} in {each['train_seconds']:.3g} s" for each in (old, new))
    row(name, *ends, then, now, chosen, then / now)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, help="the folder of the checkout")
    parser.add_argument("--cases", nargs="+", choices=CONFIGS, default=list(CONFIGS))
    parser.add_argument("--data", type=Path, help="the folder of public reference solutions")
    parser.add_argument("--kept", type=Path, default=Path("lightning_logs/benchmarks/release.json"))
    parser.add_argument("--release-only", action="store_true", help="only fill the file of --kept")
    options = parser.parse_args()
    print(machine(), flush=True)
    kept = json.loads(options.kept.read_text(encoding="utf-8")) if options.kept.exists() else {}
    for name in options.cases:
        if name not in kept or not kept[name]["errors"]:
            kept[name] = summary_of(name, options.release, options.data)
            options.kept.parent.mkdir(parents=True, exist_ok=True)
            options.kept.write_text(json.dumps(kept), encoding="utf-8")
            print(f"{name}: the release ends at {final_error(kept[name]):.1e}", flush=True)
    if not options.release_only:
        times = "the release to the mark (s)", "now (s)", "at the tolerance", "times as fast"
        heading("problem", "the release ends at", "now ends at", *times)
        for name in options.cases:
            compare(name, kept[name], options.data)


if __name__ == "__main__":
    main()
