"""Choose the time step of a noisy path as it goes."""

import operator
from collections.abc import Iterable
from itertools import repeat
from typing import Any

import sympy as sp

from hybridnb._codegen.formulas import Formulas
from hybridnb._codegen.intervals import Interval, Span, high, low, width
from hybridnb._codegen.roughness import periods, rough
from hybridnb._codegen.values import (
    Mask,
    Number,
    Real,
    at_least,
    at_most,
    every,
    finite,
    fma,
    sqrt,
    total,
    where,
)
from hybridnb._formulas.symbols import EPS, TIME, degree
from hybridnb._sampling import scales
from hybridnb._sampling.dynamics import Dynamics
from hybridnb._sampling.jumps import rates_of
from hybridnb._sampling.state import CHATTER, MOST_FORCED_STEPS, Vector

# What a step aims at, for a bias near 0.1%.
_AIMED_DRIFT = 0.02  # the step, in units of the drift's own time
_AIMED_NOISE = 0.005  # the same for the noise, which is only taken to first order
_AIMED_ERROR = 1e-3  # what a sudden change may cost in one step
_AIMED_BEND = 0.1  # of a target's edge, over one step
_AIMED_PERIODS = 0.25  # in a run of steps

_FEWEST_STEPS = 500  # in a whole run, for a model whose formulas give no time scale
_INSTANT = 1e-15  # of the longest step: faster than anything that could be followed to the end
_FIRST_STEP = 1e3  # instants. With a target, steps work up from here,
_SHARE_OF_TIME = 0.5  # and stay below this share of the time so far
_OPENING, _OPENING_STEPS = 1e-6, 1e4  # so many steps this short need no range to be judged by
_SHORTEST, _SHORTEST_AT_ZERO = 1e-11, 1e-25  # of the time so far, or of an instant: these are forced
_PAST_A_POLE = 1e-3  # of the longest step: one that may pass where bounds fail
_NEAR_TARGET = 0.1  # of a variable's range: the longest stride there
_GROWTH, _EARLY_GROWTH, _EARLY_STEPS, _RETREAT = 1.5, 6.0, 4.0, 0.25  # of the step, from try to try
_FINE_LENGTH, _COARSE_LENGTH = 1e-6, 0.03  # of a variable's range: the least over which a slope is taken
_WORST_BEND = 1e3  # stands for an edge that has no slope at all
_NOTICEABLE = 0.1  # of a formula: a ripple below this does not count
_SUDDEN = 8.0  # a rate or a variance that changes by this factor within a box
_NOISE_WEIGHT = 0.1  # a wrong variance errs to either side, so it costs less than a wrong drift


def propose_dt(dynamics: Dynamics, steps: Real) -> tuple[Real, Mask]:
    """A step to try for the next `steps`, and whether it will do."""
    lanes, time = dynamics.lanes, dynamics.lanes.time
    ranges = scales.running_range(dynamics, lanes.x, time.equals(0.0))
    cap = lanes.horizon * (1 / _FEWEST_STEPS)
    hoped = where(lanes.next_step > 0.0, at_most(lanes.next_step, cap), cap)
    longest, ranges = _longest_step(dynamics, hoped * steps, ranges)
    longest = at_most(cap, longest)
    instant = _INSTANT * at_most(longest, 1.0)
    if dynamics.target is not None:  # t_max tells nothing of the time scale
        hoped = at_most(hoped, fma(time, _SHARE_OF_TIME, _FIRST_STEP * instant))
    shortest = fma(at_most(longest, time), _SHORTEST, _SHORTEST_AT_ZERO * instant)
    planned = at_most(at_least(hoped, shortest), longest)
    dt = at_most(planned, lanes.stop - time)

    timed = dynamics.target is not None or dynamics.problem.equations.uses(TIME)
    opening = instant if timed else _OPENING * longest
    just_begun = (time < _OPENING_STEPS * opening) & (dt <= opening)
    fine = _is_fine(
        dynamics, dt, steps, ranges, just_begun, brief=dt <= _PAST_A_POLE * at_most(longest, time)
    )
    usable = fine | (dt <= shortest)
    growth = where(time < _EARLY_STEPS * dt, _EARLY_GROWTH, _GROWTH)
    lanes.next_step = where(usable, planned * growth, dt * _RETREAT)
    lanes.forced_steps = where(fine, 0.0, where(usable, lanes.forced_steps + 1.0, lanes.forced_steps))
    lanes.fail(lanes.forced_steps > MOST_FORCED_STEPS, CHATTER)
    return dt, usable


