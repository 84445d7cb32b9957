"""Signals and `max_time` inside a step and inside the estimate, and the work that takes the clock's place."""

import itertools
import json
import math
import signal
import time

import pytest

import hspinn_lightning as hs
from hspinn_lightning.callbacks import checkpoints
from hspinn_lightning.cli.main import main
from hspinn_lightning.files.checkpoint import read_checkpoint
from hspinn_lightning.loss.objective import Objective
from hspinn_lightning.optim.team import Stopped, Team
from hspinn_lightning.run import estimator

NETWORK = {"network": {"width": 5, "depth": 1}, "tolerance": 0}
STEPS = NETWORK | {"adam": {"steps": 2}, "lbfgs": {"steps": 4}, "gauss_newton": {"steps": 4}}
TWO_RANKS = """
import signal, lightning, hspinn_lightning as hs
from hspinn_lightning.callbacks import ending
from hspinn_lightning.loss.objective import Objective

def linearise(self, x):
    if trainer.global_step == 2 and self.team.rank == 1:
        signal.raise_signal(signal.SIGTERM)
    return usual(self, x)

usual, Objective.linearise, ending.write_figures = Objective.linearise, linearise, lambda *_: None
found = []
for devices, strategy in (2, "ddp_fork"), (1, "auto"):
    model = hs.HSPINN(network={"width": 5}, adam={"steps": 1}, gauss_newton={"steps": 4}, estimate=False)
    limit = {"max_steps": 2} if devices == 1 else {}
    trainer = lightning.Trainer(accelerator="cpu", devices=devices, strategy=strategy, **limit)
    trainer.fit(model, hs.Poisson(sampling={"interior": 64}))
    work = [stage.work for stage in model.run.stages.values()]
    found.append((model.progress.stopped_by, model.progress.step, work))
assert found[0] == ("sigterm", *found[1][1:]), found
"""


def problem():
    sampling = {"method": "residual", "interior": 40}
    return hs.PDE({"x": [0, 1]}, ["-u_xx = exp(x) - u^2"], ["u = 0 on boundary"], sampling=sampling)


def before(monkeypatch, owner, name, action):
    """Call `action` with the positional arguments of each call of a function."""
    usual = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given, **named: (action(*given), usual(*given, **named))[1])


def interrupt(*_):
    signal.raise_signal(signal.SIGINT)


def run_out_of_time(*arguments):
    arguments[-1].team.alarm.deadline = -math.inf


def timeless(summary):
    if isinstance(summary, dict):
        return {key: timeless(value) for key, value in summary.items() if not key.endswith("seconds")}
    return list(map(timeless, summary)) if isinstance(summary, list) else summary


def test_a_poll_acts_only_where_the_alarm_is_heeded_and_alone_only_in_a_team_of_one():
    alone, shared = Team(), Team(0, 2)
    alone.alarm.signal = shared.alarm.signal = signal.SIGINT
    alone.poll()
    with shared.alarm.heeded():
        shared.poll_alone()
    for poll in alone.poll, alone.poll_alone:
        with pytest.raises(Stopped), alone.alarm.heeded():
            poll()
    assert not alone.alarm.is_heeded


@pytest.mark.parametrize(("method", "call", "step"), [("value_and_gradient", 0, 2), ("linearise", 1, 7)])
def test_a_step_that_a_signal_cuts_short_does_not_count_and_changes_no_bit(train, method, call, step):
    calls = itertools.count()
    with pytest.MonkeyPatch.context() as patch:
        before(patch, Objective, method, lambda *_: next(calls) == call and interrupt())
        cut = train(problem(), **STEPS)
    assert (cut.summary["stopped_by"], sum(cut.summary["steps"].values())) == ("interrupt", step)
    assert read_checkpoint(cut.last)["global_step"] == step
    resumed, whole = train(problem(), resume=cut.last, **STEPS), train(problem(), **STEPS)
    assert timeless(resumed.summary) == timeless(whole.summary)
    works = [[stage.work for stage in run.model.run.stages.values()] for run in (resumed, whole)]
    assert works[0] == works[1] and all(works[0][:3])


