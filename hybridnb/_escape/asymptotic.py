"""The weak-noise escape time with its prefactor: Kramers' formula, from the WKB approximation.

Near a well s the density is k(x)·R(x)·exp(−Φ(x)/ε), with R the eigenvector (5.1a) at p = Φ′. Near a
barrier top u the process is a diffusion. Matching the two gives

    T = 2π/F̄′(u) · √(|Φ″(u)|/Φ″(s)) · k(s)/k(u) · exp([Φ(u) − Φ(s)]/ε).

That is the product of the well's mass, √(2π/Φ″(s))·k(s)·exp(−Φ(s)/ε), and the top's resistance. With several
wells, paths hop between them as in a birth–death chain, whose Green's function gives the time.

Formulas that hold eps keep its value, which accounts for the drift correction of `qss`.
"""

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import logsumexp

from hybridnb._accuracy import converged
from hybridnb._escape.backward import backward_time, exp_or_inf
from hybridnb._escape.covering import covering_scheme
from hybridnb._escape.line import Line
from hybridnb._escape.region import find_ends
from hybridnb._formulas.symbols import STATE
from hybridnb._large_deviations import perron
from hybridnb._large_deviations.fixed_points import mean_drift
from hybridnb._large_deviations.matrix import check_model, coefficients, rate_band
from hybridnb._large_deviations.quasipotential import action_between, escape_momentum
from hybridnb._midpoints import midpoints
from hybridnb._model.evaluation import diffusion
from hybridnb._model.systems import HybridSystem
from hybridnb._search import interior, rounding_margin, scan, zeros
from hybridnb._validation import Array, warn_accuracy

_ON_TARGET = 1e-9  # of the way to the target: a fixed point this near to it, or to another, is the same
_STENCIL = 1e-5 * np.array([-2, -1, 1, 2])  # of the distance between fixed points: about ∛(rounding)
_PARABOLIC = 0.05  # slopes on the stencil that differ by more than this share belong to no simple zero
_NODES = (16, 32, 64, 128, 256, 512)  # Chebyshev nodes, of which a smooth model needs only the first few
_PREFACTOR_ACCURACY = 1e-2  # in log k: far below the formula's own error
_IMPASSABLE = 1e9  # stands for an infinite climb, so that heights can still be subtracted
_NO_BARRIER = "no barrier's top (an unstable fixed point) lies between x0 and the target"
_ACCURACY = 0.25  # textbook models are still 20% off at barriers of 1 to 3 times ε, where people use it
_POPULATION_FACTOR = 3.5  # what is allowed instead for a population of channels: see `_check`
_COARSEST = 50  # the backward equation's cost goes as states³·(barrier/ε + this)
_CHEAP, _COSTLY = 2e6, 2e8  # at these costs it takes about as long as the formula, and ten times as long
_LOW_BARRIER = 0.5  # in units of ε. Below it, the top and the well are not apart at all


class _Course(NamedTuple):
    """The interval that paths explore. The target is at `goal`, and perhaps at `rear` too."""

    rear: float
    goal: float
    two_sided: bool


class _Formula(NamedTuple):
    """Kramers' formula, and the measures of its range."""

    log_time: float
    barrier: float  # the highest rise in Φ/ε from a well
    amplitude: float  # the range of log k
    near_top: bool  # whether x0 or the target lies within a barrier's own width, √(ε/|Φ″|), of its top


def asymptotic_time(line: Line, weights: Array) -> float:
    """Kramers' formula, with a warning outside its range."""
    if line.target.has(STATE):
        raise _does_not_apply("the target depends on n")
    if line.in_target(np.array([line.x0])).all():
        return 0.0
    if not (course := _course(line, weights)):
        return math.inf
    formula = _kramers(line, course)
    time = exp_or_inf(formula.log_time)
    if time < math.inf:
        _check(line, weights, time, formula)
    return time


def _does_not_apply(reason: str) -> ValueError:
    return ValueError(f"The asymptotic formula does not apply, since {reason}. Use method='backward'.")


