"""Thinning (Lewis and Shedler) over short windows, for rates that change along the flow.

Interval arithmetic bounds the rates along the stretch of flow ahead. A jump is proposed at the
bound's rate, and accepted with probability rate/bound. Windows adapt, to keep the bound tight.
"""

import math
from collections.abc import Callable

import sympy as sp

from hybridnb._codegen.intervals import Interval, Span, choose, hull
from hybridnb._codegen.values import Mask, Real, at_least, at_most, every, finite, fma, where
from hybridnb._sampling.dynamics import Dynamics
from hybridnb._sampling.flows import ClosedForm, RungeKutta
from hybridnb._sampling.jumps import Rates, rate_bounds
from hybridnb._sampling.state import CHATTER, HIT, MOST_FORCED_STEPS, NOT_FINITE, RUNNING, LaneState

_RESOLUTION = 2.0**-44  # relative: a change this small is a few hundred roundings
_SHORTEST = 1e-40  # a window straight after a jump, which must resolve a rate such as 1/√t
_BRIEF = 2.0**-36  # of the time so far: a window that may pass over a 0/0
_UNSEEN_NEGATIVE = 1e-7  # the most that a rate can integrate to below zero without being caught
_USELESS_BOUND = 8.0  # proposals in the shortest window; with more, thinning would hardly advance
_GROWTH = 3.0  # of a window, and its length in mean waits: 95% of them then hold a proposal
_RETREAT, _SHARP_RETREAT = 0.25, 0.125  # of a window that would not do
_TINY_WINDOW = 1e-7  # of the whole run: so many would never finish it
_LONG_GAP = 1e4  # windows; forced steps this far apart are separate crossings, and no sliding
_SUDDEN_GROWTH = 1e-3  # relative, within the shortest window: only a blow-up or a collapse is so fast

Flow = ClosedForm | RungeKutta


class _Window:
    """The stretch of time ahead of each path, and what is known of the flow and the rates over it."""

    def __init__(self, dynamics: Dynamics, integrator: Callable[[Dynamics, Real], Flow]) -> None:
        lanes, time = dynamics.lanes, dynamics.lanes.time
        shortest = fma(lanes.age, _RESOLUTION, _SHORTEST * at_most(lanes.horizon, 1.0))
        self.planned = where(lanes.next_step > 0.0, at_least(lanes.next_step, shortest), math.inf)
        self.length = length = at_most(self.planned, lanes.stop - time)
        self.last_resort = length <= shortest
        brief = self.last_resort | (length <= _BRIEF * time)

        self.flow = integrator(dynamics, length)
        sides = self.flow.box()
        period = _unless_narrow(Interval(time, dynamics.time_after(length)), time)
        self.estimate = self.flow.estimate_error(dynamics.at(sides, period), brief)

        # Polynomial rates have neither thresholds nor poles, and need none of the care that those take.
        polynomial = all(dynamics.is_polynomial(transition.rate) for transition in dynamics.transitions)
        nonsmooth = dynamics.target is not None or not polynomial
        box = dynamics.at(list(map(_unless_narrow, sides, lanes.x)) if nonsmooth else sides, period)
        negative_bound, self.rate_bound = rate_bounds(dynamics, box)
        bounded = finite(self.rate_bound - negative_bound)
        useless = self.last_resort & (self.rate_bound * length > _USELESS_BOUND)
        self.no_rate_bound = (~bounded | useless) & nonsmooth

        # It is clear if it holds neither a negative rate nor the target.
        self.clear = where(bounded, negative_bound * length > -_UNSEEN_NEGATIVE, brief & nonsmooth)
        if dynamics.target is not None:
            self.clear &= ~box.truth(dynamics.target).maybe
        self.usable = self.clear & self.estimate.accurate
        self.moves = self.usable | self.last_resort

    def next_length(self, mean_wait: Real) -> Real:
        wanted = at_least(self.length * _SHARP_RETREAT, _GROWTH * at_most(self.planned, mean_wait))
        wanted = where(self.clear | self.moves, wanted, self.length * _RETREAT)
        return at_most(wanted, self.estimate.next_window)


