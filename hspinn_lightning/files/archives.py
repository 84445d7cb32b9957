"""Tables in zip archives: Excel's workbooks and NumPy's .npz files."""

import io
import math
import re
import warnings
import zipfile
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from typing import Any

import numpy as np

from hspinn_lightning.errors import InputError
from hspinn_lightning.files.delimited import UNSAVED
from hspinn_lightning.files.header import match
from hspinn_lightning.limits import MAX_SHEETS, MAX_TABLE_ROWS, MAX_UNPACKED_BYTES, MAX_WORKBOOK_CELLS

_ROWS_TO_JUDGE = 1000


@contextmanager
def _undamaged() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which do not matter here
            yield
    except InputError:
        raise
    except Exception:  # what the libraries raise depends on where the file is damaged
        raise InputError("is cut short or damaged. Copy it again, or save the sheet as CSV.") from None


def archive_kind(content: bytes) -> str | None:
    """ "xlsx" or "npz", by what a file holds and not by its name. None if it is no archive."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            "is an old .xls workbook, or has a password. Save it as .xlsx without one, or as CSV."
        )
    if content.startswith(b"\x93NUMPY"):
        raise InputError("holds one array with no name. Save the columns by name: np.savez(file, x=x, k=k).")
    if not content.startswith(b"PK\x03\x04"):
        return None
    with _undamaged(), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
    if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:  # zipfile reads no more than this
        raise InputError(f"unpacks to more than the limit of {MAX_UNPACKED_BYTES / 1e6:.0f} MB. Keep a part.")
    if any(member.filename.endswith("workbook.xml") for member in members):
        return "xlsx"
    if any(member.filename.endswith(".npy") for member in members):
        return "npz"
    raise InputError("is not a text file, an .xlsx workbook or an .npz file. Save the table as one of those.")


def sheet_texts(content: bytes) -> dict[str, str]:
    """Each sheet as text, with a line for each row and tabs between the cells. Formulas give their values."""
    texts, room = {}, MAX_WORKBOOK_CELLS
    with _undamaged(), closing(_sheets(content)) as sheets:
        for title, sheet in sheets:
            rows, width = [], 1
            for values in sheet:
                rows.append("\t".join(map(_cell_text, values)).rstrip("\t"))
                width = max(width, rows[-1].count("\t") + 1)
                if max(len(values), width) * len(rows) > room and rows[-1] or len(rows) > room:
                    raise InputError(
                        f"spans more than the limit of {MAX_WORKBOOK_CELLS:,} cells. Keep a part."
                    )
                room -= len(values) - rows[-1].count("\t") - 1 if values else 0
            texts[title] = "\n".join(row and row + "\t" * (width - 1 - row.count("\t")) for row in rows)
            room -= texts[title].count("\t") + len(rows)
    return texts


def _sheets(content: bytes) -> Generator[tuple[str, Iterator[Sequence[Any]]], None, None]:
    """Each sheet's title and rows of values. openpyxl gives values or formulas, so it may read twice."""
    import openpyxl  # slow to import, and seldom needed

    with ExitStack() as stack:
        archive = stack.enter_context(zipfile.ZipFile(io.BytesIO(content)))
        parts = [name for name in archive.namelist() if name.endswith(".xml")]
        has_formulas = any(re.search(rb"<(?:\w+:)?f[ >]", archive.read(name)) for name in parts)
        settings = b"".join(archive.read(name) for name in parts if name.endswith("workbook.xml"))
        is_stale = bool(re.search(rb'fullCalcOnLoad="(?:1|true)"', settings))
        books = [
            stack.enter_context(closing(openpyxl.load_workbook(io.BytesIO(content), True, data_only=each)))
            for each in (True, False)[: 1 + has_formulas]
        ]
        if len(books[0].worksheets) > MAX_SHEETS:
            raise InputError(f"has more than the limit of {MAX_SHEETS} sheets. Keep the one with the table.")
        for sheets in zip(*(book.worksheets for book in books), strict=True):
            for sheet in sheets:
                sheet.reset_dimensions()  # some programs state them wrongly
            values, formulas = sheets[0], sheets[-1]
            yield values.title, _marked(values, formulas, is_stale) if has_formulas else values.values


def _marked(values: Any, formulas: Any, is_stale: bool) -> Iterator[list[Any]]:
    """The rows of values, with a mark for each formula that has none.

    A program that cannot calculate saves nothing with a formula, or it saves 0 with every one and asks for
    the workbook to be recalculated, which `is_stale` says. A formula that gave "" has the type "str".
    """

    def pairs() -> Iterator[Iterator[tuple[Any, bool]]]:
        for row, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
            yield zip(row, (cell.data_type == "f" for cell in written), strict=True)

    are_zeros = is_stale and not any(
        cell.value for row in islice(pairs(), _ROWS_TO_JUDGE) for cell, is_formula in row if is_formula
    )
    absent = (None, 0) if are_zeros else (None,)
    for row in pairs():
        yield [
            UNSAVED + cell.coordinate
            if is_formula and cell.data_type != "str" and cell.value in absent
            else cell.value
            for cell, is_formula in row
        ]


def _cell_text(value: Any) -> str:
    if isinstance(value, str):
        return re.sub(r'[\s"]+', " ", value).strip()
    return "" if value is None else str(value)


def array_columns(
    content: bytes, required: Sequence[str], optional: Sequence[str], may_be_empty: Sequence[str]
) -> dict[str, np.ndarray]:
    """Arrays of one shape, or a grid: its axes, and values with their axes in the order of `required`."""
    with _undamaged(), np.load(io.BytesIO(content), allow_pickle=False) as archive:
        found = match(archive.files, [*required, *optional])
        for name in (*required, *found):
            if len(found.get(name, ())) != 1:
                raise InputError(
                    f"needs one array named '{name}', and has {', '.join(archive.files[:20])}. "
                    f"Save them by name, as in np.savez(file, {name}=...)."
                )
        arrays = {name: _numbers(archive, archive.files[index]) for name, (index,) in found.items()}
    shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
    arrays = {name: array.squeeze() for name, array in arrays.items()}
    shape = max((array.shape for array in arrays.values()), key=len) or (1,)
    axes = [name for name in required if arrays[name].ndim == 1] if len(shape) > 1 else []
    if axes and tuple(len(arrays[name]) for name in axes) == shape:
        arrays |= zip(
            axes, np.meshgrid(*(arrays[name] for name in axes), indexing="ij", copy=False), strict=True
        )
    if any(array.shape not in (shape, ()) for array in arrays.values()):
        raise InputError(
            f"has arrays whose shapes do not fit: {shapes}. Give them one shape, or give a grid's values "
            "with their axes in the order of the arguments, which may take a transpose."
        )
    if not 0 < math.prod(shape) <= MAX_TABLE_ROWS:
        raise InputError(f"has {math.prod(shape):,} rows, and a table takes 1 to {MAX_TABLE_ROWS:,}.")
    columns = {name: np.broadcast_to(array, shape).astype(float).ravel() for name, array in arrays.items()}
    for name, column in columns.items():
        if (wrong := np.isinf(column) if name in may_be_empty else ~np.isfinite(column)).any():
            raise InputError(f"entry {wrong.argmax()} of '{name}' is {column[wrong][0]}. Give it a number.")
    return columns


def _numbers(archive: Any, name: str) -> np.ndarray:
    complaint = InputError(
        f"the array '{name}' is damaged, or does not hold real numbers. Save it as floats."
    )
    try:
        array = archive[name]
    except (ValueError, MemoryError):
        raise complaint from None
    if array.dtype.kind not in "fiub":
        raise complaint
    return array