def _check(line: Line, weights: Array, time: float, formula: _Formula) -> None:
    """Warn if the formula misses the backward equation or, if that is costly, has a large next order."""
    in_range = formula.barrier > _LOW_BARRIER and not formula.near_top
    # In log T = Φ/ε − log k + …, each term is smaller than the last by about the same factor.
    next_order = (1 + formula.amplitude**2) / formula.barrier / 2
    accurate, finding = in_range and next_order < _ACCURACY, "may be far off"
    # That is pessimistic, so it is worth more work to avoid a needless warning.
    if line.model.states**3 * (formula.barrier + _COARSEST) < (_CHEAP if accurate else _COSTLY):
        exact = backward_time(line, weights, _ACCURACY)
        accurate = abs(time / exact - 1) <= _ACCURACY
        finding = f"gives {time:.3g}, and the backward equation {exact:.3g}"
        # The error grows with the number of channels, and a sweep of that number is after the exponent.
        if in_range and line.model._equations.states.free_symbols:
            accurate = 1 / _POPULATION_FACTOR < time / exact < _POPULATION_FACTOR
    if not accurate:
        cause = f"the noise is not weak enough (the barrier is {formula.barrier:.2g} times eps)"
        if formula.near_top and formula.barrier > _LOW_BARRIER:
            cause = "x0 or the target lies within the barrier's own width of its top"
        warn_accuracy(f"The asymptotic formula {finding}: {cause}. Use method='backward'.")


def _course(line: Line, weights: Array) -> _Course | None:
    """None if the mean time is infinite."""
    ends = find_ends(line)
    left, right = (
        end.kind in ("closed", "trap", "singular")
        and line.in_target(end.x + np.array([0, outward * rounding_margin(end.x)])).any()
        for end, outward in zip(ends, (-1, 1), strict=True)
    )
    if not (left or right):
        return None
    rear, goal = ends if right else reversed(ends)
    if goal.x == line.x0:
        raise _does_not_apply("x0 is on the target's edge")
    if (left and right) or rear.kind in ("closed", "limit"):
        return _Course(rear.x, goal.x, bool(left and right))
    if scheme := covering_scheme(line, ends, weights):
        return _Course(scheme.mesh.nodes[0 if right else -1], goal.x, False)
    return None


def _fixed_points(line: Line, course: _Course) -> Array:
    """The zeros of the mean drift from the rear to the goal. They are wells and tops in turn."""
    rear, goal, two_sided = course
    model, direction = line.model, 1 if goal > rear else -1

    def advance(x: Array) -> Array:
        return direction * mean_drift(model, x[:, None])

    check_model(model, np.linspace(rear, goal, 9)[1:-1], "The asymptotic formula")
    low, high = sorted((rear, goal))
    margin = _ON_TARGET * abs(goal - line.x0)
    x = scan(low, high, line.x0, rear, goal, even=1001)
    points = zeros(advance, interior(x, low, high))[::direction]
    points = points[np.abs(np.diff(points, prepend=np.inf)) > margin]  # rounding can split a zero in two
    for level in (rear, goal) if two_sided else (goal,):
        points = points[np.abs(points - level) > margin]
    stops = np.array([rear, *points, goal])
    flow = np.sign(advance(midpoints(stops))).ravel()
    turns = np.diff(flow) / 2  # +1 at a top, −1 at a well
    if not (two_sided | (direction * (points - line.x0) > 0))[turns == 1].any():
        raise _does_not_apply(_NO_BARRIER)
    if flow[0] < 0 and not two_sided:
        raise _does_not_apply(
            f"the mean flow runs into the edge at {rear:g}, and not into a stable fixed point"
        )
    if (np.abs(turns) < 1).any():
        raise _does_not_apply("a fixed point is neither stable nor unstable")
    return points


def _kramers(line: Line, course: _Course) -> _Formula:
    model, points = line.model, _fixed_points(line, course)
    stops = np.array([course.rear, *points, course.goal])
    gaps = np.abs(np.diff(stops))
    growth, curvature = _slopes(model, points, np.minimum(gaps[:-1], gaps[1:]))
    is_top = growth > 0
    rises = [_rise(model, *pair) for pair in pairwise(points)]
    heights = np.cumsum([0, *rises])
    log_k = np.cumsum([0, *map(partial(_amplitude, model), points, points[1:], rises)])

    # A path that comes down to an end is gone. One that must climb to it meets a last resistance.
    end_heights = [
        -math.inf if is_top[i] else heights[i] + _rise(model, points[i], stops[i]) if is_exit else math.inf
        for i, is_exit in ((0, course.two_sided), (-1, True))
    ]
    behind = (stops < line.x0) == (course.rear < course.goal)
    behind[0] = True
    limits = _negligible_ends(is_top, heights, end_heights, behind)

    log_width = np.log(2 * math.pi / np.abs(curvature)) / 2
    log_mass = log_k - heights + log_width
    log_resistance = heights - log_k + log_width + np.log(np.abs(curvature / growth))
    return _Formula(
        log_time=_log_hopping_time(is_top, log_mass, log_resistance, limits, behind),
        barrier=np.ptp(heights),
        amplitude=np.ptp(log_k),
        near_top=_near_a_top(line, course, points[is_top], curvature[is_top]),
    )


