"""Put into words what stopped a path."""

import math
from typing import SupportsIndex

from hybridnb._formulas.symbols import OMEGA, STATE
from hybridnb._model.evaluation import point_in_words
from hybridnb._model.systems import Model
from hybridnb._sampling import state as rows
from hybridnb._sampling.dynamics import transitions_of
from hybridnb._validation import Array

STANDSTILL = rows.CHATTER + 1  # found between the kernel's turns, not by it
_HUGE = 1e100  # a path that is stuck out here has blown up


def describe(model: Model, unit: float, lane: Array, status: int | None = None) -> str:
    status = status or int(lane[rows.STATUS])
    state, culprit, evidence = int(lane[rows.STATE]), int(lane[rows.CULPRIT]), lane[rows.EVIDENCE]
    x = lane[rows.FIRST_VARIABLE :][: model._dimension] / unit
    place = f"t = {lane[rows.TIME]:.6g}"
    if all(map(math.isfinite, x)):
        place += f", {point_in_words(model, x)}"
    place += f", n = {state}" * (model.states > 1) + f" (path {lane[rows.PATH]:.0f})"

    if status == rows.BAD_RATE:
        return _bad_rate(_rate_name(model, culprit, state), evidence, place)
    if status == rows.BAD_EFFECT:
        return _bad_effect(_event_name(model, culprit), evidence, place)
    if status == rows.NOT_FINITE:
        return _not_finite(model, culprit, place)
    if abs(x).max() > _HUGE:
        return _not_finite(model, abs(x).argmax(), place)
    if status == rows.CHATTER:
        return (
            f"The path is stuck at {place}: it slides along a discontinuity of the drift, crossing back and "
            "forth without end, or a formula has no bound there. Smooth the step, for instance with tanh, "
            "or make it a wall with bounds=."
        )
    return (
        f"Time has come to a standstill at {place}: millions of steps have barely moved it. The rates "
        "explode there, so that events pile up, or the model is too stiff to follow."
    )


def _rate_name(model: Model, index: int, state: int) -> str:
    changed, value = transitions_of(model._equations)[index].effect[0]
    if changed == STATE:
        return f"The rate {state}→{value.subs(STATE, state)}"
    if model._equations.counted:
        return f"The {'birth' if value == changed + 1 / OMEGA else 'death'} rate of {changed}"
    return f"The rate of {_event_name(model, index)}"


def _event_name(model: Model, index: int) -> str:
    event = transitions_of(model._equations)[index]
    changed = ", ".join(str(name) for name, _ in event.effect)
    return f"events[{model._equations.events.index(event)}], which changes {changed},"


def _bad_effect(event: str, value: float, place: str) -> str:
    if math.isfinite(value):
        return (
            f"The effect of {event} leaves the bounds at {place}: it gives {value:.6g}. "
            "Let the event's rate vanish there, or clip the effect with min and max."
        )
    fault = "undefined (NaN)" if math.isnan(value) else "not finite"
    return (
        f"The effect of {event} is {fault} at {place}. Mend the formula, or stop before the events blow up."
    )


def _bad_rate(name: str, rate: float, place: str) -> str:
    if -math.inf < rate < 0:
        return f"{name} is negative at {place}. If it should be zero there, write it as max(..., 0)."
    fault = "undefined (NaN)" if math.isnan(rate) else "not finite"
    return f"{name} is {fault} at {place}. Mend the formula, or keep to the region where it holds."


def _not_finite(model: Model, i: SupportsIndex, place: str) -> str:
    fault = f"The variable {model.variables[i]} blows up or becomes undefined just after {place}."
    if model._origin and model._origin.added_start:
        return (
            f"The Langevin approximation has diverged. {fault} Nothing keeps its weights within [0, 1]. "
            "Try the simplex family, a smaller dt or a shorter time."
        )
    remedy = "Check its drift there, stop earlier, or keep it in range with bounds="
    return f"{fault} {remedy}{'. If you gave dt, try a smaller one' * bool(model._equations.noise)}."
