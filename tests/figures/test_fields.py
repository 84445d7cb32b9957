import io
from dataclasses import replace

import numpy as np
import pytest
import torch

from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.ansatz.networks import MLP
from hspinn_lightning.estimate.estimate import Estimate, Pair
from hspinn_lightning.figures.fields import solution_figure
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.formulation import Formulation, FormulationSettings
from hspinn_lightning.problem.problem import Problem

pytestmark = pytest.mark.filterwarnings("error")

PLATE = {"domain": {"x": [0, 2], "y": [0, 1]}, "equations": ["laplace(u) = 1"]}
DECAY = {"domain": {"t": [0, 2]}, "equations": ["u_t = -u"]}


def approximate(spec, size=0.5):
    model = Formulation(Problem.from_spec(spec), FormulationSettings(constraints="soft"))
    network = MLP(len(model.ansatz.features), len(model.problem.fields), 4, 1, "tanh")
    return Approximation(
        model, network, size * torch.from_numpy(np.random.default_rng(0).normal(size=network.size))
    )


def u(approximation, **inputs):
    columns = dict(zip(inputs, map(np.array, np.broadcast_arrays(*inputs.values())), strict=True))
    return approximation.arrays([symbol("u")], columns)[0]


def titles(figure):
    return [axes.get_title() for axes in figure.axes]


def pixels(axes):
    """The coordinates of each pixel's centre and its value, as flat arrays."""
    [image] = axes.images
    values, (left, right, bottom, top) = image.get_array().filled(np.nan), image.get_extent()
    rows, columns = (np.indices(values.shape).reshape(2, -1) + 0.5) / len(values)
    return left + columns * (right - left), bottom + rows * (top - bottom), values.ravel()


def test_maps_show_solution_exact_and_error_with_the_hole_blank():
    hole = {"shapes": {"hole": "disk([0.5, 0.4], 0.25)"}, "region": "box - hole", "exact": {"u": "x*y^2"}}
    approximation = approximate(PLATE | hole)
    figure = solution_figure(approximation)
    assert titles(figure) == ["u", "exact", "error"]
    x, y, _ = pixels(figure.axes[0])
    blank = np.where(np.hypot(x - 0.5, y - 0.4) < 0.25, np.nan, 0)
    solution, exact = u(approximation, x=x, y=y) + blank, x * y**2 + blank
    for axes, expected in zip(figure.axes, [solution, exact, abs(solution - exact)], strict=True):
        np.testing.assert_allclose(pixels(axes)[2], expected, atol=1e-12)
        assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_aspect()) == ("x", "y", 1)
    assert [axes.images[0].colorbar.ax.get_ylabel() for axes in figure.axes] == ["u", "u", "|u − exact|"]
    assert figure.axes[0].images[0].get_clim() == figure.axes[1].images[0].get_clim()


def test_without_a_reference_the_residual_is_shown_and_observations_are_marked():
    readings = {"x": [0.2, 0.7, 0.9], "t": [1, 3, 4], "u": [0.5, np.nan, 0.1]}
    spec = {"domain": {"x": [0, 1], "t": [0, 5]}, "equations": ["u_t = u_xx"], "observations": readings}
    approximation = approximate(spec)
    solution, residual = solution_figure(approximation).axes
    t, x, values = pixels(residual)
    np.testing.assert_allclose(values, approximation.residual({"x": x, "t": t}), atol=1e-12)
    assert (residual.get_xlabel(), residual.get_ylabel(), residual.get_aspect()) == ("t", "x", "auto")
    assert sorted(solution.collections[0].get_offsets().tolist()) == [[1, 0.2], [4, 0.9]]


def test_a_table_is_compared_at_its_own_rows_and_not_painted_far_from_them():
    x, y = np.random.default_rng(0).random((2, 300))  # the left half alone
    table = {"x": x, "y": y, "u": u(approximate(PLATE), x=x, y=y) + 0.125}
    figure = solution_figure(approximate(PLATE | {"reference": table}))
    x, _, errors = pixels(figure.axes[2])
    np.testing.assert_allclose(errors[np.isfinite(errors)], 0.125, atol=1e-12)
    assert np.isfinite(errors[x < 1]).mean() > 0.95
    assert np.isnan(errors[x > 1.2]).all()


