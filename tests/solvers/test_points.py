"""The points of a cell, its faces and its boundary keep the divergence theorem, so conservation holds."""

import numpy as np
import pytest
import trimesh

import hspinn_lightning as hs
from hspinn_lightning.algebra.symbols import normal
from hspinn_lightning.elements.form import Form
from hspinn_lightning.elements.mesh import Mesh
from hspinn_lightning.elements.points import interior_points, other_points
from hspinn_lightning.loss.formulation import Formulation, FormulationSettings
from hspinn_lightning.optim.team import Team

REGIONS = {
    "a bore": ("xyz", "box - a", ["cylinder([0.45, 0.55, -1], [0.45, 0.55, 2], 0.3)"]),
    "a faceted bore": ("xyz", "box - a", [{"file": "bore.stl"}]),
    "a bore that grazes a face": ("xyz", "box - a", ["cylinder([0.3, 0.25, -1], [0.3, 0.25, 2], 0.2)"]),
    "a fillet": (
        "xyz",
        "box - (a - b) - c",
        [
            "cuboid([0.5, 0.5, -1], [2, 2, 2])",
            "cuboid([0.5, 0.5, -1], [0.7, 0.7, 2])",
            "cylinder([0.7, 0.7, -1], [0.7, 0.7, 2], 0.2)",
        ],
    ),
    "a fillet in the plane": (
        "xy",
        "box - (a - b) - c",
        ["rectangle([0.5, 0.5], [2, 2])", "rectangle([0.5, 0.5], [0.55, 0.55])", "disk([0.55, 0.55], 0.05)"],
    ),
    "holes that touch on a face": ("xy", "box - a - b", ["disk([0.3, 0.25], 0.2)", "disk([0.7, 0.25], 0.2)"]),
}


@pytest.mark.parametrize("name", REGIONS)
def test_no_cell_leaks_a_flux_times_a_lever(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    trimesh.creation.cylinder(0.3, segment=[[0.45, 0.55, 0], [0.45, 0.55, 1]]).export("bore.stl")
    axes, region, shapes = REGIONS[name]
    pde = hs.PDE(
        dict.fromkeys(axes, [0, 1]),
        ["laplace(u) = u"],
        ["u_n = 1 on boundary"],
        shapes=dict(zip("abc", shapes, strict=False)),
        region=region,
    )
    form = Form(Formulation(pde.problem, FormulationSettings()))
    mesh = Mesh(form, form.first_tree, 5, Team())
    assert mesh.is_cut.any() and (mesh.high - mesh.low == 0.5).all()  # so all weights have one scale

    middle, leaks = (mesh.low + mesh.high) / 2, np.zeros(len(mesh))
    for points in interior_points(mesh), *other_points(mesh):
        n_x, n_y = (points.columns[0][normal(each).name] for each in "xy")
        for cells, places, sign in zip(points.cells, points.places, (1, -1), strict=False):
            x, y, z = 4 * (places - middle[cells]).T[[0, 1, -1]]
            outflow = sign * (x * (1 + y**2 * z**2) * n_x + x**4 * y * n_y)
            divergence = 2 * (1 + y**2 * z**2 + x**4)
            np.add.at(leaks, cells, points.weights * (-divergence if points.kind == "equations" else outflow))
    assert abs(leaks).max() < 5e-4
