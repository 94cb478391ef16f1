"""The functions that a formula may call, in forms that SymPy can differentiate over the reals."""

import math
from collections.abc import Callable
from functools import partial

import sympy as sp
from sympy.codegen.cfunctions import expm1, log1p
from sympy.logic.boolalg import Boolean

from hybridnb._formulas.nodes import Factor, Removable, exp, exprel
from hybridnb._formulas.tokens import FormulaError

MAX_EXPONENT = 1000  # SymPy works out powers of whole numbers exactly
MAX_CHOICES_IN_A_CONDITION = 3  # SymPy multiplies them out
MAX_COMPARED = 24  # SymPy tries to order every pair
_LARGEST_SPREAD = 16  # past this, (x/K)**h is not split: x**h or K**h may overflow in the user's units
_LARGEST_EXACT_EXPONENT = 64  # past this, a power of two numbers is taken in floating point


class floor(sp.floor):
    """SymPy's floor, with its slope between the steps. Printers know it by this name."""

    def _eval_derivative(self, variable: sp.Symbol) -> sp.Expr:
        return sp.S.Zero


def as_number(value: sp.Basic) -> sp.Expr:
    """A condition counts as 1 where it holds, and as 0 elsewhere."""
    return value if isinstance(value, sp.Expr) else sp.Piecewise((1, as_condition(value)), (0, True))


def as_condition(value: sp.Basic) -> Boolean:
    if value.count(sp.Piecewise) > MAX_CHOICES_IN_A_CONDITION:
        raise FormulaError(f"one condition holds too many choices; the limit is {MAX_CHOICES_IN_A_CONDITION}")
    return sp.Ne(value, 0) if isinstance(value, sp.Expr) else value


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    if base is sp.E:
        return exp(exponent)
    if exponent.is_number and base.is_number:
        try:
            value = math.pow(base, exponent)
        except OverflowError:
            raise FormulaError("a power in it is too large; the limit is 1.8e308") from None
        except ValueError:
            fault = "it divides by zero" if base.is_zero else "a power in it is not a real number"
            raise FormulaError(fault) from None
        return base**exponent if abs(exponent) <= _LARGEST_EXACT_EXPONENT else sp.Float(value)
    _, inner = base.as_base_exp()
    if exponent.is_number and abs(exponent * (inner if inner.is_number else 1)) > MAX_EXPONENT:
        raise FormulaError(f"an exponent in it is too large; the limit is {MAX_EXPONENT}")
    if exponent.is_Number and base.is_Mul and abs(exponent) > _LARGEST_SPREAD:
        return base ** (sp.sign(exponent) * Factor(abs(exponent)))
    if exponent.is_Float and (2 * float(exponent)).is_integer():
        exponent = sp.Rational(float(exponent))
    return base**exponent


def _extreme(kind: type, a: sp.Expr, b: sp.Expr, *more: sp.Expr) -> sp.Expr:
    terms = sp.Tuple(a, b, *more)
    nested = sum(len(inner.args) for inner in terms.atoms(sp.Min, sp.Max))
    if len(terms) + nested > MAX_COMPARED:
        raise FormulaError(f"one min or max compares too many terms; the limit is {MAX_COMPARED}")
    return kind(*terms)


_min, _max = partial(_extreme, sp.Min), partial(_extreme, sp.Max)


def _abs(x: sp.Expr) -> sp.Expr:
    # To SymPy x/K and log(x) may be complex, and their modulus would bring in re, im and atan2.
    return sp.Abs(x) if x.is_extended_real else _max(x, -x)


def _mod(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    return sp.nan if b.is_zero else a - b * floor(a / b)


def _step(x: sp.Expr, at_zero: sp.Expr = sp.S.Half) -> sp.Expr:
    return sp.Piecewise((1, as_condition(x > 0)), (0, x < 0), (at_zero, True))


def _unary(function: Callable[[sp.Expr], sp.Expr]) -> Callable[[sp.Expr], sp.Expr]:
    return lambda x: function(x)  # SymPy's own take further arguments, which would hide a decimal comma


_SAME_IN_SYMPY = ["log", "sqrt", "sin", "cos", "sinh", "cosh", "tanh", "erf", "erfc"]
_INVERSES = ["sin", "cos", "tan", "sinh", "cosh", "tanh"]
FUNCTIONS: dict[str, Callable[..., sp.Expr]] = {
    **{name: _unary(getattr(sp, name)) for name in _SAME_IN_SYMPY},
    **{prefix + name: _unary(getattr(sp, "a" + name)) for name in _INVERSES for prefix in ("a", "arc")},
    **dict.fromkeys(["abs", "fabs", "absolute"], _abs),
    **dict.fromkeys(["ceil", "ceiling"], lambda x: -floor(-x)),
    **dict.fromkeys(["min", "minimum"], _min),
    **dict.fromkeys(["max", "maximum"], _max),
    **dict.fromkeys(["pow", "power"], power),
    "square": lambda x: x**2,
    **dict.fromkeys(["atan2", "arctan2"], lambda y, x: sp.atan2(y, x)),
    "hypot": lambda x, y: sp.sqrt(x**2 + y**2),
    "exp": exp,
    "expit": lambda x: 1 / (1 + exp(-x)),
    "exprel": _unary(exprel),
    "floor": _unary(floor),
    "ln": _unary(sp.log),
    "log2": lambda x: sp.log(x) / sp.log(2),
    "log10": lambda x: sp.log(x) / sp.log(10),
    "log1p": _unary(log1p),
    "expm1": _unary(expm1),
    "tan": lambda x: Removable(sp.sin(x) / sp.cos(x), sp.tan(x)),  # so that its poles are seen
    "cot": lambda x: sp.cos(x) / sp.sin(x),
    "sec": lambda x: 1 / sp.cos(x),
    "csc": lambda x: 1 / sp.sin(x),
    "csch": lambda x: 1 / sp.sinh(x),
    "sech": lambda x: 1 / sp.cosh(x),
    "coth": lambda x: 1 / sp.tanh(x),
    "sign": lambda x: sp.Piecewise((1, as_condition(x > 0)), (-1, x < 0), (0, True)),
    "heaviside": _step,
    "where": lambda test, a, b: sp.Piecewise((a, as_condition(test)), (b, True)),
    "clip": lambda x, low, high: _min(_max(x, low), high),
    "mod": _mod,
}
