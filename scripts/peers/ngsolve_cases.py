"""Six problems in NGSolve, set up as its manual advises.

That means curved elements of high order, static condensation, its sparse Cholesky solver, and geometric
grading at singular corners. Each case takes the order and the problem's `data`, meshes and solves, and
returns the solution as a function of NumPy columns; for the flow, the drag.
"""

import re
from collections.abc import Callable

import torch  # noqa: F401  (first: loaded after NGSolve, it would call that BLAS, and crash)

# isort: split
import ngsolve as ng
import numpy as np
from netgen import occ
from ngsolve import ds, dx, grad, pi, sin, x, y, z
from ngsolve.meshes import MakeStructured2DMesh

Field = Callable[..., np.ndarray]
ng.ngsglobals.msg_level = 0


def solve(space: ng.FESpace, left: object, right: object = None, boundary: object = None) -> Field:
    """A symmetric problem, with `boundary` as its Dirichlet values."""
    matrix, u = ng.BilinearForm(left, symmetric=True, condense=True).Assemble(), ng.GridFunction(space)
    load = ng.GridFunction(space).vec if right is None else ng.LinearForm(right).Assemble().vec
    if boundary is not None:
        u.Set(boundary, ng.BND, bonus_intorder=8)
    load.data += matrix.harmonic_extension_trans * load
    inverse = matrix.mat.Inverse(space.FreeDofs(coupling=True), inverse="sparsecholesky")
    u.vec.data += inverse * (load - matrix.mat * u.vec)
    u.vec.data += matrix.harmonic_extension * u.vec + matrix.inner_solve * load

    def values(*columns: np.ndarray) -> np.ndarray:
        """(components, points), with NaN outside the mesh."""
        points, found = space.mesh(*columns), np.full((len(columns[0]), u.dim), np.nan)
        found[points["nr"] >= 0] = u(points[points["nr"] >= 0])
        return found.T

    return values


def meshed(shape: object, dimension: int, size: float, order: int, layers: int = 0) -> ng.Mesh:
    mesh = ng.Mesh(occ.OCCGeometry(shape, dim=dimension).GenerateMesh(maxh=size))
    if layers:
        mesh.RefineHP(levels=layers, factor=0.2)
    mesh.Curve(order)
    return mesh


def strain_energy(u: object, v: object, young: float, poisson: float) -> object:
    shear, lame = young / (2 + 2 * poisson), young * poisson / ((1 + poisson) * (1 - 2 * poisson))
    return (2 * shear * ng.InnerProduct(ng.Sym(grad(u)), ng.Sym(grad(v))) + lame * ng.div(u) * ng.div(v)) * dx


def poisson(order: int, _: dict) -> Field:
    space = ng.H1(MakeStructured2DMesh(quads=True, nx=2, ny=2), order=order, dirichlet="left|bottom")
    u, v = space.TnT()
    flux = -pi * sin(pi * y) * v * ds("right") - pi * sin(pi * x) * v * ds("top")
    source = 2 * pi**2 * sin(pi * x) * sin(pi * y) * v * dx(bonus_intorder=4)
    return solve(space, grad(u) * grad(v) * dx, source + flux)


def many_waves(order: int, _: dict) -> Field:
    space = ng.H1(MakeStructured2DMesh(quads=True, nx=24, ny=24), order=order, dirichlet=".*")
    (u, v), k = space.TnT(), 40.6 * pi
    waves = sin(k * (0.6 * x + 0.8 * y)) + ng.cos(k * (0.96 * x - 0.28 * y))
    return solve(space, (grad(u) * grad(v) - k**2 * u * v) * dx, boundary=waves)


