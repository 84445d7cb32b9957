"""The estimate against the true error, for each way in which it is made."""

import numpy as np
import pytest
import torch

import hspinn_lightning as hs
from hspinn_lightning.callbacks.ending import Ending
from hspinn_lightning.elements.indicators import Indicators
from hspinn_lightning.elements.tree import trees
from hspinn_lightning.estimate import second_network
from hspinn_lightning.estimate.allowance import Allowance
from hspinn_lightning.estimate.comparison import solve_work, space_of
from hspinn_lightning.estimate.estimate import estimate_error
from hspinn_lightning.fitting.choice import form_of
from hspinn_lightning.fitting.refit import Refit
from hspinn_lightning.run import estimator
from hspinn_lightning.solvers import refinement
from hspinn_lightning.solvers.replay import Replay

LINE, SQUARE, FEW = {"x": [0, 1]}, {"x": [0, 1], "y": [0, 1]}, {"interior": 128}
SMALL = {"network": {"width": 8, "depth": 2}}
WAVY = {"equations": ["-u_xx = 3600*sin(60*x)"], "conditions": ["u = 0 on x = 0", "u = sin(60) on x = 1"]}


def wavy():
    return hs.PDE(LINE, **WAVY, exact={"u": "sin(60*x)"})


def decay(**more):
    conditions = ["u = 0 on boundary", "u = sin(pi*x) on t = 0"]
    exact = {"u": "exp(-t)*sin(pi*x)"}
    return hs.PDE(LINE | {"t": [0, 1]}, ["pi^2*u_t = u_xx"], conditions, exact=exact, sampling=FEW, **more)


def ratio(summary, field="u"):
    assert summary["estimated_errors"], summary["notices"]
    return summary["estimated_errors"][field]["rel_range"] / summary["errors"][field]["rel_range"]


def test_the_error_of_coarse_patches_is_found_point_by_point_and_stored(train):
    run = train(wavy(), estimate=True, patches={"steps": 1})
    assert run.summary["errors"]["u"]["rel_range"] > 1e-6
    assert 0.9 < ratio(run.summary) < 1.6
    solution, x = hs.load(run.folder), np.linspace(0, 1, 201)
    assert solution._estimator.known(best=False)
    true = np.abs(solution(x=x)["u"] - np.sin(60 * x))
    assert np.abs(solution.error(x=x)["u"] - true).max() < 0.6 * true.max()
    assert np.isnan(solution.error(x=2)["u"])
    assert isinstance(solution.error(x=torch.tensor([0.5]))["u"], torch.Tensor)


def test_a_peak_in_small_cells_is_not_missed(train):
    """At the inner corner the error is large over less area than one of the even points stands for."""
    corner = "((x^2 + y^2)^(1/3))*sin(2/3*(atan2(x - y, -x - y) + 3*pi/4))"
    pde = hs.PDE(
        {"x": [-1, 1], "y": [-1, 1]},
        ["laplace(u) = 0"],
        ["u = 0 on notch", f"u = {corner} on rest"],
        shapes={"notch": "rectangle([0, 0], [1, 1])"},
        region="box - notch",
    )
    solution = hs.load(train(pde, estimate=True, patches={"steps": 3}).folder)
    x, y = -np.geomspace(1e-4, 0.1, 100), -np.geomspace(1e-4, 0.1, 100)
    true = np.abs(solution(x=x, y=y)["u"] - (x**2 + y**2) ** (1 / 3)).max()
    assert 1 / 3 < solution._estimator.known(best=False).errors["u"]["max_abs"] / true < 3


