"""A table's text, as columns of numbers."""

import math
import re
import unicodedata
from array import array
from collections.abc import Iterator, Sequence
from itertools import chain, islice, takewhile

import numpy as np

from hspinn_lightning.errors import InputError
from hspinn_lightning.files.header import SEPARATORS, Header, read_header, split
from hspinn_lightning.limits import MAX_TABLE_ROWS

UNSAVED = "#UNSAVED!"
"""With its address after it, this stands for a workbook's formula that was saved without its value."""

_PREAMBLE_LINES = 1000
_LINE_LENGTH = 100_000
_EMPTY = {"", "-", "nan", "na", "n/a", "#n/a", "null", "none"}
_COMMENT = re.compile(r"\s*(?:[%!]|//|```|#(?![A-Z/0]+[!?]|N/A))")  # but not a spreadsheet's #DIV/0! or #N/A
_NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][-+]?\d+)?")
_HAS_NUMBER = re.compile(r"(?:^|[\s,;|<>~])[-+]?[.,]?\d(?!/)")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def text_columns(
    text: str, required: Sequence[str], optional: Sequence[str], may_be_empty: Sequence[str]
) -> dict[str, np.ndarray]:
    """With labels, the table is repeated for each of their values, as if it had a column for them."""
    header = find_header(text, required, optional)
    blocks = _blocks(header)
    cells = _read_columns(text, header, may_be_empty)
    count = len(next(iter(cells.values())))
    if count * len(blocks) > MAX_TABLE_ROWS:
        raise _too_long()
    columns = {
        name: np.concatenate([cells[each[name]] for each in blocks.values()]) for name in header.columns
    }
    return columns | dict(zip(header.labels, np.repeat(list(blocks), count, axis=0).T, strict=True))


def _blocks(header: Header) -> dict[tuple[float, ...], dict[str, int]]:
    """For each set of the labels' values, the one cell of each name. Without labels there is one set."""
    marked = {
        index: tuple(values[index] for values in header.labels.values())
        for found in header.columns.values()
        for index in found
        if all(index in values for values in header.labels.values())
    }
    if not marked:
        raise InputError(
            f"line {header.line}: no wanted column gives {' and '.join(header.labels)} after '@'."
        )
    blocks: dict[tuple[float, ...], dict[str, int]] = {key: {} for key in marked.values()}
    for name, found in header.columns.items():
        rivals = [other for other in header.columns if other != name and header.columns[other] == found]
        for index in found:
            for key in [marked[index]] if index in marked else blocks:
                if name in blocks[key] or rivals:
                    both = dict.fromkeys([blocks[key].get(name, index), index])
                    cells = " and ".join(f"'{header.cells[each]}'" for each in both)
                    names = " or ".join(f"'{each}'" for each in (name, *rivals))
                    raise InputError(
                        f"line {header.line}: {cells} could be {names}. Give each column its own name."
                    )
                blocks[key][name] = index
        for key in (key for key, block in blocks.items() if name not in block):
            label = ", ".join(f"{x}={value:g}" for x, value in zip(header.labels, key, strict=True))
            raise InputError(f"line {header.line} has no column '{name} @ {label}'. Export it there too.")
    return blocks


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r".+\n?|\n", text))


def find_header(text: str, required: Sequence[str], optional: Sequence[str]) -> Header:
    """The line above the numbers that holds the most names; of equals the last, as titles come first."""
    example = ",".join([*required, *optional[:1]])
    if not text.strip():
        raise InputError(f"is empty. It needs a line of column names, such as '{example}', and then rows.")
    header = _best_line(text, required, optional, bare_units=False)
    if not (header and _suffices(header, required, optional)):
        other = _best_line(text, required, optional, bare_units=True)
        header = other if other and len(other.names) > len(header.names if header else ()) else header
    if header is None:
        raise InputError(
            f"no line names the columns{_other_names(text)}. "
            f"Put one above the numbers, such as '{example}'. A unit may follow a name in brackets."
        )
    if absent := [name for name in required if name not in header.names]:
        raise InputError(
            f"line {header.line} has no column '{absent[0]}', only {', '.join(header.cells[:20])}. "
            f"The table needs {', '.join(required)}."
        )
    return header


def _best_line(
    text: str, required: Sequence[str], optional: Sequence[str], bare_units: bool
) -> Header | None:
    header = None
    for number, line in enumerate(islice(_lines(text), _PREAMBLE_LINES), start=1):
        if header and set(required) <= header.names and _is_numbers(line):
            break
        reading = read_header(line[:_LINE_LENGTH], number, [*required, *optional], bare_units)
        if len(reading.names) >= (len(header.names) if header else 1):
            header = reading
    return header


def _suffices(header: Header, required: Sequence[str], optional: Sequence[str]) -> bool:
    return set(required) <= header.names and not (optional and header.names.isdisjoint(optional))


def _is_numbers(line: str) -> bool:
    return bool(_NUMBER.match(line.lstrip(' \t,;|"')))


def _other_names(text: str) -> str:
    """For a message: what stands just above the first numbers."""
    above = takewhile(lambda line: not _is_numbers(line), islice(_lines(text), _PREAMBLE_LINES))
    filled = [(number, line) for number, line in enumerate(above, start=1) if re.search(r"\w", line)]
    if not filled:
        return ""
    header = read_header(filled[-1][1][:200], filled[-1][0], ())
    return f": line {header.line} has only {', '.join(f'{cell!r}' for cell in header.cells[:20] if cell)}"


