"""The right-hand side of the CK equation (4.14), by the discontinuous Galerkin spectral element method.

See Hesthaven and Warburton, Nodal Discontinuous Galerkin Methods (2008). The unknowns are the masses of
the nodes, flattened from shape (*nodes, states). Their matrix is the transpose of that of the generator,

    Lu = Σᵢ (Fᵢ⁺ ∂ᵢ⁺u + Fᵢ⁻ ∂ᵢ⁻u) + ε Σᵢⱼ Dᵢⱼ ∂ᵢ⁻∂ⱼ⁺u + Σ rate·(u after the switch − u)/ε.

F⁺ and F⁻ are the positive and negative parts of the drift, and ∂⁺ and ∂⁻ see the jump to the next or the
previous element. That is the upwind flux for the drift, and the local (LDG) flux for the diffusion.

L1 = 0, so mass is conserved. And since L is accurate for any smooth u, so are averages over the density,
even where the density itself is singular or holds an atom. Such places need no treatment of their own.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hybridnb._density.elements import NODES, Elements
from hybridnb._density.mesh import Mesh, along_axes, histogram
from hybridnb._model import evaluation
from hybridnb._model.systems import HybridSystem
from hybridnb._validation import Array

_QUADRATIC = 7.5  # x² grows by 8.4 from an element's second node to its third, and x^1.9 by this much
_PIVOT = 1e-4  # a diagonal entry this small beside its column is passed over, at the cost of more fill
_GAIN_AND_LOSS = [[1.0], [-1.0]]  # of a switch: u after it, minus u before


class Chain(NamedTuple):
    """The states that are solved for. Each is a state of the model, and one may come twice."""

    states: Array
    destinations: Array  # where each switch leads, with shape (states, switches)
    atoms: Array  # whether all of a state's mass is at one point


class Coefficients(NamedTuple):
    """The factors in L, each with shape (*nodes, states, ...)."""

    drift: Array  # one for each variable
    diffusion: Array  # εD, a matrix
    rates: Array  # one for each switch, divided by ε


class Face(NamedTuple):
    """Views along one variable i, with shape (nodes, elements, ...). Node 0 is at the face."""

    drift: Array  # Fᵢ
    noise: Array  # εDᵢᵢ
    still: Array  # whether both die out at the face. This and the next have no axis of nodes.
    attainable: Array  # whether the noise dies out, but more slowly than x², so that it can reach the face


class Scheme:
    """A model on a tensor product of elements, which cover the domain of the user's `mesh`."""

    def __init__(self, model: HybridSystem, mesh: Mesh, axes: Sequence[Elements], chain: Chain) -> None:
        self.model, self.mesh, self.axes, self.chain = model, mesh, axes, chain
        self.points = np.stack(np.meshgrid(*(axis.nodes for axis in axes), indexing="ij"), axis=-1)
        self.shape = (*self.points.shape[:-1], len(chain.states))
        self.size = math.prod(self.shape)
        self.volumes = functools.reduce(np.multiply.outer, [axis.weights for axis in axes])[..., None]
        diffusion = model._equations.diffusion
        self.noisy = [(i, j) for i, j in np.ndindex(mesh.dimension, mesh.dimension) if diffusion[i][j] != 0]

    def coefficients(self, t: Array | float = 0, *, at_rest: bool = False) -> Coefficients:
        """The model's formulas at the nodes. The axes of an array of times come first."""
        model, points = self.model, self.points
        t = np.reshape(t, np.shape(t) + (1,) * self.mesh.dimension)
        formulas = (
            evaluation.drift(model, points, t),
            evaluation.diffusion(model, points, t) * model.eps,
            evaluation.jump_rates(model, points, t) / model.eps,
        )
        coefficients = Coefficients(*(values.take(self.chain.states, t.ndim) for values in formulas))
        for i in range(self.mesh.dimension):
            for drift, noise, still, attainable in self.faces(coefficients, i):
                # The formulas are read just inside a face. What is left of a zero must not free an atom.
                # At rest it stays where noise cannot reach the face, and joins the two sides.
                drift[0, still & (attainable | (not at_rest))] = noise[0, attainable] = 0
        return coefficients

    def faces(self, coefficients: Coefficients, i: int) -> Iterator[Face]:
        """The elements' lower faces along variable i from the bottom up, then the upper from the top down."""
        formulas = coefficients.drift[..., i], coefficients.diffusion[..., i, i]
        slacks = np.broadcast_to(self._column(self.axes[i].slack, i), formulas[0].shape)
        for drift, noise, slack in zip(*(self._sides(v, i) for v in (*formulas, slacks)), strict=True):
            calm, quiet = (np.abs(values[0]) <= slack[0] * np.abs(values[1]) for values in (drift, noise))
            yield Face(drift, noise, calm & quiet, quiet & (noise[2] < _QUADRATIC * noise[1]))

    def _column(self, values: Array, i: int) -> Array:
        """Values at the nodes of variable i, shaped to broadcast against the unknowns."""
        return values.reshape(-1, *[1] * (self.mesh.dimension - i))

    def _sides(self, values: Array, i: int) -> tuple[Array, Array]:
        """Views of `values` with shape (nodes, elements, ...) along variable i, from each of its ends."""
        along = values.swapaxes(0, i - len(self.shape))
        from_bottom = along.reshape(-1, NODES, *along.shape[1:]).swapaxes(0, 1)
        return from_bottom, from_bottom[::-1, ::-1]

    def factors(self, coefficients: Coefficients) -> Array:
        """The factor of each term of L at each unknown, with shape (times, terms, size)."""
        drift, diffusion, rates = coefficients
        held = np.zeros_like(drift)
        for i, axis in enumerate(self.axes):
            # A drift stops at an end, or where it meets another head on and the noise is too weak to spread
            # the mass over the next node. An atom forms there.
            weak = diffusion[..., i, i] < np.abs(drift[..., i]) * self._column(axis.weights, i)
            views = (self._sides(values, i) for values in (drift[..., i], weak, held[..., i]))
            for outward, speed, unspread, stopped in zip((-1, 1), *views, strict=True):
                blocked = unspread[0] & (outward * np.roll(speed[-1], 1, axis=0) < 0)
                blocked[0] = True
                stopped[0] = speed[0] * (blocked & (outward * speed[0] > 0))
        # Equal and opposite factors of ∂⁺ and ∂⁻ leave only the jump across the face.
        forward, backward = drift.clip(0) - held.clip(None, 0), drift.clip(None, 0) - held.clip(0)
        spreading = [diffusion[..., i, j, None] for i, j in self.noisy]
        joined = np.concatenate([forward, backward, *spreading, rates], axis=-1)
        return joined.reshape(-1, self.size, joined.shape[-1]).mT

    def matrix(self, factors: Array) -> sparse.csr_array:
        """The matrix that takes the masses to their rates of change."""
        offsets = np.arange(0, -factors.size, -self.size)  # of diagonal matrices, one below the other
        return self.terms @ sparse.dia_array((factors, offsets), (factors.size, self.size))

    def slope(self, factors: Array, p: Array) -> Array:
        """The rates of change of the masses p."""
        return self.terms @ (factors * p).ravel()

    @functools.cached_property
    def terms(self) -> sparse.csr_array:
        """The transposed matrices of the terms of L, side by side in the order of `factors`."""
        up = [self._extended(i, *axis.derivative(+1)) for i, axis in enumerate(self.axes)]
        down = [self._extended(i, *axis.derivative(-1)) for i, axis in enumerate(self.axes)]
        second = [self._extended(i, *self.axes[i].divergence()) @ up[j] for i, j in self.noisy]
        states = np.arange(self.chain.states.size)
        switches = [
            self._extended(-1, [states], [to, states], _GAIN_AND_LOSS) for to in self.chain.destinations.T
        ]
        return sparse.vstack([*up, *down, *second, *switches]).T.tocsr()

    def _extended(self, axis: int, rows: Any, columns: Any, entries: Any) -> sparse.csr_array:
        """The matrix that acts on all the unknowns as the one with these entries does along one axis."""
        index = np.arange(self.size, dtype=np.int32).reshape(self.shape).swapaxes(axis, -1)
        rows, columns, entries = map(
            np.ravel, np.broadcast_arrays(index[..., rows], index[..., columns], entries)
        )
        return sparse.csr_array((entries, (rows, columns)), (self.size, self.size))

    def cell_masses(self, p: Array) -> Array:
        """The integrals over the cells, from shape (*nodes, states) to (states, *cells)."""
        return along_axes(self._integrals, p / self.volumes)

    def roughness(self, p: Array) -> list[Array]:
        """For each variable, the roughness in each element of the masses that are not atoms."""
        spread = p * ~self.chain.atoms
        return [axis.roughness(np.moveaxis(spread, i, -1)) for i, axis in enumerate(self.axes)]

    @functools.cached_property
    def _integrals(self) -> list[sparse.sparray]:
        """For each variable, the integral over each cell (a row) of each node's Lagrange polynomial."""
        integrals = []
        for axis, edges in zip(self.axes, self.mesh.edges, strict=True):
            x, weights = axis.quadrature(edges)
            integrals.append((histogram(edges, x) * weights) @ axis.basis(x).T)
        return integrals


class Resolvent:
    """Applies (I − A)⁻¹ by sparse LU factors, which have `fill` entries."""

    def __init__(self, matrix: sparse.sparray) -> None:
        # SuperLU solves twice as fast with the factors of the transpose.
        transpose = (sparse.eye_array(matrix.shape[0], format="csr") - matrix).T
        options = {"SymmetricMode": True}
        self.factors = splu(
            transpose, "MMD_AT_PLUS_A", diag_pivot_thresh=_PIVOT, relax=1, panel_size=4, options=options
        )
        self.fill = self.factors.nnz
        # What rounding leaves of a unit mass at each unknown. Unequal losses would move mass between wells.
        self.kept = self.factors.solve(np.ones(matrix.shape[0]))

    def __call__(self, p: Array) -> Array:
        return self.factors.solve(p / self.kept, "T")
