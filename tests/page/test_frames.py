"""The sampling and the compression, on formulas."""

import numpy as np
import pytest

from hspinn_lightning.page import frames as sampling
from hspinn_lightning.page.frames import Frames, knots
from hspinn_lightning.page.low_rank import LowRank
from hspinn_lightning.page.subject import Ruler, Subject

X, Y = Ruler("x", 0, 1, is_space=True), Ruler("y", 0, 1, is_space=True)


def sampled(formula, names, axes, shape):
    sliders = [Ruler(name, 0, 1) for name in names]
    return Frames(Subject(lambda at: {"u": formula(**at)}, {"u": "region"}, sliders, [], names, axes, shape))


def compared(frames):
    """At random shares: the largest error of the values, and the share of pixels on the wrong side."""
    shares = np.random.default_rng(1).random((20, len(frames.subject.sliders)))
    true = np.stack([frames.subject.values(each, *np.indices(frames.subject.shape))["u"] for each in shares])
    values, outline = (np.tensordot(frames.weights(shares), frames.surpluses(key), 1) for key in frames.keys)
    return np.nanmax(np.abs(values - true)), np.mean((outline >= 0) != np.isfinite(true))


def test_a_hole_moves_and_grows_between_the_frames(monkeypatch):
    def around_a_hole(x, y, a, b):
        radius = np.hypot(x - 0.35 - 0.3 * a, y - 0.5) / (0.15 + 0.1 * b)
        return np.where(radius >= 1, 1 / radius, np.nan)

    monkeypatch.setattr(sampling, "MOST_FRAMES", 200)
    error, astray = compared(sampled(around_a_hole, ["a", "b"], [X, Y], (48, 48)))
    assert error < 0.025
    assert astray * 48**2 < 0.02 * 60  # a 50th of a pixel, along an outline of about 60


def test_a_wall_moves_up_to_the_edge_of_the_picture():
    axes = [Ruler("x", 0, 1, is_space=True, moves=(False, True)), Y]
    frames = sampled(lambda x, y, a: np.where(x <= (1 + a) / 2, x + y, np.nan), ["a"], axes, (8, 40))
    error, astray = compared(frames)
    assert error < 1e-3 and astray < 2e-3 and len(frames.knots) <= 33


def test_many_sliders_get_frames_as_far_as_they_matter():
    frames = sampled(
        lambda x, a, b, c, **idle: np.sin(9 * a + x) + (b - 0.5) * (c - 0.5), "abcdef", [X], (1, 8)
    )
    assert compared(frames)[0] < 1e-4
    assert frames.steps(0) >= 32 and max(map(frames.steps, range(1, 6))) <= 8


@pytest.mark.parametrize(("characters", "tolerance"), [(1e6, 2e-4), (8e3, 2e-2)])
def test_the_compression_gives_up_digits_to_fit(characters, tolerance):
    frames = sampled(lambda x, a: 300 + np.tanh(20 * (x - a)), ["a"], [X], (1, 200))
    weights = frames.weights(knots()[frames.knots])
    rank = LowRank.of(frames.surpluses(("values", "u")), weights, 1e-5, characters, 1e6)
    assert rank.length <= characters
    found = rank.at(frames.weights(np.array([[0.3]]))[0], np.zeros(200), np.arange(200.0))
    assert found[0, 0] == pytest.approx(
        300 + np.tanh(20 * ((np.arange(200) + 0.5) / 200 - 0.3)), abs=tolerance
    )
