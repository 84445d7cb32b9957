"""The lifted output u = h + m·v, and expressions of it as functions of points and weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy
import torch
from torch import Tensor

from hspinn_lightning.algebra.program import Program, Registers
from hspinn_lightning.algebra.symbols import Partial, symbol
from hspinn_lightning.ansatz.jets import Basis, Channel
from hspinn_lightning.ansatz.networks import MLP, Tape, UserNetwork, nested_jet, unpack

Network = MLP | UserNetwork


@dataclass(frozen=True)
class Ansatz:
    """Everything about u but the network. The masks carry the fields' units, so v has none."""

    inputs: tuple[str, ...]
    features: Sequence[sympy.Expr]
    lifting: Mapping[str, sympy.Expr]
    mask: Mapping[str, sympy.Expr]
    guesses: Mapping[str, float]

    def unknowns(self, offsets: Tensor) -> dict[str, Tensor]:
        """The fitted constants. The last axis of `offsets` counts in units of each first guess."""
        pairs = zip(self.guesses.items(), offsets.unbind(-1), strict=True)
        return {name: guess + (abs(guess) or 1.0) * offset for (name, guess), offset in pairs}

    def split(self, network: Network, vector: Tensor) -> list[Tensor]:
        """The optimisers' vector as the network's tensors, followed by the unknowns' offsets."""
        return unpack(vector, [*network.shapes, (len(self.guesses),)])


class Prepared(NamedTuple):
    """What an `Evaluator` can compute from the points alone."""

    columns: Mapping[str, Tensor]
    features: Tensor
    registers: Registers


class Evaluator:
    """Some expressions of the fields and their derivatives, compiled for one ansatz."""

    def __init__(self, ansatz: Ansatz, expressions: Sequence[sympy.Expr]) -> None:
        self.ansatz = ansatz
        self.basis = basis = Basis.needed_by(expressions, list(ansatz.lifting))
        program = Program()

        def jet(expression: sympy.Expr) -> list[sympy.Basic]:
            return [_apply(channel, expression, program) for channel in basis.channels]

        self._names = [[f"v[{c},{field}]" for field in ansatz.lifting] for c in range(len(basis))]
        lifted = {}
        for f, field in enumerate(ansatz.lifting):
            h, m = jet(ansatz.lifting[field]), jet(ansatz.mask[field])
            for c, (leader, *others) in enumerate(basis.channels):
                products = basis.products[c].items()
                u = h[c] + sum(
                    program.let(_tidy(k) * m[a]) * symbol(self._names[b][f]) for (a, b), k in products
                )
                # A shared channel enters through its first derivative alone.
                lifted[Partial(field, leader).symbol] = program.let(u)
                lifted |= {Partial(field, index).symbol: sympy.S.Zero for index in others}
        varying = [symbol(name) for names in (*self._names, ansatz.guesses) for name in names]
        self._expressions = program.compile([e.xreplace(lifted) for e in expressions], varying)
        by_channel = zip(*map(jet, ansatz.features), strict=True)
        self._features = program.compile(step for steps in by_channel for step in steps)
        self._plain_features = program.compile(ansatz.features)

    def prepare(self, columns: Mapping[str, Tensor]) -> Prepared:
        features = torch.stack(self._features(columns)).unflatten(0, (len(self.basis), -1))
        return Prepared(columns, features.mT.contiguous(), self._expressions.prepare(columns))

    def __call__(
        self, network: Network, weights: Sequence[Tensor], points: Prepared, tape: Tape | None = None
    ) -> list[Tensor]:
        """One value for each expression and point. `weights` is what `Ansatz.split` returns."""
        if isinstance(network, MLP):
            v = network.jet(weights[:-1], points.features, self.basis, tape)
        else:
            v = self._nested(network, weights[:-1], points)
        names = (name for names in self._names for name in names)
        values = dict(zip(names, v.mT.flatten(0, 1).unbind(), strict=True))
        if self.ansatz.guesses:
            values |= self.ansatz.unknowns(weights[-1].expand(v.shape[1], -1))
        return self._expressions.finish(points.registers, values)

    def _nested(self, network: UserNetwork, weights: Sequence[Tensor], points: Prepared) -> Tensor:
        if len(self.basis) == 1:
            return network(weights, points.features[0])[None]
        with torch.enable_grad():
            coordinates = {name: points.columns[name].clone().requires_grad_() for name in self.ansatz.inputs}
            features = torch.stack(self._plain_features(coordinates), dim=1)
            return nested_jet(network(weights, features), coordinates, self.basis)


def _apply(channel: Channel, expression: sympy.Expr, program: Program) -> sympy.Basic:
    terms = (program.diff(expression, *map(symbol, index)) * _tidy(k) for index, k in channel.items())
    return program.let(sum(terms))


def _tidy(number: float) -> float:
    """Whole numbers as integers, so that SymPy drops a factor of one."""
    return int(number) if number.is_integer() else number
