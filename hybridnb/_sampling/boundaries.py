"""Boundaries that no true path can cross: the noise vanishes there, and the drift does not point through.

A step's error can cross one. The path is then held on it, and the overshoot is taken out of the next
steps. This is the full truncation scheme, which keeps the mean right. A pole of the drift that
repels is a boundary too, but it cannot hold a path, and so it reflects.
"""

import math
from collections.abc import Container, Iterable, Iterator
from contextlib import suppress
from functools import cache
from itertools import product
from typing import NamedTuple

import sympy as sp

from hybridnb._codegen.formulas import Formulas
from hybridnb._codegen.values import Mask, Real, at_least, at_most, finite, fma, some, total, where
from hybridnb._formulas.differences import value_at
from hybridnb._formulas.limits import denominators, round_zeros
from hybridnb._formulas.symbols import STATE, TIME, ByState, Symbols, degree
from hybridnb._sampling import scales
from hybridnb._sampling.dynamics import Dynamics
from hybridnb._sampling.state import Vector

_BESIDE = 1e-3  # of the way from a pole to the path: there the pole outweighs the rest of the drift
_FELLER = 0.49  # drift·distance over the variance, from ½ on, keeps paths from ever reaching a pole


class _Boundary(NamedTuple):
    """It lies where variable i equals `root`, and bounds the paths from below, from above, or both."""

    i: int
    root: sp.Expr
    below: Mask
    above: Mask


def _zeros(part: sp.Expr, x: sp.Symbol) -> Iterable[sp.Expr]:
    """The school formula for a quadratic cancels as its a tends to 0, and would misplace a boundary."""
    roots = sp.roots(sp.nsimplify(part, rational=True), x)  # SymPy's search among floats may fail
    if len(roots) < 2 or all(root.is_rational_function() for root in roots):
        return roots
    _, part = part.as_independent(x, as_Add=False)  # or each multiple would bring the same roots again
    a, b, c = part.as_poly(x).all_coeffs()
    q = -(b + sp.Piecewise((1, b >= 0), (-1, True)) * sp.sqrt(sp.discriminant(part, x))) / 2
    return c / q, q / a


@cache
def _roots(formula: sp.Basic, x: sp.Symbol, varying: Symbols) -> dict[sp.Expr, sp.Expr]:
    """Values of x at which a part of the formula vanishes, each with that part.

    The part must be quadratic in x alone, or linear in all that varies. The simplest is x itself.
    """
    parts, others = set(sp.preorder_traversal(formula)), {*varying} - {x}
    found: dict[sp.Expr, sp.Expr] = {}
    for part in sp.ordered(parts | round_zeros(parts)):
        plain = isinstance(part, sp.Expr) and part.has(x) and not part.has(sp.Piecewise, STATE, TIME)
        if plain and degree(part, varying) <= (1 if part.has(*others) else 2):
            found |= dict.fromkeys(_zeros(part, x), part)
    return found


