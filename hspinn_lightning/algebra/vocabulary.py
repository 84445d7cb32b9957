"""The functions and signs of the language, and advice on those that it lacks."""

import sympy

ELEMENTARY = {
    **{
        name: getattr(sympy, name)
        for name in ("exp", "log", "erf", "erfc", "sign", "floor", "sin", "cos", "tan", "cot")
        + ("sinh", "cosh", "tanh", "sech", "asin", "acos", "atan", "asinh", "acosh", "atanh")
    },
    **{f"arc{name}": getattr(sympy, f"a{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "ln": sympy.log,
    "abs": sympy.Abs,
}
RECIPROCALS = {"sec": sympy.cos, "csc": sympy.sin, "csch": sympy.sinh, "coth": sympy.tanh}
BASES = {"log10": sympy.Integer(10), "log2": sympy.Integer(2)}
ANALYTIC = {"exp", "log", "ln", "sqrt", "sin", "cos", "tan", "cot", "sinh", "cosh", "tanh", "sech"}
ANALYTIC |= {*RECIPROCALS, *BASES}
"""The functions that take a complex argument, beside those that take it apart."""
TAKING_APART = ("re", "im", "conj", "abs", "arg")
REDUCTIONS = ("integral", "maximum", "minimum")
"""Over space, or over a place."""
FORMS = {
    **{name: f"{name}(a)" for name in (*ELEMENTARY, *RECIPROCALS, *BASES, *TAKING_APART, "sqrt", "ceil")},
    "atan2": "atan2(y, x)",
    "arctan2": "arctan2(y, x)",
    "min": "min(a, b, ...)",
    "max": "max(a, b, ...)",
    "where": "where(condition, a, b)",
    "diff": "diff(expression, x, ...)",
    "delta": "delta(x - a)",
    "laplace": "laplace(u)",
    "grad": "grad(u)",
    "div": "div(vector)",
    "dot": "dot(vector, vector)",
    **{name: f"{name}(f) or {name}(f on PLACE)" for name in REDUCTIONS},
}
MISSING = {
    ("delta", "dirac", "diracdelta"): "Write delta(x - a).",
    ("real", "imag", "conjugate", "angle", "phase"): "Write re(z), im(z), conj(z), abs(z) or arg(z).",
    ("heaviside", "step"): "Write where(x > a, 1, 0).",
    ("int", "integrate"): "Write integral(f), or integral(f on PLACE).",
}
LOGIC = {"and": sympy.And, "or": sympy.Or, "not": sympy.Not}
COMPARISONS = {"<": sympy.Lt, "<=": sympy.Le, ">": sympy.Gt, ">=": sympy.Ge, "==": sympy.Eq, "!=": sympy.Ne}
