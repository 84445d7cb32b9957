"""Parts meshed by Gmsh: a plate against the same plate from built-in shapes, and a solid against scikit-fem.

Needs the `benchmarks` extra. Further arguments go to every `fit`.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import gmsh
import meshio
import numpy as np
import skfem
import yaml
from runs import fit, machine
from scipy.sparse import diags
from scipy.sparse.linalg import cg
from skfem.models.poisson import laplace

import hspinn_lightning as hs

PLATE = {"x": [0, 2], "y": [0, 1]}
RADIUS, THICKNESS = 0.25, 0.5
CONDITIONS = ["u = 1 on hole", "u = 0 on cold", "u_n = 0 on rest"]


@contextmanager
def meshed(path: Path, dimension: int, size: float, hole_size: float | None = None) -> Iterator:
    """Meshes what is built inside, with names for the hole and for the end at x = 0."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh.model.occ
    gmsh.model.occ.synchronize()
    for name, low, high in ("hole", (0.7, 0.2), (1.3, 0.8)), ("cold", (-0.01, -1), (0.01, 2)):
        found = gmsh.model.getEntitiesInBoundingBox(*low, -1, *high, 1, dimension - 1)
        gmsh.model.addPhysicalGroup(dimension - 1, [tag for _, tag in found], name=name)
        if name == "hole" and hole_size:
            gmsh.model.mesh.setTransfiniteCurve(found[0][1], round(2 * np.pi * RADIUS / hole_size) + 1)
    gmsh.model.addPhysicalGroup(dimension, [tag for _, tag in gmsh.model.getEntities(dimension)], name="body")
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(dimension)
    gmsh.write(str(path))
    gmsh.finalize()


def config(path: Path, **data: object) -> Path:
    path.write_text(yaml.safe_dump({"data": {"equations": ["laplace(u) = 0"], **data}}, sort_keys=False))
    return path


def from_file(mesh: Path, domain: dict) -> Path:
    shapes = {"part": {"file": mesh.name}}
    return config(
        mesh.with_suffix(".yaml"), domain=domain, shapes=shapes, region="part", conditions=CONDITIONS
    )


def solve(path: Path, points: np.ndarray) -> tuple[np.ndarray, float]:
    """The solution at these points, and the seconds that the whole command took."""
    start = time.perf_counter()
    run, _ = fit("--config", str(path), *sys.argv[1:], folder=path.parent)
    seconds = time.perf_counter() - start
    return hs.load(run)(**dict(zip("xyz", points, strict=False)))["u"], seconds


def difference(found: np.ndarray, reference: np.ndarray) -> float:
    return float(np.linalg.norm(found - reference) / np.linalg.norm(reference))


def plates(folder: Path) -> None:
    """A hole of n facets is as large as a circle whose radius is smaller by the share (π/n)²/3.

    What that change of radius does to the solution is how close the facets allow the two plates to be.
    """

    def built_in(radius: float) -> np.ndarray:
        conditions = [line.replace("cold", "x = 0") for line in CONDITIONS]
        shapes = {"hole": f"disk([1, 0.5], {radius})"}
        path = config(
            folder / "round.yaml", domain=PLATE, shapes=shapes, region="box - hole", conditions=conditions
        )
        return solve(path, points)[0]

    points = np.random.default_rng(0).random((2, 20_000)) * [[2], [1]]
    points = points[:, np.hypot(points[0] - 1, points[1] - 0.5) > RADIUS]
    reference = built_in(RADIUS)
    print("| hole's facets | from the built-in plate | what the facets cause | seconds |\n|---|---|---|---|")
    for n in 32, 256:
        with meshed(mesh := folder / f"plate_{n}.msh", 2, 0.05, 2 * np.pi * RADIUS / n) as occ:
            occ.cut([(2, occ.addRectangle(0, 0, 0, 2, 1))], [(2, occ.addDisk(1, 0.5, 0, RADIUS, RADIUS))])
        found, seconds = solve(from_file(mesh, PLATE), points)
        allowed = difference(built_in(RADIUS * (1 - (np.pi / n) ** 2 / 3)), reference)
        print(f"| {n} | {difference(found, reference):.1e} | {allowed:.1e} | {seconds:.0f} |", flush=True)


def finite_elements(path: Path) -> tuple[np.ndarray, np.ndarray, int]:
    """Linear tetrahedra on the file's own mesh: the inner nodes, their values, and the count of facets."""
    read = meshio.gmsh.read(path)
    mesh = skfem.MeshTet(read.points.T.copy(), read.cells_dict["tetra"].T.copy())
    hole, cold = (
        np.unique(read.cells_dict["triangle"][read.cell_sets_dict[name]["triangle"]])
        for name in ("hole", "cold")
    )
    u = np.zeros(mesh.nvertices)
    u[hole] = 1
    stiffness = laplace.assemble(skfem.Basis(mesh, skfem.ElementTetP1()))
    matrix, load, _, free = skfem.condense(stiffness, x=u, D=np.union1d(hole, cold))
    u[free], failed = cg(matrix, load, rtol=1e-10, M=diags(1 / matrix.diagonal()))
    if failed:
        raise SystemExit("error: the finite elements' solve did not converge.")
    inner = mesh.interior_nodes()
    return mesh.p[:, inner], u[inner], len(mesh.boundary_facets())


def solid(folder: Path) -> None:
    """A block with a bore, and a ball cut from one corner."""
    with meshed(mesh := folder / "block.msh", 3, 0.029) as occ:
        tools = [(3, occ.addCylinder(1, 0.5, -1, 0, 0, 3, RADIUS)), (3, occ.addSphere(2, 1, THICKNESS, 0.35))]
        occ.cut([(3, occ.addBox(0, 0, 0, 2, 1, THICKNESS))], tools)
    points, reference, facets = finite_elements(mesh)
    path = from_file(mesh, PLATE | {"z": [0, THICKNESS]})
    start = time.perf_counter()
    command = [sys.executable, "-m", "hspinn_lightning", "check", "--config", str(path)]
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    checked = time.perf_counter() - start
    found, seconds = solve(path, points)
    print(
        "\n| facets | seconds to check | seconds to solve | difference from scikit-fem |\n|---|---|---|---|"
    )
    print(f"| {facets:,} | {checked:.0f} | {seconds:.0f} | {difference(found, reference):.1e} |")


if __name__ == "__main__":
    print(f"{machine()}, Gmsh {gmsh.__version__}\n")
    with tempfile.TemporaryDirectory() as name:
        plates(Path(name))
        solid(Path(name))
