import io

import numpy as np
import pytest

from hspinn_lightning.figures.outline import region_figure
from hspinn_lightning.loss.formulation import Formulation, FormulationSettings
from hspinn_lightning.problem.problem import Problem

pytestmark = pytest.mark.filterwarnings("error")


def draw(**spec):
    figure = region_figure(Formulation(Problem.from_spec(spec), FormulationSettings()))
    figure.savefig(io.BytesIO(), dpi=20)
    return figure


def clouds(figure, axes):
    """Each name of the legend with the points that have its colour."""
    [legend] = figure.legends
    drawn = {line.get_color(): line.get_xydata().T for line in axes.lines}
    pairs = zip(legend.texts, legend.legend_handles, strict=True)
    return {text.get_text(): drawn[handle.get_color()] for text, handle in pairs}


def test_each_condition_has_its_colour_and_its_place():
    figure = draw(
        domain={"x": [0, 2], "y": [0, 1]},
        shapes={"pin": "disk([1, 0.5], 0.25)"},
        region="box - pin",
        equations=["laplace(u) = 0"],
        conditions=["u = 1 on y = 0", {"_$pin$": "u_n = 1 on pin"}, "periodic in x", "u_n = 0 on rest"],
    )
    found = clouds(figure, figure.axes[0])
    assert set(found["dirichlet_1 (exact)"][1]) == {0}
    assert set(found["periodic_3 (exact)"][0]) == {0, 2}
    assert set(found["neumann_4 (loss term)"][1]) == {1}
    np.testing.assert_allclose(np.hypot(*(found[r"_\$pin\$ (loss term)"] - [[1], [0.5]])), 0.25)
    assert np.hypot(*(found["equations"] - [[1], [0.5]])).min() > 0.25


def test_conditions_on_one_end_of_a_line_do_not_hide_each_other():
    [axes] = draw(
        domain={"t": [1, 2]}, equations=["u_tt = -u"], conditions=["u = 0 on t = 1", "u_t = 1 on t = 1"]
    ).axes
    assert [set(map(tuple, line.get_xydata())) for line in axes.lines[1:]] == [{(1, 1)}, {(1, 2)}]
    assert axes.get_yticklabels()[2].get_text() == "initial_2 (loss term)"


def test_five_dimensions_are_projected_so_that_each_face_shows():
    figure = draw(
        domain=dict.fromkeys("abcde", [0, 1]), equations=["laplace(u) = 1"], conditions=["u = 0 on e = 1"]
    )
    assert [axes.get_xlabel() + axes.get_ylabel() for axes in figure.axes[1:]] == ["ab", "cd", "ae"]
    assert set(clouds(figure, figure.axes[3])["dirichlet_1 (exact)"][1]) == {1}
