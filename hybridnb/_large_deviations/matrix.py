"""The matrix of (5.1), diag(pFₙ + p²Dₙ) + Q, from a model and the points that a user gives."""

from collections.abc import Callable
from itertools import starmap
from typing import Any

import numpy as np

from hybridnb._model import evaluation
from hybridnb._model.arguments import read_points
from hybridnb._model.irreducibility import require_irreducible
from hybridnb._model.systems import HybridSystem
from hybridnb._search import require_diffusion
from hybridnb._validation import Array, require_memory

_BLOCK_POINTS = 8192  # so that a short chain's arrays stay in the processor's cache
_BLOCK_NUMBERS = 4_000_000  # so that a long chain's stay near 30 MB each
_LARGEST = 1e300  # sums and differences of such numbers are still floats
_PROBES = np.outer([0.7, -0.7], np.logspace(-9, 9, 19))  # on all scales, and none of them round
_OWN_PROBES = 16  # of the user's points


def read_phase_points(model: HybridSystem, x: Any, p: Any, outputs: int = 1) -> tuple[Array, Array]:
    """x and p with one shape (..., variables). `outputs` is the numbers to be stored for each point."""
    x, p = read_points(model.variables, x, "x"), read_points(model.variables, p, "p")
    try:
        x, p = np.broadcast_arrays(x, p)
    except ValueError:
        raise ValueError(
            f"x and p must broadcast together, but hold points in shapes {x.shape[:-1]} and {p.shape[:-1]}. "
            "For every pair of them, pass x[:, None] and p."
        ) from None
    points = x[..., 0].size
    require_memory(
        16 * (x.size + outputs * points), f"A result at {points:,} points", "Ask for fewer points."
    )
    return x, p


def in_blocks(
    model: HybridSystem, work: Callable[..., tuple[Array, ...]], *arrays: Array, numbers: int = 0
) -> list[Array]:
    """Apply `work` to rows of `arrays`, a block at a time, and shape its results like the points.

    `numbers` is its storage for each point, if that is more than the band and the diffusion take.
    """
    *shape, size = arrays[0].shape
    numbers = max(numbers, model.states * (2 * _reach(model) + 1 + size**2))
    if numbers > _BLOCK_NUMBERS:
        require_memory(
            64 * numbers, f"A chain of {model.states:,} states with such jumps", "Use fewer states."
        )
    rows = np.reshape(arrays, (len(arrays), -1, size))
    length = np.clip(_BLOCK_NUMBERS // numbers, 1, _BLOCK_POINTS)
    blocks = np.hsplit(rows, range(length, rows.shape[1], length))
    results = map(np.concatenate, zip(*starmap(work, blocks), strict=True))
    return [result.reshape((*shape, *result.shape[1:])) for result in results]


def coefficients(model: HybridSystem, x: Array, p: Array) -> tuple[Array, Array]:
    """hₙ = p·Fₙ + p·Dₙp with shape (states, points), and ∂hₙ/∂p with shape (points, states, variables)."""
    drift = evaluation.drift(model, x)
    with np.errstate(over="ignore", invalid="ignore"):
        push = np.einsum("anij,aj->ani", evaluation.diffusion(model, x), p) if model._equations.noise else 0
        h = np.einsum("ani,ai->na", drift + push, p, order="C")
    if not (np.abs(h) < _LARGEST).all():
        raise ValueError(f"p reaches {np.abs(p).max():g}, where pF + p²D overflows. Use smaller momenta.")
    return h, drift + 2 * push


def rate_band(model: HybridSystem, x: Array) -> Array:
    """The rates at points (points, variables), laid out for `perron`."""
    rates, reach = evaluation.jump_rates(model, x), _reach(model)
    band = np.zeros((model.states, 2 * reach + 1, len(x)))
    band[evaluation.state_column(model), reach + evaluation.steps(model)] = rates.transpose(1, 2, 0)
    return band


def check_model(model: HybridSystem, x: Array, method: str) -> tuple[Array, Array]:
    """Refuse a diffusion that is negative for every x, or a chain that falls apart for every x.

    A chain that does so only at some x has a limit there. Returns each transition's source and target.
    """
    size = model._dimension
    points = x.reshape(-1, size)
    probes = np.outer(_PROBES, np.linspace(1, 1.3, size))  # off the diagonal, where x − y would vanish
    points = np.vstack([points[:: len(points) // _OWN_PROBES + 1], probes])
    require_diffusion(model, points)
    source, kind = np.nonzero((evaluation.jump_rates(model, points, check=False) > 0).any(axis=0))
    target = evaluation.destinations(model)[source, kind]
    require_irreducible(source, target, model.states, method)
    return source, target


def _reach(model: HybridSystem) -> int:
    """The longest step of the chain."""
    return np.abs(evaluation.steps(model)).max(initial=1)
