"""The search among routes: chains of legs between the ends and the flow's limit sets.

Each leg is tried from several first guesses, since the action has a local minimum for each way round
an obstacle and for each number of turns. The cheapest chain is found by a lazy shortest-path search:
a leg is worked on only while, given the benefit of the doubt, it lies on the cheapest chain.
"""

from collections.abc import Iterator
from heapq import heappop, heappush
from itertools import count
from math import dist
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from hybridnb._large_deviations.descent import Descent
from hybridnb._large_deviations.limit_sets import Portrait, Waypoint
from hybridnb._large_deviations.polygons import dips, diverted, lengths, size_of
from hybridnb._large_deviations.scaling import ScaledHamiltonian
from hybridnb._large_deviations.segments import rough_actions
from hybridnb._midpoints import midpoints
from hybridnb._validation import Array

_LINE_NODES = 33
_NUDGE = 0.01  # off the first guess, which by symmetry may be a saddle of the action
# Half-ellipses. Their heights, in distances between the ends, grow by a sixth from each to the next.
_HEIGHTS = np.geomspace(0.002, 70, 68)
_ANGLES = np.linspace(0, np.pi, 17)
_ALONG, _ACROSS = np.sin(_ANGLES / 2) ** 2, np.outer(_HEIGHTS, np.sin(_ANGLES))
_PROMISING = 3  # an arch that costs this many times the lowest is not tried
_SPIRAL_END = 0.05  # of the distance between the ends
_PASSES = 2  # of a winding curve by a point: the one on either side of it
_HURRIED = 0.02  # momentum on a cycle, relative to the action; more turns would save about its square

_FIRST_LEVELS = 2  # the first level only ranks the guesses
_OPTIMISM = (0.85, 0.85, 0.98)  # the least share of its action that a leg may keep, by the levels done
_PATIENCE = 40  # until a guess has had this many steps, that share is less in proportion
_UNSETTLED = 1.01  # so that a minimum wins over a polygon that is as cheap but has not settled
_SAME_ACTION = 5e-4  # two guesses that end this close have found one minimum, or mirror images
_SMALL_ACTION = 1e-4  # in scaled units; below this, tolerances on the action are absolute
_MINOR = 0.1  # a leg with less than this share of its chain's action is solved as if it had this share
_NEGLIGIBLE = 1e-4  # a share of the action
_TOLL = _NEGLIGIBLE * _SMALL_ACTION  # the price of length, so that the shortest of free routes wins


class Route(NamedTuple):
    """A path in the model's units."""

    x: Array
    p: Array
    action: float
    scale: float  # the action, or the least that can be told from zero
    settled: bool  # whether it is a local minimum


