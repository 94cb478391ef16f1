"""SymPy formulas as vector instructions, at a point or over a box."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache, reduce
from itertools import cycle, product
from typing import Any, NamedTuple

import sympy as sp

from hybridnb._codegen import intervals
from hybridnb._codegen.elementary import FUNCTIONS
from hybridnb._codegen.intervals import Interval, Span, choose, high, low
from hybridnb._codegen.lanes import Lanes
from hybridnb._codegen.values import Mask, Real, every, some, sqrt, total, where
from hybridnb._formulas import functions
from hybridnb._formulas.nodes import Polynomial, Removable
from hybridnb._formulas.programs import StraightLineProgram, slot
from hybridnb._formulas.symbols import STATE, ByState

_TIE = 1e-15  # copy-number formulas this close, relative to their terms, differ by rounding alone


class Truth(NamedTuple):
    """Whether a condition holds all over a box, and whether it may hold somewhere in it."""

    surely: Mask
    maybe: Mask

    def negated(self) -> "Truth":
        return Truth(~self.maybe, ~self.surely)


class Tabulated(sp.Function):
    """Tabulated(i) is entry i of the kernel's table."""

    def _eval_is_extended_real(self) -> bool:
        return True


class Formulas:
    """Values of formulas, given those of their symbols. Any other symbol is one of the kernel's constants.

    With `counted`, the variables are copy numbers over Ω. With `divide`, a quotient is a true division.
    """

    def __init__(
        self, lanes: Lanes, given: Mapping[sp.Symbol, Span], *, counted: bool = False, divide: bool = False
    ) -> None:
        self.lanes, self.given, self.counted, self.divide = lanes, dict(given), counted, divide
        self._known: dict[sp.Basic, Span] = {}
        self._runs: dict[tuple[Any, ...], list[list[Real]]] = {}

    def __call__(self, formula: sp.Basic) -> Any:
        if formula not in self._known:
            self._known[formula] = self._trace(formula)
        return self._known[formula]

    @cached_property
    def with_division(self) -> "Formulas":
        """Multiplying by 1/N is faster, but n/N ≥ ½ and floor(t/T) turn on the last bit."""
        return self if self.divide else Formulas(self.lanes, self.given, counted=self.counted, divide=True)

    def varies(self, formula: sp.Basic) -> bool:
        """Whether the formula holds a symbol that is given as an interval."""
        return any(isinstance(self.given.get(name), Interval) for name in _symbols_in(formula))

    def truth(self, condition: sp.Basic) -> Truth:
        """A condition in three-valued logic."""
        match condition:
            case sp.Rel(args=sides):
                left, right = map(self.with_division, sides)
                if self.counted and not self.varies(condition):  # copy numbers tie, and 0.1 + 0.2 must be 0.3
                    rounding = _TIE * total(map(self.magnitude, sides))
                    left = where(abs(left - right) < rounding, right, left)
                return _compare(condition, left, right)
            case sp.true | sp.false:
                always = Mask(bool(condition))
                return Truth(always, always)
            case sp.Not(args=[opposite]):
                return self.truth(opposite).negated()
            case sp.And(args=parts) | sp.Or(args=parts):
                join = every if isinstance(condition, sp.And) else some
                surely, maybe = zip(*map(self.truth, parts), strict=True)
                return Truth(join(surely), join(maybe))
        return self.truth(condition.to_nnf(simplify=False))

    def is_near(self, formula: Removable) -> Truth:
        """Whether a formula takes the form that holds near its removable singularity."""
        sizes = [abs(self(offset)) for offset in formula.args[2:]]
        outside = some(low(size) >= 1.0 for size in sizes)
        return Truth(every(high(size) < 1.0 for size in sizes), ~outside)

    def magnitude(self, formula: sp.Basic) -> Real:
        """The size that a formula would have if no terms cancelled, which sets its rounding error."""
        match formula:
            case sp.Add(args=terms):
                return total(map(self.magnitude, terms))
            case sp.Mul(args=factors):
                return reduce(operator.mul, map(self.magnitude, factors))
            case ByState():
                return self.by_state(formula, self.magnitude)
        return abs(self(formula))

    def by_state(self, choice: sp.Basic, of: Callable[[sp.Basic], Any], pick: Any = where) -> Any:
        """`of` the option that each lane's state selects."""
        selector, *options = choice.args
        state = self(selector)
        result, *others = map(of, options)
        for index, other in enumerate(others):
            result = pick(state > index, other, result)
        return result

    def _trace(self, formula: Any) -> Span:
        if formula.is_Symbol:
            return self.given[formula] if formula in self.given else self.lanes.constant(formula)
        if formula.is_number:
            return Real(float(formula) if formula.is_extended_real else math.nan)
        name = type(formula).__name__
        match formula:
            case ByState():
                return self.by_state(formula, self, choose)
            case StraightLineProgram():
                return self._program(formula)
            case Tabulated(args=[index]):
                return self.lanes.look_up(self(index))
            case sp.Add(args=terms):
                return total(map(self, self._constants_first(terms)))
            case sp.Mul():
                return self._product(formula)
            case sp.Pow(args=[base, exponent]):
                return self._power(base, exponent)
            case sp.Min(args=parts) | sp.Max(args=parts):
                return intervals.extreme([*map(self, parts)], largest=name == "Max")
            case sp.Piecewise(args=branches):
                return self._piecewise(branches)
            case Polynomial(args=parts):
                return Polynomial._imp_(*map(self, parts))
            case Removable(args=[near, typed, *offsets]):
                varies = any(map(self.varies, offsets))
                return _either(self.is_near(formula), self(near), self(typed), over_a_box=varies)
            case sp.floor(args=[argument]):
                return intervals.apply(name, self.with_division(argument))
            case sp.Function(args=[argument]) if name in FUNCTIONS:
                return intervals.apply(name, self(argument))
        return self(_in_known_terms(formula))

    def _constants_first(self, parts: Sequence[sp.Basic]) -> list[sp.Basic]:
        """In this order LLVM combines the constants once, and intervals come in last."""

        def rank(part: sp.Basic) -> tuple[bool, ...]:
            used = _symbols_in(part)
            moves = any(name in self.given for name in used - {STATE})
            return self.varies(part), moves, STATE in used

        return sorted(parts, key=rank)

    def _program(self, formula: StraightLineProgram) -> Span:
        """A long derivation is compiled once, as a subroutine.

        Intervals would grow without use through so many steps, so over a box it is sampled at four
        corners. That is an estimate, which will do: programs hold drifts and noise, never rates.
        """
        program, step, *inputs = formula.args

        def body(*arguments: Real) -> list[Real]:
            steps = Formulas(self.lanes, {slot(i): value for i, value in enumerate(arguments)})
            values = []
            for index, definition in enumerate(program.steps, len(arguments)):
                values.append(steps(definition))
                steps.given[slot(index)] = values[-1]
            return [values[index] for index in program.results]

        key = (program, *inputs)
        if key not in self._runs:
            call = self.lanes.subroutine(program, body, len(inputs), len(program.results))
            corners = product((low, high), repeat=2) if self.varies(formula) else [(low,)]
            points = ([end(self(part)) for end, part in zip(cycle(ends), inputs)] for ends in corners)
            self._runs[key] = [call(point) for point in points]
        taken = program.results.index(step)
        values = [run[taken] for run in self._runs[key]]
        return intervals.hull(*values) if len(values) > 1 else values[0]

    def _product(self, formula: sp.Expr) -> Span:
        if self.divide:
            top, bottom = sp.fraction(formula)
            if bottom != 1:
                return self(top) / self(bottom)
        first, *others = formula.args
        negated = first == -1
        factors = self._constants_first(others if negated else formula.args)
        value = reduce(operator.mul, map(self, factors))
        return -value if negated else value

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> Span:
        if not (exponent.is_Rational and exponent.q <= 2):
            return intervals.power(self(base), self(exponent))
        value = self(base)
        if exponent.q == 2:
            value = intervals.root(value) if isinstance(value, Interval) else sqrt(value)
        value = intervals.whole_power(value, abs(exponent.p))
        return value if exponent > 0 else 1.0 / value

    def _piecewise(self, branches: Sequence[Any]) -> Span:
        result: Span = Real(math.nan)
        for formula, condition in reversed(branches):
            result = _either(self.truth(condition), self(formula), result, self.varies(condition))
        return result


