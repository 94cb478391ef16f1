"""The mean time to reach a target, for a model with one variable."""

import math
from typing import Any

import sympy as sp

from hybridnb._escape.asymptotic import asymptotic_time
from hybridnb._escape.backward import backward_time
from hybridnb._escape.line import Line
from hybridnb._escape.region import FAR
from hybridnb._formulas.symbols import STATE, TIME
from hybridnb._model.arguments import read_start, read_target
from hybridnb._model.systems import HybridSystem, require_hybrid, require_one_variable
from hybridnb._validation import choice

_LARGEST = FAR / 10  # leaves room beyond x0 and the target


def mean_passage_time(
    model: HybridSystem, x0: Any, target: Any, *, n0: Any = 0, method: str = "backward"
) -> float:
    """Return the mean time to reach a target, however rare the passage is.

    Parameters
    ----------
    model : HybridSystem
        With one variable, and no `t` in its formulas.
    x0 : float, sequence or dict
        The starting point.
    target : float, pair or str
        A level, reached from whichever side x0 is on; a pair (low, high), for leaving that interval;
        or a condition such as "x > 0.5 and n == 0".
    n0 : int or sequence
        The starting state, or a probability for each state.
    method : {"backward", "asymptotic"}
        "backward" solves the backward equation on a mesh that it chooses and refines: to 0.1% for
        one or two states and 1% for more, up to 501 states. "asymptotic" is the weak-noise formula
        C·exp(ΔΦ/ε) with its prefactor C, for a target beyond the top of a barrier. Its relative
        error is of order ε, and it does not depend on n0. It warns if that error is over 25%;
        or, where `states` is a formula such as "N + 1", if it is over a factor of 3.5.

    Returns
    -------
    float
        It is `inf` if the target may never be reached, or if excursions make the mean diverge.

    Warns
    -----
    AccuracyWarning
        If the result may miss that accuracy, or is finite but too large for a float.

    Examples
    --------
    >>> from hybridnb import models
    >>> print(f"{mean_passage_time(models.feedback_gene(eps=0.001), 0.034, 0.6):.3e}")
    2.144e+26
    """
    model = require_hybrid(model, "mean_passage_time", steady=True)
    method = choice(method, "method", ("backward", "asymptotic"))
    remedy = "Sample it with passage_times, or find the exponent with least_action_path."
    require_one_variable(model, "mean_passage_time", remedy)
    (start,), weights = read_start(model, x0, n0)
    line = Line(model, _condition(model, target, start), float(start))
    line.validate(start)
    solver = backward_time if method == "backward" else asymptotic_time
    return solver(line, weights)


def _condition(model: HybridSystem, target: Any, x0: float) -> sp.Basic:
    """The target as a condition on the variable and n."""
    target, (variable,) = read_target(model, target), model._equations.variables
    if isinstance(target, float):
        target = (-math.inf, target) if target >= x0 else (target, math.inf)
    if not isinstance(target, tuple):
        _require_resolved(x0, x0)
        return _checked(model, target)
    low, high = target
    for level in filter(math.isfinite, target):
        _require_resolved(x0, level)
    return (variable <= low) | (variable >= high)


def _require_resolved(x0: float, level: float) -> None:
    size = max(abs(x0), abs(level))
    if size > _LARGEST:
        raise ValueError(
            f"The limit for x0 and the target is {_LARGEST:g}, and one is {size:g}. Change units."
        )
    if 0 < size < 1 / FAR or 0 < abs(level) < size / FAR:
        raise ValueError(f"The target {level:g} is too close to 0 to tell from it. Change the variable.")


def _checked(model: HybridSystem, target: sp.Basic) -> sp.Basic:
    (variable,) = model._equations.variables
    if target.has(TIME):
        raise ValueError("mean_passage_time does not apply to a target that depends on the time t.")
    if target.has(STATE) and model._origin and model.states == 1:
        raise ValueError(
            "The target tests n, which this approximation has averaged away. Pass its parent model."
        )
    if any(equality.has(variable) for equality in target.atoms(sp.Eq)):
        raise ValueError(
            f"The target tests {variable} for equality. Give the level as a number, or use < or >."
        )
    return target
