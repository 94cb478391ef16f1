"""Carry out the effects of transitions, and check where they lead."""

from collections.abc import Iterator, Sequence

import sympy as sp

from hybridnb._codegen.formulas import Formulas
from hybridnb._codegen.values import Mask, Real, finite, some, total, where
from hybridnb._formulas.symbols import OMEGA, STATE, TIME
from hybridnb._sampling.dynamics import Dynamics
from hybridnb._sampling.state import BAD_EFFECT, HIT, Vector

# Of a jump's start. Ten jumps of 0.1 must land on 1, and so must a few thousand smaller ones.
LANDING_ERROR = 1e-12


def held_values(dynamics: Dynamics) -> dict[sp.Symbol, Real]:
    """What the lanes hold for n and for each variable."""
    return {STATE: dynamics.lanes.n} | dynamics.by_variable(dynamics.lanes.x)


def apply_effects(dynamics: Dynamics, chosen: Sequence[Mask]) -> None:
    """Make each transition in the lanes that have chosen it. All new values come from the old ones."""
    lanes, start = dynamics.lanes, dynamics.lanes.x
    draws = {draw: kind for transition in dynamics.transitions for draw, kind in transition.draws.items()}
    given = {draw: getattr(lanes.random, kind)() for draw, kind in draws.items()} | {TIME: lanes.time}
    if dynamics.counted:
        given[OMEGA] = Real(1.0)  # the lanes hold copies
    after = held_values(dynamics)
    before = Formulas(lanes, after | given).with_division
    for transition, mask in zip(dynamics.transitions, chosen, strict=True):
        for name, value in transition.effect:
            after[name] = where(mask, before(value), after[name])
    lanes.n, *end = after.values()
    if not dynamics.counted:
        end = _checked(dynamics, start, end, chosen)
    lanes.x = end
    if dynamics.problem.logged:
        for row, value in zip(lanes.before_jump_rows, start, strict=True):
            lanes[row] = value


def _checked(dynamics: Dynamics, start: Vector, end: Vector, chosen: Sequence[Mask]) -> Vector:
    """Report an event that leads to no allowed place, and undo it."""
    faults = [(wrong, end[i]) for i, x in enumerate(start) for wrong in _faults(dynamics, i, x, end[i])]
    if not faults:
        return end
    failed = some(wrong for wrong, _ in faults)
    with dynamics.lanes.only(failed):
        culprit = total(where(mask, index, 0.0) for index, mask in enumerate(chosen))
        for wrong, value in faults:
            dynamics.lanes.fail(wrong, BAD_EFFECT, culprit, value)
    return [where(failed, old, new) for old, new in zip(start, dynamics.inside(end), strict=True)]


def _faults(dynamics: Dynamics, i: int, start: Real, end: Real) -> Iterator[Mask]:
    """An event must leave variable i finite and within its walls."""
    name = dynamics.variables[i]
    changes = [new - name for jump in dynamics.transitions for x, new in jump.effect if x == name]
    if not changes:
        return
    _arrive_by_landing(dynamics, name, start, end)
    if not all(change.is_number for change in changes):
        yield ~finite(end) & finite(start)
    for side, wall in dynamics.walls(i).items():
        yield (end - wall) * side > LANDING_ERROR * abs(start)


def _arrive_by_landing(dynamics: Dynamics, name: sp.Symbol, start: Real, end: Real) -> None:
    """A flow must pass a level, but a jump need only land on it."""
    for level, row in dynamics.levels.items():
        if dynamics.target.has(name < level, name > level):  # type: ignore[union-attr]
            lands = abs(end - dynamics.lanes[row]) <= LANDING_ERROR * abs(start)
            dynamics.lanes.flag(lands & ~end.equals(start), HIT)
