"""The names that a problem declares, checked against one another before any value is read."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from hspinn_lightning.algebra.complexes import component_names
from hspinn_lightning.algebra.names import NORMAL, Names, check_name, spelled
from hspinn_lightning.errors import InputError, did_you_mean
from hspinn_lightning.limits import MAX_COORDINATES
from hspinn_lightning.problem.complex_names import complex_names, is_complex_table
from hspinn_lightning.problem.eigenvalues import MODE, eigenvalue_name
from hspinn_lightning.problem.spec import (
    blame,
    entries,
    items,
    quote,
    signature,
)
from hspinn_lightning.problem.subdomains import part_name


class Entry(NamedTuple):
    """Of `fields`, `unknowns` or `tables`."""

    written: str
    arguments: tuple[str, ...]
    value: Any  # of a field, the name of its part


@dataclass(frozen=True)
class Outline:
    """The declared names, checked against one another, with their values as written."""

    domain: dict[str, Any]
    parameters: dict[str, Any]
    define: dict[str, Any]
    fields: dict[str, Entry]  # with the unknown functions of coordinates
    unknowns: dict[str, Entry]
    tables: dict[str, Entry]
    complex: tuple[str, ...]  # of the fields and unknowns
    eigenvalue: str | None
    functions: dict[str, Entry]  # the parameters that have arguments

    def real_names(self, names: Iterable[str]) -> list[str]:
        return [part for n in names for part in (component_names(n) if n in self.complex else [n])]

    @property
    def observable(self) -> list[str]:
        """What a table of readings may have a column for."""
        return self.real_names(
            self.fields | {n: entry for n, entry in self.unknowns.items() if entry.arguments}
        )


def outline(spec: Mapping[str, Any]) -> Outline:
    domain = entries(spec, "domain", "{x: [0, 1], t: [0, 2]}", MAX_COORDINATES)
    parameters = entries(spec, "parameters", "{nu: [0.01, 0.1]}", MAX_COORDINATES, functions=True)
    given: dict[str, list[tuple[Any, Any]]] = {
        "parameters": list(parameters.items()),
        "fields": [
            _with_part(each) for each in (["u"] if spec.get("fields") is None else items(spec, "fields"))
        ],
        "unknowns": list(entries(spec, "unknowns", "{alpha: 1}", functions=True).items()),
        "tables": list(entries(spec, "tables", "{k(T): steel.csv}", functions=True).items()),
    }
    define = entries(spec, "define", "{nu: 0.01/pi}")
    if not domain:
        raise InputError("domain: It is missing. Give each coordinate its interval: {x: [0, 1], t: [0, 2]}.")
    if NORMAL in map(spelled, domain):
        raise InputError('domain: "n": This name is reserved for the normal, as in u_n. Choose another.')
    if not given["fields"]:
        raise InputError("fields: It is empty. Name the unknown functions, such as [u, v].")
    names: dict[str, list[str]] = {key: [] for key in given}
    for key, pairs in given.items():
        for written, _ in pairs:
            with blame(key, written):
                names[key].append(signature(written)[0])
    eigenvalue = eigenvalue_name(spec)
    names["modes"] = [eigenvalue] if eigenvalue else []
    _owners(domain=domain, **names, define=define)
    if eigenvalue and MODE in (*domain, *names["fields"]):
        raise InputError(
            f"modes: '{MODE}' is the argument that counts them. Rename that coordinate or field."
        )

    def read(key: str, allowed: Collection[str], what: str) -> dict[str, Entry]:
        found = {}
        for name, (written, value) in zip(names[key], given[key], strict=True):
            with blame(key, written):
                found[name] = Entry(written, _arguments(signature(written)[1], allowed, what), value)
        return found

    functions = {
        name: each for name, each in read("parameters", domain, "coordinate").items() if each.arguments
    }
    parameters = {name: value for name, value in parameters.items() if "(" not in name}
    fields = read("fields", domain, "coordinate")
    unknowns = read("unknowns", [*domain, *fields], "coordinate or field")
    fields |= {name: each for name, each in unknowns.items() if set() < set(each.arguments) <= domain.keys()}
    tables = read("tables", [*domain, *parameters, *fields], "coordinate, parameter or field")
    for name in (name for name, each in tables.items() if not each.arguments):
        raise InputError(f'tables: "{name}": Name the columns that it depends on, as in {name}(x).')
    declared = [*domain, *parameters, *define, *(name for own in names.values() for name in own)]
    has_table = any(is_complex_table(name, each.value) for name, each in tables.items())
    chosen = complex_names(spec, list(fields | unknowns), declared, has_table)
    for key, group in ("unknowns", unknowns), ("tables", tables):
        for name, (written, arguments, _) in group.items():
            if name not in fields and arguments and not {name, *arguments}.isdisjoint(chosen):
                raise InputError(
                    f"{key}: {quote(written)}: A function of a field takes a real one, and is real if it is "
                    "fitted. List only the complex fields and unknowns under `complex`."
                )
    if eigenvalue and 0 < len(chosen) < len(fields):
        raise InputError("complex: With `modes`, either all fields are complex or none. List them all.")
    return Outline(domain, parameters, define, fields, unknowns, tables, chosen, eigenvalue, functions)


def _with_part(written: Any) -> tuple[Any, str | None]:
    """An entry of `fields`, and the part that follows its `in`."""
    if not isinstance(written, str) or not (found := re.fullmatch(r"\s*(\S.*?)\s+in\s+(.*)", written)):
        return written, None
    with blame("fields", written):
        if "(" in found[1]:
            raise InputError("A field of one part takes all coordinates. Drop its arguments.")
        return found[1], part_name(found[2])


def _arguments(words: tuple[str, ...], allowed: Collection[str], what: str) -> tuple[str, ...]:
    names = Names(allowed, (), ())
    for word in words:
        if names.find(word) not in allowed:
            raise InputError(f"'{word}' is no {what}. {did_you_mean(word, allowed)}")
    found = tuple(names.find(word) or word for word in words)
    if len(set(found)) < len(found):
        raise InputError("An argument stands twice. Keep one.")
    return found


def _owners(**groups: Any) -> None:
    """Refuse a name that is declared twice."""
    owners: dict[str, str] = {}
    for key, names in groups.items():
        for name in names:
            with blame(key, name):
                if check_name(name) in owners:
                    raise InputError(
                        f"It is already declared under `{owners[name]}`. Keep one, or rename it."
                    )
            owners[name] = key
