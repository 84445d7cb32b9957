"""Expressions as plain data, for checkpoints. Reading them builds only what can be computed."""

from collections.abc import Sequence
from typing import Any

import sympy

from hspinn_lightning.algebra.lookups import Tabulated
from hspinn_lightning.algebra.operations import OPERATIONS
from hspinn_lightning.algebra.program import operands
from hspinn_lightning.algebra.splines import Spline
from hspinn_lightning.algebra.symbols import symbol

_KINDS = {kind.__name__: kind for kind in OPERATIONS}
_CONSTANTS = {"pi": sympy.pi, "E": sympy.E, "True": sympy.true, "False": sympy.false}


def to_plain(expressions: Sequence[sympy.Basic]) -> list[list[Any]]:
    """A list of nodes, each a kind and its operands' positions. The last lists the expressions."""
    nodes: list[list[Any]] = []
    positions: dict[sympy.Basic, int] = {}

    def position(node: sympy.Basic) -> int:
        if node not in positions:
            if node.is_Symbol:
                nodes.append(["symbol", node.name])
            elif isinstance(node, Tabulated):
                nodes.append(["table", node.spline.plain(), list(node.orders)])
            elif node.is_Rational:
                nodes.append(["rational", hex(node.p), hex(node.q)])
            elif node.is_Atom and str(node) in _CONSTANTS:
                nodes.append(["constant", str(node)])
            elif node.is_Atom or node.is_number and type(node) not in OPERATIONS:
                nodes.append(["float", float(node)])
            else:
                nodes.append([type(node).__name__, *map(position, operands(node))])
            positions[node] = len(nodes) - 1
        return positions[node]

    roots = [position(expression) for expression in expressions]
    return [*nodes, roots]


def from_plain(nodes: Sequence[Sequence[Any]]) -> list[sympy.Basic]:
    built: list[sympy.Basic] = []
    for kind, *values in nodes[:-1]:
        if kind == "symbol":
            built.append(symbol(values[0]))
        elif kind == "table":
            built.append(Tabulated(Spline(*values[0]), values[1]))
        elif kind == "rational":
            built.append(sympy.Rational(*(int(value, 16) for value in values)))
        elif kind == "constant":
            built.append(_CONSTANTS[values[0]])
        elif kind == "float":
            built.append(sympy.Float(float(values[0])))
        elif kind == "Piecewise":
            parts = [built[index] for index in values]
            built.append(sympy.Piecewise(*zip(parts[::2], parts[1::2], strict=True), evaluate=False))
        else:
            built.append(_KINDS[kind](*(built[index] for index in values), evaluate=False))
    return [built[index] for index in nodes[-1]]
