"""Checking the solver's settings, and those of its network. The solver chooses what they leave out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, TypeVar

from hspinn_lightning.ansatz.activations import ACTIVATIONS
from hspinn_lightning.errors import InputError, did_you_mean

Settings = TypeVar("Settings")
TOLERANCE = 1e-8
MEMORY = 6.0
"""GiB that each process may use, unless the user says."""
HALF = "Derivatives of a network lose all their digits in half or mixed precision."


def require_number(key: str, value: Any, low: float, high: float = math.inf, *, whole: bool = False) -> None:
    kind = int if whole else int | float
    if value is not None and not (isinstance(value, kind) and low <= value <= high and value < math.inf):
        span = f"from {low:,g} " + ("up" if high == math.inf else f"to {high:,g}")
        raise InputError(f"model.{key}: '{value}' must be a {'whole ' * whole}number {span}.")


def require_choice(key: str, value: Any, *choices: Any) -> None:
    if value not in choices:
        raise InputError(f"model.{key}: '{value}' is unknown. Use {' or '.join(filter(None, choices))}.")


def read(kind: type[Settings], given: Settings | Mapping[str, Any] | None, key: str) -> Settings:
    """Settings that may have come as a plain map."""
    if isinstance(given, kind):
        return given
    if not isinstance(given, Mapping | None):
        raise InputError(f"model.{key}: '{given}' must be a map of settings.")
    known = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    for name in set(given or ()) - set(known):
        raise InputError(f"model.{key}: '{name}' is no setting. {did_you_mean(str(name), known)}")
    return kind(**given or {})


@dataclass
class NetworkSettings:
    """A multilayer perceptron.

    Args:
        width: Units in each hidden layer. If left out, Gauss-Newton starts narrow and widens when it stalls.
        depth: Hidden layers.
        activation: tanh suits steep solutions and sin oscillating ones; mixed gives half the units to each.
        input_scale: A factor on the first layer's initial weights. Raise it for many oscillations.
        fourier_features: The number of random frequencies that are added to the inputs.
        fourier_scale: Their standard deviation, in radians over half the domain.
    """

    width: int | None = None
    depth: int | None = None
    activation: Literal["tanh", "sin", "mixed"] | None = None
    input_scale: float | None = None
    fourier_features: int = 0
    fourier_scale: float = 3.0

    def __post_init__(self) -> None:
        require_number("network.width", self.width, 1, 4096, whole=True)
        require_number("network.depth", self.depth, 1, 32, whole=True)
        require_choice("network.activation", self.activation, None, *ACTIVATIONS)
        require_number("network.input_scale", self.input_scale, 1e-6)
        require_number("network.fourier_features", self.fourier_features, 0, 512, whole=True)
        require_number("network.fourier_scale", self.fourier_scale, 1e-6)
