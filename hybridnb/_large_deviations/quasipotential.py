"""The quasipotential (5.5) in one variable, where the Hamilton–Jacobi equation (5.6) gives Φ′."""

from functools import partial
from typing import Any

import numpy as np

from hybridnb._large_deviations import perron
from hybridnb._large_deviations.limit import weak_noise_limit
from hybridnb._large_deviations.matrix import check_model, in_blocks, rate_band
from hybridnb._large_deviations.quadrature import integrals_between
from hybridnb._model import evaluation
from hybridnb._model.arguments import check_inside, read_point, read_points
from hybridnb._model.systems import HybridSystem, require_one_variable
from hybridnb._search import branch_points, peaks
from hybridnb._validation import Array

__all__ = ["quasipotential"]

_LOG_RANGE = 256.0  # momenta are sought between exp(−256) and exp(256), whose squares are still floats
_HALVINGS = 58  # of that range, which leaves log p to 2e-15
_FIRST_PANELS = 32
# Edges beside a possible bump, as shares of the interval. They are lopsided so that no node is on its centre.
_BESIDE_PEAK = np.outer([-1, 1.3], np.geomspace(1e-10, 1e-2, 9))


def quasipotential(model: HybridSystem, x: Any, origin: Any) -> Array:
    """Return Φ(x) − Φ(origin), the integral of the non-zero root p of Λ(x, p) = 0.

    It rises against the mean-field flow and falls along it, so it falls again past a barrier.
    The error is below 1e-8, or 1e-8 of Φ if that is more; otherwise there is a warning.

    Parameters
    ----------
    model : HybridSystem
        With one variable. Formulas that hold `eps` are taken in the limit eps → 0.
    x : array_like
        The points.
    origin : float
        Where Φ is zero, usually a stable fixed point.

    Returns
    -------
    float or ndarray
        In the shape of `x`. It is `inf` where no path from the origin can go, and `-inf` where a
        path can go but never return, as when the origin is outside the invariant interval.
    """
    model = weak_noise_limit(model, "quasipotential")
    remedy = "Use least_action_path(model, origin, x).action."
    require_one_variable(model, "quasipotential", remedy)
    points = read_points(model.variables, x, "x")[..., 0]
    start = read_point(model.variables, origin, "origin")
    check_inside(model, start, "origin")
    check_model(model, np.append(points, start), "quasipotential")
    offsets = points - start.item()
    within_walls = points == points.clip(*model._walls[0])
    result = np.where(offsets, np.inf, 0.0)
    for direction in (-1, 1):
        wanted = (direction * offsets > 0) & within_walls
        if wanted.any():
            stops, places = np.unique(direction * points[wanted], return_inverse=True)
            rises = action_between(model, np.append(start, direction * stops))
            blocked = np.logical_or.accumulate(np.isposinf(rises))
            with np.errstate(invalid="ignore"):
                result[wanted] = np.where(blocked, np.inf, rises.cumsum())[places]
    return result[()]


def escape_momentum(model: HybridSystem, x: Array) -> Array:
    """Φ′ at each x. It is zero at a fixed point, and infinite where all motion is one way."""
    (momentum,) = in_blocks(model, partial(_momentum, model), x[..., None])
    return momentum


def _momentum(model: HybridSystem, x: Array) -> tuple[Array]:
    drift, diffusion = map(np.transpose, evaluation.motion(model, x.ravel()))
    rightward, leftward = (drift > 0).all(axis=0), (drift < 0).all(axis=0)
    momentum = np.where(rightward, -np.inf, np.inf)
    two_way = diffusion.any(axis=0) | ~(rightward | leftward)
    band = rate_band(model, x[two_way])  # the rates need not make sense where no path goes
    drift, diffusion = drift[:, None, two_way], diffusion[:, None, two_way]

    def is_negative(p: Array) -> Array:
        with np.errstate(over="ignore"):
            return perron.is_negative(band, p * (drift + p * diffusion))

    # Λ is convex in p, so it is negative just between its two roots: no eigenvalue is needed.
    limit = np.full(two_way.sum(), _LOG_RANGE)
    (sign,) = np.where(is_negative(np.exp(-limit)), 1, -1)
    log_size = perron.bisect(lambda trials: ~is_negative(sign * np.exp(trials)), -limit, limit, _HALVINGS)
    out_of_range = [log_size == limit, log_size < 1 - limit]
    momentum[two_way] = sign * np.select(out_of_range, [np.inf, 0], np.exp(log_size))
    return (momentum,)


def action_between(model: HybridSystem, stops: Array, *, uphill: bool = False) -> Array:
    """∫p dx from each of the monotonic `stops` to the next. With `uphill`, going with the flow is free.

    Once one is infinite, later ones are not worked out.
    """
    direction = np.sign(stops[-1] - stops[0])

    def slope(points: Array) -> Array:
        x = direction * points
        values = direction * escape_momentum(model, x)
        moves = np.any(evaluation.motion(model, x), axis=(0, 2, 3))
        values[~(moves | values.any(axis=1))] = np.inf  # a stretch where nothing moves cannot be crossed
        return values.clip(0) if uphill else values

    edges = _first_edges(model, stops.min(), stops.max())
    return integrals_between(slope, direction * stops, direction * edges)


def _first_edges(model: HybridSystem, low: float, high: float) -> Array:
    """Edges from low to high for panels whose nodes cannot step over a pulse or a narrow bump."""
    even = np.linspace(low, high, _FIRST_PANELS + 1)
    bumps = np.add.outer(peaks(model, low, high), (high - low) * _BESIDE_PEAK)
    return np.concatenate([even, branch_points(model, low, high), bumps], axis=None).clip(low, high)