def test_the_noise_of_readings_counts_in_the_estimate_and_in_the_verdict(train, capsys):
    def fit(noise):
        x = np.linspace(0, 1, 60)
        readings = {"x": x, "u": 2 * x + np.random.default_rng(1).normal(0, noise, 60)}
        conditions = ["u = 0 on x = 0", "u = g on x = 1"]
        pde = hs.PDE(LINE, ["u_xx = 0"], conditions, unknowns={"g": 1}, observations=readings)
        return train(pde, estimate=True).summary

    for noise, converged in (0.01, True), (0.4, False):
        summary = fit(noise)  # u = g x has the error sd(g)/√3 = noise/√60, and the range 2
        assert summary["estimated_errors"]["u"]["rel_range"] == pytest.approx(noise / 60**0.5 / 2, rel=0.3)
        assert summary["converged"] == converged
    assert "the noise of the readings leaves u uncertain" in capsys.readouterr().out


def test_a_fit_has_an_estimate_even_if_a_higher_degree_leaves_more_of_the_residual(train, monkeypatch):
    def rising(self, newton):
        return Indicators(np.full(len(self.space.mesh), 1e-9 * 2.0**self.space.degree), 0.0)

    monkeypatch.setattr(Refit, "judge", rising)
    x = np.linspace(0, 1, 60)
    readings = {"x": x, "u": np.sin(60 * x) + np.random.default_rng(1).normal(0, 0.01, 60)}
    given = WAVY | {"equations": ["-u_xx = q*sin(60*x)"], "unknowns": {"q": 3000}}
    pde = hs.PDE(LINE, **given, observations=readings, exact={"u": "sin(60*x)"})
    assert ratio(train(pde, estimate=True, patches={"steps": 2}).summary) > 1 / 3


def test_a_checkpoint_without_an_estimate_makes_one_when_asked(train):
    run = train(wavy(), patches={"steps": 1})
    assert run.summary["estimated_errors"] is None
    largest = hs.load(run.last).error(x=np.linspace(0, 1, 1001))["u"].max()
    assert largest == pytest.approx(run.summary["errors"]["u"]["max_abs"], rel=0.6)


def test_an_error_is_carried_through_the_windows(train):
    """The orbit is unstable, so the error at the end is many times what any one window commits."""
    pde = hs.PDE(
        {"t": [0, 12]},
        ["u_t = u - sin(8*t) + 8*cos(8*t)"],
        ["u = 0 on t = 0"],
        exact={"u": "sin(8*t)"},
    )
    summary = train(pde, estimate=True, tolerance=1).summary
    assert summary["patches"]["windows"] > 3
    assert summary["errors"]["u"]["rel_range"] > 1e-9
    assert 0.7 < ratio(summary) < 1.5


def test_a_ripple_that_the_windows_damp_counts_as_error(train):
    modes = "sin(pi*x)*cos(pi*t) + 1e-4*sin(7*pi*x)*cos(7*pi*t)"
    conditions = ["u = 0 on boundary", "u = sin(pi*x) + 1e-4*sin(7*pi*x) on t = 0", "u_t = 0 on t = 0"]
    pde = hs.PDE(LINE | {"t": [0, 10]}, ["u_tt = u_xx"], conditions, exact={"u": modes})
    summary = train(pde, accuracy=1e-3).summary
    assert summary["errors"]["u"]["rel_range"] > 1e-5
    assert 0.8 < ratio(summary) < 1.5


def test_an_error_in_short_windows_is_not_missed(train):
    """The rise takes a millionth of the span, so none of the even points lies in it."""
    pde = hs.PDE({"t": [0, 1000]}, ["u_t = 1000*(1 - u^2)"], ["u = 0 on t = 0"])
    run, t = train(pde, accuracy=1e-3), np.geomspace(1e-6, 1000, 2000)
    true = np.abs(hs.load(run.folder)(t=t)["u"] - np.tanh(1000 * t)).max()
    assert true > 1e-11
    assert 1 / 3 < run.summary["estimated_errors"]["u"]["max_abs"] / true < 3


