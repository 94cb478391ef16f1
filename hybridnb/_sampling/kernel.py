"""Trace the step for one problem, and compile it."""

import threading
from collections.abc import Hashable
from functools import lru_cache
from typing import Any, NamedTuple

import sympy as sp

from hybridnb._codegen import cpu
from hybridnb._codegen.compiler import compile_step
from hybridnb._codegen.tables import Table
from hybridnb._codegen.values import Mask, at_most
from hybridnb._formulas.symbols import TIME, Expressions
from hybridnb._sampling.dynamics import Dynamics, Problem
from hybridnb._sampling.exact import exact_step
from hybridnb._sampling.noisy import noisy_step
from hybridnb._sampling.state import AT_OUTPUT, HIT, JUMPED, RUNNING, LaneState

_FEW_PATHS = 4  # up to here, a vector would be mostly empty
_SMALL_MODEL = 300  # nodes in its formulas; a larger one has work enough without more lanes
_one_at_a_time = threading.Lock()


class Kernel(NamedTuple):
    """A compiled step, and what it must be given."""

    step: Any
    shape: tuple[int, int]  # of lanes[row, lane]
    constant_names: list[Hashable]
    table_entries: Expressions


def kernel_for(problem: Problem, paths: int) -> Kernel:
    with _one_at_a_time:
        return _compiled(problem, alone=paths <= _FEW_PATHS)


def trace(problem: Problem, width: int) -> tuple[LaneState, Table]:
    """Run the algorithm once on stand-in values, which writes its instructions."""
    variables = problem.equations.variables
    table = Table((*variables, TIME))
    lanes = LaneState(width, len(variables))
    dynamics = Dynamics(problem, lanes, table)
    step = _recording_step if problem.target is None else _passage_step
    lanes.trace(lambda: step(dynamics))
    return lanes, table


@lru_cache(maxsize=256)
def _compiled(problem: Problem, *, alone: bool) -> Kernel:
    # Several registers at once hide each other's latency, at the cost of spills and of compile time.
    nodes = sum(1 for formula in problem.equations.formulas for _ in sp.preorder_traversal(formula))
    registers = 1 if nodes > _SMALL_MODEL else 4 if problem.fixed_step else 2
    width = 1 if alone else cpu.target().doubles_per_register * registers
    lanes, table = trace(problem, width)
    return Kernel(compile_step(lanes), (lanes.rows, width), lanes.constant_names, table.entries)


def _advance(dynamics: Dynamics) -> Mask:
    """Take one step, and say where it ended in a jump."""
    began = dynamics.lanes.time
    jumped = (noisy_step if dynamics.noise else exact_step)(dynamics)
    dynamics.check_poles_since(began)
    return jumped


def _recording_step(dynamics: Dynamics) -> Mask:
    """Advance towards the next output time, and record the paths that reach it."""
    lanes = dynamics.lanes
    jumped = _advance(dynamics)
    if dynamics.problem.logged:
        lanes.flag(jumped, JUMPED)
    with lanes.only((lanes.time >= lanes.stop) & (lanes.cursor < lanes.last_cursor)):
        # The other lanes write too, which saves a branch for each. They write again when their time comes.
        slot = (lanes.first_slot + lanes.cursor).as_index()
        lanes.scatter(lanes.x_output, slot, dynamics.in_units(lanes.x))
        lanes.scatter(lanes.n_output, slot, [lanes.n.truncated()])
        lanes.cursor += 1.0
        lanes.stop = lanes.next_stop
        lanes.next_stop = lanes.look_up(at_most(lanes.cursor + 1.0, lanes.last_cursor), lanes.times)
    return (lanes.status > RUNNING) | (lanes.time >= lanes.stop)


def _passage_step(dynamics: Dynamics) -> Mask:
    """Advance until the target or the last time is reached."""
    lanes, go_back = dynamics.lanes, dynamics.remember()
    already_there = dynamics.now().truth(dynamics.target).surely
    _advance(dynamics)
    with lanes.only(already_there):
        go_back()
        lanes.status = HIT
    if dynamics.problem.logged:  # on the way to a target, the log takes every step
        lanes.flag(Mask(True), JUMPED)
    lanes.flag(lanes.time >= lanes.stop, AT_OUTPUT)
    with lanes.only(lanes.status.equals(AT_OUTPUT)):  # no next step will look
        lanes.flag(dynamics.now().truth(dynamics.target).surely, HIT)
    return lanes.status > RUNNING
