"""A further stage, added as docs/contributing.md says."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import hspinn_lightning as hs
from hspinn_lightning.callbacks.bar import StageBar
from hspinn_lightning.figures.history import error_figure
from hspinn_lightning.run.stage import Stage
from hspinn_lightning.stages.sequence import STAGES


@dataclass
class ShiftSettings:
    steps: int | None = None


class Shift(Stage):
    """Leaves the weights alone, and adds to the last bias an offset that it holds itself."""

    name, label, Settings = "shift", "Shifting", ShiftSettings
    offset = 0.0

    def step(self, draw, move):
        return {"value": move(self.solve)}

    def solve(self):
        self.offset += 0.25
        return 1.0

    def accept(self, residual):
        return True

    def extend(self, solution, *_):
        x = solution.x.clone()
        x[solution.network.size - 1] += self.offset
        return replace(solution, x=x)

    def scalars(self):
        return {"offset": self.offset} if self.done else {}

    def reason_to_end(self):
        return super().reason_to_end() or ("far" if self.offset >= 0.75 else None)

    def explain(self, reason):
        return f"the offset reached {self.offset}"

    def state_dict(self):
        return {"offset": self.offset}


@pytest.fixture
def fit(train, tmp_path):
    def fit(pde, steps, resume=None, max_steps=-1, **settings):
        model = hs.HSPINN(**settings)
        model.settings["shift"] = {"steps": steps}  # what an argument of HSPINN would do
        trainer = Trainer(
            accelerator="cpu", default_root_dir=tmp_path, max_steps=max_steps, callbacks=[StageBar()]
        )
        trainer.fit(model, pde, ckpt_path=resume)
        return model, Path(trainer.log_dir)

    STAGES.append(Shift)
    yield fit
    STAGES.remove(Shift)


def test_it_trains_reports_resumes_and_is_part_of_the_solution(fit, capsys):
    pde, small = hs.PDE({"t": [0, 1]}, ["u_t = 1 - u"], ["u = 0 on t = 0"]), {"network": {"width": 4}}
    model, first = fit(pde, 9, max_steps=3, adam={"steps": 2, "lr": 0}, **small)
    unit, untrained = model.run.formulation.scales["u"].amplitude, model.run.formulation.scales["u"].offset
    model, folder = fit(pde, 9, first / "checkpoints/last.ckpt", **small)
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["stopped_by"], summary["shift"], summary["best_step"]) == ("far", {"offset": 0.75}, 5)
    assert summary["steps"]["shift"] == 3 and model.trainer.global_step == 5
    assert model(t=0.5)["u"] == hs.load(folder)(t=0.5)["u"] == pytest.approx(untrained + 0.75 * unit)
    assert hs.load(folder / "checkpoints/last.ckpt")(t=0.5)["u"] == pytest.approx(untrained + 0.75 * unit)
    assert "because the offset reached 0.75, after" in capsys.readouterr().out
    assert [each.value for each in EventAccumulator(str(folder)).Reload().Scalars("offset")] == [0.5, 0.75]
    assert "Shifting" in [text.get_text() for text in error_figure(summary["history"]).axes[0].texts]


@pytest.mark.parametrize("steps", [None, 1])
def test_an_older_checkpoint_takes_it_only_when_asked(fit, steps):
    path = Path(__file__).parents[1] / "runs/format_1.ckpt"
    stored = torch.load(path, weights_only=True)["hspinn"]
    model, _ = fit(hs.PDE(**stored["problem"], sampling=stored["sampling"]), steps, path)
    assert model.progress.done == {
        "adam": 3,
        "lbfgs": 3,
        "gauss_newton": 4,
        "patches": 0,
        "members": 0,
        "shift": steps or 0,
    }
