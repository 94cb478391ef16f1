"""The fixed points of the mean-field equation dx/dt = F̄(x), which is (5.4) at p = 0."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from typing import Any

import numpy as np

from hybridnb._display import Result
from hybridnb._large_deviations import perron
from hybridnb._large_deviations.limit import mean_flow_limit
from hybridnb._large_deviations.matrix import check_model, in_blocks, rate_band
from hybridnb._model.arguments import read_box
from hybridnb._model.definition import Range
from hybridnb._model.evaluation import drift, evaluate, jump_rates
from hybridnb._model.systems import HybridSystem
from hybridnb._search import peaks, rounding_margin, scan, zeros
from hybridnb._validation import Array, ArrayFunction, require_at_most

__all__ = ["FixedPoint", "fixed_points"]

_SEEDS = {2: 33, 3: 11}  # along each axis, by the number of variables
_SAME = 1e-6  # the relative distance within which two finds are one point
_TINY = 1e-65  # a step off an end at 0, where a formula may fail
_ROUNDING = 1e-15  # a sum this much smaller than its terms is zero
_PROBES = np.arange(1, 257)  # steps in an irrational direction, which wrap round the box and miss its poles
_SIDE_STEP = 1e-3  # of the way to the next zero, or of a point's scale
_GROWTH = 33  # of |F̄| over that step, if the point is a zero: about that of a square root

# One variable.
_MOST_REVISITED = 50  # zeros that are searched again, at these relative offsets
_BESIDE = np.outer([-1, 1], np.geomspace(1e-7, 1e-2, 40)).ravel()
_WIDEST_BLUR = 1e-2  # rounding blurs a zero of order k over 1e-16^(1/k) of its size, so this allows k = 8
_OFF_AN_END = 1e4  # rounding margins, over which even a cube root grows that much

# Several variables.
_STEP = 1e-7  # relative, for the Jacobian that steers Newton's method
_NEWTON_STEPS = 60  # at a multiple root each gains only a constant factor
_LONGEST_STEP = 0.25  # of the box
_RESIDUAL, _LAST_RESIDUAL = 1e-11, 1e-8  # relative; the last step asks for less, for multiple roots
_NEAR_ZERO = 1e-3  # the share of the box within which a coordinate's size no longer sets its scale
_NEIGHBOURS = np.geomspace(_SAME, 0.03, 16)  # shares of the box: from one point's width to the seeds' spacing
_SINGULAR = 1e-6  # a determinant this far below the product of the rows' sizes
_MOST_SINGULAR = 10  # more roots than this with a singular Jacobian are taken for a continuum,
_SCATTER = 0.05  # unless they lie this close together, as Newton's method leaves them at a pitchfork
_NEUTRAL = 1e-7  # an eigenvalue's real part this far below its size is lost in the differences

_CONTINUUM = (
    "The mean-field drift vanishes, to rounding, on a whole line or region of the box, so its fixed points "
    "cannot be listed. Choose a box that avoids it, or remove a conserved variable."
)


@dataclass(frozen=True, eq=False)
class FixedPoint(Result):
    """A zero of the mean-field drift F̄.

    Attributes
    ----------
    x : ndarray, shape (variables,)
        Where it is.
    stable : bool
        Whether it attracts from all sides.
    jacobian : ndarray, shape (variables, variables)
        ∂F̄ᵢ/∂xⱼ there, by central differences.
    """

    __module__ = "hybridnb"

    x: Array
    stable: bool
    jacobian: Array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """It stands for its position wherever a point is wanted."""
        return np.array(self.x, dtype=dtype, copy=copy)


def fixed_points(model: HybridSystem, box: Any) -> list[FixedPoint]:
    """Return the fixed points of the mean-field equation dx/dt = Σₙ ρₙ(x)Fₙ(x) in a box.

    One variable is scanned on all scales. With more, Newton's method runs from a grid over the box.
    The search is repeated around each point that it finds.
    Points closer than about a millionth of their size count as one.

    Parameters
    ----------
    model : HybridSystem
        With one, two or three variables. Formulas that hold `eps` are taken in the limit eps → 0,
        if there is one. Noise plays no part.
    box : dict
        (low, high) for each variable, ends included. Any part beyond the model's walls is left out.

    Returns
    -------
    list of FixedPoint
        Sorted by the first variable, then by the next.
    """
    model = mean_flow_limit(model, "fixed_points")
    size = model._dimension
    require_at_most(size, 3, "variables", "fixed_points", "It searches the whole box.")
    low, high = np.clip(np.transpose(read_box(model, box)), *np.transpose(model._walls))
    if (low >= high).any():
        raise ValueError(f"The box lies outside the model's bounds, {model.bounds}. Make them overlap.")
    search = _Search(model, low, high)
    probes = low + search.width * (np.outer(_PROBES, search.slant) % 1)
    check_model(model, probes, "fixed_points")
    mean_drift(model, probes)  # refuses a formula that fails on a whole region
    if size == 1:
        return [search.classify(x, stable) for x, stable in _on_line(model, *low, *high)]
    seeds = np.array([*product(*np.linspace(low, high, _SEEDS[size]).T)])
    found = seeds[:0]
    for _ in range(2):  # a box that is far too large hides neighbours between the first seeds
        found = search.distinct(np.vstack([found, search.newton(seeds)]))
        if (singular := search.is_singular(found)).sum() > _MOST_SINGULAR:
            if len(multiple := search.distinct(found[singular], _SCATTER)) > 1:
                raise ValueError(_CONTINUUM)
            found = np.vstack([found[~singular], multiple])
        offsets = np.multiply.outer(_NEIGHBOURS, list(product([-1, 0, 1], repeat=size))) * search.width
        centres = np.vstack([found, np.clip(0, low, high)])
        seeds = (centres[:, None, None] + offsets).reshape(-1, size)
    order = np.lexsort(np.round(found / search.width, 11).T[::-1])  # rounding must not break a tie
    return [search.classify(point) for point in found[order]]


def mean_drift(model: HybridSystem, x: Array) -> Array:
    """F̄ at points with shape (..., variables). It is zero where its terms cancel to rounding."""

    def average(x: Array) -> tuple[Array]:
        terms = perron.stationary_law(rate_band(model, x)).T[..., None] * drift(model, x)
        total = terms.sum(axis=1)
        return (np.where(np.abs(total) > _ROUNDING * np.abs(terms).sum(axis=1), total, 0),)

    if model.states == 1:
        return drift(model, x)[..., 0, :]
    (flow,) = in_blocks(model, average, x)
    return flow


def roots_from(model: HybridSystem, seeds: Array) -> Array:
    """The isolated fixed points that Newton's method finds within the box that holds the seeds."""
    search = _Search(model, seeds.min(axis=0), seeds.max(axis=0))
    roots = search.newton(seeds)
    return search.distinct(roots[~search.is_singular(roots)])


