"""Gmsh and STL files, as the plain data of a closed surface.

A facet is a segment in the plane and a triangle in space. Of a mesh's cells, only their outline is kept.
"""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hspinn_lightning.errors import InputError
from hspinn_lightning.files.msh import Block, Indices, Points, read_msh
from hspinn_lightning.files.shells import outer_facets
from hspinn_lightning.files.text import StrPath, decoded, read_bytes

MAX_MESH_BYTES = 200_000_000
MAX_FACETS = 500_000
MAX_GROUPS = 500

# The faces of each kind of cell, by its corners. A cell of higher order lists its corners first.
_FACES = {
    "line": "0 1",
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "012 013 023 123",
    "pyramid": "0123 014 124 234 304",
    "wedge": "012 345 0143 1254 2035",
    "hexahedron": "0123 4567 0154 1265 2376 3047",
    "trihedron": "0123 013 123",  # has no volume, and joins a quadrangle to two triangles
}
# The edges, in the order in which a cell of higher order lists its nodes on them.
_EDGES = _FACES | {
    "line": "01",
    "tetra": "01 12 20 30 32 31",
    "pyramid": "01 03 04 12 14 23 24 34",
    "wedge": "01 02 03 12 14 25 34 35 45",
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67",
}
_WHOLE = {"line": "01", "triangle": "012", "quad": "0123"}
_VERTEX = re.compile(r"vertex\s+(\S+)\s+(\S+)\s+(\S+)", re.IGNORECASE)

Blocks = list[Block]


def read_mesh(path: StrPath) -> dict[str, Any]:
    """`points` and `facets` (rows of indices of points), and by their numbers the facets that form the
    `surface`, each of the named `places`, and the outline of each of the named `volumes`.

    `inner` are the middles of some cells, and `bulge` is how far curved edges lie from their chords at most.
    """
    reader = {".msh": read_msh, ".stl": _stl}.get(Path(path).suffix.lower())
    if reader is None:
        raise InputError(f"{path}: a shape's file must be a Gmsh mesh (.msh) or an STL surface (.stl).")
    content = read_bytes(path, MAX_MESH_BYTES)
    try:
        try:
            points, blocks = reader(content)
        except InputError:
            raise
        except Exception:  # the readers fail in many ways on a damaged file
            raise InputError(
                "is damaged, cut short or of another format. Save it again: as STL, or from Gmsh in "
                "format 4.1 or 2.2."
            ) from None
        return _surface(points, blocks)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _stl(content: bytes) -> tuple[Points, Blocks]:
    solids = _binary_solids(content) or _text_solids(content)
    blocks: Blocks = []
    start = 0
    for name, vertices in solids:
        cells = start + np.arange(len(vertices)).reshape(-1, 3)
        blocks.append(Block("triangle", 2, cells, (name,) if name else ()))
        start += len(vertices)
    return np.concatenate([vertices for _, vertices in solids]), blocks


