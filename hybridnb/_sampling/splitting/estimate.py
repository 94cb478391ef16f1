"""The mean time to escape, and its error.

Once the paths have settled, their cycles in the basin are alike. By Hill's relation the time that
remains is the mean length of a cycle, divided by the chance of escape during one.
"""

import math
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from hybridnb._display import Result
from hybridnb._formulas.parsing import parse_formula
from hybridnb._formulas.symbols import STATE, TIME
from hybridnb._model.evaluation import evaluate
from hybridnb._model.systems import Model
from hybridnb._sampling.batch import Job
from hybridnb._sampling.dynamics import HIGH, LOW
from hybridnb._sampling.ensembles import _job, aimed, check_executor
from hybridnb._sampling.progress import Progress
from hybridnb._sampling.results import SamplePath
from hybridnb._sampling.scheduler import PASSAGE
from hybridnb._sampling.splitting.basin import Basin
from hybridnb._sampling.splitting.legs import NoEstimateError, Sampler, Swarm, whole_path
from hybridnb._sampling.splitting.levels import Cycle
from hybridnb._validation import require_memory, shown, warn_accuracy, whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WHOLE_PATHS = 8  # enough to show the route and its spread
_LEAST_PATHS = 10
_KEPT_NUMBERS, _BYTES_PER_NUMBER = 6, 400  # for each path beside its variables, in half of a hundred legs
# The square of the relative error is about one over the number of families that carry the result.
# With fewer than 16, the error bar itself cannot be trusted.
_LARGEST_ERROR = 0.25
# Variance over squared mean, which is 1 for the exponential wait in a basin. Below this range the paths
# march to the target; above it, a third of them go straight there.
_LEAST_SPREAD, _MOST_SPREAD = 0.7, 2.0
# Splitting cannot make a single jump more likely. One matters if it comes in a tenth of all waits,
# and may have been missed if no leg should have seen more than a few.
_MATTERS, _LEAST_FIRINGS = 0.1, 8


@dataclass(frozen=True, eq=False, repr=False)
class RareEscape(Result):
    """The mean time to a rare escape, and some of the paths that made it.

    Attributes
    ----------
    time, error : float
        The mean time from x0 to the target, and its standard error. Both are NaN after a warning that
        no estimate could be made.
    seed : int
        The seed that gives this result again.
    paths : tuple of SamplePath
        Eight escapes, each from the middle of the basin to the target. They were drawn from a
        branching tree, so two may share their beginning.
    """

    __module__ = "hybridnb"
    time: float
    error: float
    seed: int
    _ancestries: tuple[list[Job], ...] = ()

    @cached_property
    def paths(self) -> tuple[SamplePath, ...]:
        return tuple(whole_path(legs, self.seed) for legs in self._ancestries)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the paths themselves, since another release or CPU would sample others."""
        return {"time": self.time, "error": self.error, "seed": self.seed, "paths": self.paths}

    def plot(self, ax: "Axes | None" = None, variable: str | None = None) -> "Axes":
        """Draw the escape paths against time, shifted so that they all arrive at 0.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        variable : str, optional
            Which variable. By default, the first.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from hybridnb.figures._style import COLOURS, axes_or_new

        ax = axes_or_new(ax)
        for path in self.paths:
            ax.plot(path.t - path.t[-1], path[variable], color=COLOURS["splitting"], lw=0.8, alpha=0.6)
            ax.set(xlabel="time from arrival", ylabel=path._name(variable))
        return ax

    def __repr__(self) -> str:
        return f"<RareEscape: mean time {self.time:.4g} ± {self.error:.2g} (standard error)>"


