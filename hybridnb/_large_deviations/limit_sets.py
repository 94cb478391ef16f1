"""The fixed points and cycles of the mean flow near a path, in the units of a `ScaledHamiltonian`.

Time near them is free, so a least-action path may wind round one for ever, and a long path is a chain
of legs from one to the next (Freidlin and Wentzell). Nothing here enters an action except through a
first guess, or through the linearised model very near a fixed point.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial, reduce
from math import dist, hypot
from typing import NamedTuple
from warnings import catch_warnings

import numpy as np
from scipy.integrate import LSODA
from scipy.linalg import expm, solve_continuous_are
from scipy.spatial.distance import cdist

from hybridnb._large_deviations.fixed_points import roots_from
from hybridnb._large_deviations.polygons import lengths, size_of
from hybridnb._large_deviations.scaling import ScaledHamiltonian
from hybridnb._midpoints import midpoints
from hybridnb._validation import Array, ArrayFunction

_AT_FIXED_POINT = 1e-4  # an end this close counts as on it, which changes the action by its square
_LEAST_DAMPING = 1e-3  # Re λ/|λ|; with less, a path would need thousands of turns
_MOST_DAMPING = 0.7  # with more, a path shrinks 20 times in half a turn, and a polygon can follow it
_FAINT_NOISE = 1e-10  # keeps Riccati's equation solvable
_STIFFEST = 1e6  # a stiffer quasipotential comes from that faint noise, and not from the model

_SEEDS, _CENTRES = 300, 7  # for Newton's method, about so many points on the way, and this far from them:
_NEAREST, _FARTHEST = 0.03, 30
_DISTANCES = np.geomspace([_NEAREST], _FARTHEST, _SEEDS)
_MOST_FIXED_POINTS, _MOST_PASSES = 32, 8  # the nearest that are kept, and climbed to, from each attractor
_SAME = 5e-3  # a limit set this close to a known one is that one
_PART_WAY = 0.37  # from the start to the end; it is no round number, at which a fixed point might lie
_KICK = 1e-2  # off an unstable fixed point

_MOST_STEPS = 2500  # of an orbit, which is about 50 turns
_MOST_LINEAR_STEPS = 50_000  # these cost far less
_LONGEST_TIME = 1e15  # in units of the fastest
_ORBIT_TOLERANCE = 1e-6  # so that the drift over one turn is far below the gap that counts as closed
_WITHIN_STEP = np.linspace(0, 1, 4)[1:]  # so that the polygon strays from an orbit by under 1e-3
_ESCAPED = 100  # an orbit this far out is not coming back
_CHECK_EVERY = 10  # steps
_CLOSED = 1e-3  # the gap after one turn, relative to the size of the turn
_SETTLING = 5  # e-foldings towards a cycle, after which e⁻¹⁰ of the action is left
_MOST_TURNS = 150


class Tail(NamedTuple):
    """The best way out of a fixed point, or into it, under the linearised model.

    It costs d·Xd/2 between the point and an offset d, where X solves Riccati's equation
    AᵀX + XA = 2XDX, and it follows ḋ = (A − 2DX)d towards the point. A is the Jacobian of the
    flow for the way in, and minus that for the way out, which is followed backward in time.
    """

    centre: Array
    stiffness: Array
    flow: Array

    def inward(self, point: Array, radius: float) -> Array:
        """The path from `point` until it is within `radius` of the centre."""
        offsets = orbit(
            self.flow.__matmul__,
            point - self.centre,
            lambda offsets: hypot(*offsets[-1]) < radius,
            _MOST_LINEAR_STEPS,
        )
        (within,) = np.nonzero(np.linalg.norm(offsets, axis=1) < radius)
        return self.centre + offsets[: within.min(initial=len(offsets)) + 1]

    def reach(self, nodes: Array, action: float) -> float:
        """The distance to the nearest of these nodes that costs more than `action`."""
        offsets = nodes - self.centre
        is_dear = np.vecdot(offsets, offsets @ self.stiffness) > 2 * action
        return np.linalg.norm(offsets, axis=1).min(where=is_dear, initial=np.inf)

    def spliced(self, nodes: Array, outer: float, inner: float) -> Array:
        """A curve that is cut where it last comes within `outer` of the centre, and continued to `inner`."""
        outside = np.linalg.norm(nodes - self.centre, axis=1) > outer
        nodes = nodes[: len(nodes) - outside[::-1].argmax()]
        junction = nodes[-1]
        tail = self.inward(junction, inner)
        # A fast mode would put a knot at the junction, so a third of the way is a straight line.
        return np.vstack([nodes, tail[np.linalg.norm(tail - junction, axis=1) > (outer - inner) / 3]])


class Waypoint:
    """An end of a leg: a fixed point, a point on a cycle, or any other point.

    Attributes
    ----------
    leaving, entering : Tail or None
        At a fixed point whose linearisation can be used.
    is_fixed, attracts, is_spiral : bool
        Whether it is a fixed point, whether it or its cycle is stable, and whether it is a weak focus.
    unstable : ndarray, shape (directions, variables)
        The directions in which the flow leaves it.
    turns : ndarray, shape (points, variables)
        On a cycle, as many turns as a path needs to settle on it. Otherwise the point alone.
    orbits : list of ndarray
        Where the flow leads from it: one orbit, or one to each side of a saddle.
    """

    leaving: Tail | None = None
    entering = leaving
    attracts: bool | None = None
    orbits: Sequence[Array] = ()

    def __init__(self, hamiltonian: ScaledHamiltonian, point: Array) -> None:
        self.hamiltonian, self.point, self.turns = hamiltonian, point, point[None]
        self.is_fixed = self.is_spiral = self.is_on_cycle = False
        with (
            suppress(ValueError),
            catch_warnings(action="ignore"),
        ):  # the formulas need not be smooth at an end
            _, _, (flow,), _, (jacobian,), (noise,), _ = hamiltonian.at_rest(self.turns, _FAINT_NOISE)
            offset = np.linalg.solve(jacobian, flow)
            if hypot(*offset) < _AT_FIXED_POINT:
                growth, directions = np.linalg.eig(jacobian)
                self.unstable = directions.T[growth.real > 0].real
                self.is_fixed, self.attracts = True, not self.unstable.size
                damping = np.abs(growth.real / growth).min()
                self.is_spiral = damping < _MOST_DAMPING
                if damping > _LEAST_DAMPING:
                    centre = point - offset
                    self.leaving, self.entering = (
                        _tail(centre, -jacobian, noise),
                        _tail(centre, jacobian, noise),
                    )

    @property
    def winds(self) -> bool:
        """Whether paths near it go round and round."""
        return self.is_spiral or self.is_on_cycle


class Portrait:
    """The attractors, saddles and cycles that a path may visit, which are found as the search spreads."""

    def __init__(self, start: Waypoint, end: Waypoint) -> None:
        self.hamiltonian, self.start, self.end = start.hamiltonian, start, end
        self.known = [start, end]

    def onward(self, stop: Waypoint) -> Iterable[Waypoint]:
        """Where a leg from `stop` may lead. A chain climbs from an attractor to a saddle, and slides on."""
        if not stop.attracts and stop is not self.start:
            return self._sinks(stop) if self.end.attracts else dict.fromkeys([self.end, *self._sinks(stop)])
        if hypot(*stop.point) < _FARTHEST:
            self._survey(stop.point)
        sinks = self._sinks(stop)
        passes = self._nearest([stop.point], attracts=False)[:_MOST_PASSES]
        passes = [other for other in passes if stop in self._sinks(other) or not stop.attracts]
        return dict.fromkeys([self.end, *passes, *([] if stop.attracts else sinks)])

    def _sinks(self, stop: Waypoint) -> list[Waypoint]:
        """The two attractors that are nearest to where the flow leads from a waypoint."""
        if not stop.orbits:
            kicks = np.kron([[_KICK], [-_KICK]], stop.unstable[:1]) if stop.is_fixed else [0]
            stop.orbits = [self._follow(stop.point + kick, +1) for kick in kicks]
        return self._nearest([stop.point, *(last for *_, last in stop.orbits)], attracts=True)[:2]

    def _nearest(self, points: Sequence[Array] | Array, *, attracts: bool) -> list[Waypoint]:
        others = [other for other in self.known if other.attracts == attracts]
        return sorted(others, key=lambda other: cdist(points, other.turns).min())

    def _survey(self, centre: Array) -> None:
        """Learn the fixed points that Newton's method finds around a point, and cycles that repel."""
        hamiltonian, end = self.hamiltonian, self.end.point
        offsets = np.random.default_rng(0).normal(size=(_SEEDS, end.size)) * _DISTANCES
        seeds = np.resize(np.linspace(centre, end, _CENTRES), offsets.shape) + offsets
        points = hamiltonian.scaled(roots_from(hamiltonian.model, hamiltonian.unscaled(seeds)))
        for point in sorted(points, key=partial(dist, centre))[:_MOST_FIXED_POINTS]:
            if not any(known.is_fixed and dist(known.point, point) < _SAME for known in self.known):
                waypoint = Waypoint(hamiltonian, point)
                if waypoint.is_fixed and len(waypoint.unstable) < 2:
                    self.known.append(waypoint)
        if any(known.is_spiral for known in self.known):  # a repelling cycle may surround it
            for point in (centre + _PART_WAY * (end - centre), end):
                self._follow(point, -1)

    def _follow(self, point: Array, direction: int) -> Array:
        """An orbit, forward or backward in time. If it ends on a cycle, that becomes known."""
        sinks = [known.point for known in self.known if known.is_fixed and known.attracts == (direction > 0)]

        def has_ended(points: Array) -> bool:
            return any(dist(sink, points[-1]) < _SAME for sink in sinks) or _last_turn(points).size > 0

        points = orbit(lambda x: direction * self.hamiltonian.flow(x), point, has_ended, _MOST_STEPS)
        if len(points) > 1 and (turn := _last_turn(points)[::direction]).size:
            side = lengths(turn).max()
            if not (owners := [known for known in self.known if cdist([known.point], turn).min() < side]):
                self.known += (owners := [Waypoint(self.hamiltonian, points[-1])])
            for owner in owners:
                if not owner.is_fixed:
                    owner.turns = _turns(self.hamiltonian, turn, owner.point)
                    owner.orbits, owner.is_on_cycle, owner.attracts = [owner.turns], True, direction > 0
        return points


