"""The list of stages, and the plan: which of them run, and on what network, where the user did not say."""

from dataclasses import asdict, replace

from hspinn_lightning.ansatz.networks import MLP, UserNetwork
from hspinn_lightning.errors import InputError
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.problem.sampling import Sampling
from hspinn_lightning.run.options import NetworkSettings
from hspinn_lightning.run.progress import Plan, Steps
from hspinn_lightning.run.stage import Stage
from hspinn_lightning.stages.adam_stage import AdamStage
from hspinn_lightning.stages.gauss_newton_stage import GaussNewtonStage
from hspinn_lightning.stages.lbfgs_stage import LBFGSStage
from hspinn_lightning.stages.members_stage import MembersStage
from hspinn_lightning.stages.patches_stage import PatchesStage

STAGES: list[type[Stage]] = [AdamStage, LBFGSStage, GaussNewtonStage, PatchesStage, MembersStage]
"""In their order. Add a new one at the end: Lightning restores the optimisers by position."""

WARM_UP = 200
FALLBACK: Steps = {"adam": 1000, "lbfgs": 4000, "gauss_newton": 0}


def make_plan(
    formulation: Formulation,
    network: NetworkSettings | UserNetwork,
    asked: Steps,
    sampling: Sampling,
    adapts: bool,
    may_patch: bool,
) -> tuple[Plan, list[str]]:
    """The plan, and notices. `adapts` says that the user named a weighting rule that needs Adam.

    Patches get there sooner wherever they serve, and members for a family. `may_patch` is false if the user
    chose another method.
    """
    plan, notices = _without_members(formulation, network, asked, sampling, adapts, may_patch)
    problem, is_open = formulation.problem, all(steps is None for steps in asked.values())
    if not problem.parameters:
        return plan, notices
    reason = MembersStage.unsuited(formulation, _mlp(formulation, NetworkSettings(), plan.steps)[0], sampling)
    has_others = any(count for stage, count in asked.items() if stage != "members")
    needs = {
        "a region that moves": problem.moving and "parameters",
        "a function as an input": problem.random_fields and "parameters",
        "the best design": problem.design and "design",
    }
    for what, key in needs.items():
        if key and (reason or has_others or adapts or not may_patch or asked["members"] == 0):
            reason = reason or "Leave out the settings of the network and of its stages."
            raise InputError(
                f"{key}: Only the stage `members` serves {what}, with hard constraints in float64. {reason}"
            )
    if reason or adapts or not (is_open and may_patch):
        return plan, notices
    reserve = (
        {} if any(needs.values()) or problem.sources else {k: n for k, n in plan.steps.items() if n != 0}
    )
    return replace(plan, steps=dict.fromkeys(plan.steps, 0) | {"members": None}, reserve=reserve), []


def _without_members(
    formulation: Formulation,
    network: NetworkSettings | UserNetwork,
    asked: Steps,
    sampling: Sampling,
    adapts: bool,
    may_patch: bool,
) -> tuple[Plan, list[str]]:
    is_open = all(steps is None for steps in asked.values())
    steps: Steps = {stage: count or 0 for stage, count in asked.items()}
    if formulation.problem.modes:
        others = adapts or any(count for stage, count in asked.items() if stage != "patches")
        reason = PatchesStage.unsuited(formulation, _mlp(formulation, NetworkSettings(), steps)[0], sampling)
        if reason or others or not may_patch:
            reason = reason or "Leave out the settings of the network and of its stages."
            raise InputError(
                f"modes: Only the stage `patches` finds them, with hard constraints in float64. {reason}"
            )
    if (
        is_open
        and may_patch
        and not PatchesStage.unsuited(formulation, _mlp(formulation, NetworkSettings(), steps)[0], sampling)
    ):
        is_open, steps = False, steps | {"adam": WARM_UP * adapts, "patches": None}
    elif is_open:
        steps |= {"adam": WARM_UP * adapts, "gauss_newton": None}
    first, widths = (network, []) if isinstance(network, UserNetwork) else _mlp(formulation, network, steps)
    notices = []
    if is_open and (reason := GaussNewtonStage.unsuited(formulation, first, sampling)):
        notices.append(f"Training with Adam and L-BFGS, which reach fewer digits than Gauss-Newton. {reason}")
        steps |= FALLBACK
    if isinstance(network, UserNetwork) or isinstance(first, UserNetwork):
        return Plan(steps, None, [], []), notices
    restarts = GaussNewtonStage.alternatives(first, network) if steps["gauss_newton"] is None else []
    return Plan(steps, asdict(first), widths, restarts), notices


def _mlp(formulation: Formulation, given: NetworkSettings, steps: Steps) -> tuple[MLP, list[int]]:
    """The first network, and the widths that it may grow to."""
    is_small = steps["gauss_newton"] != 0 or steps["patches"] != 0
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
    first, *later = GaussNewtonStage.widths(mlp)
    return replace(mlp, width=first), later