def rare_escape(
    model: Model,
    x0: Any,
    target: Any,
    *,
    coordinate: Any = None,
    n0: Any = 0,
    paths: int = 10_000,
    seed: Any = None,
    dt: float | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> RareEscape:
    """Estimate the mean time to reach a target from a metastable basin, however long, by splitting.

    Parameters
    ----------
    model : HybridSystem or CopyNumberSystem
        In any number of variables. No formula may hold `t`.
    x0 : float, sequence or dict
        The start, anywhere in the basin.
    target : float, pair or str
        As for `passage_times`.
    coordinate : formula, optional
        A formula in the variables, the parameters and `n` that grows towards the target. It follows from
        a level, a pair of levels or a single inequality. The better it tells how likely a path is to
        escape, the smaller the error.
    paths : int
        How many paths run from each level. The error falls as 1/√paths.
    n0, seed, dt, executor, progress
        As for `simulate`.

    Returns
    -------
    RareEscape

    Warns
    -----
    AccuracyWarning
        If x0 is not in a metastable basin, if paths are caught in another or never arrive, or if a few
        of them carry the whole result.

    Examples
    --------
    >>> import hybridnb as hb
    >>> escape = hb.rare_escape(hb.models.feedback_gene(eps=0.005), 0.034, 0.6, paths=1000, seed=1)
    >>> abs(escape.time - 3.55e6) < 4 * escape.error
    True
    """
    job = aimed(_job(model, PASSAGE, x0, np.ones(1), n0, 1, seed, dt), target)
    job = replace(job, paths=whole(paths, "paths", least=_LEAST_PATHS))
    check_executor(executor)
    size = model._dimension
    require_memory(
        job.paths * (size + _KEPT_NUMBERS) * _BYTES_PER_NUMBER, "Splitting", "Ask for fewer paths."
    )
    condition, progress_along, both_ways = _read_goal(job, coordinate)
    with closing(Progress(None, progress)) as bar:
        sampler = Sampler(replace(job, starts=job.starts[:, :size]), condition, progress_along, executor, bar)
        try:
            return _estimate(sampler, both_ways=both_ways)
        except NoEstimateError as reason:
            warn_accuracy(f"There is no estimate. {reason}")
            return RareEscape(math.nan, math.nan, job.seed)


def _read_goal(job: Job, coordinate: Any) -> tuple[Any, sp.Expr, bool]:
    """The target as a condition, the coordinate, and whether the target lies at both ends of it."""
    model, variables = job.model, job.model._equations.variables
    target: Any = job.target
    x0, levels = np.split(job.starts[0], [model._dimension])
    both_ways = coordinate is None and target.has(LOW) and target.has(HIGH)
    target = target.subs(zip((LOW, HIGH), levels, strict=False))
    if coordinate is not None:
        formula = parse_formula(coordinate, model.symbols, "the coordinate")
    elif both_ways:
        (formula,) = variables
    elif isinstance(target, sp.Rel):
        gap = target.lhs - target.rhs
        beyond = evaluate(model, [gap], x0 / job.unit, n=job.weights.argmax()).item() > 0
        falls = target.rel_op in ("<", "<=") or (target.rel_op == "==" and beyond)
        formula = -gap if falls else gap
    else:
        raise ValueError(
            "The target is not a single inequality, so it does not tell which way is forward. "
            f"Give a formula that grows towards it, such as coordinate='{variables[0]}'."
        )
    if model._equations.uses(TIME) or sp.Tuple(target, formula).has(TIME):
        raise ValueError(
            "rare_escape needs a model, a target and a coordinate that do not change with time, "
            "but a formula holds t. Use passage_times."
        )
    if not formula.has(STATE, *variables):
        raise ValueError(f"The coordinate must hold a variable or n, but is {shown(formula)}.")
    return target, formula, both_ways


def _estimate(sampler: Sampler, *, both_ways: bool) -> RareEscape:
    """The error is that of a mean over the families, which are independent however the levels correlate.

    Particle filters know this as the Eve index estimator. The ratio is linearised, by the delta method.
    """
    basin = Basin(sampler)
    escapes = basin.escapes
    remaining, influence = np.zeros((2, sampler.paths))
    if survivors := basin.at_low.size:
        cycle = Cycle(sampler, basin, both_ways=both_ways)
        duration, chance = cycle.duration.sum(), cycle.chance.sum()
        remaining[basin.at_low.family] = duration / chance
        influence = remaining.sum() * (cycle.duration / duration - cycle.chance / chance)
        escapes += [swarm._replace(weight=swarm.weight / chance * survivors) for swarm in cycle.escapes]
    times = basin.elapsed + remaining
    time = float(times.mean())
    error = float(np.std(times + influence, ddof=1)) / math.sqrt(sampler.paths)

    sampler.warn_if_inaccurate()
    variance = times.var() + np.mean(remaining**2)  # since the wait that remains is exponential
    _warn_if_doubtful(sampler, basin, time, error, variance)

    ends = Swarm.joined(escapes)
    rows = sampler.random.choice(ends.size, _WHOLE_PATHS, p=ends.weight / ends.weight.sum())
    return RareEscape(time, error, sampler.job.seed, tuple(sampler.ancestry(ends, row) for row in rows))


def _warn_if_doubtful(sampler: Sampler, basin: Basin, time: float, error: float, variance: float) -> None:
    if not (basin.holds_x0 or _LEAST_SPREAD * time**2 < variance < _MOST_SPREAD * time**2):
        warn_accuracy(
            "x0 is not in a metastable basin: many paths go straight to the target. The mean is then no "
            "typical wait, and misses any basin that too few paths fall into. Start near a stable state, "
            "or use passage_times to see the whole distribution."
        )
    elif error > _LARGEST_ERROR * time:
        warn_accuracy(
            f"A few ancestors carry the whole result (about {max(1, time / error) ** 2:.0f} of "
            f"{sampler.paths:,}), so it may be off by more than its error. Give a coordinate that tells "
            "better how near a path is to escaping, or more paths."
        )
    else:
        for rate, firings in zip(basin.rates, sampler.most_firings, strict=False):
            if rate * time > _MATTERS and firings < _LEAST_FIRINGS:
                warn_accuracy(
                    f"An event or a switch with a rate of about {rate:.2g} can happen during the wait, but "
                    "is too rare for these paths to sample. If it helps the escape, the time is too long. "
                    "Give more paths, or find the time from just after it separately."
                )
