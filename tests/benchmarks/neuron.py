"""A flow with no closed form: the Morris–Lecar neuron with w free, against SciPy with events."""

import math

import numpy as np
from measuring import STANDARD_ERRORS, at_least, in_turns, table, timed, verdict
from rivals import path_by_events
from workloads import REST

import hybridnb as hb

CHANNELS, TIMES = 40, np.linspace(0, 200, 101)
OUR_PATHS, THEIR_PATHS = 10_000, 40
ACCURACY, TARGET = 1e-6, 200


def drift(v, w, n):
    current = n / CHANNELS * 0.22 * (3.7 - v) + w * 0.4 * (-0.9 - v) + 0.1 * (-0.36 - v) + 0.06
    return current, 0.04 * ((1 - w) * math.exp(0.8 * (v - 1)) - w * math.exp(0.8 * (1 - v)))


def field(x, n):
    return *drift(*x, n), (CHANNELS - n) * math.exp(4 * (1.22 * x[0] - 1.188)), n


def by_scipy(field, n, rng, tolerance):
    return path_by_events(field, REST, n, TIMES, rng, rtol=tolerance, atol=tolerance / 1000)


def frozen_flow(tolerance):
    """The flow with ten channels held open, which shows a solver's error free of sampling noise."""
    return by_scipy(lambda x, n: (*drift(*x, n), 0, 0), 10, np.random.default_rng(1), tolerance)


def neuron():
    model, reference = hb.models.morris_lecar(N=CHANNELS), frozen_flow(1e-12)

    def error(flow):
        return (np.abs(flow - reference) / np.abs(reference).max(axis=0)).max()

    tolerance = next(t for t in np.logspace(-4, -9, 11) if error(frozen_flow(t)) <= ACCURACY)
    our_error = error(hb.simulate(model.with_params(eps=1e100), REST, TIMES, n0=10, seed=1).x[0])

    def ours():
        return hb.simulate(model, REST, TIMES, paths=OUR_PATHS, seed=1)["v"].mean(axis=1)

    def theirs():
        rng = np.random.default_rng(1)
        return np.array([by_scipy(field, 0, rng, tolerance)[:, 0].mean() for _ in range(THEIR_PATHS)])

    (our_time, our_means), (their_time, their_means) = in_turns(lambda: timed(ours), lambda: timed(theirs))
    our_time, their_time = our_time / OUR_PATHS, their_time / THEIR_PATHS
    spread = our_means.std() * math.sqrt(1 / OUR_PATHS + 1 / THEIR_PATHS)
    gap = abs(our_means.mean() - their_means.mean()) / spread

    row = table(
        f"Morris–Lecar with {CHANNELS} channels, to t = {TIMES[-1]:g}; the target is {TARGET}",
        *["solver".ljust(20), "µs/path", "speed ÷ SciPy", "error of the flow", "time average of v"],
    )
    row(f"SciPy, rtol {tolerance:.0e}", 1e6 * their_time, 1, f"{error(frozen_flow(tolerance)):.1e}")
    row(
        "hybridnb",
        1e6 * our_time,
        at_least(their_time / our_time, TARGET),
        verdict("the neuron's flow", our_error <= ACCURACY, f"{our_error:.1e}"),
        verdict("the neuron's voltage", gap < STANDARD_ERRORS, f"{gap:.1f} s.e."),
    )
