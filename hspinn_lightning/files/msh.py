"""Gmsh's own file format, in the versions 2 and 4, as text or binary.

The layout is that of the section "MSH file format" in Gmsh's reference manual. meshio does not serve here:
it loses groups that overlap, share a name or have a signed tag, and fails on partitions and parametric nodes.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hspinn_lightning.errors import InputError

Indices = NDArray[np.int64]
Points = NDArray[np.float64]

# For each kind of element: its dimension, and Gmsh's type numbers for the orders 1, 2, ..., each with its
# count of nodes. A second number is the element with no nodes inside its faces.
_TYPES = {
    "point": (0, "15:1"),
    "line": (1, "1:2 8:3 26:4 27:5 28:6 62:7 63:8 64:9 65:10 66:11"),
    "triangle": (
        2,
        "2:3 9:6 21:10,20:9 23:15,22:12 25:21,24:15 42:28,52:18 43:36,53:21 44:45,54:24 45:55,55:27 "
        "46:66,56:30",
    ),
    "quad": (
        2,
        "3:4 10:9,16:8 36:16,39:12 37:25,40:16 38:36,41:20 47:49,57:24 48:64,58:28 49:81,59:32 "
        "50:100,60:36 51:121,61:40",
    ),
    "tetra": (
        3,
        "4:4 11:10 29:20,137:16 30:35,32:22 31:56,33:28 71:84,79:34 72:120,80:40 73:165,81:46 "
        "74:220,82:52 75:286,83:58",
    ),
    "hexahedron": (
        3,
        "5:8 12:27,17:20 92:64,99:32 93:125,100:44 94:216,101:56 95:343,102:68 96:512,103:80 "
        "97:729,104:92 98:1000,105:104",
    ),
    "wedge": (
        3,
        "6:6 13:18,18:15 90:40,111:24 91:75,112:33 106:126,113:42 107:196,114:51 108:288,115:60 "
        "109:405,116:69 110:550,117:78",
    ),
    "pyramid": (
        3,
        "7:5 14:14,19:13 118:30,125:21 119:55,126:29 120:91,127:37 121:140,128:45 122:204,129:53 "
        "123:285,130:61 124:385,131:69",
    ),
    "trihedron": (3, "140:4"),
}
_ELEMENTS = {
    int(number): (kind, dimension, order, int(nodes))
    for kind, (dimension, orders) in _TYPES.items()
    for order, own in enumerate(orders.split(), start=1)
    for number, nodes in re.findall(r"(\d+):(\d+)", own)
}
_SECTION = re.compile(rb"^[ \t]*\$(\w+)[ \t]*\r?\n", re.MULTILINE)
_NAME = re.compile(r'^ *(\d) +-?(\d+) +"?(.*?)"?\s*$', re.MULTILINE)


class Block(NamedTuple):
    """Elements of one kind that belong to the same groups."""

    kind: str
    dimension: int
    cells: Indices  # (n, nodes): the corners first, then order - 1 nodes on each edge
    groups: tuple[str, ...] = ()
    order: int = 1


class _Part(NamedTuple):
    type: int
    tags: tuple[int, ...]  # of its physical groups
    nodes: Indices  # (n, nodes), by their tags


class _Tokens:
    """The numbers of a section, taken one after the other. `kind` is i (int), s (size_t) or d (double)."""

    def __init__(self, body: bytes, binary: dict[str, str] | None) -> None:
        self._binary, self._body, self.at = binary, body, 0
        self._values = np.empty(0) if binary else np.fromstring(body, sep=" ")

    def rows(self, count: int, *columns: tuple[str, int]) -> list[NDArray[Any]]:
        """For each (kind, width), a (count, width) array from rows that hold these in turn."""
        if count < 0:
            raise ValueError("a negative count")
        if self._binary:
            layout = np.dtype([("", self._binary[kind], (width,)) for kind, width in columns])
            table = np.frombuffer(self._body, layout, count, self.at)
            found, size = [table[name] for name in layout.names or ()], table.nbytes
        else:
            ends = np.cumsum([width for _, width in columns])
            size = count * int(ends[-1])
            found = np.split(self._values[self.at : self.at + size].reshape(count, ends[-1]), ends[:-1], 1)
        self.at += size
        kinds = (float if kind == "d" else np.int64 for kind, _ in columns)
        return [each.astype(kind) for each, kind in zip(found, kinds, strict=True)]

    def take(self, kind: str, count: int = 1) -> list[Any]:
        return self.rows(count, (kind, 1))[0][:, 0].tolist()

    def listed(self) -> list[int]:
        """A count, and so many integers."""
        return self.take("i", *self.take("s"))

    def integers(self) -> Indices:
        """All of the section, as integers."""
        if self._binary:
            return np.frombuffer(self._body, self._binary["i"], len(self._body) // 4).astype(np.int64)
        return self._values.astype(np.int64)


def read_msh(content: bytes) -> tuple[Points, list[Block]]:
    """The (n, 3) nodes, and the elements by their nodes' rows. A damaged file raises any error."""
    if content.lstrip().startswith(b"$NOD"):
        raise _other_version("1")
    sections = dict(_sections(content))
    head, _, one = sections["MeshFormat"].partition(b"\n")
    version, is_binary, size = head.decode().split()
    if version[0] not in "24":
        raise _other_version(version)
    end = ">" if one.startswith(b"\0") else "<"
    binary = {"i": f"{end}i4", "s": f"{end}u{size}", "d": f"{end}f8"} if int(is_binary) else None
    if "Elements" not in sections and "Nodes" not in sections and "Entities" in sections:
        return np.empty((0, 3)), []
    tags, points, parts = (
        _version_2(sections, binary) if version[0] == "2" else _version_4(sections, binary, float(version))
    )
    text = sections.get("PhysicalNames", b"")
    try:
        listed = text.decode()
    except UnicodeDecodeError:
        listed = text.decode("cp1252", errors="replace")
    names = {(int(dimension), int(tag)): name for dimension, tag, name in _NAME.findall(listed)}
    ranks, blocks = np.argsort(tags), []
    rising = tags[ranks]
    for part in parts:
        kind, dimension, order, _ = _ELEMENTS[part.type]
        cells = ranks[np.searchsorted(rising, part.nodes)]
        if (tags[cells] != part.nodes).any():
            raise ValueError("an element's node is missing")
        # A tag's sign only says that the group runs through the entity backwards.
        groups = (names.get((dimension, abs(tag))) or f"group_{abs(tag)}" for tag in part.tags if tag)
        if dimension and len(cells):
            blocks.append(Block(kind, dimension, cells, tuple(dict.fromkeys(groups)), order))
    return points, blocks


