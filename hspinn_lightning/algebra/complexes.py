"""Complex expressions, taken apart into their real and imaginary parts.

While a line is read, the imaginary unit is a symbol, and a complex field E is E_re + i E_im. So derivatives
need no rules of their own. Afterwards the line is split, and all that follows sees real fields alone.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import sympy
from numpy.typing import NDArray

from hspinn_lightning.algebra.building import Builder
from hspinn_lightning.algebra.effort import bounded_effort
from hspinn_lightning.algebra.symbols import symbol

IMAGINARY = sympy.Symbol("i[]")
"""Not declared real, or SymPy would turn the root of a square into an absolute value."""

Components = tuple[sympy.Expr, sympy.Expr]
_ZERO, _ONE = sympy.S.Zero, sympy.S.One


def component_names(name: str) -> tuple[str, str]:
    return f"{name}_re", f"{name}_im"


def complex_symbol(name: str) -> sympy.Expr:
    real, imaginary = map(symbol, component_names(name))
    return real + IMAGINARY * imaginary


def by_stated_name(names: Iterable[str], complex_names: Collection[str]) -> dict[str, tuple[str, ...]]:
    """Real names, grouped under those that the user wrote: {"E": ("E_re", "E_im"), "T": ("T",)}."""
    owners = {part: name for name in complex_names for part in component_names(name)}
    grouped: dict[str, tuple[str, ...]] = {}
    for name in names:
        grouped[owners.get(name, name)] = (*grouped.get(owners.get(name, name), ()), name)
    return grouped


def components(expression: sympy.Expr) -> tuple[sympy.Expr, ...]:
    """The real and the imaginary part; of a real expression, only the first."""
    real, imaginary = split(expression)
    return (real,) if imaginary == 0 else (real, imaginary)


def split(expression: sympy.Expr) -> Components:
    if not expression.has(IMAGINARY):
        return expression, _ZERO
    with bounded_effort():
        return _Splitter().split(expression)


class _Splitter:
    """Arithmetic on pairs. Roots, powers and logarithms take their principal values."""

    def __init__(self) -> None:
        self._builder = Builder()
        self._apply = self._builder.apply
        self._done: dict[sympy.Expr, Components] = {IMAGINARY: (_ZERO, _ONE)}

    def split(self, node: sympy.Expr) -> Components:
        if node not in self._done:
            self._done[node] = self._split(node) if node.has(IMAGINARY) else (node, _ZERO)
        return self._done[node]

    def _split(self, node: sympy.Expr) -> Components:
        if isinstance(node, sympy.Piecewise):
            values, tests = zip(*((self.split(value), test) for value, test in node.args), strict=True)
            real, imaginary = (zip(part, tests, strict=True) for part in zip(*values, strict=True))
            return self._builder.choose(*real), self._builder.choose(*imaginary)
        args = [self.split(arg) for arg in node.args]
        if node.is_Add:
            return self._apply(sympy.Add, *(a for a, _ in args)), self._apply(
                sympy.Add, *(b for _, b in args)
            )
        if node.is_Mul:  # real factors come last, so that z conj(z) is seen to be real
            return reduce(self._times, sorted(args, key=lambda pair: pair[1] == 0))
        return self._power(*args) if node.is_Pow else self._function(node.func, *args)

    def _times(self, z: Components, w: Components) -> Components:
        def product(a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
            return _ZERO if a == 0 or b == 0 else self._apply(sympy.Mul, a, b)

        crossed = product(z[0], w[1]), product(z[1], w[0])
        cancels = 0 not in crossed and _signed(crossed[0]) == -_signed(crossed[1])
        real = self._apply(sympy.Add, product(z[0], w[0]), -product(z[1], w[1]))
        return real, _ZERO if cancels else self._apply(sympy.Add, *crossed)

    def _inverse(self, z: Components) -> Components:
        return self._times((z[0], -z[1]), (self._apply(sympy.Pow, z[0] ** 2 + z[1] ** 2, -_ONE), _ZERO))

    def _turned(self, size: sympy.Expr, angle: sympy.Expr) -> Components:
        return self._times((self._apply(sympy.cos, angle), self._apply(sympy.sin, angle)), (size, _ZERO))

    def _power(self, z: Components, exponent: Components) -> Components:
        n = exponent[0]
        if exponent[1] != 0:
            return self._function(sympy.exp, self._times(exponent, self._function(sympy.log, z)))
        if z[1] == 0:
            return self._apply(sympy.Pow, z[0], n), _ZERO
        if not n.is_Integer:
            size = self._apply(sympy.Pow, z[0] ** 2 + z[1] ** 2, n / 2)
            return self._turned(size, n * self._apply(sympy.atan2, z[1], z[0]))
        if n <= 1:
            return z if n == 1 else self._inverse(self._power(z, (-n, _ZERO)))
        half = self._power(z, (n // 2, _ZERO))
        return reduce(self._times, [half, half, *[z] * int(n % 2)])

    def _function(self, function: sympy.FunctionClass, z: Components) -> Components:
        (a, b), f = z, self._apply
        if b == 0:
            return f(function, a), _ZERO
        match function.__name__:
            case "exp":
                return self._turned(f(sympy.exp, a), b)
            case "log":
                return f(sympy.log, a**2 + b**2) / 2, f(sympy.atan2, b, a)
            case "sin":
                return f(sympy.sin, a) * f(sympy.cosh, b), f(sympy.cos, a) * f(sympy.sinh, b)
            case "cos":
                return f(sympy.cos, a) * f(sympy.cosh, b), -f(sympy.sin, a) * f(sympy.sinh, b)
            case "sinh":
                return f(sympy.sinh, a) * f(sympy.cos, b), f(sympy.cosh, a) * f(sympy.sin, b)
            case "cosh":
                return f(sympy.cosh, a) * f(sympy.cos, b), f(sympy.sinh, a) * f(sympy.sin, b)
        above, below = _QUOTIENTS[function]
        inverse = self._inverse(self._function(below, z))
        return self._times(self._function(above, z), inverse) if above else inverse


_QUOTIENTS = {
    sympy.tan: (sympy.sin, sympy.cos),
    sympy.cot: (sympy.cos, sympy.sin),
    sympy.tanh: (sympy.sinh, sympy.cosh),
    sympy.sech: (None, sympy.cosh),
}


def _signed(product: sympy.Expr) -> sympy.Expr:
    """With the sign taken out of each sum, so that p (-a - b) is seen to be minus p (a + b)."""
    factors = sympy.Mul.make_args(product)
    flipped = [each.is_Add and each.could_extract_minus_sign() for each in factors]
    kept = (-each if is_flipped else each for each, is_flipped in zip(factors, flipped, strict=True))
    return (-1) ** sum(flipped) * sympy.Mul(*kept)


def joined(parts: Sequence[Any] | NDArray[Any]) -> Any:
    """One number, array or tensor from its real part and any imaginary part."""
    return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]


def as_stated(values: Mapping[str, Any], stated: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """Values by real names, under the names that the user wrote. Those that lack a part are left out."""
    return {n: joined([values[x] for x in own]) for n, own in stated.items() if values.keys() >= set(own)}


def errors_as_stated(errors: Mapping[str, Any], stated: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """The same for absolute errors: that of a complex value is a distance in the plane. None stays None."""
    parts = {name: [errors[x] for x in own] for name, own in stated.items() if errors.keys() >= set(own)}
    return {n: None if any(e is None for e in own) else abs(joined(own)) for n, own in parts.items()}
