"""`in NAME`, and shapes from files on their way through a run."""

import math
import pickle
import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest
from scipy.spatial import ConvexHull

import hspinn_lightning as hs
from hspinn_lightning.algebra.program import Function
from hspinn_lightning.cli.main import main
from hspinn_lightning.geometry.places import Section
from hspinn_lightning.lifting.interfaces import interfaces
from hspinn_lightning.loss.nodes import place_nodes
from hspinn_lightning.problem.regions import read_shapes
from hspinn_lightning.problem.volumes import smoothed_borders

SQUARE = {"x": [-1, 1], "y": [-1, 1]}
RING = {"domain": SQUARE, "region": "ring", "equations": ["div(where(in steel, 5, 1)*grad(u)) = 0"]}


def holds(problem, name, points):
    predicate = problem.expression(f"where(in {name}, 1, 0)", "")
    return Function(predicate)(dict(zip(problem.space, np.transpose(points), strict=True))) == 1


@pytest.mark.parametrize(
    ("shape", "at_corner"),
    [
        ("ellipse([0, 0], [a, 0.3])", False),
        ("rectangle([0, -a], [1, 1])", True),
        ("polygon([1, 1], [-1, 0.8], [0, 0.2], [-0.7, -a], [0.2, -0.1], [1, -1])", True),
    ],
)
def test_a_built_in_shape_is_followed_exactly(shape, at_corner):
    define = {"k": "where(in part, 2, 1)", "a": 0.5}
    problem = hs.PDE(SQUARE, ["laplace(u) = k"], define=define, shapes={"part": shape}).problem
    points = Section(problem.region).sample(5000, seed=1)[0]
    part = read_shapes(problem.spec, problem.scope)["part"]
    np.testing.assert_array_equal(holds(problem, "part", points), part.inside(points))
    assert holds(problem, "part", [[1, 0.99]]) == at_corner


def test_a_plane_between_volumes_is_followed_exactly(tmp_path):
    points = [[x, y, 0] for x in (-1, 0.3, 1) for y in (-1, 1)]
    tags = {key: [np.array([1, 2])] for key in ("gmsh:physical", "gmsh:geometrical")}
    cells, names = [("quad", [[0, 2, 3, 1], [2, 4, 5, 3]])], {"steel": [1, 2], "foam": [2, 2]}
    meshio.gmsh.write(
        tmp_path / "wall.msh", meshio.Mesh(points, cells, cell_data=tags, field_data=names), "2.2"
    )
    problem = hs.PDE(**RING, shapes={"ring": {"file": tmp_path / "wall.msh"}}).problem
    assert holds(problem, "steel", [[-1, -1], [0.3 - 1e-9, 1], [0.3 + 1e-9, 1]]).tolist() == [
        True,
        True,
        False,
    ]
    [interface] = interfaces(problem)
    assert interface.continuous and interfaces(problem)[0] is interface  # found once
    assert interfaces(pickle.loads(pickle.dumps(problem)))[0].length == interface.length


def test_the_flux_across_a_faceted_border_is_conserved(ring, train):
    conditions = ["u = 1 on bore", "u = 0 on rest"]
    pde = hs.PDE(
        **RING, conditions=conditions, shapes={"ring": {"file": ring(96)}}, sampling={"interior": 400}
    )
    assert holds(pde.problem, "steel", [[0.5, 0], [0.745, 0], [0.755, 0], [0, -1]]).tolist() == [
        True,
        True,
        False,
        False,
    ]
    assert pickle.loads(pickle.dumps(pde.problem)).equations == pde.problem.equations
    run = train(pde, network={"width": 10, "depth": 2}, gauss_newton={"steps": 20})
    steel, foam = math.log(1.5) / 5, math.log(4 / 3)
    assert hs.load(run.folder)(x=0.75, y=0)["u"] == pytest.approx(foam / (steel + foam), abs=0.002)


def test_any_other_border_is_smoothed(ring):
    mesh = meshio.gmsh.read(path := ring(96))
    mesh.points[:, 0] += 0.1 * np.sin(np.pi * mesh.points[:, 1]) * (1 - mesh.points[:, 0] ** 2)
    meshio.gmsh.write(path, mesh, "2.2")
    problem = hs.PDE(**RING, shapes={"ring": {"file": path}}).problem
    points = Section(problem.region).sample(5000, seed=1)[0]
    steel = read_shapes(problem.spec, problem.scope)["ring"].volumes["steel"]
    assert np.mean(holds(problem, "steel", points) != steel.inside(points)) < 0.005
    [interface] = interfaces(problem)
    assert interface.continuous