def _other_version(version: str) -> InputError:
    return InputError(f"is in Gmsh's format {version[:9]}. Save it in format 4.1 or 2.2.")


def _sections(content: bytes) -> Iterator[tuple[str, bytes]]:
    at = 0
    while found := _SECTION.search(content, at):
        at = content.index(b"$End" + found[1], found.end())
        yield found[1].decode(), content[found.end() : at]
        at += 1


def _count_of_nodes(element_type: int) -> int:
    if element_type not in _ELEMENTS:
        raise InputError(
            f"holds elements of Gmsh's type {element_type}, which cannot be read. "
            "Mesh it with triangles, quadrangles, tetrahedra, hexahedra, prisms or pyramids."
        )
    return _ELEMENTS[element_type][-1]


def _version_2(
    sections: dict[str, bytes], binary: dict[str, str] | None
) -> tuple[Indices, Points, list[_Part]]:
    """An element is listed once for each of its groups."""

    def opened(name: str) -> tuple[int, _Tokens]:
        count, _, body = sections[name].lstrip().partition(b"\n")
        return int(count), _Tokens(body, binary)

    count, numbers = opened("Nodes" if "Nodes" in sections else "ParametricNodes")
    if "Nodes" in sections:
        tags, points = numbers.rows(count, ("i", 1), ("d", 3))
    else:
        nodes = []
        for _ in range(count):
            *node, entity = numbers.rows(1, ("i", 1), ("d", 3), ("i", 2))
            numbers.take("d", entity[0, 0] % 3)  # u on a curve, and u and v on a surface
            nodes.append(node)
        tags, points = map(np.concatenate, zip(*nodes, strict=True))
    count, numbers = opened("Elements")
    values, at = numbers.integers(), 0
    starts: dict[tuple[int, int, int], list[int]] = {}  # by type, group and entity: where the nodes stand
    while count > 0:
        head = values[at : at + 3].tolist()
        element_type, run, labels = head if binary else (head[1], 1, head[2])
        width, at = labels + _count_of_nodes(element_type), at + 2 + bool(binary)
        if run < 1 or labels < 0:
            raise ValueError("a negative count")
        for _ in range(run):  # the group and the entity are the first two labels, if there are any
            group, owner = (values[at + 1 : at + 1 + labels].tolist() + [0, 0])[:2]
            starts.setdefault((element_type, group, owner), []).append(at + 1 + labels)
            at += 1 + width
            if at > len(values):
                raise ValueError("an element is cut short")
        count -= run
    parts = [
        _Part(element_type, (group,), values[np.add.outer(own, np.arange(_count_of_nodes(element_type)))])
        for (element_type, group, _), own in starts.items()
    ]
    return tags[:, 0], points, parts


