"""Λ in units that suit the ends of a path, so that the search for it has no scale of its own."""

from typing import NamedTuple

import numpy as np

from hybridnb._large_deviations.expansion import Expansion, expand
from hybridnb._large_deviations.fixed_points import mean_drift
from hybridnb._large_deviations.hamiltonian import coefficient_table, monomials, solve_mode, with_slopes
from hybridnb._model.evaluation import destinations, evaluate, steps
from hybridnb._model.systems import HybridSystem
from hybridnb._search import gaps
from hybridnb._validation import Array

_SAMPLES = 30  # points on the way at which sizes are measured. None is halfway, where a vortex often sits
_STEP = 1e-6  # for second derivatives, which steer the search and do not enter the result
_ROUNDING = 1e-12  # a quantity this far below its terms is zero
_MOST_STEPS = 50  # of Newton's method for Λ = 0, which at a double root only halves the error
_INSIDE = np.array([[1e-12], [-1e-12]])  # a point this near a wall is on it, but for rounding
_BESIDE, _JUMP = 1e-12, 1e-3  # a flow this fast, this near its zero, is not continuous
_TINY = 1e-30  # stands for a squared velocity of zero


class Regularisation(NamedTuple):
    """The terms that turn Λ into Λ + Σ diffusionᵢ·pᵢ² − energy."""

    diffusion: Array
    energy: float


class ScaledHamiltonian:
    """Λ with the start at the origin, in units where the fastest rate is 1 and a unit step costs about 1.

    Attributes
    ----------
    length : ndarray
        The unit of each variable.
    action, rate : float
        The units of action and of inverse time.
    rates : ndarray
        How fast each variable responds, in that unit.
    """

    def __init__(self, model: HybridSystem, corners: Array) -> None:
        self.model, self.origin = model, corners[0]
        self.bounds, self.arrival = np.transpose(model._walls), destinations(model)
        count, size = corners.shape
        self.first_rate, self.leaves_chain = size + size**2, steps(model) == 0  # in a table of coefficients
        points = np.linspace(corners[:-1], corners[1:], 3 + _SAMPLES // count)[1:-1].reshape(-1, size)
        solve_mode(model, points, still := np.zeros_like(points))  # which refuses a formula that fails
        typical = expand(self._unscaled_table(points), still, self.arrival)
        flow, coupling = np.abs(typical.d_dp).mean(axis=0), np.abs(typical.d_dpx).mean(axis=0)
        noise = typical.d_dpp.mean(axis=0).diagonal() / 2
        extent = np.ptp(corners, axis=0)

        # A variable responds by itself or in an oscillation with another. Failing that, any rate will do.
        rates = np.sqrt(coupling * coupling.T).max(axis=0)
        crossing = np.divide([flow * extent, noise], extent**2, where=extent > 0, out=np.zeros((2, size)))
        usual = np.abs(np.linalg.eigvals(coupling)).max() or crossing.max() or 1
        rates = np.where(rates > _ROUNDING * usual, rates, usual)

        # The linear-noise estimate of each variance, with noise handed on along the couplings.
        transfer = (coupling * (1 - np.eye(size))) ** 2 / np.add.outer(rates, rates)
        variance = noise / rates
        for _ in range(size - 1):
            variance = (noise + transfer @ variance) / rates
        noisy = variance > 0
        self.action = np.max(extent[noisy] ** 2 / variance[noisy], initial=0) or 1
        length = np.where(noisy, np.sqrt(self.action * variance), np.maximum(extent, flow / rates))
        self.length = np.where(length, length, 1)
        self.rate = rates.max()
        self.rates = rates / self.rate
        self.walls = self.scaled(self.bounds)
        self.slope_units = np.append(1, self.length)
        units = np.append(monomials(self.action / self.length[None]), np.ones_like(self.arrival[0]))
        self.table_units = np.outer(units / (self.action * self.rate), self.slope_units)
        equations = model._equations
        self.comparisons = with_slopes(gaps(equations.formulas, *equations.variables), equations)

    def scaled(self, x: Array) -> Array:
        return (x - self.origin) / self.length

    def unscaled(self, x: Array) -> Array:
        return np.clip(self.origin + x * self.length, *self.bounds)

    def flow(self, x: Array) -> Array:
        """The mean-field drift."""
        return mean_drift(self.model, self.unscaled(x)) / (self.length * self.rate)

    def slides(self, x: Array) -> bool:
        """Whether the flow jumps at one of these points, and leads to it from both sides."""
        offsets = _BESIDE * np.eye(self.length.size)
        below, above = (self.flow(x[:, None] + side).diagonal(0, 1, 2) for side in (-offsets, offsets))
        return np.minimum(below, -above).max() > _JUMP

    def inward(self, x: Array) -> Array:
        """1 for a coordinate that is on its lower wall, −1 on its upper wall, and else 0."""
        low, high = self.walls + _INSIDE
        return np.subtract(x <= low, x >= high, dtype=float)

    def table(self, x: Array, diffusion: Array | float = 0) -> Array:
        """What `expand` needs at these points, with some diffusion added. A negative rate is NaN."""
        size = self.length.size
        table = self._unscaled_table(self.unscaled(x)) * self.table_units
        table[..., size : self.first_rate : size + 1, 0] += diffusion
        return table

    def curvature(self, x: Array, expansion: Expansion) -> Array:
        """The whole of ∂²Λ/∂x², with the coefficients' second derivatives taken by differences."""
        table = self.table(x[:, None] + _STEP * np.eye(self.length.size))
        slopes = np.einsum("ank,ajnki->aji", expansion.sensitivities, table[..., 1:])
        second = (slopes - expansion.d_dx[:, None]) / _STEP + expansion.d_dxx
        return (second + second.mT) / 2

    def gaps(self, x: Array) -> Array:
        """The two sides' difference in each comparison in the formulas, followed by its slopes."""
        table = evaluate(self.model, self.comparisons, self.unscaled(x))
        return table.reshape(len(x), -1, self.slope_units.size) * self.slope_units

    def at_rest(self, x: Array, diffusion: float) -> Expansion:
        """At p = 0, where the derivatives in p are F̄, its Jacobian and twice the effective diffusion."""
        return expand(self.table(x, diffusion * self.rates), np.zeros_like(x), self.arrival)

    def to_zero_energy(self, x: Array, p: Array) -> Array:
        """A momentum near each p with Λ = 0, by Newton's method along ∂Λ/∂p."""
        table = self.table(x)
        for _ in range(_MOST_STEPS):
            value, _, velocity, *_ = expand(table, p, self.arrival)
            if not (off := np.abs(value) > _ROUNDING).any():
                break
            p = p - velocity * (off * value / np.vecdot(velocity, velocity).clip(_TINY))[:, None]
        return p

    def _unscaled_table(self, x: Array) -> Array:
        table = coefficient_table(self.model, x)
        rates = table[..., self.first_rate :, :]
        rates[..., self.leaves_chain, :] = 0
        rates[rates[..., 0] < 0] = np.nan
        return table