def test_a_march_of_waves_is_not_compared_with_an_unstable_one(train):
    start = "u = (sin(pi*x) + sin(2*pi*x)/2)*sin(pi*y) on t = 0"
    exact = "(sin(pi*x)*cos(sqrt(2)*pi*t) + sin(2*pi*x)*cos(sqrt(5)*pi*t)/2)*sin(pi*y)"
    conditions = ["u = 0 on boundary", start, "u_t = 0 on t = 0"]
    pde = hs.PDE(SQUARE | {"t": [0, 4]}, ["u_tt = laplace(u)"], conditions, exact={"u": exact})
    assert 0.5 < ratio(train(pde, estimate=True).summary) < 5


def test_an_error_of_a_network_that_oscillates_quickly_in_time_is_found(train):
    """The ripple solves the equation, so only the initial rate shows it."""
    conditions = ["u = 1 on t = 0", "u_t = 0 on t = 0"]
    pde = hs.PDE({"t": [0, 1]}, ["u_tt = 160000*(1 - u)"], conditions, exact={"u": "1"})
    wrong = {"lifting": {"u": "1 + 1e-6*sin(400*t)"}, "adam": {"steps": 1, "lr": 0}, **SMALL}
    assert 0.8 < ratio(train(pde, estimate=True, **wrong).summary) < 1.5


def test_a_lower_degree_serves_where_a_higher_one_cannot_be_afforded(train):
    run = train(wavy(), patches={"steps": 1})
    solution, true = run.model.run.best, run.summary["errors"]["u"]["rel_range"]
    own = space_of(
        solution, form_of(solution.formulation), trees(solution.network.patchwork)[0], Allowance(0)
    )
    for work, by in (0, -2), (solve_work(own), -1), (1e11, 2):
        estimate = estimate_error(solution, 1.0, torch.ones(1), lambda _: None, Allowance(work))
        assert estimate.pairs[0].other.network.patchwork.degree == own.degree + by
        assert 1 / 3 < estimate.seen / true < 10


def test_the_round_before_serves_where_rounds_gain_little_and_nothing_finer_can_be_afforded(
    train, monkeypatch
):
    monkeypatch.setattr(estimator, "LEAST_WORK", 0)
    monkeypatch.setattr(estimator, "SHARE", 0)
    monkeypatch.setattr(refinement, "grading", lambda *_: (2.0, 0))
    pde = hs.PDE(LINE, ["u_x = 1.5*sqrt(x)"], ["u = 0 on x = 0"], exact={"u": "x^1.5"})
    before = train(pde, patches={"steps": 3})
    for resume in None, before.last:
        run = train(pde, estimate=True, patches={"steps": 4}, resume=resume)
        other = run.model.run.estimator.known().pairs[0].other
        assert torch.equal(other.network.patchwork.weights, before.model.run.best.network.patchwork.weights)
        assert 1 / 3 < ratio(run.summary) < 10


def test_the_second_march_halves_a_window_that_fails(train, monkeypatch):
    whole, solve = train(decay(), estimate=True, tolerance=1e-4).summary, Replay._solve
    monkeypatch.setattr(
        Replay,
        "_solve",
        lambda self, newton: solve(self, newton) if newton.operator.window.length < 0.1 else "failed",
    )
    run = train(decay(), estimate=True, tolerance=1e-4)
    times = run.model.run.estimator.known().pairs[0].other.network.patchwork.times
    assert times.diff().max() < 0.1 and times[-1] == 1
    assert ratio(run.summary) == pytest.approx(ratio(whole), rel=0.5)


@pytest.mark.parametrize(
    "settings",
    [{}, {"constraints": "soft"}, {"dtype": "float32", "regulariser": 1e-3, "initial": "hard"}],
    ids=["marched", "soft", "paper"],
)
def test_the_error_of_a_network_is_found(train, settings):
    assert (
        0.8
        < ratio(train(decay(), estimate=True, gauss_newton={"steps": 8}, **SMALL, **settings).summary)
        < 1.5
    )


