"""JAX's elementwise primitives, each as a function of symbolic scalars."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from . import series
from .graph import Scalar, Unsupported

Rule = Callable[..., Scalar]

_SAME_NAME = (
    "add sub mul div rem neg abs max min pow atan2 sqrt cbrt exp exp2 expm1 log log2 log1p sin cos "
    "tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc lgamma floor ceil and or xor not "
    "lt le eq ne shift_left shift_right_logical shift_right_arithmetic"
)


def _apply(op: str, x: Scalar, *others: Scalar, out_dtype: Any = None) -> Scalar:
    if out_dtype is not None:
        x = x.node.graph.convert(x, np.dtype(out_dtype))
    return x.apply(op, *(x.node.graph.convert(other, x.node.dtype) for other in others))


def _integer_pow(x: Scalar, *, y: int) -> Scalar:
    if y < 0:
        return x.like(1) / _integer_pow(x, y=-y)
    if y == 0:
        return x.like(1)
    root = _integer_pow(x, y=y // 2)
    return root * root * x if y % 2 else root * root


def _polynomial(x: Scalar, *coefficients: Scalar) -> Scalar:
    return functools.reduce(lambda total, term: total * x + term, reversed(coefficients))


def _sign(x: Scalar) -> Scalar:
    negative = x if x.node.dtype.kind == "u" else x.apply("lt", 0).select(x.like(-1), x)
    return x.like(0).apply("lt", x).select(x.like(1), negative)


def choose(index: Scalar, *cases: Scalar) -> Scalar:
    """The case at a boolean or integer index."""
    if index.node.dtype.kind == "b":
        return index.select(cases[-1], cases[0])
    chosen = cases[-1]
    for number in reversed(range(len(cases) - 1)):
        chosen = index.apply("eq", number).select(cases[number], chosen)
    return chosen


def _digamma(x: Scalar) -> Scalar:
    """Reflection to x >= 1/2, recurrence to x >= 12, then the asymptotic series."""
    reflect = x.apply("lt", 0.5)
    z = reflect.select(x.like(1) - x, x)
    total = x.like(0)
    for _ in range(12):
        total, z = total - x.like(1) / z, z + 1
    series, inverse_square = x.like(0), x.like(1) / (z * z)
    for coefficient in (-691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        series = (series + coefficient) * inverse_square
    total = total + z.apply("log") - x.like(0.5) / z - series
    at_pole = x.apply("eq", x.apply("floor"))
    mirrored = total - x.like(math.pi) / (x * math.pi).apply("tan")
    return reflect.select(at_pole.select(x.like(math.nan), mirrored), total)


def _bitcast(x: Scalar, *, new_dtype: np.dtype) -> Scalar:
    if np.dtype(new_dtype).itemsize != x.node.dtype.itemsize:
        raise Unsupported("the step casts bits to another width")
    return x.node.graph.bitcast(x, np.dtype(new_dtype))


RULES: dict[str, Rule] = {
    **{name: functools.partial(_apply, name) for name in _SAME_NAME.split()},
    **series.RULES,
    **dict.fromkeys(("fma", "fmuladd"), lambda a, b, c: a * b + c),
    "add_any": lambda x, y: x + y,
    "bitcast_convert_type": _bitcast,
    "clamp": lambda low, x, high: x.apply("max", low).apply("min", high),
    "convert_element_type": lambda x, new_dtype: x.node.graph.convert(x, np.dtype(new_dtype)),
    "digamma": _digamma,
    "ge": lambda x, y: y.apply("le", x),
    "gt": lambda x, y: y.apply("lt", x),
    "integer_pow": _integer_pow,
    "is_finite": lambda x: x.apply("abs").apply("lt", math.inf),
    "logistic": lambda x: x.like(1) / ((-x).apply("exp") + 1),
    "one_minus_square": lambda x: (x + 1) * (x.like(1) - x),
    "polynomial": _polynomial,
    "round": lambda x, rounding_method: x.apply("rint" if rounding_method else "round"),
    "rsqrt": lambda x: x.like(1) / x.apply("sqrt"),
    "select_n": choose,
    "sign": _sign,
    "square": lambda x: x * x,
}
