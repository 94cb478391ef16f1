"""Spectral elements along one variable: intervals of any lengths, each with a polynomial of its own.

A polynomial is held by its values at the element's five Gauss–Lobatto nodes. Both ends are nodes, so
the last node of one element and the first of the next lie at the same place, and a function may jump there.
"""

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy import sparse
from scipy.special import roots_sh_legendre

from hybridnb._validation import Array

NODES = 5  # in an element. More would resolve a smooth density sooner, but fill the sparse factors.

# The reference element is (0, 1).
FIRST_GAP = 0.17267316464601143  # from a face to the next node: (1 − √(3/7))/2
_NODES = np.array([0, FIRST_GAP, 0.5, 1 - FIRST_GAP, 1])
_INWARDS = np.array([1, 0, 0, 0, -1])
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
_LEGENDRE = legendre.legvander(2 * _NODES - 1, NODES - 1)
# Column j holds the coefficients of the polynomial that is 1 at node j, and 0 at the others.
_LAGRANGE = np.linalg.inv(np.vander(_NODES, increasing=True))
_DERIVATIVE = polynomial.polyval(_NODES, polynomial.polyder(_LAGRANGE)).T
_GAUSS_NODES, _GAUSS_WEIGHTS = roots_sh_legendre(3)  # exact for an element's polynomial

_INSET = 1e-10  # of an element: formulas are read this far inside its ends, where they may jump or diverge
_ROUNDING = 1e-14  # of |x|: a smaller inset would be lost
_SLACK = 30  # a simple zero at a face leaves 6·inset/width, and the face itself may be rounded
_POINT = 1e-8  # of the domain: elements are this narrow only beside a singular point
_ROOT_SLACK = 0.1  # and there a slow zero, such as that of a square root, counts too
NARROWEST = 1e-10  # of |x|: the inset of a narrower element would no longer be small


class Elements:
    """The elements between `edges`. Vectors hold the nodes of each element in turn."""

    def __init__(self, edges: Array) -> None:
        self.edges, self.widths = edges, np.diff(edges)
        starts, widths = edges[:-1, None], self.widths[:, None]
        nodes = starts + widths * _NODES
        inset = np.maximum(_INSET * widths, _ROUNDING * np.abs(nodes))
        self.nodes = (nodes + inset * _INWARDS).ravel()
        self.exact_nodes = nodes.ravel()
        self.index = np.arange(nodes.size).reshape(nodes.shape)  # of each element's nodes
        # What the inset leaves of a formula's zero at a face, as a share of its value at the next node.
        is_point = widths < _POINT * widths.sum()
        self.slack = np.where(is_point, _ROOT_SLACK, _SLACK * inset / widths).ravel()
        self.weights = (widths * _WEIGHTS).ravel()

    def split(self, parts: Array | int) -> "Elements":
        """Cut each element into its number of equal `parts`, as far as floating point allows."""
        parts = np.where(self.widths > NARROWEST * np.abs(self.edges[1:]), parts, 1)
        places = np.append(0, parts.cumsum())
        return Elements(np.interp(np.arange(places[-1] + 1), places, self.edges))

    def basis(self, x: Array) -> sparse.csc_array:
        """Each node's Lagrange polynomial (a row) at the points x.

        It takes masses at x to masses at the nodes that have the same moments up to the fourth.
        """
        element = np.searchsorted(self.edges[1:-1], x)
        values = polynomial.polyval((x - self.edges[element]) / self.widths[element], _LAGRANGE)
        rows, starts = self.index[element].ravel(), np.arange(0, values.size + 1, NODES)
        return sparse.csc_array((values.T.ravel(), rows, starts), (self.nodes.size, x.size))

    def quadrature(self, cuts: Array) -> tuple[Array, Array]:
        """The points and weights of Gauss's rule on each piece into which `cuts` divide the elements."""
        edges = np.union1d(self.edges, cuts.clip(self.edges[0], self.edges[-1]))
        widths = np.diff(edges)
        points = edges[:-1, None] + np.outer(widths, _GAUSS_NODES)
        return points.ravel(), np.outer(widths, _GAUSS_WEIGHTS).ravel()

    def derivative(self, side: int) -> tuple[Array, Array, Array]:
        """The rows, columns and entries of the matrix d/dx.

        Each jump between elements is counted at the node below it (side +1) or above it (side −1).
        """
        blocks = _DERIVATIVE / self.widths[:, None, None]
        rows, columns = self.index.repeat(NODES), np.tile(self.index, NODES)
        above = self.index[1:, 0]
        counted = above - (side > 0)
        jump = 1 / self.weights[counted]
        entries = np.concatenate([blocks, jump, -jump], axis=None)
        rows = np.concatenate([rows, counted, counted], axis=None)
        columns = np.concatenate([columns, above, above - 1], axis=None)
        return rows, columns, entries

    def divergence(self) -> tuple[Array, Array, Array]:
        """Minus the adjoint of `derivative(+1)`. It is d/dx on functions that are zero beyond the ends."""
        rows, columns, entries = self.derivative(+1)
        return columns, rows, -entries * self.weights[rows] / self.weights[columns]

    def roughness(self, masses: Array) -> Array:
        """The size in each element of the two highest Legendre moments. The nodes are the last axis."""
        moments = masses.reshape(-1, self.widths.size, NODES) @ _LEGENDRE[:, -2:]
        return np.abs(moments).sum(axis=(0, 2))