def thinning_step(dynamics: Dynamics, integrator: Callable[[Dynamics, Real], Flow], clock: Real) -> Mask:
    """Go to the next proposed jump or to the end of a window, or stay and try a shorter one."""
    lanes, go_back = dynamics.lanes, dynamics.remember()
    time, window = lanes.time, _Window(dynamics, integrator)
    length, moves, no_rate_bound = window.length, window.moves, window.no_rate_bound

    # With no useful bound the window is tiny, and the rate at its end will do for all of it.
    mean_wait = 1.0 / abs(window.rate_bound)  # it may be −0
    wait = clock * mean_wait
    span = where(no_rate_bound, length, at_most(wait, length))
    end, later = window.flow.after(span), dynamics.time_after(span)
    rates = Rates(dynamics, dynamics.at(end, later))
    if dynamics.target is not None and dynamics.target.has(sp.Eq):  # too thin for a step to end in
        passed = dynamics.at(list(map(hull, lanes.x, end)), Interval(time, later))
        lanes.flag(moves & passed.truth(dynamics.target).maybe, HIT)
    lanes.move(moves, end)
    lanes.time = where(moves, later, time)
    proposed = moves & where(no_rate_bound, clock < rates.total * length, wait < length)
    jumped = rates.fire(proposed, where(no_rate_bound, rates.total, window.rate_bound))
    lanes.age = where(jumped, 0.0, where(moves, lanes.age + span, lanes.age))

    lanes.next_step = window.next_length(mean_wait)

    forced = ~window.usable | no_rate_bound | window.estimate.nonsmooth
    with lanes.only(moves & (forced | ~(rates.valid & every(map(finite, end))))):
        for i, diverges in enumerate(window.estimate.diverges):
            lanes.fail(diverges & window.last_resort, NOT_FINITE, i, end[i])
        dynamics.check_finite(end)
        retry = ~rates.finite & ~window.last_resort  # it may have landed on a point where a rate has no value
        with lanes.only(~retry):
            rates.check()
        with lanes.only(forced & (length < _TINY_WINDOW * lanes.horizon)):
            _count_forced(lanes, time, length)
        with lanes.only(retry | lanes.faulty):
            go_back()
            lanes.next_step = length * _SHARP_RETREAT
        with lanes.only(lanes.status.equals(NOT_FINITE)):
            _take_the_limit(dynamics, length)
    return jumped


def _take_the_limit(dynamics: Dynamics, window: Real) -> None:
    """A variable that blows up or drains within the shortest window passes every level on its way.

    One that drains, as a tank does by Torricelli's law, goes on from zero if its drift allows.
    """
    lanes, here = dynamics.lanes, dynamics.now()
    passed = []
    for row, x, drift in zip(lanes.x_rows, lanes.x, dynamics.drift, strict=True):
        growth = here(drift) * window / x
        sudden = (abs(growth) > _SUDDEN_GROWTH) & finite(growth)
        drains = sudden & (growth < 0.0)
        passed.append(where(drains, -x, where(sudden, x * math.inf, x)))
        with lanes.only(drains):
            lanes[row], lanes.status = 0.0, RUNNING
    if dynamics.target is not None:
        lanes.status = where(dynamics.at(passed, lanes.time).truth(dynamics.target).surely, HIT, lanes.status)


def _unless_narrow(side: Span, start: Real) -> Span:
    """Or a window that is short enough to stay off a threshold could be too short to change x at all."""
    return choose(side.width <= _RESOLUTION * abs(start), start, side) if isinstance(side, Interval) else side


def _count_forced(lanes: LaneState, time: Real, window: Real) -> None:
    """Tiny steps with no long one between them mean that the path slides along a discontinuity."""
    in_a_row: Mask = time - lanes.last_forced < _LONG_GAP * window
    lanes.forced_steps = where(in_a_row, lanes.forced_steps + 1.0, 0.0)
    lanes.last_forced = time
    lanes.fail(lanes.forced_steps > MOST_FORCED_STEPS, CHATTER)
