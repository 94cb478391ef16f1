"""Minimise the action over the polygons between two ends, in the units of a `ScaledHamiltonian`.

This is a geometric minimum action method: the action belongs to the curve and not to its timing, so
it is varied only at right angles to the curve, and the nodes are spaced out again when they bunch.
The steps are Levenberg and Marquardt's, (H + λM)s = −g. The Hessian H and the metric M are banded, so
a step costs in proportion to the number of nodes.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from math import dist

import numpy as np
from scipy.linalg import LinAlgError, solveh_banded
from scipy.spatial import KDTree

from hybridnb._large_deviations import polygons
from hybridnb._large_deviations.limit_sets import Waypoint
from hybridnb._large_deviations.polygons import lengths, size_of
from hybridnb._large_deviations.scaling import Regularisation
from hybridnb._large_deviations.segments import Costs, segment_costs
from hybridnb._midpoints import midpoints
from hybridnb._validation import Array

# At the first level. Each later one halves the lengths, and divides the last two shares by 8.
_TAIL_RADIUS = 0.05  # of the polygon's size; the linearised model errs by about its cube
_TAIL_SHARE = 0.01  # of the action, which matters more when most of a path is free
_ENERGY_SHARE, _DIFFUSION_SHARE = 0.01, 0.04  # of the action; once corrected for, they err by their squares

_FIRST_REGULARISATION = 1e-2
# By level. Only a fine polygon can follow the flows closely, and Λ's Hessian is good to about 1e-10.
_LEAST_DIFFUSION = (1e-4, 1e-6, 1e-8, 1e-9, 1e-9, 1e-9, 1e-9)
_FALL = 0.1  # of the added diffusion in one round, so that the next starts near its minimum
_FORCED_FALL = 0.01  # the shape of a forced path hardly depends on it
_FORCED_SHARE = 0.45  # of the action, saved by the added diffusion; it tends to ½ as that falls
_ENDLESS = 1e3  # a forced path that costs this much misses by more than any polygon does

_MOST_COORDINATES = 60_000
_ROUND_STEPS, _LEVEL_STEPS = 10, 150
_TIGHTEST = 0.2  # the least radius of a bend that is resolved, in radii of the tails
_MOST_STRETCH = 2.5  # of a segment, or of its load, before the nodes are spaced again
_LONGEST_STEP = 0.2  # of the polygon's size
_SMOOTHING = 10  # the metric ties each node to about the square root of this many neighbours
_FIRST_DAMPING, _LEAST_DAMPING = 10.0, 0.01  # at 1, moving all nodes by the polygon's size costs its action
_TINY = 1e-30  # stands for the tangent where a polygon doubles back
_SETTLED = 1e-5  # the share of the action that an undamped step may still gain
_STALLED = 3e-5  # the share that a whole round must gain
_FORCED_SETTLED = 1e-2  # the same for a forced path, whose action is wanted only roughly


@dataclass(frozen=True, eq=False)
class Polygon:
    """A path, with the costs of its segments under some regularisation."""

    nodes: Array
    costs: Costs
    added: Regularisation
    floor: float  # an action below this need not be known any better than this is

    @cached_property
    def spent(self) -> float:
        """To first order, the action that the added energy costs."""
        return self.added.energy * self.costs.duration.sum()

    @cached_property
    def saved(self) -> Array:
        """To first order, the action that the added diffusion saves, by variable."""
        return self.added.diffusion * (self.costs.duration @ self.costs.momentum**2)

    @cached_property
    def action(self) -> float:
        """The action, corrected for the regularisation."""
        return max(0.0, self.costs.action.sum() - self.spent + self.saved.sum())

    @cached_property
    def scale(self) -> float:
        return max(self.action, self.floor)

    @cached_property
    def is_forced(self) -> bool:
        """Whether it goes where only the added diffusion can take it."""
        return self.saved.sum() > _FORCED_SHARE * self.scale


class Descent:
    """The search for the local minimum that a guess leads to, a round at a time and at rising resolution.

    A path may wind for ever round a focus, so the polygon stops just short of one, and is free there.
    Other ends are fixed. Near any fixed point the linearised model redraws the curve at each level:
    with noise on only some variables, a path that lacks a last half-turn is a false local minimum.

    Attributes
    ----------
    polygon : Polygon
        The best so far. There is none before the first round.
    level, steps : int
        The levels of resolution that are done, and the steps taken at the present one.
    settled : bool
        Whether the last level ended on a minimum.
    """

    polygon: Polygon

    def __init__(self, source: Waypoint, target: Waypoint, guess: Array):
        self.hamiltonian, self.source, self.target = source.hamiltonian, source, target
        self.guess = np.vstack([source.point, guess, target.point])
        self.ends = (source, source.leaving), (target, target.entering)
        self.tails = [tail if end.is_spiral else None for end, tail in self.ends]
        self.actions: list[float] = []
        self.steps = self.failures = 0
        self.settled = self.begun = False
        self.damping, self.floor = _FIRST_DAMPING, 0.0
        self.first_diffusion = _FIRST_REGULARISATION * self.hamiltonian.rates
        self.added = Regularisation(self.first_diffusion, self.first_diffusion.min())

    @property
    def action(self) -> float:
        """The action, with Richardson's extrapolation from the last two levels once there are two."""
        if self.level < 2:
            return self.polygon.action
        *_, coarse, fine = self.actions
        return max(0.0, fine + (fine - coarse) / 3)

    @property
    def is_forced(self) -> bool:
        """Whether its path is forced, even though it has been relaxed and the added diffusion lowered."""
        return self.begun and self.polygon.is_forced and any(self.added.diffusion < self.first_diffusion)

    @property
    def level(self) -> int:
        return len(self.actions)

    @property
    def fineness(self) -> int:
        return 2**self.level

    def advance(self, floor: float) -> bool:
        """Space the nodes, move them, and lower the regularisation. False if it can go no further."""
        self.floor = floor
        is_blocked = self.is_forced and self.level > 2 and self.polygon.action > _ENDLESS
        if is_blocked or self.level == len(_LEAST_DIFFUSION) or self.failures > 1:
            return False
        before = self.polygon.action if self.steps else np.inf
        if (polygon := self._redrawn()) is None:
            return False
        self.polygon = polygon
        at_minimum = self.begun and self._descend()  # the first round only finds the size of the added energy
        self.begun = True
        nodes = self.polygon.nodes
        # A round that gains nothing has met a corner, which the next level resolves.
        is_stalled = abs(self.polygon.action - before) < _STALLED * self.polygon.scale
        at_minimum |= is_stalled
        is_lowered = self._lower_regularisation(at_minimum)
        is_even = self._loads(nodes).max() < _MOST_STRETCH and not self._strays(nodes)
        is_done = not is_lowered and (is_stalled or (at_minimum and is_even))
        if is_done or self.steps >= _LEVEL_STEPS:
            self.actions.append(self.polygon.action)
            self.steps, self.settled = 0, is_done and at_minimum
            self.failures = 0 if self.settled else self.failures + 1
            self.added = self.added._replace(
                diffusion=np.minimum(self.added.diffusion, self.first_diffusion / self.fineness**3)
            )
        return True

    def _redrawn(self) -> Polygon | None:
        """The polygon with its nodes spaced anew, or None if it is too large or cannot be measured."""
        nodes = self._respaced(self.polygon.nodes if self.begun else self.guess)
        self.pins, self.normals = polygons.pin(nodes, self.hamiltonian.gaps(nodes))
        return self._measured(nodes, self._momenta(nodes)) if nodes.size <= _MOST_COORDINATES else None

    def _momenta(self, nodes: Array) -> Array:
        """For each segment through `nodes`, the momentum on the nearest of the present ones."""
        middles = midpoints(nodes)
        if not self.begun:
            return np.zeros_like(middles)
        _, nearest = KDTree(midpoints(self.polygon.nodes)).query(middles)
        return self.polygon.costs.momentum[nearest]

    def _loads(self, nodes: Array) -> Array:
        effort = np.vecdot(self._momenta(nodes), polygons.directions(nodes))
        effort /= self.polygon.scale if self.begun else 1
        return polygons.loads(nodes, effort, self.fineness, _TIGHTEST * self._tail_radius(nodes))

    def _lower_regularisation(self, at_minimum: bool) -> bool:
        """Bring each added term towards its share of the action. Returns whether one was well above it."""
        polygon, (diffusion, energy) = self.polygon, self.added
        allowed = polygon.scale / self.fineness**3
        energy_fall = min(1, _ENERGY_SHARE * allowed / polygon.spent)
        allowed *= _DIFFUSION_SHARE
        lowered = diffusion
        if at_minimum:  # before that, a path may lean on the added diffusion just because it is a poor one
            fall = _FORCED_FALL if polygon.is_forced else _FALL
            lowered = diffusion * (allowed / polygon.saved.clip(allowed)).clip(fall)
            lowered = lowered.clip(_LEAST_DIFFUSION[self.level] * self.hamiltonian.rates)
        self.added = Regularisation(lowered, energy * energy_fall)
        return polygon.spent > allowed or any(2 * lowered < diffusion)

    def _descend(self) -> bool:
        """Take steps until the nodes need spacing again. Returns whether they are at a minimum."""
        spacing = lengths(self.polygon.nodes)
        for _ in range(_ROUND_STEPS):
            self.steps += 1
            polygon = self.polygon
            negligible = _SETTLED * polygon.scale
            step, promised = self._step()
            is_last = promised < negligible and self.damping <= _LEAST_DAMPING
            if polygon.is_forced and self.damping <= _FIRST_DAMPING:
                is_last = promised < _FORCED_SETTLED * polygon.scale
            if is_last and self.level < 2:  # later the step is still taken, for the sake of the path itself
                return True
            nodes = np.clip(polygon.nodes + step, *self.hamiltonian.walls)
            trial = self._measured(nodes, polygon.costs.momentum)
            gained = np.sum(polygon.costs.action - trial.costs.action) if trial else -np.inf
            # The damping falls if the quadratic model held or there was nothing to gain, and else rises.
            outcomes = [
                abs(gained) + promised < negligible,
                gained > 0.75 * promised,
                gained > 0.25 * promised,
            ]
            self.damping = max(self.damping * np.select(outcomes, [0.01, 0.1, 1], 10), _LEAST_DAMPING)
            if trial and gained > 0:
                self.polygon = trial
            nodes = self.polygon.nodes
            stretch = np.abs(np.log(lengths(nodes) / spacing)).max()
            if is_last or stretch > np.log(_MOST_STRETCH) or self._strays(nodes):
                return is_last
        return False

    def _step(self) -> tuple[Array, float]:
        """A damped Newton step for the nodes, and the fall in the action that it promises."""
        nodes, costs = self.polygon.nodes, self.polygon.costs
        count, size = nodes.shape
        identity, places = np.eye(size), _places(costs.hessian)
        gradient = np.bincount(places.ravel(), costs.gradient.ravel()).reshape(count, size)
        is_loose = self.hamiltonian.inward(nodes) * gradient <= 0  # and not held against a wall
        sideways, freedom = self._projections(is_loose)
        gradient = np.einsum("ai,ai,aij->aj", is_loose, gradient, sideways).ravel()
        sideways, freedom = _by_segment(sideways), _by_segment(freedom)

        # Springs in the metric make nodes slide along the curve, where their normals would make them collide.
        spacing = lengths(nodes)
        springs = freedom.mT @ np.kron([[1, -1], [-1, 1]], identity) @ freedom
        metric = _SMOOTHING * springs * (spacing.mean() / spacing)[:, None, None] + np.eye(2 * size) / 2
        extent = size_of(nodes)
        metric = _banded(metric) * self.polygon.scale / (count * extent**2)
        hessian = _banded(sideways.mT @ costs.hessian @ sideways)

        while True:
            with suppress(LinAlgError):  # the action curves downward, so the step will lead off a saddle
                step = -solveh_banded(hessian + self.damping * metric, gradient, lower=True)
                if np.abs(step).max() < _LONGEST_STEP * extent:
                    return step.reshape(count, size), -step @ gradient / 2
            self.damping *= 2

    def _projections(self, is_loose: Array) -> tuple[Array, Array]:
        """For each node, onto the moves that change the curve, and onto all that it may make."""
        tangents = midpoints(np.pad(polygons.directions(self.polygon.nodes), [(1, 1), (0, 0)]))
        tangents[self.pins] = self.normals  # so that these nodes keep to the surfaces where a formula jumps
        tangents /= np.linalg.norm(tangents, axis=1, keepdims=True).clip(_TINY)
        tangents[tangents.any(axis=1, where=~is_loose)] = 0  # a corner, where the path meets a wall
        freedom = is_loose[..., None] * np.eye(self.hamiltonian.length.size)
        for end, tail in zip((0, -1), self.tails, strict=True):
            freedom[end] *= bool(tail)
        sideways = freedom - np.einsum("ai,aj,ajk->aik", tangents, tangents, freedom)
        confined = [0, *self.pins, -1]
        freedom[confined] = sideways[confined]
        return sideways, freedom

    def _measured(self, nodes: Array, momentum: Array) -> Polygon | None:
        """The polygon through `nodes`, or None if it leaves the region where the formulas hold."""
        try:
            costs = segment_costs(self.hamiltonian, nodes, momentum, self.added, self.tails)
        except ValueError:
            return None
        return (
            Polygon(nodes, costs, self.added, self.floor)
            if all(np.isfinite(part).all() for part in costs)
            else None
        )

    def _tail_radius(self, nodes: Array) -> float:
        """How far from a fixed point the linearised model is used."""
        radius = _TAIL_RADIUS * size_of(nodes)
        for _, tail in self.ends:
            if tail and self.begun:
                radius = min(radius, tail.reach(nodes, _TAIL_SHARE * self.polygon.scale))
        return radius / self.fineness

    def _strays(self, nodes: Array) -> bool:
        """Whether an end has moved too far from its fixed point for the linearised model."""
        ends = zip(self.tails, nodes[[0, -1]], strict=True)
        return any(tail and dist(end, tail.centre) > 2 * self._tail_radius(nodes) for tail, end in ends)

    def _respaced(self, nodes: Array) -> Array:
        """The same curve, evenly spaced, and cut or continued so as to stop just short of a fixed point."""
        radius = self._tail_radius(nodes)
        for end, tail in self.ends:  # each in turn comes last
            nodes = nodes[::-1]
            if tail and end.is_spiral:
                nodes = tail.spliced(nodes, radius, radius)
            elif tail and not self.steps:
                nodes = np.vstack([tail.spliced(nodes, 2 * radius, radius / 4), end.point])
        nodes = polygons.distinct(nodes)
        return polygons.respaced(nodes, self._loads(nodes)).clip(*self.hamiltonian.walls)


def _by_segment(matrices: Array) -> Array:
    """For each segment, the matrices of its two nodes along a diagonal."""
    first, second = matrices[:-1], matrices[1:]
    zero = np.zeros_like(first)
    return np.block([[first, zero], [zero, second]])


def _places(blocks: Array) -> Array:
    """Where the rows of each segment's block lie among the coordinates of all the nodes."""
    count, width, _ = blocks.shape
    return np.add.outer(np.arange(count) * width // 2, np.arange(width))


def _banded(blocks: Array) -> Array:
    """The sum of the segments' overlapping blocks, in LAPACK's lower band storage."""
    places = _places(blocks)
    width = places.shape[1]
    row, column = np.tril_indices(width)
    band = np.zeros((width, places.max() + 1))
    np.add.at(band, (row - column, places[:, column]), blocks[:, row, column])
    return band
