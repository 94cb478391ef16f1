"""Sections 3.1 and 3.3: x̂, p̂ and Ĥ as matrices that act on values at the centres of a periodic grid."""

from typing import Any

import numpy as np
from scipy.linalg import circulant

from hybridnb._model import evaluation
from hybridnb._model.arguments import read_grid
from hybridnb._model.systems import HybridSystem, require_hybrid, require_one_variable
from hybridnb._validation import Array, real, require_memory


def lattice(model: HybridSystem, grid: Any, method: str) -> tuple[Array, Array]:
    """The grid's centres x, and the momenta p of its Fourier modes in the order of `numpy.fft`."""
    require_hybrid(model, method)
    remedy = "Use solve_density for two variables, or simulate for any number."
    require_one_variable(model, method, remedy)
    ((low, high, cells),) = read_grid(model, grid)
    what = f"{method} on {cells:,} cells with {model.states:,} states"
    require_memory(32 * (model.states * cells) ** 2, what, "Its matrices are dense: use fewer cells.")
    width = (high - low) / cells
    return low + width * (np.arange(cells) + 0.5), 2 * np.pi * np.fft.fftfreq(cells, width)


def coefficients(model: HybridSystem, x: Array, t: Array | float) -> tuple[Array, Array, Array]:
    """Fₙ and εDₙ with shape (..., states), and Q/ε with shape (..., to, from)."""
    drift, diffusion = evaluation.motion(model, x, t)
    return drift, diffusion * model.eps, evaluation.generator(model, x[..., None], t) / model.eps


def position(model: HybridSystem, grid: Any) -> Array:
    """Return x̂ of (3.3), the diagonal matrix of the grid's centres.

    Parameters
    ----------
    model : HybridSystem
        With one variable.
    grid : dict
        `{"x": (low, high, cells)}`.

    Returns
    -------
    ndarray
        Shape (cells, cells).
    """
    return np.diag(lattice(model, grid, "The operator x̂")[0])


def momentum(model: HybridSystem, grid: Any) -> Array:
    """Return p̂ = −i d/dx of (3.3), whose eigenvectors (3.9) are the grid's Fourier modes.

    The grid is periodic, so p̂ is a derivative on smooth functions that vanish near the ends.

    Parameters
    ----------
    model, grid
        As for `position`.

    Returns
    -------
    ndarray
        Hermitian, with shape (cells, cells).
    """
    return _in_position_basis(lattice(model, grid, "The operator p̂")[1])


def hamiltonian(model: HybridSystem, grid: Any, t: float = 0.0) -> Array:
    """Return the Chapman–Kolmogorov operator Ĥ of (3.28), or for one state Ĥ_fp of (3.6b).

    Its diagonal blocks hold −ip̂Fₙ(x̂) − εp̂²Dₙ(x̂), and Q(x̂)/ε couples them. The grid is periodic
    and has no walls, so Ĥ is meant for smooth densities that vanish near the ends.

    Parameters
    ----------
    model, grid
        As for `position`.
    t : float
        The time, for formulas that use it.

    Returns
    -------
    ndarray
        Real and square. It acts on an array of shape (states, cells) that has been flattened.
    """
    x, p = lattice(model, grid, "The operator Ĥ")
    drift, diffusion, generator = coefficients(model, x, real(t, "t"))
    # The real part shares an even grid's fastest mode equally between p and −p.
    carry, spread = _in_position_basis(-1j * p).real, _in_position_basis(-(p**2)).real
    blocks = np.einsum("xnm,xy->nxmy", generator, np.eye(len(x)))
    for n in range(model.states):
        blocks[n, :, n] += carry * drift[:, n] + spread * diffusion[:, n]
    return blocks.reshape(model.states * len(x), -1)


def _in_position_basis(eigenvalues: Array) -> Array:
    """The matrix of a function of p̂, by the completeness relation (3.12)."""
    return circulant(np.fft.ifft(eigenvalues))
