"""Birth–death chains under binomial weights, with no sum over the states where none is needed."""

import math
from typing import NamedTuple

import sympy as sp
from sympy.functions.combinatorial.numbers import stirling

from hybridnb._formulas.programs import derivative
from hybridnb._formulas.symbols import (
    STATE,
    ByState,
    Expressions,
    by_state,
    degree,
    each_state,
    in_state,
)
from hybridnb._model.systems import Model
from hybridnb._path_integral.spin import binomial_weights

MAX_DEGREE = 8  # of a polynomial in n; the formulas for its mean grow as the square of this
MAX_SUMMED_STATES = 64  # in a mean that is written out state by state; C(63, n) still fits an integer
_ROUNDING = 1e-12  # typed decimals such as 0.1, 0.2 and 0.3 lie on a line to within this share


class BirthDeathChain(NamedTuple):
    """A birth–death chain on 0, …, `last`. Its rates are formulas in n that vanish at its ends."""

    up: sp.Expr
    down: sp.Expr
    last: sp.Expr  # in the parameters, where the formulas hold for any number of states
    states: int


def without_zeros(model: Model, formula: sp.Expr) -> sp.Expr:
    """`formula` without the terms that a parameter of value zero switches off."""
    return formula.xreplace({name: sp.S.Zero for name, value in model._numbers.items() if not value})


def is_zero(model: Model, formula: sp.Expr) -> bool:
    """Whether `formula` plainly vanishes everywhere, at the model's parameter values."""
    return sp.S(formula.xreplace(model._numbers)).is_zero is True


def as_birth_death(model: Model) -> BirthDeathChain | None:
    """The model's chain, or None if it has a step other than ±1."""
    equations, states = model._equations, model.states
    rates = {s.step: s.rate for s in equations.switches if s.rate != 0 and abs(s.step) < states}
    if rates.keys() - {1, -1}:
        return None
    listed = any(formula.has(ByState) for formula in equations.formulas)
    last = sp.Integer(states - 1) if listed else equations.states - 1
    up_and_down = []
    for step, end in ((1, states - 1), (-1, 0)):
        rate = rates.get(step, sp.S.Zero)
        if not is_zero(model, in_state(rate, end)):  # the model drops the step that leaves the chain
            if states <= MAX_SUMMED_STATES:
                rate = by_state([sp.S.Zero if n == end else in_state(rate, n) for n in range(states)])
            else:
                rate = sp.Piecewise((0, sp.Eq(STATE, end)), (rate, True))
            last = sp.Integer(states - 1)
        up_and_down.append(rate)
    up, down = up_and_down
    return BirthDeathChain(up, down, last, states)


def forward_differences(formula: sp.Expr, chain: BirthDeathChain) -> list[sp.Expr] | None:
    """The dₖ of Newton's series, formula = Σₖ dₖ·C(n, k). None if it is not a short polynomial in n.

    They follow from the Taylor coefficients, since nᵐ = Σₖ k!·S(m, k)·C(n, k) with Stirling's numbers S.
    """
    if formula.has(ByState):
        first = in_state(formula, 0)
        slope = in_state(formula, 1) - first
        straight = all(_same(in_state(formula, n), first, n * slope) for n in range(2, chain.states))
        return [first, slope] if straight else None
    if (highest := degree(formula, [STATE])) > MAX_DEGREE:
        return None
    powers = []
    for m in range(int(highest) + 1):
        powers.append(in_state(formula, 0) / math.factorial(m))
        formula = derivative(formula, {STATE: sp.S.One})
    return [
        sp.Add(*(math.factorial(k) * stirling(m, k) * c for m, c in enumerate(powers)))
        for k, _ in enumerate(powers)
    ]


def binomial_mean(formula: sp.Expr, chain: BirthDeathChain, shut: sp.Expr, opened: sp.Expr) -> sp.Expr | None:
    """The mean over n ~ Binomial(last, opened), or None if it takes too long a sum. shut is 1 − opened."""
    newton, last = forward_differences(formula, chain), chain.states - 1
    if newton is None:
        if chain.states > MAX_SUMMED_STATES:
            return None
        return weighted(each_state(formula, chain.states), binomial_weights(shut, opened, last))
    listed = formula.has(ByState)
    top = in_state(formula, last) if listed else formula.xreplace({STATE: chain.last})
    if len(newton) <= 2 and (listed or top == 0):
        return weighted([newton[0], top], [shut, opened])
    return newton_mean(newton, chain.last, opened)


def newton_mean(newton: Expressions, trials: sp.Expr, chance: sp.Expr) -> sp.Expr:
    """The mean of Σₖ newton[k]·C(n, k), which follows from E C(n, k) = C(trials, k)·chanceᵏ."""
    return sp.Add(*(d * choose(trials, k) * chance**k for k, d in enumerate(newton)))


def choose(total: sp.Expr, k: int) -> sp.Expr:
    """C(total, k) as a product."""
    return sp.ff(total, k) / math.factorial(k)


def weighted(values: Expressions, weights: Expressions) -> sp.Expr:
    """Σ weight·value for weights that sum to 1. Terms that all the values share are written once."""
    shared = sp.Add(*set.intersection(*(set(sp.Add.make_args(value)) for value in values)))
    return shared + sp.Add(*(w * (value - shared) for w, value in zip(weights, values, strict=True)))


def _same(total: sp.Expr, *parts: sp.Expr) -> bool:
    """Whether `total` is the sum of `parts`, up to rounding in the numbers that multiply their terms."""
    left, *right = (sp.expand_mul(part).as_coefficients_dict() for part in (total, *parts))
    for term in set(left).union(*right):
        numbers = [-float(left[term]), *(float(part[term]) for part in right)]
        if abs(sum(numbers)) > _ROUNDING * max(map(abs, numbers)):
            return False
    return True
