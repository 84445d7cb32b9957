"""The files that a problem names, read into its plain data, so that a checkpoint needs no other file.

A checkpoint may stand in for any of them: it gives what it holds under the same key.
"""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from numbers import Number
from typing import Any

import numpy as np

from hspinn_lightning.algebra.complexes import component_names
from hspinn_lightning.errors import InputError
from hspinn_lightning.files.checkpoint import read_checkpoint
from hspinn_lightning.files.tables import read_table
from hspinn_lightning.geometry.polyhedra import read_part
from hspinn_lightning.problem.spec import signature
from hspinn_lightning.problem.spec_outline import outline
from hspinn_lightning.problem.tabulated import has_options

Keys = tuple[str, ...]


def _slots(spec: Any) -> Iterator[tuple[Keys, Any, str]]:
    """Each place for a file: the keys of its entry, and the map and the key under which it stands."""
    for key in "tables", "shapes":
        for name, entry in spec[key].items() if isinstance(spec.get(key), dict) else ():
            if key == "tables":
                yield ((key, name), entry, "file") if has_options(entry) else ((key, name), spec[key], name)
            elif isinstance(entry, dict):
                yield from (((key, name), entry, each) for each in ("file", "mesh") if each in entry)
    for key in "observations", "reference":  # last, since a complex table makes their columns complex
        if spec.get(key) is not None:
            yield (key,), spec, key


def move_files(spec: Any, move: Callable[[str], str]) -> None:
    """Change the path of every file, in place."""
    for _, holder, key in _slots(spec):
        if isinstance(holder[key], str | os.PathLike):
            holder[key] = move(os.fspath(holder[key]))


def refer_to(spec: dict[str, Any], checkpoint: str) -> None:
    """Name a checkpoint in place of all that was read in."""
    for _, holder, key in list(_slots(spec)):
        if key == "mesh":
            del holder[key]
        holder["file" if key == "mesh" else key] = checkpoint


def read_files(spec: dict[str, Any]) -> None:
    """Put the contents of every file in the place of its name."""
    for keys, holder, key in list(_slots(spec)):
        if isinstance(path := holder[key], str):
            given = outline(spec)
            inputs = [*given.domain, *given.parameters]
            try:
                if path.endswith(".ckpt"):
                    content = _stored(path, keys)
                elif keys[0] == "shapes":
                    content = read_part(path)
                elif keys[0] == "tables":
                    name, _ = signature(keys[1])
                    content = _function_table(path, given.tables[name].arguments, name)
                elif keys[0] == "observations":
                    content = read_table(path, inputs, given.observable, missing=True)
                else:
                    content = read_table(path, inputs, given.real_names(given.fields))
            except InputError as error:
                raise InputError(f"{'.'.join(keys)}: {error}") from None
            if keys[0] == "shapes":
                del holder[key]
            holder["mesh" if keys[0] == "shapes" else key] = content
        elif keys[0] != "shapes" and isinstance(holder[key], Mapping):
            holder[key] = dict(_real_columns(holder[key]))


def _function_table(path: str, arguments: Sequence[str], name: str) -> Mapping[str, Any]:
    """With the function's own column, or else with those of its real and imaginary parts."""
    try:
        return read_table(path, [*arguments, name], missing=[name])
    except InputError as error:
        with suppress(InputError):
            return read_table(path, [*arguments, *component_names(name)], missing=component_names(name))
        raise error from None


def _real_columns(columns: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """A column of Python's complex numbers becomes two, as in a file."""
    for name, column in columns.items():
        is_numeric = isinstance(column, list) and all(isinstance(each, Number) for each in column)
        if is_numeric and any(isinstance(each, complex) for each in column):
            values = np.where(np.isnan(column), complex(np.nan, np.nan), column)
            yield from zip(component_names(name), (values.real.tolist(), values.imag.tolist()), strict=True)
        else:
            yield name, column


def _stored(path: str, keys: Keys) -> Mapping[str, Any]:
    for found, holder, key in _slots(read_checkpoint(path)["hspinn"]["problem"]):
        if found == keys and isinstance(holder[key], Mapping):
            return holder[key]
    raise InputError(f"{path}: holds no such {'shape' if keys[0] == 'shapes' else 'table'}.")
