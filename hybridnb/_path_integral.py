"""Section 4: the sliced path integral (4.3), summed over z, φ, p and x."""

import math
from typing import Any

import numpy as np

from hybridnb._checks import Array, choice, real, shown, warn_accuracy, whole
from hybridnb._density.mesh import Mesh
from hybridnb._density.result import Density
from hybridnb._density.start import initial_density
from hybridnb._model.arguments import read_grid, read_start
from hybridnb._model.formulas import TIME
from hybridnb._model.systems import HybridSystem
from hybridnb._operators.grid import coefficients, lattice
from hybridnb._operators.slices import Slice

_MAX_STATES = 8
_MAX_OPERATIONS = 1e12  # some minutes
_SNAPSHOTS = 256  # the density is inspected at least this often, or after every slice
_MARGIN = 1 / 32  # the share of the grid, at each end, that the density must keep out of
_STRAY_MASS = 1e-3
_RIPPLE, _NOISE = 1e-3, 0.05  # levels of `_roughness` that earn a warning and a refusal
_SLICING_ERROR = 0.05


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
    if (t := real(t, "t, the one final time,")) < 0:
        raise ValueError(f"Time starts at 0, but t is {t:g}.")
    if model.states > _MAX_STATES:
        raise ValueError(
            f"The limit for path_integral is {_MAX_STATES} states, and this model has {model.states:,}. "
            "Use solve_density."
        )
    piece, mesh = Slice(model, x, p, symbol), Mesh(read_grid(model, grid))
    _check_work(piece, slices)
    averaging = np.sinc(np.fft.rfftfreq(len(x)))  # what averaging over a cell does to each Fourier mode
    start = _filtered(_start(model, x0, n0, mesh), 1 / averaging)
    if _roughness(start) > _NOISE:
        raise ValueError(
            f"The start x0 is too sharp for the grid, whose cells are {mesh.widths[0]:.3g} wide. "
            "Use more cells, or a smoother x0 that spreads over several."
        )
    with np.errstate(all="ignore"):  # an overflow is diagnosed below
        history = _summed(piece, start, t, slices)
        _check_stability(piece, history, t, slices)
        _check_grid(piece, history)
        _check_convergence(piece, start, history[-1], t, slices)
    averages = _filtered(history[-1], averaging)
    if (negative := -averages.clip(max=0).sum()) > _STRAY_MASS * averages.sum():
        warn_accuracy(
            f"Negative values that held {negative / abs(averages).sum():.2g} of the mass were set to zero. "
            "Use more slices, or more cells."
        )
    return Density(averages.clip(0), {model.variables[0]: mesh.centres[0]})


