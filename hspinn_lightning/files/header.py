"""Finding the line of a table that names its columns, and the wanted names in it."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

SEPARATORS = (";", "\t", ",", "|", " ")

_WORD = re.compile(r'"[^"]*"|\S+')
_LABEL = re.compile(r"([^\W\d]\w*)\s*=\s*([-+]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?)")
_UNIT = re.compile(r"\s*(?:[(\[{@/]|\sin\s).*")
_SYMBOL = (
    r"(?:[GMkcmuμn]?(?:[msgKWJNVASlL]|Pa|Hz|bar|mol|[oO]hm|Ω)|(?:deg|°)[CFK]?|[CFh%]|sec|rad|psi|per|pct)"
)
_BARE_UNIT = re.compile(rf"(?:(?<=^t)[_ ]min|[_ :-]+(?=.{{1,12}}$)(?:{_SYMBOL}(?:\^?-?\d)?[_ .*·]?)+)$")
"""As in `k_WmK` or `T °C`. It must spell a unit, since `u_x` or `T_air` is another quantity than u or T."""
_MOVED = re.compile(r"^% ?(?=[xyzr]$)")  # COMSOL's first column, once it is the first no more


@dataclass(frozen=True)
class Header:
    """One reading of a line as column names. `columns` maps each wanted name to the cells that bear it.

    A wanted name may stand in the cells' labels instead, as t does in COMSOL's `u (K) @ t=0.2`.
    """

    line: int
    separator: str
    cells: list[str]
    columns: dict[str, list[int]]
    labels: dict[str, dict[int, float]]  # name → cell → value

    @property
    def names(self) -> set[str]:
        return {*self.columns, *self.labels}


def split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """The cells of each row. The separator " " stands for any run of blanks."""
    if separator != " ":
        return csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return ([w.strip('"') for w in _WORD.findall(line)] if '"' in line else line.split() for line in lines)


def read_header(text: str, line: int, names: Sequence[str], bare_units: bool = False) -> Header:
    """The reading of this line that finds the most of the names. With `bare_units`, `T_K` is T too."""
    text = unicodedata.normalize("NFKC", text).lstrip("#%!/ ").rstrip("\n")
    readings = [(s, next(split([text], s))) for s in SEPARATORS if s in text] or [(";", [text.strip('"')])]
    if "  " in text:
        readings.append((" ", re.split(r"\s{2,}", text.strip())))
    joined = [(separator, _join(cells, separator)) for separator, cells in readings]

    def spelt(cell: str, separator: str) -> str:
        if "@" in cell:
            return cell
        cell = cell if separator == " " else cell.partition(",")[0].strip()  # `T, K`
        return _BARE_UNIT.sub("", _UNIT.sub("", cell)[:200]) if bare_units else cell

    headers = [Header(line, s, cells, *_labelled([spelt(c, s) for c in cells], names)) for s, cells in joined]
    return max(headers, key=lambda header: len(header.names))


def _labelled(
    cells: list[str], names: Sequence[str]
) -> tuple[dict[str, list[int]], dict[str, dict[int, float]]]:
    labels: dict[str, dict[int, float]] = {}
    for index, cell in enumerate(cells):
        for name, value in _LABEL.findall(cell.partition("@")[2][:1000]):
            labels.setdefault(name, {})[index] = float(value.replace(",", "."))
    if not labels:
        return match(cells, names), {}
    plain = match([cell for cell in cells if "@" not in cell], names)
    free, written = [name for name in names if name not in plain], list(labels)
    # In `T (K) @ T=0.2` the column is T, so the label is t if that is wanted.
    bare = {_UNIT.sub("", cell) for cell in cells}
    free = [name for name in free if name not in bare or name.swapcase() not in set(free) - bare]
    labels = {name: labels[written[found[0]]] for name, found in match(written, free).items()}
    return match(cells, [name for name in names if name not in labels]), labels


def _join(parts: list[str], separator: str) -> list[str]:
    """Mend the names that a separator cut: `u(x,t)`, and between blanks `T (K)` or COMSOL's `u @ t=1`."""
    cells: list[str] = []
    for part in parts:
        last = cells[-1] if cells else ""
        is_open = last.count("(") + last.count("[") > last.count(")") + last.count("]")
        is_tail = separator == " " and (part.startswith(tuple("([@/")) or last.endswith(tuple("@/,")))
        if cells and (is_open or is_tail):
            cells[-1] += separator + part
        else:
            cells.append(part)
    cells[:1] = [cell.lstrip("#%! ") for cell in cells[:1]]  # a spreadsheet puts quotes around "% x"
    return [cell.strip() for cell in cells]


def match(cells: list[str], names: Sequence[str]) -> dict[str, list[int]]:
    """The closest spelling wins, so that `t (s)` and `T (K)` stay apart."""
    spellings: list[Callable[[str], str]] = [
        lambda text: text,
        lambda text: _UNIT.sub("", text),
        lambda text: _UNIT.sub("", text).casefold(),
        lambda text: _MOVED.sub("", _UNIT.sub("", text).casefold()),
    ]
    columns: dict[str, list[int]] = {}
    for spell in spellings:
        taken = {index for found in columns.values() for index in found}
        free = {index: spell(cell) for index, cell in enumerate(cells) if index not in taken}
        for name in names:
            wanted = spell(unicodedata.normalize("NFKC", name))
            if name not in columns and (found := [index for index in free if free[index] == wanted]):
                columns[name] = found
    return {name: columns[name] for name in names if name in columns}
