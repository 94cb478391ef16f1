"""Atoms, and peaks too narrow for the elements. The elements smear them, but keep their moments.

From a starting point, all the paths that have known no motion but their first are at one point, or in a
narrow peak if it has weak noise. They are followed in copies of their states, apart from the other paths.
"""

import functools
from contextlib import suppress

import numpy as np
from numpy.polynomial.hermite_e import hermeval, hermevander
from scipy.special import ndtr

from hybridnb._density.mesh import marginal
from hybridnb._density.scheme import Chain, Scheme
from hybridnb._validation import Array

_EMPTY = 1e-9  # a state with less mass is left as it is
_RIPPLES = 0.1  # of the sd: negative masses have a smaller one around a peak that is resolved
_GATHERED = 1e-6  # of a cell: only a point that nothing crosses has such narrow elements, and they respect it
_BLUR = 1e-4  # of the width over which a peak is smeared: its mean and its sd are known no better
_CONFINED = 0.01  # of the distance to an edge: with a smaller sd, at most 1e-4 of the mass lies beyond it
_NEARLY_NORMAL = np.array([0.07, 0.01])  # a skewness and an excess kurtosis that leave errors near 1e-3
_ROUNDING = 1e-12  # of the terms that cancel in a moment
_FAR = 8  # standard deviations, beyond which a normal law is empty to rounding


def with_atoms(scheme: Scheme, weights: Array, instants: Array, times: Array) -> tuple[Scheme, Array]:
    """The scheme with the copies after the model's own states, and the starting `weights` moved to them.

    The formulas at the `instants` stand for those at all times.
    """
    motion, noise = _motions(scheme, instants)
    # With one variable, noise is weak if it spreads a point over less than a cell by the first time.
    weak = scheme.mesh.volume**2 / times[times > 0].min(initial=np.inf) * (scheme.mesh.dimension == 1)
    alike = (motion == motion[0]).all()  # then no path ever leaves the others
    copied = (noise <= weak) & np.isin(motion, motion[weights > 0]) & ~alike
    states, destinations, _ = scheme.chain
    copy = len(states) + copied.cumsum() - 1
    onward = destinations[copied]
    onward = np.where(motion[onward] == motion[copied, None], copy[onward], onward)
    quiet = noise == 0
    chain = Chain(
        np.append(states, states[copied]),
        np.vstack([destinations, onward]),
        np.append(quiet & alike, quiet[copied]),
    )
    weights = np.append(weights * ~copied, weights[copied])
    return Scheme(scheme.model, scheme.mesh, scheme.axes, chain), weights


def _motions(scheme: Scheme, instants: Array) -> tuple[Array, Array]:
    """For each state, a label that those with the same drift and noise share, and its largest noise."""
    count = scheme.model.states
    digests, noise = [0] * count, np.zeros(count)
    for t in instants:
        drift, diffusion, _ = (values.swapaxes(0, scheme.mesh.dimension) for values in scheme.coefficients(t))
        noise = np.maximum(noise, diffusion.reshape(count, -1).max(axis=1))
        formulas = (map(np.ndarray.tobytes, values) for values in (drift, diffusion))
        digests = list(map(hash, zip(digests, *formulas, strict=True)))
    return np.array(digests), noise


def cell_masses(scheme: Scheme, p: Array) -> Array:
    """The masses of the model's own states in the user's cells."""
    mesh, masses = scheme.mesh, np.zeros((scheme.model.states, *scheme.mesh.shape))
    states, _, atoms = scheme.chain
    for state, is_atom, smeared, cells in zip(states, atoms, p.T, scheme.cell_masses(p), strict=True):
        if (mass := smeared.sum()) > _EMPTY and (is_atom or mesh.dimension == 1):
            with suppress(_Undetermined):
                shares = [
                    _peak(scheme, i, marginal(smeared.T, i) / mass, is_atom) for i in range(mesh.dimension)
                ]
                cells = functools.reduce(np.multiply.outer, shares, mass)
        masses[state] += cells
    return masses


class _Undetermined(Exception):
    """The elements know more about this mass than its moments do."""


def _peak(scheme: Scheme, i: int, p: Array, is_atom: bool) -> Array:
    """The cells' shares along variable i of a peak that the elements do not resolve, from its moments.

    These determine them if it lies within one cell, by Chebyshev's inequality, or if it is so nearly normal
    that the Cornish–Fisher expansion holds.
    """
    nodes, cell = scheme.axes[i].exact_nodes, scheme.mesh.widths[i]
    mean = p @ nodes
    offsets, edges = nodes - mean, scheme.mesh.divides[i] - mean
    sd, ripples, smear = np.sqrt(np.abs([p, p.clip(None, 0), np.abs(p)] @ offsets**2))
    if smear < _GATHERED * cell or (ripples < _RIPPLES * sd and not is_atom):
        raise _Undetermined
    if sd < max(_CONFINED * np.abs(edges).min(), is_atom * cell):
        return scheme.mesh.atom(i, mean, _BLUR * smear * is_atom)
    hermite = hermevander(offsets / sd, 4)[:, 3:]
    skewness, _ = cumulants = p @ hermite
    if sd < _BLUR * smear:
        skewness = 0
    elif (np.abs(cumulants) > _NEARLY_NORMAL + _ROUNDING * np.abs(p) @ np.abs(hermite)).any():
        raise _Undetermined
    return np.diff(ndtr(hermeval(np.clip(edges / sd, -_FAR, _FAR), [0, 1, -skewness / 6])))