def _near_a_top(line: Line, course: _Course, tops: Array, curvature: Array) -> bool:
    distances = np.subtract.outer([line.x0, course.rear, course.goal], tops)
    return bool((distances**2 * np.abs(curvature) < line.model.eps).any())


def _negligible_ends(is_top: Array, heights: Array, end_heights: list[float], behind: Array) -> list[float]:
    """The log resistance, +∞ or −∞, that stands for the climb to each end without changing the exponent."""
    exponent = partial(_log_hopping_time, is_top, -heights, heights, behind=behind)
    highest = max(*end_heights, heights.max())
    limits = [math.inf if height == highest else -math.inf for height in end_heights]
    if not math.isfinite(full := exponent(end_heights)):
        raise _does_not_apply(_NO_BARRIER)
    if not abs(exponent(limits) - full) < math.log(2):
        raise _does_not_apply("the last climb, to the target itself, is harder than any barrier")
    return limits


def _log_hopping_time(
    is_top: Array, mass: Array, resistance: Array, ends: list[float], behind: Array
) -> float:
    """log Σ mass·G over the wells, from logarithms. `behind` marks the ends and fixed points behind x0.

    Green's function is G = (resistance behind both x0 and the well)·(resistance ahead of both)/(total).
    """
    rear, goal = ends
    series = np.array([rear, *np.where(is_top, resistance, -np.inf), goal])
    to_rear = np.minimum(np.logaddexp.accumulate(series), logsumexp(series[behind]))
    to_goal = np.minimum(np.logaddexp.accumulate(series[::-1])[::-1], logsumexp(series[~behind]))
    smaller, larger = np.sort([to_rear, to_goal], axis=0)[:, 1:-1]
    share = 0 if math.inf in ends else larger - logsumexp(series)
    return float(logsumexp((mass + smaller + share)[~is_top]))


def _slopes(model: HybridSystem, points: Array, room: Array) -> Array:
    """F̄′ and Φ″ at fixed points, each of which has `room` to its neighbours."""
    step = np.outer(room, _STENCIL)
    x = points[:, None] + step
    slopes = np.array([mean_drift(model, x[..., None])[..., 0], escape_momentum(model, x)]) / step
    if not (np.ptp(slopes, axis=-1) < _PARABOLIC * np.abs(slopes).min(axis=-1)).all():
        raise _does_not_apply("Φ is not a parabola at every fixed point")
    return slopes[..., 1:3].mean(axis=-1)


def _rise(model: HybridSystem, start: float, end: float) -> float:
    """The change in Φ/ε."""
    rise = action_between(model, np.array([start, end])).sum() / model.eps
    return float(np.clip(rise, -_IMPASSABLE, _IMPASSABLE))


def _amplitude(model: HybridSystem, start: float, end: float, rise: float) -> float:
    """The change in log k from one fixed point to the next."""
    if abs(rise) == _IMPASSABLE:
        return 0
    return converged(
        (_log_amplitude(model, start, end, nodes) for nodes in _NODES),
        lambda coarse, fine: abs(fine - coarse),
        _PREFACTOR_ACCURACY,
        what="The prefactor",
        advice=f"The formulas are not smooth between {start:.4g} and {end:.4g}. Use method='backward'.",
    )


def _log_amplitude(model: HybridSystem, start: float, end: float, nodes: int) -> float:
    """The change in log k, from the transport equation of the WKB expansion, by Chebyshev collocation.

    With Vₙ = Fₙ + 2pDₙ, the next order can be solved only if Σₙ R̄ₙ[(VₙRₙk)′ − p′DₙRₙk] = 0. This is 0/0
    at the fixed points, which Chebyshev nodes avoid.
    """
    unit = chebyshev.chebpts1(nodes)
    x = np.interp(unit, [-1, 1], [start, end])[:, None]
    p = escape_momentum(model, x)
    tilt, velocity = coefficients(model, x, p)
    band = rate_band(model, x)
    log_right, log_left = perron.log_eigenvectors(band, tilt, perron.eigenvalue(band, tilt))
    psi, velocity, noise = np.exp(log_right + log_left).T, velocity[..., 0], diffusion(model, x)[..., 0, 0]

    fit = np.linalg.inv(chebyshev.chebvander(unit, nodes - 1))  # from values to coefficients
    differentiate = chebyshev.chebvander(unit, nodes - 2) @ chebyshev.chebder(fit)
    spreading = (
        differentiate @ velocity + velocity * (differentiate @ log_right.T) - differentiate @ p * noise
    )
    slope = -np.vecdot(psi, spreading) / np.vecdot(psi, velocity)
    return float(chebyshev.chebval(1, chebyshev.chebint(fit @ slope, lbnd=-1)))
