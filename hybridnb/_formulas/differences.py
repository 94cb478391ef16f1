"""Take the zero out of a formula that vanishes at a point.

This is l'Hôpital's rule with divided differences in place of derivatives (Kahan and Fateman,
"Symbolic computation of divided differences", 1999). If f and g vanish at s₀, then

    f(s)/g(s) = f[s₀, s]/g[s₀, s],   where   f[s₀, s] = (f(s) − f(s₀))/(s − s₀).

That is an identity, and the sum, product and chain rules give f[s₀, s] with no subtraction in it.
An elementary function brings a Taylor series, so the new form is used near s₀ and the typed one
elsewhere. The commonest case needs no series: eᵘ − 1 = u·exprel(u) everywhere.
"""

import sys
from collections import defaultdict
from functools import lru_cache

import sympy as sp
from sympy.codegen.cfunctions import expm1, log1p

from hybridnb._formulas.nodes import TERMS, Factor, Polynomial, Removable, exprel, rebuilt

ROUNDING = 1e-14  # a sum this small beside its terms is zero: 0.55/0.01 is not exactly 55
_HIGHEST_ORDER = 5  # of a zero; each order uses up a term of the series
_LARGEST_EXACT = 1000  # SymPy works out powers of whole numbers exactly, however long they get
_LARGEST_EXPANDED = 8  # past this, the divided difference of a power is a series and not a sum
_REACH = sp.Rational(1, 8)  # of a series without factorials, so that its last term is 1e-18

_ENTIRE = (sp.exp, sp.sin, sp.cos, sp.sinh, sp.cosh)  # their derivatives repeat, so any centre will do
_CENTRED_AT_ZERO = (exprel, sp.tan, sp.tanh, sp.asin, sp.atan, sp.asinh, sp.atanh, sp.erf, sp.erfc)
_Z = sp.Dummy("z", real=True)


class _NoExpansion(Exception):
    """A formula has a kink or a branch point there, or no series that we know."""


@lru_cache(maxsize=2**14)
def value_at(formula: sp.Basic, s: sp.Expr, centre: sp.Expr) -> sp.Basic:
    """`formula` at s = centre. It is NaN if any part of it is infinite or undefined there."""
    if formula in (s, 1 / s):
        value = centre if formula == s else 1 / centre
    elif formula.is_Atom:
        value = formula
    elif isinstance(formula, Factor):
        (value,) = formula.args
    else:
        parts = [value_at(part, s, centre) for part in formula.args]
        if sp.nan in parts and not isinstance(formula, Removable):
            return sp.nan
        value = _sum(parts) if formula.is_Add else rebuilt(formula, parts)
    if value.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I) or getattr(value, "is_extended_real", None) is False:
        return sp.nan
    return _bounded(value) if isinstance(value, sp.Expr) and value.is_number else value


def _sum(parts: list[sp.Expr]) -> sp.Expr:
    """A sum in which like terms cancel if they differ by rounding alone."""
    coefficients = defaultdict(list)
    for part in parts:
        for term in sp.Add.make_args(part):
            number, rest = term.as_coeff_Mul()
            coefficients[rest].append(number)
    totals = {rest: (sum(numbers), max(map(abs, numbers))) for rest, numbers in coefficients.items()}
    return sp.Add(*(total * rest for rest, (total, size) in totals.items() if abs(total) > ROUNDING * size))


def _bounded(number: sp.Expr) -> sp.Expr:
    """A float, or a small whole number or multiple of π, at which SymPy knows its functions exactly."""
    if (number / sp.pi).is_Number:
        return number
    approximate = number.evalf()
    if not (approximate.is_Number and abs(approximate) <= sys.float_info.max):
        return sp.nan
    whole = float(approximate).is_integer() and abs(approximate) <= _LARGEST_EXACT
    return sp.Integer(approximate) if whole else approximate


