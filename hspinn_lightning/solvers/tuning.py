"""The settings of the adaptive loops that depend on the dimension, each with its reason."""

from typing import NamedTuple


class RoundTuning(NamedTuple):
    """Of a problem that is solved at once.

    Attributes:
        gain: What a round aims to divide the indicators by. Cells within this factor of the worst are marked.
        share: The least share of the cells that is marked. A threshold alone would feed only corners.
        most_levels: How many more times a singular cell may be halved in one round.
        layer_degree: The degree at which the layers around a singular place start, unless the space has less.
        widest: The most unknowns that a rise of the degree may give a cell.
    """

    gain: float
    share: float
    most_levels: int
    layer_degree: int
    widest: int


ROUNDS = {
    1: RoundTuning(gain=30, share=0.15, most_levels=6, layer_degree=99, widest=17),
    2: RoundTuning(gain=30, share=0.15, most_levels=6, layer_degree=7, widest=240),
    3: RoundTuning(gain=5, share=0.05, most_levels=2, layer_degree=9, widest=290),
}
"""By the dimension of the tree."""


class MarchTuning(NamedTuple):
    """Of a march. Each dimension makes a digit dearer, so it is held to fewer.

    Attributes:
        allowed: The error that a window may have, over the tolerance.
        for_accuracy: The same over the accuracy, if one is asked for.
        brief: A window that ends n times sooner than this share of the span after the start or a switch may
            be n times as wrong. At a rough start no length would do otherwise.
        spent: The share of the budget at which the allowed error gives way.
        remembered: A field that decays is measured against this much of its largest amplitude.
        marked: Cells are split only within this factor of the worst. Others may just show its error.
        hysteresis: New cells need a new factor, so they stay until one has so many times the allowed error.
            Then all are split that have more than that error over this.
        corner_levels: How many more times a cell at a singular corner is halved at once.
        unstable: A divisor of the error in time of a nonlinear problem. Long windows damp a small ripple
            that ought to grow, as in the wake of a cylinder.
    """

    allowed: float
    for_accuracy: float
    brief: float
    spent: float
    remembered: float = 1.0
    marked: float = 300
    hysteresis: float = 1
    corner_levels: int = 0
    unstable: float = 1


MARCHES = {
    0: MarchTuning(allowed=1e-4, for_accuracy=1e-5, brief=0, spent=2.0, remembered=1e-12),
    1: MarchTuning(allowed=1e-2, for_accuracy=3e-3, brief=1e-3, spent=0.4, remembered=1e-2),
    2: MarchTuning(
        allowed=3e3,
        for_accuracy=0.2,
        brief=3e-2,
        spent=1.5,
        marked=10,
        hysteresis=2,
        corner_levels=2,
        unstable=2.5,
    ),
    3: MarchTuning(allowed=3e4, for_accuracy=0.2, brief=3e-2, spent=0.7, marked=10, hysteresis=2),
}
"""By the dimension of space."""
