"""A model's formulas as NumPy arrays.

Points `x` have the variables along their last axis. Results put the states next, then their own
axes. Nothing here is scaled by ε: these are the paper's Fₙ, Dₙ and Q.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from sympy.printing.numpy import SciPyPrinter

from hybridnb._formulas.overflow import without_overflow
from hybridnb._formulas.programs import shared_runs
from hybridnb._formulas.symbols import STATE, TIME, Symbols, symbol
from hybridnb._model.systems import Model
from hybridnb._validation import Array

ROUNDING = 1e-12  # a rate or a variance this far below zero, relative to the largest, is a rounded zero
_CALLS = {"ByState": "by_state", "Heaviside": "heaviside", "ITE": "where"}
_MOST_NAMED = 6  # variables in an error message


class _Printer(SciPyPrinter):
    """NumPy source in which the user's names never appear."""

    def __init__(self, arguments: Symbols) -> None:
        super().__init__({"fully_qualified_modules": False, "inline": True, "allow_unknown_functions": True})
        self.names = {argument: f"arg{index}" for index, argument in enumerate(arguments)}

    def _print_Symbol(self, name: sp.Symbol) -> str:
        return self.names[name]

    _print_Dummy = _print_Symbol

    def _print_Float(self, number: sp.Float) -> str:
        return repr(float(number))

    def _call(self, formula: sp.Basic) -> str:
        arguments = ", ".join(map(self._print, formula.args))
        return f"{_CALLS[type(formula).__name__]}({arguments})"

    _print_ByState = _print_Heaviside = _print_ITE = _call

    def _print_DiracDelta(self, spike: sp.Expr) -> str:  # the curvature of abs, min or max, off the kink
        return "0.0"

    def _print_And(self, condition: sp.Basic) -> str:  # SymPy's own does not broadcast
        return f"({' & '.join(map(self._print, condition.args))})"

    def _print_Or(self, condition: sp.Basic) -> str:
        return f"({' | '.join(map(self._print, condition.args))})"


def _by_state(state: Array, *options: Any) -> Array:
    state, *options_wide = np.broadcast_arrays(state, *options)
    chosen = np.empty(state.shape)
    for index, option in enumerate(options_wide):
        np.copyto(chosen, option, where=state == index)
    return chosen


@lru_cache(maxsize=512)
def _compiled(formulas: tuple[sp.Basic, ...], symbols: Symbols) -> Callable[..., list[Any]]:
    printer = _Printer(symbols)
    return sp.lambdify(
        [symbol(printer.names[argument]) for argument in symbols],
        list(map(without_overflow, formulas)),  # a derivative may overflow where its formula does not
        modules=[{"by_state": _by_state}, "scipy", "numpy"],
        printer=printer,
        cse=shared_runs,
        docstring_limit=0,
    )


def evaluate(model: Model, formulas: Sequence[sp.Basic], x: Any, t: Any = 0.0, n: Any = None) -> Array:
    """Any formulas in the model's symbols, unchecked, with shape (..., states, formulas).

    `n` picks the states along that axis; it broadcasts against shape (..., 1).
    """
    x = np.asarray(x, float)
    state = np.arange(model.states, dtype=float) if n is None else np.atleast_1d(np.asarray(n, float))
    time = np.asarray(t, float)[..., None]
    symbols = (*model._equations.variables, STATE, TIME, *model._numbers)
    coordinates = np.moveaxis(x[..., None], -2, 0)
    parameters = map(np.float64, model._values.values())
    with np.errstate(all="ignore"):
        columns = _compiled(tuple(formulas), symbols)(*coordinates, state, time, *parameters)
    shape = np.broadcast_shapes(coordinates.shape[1:], state.shape, time.shape)
    result = np.empty((*shape, len(formulas)))
    for i, column in enumerate(columns):
        result[..., i] = column
    return result


def drift(model: Model, x: Any, t: Any = 0.0) -> Array:
    """Fₙ, with shape (..., states, variables). It is an error where it is not finite."""
    values = evaluate(model, model._equations.drift, x, t)
    undefined = ~np.isfinite(values)
    _refuse(model, undefined, x, t, lambda n, i: f"The drift of {model.variables[i]} is not finite")
    return values