def _is_fine(
    dynamics: Dynamics, dt: Real, steps: Real, ranges: Vector, just_begun: Mask, brief: Mask
) -> Mask:
    """Whether nothing sudden lies within reach of a run of steps."""
    x, time, target = dynamics.lanes.x, dynamics.lanes.time, dynamics.target
    ahead = scales.reach_ahead(dynamics, dt * steps)
    in_one_step = scales.reach(dynamics, dynamics.now(), dt, scales.LIKELY)
    strides = [at_least(one, run / steps) for one, run in zip(in_one_step, ahead, strict=True)]
    box = dynamics.around(x, ahead, Interval(time, dynamics.time_after(dt * steps)))
    errors, hazard_error = sudden_errors(dynamics, box, dt)
    fine = every(e <= _AIMED_ERROR * (r + s) for e, r, s in zip(errors, ranges, strides, strict=True))
    fine |= just_begun
    fine &= (hazard_error <= _AIMED_ERROR) & (most_periods(dynamics, box) <= _AIMED_PERIODS)
    # A bound fails at a 0/0, and to creep up on one from both sides would take for ever.
    fine |= ~finite(total([*errors, hazard_error])) & brief
    if target is not None:
        fine &= _resolves_target(dynamics, box, [*strides, dt], [*ranges, time])
    return fine


def _resolves_target(dynamics: Dynamics, box: Formulas, strides: Vector, ranges: Vector) -> Mask:
    """Whether the target is out of reach, or flat on the scale of a step. The last stride is in time."""
    target: Any = dynamics.target
    lengths = zip([*dynamics.variables, TIME], strides, ranges, strict=True)
    short = every(stride <= _NEAR_TARGET * length for name, stride, length in lengths if target.has(name))
    bend, corner = edge_bend(dynamics, target, box, dynamics.lanes.x, strides)
    return ~box.truth(target).maybe | (short & (bend <= _AIMED_BEND) & ~corner)


def _longest_step(dynamics: Dynamics, span: Real, ranges: Vector) -> tuple[Real, Vector]:
    """By the rates of the drift and the noise, and the length by which to judge each variable.

    Slopes are taken over the distance moved in the time `span`. They have a least length too, or steps
    would shrink for ever on the way to a pole of the drift or a zero of the variance. It is short for
    a variable near its target, where the question may be whether that zero is reached.
    """
    x, time = dynamics.lanes.x, dynamics.lanes.time
    strides = scales.reach(dynamics, dynamics.now(), span, 1.0)

    def nudges(shares: Iterable[Number]) -> Vector:
        return list(map(at_least, strides, map(operator.mul, shares, ranges)))

    drift_time = 1.0 / scales.drift_rate(dynamics, x, time, nudges(repeat(_FINE_LENGTH)))
    shares: Iterable[Number] = repeat(_COARSE_LENGTH)
    patience, target = dynamics.lanes.stop, dynamics.target
    if target is not None:
        near = dynamics.around(x, [_COARSE_LENGTH * length for length in ranges], time).truth(target).maybe
        shares = [where(near & target.has(name), _FINE_LENGTH, _COARSE_LENGTH) for name in dynamics.variables]
        patience = time
    patience = at_most(patience, drift_time)
    ranges = [at_least(r, _square_root_length(dynamics, i, patience)) for i, r in enumerate(ranges)]
    by_noise = _AIMED_NOISE / scales.noise_rate(dynamics, x, time, nudges(shares))
    aim = _AIMED_NOISE if dynamics.turning else _AIMED_DRIFT  # the rate of turning shows in the drift alone
    return at_most(aim * drift_time, by_noise), ranges


