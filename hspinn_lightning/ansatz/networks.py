"""The network v. Its weights are passed in, as views of the one vector that the optimisers move."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from hspinn_lightning.algebra.symbols import Index
from hspinn_lightning.ansatz.activations import ACTIVATIONS, activate
from hspinn_lightning.ansatz.jets import Basis
from hspinn_lightning.errors import InputError

Tape = list[tuple[Tensor, Tensor]]
"""For each layer, the jets before and after its matrix product."""


def unpack(vector: Tensor, shapes: Sequence[Sequence[int]]) -> list[Tensor]:
    """Consecutive stretches of the last axis, as views of the given shapes."""
    pieces = vector.split([math.prod(shape) for shape in shapes], dim=-1)
    return [piece.unflatten(-1, shape or (1,)) for piece, shape in zip(pieces, shapes, strict=True)]


class Global:
    """One network over the whole region. `Patched` has the same two attributes."""

    patchwork: None = None

    @property
    def base(self) -> Self:
        """The global network."""
        return self


@dataclass(frozen=True)
class MLP(Global):
    """A multilayer perceptron whose derivatives come from Taylor mode."""

    inputs: int
    outputs: int
    width: int
    depth: int
    activation: str
    input_scale: float = 1.0
    output_scale: float = 1.0

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        sizes = [self.inputs, *[self.width] * self.depth, self.outputs]
        return [shape for before, after in pairwise(sizes) for shape in ((after, before), (after,))]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def initial(self, seed: int) -> Tensor:
        """Xavier's normal weights and a zero last layer, so that u starts as the lifting."""
        random = np.random.default_rng([seed, self.width])
        vector = torch.from_numpy(np.zeros(self.size))
        layers = unpack(vector, self.shapes)
        for weight in layers[:-2:2]:
            weight.copy_(torch.from_numpy(random.normal(0, math.sqrt(2 / sum(weight.shape)), weight.shape)))
        # Without biases in the first layer, v would start as an odd function of its inputs.
        layers[1].copy_(torch.from_numpy(random.uniform(-0.5, 0.5, self.width)))
        layers[0] *= self.input_scale
        layers[1] *= self.input_scale
        return vector

    def widened(self, vector: Tensor, width: int, seed: int) -> tuple["MLP", Tensor]:
        """A wider network for the same function: the old units do not listen to the new ones yet."""
        wider = replace(self, width=width)
        grown = wider.initial(seed).to(vector)
        for old, new in zip(unpack(vector, self.shapes), unpack(grown, wider.shapes), strict=True):
            new[: len(old)] = 0
            new[tuple(map(slice, old.shape))] = old
        return wider, grown

    def jet(
        self, weights: Sequence[Tensor], features: Tensor, basis: Basis, tape: Tape | None = None
    ) -> Tensor:
        """(channels, points, inputs) → (channels, points, outputs), one matrix product a layer."""
        jet = features
        for layer, (weight, bias) in enumerate(zip(weights[::2], weights[1::2], strict=True)):
            # In memory the points run fastest, which suits narrow layers and halves of layers.
            z = (weight @ jet.flatten(0, 1).T).T.unflatten(0, jet.shape[:2])
            if tape is not None:
                tape.append((jet, z.requires_grad_()))
            if layer == self.depth:
                return self.output_scale * torch.cat([z[:1] + bias, z[1:]])
            jet = activate(z, bias, ACTIVATIONS[self.activation], basis)
        raise AssertionError("the weights end before the last layer")

    def jacobian(self, tape: Tape, cotangents: Sequence[Tensor], out: Tensor) -> None:
        """Fill `out`, (points, size), with each point's gradient: Σ over channels of δ ⊗ input."""
        blocks = unpack(out, self.shapes)
        for (before, _), delta, weight, bias in zip(tape, cotangents, blocks[::2], blocks[1::2], strict=True):
            weight.copy_(
                torch.bmm(delta.permute(1, 2, 0).contiguous(), before.detach().transpose(0, 1).contiguous())
            )
            bias.copy_(delta[0])


class Untrained(MLP):
    """One whose last layer is still zero. So is its output, for which no feature need be differentiated."""


class UserNetwork(Global):
    """A user's own module, from (points, features) to (points, fields), under nested autograd."""

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        trained = {name: weight for name, weight in module.named_parameters() if weight.requires_grad}
        self._names, self.parameters = list(trained), list(trained.values())
        self.shapes = [tuple(weight.shape) for weight in self.parameters]
        self.size = sum(map(math.prod, self.shapes))

    def initial(self, seed: int) -> Tensor:
        return nn.utils.parameters_to_vector(self.parameters).detach()

    def adopt(self, vector: Tensor) -> None:
        """Leave trained weights in the user's module."""
        nn.utils.vector_to_parameters(vector[: self.size].clone(), self.parameters)

    def require_shape(self, inputs: int, outputs: int, like: Tensor) -> None:
        try:
            found = f"gives shape {tuple(self.module.eval()(like.new_zeros(3, inputs)).shape)}"
        except (RuntimeError, AttributeError) as error:
            found = f"fails ({error})"
        if found != f"gives shape {(3, outputs)}":
            raise InputError(
                f"model.network: On 3 points with {inputs} inputs it {found}. "
                f"It must map (points, {inputs}) to (points, {outputs}): "
                "one input for each coordinate and parameter, and two for a periodic one."
            )

    def __call__(self, weights: Sequence[Tensor], features: Tensor) -> Tensor:
        named = {n: w.view(shape) for n, w, shape in zip(self._names, weights, self.shapes, strict=True)}
        # Dropout or batch statistics would make u depend on more than its point.
        return torch.func.functional_call(self.module.eval(), named, (features,))


def nested_jet(values: Tensor, coordinates: Mapping[str, Tensor], basis: Basis) -> Tensor:
    """(points, outputs) → (channels, points, outputs), by differentiating again and again."""
    known: dict[Index, Tensor] = {(): values}

    def derivative(index: Index) -> Tensor:
        if index not in known:
            x = coordinates[index[-1]]
            columns = [
                torch.autograd.grad(column.sum(), x, create_graph=True, materialize_grads=True)[0]
                if column.requires_grad
                else torch.zeros_like(x)
                for column in derivative(index[:-1]).unbind(1)
            ]
            known[index] = torch.stack(columns, dim=1)
        return known[index]

    sums = (torch.stack([k * derivative(i) for i, k in channel.items()]).sum(0) for channel in basis.channels)
    return torch.stack(list(sums))
