"""The next space of a refinement: more cells where the solution is rough, or a higher degree in all."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.patches.driver import MOST_BYTES
from hspinn_lightning.patches.space import PatchSpace
from hspinn_lightning.patches.splitting import Splitting

SHARE = 0.15
"""Of the cells, which are split in a round. A threshold alone would feed nothing but singular corners."""
WIDEST = {1: 17, 2: 240, 3: 290}
"""By dimension, the most unknowns that a rise of the degree may give a cell."""
GAIN = 30.0
"""What a round aims to divide the roughness by."""
MOST_LEVELS = 6


def growth(before: PatchSpace, after: PatchSpace) -> tuple[float, float]:
    """About how many times the memory, and how many times the work, without laying the new cells out."""
    cells, width = len(after.tree.leaves()) / len(before.tiling.leaves), after.width / before.width
    is_solid = len(before.tree.low) > 2
    return cells ** (1.25 if is_solid else 1.05) * width**1.8, cells ** (
        1.8 if is_solid else 1.2
    ) * width**2.3


def grading(roughness: Sequence[float], levels: int) -> tuple[float, int]:
    """What one level gained in the last round, which had `levels` extra ones; and those of the next round."""
    if len(roughness) < 2:
        return 2.0, 0
    gain = max(roughness[-2] / (roughness[-1] or 1), 1) ** (1 / (1 + levels)) + 0.01
    return gain, min(levels + 2, MOST_LEVELS, max(1, round(math.log(GAIN) / math.log(gain)) - 1))


def adapted(splitting: Splitting, claims: Array, gain: float, levels: int, most_work: float) -> PatchSpace:
    """`most_work` bounds its factor. If no space that is worth a round fits that, the wanted one is given."""
    space, worst, dimension = splitting.space, claims.max(), len(splitting.space.tree.low)

    def fits(other: PatchSpace) -> bool:
        memory, work = growth(space, other)
        return memory * space.bytes < 0.85 * MOST_BYTES and work * space.factor_work < most_work

    if np.average(claims > worst / 20, weights=space.tiling.shares) > 0.7:  # it is rough everywhere alike
        wider = replace(space, degree=space.degree + (4 if dimension < 3 else 2))
        if wider.width > WIDEST[dimension] or space.tiling.is_cut.mean() > 0.1:  # cut cells have many points
            wider = space
        is_smooth = splitting.is_slow.mean() < 0.25
        is_wavy = len(claims) >= 16 and splitting.is_unresolved.mean() > 0.5
        if is_smooth and wider is not space and (len(claims) < 16 or worst < 1e-4) and fits(wider):
            return wider
        if (is_smooth or is_wavy) and fits(finer := replace(wider, tree=splitting.tree(claims >= 0))):
            return finer

    # The worst singular cells are split several times. Nine tenths and the like keep ties from rounding.
    behind = np.log(0.95 * worst / claims.clip(min=1e-300)).clip(min=0) / math.log(gain)
    extra = (levels * (dimension < 3) - np.floor(behind)).clip(min=0).astype(int)
    chosen = claims >= 0.9 * max(min(np.quantile(claims, 1 - SHARE), worst / GAIN), 1e-3 * worst)
    finer = wanted = space.on(splitting.tree(chosen, extra))
    share = chosen.mean()
    while not fits(finer):
        share *= 0.7
        finer = space.on(splitting.tree(claims >= 0.999 * np.quantile(claims, 1 - share), extra))
        if share < 0.01 or growth(space, finer)[0] < 1.4:
            return wanted
    return finer
