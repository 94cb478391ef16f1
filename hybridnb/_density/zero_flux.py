"""The stationary density in one variable, where the total flux from each element to the next is zero.

That condition replaces one balance in each element. Rounding then cannot leak mass from one well to
another, however rare the escapes between them. The equations are block tridiagonal,

    Bₑ pₑ₋₁ + Cₑ pₑ + Aₑ pₑ₊₁ = 0,

and block elimination (the Thomas algorithm) from each end gives the matrix that takes an element's masses
to those of the next one outwards. Their products are kept as logarithms, so no well is too deep.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from hybridnb._validation import Array

_TINY = 1e-300  # stands for the mass of an empty element, so that its logarithm is finite


def without_flux(matrix: sparse.csr_array, recurrent: Array, peak: np.intp) -> tuple[Array, Array]:
    """The masses within each element, scaled to a size of 1, and the logarithm of each element's mass.

    `recurrent` has shape (elements, nodes, states), and `peak` is an unknown that holds some mass.
    """
    centre, pinned = divmod(int(peak), recurrent[0].size)
    blocks = _equations(matrix, recurrent, centre, pinned)
    sides = _sides(blocks, centre)
    for side in sides:
        for (inwards, own, _), (_, neighbour, outwards) in pairwise(side[::-1]):
            inwards[:] = -np.linalg.solve(own, inwards)
            neighbour += outwards @ inwards
    middle = np.linalg.inv(blocks[centre, 1])[:, pinned]
    (_, *below), above = (_outwards(middle, side[1:, 0]) for side in sides)
    shapes, logs = map(np.array, zip(*below[::-1], *above, strict=True))
    return shapes, logs - logsumexp(logs)


def _sides(blocks: Array, centre: int) -> tuple[Array, Array]:
    """Views that list the elements outwards from the centre, each with its inward block first."""
    return blocks[centre::-1, ::-1], blocks[centre:]


def _outwards(masses: Array, transfers: Array) -> Iterator[tuple[Array, float]]:
    """The scaled masses of the centre and of each element beyond it, and the logarithm of the scale."""
    log = 0.0
    for transfer in (np.eye(masses.size), *transfers):
        masses = transfer @ masses
        size = np.abs(masses).sum() + _TINY
        masses, log = masses / size, log + math.log(size)
        yield masses, log


def _equations(matrix: sparse.csr_array, recurrent: Array, centre: int, pinned: int) -> Array:
    """B, C and A for each element, with shape (elements, 3, unknowns, unknowns)."""
    count, nodes, _ = recurrent.shape
    size = recurrent[0].size
    entries = matrix.tocoo()
    (target, row), (source, column) = divmod(entries.row, size), divmod(entries.col, size)
    blocks = np.zeros((count, 3, size, size))
    blocks[target, 1 + source - target, row, column] = entries.data
    # Each element takes the face that is nearer to the centre: what comes in there equals what goes out.
    flux = np.zeros((count, 3, size))
    for face, arrivals in zip(_sides(flux, centre), _sides(blocks.sum(axis=2), centre), strict=True):
        face[1:, 0], face[1:, 1] = arrivals[1:, 0], -arrivals[:-1, 2]
    flux[centre, 1, pinned] = 1  # the centre's own equation sets the scale
    replaced = recurrent.reshape(count, size).argmax(axis=1)
    replaced[centre] = pinned
    blocks[np.arange(count), :, replaced] = flux
    # A state that mass leaves for good is empty.
    element, unknown = np.nonzero(np.tile(~recurrent.any(axis=1), nodes))
    blocks[element, :, unknown] = 0
    blocks[element, 1, unknown, unknown] = 1
    blocks /= np.maximum(blocks.max(axis=(1, 3)), -blocks.min(axis=(1, 3)))[:, None, :, None] + _TINY
    return blocks
