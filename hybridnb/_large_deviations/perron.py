"""The principal eigenvalue of diag(h) + Q and its eigenvectors, at many points at once.

A library eigensolver errs by rounding times the largest rate, which swamps Λ near p = 0 and in a
stiff chain. Here the states are eliminated one by one, as in the GTH algorithm (Grassmann, Taksar
and Heyman) for a stationary law: the diagonal of Q is never formed, so no rate is subtracted from another.
A number λ is above Λ exactly when every pivot of λ − diag(h) − Q is positive, and bisection on
that test finds Λ. The cost is linear in the states when jumps are short.

Arrays have the states first and the points last. `band[m, reach + step]` is the rate m → m + step.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from hybridnb._validation import Array, ArrayFunction

Factor = list[tuple[int, slice, Array]]  # a triangular factor: each state, its later states and their entries

_log_sum = np.logaddexp.reduce  # over the states; on small arrays it is far quicker than logsumexp

_TINY = 1e-300  # stands for a pivot of zero
_HUGE = 1e150  # a product of two such is still a float
_HALVINGS = 50  # of the spread of h, which leaves 1e-15 of it
_CHEAP_ARRAY = 1024  # NumPy takes about as long over this many numbers as over one


def bisect(is_above: ArrayFunction, low: Array, high: Array, halvings: int) -> Array:
    """Lower `high` towards the point where `is_above` turns true. It is asked about (trials, points)."""
    count = len(low)
    bits = int(np.clip(np.log2(_CHEAP_ARRAY / (count or 1)), 1, 8))  # few points get many trials a pass
    fractions = np.linspace(0, 1, 2**bits + 1)[1:-1, None]
    points = np.arange(count)
    for _ in range(0, halvings, bits):
        trials = low + fractions * (high - low)
        below = len(trials) - np.logical_and.accumulate(is_above(trials)[::-1]).sum(axis=0)
        low, high = np.vstack([low, trials, high])[[below, below + 1], points]
    return high


def is_negative(band: Array, h: Array) -> Array:
    """Whether Λ < 0, for `h` with shape (states, trials, points)."""
    pivots, _ = _eliminate(band[:, :, None], -h)
    return np.all(pivots > 0, axis=0)


def eigenvalue(band: Array, h: Array) -> Array:
    """Λ, to about 1e-15 of the spread of h, and never below it."""
    low, high = h.min(axis=0), h.max(axis=0)
    if (low == high).all():
        return high
    return bisect(lambda trials: is_negative(band, h[:, None] - trials), low, high, _HALVINGS)


def log_eigenvectors(band: Array, h: Array, value: Array) -> tuple[Array, Array]:
    """log R and log R̄, with ΣR = 1 and ΣRR̄ = 1. In a long chain R and R̄ overflow the floats."""
    uniform = np.zeros_like(h)
    pivots, into, out_of = _log_factors(band, value - h)

    def iterate(right: Array, left: Array) -> tuple[Array, Array]:
        return _solve(pivots, out_of, into, right), _solve(pivots, into, out_of, left)

    # Inverse iteration from the likeliest state alone gets even the smallest entries right.
    likeliest = np.add(*iterate(uniform, uniform)).argmax(axis=0)
    start = np.where(np.arange(len(h))[:, None] == likeliest, 0.0, -np.inf)
    right, left = iterate(*iterate(start, start))
    right -= _log_sum(right)
    return right, left - _log_sum(right + left)


def stationary_law(band: Array) -> Array:
    """ρ, which is R at p = 0 and needs no iteration."""
    pivots, into, _ = _log_factors(band, np.zeros_like(band[:, 0]))
    closed = pivots <= np.log(_TINY)  # the last state, and earlier ones only if the chain is reducible
    log_law = _substitute_back(pivots, into, np.where(closed, 0.0, -np.inf))
    return np.exp(log_law - _log_sum(log_law))


def solve_poisson(band: Array, goal: Array, source: Array) -> Array:
    """The solution of Poisson's equation Qᵀu = −source that is zero in the state `goal`.

    It is the mean integral of `source` over the time until the chain reaches `goal`.
    """
    arrived = np.arange(len(band))[:, None] == goal
    pivots, rates = _eliminate(np.where(arrived[:, None], 0, band), arrived.astype(float))
    pivots = np.maximum(pivots, _TINY)
    u = np.where(arrived, 0, source)
    order = _elimination_order(band)
    with np.errstate(over="ignore"):
        for state, later in order:
            u[state] = share = np.clip(u[state] / pivots[state], -_HUGE, _HUGE)
            u[later] += rates[later, state] * share
    for state, later in reversed(order):
        u[state] += (rates[state, later] / pivots[state] * u[later]).sum(axis=0)
    return u


def _elimination_order(band: Array) -> list[tuple[int, slice]]:
    """Each state, with the later states that are within one jump of it."""
    states, width, *_ = band.shape
    return [(state, slice(state + 1, state + 1 + width // 2)) for state in range(states)]


def _eliminate(band: Array, loss: Array) -> tuple[Array, Array]:
    """The pivots of diag(loss) − Q, and the rates [from, to] as each state saw them when it went."""
    states, width, *_ = band.shape
    reach = width // 2
    fills_in = reach > 1  # only then does elimination change the rates
    pivots = loss.copy()
    if fills_in:
        band = np.broadcast_to(band, (states, width, *loss.shape[1:])).copy()
    # A view of the band as a square matrix, which is valid only within the band.
    row, column, *others = band.strides
    rates = as_strided(band[0, reach], (states, states, *band.shape[2:]), (row - column, column, *others))
    with np.errstate(all="ignore"):  # whatever follows a pivot that is not positive goes unused
        for state, later in _elimination_order(band)[:-1]:
            leaving, lost = rates[state, later], pivots[state]
            pivot = lost + (leaving.sum(axis=0) if fills_in else leaving[0])
            share = rates[later, state] / np.maximum(pivot, _TINY)
            pivots[later] += share * lost
            pivots[state] = pivot
            if fills_in:
                rates[later, later] += share[:, None] * leaving
    return pivots, rates


def _log_factors(band: Array, loss: Array) -> tuple[Array, Factor, Factor]:
    """Logarithms of each state's pivot, and of its rates from and to the later states."""
    pivots, rates = _eliminate(band, loss)
    *order, _ = _elimination_order(band)
    with np.errstate(divide="ignore"):
        into = [(state, later, np.log(rates[later, state])) for state, later in order]
        out_of = [(state, later, np.log(rates[state, later])) for state, later in order]
    return np.log(np.maximum(pivots, _TINY)), into, out_of


def _solve(pivots: Array, forward: Factor, backward: Factor, source: Array) -> Array:
    """One step of inverse iteration, in logarithms and up to a factor."""
    vector = source.copy()
    for state, later, rates in forward:
        rest = vector[later]
        np.logaddexp(rest, rates + (vector[state] - pivots[state]), out=rest)
    return _substitute_back(pivots, backward, vector - pivots)


def _substitute_back(pivots: Array, backward: Factor, vector: Array) -> Array:
    vector = vector - vector.max(axis=0)
    for state, later, rates in reversed(backward):
        inflow = _log_sum(rates + vector[later])
        vector[state] = np.logaddexp(vector[state], inflow - pivots[state])
    return vector
