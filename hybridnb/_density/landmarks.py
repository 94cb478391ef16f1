"""The times at which a model's formulas switch or peak. Steps that stop at each cannot miss a pulse."""

from collections.abc import Iterator

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from hybridnb._checks import Array
from hybridnb._model.equations import ByState
from hybridnb._model.evaluation import evaluate
from hybridnb._model.formulas import TIME
from hybridnb._model.systems import Model

_SAMPLES = 2**14
_ROUGH = (sp.floor, sp.Piecewise, sp.Min, sp.Max, sp.Abs)


def landmarks(model: Model, point: Array, end: float) -> Array:
    """The times in (0, end) at which a signal, taken at `point`, changes its value."""
    found = np.empty(0)
    states = np.unique(np.linspace(0, model.states - 1, 16).round())
    # Inner parts come first, so that the zero of t − 5 leads on to both edges of abs(t − 5) < 0.001.
    for signal in dict.fromkeys(s for formula in model._equations.formulas for s in _signals(formula)):

        def value(times: Array, signal: sp.Basic = signal) -> Array:
            return np.nan_to_num(evaluate(model, [signal], point, times, states)[..., 0])

        times = np.union1d(np.linspace(0, end, _SAMPLES), found)
        values = value(times)
        changes = np.flatnonzero((values[1:] != values[:-1]).any(axis=1))
        before, after = times[changes], times[changes + 1]
        for _ in range(50 if changes.size else 0):
            middle = (before + after) / 2
            same = (value(middle) == values[changes]).all(axis=1)
            before, after = np.where(same, middle, before), np.where(same, after, middle)
        found = np.union1d(found, after)
    return found[(found > 1e-15 * end) & (found < end)]


def _signals(formula: sp.Basic) -> Iterator[sp.Basic]:
    """Formulas in t, constant in pieces, that change where `formula` may do something sudden."""
    for part in sp.postorder_traversal(formula):
        if not part.has(TIME) or isinstance(part, ByState | sp.Piecewise):
            continue
        if isinstance(part, sp.floor):
            yield part
            continue
        if isinstance(part, Relational):
            inner = [part.lhs - part.rhs]
        elif isinstance(part, sp.Min | sp.Max):
            inner = [a - b for i, a in enumerate(part.args) for b in part.args[:i]]
        elif isinstance(part, sp.Pow | sp.Function) and isinstance(part, sp.Expr):
            inner = [*part.args, part]
        else:
            continue
        for expression in inner:
            if expression.has(TIME):
                if not expression.has(*_ROUGH):
                    yield sp.Gt(expression.diff(TIME), 0, evaluate=False)
                yield sp.Gt(expression, 0, evaluate=False)
