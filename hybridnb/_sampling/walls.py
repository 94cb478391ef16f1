"""What a wall does to a noisy path, which between the ends of a step is a Brownian bridge."""

from collections.abc import Sequence

from hybridnb._codegen.formulas import Formulas
from hybridnb._codegen.values import Mask, Real, at_least, at_most, fma, sqrt, where
from hybridnb._formulas.symbols import TIME
from hybridnb._sampling import scales
from hybridnb._sampling.dynamics import Dynamics
from hybridnb._sampling.state import Vector

_SILENT = 1e-6  # of the largest variance met: at a wall, less than this is a zero with an error in it
_FADED = 0.1  # of a step's variance: with less at the wall, the bridge's constant variance is wrong
_UNRESOLVED = 5.0  # the error ratio of such a step, which asks for one ten times smaller


def reflected(
    dynamics: Dynamics, start: Vector, free: Vector, middle: Formulas, span: Real, taken: Mask
) -> Vector:
    """Lépingle's scheme: a wall pushes back by as much as the bridge's extreme went past it.

    From a to b with variance v, that extreme is (a + b)/2 ± √((b − a)² + 2vE)/2, for an exponential E.
    """
    end = list(free)
    for i, (first, last) in enumerate(zip(start, free, strict=True)):
        if not (dynamics.walls(i) and dynamics.sources(i)):
            continue
        variance = scales.variance_rate(dynamics, middle, i)
        spread = 2.0 * span * variance * dynamics.lanes.random.exponential()
        centre, change = (first + last) * 0.5, last - first
        excursion = sqrt(fma(change, change, spread)) * 0.5
        for side, wall in dynamics.walls(i).items():
            push = at_least((centre - wall) * side + excursion, 0.0)
            if scales.noise_depends_on_itself(dynamics, i):
                at_wall = dynamics.moved(start, middle(TIME), i, wall)
                variances = variance, scales.variance_rate(dynamics, at_wall, i)
                push = _unless_silent(dynamics, (i, side), push, (last - wall) * side, variances, taken)
            end[i] = fma(push, -side, end[i])
    return dynamics.inside(end)


def _unless_silent(
    dynamics: Dynamics,
    wall: tuple[int, int],
    push: Real,
    beyond: Real,
    variances: Sequence[Real],
    taken: Mask,
) -> Real:
    """Where the noise vanishes at a wall, a true path gets no push, and only a step's error goes past.

    That overshoot is taken out of the next steps, or every such error would add to the mean.
    """
    lanes, (variable, _), (variance, at_wall) = dynamics.lanes, wall, variances
    lanes.largest_variance[variable] = largest = at_least(lanes.largest_variance[variable], variance)
    silent, earlier = at_wall <= _SILENT * largest, lanes.overshoot[wall]
    overshoot = at_least(beyond + earlier, 0.0)
    overshoot = where(variance > 0.0, overshoot, at_most(overshoot, earlier))
    lanes.overshoot[wall] = where(taken, where(silent, overshoot, 0.0), earlier)
    # Between the two cases lies noise that fades within one step of the wall, but not to nothing.
    unresolved = taken & ~silent & (push > 0.0) & (at_wall < _FADED * variance)
    lanes.worst_ratio = where(unresolved, at_least(lanes.worst_ratio, _UNRESOLVED), lanes.worst_ratio)
    return where(silent, -earlier, push)


def mirrored(dynamics: Dynamics, x: Vector) -> Vector:
    """A rough reflection, which keeps off the wall itself, where a drift such as 1/x has no value."""
    pairs = zip(dynamics.inside(x), x, strict=True)
    return dynamics.inside([kept if kept is value else kept + (kept - value) for kept, value in pairs])
