"""What a checkpoint holds under the key "hspinn", to and from the objects of a run."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

from hspinn_lightning.algebra.plain import from_plain, to_plain
from hspinn_lightning.ansatz.networks import UserNetwork
from hspinn_lightning.errors import InputError
from hspinn_lightning.files.checkpoint import FORMAT
from hspinn_lightning.lifting.derive import Lifted
from hspinn_lightning.loss.formulation import Formulation, FormulationSettings
from hspinn_lightning.loss.scales import FieldScale
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.spec import quote
from hspinn_lightning.run.state import Run

_SHAPING = ("constraints", "initial", "dtype", "frame", "lifting", "mask")


def store(run: Run) -> dict[str, Any]:
    """The derived liftings and scales are kept too: the weights mean nothing beside other ones."""
    formulation, lifted = run.formulation, run.formulation.lifted
    arguments = dict(run.settings)  # of HSPINN, which give these settings again
    if not arguments.pop("is_patient"):
        arguments["tolerance"] = None
    return {
        "format": FORMAT,
        "problem": dict(formulation.problem.spec),
        "sampling": asdict(run.sampling),
        "model": arguments,
        "seed": formulation.settings.seed,
        "form": asdict(formulation.settings),
        "scales": {name: asdict(scale) for name, scale in formulation.scales.items()},
        "lifted": {
            "lifting": {name: to_plain([each]) for name, each in lifted.lifting.items()},
            "mask": {name: to_plain([each]) for name, each in lifted.mask.items()},
            "exact": sorted(lifted.exact),
            "features": to_plain(lifted.features),
            "fade": to_plain([lifted.fade]),
            "notices": lifted.notices,
        },
        "plan": asdict(run.plan),
        "progress": vars(run.progress) | {"stopped_by": None},
        "stages": {name: stage.state_dict() for name, stage in run.stages.items()},
        "estimate": run.estimator.state_dict(),
    }


def stored_formulation(stored: Mapping[str, Any], problem: Problem) -> Formulation:
    plain = stored["lifted"]
    lifted = Lifted(
        lifting={name: from_plain(each)[0] for name, each in plain["lifting"].items()},
        mask={name: from_plain(each)[0] for name, each in plain["mask"].items()},
        exact=set(plain["exact"]),
        features=from_plain(plain["features"]),
        fade=from_plain(plain["fade"])[0],
        notices=plain["notices"],
    )
    scales = {name: FieldScale(**scale) for name, scale in stored["scales"].items()}
    return Formulation(problem, FormulationSettings(**stored["form"]), lifted, scales)


def require_network(checkpoint: Mapping[str, Any], own: UserNetwork | None) -> None:
    """Refuse a module that is not like the one that was trained."""
    if checkpoint["hspinn"]["progress"]["network"]:
        if own:
            raise InputError("network: The checkpoint holds the built-in network, so it takes no module.")
        return
    if own is None:
        raise InputError(
            "network: The checkpoint holds the weights of a module of your own. Pass one like it: "
            "hs.load(path, network=...), or the run's config.yaml on the command line."
        )
    saved = {key: tuple(value.shape) for key, value in checkpoint["state_dict"].items() if key != "weights"}
    given = {f"network.{key}": tuple(value.shape) for key, value in own.module.state_dict().items()}
    _refuse(_differences("model", saved, given))


def require_same(stored: Mapping[str, Any], problem: Problem, settings: Mapping[str, Any]) -> None:
    """Refuse a checkpoint of another problem or network. `exact` and `reference` may differ."""
    saved, given = (
        {k: v for k, v in spec.items() if k not in ("exact", "reference")}
        for spec in (stored["problem"], problem.spec)
    )
    _refuse(_differences("data", saved, given))
    _refuse(
        _differences("model", *({key: each[key] for key in _SHAPING} for each in (stored["model"], settings)))
    )
    chosen = (stored["model"]["network"] or {}) | (stored["plan"]["network"] or {})
    asked = {key: value for key, value in (settings["network"] or {}).items() if value is not None}
    _refuse(
        _differences("model.network", {key: chosen.get(key, value) for key, value in asked.items()}, asked)
    )


def _differences(key: str, saved: Any, given: Any) -> Iterator[str]:
    if isinstance(saved, Mapping) and isinstance(given, Mapping):
        for name in {**saved, **given}:
            yield from _differences(f"{key}.{name}", saved.get(name), given.get(name))
    elif isinstance(saved, list) and isinstance(given, list) and len(saved) == len(given):
        for pair in zip(saved, given, strict=True):
            yield from _differences(key, *pair)
    elif saved != given and str(saved).replace(" ", "") != str(given).replace(" ", ""):
        yield f"{key} is {quote(saved)} there and {quote(given)} here"


def _refuse(differences: Iterator[str]) -> None:
    for difference in differences:
        raise InputError(
            f"The checkpoint belongs to another problem or network: {difference}. "
            "Use the settings that it was made with, or start without it."
        )


def as_best(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The same checkpoint with the best weights, and without the optimisers' memory of the last ones."""
    stored = checkpoint["hspinn"]
    if (best := stored["progress"]["best"]) is None:
        return checkpoint
    progress = stored["progress"] | {"network": best["network"]}
    return checkpoint | {
        "state_dict": checkpoint["state_dict"] | {"weights": best["x"]},
        "optimizer_states": [state | {"state": {}} for state in checkpoint["optimizer_states"]],
        "hspinn": stored | {"progress": progress},
    }
