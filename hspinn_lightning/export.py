"""A solution as a file that PyTorch runs without this package."""

import io
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.ansatz.evaluator import Evaluator
from hspinn_lightning.ansatz.patchwork import Patched
from hspinn_lightning.errors import InputError
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.problem.subdomains import seen_from
from hspinn_lightning.solvers.modes import modes_of


class _Fields(nn.Module):
    """u = h + m·v, from (points, inputs) to (points, fields). The result is complex if any field is."""

    weights: Tensor

    def __init__(self, approximation: Approximation) -> None:
        super().__init__()
        self.ansatz, self.network = approximation.formulation.ansatz, approximation.network
        self.problem = problem = approximation.formulation.problem
        self.fields = Evaluator(
            self.ansatz, [seen_from(None, symbol(f), problem.parts, math.nan) for f in problem.fields]
        )
        self.register_buffer("weights", approximation.x.detach().clone())
        # As buffers, the patches' tensors follow the program to another device.
        self.patches = nn.Module()
        for name, value in self.network.patchwork.plain().items() if self.network.patchwork else ():
            if isinstance(value, Tensor) and value.numel():
                self.patches.register_buffer(f"all_{name}", value.detach().contiguous().clone())

    def forward(self, points: Tensor) -> Tensor:
        network = self.network
        if network.patchwork:
            tensors: dict[str, Any] = {k.removeprefix("all_"): v for k, v in self.patches.named_buffers()}
            network = Patched(network.base, replace(network.patchwork, **tensors))
        prepared = self.fields.prepare(dict(zip(self.ansatz.inputs, points.unbind(1), strict=True)))
        columns = self.fields(network, self.ansatz.split(network, self.weights), prepared)
        values, stated = (
            dict(zip(self.problem.fields, columns, strict=True)),
            self.problem.stated_fields.values(),
        )
        real = torch.stack([values[own[0]] for own in stated], 1)
        if len(stated) == len(values):
            return real
        return torch.complex(real, torch.stack([values[own[-1]] * (len(own) - 1) for own in stated], 1))


class _ModeFields(nn.Module):
    """The same for an eigenvalue problem. The last input is the number of the mode."""

    def __init__(self, approximation: Approximation) -> None:
        super().__init__()
        self.modes = nn.ModuleList(map(_Fields, modes_of(approximation)))

    def forward(self, points: Tensor) -> Tensor:
        found = self.modes[0](points[:, :-1])
        for number, mode in enumerate(list(self.modes)[1:], start=2):
            found = torch.where(points[:, -1:] == number, mode(points[:, :-1]), found)
        return found


def export(approximation: Approximation, path: str | Path) -> None:
    """Write the fields as a function of a (points, inputs) tensor, for `torch.export.load`."""
    path = Path(path)
    if path.suffix != ".pt2":
        # No ONNX: its exporter rounds constants to float32, and its runtime has no float64 erf or atan.
        raise InputError(f"{path}: a solution is exported through torch.export. End the name with .pt2.")
    problem = approximation.formulation.problem
    middle = [(low + high) / 2 for low, high in (problem.inputs | problem.solution_inputs).values()]
    example = approximation.x.new_tensor([middle] * 7)
    free = {"points": {0: torch.export.Dim("points")}}
    program = torch.export.export(
        (_ModeFields if problem.modes else _Fields)(approximation), (example,), dynamic_shapes=free
    )
    archive = io.BytesIO()
    torch.export.save(program, archive)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(archive.getvalue())
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}).") from None
