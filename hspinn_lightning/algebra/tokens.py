"""Text as a stream of numbers, names and signs, whether typed or pasted from a paper."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from hspinn_lightning.errors import InputError
from hspinn_lightning.limits import MAX_LENGTH, MAX_NAME_LENGTH, MAX_NESTING

KEYWORDS = frozenset({"on", "where", "and", "or", "not", "in", "periodic"})

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
NAME = re.compile(rf"[^\W\d{_RAISED}¼½¾](?:[^\W{_RAISED}]|[\u0300-\u036f])*")  # with combining accents
_TOKEN = re.compile(
    r"(?P<space>[\s\u200b-\u200d\u2060\u2061\ufeff]+)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<raised>[⁺⁻]?[{_RAISED}]+)"
    rf"|(?P<name>{NAME.pattern}|√)"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^()\[\],=<>|&≤≥≠])"
)
_FILE = re.compile(r"\w\.(csv|tsv|txt|dat|xlsx?|np[yz])\b", re.IGNORECASE)
_PASTED = str.maketrans("−–—‐‑·⋅∙•×∗÷⁄∕ˆ⩽⩾", "-----******///^≤≥")
_SPELLINGS = {"**": "^", "≤": "<=", "≥": ">=", "≠": "!=", "√": "sqrt"}
UNBOUNDED = (
    "Infinity cannot be used. Cut an unbounded domain off where the solution has settled, "
    "or map it to a finite one, as with x = s/(1 - s). Leave out a bound that an unknown does not have."
)
_HINTS = {
    "'’′″∂": "Write derivatives as u_x, u_xx or diff(u, x).",
    "∇∆": "Write laplace(u), grad(u) or div(...).",
    "{}\\$": "LaTeX is not read: write a/b and x^(n + 1).",
    "∫": "Write integral(f), or integral(f on PLACE).",
    "∞": UNBOUNDED,
    "½¼¾": "Write a fraction as 1/2.",
    '.":;@#`': "Write a formula such as sin(pi*x); Python code is not run.",
}


class Token(NamedTuple):
    kind: str  # "number", "name", "end", or the sign or keyword itself
    text: str


def _scan(text: str) -> Iterator[Token]:
    text, position = text.translate(_PASTED), 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            found = text[position]
            # After a bracket, ' opens a string and is no prime.
            sign = '"' if found == "'" and text[:position].rstrip().endswith("(") else found
            hint = next((hint for signs, hint in _HINTS.items() if sign in signs), "Remove it.")
            if found == "." and _FILE.search(text):
                hint = "A file is no formula. Name it under `tables`, with its arguments: D(x): data.csv."
            raise InputError(f"The character {found!r} has no meaning here. {hint}")
        kind, word, position = str(match.lastgroup), _SPELLINGS.get(match[0], match[0]), match.end()
        if kind == "raised":
            yield from _scan("^" + unicodedata.normalize("NFKC", word))
        elif kind != "space":
            if len(word) > MAX_NAME_LENGTH:
                raise InputError(f"A {kind} is longer than the limit of {MAX_NAME_LENGTH} characters.")
            yield Token(word if kind == "sign" or word in KEYWORDS else kind, word)


def _check_brackets(tokens: list[Token]) -> None:
    comma = "If YAML split the line at a comma, put it in quotes or on a line of its own."
    opened = []
    for kind, _ in tokens:
        if kind in ("(", "["):
            opened.append(kind)
        elif kind in (")", "]") and (not opened or opened.pop() + kind not in ("()", "[]")):
            raise InputError(f"Unbalanced brackets: a '{kind}' has no opening bracket. Add one. {comma}")
    if opened:
        raise InputError(f"Unbalanced brackets: a '{opened[-1]}' is never closed. Close it. {comma}")


class Tokens:
    """A cursor over the tokens of one line."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"It is longer than the limit of {MAX_LENGTH:,} characters. Use `define`.")
        self._tokens = [*_scan(text), Token("end", "")]
        _check_brackets(self._tokens)
        self._position = 0
        self._nesting = 0

    @property
    def next(self) -> Token:
        return self._tokens[self._position]

    def take(self, *kinds: str) -> Token | None:
        """Consume the next token if it is of one of these kinds."""
        if (token := self.next).kind not in kinds:
            return None
        self._position += token.kind != "end"
        return token

    def expect(self, kind: str, wanted: str = "") -> Token:
        if token := self.take(kind):
            return token
        raise self.unexpected(wanted or f"'{kind}'")

    def rest(self) -> str:
        """Consume all that is left, and give it as text."""
        left, self._position = self._tokens[self._position : -1], len(self._tokens) - 1
        return " ".join(token.text for token in left)

    def finish(self) -> None:
        self.expect("end", "nothing more")

    def unexpected(self, wanted: str) -> InputError:
        after = f" after '{self._tokens[self._position - 1].text}'" if self._position else ""
        found = "the text ends" if self.next.kind == "end" else f"found '{self.next.text}'"
        hint = {
            "|": " Write abs(x) for |x|, and join comparisons with 'or'.",
            "&": " Join comparisons with 'and'.",
            "=": " An equation has one '='; a comparison is written with <, <=, >, >= or ==.",
            ",": " Commas part arguments and planes only; decimals take a point, as in 0.5.",
        }.get(self.next.kind, "")
        return InputError(f"Expected {wanted}{after}, but {found}.{hint}")

    def refuse_adjacent(self) -> None:
        """Called after an operand: another one may not follow without a sign."""
        if self.next.kind in ("number", "name", "(", "["):
            last, following = self._tokens[self._position - 1].text, self.next.text
            raise InputError(
                f"A sign is missing between '{last}' and '{following}'. "
                f"For a product, write {last}*{following}"
            )

    @contextmanager
    def nested(self) -> Iterator[None]:
        self._nesting += 1
        if self._nesting > MAX_NESTING:
            raise InputError(f"It is nested deeper than the limit of {MAX_NESTING} levels. Simplify it.")
        yield
        self._nesting -= 1
