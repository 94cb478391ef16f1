"""Λ to second order in (x, p), at many points at once and quickly enough to steer a search.

With tilts π, state m has the gain gₘ = p·Fₘ + p·Dₘp + Σₙ rate(m → n)·(exp(πₙ − πₘ) − 1). At π = log R̄
every gain equals Λ. A gain is linear in the model's coefficients, so one table of those serves for any p.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from hybridnb._large_deviations.hamiltonian import monomials
from hybridnb._validation import Array

_MOST_STEPS = 200  # of Noda's iteration, which takes under ten unless a long chain is tilted far
_SETTLED = 1e-6  # the last change in a tilt; the next would be its square
_MARGIN = 1e-13  # of the largest rate, which keeps the shifted matrix clear of singular


class Expansion(NamedTuple):
    """Λ and its derivatives at each point."""

    value: Array
    d_dx: Array
    d_dp: Array
    d_dxx: Array  # but for the coefficients' own second derivatives, and not yet symmetric
    d_dpx: Array
    d_dpp: Array
    sensitivities: Array  # the derivative in each coefficient of each state


def expand(table: Array, p: Array, arrival: Array) -> Expansion:
    """Λ at p, from a `coefficient_table`. `arrival` is where each switch leads from each state."""
    count, states, _, width = table.shape
    size = width - 1
    drift, diffusion, rates = np.split(table, [size, size * width], axis=2)
    diffusion = 2 * diffusion.reshape(count, states, size, size, width)
    velocities = drift + np.einsum("anijk,aj->anik", diffusion, p)
    factors, weights = monomials(p).repeat(states, axis=1), np.ones((count, states))
    xx, px, pp = np.zeros((3, count, size, size))
    if arrival.size:
        rises, solve = _tilted(np.vecdot(factors, table[:, :, : size * width, 0]), rates[..., 0], arrival)
        factors = np.dstack([factors, np.expm1(rises)])
        slopes = np.dstack([np.einsum("ank,anki->ani", factors, table[..., 1:]), velocities[..., 0]])
        weights, xx, px, pp = _response(slopes, rates * np.exp(rises)[..., None], arrival, solve)
    sensitivities = factors * weights[..., None]
    gain = np.einsum("ank,anki->ai", sensitivities, table)
    velocity = np.einsum("an,anik->aik", weights, velocities)
    px += velocity[..., 1:]
    pp += np.einsum("an,anij->aij", weights, diffusion[..., 0])
    return Expansion(gain[:, 0], gain[:, 1:], velocity[..., 0], xx, px, pp, sensitivities)


def _tilted(h: Array, rates: Array, arrival: Array) -> tuple[Array, Callable[..., Array]]:
    """The rise of log R̄ across each switch, and a solver for Λ − M in the chain that is tilted by it.

    This is Noda's iteration: inverse iteration, shifted by the greatest gain, which is never below Λ.
    """
    rises, change = np.zeros_like(rates), np.inf
    leaving = rates.sum(axis=-1)
    losses = leaving - h
    margin = _MARGIN * np.max(leaving + np.abs(h), axis=1, keepdims=True)
    for _ in range(_MOST_STEPS):
        tilted = rates * np.exp(rises)
        shift = np.max(tilted.sum(axis=-1) - losses, axis=1, keepdims=True) + margin
        solve = partial(_solve, shift + losses, -tilted.transpose(1, 2, 0), arrival)
        if not change > _SETTLED:
            break
        step = _across(np.log(np.abs(solve(np.ones_like(h)))), arrival)
        rises, change = rises + step, np.abs(step).max()
    return rises, solve


def _response(slopes: Array, rates: Array, arrival: Array, solve: Callable[..., Array]) -> tuple[Array, ...]:
    """The weights ψ, and what the tilts add to the Hessian as they follow x and p.

    `slopes` are those of the gains at fixed tilts, and `rates` are tilted. The tilts' own slopes keep the
    gains equal, so they solve Poisson's equation.
    """
    weights = solve(solve(np.ones(slopes.shape[:2]), transposed=True), transposed=True)
    weights /= weights.sum(axis=1, keepdims=True)
    slopes = slopes - slopes[:, :1]  # so that a variable which the chain does not drive gets exactly no noise
    by_x, by_p = np.split(_across(solve(slopes - weights[:, None] @ slopes), arrival), 2, axis=-1)
    rate, rate_slopes = np.split(rates, [1], axis=-1)
    flux_slopes = rate * by_x + rate_slopes
    mean = partial(np.einsum, "an,anki,ankj->aij", weights)
    return weights, mean(by_x, flux_slopes + rate_slopes), mean(by_p, flux_slopes), mean(by_p, rate * by_p)


def _across(values: Array, arrival: Array) -> Array:
    return values[:, arrival] - values[:, :, None]


def _solve(
    diagonal: Array, links: Array, arrival: Array, source: Array, *, transposed: bool = False
) -> Array:
    """Solve the chains of all the points as one banded system. `links` has the points last."""
    rows, columns = np.c_[: len(arrival)], arrival
    if transposed:
        rows, columns = columns, rows
    offsets = rows - columns
    reach = np.abs(offsets).max()
    band = np.zeros((2 * reach + 1, *diagonal.shape))
    band[reach + offsets, :, columns] = links
    band[reach] = diagonal
    solution = solve_banded(
        (reach, reach), band.reshape(-1, diagonal.size), source.reshape(diagonal.size, -1), check_finite=False
    )
    return solution.reshape(source.shape)
