"""From the arguments of `HSPINN` to a run: a new one, or the one in a checkpoint."""

import os
import time
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from torch import Tensor, nn

from hspinn_lightning.ansatz.evaluator import Network
from hspinn_lightning.ansatz.networks import MLP, UserNetwork
from hspinn_lightning.errors import InputError
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.formulation import Formulation, FormulationSettings
from hspinn_lightning.optim.team import Team
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Sampling
from hspinn_lightning.run.options import (
    HALF,
    MEMORY,
    TOLERANCE,
    NetworkSettings,
    read,
    require_choice,
    require_number,
)
from hspinn_lightning.run.progress import Plan, Progress, Steps
from hspinn_lightning.run.state import Run
from hspinn_lightning.run.storage import require_network, stored_formulation
from hspinn_lightning.stages.patches_stage import PatchesStage
from hspinn_lightning.stages.sequence import STAGES, make_plan

Settings = Mapping[str, Any]


def read_settings(given: Settings) -> dict[str, Any]:
    """The arguments of `HSPINN` but its weighting rule, checked, as plain data."""
    require_choice("constraints", given["constraints"], "hard", "soft")
    require_choice("initial", given["initial"], "hard", "soft")
    require_number("tolerance", given["tolerance"], 0)
    require_number("regulariser", given["regulariser"], 0)
    require_number("accuracy", accuracy := given["accuracy"], 1e-14, 0.1)
    require_number("memory", memory := MEMORY if given["memory"] is None else given["memory"], 0.01)
    if not isinstance(given["estimate"], bool):
        raise InputError(f"model.estimate: '{given['estimate']}' must be true or false.")
    if accuracy and not given["estimate"]:
        raise InputError(f"model.accuracy: '{accuracy}' needs the estimate. Leave out model.estimate: false.")
    mask, network = given["mask"], given["network"]
    if not isinstance(mask, Mapping):
        require_choice("mask", mask, "polynomial", "tanh")
    if (dtype := str(given["dtype"]).removeprefix("torch.")) not in ("float64", "float32"):
        raise InputError(f"model.dtype: '{dtype}' is not offered. {HALF} Use float64 or float32.")
    return (
        _aims(given["tolerance"], accuracy)
        | {
            "constraints": given["constraints"],
            "initial": given["initial"],
            "dtype": dtype,
            "network": None
            if isinstance(network, nn.Module)
            else asdict(read(NetworkSettings, network, "network")),
            "frame": dict(given["frame"] or {}),
            "lifting": dict(given["lifting"] or {}),
            "mask": mask if isinstance(mask, str) else dict(mask),
            "regulariser": float(given["regulariser"]),
            "estimate": given["estimate"],
            "memory": float(memory),
        }
        | {kind.name: asdict(read(kind.Settings, given.get(kind.name), kind.name)) for kind in STAGES}
    )


def _aims(tolerance: float | None, accuracy: float | None) -> dict[str, Any]:
    """`is_patient` says that the user named an aim, which is then pursued even where digits are dear."""
    return {
        "tolerance": TOLERANCE if tolerance is None else float(tolerance),
        "accuracy": accuracy,
        "is_patient": tolerance is not None or accuracy is not None,
    }


def formulate(problem: Problem, settings: Settings, peaks: bool = False) -> Formulation:
    keys = "constraints", "initial", "frame", "lifting", "mask", "regulariser"
    network = settings["network"] or {}
    chosen = FormulationSettings(
        **{key: settings[key] for key in keys},
        **{key: value for key, value in network.items() if key.startswith("fourier")},
        singular_features=bool(network),
        seed=int(os.environ.get("PL_GLOBAL_SEED", 0)),
        peaks=peaks,
    )
    return Formulation(problem, chosen)


def _asked(settings: Settings) -> Steps:
    return {kind.name: settings.get(kind.name, {}).get("steps") for kind in STAGES}


def require_suited(formulation: Formulation, network: Network, sampling: Sampling, plan: Plan) -> None:
    for kind in STAGES:
        if plan.steps[kind.name] != 0 and (reason := kind.unsuited(formulation, network, sampling)):
            raise InputError(f"model.{kind.name}: This stage cannot run. {reason} Or leave out its steps.")


def _unpatchable(solution: Approximation) -> str | None:
    return PatchesStage.unsuited(solution.formulation, solution.network, Sampling())


def begin_run(
    problem: Problem,
    settings: Settings,
    sampling: Sampling,
    x: Tensor,
    team: Team,
    own: UserNetwork | None,
    adapts: bool,
) -> tuple[Run, list[str]]:
    """A new run, with its first weights in `x`, and the notices of its plan."""
    clock, formulation = time.perf_counter(), formulate(problem, settings)
    given = own or NetworkSettings(**settings["network"])
    may_patch = (given, settings["constraints"], settings["dtype"]) == (NetworkSettings(), "hard", "float64")
    plan, notices = make_plan(formulation, given, _asked(settings), sampling, adapts, may_patch)
    if problem.sources and plan.steps["patches"] == plan.steps["members"] == 0:
        formulation = formulate(problem, settings, peaks=True)
        plan, notices = make_plan(formulation, given, _asked(settings), sampling, adapts, may_patch)
    require_suited(formulation, network := own or MLP(**plan.network or {}), sampling, plan)
    x.data = team.agree(formulation.initial(network).to(x.data))
    first = next((name for name, steps in plan.steps.items() if steps != 0), STAGES[0].name)
    progress = Progress(x.new_ones(len(formulation.terms)), plan.network, first)
    run = Run(
        formulation, plan, progress, settings, sampling, x, team, own, _unpatchable, kinds=STAGES, clock=clock
    )
    return run, notices


def restore_run(
    stored: Mapping[str, Any],
    problem: Problem,
    settings: Settings,
    sampling: Sampling,
    x: Tensor,
    team: Team,
    own: UserNetwork | None,
) -> Run:
    """The run that `store` described, on the device of its weights `x`."""
    clock, formulation = time.perf_counter(), stored_formulation(stored, problem)
    settings = {**settings, "is_patient": settings["is_patient"] or stored["model"]["tolerance"] is not None}
    plan, progress = Plan(**stored["plan"]).with_steps(_asked(settings)), Progress(**stored["progress"])
    run = Run(
        formulation, plan, progress, settings, sampling, x, team, own, _unpatchable, kinds=STAGES, clock=clock
    )
    for name, stage in run.stages.items():
        if state := stored["stages"].get(name):
            stage.load_state_dict(state)
    if estimate := stored.get("estimate"):
        run.estimator.load_state_dict(estimate)
    return run


def open_run(checkpoint: Mapping[str, Any], network: nn.Module | None) -> Run:
    """A checkpoint's run, with its own problem and settings. `network` gets the weights of one like it."""
    stored, state = checkpoint["hspinn"], checkpoint["state_dict"]
    require_network(checkpoint, own := None if network is None else UserNetwork(network))
    if network is not None:
        network.to(state["weights"]).eval()
        network.load_state_dict(
            {key.removeprefix("network."): each for key, each in state.items() if key != "weights"}
        )
    problem, sampling = Problem.from_spec(stored["problem"]), Sampling(**stored["sampling"])
    settings = {"accuracy": None, "estimate": True, "memory": MEMORY} | stored[
        "model"
    ]  # older runs lack them
    settings |= _aims(settings["tolerance"], settings["accuracy"])
    return restore_run(stored, problem, settings, sampling, state["weights"], Team(), own)
