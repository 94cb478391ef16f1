"""h-refinement: solve on finer and finer elements, until two results agree on the user's cells."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hybridnb._accuracy import converged
from hybridnb._density.ends import Ends
from hybridnb._density.mesh import marginal
from hybridnb._density.scheme import Scheme
from hybridnb._validation import Array, warn_accuracy

TOLERANCE = {1: 3e-3, 2: 2e-2}  # in L1 on the user's cells, by the number of variables

_ROUGH_SHARE = {1: 0.05, 2: 0.3}  # an element with this share of the roughness holds a peak or a singularity
_ROUGH_PARTS = {1: 8, 2: 4}  # so it is cut into this many parts, where the others are halved
_UNVISITED = 1e-5  # an element with less traffic cannot cause an error near the tolerance
_MOST_FILL = 5e6  # entries of LU factors. The next resolution has five times as many, and takes 0.5 GB.
# Multiplications. The next resolution takes 4 or 10 times as many, which is some seconds.
_MOST_WORK = {1: 3e9, 2: 3e8}
_LITTLE_WORK = 5e7  # a fraction of a second
_FAST = 4  # if errors fall by this factor, the last is a third of the last change
_SINGULAR_ELEMENTS = 8  # a few elements may stay rough for ever, beside points where the density is singular


class Solution(NamedTuple):
    """The result at one resolution."""

    masses: Array  # of the user's cells, with shape (times, states, *cells)
    roughness: list[Array]  # of each element along each variable
    traffic: Array  # how much mass ever came to each unknown
    ends: Ends
    fill: float  # the number of entries in its LU factors
    work: float = 0  # the number of multiplications in solves with them
    steep: int = 0  # at rest: the number of elements between wells that fail to resolve the density
    unsettled: bool = False  # at rest: whether the result depends on the first guess
    error: float = math.inf  # in L1, as far as the resolutions before it tell


Solver = Callable[[Scheme, slice], Solution]  # the slice picks the first few times


def refined(solve: Solver, scheme: Scheme) -> Array:
    """The density on the user's cells, from the first resolution that agrees with the one before it."""
    tolerance = TOLERANCE[scheme.mesh.dimension]
    solution = converged(
        _solutions(solve, scheme),
        lambda _, fine: fine.error,
        tolerance,
        what="The density",
        advice="It has features for which the finest affordable grid is too coarse. "
        "Narrow the grid to where the mass is, use more cells, or simulate.",
    )
    if solution.unsettled:
        warn_accuracy(
            "This density cannot be trusted. The usual cause is that escapes between wells are so rare "
            "that rounding sets the wells' weights. Use a larger eps or a grid around one well, or "
            "compare the wells with quasipotential or least_action_path. If the variables conserve a "
            "quantity together, remove one of them."
        )
    elif solution.ends.crowded:
        warn_accuracy(
            f"Mass piles up at the end of the grid ({'; '.join(solution.ends.crowded)}), which lets none "
            "through but is not a wall of the model. Widen the grid, or give the model bounds if it has a "
            "wall there."
        )
    masses = solution.masses.clip(0)
    return (masses.T / (scheme.mesh.volume * marginal(masses, 0))).T


def _solutions(solve: Solver, scheme: Scheme) -> Iterator[Solution]:
    """Solutions at rising resolution, for as long as the next is affordable.

    A density is usually sharpest early on, so each solve stops at the last time that still changed.
    """
    variables, pending = scheme.mesh.dimension, slice(None)
    fine = solve(scheme, pending)
    masses, change = fine.masses, 0.0
    yield fine
    affordable = True
    while affordable:
        scheme = _finer(scheme, fine)
        coarse, fine = fine, solve(scheme, pending)
        changes = marginal(np.abs(fine.masses - masses[pending]) - fine.masses.clip(None, 0), 0)
        masses[pending] = fine.masses
        earlier, change = change, changes.max()
        affordable = fine.fill < _MOST_FILL and fine.work < _MOST_WORK[variables]
        yield fine._replace(masses=masses, error=_error(earlier, change, coarse, fine, affordable))
        if not fine.ends.crowded:  # which only a solve to the last time can confirm
            pending = slice(changes.size - np.argmin(changes[::-1] <= TOLERANCE[variables]))


def _finer(scheme: Scheme, solution: Solution) -> Scheme:
    """Halve each element that mass visits, so that a change bounds the error. Cut the roughest further."""
    variables, axes = scheme.mesh.dimension, []
    for i, (axis, roughness) in enumerate(zip(scheme.axes, solution.roughness, strict=True)):
        rough = roughness > max(_ROUGH_SHARE[variables] * roughness.sum(), TOLERANCE[variables])
        traffic = solution.traffic.reshape(scheme.shape).swapaxes(0, i).reshape(rough.size, -1).sum(axis=1)
        axes.append(axis.split(np.select([rough, traffic < _UNVISITED], [_ROUGH_PARTS[variables], 1], 2)))
    return Scheme(scheme.model, scheme.mesh, axes, scheme.chain)


def _error(earlier: float, change: float, coarse: Solution, fine: Solution, affordable: bool) -> float:
    """The error of the finer solution.

    The `change` is about the error of the coarser. It is taken for that of the finer too, except that the
    last `affordable` one is given credit if the changes or the roughness are falling fast.
    """
    if fine.ends.crowded and 0 < fine.work < _LITTLE_WORK:
        return math.inf  # it may be only the ripples of a narrow peak that reach the end
    if (coarse.ends.crowded and fine.ends.crowded and fine.work) or (coarse.unsettled and fine.unsettled):
        return 0  # refining cannot mend these, and they have warnings of their own
    # Two resolutions may both leave the same well empty, wrongly, until the barrier before it is resolved.
    if fine.steep > min(coarse.steep, _SINGULAR_ELEMENTS):
        return math.inf
    before, after = (np.concatenate(each.roughness).sum() for each in (coarse, fine))
    is_fast = _FAST * change < earlier if earlier else _FAST * after < before
    return change / (_FAST - 1) if is_fast and not affordable else change
