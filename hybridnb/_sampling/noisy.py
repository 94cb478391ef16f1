"""The step for a model with noise.

Jumps come when the integrated rate uses up an exponential clock, and cut a time step short at that
moment. A run of plain steps, with no jump, output or target in them, precedes each general one.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir

from hybridnb._codegen.intervals import Interval
from hybridnb._codegen.lanes import in_every_lane
from hybridnb._codegen.values import (
    Mask,
    Real,
    at_least,
    at_most,
    every,
    finite,
    floor,
    fma,
    some,
    total,
    where,
)
from hybridnb._sampling import scales, step_checks, step_control
from hybridnb._sampling.boundaries import Boundaries
from hybridnb._sampling.crossing import stop_at_target
from hybridnb._sampling.dynamics import Dynamics, Problem
from hybridnb._sampling.jumps import Rates
from hybridnb._sampling.schemes import Step
from hybridnb._sampling.state import HIT, Vector
from hybridnb._sampling.walls import reflected
from hybridnb._validation import Array

# Steps in a run. A longer one spreads the general step's cost, but a lane that must stop idles for the rest.
_ADAPTIVE_RUN, _INTERRUPTED_RUN, _LONGEST_RUN = 8, 25, 100
_ROUNDING = 1e-9  # an interval this much over a whole number of steps needs no further one
_MOST_STEPS = 2.0**52  # that can be counted


def _longest_run(problem: Problem) -> int:
    """The normal numbers of a run are drawn ahead, and should fit in the CPU's nearest cache."""
    if problem.equations.transitions or problem.target is not None:
        return _INTERRUPTED_RUN
    return max(_INTERRUPTED_RUN, _LONGEST_RUN // math.ceil(len(problem.equations.noise) / 2))


def steps_in_a_run(problem: Problem, dt: Any, times: Array) -> int:
    """An even number of plain steps, such that whole runs fill the time between outputs."""
    if not problem.fixed_step:
        return _ADAPTIVE_RUN
    between_outputs = np.clip(times[-1] / dt / max(1, np.count_nonzero(times)), 3, _MOST_STEPS)
    runs = math.ceil(between_outputs / _longest_run(problem))
    return 2 * math.ceil((between_outputs / runs - 1) / 2)


def noisy_step(dynamics: Dynamics) -> Mask:
    lanes, fixed = dynamics.lanes, dynamics.problem.fixed_step
    time, start = lanes.time, lanes.x
    longest, usable = lanes.given_dt, Mask(True)
    if not fixed:
        longest, usable = step_control.propose_dt(dynamics, lanes.steps_in_a_run + 1.0)
    left = lanes.stop - time
    steps = -floor(-left / longest * (1 - _ROUNDING))  # equal ones, up to the next output
    dt = where(steps < _MOST_STEPS, left / steps, longest)

    lanes.clock = lanes.random.exponential() if dynamics.transitions else math.inf
    lanes.plain_steps = where(usable, at_most(steps - 1.0, lanes.steps_in_a_run), 0.0)
    boundaries = Boundaries(dynamics)
    _plain_steps(dynamics, boundaries, dt)
    lanes.time = fma(lanes.plain_steps, dt, time)
    final_dt = where(lanes.plain_steps >= steps - 1.0, lanes.stop - lanes.time, dt)
    end, jumped = _general_step(dynamics, boundaries, where(usable, final_dt, 0.0))
    if fixed:
        step_checks.check_dt(dynamics, start, end, time, dt)
    step_checks.count_cut_off_noise(dynamics, lanes.time - time)
    lanes.error_ratio = at_least(lanes.worst_ratio, lanes.latest_ratio)
    return jumped


def _plain_steps(dynamics: Dynamics, boundaries: Boundaries, dt: Real) -> None:
    """Cut `plain_steps` short at the first that is not plain. That step's own noise has no say."""
    lanes, time = dynamics.lanes, dynamics.lanes.time
    reach = scales.reach(dynamics, dynamics.now(), dt, scales.UTMOST)
    together = 1 + len(dynamics.noise) % 2  # normal numbers come in pairs

    def one_step(done: Real, normals: Iterator[Real]) -> None:
        free = lanes.x
        step = Step(dynamics, boundaries.held(free), free, fma(done, dt, time), dt, fma(done + 1.0, dt, time))
        plain = ~boundaries.lapsed(step.middle)
        if dynamics.target is not None:
            box = dynamics.around(step.x, reach, Interval(step.time, step.later))
            plain &= ~box.truth(dynamics.target).maybe
        clock = lanes.clock
        if dynamics.transitions:
            rates = Rates(dynamics, step.middle)
            clock = fma(total(rates.values), -dt, clock)
            plain &= rates.signs_right & (clock > 0.0)
        lanes.plain_steps = where(plain, lanes.plain_steps, at_most(lanes.plain_steps, done))
        taken = done < lanes.plain_steps
        lanes.clock = where(taken, clock, lanes.clock)
        lanes.move(taken, reflected(dynamics, step.x, step.end(normals), step.middle, dt, taken))

    def steps(line: ir.Value) -> None:
        normals = (normal.widened() for pairs in tables for normal in pairs(line))
        for k in range(together):
            one_step(fma(in_every_lane(line), together, k), normals)

    lines = (lanes.steps_in_a_run * (1 / together)).as_index().in_lane(0)
    pairs_in_a_line = together * len(dynamics.noise) // 2
    most_lines = _longest_run(dynamics.problem) // together
    tables = [lanes.random.normal_pairs(lines, most_lines) for _ in range(pairs_in_a_line)]
    boundaries.release()
    lanes.repeat(steps, lines)


def _general_step(dynamics: Dynamics, boundaries: Boundaries, dt: Real) -> tuple[Vector, Mask]:
    """A step that may end early, at a jump or at the target. Say where, and whether it then jumped."""
    lanes, go_back = dynamics.lanes, dynamics.remember()

    def step_of(span: Real) -> Step:
        return Step(dynamics, boundaries.held(lanes.x), lanes.x, lanes.time, span, dynamics.time_after(span))

    step, clock = step_of(dt), lanes.clock
    rates = Rates(dynamics, step.middle)
    jumps = clock <= rates.total * dt
    if dynamics.transitions:
        # Take the rates again, at the middle of the shortened step.
        closer = Rates(dynamics, step_of(at_most(clock / rates.total, dt)).middle)
        rates.prefer(closer, jumps & closer.valid & (closer.total > 0.0))
        step = step_of(where(jumps, at_most(clock / rates.total, dt), dt))
    free = boundaries.hold(step.end(lanes.random.normals()))
    end = reflected(dynamics, step.x, free, step.middle, step.span, Mask(True))
    lanes.time, lanes.x = step.later, end
    if dynamics.target is not None:
        stop_at_target(dynamics, step, free)
        jumps &= ~lanes.status.equals(HIT)
    jumped = rates.fire(jumps)
    with lanes.only(~(rates.valid & every(map(finite, end))) & ~lanes.status.equals(HIT)):
        dynamics.check_finite(step.x)
        # Where a variance is negative, only a step's error has taken the path, and a rate is excused too.
        strayed = some(rates.at(coefficient) < 0.0 for coefficient, _ in dynamics.noise)
        with lanes.only((dt > 0.0) & ~(strayed & rates.finite)):
            rates.check()
        dynamics.check_finite(end)
        with lanes.only(lanes.faulty):
            go_back()
    return end, jumped
