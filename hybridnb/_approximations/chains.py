"""The averages behind `qss`, in two ways: mode by mode for independent channels, and for any small chain.

Each class gives the mean ρ·f of a formula, the noise sources whose sum is D, and the drift of order ε.
"""

from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise
from operator import mul

import sympy as sp

from hybridnb._approximations.birth_death import (
    BirthDeathChain,
    binomial_mean,
    choose,
    forward_differences,
    newton_mean,
    weighted,
)
from hybridnb._approximations.forests import MAX_STATES, Forests
from hybridnb._approximations.state_reduction import StateReduction
from hybridnb._formulas.programs import Steps, derivative
from hybridnb._formulas.symbols import TIME, Column, Expressions, Substitution, each_state
from hybridnb._model.equations import Equations, Noise, Rates, Switch, derived_once, independent_noise


class Channels:
    """N independent two-state channels. A two-state chain is the case N = 1.

    ρ is binomial, and Qᵀ has the eigenvalue −k(α + β) on the k-th Krawtchouk polynomial in n.
    """

    def __init__(
        self, equations: Equations, chain: BirthDeathChain, opening: sp.Expr, closing: sp.Expr
    ) -> None:
        self.equations, self.chain, self.opening, self.closing = equations, chain, opening, closing
        self.total = opening + closing
        self.opened, self.shut = opening / self.total, closing / self.total

    def mean(self, formula: sp.Expr) -> sp.Expr:
        return binomial_mean(formula, self.chain, self.shut, self.opened)

    @cached_property
    def modes(self) -> list[list[sp.Expr]]:
        """The coefficient of each mode in the drift of each variable. Mode 0 is the mean."""
        newtons = [forward_differences(formula, self.chain) or [] for formula in self.equations.drift]
        return [list(map(self.mean, self.equations.drift))] + [
            [newton_mean(newton[k:], self.chain.last - k, self.opened) for newton in newtons]
            for k in range(1, max(map(len, newtons)))
        ]

    def variance(self, k: int) -> sp.Expr:
        """The mean square of mode k."""
        return choose(self.chain.last, k) * (self.opened * self.shut) ** k

    def noise(self) -> list[Noise]:
        """Each mode adds its variance times its relaxation time."""
        _, *modes = self.modes
        return _simplified(
            Noise(self.variance(k) / (k * self.total), tuple(mode)) for k, mode in enumerate(modes, start=1)
        )

    def _correction(self, i: int) -> sp.Expr:
        """The drift of order ε in variable i. The modes are orthogonal, so each meets only two of F's."""
        terms = []
        for k, (lower, mode) in enumerate(pairwise(self.modes), start=1):
            chi = mode[i] / (k * self.total)
            along = self.equations.by_variable(mode)
            terms.append(self.variance(k) * derivative(chi, along))
            # Mode k changes with the open fraction, by a multiple of mode k − 1.
            along = self.equations.by_variable(lower)
            along[TIME] = sp.Integer(k == 1)
            opening_slope, closing_slope = derivative(self.opening, along), derivative(self.closing, along)
            gain = self.closing * opening_slope - self.opening * closing_slope
            terms.append(-(self.chain.last - k + 1) * self.variance(k - 1) * chi * gain / self.total**2)
        return sp.Add(*terms)

    def corrections(self) -> Expressions:
        return [self._correction(i) for i, _ in enumerate(self.equations.drift)]


@derived_once
def as_channels(equations: Equations, chain: BirthDeathChain) -> Channels | None:
    """The model as independent channels, or None if it is not that or its formulas are not polynomials."""
    formulas = (chain.up, chain.down, *equations.drift, *(c for c, _ in equations.noise))
    up, down, *others = (forward_differences(formula, chain) for formula in formulas)
    if up is None or down is None or None in others or len(up) > 2 or len(down) > 2:
        return None
    # The rates are straight lines in n that vanish at the ends.
    return Channels(equations, chain, -sp.Add(*up[1:]), sp.Add(*down[1:]))


