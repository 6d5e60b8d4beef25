"""What each NumPy or SciPy ufunc means on a tape. Truth values are 0.0 and 1.0."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import TypeAlias

from .graph import Expression, Node, apply
from .refusals import unlisted

Formula: TypeAlias = Callable[..., Expression]

#: Ufuncs that the kernels have under the same name.
NATIVE = (
    *("add", "subtract", "multiply", "divide", "negative", "absolute", "sign", "copysign"),
    *("power", "sqrt", "cbrt", "hypot", "remainder", "floor_divide", "fmod"),
    *("minimum", "maximum", "floor", "ceil", "rint"),
    *("exp", "expm1", "expit", "log", "log1p", "log2", "log10"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2"),
    *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh", "erf", "erfc", "gammaln"),
)
COMPARISONS = ("less", "less_equal", "equal", "not_equal")

where = partial(apply, "where")


def choose(condition: Expression, if_true: Expression, if_false: Expression) -> Expression:
    """Do as `where` does, but settle a known condition even in a draft."""
    if isinstance(condition, Node):
        return where(condition, if_true, if_false)
    return if_true if condition else if_false


def all_of(*truths: Expression) -> Expression:
    """Return the truth of all of these."""
    if not all(truths):
        return 0.0
    unknown: list[Expression] = [each for each in truths if isinstance(each, Node)]
    return reduce(partial(apply, "multiply"), unknown) if unknown else 1.0


def required(condition: Expression, value: Expression) -> Expression:
    """Return the value of a call that raises an error unless the condition holds."""
    if isinstance(condition, Node):
        condition.graph.requirements.append(condition)
    elif not condition:
        raise unlisted("makes a call that always fails")
    return choose(condition, value, math.nan)


def is_nan(x: Expression) -> Expression:
    """Return the truth of `x` being NaN."""
    return apply("not_equal", x, x)


def truth(x: Expression) -> Expression:
    """Return the truth of a number."""
    return apply("not_equal", x, 0.0)


def unsigned_zero(x: Expression) -> Expression:
    """Return `x` with 0.0 in place of -0.0, which no integer is."""
    return apply("add", 0.0, x)


def truncated(x: Expression) -> Expression:
    """Return `x` as an int64. NumPy leaves open what becomes of the rest; this is as on x86."""
    fits = apply("less", apply("absolute", x), 2.0**63)
    return where(fits, unsigned_zero(NUMERIC["trunc"](x)), -(2.0**63))


def _times_log(logarithm: str, x: Expression, y: Expression) -> Expression:
    return where(apply("equal", x, 0.0), where(is_nan(y), y, 0.0), x * apply(logarithm, y))


def _log_add_exp(a: Expression, b: Expression) -> Expression:
    gap = where(apply("equal", a, b), 0.0, apply("absolute", a - b))  # inf - inf is NaN
    return apply("maximum", a, b) + apply("log1p", apply("exp", -gap))


def _skipping_nan(extreme: str, a: Expression, b: Expression) -> Expression:
    return where(is_nan(a), b, where(is_nan(b), a, apply(extreme, a, b)))


#: Ufuncs that give a number.
NUMERIC: dict[str, Formula] = {name: partial(apply, name) for name in NATIVE} | {
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "square": lambda x: x * x,
    "reciprocal": partial(apply, "divide", 1.0),
    "fabs": partial(apply, "absolute"),
    "float_power": partial(apply, "power"),
    "exp2": partial(apply, "power", 2.0),
    "trunc": lambda x: apply("copysign", apply("floor", apply("absolute", x)), x),
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "degrees": lambda x: x * (180 / math.pi),
    "clip": lambda x, low, high: apply("minimum", apply("maximum", x, low), high),
    "fmin": partial(_skipping_nan, "minimum"),
    "fmax": partial(_skipping_nan, "maximum"),
    "heaviside": lambda x, at_zero: where(x, 0.5 + 0.5 * apply("sign", x), at_zero),
    "logaddexp": _log_add_exp,
    "log_expit": lambda x: -_log_add_exp(0.0, -x),
    "logit": lambda x: apply("log", apply("divide", x, 1.0 - x)),
    "xlogy": partial(_times_log, "log"),
    "xlog1py": partial(_times_log, "log1p"),
    "ndtr": lambda x: 0.5 * apply("erfc", -math.sqrt(0.5) * x),
}

#: Ufuncs that give a truth value.
LOGICAL: dict[str, Formula] = {name: partial(apply, name) for name in COMPARISONS} | {
    "greater": lambda a, b: apply("less", b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "isnan": is_nan,
    "isinf": lambda x: apply("equal", apply("absolute", x), math.inf),
    "isfinite": lambda x: apply("less", apply("absolute", x), math.inf),
    "logical_not": lambda x: apply("equal", x, 0.0),
    "logical_and": lambda a, b: truth(a) * truth(b),
    "logical_or": lambda a, b: apply("maximum", truth(a), truth(b)),
    "logical_xor": lambda a, b: apply("not_equal", truth(a), truth(b)),
}

#: What a ufunc turns into when all its operands are truth values.
ON_TRUTH_VALUES = {
    "invert": "logical_not",
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
    "add": "logical_or",
    "multiply": "logical_and",
    "minimum": "logical_and",
    "maximum": "logical_or",
}


def on_integers(name: str) -> Formula:
    """Return the formula of a ufunc whose result is an integer."""
    formula = NUMERIC[name]
    if name in ("floor_divide", "remainder", "fmod"):
        return lambda a, b: where(b, unsigned_zero(formula(a, b)), 0.0)
    if name in ("negative", "multiply"):
        return lambda *operands: unsigned_zero(formula(*operands))
    return formula
