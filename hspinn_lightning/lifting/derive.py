"""From a problem to its liftings and masks, with what they make exact and what they cannot."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import sympy

from hspinn_lightning.algebra.symbols import Partial, partials, symbol
from hspinn_lightning.errors import InputError
from hspinn_lightning.geometry.surfaces import Round
from hspinn_lightning.lifting.flaws import at_start, at_switches, initial_states
from hspinn_lightning.lifting.interfaces import interfaces
from hspinn_lightning.lifting.junctions import junctions
from hspinn_lightning.lifting.layers import at_layers
from hspinn_lightning.lifting.parts import Unliftable, dirichlet_parts
from hspinn_lightning.lifting.periodic import is_periodic, made_periodic
from hspinn_lightning.lifting.singularities import Singularity, at_crossings, at_junction
from hspinn_lightning.lifting.survey import Survey
from hspinn_lightning.lifting.walls import PROFILES, blend, walls
from hspinn_lightning.problem.conditions import Condition
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.spec import quote

MOST_FEATURED = 12
"""How many singular points, how many holes and how many interfaces the network gets features for."""


@dataclass
class Lifted:
    """A field with nothing built in has no entry in `lifting` and `mask`."""

    lifting: dict[str, sympy.Expr] = field(default_factory=dict)
    mask: dict[str, sympy.Expr] = field(default_factory=dict)
    exact: set[str] = field(default_factory=set)  # names of conditions
    features: list[sympy.Expr] = field(default_factory=list)
    fade: sympy.Expr = sympy.S.One
    notices: list[str] = field(default_factory=list)


def lift(
    problem: Problem,
    *,
    initial: bool = False,
    profile: str = "polynomial",
    liftings: Mapping[str, sympy.Expr] | None = None,
    masks: Mapping[str, sympy.Expr] | None = None,
) -> Lifted:
    """Build in the Dirichlet and periodic conditions and, with `initial`, the initial ones."""
    survey, lifted = Survey(problem), Lifted()
    liftings, masks = liftings or {}, masks or {}
    spots = [*_derive(survey, lifted, profile, liftings.keys() & masks.keys()), *at_start(survey)]
    surfaces = [each for each in interfaces(problem) if survey.is_smooth(each.length)][:MOST_FEATURED]
    spots += at_crossings(survey, [each.length for each in surfaces])
    spots += list(at_switches(survey, spots))
    spots += at_layers(survey, lifted.lifting)
    for spot in spots:
        lifted.fade *= spot.fade
        for name in lifted.mask.keys() & spot.relief.keys():
            lifted.mask[name] *= made_periodic(survey, spot.distance ** -spot.relief[name], 1.0, [])
    lifted.notices += dict.fromkeys(spot.notice for spot in spots if spot.notice)
    featured = sorted(
        (spot for spot in spots if spot.features),
        key=lambda spot: (not spot.notice, -max(spot.relief.values(), default=0)),
    )[:MOST_FEATURED]
    features = [*(feature for spot in featured for feature in spot.features), *_around_holes(survey)]
    features += [each.feature for each in surfaces]
    lifted.features = [made_periodic(survey, feature, 0.0, []) for feature in dict.fromkeys(features)]

    for key, given, derived in ("lifting", liftings, lifted.lifting), ("mask", masks, lifted.mask):
        for name, expression in given.items():
            flaw = _flaw(survey, name, expression, is_mask=key == "mask")
            if not flaw and not survey.is_smooth(expression):
                flaw = "has a jump or a kink inside the region"
            if flaw:
                raise InputError(
                    f"model.{key}.{name}: {quote(str(expression))} {flaw}. Correct or remove it."
                )
            derived[name] = expression
    lifted.exact = {each.name for each in problem.conditions if each.kind == "periodic"}
    for name in lifted.lifting.keys() & lifted.mask.keys():
        lifted.exact |= {each.name for each in _dirichlet(problem, name)}
    lifted.mask = {name: mask / survey.size(mask) for name, mask in lifted.mask.items()}
    if initial:
        _build_in_start(survey, lifted, {name for spot in spots for name in spot.conditions})
    return lifted


def _dirichlet(problem: Problem, name: str) -> list[Condition]:
    return [c for c in problem.conditions if c.kind == "dirichlet" and c.solved and c.solved[0].field == name]


def _derive(survey: Survey, lifted: Lifted, profile: str, given: set[str]) -> list[Singularity]:
    """Fill in the liftings and masks, and return the singular corners."""

    def give_up(name: str, reason: Unliftable) -> None:
        if name not in given:
            lifted.notices.append(f"The Dirichlet conditions on {name} are loss terms, since {reason}.")

    parts, built = {}, {}
    for name in survey.problem.fields:
        try:
            parts[name] = dirichlet_parts(survey, name)
        except Unliftable as reason:
            give_up(name, reason)
    meetings = junctions(survey, [part for own in parts.values() for part in own])
    for name in filter(parts.get, parts):
        try:
            own = walls(survey, parts[name], meetings, PROFILES[profile])
            mask, lifting, _ = blend(own)
            if flaw := _flaw(survey, name, lifting, is_mask=False) or _flaw(survey, name, mask, is_mask=True):
                raise Unliftable(f"the derived form {flaw}")
            built[name], lifted.mask[name], lifted.lifting[name] = own, mask, lifting
        except Unliftable as reason:
            give_up(name, reason)
    return [spot for junction in meetings if (spot := at_junction(survey, junction, built))]


def _around_holes(survey: Survey) -> Iterator[sympy.Expr]:
    """A source and dipoles in each round hole: near a small one, solutions change as fast as they do."""
    holes = [p.patch for p in survey.region.pieces if isinstance(p.patch, Round) and p.side < 0]
    for hole in holes[:MOST_FEATURED]:
        squared = hole.squared_radius(survey.space)
        if survey.at(squared, survey.inside).min() >= 1:
            yield 2 * sympy.log(squared) / survey.size(sympy.log(squared)) - 1
            yield from (
                (x - c) / r / squared for x, c, r in zip(survey.space, hole.centre, hole.radii, strict=True)
            )


def _flaw(survey: Survey, name: str, expression: sympy.Expr, *, is_mask: bool) -> str | None:
    """What keeps an expression from serving as a field's lifting or mask."""
    problem = survey.problem
    if partials(expression, problem.fields) or problem.scope.has_normal(expression):
        return "uses a field or the normal"
    inside = survey.at(expression, survey.inside)
    if not np.isfinite(inside).all():
        return "is not finite throughout the region"
    if is_mask and not ((inside > 0).all() or (inside < 0).all()):
        return "vanishes inside the region"
    for condition in _dirichlet(problem, name):
        assert condition.place and condition.solved
        points = survey.on(condition.place, 512)
        wanted = sympy.S.Zero if is_mask else condition.solved[1]
        gaps = np.abs(survey.at(expression, points) - survey.at(wanted, points))
        if not gaps.max() <= 1e-11 * max(survey.size(expression), survey.size(wanted)):
            spot = survey.describe({x: column[[gaps.argmax()]] for x, column in points.items()})
            verb = "does not vanish with" if is_mask else "does not satisfy"
            return f"{verb} {quote(condition.text)}: it is off by {gaps.max():.3g} at {spot}"
    return next(
        (f"is not periodic in {x}" for x in problem.periodic if not is_periodic(survey, expression, x)), None
    )


def _build_in_start(survey: Survey, lifted: Lifted, flawed: set[str]) -> None:
    """Add to h what its Taylor series in time lacks, and multiply m by as many powers of the time."""
    problem, states, t = survey.problem, initial_states(survey), symbol("t")
    for name in problem.fields if states else ():
        (start, end), order = problem.domain["t"], 0
        while (condition := states.get(Partial(name, ("t",) * order))) and condition.name not in flawed:
            assert condition.solved
            lifting = lifted.lifting.get(name, sympy.S.Zero)
            gap = (condition.solved[1] - lifting.diff(t, order)).xreplace({t: sympy.Float(start)})
            lifting += gap * (t - start) ** order / math.factorial(order)
            if not survey.is_smooth(gap) or _flaw(survey, name, lifting, is_mask=False):
                break
            lifted.lifting[name] = lifting
            lifted.mask[name] = lifted.mask.get(name, 1) * (t - start) / (end - start)
            lifted.exact.add(condition.name)
            order += 1
    for each in problem.conditions:
        if each.kind == "initial" and each.name not in lifted.exact:
            lifted.notices.append(
                f"{quote(each.text)} stays a loss term: only smooth data on the whole region "
                "that agree with the boundary can be built in."
            )
