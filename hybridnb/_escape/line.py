"""A one-variable model and a target, as functions of position, and a search for where they change."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from hybridnb._checks import Array
from hybridnb._model.evaluation import evaluate
from hybridnb._model.systems import HybridSystem

_MOST_PEAKS = 12
_ZOOM = np.linspace(0, 1, 17)


@dataclass(frozen=True)
class Line:
    """Methods take positions with shape (points,), return (points, states, ...), and check nothing."""

    model: HybridSystem
    target: sp.Basic
    x0: float

    @property
    def steps(self) -> Array:
        """The step in n of each jump."""
        return np.array([jump.step for jump in self.model._equations.jumps], np.int64)

    def motion(self, x: Array) -> tuple[Array, Array]:
        """Fₙ and εDₙ."""
        equations = self.model._equations
        values = evaluate(self.model, [equations.drift[0], equations.diffusion[0][0]], x[:, None])
        return values[..., 0], self.model.eps * values[..., 1].clip(0)

    def activity(self, x: Array) -> Array:
        """Zero where the state has neither drift nor noise."""
        drift, noise = self.motion(x)
        return np.abs(drift) + noise

    def rates(self, x: Array) -> Array:
        """The rate of each jump, divided by ε."""
        values = evaluate(self.model, [jump.rate for jump in self.model._equations.jumps], x[:, None])
        arrival = np.arange(self.model.states)[:, None] + self.steps
        return np.where((arrival >= 0) & (arrival < self.model.states), values, 0) / self.model.eps

    def in_target(self, x: Array) -> Array:
        """Whether the target's condition holds."""
        return evaluate(self.model, [self.target], x[:, None])[..., 0] > 0

    def mobility(self, x: Array, direction: int) -> Array:
        """Positive where the state can move in `direction`."""
        drift, noise = self.motion(x)
        return np.where(noise > 0, np.maximum(direction * drift, noise), direction * drift)

    def is_defined(self, x: Array) -> Array:
        """Whether the formulas make sense in every state, with room to spare below overflow."""
        rates = self.rates(x)
        sizes = self.activity(x) + np.abs(rates).sum(axis=-1)
        return (sizes < 1e100).all(axis=1) & (rates >= 0).all(axis=(1, 2))

    def switches(self, x: Array) -> Array:
        """Columns that change sign wherever the target or a formula changes branch."""
        formulas, variable = (
            (self.target, *self.model._equations.formulas),
            self.model._equations.variables[0],
        )
        gaps = {c.lhs - c.rhs for formula in formulas for c in formula.atoms(Relational)}
        gaps |= {sp.sin(sp.pi * c.args[0]) for formula in formulas for c in formula.atoms(sp.floor)}
        ordered = sorted((gap for gap in gaps if gap.has(variable)), key=sp.default_sort_key)
        in_n = any(gap.has(self.model.symbols["n"]) for gap in ordered)
        return evaluate(self.model, ordered, x[:, None], n=None if in_n else 0).reshape(len(x), -1)

    def peaks(self, low: float, high: float) -> list[float]:
        """Where a bump too narrow for a scan may sit: the zeros of u in terms such as exp(−u²) or sech(u)."""
        variable, formulas = self.model._equations.variables[0], self.model._equations.formulas
        terms = {
            term.args[0] for formula in formulas for term in formula.atoms(sp.Pow, sp.Abs, sp.cosh, sp.tanh)
        }
        linear = [
            u
            for u in terms
            if u.has(variable) and u.is_polynomial(variable) and not u.diff(variable).has(variable)
        ]
        if not linear:
            return []
        values = evaluate(self.model, sorted(linear, key=sp.default_sort_key), [[0.0], [1.0]], n=0)
        with np.errstate(all="ignore"):
            roots = np.unique(values[0] / (values[0] - values[1]))
        return roots[(roots > low) & (roots < high) & (roots != 0)][:_MOST_PEAKS].tolist()


def hair(x: Array | float) -> Array:
    """A distance from x that is just clear of rounding."""
    return np.maximum(64 * np.spacing(np.abs(x)), 1e-60)


def vanishes(function: Callable[[Array], Array], x: Array) -> Array:
    """Whether `function` is zero at x, allowing for the rounding of x."""
    size = np.abs(function(x))
    near, far = (np.fmin(np.abs(function(x - d)), np.abs(function(x + d))) for d in (hair(x), 1000 * hair(x)))
    return (size == 0) | ((size <= 0.1 * near) & (near < 0.5 * far))  # a dip in a step function is no zero


def scan(low: float, high: float, *centres: float, even: int = 2001) -> Array:
    """Points of [low, high]: evenly spaced, and crowding towards each centre on every scale."""
    distances = (high - low) * np.geomspace(1e-45, 1, 900)
    crowds = [centre + side * distances for centre in centres for side in (-1, 0, 1)]
    return np.unique(np.concatenate([np.linspace(low, high, even), *crowds]).clip(low, high))


def zeros(function: Callable[[Array], Array], x: Array) -> Array:
    """Where any column of `function` changes sign or touches zero, between the sorted points x."""
    values = np.nan_to_num(function(x))
    size = np.abs(values)
    # A dip may hide a double zero or a close pair, so its lowest point joins the scan.
    is_dip = (size[1:-1] > 0) & (size[1:-1] <= np.minimum(size[:-2], size[2:]))
    before, column = np.nonzero(is_dip & (size[1:-1] < 0.7 * np.maximum(size[:-2], size[2:])))
    sign = np.sign(values[before + 1, column])

    def around_lowest(samples: Array) -> tuple[Array, Array]:
        lowest = (sign[:, None] * samples).argmin(axis=1)
        return (lowest - 1).clip(0), (lowest + 1).clip(None, len(_ZOOM) - 1)

    dips, depth = _narrow(function, x[before], x[before + 2], column, around_lowest)
    touching = dips[depth <= 1e-13 * size[before, column]]

    x = np.union1d(x, dips)
    signs = np.sign(np.nan_to_num(function(x)))
    before, column = np.nonzero(signs[1:] != signs[:-1])

    def around_change(samples: Array) -> tuple[Array, Array]:
        first = (np.sign(samples[:, 1:]) != np.sign(samples[:, :1])).argmax(axis=1)
        return first, first + 1

    found = np.union1d(touching, _narrow(function, x[before], x[before + 1], column, around_change)[0])
    return found[np.diff(found, prepend=-np.inf) > 2 * hair(found)]


def _narrow(
    function: Callable[[Array], Array],
    low: Array,
    high: Array,
    column: Array,
    keep: Callable[[Array], tuple[Array, Array]],
) -> tuple[Array, Array]:
    """Shrink each bracket to rounding. Return its point nearest a zero, and |function| there."""
    if not len(low):
        return low, low
    each = np.arange(len(low))
    for _ in range(20):
        x = low[:, None] + (high - low)[:, None] * _ZOOM
        x[:, -1] = high
        samples = np.nan_to_num(function(x.ravel())).reshape(*x.shape, -1)[each, :, column]
        if (high - low <= hair(low) / 16).all():
            break
        low, high = (x[each, end] for end in keep(samples))
    best = np.abs(samples).argmin(axis=1)
    return x[each, best], np.abs(samples[each, best])
