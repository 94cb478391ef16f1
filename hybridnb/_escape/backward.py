"""The mean passage time from the backward equation, FₙTₙ′ + εDₙTₙ″ + Σₘ Qₘₙ Tₘ/ε = −1."""

import math
import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hybridnb._accuracy import converged
from hybridnb._escape.covering import covering_scheme, has_died_away
from hybridnb._escape.elimination import ZONES, eliminate
from hybridnb._escape.line import Line
from hybridnb._escape.region import find_ends
from hybridnb._escape.scheme import SIDES, Scheme
from hybridnb._search import vanishes
from hybridnb._validation import Array, require_at_most, warn_accuracy

MAX_STATES = 501  # the cost is cubic in the states, and half a minute here
_ACCURACY, _ACCURACY_WITH_MANY_STATES = 1e-3, 1e-2  # promised for up to two states, and for more
_AMPLE_WORK, _MOST_WORK = 5e9, 5e10  # operations on one mesh: under a second, and a few seconds
_MOST_CELLS = 300_000  # and some hundred megabytes
_LEAST_EFFORT = 1e-3  # of what is ample. While meshes are cheap, the aim is that much below the promise
_PARTS = sorted(first * 2**power for first in (1, 3) for power in range(20))  # 1, 2, 3, 4, 6, 8, 12, …
_FITTED = 5  # meshes, which fix a quotient of two quadratics
_OVERFLOWS_FROM = 8  # parts; on a coarser mesh an overflow may be the mesh's own error
_CRITICAL = 1e-6  # a decay from shell to shell that the extrapolation cannot tell from none
_TINY = sys.float_info.min
_LOG_LARGEST = math.log(sys.float_info.max)


class _Estimate(NamedTuple):
    """The mean time in the limit of a fine mesh, as extrapolated from a few meshes."""

    log_time: float
    decay: float  # the least fall in log time from one shell to the next. With none, the mean diverges
    tail_error: float  # from taking that fall to go on for ever
    effort: float  # the cost of the finest mesh, as a share of what is ample


def backward_time(line: Line, weights: Array, accuracy: float | None = None) -> float:
    """The mean time, with a warning if the finest affordable mesh leaves it in doubt."""
    remedy = "Use method='asymptotic' for an escape over a barrier, or qss(model)."
    require_at_most(line.model.states, MAX_STATES, "states", "the backward equation", remedy)
    left, right = ends = find_ends(line)
    wait, weights = _wait_at_start(line, weights, pinned=left.x == right.x)
    if wait == math.inf or not weights.any():
        return wait
    scheme = covering_scheme(line, ends, weights)
    promised = _ACCURACY if line.model.states <= 2 else _ACCURACY_WITH_MANY_STATES
    return wait + _extrapolated(scheme, accuracy or promised) if scheme else math.inf


def _wait_at_start(line: Line, weights: Array, *, pinned: bool) -> tuple[float, Array]:
    """The mean wait at x0 in states that rest there, and the probability of leaving in each state."""
    x0, states = np.array([line.x0]), line.model.states
    (arrived,), (rates,) = line.entering(x0), line.rates(x0)
    (resting,) = pinned | vanishes(line.activity, x0)
    switching = np.zeros((states, states))
    np.put_along_axis(switching, line.destinations, rates * resting[:, None], axis=1)
    # The columns of `eliminate`: the states at x0, the same once they have left, the target, and the clocks.
    rows = np.column_stack([switching, np.diag(~resting), np.zeros((states, ZONES)), resting])
    rows = np.vstack([rows, np.pad(weights, (0, states + 1 + ZONES))])
    eliminate(rows, states, arrived)
    return float(rows[-1, -1]), rows[-1, states : 2 * states]


def _extrapolated(scheme: Scheme, accuracy: float) -> float:
    """Cut the cells ever finer, until the limit of log T as their width tends to zero has settled."""
    result = converged(
        _estimates(scheme),
        _error,
        accuracy,
        what="The mean passage time",
        advice="Compare it with a sample from passage_times, or with method='asymptotic'.",
    )
    diverges = result.decay < _CRITICAL
    if result.tail_error > accuracy:
        doubt = (
            "may be finite, though inf is returned"
            if diverges
            else f"may be off by {result.tail_error:.2%} or more"
        )
        warn_accuracy(
            f"The mean passage time {doubt}: long excursions go beyond any mesh, and follow no power law "
            "there. Give the model a wall with bounds=, or use the logarithm as the variable."
        )
    return math.inf if diverges else exp_or_inf(result.log_time)