def orbit(flow: ArrayFunction, start: Array, has_ended: Callable[[Array], bool], steps: int) -> Array:
    """Points on the orbit from `start`, until it has ended, escapes, or meets a formula that fails."""
    points = np.empty((steps, _WITHIN_STEP.size, start.size))
    taken = 0
    with suppress(ValueError), catch_warnings(action="ignore"):
        solver = LSODA(
            lambda _, x: flow(x), 0, start, _LONGEST_TIME, rtol=_ORBIT_TOLERANCE, atol=_ORBIT_TOLERANCE / 100
        )
        while taken < steps and solver.status == "running" and np.linalg.norm(solver.y) < _ESCAPED:
            if solver.step():
                break
            points[taken] = solver.dense_output()(solver.t_old + solver.step_size * _WITHIN_STEP).T
            taken += 1
            if taken % _CHECK_EVERY == 0 and has_ended(points[:taken].reshape(-1, start.size)):
                break
    return np.vstack([start, *points[:taken]])


def _tail(centre: Array, jacobian: Array, noise: Array) -> Tail | None:
    """None if the noise at the fixed point cannot move a path against the flow in some direction."""
    root = np.linalg.cholesky(noise)
    stiffness = solve_continuous_are(jacobian, root, np.zeros_like(noise), np.eye(centre.size))
    return Tail(centre, stiffness, jacobian - noise @ stiffness) if stiffness.max() < _STIFFEST else None


