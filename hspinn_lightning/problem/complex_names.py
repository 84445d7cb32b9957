"""Which fields, unknowns and tables of a problem are complex."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from hspinn_lightning.algebra.complexes import component_names
from hspinn_lightning.algebra.names import Names
from hspinn_lightning.algebra.tokens import NAME
from hspinn_lightning.errors import InputError, did_you_mean
from hspinn_lightning.problem.spec import blame, items
from hspinn_lightning.problem.tabulated import has_options

_WORD = re.compile(rf"(?P<place>\b(?:on|in|and)\s+)?(?P<word>{NAME.pattern})")


def complex_names(
    spec: Mapping[str, Any], candidates: Sequence[str], declared: Collection[str], has_complex_table: bool
) -> tuple[str, ...]:
    """Those listed under `complex`. Without that key, all the candidates if the problem uses `i`."""
    names = Names(declared, (), ())
    if spec.get("complex") is None:
        texts = _texts([spec.get(key) for key in ("equations", "conditions", "define", "unknowns", "exact")])
        words = (found["word"] for text in texts for found in _WORD.finditer(text) if not found["place"])
        chosen = list(candidates) if has_complex_table or not names.find("i") and "i" in words else []
    else:
        chosen = []
        for word in items(spec, "complex"):
            with blame("complex", word):
                if not isinstance(word, str) or (name := names.find(word)) is None or name not in candidates:
                    raise InputError(f"It is no field or unknown. {did_you_mean(word, candidates)}")
            chosen.append(name)
    for name in chosen:
        for taken in filter(names.find, component_names(name)):
            raise InputError(f"'{taken}' is the name of a part of the complex {name}. Rename one of them.")
    return tuple(name for name in candidates if name in chosen)


def is_complex_table(name: str, entry: Any) -> bool:
    """Whether an entry of `tables`, with its file read, has columns such as eps_re and eps_im."""
    columns = entry["file"] if has_options(entry) else entry
    return (
        isinstance(columns, Mapping) and name not in columns and columns.keys() >= set(component_names(name))
    )


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)
