"""The density that the CK equation leaves unchanged."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from hybridnb._checks import Array, warn_accuracy
from hybridnb._density.problem import (
    FEW_STATES,
    Ends,
    masses_on,
    read_mesh,
    without_undershoot,
    working_scheme,
)
from hybridnb._density.result import Density
from hybridnb._density.scheme import Flux, Scheme
from hybridnb._density.stepping import factor
from hybridnb._model import evaluation
from hybridnb._model.systems import HybridSystem, require_hybrid

_NOT_UNIQUE = (
    "The model has no unique stationary density on this grid: {}. Where it settles depends on where it "
    "starts, so use solve_density."
)


def stationary_density(model: HybridSystem, grid: Any) -> Density:
    """Solve the Chapman–Kolmogorov equation (2.4), (4.14) for its stationary density.

    In one variable the tails are accurate relative to their own size, so their logarithm can be used.

    Parameters
    ----------
    model : HybridSystem
        With one or two variables, and no formula in t.
    grid : dict
        (low, high, cells) for each variable. Its ends let no mass through.

    Returns
    -------
    Density
        Its `p` holds cell averages, with shape (states, *cells).

    Raises
    ------
    ValueError
        If the model has more than one stationary law.

    Warns
    -----
    AccuracyWarning
        If mass piles up at an end of the grid that is not a wall, or the grid is too coarse.

    Examples
    --------
    >>> from hybridnb.models import gene
    >>> stationary_density(gene(), {"x": (0, 1, 4)}).marginal().round(2)
    array([1.05, 1.7 , 1.05, 0.2 ])
    """
    model = require_hybrid(model, "stationary_density", steady=True)
    mesh = read_mesh(model, grid, "stationary_density")
    if len(mesh.shape) == 1:
        refinement, reach = (8 if model.states <= FEW_STATES else 2), 3
    else:
        refinement, reach = 1, (3 if model.states == 1 else 2)
    scheme = working_scheme(model, mesh, refinement, reach)
    p = _solve(scheme)
    ends = Ends(scheme)
    ends.watch(p)
    ends.report()
    masses = masses_on(mesh, scheme, p)
    return Density(without_undershoot(masses, mesh), dict(zip(model.variables, mesh.centres, strict=True)))


def _solve(scheme: Scheme) -> Array:
    """The cells' masses. Around any that comes out negative, the scheme drops to first order."""
    switching, fluxes = scheme.switching(), scheme.fluxes()
    chain = scheme.operator(switching, fluxes, "monotone")
    recurrent = _recurrent(scheme, chain)
    live = np.flatnonzero(recurrent)
    p = np.zeros(scheme.size)
    p[live] = _roughly(chain[live][:, live])
    trusted, peak = recurrent.copy(), int(p.argmax())
    for axis in scheme.axes:  # the density may be singular at the edge of its support
        trusted &= axis.shifted(recurrent, 1) | (axis.position == axis.shape[axis.index] - 1)
        trusted &= axis.shifted(recurrent, -1) | (axis.position == 0)
    for _ in range(12 if len(scheme.axes) == 1 else 3):
        fluxes = scheme.fluxes(trusted=trusted)
        balance = scheme.operator(switching, fluxes, "accurate")
        if len(fluxes) == 1:
            p[live] = _without_flux(balance, fluxes[0], live, peak)
        else:
            p[live] = _pinned(balance[live][:, live], int(np.searchsorted(live, peak)))
        p /= p.sum()
        if -p[p < 0].sum() <= (0 if len(fluxes) == 1 else 1e-4):
            break
        trusted &= p >= 0
    return p


def _recurrent(scheme: Scheme, chain: sparse.csr_array) -> Array:
    """Which unknowns are in the one set that probability never leaves."""
    moves = sparse.coo_array(chain > 0)
    count, labels = connected_components(moves, connection="strong")
    target, source = labels[moves.row], labels[moves.col]
    closed = np.setdiff1d(np.arange(count), source[source != target])
    if len(closed) > 1:
        places = []
        for label in closed[:2]:
            members = np.flatnonzero(labels == label)
            *cell, state = np.unravel_index(members[len(members) // 2], scheme.shape)
            places.append(
                f"{evaluation.point_in_words(scheme.model, scheme.points[tuple(cell)])}, n = {state}"
            )
        raise ValueError(_NOT_UNIQUE.format(f"no path leads from ({places[0]}) to ({places[1]}), or back"))
    return labels == closed[0]


def _roughly(chain: sparse.csr_array) -> Array:
    """The stationary law of the first-order chain, by one step of inverse iteration."""
    shift = 1e-12 * np.abs(chain.diagonal()).max() or 1
    return factor(shift * sparse.eye_array(chain.shape[0]) - chain).solve(np.full(chain.shape[0], shift))


def _without_flux(balance: sparse.csr_array, flux: Flux, live: Array, peak: int) -> Array:
    """Solve in one variable, where the total flux through every face is zero.

    That condition replaces the balance of one state in each cell. Rounding then cannot leak mass from
    one well to another, however rare the escapes between them.
    """
    states, size = flux.axis.stride, balance.shape[0]
    cells, first = np.unique(live // states, return_index=True)
    replaced = live[first]
    # Each cell takes the face that is nearer to the peak. The peak's own cell sets the scale.
    side = np.sign(cells - peak // states)
    faces = (cells - (side > 0))[:, None] * states + np.arange(states)
    signs = np.repeat(side / flux.axis.width, states)
    totals = sparse.csr_array((signs, (replaced.repeat(states), faces.ravel())), shape=balance.shape)
    kept, pin, scale = np.ones(size), replaced[side == 0][0], np.abs(balance.diagonal()).max() or 1.0
    kept[replaced] = 0
    system = sparse.diags_array(kept) @ balance + totals @ flux.accurate
    system += sparse.csr_array(([scale], ([pin], [peak])), shape=balance.shape)
    order = "NATURAL" if states <= FEW_STATES else "COLAMD"
    return splu(system[live][:, live].tocsc(), permc_spec=order).solve(scale * (live == pin))


def _pinned(balance: sparse.csr_array, peak: int) -> Array:
    """Solve with a sink at the peak, and a source there that makes up for it."""
    rates = np.abs(balance.diagonal())
    source = (rates.max() or 1.0) * (np.arange(len(rates)) == peak)
    factors = factor(sparse.diags_array(source) - balance)
    # Each jump on the way to the sink leaks one rounding error.
    jumps = factors.solve(rates, trans="T")
    if np.abs(jumps).max() > 1e13:
        warn_accuracy(
            "Escapes between the wells are so rare that rounding may have changed the wells' weights. "
            "Use a larger eps, or compare the wells with least_action_path."
        )
    return factors.solve(source)