def best_routes(hamiltonian: ScaledHamiltonian, corners: Array) -> Iterator[Route]:
    """The best route from the first corner to the last, at rising resolution.

    With more than two corners, the only first guess is the polygon through them.
    """
    first, *between, last = scaled = hamiltonian.scaled(corners)
    start, end = Waypoint(hamiltonian, first), Waypoint(hamiltonian, last)
    portrait, explored = Portrait(start, end), {start}
    if between:
        sides = np.linspace(scaled[:-1], scaled[1:], 2 + _LINE_NODES // len(scaled), axis=1)
        legs = [Descent(start, end, _nudged(np.concatenate(sides)))]
    else:
        legs = [*_first_guesses(portrait, start)]
    level = _FIRST_LEVELS
    while chain := _cheapest_chain(start, explored, legs, level):
        leg = min(chain, key=attrgetter("level"))
        if leg.level >= level:
            yield _joined(hamiltonian, chain, corners)
            level += 1
            continue
        floor = max(
            _SMALL_ACTION, _MINOR * sum(_price(other, level) for other in chain if not other.is_forced)
        )
        while (has_advanced := leg.advance(floor)) and leg.level and leg.is_forced:
            pass  # find out now whether it is blocked
        if not has_advanced and leg.is_forced:  # the other forced legs to its target miss by more
            legs = [other for other in legs if not (other.is_forced and other.target is leg.target)]
        elif not has_advanced and leg.level >= _FIRST_LEVELS and all(_rivals(leg, legs) > leg.action):
            return
        elif not has_advanced:
            legs.remove(leg)
        elif leg.level and not leg.steps:  # it has just finished a level
            rivals = _rivals(leg, legs)
            if any(abs(rivals - leg.polygon.action) < _SAME_ACTION * leg.polygon.scale):
                legs.remove(leg)
            elif leg.level == 1 and all(rivals > leg.action):
                legs += _second_guesses(leg, start, end)
        if leg.level and has_advanced and leg.target not in {end, *explored}:
            explored.add(leg.target)
            legs += _first_guesses(portrait, leg.target)


def _cheapest_chain(
    start: Waypoint, explored: set[Waypoint], legs: list[Descent], level: int
) -> list[Descent]:
    """The legs to the cheapest stop that is not explored, as the end never is, by Dijkstra's algorithm.

    It is empty if there is no way.
    """
    order, waiting = count(), explored.copy()
    queue: list = [(0.0, next(order), start, [])]
    while queue:
        price, _, stop, chain = heappop(queue)
        if stop not in explored:
            return chain
        for leg in legs:
            if leg.source is stop and stop in waiting:
                heappush(queue, (price + _price(leg, level), next(order), leg.target, [*chain, leg]))
        waiting.discard(stop)
    return []


def _price(leg: Descent, level: int) -> float:
    """The least that a leg may turn out to cost at this level."""
    if not leg.begun:
        return 0.0
    price = leg.action + _TOLL * lengths(leg.polygon.nodes).sum()
    if not leg.level:  # the added energy may yet be bending a free path out of shape
        price = max(0, price - 2 * leg.polygon.spent) * min(leg.steps / _PATIENCE, 1)
    if leg.level < min(level, len(_OPTIMISM)):
        return price * _OPTIMISM[leg.level]
    return price if leg.settled else price * _UNSETTLED


def _rivals(leg: Descent, legs: list[Descent]) -> Array:
    """The minima that other guesses between the same waypoints had at the level that a leg has done."""
    minima = []
    for other in legs:
        is_rival = other is not leg and other.source is leg.source and other.target is leg.target
        if is_rival and other.settled:
            minima += other.actions[leg.level - 1 : leg.level]
    return np.array(minima)


def _first_guesses(portrait: Portrait, source: Waypoint) -> Iterator[Descent]:
    """The legs from a waypoint, each from several curves."""
    for target in portrait.onward(source):
        if target in (source, portrait.start):
            continue
        here, there = source.point, target.point
        line = np.linspace(here, there, _LINE_NODES)
        curves = [_nudged(line)]
        radius = _SPIRAL_END * size_of(line)
        if source.is_spiral and source.leaving:
            curves.append(source.leaving.inward(there, radius)[::-1])
        if target.is_spiral and target.entering:
            curves.append(target.entering.inward(here, radius))
        if target is portrait.end and source is portrait.start:
            curves += _arches(source.hamiltonian, here, there)
        curves = [np.vstack([source.turns, curve, target.turns]) for curve in curves]
        for orbit in source.orbits:
            curves += diverted(orbit, there, 1)
        for orbit in target.orbits:  # which is the best way up in a gradient flow
            curves += map(np.flipud, diverted(orbit, here, 1))
        for curve in curves:
            yield Descent(source, target, curve)


def _arches(hamiltonian: ScaledHamiltonian, here: Array, there: Array) -> Iterator[Array]:
    """To each side of a straight line, the arches that are cheaper than those just above and below."""
    chord = there - here
    for side in null_space([chord]).T * dist(here, there):
        for bulge in (side, -side):
            arches = here + np.outer(_ALONG, chord) + np.multiply.outer(_ACROSS, bulge)
            actions = rough_actions(hamiltonian, arches)
            yield from arches[dips(np.minimum(actions, _PROMISING * actions[0]))]


def _second_guesses(leg: Descent, start: Waypoint, end: Waypoint) -> Iterator[Descent]:
    """Variants of a winding leg: with more turns, joined late from the start, or left early for the end."""
    source, target, nodes = leg.source, leg.target, leg.polygon.nodes
    on_cycles = leg.polygon.costs.momentum[[0, -1]][[source.is_on_cycle, target.is_on_cycle]]
    if np.linalg.norm(on_cycles) > _HURRIED * leg.action and leg.action > leg.floor:
        yield Descent(source, target, np.vstack([source.turns, nodes, target.turns]))
    if source.winds and source is not start and not start.is_fixed:
        for curve in diverted(nodes[::-1], start.point, _PASSES):
            yield Descent(start, target, curve[::-1])
    if target.winds and target is not end and not end.is_fixed:
        for curve in diverted(nodes, end.point, _PASSES):
            yield Descent(source, end, curve)


def _nudged(curve: Array) -> Array:
    count, size = curve.shape
    offset = _NUDGE * size_of(curve) / (1 + np.arange(size))  # on no diagonal
    return curve + np.outer(np.sin(np.linspace(0, np.pi, count)), offset)


def _joined(hamiltonian: ScaledHamiltonian, chain: list[Descent], corners: Array) -> Route:
    """The chain's waypoints and midpoints, with momenta at zero energy, in the model's units."""
    points, momenta = [], []
    for leg in chain:
        p = leg.polygon.costs.momentum
        first, last = 1.5 * p[[0, -1]] - p[[1, -2]] / 2
        points += [leg.source.point, midpoints(leg.polygon.nodes), leg.target.point]
        momenta += [first * (not leg.source.is_fixed), p, last * (not leg.target.is_fixed)]
    x = np.vstack(points)
    unit = hamiltonian.action
    p = hamiltonian.to_zero_energy(x, np.vstack(momenta)) * unit / hamiltonian.length
    x = hamiltonian.unscaled(x)
    x[[0, -1]] = corners[[0, -1]]
    action = sum(leg.action for leg in chain)
    scale = max(action, _SMALL_ACTION)
    settled = all(leg.settled or leg.action < _NEGLIGIBLE * scale for leg in chain)
    # Along a surface that attracts, a path could move at a price that Λ does not know.
    settled &= not hamiltonian.slides(np.vstack([leg.polygon.nodes for leg in chain]))
    return Route(x, p, float(action * unit), scale * unit, settled)
