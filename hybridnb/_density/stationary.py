"""The density that the CK equation leaves unchanged."""

from contextlib import suppress
from typing import Any

import numpy as np

from hybridnb._density.elements import NODES, Elements
from hybridnb._density.ends import Ends
from hybridnb._density.layout import GRADING, first_scheme, read_mesh
from hybridnb._density.refinement import Solution, refined
from hybridnb._density.result import Density
from hybridnb._density.scheme import Coefficients, Resolvent, Scheme
from hybridnb._density.zero_flux import without_flux
from hybridnb._model import evaluation
from hybridnb._model.irreducibility import closed_classes
from hybridnb._model.systems import HybridSystem, require_hybrid
from hybridnb._validation import Array

_MOST_DENSE = 4e6  # unknowns × states, for the dense blocks of the solve without flux: 0.5 GB
_WORK_OF_ELEMENT = 2e4  # multiplications that take as long as its Python does for one element
_MOST_FIRST_ELEMENTS = 2000  # enough to resolve a tail over the whole range of floating point
_SHIFT = 1e-13  # of the mean rate: slower relaxation cannot be told from rounding
_ITERATIONS = 4  # each multiplies a decaying mode by shift/(shift + its rate)
_UNSETTLED = 1e-3  # in L1: the iterations either agree far better than this, or hardly at all
_TROUGH = 3  # e-folds: a shallower dip is a ripple, or lets mass pass freely
_SHELLS = GRADING[[12, 10, 8]]  # of the grid: edges of elements, close to an end but clear of rounding
_EMPTY = 1e-12  # of the mass: a tail with less is left as it is
_STEEP = 0.1  # the roughness of an exponential that grows by about e⁵ across an element


def stationary_density(model: HybridSystem, grid: Any) -> Density:
    """Solve the Chapman–Kolmogorov equation (2.4), (4.14) for its stationary density.

    The solver refines a mesh of its own, until the masses of the grid's cells change by less than
    0.003 in L1, or by less than 0.02 with two variables.
    With one variable, tails that the grid resolves are accurate relative to their
    own size, so their logarithm can be used.

    Parameters
    ----------
    model : HybridSystem
        With one or two variables, and no formula in t.
    grid : dict
        (low, high, cells) for each variable. Its ends let no mass through.

    Returns
    -------
    Density
        Its `p` holds cell averages, with shape (states, *cells).

    Raises
    ------
    ValueError
        If the model has more than one stationary law.

    Warns
    -----
    AccuracyWarning
        If mass piles up at an end of the grid that is not a wall, if refining runs out, or if
        rounding sets the weights of deep wells.

    Examples
    --------
    >>> from hybridnb.models import gene
    >>> density = stationary_density(gene(alpha=2, beta=3), {"x": (0, 1, 100)})
    >>> (density.p.sum(axis=1) * density.cell_volume).round(3)
    array([0.4, 0.6])
    """
    model = require_hybrid(model, "stationary_density", steady=True)
    mesh = read_mesh(model, grid, "stationary_density")
    cells_in_element = max(1, mesh.shape[0] / _MOST_FIRST_ELEMENTS)
    p = refined(_solve, first_scheme(model, mesh, cells_in_element, instants=np.zeros(1)))
    return Density(p[0], model._named(mesh.centres))


def _solve(scheme: Scheme, _times: slice) -> Solution:
    """The masses at one resolution, by inverse iteration: p ← (I − A/shift)⁻¹p."""
    coefficients = scheme.coefficients(at_rest=True)
    traps = _open_traps(scheme, coefficients)
    matrix = scheme.matrix(scheme.factors(coefficients)[0])
    del scheme.terms  # to make room for the factors
    recurrent = _recurrent(scheme, coefficients)
    volumes = scheme.volumes.repeat(scheme.model.states)
    shift = _SHIFT * np.average(abs(matrix).sum(axis=0), weights=volumes)
    resolvent = Resolvent(matrix / shift)

    def relaxed(p: Array) -> Array:
        for _ in range(_ITERATIONS):
            p = resolvent(p)
            p /= p.sum()
        return p

    def solution(p: Array, traffic: Array, **findings: Any) -> Solution:
        ends = Ends(scheme)
        ends.watch(p)
        nodal = p.reshape(scheme.shape)
        masses = scheme.cell_masses(nodal)[None]
        return Solution(masses, scheme.roughness(nodal), traffic, ends, resolvent.fill, **findings)

    p = relaxed(volumes * recurrent)
    peak = np.argmax(p * recurrent)
    if scheme.mesh.dimension == 1 and scheme.size * scheme.model.states <= _MOST_DENSE:
        with suppress(np.linalg.LinAlgError):
            shapes, logs = without_flux(matrix, recurrent.reshape(-1, NODES, scheme.model.states), peak)
            p = shapes * np.exp(logs)[:, None]
            for step in traps:
                _complete_tail(scheme.axes[0].edges[::step], p[::step], shapes[::step])
            barrier, steep = _barriers(scheme.axes[0], shapes, logs)
            traffic = (barrier | p.any(axis=1)).repeat(shapes.shape[1])  # the tails too are to be resolved
            return solution(p.ravel() / p.sum(), traffic, work=_WORK_OF_ELEMENT * logs.size, steep=steep)
    # A well that is too deep to relax keeps whatever it starts with.
    from_peak = relaxed(1.0 * (np.arange(scheme.size) == peak))
    return solution(p, np.abs(p) / _SHIFT, unsettled=np.abs(from_peak - p).sum() > _UNSETTLED)


