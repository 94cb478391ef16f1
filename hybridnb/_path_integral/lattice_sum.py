"""Section 4: the sliced path integral (4.3), summed over z, φ, p and x."""

from typing import Any

import numpy as np

from hybridnb._density.mesh import Mesh
from hybridnb._density.result import Density
from hybridnb._density.start import Start
from hybridnb._model.arguments import read_grid, read_instants, read_start
from hybridnb._model.systems import HybridSystem
from hybridnb._path_integral import diagnosis
from hybridnb._path_integral.grid import lattice
from hybridnb._path_integral.slices import Slice
from hybridnb._validation import Array, choice, real, require_at_most, shown, warn_accuracy, whole

_MAX_STATES = 8  # the upper symbol grows like 4^states, and the slices must shrink to match
_MAX_OPERATIONS = 1e12  # some minutes
_SNAPSHOTS = 256  # the density is inspected at least this often, or after every slice
_SLICING_ERROR = 0.05  # in L1: the sum is there to be looked at, and a plot shows an error of this size
# Costs, in units of one multiplication in a product of a matrix and a vector.
_COST_OF_EXPM, _COST_OF_NODE = 5000, 50  # at each x and p: a matrix exponential, or one node on the sphere
_COST_TO_BUILD, _COST_TO_APPLY = 1e6, 1e4  # Python's overheads for one slice


def path_integral(
    model: HybridSystem, x0: Any, t: float, grid: Any, *, slices: int, n0: Any = 0, symbol: str = "upper"
) -> Density:
    """Return the density at time t, by summing the sliced path integral (4.3).

    Each slice is a quadrature over the coherent states (z, φ), the grid's Fourier modes p and its
    centres x. The error falls like 1/slices, and an `AccuracyWarning` says when it passes 0.05 in L1.
    The result is not normalised: its mass is part of what the integral gives.

    Parameters
    ----------
    model : HybridSystem
        With one variable, and at most 8 states.
    x0 : callable
        The initial density, which is normalised. It must be smooth on the scale of the cells, as
        a Gaussian with a standard deviation of two cells is. A point is too sharp for any grid.
    t : float
        The final time.
    grid : dict
        `{"x": (low, high, cells)}`. It is periodic, so the density must stay clear of its ends,
        and of any walls of the model.
    slices : int
        The number of time slices.
    n0 : int or sequence
        The initial state, or a probability for each state.
    symbol : {"upper", "diagonal", "exact"}
        What stands for Ĥ within a slice. "upper" is the upper symbol, and "exact" keeps the full
        matrix elements between coherent states; both converge to the Chapman–Kolmogorov solution.
        "diagonal" is ⟨s|H|s⟩ as in (4.4), which for two states converges to exp[t(H + tr H)/3].

    Returns
    -------
    Density
        With `p` of shape (states, cells).
    """
    x, p = lattice(model, grid, "path_integral")
    symbol, slices = choice(symbol, "symbol", ("upper", "diagonal", "exact")), whole(slices, "slices")
    read_instants(t := real(t, "t, the one final time,"), "t")
    require_at_most(model.states, _MAX_STATES, "states", "path_integral", "Use solve_density.")
    time_slice, mesh = Slice(model, x, p, symbol), Mesh(read_grid(model, grid), [(-np.inf, np.inf)])
    _check_work(time_slice, slices)
    averaging = np.sinc(np.fft.rfftfreq(len(x)))  # what averaging over a cell does to each Fourier mode
    start = _filtered(_start(model, x0, n0, mesh), 1 / averaging)
    diagnosis.check_start(time_slice, start)
    with np.errstate(all="ignore"):  # an overflow is diagnosed below
        history = _summed(time_slice, start, t, slices)
        diagnosis.check_stability(time_slice, history, t, slices)
        diagnosis.check_grid(time_slice, history)
        _check_convergence(time_slice, start, history[-1], t, slices)
    diagnosis.check_formulas(time_slice, history, t, slices)
    averages = _filtered(history[-1], averaging)
    if (negative := -averages.clip(max=0).sum()) > diagnosis.STRAY_MASS * averages.sum():
        warn_accuracy(
            f"Negative values that held {negative / abs(averages).sum():.2g} of the mass were set to zero. "
            "Use more slices, or more cells."
        )
    return Density(averages.clip(0), {model.variables[0]: x})


def _summed(time_slice: Slice, start: Array, t: float, slices: int) -> Array:
    """The integrals over x₀, x₁, … in turn. Returns snapshots with shape (times, states, cells)."""
    dt = t / slices
    stride = max(1, slices // max(_SNAPSHOTS, diagnosis.fewest_slices(time_slice, t)))
    state = start.ravel()
    history = [state]
    for j in range(slices):
        if j == 0 or time_slice.time_dependent:
            propagator = time_slice.matrix((j + 0.5) * dt, dt)
        state = propagator @ state
        if (slices - 1 - j) % stride == 0:
            history.append(state)
    return np.reshape(history, (-1, *start.shape))


def _start(model: HybridSystem, x0: Any, n0: Any, mesh: Mesh) -> Array:
    """The initial cell averages, with shape (states, cells)."""
    (name,), (width,) = model.variables, mesh.widths
    if not callable(x0):
        (centre,), _ = read_start(model, x0, n0)
        raise ValueError(
            f"x0 is the point {shown(x0)}, which is too sharp for the grid's Fourier modes. Give a smooth "
            f"density, such as lambda {name}: np.exp(-(({name} - {centre:g}) / {3 * width:.2g})**2)."
        )
    start = Start(model, x0, n0, mesh).cell_masses / width
    read_start(model, mesh.centres[0][start.sum(axis=0).argmax()], n0)  # the model must hold at the peak
    return start


def _check_work(time_slice: Slice, slices: int) -> None:
    """Refuse a sum that would take more than some minutes."""
    cells = len(time_slice.x)
    over_spin = _COST_OF_EXPM if time_slice.symbol == "exact" else _COST_OF_NODE * len(time_slice.kets)
    building = cells**2 * over_spin + _COST_TO_BUILD
    each = (time_slice.model.states * cells) ** 2 + _COST_TO_APPLY + time_slice.time_dependent * building
    if slices > (most := _MAX_OPERATIONS / each):
        raise ValueError(
            f"slices is {slices:,}, and the limit for this model on this grid is {int(most):,}. "
            "Use fewer slices or fewer cells, or solve_density."
        )


def _check_convergence(time_slice: Slice, start: Array, result: Array, t: float, slices: int) -> None:
    """Estimate the first-order error from a sum with half the slices; if in doubt, with twice as many."""
    for other in (slices // 2, 2 * slices)[slices == 1 :]:
        compared = _summed(time_slice, start, t, other)[-1]
        mass = max(min(np.abs(result).sum(), np.abs(compared).sum()), np.finfo(float).tiny)
        error = np.abs(result - compared).sum() / mass / abs(1 - slices / other)
        if error <= _SLICING_ERROR:
            return
    message = f"Too few slices: with {slices:,}, the L1 error is"
    remedy = "It falls like 1/slices" + (
        ", and symbol='exact' needs fewer." if time_slice.symbol == "upper" else "."
    )
    if not error < 1:
        raise ValueError(f"{message} as large as the density itself. {remedy}")
    warn_accuracy(f"{message} about {error:.2g}. {remedy}")


def _filtered(density: Array, factors: Array) -> Array:
    """The density with each Fourier mode multiplied by its factor."""
    return np.fft.irfft(np.fft.rfft(density) * factors, density.shape[-1])
