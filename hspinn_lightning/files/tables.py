"""Tables of numbers, as spreadsheets, instruments and other solvers write them."""

import csv
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from hspinn_lightning.errors import InputError, did_you_mean
from hspinn_lightning.files.archives import archive_kind, array_columns, sheet_texts
from hspinn_lightning.files.delimited import find_header, text_columns
from hspinn_lightning.files.text import StrPath, decoded, read_bytes


def read_table(
    path: StrPath,
    required: Sequence[str],
    optional: Sequence[str] = (),
    missing: bool | Sequence[str] = False,
) -> dict[str, np.ndarray]:
    """The named columns of a table file, as float64 arrays. Other columns are passed over.

    An empty cell is NaN in the columns that `missing` names. True names the optional ones.
    """
    may_be_empty = optional if missing is True else missing or ()
    file, sheet = _file_and_sheet(path)
    content = read_bytes(file)
    with _named(path):
        kind = archive_kind(content)
        if kind == "npz":
            return array_columns(content, required, optional, may_be_empty)
        if kind == "xlsx":
            sheet, text = _chosen(sheet_texts(content), sheet, required, optional)
    if not kind:
        text = decoded(content, path)
    with _named(f"{file}, sheet '{sheet}'" if kind else path):
        return text_columns(text, required, optional, may_be_empty)


@contextmanager
def _named(name: StrPath) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except csv.Error as error:
        raise InputError(f"{name}: is no table ({error}). Look for a quote that is never closed.") from None


def _file_and_sheet(path: StrPath) -> tuple[StrPath, str | None]:
    found = re.fullmatch(r"(.+\.xls[xm])#([^/\\]+)", os.fspath(path), re.IGNORECASE)
    return (found[1], found[2]) if found and not os.path.exists(path) else (path, None)


def _chosen(
    sheets: dict[str, str], asked: str | None, required: Sequence[str], optional: Sequence[str]
) -> tuple[str, str]:
    """The name and the text of the sheet that is asked for, or else of the one that has the columns."""
    if asked is not None:
        if asked not in sheets:
            raise InputError(f"there is no sheet '{asked}'. {did_you_mean(asked, sheets)}")
        return asked, sheets[asked]
    fitting, filled = [], [name for name, text in sheets.items() if text.strip()]
    for name in filled:
        with suppress(InputError, csv.Error):
            names = find_header(sheets[name], required, optional).names
            fitting += [name] * (not optional or not names.isdisjoint(optional))
    if len(fitting) > 1:
        raise InputError(
            f"the sheets '{fitting[0]}' and '{fitting[1]}' both have the columns. "
            f"Name one after the file, as in FILE.xlsx#{fitting[0]}."
        )
    if not fitting and len(filled) != 1:
        raise InputError(f"no sheet has the columns {', '.join(required)}, named in a row above the numbers.")
    [name] = fitting or filled
    return name, sheets[name]