def diffusion(model: Model, x: Any, t: Any = 0.0) -> Array:
    """Dₙ, with shape (..., states, variables, variables). A negative coefficient counts as zero."""
    noise, size = model._equations.noise, model._dimension
    values = evaluate(model, [part for c, direction in noise for part in (c, *direction)], x, t)
    _refuse(model, ~np.isfinite(values), x, t, lambda n, i: "The diffusion is not finite")
    values = values.reshape(*values.shape[:-1], len(noise), 1 + size)
    coefficients, directions = values[..., 0].clip(0), values[..., 1:]
    return np.einsum("...k,...ki,...kj->...ij", coefficients, directions, directions)


def motion(model: Model, x: Array, t: Any = 0.0) -> tuple[Array, Array]:
    """Fₙ and Dₙ of a model with one variable, at positions with no axis for it."""
    points = x[..., None]
    return drift(model, points, t)[..., 0], diffusion(model, points, t)[..., 0, 0]


def destinations(model: Model) -> Array:
    """Where each switch leads, with shape (states, switches). One that would leave the chain stays put."""
    return state_column(model) + steps(model)


def steps(model: Model) -> Array:
    """What each switch adds to n, with shape (states, switches). It is 0 if that would leave the chain."""
    wanted = np.array([switch.step for switch in model._equations.switches], int)
    reached = state_column(model) + wanted
    return wanted * ((reached >= 0) & (reached < model.states))


def state_column(model: Model) -> Array:
    """The states, in a column that broadcasts against their switches."""
    return np.arange(model.states)[:, None]


def jump_rates(model: Model, x: Any, t: Any = 0.0, *, check: bool = True) -> Array:
    """The rate of each of the model's jumps, with shape (..., states, jumps).

    It is zero for a jump that leaves the chain. With `check`, a negative or undefined rate is an error.
    """
    arrival = destinations(model)
    values = evaluate(model, [jump.rate for jump in model._equations.switches], x, t)
    values[..., steps(model) == 0] = 0
    if not check:
        return values
    _refuse(model, ~np.isfinite(values), x, t, lambda n, j: f"The rate {n}→{arrival[n, j]} is not finite")
    negative = values < -ROUNDING * values.max(initial=0)
    _refuse(model, negative, x, t, lambda n, j: f"The rate {n}→{arrival[n, j]} is negative")
    return values.clip(0)


def generator(model: Model, x: Any, t: Any = 0.0) -> Array:
    """The matrix Q of (2.5), with shape (..., to, from), so that its columns sum to zero."""
    rates, states = jump_rates(model, x, t), state_column(model)
    matrix = np.zeros((*rates.shape[:-1], model.states))
    matrix[..., destinations(model), states] = rates
    matrix[..., states, states] = -rates.sum(axis=-1, keepdims=True)
    return matrix


def point_in_words(model: Model, x: Sequence[float] | Array) -> str:
    """A point, for an error message."""
    parts = [f"{name} = {value:.6g}" for name, value in zip(model.variables, x, strict=True)]
    return ", ".join(parts if len(parts) <= _MOST_NAMED else [*parts[:_MOST_NAMED], "…"])


def _refuse(model: Model, bad: Array, x: Any, t: Any, describe: Callable[[int, int], str]) -> None:
    """Raise at the first place that is `bad`. `describe` takes its state and its column."""
    if not bad.any():
        return
    *where, state, column = np.argwhere(bad)[0]
    point = np.broadcast_to(x, (*bad.shape[:-2], model._dimension))[tuple(where)]
    time = np.broadcast_to(t, bad.shape[:-2])[tuple(where)]
    when = f", t = {time:.6g}" if model._equations.uses(TIME) else ""
    raise ValueError(
        f"{describe(state, column)} at {point_in_words(model, point)}, n = {state}{when}. "
        "Mend the formula, or keep to the region where it holds."
    )
