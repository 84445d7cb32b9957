"""The function of a space that is nearest to a given solution, or to the initial state, in each cell."""

from collections.abc import Sequence

import sympy
import torch
from torch import Tensor

from hspinn_lightning.algebra.symbols import Partial, symbol
from hspinn_lightning.elements.block_fields import BlockFields, Iterate
from hspinn_lightning.elements.radau import Window
from hspinn_lightning.elements.space import Space, offsets_of
from hspinn_lightning.loss.approximation import Approximation

DAMPING = 1e-13
"""The Tikhonov term of the projection on a cut cell."""


def project(space: Space, source: Approximation, window: Window) -> Tensor:
    """The coefficients at the stages of a window."""
    blank = Iterate(space.zeros(window.rates.shape[2]), offsets_of(source))
    found, names = space.zeros(window.stages), list(map(symbol, space.form.fields))
    for fields in _interior(space, window, 1):
        gap = values_at(source, names, fields) - fields.jets(blank)[0]
        found[fields.blocks.cells, :, :, : fields.blocks.size] = _nearest(fields, gap)
    return space.team.sum(found)


def project_start(space: Space, time: float, latest: Approximation | None) -> tuple[Tensor, Tensor]:
    """The known coefficients of a window, and (cells, fields) the root mean square by which they miss.

    They stand for the end of the `latest` window or, if there is none, for the initial state.
    """
    evolution = space.form.evolution
    assert evolution
    source, given = (latest, {}) if latest else (space.start, evolution.initial)
    wanted = [
        [Partial(field, ("t",) * order) for field in space.form.fields] for order in range(evolution.order)
    ]
    state = Iterate(space.zeros(evolution.order), offsets_of(source))
    misfits = torch.zeros_like(state.coefficients[:, :, 0, 0])
    for fields in _interior(space, Window.instant(time, evolution.order), evolution.order):
        cells = fields.blocks.cells
        for order, partials in enumerate(wanted):
            expressions = [given.get(each, each.symbol) for each in partials]
            gap = values_at(source, expressions, fields) - fields.jets(state)[order]
            state.coefficients[cells, :, order, : fields.blocks.size] = _nearest(fields, gap)[:, :, 0]
            if not order:
                left = (gap - fields.change(state.coefficients[:, :, :1]))[:, :, 0]
                misfits[cells] = torch.linalg.vector_norm(left * fields.blocks.roots[:, None], dim=2)
    return space.team.sum(state.coefficients), space.team.sum(misfits)


@torch.no_grad()
def values_at(source: Approximation, expressions: Sequence[sympy.Expr], fields: BlockFields) -> Tensor:
    """(blocks, expressions, stages, points): expressions of another solution at the points of a batch."""
    columns = {x: fields.columns[x].flatten() for x in source.formulation.problem.domain}
    return torch.stack([each.view(fields.shape) for each in source.tensors(expressions, columns)], dim=1)


def _interior(space: Space, window: Window, orders: int) -> list[BlockFields]:
    """The fields, and `orders` - 1 of their derivatives in time, in this rank's cells."""
    background, indices = space.start if space.with_network else None, [("t",) * n for n in range(orders)]
    return [BlockFields(blocks, window, background, indices) for blocks in space.interior_blocks]


def _nearest(fields: BlockFields, gap: Tensor) -> Tensor:
    """The coefficients whose polynomials best make up for a gap of shape (blocks, fields, stages, points)."""
    basis, roots = fields.blocks.basis[..., 0, :], fields.blocks.roots[:, None]
    target = (gap / fields.masks).nan_to_num(0, 0, 0).flatten(1, 2) * roots
    if basis.ndim == 2:  # on a whole cell the basis is orthonormal
        return ((target * roots) @ basis).unflatten(1, gap.shape[1:3])
    size, pad = basis.shape[2], torch.nn.functional.pad
    damping = DAMPING * roots.norm(dim=2, keepdim=True) * torch.diag(basis.new_ones(size))
    rows = torch.cat(
        [torch.cat([basis * roots.mT, target.mT], dim=2), pad(damping, (0, target.shape[1]))], dim=1
    )
    r = torch.linalg.qr(rows, mode="r")[1][:, :size]
    return torch.linalg.solve_triangular(r[..., :size], r[..., size:], upper=True).mT.unflatten(
        1, gap.shape[1:3]
    )
