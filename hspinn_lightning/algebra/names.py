"""What a name refers to: a declared name, in Latin or Greek spelling, or a derivative of one."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence

from hspinn_lightning.algebra.tokens import KEYWORDS, NAME, UNBOUNDED
from hspinn_lightning.errors import InputError, did_you_mean
from hspinn_lightning.limits import MAX_NAME_LENGTH

RESERVED = KEYWORDS | {"boundary", "rest", "box", "pi"}
NORMAL = "n"

Reading = tuple[str, tuple[str, ...]]
"""A declared name, and the directions in which it is differentiated."""

_GREEK = {
    ord(letter): word.capitalize() if letter.isupper() else word
    for letter in "αβγδεζηθικλμνξοπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
    for word in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
}


def spelled(name: str) -> str:
    """One spelling for all the ways to write a name: ν is nu, T₀ is T0, uₓₓ is u_xx."""
    name = re.sub("[ₐ-ₜᵢ-ᵪ]+", r"_\g<0>", name)
    return unicodedata.normalize("NFKC", name).translate(_GREEK)


def check_name(name: object) -> str:
    """A name that a user may declare."""
    if isinstance(name, bool) or name is None:
        raise InputError("YAML read this name as true, false or null. Put it in quotes.")
    if not isinstance(name, str) or not NAME.fullmatch(name) or len(name) > MAX_NAME_LENGTH:
        raise InputError(
            f"A name is a letter followed by letters, digits or '_', {MAX_NAME_LENGTH} at most. Rename it."
        )
    if spelled(name) in RESERVED:
        raise InputError("This name is reserved. Choose another.")
    return name


def _splits(text: str, words: Collection[str]) -> list[tuple[str, ...]]:
    """Up to two ways to write the text as a run of the words."""
    tails: dict[int, list[tuple[str, ...]]] = {len(text): [()]}
    spellings = {word: spelled(word) for word in words}
    for start in reversed(range(len(text))):
        ends = {word: start + len(part) for word, part in spellings.items() if text.startswith(part, start)}
        tails[start] = [(word, *tail) for word, end in ends.items() for tail in tails[end]][:2]
    return tails[0]


class Names:
    """The declared names. `functions` are those that take a derivative suffix."""

    def __init__(self, declared: Iterable[str], functions: Iterable[str], coordinates: Sequence[str]) -> None:
        self.declared = (*declared, "pi")
        self._prefixes = {name: f"{spelled(name)}_" for name in functions}
        self._coordinates = tuple(coordinates)
        self._spellings = {spelled(name): name for name in self.declared}

    def find(self, word: str) -> str | None:
        return word if word in self.declared else self._spellings.get(spelled(word))

    def _suffixes(self, word: str) -> dict[str, str]:
        text = spelled(word)
        return {
            name: text[len(prefix) :]
            for name, prefix in self._prefixes.items()
            if text.startswith(prefix) and text != prefix
        }

    def readings(self, word: str) -> list[Reading]:
        if name := self.find(word):
            return [(name, ())]
        directions = (*self._coordinates, NORMAL)
        return [(name, by) for name, end in self._suffixes(word).items() for by in _splits(end, directions)]

    def resolve(self, word: str) -> Reading:
        """The one reading of a word."""
        readings = self.readings(word)
        if not readings:
            raise InputError(f"Unknown name '{word}'. {self._hint(word)}")
        if len(readings) > 1:
            first, second = (f"diff({name}, {', '.join(by)})" for name, by in readings[:2])
            raise InputError(f"'{word}' can be read in two ways. Write {first} or {second}.")
        return readings[0]

    def _hint(self, word: str) -> str:
        text = spelled(word)
        for name, suffix in self._suffixes(word).items():
            if suffix in ("re", "im"):
                return f"Did you mean '{suffix}({name})'?"
            return (
                f"As a derivative of {name}, '{suffix}' is not made of the coordinates "
                f"({', '.join(self._coordinates)}). Correct it, or declare the name under `define`."
            )
        if word == "e":
            return "Write exp(a) for e^a, or declare it under `define`."
        if word in ("I", "j"):
            return "The imaginary unit is written i. A constant is declared under `define`."
        if word.casefold() in ("inf", "infinity", "infty", "oo"):
            return UNBOUNDED
        if word.startswith("Δ") and self.find(word[1:]):
            return f"Did you mean 'laplace({word[1:]})'?"
        for name in self._prefixes:
            suffix = text.removeprefix(spelled(name))
            if suffix != text and _splits(suffix, self._coordinates):
                return f"Did you mean '{name}_{suffix}'?"
        near = did_you_mean(word, self.declared)
        if factors := _splits(text, self.declared):
            product = f"or a product, write {'*'.join(factors[0])}."
            return f"{near} F{product}" if near.endswith("?") else f"F{product}"
        return f"{near} Declare constants under `define` and functions under `fields`."
