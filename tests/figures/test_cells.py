"""The figure of the cells, and the animation."""

import numpy as np
import pytest
from PIL import Image, ImageSequence

import hspinn_lightning as hs
from hspinn_lightning.errors import InputError
from hspinn_lightning.figures.animation import write_animation
from hspinn_lightning.figures.cells import cell_figure
from hspinn_lightning.loss.approximation import Approximation

UNIT = [0, 1]
SQUARE = {"x": UNIT, "y": UNIT}
COOLING = SQUARE | {"t": UNIT}, ["u_t = laplace(u)/20"], ["u_n = 0 on boundary", "u = cos(pi*x) on t = 0"]


def solved(train, pde, **settings):
    return train(pde, **settings).model.run.best


def sizes(axes):
    return axes.images[0].get_array().filled(np.nan)


def test_cells_on_a_line_shrink_toward_a_layer(train):
    pde = hs.PDE({"x": UNIT}, ["u_x = 1e-3*u_xx + 1"], ["u = 0 on boundary"])
    [axes] = cell_figure(solved(train, pde)).axes
    x, lengths = axes.lines[0].get_data()
    assert (x[0], x[-1], lengths[::2].sum()) == pytest.approx((0, 1, 1))
    assert lengths[-1] < lengths[0] / 8


def test_the_windows_of_an_ode_cover_its_span(train):
    run = train(hs.PDE({"t": [0, 9]}, ["u_t = -u"], ["u = 1 on t = 9"]))
    figure = cell_figure(run.model.run.best)
    t, lengths = figure.axes[0].lines[0].get_data()
    assert (t[0], t[-1], lengths[::2].sum()) == pytest.approx((0, 9, 9))
    assert figure.get_suptitle() == f"{run.summary['patches']['windows']} windows"


def test_a_hole_is_blank(train):
    hole = {"shapes": {"d": "disk([0.3, 0.6], 0.2)"}, "region": "box - d"}
    pde = hs.PDE(SQUARE, ["laplace(u) = 0"], ["u = x on box", "u_n = 0 on d"], **hole)
    blank = np.isnan(sizes(cell_figure(solved(train, pde, patches={"steps": 1})).axes[0]))
    assert blank.mean() == pytest.approx(np.pi * 0.2**2, rel=0.01)
    assert np.argwhere(blank).mean(axis=0) / len(blank) == pytest.approx([0.6, 0.3], abs=0.01)


def test_a_march_is_drawn_up_to_the_time_reached(train):
    pde = hs.PDE({"x": UNIT, "t": UNIT}, ["u_t = u_xx/20"], COOLING[2])
    run = train(pde, patches={"steps": 2})
    drawn = np.isfinite(sizes(cell_figure(run.model.run.best).axes[0]))
    assert 0 < drawn.mean() == pytest.approx(run.summary["patches"]["time"], abs=0.01) != 1
    assert drawn[:, 0].all()


def test_a_cube_is_cut_in_three_planes(train):
    pde = hs.PDE(SQUARE | {"z": UNIT}, ["laplace(u) = 0"], ["u = x on boundary"])
    *panels, _ = cell_figure(solved(train, pde, patches={"steps": 1})).axes
    assert [axes.get_title() for axes in panels] == ["z = 0.25", "z = 0.5", "z = 0.75"]
    assert all(np.isfinite(sizes(axes)).all() for axes in panels)


def test_an_animation_fades_as_the_plate_cools_and_is_blank_beyond_the_time_reached(train, tmp_path):
    def frames(**settings):
        solution = solved(train, hs.PDE(*COOLING), **settings)
        assert cell_figure(solution).axes[0].get_title() == "t = 0"
        write_animation(solution, tmp_path / "new" / "u.gif", 3)
        with Image.open(tmp_path / "new" / "u.gif") as gif:
            pixels = np.array([each.convert("RGB") for each in ImageSequence.Iterator(gif)], dtype=float)
        rows, columns = (slice(n // 4, 2 * n // 3) for n in pixels.shape[1:3])
        return pixels[:, rows, columns, 1].std(axis=(1, 2))

    first, second, third = frames(tolerance=1e-5)
    assert first > 1.1 * second > 1.2 * third > 10
    assert frames(patches={"steps": 1}) == pytest.approx([first, 0, 0], rel=0.05)


def test_what_cannot_be_drawn_is_refused(train, tmp_path):
    plate = solved(train, hs.PDE(*COOLING), patches={"steps": 1})
    rod = solved(train, hs.PDE({"x": UNIT, "t": UNIT}, ["u_t = u_xx"], COOLING[2]), patches={"steps": 1})
    (tmp_path / "file").touch()
    for solution, name, count, cause in [
        (rod, "u.gif", 3, "needs two space coordinates and t.*has x, t"),
        (plate, "u.gif", 1, "2 to 1,000 frames"),
        (plate, "file/u.gif", 2, "cannot be written"),
    ]:
        with pytest.raises(InputError, match=cause):
            write_animation(solution, tmp_path / name, count)
    assert not list(tmp_path.glob("*.gif"))
    with pytest.raises(InputError, match="without patches"):
        cell_figure(Approximation.untrained(rod.formulation))
