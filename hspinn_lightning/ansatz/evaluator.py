"""The lifted output u = h + m·v, and expressions of it as functions of points and weights."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy
import torch
from torch import Tensor

from hspinn_lightning.algebra.program import Compiled, Program
from hspinn_lightning.algebra.symbols import Partial, integral_names, partials, symbol
from hspinn_lightning.ansatz.jets import Basis, Channel
from hspinn_lightning.ansatz.networks import MLP, Tape, Untrained, UserNetwork, nested_jet, unpack
from hspinn_lightning.ansatz.patchwork import Patched

Network = MLP | UserNetwork | Patched


@dataclass(frozen=True)
class Ansatz:
    """Everything about u but the network. The masks carry the fields' units, so v has none."""

    inputs: tuple[str, ...]
    features: Sequence[sympy.Expr]
    lifting: Mapping[str, sympy.Expr]
    mask: Mapping[str, sympy.Expr]
    guesses: Mapping[str, float]
    bounds: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    # A field of fewer coordinates takes its v from a further pass, on features that lack the others.
    own_features: Mapping[str, Sequence[sympy.Expr]] = dataclasses.field(default_factory=dict)

    def unknowns(self, offsets: Tensor) -> dict[str, Tensor]:
        """The fitted constants. The last axis of `offsets` has an entry for each, which is 0 at its guess."""
        pairs = zip(self.guesses.items(), offsets.unbind(-1), strict=True)
        return {name: _bounded(guess, offset, *self.bounds.get(name, ())) for (name, guess), offset in pairs}

    def split(self, network: Network, vector: Tensor) -> list[Tensor]:
        """The optimisers' vector as the network's tensors, followed by the unknowns' offsets."""
        return unpack(vector, [*network.shapes, (len(self.guesses),)])


class Prepared:
    """What an `Evaluator` can compute from the points alone."""

    def __init__(self, evaluator: "Evaluator", columns: Mapping[str, Tensor]) -> None:
        self._evaluator, self.columns = evaluator, columns
        self.registers = evaluator.compiled.prepare(columns)

    @cached_property
    def features(self) -> Tensor:
        """The network's inputs, as (channels, passes × points, inputs)."""
        stacked = torch.stack(self._evaluator.feature_jets(self.columns))
        shape = len(self._evaluator.basis), len(self._evaluator.passes), -1
        return stacked.unflatten(0, shape).mT.flatten(1, 2).contiguous()


