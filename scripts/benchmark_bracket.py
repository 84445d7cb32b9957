"""An L-shaped bracket with two holes, as a mesh from Gmsh, beside NGSolve on its exact shape.

It conducts heat from one end to the other, or is clamped at one end and pushed at the other. This solver runs
the whole command with no settings. Needs the `benchmarks` extra.
"""

import argparse
import tempfile
from pathlib import Path
from time import process_time

import gmsh
import numpy as np
import yaml
from benchmark_elements import relative_error
from peers.ngsolve_cases import meshed, ng, occ, solve, strain_energy
from runs import fit, heading, machine, row

import hspinn_lightning as hs

# Each leg is 4 long, 2 wide and 1 thick, and has a hole across its thickness.
LEGS = ((0, 0, 0), (4, 2, 1)), ((0, 0, 0), (1, 2, 4))
HOLES = ((2.7, 1, -1), (0, 0, 3)), ((-1, 1, 2.7), (3, 0, 0))
RADIUS, FACETS = 0.4, 48
DOMAIN = {"x": [0, 4], "y": [0, 2], "z": [0, 4]}
STRESS = {
    f"s{a}{a}": f"(0.3*(u_x + v_y + w_z)/0.4 + {f}_{a})/1.3" for a, f in zip("xyz", "uvw", strict=True)
} | {
    "sxy": "(u_y + v_x)/2.6",
    "sxz": "(u_z + w_x)/2.6",
    "syz": "(v_z + w_y)/2.6",
}
ROWS = ("sxx", "sxy", "sxz"), ("sxy", "syy", "syz"), ("sxz", "syz", "szz")
CASES = {
    "heat": {
        "equations": ["laplace(u) = 0"],
        "conditions": ["u = 0 on x = 4", "u = 1 on z = 4", "u_n = 0 on rest"],
    },
    "displacement": {
        "fields": ["u", "v", "w"],
        "define": STRESS,
        "equations": [f"div([{', '.join(each)}]) = 0" for each in ROWS],
        "conditions": [
            *(f"{field} = 0 on x = 4" for field in "uvw"),
            *(f"{stress} = {load} on z = 4" for stress, load in zip(ROWS[2], (1, 0, 0), strict=True)),
            *("{}*n_x + {}*n_y + {}*n_z = 0 on rest".format(*each) for each in ROWS),
        ],
    },
}


def write_mesh(path: Path) -> None:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    kernel = gmsh.model.occ
    first, second = ([(3, kernel.addBox(*low, *high))] for low, high in LEGS)
    holes = [(3, kernel.addCylinder(*start, *along, RADIUS)) for start, along in HOLES]
    kernel.cut(kernel.fuse(first, second)[0], holes)
    kernel.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", FACETS)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path))
    gmsh.finalize()


def by_elements(case: str, order: int, layers: int) -> tuple[object, float]:
    start = process_time()
    part = occ.Box(*LEGS[0]) + occ.Box(*LEGS[1])
    for point, along in HOLES:
        part -= occ.Cylinder(point, occ.Vec(*along), r=RADIUS, h=3)
    part.faces.Max(occ.X).name, part.faces.Max(occ.Z).name = "foot", "top"
    part.edges.Nearest(occ.Pnt(1, 1, 1)).hpref = 1
    mesh = meshed(part, 3, 0.7, order, layers)
    if case == "heat":
        space = ng.H1(mesh, order=order, dirichlet="foot|top")
        u, v = space.TnT()
        return solve(
            space, ng.grad(u) * ng.grad(v) * ng.dx, boundary=mesh.BoundaryCF({"top": 1})
        ), process_time() - start
    space = ng.VectorH1(mesh, order=order, dirichlet="foot")
    u, v = space.TnT()
    return solve(space, strain_energy(u, v, 1, 0.3), v[0] * ng.ds("top")), process_time() - start


def compare(case: str, folder: Path) -> None:
    points = np.random.default_rng(0).random((3, 8000)) * [[4], [2], [4]]
    truth = by_elements(case, 5, 3)[0](*points)
    points, truth = points[:, np.isfinite(truth[0])], truth[:, np.isfinite(truth[0])]

    def error(found: np.ndarray) -> float:
        """Of all the fields as one vector."""
        return relative_error(found.reshape(1, -1), truth.reshape(1, -1))

    data = {"domain": DOMAIN, "shapes": {"part": {"file": "bracket.stl"}}, "region": "part"} | CASES[case]
    (folder / f"{case}.yaml").write_text(yaml.safe_dump({"data": data}, sort_keys=False), encoding="utf-8")
    run, summary = fit(f"--config={folder / case}.yaml", folder=folder)
    found = np.array(list(hs.load(run)(**dict(zip("xyz", points, strict=True))).values()))
    estimated = summary["estimated_errors"] or {}
    sizes = np.linalg.norm(truth, axis=1)
    stated = np.linalg.norm([each["rel_l2"] for each in estimated.values()] * sizes) if estimated else np.nan
    peer, seconds = by_elements(case, 3, 1)
    own = (
        summary["patches"]["cells"],
        summary["train_seconds"],
        summary["estimate_seconds"],
        summary["converged"],
    )
    row(case, error(found), float(stated / np.linalg.norm(sizes)), *own, error(peer(*points)), seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--keep", type=Path, help="a folder for the mesh, the configs and the runs")
    options = parser.parse_args()
    print(machine())
    heading(
        "",
        "error",
        "estimated",
        "cells",
        "seconds",
        "the estimate's",
        "converged",
        "NGSolve's cubics",
        "seconds",
    )
    with tempfile.TemporaryDirectory() as scratch:
        write_mesh((folder := options.keep or Path(scratch)) / "bracket.stl")
        for case in options.cases:
            compare(case, folder)


if __name__ == "__main__":
    main()