def _either(truth: Truth, chosen: Span, otherwise: Span, over_a_box: bool) -> Span:
    """A choice. Over a box it may go both ways, and then the result spans both."""
    if over_a_box:
        otherwise = choose(truth.maybe, intervals.hull(chosen, otherwise), otherwise)
    return choose(truth.surely, chosen, otherwise)


@lru_cache(maxsize=2**14)
def _symbols_in(formula: sp.Basic) -> frozenset[sp.Symbol]:
    return frozenset([formula] if formula.is_Symbol else ()).union(*map(_symbols_in, formula.args))


def _in_known_terms(formula: sp.Expr) -> sp.Expr:
    """A function that SymPy brought in of its own accord, written with those that we compile."""
    match formula:
        case sp.re(args=[x]) | sp.conjugate(args=[x]):
            return x
        case sp.im():
            return sp.S.Zero
        case sp.ceiling() | sp.sign() | sp.Heaviside() | sp.cot() | sp.coth():
            return functions.FUNCTIONS[formula.func.__name__.lower()](*formula.args)
        case sp.tan(args=[x]):
            return sp.sin(x) / sp.cos(x)
        case sp.atan2(args=[y, x]):
            half_turn = sp.Piecewise((-sp.pi, y < 0), (sp.pi, True))
            steep = half_turn / 2 - sp.atan(x / y)
            flat = sp.atan(y / x) + sp.Piecewise((half_turn, x < 0), (0, True))
            return sp.Piecewise((steep, sp.Max(y, -y) > sp.Max(x, -x)), (0, sp.Eq(x, 0)), (flat, True))
    raise ValueError(
        f"The simulator has no function {type(formula).__name__}. Write the formula another way."
    )


def _compare(relation: sp.Rel, left: Span, right: Span) -> Truth:
    """Each test is written so that an end that is NaN leaves the answer open."""
    if isinstance(relation, sp.Eq | sp.Ne):
        coincide = (high(left) <= low(right)) & (low(left) >= high(right))
        apart = (high(left) < low(right)) | (low(left) > high(right))
        equal = Truth(coincide, ~apart)
        truth = equal if isinstance(relation, sp.Eq) else equal.negated()
    else:
        small, large = (left, right) if isinstance(relation, sp.Lt | sp.Le) else (right, left)
        strict = isinstance(relation, sp.Lt | sp.Gt)
        holds, fails = (operator.lt, operator.ge) if strict else (operator.le, operator.gt)
        truth = Truth(holds(high(small), low(large)), ~fails(low(small), high(large)))
    over_a_box = Interval in (type(left), type(right))
    return truth if over_a_box else Truth(truth.surely, truth.surely)