def _flow_or_nan(model: HybridSystem, x: Array) -> Array:
    """F̄, which is NaN where a formula fails or a rate is negative."""
    defined = np.isfinite(evaluate(model, model._equations.formulas, x)).all(axis=(-1, -2))
    defined &= np.all(jump_rates(model, x, check=False) >= 0, axis=(-1, -2))
    values = np.full_like(x, np.nan)
    values[defined] = mean_drift(model, x[defined])
    return values


def _on_line(model: HybridSystem, low: float, high: float) -> Iterator[tuple[Array, bool]]:
    """Each zero of F̄ in one variable, and whether the flow leads to it from both sides."""
    width = high - low
    flow = partial(_flow_inside, model, low, high)
    x = scan(low, high, np.clip(0, low, high), *peaks(model, low, high))
    places = zeros(flow, x)
    if 0 < places.size <= _MOST_REVISITED:  # near a bifurcation, one change of sign may hide three zeros
        beside = places + np.outer(_BESIDE, np.abs(places).clip(None, width))
        places = zeros(flow, np.union1d(x, beside.clip(low, high)))
    clusters, gaps, signs = _clusters(flow, np.union1d(places, [low, high]), width)

    rooms = pairwise([np.nan, *(_SIDE_STEP * gaps), np.nan])
    for cluster, room, (before, after) in zip(clusters, rooms, pairwise([1, *signs, -1]), strict=True):
        if (zero := _zero_in(flow, cluster, room, (low, high))) is not None:
            yield zero, bool(before > 0 > after)


