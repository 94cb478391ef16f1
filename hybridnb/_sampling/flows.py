"""The flow between jumps: in closed form where there is one, and otherwise with error control."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.integrate import RK45

from hybridnb._codegen.elementary import SMALL_EXPONENT, exp, small_exprel
from hybridnb._codegen.formulas import Formulas
from hybridnb._codegen.intervals import Box, Interval, Span, choose, high, hull, low, width
from hybridnb._codegen.roughness import rough
from hybridnb._codegen.values import (
    Mask,
    Real,
    at_least,
    at_most,
    finite,
    fma,
    greatest,
    sqrt,
    where,
    where_rarely,
)
from hybridnb._sampling.dynamics import Dynamics
from hybridnb._sampling.scales import ROUNDING, running_range
from hybridnb._sampling.state import Vector

_SPACING, _TINY = 2.0**-52, 1e-300  # of doubles: relative, and the least that is safe to divide by
_MOST_GROWTH, _AIMED_GROWTH = 1.7, 1.5  # bt in one window. The box holds up to 1.79

_TOLERANCE = 1e-10  # relative, in one step
_LEAST_RANGE = 1e-5  # of a variable's size: with the tolerance, this is the spacing of floats there
_FAR_BELOW = 1e-34  # of its drivers' size: no variable this small can have mattered yet
_KINK_ALLOWANCE = 1e3  # tolerances. A step over a kink converges, if at a lower order
_SAFETY, _LEAST_FACTOR = 0.8, 0.2  # the usual ones, for the next step's length
_RETREAT = 0.25  # of a window that may hide a pulse
_ZERO_WEIGHT = 1e-12  # in a tableau, this is a zero with a rounding error


class StepEstimate(NamedTuple):
    """What a flow makes of the window that it was given."""

    accurate: Mask
    nonsmooth: Mask  # there is a step or a pulse in it
    diverges: list[Mask]  # for each variable: no window, however short, will do
    next_window: Real


class ClosedForm:
    """Each variable follows x′ = a + bx, so x(t) = x + (a + bx)(eᵇᵗ − 1)/b."""

    def __init__(self, dynamics: Dynamics, window: Real) -> None:
        self.dynamics, self.window, self.start = dynamics, window, dynamics.lanes.x
        here = dynamics.now()
        self.moving = {}
        for i, x in dynamics.moving.items():
            a, slopes = dynamics.linear_drift[i]  # type: ignore[misc]
            self.moving[i] = here(dynamics.drift[i]), here(a), here(slopes[x]) if slopes else None

    def after(self, span: Real) -> Vector:
        end = list(self.start)
        for i, (speed, a, b) in self.moving.items():
            x = end[i]
            end[i] = fma(speed, span, x) if b is None else self._relaxed(x, speed, a, b, span)
        return self.dynamics.inside(end)

    def _relaxed(self, x: Real, speed: Real, a: Real, b: Real, span: Real) -> Real:
        """One form keeps its digits as b → 0, and another as x nears its goal −a/b."""
        exponent = b * span

        def from_goal() -> Real:
            goal, decay = -a * (1.0 / b), exp(exponent)
            gap = x - goal
            if self.dynamics.target is not None:  # rounding must not land on a goal that is only a limit
                least_gap = fma(abs(goal), _SPACING, _TINY)
                decay = at_least(decay, at_most(least_gap / abs(gap), 1.0))
            return where(speed.equals(0.0), x, fma(gap, decay, goal))

        from_start = fma(speed * span, small_exprel(exponent), x)
        return where_rarely(abs(exponent) > SMALL_EXPONENT, from_goal, from_start)

    def box(self) -> Box:
        """It takes no exponential: (eᶻ − 1)/z is below 1 and 1/|z| for z < 0, and below 1 + z up to 1.7."""
        box: Box = list(self.start)
        for i, (speed, _, b) in self.moving.items():
            span, start = self.window, self.start[i]
            if b is not None:
                span = where(b < 0.0, at_most(span, -(1.0 / b)), span * fma(b, span, 1.0))
            end = fma(speed, span, start)
            box[i] = Interval(at_most(end, start), at_least(end, start))
        return self.dynamics.inside(box)

    def estimate_error(self, box: Formulas, brief: Mask) -> StepEstimate:
        """There is none, but the box holds only for so many growth times."""
        growth_time = Real(math.inf)
        for speed, _, b in self.moving.values():
            if b is not None:
                grows = (b > 0.0) & (abs(speed) > 0.0)
                growth_time = where(grows, at_most(growth_time, 1.0 / b), growth_time)
        holds = self.window <= _MOST_GROWTH * growth_time
        return StepEstimate(holds, Mask(False), [], _AIMED_GROWTH * growth_time)


class RungeKutta:
    """One step of the Dormand–Prince 5(4) pair, with SciPy's tableau and dense output.

    That output is a quartic, which lies within the hull of its five Bézier points.
    """

    def __init__(self, dynamics: Dynamics, window: Real) -> None:
        self.dynamics, self.window, self.start = dynamics, window, dynamics.lanes.x
        self.here = dynamics.now()
        self.stages = [self._velocity(self.here)[0]]
        for fraction, weights in zip([*RK45.C[1:], 1.0], [*RK45.A[1:], RK45.B], strict=True):
            point, changes = list(self.start), self._combined(weights)
            for i in dynamics.moving:
                point[i] += changes[i]
            there = dynamics.at(dynamics.inside(point), dynamics.time_after(window * float(fraction)))
            self.stages.append(self._velocity(there)[0])
        to_bezier = np.array([[math.comb(k, j) / math.comb(4, j) for j in (1, 2, 3, 4)] for k in (1, 2, 3)])
        control_points = map(self._combined, [*to_bezier @ RK45.P.T, RK45.B])
        self.offsets: list[Sequence[Real]] = list(zip(*control_points, strict=True))

    def _moved(self, move: Callable[[Sequence[Real]], Span]) -> list:
        """The start, with each moving variable shifted by a function of its control points."""
        x: Box = list(self.start)
        for i in self.dynamics.moving:
            x[i] += move(self.offsets[i])
        return self.dynamics.inside(x)

    def after(self, span: Real) -> Vector:
        s = span / self.window
        r = 1.0 - s
        bernstein = [4.0 * s * r * r * r, 6.0 * s * s * r * r, 4.0 * s * s * s * r, s * s * s * s]
        return self._moved(lambda offsets: _dot(bernstein, offsets))

    def box(self) -> Box:
        return self._moved(lambda offsets: hull(Real(0.0), *offsets))

    def estimate_error(self, box: Formulas, brief: Mask) -> StepEstimate:
        """By the embedded pair, and by intervals for what may lie between its stages."""
        speeds, meets_wall = self._velocity(box)
        ratios, resolved, diverges, nonsmooth = [], Mask(True), [], Mask(False)
        parts = (
            self.dynamics.drift,
            self._combined(RK45.E),
            self._tolerances(),
            map(width, speeds),
            meets_wall,
        )
        for drift, error, tolerance, spread, at_wall in zip(*parts, strict=True):
            ratio = abs(error) / tolerance if drift != 0 else Real(0.0)
            uneven, unseen = rough(box, drift, kinks=False) | at_wall, self.window * spread
            # The error estimate sees a kink, and a path may run along one. It is only a tent that can hide.
            no_tent = ~rough(box, drift) | (unseen <= _KINK_ALLOWANCE * tolerance)
            # A denominator's zero may be a removable one, which a brief step passes with a small error.
            unbounded = ~finite(spread) & (not self.dynamics.is_polynomial(drift))
            resolved &= where(uneven, unseen <= tolerance, no_tent) | (unbounded & brief)
            nonsmooth |= uneven
            ratios.append(ratio)
            diverges.append(unbounded & ~(ratio <= _KINK_ALLOWANCE))
        error_ratio = greatest(*ratios)
        factor = at_least(_LEAST_FACTOR, _SAFETY / sqrt(sqrt(error_ratio)))
        factor = where(resolved, factor, at_most(factor, _RETREAT))
        return StepEstimate((error_ratio <= 1.0) & resolved, nonsmooth, diverges, self.window * factor)

    def _tolerances(self) -> Vector:
        """Relative to a variable's size, or far from zero to its range so far."""
        dynamics = self.dynamics
        moves = [abs(offsets[-1]) for offsets in self.offsets]
        sizes = [abs(x) + move for x, move in zip(self.start, moves, strict=True)]
        ranges = running_range(dynamics, self.start, dynamics.lanes.time.equals(0.0))
        parts = dynamics.drift, moves, sizes, ranges, self._least_tolerances(sizes)
        tolerances = []
        for drift, move, size, covered, least in zip(*parts, strict=True):
            rounding = fma(self.window * ROUNDING, self.here.magnitude(drift), least)
            scale = at_most(size, fma(size, _LEAST_RANGE, covered + move))
            tolerances.append(fma(scale, _TOLERANCE, rounding))
        return tolerances

    def _least_tolerances(self, sizes: Vector) -> Vector:
        """Down a chain that starts from zero, variable k grows as tᵏ, and no step gets its first digits.

        So each is let off until it has risen from far below the variables that drive it.
        """
        lanes, tolerances = self.dynamics.lanes, []
        drivers = [tuple(np.flatnonzero(row)) for row in self.dynamics.drives]
        floors = {
            group: reduce(at_least, (sizes[j] for j in group)) * _FAR_BELOW
            for group in dict.fromkeys(drivers)
        }
        for i, floor in enumerate(map(floors.__getitem__, drivers)):
            visible = where(lanes.time > 0.0, floor / _TOLERANCE, 0.0)
            lanes.risen[i] = risen = where(abs(self.start[i]) > visible, 1.0, lanes.risen[i])
            tolerances.append(where(risen > 0.0, _TINY, floor + _TINY))
        return tolerances

    def _combined(self, weights: Sequence[float]) -> Vector:
        """window·Σ weight·stage, for each variable."""
        pairs = zip(map(float, weights), self.stages, strict=False)
        factors, stages = zip(*(pair for pair in pairs if abs(pair[0]) > _ZERO_WEIGHT), strict=True)
        return [self.window * _dot(factors, speeds) for speeds in zip(*stages, strict=True)]

    def _velocity(self, at: Formulas) -> tuple[list, list[Mask]]:
        """The drift, or zero where it presses on a wall; and whether a box holds some of each."""
        speeds, mixed = [], []
        for i, (variable, drift) in enumerate(zip(self.dynamics.variables, self.dynamics.drift, strict=True)):
            speed, partly = at(drift), Mask(False)
            for side, wall in self.dynamics.walls(i).items():
                beyond, outward = (at(variable) + -wall) * Real(side), speed * Real(side)
                surely, maybe = ((end(beyond) >= 0.0) & (end(outward) > 0.0) for end in (low, high))
                if isinstance(beyond, Interval):
                    speed = choose(maybe, hull(speed, Real(0.0)), speed)
                speed = choose(surely, Real(0.0), speed)
                partly |= maybe & ~surely
            speeds.append(speed)
            mixed.append(partly)
        return speeds, mixed


def _dot(factors: Sequence[Real | float], values: Sequence[Real]) -> Real:
    (factor, value), *rest = zip(factors, values, strict=True)
    result = value * factor
    for factor, value in rest:
        result = fma(factor, value, result)
    return result
