"""Searches along a line: for a function's zeros, and for where a model's formulas do something sudden."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import chain, combinations

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from hybridnb._formulas.symbols import STATE, TIME, ByState, Expressions, degree
from hybridnb._model.evaluation import evaluate, point_in_words
from hybridnb._model.systems import Model
from hybridnb._validation import Array, ArrayFunction

_MOST_PEAKS = 12  # each adds 1,800 points to a scan
_TIME_SAMPLES, _STATE_SAMPLES = 2**14, 16  # where a formula in t is looked at
_START = 1e-15  # an earlier time than this share of the run is its start, to rounding
_ROUGH = (sp.floor, sp.Piecewise, sp.Min, sp.Max, sp.Abs)

_MARGIN_ULPS = 64  # a long formula gathers rounding errors of tens of units in the last place
_LEAST_MARGIN = 1e-60  # at x = 0; its fifth power is still a float
_CROWD = np.geomspace(1e-45, 1, 900)  # distances from a centre, as shares of the interval: 20 a decade
_SUBDIVISION = np.linspace(0, 1, 17)  # of a bracket, at each pass
_MOST_PASSES = 20  # each narrows a bracket by 8 or 16, and 8²⁰ is past the precision of a float
_DIP = 0.7  # a sample this far below its higher neighbour is more than the bottom of a broad valley
_TOUCHING = 1e-13  # a dip this much deeper than its neighbours is zero, to rounding


def rounding_margin(x: Array | float) -> Array:
    """A distance from x that is just clear of rounding."""
    return np.maximum(_MARGIN_ULPS * np.spacing(np.abs(x)), _LEAST_MARGIN)


def interior(x: Array, low: float, high: float) -> Array:
    """The points that lie between these ends, and clear of their rounding."""
    return x[(x > low + rounding_margin(low)) & (x < high - rounding_margin(high))]


def vanishes(function: ArrayFunction, x: Array) -> Array:
    """Whether `function` is zero at x, allowing for the rounding of x."""
    margin = rounding_margin(x)
    here = np.abs(function(x))
    near, far = (np.fmin(np.abs(function(x - d)), np.abs(function(x + d))) for d in (margin, 1000 * margin))
    # It must go on growing with the distance, since a dip in a step function is no zero.
    return (here == 0) | ((10 * here <= near) & (2 * near < far))


def scan(low: float, high: float, *centres: float, even: int = 2001) -> Array:
    """Points of [low, high]: evenly spaced, and crowding towards each centre on every scale."""
    distances = (high - low) * _CROWD
    crowds = [centre + side * distances for centre in centres for side in (-1, 0, 1)]
    points = np.concatenate([np.linspace(low, high, even), *crowds])
    return np.unique(points.clip(low, high))


def zeros(function: ArrayFunction, x: Array) -> Array:
    """Where any column of `function` changes sign or touches zero, between the sorted points x.

    This is bracketing by multisection: bisection with many trial points at each pass.
    """

    def sample(points: Array) -> Array:
        return np.nan_to_num(function(points))

    values = sample(x)
    dips, is_zero = _dips(sample, x, values)
    if dips.size:  # a dip may hide a close pair of zeros, so its lowest point joins the scan
        x, order = np.unique(np.append(x, dips), return_index=True)
        values = np.vstack([values, sample(dips)])[order]

    def around_change(samples: Array) -> tuple[Array, Array]:
        first = np.diff(np.sign(samples)).astype(bool).argmax(axis=1)
        return first, first + 1

    before, column = np.nonzero(np.diff(np.sign(values), axis=0))
    crossings, _ = _narrow(sample, x[before], x[before + 1], column, around_change)
    found = np.union1d(dips[is_zero], crossings)
    return found[np.diff(found, prepend=-np.inf) > 2 * rounding_margin(found)]


def _dips(sample: ArrayFunction, x: Array, values: Array) -> tuple[Array, Array]:
    """The bottom of each sharp dip of |values|, and whether it is a double zero."""
    size = np.abs(values)
    left, middle, right = size[:-2], size[1:-1], size[2:]
    is_lowest = (middle > 0) & (middle <= np.minimum(left, right))
    before, column = np.nonzero(is_lowest & (middle < _DIP * np.maximum(left, right)))
    sign = np.sign(values[before + 1, column, None])

    def around_lowest(samples: Array) -> tuple[Array, Array]:
        lowest = (sign * samples).argmin(axis=1)
        return (lowest - 1).clip(0), (lowest + 1).clip(None, _SUBDIVISION.size - 1)

    bottoms, depths = _narrow(sample, x[before], x[before + 2], column, around_lowest)
    return bottoms, depths <= _TOUCHING * left[before, column]


def _narrow(
    sample: ArrayFunction,
    low: Array,
    high: Array,
    column: Array,
    keep: Callable[[Array], tuple[Array, Array]],
) -> tuple[Array, Array]:
    """Shrink each bracket to rounding. Return its point nearest a zero, and the size of the value there.

    `keep` picks the next bracket's ends from a row of samples.
    """
    if not (count := low.size):
        return low, low
    each = np.arange(count)
    for _ in range(_MOST_PASSES):
        width = high - low
        x = low[:, None] + np.outer(width, _SUBDIVISION)
        x[:, -1] = high
        samples = sample(x.ravel()).reshape(*x.shape, -1)[each, :, column]
        if (16 * width <= rounding_margin(low)).all():
            break
        low, high = x[each, keep(samples)]
    size = np.abs(samples)
    return x[each, size.argmin(axis=1)], size.min(axis=1)


def sampled_states(model: Model, count: int) -> Array:
    """At most `count` states, evenly spread, which stand for all of a long chain."""
    return np.unique(np.linspace(0, model.states - 1, count, dtype=int))


def switches(model: Model, x: Array, *conditions: sp.Basic) -> Array:
    """Columns that change sign where a formula of a one-variable model, or a condition, changes branch."""
    signs = gaps((*conditions, *model._equations.formulas), *model._equations.variables)
    in_n = any(gap.has(STATE) for gap in signs)
    return evaluate(model, signs, x[:, None], n=None if in_n else 0).reshape(len(x), -1)


def peaks(model: Model, low: float, high: float) -> list[float]:
    """Where a bump too narrow for a scan may sit: the zeros of u in terms such as exp(−u²) or sech(u)."""
    terms = _linear_terms(model._equations.formulas, *model._equations.variables)
    at_zero, at_one = evaluate(model, terms, [[0.0], [1.0]], n=0)
    with np.errstate(all="ignore"):
        roots = np.unique(at_zero / (at_zero - at_one))
    return interior(roots[roots != 0], low, high)[:_MOST_PEAKS].tolist()


def branch_points(model: Model, low: float, high: float) -> Array:
    """The points of (low, high) at which a formula of a one-variable model changes branch."""
    if not gaps(model._equations.formulas, *model._equations.variables):
        return np.empty(0)
    found = zeros(lambda x: switches(model, x), scan(low, high, 0.0, *peaks(model, low, high)))
    return interior(found, low, high)


def sudden_times(model: Model, point: Array, end: float) -> Array:
    """The times in (0, end) at which a formula switches or peaks. Steps that stop at each miss no pulse."""
    found = np.empty(0)
    states = sampled_states(model, _STATE_SAMPLES)
    # Inner parts come first, so that the zero of t − 5 leads on to both edges of abs(t − 5) < 0.001.
    signals = chain.from_iterable(map(_signals, model._equations.formulas))
    for signal in dict.fromkeys(signals):

        def side(times: Array, signal: sp.Expr = signal) -> Array:
            values = evaluate(model, [signal], point, times, states if signal.has(STATE) else 0)
            return np.where(values[..., 0] > 0, 1.0, -1.0)

        times = np.union1d(np.linspace(0, end, _TIME_SAMPLES), found)
        found = np.union1d(found, zeros(side, times))
    return interior(found, _START * end, end)


def require_diffusion(model: Model, x: Array) -> None:
    """Refuse a diffusion that is negative at some of these points and positive at none."""
    if not (noise := model._equations.noise):
        return
    points = x.reshape(-1, model._dimension)
    values = evaluate(model, [source.coefficient for source in noise], points)
    for row, state, k in np.argwhere((values < 0) & ~(values > 0).any(axis=0)):
        raise ValueError(
            f"The diffusion is negative ({values[row, state, k]:g}) at {point_in_words(model, points[row])}, "
            f"n = {state}, and no place was found where it is positive. Check its sign."
        )


@lru_cache(maxsize=64)
def gaps(formulas: tuple[sp.Basic, ...], *variables: sp.Symbol) -> Expressions:
    """Formulas that change sign where the variables make one of `formulas` change branch."""
    steps = sp.Tuple(*formulas).atoms(Relational, sp.floor)
    return tuple(sp.ordered({gap for gap in map(_gap, steps) if gap.has(*variables)}))


@lru_cache(maxsize=64)
def _linear_terms(formulas: tuple[sp.Basic, ...], variable: sp.Symbol) -> Expressions:
    terms = {term.args[0] for term in sp.Tuple(*formulas).atoms(sp.Pow, sp.Abs, sp.cosh, sp.tanh)}
    return tuple(u for u in sp.ordered(terms) if degree(u, [variable]) == 1)


def _gap(step: Relational | sp.floor) -> sp.Expr:
    """A formula that changes sign where a comparison or a floor changes its value."""
    return step.lhs - step.rhs if isinstance(step, Relational) else sp.sin(sp.pi * step.args[0])


def _signals(formula: sp.Basic) -> Iterator[sp.Expr]:
    """Formulas in t that change sign where `formula` may do something sudden."""
    for part in sp.postorder_traversal(formula):
        if not part.has(TIME) or isinstance(part, ByState | sp.Piecewise):
            continue
        if isinstance(part, Relational | sp.floor):
            inner = [_gap(part)]
        elif isinstance(part, sp.Min | sp.Max):
            inner = [second - first for first, second in combinations(part.args, 2)]
        elif isinstance(part, sp.Pow | sp.Function) and isinstance(part, sp.Expr):
            inner = [*part.args, part]
        else:
            continue
        for expression in inner:
            if expression.has(TIME):
                if not (expression.has(*_ROUGH) or isinstance(part, sp.floor)):
                    yield expression.diff(TIME)
                yield expression
