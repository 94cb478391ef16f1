"""Whether the grid and the slices were fine enough for a sum, judged from snapshots of its density."""

import math

import numpy as np

from hybridnb._midpoints import even_midpoints, midpoints
from hybridnb._path_integral.grid import coefficients
from hybridnb._path_integral.slices import Slice
from hybridnb._search import sudden_times
from hybridnb._validation import Array, warn_accuracy

STRAY_MASS = 1e-3  # misplaced mass below this share is far under the error of slicing
_MARGIN = 1 / 32  # the share of the grid, at each end, that the density must keep out of
_RIPPLE, _NOISE = 1e-3, 0.05  # levels of `_roughness` that earn a warning and a refusal
_MISSED = 0.02  # the share of a formula's effect that may fall between the points where it is sampled
_POINTS_IN_A_CELL, _POINTS_IN_TIME = 64, 4096  # where the formulas are sampled to find what the sum missed
_SHORT_WAVES = 0.9  # of the highest wave number: a resolved density has nothing above this
_MOST_GROWTH = 3  # e-folds by which a whole sum may amplify a mode, so that ripples stay ripples
_MOST_SLICES = 2**40  # far past what can be summed, so the search for enough slices may stop
_LEAST_MASS = 1e-280  # a floor for divisors, since the diagonal symbol lets the mass decay to nothing


def check_start(time_slice: Slice, start: Array) -> None:
    """Refuse a start that the grid's Fourier modes cannot hold."""
    if _roughness(start) <= _NOISE:
        return
    if _strays(start[None], _near_ends(time_slice)):
        raise ValueError("The start x0 reaches an end of the grid, which is periodic. Widen the grid.")
    raise ValueError(
        f"The start x0 is too sharp for the grid, whose cells are {time_slice.width:.3g} wide. "
        "Use more cells, or a smoother x0 that spreads over several."
    )


def check_stability(time_slice: Slice, history: Array, t: float, slices: int) -> None:
    """Refuse a sum that long slices have spoiled, and say how many it needs."""
    needed = max(slices, fewest_slices(time_slice, t))
    if _roughness(history).max() > _RIPPLE or history[-1].sum() > 2 * history[0].sum():
        # An upper symbol can hold a negative diffusion or a negative rate, which amplifies ripples or mass.
        while needed < _MOST_SLICES and any(
            needed * time_slice.growth(s, t / needed) > _MOST_GROWTH for s in _sampled(time_slice, t)
        ):
            needed *= 2
    if needed > slices:
        other = " With symbol='exact', fewer may do." if time_slice.symbol == "upper" else ""
        raise ValueError(
            f"Too few slices for this model on this grid: it needs about {needed:,} or more, "
            f"and slices is {slices:,}.{other}"
        )


def check_grid(time_slice: Slice, history: Array) -> None:
    """Refuse or warn where the grid did not hold the density."""
    worst_so_far = np.maximum.accumulate(_roughness(history))
    # Once it is noise, the density is everywhere. Only what came before shows the cause.
    roughness, history = worst_so_far[-1], history[worst_so_far <= _NOISE]
    x = time_slice.x
    ((low, high),) = time_slice.model._walls
    margin = math.ceil(_MARGIN * len(x)) * time_slice.width
    if _strays(history, (x < low + margin) | (x > high - margin)):
        raise ValueError(
            "The density comes close to a wall of the model, and the path integral has no walls. "
            "Use solve_density."
        )
    at_ends = _strays(history, _near_ends(time_slice))
    problem = (
        "The density reaches an end of the grid, which is periodic. Widen the grid."
        if at_ends
        else "The density is too sharp for the grid. Use more cells, a smoother x0, or some diffusion."
    )
    if roughness > _NOISE:
        raise ValueError(problem)
    if at_ends or roughness > _RIPPLE:
        warn_accuracy(problem)


def fewest_slices(time_slice: Slice, t: float) -> int:
    """With fewer, the flow could carry mass across the grid's ends between two inspections."""
    speed = max(
        np.abs(coefficients(time_slice.model, time_slice.x, time)[0]).max()
        for time in _sampled(time_slice, t)
    )
    return math.ceil(min(t * speed / (2 * _MARGIN * len(time_slice.x) * time_slice.width), _MOST_SLICES))


