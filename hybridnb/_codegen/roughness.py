"""Find where a formula may hide a pulse, a step or a kink between the points at which it is sampled."""

import math

import sympy as sp

from hybridnb._codegen.formulas import Formulas
from hybridnb._codegen.intervals import Interval, high, low, width
from hybridnb._codegen.values import Mask, Real, at_least, at_most, every, some, where
from hybridnb._formulas.nodes import Removable
from hybridnb._formulas.symbols import ByState

# Each of these changes its character when its argument moves by about `_WIDEST_PHASE`, within these
# limits. Outside them it is constant, to 1e-31.
_ACTIVE_RANGE = {
    **dict.fromkeys(["sin", "cos", "tan", "sinh", "cosh", "atan", "asinh"], (-math.inf, math.inf)),
    **dict.fromkeys(["exp", "expm1", "exprel"], (-72.0, math.inf)),
    **dict.fromkeys(["tanh", "erf", "erfc"], (-36.0, 36.0)),
}
_WIDEST_PHASE = 2.0
_MOST_GROWTH = 4.0  # a denominator that changes by more than this factor may be near its zero
_PERIODS_IN_A_STEP = 2.0  # a floor counts for more than a wave, since it jumps


def rough(box: Formulas, formula: sp.Basic, *, kinks: bool = True) -> Mask:
    """Whether samples in a box may miss something that the formula does there."""
    if not box.varies(formula):
        return Mask(False)
    if isinstance(formula, ByState):
        return box.by_state(formula, lambda option: rough(box, option, kinks=kinks))
    if isinstance(formula, Removable):
        near, typed = (rough(box, form, kinks=kinks) for form in formula.args[:2])
        return where(box.is_near(formula).surely, near, typed)
    if isinstance(formula, sp.Piecewise):
        result = Mask(False)
        for value, condition in reversed(formula.args):
            surely, maybe = box.truth(condition)
            result = where(surely, rough(box, value, kinks=kinks), maybe | result)
        return result
    inside = some(rough(box, part, kinks=kinks) for part in formula.args)
    ignored = not kinks and isinstance(formula, sp.Min | sp.Max | sp.Abs)
    return inside if ignored else inside | _rough_itself(box, formula)


def periods(box: Formulas, formula: sp.Basic) -> list[Real]:
    """How often each periodic part repeats in the box."""
    counts = []
    for part in sp.ordered(formula.atoms(sp.sin, sp.cos, sp.tan, sp.floor)):
        frequency = _PERIODS_IN_A_STEP if isinstance(part, sp.floor) else 1 / math.tau
        counts.append(width(box(part.args[0])) * frequency)
    return counts


def _rough_itself(box: Formulas, formula: sp.Basic) -> Mask:
    """Like `rough`, for the outermost operation alone."""
    name = type(formula).__name__
    match formula:
        case sp.Function(args=[argument]) if name in _ACTIVE_RANGE:
            phase = box(argument)
            start, end = _ACTIVE_RANGE[name]
            active_width = at_most(high(phase), end) - at_least(low(phase), start)
            return ~(active_width <= _WIDEST_PHASE)
        case sp.Pow() if not formula.exp.is_positive:
            size, exponent = abs(box(formula)), box(formula.exp)
            steep = ~(high(size) <= low(size) * _MOST_GROWTH)
            return steep if isinstance(exponent, Interval) else steep & (exponent < 0.0)
        case sp.Min(args=parts) | sp.Max(args=parts):
            values = [box(part) if name == "Max" else -box(part) for part in parts]
            always_wins = (every(low(a) >= high(b) for b in values if b is not a) for a in values)
            return ~some(always_wins)
        case sp.Abs(args=[argument]):
            inner = box(argument)
            return (low(inner) < 0.0) & (high(inner) > 0.0)
        case sp.atan2():
            return ~(width(box(formula)) <= _WIDEST_PHASE)
        case sp.floor() | sp.ceiling() | sp.sign() | sp.Heaviside():
            return width(box(formula)) > 0.0
    return Mask(False)
