"""Run some of an ensemble's paths on one thread, a few milliseconds at a time."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any, ClassVar

import numpy as np
from sympy.logic.boolalg import Boolean

from hybridnb._model.evaluation import evaluate
from hybridnb._model.systems import Model
from hybridnb._sampling import state
from hybridnb._sampling.dynamics import Problem
from hybridnb._sampling.faults import STANDSTILL, describe
from hybridnb._sampling.kernel import Kernel, kernel_for
from hybridnb._sampling.noisy import steps_in_a_run
from hybridnb._sampling.scheduler import ENSEMBLE, TRACE, Output, Plan, Tally, schedule
from hybridnb._validation import Array

_CHECKED_PATHS = 64  # for a coarse dt. From one start, these speak for all
_LOG_LENGTH = 65_536  # for a single path's jumps in one turn, enough that the turns cost little
_TURN_SECONDS = 0.01  # between chances to stop
_FIRST_BUDGET = 1024  # rounds in the first turn, which is brief even for a large model
_MOST_GROWTH = 4  # of the budget from turn to turn, since rounds differ in cost
# A path stands still if so many rounds add less than this share to its time: it would need 1e15 more.
_STANDSTILL_ROUNDS, _STANDSTILL_ADVANCE = 2**20, 2.0**-32
# Jumps pile up if each doubling of their number takes less time than the last, by this factor, so often.
_PILE_UP_FACTOR, _PILE_UP_DOUBLINGS = 0.97, 5
_CACHE_LINE = 64  # bytes


@dataclass(frozen=True)
class Job:
    """The paths `first` to `first + paths` of an ensemble. It pickles, and needs nothing else to run."""

    model: Model
    mode: int
    times: Array
    starts: Array  # one row, or a row for each path
    weights: Array
    seed: int
    dt: float | None
    paths: int
    one_start: bool
    target: Boolean | None = None
    first: int = 0
    states: Array = field(default_factory=lambda: np.zeros(0))  # for each path, in place of `weights`

    def part(self, offset: int, count: int) -> "Job":
        chosen, paths = slice(offset, offset + count), min(count, self.paths - offset)
        starts = self.starts if self.one_start else self.starts[chosen]
        return replace(
            self, starts=starts, states=self.states[chosen], first=self.first + offset, paths=paths
        )

    @property
    def counted(self) -> bool:
        return self.model._equations.counted

    @property
    def unit(self) -> float:
        """What `starts` and the lanes hold when x is 1."""
        return self.model._values["omega"] if self.counted else 1.0

    @property
    def bytes_per_path(self) -> int:
        return sum(array.nbytes for array in self.new_output(1))

    def new_output(self, paths: int | None = None) -> Output:
        shape = (paths or self.paths, _LOG_LENGTH if self.mode == TRACE else len(self.times))
        t = np.empty((shape[0], 0) if self.mode == ENSEMBLE else shape)
        columns = self.model._dimension
        if self.mode == TRACE:  # x, the target levels, and x before the jump
            columns += state.LEVELS + columns
        return Output(t, np.empty((*shape, columns)), np.empty(shape, np.int32))

    @property
    def problem(self) -> Problem:
        equations = self.model._equations
        walls = tuple(
            (low > -math.inf and not equations.counted, high < math.inf) for low, high in self.model._walls
        )
        fixed_step = bool(equations.noise) and self.dt is not None
        return Problem(equations, walls, self.target, fixed_step, logged=self.mode == TRACE)

    def kernel(self) -> Kernel:
        return kernel_for(self.problem, self.paths)

    def constants(self) -> dict[Hashable, float | None]:
        """The parameters, the walls, and each `Constant` of `LaneState`."""
        model = self.model
        return {
            **model._numbers,
            **{("wall", i, side): ends[side > 0] for i, ends in enumerate(model._walls) for side in (-1, 1)},
            "horizon": self.times[-1],
            "states": model.states,
            "given_dt": self.dt,
            "steps_in_a_run": steps_in_a_run(self.problem, self.dt, self.times),
            "checked_paths": _CHECKED_PATHS if self.one_start else math.inf,
            "last_cursor": len(self.times) - 1 if self.mode == ENSEMBLE else 0,
        }

    def plan(self, kernel: Kernel) -> Plan:
        values = self.constants()
        constants = [values[name] for name in kernel.constant_names]
        anywhere = np.zeros(self.model._dimension)
        table = kernel.table_entries and evaluate(self.model, kernel.table_entries, anywhere, n=0)
        # The last possible state needs no entry, so rounding cannot choose one beyond it.
        cumulative = np.cumsum(self.weights[: np.flatnonzero(self.weights)[-1]])
        key = np.random.SeedSequence(self.seed).generate_state(3, np.uint64)
        # numba would compile again for an array that is strided or read-only.
        arrays = self.times, self.starts, self.states, cumulative, constants, np.ravel(table)
        plain = (np.require(array, float, ["C", "W"]) for array in arrays)
        return Plan(self.mode, self.first, self.paths, self.unit, key, *plain)


class Batch:
    """A job in progress."""

    _schedule: ClassVar[Any] = None  # compiled for the first batch; the types never differ

    def __init__(self, job: Job, kernel: Kernel, output: Output) -> None:
        self.job, self.output, self.tally = job, output, Tally()
        self._lanes = _aligned_zeros(kernel.shape)
        self._arguments = (
            kernel.step.ctypes,
            job.plan(kernel),
            self._lanes,
            self._lanes.view(np.uint64),
            output,
        )
        if Batch._schedule is None:
            Batch._schedule = schedule.compiled_for(*self._arguments, self.tally, _FIRST_BUDGET)
        self._budget = _FIRST_BUDGET
        self._unchecked_rounds = 0
        self._history: dict[float, list[float]] = {}  # each path's time at each check

    @property
    def finished(self) -> bool:
        return self.tally.started == self.job.paths and not self.tally.active

    @property
    def paths_done(self) -> float:
        """Unfinished paths count for the share of their time that has passed."""
        elapsed = self._active[state.TIME].sum() / (self.job.times[-1] or 1)
        return self.tally.started - self.tally.active + elapsed

    def advance(self) -> None:
        """Take one turn, and size the next by how long it took."""
        began = perf_counter()
        budget = min(self._budget, _STANDSTILL_ROUNDS - self._unchecked_rounds)
        self.tally = Batch._schedule(*self._arguments, self.tally, budget)
        seconds = max(perf_counter() - began, _TURN_SECONDS / _MOST_GROWTH)
        self._budget = math.ceil(self.tally.rounds * _TURN_SECONDS / seconds)
        for lane in self._active.T[self._active[state.STATUS] >= state.BAD_RATE]:
            raise ValueError(describe(self.job.model, self.job.unit, lane))
        self._unchecked_rounds += self.tally.rounds
        if self._unchecked_rounds >= _STANDSTILL_ROUNDS:
            self._check_that_time_passes()

    @property
    def _active(self) -> Array:
        return self._lanes[:, : self.tally.active]

    def _check_that_time_passes(self) -> None:
        earlier, self._history = self._history, {}
        for lane in self._active.T:
            path, time = lane[[state.PATH, state.TIME]]
            self._history[path] = times = earlier.get(path, [])
            times.append(time)
            if _stands_still(times, self.job.times[-1]):
                raise ValueError(describe(self.job.model, self.job.unit, lane, STANDSTILL))
        self._unchecked_rounds = 0


def _stands_still(times: list[float], horizon: float) -> bool:
    """Whether a path's times, taken after equal amounts of work, tend to a limit short of the horizon."""
    *earlier, now = times
    if earlier and now - earlier[-1] <= _STANDSTILL_ADVANCE * now:
        return True
    gains = np.diff([times[2**k - 1] for k in range(len(times).bit_length())])
    if len(gains) <= _PILE_UP_DOUBLINGS:
        return False
    factor = max(gains[-_PILE_UP_DOUBLINGS:] / gains[-_PILE_UP_DOUBLINGS - 1 : -1])
    return factor < _PILE_UP_FACTOR and now + gains[-1] * factor / (1 - factor) < horizon


def _aligned_zeros(shape: tuple[int, int]) -> Array:
    """On a cache line's boundary, so that no vector straddles two."""
    block = np.zeros(math.prod(shape) + _CACHE_LINE)
    return np.ndarray(shape, buffer=block, offset=-block.ctypes.data % _CACHE_LINE)
