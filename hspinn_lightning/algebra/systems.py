"""Orthogonal coordinate systems: their scale factors, and what follows from those."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import sympy

from hspinn_lightning.algebra.names import spelled
from hspinn_lightning.algebra.symbols import IfPositive, normal, symbol
from hspinn_lightning.errors import InputError, did_you_mean

SYSTEMS = {"cartesian": (), "cylindrical": ("r", "theta", "z"), "spherical": ("r", "theta", "phi")}


@dataclass(frozen=True)
class System:
    """A step dx along a coordinate has the length h dx. Without `r`, the radius is 1."""

    name: str = "cartesian"
    space: tuple[str, ...] = ()
    factors: Mapping[str, sympy.Expr] = field(default_factory=dict)  # h, where it is not 1
    swept: sympy.Expr = sympy.S.One  # the length or area that the angles left out sweep
    roles: Mapping[str, str] = field(default_factory=dict)  # r, theta, … → the coordinate as it is spelled

    @classmethod
    def named(cls, name: object, space: Sequence[str]) -> "System":
        if not isinstance(name, str) or name not in SYSTEMS:
            raise InputError(f"There is no such system. {did_you_mean(str(name), SYSTEMS)}")
        if name == "cartesian":
            return cls(name, tuple(space))
        roles = {spelled(x): x for x in space}
        if not space or not roles.keys() <= set(SYSTEMS[name]):
            raise InputError(
                f"Its space coordinates are any of {', '.join(SYSTEMS[name])}, but `domain` has "
                f"{', '.join(space) or 'none'}. Rename them."
            )
        if "phi" in roles and "theta" not in roles:
            raise InputError("phi needs theta, the angle from the axis. Add it to `domain`.")
        r = symbol(roles["r"]) if "r" in roles else sympy.S.One
        factors = {"theta": r}
        if name == "cylindrical":
            swept = sympy.S.One if "theta" in roles else 2 * sympy.pi * r
        elif "theta" in roles:
            factors["phi"] = r * sympy.sin(symbol(roles["theta"]))
            swept = sympy.S.One if "phi" in roles else 2 * sympy.pi * factors["phi"]
        else:
            swept = 4 * sympy.pi * r**2
        return cls(name, tuple(space), {roles[x]: h for x, h in factors.items() if x in roles}, swept, roles)

    def factor(self, coordinate: str) -> sympy.Expr:
        return self.factors.get(coordinate, sympy.S.One)

    def measure(self, free: Collection[str]) -> sympy.Expr:
        """The size of a place for each unit of the coordinates that vary on it."""
        return sympy.Mul(self.swept, *map(self.factor, free))

    def spreading(self, coordinate: str) -> sympy.Expr:
        """c in div v = Σ (∂v/∂x)/h + c v: how fast the area across the coordinate grows."""
        if self.name == "cartesian":
            return sympy.S.Zero
        area = self.measure([x for x in self.space if x != coordinate])
        return area.diff(symbol(coordinate)) / area / self.factor(coordinate)

    def _covector(self, coordinate: str) -> sympy.Expr:
        """ν/h, from the normal ν that a surface has when the coordinates are drawn as Cartesian."""
        return self.along(normal(coordinate), coordinate)

    def along(self, component: sympy.Expr, coordinate: str) -> sympy.Expr:
        """A component of the normal over h. On the axis that may be 0/0, and is then 0."""
        if coordinate not in self.factors:
            return component
        return IfPositive(normal(coordinate) ** 2, component / self.factors[coordinate], 0)

    @property
    def stretch(self) -> sympy.Expr:
        """|ν/h|: with the measure of the volume, that of a surface."""
        if not self.factors:
            return sympy.S.One
        return sympy.sqrt(sympy.Add(*(self._covector(x) ** 2 for x in self.space)))

    def unit_normal(self, coordinate: str) -> sympy.Expr:
        return self._covector(coordinate) / self.stretch

    def tempering(self, domain: Mapping[str, tuple[float, float]]) -> sympy.Expr:
        """A factor for equations that cancels the 1/h² of derivatives by an angle, where h vanishes."""
        factor, r = sympy.S.One, self.roles.get("r")
        if r and self.factors and self.is_axis(r, domain[r][0]):
            factor *= (symbol(r) / domain[r][1]) ** 2
        if "phi" in self.roles and any(
            self.is_axis(self.roles["theta"], end) for end in domain[self.roles["theta"]]
        ):
            factor *= sympy.sin(symbol(self.roles["theta"])) ** 2
        return factor

    def is_axis(self, coordinate: str, value: float) -> bool:
        """Whether a face of the box is in truth a line or a point inside the body."""
        if self.name == "spherical" and coordinate == self.roles.get("theta"):
            return min(abs(value), abs(value - math.pi)) < 1e-9
        return coordinate == self.roles.get("r") and value == 0
