"""The fixed points of the mean-field equation dx/dt = F̄(x), which is (5.4) at p = 0."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize.elementwise import find_root

from hybridnb._checks import Array
from hybridnb._large_deviations import perron
from hybridnb._large_deviations.limit import weak_noise_limit
from hybridnb._large_deviations.matrix import in_blocks, rate_band, require_irreducible
from hybridnb._model.arguments import read_box
from hybridnb._model.evaluation import drift
from hybridnb._model.systems import HybridSystem

__all__ = ["FixedPoint", "fixed_points"]

_SEEDS = {1: 257, 2: 33, 3: 11}  # along each axis, by the number of variables
_STEP, _SAME = 1e-7, 1e-6  # relative distances: for the Jacobian, and between two finds of one point


@dataclass(frozen=True, eq=False)
class FixedPoint:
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


def fixed_points(model: HybridSystem, box: Any) -> list[FixedPoint]:
    """Return the fixed points of the mean-field equation dx/dt = Σₙ ρₙ(x)Fₙ(x) in a box.

    Newton's method runs from a grid over the box, and again from around each point that it finds.
    Points closer than about a millionth of their size count as one.

    Parameters
    ----------
    model : HybridSystem
        With one, two or three variables. Formulas that hold `eps` are taken in the limit eps → 0.
    box : dict
        (low, high) for each variable, ends included. Any part beyond the model's walls is left out.

    Returns
    -------
    list of FixedPoint
        Sorted by the first variable, then by the next.
    """
    model = weak_noise_limit(model, "fixed_points")
    size = len(model.variables)
    if size not in _SEEDS:
        raise ValueError(f"fixed_points can search a box in up to 3 variables, but this model has {size}.")
    ends, walls = np.array(read_box(model, box)), np.array(model._walls)
    low, high = np.maximum(ends[:, 0], walls[:, 0]), np.minimum(ends[:, 1], walls[:, 1])
    if (low >= high).any():
        raise ValueError(f"The box lies outside the model's bounds, {model.bounds}. Make them overlap.")
    search = _Search(model, low, high)
    seeds = np.stack(np.meshgrid(*np.linspace(low, high, _SEEDS[size]).T), axis=-1).reshape(-1, size)
    require_irreducible(model, seeds, "fixed_points")
    if size == 1:
        seeds = np.vstack([seeds, search.sign_changes(seeds[:, 0])])
    found = search.distinct(search.newton(seeds))

    # A box that is far too large hides neighbours between the seeds.
    directions = np.stack(np.meshgrid(*[[-1, 0, 1]] * size), axis=-1).reshape(-1, 1, size)
    offsets = (directions * np.geomspace(1e-6, 0.03, 16)[:, None] * (high - low)).reshape(-1, size)
    centres = np.vstack([found, np.clip(0, low, high)])
    found = search.distinct(np.vstack([found, search.newton((centres[:, None] + offsets).reshape(-1, size))]))
    order = np.lexsort(np.round(found / (high - low), 11).T[::-1])
    return [search.classify(point) for point in found[order]]


def mean_drift(model: HybridSystem, x: Array) -> Array:
    """F̄ at points with shape (..., variables). It is zero where its terms cancel to rounding."""

    def average(x: Array) -> tuple[Array]:
        terms = perron.stationary_law(rate_band(model, x)).T[..., None] * drift(model, x)
        total = terms.sum(axis=1)
        return (np.where(np.abs(total) > 1e-15 * np.abs(terms).sum(axis=1), total, 0),)

    return in_blocks(model, average, x)[0]


class _Search:
    """Root finding for F̄ that never leaves the box, where the formulas may not hold."""

    def __init__(self, model: HybridSystem, low: Array, high: Array) -> None:
        self.model, self.low, self.high = model, low, high

    def inside(self, x: Array) -> Array:
        margin = 1e-15 * (self.high - self.low)  # a formula such as x·log(x) fails on the edge itself
        return np.clip(x, self.low + margin, self.high - margin)

    def scale(self, x: Array) -> Array:
        return np.minimum(np.abs(x) + 1e-3 * (self.high - self.low), self.high - self.low) + 1e-6 * np.abs(x)

    def linearise(self, x: Array, step: float = _STEP) -> tuple[Array, Array]:
        """F̄ and its Jacobian at each row of `x`."""
        size = x.shape[-1]
        shifts = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        points = self.inside(x[:, None] + step * shifts * self.scale(x)[:, None])
        values = mean_drift(self.model, points)
        spans = (points[:, 1 : 1 + size] - points[:, 1 + size :]).sum(axis=-1, keepdims=True)
        return values[:, 0], ((values[:, 1 : 1 + size] - values[:, 1 + size :]) / spans).mT

    def sign_changes(self, grid: Array) -> Array:
        """In one variable, seeds for the roots that are too steep for Newton's method to find."""

        def flow(x: Array) -> Array:
            return mean_drift(self.model, self.inside(x[..., None]))[..., 0]

        changes = np.flatnonzero(np.diff(np.sign(flow(grid))))
        if not changes.size:
            return np.empty((0, 1))
        return find_root(flow, (grid[changes], grid[changes + 1]), maxiter=25).x[:, None]

    def newton(self, x: Array) -> Array:
        """The roots that are reached from the rows of `x`, with repeats."""
        roots = []
        for remaining in reversed(range(60)):
            x = self.inside(x)
            scale = self.scale(x)
            value, jacobian = self.linearise(x)
            jacobian = jacobian * scale[:, None]
            norm = np.abs(jacobian).sum(axis=-1)
            unit = np.where(norm > 0, norm, 1)
            step = -(np.linalg.pinv(jacobian / unit[..., None]) @ (value / unit)[..., None])[..., 0] * scale
            step /= np.maximum(1, 4 * np.abs(step / (self.high - self.low)).max(axis=-1, keepdims=True))
            moved = np.clip(x + step, self.low, self.high)
            # A multiple root is approached slowly, so the last pass asks for less.
            done = (np.abs(value) <= (1e-11 if remaining else 1e-8) * norm).all(axis=-1)
            roots.append(moved[done])
            x = moved[~done & (self.inside(moved) != x).any(axis=-1)]
            if not len(x):
                break
            cells = np.round(np.arcsinh(1e3 * x / (self.high - self.low)) / _SAME)
            x = x[np.unique(cells, axis=0, return_index=True)[1]]  # seeds that have met go on as one
        return np.vstack(roots)

    def distinct(self, roots: Array) -> Array:
        """One of each root."""
        kept = []
        while len(roots):
            same = (np.abs(roots - roots[0]) <= _SAME * self.scale(roots[0])).all(axis=-1)
            kept.append(np.median(roots[same], axis=0))
            roots = roots[~same]
        points = np.reshape(kept, (-1, len(self.low)))
        if len(points) > 10:
            jacobian = self.linearise(points)[1]
            diagonal = np.abs(jacobian * self.scale(points)[:, None]).max(axis=-1) / self.scale(points)
            if (np.abs(np.linalg.det(jacobian)) <= 1e-6 * diagonal.prod(axis=-1)).sum() > 10:
                raise ValueError(
                    "The mean-field drift vanishes on a whole line or region of the box, so its fixed points "
                    "cannot be listed. Choose a box that avoids it, or remove a conserved variable."
                )
        return points

    def classify(self, x: Array) -> FixedPoint:
        jacobian = self.linearise(x[None], 10 * _STEP)[1][0]
        if len(x) == 1:  # the signs on either side settle it even where the slope is zero
            sides = x + _SAME * self.scale(x) * np.array([[-1], [1]])
            sides = sides[((sides > self.low) & (sides < self.high))[:, 0]]
            stable = (mean_drift(self.model, sides) * np.sign(sides - x) < 0).all()
        else:
            growth = np.linalg.eigvals(jacobian)
            stable = (growth.real < -1e-7 * np.abs(growth)).all()
        return FixedPoint(x, bool(stable), jacobian)
