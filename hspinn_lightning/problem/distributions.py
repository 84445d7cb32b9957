"""How the parameters of a family are distributed."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from hspinn_lightning.errors import InputError
from hspinn_lightning.geometry.surfaces import Array

DEVIATIONS = 4.0
"""A normal parameter is covered for so many standard deviations either way."""
WIDE = 5.0
"""A positive range that spans this ratio is interpolated and drawn in its logarithm."""


@dataclass(frozen=True)
class Distribution:
    """A parameter's position runs from -1 to 1, evenly in its value or else in its logarithm."""

    low: float
    high: float
    kind: Literal["uniform", "log", "normal"] = "uniform"

    @property
    def is_logarithmic(self) -> bool:
        return self.kind == "log" or self.kind == "uniform" and 0 < WIDE * self.low <= self.high

    @property
    def middle(self) -> float:
        return float(self.value(0.0))

    def value(self, position: Any) -> Any:
        share = (position + 1) / 2
        if self.is_logarithmic:
            return self.low * (self.high / self.low) ** share
        return self.low + (self.high - self.low) * share

    def position(self, value: Tensor) -> Tensor:
        if self.is_logarithmic:
            return 2 * torch.log(value / self.low) / math.log(self.high / self.low) - 1
        return 2 * (value - self.low) / (self.high - self.low) - 1

    def density(self, positions: Array) -> Array:
        """The weight of each position in the error, up to a factor."""
        return np.exp(-((DEVIATIONS * positions) ** 2) / 2 * (self.kind == "normal"))

    def drawn(self, shares: Array) -> Array:
        """Values with that density, from uniform numbers between 0 and 1."""
        is_normal = self.kind == "normal"
        return self.value((ndtri(shares) / DEVIATIONS).clip(-1, 1) if is_normal else 2 * shares - 1)

    def quantile(self, shares: Array) -> Array:
        """The same for statistics, in which a plain range is uniform however wide it is."""
        return self.low + (self.high - self.low) * shares if self.kind == "uniform" else self.drawn(shares)


def read_distribution(
    entry: Any, interval: Callable[[Any], tuple[float, float]], number: Callable[[Any], float]
) -> Distribution:
    if not isinstance(entry, Mapping):
        return Distribution(*interval(entry))
    if entry.keys() == {"mean", "std"}:
        mean, reach = number(entry["mean"]), DEVIATIONS * positive(entry, "std", number)
        return Distribution(*interval([mean - reach, mean + reach]), "normal")
    if "range" not in entry or entry.keys() - {"range", "scale"} or entry.get("scale", "log") != "log":
        raise InputError(
            "Write [low, high], {range: [low, high], scale: log} or {mean: 50, std: 5}. A function is "
            "declared with its coordinates, as in q(x): {mean: 0, std: 1, length: 0.2}."
        )
    low, high = interval(entry["range"])
    if "scale" in entry and low <= 0:
        raise InputError("A logarithmic range lies above zero. Raise its low end, or leave out the scale.")
    return Distribution(low, high, "log" if "scale" in entry else "uniform")


def positive(entry: Mapping[str, Any], key: str, number: Callable[[Any], float]) -> float:
    if not 0 < (value := number(entry[key])) < math.inf:
        raise InputError(f"Its {key} is {value:g}. Give a number above zero.")
    return value


def extremes(distributions: Mapping[str, Distribution], most: int = 32) -> list[dict[str, float]]:
    """The corners of the parameters' box: all of them, or `most` with the lowest and highest among them."""
    count = len(distributions)
    if 2**count <= most:
        signs = 2 * (np.arange(2**count)[:, None] >> np.arange(count) & 1) - 1
    else:
        signs = np.random.default_rng(0).choice([-1, 1], (most, count))
        signs[0], signs[-1] = -1, 1
    return [
        {
            name: each.high if sign > 0 else each.low
            for (name, each), sign in zip(distributions.items(), row, strict=True)
        }
        for row in signs
    ]


def member_text(values: Mapping[str, float]) -> str:
    """As in "L = 0.1, h = 50". The terms of a function are named only where they are not zero."""
    shown = [
        f"{name} = {value:.6g}" for name, value in values.items() if "[" not in name or abs(value) > 1e-9
    ]
    return ", ".join(shown[:8]) + ", ..." * (len(shown) > 8) or "the mean"
