"""An ensemble as a cloud, where drawing each path would hide the picture."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, PowerNorm

from hybridnb._midpoints import midpoints
from hybridnb._sampling.results import Paths
from hybridnb._validation import real, shown
from hybridnb.figures._style import COLOURS, axes_or_new

_BINS = 80  # about three pixels each, in a figure of the usual height
_GAMMA = 0.7  # below 1, so that a thin stream of paths shows beside a dense one
_SHADES = LinearSegmentedColormap.from_list("population", ["white", COLOURS["exact"], "#00223A"])


def population(
    paths: Paths,
    ax: Axes | None = None,
    *,
    variable: str | None = None,
    limits: tuple[float, float] | None = None,
) -> Axes:
    """Draw the histogram of an ensemble at each of its times, as shades of one colour.

    Parameters
    ----------
    paths : Paths
        The result of `simulate`, at two or more times.
    ax : matplotlib.axes.Axes, optional
        Where to draw, by default in a new figure.
    variable : str, optional
        Which variable, by default the first.
    limits : (float, float), optional
        The range to show, by default that of the paths. Those outside it still count in the density.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(paths, Paths):
        raise TypeError(f"population draws the result of simulate, but was given {shown(paths)}.")
    if len(paths.t) < 2:
        raise ValueError("population needs paths at two or more times. For one time, use plt.hist.")
    name = paths._name(variable)
    values = paths[name]
    ends: Any = None if limits is None else [real(limit, "A limit") for limit in limits]
    edges = np.histogram_bin_edges(values, _BINS, ends)
    low, second, *_, high = edges
    counts = np.transpose([np.histogram(at_one_time, edges)[0] for at_one_time in values.T])
    density = counts / (len(values) * (second - low))
    # A start from one point is a spike, which must not set the scale.
    typical_peak = np.median(density.max(axis=0))
    norm = PowerNorm(_GAMMA, vmin=0, vmax=typical_peak or 1)
    ax = axes_or_new(ax)
    cloud = ax.pcolormesh(paths.t, midpoints(edges), density, norm=norm, cmap=_SHADES)
    ax.figure.colorbar(cloud, ax=ax, label="density of paths", extend="max", pad=0.02)
    ax.set(xlabel="time t", ylabel=name, xlim=paths.t[[0, -1]], ylim=(low, high))
    return ax