def _square_root_length(dynamics: Dynamics, i: int, span: Real) -> Number:
    """Square-root noise looks the same on every scale near zero, so a tiny range would call for tiny steps.

    If the drift feeds the variable there, what counts is the length ∂(2εD)/∂x·span that it will reach,
    or the length over which that slope changes.
    """
    x, diffusion = dynamics.variables[i], scales.diffusion(dynamics, i, i)
    unclipped = diffusion.replace(sp.Abs, sp.Id).replace(sp.Max, sp.Add)
    if degree(unclipped, [x]) not in (1, 2) or scales.can_die_out(dynamics, i):
        return 0.0
    slope = 2 * EPS * unclipped.diff(x)
    steepness, bend = map(abs, map(dynamics.now(), (slope, slope.diff(x))))
    return steepness * at_most(span, 1.0 / bend)


def edge_bend(
    dynamics: Dynamics, target: sp.Basic, box: Formulas, x: Vector, strides: Vector
) -> tuple[Real, Mask]:
    """The bridge takes a target's edge for a plane. How much does it bend in the box, and has it a corner?"""
    time = dynamics.lanes.time
    here, worst, one_edge, corner = dynamics.at(x, time), Real(0.0), Mask(False), Mask(False)
    for relation in sp.ordered(target.atoms(sp.Rel)):
        gap, truth = relation.lhs - relation.rhs, box.truth(relation)
        changes = [
            [at(gap) - here(gap) for at in scales.either_side(dynamics, x, time, i, strides[i])]
            for i, variable in enumerate(dynamics.variables)
            if gap.has(variable)
        ]
        bend = total(abs(ahead + behind) for ahead, behind in changes)
        tilt = total(abs(ahead - behind) for ahead, behind in changes)
        in_box = truth.maybe & ~truth.surely
        curved = in_box & ~(bend <= scales.ROUNDING * here.magnitude(gap))
        worst = where(curved, at_least(worst, at_most(_WORST_BEND, bend / tilt)), worst)
        corner |= one_edge & in_box
        one_edge |= in_box
    return worst, corner


def most_periods(dynamics: Dynamics, box: Formulas) -> Real:
    """Errors at a feature that repeats add up, however small each is beside the range."""
    most = Real(0.0)
    sizes = [coefficient for coefficient, _ in dynamics.noise]
    for formula in (*dynamics.drift, *sizes, *(jump.rate for jump in dynamics.transitions)):
        for count in periods(box, formula):
            values = box(formula)
            matters = width(values) > _NOTICEABLE * high(abs(values))
            most = where(matters, at_least(most, count), most)
    return most


def sudden_errors(dynamics: Dynamics, box: Formulas, dt: Real) -> tuple[Vector, Real]:
    """What one step may get wrong in each variable, and in the hazard, through sudden changes in the box."""

    def sudden(value: Span, formula: sp.Basic) -> Real:
        steep = ~(high(value) <= _SUDDEN * low(value)) | rough(box, formula)
        return where(steep, width(value) * dt, 0.0)

    errors = []
    for i, drift in enumerate(dynamics.drift):
        by_drift = where(rough(box, drift), width(box(drift)) * dt, 0.0)
        by_noise = sudden(scales.variance_rate(dynamics, box, i), scales.noise_formulas(dynamics, i))
        errors.append(by_drift + _NOISE_WEIGHT * sqrt(by_noise))
    rates = zip(rates_of(dynamics, box), dynamics.transitions, strict=True)
    return errors, total(sudden(rate, transition.rate) for rate, transition in rates)
