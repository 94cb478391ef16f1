"""The user's grid of equal cells. Results are reported on it, whatever elements they were solved on."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse

from hybridnb._midpoints import midpoints
from hybridnb._model.definition import Range
from hybridnb._validation import Array

_ROUNDING = 1e-9  # of a cell: an edge this close to 0 was meant to be 0, where densities are often singular
_INWARDS = np.array([_ROUNDING, -_ROUNDING])  # and one this close to a wall lies on it

Domain = Sequence[Range]


class Mesh:
    """The cells of a grid, from (low, high, cells) for each variable, and the `domain` inside its walls."""

    def __init__(self, ranges: Iterable[tuple[float, float, int]], walls: Domain) -> None:
        self.edges: list[Array] = []
        self.divides: list[Array] = []  # the edges, with those that no mass lies beyond moved to infinity
        self.widths: list[float] = []
        self.domain: list[Range] = []
        for (low, high, cells), (floor, ceiling) in zip(ranges, walls, strict=True):
            if floor >= high or ceiling <= low:
                raise ValueError(
                    f"The grid ({low:g}, {high:g}) lies outside the model's bounds [{floor:g}, {ceiling:g}]."
                )
            edges, width = np.linspace(low, high, cells + 1, retstep=True)
            self.edges.append(np.where(np.abs(edges) < _ROUNDING * width, 0, edges))
            self.widths.append(width)
            self.domain.append(ends := (max(low, floor), min(high, ceiling)))
            first, last = ends + _INWARDS * width
            self.divides.append(np.select([edges < first, edges > last], [-np.inf, np.inf], edges))
        self.centres = [midpoints(edges) for edges in self.edges]
        self.shape = tuple(map(len, self.centres))
        self.dimension = len(self.shape)
        self.volume = math.prod(self.widths)

    def atom(self, axis: int, x: float, margin: float) -> Array:
        """Each cell's share, along one axis, in a unit mass at x. Within `margin` of an edge, it is on it."""
        return np.diff(np.mean([self.divides[axis] > x + side for side in (-margin, margin)], axis=0))


def histogram(edges: Array, x: Array) -> sparse.csc_array:
    """The matrix that sums values at the points x into the intervals between `edges`."""
    return sparse.eye_array(edges.size - 1, format="csc")[:, np.searchsorted(edges[1:-1], x)]


def along_axes(matrices: Iterable[sparse.sparray], values: Array) -> Array:
    """Apply each matrix along the next axis of `values`. Any axes that are left over come first."""
    for matrix in matrices:
        first, *others = values.shape
        values = (matrix @ values.reshape(first, -1)).T.reshape(*others, -1)
    return values


def marginal(values: Array, axis: int) -> Array:
    """The sums over all the other axes."""
    return np.einsum(values, range(values.ndim), [axis])
