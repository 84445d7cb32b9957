"""The plain data of a problem, in whatever shape YAML or Python gave it, as maps and lines of text."""

import math
import numbers
import re
import reprlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from hspinn_lightning.algebra.names import check_name
from hspinn_lightning.algebra.tokens import UNBOUNDED
from hspinn_lightning.errors import InputError
from hspinn_lightning.limits import MAX_ENTRIES, MAX_NAME_LENGTH

Intervals = dict[str, tuple[float, float]]

SPLIT = "If YAML split an expression at a comma, put it in quotes or on a line of its own."


def quote(value: object) -> str:
    """The user's own text, cut short and safe to print."""
    if isinstance(value, int) and value.bit_length() > 1024:
        return "a huge number"
    if not isinstance(value, str):
        return reprlib.repr(value)
    text = " ".join(value.split())
    text = text if len(text) <= 160 else f"{text[:120]} ... {text[-30:]}"
    return '"' + "".join(letter if letter.isprintable() else "?" for letter in text) + '"'


@contextmanager
def blame(key: str, value: object) -> Iterator[None]:
    """Put the key and the user's text before any complaint raised inside."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{key}: {quote(value)}: {error}") from None


def as_text(value: object) -> str:
    """An expression, which may have come as a number."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError("A number or an expression is needed here. Put the expression in quotes.")
    if isinstance(value, int) and value.bit_length() > 1023 or not math.isfinite(value):
        raise InputError(f"A finite number is needed here. {UNBOUNDED}")
    return repr(float(value))


def _check_count(key: str, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"{key}: {count:,} entries are more than the limit of {limit}.")


def signature(text: object) -> tuple[str, tuple[str, ...]]:
    """The name and the arguments in `k(x, T)`. A plain name has none."""
    if not isinstance(text, str) or "(" not in text:
        return check_name(text), ()
    if not (found := re.fullmatch(r"([^()]*)\(([^()]+)\)\s*", text)):
        raise InputError(f"A function is declared with its arguments, as in k(x, y). {SPLIT}")
    name, *arguments = (check_name(word.strip()) for word in (found[1], *found[2].split(",")))
    return name, tuple(arguments)


def entries(
    spec: Mapping[str, Any], key: str, example: str, limit: int = MAX_ENTRIES, *, functions: bool = False
) -> dict[str, Any]:
    """A map from names that the user declares or refers to. With `functions`, they may have arguments."""
    found = {} if spec.get(key) is None else spec[key]
    if not isinstance(found, Mapping):
        raise InputError(f"{key}: {quote(found)}: A map is needed here, such as {example}.")
    _check_count(key, len(found), limit)
    previous = None
    for name, value in found.items():
        if value is None and isinstance(previous, str) and previous.count("(") > previous.count(")"):
            whole = quote(f"{previous}, {name}")
            raise InputError(
                f"{key}: {whole}: YAML split this at a comma. Put it in quotes or on a line of its own."
            )
        with blame(key, name):
            if value is None:
                raise InputError(f"It has no value. Write {example}. {SPLIT}")
            (signature if functions else check_name)(name)
        previous = value
    return dict(found)


def items(spec: Mapping[str, Any], key: str) -> list[Any]:
    """A list; one string is a list of one, and a map is a list of named entries."""
    found = [] if spec.get(key) is None else spec[key]
    if isinstance(found, str):
        found = [found]
    elif isinstance(found, Mapping):
        found = [{name: value} for name, value in found.items()]
    elif not isinstance(found, list | tuple):
        raise InputError(f"{key}: {quote(found)}: A list is needed here, with '- ' before each entry.")
    _check_count(key, len(found), MAX_ENTRIES)
    return list(found)


class Line(NamedTuple):
    """An entry of `equations` or `conditions`."""

    position: int
    name: str | None
    text: str


def lines(spec: Mapping[str, Any], key: str) -> list[Line]:
    found = []
    for position, entry in enumerate(items(spec, key), start=1):
        with blame(key, entry):
            name, text = next(iter(entry.items())) if _is_named(entry) else (None, entry)
            if not isinstance(text, str):
                raise InputError(f"Entry {position} must be one line of text, or 'name: line'. {SPLIT}")
            found.append(Line(position, _line_name(name) if _is_named(entry) else None, text.strip()))
    return found


def _is_named(entry: object) -> bool:
    return isinstance(entry, Mapping) and len(entry) == 1


def _line_name(name: object) -> str:
    if not isinstance(name, str) or not name.isprintable() or not 0 < len(name.strip()) <= MAX_NAME_LENGTH:
        raise InputError(f"A line's name is text of 1 to {MAX_NAME_LENGTH} characters. Put it in quotes.")
    if name.strip().startswith("observations") or name.strip() == "regulariser":
        raise InputError(f"The name '{name}' is kept for the solver's own loss terms. Choose another.")
    return name.strip()