def _zero_in(flow: ArrayFunction, cluster: Array, room: Range, ends: Range) -> Array | None:
    """The zero that a cluster stands for, if F̄ is far smaller there than it is `room` to each side.

    That is not so at a pole, at a jump, or at a mere end of the box.
    """
    first, last = extent = cluster[[0, -1]]
    special = [point for point in (*ends, 0.0) if first <= point <= last]
    place, *_ = *special, cluster[cluster.size // 2]
    step = _OFF_AN_END * rounding_margin(place) if first == last and place in ends else room
    sides = extent + np.multiply(step, [-1, 1])
    close_by = np.abs(flow(sides[np.isfinite(room)]))
    return np.array([place]) if all(_GROWTH * np.fmin.reduce(np.abs(flow(cluster))) <= close_by) else None


def _flow_inside(model: HybridSystem, low: float, high: float, x: Array) -> Array:
    """F̄ in a column, taken just inside the ends. It is NaN at isolated points, such as poles."""
    x = x.clip(np.nextafter(low + _TINY, high), np.nextafter(high - _TINY, low))
    return _flow_or_nan(model, x.reshape(-1, 1))


def _clusters(flow: ArrayFunction, places: Array, width: float) -> tuple[list[Array], Array, Array]:
    """The places grouped into single zeros, with the gaps between the groups and the sign of F̄ in each.

    Rounding blurs a multiple zero into a short stretch where F̄ is zero, or has either sign.
    """
    left, right = places[:-1], places[1:]
    gaps = right - left
    sizes = np.abs(right).clip(None, width)
    between = np.linspace(left, right, 17)[1:-1]
    signs = np.sign(flow(between)).reshape(between.shape)
    count = len(signs)
    blurred = np.abs(signs.sum(axis=0)) < count
    short = gaps <= np.maximum(_WIDEST_BLUR * sizes, _SAME * width)
    apart = (gaps > _SAME * sizes) & ~(blurred & short)
    if not signs[:, apart].any(axis=0).all():
        raise ValueError(_CONTINUUM)
    return np.split(places, np.flatnonzero(apart) + 1), gaps[apart], signs[count // 2, apart]


class _Search:
    """Root finding for F̄ that never leaves the box, where the formulas may not hold."""

    def __init__(self, model: HybridSystem, low: Array, high: Array) -> None:
        self.flow, self.low, self.high = partial(_flow_or_nan, model), low, high
        self.width = high - low
        self.slant = np.cbrt(np.arange(2, 2 + low.size))  # a direction that no model singles out

    def inside(self, x: Array) -> Array:
        margin = _ROUNDING * self.width  # a formula such as x·log(x) fails on the edge itself
        return x.clip(self.low + margin, self.high - margin)

    def scale(self, x: Array) -> Array:
        """The length against which a distance from x is judged, in each variable."""
        size = np.abs(x)
        return np.minimum(size + _NEAR_ZERO * self.width, self.width) + _SAME * size

    def linearise(self, x: Array, step: float = _STEP) -> tuple[Array, Array]:
        """F̄ and its Jacobian at each row of `x`, by central differences."""
        size = self.width.size
        axes = np.eye(size)
        shifts = np.vstack([np.zeros(size), axes, -axes])
        points = self.inside(x[:, None] + step * shifts * self.scale(x)[:, None])
        parts = [1, 1 + size]
        _, ahead, behind = np.hsplit(points, parts)
        value, value_ahead, value_behind = np.hsplit(self.flow(points), parts)
        spans = (ahead - behind).sum(axis=-1, keepdims=True)
        return value[:, 0], ((value_ahead - value_behind) / spans).mT

    def newton(self, x: Array) -> Array:
        """The roots that damped Newton steps reach from the rows of `x`, with repeats."""
        x = x.clip(self.low, self.high)
        roots = [x[~self.flow(x).any(axis=-1)]]  # such as 0 for √x, where Newton's method fails
        for tolerance in [_RESIDUAL] * (_NEWTON_STEPS - 1) + [_LAST_RESIDUAL]:
            x = self.inside(x)
            scale = self.scale(x)
            value, jacobian = self.linearise(x)
            jacobian = np.nan_to_num(jacobian * scale[:, None], posinf=0, neginf=0)
            norm = np.abs(jacobian).sum(axis=-1)
            unit = np.where(norm, norm, 1)
            inverse = np.linalg.pinv(jacobian / unit[..., None])
            step = -scale * np.einsum("aij,aj->ai", inverse, value / unit)
            longest = np.abs(step / self.width).max(axis=-1, keepdims=True)
            step /= np.maximum(1, longest / _LONGEST_STEP)
            moved = np.clip(x + step, self.low, self.high)
            done = (np.abs(value) <= tolerance * norm).all(axis=-1)
            roots.append(moved[done])
            x = moved[~done & (np.abs(self.inside(moved) - x) > 0).any(axis=-1)]  # NaN is dropped
            if not x.size:
                break
            cells = np.round(np.arcsinh(x / (_NEAR_ZERO * self.width)) / _SAME)
            _, first = np.unique(cells, axis=0, return_index=True)
            x = x[first]  # seeds that have met go on as one
        return self.true_roots(np.vstack(roots))

    def true_roots(self, x: Array) -> Array:
        """Those where F̄ is far smaller than it is nearby. At a pole, only its slope made it look small."""
        inwards = np.copysign(self.slant, self.low + self.width / 2 - x)
        here, nearby = np.abs(self.flow(np.array([x, x + _SIDE_STEP * inwards * self.scale(x)])))
        return x[(_GROWTH * here <= np.fmin(nearby, np.inf)).all(axis=-1)]

    def distinct(self, roots: Array, within: float = _SAME) -> Array:
        """One of each root."""
        kept = []
        while roots.size:
            first = roots[0]
            same = (np.abs(roots - first) <= within * self.scale(first)).all(axis=-1)
            kept.append(np.median(roots[same], axis=0))
            roots = roots[~same]
        return np.reshape(kept, (-1, self.width.size))

    def is_singular(self, points: Array) -> Array:
        _, jacobian = self.linearise(points)
        scale = self.scale(points)
        rows = np.abs(jacobian * scale[:, None]).max(axis=-1) / scale
        return np.abs(np.linalg.det(jacobian)) <= _SINGULAR * rows.prod(axis=-1)

    def classify(self, x: Array, stable: bool | None = None) -> FixedPoint:
        around = self.inside(x + np.outer([0, -_STEP, _STEP], self.slant * self.scale(x)))
        _, (jacobian, *beside) = self.linearise(around, 10 * _STEP)  # the longer step loses less to rounding
        if stable is None:  # at a multiple root, rounding would decide the sign of an eigenvalue
            growth = np.linalg.eigvals(beside).ravel()
            stable = all(growth.real < -_NEUTRAL * np.abs(growth))
        return FixedPoint(x, stable, jacobian)
