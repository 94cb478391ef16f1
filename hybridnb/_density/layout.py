"""Read the user's grid, and lay out the first elements on it."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hybridnb._density.elements import NARROWEST, Elements
from hybridnb._density.ends import natural_walls
from hybridnb._density.mesh import Mesh
from hybridnb._density.scheme import Chain, Scheme
from hybridnb._formulas.symbols import Expressions
from hybridnb._model.arguments import read_grid
from hybridnb._model.evaluation import destinations, evaluate
from hybridnb._model.systems import HybridSystem
from hybridnb._search import branch_points, peaks, require_diffusion, sampled_states, scan, zeros
from hybridnb._validation import Array, require_memory

_FEW_STATES = 8  # up to here one variable gives a narrow band, which is cheap to refine and to factorise
_FEWEST_ELEMENTS = {1: 16, 2: 5}  # with fewer, two results could agree by chance
GRADING = np.exp(-np.arange(3, 38, 1.4))  # of the grid: distances from an invariant point, to rounding
_PROBES = np.array([1e-3, 1])  # of the narrowest element: distances that are still clear of rounding
_SLOWING = 0.99  # even a zero of order 0.01 falls below this share between them
# Of the grid. An atom in a narrow element stays in its cell, and sets out with moments of twice the order.
# Where two drifts meet head on, equal elements also share it out as a weak noise would.
_BESIDE_ATOM = np.array([-1e-3, 1e-3])
_THINNEST_CELL = 1e-11  # of |x|: the edges of thinner cells keep fewer than five digits
# For each cell and state. The sparse factors are dense across the states, or across a thinner grid.
_BYTES, _BYTES_PER_STATE, _WIDEST_CUT = 1300, {1: 75, 2: 950}, 64


def read_mesh(model: HybridSystem, grid: Any, method: str, *, trim: bool = True) -> Mesh:
    """The user's grid. With `trim`, its domain ends where the noise dies out."""
    if model._dimension > 2:
        raise ValueError(
            f"{method} takes one or two variables, and this model has {model._dimension}. "
            "Use simulate, and make a histogram of the paths."
        )
    ranges = read_grid(model, grid)
    counts = [cells for _, _, cells in ranges]
    each = _BYTES + _BYTES_PER_STATE[model._dimension] * min(model.states, _WIDEST_CUT)
    require_memory(
        each * model.states * min(math.prod(counts), 1e300),
        f"A grid of {'×'.join(map('{:,}'.format, counts))} cells with {model.states:,} states",
        "Use fewer cells, or simulate.",
    )
    for name, (low, high, cells) in zip(model.variables, ranges, strict=True):
        if not _THINNEST_CELL * max(abs(low), abs(high)) < (width := (high - low) / cells) < math.inf:
            raise ValueError(
                f"Cells of width {width:.3g} cannot be told apart in floating point at {name} = {high:g}. "
                "Use fewer cells, or shift the variable."
            )
    return Mesh(ranges, natural_walls(model, low, high) if trim else model._walls)


def first_scheme(
    model: HybridSystem, mesh: Mesh, cells_in_element: float, instants: Array, atoms: ArrayLike = ()
) -> Scheme:
    """The coarsest resolution. With two variables or many states, elements are wider than was asked.

    The formulas at the `instants` stand for those at all times. With one variable, each place where
    there may be `atoms` gets a narrow element.
    """
    variables = mesh.dimension
    if variables == 2:  # the second resolution has about a node for each cell, or fewer on a fine grid
        cells_in_element = max(8, 0.9 * math.prod(mesh.shape) ** 0.25)
    elif model.states > _FEW_STATES:
        cells_in_element = max(4, cells_in_element)
    axes = []
    for (low, high), cell in zip(mesh.domain, mesh.widths, strict=True):
        width = min(cells_in_element * cell, (high - low) / _FEWEST_ELEMENTS[variables])
        edges = _landmarks(model, low, high, instants, atoms) if variables == 1 else np.array([low, high])
        pieces = Elements(edges)
        axes.append(pieces.split(np.ceil(pieces.widths / width * (1 - NARROWEST)).astype(int)))
    chain = Chain(np.arange(model.states), destinations(model), np.zeros(model.states, bool))
    scheme = Scheme(model, mesh, axes, chain)
    require_diffusion(model, scheme.points)
    return scheme


def _landmarks(model: HybridSystem, low: float, high: float, instants: Array, atoms: ArrayLike) -> Array:
    """Edges for one variable: the ends, and wherever the density may jump, kink or diverge."""
    states, length = sampled_states(model, _FEW_STATES), high - low

    def motion(x: Array) -> Array:
        return evaluate(model, _formulas(model), x[:, None], n=states).reshape(x.size, -1)

    still, steps = zeros(motion, scan(low, high, 0.0, even=501)), branch_points(model, low, high)
    beside = np.add.outer(np.append(atoms, steps), length * _BESIDE_ATOM)
    found = np.sort(np.concatenate([still, steps, peaks(model, low, high), *beside])).clip(low)
    margin = NARROWEST * max(length, -low, high)
    found[np.abs(found) < margin] = 0
    distinct = (np.diff(found, prepend=low) > margin) & (found < high - margin)
    edges = np.union1d(found[distinct], [low, high])
    return np.union1d(edges, _graded(model, edges, instants, margin, length).clip(low, high))


def _graded(model: HybridSystem, edges: Array, instants: Array, margin: float, length: float) -> Array:
    """Points that close in geometrically on the edges where the drift dies out in every state.

    The motion there is alike on all scales, so each scale needs an element, down to that of the noise.
    """

    def speed(x: Array) -> Array:
        """The largest drift and the largest noise, in any state at any of the instants."""
        return np.abs(evaluate(model, _formulas(model), x[..., None, None], instants)).max(axis=(-3, -2)).T

    (drift, noise), (far_drift, far_noise) = (
        np.fmax(speed(edges + step), speed(edges - step)) for step in margin * _PROBES
    )
    # The zero of a step, such as sign(x), is no such point: the motion beside it does not slow down.
    resting = drift <= _SLOWING * far_drift
    lasting = model.eps * np.where(noise > _SLOWING * far_noise, noise, 0)[resting]
    offsets = length * np.append(GRADING, -GRADING)
    points, distances = np.add.outer(centres := edges[resting], offsets), np.abs(offsets[:, None])
    pull, _ = speed(points)
    return points.T[(lasting <= distances * pull) & (distances > NARROWEST * np.abs(centres))]


def _formulas(model: HybridSystem) -> Expressions:
    return [*model._equations.drift, *model._equations.diffusion[0]]
