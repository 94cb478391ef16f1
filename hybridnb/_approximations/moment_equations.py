"""The linear equations for the moments of a model in which they close.

By Dynkin's formula d⟨f⟩/dt = ⟨F·∇f + εD:∇∇f + Qᵀf/ε⟩. With constant rates, an affine drift and a quadratic
diffusion, this maps the monomials of each degree in each state to those of no higher degree.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, product
from typing import Any

import mpmath
import numpy as np
import sympy as sp
from scipy.linalg import expm

from hybridnb._approximations.birth_death import MAX_DEGREE, without_zeros
from hybridnb._formulas.programs import derivative
from hybridnb._formulas.symbols import Expressions, Symbols, degree, each_state
from hybridnb._model.evaluation import evaluate, generator
from hybridnb._model.systems import HybridSystem
from hybridnb._validation import Array, warn_accuracy

MAX_EQUATIONS = 600  # a dense matrix exponential of this size takes a fraction of a second
_MOST_EXPANDED = 4  # variables in a polynomial that is multiplied out
_AGREEMENT = 1e-6  # between two runs that round differently; a tenth of the promised accuracy
_ROUGH_AGREEMENT = 3e-4  # the same for a system too large to solve again, where the promise is 0.1%
_OTHER_SCALE, _OTHER_PIECES = 1.3, 3  # for the second run. Neither is a power of 2, which would round alike
_MOST_PRECISE = 40  # equations, which take seconds in multiple precision
_PRECISE = mpmath.mp.clone()
_PRECISE.dps = 120  # digits: enough for the kurtosis of the narrowest law, with stiff switching
_NARROWEST = 1e-20  # of the mean. Floats cannot show a smaller spread, so it counts as none
_NAMES = ("mean", "variance", "skewness", "kurtosis")
Monomial = tuple[int, ...]  # the index of each factor, in order: (0, 0, 1) is x₀²x₁


def monomials(variables: int, order: int) -> list[Monomial]:
    """Every monomial of degree up to `order`."""
    return [m for k in range(order + 1) for m in combinations_with_replacement(range(variables), k)]


@dataclass(frozen=True)
class MomentEquations:
    """A model's chain, and the Taylor coefficients of its drift and diffusion, which are polynomials."""

    model: HybridSystem
    switching: Array
    places: list[tuple[Monomial, Monomial]]  # what to differentiate by, and what to multiply by
    coefficients: Expressions
    is_small: bool  # enough to be solved again in multiple precision

    @classmethod
    def of(cls, model: HybridSystem, order: int) -> "MomentEquations":
        """Check that the equations close, and find their coefficients."""
        equations, size = model._equations, model._dimension
        if (count := model.states * math.comb(size + order, order)) > MAX_EQUATIONS:
            raise ValueError(
                f"The moments up to order {order} of this model obey {count:,} equations, and the limit is "
                f"{MAX_EQUATIONS}. Lower the order, or use simulate."
            )
        if np.isfinite(model._walls).any():
            raise ValueError("The moment equations do not close in a model with walls. Use solve_density.")
        parts: dict[Monomial, sp.Expr] = {(i,): drift for i, drift in enumerate(equations.drift)}
        parts |= {(i, j): model.eps * equations.diffusion[i][j] for i, j in product(range(size), repeat=2)}
        for by, formula in (*(((), jump.rate) for jump in equations.switches), *parts.items()):
            if not _has_degree(model, formula, len(by)):
                wanted = ("constant rates", "a drift that is affine", "a diffusion that is at most quadratic")
                raise ValueError(
                    f"The moment equations close only with {wanted[len(by)]}, "
                    "and this model breaks that rule. Use solve_density or simulate."
                )
        places = [(by, m) for by, formula in parts.items() if formula != 0 for m in monomials(size, len(by))]
        coefficients = [_taylor(without_zeros(model, parts[by]), equations.variables, m) for by, m in places]
        return cls(
            model, generator(model, np.ones(size)) / model.eps, places, coefficients, count <= _MOST_PRECISE
        )

    def standardised(self, x0: Array, weights: Array, t: float, order: int) -> Array:
        """The mean, variance, skewness and kurtosis at time t, with NaN for those above `order`."""
        # Each pass centres and scales the next, so that a narrow law far from zero keeps its digits.
        centre, scale = np.zeros_like(x0), np.ones_like(x0)
        for highest in range(1, min(order, 3)):
            centre, variance, *_ = self._solve(x0, weights, t, highest, centre, scale)
            scale = np.sqrt(np.where(variance > 0, variance, 1))
        result = self._solve(x0, weights, t, order, centre, scale)
        other = self._solve(x0, weights, t, order, centre, _OTHER_SCALE * scale, _OTHER_PIECES)
        agree = _agree(result, other, x0, _AGREEMENT if self.is_small else _ROUGH_AGREEMENT)
        agree[1:] |= ~self._is_random(t)
        doubtful = ~agree[:order].all(axis=1)
        if not doubtful.any():
            return result
        if self.is_small:
            return self._solve_precisely(x0, weights, t, order)
        warn_accuracy(
            f"Rounding spoils the {_NAMES[doubtful.argmax()]}, and any higher moment: the law is very narrow "
            "beside the way that its mean travels, or the rates differ by many decades. Lower the order."
        )
        return result

    def _is_random(self, t: float) -> Array:
        """Whether noise or switching reaches each variable, if only through the others."""
        random = np.zeros(self.model._dimension, bool)
        for _ in random:
            for (by, factor), value in zip(self.places, self._at_origin.T, strict=True):
                driven = len(by) == 2 or np.ptp(value) > 0 or random[list(factor)].any()
                random[by[0]] |= driven and value.any()
        return random & (t > 0)

    @cached_property
    def _at_origin(self) -> Array:
        return evaluate(self.model, self.coefficients, np.zeros(self.model._dimension))

    def _solve(
        self, x0: Array, weights: Array, t: float, order: int, centre: Array, scale: Array, pieces: int = 1
    ) -> Array:
        """The four moments, from those of u = (x − centre)/scale. The time is covered in equal `pieces`."""
        units = [scale[list(factor)].prod() / scale[list(by)].prod() for by, factor in self.places]
        matrix = self._matrix(self.switching, evaluate(self.model, self.coefficients, centre) * units, order)
        with np.errstate(all="ignore"):
            propagator = np.linalg.matrix_power(expm(matrix * t / pieces), pieces)
            raw = _raw_moments(propagator, (x0 - centre) / scale, weights, order)
            if not np.isfinite(raw).all():
                raise ValueError(f"The moments overflow by t = {t:g}. Ask for earlier times.")
            result = _standardise(raw, self._is_random(t))
        result[:2] = centre + scale * result[0], scale**2 * result[1]
        return result

    def _solve_precisely(self, x0: Array, weights: Array, t: float, order: int) -> Array:
        """The same in multiple precision, which needs no centring."""
        precise = np.frompyfunc(_PRECISE.mpf, 1, 1)
        switching = precise(self.switching)
        switching -= np.diag(switching.sum(axis=0))  # conserves probability to all digits
        matrix = self._matrix(switching, precise(self._at_origin), order) * t
        propagator = np.array(_PRECISE.expm(_PRECISE.matrix(matrix.tolist())).tolist())
        return _standardise(_raw_moments(propagator, precise(x0), weights, order), True, _NARROWEST)

    def _matrix(self, switching: Array, values: Array, order: int) -> Array:
        """The generator on (monomial, state), given the value of each coefficient in each state."""
        basis = {m: k for k, m in enumerate(monomials(self.model._dimension, order))}
        matrix, states = np.kron(np.eye(len(basis)), switching), np.arange(self.model.states)
        for (by, factor), value in zip(self.places, values.T, strict=True):
            for monomial, row in basis.items():
                for rest in _without(monomial, by):
                    column = basis[tuple(sorted(rest + factor))]
                    matrix[row * len(states) + states, column * len(states) + states] += value
        return matrix


