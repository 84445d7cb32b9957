"""The verdict beside the true error in runs cut short:

benchmark_verdict.py CONFIG ... [--data FOLDER]"""

import argparse
from contextlib import chdir
from pathlib import Path

from lightning.pytorch import Callback
from quiet import train
from references import Table, errors, references
from runs import machine

import hspinn_lightning as hs
from hspinn_lightning.assessment.true_errors import known_values
from hspinn_lightning.assessment.verdict import judge
from hspinn_lightning.files.configs import read_config

EVERY, LAST = 4, 100


class Judge(Callback):
    """What a run would say if it ended now, until it first says converged."""

    def __init__(self, tables: list[Table]) -> None:
        self.tables = tables
        self.seen: list[tuple[int, bool, float]] = []

    def on_train_batch_end(self, trainer, model, *_) -> None:
        if trainer.global_step % EVERY == 0:
            best = model.run.best
            error = max(e for table in self.tables for _, e in errors(hs.Solution(best), table).values())
            self.seen.append((trainer.global_step, judge(best).converged, error))
            trainer.should_stop |= self.seen[-1][1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="+", type=Path)
    parser.add_argument("--data", type=Path, help="the folder of public reference solutions")
    options = parser.parse_args()
    print(machine(), "\nEach cell: the step, and the root-mean-square error over the field's range.\n")
    print(
        "| problem | not converged: first cut | not converged: last cut | first converged |"
        "\n|---|---|---|---|"
    )
    for config in options.configs:
        data = read_config(config)["data"]
        with chdir(config.parent):
            pde = getattr(hs, data["class_path"])() if "class_path" in data else hs.PDE(**data)
        known = [points | {name: values} for name, (points, values) in known_values(pde.problem).items()]
        if tables := known + references(config.stem, options.data):
            train(hs.HSPINN(), pde, verdicts := Judge(tables), max_steps=LAST)
            refused, passed = (
                [f"{n}: {e:.1e}" for n, ok, e in verdicts.seen if ok == want] or ["–"]
                for want in (False, True)
            )
            print(f"| {config.stem} | {refused[0]} | {refused[-1]} | {passed[0]} |", flush=True)


if __name__ == "__main__":
    main()
