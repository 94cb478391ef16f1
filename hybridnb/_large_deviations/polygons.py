"""The geometry of the polygons that stand for paths: rows of nodes, in scaled units."""

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from hybridnb._midpoints import midpoints
from hybridnb._validation import Array

# At the coarsest resolution:
_SEGMENTS = 24  # along a straight line
_ACTION_SEGMENTS = 12  # at least, shared out by action, for a path that pays on a short stretch
_TURNING = 0.4  # radians a segment, so 16 segments a turn

_SAME_NODE = 1e-9  # relative to the polygon's size
_BENT_LENGTH = 10  # a shift of the end is spread over this many times its own length


def size_of(nodes: Array) -> float:
    return np.ptp(nodes, axis=0).max()


def lengths(nodes: Array) -> Array:
    return np.linalg.norm(np.diff(nodes, axis=0), axis=1)


def directions(nodes: Array) -> Array:
    return np.diff(nodes, axis=0) / lengths(nodes)[:, None]


def loads(nodes: Array, effort: Array, fineness: float, tightest: float) -> Array:
    """How many segments each of the present ones deserves, for its length, its turning and its action.

    `effort` is the share of the action per unit length. A bend counts as if its radius were at least
    `tightest`, or else a corner would draw nodes without end.
    """
    length = lengths(nodes)
    turning = midpoints(np.pad(lengths(directions(nodes)), 1))
    turning = np.minimum(turning, length / tightest)
    density = np.maximum(_SEGMENTS / np.sqrt(length.sum() * size_of(nodes)), _ACTION_SEGMENTS * effort)
    return fineness * (density * length + turning / _TURNING)


def distinct(nodes: Array) -> Array:
    return nodes[np.append(True, lengths(nodes) > _SAME_NODE * size_of(nodes))]


def respaced(nodes: Array, segment_loads: Array) -> Array:
    """The same curve, with a load of about 1 on each segment. This is equidistribution."""
    distance, load = _running(lengths(nodes)), _running(segment_loads)
    total = load[-1]
    wanted = np.interp(np.linspace(0, total, int(total) + 2), load, distance)
    return Akima1DInterpolator(distance, nodes, method="makima", extrapolate=True)(wanted)


def pin(nodes: Array, gaps: Array) -> tuple[Array, Array]:
    """Move the nearest inner node onto each surface that the polygon crosses, where a gap is zero.

    `gaps` has shape (nodes, surfaces, 1 + variables), with the slopes last. Returns the nodes that were
    moved, and the normals there.
    """
    values = gaps[..., 0]
    before, surface = np.nonzero(values[1:-2] * values[2:-1] < 0)
    first, second = before + 1, before + 2
    here, there = values[[first, second], surface]
    share = here / (here - there)
    pins = np.where(share < 0.5, first, second)
    nodes[pins] = nodes[first] + share[:, None] * (nodes[second] - nodes[first])
    return pins, gaps[pins, surface, 1:]


def dips(values: Array) -> Array:
    """The places of the local minima, but for one at the start. SciPy's would add a second to the import."""
    trend = np.sign(np.diff(values, append=np.inf))
    return 1 + np.flatnonzero(np.diff(trend) == 2)


def diverted(nodes: Array, point: Array, passes: int) -> list[Array]:
    """The curve up to each of its nearest passes by `point`, bent so as to end there."""
    gaps = np.linalg.norm(nodes - point, axis=1)
    near = dips(gaps)
    distance = _running(lengths(nodes))
    curves = []
    for cut in near[gaps[near].argsort()][:passes]:
        reach = np.clip(_BENT_LENGTH * gaps[cut], _SAME_NODE, distance[cut])
        share = (1 + (distance[: cut + 1] - distance[cut]) / reach).clip(0)
        curves.append(nodes[: cut + 1] + np.outer(share**2, point - nodes[cut]))
    return curves


def _running(values: Array) -> Array:
    return np.append(0, values.cumsum())
