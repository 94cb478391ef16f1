"""Read the arguments that the solvers share: x0, n0, times, grid, box and target."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from hybridnb._formulas.parsing import parse_condition
from hybridnb._formulas.symbols import STATE, Names
from hybridnb._model.definition import IDLE_N, Range, by_name, is_sequence, read_ends, read_mapping
from hybridnb._model.evaluation import ROUNDING, evaluate, point_in_words
from hybridnb._model.systems import Model
from hybridnb._validation import Array, real, real_array, shown, warn_user, whole

_SUM_TOLERANCE = 1e-6  # probabilities that were typed to six digits still sum to 1
_BLOCK_SIZE = 100_000  # values that are checked at once, which bounds the memory for many starting points


def read_instants(times: Any, what: str) -> Array:
    """Times from 0 on, in any order and shape."""
    values = real_array(times, what)
    if (earliest := values.min(initial=0)) < 0:
        raise ValueError(f"Time starts at 0, but {what} holds the negative time {earliest:g}.")
    return values


def read_times(times: Any) -> Array:
    """Output times: at least one, from 0 on, and never falling."""
    values = np.array(read_instants(times, "times"), ndmin=1)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"times must be a list of one or more times, but has shape {values.shape}.")
    for fall in np.flatnonzero(np.diff(values) < 0):
        before, after = values[fall : fall + 2]
        raise ValueError(f"times must be increasing, but fall from {before:g} to {after:g}. Sort them.")
    return values


def read_weights(n0: Any, states: int) -> Array:
    """The probability of starting in each state."""
    if not is_sequence(n0):
        state = whole(n0, "n0", least=0)
        if state >= states:
            raise ValueError(f"n0 is {state}, a state that does not exist: the states are 0 to {states - 1}.")
        return (np.arange(states) == state).astype(float)
    weights = real_array(n0, "n0")
    if weights.shape != (states,) or weights.min() < 0 or abs(weights.sum() - 1) > _SUM_TOLERANCE:
        raise ValueError(
            f"n0 must be a state, or {states} probabilities that sum to 1, one a state; it is {shown(n0)}."
        )
    return weights / weights.sum()


def _read_coordinates(variables: Names, given: Any, what: str) -> Array:
    """An array as it was given, or a dict by name with the variables along the last axis."""
    if not isinstance(given, Mapping):
        return real_array(given, what)
    named = by_name(given, variables, what)
    if missing := [name for name in variables if name not in named]:
        raise ValueError(f"{what} has no value for {', '.join(missing)}.")
    columns = [real_array(named[name], what) for name in variables]
    try:
        return np.stack(np.broadcast_arrays(*columns), axis=-1)
    except ValueError:
        raise ValueError(f"The entries of {what} have different lengths.") from None


def read_points(variables: Names, given: Any, what: str) -> Array:
    """Points with shape (..., variables). Users leave out that axis if there is one variable."""
    points, size = _read_coordinates(variables, given, what), len(variables)
    if size == 1 and not isinstance(given, Mapping):
        return points[..., None]
    if points.shape == () and points == 0:
        return np.zeros(size)
    if points.shape[-1:] != (size,):
        raise ValueError(
            f"{what} must have one value for each variable ({', '.join(variables)}) along its last axis, "
            f"but has shape {points.shape}."
        )
    return points


def read_point(variables: Names, given: Any, what: str, *, rows: int | None = None) -> Array:
    """A point with shape (variables,). With `rows`, shape (rows, variables) is allowed too."""
    point = np.atleast_1d(_read_coordinates(variables, given, what))
    size = len(variables)
    if point.shape in ((size,), (1, size)):
        return point.reshape(size)
    if rows and (point.shape == (rows, size) or (size == 1 and point.shape == (rows,))):
        return point.reshape(rows, size)
    each = f", or have shape ({rows}, {size}) with a row for each path" if rows else ""
    raise ValueError(
        f"{what} must give one value for each variable ({', '.join(variables)}){each}, "
        f"but has shape {point.shape}."
    )


def read_states(model: Model, n0: Any) -> tuple[Array, Array]:
    """The start of the variables that a Langevin model adds, and the probability of each starting state.

    In a model that approximates another's chain, n0 refers to that chain.
    """
    origin, added = model._origin, np.empty(0)
    while origin and not origin.added_start and origin.parent.states == 1:
        origin = origin.parent._origin
    if origin and model.states == 1:
        parent_weights, n0 = read_weights(n0, origin.parent.states), 0
        if origin.added_start:
            added = np.atleast_1d(origin.added_start(parent_weights))
    return added, read_weights(n0, model.states)


def read_start(model: Model, x0: Any, n0: Any, *, paths: int | None = None) -> tuple[Array, Array]:
    """The starting point, checked against the model, and the probability of each starting state."""
    added, weights = read_states(model, n0)
    if added.size:
        x0 = _completed(model, x0, added, paths)
    point = read_point(model.variables, x0, "x0", rows=paths)
    check_inside(model, point, "x0")
    _check_diffusion(model, point.reshape(-1, point.shape[-1]), np.flatnonzero(weights))
    return point, weights


def check_inside(model: Model, points: Array, what: str) -> None:
    """Refuse points beyond the model's walls."""
    for name, (low, high), values in zip(model.variables, model._walls, points.T, strict=True):
        for value in (values.min(), values.max()):
            if not low <= value <= high:
                raise ValueError(f"{what} has {name} = {value:g}, outside the bounds [{low:g}, {high:g}].")


