"""The grammar of expressions: tokens to a tree, with no meaning given to names yet.

From loosest to tightest: or, and, not, comparisons, + and -, * and /, signs, powers.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from hspinn_lightning.algebra.tokens import Tokens
from hspinn_lightning.algebra.vocabulary import REDUCTIONS
from hspinn_lightning.errors import InputError

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


class Node(NamedTuple):
    """Sums and products are flat, so that long ones are not deep: a - b is +(a, negative(b))."""

    kind: str  # number, name, call, list, negative, inverse, planes, plane, or a sign or keyword
    args: tuple["Node", ...] = ()
    text: str = ""

    def has(self, kind: str) -> bool:
        return self.kind == kind or any(arg.has(kind) for arg in self.args)

    def names(self) -> Iterator[str]:
        if self.kind == "name":
            yield self.text
        for arg in self.args:
            yield from arg.names()


def parse(text: str) -> Node:
    tokens = Tokens(text)
    node = expression(tokens)
    tokens.finish()
    return node


def expression(tokens: Tokens) -> Node:
    """Arithmetic or a predicate."""
    return _chain(tokens, _conjunction, "or")


def _conjunction(tokens: Tokens) -> Node:
    return _chain(tokens, _comparison, "and")


def _comparison(tokens: Tokens) -> Node:
    if tokens.take("not"):
        with tokens.nested():
            return Node("not", (_comparison(tokens),))
    if tokens.take("in"):
        return Node("in", text=tokens.expect("name", "the name of a volume").text)
    left, links = arithmetic(tokens), []
    while sign := tokens.take(*COMPARISONS):  # a < b < c is a < b and b < c
        right = arithmetic(tokens)
        links.append(Node(sign.kind, (left, right)))
        left = right
    return Node("and", tuple(links)) if links else left


def arithmetic(tokens: Tokens) -> Node:
    """A sum; it ends before any comparison, `=`, comma or keyword."""
    return _chain(tokens, _product, "+", "-", "negative")


def _product(tokens: Tokens) -> Node:
    return _chain(tokens, _factor, "*", "/", "inverse")


def _chain(
    tokens: Tokens, operand: Callable[[Tokens], Node], sign: str, opposite: str = "", undo: str = ""
) -> Node:
    args = [operand(tokens)]
    while found := tokens.take(sign, opposite):
        args.append(operand(tokens) if found.kind == sign else Node(undo, (operand(tokens),)))
    return Node(sign, tuple(args)) if len(args) > 1 else args[0]


def _factor(tokens: Tokens) -> Node:
    with tokens.nested():
        if sign := tokens.take("+", "-"):
            return _factor(tokens) if sign.kind == "+" else Node("negative", (_factor(tokens),))
        base = _operand(tokens)
        tokens.refuse_adjacent()
        return Node("^", (base, _factor(tokens))) if tokens.take("^") else base


def _operand(tokens: Tokens) -> Node:
    if number := tokens.take("number"):
        return Node("number", text=number.text)
    if name := tokens.take("name", "where"):
        if tokens.take("("):
            return Node("call", _items(tokens, ")", may_be_placed=name.text in REDUCTIONS), name.text)
        if name.kind == "where":
            raise InputError("An expression is missing before 'where', or write where(condition, a, b).")
        return Node("name", text=name.text)
    if tokens.take("["):
        return Node("list", _items(tokens, "]"))
    tokens.expect("(", "a number, a name or '('")
    inner = expression(tokens)
    tokens.expect(")")
    return inner


def places(tokens: Tokens) -> Node:
    """What follows `on`: names and planes, joined by `and`, and lastly any `where`."""
    found = [_place(tokens)]
    while tokens.take("and"):
        found.append(_place(tokens))
    if tokens.take("where"):
        found.append(Node("where", (expression(tokens),)))
    return Node("on", tuple(found))


def _place(tokens: Tokens) -> Node:
    word = tokens.expect("name", "a place, such as x = 0 or boundary,").text
    if tokens.next.kind not in ("=", *COMPARISONS):
        return Node("place", text=word)
    planes = []
    while True:
        if not tokens.take("=", "=="):
            raise InputError(f"A place is a plane, such as {word} = 0. Put any comparison after 'where'.")
        planes.append(Node("plane", (arithmetic(tokens),), word))
        if not tokens.take(","):
            return Node("planes", tuple(planes))
        word = tokens.expect("name", "another plane (join separate places with 'and')").text


def _items(tokens: Tokens, closing: str, may_be_placed: bool = False) -> tuple[Node, ...]:
    items = [expression(tokens)]
    if may_be_placed and tokens.take("on"):
        items.append(places(tokens))
    while tokens.take(","):
        items.append(expression(tokens))
    tokens.expect(closing)
    return tuple(items)
