"""The list of stages, and the plan: which of them run, and on what network, where the user did not say."""

from dataclasses import asdict, replace

from hspinn_lightning.ansatz.networks import MLP, UserNetwork
from hspinn_lightning.errors import InputError
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.problem.problem import Problem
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
LEAVE_OUT = "Leave out the settings of the network and of its stages."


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
    problem, is_open = formulation.problem, all(steps is None for steps in asked.values())
    steps: Steps = {stage: count or 0 for stage, count in asked.items()}
    usual = _mlp(formulation, NetworkSettings(), steps)[0]

    def obstacle(stage: type[Stage]) -> str | None:
        has_others = adapts or not may_patch or any(n for name, n in steps.items() if name != stage.name)
        return stage.unsuited(formulation, usual, sampling) or (LEAVE_OUT if has_others else None)

    needs = _needs(problem)
    for key, stage, what in needs:
        is_declined = stage is MembersStage and asked[stage.name] == 0
        if reason := obstacle(stage) or (LEAVE_OUT if is_declined else None):
            raise InputError(
                f"{key}: Only the stage `{stage.name}` {what}, with hard constraints in float64. {reason}"
            )
    by_patches = is_open and may_patch and not PatchesStage.unsuited(formulation, usual, sampling)
    by_members = is_open and not obstacle(MembersStage)
    if is_open:
        steps |= {"adam": WARM_UP * adapts, "patches" if by_patches else "gauss_newton": None}
    first, widths = (network, []) if isinstance(network, UserNetwork) else _mlp(formulation, network, steps)
    notices = []
    if is_open and not by_patches and (reason := GaussNewtonStage.unsuited(formulation, first, sampling)):
        notices.append(f"Training with Adam and L-BFGS, which reach fewer digits than Gauss-Newton. {reason}")
        steps |= FALLBACK
    if isinstance(network, UserNetwork) or isinstance(first, UserNetwork):
        return Plan(steps, None, [], []), notices
    restarts = GaussNewtonStage.alternatives(first, network) if steps["gauss_newton"] is None else []
    if not by_members:
        return Plan(steps, asdict(first), widths, restarts), notices
    # The network's stages wait in reserve, where they serve.
    reserve = {} if needs or problem.sources else {name: n for name, n in steps.items() if n != 0}
    return Plan(dict.fromkeys(steps, 0) | {"members": None}, asdict(first), widths, restarts, reserve), []


def _needs(problem: Problem) -> list[tuple[str, type[Stage], str]]:
    """What only one stage can do for this problem: the key that asks for it, that stage, and what it does."""
    every: list[tuple[object, str, type[Stage], str]] = [
        (problem.modes, "modes", PatchesStage, "finds them"),
        (problem.moving, "parameters", MembersStage, "serves a region that moves"),
        (problem.random_fields, "parameters", MembersStage, "serves a function as an input"),
        (problem.design, "design", MembersStage, "serves the best design"),
    ]
    return [(key, stage, what) for is_asked, key, stage, what in every if is_asked]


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
