"""A graded mesh that follows the model's features, by equidistribution.

A monitor function gives the cells wanted in a unit of length, and the nodes cut its integral evenly.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hybridnb._escape.elimination import SHELLS
from hybridnb._escape.line import Line
from hybridnb._escape.region import End, Ends
from hybridnb._midpoints import midpoints
from hybridnb._search import peaks, rounding_margin, sampled_states, scan, zeros
from hybridnb._validation import Array

FEW_STATES = 8  # up to here cells are cheap, so the mesh resolves each state's own fixed points
SHELL_RATIO = 4  # the ratio of the distances from x0 at which a shell ends and begins

# The mesh is coarse, since it is refined later. These only have to leave no feature unseen.
_CELLS_NEAR_START = 24  # in the length scale of the problem
_CELLS_FAR_AWAY = 6  # for each factor e in the distance from x0
_CELLS_IN_LAYER = 1.5  # for each factor e in the distance from a singular point
_CELLS_IN_FEATURE = 3  # for each factor e in a coefficient

_MOST_GRADED = 12  # singular points; towards more of them, as in a washboard, grading costs too much
_EDGE_CELL = 1e-2  # an end near 0 is resolved to this share of its own size
_THINNEST = 100  # rounding margins in a cell, which must survive being cut into parts
_NEAREST = 1e-24  # how close the mesh comes to a still or singular end, as a share of its distance from x0
_CLEARANCE = 1000  # and in rounding margins, so that the coefficients there keep some digits
_LEAST_APPROACH = 1e-3  # the share that holds even when x0 is within rounding of that end
_LAST_STRETCH = 0.01  # of the way to where the formulas fail: only paths that get there are in doubt
_SHORT_OF_FAILURE = 1e-4  # of that stretch, which keeps every node clear of the place itself
_TYPICAL_SHARE = 0.3  # below this share of its median, a coefficient is passing through zero
_NEGLIGIBLE = 1e-12  # and below this share of its peak, it has died away
_TINY = 1e-300  # keeps a quotient finite


class _Resolution(NamedTuple):
    scanned: int  # evenly spaced points at which the formulas are looked at
    finest: float  # the thinnest layer that is resolved, as a share of the length scale


_FINE, _COARSE = _Resolution(8001, 1e-11), _Resolution(1001, 1e-3)


@dataclass(frozen=True)
class GradedMesh:
    """Nodes that include x0 and every jump of a formula. `shells` cuts them into zones."""

    ends: Ends
    nodes: Array
    shells: Array

    @cached_property
    def widths(self) -> Array:
        """The width of each cell."""
        return np.diff(self.nodes)

    @cached_property
    def centres(self) -> Array:
        """The middle of each cell."""
        return midpoints(self.nodes)


def build_mesh(line: Line, ends: Ends, scale: float, reach: Array) -> GradedMesh:
    """Mesh the interval between `ends`, cutting an open end at its `reach` from x0."""
    few = line.model.states <= FEW_STATES
    resolution = _FINE if few else _COARSE
    (low, *left), (high, *right) = (_cuts(line.x0, end, far) for end, far in zip(ends, reach, strict=True))
    shells = np.sort([*left, *right])

    x = scan(low, high, line.x0, low, high, 0.0, *peaks(line.model, low, high), even=resolution.scanned)
    core = np.linspace(line.x0 - scale, line.x0 + scale, resolution.scanned // 2 + 1)
    x = np.union1d(x, core.clip(low, high))
    singular = _singular_points(line, x) if few else np.empty(0)
    breaks = _merged(np.append(shells, [low, high, line.x0]), np.append(singular, zeros(line.switches, x)))

    # T has power laws and boundary layers at these places. Each comes with the width to be resolved.
    finest = resolution.finest * min(scale, high - low)
    layers = dict.fromkeys(singular, finest) if len(singular) <= _MOST_GRADED else {}
    layers[line.x0] = finest if few else scale
    for end, edge in zip(ends, (low, high), strict=True):
        if end.kind != "open":
            layers[end.x] = abs(end.x - edge) or min(finest, _EDGE_CELL * abs(end.x) or math.inf)

    x = np.union1d(x, [*breaks, *scan(low, high, *layers, even=2)])
    cells = _wanted_cells(line, x, layers, scale, finest)
    return GradedMesh(ends, _equidistribute(x, cells, breaks), shells)


def _cuts(x0: float, end: End, reach: float) -> Array:
    """Where the mesh stops on one side, and where each shell begins, from the outside in."""
    gap, k = end.x - x0, np.arange(SHELLS + 1)
    distance = abs(gap)
    if end.kind == "open" and reach < distance:
        return x0 + math.copysign(reach, gap) / SHELL_RATIO**k
    if end.kind == "open":
        return end.x - (k + _SHORT_OF_FAILURE) * _LAST_STRETCH * gap
    if end.kind in ("still", "singular"):
        nearest = np.clip(_CLEARANCE * rounding_margin(end.x) / distance, _NEAREST, _LEAST_APPROACH)
        return end.x - gap * np.geomspace(nearest, math.sqrt(nearest), SHELLS + 1)
    return np.full(SHELLS + 1, end.x)


def _singular_points(line: Line, x: Array) -> Array:
    """Where the highest derivative drops out of a state's equation: its noise, or else its drift, is zero."""

    def leading_coefficient(x: Array) -> Array:
        velocity, noise = line.motion(x)
        return np.where(noise > 0, noise, velocity)

    return zeros(leading_coefficient, x)