def _rows(text: str, header: Header) -> Iterator[tuple[int, str, list[str]]]:
    """Line number, separator and cells of each row of data."""
    number = header.line

    def body() -> Iterator[str]:
        nonlocal number
        for line in islice(_lines(text), header.line, None):
            number += 1
            if line.strip(' \t\n,;|"') and not _COMMENT.match(line):
                yield line

    lines = body()
    # Units, or a rule of dashes, may stand between the names and the numbers.
    first = next((line for line in lines if not _is_units(line, header)), None)
    if first is not None:
        separator = _separator(first, header)
        for cells in split(chain([first], lines), separator):
            yield number, separator, cells


def _is_units(row: str, header: Header) -> bool:
    """Whether no wanted cell holds a number, but for the `1` of `1/s` or of a field with no unit."""
    cells = next(split([row], header.separator))
    wanted = [_plain(cells[index]) for index, *_ in header.columns.values() if index < len(cells)]
    words = [cell for cell in wanted if cell != "1"]
    has_value = any(_HAS_NUMBER.search(cell) or cell.startswith(UNSAVED) for cell in words)
    return bool(words) and wanted[0] != "1" and not has_value


def _separator(row: str, header: Header) -> str:
    """The header's separator, unless only another fits the row: `# x y u` above `0.1,0.2,0.3`."""
    if len(header.cells) > 1:
        for separator in (header.separator, *SEPARATORS):
            cells = next(split([row], separator))
            if len(cells) == len(header.cells):
                wanted = (_plain(cells[index]) for index, *_ in header.columns.values())
                if all(_NUMBER.fullmatch(cell) or cell.casefold() in _EMPTY for cell in wanted):
                    return separator
    return header.separator


def _read_columns(text: str, header: Header, may_be_empty: Sequence[str]) -> dict[int, np.ndarray]:
    """The numbers under each wanted cell of the header."""
    columns = [(name, index, array("d")) for name, found in header.columns.items() for index in found]
    width = len(header.cells)
    numbers = _Numbers()
    count = 0
    for count, (line, separator, cells) in enumerate(_rows(text, header), start=1):
        if count > MAX_TABLE_ROWS:
            raise _too_long()
        if len(cells) != width:
            cells = _fit(cells, width, separator, line)
        for name, index, values in columns:
            value = numbers.read(cells[index], line, name, separator)
            if math.isnan(value) and name not in may_be_empty:
                raise InputError(f"line {line}: column '{name}' has no value. Fill it in or remove the row.")
            values.append(value)
    if not count:
        raise InputError(f"has no rows of numbers below the column names in line {header.line}.")
    numbers.check()
    return {index: np.array(values) for _, index, values in columns}


def _fit(cells: list[str], width: int, separator: str, line: int) -> list[str]:
    """A row without what trails it, or with the empty cells that were left off its end."""
    if len(cells) < width and separator != " ":
        return cells + [""] * (width - len(cells))
    if len(cells) > width and (not "".join(cells[width:]).strip() or _COMMENT.match(cells[width])):
        return cells[:width]
    advice = {
        ",": "If the numbers have decimal commas, separate the columns with semicolons.",
        " ": "Between spaces, write NaN for an empty cell, and column names as one word.",
    }.get(separator, "Name every column.")
    raise InputError(f"line {line} has {len(cells)} cells for {width} column names. {advice}")


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("−", "-").strip()


class _Numbers:
    """Reads cells, and remembers their decimal marks: one table has one."""

    def __init__(self) -> None:
        self.point: tuple[int, str] | None = None
        self.comma: tuple[int, str] | None = None
        self.comma_is_decimal = False

    def read(self, cell: str, line: int, name: str, separator: str) -> float:
        """The cell's value, or NaN if it has none."""
        if not _NUMBER.fullmatch(cell):
            cell = _plain(cell)
            if cell.casefold() in _EMPTY:
                return math.nan
            if cell.startswith(UNSAVED):
                raise InputError(
                    f"cell {cell.removeprefix(UNSAVED)[:12]}, in column '{name}', holds a formula with no "
                    "saved value. Open the workbook in a spreadsheet, recalculate it and save it."
                )
            if not _NUMBER.fullmatch(cell):
                raise InputError(
                    f"line {line}: '{cell[:40]}' in column '{name}' is not a number. "
                    "Write it like -1234.5 or 1.2e-3, with no unit and no thousands separator."
                )
        if "," in cell:
            self.comma = self.comma or (line, cell)
            # Semicolons separate columns in the very places where the comma is the decimal mark.
            self.comma_is_decimal |= separator == ";" or not _THOUSANDS.fullmatch(cell)
        elif self.point is None and "." in cell:
            self.point = line, cell
        value = float(cell.replace(",", ".").replace("d", "e").replace("D", "e"))
        if math.isinf(value):
            raise InputError(f"line {line}: '{cell[:40]}' in column '{name}' is too large a number.")
        return value

    def check(self) -> None:
        if self.comma and self.point:
            raise InputError(
                f"line {self.comma[0]} has '{self.comma[1]}' and line {self.point[0]} has '{self.point[1]}'. "
                "Use one decimal mark throughout, and no thousands separator."
            )
        if self.comma and not self.comma_is_decimal:
            raise InputError(
                f"line {self.comma[0]}: the comma in '{self.comma[1]}' may mark decimals or thousands. "
                "Write decimal points, and no thousands separator."
            )


def _too_long() -> InputError:
    return InputError(f"has more than the limit of {MAX_TABLE_ROWS:,} rows. Keep a part of them.")