def _summed(piece: Slice, start: Array, t: float, slices: int) -> Array:
    """The integrals over x₀, x₁, … in turn. Returns snapshots with shape (times, states, cells)."""
    dt, changing = t / slices, piece.model._equations.uses(TIME)
    stride = max(1, slices // max(_SNAPSHOTS, _fewest_slices(piece, t)))
    state, history = start.ravel(), [start.ravel()]
    for j in range(slices):
        if j == 0 or changing:
            propagator = piece.matrix((j + 0.5) * dt, dt)
        state = propagator @ state
        if (slices - 1 - j) % stride == 0:
            history.append(state)
    return np.reshape(history, (-1, *start.shape))


def _start(model: HybridSystem, x0: Any, n0: Any, mesh: Mesh) -> Array:
    name, width = model.variables[0], mesh.widths[0]
    if not callable(x0):
        (centre,), _ = read_start(model, x0, n0)
        raise ValueError(
            f"x0 is the point {shown(x0)}, which is too sharp for the grid's Fourier modes. Give a smooth "
            f"density, such as lambda {name}: np.exp(-(({name} - {centre:g}) / {3 * width:.2g})**2)."
        )
    return initial_density(model, x0, n0, mesh)


def _check_work(piece: Slice, slices: int) -> None:
    cells, changing = len(piece.x), piece.model._equations.uses(TIME)
    building = cells**2 * (5000 if piece.symbol == "exact" else 50 * len(piece.kets)) + 1e6
    each = (piece.model.states * cells) ** 2 + 1e4 + changing * building
    if slices > (most := _MAX_OPERATIONS / each):
        raise ValueError(
            f"slices is {slices:,}, and the limit for this model on this grid is {int(most):,}. "
            "Use fewer slices or fewer cells, or solve_density."
        )


def _check_stability(piece: Slice, history: Array, t: float, slices: int) -> None:
    """Refuse a sum that long slices have spoiled, and say how many it needs."""
    needed = max(slices, _fewest_slices(piece, t))
    if _roughness(history).max() > _RIPPLE or history[-1].sum() > 2 * history[0].sum():
        # An upper symbol can hold a negative diffusion or a negative rate, which amplifies ripples or mass.
        while needed < 2**40 and any(needed * piece.growth(s, t / needed) > 3 for s in _sampled(piece, t)):
            needed *= 2
    if needed > slices:
        other = " With symbol='exact', fewer may do." if piece.symbol == "upper" else ""
        raise ValueError(
            f"Too few slices for this model on this grid: it needs about {needed:,} or more, "
            f"and slices is {slices:,}.{other}"
        )


def _check_grid(piece: Slice, history: Array) -> None:
    """Refuse or warn where the grid did not hold the density."""
    worst_so_far, model, x = np.maximum.accumulate(_roughness(history)), piece.model, piece.x
    # Once it is noise, the density is everywhere. Only what came before shows the cause.
    roughness, history = worst_so_far[-1], history[worst_so_far <= _NOISE]
    (low, high), margin = model._walls[0], math.ceil(_MARGIN * len(x)) * (x[1] - x[0])
    if _share(history, (x < low + margin) | (x > high - margin)) > _STRAY_MASS:
        raise ValueError(
            "The density comes close to a wall of the model, and the path integral has no walls. "
            "Use solve_density."
        )
    from_ends = np.minimum(x - x[0], x[-1] - x) + (x[1] - x[0]) / 2
    at_ends = _share(history, from_ends < margin) > _STRAY_MASS
    problem = (
        "The density reaches an end of the grid, which is periodic. Widen the grid."
        if at_ends
        else "The density is too sharp for the grid. Use more cells, a smoother x0, or some diffusion."
    )
    if roughness > _NOISE:
        raise ValueError(problem)
    if at_ends or roughness > _RIPPLE:
        warn_accuracy(problem)


def _check_convergence(piece: Slice, start: Array, result: Array, t: float, slices: int) -> None:
    """Estimate the first-order error from a sum with half the slices; if in doubt, with twice as many."""
    for other in (slices // 2, 2 * slices)[slices == 1 :]:
        compared = _summed(piece, start, t, other)[-1]
        mass = max(min(np.abs(result).sum(), np.abs(compared).sum()), np.finfo(float).tiny)
        error = np.abs(result - compared).sum() / mass / abs(1 - slices / other)
        if error <= _SLICING_ERROR:
            return
    message = f"Too few slices: with {slices:,}, the L1 error is"
    remedy = "It falls like 1/slices" + (
        ", and symbol='exact' needs fewer." if piece.symbol == "upper" else "."
    )
    if not error < 1:
        raise ValueError(f"{message} as large as the density itself. {remedy}")
    warn_accuracy(f"{message} about {error:.2g}. {remedy}")


def _fewest_slices(piece: Slice, t: float) -> int:
    """With fewer, the flow could carry mass across the grid's ends between two inspections."""
    speed = max(np.abs(coefficients(piece.model, piece.x, time)[0]).max() for time in _sampled(piece, t))
    return math.ceil(min(t * speed / (2 * _MARGIN * len(piece.x) * (piece.x[1] - piece.x[0])), 2**40))


def _sampled(piece: Slice, t: float) -> Array:
    """Times that stand for the whole interval."""
    count = 16 if piece.model._equations.uses(TIME) else 1
    return t * (np.arange(count) + 0.5) / count


def _roughness(densities: Array) -> Array:
    """The largest amplitude in the top tenth of the Fourier modes, relative to the mass."""
    modes = np.abs(np.fft.rfft(densities)).sum(axis=-2)
    top = modes[..., int(0.9 * (modes.shape[-1] - 1)) :].max(axis=-1)
    return np.nan_to_num(top / modes[..., 0].clip(1e-280), nan=np.inf)


def _share(history: Array, cells: Array) -> float:
    """The largest share of the mass that is ever in these cells."""
    return float((history[..., cells].sum(axis=(1, 2)) / history.sum(axis=(1, 2)).clip(1e-280)).max())


def _filtered(density: Array, factors: Array) -> Array:
    return np.fft.irfft(np.fft.rfft(density) * factors, density.shape[-1])