def _barriers(axis: Elements, shapes: Array, logs: Array) -> tuple[Array, Any]:
    """Which elements lie in a trough between two wells, and how many of those are too wide for its slope."""
    heights = logs - np.log(axis.widths)
    rim = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    barrier = heights < rim - _TROUGH
    roughness = axis.roughness(shapes.reshape(axis.nodes.size, -1).T)
    return barrier, np.count_nonzero(barrier & (roughness > _STEEP))


def _open_traps(scheme: Scheme, coefficients: Coefficients) -> list[int]:
    """Let the node of an end that cannot be reached, nor left, move like its neighbour.

    Over an infinite time it would trap the little mass that the scheme's error brings there.
    The result holds the direction inwards from each such end.
    """
    opened = []
    for i in range(scheme.mesh.dimension):
        for inwards, (drift, noise, still, attainable) in zip(
            (1, -1), scheme.faces(coefficients, i), strict=True
        ):
            traps = still[0].all(axis=-1, keepdims=True) & ~attainable[0]
            for formula in (drift, noise):
                np.copyto(formula[0, 0], formula[1, 0], where=traps)
            if traps.any():
                opened.append(inwards)
    return opened


def _complete_tail(edges: Array, p: Array, shapes: Array) -> None:
    """Add to the first element the mass that lies closer to its end than any element can resolve.

    Beside such an end the density is a power of the distance, so the masses of shells that shrink by one
    ratio are a geometric series. Aitken's formula sums it. If it diverges, all the mass is at the end.
    """
    distances = np.abs(edges[1:] - edges[0])
    within = np.interp(distances[-1] * _SHELLS, distances, p.sum(axis=1).cumsum())
    inner, outer = np.diff(within)
    if inner > _EMPTY:
        p[0] += (inner**2 / max(outer - inner, _EMPTY * inner) - within[0]) * np.abs(shapes[0])


def _moves(scheme: Scheme, coefficients: Coefficients) -> Array:
    """The source and the target of each possible switch, and of each possible move to the next node."""
    drift, diffusion, rates = coefficients
    index = np.arange(scheme.size).reshape(scheme.shape)
    moves = [(index[..., to], rates[..., j] > 0) for j, to in enumerate(scheme.chain.destinations.T)]
    for i in range(scheme.mesh.dimension):
        for step in (1, -1):
            neighbour = index.take(np.arange(scheme.shape[i]) + step, i, mode="clip")
            moves.append((neighbour, (step * drift[..., i] > 0) | (diffusion[..., i, i] > 0)))
    return np.hstack([(index[possible], target[possible]) for target, possible in moves])


def _recurrent(scheme: Scheme, coefficients: Coefficients) -> Array:
    """Which unknowns are in the one set that probability never leaves."""
    source, target = _moves(scheme, coefficients)
    labels, closed = closed_classes(source, target, scheme.size)
    if len(closed) > 1:
        one, other = (_in_words(scheme, np.flatnonzero(labels == label)) for label in closed[[0, -1]])
        raise ValueError(
            f"The model has no unique stationary density on this grid: no path leads from ({one}) to "
            f"({other}), or back. Where it settles depends on where it starts, so use solve_density."
        )
    return labels == closed[0]


def _in_words(scheme: Scheme, unknowns: Array) -> str:
    """The place and the state of the middle one of these unknowns."""
    *node, state = np.unravel_index(np.quantile(unknowns, 0.5, method="higher"), scheme.shape)
    return f"{evaluation.point_in_words(scheme.model, scheme.points[tuple(node)])}, n = {state}"
