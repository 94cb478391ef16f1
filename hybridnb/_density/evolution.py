"""The density in time."""

import math
from typing import Any

import numpy as np

from hybridnb._density import atoms
from hybridnb._density.layout import first_scheme, read_mesh
from hybridnb._density.refinement import TOLERANCE, Solution, refined
from hybridnb._density.result import Density
from hybridnb._density.scheme import Scheme
from hybridnb._density.start import Start
from hybridnb._density.stepping import Stepper
from hybridnb._formulas.symbols import TIME
from hybridnb._midpoints import midpoints
from hybridnb._model.arguments import read_times
from hybridnb._model.systems import HybridSystem, require_hybrid
from hybridnb._search import sudden_times
from hybridnb._validation import Array, require_memory

_FIRST_STEP_ERROR = 0.04  # of the tolerance, since errors add up over the steps
_LEAST_STEP_ERROR = 1e-4  # the estimate is of a method of lower order, so the true error is far smaller
_MOST_FIRST_ELEMENTS = 400  # a smooth density needs no more, and any other is refined
_INSTANTS = 16  # even times that, with one in each smooth stretch, stand for formulas in t
_BYTES = 48  # for each cell, state and time: two resolutions, and their difference


def solve_density(model: HybridSystem, x0: Any, times: Any, grid: Any, *, n0: Any = 0) -> Density:
    """Solve the Chapman–Kolmogorov equation (2.4), (4.14) for the density at given times.

    Mass is conserved, and the result is never negative. The ends of the grid let nothing through.
    The solver refines a mesh of its own, until the masses of the grid's cells change by less than
    0.003 in L1, or by less than 0.02 with two variables.

    Parameters
    ----------
    model : HybridSystem
        With one or two variables. Its formulas may depend on t.
    x0 : float, sequence, dict or callable
        A starting point, or a function that takes one array for each variable and returns the
        initial density. It need not be normalised.
    times : array_like
        Increasing times, from 0 on.
    grid : dict
        (low, high, cells) for each variable.
    n0 : int or sequence
        The starting state, or a probability for each state.

    Returns
    -------
    Density
        Its `p` holds cell averages, with shape (times, states, *cells).

    Warns
    -----
    AccuracyWarning
        If mass piles up at an end of the grid that is not a wall, or if refining runs out.

    Examples
    --------
    >>> from hybridnb.models import gene
    >>> solve_density(gene(eps=0.1), 0.5, [0.5, 1], {"x": (0, 1, 50)}).p.shape
    (2, 2, 50)
    """
    model = require_hybrid(model, "solve_density")
    # A function may put mass beyond where the noise dies out. A point there is refused.
    mesh = read_mesh(model, grid, "solve_density", trim=not callable(x0))
    times = read_times(times)
    size = len(times) * model.states * math.prod(mesh.shape)
    require_memory(_BYTES * size, "The density at these times", "Ask for fewer times or cells.")
    start = Start(model, x0, n0, mesh)
    instants, stops = np.zeros(1), times[-1:]
    if model._equations.uses(TIME):
        sudden = sudden_times(model, np.mean(mesh.domain, axis=1), times[-1])
        limits = np.union1d(sudden, np.linspace(0, times[-1], _INSTANTS))
        instants, stops = np.append(0, midpoints(limits)), np.append(sudden, stops)
    # Narrower elements need shorter steps too, so a fine grid starts with several cells in an element.
    cells = mesh.shape[0]
    cells_in_element = max(2, math.sqrt(cells) / 5, cells / _MOST_FIRST_ELEMENTS)
    scheme = first_scheme(model, mesh, cells_in_element, instants, np.append(start.point, mesh.domain))
    if not start.spread:
        scheme, start.weights = atoms.with_atoms(scheme, start.weights, instants, times)
    p = refined(_Evolution(start, times, stops).solve, scheme)
    return Density(p, model._named(mesh.centres), times)


class _Evolution:
    """One request, to be solved at several resolutions. Steps end at the `stops`."""

    def __init__(self, start: Start, times: Array, stops: Array) -> None:
        self.start, self.times, self.stops = start, times, stops
        self.step_error = _FIRST_STEP_ERROR * TOLERANCE[start.mesh.dimension]
        self.first_step = 0.0  # not yet known

    def solve(self, scheme: Scheme, wanted: slice) -> Solution:
        """The masses at the `wanted` times, at one resolution."""
        p = np.multiply.outer(self.start.on(scheme.axes), self.start.weights)
        stepper = Stepper(scheme, p.ravel(), self.stops, self.step_error, self.first_step)
        masses, roughness = [], scheme.roughness(0 * p)
        for time in self.times[wanted]:
            if time:
                p = stepper.at(time).reshape(scheme.shape)
                roughness = list(map(np.maximum, roughness, scheme.roughness(p)))
            masses.append(atoms.cell_masses(scheme, p) if time else self.start.cell_masses)
        self.first_step = stepper.first_step
        self.step_error = max(self.step_error / 4, _LEAST_STEP_ERROR)  # so that refining checks the steps too
        return Solution(
            np.array(masses), roughness, stepper.traffic, stepper.ends, stepper.fill, stepper.work
        )
