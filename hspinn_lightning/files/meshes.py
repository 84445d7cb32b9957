"""Gmsh and STL files, as the plain data of a closed surface.

A facet is a segment in the plane and a triangle in space. Of a mesh's cells, only their outline is kept.
"""

import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hspinn_lightning.errors import InputError
from hspinn_lightning.files.text import StrPath, read_text

MAX_MESH_BYTES = 200_000_000
MAX_FACETS = 500_000
MAX_GROUPS = 500

Indices = NDArray[np.int64]

# The faces of each kind of cell, by its corners. A second-order cell lists its corners first.
_FACES = {
    "line": "0 1",
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "012 013 023 123",
    "pyramid": "0123 014 124 234 304",
    "wedge": "012 345 0143 1254 2035",
    "hexahedron": "0123 4567 0154 1265 2376 3047",
}
_WHOLE = {"line": "01", "triangle": "012", "quad": "0123"}


class Block(NamedTuple):
    kind: str
    dimension: int
    cells: Indices  # (n, nodes)


Blocks = list[Block]


def read_mesh(path: StrPath) -> dict[str, Any]:
    """`points` and `facets` (rows of indices of points), and by their numbers the facets that form the
    `surface`, each of the named `places`, and the outline of each of the named `volumes`."""
    reader = {".msh": _gmsh, ".stl": _stl}.get(Path(path).suffix.lower())
    if reader is None:
        raise InputError(f"{path}: a shape's file must be a Gmsh mesh (.msh) or an STL surface (.stl).")
    try:
        if Path(path).stat().st_size > MAX_MESH_BYTES:
            raise InputError(f"{path}: is larger than the limit of {MAX_MESH_BYTES / 1e6:.0f} MB for a mesh.")
        points, blocks, groups = reader(Path(path))
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    except Exception:  # the readers fail in many ways on a damaged file
        raise InputError(
            f"{path}: is damaged, cut short or of another format. Save it again: as STL, or from Gmsh in "
            "format 2.2 or 4.1, with Mesh.SaveAll off."
        ) from None
    try:
        return _surface(points, blocks, groups)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _gmsh(path: Path) -> tuple[NDArray[np.float64], Blocks, dict[str, Blocks]]:
    from meshio import gmsh

    with contextlib.redirect_stderr(io.StringIO()):
        mesh = gmsh.read(path)
    names = {(int(tag), int(dimension)): name for name, (tag, dimension) in mesh.field_data.items()}
    blocks: Blocks = []
    groups: dict[str, Blocks] = {}
    for k, found in enumerate(mesh.cells):
        if (kind := found.type.rstrip("0123456789")) not in _FACES:
            continue
        blocks.append(block := Block(kind, found.dim, found.data))
        # Format 2.2 repeats a cell for each of its groups. Format 4.1 has sets, but only for named groups.
        tags = mesh.cell_data["gmsh:physical"][k] if "gmsh:physical" in mesh.cell_data else np.zeros(0)
        members = {
            names.get((t, found.dim), f"group_{t}"): tags == t for t in np.unique(tags[tags > 0]).tolist()
        }
        members |= {name: sets[k] for name, sets in mesh.cell_sets.items() if name in mesh.field_data}
        for name, chosen in members.items():
            if chosen is not None and len(chosen):
                groups.setdefault(name, []).append(block._replace(cells=block.cells[chosen]))
    return mesh.points, blocks, groups


def _stl(path: Path) -> tuple[NDArray[np.float64], Blocks, dict[str, Blocks]]:
    solids = _binary_solids(path) or _text_solids(path)
    blocks: Blocks = []
    groups: dict[str, Blocks] = {}
    start = 0
    for name, vertices in solids:
        blocks.append(Block("triangle", 2, start + np.arange(len(vertices)).reshape(-1, 3)))
        start += len(vertices)
        if name:
            groups.setdefault(name, []).append(blocks[-1])
    return np.concatenate([vertices for _, vertices in solids]), blocks, groups


