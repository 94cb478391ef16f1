"""The public samplers."""

import secrets
from concurrent.futures import Executor
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import sympy as sp

from hybridnb._model.arguments import read_start, read_target, read_times
from hybridnb._model.systems import CopyNumberSystem, Model
from hybridnb._sampling import workers
from hybridnb._sampling.batch import Batch, Job
from hybridnb._sampling.diagnosis import warn_if_inaccurate
from hybridnb._sampling.dynamics import HIGH, LOW
from hybridnb._sampling.results import Passages, Paths, SamplePath
from hybridnb._sampling.scheduler import ENSEMBLE, PASSAGE, TRACE
from hybridnb._validation import Array, positive, require_memory, shown, whole

_MOST_COPIES = 2.0**52  # beyond this, a double cannot count by ones
_BYTES_PER_POINT = 40  # of a single path: its time, value and state, logged and then joined
_ARRIVAL_ERROR = 1e-9  # relative. A flow passes its level by far less, and a jump seldom does


def simulate(
    model: Model,
    x0: Any,
    times: Any,
    *,
    n0: Any = 0,
    paths: int = 1,
    seed: Any = None,
    dt: float | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Paths:
    """Sample paths of a model at given times. With no noise, they are exact in law.

    Parameters
    ----------
    model : HybridSystem or CopyNumberSystem
    x0 : float, sequence or dict
        The start at time 0. Shape (paths, variables) gives each path its own.
    times : array_like
        When to record the paths, in increasing order.
    n0 : int or sequence
        The starting state, or a probability for each state.
    paths : int
        How many paths.
    seed : int or numpy.random.Generator, optional
        Path i depends on the seed and on i, but not on `paths`, the threads or the executor.
    dt : float, optional
        The longest time step, for a model with noise. By default each path adapts its own.
    executor : concurrent.futures.Executor, optional
        Where to run, such as Dask's `client.get_executor()`. By default, on this machine's threads.
    progress : bool, optional
        Whether to show a bar. By default, one appears after two seconds.

    Returns
    -------
    Paths

    Examples
    --------
    >>> import hybridnb as hb
    >>> gene = hb.HybridSystem({"x": ["1 - x", "-x"]}, {(0, 1): 3, (1, 0): 2})
    >>> hb.simulate(gene, 0.5, [0, 1, 2], paths=100, seed=1)["x"].shape
    (100, 3)
    """
    job = _job(model, ENSEMBLE, x0, read_times(times), n0, paths, seed, dt)
    output = _run(job, executor, progress)
    return Paths(job.times, output.x, output.n, job.seed, model.variables)


def passage_times(
    model: Model,
    x0: Any,
    target: Any,
    *,
    t_max: float,
    n0: Any = 0,
    paths: int = 1,
    seed: Any = None,
    dt: float | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Passages:
    """Sample the time at which a path first reaches a target, allowing for crossings between steps.

    Parameters
    ----------
    model : HybridSystem or CopyNumberSystem
    x0 : float, sequence or dict
        The start at time 0. Shape (paths, variables) gives each path its own.
    target : float, pair or str
        A condition in the variables, the parameters, `n` and `t`, such as "v > 0.5". With one variable it
        may be a level, reached from whichever side x0 is on, or a pair (low, high) for leaving an interval.
        A jump onto or past the target is an arrival.
    t_max : float
        When to give up. A path that has not arrived by then gets the time `inf`.
    n0, paths, seed, dt, executor, progress
        As for `simulate`.

    Returns
    -------
    Passages
    """
    job = _job(model, PASSAGE, x0, np.array([positive(t_max, "t_max")]), n0, paths, seed, dt)
    job = aimed(job, target)
    output = _run(job, executor, progress)
    times, x, n = (array[:, 0] for array in output)
    has_levels = job.starts.shape[1] > x.shape[1]
    if has_levels and not job.counted:
        x = _on_the_level(job, x, moved=np.isfinite(times) & (times > 0))
    return Passages(times, job.seed, x, n, model.variables, float(job.times[0]))


def sample_path(
    model: Model,
    x0: Any,
    t_max: float,
    *,
    n0: Any = 0,
    seed: Any = None,
    dt: float | None = None,
    points: int = 1001,
) -> SamplePath:
    """Sample one path with every one of its jumps, for plotting.

    Parameters
    ----------
    model : HybridSystem or CopyNumberSystem
    x0 : float, sequence or dict
        The start at time 0.
    t_max : float
        The last time.
    n0, seed, dt
        As for `simulate`.
    points : int
        How many equally spaced times to record beside the jumps.

    Returns
    -------
    SamplePath
    """
    points = whole(points, "points", least=2)
    require_memory(_BYTES_PER_POINT * points, "The path", "Ask for fewer points.")
    job = _job(model, TRACE, x0, np.linspace(0, positive(t_max, "t_max"), points), n0, 1, seed, dt)
    return SamplePath(*logged_path(job), job.seed, model.variables, model.states, job.counted)


def logged_path(job: Job, *, diagnose: bool = True) -> tuple[Array, Array, Array]:
    """The t, x and n of a job of one path, in TRACE mode. An event has a record just before it, too."""
    pieces, size = [], 0

    def keep_log(batch: Batch) -> None:
        nonlocal size
        pieces.append([array[0, : batch.tally.logged].copy() for array in batch.output])
        size += sum(array.nbytes for array in pieces[-1])
        require_memory(2 * size, "The record of every jump", "Stop earlier, or use simulate.")

    tallies = workers.on_threads(job, job.new_output(), None, keep_log)
    if diagnose:
        warn_if_inaccurate(job, tallies)
    t, columns, n = map(np.concatenate, zip(*pieces, strict=True))
    size = job.model._dimension
    x, before = columns[:, :size].copy(), columns[:, -size:]
    if job.counted or not job.model._equations.events:
        return t, x, n
    at = 1 + np.flatnonzero((x != before)[1:].any(axis=1))
    return np.insert(t, at, t[at]), np.insert(x, at, before[at], axis=0), np.insert(n, at, n[at])


def _job(model: Any, mode: int, x0: Any, times: Array, n0: Any, paths: Any, seed: Any, dt: Any) -> Job:
    if not isinstance(model, Model):
        raise TypeError(f"The model must be a HybridSystem or a CopyNumberSystem, but is {shown(model)}.")
    paths = whole(paths, "paths")
    start, weights = read_start(model, x0, n0, paths=paths)
    if isinstance(model, CopyNumberSystem):
        start = np.floor(start * model.omega + 0.5)
        if start.max() >= _MOST_COPIES:
            raise ValueError(f"x0 is {start.max():g} copies, and the most that can be counted is 4.5e15.")
    if isinstance(seed, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        seed = np.random.default_rng(seed).integers(2**63)
    seed = secrets.randbits(63) if seed is None else whole(seed, "seed", least=0)
    dt = None if dt is None else positive(dt, "dt")
    return Job(model, mode, times, np.atleast_2d(start), weights, seed, dt, paths, one_start=start.ndim == 1)


def aimed(job: Job, target: Any) -> Job:
    """Add a target. A flow must pass a level, or one that only tends to it would arrive by rounding."""
    model, goal, x = job.model, read_target(job.model, target), job.starts / job.unit
    if isinstance(goal, float):
        levels = np.where(x <= goal, [-np.inf, goal], [goal, np.inf])
    elif isinstance(goal, tuple):
        levels = np.tile(goal, (len(x), 1))
    else:
        return replace(job, target=goal)
    touching_counts = np.isfinite(levels) & ((x == levels) | np.isin(levels, model._walls[0]))
    levels = np.where(touching_counts, np.nextafter(levels, [np.inf, -np.inf]), levels)
    (name,) = model._equations.variables
    sides = (name <= LOW, name >= HIGH) if job.counted else (name < LOW, name > HIGH)
    condition = sp.Or(*compress(sides, map(np.any, np.isfinite(levels).T)))
    return replace(job, starts=np.hstack([job.starts, levels]), target=condition)


def _on_the_level(job: Job, x: Array, moved: Array) -> Array:
    """A path that came to a level with no jump past it stands on it, and not a rounding error away."""
    start, low, high = np.hsplit(job.starts, 3)
    nearest = np.where(x - low < high - x, low, high)
    for wall in job.model._walls[0]:  # `aimed` moved such a level by its last bit
        nearest = np.where(np.nextafter(wall, nearest) == nearest, wall, nearest)
    close = abs(x - nearest) <= _ARRIVAL_ERROR * (abs(nearest) + abs(start))
    return np.where(moved[:, None] & (close | (not job.model._equations.events)), nearest, x)


def check_executor(executor: Any) -> None:
    if executor is not None and (not hasattr(executor, "submit") or hasattr(executor, "get_executor")):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, but is {shown(executor)}. "
            "For Dask, pass client.get_executor()."
        )


def _run(job: Job, executor: Any, progress: bool | None) -> Any:
    check_executor(executor)
    require_memory(job.paths * job.bytes_per_path, "The output", "Ask for fewer paths or fewer times.")
    output, tallies = workers.run(job, executor, progress)
    warn_if_inaccurate(job, tallies)
    return output
