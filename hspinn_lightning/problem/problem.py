"""A problem, read from plain data and checked before any training."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy

from hspinn_lightning.algebra.complexes import by_stated_name, components
from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.symbols import Partial, integral_names, symbol
from hspinn_lightning.errors import InputError, NotLinear, TooRough, did_you_mean
from hspinn_lightning.geometry.places import Boundary, Section
from hspinn_lightning.geometry.region import Region
from hspinn_lightning.problem.answers import read_exact, read_quantities
from hspinn_lightning.problem.conditions import Condition, liftable, place_conditions, read_statement
from hspinn_lightning.problem.consistency import Probe, check_agreement
from hspinn_lightning.problem.coverage import check_covered
from hspinn_lightning.problem.declarations import Chosen, Declared, declare
from hspinn_lightning.problem.deltas import with_kernels
from hspinn_lightning.problem.design import Design, read_design
from hspinn_lightning.problem.eigenvalues import MODE, check_line
from hspinn_lightning.problem.equations import (
    Equation,
    Source,
    check_parts,
    check_real,
    fields_in,
    in_its_part,
    read_equation,
    read_scalar,
)
from hspinn_lightning.problem.integrals import Integral, place_integral
from hspinn_lightning.problem.readings import Table, check_inside, read_columns
from hspinn_lightning.problem.regions import read_region
from hspinn_lightning.problem.spec import Intervals, blame, lines, quote
from hspinn_lightning.problem.subdomains import InnerBoundary, Parts, Subdomain, read_parts
from hspinn_lightning.problem.volumes import Volumes

KEYS = (
    *("domain", "equations", "conditions", "fields", "define", "shapes", "region"),
    *("unknowns", "observations", "parameters", "exact", "reference", "tables", "coordinates", "quantities"),
    *("complex", "modes", "design"),
)
DEGREES = (3, 5, 7, 9)
"""Smooth tables take the first of these that can be differentiated as often as the problem does it."""


@dataclass(frozen=True, eq=False)
class Problem(Declared):
    spec: Mapping[str, Any]
    periodic: tuple[str, ...]
    region: Region
    parts: Parts
    has_peaks: bool  # whether its deltas are the wide peaks that a network can follow
    equations: tuple[Equation, ...]
    conditions: tuple[Condition, ...]
    exact: dict[str, sympy.Expr]  # for an unknown function of a field, in terms of that field
    observations: Table | None
    reference: Table | None
    quantities: dict[str, sympy.Expr]
    design: Design | None
    moving: tuple[str, ...]  # the parameters in its geometry, which is here that of the middle member
    borders: tuple[sympy.Basic, ...]  # the places that move with them, as predicates
    _placed: dict[str, Integral] = field(default_factory=dict, repr=False)

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any], member: Chosen | None = None) -> "Problem":
        """Read the keys of a config's `data` section, with tables in place of file names."""
        for key in spec:
            if key not in KEYS:
                raise InputError(f"Unknown key {quote(key)}. {did_you_mean(str(key), KEYS)}")
        volumes = Volumes(spec) if spec.get("shapes") else None
        for degree in DEGREES:
            try:
                problem = cls._linear(spec, partial(declare, spec, volumes, degree, {}, member=member))
                break
            except TooRough:
                if degree == DEGREES[-1]:
                    raise
        if member and not member.family.scope.moved:  # the checks of the family have covered it
            return problem
        problem._check_names()
        problem._check_values()
        if spans := dict(problem._spans()):  # they come from the conditions, which may use these functions
            return cls._read(spec, declare(spec, volumes, degree, spans, member=member))
        return problem

    def member(self, values: Mapping[str, float]) -> "Problem":
        """The problem with a number for each of its parameters."""
        spec = {key: each for key, each in self.spec.items() if key not in ("exact", "reference", "design")}
        return self.from_spec(spec, Chosen(values, self))

    @classmethod
    def _linear(cls, spec: Mapping[str, Any], declared: Callable[[bool], Declared]) -> "Problem":
        """With `modes`, linear in the eigenvalue, or else in its square."""
        with suppress(NotLinear):
            return cls._read(spec, declared(False))._checked_modes()
        return cls._read(spec, declared(True))._checked_modes()

    def _checked_modes(self) -> "Problem":
        if not self.modes:
            return self
        terms = [("equations", e.text, e.written) for e in self.equations]
        terms += [("conditions", c.text, c.residual) for c in self.conditions]
        for key, text, residual in terms:
            with blame(key, text):
                check_line(residual, self.modes, self.scope)
        if not any(residual.has(*map(symbol, self.unknowns)) for *_, residual in terms):
            raise InputError(f"modes: {self.modes.eigenvalue} appears in no equation or condition. Use it.")
        return self

    @classmethod
    def _read(cls, spec: Mapping[str, Any], declared: Declared, wide: bool = False) -> "Problem":
        scope, domain = declared.scope, declared.domain
        equations = tuple(each for line in lines(spec, "equations") for each in read_equation(line, scope))
        if not equations:
            raise InputError("equations: It is missing. List at least one, such as u_t = u_xx.")
        statements = [read_statement(line, scope) for line in lines(spec, "conditions")]
        periodic = tuple(name for name in domain if any(name in each.periodic for each in statements))
        region = read_region(spec, scope, domain, periodic)
        parts = read_parts(scope, region)
        check_parts(equations, scope)
        equations = tuple(in_its_part(with_kernels(e, scope, region, parts, wide), parts) for e in equations)
        inputs = domain | declared.parameters
        for key in ("observations", "reference") if declared.random_fields else ():
            if spec.get(key) is not None:
                raise InputError(
                    f"{key}: A table cannot say which function its rows belong to. Leave it out."
                )
        observable = list(dict.fromkeys([*scope.fields, *declared.unknown_functions]))
        conditions = place_conditions(statements, scope, region, parts)
        moving, borders = (
            tuple(name for name in declared.parameters if name in scope.moved),
            tuple(scope.borders),
        )
        quantities = read_quantities(spec, scope)
        return cls(
            **vars(declared),
            spec=spec,
            periodic=periodic,
            region=region,
            parts=parts,
            has_peaks=wide,
            equations=equations,
            conditions=tuple(liftable(each, equations, scope) for each in conditions),
            exact=read_exact(spec, declared, region),
            observations=read_columns(spec, "observations", inputs, observable),
            reference=read_columns(spec, "reference", inputs, scope.fields),
            quantities=quantities,
            design=read_design(spec, declared, quantities),
            moving=moving,
            borders=borders,
        )

    @property
    def inputs(self) -> Intervals:
        return self.domain | self.parameters

    @property
    def solution_inputs(self) -> Intervals:
        """The numbers that its solution takes: the inputs but for functions, and with `modes` that of one."""
        plain = {name: ends for name, ends in self.parameters.items() if name in self.stated_parameters}
        return self.hull | plain | ({MODE: (1, self.modes.count)} if self.modes else {})

    @cached_property
    def stated_parameters(self) -> dict[str, list[str]]:
        """A parameter as the user wrote it → itself, or the terms of a function."""
        plain = {name: [name] for name in self.parameters if "[" not in name}
        return plain | {name: each.terms for name, each in self.random_fields.items()}

    @property
    def space(self) -> tuple[str, ...]:
        return self.scope.space

    @property
    def fields(self) -> tuple[str, ...]:
        """The real ones, with those of fewer coordinates, and the unknown functions of coordinates."""
        return self.scope.fields

    @cached_property
    def stated_fields(self) -> dict[str, tuple[str, ...]]:
        """A field as the user wrote it → its real fields: one, or two if it is complex."""
        return by_stated_name(self.fields, self.scope.complex)

    @property
    def stated_constants(self) -> dict[str, tuple[str, ...]]:
        return by_stated_name(self.constants, self.scope.complex)

    @property
    def stated_quantities(self) -> dict[str, tuple[str, ...]]:
        written = self.spec.get("quantities") or ()
        return by_stated_name(self.quantities, [name for name in written if name not in self.quantities])

    @cached_property
    def arguments(self) -> dict[str, tuple[str, ...]]:
        """Field → the coordinates that it depends on, in the domain's order."""
        given = self.scope.arguments
        return {f: tuple(x for x in self.domain if x in given.get(f, self.domain)) for f in self.fields}

    @cached_property
    def hidden_equations(self) -> dict[str, sympy.Expr]:
        """Name → a derivative that vanishes, as s_z does for a field s(t)."""
        pairs = ((f, x) for f in self.fields for x in self.domain if x not in self.arguments[f])
        return {f"{f}_constant_in_{x}": Partial(f, (x,)).symbol for f, x in pairs}

    @property
    def constants(self) -> list[str]:
        """The unknowns that the user named: no coefficient of an unknown function, and no eigenvalue."""
        hidden = {name for function in self.unknown_functions.values() for name in function.coefficients}
        return [name for name in self.unknowns if name not in hidden and not self.modes]

    def part_of(self, equation_name: str) -> Subdomain | None:
        name = next(each.part for each in self.equations if each.name == equation_name)
        return next((part for part in self.parts.values() if part.name == name), None)

    @cached_property
    def sources(self) -> tuple[Source, ...]:
        return tuple({each.point: each for equation in self.equations for each in equation.sources}.values())

    def with_peaks(self) -> "Problem":
        declared = Declared(**{name: getattr(self, name) for name in Declared.__annotations__})
        return self if self.has_peaks else self._read(self.spec, declared, wide=True)

    def lives_at(self, field: str, points: Mapping[str, np.ndarray]) -> np.ndarray:
        """Which points of the region lie in a real field's part, clear of the boxes of point sources."""
        table = np.column_stack([points[x] for x in self.domain])
        found = self.parts[field].holds(table) if field in self.parts else np.ones(len(table), dtype=bool)
        for box in (each.box for each in self.sources if len(each.box) > 1):
            found &= ~np.all(
                [(low <= points[x]) & (points[x] <= high) for x, (low, high) in box.items()], axis=0
            )
        return found

    @property
    def evolves(self) -> bool:
        return any(condition.kind == "initial" for condition in self.conditions)

    @cached_property
    def integrals(self) -> dict[str, Integral]:
        """Those in the equations and conditions, by their symbols' names. None of them holds another."""
        residuals = [each.residual for each in self.equations] + [each.residual for each in self.conditions]
        return self.integrals_in(residuals)

    def integrals_in(self, expressions: Iterable[sympy.Expr]) -> dict[str, Integral]:
        """The integrals that stand in these expressions themselves, and not under other integrals."""
        names = integral_names(expressions)
        for name in names:
            if name not in self._placed:
                self._placed[name] = place_integral(
                    self.scope.integrands[name], self.scope, self.region, self.parts
                )
        return {name: self._placed[name] for name in names}

    @cached_property
    def findings(self) -> dict[str, Any]:
        """What the layers above have found out about this problem, kept so that they do it once."""
        return {}

    @cached_property
    def local(self) -> "Problem":
        """For questions about single points: integrals are unknowns, and conditions on them are left out."""
        if not self.integrals:
            return self
        conditions = tuple(each for each in self.conditions if not integral_names([each.residual]))
        return replace(
            self, conditions=conditions, unknowns=self.unknowns | dict.fromkeys(self.integrals, 1.0)
        )

    def expression(self, text: str | float, key: str) -> sympy.Expr:
        """Any further real expression in the problem's names; `key` says in messages where it stood."""
        real, *imaginary = self.components(text, key)
        with blame(key, text):
            if imaginary:
                raise InputError("A real value is needed here, and this is complex.")
        return real

    def components(self, text: str | float, key: str) -> tuple[sympy.Expr, ...]:
        """The same for one that may be complex: its real part, and any imaginary part."""
        with blame(key, text):
            parts = components(read_scalar(text, self.scope))
            for part in parts:
                self._check_integrals(part)
        return parts

    @property
    def _probe(self) -> Probe:
        return Probe(self.scope, self.parameters, self.unknowns)

    def _spans(self) -> Iterator[tuple[str, tuple[float, float]]]:
        """For each unknown function of a field, the range that the data and readings give that field."""
        for name, function in self.unknown_functions.items():
            if function.span:
                [of] = function.arguments
                given = [
                    Function(each.solved[1])(self._probe.values(each.place))
                    for each in self.conditions
                    if each.place and each.solved and each.solved[0] == Partial(of)
                ]
                values = np.concatenate([(self.observations or {}).get(of, []), *given])
                if not len(values := values[np.isfinite(values)]) or not (width := float(np.ptp(values))):
                    raise InputError(
                        f'unknowns: "{name}({of})": Neither conditions nor observations give {of} a range '
                        f"of values over which to fit it. Add readings of {of}."
                    )
                yield name, (float(values.min()) - width / 20, float(values.max()) + width / 20)

    def _check_names(self) -> None:
        terms: list[Equation | Condition] = [*self.equations, *self.conditions]
        seen = set(self.hidden_equations)
        for term in terms:
            with blame("equations" if isinstance(term, Equation) else "conditions", term.text):
                if term.name in seen:
                    raise InputError(f"Another line is already named '{term.name}'. Rename one of them.")
            seen.add(term.name)
        governed = {name for each in self.equations for name in fields_in(each.residual, self.scope)}
        residuals = [term.residual for term in terms]
        residuals += [self.scope.integrands[name].value for name in integral_names(residuals)]
        used = {
            found.name.replace("[", "'").split("'")[0] for each in residuals for found in each.free_symbols
        }
        for name, parts in by_stated_name(
            [*self.constants, *self.unknown_functions], self.scope.complex
        ).items():
            if used.isdisjoint(parts):
                raise InputError(
                    f'unknowns: "{name}": It appears in no equation or condition, so it cannot be fitted. '
                    "Use it or remove it."
                )
        for name, parts in self.stated_fields.items():
            if (used if parts[0] in self.scope.arguments else governed).isdisjoint(parts):
                raise InputError(f'fields: "{name}": It appears in no equation. Add one, or remove it.')
        check_real(self.equations, self.scope)

    def _check_values(self) -> None:
        probe, interior = self._probe, Section(self.region)
        for equation in self.equations:
            with blame("equations", equation.text):
                self._check(equation.residual, interior)
        for condition in self.conditions:
            if condition.place is not None:
                with blame("conditions", condition.text):
                    self._check(condition.residual, condition.place)
                    if condition.kind == "dirichlet" and condition.solved:
                        probe.check_finite(condition.solved[1], condition.place)
        for name, parts in self.stated_quantities.items():
            with blame(f"quantities.{name}", self.spec["quantities"][name]):
                for part in parts:
                    self._check(self.quantities[part], interior)
        check_agreement(self.conditions, probe)
        if any(isinstance(each.place, InnerBoundary) for each in self.integrals.values()):
            raise InputError(
                "An integral over the border of a part stands only in `quantities`. In an equation or a "
                "condition, integrate over the part itself."
            )
        if self.observations is not None:
            check_inside(self.observations, self.region, self.parameters, self.parts)

    def _check(self, expression: sympy.Expr, place: Boundary | Section | InnerBoundary) -> None:
        self._probe.check_finite(expression, place)
        if self.tables and not isinstance(place, InnerBoundary):
            check_covered(expression, place, self.tables, self.parameters)
        self._check_integrals(expression)

    def _check_integrals(self, expression: sympy.Expr) -> None:
        for integral in self.integrals_in([expression]).values():
            self._check(integral.integrand, integral.place)