def _binary_solids(path: Path) -> list[tuple[str, NDArray[Any]]]:
    """Empty if the file is not binary. Gmsh writes several solids in a row, each named by its header."""
    from trimesh.exchange.stl import load_stl_binary

    parts: list[bytes] = []
    content, start = path.read_bytes(), 0
    while len(content) - start >= 84 and len(parts) <= MAX_GROUPS:
        stop = start + 84 + 50 * int.from_bytes(content[start + 80 : start + 84], "little")
        parts.append(content[start:stop])
        start = stop
    if not 0 <= len(content) - start < 84:
        return []
    _check_count(sum(len(part) - 84 for part in parts) // 50, f"{path}: ")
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


def _text_solids(path: Path) -> list[tuple[str, NDArray[Any]]]:
    from trimesh.exchange.stl import load_stl_ascii

    try:
        *texts, tail = re.split(r"endsolid.*", read_text(path, MAX_MESH_BYTES), flags=re.IGNORECASE)
    except InputError:
        raise ValueError("a binary file of the wrong length") from None
    if "vertex" in tail.lower():
        raise ValueError("a solid without its end")
    return [
        (
            title[len("solid") :].strip(),
            load_stl_ascii(io.BytesIO(f"solid\n{body}\nendsolid".encode()))["vertices"],
        )
        for title, _, body in (text.strip().partition("\n") for text in texts)
        if body
    ]


def _check_count(count: int, lead: str = "") -> None:
    if count > MAX_FACETS:
        raise InputError(f"{lead}its {count:,} facets are more than the limit of {MAX_FACETS:,}. Coarsen it.")


def _surface(points: NDArray[np.float64], blocks: Blocks, groups: dict[str, Blocks]) -> dict[str, Any]:
    if not blocks:
        raise InputError("holds no lines, surfaces or volumes. Mesh the geometry before you save it.")
    if not np.isfinite(points).all():
        raise InputError("some of its coordinates are not finite. Save it again.")
    if len(groups) > MAX_GROUPS:
        raise InputError(f"its {len(groups):,} names are more than the limit of {MAX_GROUPS}.")
    # Rounding joins nodes that coincide, and makes faces exactly flat that are meant to be.
    points = np.round(points, 11 - int(np.log10(abs(points).max() or 1))) + 0.0
    if not np.ptp(points[:, 2]):
        points = points[:, :2]
    points, merged = unique_rows(points)
    d, top = points.shape[1], max(block.dimension for block in blocks)
    if not d - 1 <= top <= d:
        raise InputError(
            "encloses nothing. A plane part must lie at a constant z, and a solid needs a surface."
        )

    def facets(chosen: Blocks, dimension: int) -> Indices:
        own = [block._replace(cells=merged[block.cells]) for block in chosen if block.dimension == dimension]
        found = np.concatenate(
            [np.empty((0, d), dtype=int), *_facets(own, _FACES if dimension == d else _WHOLE)]
        )
        found = np.sort(found, axis=1)
        found = found[np.diff(found).all(axis=1)]
        return odd_rows(found) if dimension == d else unique_rows(found)[0]

    # Bodies that touch both list the facets between them, which are then no part of the surface.
    surface = facets(blocks, top)
    if top < d and len(open_edges(surface)):
        surface = odd_rows(np.concatenate([facets([block], top) for block in blocks]))
    _check_count(len(surface))
    if len(loose := open_edges(surface)) or not len(surface):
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
    return mesh


def _facets(blocks: Blocks, table: dict[str, str]) -> Iterator[Indices]:
    for kind in dict.fromkeys(block.kind for block in blocks):
        faces = [list(map(int, face)) for face in table[kind].split()]
        corners = 1 + max(map(max, faces))
        cells = unique_rows(np.concatenate([b.cells[:, :corners] for b in blocks if b.kind == kind]))[0]
        for face in (cells[:, each] for each in faces):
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
    return odd_rows(np.concatenate([np.delete(np.sort(facets), k, axis=1) for k in range(facets.shape[1])]))


def _as_name(text: str) -> str:
    """A name that a condition can use: "hot wall" becomes hot_wall."""
    name = re.sub(r"\W+", "_", text).strip("_")[:100]
    return name if name[:1].isalpha() else f"group_{name}"
