"""The rules that weigh the loss terms against each other. They act under Adam; then the weights stay."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from hspinn_lightning.errors import InputError, did_you_mean
from hspinn_lightning.run.options import require_number

FLOOR = 1e-3
"""ε, relative to the largest term, so that a term that is zero cannot take all the weight."""


class Weighting(Callback, ABC):
    """A rule is `weigh`. What it keeps in `memory` goes into the checkpoint."""

    needs_gradients = False

    def __init__(self, **arguments: Any) -> None:
        self.arguments = arguments
        self.terms: Sequence[str] = ()
        self.memory: Tensor | None = None

    def start(self, terms: Sequence[str]) -> list[float]:
        """The weights before the first step."""
        self.terms = terms
        return [1 / len(terms)] * len(terms)

    @abstractmethod
    def weigh(self, losses: Tensor, gradient_norms: Tensor) -> Tensor:
        """The next step's weights, from each term's loss and the norm of its gradient in the last layer."""

    def by_term(self, key: str) -> list[float]:
        """An argument that maps names of terms to numbers, with 1 for the terms that it leaves out."""
        given = self.arguments[key] or {}
        for name, value in given.items():
            if name not in self.terms:
                raise InputError(
                    f"model.weighting.{key}: '{name}' is no loss term. {did_you_mean(name, self.terms)}"
                )
            require_number(f"weighting.{key}.{name}", value, 0)
        return [given.get(name, 1.0) for name in self.terms]

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any) -> None:  # type: ignore[override]
        if "losses" in outputs:
            if self.memory is not None:
                self.memory = self.memory.to(outputs["losses"])
            outputs["weights"].copy_(self.weigh(outputs["losses"], outputs["gradient_norms"]))

    def state_dict(self) -> dict[str, Any]:
        return {} if self.memory is None else {"memory": self.memory}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.memory = state_dict["memory"]


class GradientNorm(Weighting):
    """Weights that even out the terms' gradients: λ ∝ 1 / (average ‖∇L‖ + ε).

    Args:
        momentum: How much of the moving average each step keeps.
    """

    needs_gradients = True

    def __init__(self, momentum: float = 0.99) -> None:
        super().__init__(momentum=momentum)
        require_number("weighting.momentum", momentum, 0, 1)

    def weigh(self, losses: Tensor, gradient_norms: Tensor) -> Tensor:
        before = gradient_norms if self.memory is None else self.memory
        self.memory = torch.lerp(gradient_norms, before, self.arguments["momentum"])
        return torch.softmax(-_floored(self.memory).log(), 0)


class _Softmax(Weighting):
    """
    Args:
        temperature: τ. At 0 the weights are equal.
        base_scales: b, for each term by name; 1 where it is left out.
    """

    def __init__(self, temperature: float = 0.5, base_scales: Mapping[str, float] | None = None) -> None:
        super().__init__(temperature=temperature, base_scales=base_scales and dict(base_scales))
        require_number("weighting.temperature", temperature, 0)

    def start(self, terms: Sequence[str]) -> list[float]:
        weights = super().start(terms)
        self._scales = self.by_term("base_scales")
        return weights

    def logits(self, losses: Tensor) -> Tensor:
        return self.arguments["temperature"] * _floored(losses * losses.new_tensor(self._scales)).log()


class InverseShare(_Softmax):
    """More weight on terms with a small share s of the loss: λ = softmax(-τ log(s + ε))."""

    def weigh(self, losses: Tensor, gradient_norms: Tensor) -> Tensor:
        return torch.softmax(-self.logits(losses), 0)


class MagnitudeSoftmax(_Softmax):
    """More weight on the largest losses: λ = softmax(τ log(b L + ε))."""

    def weigh(self, losses: Tensor, gradient_norms: Tensor) -> Tensor:
        return torch.softmax(self.logits(losses), 0)


class SelfAdaptive(Weighting):
    """Weights that descend on Σ λ s + η Σ λ log λ, where s is each term's share of the loss.

    Args:
        entropy: η, which keeps the weights from collapsing onto the smallest loss.
        lr: The step of their descent.
    """

    def __init__(self, entropy: float = 1.0, lr: float = 0.1) -> None:
        super().__init__(entropy=entropy, lr=lr)
        require_number("weighting.entropy", entropy, 0)
        require_number("weighting.lr", lr, 0)

    def weigh(self, losses: Tensor, gradient_norms: Tensor) -> Tensor:
        def normalised(logits: Tensor) -> Tensor:
            return torch.nn.functional.normalize(torch.nn.functional.softplus(logits), p=1, dim=0)

        def objective(logits: Tensor) -> Tensor:
            weights, shares = normalised(logits), _floored(losses) / _floored(losses).sum()
            return weights @ (shares + self.arguments["entropy"] * weights.log())

        logits = torch.zeros_like(losses) if self.memory is None else self.memory
        self.memory = logits - self.arguments["lr"] * torch.func.grad(objective)(logits)
        return normalised(self.memory)


class Fixed(Weighting):
    """Weights that never change, in every stage.

    Args:
        weights: For each term by name; 1 where it is left out.
    """

    def __init__(self, weights: Mapping[str, float] | None = None) -> None:
        super().__init__(weights=weights and dict(weights))

    def start(self, terms: Sequence[str]) -> list[float]:
        self.terms = terms
        self._weights = self.by_term("weights")
        return self._weights

    def weigh(self, losses: Tensor, gradient_norms: Tensor) -> Tensor:
        return losses.new_tensor(self._weights)


RULES = {rule.__name__: rule for rule in (GradientNorm, InverseShare, MagnitudeSoftmax, SelfAdaptive, Fixed)}


def read_weighting(given: Weighting | str | None) -> Weighting | None:
    """A rule, which may have come as its name."""
    if given is None or isinstance(given, Weighting):
        return given
    if not isinstance(given, str) or given not in RULES:
        raise InputError(f"model.weighting: '{given}' is no rule. {did_you_mean(str(given), RULES)}")
    return RULES[given]()


def _floored(sizes: Tensor) -> Tensor:
    return sizes + FLOOR * sizes.max() + torch.finfo(sizes.dtype).tiny
