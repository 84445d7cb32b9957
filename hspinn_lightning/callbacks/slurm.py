"""Going on where a SLURM job stopped, once it is requeued. No other job resumes from it."""

import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment


def requeue_signal(trainer: Trainer) -> int | None:
    """The signal that asks for requeueing, if this is a job that may be requeued."""
    environment = trainer._accelerator_connector.cluster_environment
    is_wanted = isinstance(environment, SLURMEnvironment) and environment.auto_requeue and _job()
    return environment.requeue_signal if is_wanted else None  # type: ignore[attr-defined]


def _job() -> str | None:
    if array := os.environ.get("SLURM_ARRAY_JOB_ID"):
        return f"{array}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ.get("SLURM_JOB_ID")


def job_checkpoint(trainer: Trainer) -> Path:
    """Named for the job and for what it solves, since one job may hold several runs."""
    pde, model = trainer.datamodule, trainer.lightning_module  # type: ignore[attr-defined]
    asked = [getattr(pde, "spec", None), getattr(pde, "sampling", None), model.settings]
    text = json.dumps([*asked, os.environ.get("PL_GLOBAL_SEED")], default=str)
    return Path(
        trainer.default_root_dir, f"job_{_job()}_{hashlib.sha256(text.encode()).hexdigest()[:8]}.ckpt"
    )


def resume_only_this_job(trainer: Trainer) -> None:
    """Lightning resumes any `hpc_ckpt_N.ckpt` that it finds, and has no public way to choose otherwise."""
    connector = trainer._checkpoint_connector

    def choose(function: Any, given: Any, *args: Any, **kwargs: Any) -> Any:
        if function == "fit" and (own := job_checkpoint(trainer)).exists():
            return own
        found = type(connector)._parse_ckpt_path(connector, function, given, *args, **kwargs)
        return None if given is None and Path(found or "").name.startswith("hpc_ckpt_") else found

    if SLURMEnvironment.detect():
        connector._parse_ckpt_path = choose  # type: ignore[method-assign, assignment]


def requeue() -> None:
    try:
        subprocess.run(["scontrol", "requeue", str(_job())], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        print(f"The job could not be requeued ({error}). Resume it by hand.", file=sys.stderr)
