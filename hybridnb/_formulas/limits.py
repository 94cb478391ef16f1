"""Give a formula its limit where it is 0/0, ∞ − ∞, 1^∞ or 0·log 0, and its digits near there.

Each product and sum is searched for points at which its denominators vanish. Where `differences`
can cancel that zero, the result is kept beside the typed form, in a `Removable`.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice

import sympy as sp
from sympy.codegen.cfunctions import expm1, log1p

from hybridnb._formulas.differences import ROUNDING, Point, log_argument, value_at
from hybridnb._formulas.nodes import Removable, rebuilt, times
from hybridnb._formulas.programs import derivative
from hybridnb._formulas.symbols import Expressions, Symbols, degree

_TINY = 1e-300  # within this of its zero, x·log x is taken as x·log(_TINY)
_ORIGIN = 1e-150  # values below this count as zero, where a product of two of them underflows
_MOST_NODES = 300  # in the denominators of one product or sum; the search takes their square
_MOST_POLES = 12  # in a sum that is searched for poles that cancel
# Besides 0, the first arguments at which these are 0, ±1 or ∞. An angle may run over (−π, π) or (0, 2π).
_QUARTER_TURNS = (sp.pi / 2, -sp.pi / 2, sp.pi, 3 * sp.pi / 2)
_ROUND_ARGUMENTS = {
    sp.Pow: (1, -1),
    sp.log: (1,),
    sp.sin: (sp.pi, -sp.pi, 2 * sp.pi),
    sp.cos: _QUARTER_TURNS,
    sp.tan: _QUARTER_TURNS,
}
_Z = sp.Dummy("z", real=True)


@lru_cache(maxsize=2**12)
def with_limits(formula: sp.Basic, symbols: Symbols) -> sp.Basic:
    """`formula`, with each removable singularity filled in. A pole or a jump is left as it is.

    Where one quotient is 0/0 in several of `symbols`, the earliest is taken.
    """
    if not _singular_parts(formula):
        return formula
    formula = rebuilt(formula, [with_limits(part, symbols) for part in formula.args])
    return _mended(formula, symbols)


def _mended(formula: sp.Basic, symbols: Symbols) -> sp.Basic:
    """Like `with_limits`, for the outermost operation alone."""
    if formula.is_Pow and _singular_parts(formula.exp):  # (1 + x)**(1/x) is 1**∞
        base, exponent = formula.args
        logarithm = exponent * sp.log(base)
        mended = _mended(logarithm, symbols)
        return formula if mended == logarithm else Removable(sp.exp(mended), formula, base - 1)
    if not isinstance(formula, sp.Add | sp.Mul):
        return formula
    points = sorted(_candidates(formula), key=lambda point: (*symbols, point.s).index(point.s))
    for rule in (_cancel, _tame_logs, _cancel_if_equal):
        for point in points:
            if (mended := rule(point, formula)) is not None:
                return _mended_elsewhere(formula, _mended(mended, symbols), point, points)
    return _zero_at_origin(formula) if formula.is_Mul else formula


def _mended_elsewhere(typed: sp.Expr, mended: sp.Expr, first: Point, points: list[Point]) -> sp.Expr:
    """sin(πx)/(x − x²) is 0/0 at two points. Each later form holds half the way to the earlier points."""
    centres = [first.centre]
    for point in points:
        if point.s == first.s and point.value(mended) is sp.nan and (near := _cancel(point, typed)):
            mended = Removable(near, mended, *(2 * point.step / (point.centre - other) for other in centres))
            centres.append(point.centre)
    return mended


def _zero_at_origin(product: sp.Expr) -> sp.Expr:
    """S·I/(S + I) is below both S and I where they are positive, so its limit at the origin is 0."""
    for factor in product.args:
        total = 1 / factor
        if total.is_Add and not total.has(-1):
            names = [name for name in product.args if name.is_Symbol and name in _unknowns(total)]
            if len(names) > 1:
                quotient = sp.Mul(factor, *names)
                offsets = [part / _ORIGIN for part in sp.ordered({*names, *total.args})]
                return product / quotient * Removable(0, quotient, *offsets)
    return product


def _singular_parts(formula: sp.Basic) -> Expressions:
    """The reciprocals, logarithms and tangents in a formula."""
    parts = formula.atoms(sp.Pow, sp.log, log1p, sp.tan)
    return [part for part in parts if part.free_symbols and (not part.is_Pow or part.exp.is_negative)]


def _candidates(formula: sp.Expr) -> list[Point]:
    """Where a denominator may vanish: at a zero of its parts or of a sum beside it, or a round argument."""
    singular = _singular_parts(formula)
    nodes = [node for part in singular for node in sp.preorder_traversal(part.args[0])]
    if not 0 < len(nodes) <= _MOST_NODES or (formula.is_Add and len(singular) > _MOST_POLES):
        return []
    beside = islice(sp.ordered(formula.atoms(sp.Add)), _MOST_NODES) if formula.is_Mul else ()
    zeros = {*nodes, *beside, *(1 / part if part.is_Pow else log_argument(part) for part in singular)}
    points: list[Point] = []
    further = round_zeros([*singular, *nodes]).union(*map(_factors_of_squares, zeros))
    for zero in (*sp.ordered(zeros), *sp.ordered(further - zeros)):
        if isinstance(zero, sp.Expr) and not zero.is_Mul:
            shared = (s for s in _unknowns(zero) if sum(part.has(s, 1 / s) for part in formula.args) > 1)
            points += filter(None, (_root(zero, s) for s in sp.ordered(set(shared))))
    return points


def _factors_of_squares(zero: sp.Basic) -> Iterator[sp.Expr]:
    """ω − ω₀ and ω + ω₀, for a resonance such as 1 − (ω/ω₀)²."""
    for s in _unknowns(zero) if zero.is_Add else ():
        if s.is_Pow and s.exp == 2 and (point := _root(zero, s)):
            root = sp.sqrt(point.centre).replace(sp.Abs, sp.Id)
            yield from (s.base - root, s.base + root)


def denominators(*formulas: sp.Expr) -> Expressions:
    """What vanishes at each pole of the formulas."""
    return [
        power.base for power in sp.ordered(sp.Tuple(*formulas).atoms(sp.Pow)) if not power.exp.is_positive
    ]


def round_zeros(parts: Iterable[sp.Basic]) -> set[sp.Expr]:
    """Formulas that vanish where one of these parts has a round argument, such as x − π for sin(x)."""
    return {part.args[0] - u for part in parts for u in _ROUND_ARGUMENTS.get(part.func, ())}


def _unknowns(formula: sp.Expr) -> Iterator[sp.Expr]:
    """What sums and products are made of: symbols, and anything else that is not a number."""
    if isinstance(formula, sp.Add | sp.Mul):
        for part in formula.args:
            yield from _unknowns(part)
    elif not formula.is_number:
        yield formula


def _root(zero: sp.Expr, s: sp.Expr) -> Point | None:
    """The point at which `zero` vanishes, if it is linear in s."""
    line = zero.xreplace({s: _Z})
    if degree(line, [_Z]) != 1:
        return None
    gradient = derivative(line, {_Z: sp.S.One})
    centre = -value_at(line, _Z, sp.S.Zero) / value_at(gradient, _Z, sp.S.Zero)
    return Point(s, centre, times(zero, gradient, -1))


def _cancel(point: Point, formula: sp.Expr) -> sp.Expr | None:
    """Cancel zeros against poles in a product, or poles against each other in a sum."""
    point.offsets = []
    involved, others = sp.sift(formula.args, lambda part: point.value(part) in (0, sp.nan), binary=True)
    if formula.is_Add:
        poles = [term for term in involved if point.value(term) is sp.nan and point.factored(term)[0] < 0]
        involved, others = poles, [term for term in formula.args if term not in poles]
    elif 0 not in map(point.value, involved):  # x/K/(1 + x/K) is ∞/∞ at K = 0, which nobody sets
        return None
    typed = formula.func(*involved)
    return _filled(point, formula.func, typed, typed, others) if len(involved) > 1 else None


def _cancel_if_equal(point: Point, formula: sp.Expr) -> sp.Expr | None:
    """(V − a)/(exp(V − b) − 1) has a limit if a = b. That depends on values, so it is tested on use."""
    powers = [power for part in _singular_parts(formula) for power in part.atoms(sp.exp, expm1)]
    if formula.is_Add or not any(p.has(point.s) and point.value(p.args[0]) == 0 for p in powers):
        return None
    point.offsets, shifted = [], {}
    for factor in formula.args:
        base, exponent = factor.as_base_exp()
        residual = point.value(base)
        if base.is_Add and base.has(point.s) and residual.free_symbols:
            size = sp.sqrt(_TINY + sum(term**2 for term in sp.Add.make_args(residual)))
            point.offsets.append(residual / (ROUNDING * size))
            shifted[factor] = (base - residual) ** exponent
        elif residual == 0:
            shifted[factor] = factor
    others = [factor for factor in formula.args if factor not in shifted]
    return _filled(point, sp.Mul, sp.Mul(*shifted.values()), sp.Mul(*shifted), others)


def _tame_logs(point: Point, formula: sp.Expr) -> sp.Expr | None:
    """A power beats any logarithm, so it is enough to keep the logarithm finite at the point."""
    if formula.is_Add or point.value(formula) is not sp.nan:
        return None
    tamed = {}
    for log in formula.atoms(sp.log, log1p):
        is_polynomial = degree(formula.xreplace({log: _Z}), [_Z]) < sp.oo
        for sign in (1, -1):  # its argument may go to zero or to infinity
            if is_polynomial and point.value(log_argument(log) ** sign) == 0:
                tamed[log] = Removable(sign * sp.log(_TINY), log, times(point.step, sp.Float(_TINY), -1))
    mended = formula.xreplace(tamed)
    limit = point.value(mended)
    limit = limit.xreplace({power: sp.S.Zero for power in limit.atoms(sp.Pow) if power.base == 0})  # 0**h
    return mended if tamed and limit == 0 else None


def _filled(
    point: Point, join: type, singular: sp.Expr, typed: sp.Expr, others: list[sp.Expr]
) -> sp.Expr | None:
    """`typed` with its limit, joined to `others`. Near the point, `typed` is the same as `singular`."""
    if point.value(singular) is not sp.nan:
        return None
    order, regular = point.factored(singular)
    near = point.step**order * regular
    if point.value(near) is sp.nan:
        return None
    return join(Removable(near, typed, *sp.ordered(set(point.offsets))), *others)
