"""The time step of a noisy path: choose it as the path goes, or check the one that was given."""

from collections.abc import Sequence
from functools import reduce

import sympy as sp

from hybridnb._kernels import layout
from hybridnb._kernels.dynamics import Dynamics
from hybridnb._kernels.events import rates_of
from hybridnb._kernels.formulas import Formulas
from hybridnb._kernels.intervals import Interval, Span, extreme, high, hull, low, whole_power, width
from hybridnb._kernels.roughness import rough
from hybridnb._kernels.values import (
    Mask,
    Real,
    at_least,
    at_most,
    every,
    finite,
    fma,
    some,
    sqrt,
    total,
    where,
)
from hybridnb._model.formulas import EPS, TIME

_FEWEST_STEPS = 500
# The step in units of the drift's own time; and what a sudden change may cost in one step.
_CHOSEN_PACE, _CHOSEN_ERROR = 0.02, 1e-3
_COARSE_PACE, _COARSE_ERROR = 0.25, 0.1
_AUDITED_PATHS = 64


def variance_rate(dynamics: Dynamics, at: Formulas, i: int) -> Span:
    """2εDᵢᵢ."""
    sources = [(at(coefficient), v[i]) for coefficient, v in dynamics.noise if v[i] != 0]
    clipped = [(at_least(c, 0.0) if isinstance(c, Real) else _not_negative(c), v) for c, v in sources]
    return total(c * (whole_power(at(v), 2) * (2.0 * at(EPS))) for c, v in clipped)


def _not_negative(value: Interval) -> Span:
    return extreme([Real(0.0), value], largest=True)


def reach(dynamics: Dynamics, at: Formulas, span: Real, deviations: float) -> list[Real]:
    """How far each variable may go in a time `span`."""
    spreads = (sqrt(low(variance_rate(dynamics, at, i)) * span) for i in range(len(dynamics.drift)))
    return [fma(s, deviations, abs(at(f)) * span) for s, f in zip(spreads, dynamics.drift, strict=True)]


def choose(dynamics: Dynamics, steps: Real) -> tuple[Real, Mask]:
    """A step to try for the next `steps`, and whether it will do."""
    lanes, x = dynamics.lanes, dynamics.position
    time, horizon = lanes[layout.TIME], lanes.constant("horizon")
    here, ranges = dynamics.at(x, time), _ranges(dynamics, x)
    longest = at_most(horizon * (1 / _FEWEST_STEPS), _CHOSEN_PACE / _pace(dynamics, x, time, ranges))
    shortest = fma(at_most(longest, time), 1e-5, 1e-15 * at_most(longest, 1.0))
    planned = where(lanes["dt"] > 0.0, at_most(at_least(lanes["dt"], shortest), longest), longest)
    dt = at_most(planned, lanes[layout.STOP] - time)

    ahead, stride = reach(dynamics, here, dt * steps, 3.0), reach(dynamics, here, dt, 3.0)
    sides = [Interval(centre - r, centre + r) for centre, r in zip(x, ahead, strict=True)]
    box = dynamics.at(dynamics.inside(sides), Interval(time, dynamics.time_after(dt * steps)))
    errors, hazard_error = _errors(dynamics, box, dt)
    fine = every(e <= _CHOSEN_ERROR * (r + s) for e, r, s in zip(errors, ranges, stride, strict=True))
    fine &= hazard_error <= _CHOSEN_ERROR
    if (target := dynamics.target) is not None:
        # The bridge takes the target's edge to be flat, so steps near it must be short.
        scales = zip([*dynamics.variables, TIME], [*stride, dt], [*ranges, time], strict=True)
        fine &= ~box.truth(target).maybe | every(s <= 0.1 * r for name, s, r in scales if target.has(name))
    usable = fine | (dt <= shortest)
    lanes["dt"] = where(usable, planned * 1.5, dt * 0.25)
    return dt, usable