def _error(coarse: _Estimate, fine: _Estimate) -> float:
    if fine.decay < _CRITICAL:  # it is only the divergence that must be sure
        if fine.decay + abs(fine.decay - coarse.decay) >= _CRITICAL:
            return math.inf
        return min(fine.tail_error, abs(fine.tail_error - coarse.tail_error))
    if fine.log_time == coarse.log_time:  # as when both overflow
        return 0
    return abs(fine.log_time - coarse.log_time) / np.clip(fine.effort, _LEAST_EFFORT, 1)


def _estimates(scheme: Scheme) -> Iterator[_Estimate]:
    """One estimate for each doubling of the resolution, while that is affordable."""
    # The sweep eliminates one layer for a cell and about five for a doubling, each in cubic time.
    work = (1 + 5 * scheme.doublings).sum() * (scheme.line.model.states + ZONES) ** 3
    crowding = len(scheme.mesh.nodes) / _MOST_CELLS
    effort, spent = max(work / _AMPLE_WORK, crowding), max(work / _MOST_WORK, crowding)
    solved: dict[int, Array] = {}
    for parts in _PARTS:
        times = scheme.times(parts)
        if times.sum() < math.inf:
            solved[parts] = times
        elif parts >= _OVERFLOWS_FROM:
            yield _Estimate(math.inf, math.inf, 0, 1)
            continue
        if len(solved) >= _FITTED - 2 and len(solved) % 2:
            latest = list(solved)[-_FITTED:]
            yield _estimate(1 / np.array(latest), np.array([solved[k] for k in latest]), effort * parts)
            if len(solved) > _FITTED and spent * parts > 1:
                return


def _open_sides(times: Array) -> list:
    """The shells of each side where the time has not yet died away."""
    return [shells for side, shells in enumerate(SIDES) if not has_died_away(times, side)]


def _estimate(widths: Array, times: Array, effort: float) -> _Estimate:
    """Extrapolate from the times in each zone, which have shape (meshes, zones).

    Under a power law, the times in shells of equal ratio form a geometric series. Its sum stands for all
    that lies beyond the mesh, and for the outermost shell, which feels the mesh's edge.
    """
    open_sides = _open_sides(times[-1])
    body = np.delete(times, [edge for edge, *_ in open_sides], axis=1).sum(axis=1)
    factor, least_decay, uncertainty, slowing = 1.0, math.inf, 0.0, 0.0
    for shells in open_sides:
        log_shares = np.log(times[:, shells].clip(_TINY).T) - np.log(body)
        edge, outer, *others = (_rational_limit(widths, logs) for logs in log_shares)
        last, *earlier = np.diff([edge, outer, *others])
        # Paths that wait at the edge only add to the last shell, so a decay there is real.
        decay, earlier_decay = (last, earlier[0]) if last > earlier[0] else earlier
        tail, other_tail = np.exp(outer) / np.expm1(np.clip([decay, earlier_decay], _CRITICAL, _LOG_LARGEST))
        factor += tail
        uncertainty += min(abs(tail - other_tail), tail / math.exp(max(last, 0)))
        if decay < least_decay:
            least_decay, slowing = decay, decay - earlier_decay
    tail_error = slowing if least_decay < _CRITICAL else uncertainty / factor
    return _Estimate(
        _rational_limit(widths, np.log(body)) + math.log(factor), least_decay, tail_error, effort
    )


def _rational_limit(widths: Array, values: Array) -> float:
    """Richardson extrapolation to width 0, by the rational function through these points (Bulirsch–Stoer).

    Upwinding adds a diffusion proportional to h, and log T is like 1/diffusion, which no polynomial fits.
    """
    last, count = values[-1], len(values)
    offsets, h = values - last, widths / widths.max()
    scaled = offsets / (np.abs(offsets).max() or 1)
    # The conditions P(h) = offset·Q(h), with Q(0) = 1, are linear in the coefficients of P and Q.
    columns = [np.ones(count), h, -scaled * h, h**2, -scaled * h**2]
    (limit, *_), *_ = np.linalg.lstsq(np.column_stack(columns[:count]), offsets)
    return float(last + limit)


def exp_or_inf(log_time: float) -> float:
    """A finite time from its logarithm, with a warning if it overflows."""
    if log_time < _LOG_LARGEST:
        return math.exp(log_time)
    warn_accuracy("The mean passage time is past the largest floating-point number, so inf is returned.")
    return math.inf