def _agree(result: Array, other: Array, x0: Array, tolerance: float) -> Array:
    """Whether two runs give the same moments. A variance of zero may be the work of rounding in both."""
    mean, variance, *shape = np.abs(result)
    extent = mean + np.sqrt(np.nan_to_num(variance)) + tolerance * np.abs(x0)
    sizes = np.array([extent, np.where(variance > 0, variance, np.nan), *np.add(shape, 1)])
    return np.abs(result - other) <= tolerance * sizes


def _raw_moments(propagator: Array, x0: Array, weights: Array, order: int) -> Array:
    """The mean of each power of each variable, with shape (powers 0 to order, variables)."""
    basis = monomials(len(x0), order)
    start = np.kron([x0[list(m)].prod() for m in basis], weights)
    moments = (propagator @ start).reshape(len(basis), -1).sum(axis=1)
    return (
        moments.take([[basis.index((i,) * k) for i in range(len(x0))] for k in range(order + 1)]) / moments[0]
    )


def _standardise(raw: Array, is_random: Array | bool, narrowest: float = 0) -> Array:
    """The mean, variance, skewness and kurtosis, as far as the raw moments give them."""
    mean, result = raw[1], np.full((4, raw.shape[1]), np.nan)
    result[0] = mean
    for k in range(2, len(raw)):
        central: Any = sum(math.comb(k, j) * raw[j] * (-mean) ** (k - j) for j in range(k + 1))
        if k == 2:
            spread = is_random & (central > (narrowest * mean) ** 2)
            result[1] = variance = np.where(spread, central, 0)
        else:
            result[k - 1, spread] = central[spread] / variance[spread] ** (k / 2)
    return result


def _has_degree(model: HybridSystem, formula: sp.Expr, most: int) -> bool:
    """Whether `formula` is a polynomial of degree `most` or less, once its higher terms have cancelled."""
    formula, variables = without_zeros(model, formula), model._equations.variables
    if (written := degree(formula, variables)) <= most:
        return True
    if written > MAX_DEGREE or len(formula.free_symbols & set(variables)) > _MOST_EXPANDED:
        return False
    numbers = model._numbers | {number: number for number in formula.atoms(sp.Float)}
    formula = formula.xreplace({key: sp.Rational(repr(float(value))) for key, value in numbers.items()})
    return all(degree(own.expand(), variables) <= most for own in each_state(formula, model.states))


def _taylor(formula: sp.Expr, variables: Symbols, monomial: Monomial) -> sp.Expr:
    for i in monomial:
        formula = derivative(formula, {variables[i]: sp.S.One})
    return formula / math.prod(map(math.factorial, Counter(monomial).values()))


def _without(monomial: Monomial, by: Monomial) -> Iterator[Monomial]:
    """The terms of the monomial's derivative, by the product rule."""
    if not by:
        yield monomial
        return
    for position, variable in enumerate(monomial):
        if variable == by[0]:
            yield from _without(monomial[:position] + monomial[position + 1 :], by[1:])
