"""Frames compressed to a few pictures of whole numbers, and the amount of each in every frame."""

import base64
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from hspinn_lightning.problem.sampling import Array

LARGEST = 2**26
"""Of the whole numbers, so that their differences fit 32 bits."""


def packed(numbers: np.ndarray) -> dict[str, Any]:
    """Whole numbers as text, for `unpack` in values.js.

    Differences along the last two axes make them small, and the sign goes to the lowest bit. Then all first
    bytes, all second bytes and so on are deflated.
    """
    small = np.diff(np.diff(numbers, axis=-1, prepend=0), axis=-2, prepend=0).astype("<i4").ravel()
    planes = ((small << 1) ^ (small >> 31)).astype("<i4").view(np.uint8).reshape(-1, 4).T
    deflater = zlib.compressobj(strategy=zlib.Z_RLE)
    text = base64.b64encode(deflater.compress(planes.tobytes()) + deflater.flush()).decode()
    return {"shape": numbers.shape, "text": text}


@dataclass(frozen=True, eq=False)
class LowRank:
    """value = offset + Σₖ factors[k] · (weights @ amounts)[k] · pictures[k], with the frames' weights."""

    offset: float
    factors: Array  # (rank,)
    amounts: np.ndarray  # (frames, rank)
    pictures: np.ndarray  # (rank, modes, parts, rows, columns)

    @classmethod
    def of(
        cls, surpluses: Array, weights: Array, step: float, characters: float, numbers: float
    ) -> "LowRank":
        """By the singular value decomposition of the frames, rounded to `step`.

        Pictures that round to nothing are left out. The step grows until the rest fit.

        Args:
            surpluses: (frames, modes, parts, rows, columns).
            weights: (frames, frames), the basis functions at the frames. It is lower triangular.
            step: The finest rounding that is of use.
            characters: How long the text may be.
            numbers: How many the pictures may hold, since a browser sums them at each move of a slider.
        """
        frames = weights @ surpluses.reshape(len(weights), -1)
        frames -= (offset := float(frames.mean()))
        vectors = np.linalg.eigh(frames @ frames.T)[1][:, ::-1][:, : max(int(numbers / frames.shape[1]), 1)]
        pictures, amounts = vectors.T @ frames, solve_triangular(weights, vectors, lower=True)
        peaks = np.abs(pictures).max(axis=1)
        step = max(step, float((peaks * np.abs(amounts).max(axis=0).clip(min=1)).max()) / LARGEST)
        while True:
            kept = peaks > step / 2
            found = cls(
                offset,
                step**2 / peaks[kept],
                np.rint(amounts[:, kept] * peaks[kept] / step).astype(np.int32),
                np.rint(pictures[kept] / step).astype(np.int32).reshape(-1, *surpluses.shape[1:]),
            )
            if not kept.any() or found.length <= characters:
                return found
            step *= 3

    @cached_property
    def data(self) -> dict[str, Any]:
        arrays = {"amounts": packed(self.amounts), "pictures": packed(self.pictures)}
        return {"offset": self.offset, "factors": self.factors.tolist(), **arrays}

    @property
    def length(self) -> int:
        return len(self.data["amounts"]["text"]) + len(self.data["pictures"]["text"])

    def at(self, weights: Array, rows: Array, columns: Array) -> Array:
        """(modes, parts, points) for one position's weights: bilinear between the pixels, as on the page."""
        picture = self.offset + np.tensordot(weights @ self.amounts * self.factors, self.pictures, 1)
        (up, v), (left, u) = map(_neighbours, (rows, columns), picture.shape[2:])
        return (v[:, None] * u * picture[:, :, up[:, None], left]).sum(axis=(2, 3))


def _neighbours(places: Array, count: int) -> tuple[np.ndarray, Array]:
    """The two pixels around each place, or the last two, and their weights."""
    first = np.floor(places).astype(int).clip(0, max(count - 2, 0))
    return np.stack([first, np.minimum(first + 1, count - 1)]), np.stack([1 - places + first, places - first])