class AnyChain:
    """Any small irreducible chain."""

    def __init__(self, equations: Equations, rates: Rates, states: int) -> None:
        self.equations, self.rates, self.states = equations, rates, states
        self.steps = Steps()
        named_rates = {pair: self.steps.given(rate) for pair, rate in rates.items()}
        # Forests give the formulas of the textbooks, with no division but the last.
        method = Forests if states <= MAX_STATES else StateReduction
        self.chain = method(named_rates, states, self.steps)

    def mean(self, formula: sp.Expr) -> sp.Expr:
        shared, own = self._named_parts(formula)
        return shared + self.steps.formulas([self._mean(own)])[0]

    @cached_property
    def chi(self) -> list[Column]:
        """χ for each variable, in each state."""
        return [self.chain.solve_poisson(own) for _, own in map(self._named_parts, self.equations.drift)]

    def noise(self) -> list[Noise]:
        """D = ½ Σ ρₘ q(m→n) (χₙ − χₘ)(χₙ − χₘ)ᵀ, which no rounding can make negative."""
        flux: dict[Switch, sp.Expr] = {}
        for (m, n), rate in self.rates.items():
            pair = (min(m, n), max(m, n))
            flux[pair] = flux.get(pair, 0) + self.chain.stationary[m] * self.steps.given(rate)
        sources = (Noise(f / 2, tuple(chi[m] - chi[n] for chi in self.chi)) for (m, n), f in flux.items())
        parts = self.steps.formulas(
            [part for c, direction in _simplified(sources) for part in (c, *direction)]
        )
        width = 1 + len(self.chi)
        return [Noise(parts[k], tuple(parts[k + 1 : k + width])) for k in range(0, len(parts), width)]

    def corrections(self) -> Expressions:
        return self.steps.formulas(list(map(self._correction, self.equations.drift, self.chi)))

    def _correction(self, drift: sp.Expr, chi: Column) -> sp.Expr:
        """Σₙ ρₙ (Fₙ·∇ + ∂ₜ) χₙ for one variable.

        With S for solve_poisson, the derivative of the equations for χ gives ∂χ = S(∂F + ∂Qᵀχ) − ρ·∂QᵀSχ.
        """
        if not any(chi):
            return sp.S.Zero
        chain, given = self.chain, self.steps.given
        twice_solved, terms = chain.solve_poisson(chi), []
        velocities = self.equations.by_variable(self.equations.drift) | {TIME: sp.S.One}
        for variable, velocity in velocities.items():
            along = {variable: sp.S.One}
            slopes = {pair: given(derivative(rate, along)) for pair, rate in self.rates.items()}
            source = self._source(drift, along, self._apply(slopes, chi))
            shared, speeds = self._named_parts(velocity)
            if any(speeds) and any(source):  # the shared speed drops out here, since ρ·S = 0
                change = chain.solve_poisson(list(map(self.steps.name, source)))
                terms.append(self._mean(list(map(mul, speeds, change))))
            mean_speed = given(shared) + self._mean(speeds)
            terms.append(-mean_speed * self._mean(self._apply(slopes, twice_solved)))
        return sp.Add(*terms)

    def _source(self, drift: sp.Expr, along: Substitution, switching: Column) -> Column:
        """∂F + ∂Qᵀχ in each state, given the second term. What all states share does not change χ."""
        _, own = self._parts(drift)
        return [self.steps.given(derivative(f, along)) + q for f, q in zip(own, switching, strict=True)]

    def _mean(self, values: Column) -> sp.Expr:
        """ρ·values, for names in the steps."""
        return self.steps.name(sp.Add(*map(mul, self.chain.stationary, values)))

    def _parts(self, formula: sp.Expr) -> tuple[sp.Expr, Column]:
        """The terms that all states share, and the rest in each state."""
        values = each_state(formula, self.states)
        shared = weighted(values, [sp.S.Zero] * self.states)
        return shared, [value - shared for value in values]

    def _named_parts(self, formula: sp.Expr) -> tuple[sp.Expr, Column]:
        """The same, with the rest as names in the steps."""
        shared, own = self._parts(formula)
        return shared, list(map(self.steps.given, own))

    def _apply(self, rates: Rates, values: Column) -> Column:
        """Qᵀ·values, for the generator with these rates."""
        result = [sp.S.Zero] * self.states
        for (m, n), rate in rates.items():
            result[m] += rate * (values[n] - values[m])
        return result


def _simplified(sources: Iterable[Noise]) -> list[Noise]:
    """The same noise, with a single source if it moves a single variable."""
    live = [source for source in sources if any(entry != 0 for entry in source.direction)]
    moved = {i for source in live for i, entry in enumerate(source.direction) if entry != 0}
    if len(moved) != 1:
        return live
    variances = [[c * entry**2 for entry in direction] for c, direction in live]
    return list(independent_noise(tuple(map(sp.Add, *variances))))