def test_a_family_is_judged_by_some_members(train):
    pde = hs.PDE(
        LINE,
        ["u_xx = k^2*u"],
        ["u = 1 on x = 0", "u = exp(k) on x = 1"],
        parameters={"k": [1, 2]},
        sampling=FEW,
    )
    solution = hs.load(train(pde, estimate=True, gauss_newton={"steps": 4}, **SMALL).folder)
    x = np.linspace(0, 1, 101)
    for k in 1, 1.5, 2:
        true = np.abs(solution(x=x, k=k)["u"] - np.exp(k * x))
        assert solution.error(x=x, k=k)["u"] == pytest.approx(true, abs=0.1 * true.max())


def test_above_three_coordinates_a_second_network_learns_the_error(train, monkeypatch):
    monkeypatch.setattr(second_network, "WIDTHS", (12,))
    monkeypatch.setattr(second_network, "MOST_STEPS", 6)
    bump = "sin(pi*a)*sin(pi*b)*sin(pi*c)*sin(pi*d)"
    pde = hs.PDE(
        dict.fromkeys("abcd", (0, 1)),
        [f"-laplace(u) = 4*pi^2*{bump}"],
        ["u = 0 on boundary"],
        exact={"u": bump},
    )
    run = train(pde, estimate=True, network={"width": 4, "depth": 1}, gauss_newton={"steps": 3})
    assert 0.7 < ratio(run.summary) < 3
    assert hs.load(run.folder).error(a=0.5, b=0.5, c=0.5, d=0.5)["u"] > 0


def test_a_small_residual_with_a_large_error_is_not_converged(train):
    """Near a resonance, a whole mode leaves next to no residual."""
    equation = "u_xx + (pi^2 - 1e-3)*u = -(3*pi^2 + 1e-3)*sin(2*pi*x)"
    pde = hs.PDE(LINE, [equation], ["u = 0 on boundary"], exact={"u": "sin(2*pi*x)"})
    wrong = {"lifting": {"u": "sin(2*pi*x) + 0.2*sin(pi*x)"}, "adam": {"steps": 1, "lr": 0}, **SMALL}
    assert train(pde, **wrong).summary["converged"]
    summary = train(pde, estimate=True, **wrong).summary
    assert not summary["converged"]
    assert ratio(summary) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("start", "gap", "most"), [(0, 1e-4, 1e-8), (10_000, 1, 1e-8)])
def test_rounding_that_an_enriched_space_shares_is_small_and_counted(train, start, gap, most):
    """A resonance magnifies it, and so does a region far from the origin."""
    u = f"sin(pi*(x - {start})) + sin(2*pi*(x - {start}))"
    equation = f"u_xx + (pi^2 - {gap})*u = diff({u}, x, x) + (pi^2 - {gap})*({u})"
    pde = hs.PDE({"x": [start, start + 1]}, [equation], ["u = 0 on boundary"], exact={"u": u})
    summary = train(pde, estimate=True, patches={"steps": 2}).summary
    assert summary["errors"]["u"]["rel_range"] < most
    assert 1 / 3 < ratio(summary) < 10


@pytest.mark.parametrize(
    "settings", [{}, {"gauss_newton": {"steps": 32}, **SMALL}], ids=["patches", "network"]
)
def test_accuracy_is_kept_and_ends_the_run_early(train, settings):
    def pde():
        return hs.PDE(
            LINE, ["u_xx = 400*u"], ["u = 1 on x = 0", "u = exp(-20) on x = 1"], exact={"u": "exp(-20*x)"}
        )

    summary = train(pde(), accuracy=1e-3, tolerance=0, **settings).summary
    assert (summary["stopped_by"], summary["converged"]) == ("accuracy", True)
    assert summary["errors"]["u"]["rel_range"] < 1e-3
    assert sum(summary["steps"].values()) < sum(
        train(pde(), tolerance=0, **settings).summary["steps"].values()
    )


