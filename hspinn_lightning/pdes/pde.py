"""A problem as a LightningDataModule."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields as dataclass_fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule

from hspinn_lightning.errors import InputError, did_you_mean
from hspinn_lightning.pdes.sources import read_files
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Draw, Sampler, Sampling

# The command line checks configs against these types. None of them is `Any`, under which it would
# instantiate classes; an empty value passes, for the problem's own check to explain.
Expression = int | float | str | None
Lines = Sequence[Expression | Mapping[str, Expression]] | Mapping[str, Expression] | str
Columns = Mapping[str, Sequence[float]]
Table = Columns | str | Path  # what stands after Path would be saved as text
Options = Mapping[str, Expression | Sequence[Expression]]
Unknown = Expression | Mapping[str, Expression] | Sequence[Expression]


class PDE(LightningDataModule):
    """Differential equations with their region and conditions.

    Args:
        domain: Each coordinate's interval, as in {x: [0, 2*pi], t: [0, 1]}. `t` is time, the others are
            space. Required.
        equations: A list of `left = right`, such as `u_t + u*u_x = nu*u_xx`. Required.
        conditions: A list of `EQUATION on PLACE`, such as `u = 0 on boundary`, `u_n = 1 on x = 0` or
            `u = sin(x) on t = 0`, and of `periodic in x`.
        fields: The names of the unknown functions. If left out, [u]. One of fewer coordinates is
            written with them, as in [T, s(t)].
        define: Names for numbers and expressions, as in {nu: 0.01/pi}.
        shapes: Names for a disk([cx, cy], r), rectangle([x0, y0], [x1, y1]), polygon([x, y], ...),
            ellipse([cx, cy], [a, b]), ball([cx, cy, ...], r), cuboid([x0, y0, z0], [x1, y1, z1]),
            cylinder([x0, y0, z0], [x1, y1, z1], r), or a Gmsh or STL file, as in {file: part.msh, scale: 1}.
        region: Shapes joined with -, | and &, such as `box - hole`. If left out, the domain's box.
        unknowns: Constants to be fitted, each with a first guess, as in {alpha: 1}, or with bounds, as in
            {c: {guess: 1, min: 0}}. Functions too, as in {a(x, y): 1} or {k(T): 40}.
        observations: A table file of measurements to be fitted: the coordinates, and any of the fields.
        parameters: What varies in a family, which is solved as a whole: {nu: [0.01, 0.1]},
            {k: {range: [1, 400], scale: log}}, {h: {mean: 50, std: 5}}, or any smooth function, as in
            {q(x): {mean: 0, std: 1, length: 0.2}}. They may move the domain and the shapes.
        exact: The solution, as in {u: sin(pi*x)}. It serves to report errors, never to train.
        reference: A table file of the solution, used like `exact`.
        sampling: Where the residuals are evaluated. The solver chooses what is left out.
        tables: Functions that are read from table files, as in {k(T): steel.csv} or
            {k(T): {file: steel.csv, interpolation: linear}}.
        coordinates: cartesian, cylindrical (any of r, theta, z) or spherical (any of r, theta, phi).
            If left out, cartesian.
        quantities: Names for numbers to be reported, as in {mean: integral(u)/integral(1)}.
        complex: The fields and unknowns that are complex, as in [E]. If left out, all of them if the
            problem uses `i`.
        modes: Makes it an eigenvalue problem, as in {eigenvalue: k2, count: 8}: the lowest eigenvalues,
            or with `near: 1e5` the nearest.
        design: The best member of a family, as in {minimize: area, subject_to: [hottest <= 80]}.

    Attributes:
        spec: The arguments but `sampling` as plain data, with the tables read in.
        problem: The problem as understood.
    """

    def __init__(
        self,
        domain: Mapping[str, Sequence[Expression]] | None = None,
        equations: Lines | None = None,
        conditions: Lines | None = None,
        fields: Sequence[str] | str | None = None,
        define: Mapping[str, Expression] | None = None,
        shapes: Mapping[str, Expression | Mapping[str, Expression | Path]] | None = None,
        region: str | None = None,
        unknowns: Mapping[str, Unknown] | None = None,
        observations: Table | None = None,
        parameters: Mapping[str, Sequence[Expression] | Options] | None = None,
        exact: Mapping[str, Expression] | None = None,
        reference: Table | None = None,
        sampling: Sampling = Sampling(),  # noqa: B008  (never changed; the command line lists its fields)
        tables: Mapping[str, Columns | Mapping[str, Table] | str | Path | None] | None = None,
        coordinates: str | None = None,
        quantities: Mapping[str, Expression] | None = None,
        complex: Sequence[str] | str | None = None,
        modes: Mapping[str, Expression] | None = None,
        design: Options | None = None,
    ) -> None:
        super().__init__()
        self.spec: dict[str, Any] = _plain(
            {
                "domain": domain,
                "equations": equations,
                "conditions": conditions,
                "fields": fields,
                "define": define,
                "shapes": shapes,
                "region": region,
                "unknowns": unknowns,
                "observations": observations,
                "parameters": parameters,
                "exact": exact,
                "reference": reference,
                "tables": tables,
                "coordinates": coordinates,
                "quantities": quantities,
                "complex": complex,
                "design": design,
                "modes": modes,
            }
        )
        read_files(self.spec)
        self.spec = _plain(self.spec)
        self._adopt(Problem.from_spec(self.spec), sampling)

    @staticmethod
    def from_problem(problem: Problem, sampling: Sampling | Mapping[str, Any] | None = None) -> "PDE":
        """The data module of a problem that is already read, such as a checkpoint's."""
        pde = PDE.__new__(PDE)
        LightningDataModule.__init__(pde)
        pde.spec = _plain(problem.spec)
        pde._adopt(problem, sampling)
        return pde

    def _adopt(self, problem: Problem, sampling: Sampling | Mapping[str, Any] | None) -> None:
        self.problem = problem
        self.sampling = sampling if isinstance(sampling, Sampling) else _sampling(sampling or {})
        self.sampler = Sampler(problem, self.sampling)

    def train_dataloader(self) -> Iterator[Draw]:
        return self.sampler.draws(start=self.trainer.global_step if self.trainer else 0)

    def test_dataloader(self) -> Iterator[Draw]:
        return iter([self.sampler.draw(0)])

    def transfer_batch_to_device(self, batch: Draw, device: torch.device, dataloader_idx: int) -> Draw:
        """A draw holds no points yet: the solver makes them on its own device."""
        return batch


def _sampling(settings: Mapping[str, Any]) -> Sampling:
    known = [field.name for field in dataclass_fields(Sampling)]
    for key in settings:
        if key not in known:
            raise InputError(f"sampling: '{key}' is no setting. {did_you_mean(str(key), known)}")
    return Sampling(**settings)


def _plain(value: Any) -> Any:
    """A copy in the built-in types, which alone a checkpoint may hold."""
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic | torch.Tensor):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value
