"""The stationary law and the inverse of a larger generator, by state reduction.

This is the Grassmann–Taksar–Heyman algorithm, in formulas. The states are taken out from the last to the
first. Taking out k adds q(i→k)·q(k→j)/Σₗq(k→l) to the rate from i to j, so no rate is ever subtracted.
"""

from collections import defaultdict
from collections.abc import Iterable
from itertools import product

import sympy as sp

from hybridnb._formulas.programs import Steps
from hybridnb._formulas.symbols import Column
from hybridnb._model.equations import Rates

MAX_STATES = 64  # the formulas of a Poisson equation grow as the square of this
_ANY_CHAIN = 32
_MOST_PRODUCTS = _ANY_CHAIN**3 // 3  # what a chain of that size takes if every pair is connected
# A rate from each state to state 0. It is too small to show, but where other rates vanish it gives the limit.
_LEAK = sp.Float(1e-100)


def too_large(states: int) -> ValueError:
    """The refusal of a chain past the limits."""
    return ValueError(
        f"This chain of {states:,} states is too large to average in closed form. The limit is {_ANY_CHAIN} "
        f"states for any chain, and {MAX_STATES} if no switch changes n by more than 12. "
        "There is no limit for independent channels, with rates such as {+1: '(N - n)*a', -1: 'n*b'} and a "
        "drift that is a polynomial in n."
    )


class StateReduction:
    """An irreducible chain. Its rates, and all results, are names in `steps`."""

    def __init__(self, rates: Rates, states: int, steps: Steps) -> None:
        self.steps = steps
        # In the chain on 0, …, k: the mean stay in k, where it leads, and the time in k for a unit in each i.
        self.stay: dict[int, sp.Expr] = {}
        self.exits: dict[int, dict[int, sp.Expr]] = {}
        self.visits: dict[int, dict[int, sp.Expr]] = {}
        self._reduce(rates, states)
        weights = [sp.S.One]
        for k in range(1, states):
            weights.append(self._sum(weights[i] * time for i, time in self.visits[k].items()))
        _, self.stationary = steps.normalised(weights)

    def solve_poisson(self, values: Column) -> Column:
        """The χ with Qᵀχ = ρ·values − values and ρ·χ = 0."""
        totals, times = list(values), [sp.S.One] * len(values)  # each state's own, and those it took over
        excess = {}
        for k, visits in self.visits.items():
            # This is totals[k] − times[k]·(ρ·values), without the terms in ρₖ, which would cancel.
            other_total, other_time = self._weighted(totals[:k]), self._weighted(times[:k])
            excess[k] = totals[k] * other_time - times[k] * other_total
            for (i, time), sums in product(visits.items(), (totals, times)):
                sums[i] = self._sum([sums[i], time * sums[k]])
        chi = [sp.S.Zero]
        for k in reversed(excess):
            onward = (chance * chi[j] for j, chance in self.exits[k].items())
            chi.append(self._sum([self.stay[k] * self.steps.name(excess[k]), *onward]))
        mean = self._weighted(chi)
        return [self.steps.name(value - mean) for value in chi]

    def _reduce(self, rates: Rates, states: int) -> None:
        routes = defaultdict(list, {pair: [rate] for pair, rate in rates.items()})  # the terms of each rate
        name, products = self.steps.name, 0
        for k in range(states - 1, 0, -1):
            routes[k, 0].append(_LEAK)
            out = {j: self._sum(routes[k, j]) for j in range(k) if routes[k, j]}
            stay = self.stay[k] = name(1 / sp.Add(*out.values()))
            into = {i: self._sum(routes[i, k]) for i in range(k) if routes[i, k]}
            self.exits[k] = {j: name(rate * stay) for j, rate in out.items()}
            self.visits[k] = {i: name(rate * stay) for i, rate in into.items()}
            products += len(into) * len(out)
            if products > _MOST_PRODUCTS:
                raise too_large(states)
            for (i, rate), (j, chance) in product(into.items(), self.exits[k].items()):
                routes[i, j].append(rate * chance)

    def _weighted(self, values: Column) -> sp.Expr:
        """Σ ρₙ·valuesₙ over the first states."""
        return self._sum(weight * value for weight, value in zip(self.stationary, values, strict=False))

    def _sum(self, terms: Iterable[sp.Expr]) -> sp.Expr:
        return self.steps.name(sp.Add(*terms))