def _last_turn(points: Array) -> Array:
    """The last turn of an orbit if it is closed, as seen on a Poincaré section. Otherwise no points."""
    offsets = points - points[-1]
    heights = offsets[:-1] @ -offsets[-2]
    for before in np.flatnonzero(np.diff(np.sign(heights)) > 0)[::-1]:
        below, above = heights[before : before + 2]
        gap = np.average(offsets[before : before + 2], axis=0, weights=[above, -below])
        turn = points[before + 1 :]
        if max(_KICK, hypot(*gap) / _CLOSED) < size_of(turn):
            return turn
    return points[:0]


def _turns(hamiltonian: ScaledHamiltonian, turn: Array, point: Array) -> Array:
    """Enough turns of a cycle, from `point` back to it, by Floquet's multipliers."""
    _, *others = np.roll(turn, -cdist([point], turn).argmin(), axis=0)
    loop = np.array([point, *others, point])
    _, _, flow, _, jacobian, *_ = hamiltonian.at_rest(midpoints(loop), 0)
    durations = lengths(loop) / np.linalg.norm(flow, axis=1)
    monodromy = reduce(np.matmul, expm(jacobian * durations[:, None, None])[::-1])
    _, slowest, *_ = sorted(abs(np.log(abs(np.linalg.eigvals(monodromy)))))  # the first is along the cycle
    return np.tile(loop, (int(min(_SETTLING / slowest + 1, _MOST_TURNS)), 1))
