import copy
import io
import math
import re

import meshio
import numpy as np
import pytest
import trimesh

from hspinn_lightning.errors import InputError
from hspinn_lightning.figures.outline import region_figure
from hspinn_lightning.files import meshes
from hspinn_lightning.geometry.places import Boundary
from hspinn_lightning.geometry.polyhedra import Polyhedron, read_part
from hspinn_lightning.geometry.quadrature import (
    boundary_rule,
    corners,
    crossed,
    level_rule,
    touching,
    volume_rule,
)
from hspinn_lightning.loss.formulation import Formulation, FormulationSettings
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.regions import read_shapes

PLANE, SPACE = dict.fromkeys("xy", [-1, 1]), dict.fromkeys("xyz", [-1, 1])


def problem(path, domain=PLANE, conditions=("u = 0 on boundary",), region="part", scale=None, **shapes):
    shapes["part"] = {"mesh": read_part(path), "scale": scale}
    spec = {"domain": domain, "equations": ["laplace(u) = 1"], "conditions": list(conditions)}
    return Problem.from_spec(spec | {"shapes": shapes, "region": region})


def boxes(region, n):
    low, high = np.transpose(list(region.domain.values()))
    index = np.indices((n,) * len(low)).reshape(len(low), -1).T
    return low + (high - low) * index / n, low + (high - low) * (index + 1) / n


def measures(region, n, order):
    """The volume and the boundary's area. The divergence theorem must hold, and points must be few."""
    (low, high), space = boxes(region, n), region.columns
    volume = volume_rule(region, low, high, order)
    rules = [boundary_rule(region, piece, low, high, order) for piece in region.pieces]
    assert region.contains(volume.points).all() and min(rule.weights.min() for rule in (volume, *rules)) > 0
    assert np.bincount(volume.box)[
        crossed(region, low, high)[: volume.box[-1] + 1]
    ].max() <= 20 * order ** len(low.T)
    flux = sum(rule.weights @ (np.exp(rule.points) * rule.normals).sum(axis=1) for rule in rules)
    assert flux == pytest.approx(volume.weights @ np.exp(volume.points[:, space]).sum(axis=1), rel=1e-4)
    return volume.weights.sum(), sum(rule.weights.sum() for rule in rules)


def area(radius, n=48):
    return n / 2 * radius**2 * math.sin(math.tau / n)


def length(radius, n=48):
    return 2 * n * radius * math.sin(math.pi / n)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_gmsh_formats_give_the_same_named_part(ring, version, binary):
    mesh = read_part(ring(version=version, binary=binary))
    assert mesh == read_part(ring())
    assert {name: len(own) for name, own in mesh["places"].items()} == {"bore": 48, "outer_wall": 48}
    assert [len(each) for each in (mesh["surface"], *mesh["volumes"].values())] == [96] * 3


@pytest.mark.parametrize(("facets", "n"), [(48, 1), (48, 4), (48, 9), (2000, 1), (2000, 5)])
def test_quadrature_on_a_ring(ring, facets, n):
    region = problem(ring(facets)).region
    assert sorted(piece.label for piece in region.pieces) == ["bore", "outer_wall"]
    expected = area(1, facets) - area(0.5, facets), length(1.5, facets)
    assert measures(region, n, 10) == pytest.approx(expected, rel=2e-5)
    assert np.bincount(volume_rule(region, *boxes(region, n), 10).box).max() <= 300


def test_time_is_an_axis_like_any_other(ring):
    region = problem(ring(), {"t": [0, 2]} | PLANE).region
    assert measures(region, 2, 6) == pytest.approx((2 * area(1) - 2 * area(0.5), 2 * length(1.5)), rel=2e-5)


def test_named_volumes(ring):
    found = problem(ring())
    part = read_shapes(found.spec, found.scope)["part"]
    steel, foam = (part.volumes[name].inside for name in ("steel", "foam"))
    points = np.array([[radius, 0.01] for radius in (0.4, 0.6, 0.8, 1.1)])
    assert steel(points).tolist() == [False, True, False, False]
    assert foam(points).tolist() == [False, False, True, False]


