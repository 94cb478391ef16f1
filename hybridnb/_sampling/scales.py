"""How far and how fast a path moves, in terms that no change of units alters."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import sympy as sp

from hybridnb._codegen.formulas import Formulas
from hybridnb._codegen.intervals import limited, whole_power
from hybridnb._codegen.values import Mask, Real, at_least, at_most, finite, fma, sqrt, total, where
from hybridnb._formulas.differences import value_at
from hybridnb._formulas.symbols import EPS, TIME
from hybridnb._sampling.dynamics import Dynamics
from hybridnb._sampling.state import Vector

ROUNDING = 1e-15  # of a formula's terms: its error after a few operations
# Standard deviations: a step seldom goes further than the first, and once in 1e9 times than the second.
LIKELY, UTMOST = 3.0, 6.0
_GOLDEN, _UNEVENNESS = 0.618, 0.1  # multiples of the golden ratio never repeat
_LEAST_NUDGE, _LEAST_NUDGE_AT_ZERO = 1e-6, 1e-100  # the first is relative, and leaves a slope ten digits


def variance_rate(dynamics: Dynamics, at: Formulas, i: int) -> Any:
    """2εDᵢᵢ, which over a box is an interval."""
    sources = [(limited(at(c), Real(0.0), -1), at(v)) for c, v in dynamics.sources(i)]
    return total(c * (whole_power(v, 2) * (2.0 * at(EPS))) for c, v in sources)


def noise_formulas(dynamics: Dynamics, i: int) -> sp.Tuple:
    """All that the noise on one variable is made of."""
    return sp.Tuple(*dynamics.sources(i))


def diffusion(dynamics: Dynamics, i: int, j: int) -> sp.Expr:
    """Dᵢⱼ."""
    return sp.Add(*(coefficient * v[i] * v[j] for coefficient, v in dynamics.noise))


def noise_is_proportional(dynamics: Dynamics, i: int) -> bool:
    """To the variable itself, as in geometric Brownian motion."""
    x = dynamics.variables[i]
    return noise_depends_on_itself(dynamics, i) and not sp.factor_terms(diffusion(dynamics, i, i) / x**2).has(
        x
    )


def noise_depends_on_itself(dynamics: Dynamics, i: int) -> bool:
    return noise_formulas(dynamics, i).has(dynamics.variables[i])


def reach(dynamics: Dynamics, at: Formulas, span: Real, deviations: float) -> Vector:
    """How far each variable may go in a time `span`."""
    distances = []
    for i, drift in enumerate(dynamics.drift):
        spread = sqrt(variance_rate(dynamics, at, i) * span)
        distances.append(fma(spread, deviations, abs(at(drift)) * span))
    return distances


def reach_ahead(dynamics: Dynamics, span: Real) -> Vector:
    """`reach` from where the paths are, allowing for a variable at rest that time or another sets moving."""
    x = dynamics.lanes.x
    ahead = reach(dynamics, dynamics.now(), span, LIKELY)
    # By unequal shares, so that a difference of two variables moves too.
    shares = [1 - _UNEVENNESS * (_GOLDEN * i % 1) for i in range(len(x))]
    for _ in range(min(len(x) - 1, 2) + dynamics.problem.equations.uses(TIME)):
        point = list(map(fma, ahead, shares, x))
        there = dynamics.at(dynamics.inside(point), dynamics.time_after(span))
        further = reach(dynamics, there, span, LIKELY)
        ahead = [where(finite(new), at_least(old, new), old) for old, new in zip(ahead, further, strict=True)]
    return ahead


def running_range(dynamics: Dynamics, x: Vector, restart: Mask) -> Vector:
    """The range of each variable so far, which is the only length that it has."""
    lanes, ranges = dynamics.lanes, []
    for i, value in enumerate(x):
        lanes.lowest[i] = lowest = where(restart, value, at_most(lanes.lowest[i], value))
        lanes.highest[i] = highest = where(restart, value, at_least(lanes.highest[i], value))
        ranges.append(highest - lowest)
    return ranges


def either_side(dynamics: Dynamics, x: Vector, time: Real, i: int, nudge: Real) -> list[Formulas]:
    return [dynamics.moved(x, time, i, x[i] + shift) for shift in (nudge, -nudge)]


def drift_rate(dynamics: Dynamics, x: Vector, time: Real, nudges: Vector) -> Real:
    """The drift's fastest rate, as maxᵢ Σⱼ √|JᵢⱼJⱼᵢ|, with the Jacobian J taken over the nudges.

    Crossing from wall to wall by diffusion counts as a rate too.
    """
    here, slopes, size = dynamics.at(x, time), {}, range(len(x))
    uses = [drift.free_symbols for drift in dynamics.drift]
    for j, variable in enumerate(dynamics.variables):
        nudge = at_least(at_least(nudges[j], _LEAST_NUDGE * abs(x[j])), _LEAST_NUDGE_AT_ZERO)
        sides = either_side(dynamics, x, time, j, nudge)
        if can_die_out(dynamics, j):  # an extinct predator sets no time scale, however its prey multiply
            nudge = where(x[j].equals(0.0), math.inf, nudge)
        for i, drift in enumerate(dynamics.drift):
            if variable in uses[i] and dynamics.variables[i] in uses[j]:
                values = (at(drift) for at in (here, *sides))
                slopes[i, j] = _change(*values, smooth=dynamics.is_polynomial(drift)) / nudge
    rates = [total(sqrt(slopes[i, j]) * sqrt(slopes[j, i]) for j in size if (i, j) in slopes) for i in size]
    for i in size:
        if len(walls := dynamics.walls(i)) == 2:
            rates.append(variance_rate(dynamics, here, i) / whole_power(walls[+1] - walls[-1], 2))
    return _fastest(rates)


def can_die_out(dynamics: Dynamics, i: int) -> bool:
    """Whether nothing but a jump can move a variable from 0."""
    motion = sp.Tuple(dynamics.drift[i], diffusion(dynamics, i, i))
    return value_at(motion, dynamics.variables[i], sp.S.Zero) == (0, 0)


def noise_rate(dynamics: Dynamics, x: Vector, time: Real, nudges: Vector) -> Real:
    """maxᵢ (∂σᵢ/∂xᵢ)², the rate at which noise changes its own size."""
    rates = []
    for i, nudge in enumerate(nudges):
        if noise_depends_on_itself(dynamics, i):
            points = [dynamics.at(x, time), *either_side(dynamics, x, time, i, nudge)]
            slope = _change(*(sqrt(variance_rate(dynamics, at, i)) for at in points)) / nudge
            rates.append(slope * slope)
    return _fastest(rates)


def _change(here: Real, *sides: Real, smooth: bool = False) -> Real:
    """The larger of the changes to either side; or the smaller if one may be a jump, which is no slope."""
    ahead, behind = (abs(side - here) for side in sides)
    return where(finite(ahead), (at_least if smooth else at_most)(ahead, behind), behind)


def _fastest(rates: Sequence[Real]) -> Real:
    return reduce(at_least, (where(finite(rate), rate, 0.0) for rate in rates), Real(0.0))
