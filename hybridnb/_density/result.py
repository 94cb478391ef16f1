"""A density on a grid, as the solvers return it."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hybridnb._display import Result, cut_spike, spike_cutoff
from hybridnb._model.definition import chosen_variable
from hybridnb._validation import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 8  # shades of one colour that the eye can tell apart


@dataclass(frozen=True, eq=False, repr=False)
class Density(Result):
    """The joint density pₙ(x) of the discrete state and the continuous variables, on a grid.

    Attributes
    ----------
    p : ndarray
        The average of pₙ over each cell, with shape (states, *cells), or (times, states, *cells)
        if there are times. Multiply by `cell_volume` for probabilities.
    centres : dict
        The centres of the cells along each variable.
    t : ndarray or None
        The times, if `p` has an axis for them.
    """

    __module__ = "hybridnb"

    p: Array
    centres: dict[str, Array]
    t: Array | None = None

    @property
    def cell_volume(self) -> float:
        """The width of a cell, or its area if there are two variables."""
        return math.prod(map(_spacing, self.centres.values()))

    def marginal(self, variable: str | None = None) -> Array:
        """Return the density of one variable, whatever the state and the other variable.

        Parameters
        ----------
        variable : str, optional
            By default the first.

        Returns
        -------
        ndarray
            With shape (cells,), or (times, cells) if there are times.
        """
        name, first_axis = self._name(variable), -len(self.centres)
        others = [axis for axis, other in enumerate(self.centres, first_axis) if other != name]
        summed = self.p.sum(axis=(first_axis - 1, *others))  # the states' axis is just before the cells'
        return summed * (self.cell_volume / _spacing(self.centres[name]))

    def plot(self, ax: "Axes | None" = None, variable: str | None = None) -> "Axes":
        """Draw the density, summed over the states.

        One variable gives a curve for each time (eight at most). Two give a map at the last time.
        A spike that would hide the rest is cut off, and the plot says so.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default those of a new figure.
        variable : str, optional
            Draws the marginal density of this variable.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from matplotlib import colormaps

        from hybridnb.figures._style import COLOURS, axes_or_new

        name, ax = self._name(variable), axes_or_new(ax)
        if len(self.centres) == 2 and variable is None:
            heights = self._last.sum(axis=0).T
            cutoff = spike_cutoff(heights)
            image = ax.pcolormesh(*self.centres.values(), heights, vmax=cutoff, rasterized=True)
            ax.figure.colorbar(image, ax=ax, label="density", extend="max" if cutoff else "neither")
            ax.set(xlabel=name, ylabel=list(self.centres)[1])
            return ax
        x, curves = self.centres[name], self.marginal(name)
        if self.t is None or len(self.t) == 1:
            ax.plot(x, curves.ravel(), color=COLOURS["density"])
        else:
            drawn = np.unique(np.linspace(0, self.t.size - 1, _MOST_CURVES).round()).astype(int)
            for index, shade in zip(drawn, np.linspace(0.4, 1, len(drawn)), strict=True):
                ax.plot(x, curves[index], color=colormaps["Oranges"](shade), label=f"t = {self.t[index]:.3g}")
            ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
            curves = curves[drawn]
        cut_spike(ax, curves)
        ax.set(xlabel=name, ylabel="density")
        return ax

    @property
    def _last(self) -> Array:
        """The density at the last time, with shape (states, *cells)."""
        return self.p if self.t is None else self.p[-1]

    def _name(self, variable: str | None) -> str:
        return chosen_variable(variable, self.centres, "variable")

    def __repr__(self) -> str:
        times = "" if self.t is None else f"; times={len(self.t)}"
        states, *counts = self._last.shape
        cells = "×".join(map(str, counts))
        return f"<Density in {', '.join(self.centres)}{times}; states={states}; cells={cells}>"


def _spacing(centres: Array) -> float:
    return float(np.diff(centres).mean())
