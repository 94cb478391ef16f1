"""How far a path can go on each side of x0, before it meets the target."""

from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from hybridnb._escape.line import Line
from hybridnb._midpoints import midpoints
from hybridnb._search import peaks, rounding_margin, scan, vanishes, zeros
from hybridnb._validation import Array

FAR = 1e30  # stands for infinity, and leaves room for its powers below overflow
_PROBES = (1e3, 1e6)  # rounding margins from a place: there the coefficients keep five digits or more
_SHRINKAGE = 0.999  # a smaller fall between the times from those probes may be due to rounding
_CLOSE_PROBES = (1, 30)  # rounding margins, between which only a zero or a pole at the place itself shows
_DOUBTS = 8  # units in the last place, by which a place may be off
_POLE = 3  # between them, 1/distance changes by log 30
_CLEAR_OF_POLE = 1e-9  # of the way to one that repels; paths spend the square of this share beyond
_REGULAR = 0.4  # the most by which the logarithm of any other coefficient changes between them


class End(NamedTuple):
    """One end of the interval that paths explore.

    closed: a wall, the target, or a place where the motion turns back.
    limit: paths come ever closer, but never arrive, as at the edge of an invariant interval.
    still: a limit at which no state moves, so that paths may linger near it without bound.
    trap: paths do arrive, and no state moves.
    open: infinity, or the place beyond which the formulas fail or rounding hides the noise.
    singular: the target, at a zero or a pole of the motion, so that paths may only just reach it.
    """

    x: float
    kind: Literal["closed", "limit", "still", "trap", "open", "singular"]


Ends = tuple[End, End]


@lru_cache(maxsize=1)  # the asymptotic formula and its check both ask
def find_ends(line: Line) -> Ends:
    """The ends to the left and to the right of x0."""
    low, high = line.walls
    return _find_end(line, -1, low), _find_end(line, +1, high)


def _find_end(line: Line, direction: int, wall: float) -> End:
    """Walk from x0 through the places where anything changes, until one stops every path."""
    last = wall if np.isfinite(wall) else line.x0 + direction * FAR

    def mobility(x: Array) -> Array:
        return line.mobility(x, direction).max(axis=1)

    def landmarks(x: Array) -> Array:
        return np.column_stack([line.switches(x), line.denominators(x), mobility(x), line.is_defined(x)])

    low, high = sorted((line.x0, last))
    found = zeros(landmarks, scan(low, high, line.x0, 0.0, *peaks(line.model, low, high)))
    found = found[np.abs(found - line.x0) > rounding_margin(line.x0)]
    places = np.unique([line.x0, last, *found])[::direction]
    beyond = midpoints(np.append(places, last))  # halfway to the next place

    attainable = _is_attainable(line, places, direction)
    attainable[0] = True
    arrived = np.logical_or(line.in_target(places).all(axis=1), line.in_target(beyond).all(axis=1))
    stopped = arrived | (mobility(beyond) <= 0) | (places == wall)
    still = np.all(vanishes(line.activity, places), axis=1)
    activity_trend, noise_trend = _trends(line, places, direction)
    singular = np.fmax(np.abs(activity_trend), np.abs(noise_trend)) > _REGULAR
    diffusing = np.isfinite(noise_trend) & ~singular
    defined, moving_on = line.is_defined(beyond), diffusing | (mobility(places) > 0)
    for i, place in enumerate(places.tolist()):
        if place == last != wall:
            break
        if not attainable[i] and diffusing[i]:  # only a drift is against it, as in a ratchet
            return End(place, "open")
        if not attainable[i] and activity_trend[i] > _POLE:  # the mesh must keep off it
            return End(place - direction * _CLEAR_OF_POLE * abs(place - line.x0), "limit")
        if not attainable[i]:
            return End(place, "still" if still[i] or activity_trend[i] < -_REGULAR else "limit")
        if arrived[i] and singular[i] and i:
            return End(place, "singular")
        if stopped[i] or still[i]:
            return End(place, "trap" if still[i] and i else "closed")
        if place not in line.walls and activity_trend[i] > _POLE and abs(noise_trend[i]) < _REGULAR:
            raise ValueError(
                f"Paths reach a pole of the drift at {place:.6g}, and the model does not say what happens "
                "there. Make it a wall with bounds=, or a part of the target."
            )
        if not defined[i]:
            return End(place, "open" if moving_on[i] else "closed")
    return End(last, "open")


def _is_attainable(line: Line, places: Array, direction: int) -> Array:
    """Whether the time to cover the last distance d shrinks with d.

    The speed F + εD/d gives Feller's test for a square-root diffusion, and fails at a simple zero of F.
    """
    distance, drift, noise = _probe(line, places, direction, _PROBES)
    with np.errstate(all="ignore"):
        doubt = np.abs(np.spacing(places)) / distance  # so that rounding cannot tip an exact balance
        speed = direction * drift + noise * ((1 - _DOUBTS * doubt) / distance)[..., None]
        near, far = np.abs(distance / speed.max(axis=-1).clip(0))
    return near < _SHRINKAGE * far


def _trends(line: Line, places: Array, direction: int) -> Array:
    """How the logarithms of all motion, and of the noise alone, change on the last approach to each place."""
    _, drift, noise = _probe(line, places, direction, _CLOSE_PROBES)
    near, far = np.stack([np.abs(drift) + noise, noise], axis=1).max(axis=-1)
    with np.errstate(all="ignore"):
        return np.log(near / far)


def _probe(
    line: Line, places: Array, direction: int, margins: tuple[float, float]
) -> tuple[Array, Array, Array]:
    """Distances short of each place, and the drift and noise there, with shape (2, places, states)."""
    distance = np.outer(margins, rounding_margin(places))
    drift, noise = np.stack([line.motion(places - direction * d) for d in distance], axis=1)
    return distance, drift, noise