def prism(*outlines, height=None):
    """A shape within plane outlines, given as complex corners, or a prism of this half height on one."""
    if height:
        points = [[z.real, z.imag, h] for z in outlines[0] for h in (-height, height)]
        facets = ConvexHull(points).simplices.tolist()
    else:
        points = [[z.real, z.imag] for outline in outlines for z in outline]
        own = np.split(np.arange(len(points)), np.cumsum(list(map(len, outlines)))[:-1])
        facets = np.vstack([np.column_stack([each, np.roll(each, 1)]) for each in own]).tolist()
    surface = list(range(len(facets)))
    return {"mesh": {"points": points, "facets": facets, "surface": surface, "places": {}, "volumes": {}}}


ROUND, ELL = np.exp(1j * np.arange(24) * math.tau / 24), np.array([0, 2, 2 + 1j, 1 + 1j, 1 + 2j, 2j]) / 3
DISK = 12 * math.sin(math.tau / 24)


@pytest.mark.parametrize(
    ("shape", "volume", "smoothed"),
    [
        (prism(ELL), 1 / 3, 0),
        (prism(ELL, ELL / 2 - 0.7 - 0.6j), 5 / 12, 0),
        (prism(0.5 * ROUND), DISK / 4, 1),
        (prism(0.8 * ROUND, 0.3 * ROUND + 0.4, 0.2 * ROUND - 0.3), 0.51 * DISK, 3),
        (prism(ELL, 0.3 * ROUND - 0.5, 0.2 * ROUND - 0.5), 1 / 3 + 0.05 * DISK, 2),
        (prism(0.5 * ROUND, height=1), DISK / 2, 1),
    ],
    ids=["an L", "two", "a wire", "two wires in one sheath", "an L and a pipe", "a rod"],
)
def test_a_border_of_planes_and_quadrics_keeps_its_volume(shape, volume, smoothed):
    domain = dict.fromkeys("xyz"[: len(shape["mesh"]["points"][0])], [-1, 1])
    problem = hs.PDE(domain, ["laplace(u) = where(in part, 1, 0)"], shapes={"part": shape}).problem
    integrand = problem.expression("where(in part, 1, 0)", "")
    [nodes] = place_nodes(problem, Section(problem.region), [integrand], "steady")
    assert nodes.weights @ Function(integrand)(nodes.columns) == pytest.approx(volume, rel=3e-5)
    assert len(smoothed_borders(problem.scope).get("part", ())) == smoothed


def test_an_unknown_volume_gets_the_known_ones(ring):
    with pytest.raises(hs.InputError, match="no shape or volume 'wood'. Known here: foam, ring, steel"):
        hs.PDE(SQUARE, ["laplace(u) = where(in wood, 1, 0)"], shapes={"ring": {"file": ring()}})


def test_a_run_needs_its_mesh_file_only_once(ring, tmp_path, monkeypatch):
    monkeypatch.setattr("hspinn_lightning.callbacks.ending.write_figures", lambda *_: None)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")
    mesh = ring(8)
    (tmp_path / "ring.yaml").write_text(
        "data: {domain: {x: [-2, 2], y: [-2, 2]}, shapes: {ring: {file: ring.msh, scale: 2}}, region: ring,\n"
        "  equations: [laplace(u) = 1], conditions: [u_n + u = 0 on boundary], sampling: {interior: 16}}\n"
        "model: {network: {width: 4, depth: 1}, adam: {steps: 1}}"
    )
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    assert main(["fit", "--config=../ring.yaml"]) == 0
    assert f"file: {mesh}" in Path("lightning_logs/version_0/config.yaml").read_text()
    mesh.unlink()
    assert main(["fit", "--ckpt_path=lightning_logs/version_0", "--model.adam.steps=2"]) == 0
    assert hs.load("lightning_logs/version_1").contains(x=[0.9, 1.9], y=0).tolist() == [False, True]
    shutil.rmtree("lightning_logs/version_0")
    assert main(["check", "--config=lightning_logs/version_1/config.yaml"]) == 0
