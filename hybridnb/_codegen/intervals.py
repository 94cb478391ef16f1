"""Interval arithmetic: bounds that hold for a formula over a whole box of arguments.

Rounding is monotone, so + − × ÷ need no margin. An end that is NaN means that nothing is known.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from hybridnb._codegen import elementary
from hybridnb._codegen.values import Mask, Number, Real, at_least, at_most, floor, greatest, least, where

_MARGIN = 2.0**-49  # covers the error of an elementary function
_POWER_MARGIN = 1024 * _MARGIN  # exp magnifies the error of log by its argument, which is below 750


@dataclass(frozen=True, eq=False)
class Interval:
    low: Real
    high: Real

    @property
    def width(self) -> Real:
        return self.high - self.low

    def __add__(self, other: Span) -> Interval:
        return Interval(self.low + low(other), self.high + high(other))

    def __neg__(self) -> Interval:
        return Interval(-self.high, -self.low)

    def __mul__(self, other: Span) -> Interval:
        if isinstance(other, Interval):
            return hull(self * other.low, self * other.high)
        return _ordered(self.low * other, self.high * other, other < 0.0)

    def __truediv__(self, other: Span) -> Interval:
        if isinstance(other, Interval):
            return _quotient(self, other)
        return _ordered(self.low / other, self.high / other, other < 0.0)

    def __rtruediv__(self, other: Number) -> Interval:
        return _quotient(Real(other), self)

    def __abs__(self) -> Interval:
        return Interval(at_least(greatest(self.low, -self.high), 0.0), greatest(-self.low, self.high))

    __radd__ = __add__
    __rmul__ = __mul__


Span = Real | Interval
Box = list[Span]  # a side for each variable


def low(value: Span) -> Real:
    return value.low if isinstance(value, Interval) else value


def high(value: Span) -> Real:
    return value.high if isinstance(value, Interval) else value


def width(value: Span) -> Real:
    return value.width if isinstance(value, Interval) else Real(0.0)


def hull(*values: Span) -> Interval:
    return Interval(least(*map(low, values)), greatest(*map(high, values)))


def choose(condition: Mask, chosen: Span, otherwise: Span) -> Span:
    if isinstance(chosen, Real) and isinstance(otherwise, Real):
        return where(condition, chosen, otherwise)
    return Interval(*(where(condition, end(chosen), end(otherwise)) for end in (low, high)))


def extreme(values: list[Span], *, largest: bool) -> Span:
    """The maximum or the minimum."""
    pick = greatest if largest else least
    lower = pick(*map(low, values))
    if Interval not in map(type, values):
        return lower
    return Interval(lower, pick(*map(high, values)))


def limited(value: Span, bound: Real, side: int) -> Span:
    """Kept at or above `bound` if `side` is −1, and at or below it if +1."""
    if isinstance(value, Interval):
        return extreme([bound, value], largest=side < 0)
    return at_least(value, bound) if side < 0 else at_most(value, bound)


def _unbounded_where(condition: Mask, otherwise: Span) -> Interval:
    return Interval(where(condition, -math.inf, low(otherwise)), where(condition, math.inf, high(otherwise)))


def _ordered(a: Real, b: Real, swap: Mask) -> Interval:
    return Interval(where(swap, b, a), where(swap, a, b))


def _quotient(top: Span, bottom: Interval) -> Interval:
    ends = hull(top / bottom.low, top / bottom.high)
    one_sign = (1.0 / bottom.low > 0.0) | (bottom.low > 0.0) | (bottom.high < 0.0)  # +0 counts as positive
    return _unbounded_where(~one_sign, ends)


def _widened(x: Span, margin: float = _MARGIN) -> Interval:
    """Move each end outwards by a relative `margin`."""
    lower, upper = low(x), high(x)
    shrink, stretch = 1 - margin, 1 + margin
    return Interval(lower * where(lower > 0.0, shrink, stretch), upper * where(upper > 0.0, stretch, shrink))


def whole_power(x: Span, exponent: int) -> Span:
    if isinstance(x, Real):
        return elementary.whole_power(x, exponent)
    x = x if exponent % 2 else abs(x)
    return Interval(elementary.whole_power(x.low, exponent), elementary.whole_power(x.high, exponent))


def root(x: Interval) -> Interval:
    """Below zero the bound turns negative, so that a rate is watched closely where it may be undefined."""
    return Interval(elementary.odd_sqrt(x.low), elementary.odd_sqrt(x.high))


def power(x: Span, exponent: Span) -> Span:
    if isinstance(exponent, Interval):
        return _widened(apply("exp", exponent * apply("log", x)), _POWER_MARGIN)
    if isinstance(x, Real):
        return elementary.power(x, exponent)
    ends = hull(elementary.odd_power(x.low, exponent), elementary.odd_power(x.high, exponent))
    around_zero = _unbounded_where(exponent < 0.0, hull(ends, Real(0.0)))
    holds_zero = (x.low < 0.0) & (x.high >= 0.0)
    return _widened(choose(holds_zero, around_zero, ends), _POWER_MARGIN)


def apply(name: str, x: Span) -> Span:
    """One of the elementary functions. Most are monotone, so their values at the ends bound them."""
    function = elementary.FUNCTIONS[name]
    if isinstance(x, Real) or name == "Abs":
        return function(x)  # type: ignore[arg-type]
    if name == "cosh":
        x = abs(x)
    ends = Interval(function(x.low), function(x.high))
    match name:
        case "floor":
            return ends
        case "sin" | "cos":
            crest = math.pi / 2 if name == "sin" else 0.0
            ends = _widened(hull(ends.low, ends.high))
            holds_trough = _holds_phase(x, crest + math.pi)
            holds_crest = _holds_phase(x, crest)
            return Interval(where(holds_trough, -1.0, ends.low), where(holds_crest, 1.0, ends.high))
        case "erfc" | "acos":  # these fall
            return _widened(Interval(ends.high, ends.low))
    return _widened(ends)


def _holds_phase(x: Interval, phase: float) -> Mask:
    """Whether x may hold phase + 2πk for some whole k."""
    frequency = 1 / math.tau
    turns = _widened(Interval((x.low - phase) * frequency, (x.high - phase) * frequency))
    return ~(floor(turns.high + _MARGIN) < turns.low - _MARGIN)