def test_smooth_levels_and_flat_boxes_in_a_mesh(ring):
    region = problem(ring()).region
    low, high = boxes(region, 3)

    def line(points):
        return points @ [1, 1]

    rule = volume_rule(region, low, high, 8, [line])
    assert rule.weights @ (line(rule.points) > 0) == pytest.approx((area(1) - area(0.5)) / 2, rel=1e-5)
    rule = boundary_rule(region, region.named("bore")[0], low, high, 8, [lambda p: p[:, 0] - 0.1 * p[:, 1]])
    assert rule.weights @ (rule.points @ [1, -0.1] > 0) == pytest.approx(length(0.5) / 2, rel=1e-6)
    assert level_rule(region, line, low, high, 8).weights.sum() == pytest.approx(1, rel=1e-5)
    assert volume_rule(region, np.array([[0.0, -1]]), np.array([[0.0, 1]]), 4).weights.sum() == pytest.approx(
        1
    )
    assert touching(region, region.named("bore")[0], *boxes(region, 4)).sum() == 12


def test_a_mesh_joins_other_shapes(ring):
    region = problem(ring(), region="part - cut", cut="rectangle([0, 0], [2, 2])").region
    assert measures(region, 3, 8) == pytest.approx(
        (0.75 * (area(1) - area(0.5)), 0.75 * length(1.5) + 1), rel=1e-5
    )
    assert sorted(np.round(corners(region), 9).tolist()) == [[0, 0.5], [0, 1], [0.5, 0], [1, 0]]


def test_slight_corners_are_no_singular_places_and_dirichlet_data_are_loss_terms(ring):
    found = problem(ring(12))
    formulation = Formulation(found, FormulationSettings())
    assert not len(corners(found.region)) and formulation.lifted.fade == 1 and not formulation.exact
    assert any("loss terms, since" in notice and "facets" in notice for notice in formulation.notices)
    square = problem(ring(4))
    assert len(corners(square.region)) == 8
    assert Formulation(square, FormulationSettings()).lifted.fade != 1


def test_samples_lie_on_their_named_place_with_outward_normals(ring):
    region = copy.deepcopy(problem(ring(), dict.fromkeys("xy", [-1e-3, 1e-3]), scale="1/1000").region)
    points, normals = Boundary(region, ((region.named("bore")[0], True),)).sample(2000)
    assert np.allclose(points / 5e-4, -normals, atol=0.07) and abs(normals.mean(axis=0)).max() < 0.05
    assert region.contains(points).all() and not region.contains(points + 1e-8 * normals).any()


@pytest.mark.parametrize("kind", ["stl", "stl_ascii"])
def test_quadrature_on_a_solid_whatever_the_order_of_its_corners(tube, tmp_path, kind):
    jumbled = trimesh.Trimesh(
        tube.vertices, np.random.default_rng(0).permuted(tube.faces, axis=1), process=False
    )
    jumbled.export(path := tmp_path / "tube.STL", kind)
    region = problem(path, SPACE).region
    assert measures(region, 3 if kind == "stl" else 1, 6) == pytest.approx((tube.volume, tube.area), rel=1e-4)


def test_a_bore_through_a_faceted_solid(tmp_path):
    trimesh.creation.box([1.6, 1.5, 1.3]).export(path := tmp_path / "box.stl")
    region = problem(path, SPACE, region="part - bore", bore="cylinder([0, 0, -2], [0, 0, 2], 0.4)").region
    expected = 3.12 - 0.208 * math.pi, 12.86 + 0.72 * math.pi
    assert measures(region, 3, 6) == pytest.approx(expected, rel=1e-4)


def block(tmp_path):
    """Two cubes along x, one of a hexahedron and one of two wedges, with the far end named."""
    points = np.array([(x, y, z) for x in (-1, 0, 1) for y, z in ((-1, -1), (0.3, -1), (0.3, 0), (-1, 0))])
    cells = [
        ("quad", [[8, 9, 10, 11]]),
        ("hexahedron", [range(8)]),
        ("wedge", [[4, 5, 6, 8, 9, 10], [4, 6, 7, 8, 10, 11]]),
    ]
    tags = dict.fromkeys(["gmsh:physical", "gmsh:geometrical"], [[1], [2], [3, 3]])
    mesh = meshio.Mesh(points, cells, cell_data=tags, field_data={"end": [1, 2], "a": [2, 3], "b": [3, 3]})
    meshio.gmsh.write(path := tmp_path / "block.msh", mesh, "2.2", False)
    return path


