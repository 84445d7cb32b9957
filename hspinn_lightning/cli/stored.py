"""What a checkpoint says of its run, as a config for the user's own settings to override.

The parser imports what stands under `class_path`, and reads a text in place of a section as a class or a
file. A checkpoint may be anyone's, so only known keys pass, and a section only as a map.
"""

import os
from pathlib import Path
from typing import Any

from hspinn_lightning.callbacks.weighting import Weighting
from hspinn_lightning.cli.settings import Setting, describe, is_section, members
from hspinn_lightning.errors import InputError
from hspinn_lightning.files.checkpoint import read_checkpoint
from hspinn_lightning.module import HSPINN
from hspinn_lightning.pdes.pde import PDE
from hspinn_lightning.pdes.sources import refer_to
from hspinn_lightning.problem.spec import quote


def stored_config(path: Path, with_problem: bool, with_weighting: bool) -> dict[str, Any]:
    stored = read_checkpoint(path)["hspinn"]
    try:
        data = _known({"sampling": stored["sampling"]}, "data", describe(PDE, "data"))
        if with_problem:
            data |= _known(stored["problem"], "data", describe(PDE, "data"))
            refer_to(data, os.path.abspath(path))  # tables and meshes stay where they are
        model = _known(stored["model"], "model", describe(HSPINN, "model"))
        if (weighting := model.pop("weighting", None)) and with_weighting:
            model["weighting"] = _weighting(weighting)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return {"seed_everything": stored["seed"], "data": {"init_args": data}, "model": model}


def _known(values: Any, section: str, settings: dict[str, Setting]) -> dict[str, Any]:
    """The entries of a section that have a value."""
    if not isinstance(values, dict):
        raise InputError(f"is damaged: its `{section}` is {quote(values)}. Use another checkpoint.")
    known = {}
    for name, value in values.items():
        if (key := f"{section}.{name}") not in settings:
            raise InputError(f"holds {quote(key)}, which is no setting here. Upgrade hspinn_lightning.")
        if value is not None:
            known[name] = _known(value, key, settings) if is_section(key, settings) else value
    return known


def _weighting(stored: Any) -> dict[str, Any]:
    section = "model.weighting"
    for name, rule in members(Weighting).items():
        if isinstance(stored, dict) and stored.get("class_path") == name:
            arguments = _known(stored.get("init_args"), section, describe(rule, section))
            return {"class_path": f"{rule.__module__}.{name}", "init_args": arguments}
    raise InputError(
        "was trained with a weighting rule of your own. Add --config with the run's config.yaml."
    )
