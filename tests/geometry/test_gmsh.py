"""Every way in which Gmsh saves a mesh, with Gmsh itself as the oracle for the measure of each group."""

import itertools

import numpy as np
import pytest

from hspinn_lightning.errors import InputError
from hspinn_lightning.files import msh
from hspinn_lightning.geometry.facets import areas
from hspinn_lightning.geometry.polyhedra import Polyhedron, read_part

try:
    import gmsh
except (ImportError, OSError):  # it needs the system's OpenGL libraries too
    pytest.skip("needs Gmsh", allow_module_level=True)

FORMATS = [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)]


@pytest.fixture(autouse=True)
def occ():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.45)
    yield gmsh.model.occ
    gmsh.finalize()


def saved(path, **options):
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(path))
    return read_part(path)


def size(facets):
    return np.linalg.norm(areas(facets), axis=1).sum()


def enclosed(mesh, outline):
    """The measures of the outline's exposed part and of what it encloses, by the divergence theorem."""
    corners = Polyhedron(mesh | {"surface": outline}).patches[0].corners
    return size(corners), -(areas(corners) * corners[:, 0]).sum() / corners.shape[2]


def measures(mesh):
    corners = np.array(mesh["points"])[mesh["facets"]]
    d = corners.shape[2]
    found = {(d - 1, name): size(corners[own]) for name, own in mesh["places"].items()}
    return found | {(d, name): enclosed(mesh, own)[1] for name, own in mesh["volumes"].items()}


def oracle(d):
    found = {}
    for dimension, tag in gmsh.model.getPhysicalGroups(d) + gmsh.model.getPhysicalGroups(d - 1):
        entities = gmsh.model.getEntitiesForPhysicalGroup(dimension, tag)
        name = gmsh.model.getPhysicalName(dimension, tag).replace(" ", "_") or f"group_{tag}"
        found[dimension, name] = sum(gmsh.model.occ.getMass(dimension, abs(each)) for each in entities)
    return found


def two_bodies(occ, d, kind):
    """An L of two blocks, with groups that overlap, share a name, have none, or have signed tags."""
    plane = occ.fragment([(2, occ.addRectangle(0, 0, 0, 2, 1))], [(2, occ.addRectangle(0, 1, 0, 1, 0.7))])[0]
    if d == 3:
        layers = {"numElements": [2], "recombine": True} if kind in ("wedge", "hexahedron") else {}
        occ.extrude(plane, 0, 0, 0.6, **layers)
    occ.addLine(occ.addPoint(3, 3, 1), occ.addPoint(4, 3, 1))  # left over from the construction
    occ.synchronize()
    if kind in ("quad", "hexahedron", "pyramid"):
        for _, tag in plane:
            gmsh.model.mesh.setRecombine(2, tag)
    first, second = (tag for _, tag in gmsh.model.getEntities(d))
    sides = [tag for _, tag in gmsh.model.getBoundary([(d, first), (d, second)], oriented=False)]
    for dimension, tags, name in [
        (d, [first], "steel"),
        (d, [first, second], "all of it"),
        (d, [second], ""),
        (d - 1, [-sides[0], *sides[1:]], "wall"),
        (d - 1, sides[:2], "steel"),
        (d - 1, sides[1:3], ""),
        (d - 1, [sides[2], -sides[3]], ""),
    ]:
        gmsh.model.addPhysicalGroup(dimension, tags, name=name)
    gmsh.model.mesh.generate(d)
    assert kind in {msh._ELEMENTS[each][0] for each in gmsh.model.mesh.getElementTypes(d)}


KINDS = [(2, "triangle"), (2, "quad"), (3, "tetra"), (3, "wedge"), (3, "hexahedron"), (3, "pyramid")]


@pytest.mark.parametrize(("d", "kind"), KINDS)
def test_every_kind_and_order_in_every_format(occ, tmp_path, d, kind):
    two_bodies(occ, d, kind)
    expected, formats = oracle(d), itertools.cycle(FORMATS)
    for order, incomplete in (1, 0), (2, 0), (2, 1), (3, 0), (3, 1), (4, 0):
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
        gmsh.model.mesh.setOrder(order)
        for version, binary in itertools.islice(formats, 2):
            mesh = saved(tmp_path / "a.msh", MshFileVersion=version, Binary=binary)
            assert measures(mesh) == pytest.approx(expected) and not mesh["bulge"]


