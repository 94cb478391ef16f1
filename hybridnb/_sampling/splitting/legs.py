"""Move a swarm of paths by one leg: on to a level of the coordinate, to the target, or for a given time."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from time import process_time
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from hybridnb._model.definition import Range
from hybridnb._model.evaluation import evaluate, point_in_words
from hybridnb._sampling import workers
from hybridnb._sampling.batch import Job
from hybridnb._sampling.diagnosis import warn_if_inaccurate
from hybridnb._sampling.dynamics import HIGH, LOW, transitions_of
from hybridnb._sampling.ensembles import logged_path
from hybridnb._sampling.progress import Progress
from hybridnb._sampling.results import SamplePath
from hybridnb._sampling.scheduler import TRACE, Output, Tally
from hybridnb._validation import Array

_THICKNESS = 1e-9  # of an equation's gap at x0. The kernel stops a path much closer to it than this
_ON_A_LEVEL = 1e-9  # relative: the kernel and NumPy may round the coordinate differently
# In settling times: how long a leg between levels is given at first, and at most.
_PATIENCE, _MORE_PATIENCE, _MOST_PATIENCE = 256, 4, 1e5
_STEPS_IN_A_FALL = 6  # of a few levels. With so many, a barrier of 18 in the exponent is off by about 10%
# CPU time for one leg of one path, about 1e5 steps. An escape has some 1e6 such legs.
_MOST_SECONDS, _FEW_PATHS = 0.004, 256


class NoEstimateError(Exception):
    """Splitting cannot find this time. The message gives the reason and the remedy."""


class Swarm(NamedTuple):
    """Paths at the end of a leg, with a row for each."""

    x: Array
    n: Array
    coordinate: Array
    weight: Array  # how many plain paths it stands for
    family: Array  # which of the paths that left x0 it descends from
    duration: Array  # of its leg
    leg: Array  # a Leg, or None where a whole path begins
    parent: Array  # its row in the swarm that began the leg
    stream: Array  # its index in the leg's job, which fixes its random numbers

    @property
    def size(self) -> int:
        return len(self.n)

    def where(self, chosen: Array) -> "Swarm":
        return Swarm._make(column[chosen] for column in self)

    @staticmethod
    def joined(swarms: Sequence["Swarm"]) -> "Swarm":
        return Swarm._make(map(np.concatenate, zip(*swarms, strict=True)))


@dataclass(frozen=True)
class Leg:
    """All that is needed to sample a leg, or to sample one of its paths again."""

    start: Swarm
    levels: Range
    t_max: float
    seed: Any


class Sampler:
    """Runs all the legs on one kernel, for which the two levels are data."""

    def __init__(
        self, job: Job, target: Any, coordinate: sp.Expr, executor: Executor | None, bar: Progress
    ) -> None:
        self.model, self.paths, self.executor, self.bar = job.model, job.paths, executor, bar
        self.job = replace(job, target=target | (coordinate < LOW) | (coordinate > HIGH), one_start=False)
        self.random = np.random.default_rng(job.seed)
        self._x0 = job.starts / job.unit
        equations = self.model._equations
        at_x0 = equations.by_variable(self._x0[0])
        thick = target.replace(sp.Eq, lambda a, b: abs(a - b) <= _THICKNESS * abs(a - b).subs(at_x0))
        self._formulas = coordinate, thick, *(jump.rate for jump in transitions_of(equations))
        self._tallies: list[Tally] = []
        self.most_firings: Any = 0.0  # of each transition in any one leg, roughly

    def at_x0(self, paths: int) -> Swarm:
        x, rows = self._x0.repeat(paths, axis=0), np.arange(paths)
        n = self.random.choice(self.model.states, paths, p=self.job.weights)
        coordinate, *_ = self.measure(x, n)
        return Swarm(
            x, n, coordinate, np.ones(paths), rows, np.zeros(paths), np.full(paths, None), rows, rows
        )

    def run(
        self,
        swarm: Swarm,
        span: float,
        levels: Range | None = None,
        copies: int | None = None,
        *,
        pilot: bool = False,
    ) -> tuple[Swarm, Array]:
        """The swarm after a leg, and which of it reached the target.

        The leg takes the time `span` or, with `levels`, as long as it must. With `copies`, that many paths
        start, by systematic resampling. A pilot only guides the sampling, and stays on this machine.
        """
        count = copies or swarm.size
        weight = np.full(count, swarm.weight.sum() / count)
        parent = swarm.weight[:-1].cumsum().searchsorted((np.arange(count) + self.random.random()) * weight)
        low, high = levels or (-math.inf, math.inf)
        leg = Leg(swarm, (low, high), span * _PATIENCE if levels else span, self.random.integers(2**63))
        leg, output, tallies = self._sample(leg, parent, None if pilot else self.executor, span)

        t, x, n = (array[:, 0] for array in output)
        coordinate, in_target, rates = self.measure(x, n)
        # On the target's very edge NumPy may disagree with the kernel, which then stops the next leg at once.
        margin = _ON_A_LEVEL * abs(coordinate)
        stopped_at_once = (t == 0) & (coordinate - low > margin) & (high - coordinate > margin)
        arrived = in_target | stopped_at_once if levels else np.isfinite(t)
        duration = np.minimum(t, leg.t_max)
        if not pilot:
            self._tallies += tallies
            self.most_firings = np.fmax(self.most_firings, rates @ duration)
        history = np.full(count, leg), parent, np.arange(count)
        return Swarm(x, n, coordinate, weight, swarm.family[parent], duration, *history), arrived

    def _sample(
        self, leg: Leg, parent: Array, executor: Executor | None, span: float
    ) -> tuple[Leg, Output, list[Tally]]:
        """If paths linger in a second basin, give them all more time, for as long as that is cheap."""
        while True:
            began = process_time()
            output, tallies = workers.run(self._job(leg, parent), executor, False)
            self.bar.update()
            caught = output.x[np.isinf(output.t)]
            if leg.t_max == span or not caught.size:
                return leg, output, tallies
            if is_too_slow(process_time() - began, len(parent)) or leg.t_max > _MOST_PATIENCE * span:
                raise NoEstimateError(
                    f"Paths are caught near {point_in_words(self.model, caught[0])}, away from both the "
                    "target and the basin of x0. If that is another metastable state, find the times to it "
                    "and from it separately. If they can never leave it, the mean time is infinite."
                )
            leg = replace(leg, t_max=_MORE_PATIENCE * leg.t_max)

    def ancestry(self, swarm: Swarm, row: int) -> list[Job]:
        """Jobs that sample again each leg that led to one path, from the first to the last."""
        jobs = []
        while leg := swarm.leg[row]:
            jobs.append(
                replace(self._job(leg, swarm.parent[[row]]), mode=TRACE, first=int(swarm.stream[row]))
            )
            swarm, row = leg.start, swarm.parent[row]
        return jobs[::-1]

    def measure(self, x: Array, n: Array) -> tuple[Array, Array, Array]:
        """The coordinate, whether the target holds, and a row for each transition's rate."""
        rows = evaluate(self.model, self._formulas, x, n=n[:, None])[:, 0].T
        coordinate, in_target = rows[0], rows[1] > 0
        for point in x[~np.isfinite(coordinate) & ~in_target]:
            raise ValueError(f"The coordinate is not finite at {point_in_words(self.model, point)}.")
        return coordinate, in_target, rows[2:]

    def check_dt(self, fallen: Swarm) -> None:
        """The error of a step at each crossing adds up over the levels, so a step must resolve them."""
        if self.job.dt and self.model._equations.noise:
            self._tallies.append(Tally(error_ratio=_STEPS_IN_A_FALL * self.job.dt / fallen.duration.mean()))

    def warn_if_inaccurate(self) -> None:
        """Once, for all the legs together."""
        paths = sum(tally.started for tally in self._tallies)
        warn_if_inaccurate(replace(self.job, paths=paths), self._tallies)

    def _job(self, leg: Leg, parent: Array) -> Job:
        x, paths = leg.start.x[parent], len(parent)
        if self.job.counted:
            x = np.rint(x * self.job.unit)
        starts = np.hstack([x, np.tile(leg.levels, (paths, 1))])
        times, states = np.array([leg.t_max]), leg.start.n[parent]
        return replace(self.job, starts=starts, states=states, times=times, seed=leg.seed, paths=paths)


def whole_path(legs: list[Job], seed: int) -> SamplePath:
    """Sample the legs of one path, keeping every step, and join them."""
    times, x, n = zip(*(logged_path(leg, diagnose=False) for leg in legs), strict=True)
    t = np.concatenate([np.diff(piece, prepend=0) for piece in times]).cumsum()
    job, *_ = legs
    return SamplePath(t, np.vstack(x), np.hstack(n), seed, job.model.variables, job.model.states, job.counted)


def is_too_slow(seconds: float, paths: int) -> bool:
    """Whether to give up on longer legs. CPU time decides only that, and never alters an estimate."""
    return seconds > _MOST_SECONDS * max(paths, _FEW_PATHS)
