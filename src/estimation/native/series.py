"""Sine, cosine and logarithm in float64 as plain arithmetic, good to a few units in the last place.

A call to the C library handles one lane at a time and clobbers every register. It remains, in a
branch that is normally skipped, for the arguments that these series do not cover.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from . import signs
from .graph import Scalar

_FLOAT, _INT = np.dtype(np.float64), np.dtype(np.int64)
_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755")
# Adding this leaves a number's nearest integer in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52


def _pieces(value: Fraction) -> list[float]:
    """A sum of floats, all but the last short enough to multiply by 2**20 without rounding."""
    pieces = []
    for bits in (31, 63, 95):
        pieces.append(Fraction(round(value * 2**bits), 2**bits))
        value -= pieces[-1]
    return [float(piece) for piece in (*pieces, value)]


def _polynomial(x: Scalar, coefficients: Sequence[float]) -> Scalar:
    """Estrin's scheme, whose short chains let the processor overlap the terms."""
    terms: list[Scalar] = [x.like(c) for c in coefficients]
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _sine(x: Scalar, quarter_turns: int) -> Scalar:
    graph, shifted = x.node.graph, x * (2 / math.pi) + _ROUNDER
    rest = x
    for piece in _pieces(_HALF_PI):
        rest = rest - (shifted - _ROUNDER) * piece
    square = rest * rest
    odd, even = ([(-1) ** k / math.factorial(2 * k + n) for k in range(1, 9)] for n in (1, 0))
    sine = rest + rest * square * _polynomial(square, odd)
    cosine = square * _polynomial(square, even) + 1
    quadrant = graph.bitcast(shifted, _INT) + quarter_turns
    value = quadrant.apply("and", 1).apply("eq", 0).select(sine, cosine)
    return quadrant.apply("and", 2).apply("eq", 0).select(value, -value)


def _log(x: Scalar) -> Scalar:
    """x = m 2**e with m from √½ to √2, and log m = 2 atanh((m - 1) / (m + 1))."""
    graph, root_half = x.node.graph, int(np.float64(math.sqrt(0.5)).view(_INT))
    bits = graph.bitcast(x, _INT) + (int(np.float64(1).view(_INT)) - root_half)
    mantissa = graph.bitcast(bits.apply("and", 2**52 - 1) + root_half, _FLOAT)
    biased = bits.apply("shift_right_logical", 52) + int(np.float64(_ROUNDER).view(_INT))
    exponent = graph.bitcast(biased, _FLOAT) - (_ROUNDER + 1023)
    s = (mantissa - 1) / (mantissa + 1)
    tail = s * (s * s) * _polynomial(s * s, [2 / (2 * k + 1) for k in range(1, 11)])
    return exponent * math.log(2) + (s + s + tail)


def _rule(op: str, series: Callable[[Scalar], Scalar], low: float, high: float) -> Callable:
    def rule(x: Scalar) -> Scalar:
        node = x.node
        if node.dtype != _FLOAT or node.constant is not None:
            return x.apply(op)
        covered = node.like(low).apply("lt", node).apply("and", node.apply("lt", high))
        library = node.apply(op)
        result = covered.select(series(node).node, library).node
        # The series takes both zeros to +0.
        odd = op == "sin" and not node.graph.zeros_absorb
        return Scalar(result, x.taint, signs.of_odd_function(x, result) if odd else None)

    return rule


RULES = {
    "sin": _rule("sin", lambda x: _sine(x, 0), -1e6, 1e6),
    "cos": _rule("cos", lambda x: _sine(x, 1), -1e6, 1e6),
    "log": _rule("log", _log, 1e-300, 1e300),
}
