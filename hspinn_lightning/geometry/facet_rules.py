"""Fine rules on facets: Gauss points on every part of a facet that lies in a box."""

import numpy as np

from hspinn_lightning.geometry.cutting import Cutter, Rule, cut_boxes, merged, split_rule
from hspinn_lightning.geometry.facets import Facets
from hspinn_lightning.geometry.simplices import within
from hspinn_lightning.geometry.slicing import Cutting
from hspinn_lightning.geometry.surfaces import Array


def on_facets(cutting: Cutting, patch: Facets, side: int, low: Array, high: Array, order: int) -> Rule:
    """A rule on the facets, with normals toward `side`. Each of their parts is the image of a unit cube."""
    parts = within([patch], cutting.columns, low, high, side)
    edges = np.diff(parts.corners, axis=1)  # x = a + s (b - a) + s t (c - b)
    m, d = edges.shape[1:]
    measures = np.ones(len(edges)) if m == 0 else np.linalg.norm(edges[:, 0], axis=1)
    if m == 2:
        measures = np.linalg.norm(np.cross(*edges[..., cutting.columns].transpose(1, 0, 2)), axis=1)
    timed = ~np.isin(np.arange(d), cutting.columns)

    def placed(unit: Array) -> Array:  # the columns are the part's number, s and t, and the time
        part = unit[:, 0].astype(np.intp)
        points = (
            parts.corners[part, 0] + (np.cumprod(unit[:, 1 : m + 1], axis=1)[:, None] @ edges[part])[:, 0]
        )
        points[:, timed] = unit[:, m + 1 :]
        return points

    def pulled_back(cutter: Cutter) -> Cutter:
        return Cutter(lambda unit: cutter.level(placed(unit)), is_quadric=cutter.is_quadric)

    first, last = (
        np.column_stack([np.arange(len(edges)), np.full((len(edges), m), end), x[parts.box][:, timed]])
        for end, x in ((0.0, low), (1.0, high))
    )
    cutters = [pulled_back(cutter) for cutter in cutting.smooth if cut_boxes([cutter], low, high).any()]
    # A part needs points by its length beside that of all the parts in its box.
    lengths, reach = np.ptp(parts.corners, axis=1).max(axis=1), np.full((2, *low.shape), -np.inf)
    np.maximum.at(reach[0], parts.box, parts.corners.max(axis=1))
    np.maximum.at(reach[1], parts.box, -parts.corners.min(axis=1))
    shares = lengths / (reach.sum(axis=0).max(axis=1)[parts.box] + 1e-300)
    orders = np.clip(np.ceil(1.5 * order * shares), 2, max(order, 2)).astype(int)
    rules = [Rule(parts.box[:0], low[:0], measures[:0], low[:0])]
    for own in np.unique(orders):
        chosen = (orders == own) & (measures > 0)
        unit = split_rule(cutters, first[chosen], last[chosen], int(own), lambda x: cutting.keep(placed(x)))
        part = np.flatnonzero(chosen)[unit.box]
        weights = unit.weights * measures[part] * (unit.points[:, 1] if m == 2 else 1)
        rules.append(Rule(parts.box[part], placed(unit.points), weights, side * parts.normals[part]))
    return merged(rules)
