"""Moments with no sampling: the closed forms of section 4.3, and the exact moment equations."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from hybridnb._approximations.birth_death import without_zeros
from hybridnb._approximations.moment_equations import MomentEquations
from hybridnb._display import Result
from hybridnb._formulas.programs import derivative
from hybridnb._formulas.symbols import degree
from hybridnb._model.arguments import read_instants, read_point, read_start, read_times
from hybridnb._model.evaluation import evaluate, generator
from hybridnb._model.systems import HybridSystem, require_hybrid
from hybridnb._validation import Array, real, shown, whole

__all__ = ["Moments", "exact", "pair_covariance", "pair_mean", "pair_variance"]

_SERIES_TERMS = 20  # of an exponential whose argument is below 1: 1/20! is past rounding
_SAME_SLOPE = 1e-14  # two decay rates that differ only by rounding


@dataclass(frozen=True)
class Moments(Result):
    """The moments of each variable. Every array but `t` has shape (times, variables).

    Attributes
    ----------
    t : ndarray
        The times.
    mean, variance : ndarray
        The first moment, and the second about the mean.
    skewness, kurtosis : ndarray
        The third and fourth moments about the mean, over the same powers of the standard deviation.
        A Gaussian has 0 and 3. They are NaN where the variance is zero, or if `order` left them out.
    """

    t: Array
    mean: Array
    variance: Array
    skewness: Array
    kurtosis: Array


def exact(model: HybridSystem, x0: Any, times: Any, *, n0: Any = 0, order: int = 4) -> Moments:
    """Solve the moment equations, which close if the rates are constant and the drift is affine.

    Parameters
    ----------
    model : HybridSystem
        With no walls and no `t`. Its diffusion may be quadratic in the variables, so the `langevin`
        and `qss` forms of the gene in section 4.3 qualify. The diffusion is not cut off at zero.
    x0 : float, sequence or dict
        The starting point.
    times : array_like
        Increasing times.
    n0 : int or array_like
        The starting state, or a probability for each state.
    order : int
        The highest moment, from 1 to 4.

    Returns
    -------
    Moments
        Right to 1e-5, or to 0.1% with over 40 equations; otherwise there is an `AccuracyWarning`.
    """
    model, order = require_hybrid(model, "moments.exact", steady=True), whole(order, "order")
    if order > 4:
        raise ValueError(f"order must be 1, 2, 3 or 4, but is {order}.")
    equations, times = MomentEquations.of(model, order), read_times(times)
    start, weights = read_start(model, x0, n0)
    table = np.stack([equations.standardised(start, weights, t, order) for t in times], axis=1)
    return Moments(times, *table)


def pair_mean(model: HybridSystem, x0: Any, t: Any, *, z0: float = 1) -> Array:
    """Return the mean (4.30) of x in the Langevin pair of a gene without feedback.

    Parameters
    ----------
    model : HybridSystem
        Such as `models.gene()`: two states, constant rates, no diffusion, and drifts aₙ − γx.
    x0 : float
        The starting value of x.
    t : array_like
        Times, of any shape.
    z0 : float
        The starting weight of state 0.

    Returns
    -------
    ndarray
        Shaped like `t`. It is also the model's own mean, from state 0 with probability z0.
    """
    gene, t, z0 = _read_gene(model, "pair_mean"), read_instants(t, "t"), real(z0, "z0")
    (start,) = read_point(model.variables, x0, "x0")
    active = z0 * _convolved(t, gene.gamma, gene.total) + gene.on * _convolved(t, 0, gene.gamma, gene.total)
    return start * np.exp(-gene.gamma * t) + gene.basal * _convolved(t, 0, gene.gamma) + gene.kappa * active


def pair_covariance(model: HybridSystem, t: Any, s: Any, *, z0: float = 1) -> Array:
    """Return the covariance (4.32) of z(t) and z(s) in the Langevin pair of a gene without feedback.

    Parameters
    ----------
    model : HybridSystem
        As for `pair_mean`.
    t, s : array_like
        Times, in either order. They broadcast against each other.
    z0 : float
        The starting weight of state 0.

    Returns
    -------
    ndarray
    """
    gene, t, s = _read_gene(model, "pair_covariance"), read_instants(t, "t"), read_instants(s, "s")
    return np.exp(-gene.total * abs(t - s)) * _filtered_noise(gene, z0, np.minimum(t, s))


def pair_variance(model: HybridSystem, t: Any, *, z0: float = 1) -> Array:
    """Return the variance (4.33) of x in the Langevin pair of a gene without feedback.

    Parameters
    ----------
    model : HybridSystem
        As for `pair_mean`.
    t : array_like
        Times, of any shape.
    z0 : float
        The starting weight of state 0.

    Returns
    -------
    ndarray
        Shaped like `t`. If z0 is 0 or 1, it is also the variance of the model itself.
    """
    gene, t = _read_gene(model, "pair_variance"), read_instants(t, "t")
    return 2 * gene.kappa**2 * _filtered_noise(gene, z0, t, gene.gamma + gene.total, 2 * gene.gamma)


class _Gene(NamedTuple):
    """dx/dt = basal + kappa·(1 − n) − gamma·x. The rates are α/ε and β/ε, and their total is Γ."""

    basal: float
    kappa: float
    gamma: float
    on: float
    off: float
    total: float


def _read_gene(model: HybridSystem, method: str) -> _Gene:
    equations = require_hybrid(model, method, steady=True)._equations
    x, drift = equations.variables[0], without_zeros(model, equations.drift[0])
    if (
        (model.states, model._dimension) == (2, 1)
        and not (equations.noise or np.isfinite(model._walls).any())
        and degree(drift, [x]) <= 1
        and not any(degree(without_zeros(model, jump.rate), [x]) for jump in equations.switches)
    ):
        levels, slopes = evaluate(model, [drift, derivative(drift, {x: sp.S.One})], [0.0]).T
        (_, on), (off, _) = generator(model, [1.0]) / model.eps
        if math.isclose(*slopes, rel_tol=_SAME_SLOPE):
            return _Gene(levels[1], levels[0] - levels[1], -slopes[0], on, off, on + off)
    raise ValueError(
        f"{method} needs a model like models.gene(), not its Langevin form: one variable, two states, "
        "constant rates, drifts a - gamma*x with the same gamma, no noise and no walls. "
        f"It was given {shown(model)}."
    )


def _filtered_noise(gene: _Gene, z0: Any, t: Array, *decays: float) -> Array:
    """The variance of z, convolved with further decays. Its source (4.27) relaxes at the rate Γ."""
    z0 = real(z0, "z0")
    initial = gene.off * z0 + gene.on * (1 - z0)
    if initial < 0:
        raise ValueError(f"At z0 = {z0:g} the noise (4.21b) has a negative variance. Take z0 in [0, 1].")
    decays += (gene.total, 2 * gene.total)
    return initial * _convolved(t, *decays) + 2 * gene.on * gene.off * _convolved(t, 0, *decays)


def _convolved(t: Array, *decays: float) -> Array:
    """The convolution of the functions exp(−decay·t). It is smooth in the decays, even where two meet."""
    if len(decays) == 1:
        return np.exp(-decays[0] * t)
    slowest, *middle, fastest = sorted(decays)
    close = (fastest - slowest) * t < 1
    result, near, far = np.empty(t.shape), t[close], t[~close]
    # The divided difference of the exponential: by its recurrence where that is safe, and else by its series.
    difference = _convolved(far, slowest, *middle) - _convolved(far, *middle, fastest)
    result[~close] = difference / (fastest - slowest)
    sums, series = np.ones((len(decays), len(near))), np.zeros_like(near)
    for k in range(_SERIES_TERMS):
        series += sums[-1] / math.factorial(k + len(decays) - 1)
        sums = np.cumsum(np.outer(slowest - np.array(decays), near) * sums, axis=0)
    result[close] = np.exp(-slowest * near) * near ** (len(decays) - 1) * series
    return result