def _binary_solids(content: bytes) -> list[tuple[str, NDArray[Any]]]:
    """Empty if the file is not binary. Gmsh writes several solids in a row, each named by its header."""
    from trimesh.exchange.stl import load_stl_binary

    parts: list[bytes] = []
    start = 0
    while len(content) - start >= 84 and len(parts) <= MAX_GROUPS:
        stop = start + 84 + 50 * int.from_bytes(content[start + 80 : start + 84], "little")
        parts.append(content[start:stop])
        start = stop
    if not 0 <= len(content) - start < 84:
        return []
    _check_count(sum(len(part) - 84 for part in parts) // 50)
    names = [part[:80].decode(errors="replace").strip("\0 ") * (len(parts) > 1) for part in parts]
    return [
        (name, _as_typed(load_stl_binary(io.BytesIO(part))["vertices"]))
        for name, part in zip(names, parts, strict=True)
        if len(part) > 84
    ]


def _as_typed(numbers: NDArray[Any]) -> NDArray[np.float64]:
    """Single precision to double by way of the shortest decimals, so that 0.3 is 0.3."""
    distinct, which = np.unique(numbers.astype("f4"), return_inverse=True)
    return distinct.astype(str).astype(float)[which]


def _text_solids(content: bytes) -> list[tuple[str, NDArray[Any]]]:
    """The normals are not read: they are not needed, and some programs write no numbers for them."""
    try:
        *texts, tail = re.split(r"endsolid.*", decoded(content, ""), flags=re.IGNORECASE)
    except InputError:
        raise ValueError("a binary file of the wrong length") from None
    if "vertex" in tail.lower():
        raise ValueError("a solid without its end")
    return [
        (title[len("solid") :].strip(), np.array(vertices, dtype=float))
        for title, _, body in (text.strip().partition("\n") for text in texts)
        if (vertices := _VERTEX.findall(body))
    ]


def _check_count(count: int) -> None:
    if count > MAX_FACETS:
        raise InputError(f"its {count:,} facets are more than the limit of {MAX_FACETS:,}. Coarsen it.")


def _surface(points: Points, blocks: Blocks) -> dict[str, Any]:
    if not blocks:
        raise InputError("holds no lines, surfaces or volumes. Mesh the geometry before you save it.")
    groups: dict[str, Blocks] = {}
    for block in blocks:
        for name in block.groups:
            groups.setdefault(name, []).append(block)
    if not np.isfinite(points).all():
        raise InputError("some of its coordinates are not finite. Save it again.")
    if len(groups) > MAX_GROUPS:
        raise InputError(f"its {len(groups):,} names are more than the limit of {MAX_GROUPS}.")
    # Rounding joins nodes that coincide, and makes faces exactly flat that are meant to be.
    points = np.round(points, 11 - int(np.log10(abs(points).max() or 1))) + 0.0
    top = max(block.dimension for block in blocks)
    blocks = [block for block in blocks if block.dimension == top]
    if not np.ptp(np.concatenate([points[block.cells, 2].ravel() for block in blocks])):
        points = points[:, :2]
    d, bulge = points.shape[1], max(_bulge(points, block) for block in blocks)
    inner = [points[b.cells[:: len(b.cells) // 4 + 1]].mean(axis=1) for b in map(_linear, blocks) if top == d]
    points, merged = unique_rows(points)
    if not d - 1 <= top <= d:
        raise InputError(
            "encloses nothing. A plane part must lie at a constant z, and a solid needs a surface."
        )

    def facets(chosen: Blocks, dimension: int) -> Indices:
        own = [block._replace(cells=merged[block.cells]) for block in chosen if block.dimension == dimension]
        table = _FACES if dimension == d else _WHOLE
        found = np.concatenate([np.empty((0, d), dtype=int), *_facets(_distinct(own), table)])
        found = np.sort(found, axis=1)
        found = found[np.diff(found).all(axis=1)]
        return odd_rows(found) if dimension == d else unique_rows(found)[0]

    surface = facets(blocks, top)
    if top < d and len(open_edges(surface)):  # bodies that touch may both list the facets between them
        listed = np.sort(merged[np.concatenate(list(_facets(blocks, _WHOLE)))], axis=1)
        once = odd_rows(listed[np.diff(listed).all(axis=1)])
        surface = surface if len(open_edges(once)) else once
    _check_count(len(surface))
    if len(open_edges(surface)) and not len(_loose_edges(surface)):
        surface = surface[outer_facets(points, surface)]
    if len(loose := open_edges(surface)) or not len(surface):
        loose = max(_loose_edges(surface), loose[:1], key=len)
        near = f", as at ({', '.join(f'{x:.6g}' for x in points[loose[0, 0]])})" if len(loose) else ""
        raise InputError(
            f"its surface is not closed: {len(loose):,} {'edges' if d == 3 else 'ends'} are open{near}. "
            "Repair it. Gmsh saves only what is in a physical group, so give the part itself one."
        )
    places = {_as_name(name): facets(own, d - 1) for name, own in groups.items()}
    volumes = {_as_name(name): facets(own, d) for name, own in groups.items()}
    if len(places) < len(groups):
        raise InputError("two of its names differ only in spaces or signs. Rename one of them.")
    if top < d:
        volumes = {name: own for name, own in places.items() if not len(open_edges(own))}
    every, numbers = unique_rows(np.concatenate([surface, *places.values(), *volumes.values()]))
    _check_count(len(every))
    sizes = np.cumsum([len(each) for each in (surface, *places.values(), *volumes.values())])
    lists = iter(each.tolist() for each in np.split(numbers, sizes))
    used, renumbered = np.unique(every, return_inverse=True)
    mesh = {"points": points[used].tolist(), "facets": renumbered.tolist(), "surface": next(lists)}
    for key, named in ("places", places), ("volumes", volumes):
        mesh[key] = {name: own for name in named if (own := next(lists))}
    inner = [each for each, block in zip(inner, blocks, strict=False) if block.kind != "trihedron"]
    return mesh | {"inner": [x for each in inner for x in each.tolist()], "bulge": bulge}


def _linear(block: Block) -> Block:
    """With the corners of its cells alone."""
    return block._replace(cells=block.cells[:, : 1 + int(max(_FACES[block.kind]))], order=1)


def _bulge(points: Points, block: Block) -> float:
    """How far the nodes on the cells' edges lie from the chords, at most. Rounding does not count."""
    found, between = 0.0, block.order - 1
    nodes = block.cells[:, _linear(block).cells.shape[1] :]
    for k, edge in enumerate(_EDGES[block.kind].split() if between else ()):
        start = points[block.cells[:, int(edge[0]), None]]
        chord = points[block.cells[:, int(edge[1]), None]] - start
        offsets = points[nodes[:, k * between : (k + 1) * between]] - start
        shares = (offsets * chord).sum(axis=2) / ((chord**2).sum(axis=2) + 1e-300)
        found = max(found, float(np.linalg.norm(offsets - shares[..., None] * chord, axis=2).max()))
    return found if found > 1e-9 * abs(points).max() else 0.0


def _distinct(blocks: Blocks) -> Blocks:
    """One block for each kind, in which a cell stands once, in whatever order its corners were listed."""
    found = []
    for kind, first in {block.kind: block for block in blocks}.items():
        cells = np.concatenate([_linear(block).cells for block in blocks if block.kind == kind])
        chosen = np.unique(unique_rows(np.sort(cells, axis=1))[1], return_index=True)[1]
        found.append(Block(kind, first.dimension, cells[chosen]))
    return found


def _facets(blocks: Blocks, table: dict[str, str]) -> Iterator[Indices]:
    for block in blocks:
        for face in (block.cells[:, list(map(int, each))] for each in table[block.kind].split()):
            if face.shape[1] == 4:  # along the diagonal from the lowest node, so that neighbours agree
                face = np.take_along_axis(face, (face.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
                yield face[:, [0, 2, 3]]
            yield face[:, :3]


def unique_rows(rows: NDArray[Any]) -> tuple[NDArray[Any], Indices]:
    """The distinct rows, sorted, and each row's number among them. Far faster than `np.unique` on rows."""
    order = np.lexsort(rows.T[::-1])
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = np.diff(rows[order], axis=0).any(axis=1)
    numbers = np.empty(len(rows), dtype=np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return rows[order[is_new]], numbers


def odd_rows(rows: Indices) -> Indices:
    distinct, numbers = unique_rows(rows)
    return distinct[np.bincount(numbers) % 2 == 1]


def open_edges(facets: Indices) -> Indices:
    """The edges (in the plane, the ends) that an odd number of facets share."""
    return odd_rows(_edges(facets))


def _loose_edges(facets: Indices) -> Indices:
    """Those of one facet alone."""
    distinct, numbers = unique_rows(_edges(facets))
    return distinct[np.bincount(numbers) == 1]


def _edges(facets: Indices) -> Indices:
    return np.concatenate([np.delete(np.sort(facets), k, axis=1) for k in range(facets.shape[1])])


def _as_name(text: str) -> str:
    """A name that a condition can use: "hot wall" becomes hot_wall."""
    name = re.sub(r"\W+", "_", text).strip("_")[:100]
    return name if name[:1].isalpha() else f"group_{name}"
