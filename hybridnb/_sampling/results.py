"""What the samplers return."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hybridnb._display import Result, cut_spike
from hybridnb._formulas.symbols import Names
from hybridnb._model.definition import chosen_variable
from hybridnb._validation import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWN = 30  # more paths than this merge into a blur
_MOST_BINS = 100  # each is then a few pixels wide
_ROUNDING = 1e-9  # of the largest value: two that are closer count as one, as after sums of 0.1


class _OfVariables(Result):
    """A result whose `x` has the variables along its last axis."""

    x: Any
    variables: Names

    def __getitem__(self, variable: Any) -> Array:
        column = self.variables.index(self._name(variable))
        return self.x[..., column]

    def _name(self, variable: Any) -> str:
        return chosen_variable(variable, self.variables, "The choice of variable")


@dataclass(frozen=True, eq=False, repr=False)
class _Record(_OfVariables):
    t: Array
    x: Array
    n: Array
    seed: int
    variables: Names

    def _axes(self, ax: Axes | None, variable: Any) -> Axes:
        from hybridnb.figures._style import axes_or_new

        ax = axes_or_new(ax)
        ax.set(xlabel="time t", ylabel=self._name(variable))
        ax.margins(x=0)
        return ax


class Paths(_Record):
    """An ensemble of sample paths. `paths["x"]` is one variable, with shape (paths, times).

    Attributes
    ----------
    t : ndarray
        The output times.
    x : ndarray
        The continuous variables, with shape (paths, times, variables).
    n : ndarray
        The discrete state, with shape (paths, times).
    seed : int
        The seed that gives these paths again.
    variables : tuple of str
        The names along the last axis of `x`.
    """

    __module__ = "hybridnb"

    def plot(self, ax: Axes | None = None, variable: str | None = None) -> Axes:
        """Draw the first 30 paths and the mean of all, or a histogram if there is only one time.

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
        from hybridnb.figures._style import COLOURS

        values, ax = self[variable], self._axes(ax, variable)
        if len(self.t) == 1:
            density, edges = np.histogram(values, _bin_edges(values), density=True)
            ax.bar(edges[:-1], density, np.diff(edges), align="edge", color=COLOURS["exact"], alpha=0.6)
            ax.set(xlabel=f"{self._name(variable)} at t = {self.t[0]:g}", ylabel="density")
            cut_spike(ax, density)
            return ax
        several = len(values) > 1
        style: dict[str, Any] = {"linewidth": 0.7, "alpha": 0.4} if several else {}
        ax.plot(self.t, values[:_MOST_DRAWN].T, color=COLOURS["exact"], **style)
        if several:
            label = f"mean of {len(values):,} paths"
            ax.plot(self.t, values.mean(axis=0), color=COLOURS["exact"], lw=2.5, label=label)
        return ax

    def __repr__(self) -> str:
        when = f"t = {self.t[0]:g}" if len(self.t) == 1 else f"{len(self.t):,} times up to {self.t[-1]:g}"
        return f"<Paths: {len(self.x):,} of {', '.join(self.variables)}, at {when}>"


def _bin_edges(values: Array) -> Array:
    """About √paths bins. Each holds equally many of a count's possible values, or they would form a comb."""
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    rounding = _ROUNDING * (abs(distinct).max() or 1)
    spacing = min(gaps[gaps > rounding], default=rounding)
    low, high = distinct[0] - spacing / 2, distinct[-1] + spacing / 2
    bins = min(math.sqrt(values.size), _MOST_BINS)
    width = spacing * math.ceil((high - low) / bins / spacing)
    return np.arange(low, distinct[-1] + width, width)