def test_facets_on_the_faces_of_the_box_and_of_cells(tmp_path):
    found = problem(block(tmp_path), SPACE, ["u = y on end", "u = 0 on x = -1", "u_n = 0 on rest"])
    region = found.region
    assert region.named("end") == region.face("x", 1)
    assert Formulation(found, FormulationSettings()).exact == {"dirichlet_1", "dirichlet_2"}
    assert measures(region, 2, 5) == pytest.approx((2.6, 11.8), rel=1e-6)
    low, high = boxes(region, 2)
    assert all((low[boundary_rule(region, piece, low, high, 3).box, 2] < 0).all() for piece in region.pieces)
    low[:, 2] = high[:, 2] = 0
    assert volume_rule(region, low[::2], high[::2], 3).weights.sum() == pytest.approx(2.6)
    hollow = problem(block(tmp_path), SPACE, region="box - part").region
    assert measures(hollow, 3, 5) == pytest.approx((5.4, 21.4), rel=1e-6)


SQUARE = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
3
1 1 "wall"
1 2 "plate"
2 1 "plate"
$EndPhysicalNames
$Entities
0 2 1 0
1 0 0 0 1 1 0 3 1 7 8 0
2 0 0 0 1 1 0 2 -1 2 0
1 0 0 0 1 1 0 1 1 0
$EndEntities
$Nodes
1 4 10 40
2 1 1 4
10 20 40 30
0 0 0 0 0
1 0 0 1 0
0 1 0 0 1
1 1 0 1 1
$EndNodes
$Elements
3 5 1 5
1 1 1 3
1 10 20
2 20 30
3 30 40
1 2 1 1
4 10 40
2 1 3 1
5 10 20 30 40
$EndElements
"""


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_groups_that_overlap_share_a_name_or_have_a_signed_tag(tmp_path, newline):
    (path := tmp_path / "square.msh").write_text(SQUARE, newline=newline)
    mesh = read_part(path)
    counts = {key: {name: len(own) for name, own in mesh[key].items()} for key in ("places", "volumes")}
    assert counts == {"places": {"wall": 4, "group_7": 3, "group_8": 3, "plate": 1}, "volumes": {"plate": 4}}


def blocks(path, *bounds):
    trimesh.util.concatenate([trimesh.creation.box(bounds=each) for each in bounds]).export(path)
    return path


@pytest.mark.parametrize(
    ("upper", "volume", "surface"),
    [
        ([[0, 0, 0], [0.5, 0.5, 0.5]], 0.625, 5),
        ([[-0.2, -0.3, 0], [0.3, 0.2, 0.5]], 0.625, 5),
        ([[-0.5, -0.5, 0], [0.5, 0.5, 0.5]], 1, 6),
        ([[0.4, -0.9, 0], [0.9, 0.1, 0.5]], 0.75, 6.38),
        ([[0.5, -0.5, 0], [1, 0.5, 0.5]], 0.75, 6.5),
    ],
    ids=["at a corner", "in the middle", "face to face", "overhanging", "along an edge"],
)
def test_what_two_bodies_cover_of_each_other_is_no_boundary(tmp_path, upper, volume, surface):
    path = blocks(tmp_path / "two.stl", [[-0.5, -0.5, -0.5], [0.5, 0.5, 0]], upper)
    assert measures(problem(path, SPACE).region, 2, 5) == pytest.approx((volume, surface), rel=1e-6)


def test_a_body_within_another_is_a_cavity_and_one_that_passes_through_it_is_refused(tmp_path):
    outer, path = [[-1, -1, -1], [1, 1, 0]], tmp_path / "two.stl"
    region = problem(blocks(path, outer, [[0, 0, -0.7], [0.5, 0.5, -0.2]]), SPACE).region
    assert measures(region, 1, 5) == pytest.approx((3.875, 17.5), rel=1e-6)
    for other in [[0, 0, -0.3], [0.5, 0.5, 0.5]], [[0, -1, -1], [2, 1, 0]]:
        with pytest.raises(InputError, match="two.stl: its bodies overlap, as near"):
            read_part(blocks(path, outer, other))


def test_a_round_pin_on_a_plate_askew_and_far_from_the_origin(tmp_path):
    plate = trimesh.creation.box(bounds=[[-1, -1, -1.5], [1, 1, -0.5]])
    both = trimesh.util.concatenate([plate, trimesh.creation.cylinder(0.4, 1, sections=200)])
    both.apply_transform(trimesh.transformations.rotation_matrix(0.7, [1, 2, 0.5]))
    both.apply_translation([50, 0, 0]).export(path := tmp_path / "pin.stl")
    [patch] = Polyhedron(read_part(path)).patches
    assert (
        patch.size(np.ones(3)) == pytest.approx(16 + length(0.4, 200), rel=1e-4) and len(patch.corners) < 3000
    )


def solids(part):
    top = part.face_normals[:, 2] > 0.5
    texts = (trimesh.exchange.stl.export_stl_ascii(part.submesh([own], append=True)) for own in (top, ~top))
    return "".join(
        f"solid {name}\n{text.partition(chr(10))[2]}\n"
        for name, text in zip(("lid", "rest"), texts, strict=True)
    )


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_named_solids_are_places(tmp_path, encoding, newline):
    (path := tmp_path / "cube.stl").write_text(solids(trimesh.creation.box()), encoding, newline=newline)
    region = problem(path, SPACE).region
    assert [
        piece.patch.size(np.ones(3)) for name in ("lid", "part_rest") for piece in region.named(name)
    ] == [1, 5]


def test_normals_that_are_no_numbers_do_not_matter(tmp_path, caplog):
    text = re.sub("normal .*", "normal -1.#IND00 0 0", solids(trimesh.creation.box()))
    (path := tmp_path / "cube.stl").write_text(text.upper())
    assert len(read_part(path)["surface"]) == 12 and not caplog.records


def test_the_picture_shows_the_named_boundaries(ring, tmp_path):
    for found, names in (
        (problem(ring()), {"bore", "outer_wall"}),
        (problem(block(tmp_path), SPACE), {"end", "part"}),
    ):
        figure = region_figure(Formulation(found, FormulationSettings()))
        figure.savefig(io.BytesIO(), dpi=20)
        assert {text.get_text() for text in figure.axes[-1].get_legend().texts} == names


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"conditions": ["u = 0 on inlet"]}, "no place or shape 'inlet'.*names: bore, outer_wall"),
        ({"conditions": ["u = 0 on steel"]}, "it is a volume"),
        ({"conditions": ["u = 0 on bore"], "region": "box"}, "`region` does not use"),
        ({"scale": 1000}, r"shapes.part.*outside the domain.*x: \[-1000, 1000\].*other units"),
        ({"scale": -1}, "positive factor"),
        ({"domain": SPACE}, "2 space coordinates, but the domain has 3"),
    ],
)
def test_refusals(ring, changes, message):
    with pytest.raises(InputError, match=message):
        problem(ring(), **changes)


def test_bad_files(ring, tube, tmp_path, monkeypatch):
    def refusal(name, content):
        (tmp_path / name).write_bytes(content)
        with pytest.raises(InputError) as caught:
            read_part(tmp_path / name)
        return str(caught.value)

    whole, text = tube.export(file_type="stl"), solids(tube).encode()
    assert "not closed: 3 edges" in refusal(
        "a.stl", trimesh.Trimesh(tube.vertices, tube.faces[1:]).export(file_type="stl")
    )
    for name, content in ("a.stl", whole), ("a.stl", text), ("a.msh", ring().read_bytes()):
        for cut in content[: len(content) * 2 // 3], b"":
            assert "cut short" in refusal(name, cut)
    assert "Gmsh mesh (.msh)" in refusal("a.step", whole)
    with pytest.raises(InputError, match="no such file"):
        read_part(tmp_path / "none.msh")
    monkeypatch.setattr(meshes, "MAX_FACETS", 100)
    assert "256 facets are more than the limit" in refusal("a.stl", whole)
    monkeypatch.setattr(meshes, "MAX_MESH_BYTES", 100)
    assert "larger than the limit" in refusal("a.stl", whole)