def test_a_signal_to_one_rank_ends_the_step_on_all_which_count_the_work_of_one(python):
    python("-c", TWO_RANKS).finish()


@pytest.mark.parametrize(
    ("action", "cause"), [(interrupt, "the run was interrupted"), (run_out_of_time, "max_time was reached")]
)
def test_an_estimate_is_cut_short_and_can_be_made_later(train, monkeypatch, action, cause):
    with monkeypatch.context() as patch:
        before(patch, estimator, "estimate_error", action)
        run = train(problem(), estimate=True, **STEPS)
    assert (run.summary["stopped_by"], run.summary["estimated_errors"]) == ("steps", None)
    assert cause in " ".join(run.summary["notices"])
    assert run.model.run.estimator.made().errors


def test_no_estimate_begins_after_max_time(train, monkeypatch):
    before(monkeypatch, estimator, "estimate_error", lambda *_: pytest.fail("it began"))
    summary = train(problem(), {"max_time": {"microseconds": 1}}, estimate=True, **STEPS).summary
    assert summary["stopped_by"] == "max_time" and "max_time was reached" in " ".join(summary["notices"])


def test_an_estimate_that_accuracy_asked_for_is_made_up_for_after_resuming(train, monkeypatch):
    with monkeypatch.context() as patch:
        before(patch, estimator, "estimate_error", interrupt)
        cut = train(problem(), accuracy=1e-4)
    assert cut.summary["stopped_by"] == "interrupt"
    resumed, whole = train(problem(), resume=cut.last, accuracy=1e-4), train(problem(), accuracy=1e-4)
    assert resumed.summary["stopped_by"] == "accuracy" and resumed.summary["steps"] == whole.summary["steps"]


def test_the_summary_is_there_before_the_estimate_begins(train, tmp_path, monkeypatch):
    def look(*_):
        seen.append(json.loads(next(tmp_path.rglob("summary.json")).read_text()))

    seen = []
    before(monkeypatch, estimator, "estimate_error", look)
    final, [early] = train(problem(), estimate=True, **STEPS).summary, seen
    assert early.keys() == final.keys() and early["residuals"] == final["residuals"]
    assert early["estimated_errors"] is None and "not finished its estimate" in " ".join(early["notices"])
    assert final["estimated_errors"] and not final["notices"]


@pytest.mark.parametrize("settings", [{}, STEPS], ids=["patches", "network"])
def test_a_slow_machine_gives_the_same_allowance_and_summary(train, monkeypatch, settings):
    allowed, ticks = [], itertools.count()
    before(monkeypatch, estimator, "estimate_error", lambda *arguments: allowed.append(arguments[-1].left))
    quick = train(problem(), estimate=True, **settings).summary
    monkeypatch.setattr(time, "perf_counter", lambda: 100.0 * next(ticks))
    monkeypatch.setattr(checkpoints, "SECONDS", 0)  # and so it saves after every step
    slow = train(problem(), estimate=True, **settings).summary
    assert slow["train_seconds"] > 100 and timeless(slow) == timeless(quick) and allowed[0] == allowed[1]


def test_the_estimate_gets_half_the_work_of_the_stages_and_the_memory(train, monkeypatch):
    given = []
    monkeypatch.setattr(estimator, "LEAST_WORK", 0)
    before(
        monkeypatch, estimator, "estimate_error", lambda *each: given.append((each[-1].left, each[-1].memory))
    )
    run = train(problem(), estimate=True, memory=1.5, **STEPS).model.run
    assert given == [(sum(stage.work for stage in run.stages.values()) / 2, 1.5)]


@pytest.mark.parametrize("memory", ["0", "-1", ".nan", "lots"])
def test_a_memory_that_is_none_is_refused(memory, capsys):
    assert main(["check", "--data=Poisson", f"--model.memory={memory}"]) == 2
    assert "model.memory" in capsys.readouterr().err
