"""The Hamiltonian Λ(x, p) of (5.1), its eigenvectors and its derivatives."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import chain
from typing import Any

import numpy as np
import sympy as sp

from hybridnb._display import Result
from hybridnb._formulas.programs import derivative
from hybridnb._formulas.symbols import Expressions
from hybridnb._large_deviations import perron
from hybridnb._large_deviations.limit import weak_noise_limit
from hybridnb._large_deviations.matrix import (
    check_model,
    coefficients,
    in_blocks,
    rate_band,
    read_phase_points,
)
from hybridnb._model.equations import Equations, Noise
from hybridnb._model.evaluation import destinations, evaluate
from hybridnb._model.systems import HybridSystem
from hybridnb._validation import Array

__all__ = ["PrincipalMode", "hamiltonian", "principal_mode"]


@dataclass(frozen=True, eq=False)
class PrincipalMode(Result):
    """The solution of the eigenvalue problem (5.1), at each point (x, p).

    Attributes
    ----------
    value : float or ndarray
        Λ.
    right, left : ndarray, shape (..., states)
        R, which sums to 1, and R̄, scaled as in (5.2). At p = 0 they are ρ and a row of ones.
        With hundreds of states their entries can pass the range of floats; the weights cannot.
    weights : ndarray, shape (..., states)
        ψ = R·R̄, the share of its time that a path with momentum p spends in each state.
    d_dx, d_dp : float or ndarray
        ∂Λ/∂x and ∂Λ/∂p, so that Hamilton's equations (5.4) are dx/dt = d_dp and dp/dt = −d_dx.
        With several variables, these lie along the last axis.
    """

    __module__ = "hybridnb"

    value: Array
    right: Array
    left: Array
    weights: Array
    d_dx: Array
    d_dp: Array


def hamiltonian(model: HybridSystem, x: Any, p: Any) -> Array:
    """Return Λ(x, p), the principal eigenvalue of diag(pFₙ + p²Dₙ) + Q in (5.1).

    The error is below 1e-9 of the largest |pFₙ| + p²Dₙ, however small p is and however stiff the
    chain. For a birth–death chain the cost is linear in the number of states.

    Parameters
    ----------
    model : HybridSystem
        With an irreducible chain. Formulas that hold `eps` are taken in the limit eps → 0.
    x, p : array_like or dict
        Positions and momenta, which broadcast together. With several variables, these lie along
        the last axis or are given by name.

    Returns
    -------
    float or ndarray
        Λ at each point.

    Examples
    --------
    >>> motor = HybridSystem({"x": [1, -1]}, {(0, 1): 4, (1, 0): 4})
    >>> print(round(hamiltonian(motor, x=0, p=3), 9))
    1.0
    """
    model = weak_noise_limit(model, "hamiltonian")
    x, p = read_phase_points(model, x, p)
    check_model(model, x, "hamiltonian")

    def solve(x: Array, p: Array) -> tuple[Array]:
        h, _ = coefficients(model, x, p)
        return (perron.eigenvalue(rate_band(model, x), h),)

    (value,) = in_blocks(model, solve, x, p)
    return value[()]


def principal_mode(model: HybridSystem, x: Any, p: Any) -> PrincipalMode:
    """Return Λ(x, p) with its eigenvectors (5.1), the weights ψ and its derivatives.

    The derivatives are R̄·(∂M)·R, where M is the matrix of (5.1), and its formulas are
    differentiated symbolically.

    Parameters
    ----------
    model, x, p
        As for `hamiltonian`.

    Returns
    -------
    PrincipalMode
    """
    model = weak_noise_limit(model, "principal_mode")
    x, p = read_phase_points(model, x, p, outputs=3 * model.states + 2 * model._dimension)
    check_model(model, x, "principal_mode")
    *mode, d_dx, d_dp = solve_mode(model, x, p)
    if model._dimension == 1:
        d_dx, d_dp = d_dx[..., 0], d_dp[..., 0]
    return PrincipalMode(*(part[()] for part in (*mode, d_dx, d_dp)))


def solve_mode(model: HybridSystem, x: Array, p: Array) -> list[Array]:
    """The fields of a `PrincipalMode`, for points with shape (..., variables) that are already checked."""
    numbers = model.states * len(_table_formulas(model._equations))
    return in_blocks(model, partial(_mode, model), x, p, numbers=numbers)


def coefficient_table(model: HybridSystem, x: Array) -> Array:
    """F, the entries of D and the rates, each followed by its slopes. They are not checked.

    The shape is (..., states, coefficients, 1 + variables).
    """
    table = evaluate(model, _table_formulas(model._equations), x)
    return table.reshape(*table.shape[:-1], -1, 1 + model._dimension)


def monomials(p: Array) -> Array:
    """What F and the entries of D are multiplied by in p·F + p·Dp, with an axis for the states."""
    row = p[:, None]
    return np.dstack([row, np.reshape(row * row.mT, (len(p), 1, -1))])


def _mode(model: HybridSystem, x: Array, p: Array) -> tuple[Array, ...]:
    band = rate_band(model, x)
    h, velocities = coefficients(model, x, p)
    value = perron.eigenvalue(band, h)
    log_right, log_left = map(np.transpose, perron.log_eigenvectors(band, h, value))
    weights = np.exp(log_right + log_left)
    d_dp = np.einsum("an,ani->ai", weights, velocities)

    # The chain rule: ∂Λ/∂x is the sum, over coefficients f and states, of ∂Λ/∂f·∂f/∂x.
    with np.errstate(over="ignore", invalid="ignore"):
        shares = weights[..., None]
        by_rate = np.exp(log_right[..., None] + log_left[:, destinations(model)]) - shares
        sensitivities = np.dstack([shares * monomials(p), by_rate])[..., None]
        slopes = coefficient_table(model, x)[..., 1:]
        matters = np.logical_and(sensitivities, slopes)  # zero times infinity counts as zero
        d_dx = np.sum(sensitivities * slopes, axis=(1, 2), where=matters)
        return value, np.exp(log_right), np.exp(log_left), weights, d_dx, d_dp


@lru_cache(maxsize=64)
def _table_formulas(equations: Equations) -> Expressions:
    noise = tuple(Noise(c * sp.Heaviside(c, 1), direction) for c, direction in equations.noise)  # c < 0 is 0
    rates = [switch.rate for switch in equations.switches]
    return with_slopes(chain(equations.drift, *replace(equations, noise=noise).diffusion, rates), equations)


def with_slopes(formulas: Iterable[sp.Expr], equations: Equations) -> Expressions:
    """Each formula, followed by its derivative in each variable."""
    table = []
    for formula in formulas:
        table += [formula, *(derivative(formula, {x: sp.S.One}) for x in equations.variables)]
    return tuple(table)
