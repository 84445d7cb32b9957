"""Whether to trust a solution: by its estimated error or, if there is none, by its residuals."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hspinn_lightning.estimate.estimate import Estimate
from hspinn_lightning.estimate.null_space import NullSpace
from hspinn_lightning.estimate.probes import reached, worst
from hspinn_lightning.estimate.residuals import THRESHOLD as THRESHOLD
from hspinn_lightning.estimate.residuals import measure
from hspinn_lightning.estimate.uncertainty import Uncertainty
from hspinn_lightning.loss.approximation import Approximation

AT_FRONTS = 5e-3
"""Takes the place of `THRESHOLD` where fronts were widened: there each digit costs tenfold or more."""
NOISY = 1e-2
"""The most of a field's range that the noise of readings, or a shared error, may cost a converged run."""


@dataclass(frozen=True)
class Verdict:
    residuals: dict[str, float]  # term → relative residual
    large: dict[str, str]  # term → where it is largest, for those that count against the solution
    is_trivial: bool
    is_whole: bool  # whether it covers the span of time
    limit: float  # on the error over a field's range
    estimate: Estimate
    uncertainty: Uncertainty
    front_width: float = 0.0

    @property
    def notice(self) -> str | None:
        """Of what the solver added to the equations."""
        if not self.front_width:
            return None
        return (
            f"The solution has a front, which was widened to 1/{1 / self.front_width:.0f} of the region: by "
            "a viscosity where it is steep, and by ramps in place of switches on the fields. An estimate of "
            "the error counts that. For a narrower front, give model.accuracy."
        )

    @property
    def null_space(self) -> NullSpace:
        return self.estimate.null_space + self.uncertainty.null_space

    @property
    def is_accurate(self) -> bool:
        """An estimate that cannot be trusted to be large enough can still show that the error is large."""
        shared = max((worst(each.errors) for each in self.estimate.shared), default=0)
        return self.estimate.seen <= self.limit and shared <= max(NOISY, self.limit)

    @property
    def errors(self) -> dict[str, dict[str, float]] | None:
        """The estimated errors, together with the shared ones and what the noise of readings causes."""
        others = [self.uncertainty.measures, *(each.errors for each in self.estimate.shared)]
        return self.estimate.errors and {
            field: {
                key: math.hypot(value, *(other[field].get(key, 0) for other in others if field in other))
                for key, value in each.items()
            }
            for field, each in self.estimate.errors.items()
        }

    @property
    def too_noisy(self) -> dict[str, float]:
        """The fields that the readings leave too uncertain, and by how much of their range."""
        shares = {field: each["rel_range"] for field, each in self.uncertainty.measures.items()}
        return {field: share for field, share in shares.items() if share > max(NOISY, self.limit)}

    @property
    def converged(self) -> bool:
        is_flawed = self.large or self.is_trivial or self.null_space.names or self.too_noisy
        return self.is_accurate and self.is_whole and not is_flawed


def judge(
    solution: Approximation,
    estimate: Estimate | None = None,
    accuracy: float | None = None,
    findings: Mapping[str, Any] | None = None,
) -> Verdict:
    """`findings` are those of the fit that made the solution, if patches did."""
    width = solution.network.patchwork.front_width if solution.network.patchwork else 0.0
    limit = max(AT_FRONTS if width else THRESHOLD, accuracy or 0)
    estimate, measured = estimate or Estimate(), measure(solution)
    large = measured.large
    if estimate.errors and estimate.seen <= limit:  # no estimate tells whether the model fits the readings
        kinds = solution.formulation.terms
        large = {term: place for term, place in large.items() if kinds.get(term) == "observations"}
    is_whole, uncertainty = not reached(solution), Uncertainty(solution, findings or estimate.findings)
    return Verdict(
        measured.residuals, large, measured.is_trivial, is_whole, limit, estimate, uncertainty, width
    )
