"""When a noisy path first meets a target between the ends of a step, where it is a Brownian bridge.

With gaps a and b to the edge at its ends, and variance v, a bridge touches it with chance e^(−2ab/v).
"""

import math
from functools import reduce

import sympy as sp

from hybridnb._codegen.formulas import Formulas
from hybridnb._codegen.intervals import Interval, hull
from hybridnb._codegen.streams import Stream
from hybridnb._codegen.values import Real, at_least, at_most, finite, fma, sqrt, total, where
from hybridnb._formulas.symbols import EPS
from hybridnb._sampling import scales
from hybridnb._sampling.dynamics import Dynamics
from hybridnb._sampling.schemes import Step
from hybridnb._sampling.state import HIT, Vector

_PROJECTIONS = 3  # Newton steps onto the edge. One is exact for a plane, and the edge is nearly that
_NUDGE = 1e-4  # of a step's noise, for the slope in a Newton step
_INSIDE = 1e-14  # of the terms of an inequality: so far past its edge, rounding cannot undo it


class _Bridge:
    """One step of the paths, before any wall pushes back."""

    def __init__(self, dynamics: Dynamics, step: Step, end: Vector) -> None:
        self.dynamics, self.step, self.end = dynamics, step, end
        self.first, self.last = dynamics.at(step.x, step.time), dynamics.at(end, step.later)
        middle = Formulas(dynamics.lanes, step.middle.given)  # afresh, since this is inside a branch
        self.kicks = []  # one standard deviation of each source of noise, by the variables that it moves
        for coefficient, direction in dynamics.noise:
            size = sqrt(at_least(middle(coefficient), 0.0) * 2.0 * middle(EPS) * step.span)
            self.kicks.append({i: size * middle(part) for i, part in enumerate(direction) if part != 0})
        self.crossings: dict[sp.Rel, Real] = {}

    def first_true(self, condition: sp.Basic) -> Real:
        """How far through the step the condition first holds, or infinity. Inequalities draw apart."""
        if isinstance(condition, sp.And | sp.Or):
            join = at_least if isinstance(condition, sp.And) else at_most
            return reduce(join, map(self.first_true, condition.args))
        when, random = Real(math.inf), self.dynamics.lanes.random
        if isinstance(condition, sp.Rel):
            gap = condition.lhs - condition.rhs
            before, after = self.first(gap), self.last(gap)
            variance, _ = self._spread(gap, self.step.x, self.step.time)
            touched = before * after < 0.5 * variance * random.exponential()
            moment = _hitting_fraction(abs(before), abs(after), variance, random)
            when = self.crossings[condition] = where(
                touched | self.last.truth(condition).surely, moment, when
            )
        return where(self.first.truth(condition).surely, 0.0, when)

    def point(self, fraction: Real, time: Real) -> Vector:
        """Where a path crosses, on average: from the chord, along the noise to the edge."""
        x = [fma(fraction, last - first, first) for first, last in zip(self.step.x, self.end, strict=True)]
        for relation, moment in [*self.crossings.items()] * _PROJECTIONS:
            gap, here = relation.lhs - relation.rhs, self.dynamics.at(x, time)
            margin = _INSIDE * (here.magnitude(gap) + abs(self.first(gap)))
            variance, covariances = self._spread(gap, x, time, _NUDGE)
            multiplier = (where(self.first(gap) > 0.0, -margin, margin) - here(gap)) / variance
            crosses = moment.equals(fraction) & finite(multiplier)
            x = [where(crosses, fma(multiplier, c, old), old) for c, old in zip(covariances, x, strict=True)]
        return x

    def _spread(self, gap: sp.Expr, x: Vector, time: Real, share: float = 1.0) -> tuple[Real, Vector]:
        """The variance that the step's noise gives a formula, and its covariance with each variable."""
        dynamics, changes = self.dynamics, []
        for kick in self.kicks:
            if gap.has(*(dynamics.variables[i] for i in kick)):
                kicked = [fma(kick[i], share, value) if i in kick else value for i, value in enumerate(x)]
                change = dynamics.at(kicked, time)(gap) - dynamics.at(x, time)(gap)
                changes.append((change * (1 / share), kick))
        variance = at_least(0.0, total(change * change for change, _ in changes))
        return variance, [total(c * kick[i] for c, kick in changes if i in kick) for i in range(len(x))]


def stop_at_target(dynamics: Dynamics, step: Step, end: Vector) -> None:
    """Take each path that met the target during its step back to that time and place."""
    assert dynamics.target is not None
    lanes, period = dynamics.lanes, Interval(step.time, step.later)
    # The free path goes through walls, but a target behind one cannot be reached.
    reach = scales.reach(dynamics, step.middle, step.span, scales.UTMOST)
    sides = [hull(a, b) + Interval(-r, r) for a, b, r in zip(step.x, end, reach, strict=True)]
    with lanes.only(dynamics.at(dynamics.inside(sides), period).truth(dynamics.target).maybe):
        bridge = _Bridge(dynamics, step, end)
        fraction = bridge.first_true(dynamics.target.to_nnf(simplify=False))
        with lanes.only(fraction <= 1.0):
            lanes.status, lanes.time = HIT, at_most(fma(fraction, step.span, step.time), step.later)
            lanes.x = dynamics.inside(bridge.point(fraction, lanes.time))


def _hitting_fraction(before: Real, after: Real, variance: Real, random: Stream) -> Real:
    """Given that a bridge touches zero, it does so at s/(1 + s) with s inverse Gaussian.

    This is the method of Michael, Schucany and Haas, in a form that holds at zero variance.
    """
    normal = random.normal()
    y = 0.5 * normal * normal * variance / before
    root = after + y + sqrt(y * fma(after, 2.0, y))
    early = random.uniform() * (root + after) <= root
    fraction = before / (before + where(early, root, after * after / root))
    return where(fraction > 0.0, fraction, 0.0)