def test_snapshots_move_to_the_times_that_a_table_has():
    table = {"x": [1, 1, 1, 1], "y": [0.2, 0.8, 0.2, 0.8], "t": [0.4, 0.4, 0.9, 0.9], "u": [1, 2, 3, 4]}
    spec = {
        "domain": {"x": [0, 2], "y": [0, 1], "t": [0, 1]},
        "equations": ["u_t = u_xx"],
        "reference": table,
    }
    approximation = approximate(spec)
    figure = solution_figure(approximation)
    assert titles(figure)[:3] == ["u, t = 0", "u, t = 0.4", "u, t = 0.9"]
    x, y, values = pixels(figure.axes[2])
    np.testing.assert_allclose(values, u(approximation, x=x, y=y, t=0.9), atol=1e-12)
    shown = [{value for value in pixels(axes)[2] if np.isfinite(value)} for axes in figure.axes[3:6]]
    assert shown == [set(), {1, 2}, {3, 4}]


def test_higher_dimensions_are_sliced():
    figure = solution_figure(approximate({"domain": dict.fromkeys("xyzw", [0, 4]), "equations": ["u_x = u"]}))
    assert titles(figure) == [f"{kind}, z = {k}, w = {k}" for kind in ("u", "residual") for k in (1, 2, 3)]


def test_a_family_of_curves_spans_a_wide_parameter_by_ratios():
    family = {"parameters": {"k": [1, 16]}, "equations": ["u_t = -k*u"], "exact": {"u": "exp(-k*t)"}}
    approximation = approximate(DECAY | family)
    solution, exact, _ = solution_figure(approximation).axes
    assert [text.get_text() for text in solution.get_legend().texts] == [f"k = {2**n}" for n in range(5)]
    for n, (line, truth) in enumerate(zip(solution.lines, exact.lines, strict=True)):
        t = line.get_xdata()
        np.testing.assert_allclose(line.get_ydata(), u(approximation, t=t, k=2.0**n), atol=1e-12)
        np.testing.assert_allclose(truth.get_ydata(), np.exp(-(2**n) * t), atol=1e-12)


def test_a_table_along_a_curve_stands_at_its_own_coordinates():
    table = {"t": [0.123, 1.5], "u": [3, 4]}
    [dots] = solution_figure(approximate(DECAY | {"reference": table})).axes[1].lines
    assert {(t, value) for t, value in dots.get_xydata() if np.isfinite(value)} == {(0.123, 3), (1.5, 4)}


@pytest.mark.parametrize("spec", [PLATE | {"exact": {"u": 293.15}}, DECAY], ids=["map", "curve"])
@pytest.mark.parametrize("size", [0, np.nan, 1e307])
def test_constant_and_broken_solutions_are_drawn_without_a_warning(spec, size):
    figure = solution_figure(approximate(spec, size))
    figure.savefig(io.BytesIO(), dpi=20)
    assert all(np.isfinite(image.get_clim()).all() for axes in figure.axes for image in axes.images)


def test_a_singular_corner_does_not_take_up_the_colour_scale():
    [image] = solution_figure(approximate(PLATE | {"exact": {"u": "1/(x^2 + y^2)"}})).axes[1].images
    assert image.get_clim()[1] < image.get_array().max() / 20
    assert image.colorbar.extend == "max"


def test_many_fields_are_cut_short_and_the_figure_says_so():
    fields = [f"c{k}" for k in range(20)]
    figure = solution_figure(
        approximate(DECAY | {"fields": fields, "equations": [f"{c}_t = 1" for c in fields]})
    )
    assert titles(figure) == [*fields[:18], "residual"]
    assert figure.get_suptitle() == "The first 18 of 20 fields"


def test_a_figure_shows_in_a_notebook_whatever_its_names():
    figure = solution_figure(approximate(DECAY | {"fields": ["温度"], "equations": ["温度_t = 1"]}))
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.canvas.manager is None  # pyplot holds no reference to it


def test_an_estimated_error_takes_the_place_of_the_residual():
    approximation = approximate(PLATE | {"conditions": ["u = 0 on boundary"]})
    richer = replace(approximation, x=approximation.x / 2)
    estimate = Estimate({"u": {}}, pairs=[Pair({}, approximation, richer, 2.0)])
    figure = solution_figure(approximation, estimate)
    assert titles(figure) == ["u", "estimated error"]
    x, y, values = pixels(figure.axes[1])
    np.testing.assert_allclose(values, 2 * abs(u(approximation, x=x, y=y) - u(richer, x=x, y=y)), atol=1e-12)