def _merged(exact: Array, found: Array) -> Array:
    """Both sets of points, without the found ones that are within rounding of an exact one."""
    distance = np.abs(np.subtract.outer(found, exact)).min(axis=1)
    return np.union1d(exact, found[distance > 2 * rounding_margin(found)])


def _wanted_cells(line: Line, x: Array, layers: dict[float, float], scale: float, finest: float) -> Array:
    """The integral of the monitor function over each interval of the scan x."""
    centres, widths = midpoints(x), np.diff(x)
    background = 1 / (scale / _CELLS_NEAR_START + np.abs(centres - line.x0) / _CELLS_FAR_AWAY)
    distances = [
        np.abs(centres - at) + max(width, _THINNEST * rounding_margin(at)) for at, width in layers.items()
    ]
    grading = _CELLS_IN_LAYER / np.min(distances, axis=0)
    features = _spread(_variation(line, x) / widths, centres, finest)
    return widths * (background + grading + features)


def _equidistribute(x: Array, cells: Array, breaks: Array) -> Array:
    """Nodes that share out the `cells` of each interval of x, and that include the `breaks`."""
    count = np.cumsum([0, *cells])
    nodes = [*breaks]
    for first, last in pairwise(np.interp(breaks, x, count)):
        levels = np.linspace(first, last, math.ceil(last - first), endpoint=False)
        nodes.extend(np.interp(levels[1:], count, x))
    return np.unique(nodes)


def _spread(density: Array, x: Array, finest: float) -> Array:
    """Let cells widen by only half their distance from a feature, so that none steps over its tail."""
    widths = 1 / density.clip(_TINY, 1 / finest)
    for sizes, places in ((widths, x), (np.flip(widths), np.flip(x))):  # views, changed in place
        growth = np.abs(places - places[0]) / 2
        from_behind = np.minimum.accumulate(sizes - growth) + growth
        np.minimum(sizes, np.maximum(from_behind, rounding_margin(growth)), out=sizes)
    return np.maximum(density, 1 / widths.clip(finest))


def _variation(line: Line, x: Array) -> Array:
    """The cells that each interval of the scan needs, for no coefficient to change much in one cell."""
    states = sampled_states(line.model, FEW_STATES)
    values = np.dstack([*line.motion(x), line.rates(x)])[:, states]
    values = np.nan_to_num(values, posinf=0, neginf=0)
    size = np.abs(values)
    evenly = np.searchsorted(x, np.linspace(x[0], x[-1], 101)[1:-1])
    floor = _TYPICAL_SHARE * np.median(size[evenly], axis=0) + _TINY
    local, step = np.maximum(size[1:], size[:-1]), np.abs(np.diff(values, axis=0))
    floors = np.full_like(local, floor)
    if line.model.states <= FEW_STATES:
        # A noisy path feels a small drift until the noise takes over, at the speed √(εD·|F′|).
        noise = values[1:, :, 1]
        takeover = np.sqrt(noise) * np.sqrt(step[..., 0] / np.diff(x)[:, None]) + _TINY
        np.minimum(floors[..., 0], takeover, out=floors[..., 0], where=noise > 0)
    change = step / (local + floors)
    # A coefficient that is mostly zero would otherwise be followed through hundreds of decades.
    change *= local > np.minimum(_NEGLIGIBLE * size.max(axis=0), floor + 1e-15)
    return np.minimum(_CELLS_IN_FEATURE * change.max(axis=(1, 2)), 1)
