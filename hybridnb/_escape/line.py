"""A one-variable model and a target, as functions of position."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from hybridnb._formulas.limits import denominators
from hybridnb._model.definition import Range
from hybridnb._model.evaluation import destinations, diffusion, drift, evaluate, jump_rates
from hybridnb._model.systems import HybridSystem
from hybridnb._search import rounding_margin, switches
from hybridnb._validation import Array

_BLOCK = 2048  # points at a time: the long formulas of qss hold thousands of intermediate arrays
_LARGEST = 1e100  # a coefficient past this counts as undefined, since products of it would overflow


@dataclass(frozen=True)
class Line:
    """Methods take positions with shape (points,), and return (points, states, ...).

    They accept points where the formulas fail, since a search must look there. `validate` refuses those.
    """

    model: HybridSystem
    target: sp.Basic
    x0: float

    @cached_property
    def walls(self) -> Range:
        """The lower and the upper bound on x, which may be infinite."""
        return self.model._walls[0]

    @cached_property
    def destinations(self) -> Array:
        """The state to which each switch leads, with shape (states, switches)."""
        return destinations(self.model)

    def validate(self, *x: float) -> None:
        """Raise the error of any formula that fails at these points."""
        for coefficient in (drift, diffusion, jump_rates):
            coefficient(self.model, np.vstack(x))

    def motion(self, x: Array) -> tuple[Array, Array]:
        """Fₙ and εDₙ."""
        equations = self.model._equations
        ((noise,),) = equations.diffusion
        blocks = np.array_split(x[:, None], len(x) // _BLOCK + 1)
        values = np.concatenate([evaluate(self.model, [*equations.drift, noise], block) for block in blocks])
        return values[..., 0], self.model.eps * values[..., 1].clip(0)

    def activity(self, x: Array) -> Array:
        """Zero where the state has neither drift nor noise."""
        velocity, noise = self.motion(x)
        return np.abs(velocity) + noise

    def rates(self, x: Array) -> Array:
        """The rate of each switch, divided by ε."""
        return jump_rates(self.model, x[:, None], check=False) / self.model.eps

    def in_target(self, x: Array) -> Array:
        """Whether the target's condition holds."""
        return evaluate(self.model, [self.target], x[:, None])[..., 0] > 0

    def entering(self, x: Array) -> Array:
        """Whether a path is in the target, or about to be."""
        inside = self.in_target(x)
        for direction in (-1, 1):
            beside = np.clip(x + direction * rounding_margin(x), *self.walls)
            blocked = self.mobility(beside, direction) <= 0
            inside |= self.in_target(beside) & ~blocked
        return inside

    def mobility(self, x: Array, direction: int) -> Array:
        """Positive where the state can move in `direction`."""
        velocity, noise = self.motion(x)
        forward = direction * velocity
        return np.where(noise > 0, np.maximum(forward, noise), forward)

    def is_defined(self, x: Array) -> Array:
        """Whether the formulas make sense in every state, with room to spare below overflow."""
        rates = self.rates(x)
        sizes = self.activity(x) + rates.sum(axis=-1)
        return (sizes < _LARGEST).all(axis=1) & (rates >= 0).all(axis=(1, 2))

    def switches(self, x: Array) -> Array:
        """Columns that change sign wherever the target or a formula changes branch."""
        return switches(self.model, x, self.target)

    def denominators(self, x: Array) -> Array:
        """Columns that change sign wherever a drift may have a pole."""
        return evaluate(self.model, denominators(*self.model._equations.drift), x[:, None], n=0)[:, 0]