def _completed(model: Model, x0: Any, added: Array, paths: int | None) -> Any:
    """x0 with the values `added` for the last variables, unless it has its own."""
    own = model.variables[: -len(added)]
    if isinstance(x0, Mapping):
        defaults = dict(zip(model.variables[len(own) :], added, strict=True))
        return defaults | by_name(x0, model.variables, "x0")
    if real_array(x0, "x0").shape[-1:] == (model._dimension,):
        return x0
    point = read_point(own, x0, "x0", rows=paths)
    return np.insert(point, [len(own)], added, axis=-1)


def _check_diffusion(model: Model, points: Array, states: Array) -> None:
    if not (noise := model._equations.noise):
        return
    for block in np.array_split(points, 1 + len(points) * len(states) * len(noise) // _BLOCK_SIZE):
        values = evaluate(model, [source.coefficient for source in noise], block, n=states)
        rounding = ROUNDING * np.abs(values).max(axis=-1, keepdims=True)
        for row, state, k in np.argwhere(values < -rounding):
            names = [name for name, v in zip(model.variables, noise[k].direction, strict=True) if v != 0]
            raise ValueError(
                f"The diffusion of {', '.join(names)} is negative ({values[row, state, k]:g}) at x0, "
                f"{point_in_words(model, block[row])}, in state {states[state]}. It must be at least 0 there."
            )


def read_box(model: Model, box: Any, what: str = "box") -> list[Range]:
    """(low, high) for each variable, in the model's order."""
    return _ranges(model, box, what, "(low, high)")


def read_grid(model: Model, grid: Any) -> list[tuple[float, float, int]]:
    """(low, high, cells) for each variable, in the model's order."""
    ranges = _ranges(model, grid, "grid", "(low, high, cells)")
    return [(low, high, whole(cells, "The number of cells", least=2)) for low, high, cells in ranges]


def _ranges(model: Model, given: Any, what: str, form: str) -> list[tuple[Any, ...]]:
    named = by_name(read_mapping(given, what, f"{{'x': {form}}}"), model.variables, what)
    ranges = []
    for name in model.variables:
        entry = named.get(name, ())
        if not is_sequence(entry) or len(entry) != form.count(",") + 1:
            raise ValueError(f"{what} must give {form} for {name}, but gives {shown(named.get(name))}.")
        ranges.append((*read_ends(entry[:2], f"the {what} for {name}", finite=True), *entry[2:]))
    return ranges


def read_target(model: Model, target: Any) -> float | Range | Boolean:
    """A condition or, for a model with one variable, a level or the pair of levels around an interval."""
    if is_sequence(target) and len(target) != 1:
        return _read_interval(model, target)
    if isinstance(target, str):
        try:
            target = float(target.replace("−", "-"))
        except ValueError:
            return _read_condition(model, target)
    elif isinstance(target, Boolean) and not isinstance(target, sp.Expr):
        return _read_condition(model, target)
    level = real(target, "A target that is not a condition such as 'x > 0.5'")
    _require_one_variable(model, "A level", f"x > {level:g}")
    return level


def _require_one_variable(model: Model, what: str, condition: str) -> None:
    """`condition` is what the target would mean for a variable x."""
    first, *others = model.variables
    if others:
        raise ValueError(
            f"{what} is ambiguous with several variables ({', '.join(model.variables)}). "
            f"Give the target as a condition, such as '{condition.replace('x', first)}'."
        )


def _read_condition(model: Model, target: Any) -> Boolean:
    condition = parse_condition(target, model.symbols, "the target")
    if condition.has(STATE) and model.states == 1 and model._origin is None:
        warn_user(IDLE_N)
    return condition


def _read_interval(model: Model, ends: Any) -> Range:
    """(low, high). One end may be infinite, for which None will do."""
    if len(ends) != 2:
        raise ValueError(f"A target of several levels must be a pair (low, high), but is {shown(ends)}.")
    low, high = read_ends(ends, "the target")
    if np.isinf([low, high]).all():
        raise ValueError("The target (low, high) needs at least one finite end.")
    _require_one_variable(model, "A pair of levels", f"x < {low:g} or x > {high:g}")
    return low, high
