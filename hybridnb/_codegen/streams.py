"""Random numbers. Each path has its own SFC64 generator (Doty-Humphrey's, as in NumPy).

Its state holds a counter and its update can be inverted, so two paths that start from different
states cannot meet within 2⁶⁴ draws.
"""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir

from hybridnb._codegen.compiler import jitable
from hybridnb._codegen.elementary import bits_of, ordinary_log, sincos, single_log
from hybridnb._codegen.lanes import Lanes, Table
from hybridnb._codegen.values import Bits, Real, Single, Word, fma, sqrt

_SIGN_BIT = 2**31


@jitable
def sfc64(a: Any, b: Any, c: Any, counter: Any) -> tuple[Any, Any, Any, Any]:
    """The next a, b and c, and the 64 bits drawn. It serves numba's integers and traced ones alike."""
    drawn = a + b + counter
    return b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + drawn, drawn


class Stream:
    """The generators of a group of paths, whose four words are in `rows`."""

    def __init__(self, lanes: Lanes, rows: range) -> None:
        self.lanes, self.rows = lanes, rows

    def uniform(self) -> Real:
        """Strictly between 0 and 1."""
        from_one_to_two = ((self._draw() >> 12) | bits_of(1.0)).as_real()
        return from_one_to_two - (1 - 2.0**-53)

    def exponential(self) -> Real:
        return -ordinary_log(self.uniform())

    def normal(self) -> Real:
        return next(self.normals())

    def normals(self) -> Iterator[Real]:
        """Box and Muller's pairs √(2e)·(sin θ, cos θ), for an exponential e and a uniform angle θ.

        They are made in single precision, which is far finer than a time step's error.
        """
        while True:
            uniform, angle, sign = self._split_draw()
            yield from map(Single.widened, _box_muller(single_log(uniform), angle, sign))

    def normal_pairs(self, lines: ir.Value, most_lines: int) -> Table:
        """Two singles a line.

        A CPU overlaps the turns of short loops best, so the draws and the logarithms have one each. The
        rest is left to the caller's loop, where it fills the wait for each step's result.
        """
        parts = self.lanes.tabulate(lambda _: self._split_draw(), lines, most_lines)
        logs = self.lanes.tabulate(lambda line: [single_log(parts(line)[0])], lines, most_lines)
        return lambda line: _box_muller(*logs(line), *parts(line)[1:])

    def _split_draw(self) -> tuple[Single, Single, Word]:
        """A uniform number of 39 bits, for a radius of up to 7.4; θ/π in a half circle; and which half."""
        drawn = self._draw()
        high, low = (drawn >> 32).low_word(), drawn.low_word()
        last_digits = fma((low & 255).as_signed(), 2.0**-39, 2.0**-40)
        uniform = fma((high & (_SIGN_BIT - 1)).as_signed(), 2.0**-31, last_digits)
        # The angle shares those eight bits, but they move it by no more than its rounding.
        return uniform, low.as_signed() * 2.0**-32, high & -_SIGN_BIT

    def _draw(self) -> Bits:
        a, b, c, counter = (self.lanes[row].as_bits() for row in self.rows)
        *words, drawn = sfc64(a, b, c, counter)
        for row, word in zip(self.rows, [*words, counter + 1], strict=True):
            self.lanes[row] = word.as_real()
        return drawn


def _box_muller(log_uniform: Single, angle: Single, sign: Word) -> tuple[Single, Single]:
    radius, (sine, cosine) = sqrt(log_uniform * -2.0), sincos(angle)
    return radius * sine, radius * (cosine.as_bits() ^ sign).as_real()