class Evaluator:
    """Some expressions of the fields and their derivatives, compiled for one ansatz."""

    def __init__(self, ansatz: Ansatz, expressions: Sequence[sympy.Expr]) -> None:
        self.ansatz = ansatz
        self.basis = basis = Basis.needed_by(expressions, list(ansatz.lifting))
        self._program = program = Program()
        seen = {f: tuple(ansatz.own_features.get(f, ansatz.features)) for f in ansatz.lifting}
        used = [seen[partial.field] for partial in partials(expressions, seen)] or [tuple(ansatz.features)]
        self.passes = list(dict.fromkeys(used))  # of the network, each with its features
        self._pass_of = [self.passes.index(each) if each in self.passes else 0 for each in seen.values()]
        self._names = [[f"v[{c},{field}]" for field in ansatz.lifting] for c in range(len(basis))]
        # Where patches are not masked, they switch h + m·v off and add their own values.
        self._switches = [f"lifted[{field}]" for field in ansatz.lifting]
        self._unmasked = [f"p[{c},{field}]" for c in range(len(basis)) for field in ansatz.lifting]
        lifted = {}
        for f, field in enumerate(ansatz.lifting):
            h, m = self._jet(ansatz.lifting[field]), self._jet(ansatz.mask[field])
            for c, (leader, *others) in enumerate(basis.channels):
                products = basis.products[c].items()
                u = h[c] + sum(
                    program.let(_tidy(k) * m[a]) * symbol(self._names[b][f]) for (a, b), k in products
                )
                u = symbol(self._switches[f]) * program.let(u) + symbol(f"p[{c},{field}]")
                # A shared channel enters through its first derivative alone.
                lifted[Partial(field, leader).symbol] = program.let(u)
                lifted |= {Partial(field, index).symbol: sympy.S.Zero for index in others}
        groups = *self._names, self._switches, self._unmasked, ansatz.guesses, integral_names(expressions)
        varying = [symbol(name) for names in groups for name in names]
        self.compiled = program.compile([e.xreplace(lifted) for e in expressions], varying)

    def _jet(self, expression: sympy.Expr) -> list[sympy.Basic]:
        return [_apply(channel, expression, self._program) for channel in self.basis.channels]

    @cached_property
    def feature_jets(self) -> Compiled:
        by_channel = zip(*(self._jet(each) for features in self.passes for each in features), strict=True)
        return self._program.compile(step for steps in by_channel for step in steps)

    @cached_property
    def _plain_features(self) -> Compiled:
        return self._program.compile(each for features in self.passes for each in features)

    def prepare(self, columns: Mapping[str, Tensor]) -> Prepared:
        return Prepared(self, columns)

    def __call__(
        self,
        network: Network,
        weights: Sequence[Tensor],
        points: Prepared,
        tape: Tape | None = None,
        integrals: Mapping[str, Tensor] | None = None,
    ) -> list[Tensor]:
        """One value for each expression and point. `weights` is what `Ansatz.split` returns."""
        values: dict[str, Any] = dict.fromkeys(self._switches, 1) | dict.fromkeys(self._unmasked, 0)
        values |= integrals or {}
        if patchwork := network.patchwork:
            p, masked = patchwork.jet(points.columns, self.basis)
            values |= zip(self._unmasked, (p * ~masked).mT.flatten(0, 1).unbind(), strict=True)
            v = p * masked
            if patchwork.with_network:
                v = v + self._global(network.base, weights[:-1], points, tape)
            else:
                values |= zip(self._switches, masked.unbind(1), strict=True)
        else:
            v = self._global(network.base, weights[:-1], points, tape)
        names = (name for names in self._names for name in names)
        values |= zip(names, v.mT.flatten(0, 1).unbind(), strict=True)
        if self.ansatz.guesses:
            values |= self.ansatz.unknowns(weights[-1].expand(v.shape[1], -1))
        return self.compiled.finish(points.registers, values)

    def _global(
        self, network: MLP | UserNetwork, weights: Sequence[Tensor], points: Prepared, tape: Tape | None
    ) -> Tensor:
        if isinstance(network, Untrained):
            like = next(iter(points.columns.values()))
            return like.new_zeros(len(self.basis), len(like), len(self._switches))
        if isinstance(network, MLP):
            return self._picked(network.jet(weights, points.features, self.basis, tape))
        return self._nested(network, weights, points)

    def _picked(self, outputs: Tensor) -> Tensor:
        """(…, passes × points, fields) → (…, points, fields), with each field from its own pass."""
        if len(self.passes) == 1:
            return outputs
        by_pass = outputs.unflatten(-2, (len(self.passes), -1))
        return torch.stack([by_pass[..., own, :, f] for f, own in enumerate(self._pass_of)], dim=-1)

    def _nested(self, network: UserNetwork, weights: Sequence[Tensor], points: Prepared) -> Tensor:
        if len(self.basis) == 1:
            return self._picked(network(weights, points.features[0]))[None]
        with torch.enable_grad():
            coordinates = {name: points.columns[name].clone().requires_grad_() for name in self.ansatz.inputs}
            features = torch.cat(torch.stack(self._plain_features(coordinates), 1).chunk(len(self.passes), 1))
            return nested_jet(self._picked(network(weights, features)), coordinates, self.basis)


def _bounded(guess: float, offset: Tensor, low: float = -math.inf, high: float = math.inf) -> Tensor:
    """A smooth map of all offsets onto the open interval. Without bounds, they count in first guesses."""
    if math.isfinite(low) and math.isfinite(high):
        return low + (high - low) * torch.sigmoid(offset + math.log((guess - low) / (high - guess)))
    if math.isfinite(low) or math.isfinite(high):
        end, sign = (low, 1) if math.isfinite(low) else (high, -1)
        return end + (guess - end) * torch.exp(sign * offset)
    return guess + (abs(guess) or 1.0) * offset


def _apply(channel: Channel, expression: sympy.Expr, program: Program) -> sympy.Basic:
    terms = (program.diff(expression, *map(symbol, index)) * _tidy(k) for index, k in channel.items())
    return program.let(sum(terms))


def _tidy(number: float) -> float:
    """Whole numbers as integers, so that SymPy drops a factor of one."""
    return int(number) if number.is_integer() else number
