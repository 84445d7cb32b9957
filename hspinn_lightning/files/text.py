"""Text files, in whatever encoding and line ends they were saved."""

import codecs
import locale
import os
import re
from pathlib import Path

from hspinn_lightning.errors import InputError
from hspinn_lightning.limits import MAX_TABLE_BYTES

StrPath = str | os.PathLike[str]

# UTF-32 stands first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: StrPath, limit: int = MAX_TABLE_BYTES) -> bytes:
    try:
        with Path(path).open("rb") as file:
            content = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    if len(content) > limit:
        raise InputError(f"{path}: is larger than the limit of {limit / 1e6:.3g} MB for such a file.")
    return content


def read_text(path: StrPath, limit: int = MAX_TABLE_BYTES) -> str:
    """The text of a file of at most `limit` bytes."""
    return decoded(read_bytes(path, limit), path)


def decoded(content: bytes, path: StrPath) -> str:
    """With plain line ends and plain spaces."""
    text = _decode(content)
    if "\0" in text:
        raise InputError(f"{path}: is not a text file. From a spreadsheet, save the sheet as CSV.")
    for old, new in ("\r\n", "\n"), ("\r", "\n"), ("\xa0", " "), ("\ufeff", ""), ("\u200b", ""):
        text = text.replace(old, new)
    return text


def _decode(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding, errors="replace")
    # UTF-16 without a mark: nearly every character here is ASCII, so every other byte is zero.
    start = content[:1000]
    for half, encoding in (start[1::2], "utf-16-le"), (start[::2], "utf-16-be"):
        if 2 * half.count(0) > len(half):
            return content.decode(encoding, errors="replace")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return "".join(map(_decode_line, content.splitlines(keepends=True)))


def _decode_line(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        # A Windows code page: this machine's, if it has one. All agree on digits, operators and Latin
        # letters, so a wrong one garbles only comments and units, or gives a name that is then refused.
        page = locale.getencoding() if re.fullmatch(r"cp\d{3,4}", locale.getencoding()) else "cp1252"
        return line.removeprefix(codecs.BOM_UTF8).decode(page, errors="replace")