def check_formulas(time_slice: Slice, history: Array, t: float, slices: int) -> None:
    """Warn of a feature, such as a brief pulse, that lies between the points where formulas are sampled."""
    occupation = t * np.abs(history).mean(axis=0).T * time_slice.width  # the time in each cell and state

    def averaged(points_in_a_cell: int) -> Array:
        x = time_slice.x + time_slice.width * (even_midpoints(points_in_a_cell)[:, None] - 0.5)
        return np.mean([_speeds(time_slice, x, s).mean(axis=0) for s in _sampled(time_slice, t)], axis=0)

    if _misses(averaged(1), averaged(_POINTS_IN_A_CELL), occupation):
        warn_accuracy("The model's formulas change too much within one cell of the grid. Use more cells.")
    if time_slice.time_dependent and occupation.any():
        _check_formulas_in_time(time_slice, occupation, t, slices)


def _check_formulas_in_time(time_slice: Slice, occupation: Array, t: float, slices: int) -> None:
    """Compare the formulas at the middle of each slice with their averages over it."""
    passed = occupation.sum(axis=1).cumsum()
    total = passed[-1]
    cells = np.searchsorted(passed, total * even_midpoints(4))  # four quantiles stand for the density
    edges = np.linspace(0, t, slices + 1)
    sudden = [sudden_times(time_slice.model, time_slice.x[[cell]], t) for cell in cells[[0, -1]]]
    cuts = np.unique(np.concatenate([edges, np.linspace(0, t, _POINTS_IN_TIME), *sudden]))
    used, fine = (_speeds(time_slice, time_slice.x[cells], midpoints(c)[:, None]) for c in (edges, cuts))
    shares = np.diff(cuts)[:, None, None, None] * slices / t
    true = np.add.reduceat(fine * shares, np.searchsorted(cuts, edges[:-1]))
    weights = occupation[cells] * total / occupation[cells].sum() / slices
    if _misses(used, true, weights):
        warn_accuracy("The model's formulas change too much within one slice of time. Use more slices.")


def _speeds(time_slice: Slice, x: Array, t: Array | float) -> Array:
    """Drift, diffusion and rates with a cell as the unit of length, in shape (..., states, 2 + states)."""
    drift, diffusion, generator = coefficients(time_slice.model, x, t)
    motion = np.stack([drift / time_slice.width, diffusion / time_slice.width**2], axis=-1)
    return np.concatenate([motion, generator.mT], axis=-1)


def _misses(used: Array, true: Array, weights: Array) -> bool:
    """Whether sampling loses much of any formula. Small means against one cell, or one jump, at the least."""
    missed, whole = (
        (np.abs(values) * weights[..., None]).reshape(-1, *true.shape[-2:]).sum(axis=(0, 1))
        for values in (true - used, true)
    )
    return bool((missed > _MISSED * (whole + 1)).any())


def _near_ends(time_slice: Slice) -> Array:
    cells = np.arange(len(time_slice.x))
    return np.minimum(cells, cells[::-1]) < _MARGIN * len(cells)


def _sampled(time_slice: Slice, t: float) -> Array:
    """Times that stand for the whole interval."""
    return t * even_midpoints(16 if time_slice.time_dependent else 1)


def _roughness(densities: Array) -> Array:
    """The largest amplitude in the top tenth of the Fourier modes, relative to the mass."""
    modes = np.abs(np.fft.rfft(densities)).sum(axis=-2)
    top = modes[..., int(_SHORT_WAVES * (modes.shape[-1] - 1)) :].max(axis=-1)
    return np.nan_to_num(top / modes[..., 0].clip(_LEAST_MASS), nan=np.inf)


def _strays(history: Array, cells: Array) -> bool:
    """Whether a noticeable share of the mass is ever in these cells."""
    mass = history.sum(axis=(1, 2)).clip(_LEAST_MASS)
    return any(history[..., cells].sum(axis=(1, 2)) > STRAY_MASS * mass)