def audit(dynamics: Dynamics, start: Sequence[Real], time: Real, dt: Real) -> None:
    """Leave a DOUBT above 1 if the steps since `start` were too coarse. The first paths speak for all."""
    lanes = dynamics.lanes
    with lanes.only(lanes[layout.PATH] < _AUDITED_PATHS):
        _ranges(dynamics, start, first=time.equals(0.0))
        ranges = _ranges(dynamics, dynamics.position, first=Mask(False))
        sides = [hull(*pair) for pair in zip(start, dynamics.position, strict=True)]
        errors, hazard_error = _errors(dynamics, dynamics.at(sides, Interval(time, lanes[layout.TIME])), dt)
        doubts = [_pace(dynamics, start, time, ranges) * dt / _COARSE_PACE, hazard_error / _COARSE_ERROR]
        lanes["worst doubt"] = doubt = reduce(at_least, doubts, lanes["worst doubt"])
        for i, error in enumerate(errors):  # against the range of the whole path, in the end
            lanes["worst error", i] = at_least(lanes["worst error", i], error)
            doubt = at_least(doubt, lanes["worst error", i] / (_COARSE_ERROR * ranges[i]))
        lanes[layout.DOUBT] = doubt


def _ranges(dynamics: Dynamics, x: Sequence[Real], first: Mask | None = None) -> list[Real]:
    """How much ground each variable has covered, which is the only scale that it has."""
    lanes, ranges = dynamics.lanes, []
    first = lanes[layout.TIME].equals(0.0) if first is None else first
    for i, value in enumerate(x):
        lanes["lowest", i] = lowest = where(first, value, at_most(lanes["lowest", i], value))
        lanes["highest", i] = highest = where(first, value, at_least(lanes["highest", i], value))
        ranges.append(highest - lowest)
    return ranges


def _pace(dynamics: Dynamics, x: Sequence[Real], time: Real, ranges: Sequence[Real]) -> Real:
    """The fastest rate of the drift, as maxᵢ Σⱼ √|JᵢⱼJⱼᵢ|, which no change of units alters.

    Crossing from wall to wall by diffusion counts as a rate too.
    """
    here, slopes, size = dynamics.at(x, time), {}, range(len(x))
    uses = [drift.free_symbols for drift in dynamics.drift]
    for j, variable in enumerate(dynamics.variables):
        nudge = 1e-6 * (abs(x[j]) + ranges[j])
        nudge = where(nudge > 0.0, nudge, 1e-100)
        sides = [dynamics.at([*x[:j], x[j] + shift, *x[j + 1 :]], time) for shift in (nudge, -nudge)]
        for i, drift in enumerate(dynamics.drift):
            if variable in uses[i] and dynamics.variables[i] in uses[j]:
                # The smaller of the two differences, since a jump in the drift is not a slope.
                slopes[i, j] = at_most(*(abs(side(drift) - here(drift)) for side in sides)) / nudge
    paces = [total(sqrt(slopes[i, j] * slopes[j, i]) for j in size if (i, j) in slopes) for i in size]
    for i in size:
        if len(walls := dynamics.walls(i)) == 2:
            paces.append(low(variance_rate(dynamics, here, i)) / whole_power(walls[+1] - walls[-1], 2))
    return reduce(at_least, (where(finite(pace), pace, 0.0) for pace in paces), Real(0.0))


def _errors(dynamics: Dynamics, box: Formulas, dt: Real) -> tuple[list[Real], Real]:
    """What one step may get wrong in each variable, and in the hazard, through sudden changes in the box."""

    def sudden(value: Span, formulas: Sequence[sp.Expr]) -> Real:
        steep = ~(high(value) <= 8.0 * low(value)) | some(rough(box, formula) for formula in formulas)
        return where(steep, width(value) * dt, 0.0)

    errors = []
    for i, drift in enumerate(dynamics.drift):
        noise = [part for c, direction in dynamics.noise if direction[i] != 0 for part in (c, direction[i])]
        by_drift = where(rough(box, drift), width(box(drift)) * dt, 0.0)
        errors.append(by_drift + 0.1 * sqrt(sudden(variance_rate(dynamics, box, i), noise)))
    rates = zip(rates_of(dynamics, box), dynamics.events, strict=True)
    return errors, total(sudden(rate, [event.rate]) for rate, event in rates)
