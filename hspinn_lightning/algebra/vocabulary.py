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
FORMS = {
    **{name: f"{name}(a)" for name in (*ELEMENTARY, *RECIPROCALS, *BASES, "sqrt", "ceil")},
    "atan2": "atan2(y, x)",
    "arctan2": "arctan2(y, x)",
    "min": "min(a, b, ...)",
    "max": "max(a, b, ...)",
    "where": "where(condition, a, b)",
    "diff": "diff(expression, x, ...)",
    "laplace": "laplace(u)",
    "grad": "grad(u)",
    "div": "div(vector)",
    "dot": "dot(vector, vector)",
    "integral": "integral(f) or integral(f on PLACE)",
}
MISSING = {
    ("delta", "dirac", "diracdelta"): "No point can see a delta function. Write a narrow peak, "
    "exp(-((x - a)/w)^2)/(w*sqrt(pi)) with a small w, or take a value at a point: integral(u on x = a).",
    ("heaviside", "step"): "Write where(x > a, 1, 0).",
    ("int", "integrate"): "Write integral(f), or integral(f on PLACE).",
}
LOGIC = {"and": sympy.And, "or": sympy.Or, "not": sympy.Not}
COMPARISONS = {"<": sympy.Lt, "<=": sympy.Le, ">": sympy.Gt, ">=": sympy.Ge, "==": sympy.Eq, "!=": sympy.Ne}
