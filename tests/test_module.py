from contextlib import ExitStack

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import hspinn_lightning as hs
from hspinn_lightning.callbacks import ending, report

FEW = {"interior": 128}
SMALL = {"network": {"width": 8, "depth": 2}, "gauss_newton": {"steps": 12}}


def test_tensorboard_gets_every_term_weight_error_and_figure(train, monkeypatch):
    monkeypatch.setattr(ending, "write_figures", report.write_figures)
    run = train(hs.Poisson(sampling=FEW), **SMALL)
    tags = EventAccumulator(str(run.folder)).Reload().Tags()
    terms = {
        f"{kind}/{term}" for kind in ("loss", "weight", "residual") for term in ("equation_1", "neumann_3")
    }
    errors = {"error/u/rel_l2", "error/u/rel_linf", "condition_error/dirichlet", "condition_error/neumann"}
    assert set(tags["scalars"]) >= {"stage", "residual/total", *terms, *errors}
    assert (
        set(tags["images"])
        == {path.stem for path in run.folder.glob("*.png")}
        == {"solution", "errors", "weights"}
    )


def test_a_solution_takes_numbers_arrays_and_tensors(train):
    run = train(hs.Burgers(sampling=FEW), **SMALL)
    solution, x = hs.load(run.folder), np.linspace(0, 1, 5)
    assert solution(x=x, t=[[0.0], [1.0]])["u"] == pytest.approx(
        1 + np.sin(np.pi * x) * [[1], [1 / np.e]], abs=1e-3
    )
    assert np.isnan(solution(x=1.5, t=0)["u"])
    assert solution(x=[], t=0)["u"].shape == (0,)
    tensor = torch.tensor(x, requires_grad=True)
    solution(x=tensor, t=0.5)["u"].sum().backward()
    assert solution.evaluate("nu*u_x", x=x, t=0.5) == pytest.approx(0.01 * tensor.grad.numpy(), abs=1e-14)
    with pytest.raises(hs.InputError, match="No value is given for t"):
        solution(x=x)
    (tested,) = run.trainer.test(run.model, hs.Burgers(), verbose=False)
    assert tested["error/u/rel_l2"] == pytest.approx(run.summary["errors"]["u"]["rel_l2"])


def test_a_users_own_module_trains_loads_and_tests(train):
    def network():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(2, 10), nn.Tanh(), nn.Dropout(), nn.Linear(10, 1))

    run = train(hs.Burgers(sampling=FEW), network=network(), adam={"steps": 10}, lbfgs={"steps": 100})
    assert hs.load(run.folder, network=network())(x=0.5, t=0)["u"] == pytest.approx(2, abs=1e-2)
    (tested,) = run.trainer.test(
        hs.HSPINN(network=network()), hs.Burgers(), ckpt_path=run.last, verbose=False
    )
    assert tested["residual/equation_1"] < 0.05
    with pytest.raises(hs.InputError, match="module of your own"):
        hs.load(run.folder)
    with pytest.raises(hs.InputError, match=r"must map \(points, 2\) to \(points, 1\)"):
        train(hs.Burgers(), network=nn.Linear(3, 1), adam={"steps": 1})
    with pytest.raises(hs.InputError, match="needs the built-in network"):
        train(hs.Burgers(), network=network(), gauss_newton={"steps": 1})


def test_adam_gets_fresh_points_and_lbfgs_one_batch_until_it_is_refreshed(train):
    drawn = []
    watch = LambdaCallback(
        on_train_batch_end=lambda trainer, model, *_: drawn.append(model.progress.drawn_at)
    )
    train(
        hs.Burgers(sampling=FEW),
        {"callbacks": [watch]},
        network={"width": 4},
        adam={"steps": 3},
        lbfgs={"steps": 5, "refresh": 3},
    )
    assert drawn == [0, 1, 2, 3, 3, 3, 6, 6]


def test_no_tensor_of_a_step_comes_from_the_default_device(train, monkeypatch):
    """With meta as the default, a tensor that did not take its device from the weights has no values."""
    stages = {"adam": {"steps": 2}, "lbfgs": {"steps": 2}, "gauss_newton": {"steps": 4}}
    expected = train(hs.Poisson(sampling=FEW), network={"width": 4}, **stages).model.weights
    default = torch.device("meta")
    monkeypatch.setattr(hs.HSPINN, "log", lambda *_, **__: None)  # Lightning's own uses the default
    with ExitStack() as stack:
        switch = LambdaCallback(
            on_train_batch_start=lambda trainer, *_: trainer.global_step and stack.enter_context(default),
            on_train_batch_end=lambda *_: stack.close(),
        )
        run = train(hs.Poisson(sampling=FEW), {"callbacks": [switch]}, network={"width": 4}, **stages)
    assert torch.equal(run.model.weights, expected)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"dtype": "float16"}, "lose all their digits"),
        ({"trainer": {"precision": "bf16-mixed"}}, "lose all their digits"),
        ({"trainer": {"max_steps": 0}}, "trainer.max_steps: '0' would neither train"),
        ({"adam": {"step": 3}}, "Did you mean 'steps'"),
        ({"lbfgs": {"steps": -1}}, "model.lbfgs.steps: '-1'"),
        ({"frame": {"x": 3}}, "periodic in x"),
        ({"weighting": "Gradientnorm"}, "Did you mean 'GradientNorm'"),
    ],
)
def test_bad_settings_say_what_to_do(train, settings, words):
    with pytest.raises(hs.InputError, match=words):
        train(hs.Burgers(), **settings)
