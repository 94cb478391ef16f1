"""Section 6: the Hamiltonian that is left when φ and z are eliminated at their saddle point."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hybridnb._display import Result
from hybridnb._large_deviations.limit import weak_noise_limit
from hybridnb._large_deviations.matrix import (
    check_model,
    coefficients,
    in_blocks,
    rate_band,
    read_phase_points,
)
from hybridnb._large_deviations.saddles import simplex_saddle, spin_saddle
from hybridnb._model.systems import HybridSystem
from hybridnb._validation import Array, choice, require_at_most, warn_accuracy

__all__ = ["SaddlePoint", "reduced_hamiltonian", "saddle_point"]

_MOST_STATES = 5000  # past this, a single point takes minutes
_FAINTEST = 1e-40  # stands for a rate that vanishes at one x, where the saddle would be at infinite φ
_TOLERANCE = 1e-8  # of the largest |pF + p²D|
_SPIN_STORAGE = 2000  # numbers a point, for the search in z


@dataclass(frozen=True, eq=False)
class SaddlePoint(Result):
    """The saddle of the coherent-state Hamiltonian over z and φ, at each point (x, p).

    Attributes
    ----------
    value : float or ndarray
        The reduced Hamiltonian.
    z : float or ndarray
        In the spin family, the paper's z. In the simplex family, a weight for each state, along
        the last axis; with two states the paper's z is `z[..., 0]`.
    phi : complex or ndarray
        The angle, which is purely imaginary, in the shape of `z`. In the spin family a step up
        has its rate multiplied by exp(iφ). In the simplex family a jump m → n has it multiplied by
        exp(iφₙ − iφₘ), and φ₀ = 0; with two states the paper's φ is `phi[..., 1]`.
    weights : ndarray, shape (..., states)
        The weight of each state: binomial in the spin family, and `z` itself in the simplex family.
    """

    __module__ = "hybridnb"

    value: Array
    z: Array
    phi: Array
    weights: Array


def reduced_hamiltonian(model: HybridSystem, x: Any, p: Any, family: str = "simplex") -> Array:
    """Return the coherent-state Hamiltonian with φ and z eliminated, as in (6.8)–(6.15).

    It is the maximum over z of the minimum over iφ. No eigenvalue is computed, so it is an
    independent check of `hamiltonian`. The error is below 1e-8 of the largest |pFₙ + p²Dₙ|;
    otherwise there is a warning.

    Parameters
    ----------
    model : HybridSystem
        With an irreducible chain of up to 5,000 states. Formulas that hold `eps` are taken in the
        limit eps → 0.
    x, p : array_like or dict
        As for `hamiltonian`.
    family : {"simplex", "spin"}
        "simplex" has a weight and an angle for each state, and gives Λ for every chain.
        "spin" is the paper's family for a birth–death chain, with one z and one φ. It gives Λ for
        two states and for independent two-state units, but otherwise can lie on either side of it.

    Returns
    -------
    float or ndarray
        In the shape that `hamiltonian` returns.

    Examples
    --------
    >>> motor = HybridSystem({"x": [1, -1]}, {(0, 1): 4, (1, 0): 4})
    >>> print(round(reduced_hamiltonian(motor, x=0, p=3), 9))
    1.0
    """
    return _reduce(model, x, p, family, "reduced_hamiltonian").value


def saddle_point(model: HybridSystem, x: Any, p: Any, family: str = "simplex") -> SaddlePoint:
    """Return the value of `reduced_hamiltonian` with the z and φ at which it is taken.

    Parameters
    ----------
    model, x, p, family
        As for `reduced_hamiltonian`.

    Returns
    -------
    SaddlePoint
    """
    return _reduce(model, x, p, family, "saddle_point")


def _reduce(model: HybridSystem, x: Any, p: Any, family: str, method: str) -> SaddlePoint:
    model, family = weak_noise_limit(model, method), choice(family, "family", ("simplex", "spin"))
    require_at_most(model.states, _MOST_STATES, "states", method, "Use hamiltonian.")
    x, p = read_phase_points(model, x, p, outputs=4 * model.states)
    source, target = check_model(model, x, method)
    if family == "spin" and (leaps := np.flatnonzero(np.abs(target - source) > 1)).size:
        raise ValueError(
            "The spin family needs a birth–death chain, with steps of ±1, but this one has the jump "
            f"{source[leaps[0]]}→{target[leaps[0]]}. Use family='simplex'."
        )

    def solve(x: Array, p: Array) -> tuple[Array, ...]:
        band = rate_band(model, x)
        h, _ = coefficients(model, x, p)
        size = np.abs(h).max(axis=0)
        links = source, band.shape[1] // 2 + target - source
        rates = band[links]
        unit = np.where(size > 0, size, 1)
        band[links] = np.where(rates > 0, rates, _FAINTEST * unit)
        if family == "spin":
            return *spin_saddle(band, h), np.zeros(len(x))
        value, z, tilt, error = simplex_saddle(band, h)
        return value, z, tilt, z, error / unit

    numbers = _SPIN_STORAGE if family == "spin" else 0
    value, z, tilt, weights, error = in_blocks(model, solve, x, p, numbers=numbers)
    if not (error <= _TOLERANCE).all():
        warn_accuracy(
            f"{method} has located the saddle only to {error.max():.1g} of the largest |pF + p²D|. "
            "The rates may span too many orders of magnitude for it. Use hamiltonian instead."
        )
    return SaddlePoint(value[()], z[()], (0 - 1j * tilt)[()], weights[()])