class Point:
    """The point s = centre, where s is a symbol or any other part of a formula. `step` is s − centre."""

    def __init__(self, s: sp.Expr, centre: sp.Expr, step: sp.Expr) -> None:
        self.s, self.centre, self.step = s, centre, step
        self.forms = (s, 1 / s)  # to SymPy, 1/√x does not hold √x
        self.offsets: list[sp.Expr] = []  # what must be below 1 for the form that is being built to hold

    def value(self, formula: sp.Expr) -> sp.Expr:
        return value_at(formula, self.s, self.centre)

    def factored(self, formula: sp.Expr, room: int = _HIGHEST_ORDER) -> tuple[int, sp.Expr]:
        """(k, g) such that formula = stepᵏ·g. Where it can be done, g is finite and not zero at the point."""
        value = self.value(formula)
        if value not in (0, sp.nan) or not room or not formula.has(*self.forms):
            return 0, formula
        match formula:
            case sp.Mul(args=factors):
                orders, regular = zip(*(self.factored(factor, room) for factor in factors), strict=True)
                return sum(orders), sp.Mul(*regular)
            case sp.Pow(args=[base, sp.Integer(p=exponent)]):
                order, regular = self.factored(base, room)
                return order * exponent, regular**exponent
            case sp.Add(args=terms) if value is sp.nan:
                pairs = [self.factored(term, room if self.value(term) is sp.nan else 0) for term in terms]
                lowest = min(order for order, _ in pairs)
                numerator = sp.Add(*(self.step ** (order - lowest) * regular for order, regular in pairs))
                order, regular = self.factored(numerator, room - 1)
                return lowest + order, regular
            case Removable(args=[_, typed, *_]) if value is sp.nan:  # it was mended at another point
                return self.factored(typed, room)
            case sp.tan(args=[u]) if value is sp.nan:
                return self.factored(sp.sin(u) / sp.cos(u), room)
        if value is sp.nan:
            return 0, formula
        if (product := self._with_exprel(formula)) is not None:
            return self.factored(product, room)
        try:
            order, regular = self.factored(self.slope(formula), room - 1)
        except _NoExpansion:
            return 0, formula
        return order + 1, regular

    def _with_exprel(self, formula: sp.Expr) -> sp.Expr | None:
        """c·u·exprel(u), if a formula that vanishes at the point is c·eᵘ − c."""
        _, varying = formula.as_independent(*self.forms, as_Add=True)
        constant, power = varying.as_independent(*self.forms, as_Add=False)
        if not isinstance(power, sp.exp | expm1) or self.value(u := power.args[0]) != 0:
            return None
        return constant * exprel(u) * u

    def slope(self, formula: sp.Expr) -> sp.Expr:
        """The divided difference of a formula that is finite at the point."""
        if formula == self.s or not formula.has(*self.forms):
            return sp.Integer(formula == self.s)
        if formula in self.forms:
            return -formula / self.centre
        match formula:
            case sp.Add(args=terms):
                return sp.Add(*map(self.slope, terms))
            case sp.Mul(args=factors):
                first, *others = sorted(factors, key=lambda factor: self.value(factor) != 0)
                rest, at_point = sp.Mul(*others), self.value(first)
                return self.slope(first) * rest + (at_point * self.slope(rest) if at_point != 0 else 0)
            case sp.Pow():
                return self._slope_of_power(formula)
            case Removable(args=[near, _, *offsets]) if all(self.value(u) == 0 for u in offsets):
                self.offsets += offsets
                return self.slope(near)
            case Polynomial(args=[u, _, *higher]) if self.value(u) == 0:
                return Polynomial(u, *higher) * self.slope(u)
            case sp.log() | log1p():
                u = log_argument(formula)
                relative = self.slope(u) / self.value(u)
                return self._chain(relative, sp.log)
            case sp.Function(args=[u]):
                function = sp.exp if formula.func is expm1 else formula.func
                return self._chain(self.slope(u), function, self.value(u))
        raise _NoExpansion

    def _slope_of_power(self, power: sp.Pow) -> sp.Expr:
        base, exponent = power.args
        at_point = self.value(base)
        if exponent.is_Integer and (abs(exponent) <= _LARGEST_EXPANDED or at_point == 0):
            size = abs(int(exponent))
            slope = self.slope(base) * sp.Add(*(base**i * at_point ** (size - 1 - i) for i in range(size)))
            return slope if exponent > 0 else -slope * power * self.value(power)
        if at_point == 0:
            raise _NoExpansion
        logarithm = exponent * sp.log(base, evaluate=False)
        return self.value(power) * self._chain(self.slope(logarithm), sp.exp)

    def _chain(self, inner_slope: sp.Expr, function: type, centre: sp.Expr = sp.S.Zero) -> sp.Expr:
        """The chain rule: (g(u₀ + Δ) − g(u₀))/step = (g₁ + g₂Δ + …)·Δ/step."""
        change, coefficients = self.step * inner_slope, _taylor(function, centre)
        self.offsets.append(change if function in _ENTIRE else change / _REACH)
        return Polynomial(change, *coefficients) * inner_slope


def log_argument(log: sp.log | log1p) -> sp.Expr:
    (u,) = log.args
    return 1 + u if isinstance(log, log1p) else u


@lru_cache(maxsize=64)
def _taylor(function: type, centre: sp.Expr) -> tuple[sp.Expr, ...]:
    """The Taylor coefficients g₁, g₂, … of a function. For log they are those of log(1 + u)."""
    if function is sp.log:
        return tuple(sp.Rational((-1) ** j, j + 1) for j in range(TERMS))
    if function in _ENTIRE:
        orders = range(1, TERMS + 1)
        return tuple(value_at(function(_Z).diff(_Z, j), _Z, centre) / sp.factorial(j) for j in orders)
    if function in _CENTRED_AT_ZERO and centre == 0:
        return tuple(function.taylor_term(j, sp.S.One) for j in range(1, TERMS + 1))  # type: ignore[attr-defined]
    raise _NoExpansion