def _version_4(
    sections: dict[str, bytes], binary: dict[str, str] | None, version: float
) -> tuple[Indices, Points, list[_Part]]:
    """Nodes and elements come in blocks, each of one entity, and it is the entities that are in groups."""
    is_old = version < 4.1
    name = "PartitionedEntities" if "PartitionedEntities" in sections else "Entities"
    groups = (
        _entities(_Tokens(sections[name], binary), name != "Entities", is_old) if name in sections else {}
    )

    def blocks(numbers: _Tokens) -> Iterator[tuple[int, int, int, int]]:
        for _ in range(numbers.take("s", 2 if is_old else 4)[0]):
            first, second, kind = numbers.take("i", 3)
            dimension, entity = (second, first) if is_old else (first, second)
            yield dimension, entity, kind, numbers.take("s")[0]

    numbers, tags, points = _Tokens(sections["Nodes"], binary), [np.empty((0, 1), int)], [np.empty((0, 3))]
    for dimension, _, is_parametric, count in blocks(numbers):
        coordinates = "d", 3 + is_parametric * (dimension % 3)
        if is_old:
            own, found = numbers.rows(count, ("i", 1), coordinates)
        else:
            [own], [found] = numbers.rows(count, ("s", 1)), numbers.rows(count, coordinates)
        tags.append(own)
        points.append(found[:, :3])
    numbers, parts, meshed = _Tokens(sections["Elements"], binary), [], set()
    for dimension, entity, element_type, count in blocks(numbers):
        [rows] = numbers.rows(count, ("i" if is_old else "s", 1 + _count_of_nodes(element_type)))
        parts.append(_Part(element_type, groups.get((dimension, entity), ()), rows[:, 1:]))
        meshed.add((dimension, entity))
    # Gmsh saves the entities that are in a group or, if none is, all of them.
    saved = {key for key, own in groups.items() if own} or set(groups)
    if name != "Entities" and any(dimension == max(meshed)[0] for dimension, _ in saved - meshed):
        raise InputError(
            "holds one partition of a mesh. Save it whole, with Mesh.PartitionSplitMeshFiles off."
        )
    return np.concatenate(tags)[:, 0], np.concatenate(points), parts


def _entities(numbers: _Tokens, is_partitioned: bool, is_old: bool) -> dict[tuple[int, int], tuple[int, ...]]:
    """The tags of the physical groups of each (dimension, entity)."""
    groups = {}
    if is_partitioned:
        _, ghosts = numbers.take("s", 2)
        numbers.take("i", 2 * ghosts)
    for dimension, count in enumerate(numbers.take("s", 4)):
        for _ in range(count):
            [entity], parent = numbers.take("i"), dimension
            if is_partitioned:
                parent, _ = numbers.take("i", 2)
                numbers.listed()  # its partitions
            numbers.take("d", 6 if dimension or is_old else 3)
            tags = tuple(numbers.listed())
            groups[dimension, entity] = tags if parent == dimension else ()  # not a seam between partitions
            if dimension:
                numbers.listed()
    return groups
