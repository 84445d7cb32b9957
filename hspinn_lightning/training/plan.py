"""What the solver chooses where the user did not: the stages, the network and the points."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from hspinn_lightning.ansatz.networks import MLP, UserNetwork
from hspinn_lightning.errors import InputError
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.problem.sampling import Sampling
from hspinn_lightning.training.settings import Network

STAGES = ("adam", "lbfgs", "gauss_newton")
Steps = dict[str, int | None]

SIZES = (650, 1300, 2400)
"""About how many weights the default network has at first, and after each widening."""
ROWS_PER_WEIGHT = 1.5
MOST_WORK_A_STEP = 4e10
MOST_BYTES = 2 * 2**30
FALLBACK: Steps = {"adam": 1000, "lbfgs": 4000, "gauss_newton": 0}
WARM_UP = 200
RESTARTS = ({"output_scale": 30.0}, {"input_scale": 30.0}, {"output_scale": 3000.0})
"""The networks with which a run that is lost starts over: for a solution that is far larger than its data
suggest, and for one that oscillates."""


@dataclass(frozen=True)
class Plan:
    """Plain data, kept in the checkpoint, so that a later change of defaults alters no saved run."""

    steps: Steps  # None: until the residual no longer falls
    network: dict[str, Any] | None  # the first MLP, unless the network is the user's
    widths: list[int]  # those that it may grow to
    restarts: list[dict[str, Any]]  # those that it may start over with

    def with_steps(self, asked: Steps) -> "Plan":
        """The plan of a resumed run."""
        if all(steps is None for steps in asked.values()):
            return self
        return replace(
            self, steps={s: (self.steps[s] or 0) if asked[s] is None else asked[s] for s in STAGES}
        )


def make_plan(
    formulation: Formulation, network: Network | UserNetwork, asked: Steps, sampling: Sampling, adapts: bool
) -> tuple[Plan, list[str]]:
    """The plan, and notices. `adapts` says that the user named a weighting rule that needs Adam."""
    is_open = all(steps is None for steps in asked.values())
    steps: Steps = {stage: asked[stage] or 0 for stage in STAGES}
    if is_open:
        steps = {"adam": WARM_UP * adapts, "lbfgs": 0, "gauss_newton": None}
    first, widths = (network, []) if isinstance(network, UserNetwork) else _mlp(formulation, network, steps)
    notices = []
    if is_open and (reason := unsuited(formulation, first, sampling)):
        notices.append(f"Training with Adam and L-BFGS, which reach fewer digits than Gauss-Newton. {reason}")
        steps = FALLBACK
    if isinstance(network, UserNetwork) or isinstance(first, UserNetwork):
        return Plan(steps, None, [], []), notices
    changes = [each for each in RESTARTS if not (network.input_scale and "input_scale" in each)]
    restarts = [asdict(first) | each for each in changes if steps["gauss_newton"] is None]
    return Plan(steps, asdict(first), widths, restarts), notices


def _mlp(formulation: Formulation, given: Network, steps: Steps) -> tuple[MLP, list[int]]:
    is_small = steps["gauss_newton"] != 0
    mlp = MLP(
        inputs=len(formulation.ansatz.features),
        outputs=len(formulation.problem.fields),
        width=given.width or 64,
        depth=given.depth or (4 if is_small else 5),
        activation=given.activation or ("mixed" if is_small else "tanh"),
        input_scale=given.input_scale or (3.0 if is_small else 1.0),
    )
    if given.width or not is_small:
        return mlp, []
    least = max(8, 2 * mlp.outputs)
    fitting = (
        next(w for w in range(least, 10**4, 2) if replace(mlp, width=w).size >= size) for size in SIZES
    )
    first, *later = sorted(set(fitting))
    return replace(mlp, width=first), later


def point_counts(formulation: Formulation, size: int, stage: str, sampling: Sampling) -> list[int]:
    """For each group of terms, the points of one step on all ranks together."""
    usual = {"adam": 1024, "lbfgs": 2048}.get(stage)
    if usual is None:
        rows = max(1024, min(ROWS_PER_WEIGHT * size, math.sqrt(MOST_WORK_A_STEP / size)))
        usual = max(512, round(rows / len(formulation.problem.equations)))
    interior = sampling.interior or usual
    roles = [group.role for group in formulation.groups]
    edge = max(32, interior // 5 // max(1, len(roles) - 1 - roles.count("observations")))
    asked: Mapping[str, int | None] = {"boundary": sampling.boundary, "initial": sampling.initial}
    counts = {
        role: max(1, total // roles.count(role)) for role, total in asked.items() if total and role in roles
    }
    counts |= {"interior": interior, "observations": max(4096, interior)}
    return [counts.get(role, edge) for role in roles]


def unsuited(formulation: Formulation, network: MLP | UserNetwork, sampling: Sampling) -> str | None:
    """Why Gauss–Newton cannot train this network, if it cannot."""
    if isinstance(network, UserNetwork):
        return "It needs the built-in network, not a module of your own."
    counts = point_counts(formulation, network.size, "gauss_newton", sampling)
    rows = sum(count * len(group.rows) for count, group in zip(counts, formulation.groups, strict=True))
    side = min(rows, network.size)
    # The matrix and its factor, and with JJᵀ the Jacobian, in blocks and whole.
    needed = 8 * (2 * side**2 + (2 * rows * network.size if rows < network.size else 0))
    if needed <= MOST_BYTES:
        return None
    return (
        f"With {network.size:,} weights and {rows:,} residuals it would need {needed / 2**30:,.1f} GiB, "
        f"and the limit is {MOST_BYTES // 2**30}. "
        "Leave out model.network, or use one like {width: 24, depth: 4}."
    )


def require_suited(
    formulation: Formulation, network: MLP | UserNetwork, sampling: Sampling, plan: Plan
) -> None:
    if plan.steps["gauss_newton"] != 0 and (reason := unsuited(formulation, network, sampling)):
        raise InputError(f"model.gauss_newton: This stage cannot run. {reason} Or set its steps to 0.")
