"""Signs that a noisy path is inaccurate: a given step that is too coarse, and noise that is cut off."""

from functools import reduce

from hybridnb._codegen.elementary import exp
from hybridnb._codegen.intervals import Interval, hull
from hybridnb._codegen.values import Mask, Real, at_least, fma, sqrt, total, where
from hybridnb._formulas.symbols import STATE, TIME
from hybridnb._sampling import scales
from hybridnb._sampling.dynamics import Dynamics
from hybridnb._sampling.jumps import Rates
from hybridnb._sampling.schemes import Step
from hybridnb._sampling.state import Vector
from hybridnb._sampling.step_control import edge_bend, most_periods, sudden_errors

# What makes a step coarse. Each stands for a bias of about 1%.
_COARSE_DRIFT = 0.25  # the step, in units of the drift's own time
_COARSE_NOISE = 0.05  # the same for the noise, which is only taken to first order
_COARSE_ERROR = 0.1  # what a sudden change may cost in one step
_COARSE_BEND = 0.25  # of a target's edge, over one step
_COARSE_PERIODS = 0.1  # in one step
_COARSE_SUM = 0.007  # of an oscillation's range: errors that add up to a phase of 0.02
_COARSE_LOSS = 0.02  # of a variable that grows
_MIXING = 16.0  # a range is some six standard deviations, so range²/(16·2εD) is about a relaxation time
_NUDGE = 1e-3  # of a range, for a slope


def check_dt(dynamics: Dynamics, start: Vector, end: Vector, time: Real, dt: Real) -> None:
    """Leave an error ratio above 1 if the steps from `start` to `end` were too coarse."""
    lanes, target = dynamics.lanes, dynamics.target
    elapsed = lanes.time - time
    with lanes.only(lanes.path < lanes.checked_paths):
        scales.running_range(dynamics, start, time.equals(0.0))
        ranges = scales.running_range(dynamics, lanes.x, Mask(False))
        passed = dynamics.at(list(map(hull, start, end)), Interval(time, lanes.time))
        errors, hazard_error = sudden_errors(dynamics, passed, dt)
        strides = scales.reach(dynamics, dynamics.at(start, time), dt, 1.0)
        ratios = [
            scales.drift_rate(dynamics, start, time, strides) * dt / _COARSE_DRIFT,
            hazard_error / _COARSE_ERROR,
            most_periods(dynamics, passed) * dt / at_least(elapsed, dt) / _COARSE_PERIODS,
        ]
        if target is not None:
            box = dynamics.around(start, strides, time)
            bend, _ = edge_bend(dynamics, target, box, start, strides)
            ratios.append(where(box.truth(target).maybe, bend / _COARSE_BEND, 0.0))
        lanes.worst_ratio = reduce(at_least, ratios, lanes.worst_ratio)

        # These are judged by the range of the whole path, so only their last value counts.
        ratio = scales.noise_rate(dynamics, lanes.x, lanes.time, ranges) * dt / _COARSE_NOISE
        for i, error in enumerate(errors):
            lanes.worst_error[i] = worst = at_least(lanes.worst_error[i], error)
            ratio = at_least(ratio, worst / (_COARSE_ERROR * ranges[i]))
            if i not in dynamics.oscillating:
                ratio = at_least(ratio, _growth_ratio(dynamics, i, dt, elapsed, ranges[i]))
        lanes.latest_ratio = ratio
        if dynamics.oscillating:
            lanes.latest_ratio = at_least(ratio, _phase_ratio(dynamics, dt, elapsed, ranges))


def _slope(dynamics: Dynamics, i: int, length: Real) -> Real:
    """Of one variable's drift, along that variable."""
    lanes, drift, nudge = dynamics.lanes, dynamics.drift[i], _NUDGE * length
    ahead, _ = scales.either_side(dynamics, lanes.x, lanes.time, i, nudge)
    return (ahead(drift) - dynamics.now()(drift)) / nudge


def _growth_ratio(dynamics: Dynamics, i: int, dt: Real, elapsed: Real, length: Real) -> Real:
    """Heun's rule takes a rate of growth r for r − r³dt²/6. The loss adds up, until decay erases it."""
    rate, lanes = _slope(dynamics, i, length), dynamics.lanes
    loss = rate * rate * rate * dt * dt * elapsed / 6.0
    lanes.summed_error[i] = lost = at_least(0.0, lanes.summed_error[i] + loss)
    return sqrt(lost / _COARSE_LOSS)


def _phase_ratio(dynamics: Dynamics, dt: Real, elapsed: Real, ranges: Vector) -> Real:
    """Add up the errors of Heun's rule in an oscillation, for as long as a path remembers them.

    It forgets as noise or jumps spread it over its range, or as damping ties it to a forcing.
    """
    lanes, here, chosen = dynamics.lanes, dynamics.now(), dynamics.oscillating
    drifts = [dynamics.drift[i] for i in chosen]
    spreading = (scales.variance_rate(dynamics, here, i) / (ranges[i] * ranges[i]) for i in chosen)
    forgetting = _MIXING * reduce(at_least, spreading, Real(0.0))
    if dynamics.problem.equations.events or any(drift.has(STATE) for drift in drifts):
        forgetting += Rates(dynamics, here).total
    if any(drift.has(TIME) for drift in drifts):
        forgetting += total(at_least(0.0, -_slope(dynamics, i, ranges[i])) for i in chosen) / len(chosen)

    step, worst = Step(dynamics, lanes.x, lanes.x, lanes.time, dt, lanes.time + dt), Real(0.0)
    coarse, fine, remembered = step.heun([]), step.runge_kutta([]), exp(-forgetting * elapsed)
    for i in chosen:
        added = at_least(0.0, abs(coarse[i] - fine[i]) * elapsed / dt)
        lanes.summed_error[i] = summed = (lanes.summed_error[i] + added) * remembered
        worst = at_least(worst, summed / (_COARSE_SUM * ranges[i]))
    return sqrt(worst)  # since the error falls as dt²


def count_cut_off_noise(dynamics: Dynamics, elapsed: Real) -> None:
    """A negative variance counts as zero. Leave the share of the noise that this has added to a variable."""
    lanes, here, worst = dynamics.lanes, dynamics.now(), Real(0.0)
    for i in dynamics.moving:
        sources = [c * v**2 for c, v in dynamics.sources(i)]
        if all(source.is_nonnegative or not source.has(*dynamics.varying) for source in sources):
            continue
        cut_off = total(at_least(0.0, -here(source)) for source in sources)
        lanes.cut_off_noise[i] = fma(cut_off, elapsed, lanes.cut_off_noise[i])
        lanes.all_noise[i] = fma(total(abs(here(source)) for source in sources), elapsed, lanes.all_noise[i])
        worst = at_least(worst, lanes.cut_off_noise[i] / lanes.all_noise[i])
    lanes.cut_off_share = worst
