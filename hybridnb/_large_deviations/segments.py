"""The action of short straight segments, with its first and second derivatives.

A segment Δ at x costs the largest p·Δ on the surface Λ(x, p) = 0, whatever time it takes. That is
infinite in a direction that noiseless switching cannot follow, and has a kink at a fixed point. So
the surface is regularised by a little diffusion and a little energy, which the caller lowers until they
no longer matter. Λ is taken at the midpoint: for a linear model that gives the exact quasipotential
however long the segments are, and otherwise the error falls as the square of their length.
"""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from hybridnb._large_deviations.expansion import Expansion, expand
from hybridnb._large_deviations.limit_sets import Tail
from hybridnb._large_deviations.scaling import Regularisation, ScaledHamiltonian
from hybridnb._midpoints import midpoints
from hybridnb._validation import Array

_MOST_STEPS = 40  # of Newton's method, which takes under ten from a fair guess
_SOLVED = 1e-4  # the share of a segment's action that the last Newton step gains; it leaves about 1e-6
_ROUGH_DIFFUSION = 1e-6
_WALL_DIFFUSION = 1e6  # stands for a wall's push, which is free
_WALL_GRIP = 1e12  # a segment loses that push as soon as it leaves the wall, so its slope there is steep


class Costs(NamedTuple):
    """For each segment. Derivatives are in its two ends, laid side by side."""

    action: Array
    gradient: Array
    hessian: Array
    momentum: Array
    duration: Array


def segment_costs(
    hamiltonian: ScaledHamiltonian,
    nodes: Array,
    guess: Array,
    added: Regularisation,
    tails: list[Tail | None],
) -> Costs:
    """The costs between successive nodes, from a guess at the momenta.

    The first and last include the tails that join them to fixed points.
    """
    costs = _midpoint_rule(hamiltonian, nodes, guess, added)
    size = hamiltonian.length.size
    for tail, end, part in zip(tails, (0, -1), (slice(size), slice(size, None)), strict=True):
        if tail:
            offset = nodes[end] - tail.centre
            slope = tail.stiffness @ offset
            costs.action[end] += slope @ offset / 2
            costs.gradient[end, part] += slope
            costs.hessian[end, part, part] += tail.stiffness
    return costs


def rough_actions(hamiltonian: ScaledHamiltonian, curves: Array) -> Array:
    """The action of each polygon if the noise were Gaussian. It is NaN where a formula fails."""
    chords = np.diff(curves, axis=1)
    p = np.full_like(chords, np.nan)
    x = curves[:, 1:] - chords / 2
    is_walled = hamiltonian.inward(x[:, :, None]) != 0
    table = hamiltonian.table(x, np.where(is_walled, _WALL_DIFFUSION, _ROUGH_DIFFUSION))
    holds = np.isfinite(table).all(axis=(2, 3, 4))
    with suppress(ValueError):
        p[holds], *_ = _newton_step(expand(table[holds], 0 * x[holds], hamiltonian.arrival), chords[holds], 0)
    return np.einsum("cai,cai->c", p, chords)


def _midpoint_rule(
    hamiltonian: ScaledHamiltonian, nodes: Array, guess: Array, added: Regularisation
) -> Costs:
    x, chord = midpoints(nodes), np.diff(nodes, axis=0)
    solve = partial(_momenta, hamiltonian.arrival, chord, guess, added.energy)
    p, step, duration, expansion = solve(hamiltonian.table(x, added.diffusion))
    if (pressed := hamiltonian.inward(x) * p > 0).any():  # a wall pushes inward for nothing
        diffusion = np.where(pressed, _WALL_DIFFUSION, added.diffusion)
        p, step, duration, expansion = solve(hamiltonian.table(x, diffusion[:, None]))
    d_dx = expansion.d_dx + np.einsum("ai,aij->aj", step, expansion.d_dpx) - _WALL_GRIP * pressed * p
    first = np.hstack([-duration[:, None] * d_dx, p])
    second = _second_derivatives(expansion, hamiltonian.curvature(x, expansion), duration)
    from_ends = np.kron([[0.5, 0.5], [-1, 1]], np.eye(hamiltonian.length.size))  # the midpoint and the chord
    return Costs(np.vecdot(p, chord), first @ from_ends, from_ends.T @ second @ from_ends, p, duration)


def _second_derivatives(expansion: Expansion, d_dxx: Array, duration: Array) -> Array:
    """The Hessian of each segment's action in its midpoint and its chord.

    It comes from differentiating ∂Λ/∂p = chord/duration and Λ = 0.
    """
    count, size = expansion.d_dx.shape
    duration = duration[:, None, None]
    system = np.zeros((count, size + 1, size + 1))
    system[:, :size, :size] = expansion.d_dpp
    system[:, :size, size] = system[:, size, :size] = expansion.d_dp
    response = np.zeros((count, size + 1, 2 * size))
    response[:, :size] = np.dstack([-expansion.d_dpx, np.eye(size) / duration])
    response[:, size, :size] = -expansion.d_dx
    second = response.mT @ np.linalg.solve(system, response)
    second[:, :size, :size] -= d_dxx
    return duration * second


def _momenta(
    arrival: Array, chord: Array, guess: Array, energy: float, table: Array
) -> tuple[Array, Array, Array, Expansion]:
    """Solve ∂Λ/∂p = chord/duration and Λ = energy by damped Newton steps.

    Returns p, the small last step to it, the duration, and Λ with its derivatives before that step.
    """
    p = guess.copy()
    is_quadratic = not arrival.size  # then one step is exact
    trusted = np.linalg.norm(p, axis=1) + (np.inf if is_quadratic else 1)  # the longest step
    expansion = expand(table, p, arrival)
    for _ in range(_MOST_STEPS):
        step, pace, decrement = _newton_step(expansion, chord, energy)
        is_solved = decrement <= _SOLVED * (pace * np.abs(np.vecdot(p, chord)) + energy)
        moving = np.flatnonzero(~is_solved | (pace == 0))
        if not moving.size:
            return p + step, step, 1 / pace, expansion
        length = np.linalg.norm(step, axis=1)
        step *= np.minimum(1, trusted / length)[:, None]
        trial_p = (p + step)[moving]
        trial = expand(table[moving], trial_p, arrival)
        better = ((pace * np.vecdot(step, chord) + expansion.value)[moving] > trial.value) | is_quadratic
        trusted[moving] = np.minimum(trusted, length)[moving] * np.where(better, 4, 0.25)
        for kept, new in zip((p, *expansion), (trial_p, *trial), strict=True):
            kept[moving[better]] = new[better]
    raise ValueError("The momenta cannot be found.")


def _newton_step(expansion: Expansion, chord: Array, energy: float) -> tuple[Array, Array, Array]:
    """The step in p to where the quadratic model of Λ is `energy` and has slope pace·chord.

    Also returns that pace, and Newton's decrement, which is the step's square in the metric of Λ.
    """
    velocity, curvature = expansion.d_dp, expansion.d_dpp
    to_minimum, along = np.linalg.solve(curvature, np.dstack([velocity, chord])).transpose(2, 0, 1)
    depth = np.vecdot(velocity, to_minimum) + 2 * (energy - expansion.value)
    pace = np.sqrt(depth.clip(0) / np.vecdot(chord, along))
    step = pace[:, None] * along - to_minimum
    return step, pace, np.einsum("ai,aij,aj->a", step, curvature, step)
