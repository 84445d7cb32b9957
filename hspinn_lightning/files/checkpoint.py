"""Checkpoint files: finding them, reading them safely, and writing any file whole or not at all."""

import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import torch

from hspinn_lightning.errors import InputError

FORMAT = 3
"""The version of what stands under the key "hspinn". Raise it, with a migration, when that changes."""
PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0, 2.0, 0.0)
"""Seconds after each attempt to replace a file that is held open."""
_KEYS = {"problem", "sampling", "model", "seed", "form", "lifted", "scales", "plan", "progress"}


def locate(path: str | os.PathLike[str], which: str = "best") -> Path:
    """The checkpoint itself, or the best or last one of a run's folder or of a root folder's latest run."""
    path = Path(path).expanduser()
    names = [f"{folder}{name}.ckpt" for name in (which, "last", "best") for folder in ("checkpoints/", "")]
    for candidate in (path, *(path / name for name in names)):
        if candidate.is_file():
            return candidate
    if runs := list(path.glob("lightning_logs/version_*/checkpoints")):
        return locate(max(runs, key=os.path.getmtime), which)
    if path.is_dir():
        raise InputError(
            f"{path}: holds no checkpoint. Name a run's folder, such as lightning_logs/version_0."
        )
    raise InputError(f"{path}: there is no such checkpoint. Check the path.")


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Tensors and plain data only: nothing that the file names is imported or run."""
    path = locate(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError:
        raise InputError(f"{path}: may not be read. Check its permissions.") from None
    except Exception:  # what torch raises depends on where the file is damaged
        raise InputError(
            f"{path}: is cut short, damaged, or no checkpoint of this program. Copy it again, or use another."
        ) from None
    check_format(checkpoint, str(path))
    for migrate in _MIGRATIONS[checkpoint["hspinn"]["format"] - 1 :]:
        try:
            migrate(checkpoint["hspinn"])
        except (AttributeError, KeyError, TypeError):
            raise InputError(f"{path}: is damaged. Copy it again, or use another.") from None
    checkpoint["hspinn"]["format"] = FORMAT
    return checkpoint


def _to_format_2(stored: dict[str, Any]) -> None:
    """Each stage's own state moves under its name, and two keys get plainer names."""
    progress, own = stored["progress"], ("work", "recent", "lowest_when_widened", "restarts", "marching")
    stored["stages"] = {"gauss_newton": {key: progress.pop(key) for key in own}}
    progress["adaptive_points"] = progress.pop("bred")
    stored["form"]["singular_features"] = stored["form"].pop("landmarks")


def _to_format_3(stored: dict[str, Any]) -> None:
    """Each cell has a degree, and the solver's state has new names. A solve under way begins again."""
    estimate, patches = stored.get("estimate") or {}, stored["stages"].get("patches") or {}
    for holder in (each for each in (patches, *estimate.get("pairs", ())) if "patchwork" in each):
        patchwork = holder["patchwork"]
        patchwork.pop("least_pivot", None)
        patchwork["degrees"] = torch.full((len(patchwork["middle"]),), patchwork["degree"])
    if estimate:
        estimate["null_space"] = estimate.pop("openings")
    if patches:
        solver = patches["solver"] = patches.pop("driver")
        names = {"strength": "continuation", "roughness": "indicators"}
        kept = {key: value for key, value in solver.pop("course").items() if key not in ("first", "drift")}
        solver["state"] = {names.get(key, key): value for key, value in kept.items()}
        solver["newton"] = None
        del solver["is_delicate"]


_MIGRATIONS = [_to_format_2, _to_format_3]


def check_format(checkpoint: Any, name: str) -> None:
    stored = checkpoint.get("hspinn") if isinstance(checkpoint, dict) else None
    number = stored["format"] if isinstance(stored, dict) and isinstance(stored.get("format"), int) else 0
    if number > FORMAT:
        raise InputError(
            f"{name}: has format {number}, and this version reads up to format {FORMAT}. "
            "Upgrade hspinn_lightning."
        )
    if not isinstance(stored, dict) or number < 1 or not stored.keys() >= _KEYS:
        raise InputError(f"{name}: is no checkpoint of hspinn_lightning. Name one that `fit` wrote.")


class HeldOpen(InputError):
    """Another program keeps a file from being replaced, as a virus scanner does on Windows."""


def _replace(partial: Path, path: Path) -> None:
    for pause in PAUSES:
        with suppress(PermissionError):
            return os.replace(partial, path)
        time.sleep(pause)
    raise HeldOpen(
        f"{path}: cannot be replaced. What was saved before is intact. "
        "Close the program that holds it open, or check its permissions."
    )


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is whole and on the disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            _replace(partial, path)
        finally:
            with suppress(OSError):
                partial.unlink()
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). What was saved before is intact. "
            "Make room, or choose another place with --trainer.default_root_dir."
        ) from None
