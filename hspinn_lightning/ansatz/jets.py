"""Taylor mode: a value and its derivatives carried together, as the channels of one tensor.

A channel is a linear differential operator with constant coefficients. Most are one derivative;
derivatives that the residuals use in a single combination, as in a Laplacian, share a channel.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from itertools import combinations

import sympy
from sympy.utilities.iterables import multiset_partitions

from hspinn_lightning.algebra.building import linear_parts
from hspinn_lightning.algebra.symbols import Index, Partial, partials

Channel = dict[Index, float]


def _parts(index: Index) -> set[Index]:
    """Every derivative strictly below `index`."""
    return {part for size in range(len(index)) for part in combinations(index, size)}


class Basis:
    """The channels to carry, with the product and chain rules between them. Channel 0 is the value.

    `products[c]` maps (a, b) to k in (fg)_c = Σ k f_a g_b.
    `chains[c]` maps (b1, …, bn), n ≥ 2, to k in σ(z)_c = σ'(z) z_c + Σ k σ⁽ⁿ⁾(z) z_b1 ⋯ z_bn.
    """

    def __init__(self, highest: Iterable[Channel] = ()) -> None:
        highest = list(highest)
        below = {part for channel in highest for index in channel for part in _parts(index)}
        lower = sorted(below | {()}, key=lambda index: (len(index), index))
        self.channels: list[Channel] = [*({index: 1.0} for index in lower), *highest]
        self.order = max(len(index) for channel in self.channels for index in channel)
        self.products: list[dict[tuple[int, int], float]] = [
            {(0, c): 1.0, (c, 0): 1.0} for c in range(len(self))
        ]
        self.chains: list[dict[tuple[int, ...], float]] = [{} for _ in self.channels]
        for c, channel in enumerate(self.channels):
            for index, coefficient in channel.items():
                splits = multiset_partitions(list(range(len(index)))) if index else []
                blocks = (
                    sorted(lower.index(tuple(index[i] for i in b)) for b in s) for s in splits if len(s) > 1
                )
                for factors, count in Counter(map(tuple, blocks)).items():
                    self.chains[c][factors] = self.chains[c].get(factors, 0) + count * coefficient
            for factors, coefficient in self.chains[c].items():
                if len(factors) == 2:  # Leibniz's cross terms are the partitions in two
                    for pair in ((factors[0], factors[1]), (factors[1], factors[0])):
                        self.products[c][pair] = self.products[c].get(pair, 0) + coefficient

    def __len__(self) -> int:
        return len(self.channels)

    @classmethod
    def needed_by(cls, expressions: Sequence[sympy.Expr], fields: Collection[str]) -> "Basis":
        """The fewest channels from which the expressions can be computed."""
        used = {partial.by for partial in partials(expressions, fields)}
        highest = sorted(used - {part for index in used for part in _parts(index)} - {()})
        slopes = {
            index: [_slope(e, Partial(field, index).symbol) for e in expressions for field in fields]
            for index in (highest if len(highest) > 1 else ())
        }
        channels: list[Channel] = []
        for index in highest:
            for channel in channels:
                if ratio := _constant_ratio(slopes[index], slopes[next(iter(channel))]):
                    channel[index] = ratio
                    break
            else:
                channels.append({index: 1.0})
        return cls(channels)


def _slope(expression: sympy.Expr, variable: sympy.Symbol) -> sympy.Expr:
    """SymPy's own derivative is slow, and the highest derivatives mostly enter linearly."""
    parts = linear_parts(expression, variable)
    return parts[0] if parts else expression.diff(variable)


def _constant_ratio(these: Sequence[sympy.Expr], those: Sequence[sympy.Expr]) -> float | None:
    pairs = [(a, b) for a, b in zip(these, those, strict=True) if a != 0 or b != 0]
    ratios = {sympy.S.One if a == b else sympy.factor_terms(a) / sympy.factor_terms(b) for a, b in pairs}
    ratio = ratios.pop() if len(ratios) == 1 else sympy.nan
    return float(ratio) if ratio.is_number and ratio.is_finite else None
