"""Adaptive Clenshaw–Curtis quadrature of a momentum, which may be infinite or have poles.

On each panel a polynomial Σ cₖPₖ, in Legendre's basis, is fitted at Chebyshev points. The integral is
the width times c₀, and the last two coefficients bound its error. A panel that fits badly is split.
"""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial.legendre import legvander

from hybridnb._accuracy import converged
from hybridnb._validation import Array, ArrayFunction

_TOLERANCE = 1e-8  # absolute, or relative to the whole integral if that is above 1
_PANEL_TOLERANCE = 1e-12  # relative to the whole; thousands of panels must add up to less than the above
_LEAST_TOTAL = 1e-6  # so that an integrand that is all rounding is not refined
_DEGREE = 12
# The outer two points stop just short of the ends, where the integrand may be infinite.
_NODES = -np.cos(np.linspace(0, np.pi, _DEGREE + 1)) * (1 - 1e-10)
_NARROWEST = 2e-14  # the relative width of a panel whose nodes are still distinct floats
_PARTS = 4  # that a panel is split into
_MOST_PANELS = 4096  # to be split at once; more means that the integrand is rough everywhere

_PROBES = np.array([[-1e3, 1e3], [-1e6, 1e6]])  # near and far from a pole, in widths of its panel
_POLE = 0.9  # distance × integrand falls less than this from far to near if it grows as 1/distance
_SPIKE = 1.5  # the integrand is this much larger within a panel than at its ends if a pole is inside


def integrals_between(integrand: ArrayFunction, stops: Array, edges: Array) -> Array:
    """The integral from each of the rising `stops` to the next, on panels that start with these edges.

    The integrand is given a row of points for each panel. After an integral of +inf, no more are worked out.
    """
    integrals, _ = converged(
        _passes(integrand, stops, edges),
        lambda _, fine: fine[1],  # each panel has compared fits of two degrees
        _TOLERANCE,
        what="The integral of p dx",
        advice="A point is within rounding of an edge where p is infinite, or the formulas vary too fast. "
        "Move the points away from there.",
    )
    # A stretch that cannot be climbed and one that cannot be undone add up to NaN.
    return np.where(np.isnan(integrals), np.inf, integrals)


def _passes(integrand: ArrayFunction, stops: Array, edges: Array) -> Iterator[tuple[Array, float]]:
    """The integrals and their error as the panels are split. Until the last pass, the error is unknown."""
    magnitude = np.abs(stops[stops != 0]).min()
    edges = np.union1d(stops, edges)
    starts = stops[:-1]
    integrals, errors = np.zeros((2, starts.size))
    total, barrier = 0.0, np.inf
    while edges.size:
        yield integrals, np.inf
        low, high = edges[:-1].ravel(), edges[1:].ravel()
        narrow = high - low <= _NARROWEST * np.maximum(-low, high).clip(magnitude)
        integral, error, typical = _panels(integrand, low, high, narrow)
        total = total or max(np.abs(typical).sum(where=np.isfinite(typical)), _LEAST_TOTAL)
        rough = np.isfinite(integral) & (error > _PANEL_TOLERANCE * total)
        if (suspect := rough & narrow).any():
            integral[suspect] += _poles(integrand, low[suspect], high[suspect], stops)
        barrier = low.min(where=np.isposinf(integral), initial=barrier)
        split = rough & ~narrow & (low <= barrier)
        split &= split.sum() <= _MOST_PANELS
        interval = np.searchsorted(starts, low, "right") - 1
        with np.errstate(invalid="ignore"):
            np.add.at(integrals, interval, np.where(split, 0, integral))
        np.add.at(errors, interval, np.where(split, 0, error))
        edges = np.linspace(low[split], high[split], _PARTS + 1)
    yield integrals, errors.sum(where=np.logical_and.accumulate(np.isfinite(integrals))) / max(total, 1)


def _panels(integrand: ArrayFunction, low: Array, high: Array, narrow: Array) -> tuple[Array, Array, Array]:
    """For each panel the integral, a bound on its error, and a rough value that no pole can spoil."""
    width = high - low
    nodes = low + np.outer(1 + _NODES, width / 2)
    nodes = nodes.clip(np.nextafter(low, high), np.nextafter(high, low))
    values = integrand(nodes.T)
    infinite = _infinity(np.isposinf(values), np.isneginf(values))
    values = np.where(np.isfinite(values), values, 0)
    # The fit uses the nodes as they were rounded, which matters very near an edge.
    rounded = np.where(narrow, _NODES[:, None], 2 * (nodes - low) / width - 1)
    ((mean, *_, second_last, last),) = np.linalg.solve(legvander(rounded.T, _DEGREE), values[..., None]).T
    median = np.median(values, axis=1)
    mean = np.where(narrow, median, mean)
    spread = np.where(narrow, np.ptp(values[:, 2:-2], axis=1), np.abs(second_last) + np.abs(last))
    return width * mean + infinite, width * spread, width * median + infinite


def _poles(integrand: ArrayFunction, low: Array, high: Array, stops: Array) -> Array:
    """±inf for each of the narrowest panels that holds a pole with no finite integral, else 0."""
    edge = low[:, None]
    moments = []
    for multiples, if_outside in zip(_PROBES, (0, np.inf), strict=True):
        distances = np.outer(high - low, multiples)
        probes = edge + distances
        inside = (probes > stops[0]) & (probes < stops[-1])
        values = integrand(np.where(inside, probes, edge))
        moments.append(np.where(inside, values * np.abs(distances), if_outside))
    near, far = moments
    diverges = np.abs(near) > _POLE * np.abs(far)

    # The pole is in the panel itself if the integrand is infinite at an end, or has a spike within.
    sizes = np.abs(integrand(np.linspace(low, high, 2 * _NODES.size, axis=1)))
    ends = sizes[:, [0, -1]].max(axis=1, keepdims=True)
    diverges &= np.isinf(ends) | (sizes.max(axis=1, keepdims=True) > _SPIKE * ends)
    return _infinity(diverges & (near > 0), diverges)


def _infinity(upward: Array, downward: Array) -> Array:
    """For each row, +inf if any of `upward` is true, or else −inf if any of `downward` is, or else 0."""
    return np.select([upward.any(axis=1), downward.any(axis=1)], [np.inf, -np.inf])