class Boundaries:
    """Those of the paths as they are now."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.lanes, self.here = dynamics, dynamics.lanes, dynamics.now()
        self.fixed: list[_Boundary] = []
        self.slanted: list[_Boundary] = []  # as x + y = 1 is, for three alleles
        self._inflows: list = []  # each drift through a boundary that may change, with its allowed range
        noise = sp.Tuple(*dynamics.noise)
        for i in filter(dynamics.sources, dynamics.moving):
            roots = _roots(noise, dynamics.variables[i], dynamics.varying)
            for root, part in roots.items():
                with suppress(TypeError, ValueError):  # SymPy will not compare the values at a pole
                    self._add_if_silent(i, root, part, roots.values())
        self.poles = [pole for i in dynamics.moving for pole in self._poles(i)]
        self.shares: dict[int, dict[int, Real]] = {}
        for i, j in product({boundary.i for boundary in self.fixed + self.slanted}, dynamics.moving):
            if (share := self._share(i, j)) != 0:
                value = self.here(share)
                self.shares.setdefault(j, {})[i] = where(finite(value), value, 0.0)

    def _add_if_silent(self, i: int, root: sp.Expr, part: sp.Expr, solved: Container) -> None:
        """The parts that are `solved` have all their own roots tried, wherever the parameters put them."""
        dynamics, variable = self.dynamics, self.dynamics.variables[i]
        gap = variable - root
        variance = sp.Add(*(c * dynamics.along(v, gap) ** 2 for c, v in dynamics.noise))
        left = variance.xreplace({part: sp.S.Zero}).xreplace({variable: root})
        if left != 0 and not any(0 in choice.options for choice in left.atoms(ByState)):
            left = self._leak(variance, variable) if root == 0 and variance not in solved else sp.S.One
            if left.is_number:
                return
        here, there = self.here, dynamics.moved(self.lanes.x, self.lanes.time, i, self.here(root))
        drift = dynamics.along(dynamics.drift, gap)
        height, speed = here(gap), there(drift)
        on_it, slack = scales.ROUNDING * here.magnitude(gap), scales.ROUNDING * there.magnitude(drift)
        silent = here(left).equals(0.0) & finite(height)  # a parameter may send a root to infinity
        below = silent & (height >= -on_it) & ~(speed < -slack)
        above = silent & (height <= on_it) & ~(speed > slack)
        (self.slanted if root.has(*dynamics.varying) else self.fixed).append(_Boundary(i, root, below, above))
        if (inflow := drift.xreplace({variable: root})).has(*dynamics.varying):
            self._inflows.append((inflow, where(below, -slack, -math.inf), where(above, slack, math.inf)))

    def lapsed(self, at: Formulas) -> Mask:
        """Whether the drift has turned to point through one, as a forcing or another variable may make it."""
        return some((at(inflow) < least) | (at(inflow) > most) for inflow, least, most in self._inflows)

    def _leak(self, variance: sp.Expr, variable: sp.Symbol) -> sp.Expr:
        """The parameters that keep some noise at 0, as an inflow does. They may be set to zero."""
        varying = self.dynamics.varying
        _strength, shape = sp.factor_terms(variance).as_independent(*varying, as_Add=False)
        leak, _ = shape.xreplace({variable: sp.S.Zero}).as_independent(*varying, as_Add=False)
        return leak

    def _poles(self, i: int) -> Iterator[_Boundary]:
        dynamics, here = self.dynamics, self.here
        variable, drift = dynamics.variables[i], dynamics.drift[i]
        for root in _roots(sp.Tuple(*denominators(drift)), variable, dynamics.varying):
            if root.is_real is not False and value_at(drift, variable, root) is sp.nan:
                gap = here(variable - root)
                beside = dynamics.moved(self.lanes.x, self.lanes.time, i, fma(gap, _BESIDE, here(root)))
                variance = scales.variance_rate(dynamics, beside, i)
                repels = beside(drift) * gap * _BESIDE > _FELLER * variance
                yield _Boundary(i, root, repels & (gap > 0.0), repels & (gap < 0.0))

    def _share(self, i: int, j: int) -> sp.Expr:
        """Variable j takes this share of i's noise, and so of its overshoot, to keep a sum conserved."""
        dynamics = self.dynamics
        share = scales.diffusion(dynamics, j, i) / scales.diffusion(dynamics, i, i)
        share = sp.signsimp(sp.factor_terms(share))
        conserved = all(sum(direction) == 0 for _, direction in dynamics.noise)
        return share if conserved or not share.has(STATE, *dynamics.varying) else sp.S.Zero

    def held(self, free: Vector) -> Vector:
        """A free position, kept between the boundaries. In a corner, the fixed ones have the last word."""
        kept = list(free)
        for slanted in ([], *([boundary] for boundary in self.slanted)):
            for i, root, below, above in slanted + self.fixed:
                zero = self.dynamics.at(kept, self.lanes.time)(root)
                lowest, highest = where(below, zero, -math.inf), where(above, zero, math.inf)
                kept[i] = at_most(at_least(kept[i], lowest), highest)
        return kept

    def release(self) -> None:
        """For a run of steps, let the lanes hold the free position, which is x plus its overshoot."""
        for i in self.shares:
            self.lanes[self.lanes.x_rows[i]] += self.lanes.overshoot[i]

    def hold(self, free: Vector) -> Vector:
        """End the run, and remember the overshoot."""
        held = self.held(free)
        kept = list(held)
        for j, shares in self.shares.items():
            kept[j] -= total(share * (free[i] - held[i]) for i, share in shares.items() if i != j)
            self.lanes.overshoot[j] = free[j] - kept[j]
        for i, root, below, above in self.poles:
            past = kept[i] - self.dynamics.at(kept, self.lanes.time)(root)
            kept[i] -= where((below & (past < 0.0)) | (above & (past > 0.0)), 2.0 * past, 0.0)
        return self.held(kept)
