"""The keys `shapes` and `region`, read into geometry."""

from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager
from typing import Any

from hspinn_lightning.algebra.expressions import Reader, Scope, constant
from hspinn_lightning.algebra.scope import Value
from hspinn_lightning.algebra.syntax import parse
from hspinn_lightning.algebra.tokens import NAME, Tokens
from hspinn_lightning.errors import InputError, did_you_mean
from hspinn_lightning.geometry.places import Section
from hspinn_lightning.geometry.polyhedra import Polyhedron
from hspinn_lightning.geometry.region import Region, Tree
from hspinn_lightning.geometry.shapes import SHAPES, Shape
from hspinn_lightning.limits import MAX_REGION_TERMS
from hspinn_lightning.problem.declarations import Intervals
from hspinn_lightning.problem.spec import as_text, blame, entries


def read_region(
    spec: Mapping[str, Any], scope: Scope, domain: Intervals, periodic: Collection[str]
) -> Region:
    shapes = read_shapes(spec, scope)
    for name, shape in shapes.items():
        if isinstance(shape, Polyhedron):
            with _blame(name, spec["shapes"][name]):
                shape.fit_into({x: span for x, span in domain.items() if x != "t"})
    text = "box" if spec.get("region") is None else spec["region"]
    with blame("region", text):
        if not isinstance(text, str):
            raise InputError("A line of text is needed here, such as box - pin.")
        if len(NAME.findall(text)) > MAX_REGION_TERMS:
            raise InputError(f"It joins more than the limit of {MAX_REGION_TERMS} shapes.")
        tokens = Tokens(text)
        tree = _tree(tokens, ["box", *shapes])
        tokens.expect("end", "'-', '|' or '&'")
        region = Region(domain, shapes, tree, periodic)
        if not Section(region).share:
            raise InputError("The region is empty, or too small a part of the domain to be sampled.")
    return region


def read_shapes(spec: Mapping[str, Any], scope: Scope) -> dict[str, Shape]:
    declared = entries(spec, "shapes", "{pin: 'disk([0, 0], 1)'}")
    shapes, taken = {}, {"box", "boundary", "rest", *scope.coordinates, *declared}
    for name, entry in declared.items():
        with _blame(name, entry):
            shapes[name] = (
                _mesh(name, entry, scope, taken) if isinstance(entry, Mapping) else _shape(entry, scope)
            )
    return shapes


def _blame(name: str, entry: object) -> AbstractContextManager[None]:
    return blame(f"shapes.{name}", entry.get("file", name) if isinstance(entry, Mapping) else entry)


def _mesh(name: str, entry: Mapping[str, Any], scope: Scope, taken: set[str]) -> Shape:
    """A name in the file that already means something else gets the shape's name before it."""
    if not isinstance(entry.get("mesh"), Mapping) or not entry.keys() <= {"mesh", "file", "scale"}:
        raise InputError(
            "A shape from a file is written like {file: part.msh} or {file: part.stl, scale: 1e-3}."
        )
    scale = (
        1.0 if entry.get("scale") is None else constant(Reader(scope).value(parse(as_text(entry["scale"]))))
    )
    if not 1e-30 < scale < 1e30:
        raise InputError(f"Its scale is {scale:g}. Give a positive factor, such as 1e-3 for millimetres.")
    mesh = dict(entry["mesh"])
    try:
        for key in "places", "volumes":
            mesh[key] = {
                f"{name}_{own}" if own in taken else own: facets
                for own, facets in mesh[key].items()
                if not (own in (name, "boundary") and facets == mesh["surface"])
            }
        shape = Polyhedron(mesh, scale)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        raise InputError("Its mesh is damaged. Name the file again, as in {file: part.msh}.") from None
    taken |= {*shape.places, *shape.volumes}
    return shape


def _shape(text: object, scope: Scope) -> Shape:
    node = parse(text) if isinstance(text, str) else None
    if node is None or node.kind != "call":
        raise InputError(f"A shape is written like disk([0, 0], 1). The shapes are {', '.join(SHAPES)}.")
    if node.text not in SHAPES:
        raise InputError(f"Unknown shape '{node.text}'. {did_you_mean(node.text, SHAPES)}")
    reader = Reader(scope)
    return SHAPES[node.text](*(_argument(reader.value(arg), scope) for arg in node.args))


def _argument(value: Value, scope: Scope) -> float | list[float]:
    if isinstance(value, tuple):
        return [constant(scope.placed(entry)) for entry in value]
    return constant(scope.placed(value))


def _tree(tokens: Tokens, names: list[str]) -> Tree:
    """Signs apply from left to right. `a | b - c` is refused, since Python's sets read it otherwise."""
    tree, joined = _operand(tokens, names), False
    while sign := tokens.take("-", "|", "&"):
        if joined and sign.kind != "|":
            raise InputError(f"Add brackets: (a | b) {sign.kind} c, or a | (b {sign.kind} c).")
        tree, joined = (sign.kind, tree, _operand(tokens, names)), sign.kind == "|"
    return tree


def _operand(tokens: Tokens, names: list[str]) -> Tree:
    if tokens.take("("):
        with tokens.nested():
            tree = _tree(tokens, names)
        tokens.expect(")")
        return tree
    name = tokens.expect("name", "a shape's name or 'box'").text
    if name not in names:
        raise InputError(f"'{name}' is not declared under `shapes`. {did_you_mean(name, names)}")
    return name
