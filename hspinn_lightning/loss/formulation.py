"""A problem with its ansatz: everything that turns points and weights into scaled residuals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import sympy
from torch import Tensor, nn

from hspinn_lightning.algebra.symbols import partials, symbol
from hspinn_lightning.ansatz.evaluator import Ansatz, Evaluator
from hspinn_lightning.ansatz.features import features, fourier_features
from hspinn_lightning.ansatz.networks import MLP, UserNetwork
from hspinn_lightning.errors import InputError, did_you_mean
from hspinn_lightning.lifting.derive import Lifted, lift
from hspinn_lightning.loss.integration import make_evaluator
from hspinn_lightning.loss.scales import FieldScale, Gauge, field_scales, gauges
from hspinn_lightning.loss.terms import Group, Row, groups, interface_groups
from hspinn_lightning.problem.deltas import source_notices
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.volumes import geometry_notices
from hspinn_lightning.problem.wellposed import warnings


@dataclass(frozen=True)
class FormulationSettings:
    """The settings that shape u and its loss, as `HSPINN` documents them."""

    constraints: Literal["hard", "soft"] = "hard"
    initial: Literal["hard", "soft"] = "soft"
    frame: Mapping[str, float | str] = field(default_factory=dict)
    lifting: Mapping[str, float | str] = field(default_factory=dict)
    mask: Literal["polynomial", "tanh"] | Mapping[str, float | str] = "polynomial"
    regulariser: float = 0.0
    fourier_features: int = 0
    fourier_scale: float = 1.0
    singular_features: bool = True  # whether the network gets the features of corners and holes
    seed: int = 0
    peaks: bool = False  # whether deltas are the wide peaks that a network can follow


class Formulation:
    """Holds no weights. `lifted` and `scales` come from the problem, unless a saved run brings its own."""

    def __init__(
        self,
        problem: Problem,
        settings: FormulationSettings,
        lifted: Lifted | None = None,
        scales: Mapping[str, FieldScale] | None = None,
    ) -> None:
        problem = problem.with_peaks() if settings.peaks else problem
        self.problem, self.settings = problem, settings
        self._evaluators: dict[tuple[sympy.Expr, ...], Evaluator] = {}
        self._gauges: dict[Row, Gauge] = {}
        hard = settings.constraints == "hard"
        self.lifted = lifted or (self._lift() if hard else Lifted())
        if problem.moving:  # no one lifting serves all regions. Each member has its own
            self.lifted = replace(self.lifted, lifting={}, mask={}, exact=set(), features=[])
        self.exact = self.lifted.exact
        self.scales = dict(scales or self._estimated_scales())

        frame = {x: self._speed(x, speed) for x, speed in settings.frame.items()} if hard else {}
        plain = features(problem, periodic=hard, frame=frame)
        waves = fourier_features(plain, settings.fourier_features, settings.fourier_scale, settings.seed)
        lifting = {f: self.lifted.lifting.get(f, sympy.Float(s.offset)) for f, s in self.scales.items()}
        mask = {f: sympy.Float(s.amplitude) * self.lifted.mask.get(f, 1) for f, s in self.scales.items()}
        for f, start in _starts(problem, plain).items():
            lifting[f] += mask[f] * start
        for f, part in problem.parts.items():
            lifting[f], mask[f] = (sympy.Piecewise((e[f], part.inside), (0, True)) for e in (lifting, mask))
        singular = self.lifted.features if settings.singular_features else []
        self.ansatz = Ansatz(
            inputs=tuple(problem.inputs),
            features=[*plain, *waves, *singular],
            lifting=lifting,
            mask=mask,
            guesses=problem.unknowns,
            bounds=problem.bounds,
            own_features={
                f: _reduced(problem, f, [*plain, *waves], singular) for f in problem.scope.arguments
            },
        )

    def initial(self, network: MLP | UserNetwork) -> Tensor:
        """The first weights, followed by the unknowns at their guesses."""
        return nn.functional.pad(network.initial(self.settings.seed), (0, len(self.problem.unknowns)))

    def evaluator(self, expressions: Sequence[sympy.Expr]) -> Evaluator:
        key = tuple(expressions)
        if key not in self._evaluators:
            self._evaluators[key] = make_evaluator(self.problem, self.ansatz, key)
        return self._evaluators[key]

    def _estimated_scales(self) -> dict[str, FieldScale]:
        if self.problem.modes:  # the integral of a mode's square is one
            system, domain = self.problem.scope.system, self.problem.domain
            density = system.measure(domain).xreplace(
                {symbol(x): sum(ends) / 2 for x, ends in domain.items()}
            )
            volume = float(density) * float(self.problem.region.widths.prod())
            return dict.fromkeys(self.problem.fields, FieldScale(0.0, volume**-0.5))
        stated = [group for group in groups(self.problem) if not group.wraps]
        every = [gauge for each in gauges(self.problem, stated, self._gauges) for gauge in each]
        guesses = {name: function.guess for name, function in self.problem.unknown_functions.items()}
        return field_scales(self.problem.fields, every, guesses, list(self.problem.stated_fields.values()))

    def _speed(self, coordinate: str, text: float | str) -> float:
        speed = self.problem.expression(text, f"model.frame.{coordinate}")
        if not speed.is_number:
            raise InputError(f"model.frame.{coordinate}: '{text}' must be a constant speed.")
        return float(speed)

    def _lift(self) -> Lifted:
        def parsed(key: str, texts: Mapping[str, float | str]) -> dict[str, sympy.Expr]:
            problem, found = self.problem, dict[str, sympy.Expr]()
            for name, text in texts.items():
                if not (own := problem.stated_fields.get(name)):
                    hint = did_you_mean(name, problem.stated_fields)
                    raise InputError(f"model.{key}: '{name}' is no field. {hint}")
                if key == "mask" or len(own) == 1:
                    found |= dict.fromkeys(own, problem.expression(text, f"model.{key}.{name}"))
                else:
                    parts = problem.components(text, f"model.{key}.{name}")
                    found |= zip(own, (*parts, sympy.S.Zero), strict=False)
            return found

        mask = self.settings.mask
        return lift(
            self.problem.local,
            initial=self.settings.initial == "hard",
            profile=mask if isinstance(mask, str) else "polynomial",
            liftings=parsed("lifting", self.settings.lifting),
            masks={} if isinstance(mask, str) else parsed("mask", mask),
        )

    @cached_property
    def notices(self) -> list[str]:
        """What to tell the user before training."""
        problem = self.problem
        return [
            *warnings(problem),
            *self.lifted.notices,
            *geometry_notices(problem.scope, problem.region),
            *source_notices(problem.sources, problem.domain, problem.has_peaks),
        ]

    @cached_property
    def groups(self) -> list[Group]:
        """The loss terms, by the points that they share."""
        result = [*groups(self.problem, leave_out=self.exact), *interface_groups(self.problem)]
        if self.settings.regulariser:
            rows = [Row("regulariser", "regulariser", symbol(f) - h) for f, h in self.ansatz.lifting.items()]
            result.append(Group(self.problem, "boundary", result[0].source, rows))
        return result

    @cached_property
    def terms(self) -> dict[str, str]:
        """Name → kind, in the order of every vector of losses or weights."""
        return {row.term: row.kind for group in self.groups for row in group.rows}

    @cached_property
    def gauges(self) -> list[list[Gauge]]:
        return gauges(self.problem, self.groups, self._gauges)

    def sizes(self, scales: Mapping[str, FieldScale]) -> list[list[float]]:
        """What each residual of each group is measured against."""
        return [[gauge.size(scales) for gauge in each] for each in self.gauges]

    @cached_property
    def evaluators(self) -> Sequence[Evaluator]:
        """For each group, its relative residuals."""
        result = []
        for group, sizes in zip(self.groups, self.sizes(self.scales), strict=True):
            weight = 1 if group.is_finite else self.lifted.fade
            rows = zip(group.rows, sizes, strict=True)
            scaled = [
                sympy.Mul(weight / sympy.Float(size), row.residual, evaluate=False) for row, size in rows
            ]
            result.append(make_evaluator(self.problem, self.ansatz, scaled))
        return result


def _reduced(
    problem: Problem, field: str, smooth: Sequence[sympy.Expr], singular: Sequence[sympy.Expr]
) -> list[sympy.Expr]:
    """The features with the coordinates that a field lacks held at their middles."""
    held = {
        symbol(x): sympy.Float(sum(ends) / 2)
        for x, ends in problem.domain.items()
        if x not in problem.arguments[field]
    }
    return [each.xreplace(held) for each in smooth] + [
        sympy.S.Zero if each.has(*held) else each for each in singular
    ]


def _starts(problem: Problem, plain: Sequence[sympy.Expr]) -> dict[str, sympy.Expr]:
    """What v starts as for the fields of a norm such as integral(psi^2) = 1, which has no slope at zero.

    The first has one sign, like a ground state. Each further one gets one more line of nodes.
    """
    normed: list[str] = []
    for integral in problem.integrals_in(each.residual for each in problem.conditions).values():
        used = partials(integral.integrand, problem.fields)
        zero = {partial.symbol: sympy.S.Zero for partial in used}
        if all(integral.integrand.diff(partial.symbol).xreplace(zero) == 0 for partial in used):
            normed += [partial.field for partial in used]
    fields = [real for real, *_ in problem.stated_fields.values() if real in normed]
    slant = sympy.Add(
        *(float(k) * x for k, x in zip(0.4 ** np.arange(len(plain)), plain, strict=True)) if fields else ()
    )
    return {field: 2 * slant**rank + slant ** (rank + 1) / 4 for rank, field in enumerate(fields)}