def test_a_loose_tolerance_does_not_end_a_run_that_misses_its_accuracy(train):
    summary = train(decay(), accuracy=1e-5, tolerance=0.1, gauss_newton={"steps": 80}, **SMALL).summary
    assert summary["stopped_by"] == "accuracy"
    assert summary["errors"]["u"]["rel_range"] < 1e-5


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"accuracy": 0}, "model.accuracy: '0' must be a number"),
        ({"accuracy": 1e-3, "estimate": False}, "needs the estimate"),
        ({"estimate": "no"}, "true or false"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(hs.InputError, match=words):
        hs.HSPINN(**settings)


def test_no_estimate_is_made_beyond_its_allowance_or_after_a_signal(train, monkeypatch, capsys):
    run = train(wavy(), adam={"steps": 1}, **SMALL).model.run
    estimate = estimate_error(run.best, 1.0, run.priors(0), run.unpatchable, Allowance(1.0))
    assert estimate.errors is None and "too long" in estimate.reason
    monkeypatch.setattr(Ending, "on_train_batch_end", lambda self, *_: setattr(self._alarm, "signal", 2))
    summary = train(wavy(), {"max_steps": 1}, estimate=True, tolerance=0).summary
    assert (summary["estimated_errors"], summary["estimate_seconds"]) == (None, 0)
    assert "not estimated, since the run was interrupted" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("domain", "equation", "conditions", "words"),
    [
        (SQUARE, "laplace(u) = 1", ["u = 0 on x = 0 and y = 0 and y = 1"], "missing on all or part of x = 1"),
        (LINE, "u_xx + pi^2*u = sin(2*pi*x)", ["u = 0 on boundary"], "resonance"),
        (LINE | {"t": [0, 1]}, "u_t = u_xx", ["u = 0 on x = 0", "u = x on t = 0"], "part of x = 1"),
    ],
)
def test_what_is_left_open_is_named(train, capsys, domain, equation, conditions, words):
    summary = train(hs.PDE(domain, [equation], conditions), estimate=True, patches={"steps": 1}).summary
    assert (summary["undetermined"], summary["converged"]) == (["u"], False)
    message = capsys.readouterr().out.partition("NOT CONVERGED: the problem does not determine u")[2]
    assert message.count(words) == 1


def test_a_free_constant_stays_a_notice_and_an_unbalanced_source_is_no_success(train, capsys):
    balanced, unbalanced = (
        train(
            hs.PDE(LINE, [f"u_xx = {source}"], ["u_n = 0 on boundary"]), estimate=True, patches={"steps": 2}
        )
        for source in ("cos(pi*x)", "1")
    )
    assert (balanced.summary["converged"], balanced.summary["undetermined"]) == (True, [])
    assert balanced.summary["estimated_errors"]["u"]["rel_range"] < 1e-9
    assert not unbalanced.summary["converged"]
    first, second = (
        capsys.readouterr().out.partition("Converged: the estimated error")[2].split("NOT CONVERGED")
    )
    assert "fixed only up to a constant" in first
    assert "stayed large" in second
    assert "span of time" not in second


def test_the_error_of_a_march_in_a_plane_is_found(train):
    mode = "sin(2*pi*x)*sin(pi*y)"
    conditions = ["u = 0 on boundary", f"u = {mode} on t = 0"]
    pde = hs.PDE(
        SQUARE | {"t": [0, 1]}, ["pi^2*u_t = laplace(u)"], conditions, exact={"u": f"exp(-5*t)*{mode}"}
    )
    assert 0.7 < ratio(train(pde, estimate=True, tolerance=1e-7).summary) < 3


def test_the_error_of_a_users_own_network_is_found(train):
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))
    run = train(decay(), estimate=True, network=network, dtype="float32", adam={"steps": 2})
    assert 0.8 < ratio(run.summary) < 1.5
    assert hs.load(run.folder, network).error(x=0.5, t=1)["u"] > 0
