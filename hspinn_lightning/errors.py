"""The one error that users are meant to read."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Something the user can put right. The command line prints it without a traceback."""


class TooRough(InputError):
    """A smooth table is differentiated more often than its spline allows. A higher degree would serve."""


class NotLinear(InputError):
    """An eigenvalue does not enter linearly. Its square may."""


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence that proposes the nearest known name, or lists them if none is near."""
    names = {name.casefold(): name for name in known}
    if near := difflib.get_close_matches(str(word).casefold(), names, n=1):
        return f"Did you mean '{names[near[0]]}'?"
    return f"Known here: {', '.join(sorted(names.values()))}." if names else ""