@pytest.mark.parametrize("how", ["SaveParametric", "SaveAll", "partitioned", "ghosts", "renumbered"])
@pytest.mark.parametrize(("d", "kind"), KINDS[0:3:2])
def test_every_option_in_every_format(occ, tmp_path, d, kind, how):
    two_bodies(occ, d, kind)
    expected, options = oracle(d), {how: 1} if how.startswith("Save") else {}
    if how == "renumbered":
        tags = gmsh.model.mesh.getNodes()[0]
        gmsh.model.mesh.renumberNodes(tags, 10**6 - 7 * tags)
    elif not options:
        gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", how == "ghosts")
        gmsh.model.mesh.partition(3)
    for version, binary in FORMATS:
        mesh = saved(tmp_path / "a.msh", MshFileVersion=version, Binary=binary, **options)
        assert measures(mesh) == pytest.approx({} if (how, version) == ("SaveAll", 2.2) else expected)
        assert enclosed(mesh, mesh["surface"]) == pytest.approx((7.4, 2.7) if d == 2 else (9.84, 1.62))


def test_one_partition_is_not_taken_for_the_whole(occ, tmp_path):
    two_bodies(occ, 2, "triangle")
    gmsh.model.mesh.partition(2)
    gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 1)
    gmsh.write(str(tmp_path / "a.msh"))
    with pytest.raises(InputError, match="one partition"):
        read_part(tmp_path / "a_1.msh")


def test_the_table_of_elements_is_that_of_gmsh():
    for number, (kind, *numbers) in msh._ELEMENTS.items():
        if kind not in ("point", "trihedron") and not (kind == "wedge" and numbers[1] > 2):  # Gmsh cannot say
            assert list(gmsh.model.mesh.getElementProperties(number)[1:4]) == numbers


@pytest.mark.parametrize("joined", [False, True])
@pytest.mark.parametrize(("name", "meshed"), [("a.stl", 2), ("a.msh", 2), ("a.msh", 3)])
def test_bodies_that_touch(occ, tmp_path, name, meshed, joined):
    """Askew, so that single precision leaves them a hair apart. Joined ones share a wall."""
    boxes = (0, 0, 0, 2, 2, 1), (0.3, 0.4, 1, 1, 1, 1), (2, -1, 0, 1, 2, 1)
    bodies = [(3, occ.addBox(*each)) for each in boxes]
    occ.rotate(bodies, 0, 0, 0, 1, 2, 3, 0.4)
    if joined:
        occ.fragment(bodies[:1], bodies[1:])
    occ.synchronize()
    gmsh.model.mesh.generate(meshed)
    for binary in 0, 1:
        mesh = saved(tmp_path / name, Binary=binary)
        assert enclosed(mesh, mesh["surface"]) == pytest.approx((28, 7), rel=1e-5)


@pytest.mark.parametrize("meshed", [1, 2])
@pytest.mark.parametrize("joined", [False, True])
def test_plane_bodies_that_touch(occ, tmp_path, joined, meshed):
    bodies = [(2, occ.addRectangle(0, 0, 0, 2, 1)), (2, occ.addRectangle(0.3, 1, 0, 2, 1))]
    if joined:
        occ.fragment(bodies[:1], bodies[1:])
    occ.synchronize()
    gmsh.model.mesh.generate(meshed)
    mesh = saved(tmp_path / "a.msh")
    assert enclosed(mesh, mesh["surface"]) == pytest.approx((8.6, 4))


@pytest.mark.parametrize(("name", "meshed", "x"), [("a.stl", 2, 1.8), ("a.msh", 3, 1.8), ("a.msh", 3, 1)])
def test_bodies_that_overlap_are_refused(occ, tmp_path, name, meshed, x):
    occ.addBox(0, 0, 0, 2, 2, 2)
    occ.addSphere(x, 1, 1, 0.7)
    occ.synchronize()
    gmsh.model.mesh.generate(meshed)
    with pytest.raises(InputError, match="bodies overlap"):
        saved(tmp_path / name)


def test_curved_elements_tell_how_much_they_lose(occ, tmp_path):
    occ.addDisk(0, 0, 0, 1, 1)
    occ.synchronize()
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    mesh = saved(tmp_path / "a.msh")
    assert mesh["bulge"] == pytest.approx(1 - np.cos(np.pi / len(mesh["surface"])))
