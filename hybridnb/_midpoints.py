"""The points of the midpoint rule."""

import numpy as np

from hybridnb._validation import Array


def midpoints(nodes: Array) -> Array:
    """Half way from each row to the next."""
    return (nodes[1:] + nodes[:-1]) / 2


def even_midpoints(count: int) -> Array:
    """The middles of `count` equal parts of (0, 1)."""
    return (np.arange(count) + 0.5) / count