def clamped_plate(order: int, _: dict) -> Field:
    square = occ.Rectangle(1, 1).Face()
    square.edges.Min(occ.X).name, square.edges.Max(occ.X).name, square.vertices.hpref = "held", "pulled", 1
    mesh = meshed(square - occ.Circle((0.5, 0.5), 0.25).Face(), 2, 0.2, order, layers=order)
    space = ng.VectorH1(mesh, order=order, dirichlet="held")
    u, v = space.TnT()
    return solve(space, strain_energy(u, v, 200e9, 0.3), 10e6 * v[0] * ds("pulled"))


def tiles(order: int, data: dict) -> Field:
    def by_tile(letter: str) -> ng.CF:
        texts = (data["define"][f"{letter}{column}"] for column in range(5))
        return ng.CF([float(number) for text in texts for number in re.findall(r"-?\d+\.\d+", text)])

    corners = [(4 * column - 10, 4 * row - 10) for column in range(5) for row in range(5)]
    plate = occ.Glue([occ.MoveTo(*corner).Rectangle(4, 4).Face() for corner in corners])
    plate.vertices.hpref = 1
    for edge in plate.edges:
        edge.name = "outer" if max(abs(edge.center.x), abs(edge.center.y)) > 9 else "inner"
    space = ng.H1(meshed(plate, 2, 4, order, layers=3 * order), order=order)
    (u, v), conductivity = space.TnT(), by_tile("a")
    left = conductivity * grad(u) * grad(v) * dx + ng.BoundaryFromVolumeCF(conductivity) * u * v * ds("outer")
    source = by_tile("c") + by_tile("d") * sin(pi * (x + 10) / 4) * sin(pi * (y + 10) / 4)
    return solve(space, left, source * v * dx(bonus_intorder=2))


def voids(order: int, data: dict) -> Field:
    cube = occ.Glue([occ.Box((0, 0, low), (1, 1, low + 0.5)) for low in (0, 0.5)])
    for text in data["shapes"].values():
        *centre, radius = map(float, re.findall(r"[\d.]+", text))
        cube -= occ.Sphere(tuple(centre), radius)
    space = ng.H1(meshed(cube, 3, 0.15, order), order=order)
    (u, v), a, b, c = space.TnT(), sin(pi * x), sin(10 * pi * y), sin(5 * pi * z)
    square = x**2 + y**2 + z**2
    source = 20 * ng.exp(a + b + c) * (square - 1) / (square + 1) + 100 * a * b * c
    left = (grad(u) * grad(v) + ng.IfPos(z - 0.5, 100, 64) * u * v) * dx
    return solve(space, left, source * v * dx(bonus_intorder=4))


def cylinder_drag(order: int, _: dict) -> float:
    """Taylor–Hood elements. The drag is the residual of a test function that is one on the cylinder."""
    channel, post = occ.Rectangle(2.2, 0.41).Face(), occ.Circle((0.2, 0.2), 0.05).Face()
    channel.edges.name, post.edges.name, post.edges.maxh = "wall", "post", 0.03
    channel.edges.Min(occ.X).name, channel.edges.Max(occ.X).name = "inlet", "outlet"
    mesh = meshed(channel - post, 2, 0.15, order)
    space = ng.VectorH1(mesh, order=order, dirichlet="inlet|wall|post") * ng.H1(mesh, order=order - 1)
    (u, p), (v, q) = space.TnT()
    momentum = 1e-3 * ng.InnerProduct(grad(u), grad(v)) + grad(u) * u * v - p * ng.div(v)
    form, flow, probe = (
        (momentum - q * ng.div(u)).Compile() * dx,
        ng.GridFunction(space),
        ng.GridFunction(space),
    )
    flow.components[0].Set((1.2 * y * (0.41 - y) / 0.41**2, 0), definedon=mesh.Boundaries("inlet"))
    ng.solvers.Newton(
        ng.BilinearForm(form, condense=True), flow, maxerr=1e-9, inverse="umfpack", printing=False
    )
    probe.components[0].Set((1, 0), definedon=mesh.Boundaries("post"))
    return -500 * ng.InnerProduct(ng.BilinearForm(form).Apply(flow.vec).Evaluate(), probe.vec)
