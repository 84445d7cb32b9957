"""A model with weights: any expression of the fields, at any points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from hspinn_lightning.ansatz.evaluator import Evaluator, Network
from hspinn_lightning.ansatz.networks import MLP
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.problem.sampling import Array

CHUNK = 8192


@dataclass(frozen=True)
class Approximation:
    formulation: Formulation
    network: Network
    x: Tensor  # the network's weights, then the unknowns

    @classmethod
    def untrained(cls, formulation: Formulation) -> "Approximation":
        """The lifting alone."""
        network = MLP(len(formulation.ansatz.features), len(formulation.problem.fields), 1, 1, "tanh")
        return cls(formulation, network, formulation.initial(network))

    @property
    def unknowns(self) -> dict[str, float]:
        offsets = self.formulation.ansatz.split(self.network, self.x.detach())[-1]
        return {name: float(value) for name, value in self.formulation.ansatz.unknowns(offsets).items()}

    def tensors(self, expressions: Sequence[sympy.Expr], columns: Mapping[str, Tensor]) -> list[Tensor]:
        """One value for each expression and each entry of the flat columns."""
        return self._run(self.formulation.evaluator(expressions), columns)

    def arrays(self, expressions: Sequence[sympy.Expr], columns: Mapping[str, ArrayLike]) -> list[Array]:
        return self._arrays(self.formulation.evaluator(expressions), columns)

    def residual(self, columns: Mapping[str, ArrayLike]) -> Array:
        """The largest relative residual of the equations, point by point."""
        return np.abs(self._arrays(self.formulation.evaluators[0], columns)).max(axis=0)

    @torch.no_grad()
    def _arrays(self, evaluator: Evaluator, columns: Mapping[str, ArrayLike]) -> list[Array]:
        tensors = {name: torch.from_numpy(np.array(column, dtype=float)) for name, column in columns.items()}
        return [values.cpu().double().numpy() for values in self._run(evaluator, tensors)]

    def _run(self, evaluator: Evaluator, columns: Mapping[str, Tensor]) -> list[Tensor]:
        weights = self.formulation.ansatz.split(self.network, self.x.detach())
        chunks = zip(*(column.to(self.x).split(CHUNK) for column in columns.values()), strict=True)
        parts = [
            evaluator(self.network, weights, evaluator.prepare(dict(zip(columns, c, strict=True))))
            for c in chunks
        ]
        return [torch.cat(values) for values in zip(*parts, strict=True)]
