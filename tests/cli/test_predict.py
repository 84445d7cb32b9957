import shlex
from pathlib import Path

import meshio
import numpy as np
import pytest
from PIL import Image

import hspinn_lightning as hs
from hspinn_lightning import predict
from hspinn_lightning.cli.main import main


@pytest.fixture(scope="module")
def solution(run):
    return hs.load(run)


def write(run, arguments):
    assert main(["predict", "--ckpt_path", str(run), *shlex.split(arguments)]) == 0


def test_points_keep_their_order_and_those_outside_are_marked(run, solution, capsys):
    Path("points.csv").write_text("Y (m);X (m)\n0,3;2\n0,5;1\n0,1;0,4\n0,5;2,5\n")
    write(run, "--points points.csv --at t=1/4 --column flux=-k*u_x -u --output out.csv")
    assert "2 lie outside" in capsys.readouterr().out
    heading, *rows = Path("out.csv").read_text().splitlines()
    assert heading == "x,y,t,u,flux,(-u),inside"
    x, y, t, u, flux, negated, inside = np.loadtxt(rows, delimiter=",").T
    assert (x.tolist(), inside.tolist()) == ([2, 1, 0.4, 2.5], [1, 0, 1, 0])
    np.testing.assert_allclose(u, [2.25, np.nan, solution(x=0.4, y=0.1, t=0.25)["u"], np.nan], rtol=1e-13)
    np.testing.assert_array_equal(negated, -u)
    before, after = solution(x=np.array([0.4 - 1e-6, 0.4 + 1e-6]), y=0.1, t=0.25)["u"]
    assert flux[2] == pytest.approx(-3 * (after - before) / 2e-6, rel=1e-7)


def test_a_grid_is_the_same_in_any_chunks(run, solution, monkeypatch):
    monkeypatch.setattr(predict, "_CHUNK", 16)
    write(run, "--grid t=2 5 y=7 --output out.npz")
    x, y, t = np.meshgrid(np.linspace(0, 2, 5), np.linspace(0, 1, 7), [0, 1], indexing="ij")
    with np.load("out.npz") as arrays:
        np.testing.assert_allclose(arrays["u"], solution(x=x, y=y, t=t)["u"], rtol=1e-13)
        np.testing.assert_array_equal(arrays["inside"], np.hypot(x - 1, y - 0.5) > 0.2)


def test_paraview_gets_a_file_for_each_time_with_the_hole_left_open(run, capsys):
    write(run, "--grid 5 t=3 --output out.vtu")
    assert "out.pvd" in capsys.readouterr().out
    mesh = meshio.read("out_0001.vtu")
    assert len(mesh.cells_dict["quad"]) == 16 - 4
    np.testing.assert_allclose(mesh.point_data["u"][mesh.points[:, 0] == 2], 2.5, rtol=1e-13)


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("--output out.xlsx", ".csv, .npz, .vtu, .gif, .html"),
        ("--output out.html --points points.csv", "Leave out --points"),
        ("--output out.html --grid t=5", "along x and y, not t"),
        ("--output out.html --grid 2000", "Ask for fewer"),
        ("--output out.html --at x=0 y=0 t=0", "nothing to draw"),
        ("--at t=2", "must be a number from 0 to 1"),
        ("--at z=0", "'z' is no free coordinate"),
        ("--at 0.5", "NAME=VALUE"),
        ("--grid 1", "from 2 up"),
        ("--grid 100000", "more than the limit"),
        ("--grid 5 --points points.csv", "not allowed with"),
        ("--points solution.csv", "would replace the points"),
        ("--points absent.csv", "no such file"),
        ("--column u_z", "coordinates (x, y, t)"),
        ("--column u=2*u", "there is a column 'u' already"),
    ],
)
def test_bad_options_get_advice_and_write_nothing(run, refusal, arguments, advice):
    assert advice in refusal("predict", "--ckpt_path", run, *arguments.split())
    assert not list(Path().iterdir())


def test_errors_and_an_animation_are_written(run, solution, refusal, monkeypatch):
    monkeypatch.setattr(hs.Solution, "error", lambda self, **inputs: {"u": inputs["x"] + inputs["y"]})
    write(run, "--grid 3 --at t=1 --error --output out.csv")
    table = np.genfromtxt("out.csv", delimiter=",", names=True)
    assert table.dtype.names == ("x", "y", "t", "u", "u_error", "inside")
    assert table["u_error"] == pytest.approx(table["x"] + table["y"])
    write(run, "--grid t=3 --output u.gif")
    assert Image.open("u.gif").n_frames == 3
    assert "Leave out" in refusal("predict", "--ckpt_path", run, "--output", "u.gif", "--at", "t=0")
    assert "frames" in refusal("predict", "--ckpt_path", run, "--output", "u.gif", "--grid", "9")
