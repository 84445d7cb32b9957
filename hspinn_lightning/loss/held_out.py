"""Readings that the global network never trains on.

An unknown function can follow the noise. The weights that are kept are those with the least residual at a
check, so for such a problem the checks use readings of their own.
"""

from dataclasses import replace

import numpy as np

from hspinn_lightning.lifting.survey import count, rows
from hspinn_lightning.loss.terms import Group

EVERY, FEWEST = 5, 50
"""One reading in so many is held out, of a field that has at least so many."""


def part(group: Group, *, held_out: bool) -> Group:
    """The group with the readings for the checks, or with those for training."""
    problem, table = group.problem, group.source
    has_function = problem.unknown_functions or len(problem.equations) < len(problem.fields)
    if not has_function or not isinstance(table, dict) or count(table) < FEWEST:
        return group
    is_held = np.random.default_rng(0).permutation(count(table)) % EVERY == 0
    return replace(group, source=rows(table, is_held == held_out))
