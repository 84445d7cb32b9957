"""Error indicators: for each cell, how much of the error arises there.

An indicator is the norm of the cell's residuals and jumps without their smooth moments, since those mostly
show where the error of other cells ends up. Like the rows, it is relative to the fields' amplitudes.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.elements.block_fields import Iterate
from hspinn_lightning.elements.operator import Operator
from hspinn_lightning.elements.space import Space
from hspinn_lightning.geometry.surfaces import Array


class Indicators(NamedTuple):
    cells: Array
    jumps: float  # the norm of all jumps between cells


def indicators(operator: Operator, iterate: Iterate, amplitudes: Tensor) -> Indicators:
    space = operator.space
    squares = space.like.new_zeros(2, len(space.mesh))
    sizes = operator.linearised(iterate, amplitudes)[1]
    for term, values, size in zip(operator.terms, operator.at_points(iterate), sizes, strict=True):
        if (blocks := term.blocks).kind == "readings":
            continue
        counted = len(term.residuals) - term.residuals.conserved_only
        relative = (values / size[..., None, None])[:, :counted].flatten(1, 2)
        squares[0].index_add_(0, blocks.cells, blocks.rough_squares(relative))
        if blocks.kind == "face":
            squares[1].index_add_(0, blocks.cells, (relative * blocks.roots[:, None]).square().sum((1, 2)))
    is_mine = torch.from_numpy(space.mesh.is_mine).to(squares)
    rough, jumps = (space.team.sum(squares * is_mine) / space.stages).sqrt()
    return Indicators(by_size(space, rough), float(np.linalg.norm(by_size(space, jumps))))


def by_size(space: Space, errors: Tensor) -> Array:
    """Relative errors, weighted by the size of their cells: where u jumps, the error itself never falls.

    In a march the weight is that of the mean square over the region. In a steady problem an error spreads
    from its cell, and the weight is only the root of the cell's width.
    """
    dimension = 1 if space.form.evolution else len(space.form.box)
    return np.nan_to_num(errors.cpu().numpy(), nan=np.inf) * space.mesh.shares ** (0.5 / dimension)
