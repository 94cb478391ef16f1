"""Random numbers. Each path has its own SFC64 generator (Doty-Humphrey's, as in NumPy).

Its state holds a counter and its update can be inverted, so two paths that start from different
states cannot meet within 2⁶⁴ draws.
"""

from collections.abc import Iterator

from hybridnb._kernels import layout
from hybridnb._kernels.elementary import bits_of, ordinary_log, sincos
from hybridnb._kernels.lanes import Lanes
from hybridnb._kernels.values import Real


def _between_one_and_two(lanes: Lanes) -> Real:
    a, b, c, counter = (lanes[layout.STREAM + i].as_bits() for i in range(4))
    drawn = a + b + counter
    for i, word in enumerate((b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + drawn, counter + 1)):
        lanes[layout.STREAM + i] = word.as_real()
    return ((drawn >> 12) | bits_of(1.0)).as_real()


def uniform(lanes: Lanes) -> Real:
    """Strictly between 0 and 1."""
    return _between_one_and_two(lanes) - (1 - 2.0**-53)


def exponential(lanes: Lanes) -> Real:
    return -ordinary_log(uniform(lanes))


def normals(lanes: Lanes) -> Iterator[tuple[Real, Real]]:
    """Box and Muller's normals, each as (e, c) for √(2e)·c, so that a variance can share the root."""
    while True:
        energy = exponential(lanes)
        for projection in sincos(_between_one_and_two(lanes) - 1.5):
            yield energy, projection
