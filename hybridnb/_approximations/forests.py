"""The stationary law and the inverse of a small generator, by the matrix-forest theorem.

The theorem gives both as sums over spanning forests of products of rates, over one common
denominator. So a rate may vanish in places, and rates may differ by many orders of magnitude,
where elimination would divide by zero or lose its digits.
"""

from collections.abc import Iterator
from functools import cache
from itertools import combinations

import sympy as sp

from hybridnb._formulas.programs import Steps
from hybridnb._formulas.symbols import Column
from hybridnb._model.equations import Rates

MAX_STATES = 6  # the sums run over all subsets of the states
States = frozenset[int]


class Forests:
    """An irreducible chain. Its rates, and all results, are names in `steps`."""

    def __init__(self, rates: Rates, states: int, steps: Steps) -> None:
        self.rates, self.steps, self.everything = rates, steps, frozenset(range(states))
        self.trees, self.branches = cache(self._trees), cache(self._branches)
        weights = [self.trees(self.everything, root) for root in range(states)]
        self.share, self.stationary = steps.normalised(weights)

    def solve_poisson(self, values: Column) -> Column:
        """The χ with Qᵀχ = ρ·values − values and ρ·χ = 0."""
        name = self.steps.name
        terms: list[list[sp.Expr]] = [[] for _ in values]
        for part in _parts(self.everything):
            if not (rest := self.everything - part):
                continue
            (mass, total), (other_mass, other_total) = (self._sums(side, values) for side in (part, rest))
            excess = name(total * other_mass - mass * other_total)
            # This cut adds `excess` on one side. The two shares keep ρ·χ at zero.
            for side, other, sign in ((part, rest, 1), (rest, part, -1)):
                term = name(sign * excess * name(sp.Add(*(self.stationary[n] for n in other))))
                for n in side:
                    terms[n].append(term)
        return [name(name(sp.Add(*parts)) * self.share) for parts in terms]

    def _sums(self, side: States, values: Column) -> tuple[sp.Expr, sp.Expr]:
        """The weight of all trees on `side`, and the same with each multiplied by the value at its root."""
        trees = [(self.trees(side, root), values[root]) for root in sorted(side)]
        name = self.steps.name
        return name(sp.Add(*(w for w, _ in trees))), name(sp.Add(*(w * v for w, v in trees)))

    def _trees(self, part: States, root: int) -> sp.Expr:
        """The total weight of the trees that span `part` and point to `root`."""
        if not (others := part - {root}):
            return sp.S.One
        # Split off the branch that holds the lowest other state.
        terms = [self.branches(branch, root) * self.trees(part - branch, root) for branch in _parts(others)]
        return self.steps.name(sp.Add(*terms))

    def _branches(self, branch: States, root: int) -> sp.Expr:
        """The total weight of the trees that span `branch`, each with one more edge to `root`."""
        ends = [end for end in sorted(branch) if (end, root) in self.rates]
        return self.steps.name(sp.Add(*(self.trees(branch, end) * self.rates[end, root] for end in ends)))


def _parts(whole: States) -> Iterator[States]:
    """The subsets that hold the lowest state."""
    lowest, *others = sorted(whole)
    for size in range(len(whole)):
        for chosen in combinations(others, size):
            yield frozenset([lowest, *chosen])