@dataclass(frozen=True, eq=False, repr=False)
class SamplePath(_Record):
    """One path, on a grid of times and just after each jump. `path["x"]` is one variable.

    Attributes
    ----------
    t : ndarray
        The grid, merged with the time of every jump, birth and death.
    x : ndarray
        The continuous variables, with shape (times, variables).
    n : ndarray
        The discrete state from each time to the next.
    seed : int
        The seed that gives this path again.
    variables : tuple of str
        The names along the last axis of `x`.
    """

    __module__ = "hybridnb"
    _states: int
    _counted: bool

    @property
    def jump_times(self) -> Array:
        """The times at which the discrete state changes."""
        return self.t[1:][self.n[1:] != self.n[:-1]]

    def plot(self, ax: Axes | None = None, variable: str | None = None) -> Axes:
        """Draw the path over bands that show the discrete state.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        variable : str, optional
            Which variable. By default, the first.

        Returns
        -------
        matplotlib.axes.Axes
            The bands are labelled, for a legend. With more than six states, darker means higher n.
        """
        from hybridnb.figures._style import COLOURS, STATE_COLOURS

        values, ax = self[variable], self._axes(ax, variable)
        entries = np.flatnonzero(np.diff(self.n, prepend=-1))  # where each stay in a state begins
        starts, states = self.t[entries], self.n[entries]
        stays = np.column_stack([starts, np.diff(starts, append=self.t[-1])])
        for state in np.unique(states) if self._states > 1 else ():
            style: dict[str, Any]
            if self._states <= len(STATE_COLOURS):
                style = {"color": STATE_COLOURS[state], "alpha": 0.25, "label": f"n = {state}"}
            else:
                style = {"color": "0.2", "alpha": 0.35 * state / max(states.max(), 1)}
            bands = stays[states == state].tolist()
            ax.broken_barh(bands, (0, 1), transform=ax.get_xaxis_transform(), linewidth=0, **style)
        drawstyle = "steps-post" if self._counted else "default"
        ax.plot(self.t, values, color=COLOURS["exact"], drawstyle=drawstyle)
        return ax

    def __repr__(self) -> str:
        return f"<SamplePath of {', '.join(self.variables)}, to t = {self.t[-1]:g}>"


@dataclass(frozen=True, eq=False, repr=False)
class Passages(_OfVariables):
    """First-passage times, and where the paths ended. `passages["x"]` is one variable, with shape (paths,).

    Attributes
    ----------
    times : ndarray
        One for each path, and `inf` for a path that had not arrived by `t_max`.
    mean, error : float
        The mean time and its standard error, or NaN unless all the paths arrived. The mean of those
        that did would be too low, since the slowest are missing.
    seed : int
        The seed that gives these times again.
    x : ndarray
        The continuous variables on arrival, or at `t_max`, with shape (paths, variables).
    n : ndarray
        The discrete state at the same moment, with shape (paths,).
    variables : tuple of str
        The names along the last axis of `x`.
    t_max : float
        The time at which the paths that had not arrived were stopped.
    """

    __module__ = "hybridnb"
    times: Array
    seed: int
    # Version 0.1 kept none of the rest, so its pickles have these defaults.
    x: Array | None = None
    n: Array | None = None
    variables: Names = ()
    t_max: float | None = None

    @property
    def reached(self) -> Array:
        """Whether each path arrived by `t_max`."""
        return np.isfinite(self.times)

    @property
    def mean(self) -> float:
        return self._restricted_mean()[0] if self.reached.all() else math.nan

    @property
    def error(self) -> float:
        return self._restricted_mean()[1] if self.reached.all() else math.nan

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the survival curve: the fraction of all paths that have not yet arrived, against time.

        If some never arrived, it ends above zero at `t_max`. On a logarithmic scale, set by
        `.set_yscale("log")`, an exponential law is a straight line.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from hybridnb.figures._style import COLOURS, axes_or_new

        ax = axes_or_new(ax)
        times = np.append(0, np.sort(self._stopped_times()))
        arrivals = np.minimum(np.arange(len(times)), self.reached.sum())
        ax.step(times, 1 - arrivals / len(self.times), where="post", color=COLOURS["exact"])
        ax.set(xlabel="time t", ylabel="fraction not yet arrived")
        ax.update_datalim([(0, 0)])  # or a curve that hardly falls would fill the plot
        ax.set_title(self._arrivals(), loc="right", fontsize="small")
        return ax

    def _stopped_times(self) -> Array:
        """min(T, t_max) for each path. If t_max was not stored, the last arrival stands in for it."""
        return np.minimum(self.times, self.t_max or self.times.max(where=self.reached, initial=0))

    def _restricted_mean(self) -> tuple[float, float]:
        """The mean of min(T, t_max), which is a lower bound on that of T, and its standard error."""
        times = self._stopped_times()
        error = times.std(ddof=1) / math.sqrt(len(times)) if len(times) > 1 else math.nan
        return float(times.mean()), float(error)

    def _arrivals(self) -> str:
        return f"{self.reached.sum():,} of {len(self.times):,} paths arrived"

    def __repr__(self) -> str:
        mean, error = self._restricted_mean()
        estimate = f"{mean:.4g} ± {error:.2g} (standard error)"
        if self.reached.all():
            return f"<Passages: {self._arrivals()}; mean time {estimate}>"
        return f"<Passages: only {self._arrivals()}, so the mean time is unknown; it is at least {estimate}>"
