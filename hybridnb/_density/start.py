"""Read x0 and n0 as masses, of the user's cells or of the nodes of any elements."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hybridnb._density.elements import Elements
from hybridnb._density.mesh import Mesh, along_axes, histogram, marginal
from hybridnb._model.arguments import read_start, read_states
from hybridnb._model.systems import Model
from hybridnb._validation import Array, real_array, warn_accuracy

_AIM = 1e-5  # in L1, far below the solvers' tolerance
_NOTICEABLE = {1: 1e-3, 2: 1e-2}  # in L1, by the number of variables: near that tolerance
_FIRST_CUTS = {1: 1025, 2: 2}  # a jump in x0 can hide in the outer 5% of a piece, so pieces start small
_MOST_SAMPLES = 2**18  # of a function x0: some milliseconds
_MOST_HALVINGS = 60  # down to rounding, beside a point where x0 is singular
_ON_AN_EDGE = 1e-10  # of the grid: a point this close to a cell's edge differs from it only by rounding


class Start:
    """A product of a density in the first variables, a `point` in the others, and the states' `weights`.

    Usually one of the first two is absent. A Langevin model adds variables that start from a point.
    """

    def __init__(self, model: Model, x0: Any, n0: Any, mesh: Mesh) -> None:
        self.function, self.mesh = x0, mesh
        self.point, self.weights = (
            _beside_function(model, x0, n0) if callable(x0) else read_start(model, x0, n0)
        )
        self.spread = model._dimension - len(self.point)  # the number of variables in the density
        self.cuts = [  # the density is smooth between these
            np.union1d(edges.clip(*ends), np.linspace(*ends, _FIRST_CUTS[self.spread]))
            for edges, ends in zip(mesh.edges[: self.spread], mesh.domain, strict=False)
        ]
        masses = self._settle() if self.spread else np.ones(())
        for i, value in enumerate(self.point, self.spread):
            low, high = mesh.domain[i]
            if not low <= value <= high:
                raise ValueError(
                    f"x0 has {model.variables[i]} = {value:g}, outside the grid [{low:g}, {high:g}]. "
                    "Widen the grid."
                )
            masses = np.multiply.outer(masses, mesh.atom(i, value, _ON_AN_EDGE * (high - low)))
        self.cell_masses = np.multiply.outer(self.weights, masses)

    def on(self, axes: Sequence[Elements]) -> Array:
        """The masses of the nodes, whatever the state."""
        masses = np.ones(())
        if self.spread:
            points, masses = self._sample(axes)
            masses = along_axes(map(Elements.basis, axes, points), masses)
        for axis, value in zip(axes[self.spread :], self.point, strict=True):
            masses = np.multiply.outer(masses, axis.basis(np.array([value])).sum(axis=1))
        return masses / masses.sum()

    def _settle(self) -> Array:
        """The masses of the cells, by Gauss's rule between `cuts` that are added wherever they change it."""
        for _ in range(_MOST_HALVINGS):
            pieces = list(map(Elements, self.cuts))
            coarse = _binned(self.cuts, *self._sample(pieces))
            points, samples = self._sample([axis.split(2) for axis in pieces])
            changes = np.abs(_binned(self.cuts, points, samples) - coarse)
            total, change = samples.sum(), changes.sum()
            if change < _AIM * total or samples.size > _MOST_SAMPLES:
                break
            for i, axis in enumerate(pieces):
                by_piece = marginal(changes, i)
                self.cuts[i] = axis.split(1 + (by_piece >= by_piece.mean())).edges
        if not total:
            raise ValueError(
                "The function x0 is zero all over the grid. Move the grid, or give x0 as a point."
            )
        if change > _NOTICEABLE[self.spread] * total:
            warn_accuracy(
                "The function x0 is too sharp for the grid. Narrow the grid, or give x0 as a point."
            )
        return _binned(self.mesh.edges, points, samples) / total

    def _sample(self, axes: Sequence[Elements]) -> tuple[Sequence[Array], Array]:
        """The points of Gauss's rule along each variable of the density, and the mass at each."""
        points, weights = zip(*map(Elements.quadrature, axes, self.cuts), strict=True)
        values = _values(self.function, np.meshgrid(*points, indexing="ij"))
        return points, values * functools.reduce(np.multiply.outer, weights)


def _binned(edges: Sequence[Array], points: Sequence[Array], masses: Array) -> Array:
    """Masses on a tensor product of `points`, summed into the boxes between `edges`."""
    return along_axes(map(histogram, edges, points), masses)


def _beside_function(model: Model, function: Callable[..., Any], n0: Any) -> tuple[Array, Array]:
    """The start of any variables that `function` leaves out, and the probability of each state."""
    added, weights = read_states(model, n0)
    if _takes(function, model._dimension):
        return np.empty(0), weights
    if _takes(function, model._dimension - added.size):
        return added, weights
    raise TypeError(f"A function x0 must take one array for each variable ({', '.join(model.variables)}).")


def _takes(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # a built-in function may have no signature
        pass
    return True


def _values(function: Callable[..., Any], coordinates: Sequence[Array]) -> Array:
    """The user's density at these points, checked."""
    try:
        returned = function(*coordinates)
    except (TypeError, ValueError):  # written for one number at a time, with `math` or `if`
        returned = np.vectorize(function, otypes=[float])(*coordinates)
    values = real_array(returned, "What the function x0 returns")
    if values.shape not in ((), coordinates[0].shape):
        raise ValueError(
            f"The function x0 must return one value for each point, with shape {coordinates[0].shape}, "
            f"but returned shape {values.shape}. The states' probabilities go in n0."
        )
    lowest = values.min()
    if lowest < -1e-12 * values.max():
        raise ValueError(f"The function x0 is a density, so it cannot be negative, but reaches {lowest:g}.")
    return values.clip(0)
