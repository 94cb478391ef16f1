"""The most likely path between two points as ε → 0: a zero-energy solution of Hamilton's equations (5.4)."""

from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from hybridnb._accuracy import converged
from hybridnb._display import Result
from hybridnb._formulas.symbols import Names
from hybridnb._large_deviations.limit import weak_noise_limit
from hybridnb._large_deviations.matrix import check_model
from hybridnb._large_deviations.quasipotential import action_between, escape_momentum
from hybridnb._large_deviations.routes import Route, best_routes
from hybridnb._large_deviations.scaling import ScaledHamiltonian
from hybridnb._model.arguments import check_inside, read_point
from hybridnb._model.definition import UnknownNameError
from hybridnb._model.evaluation import point_in_words
from hybridnb._model.systems import HybridSystem
from hybridnb._validation import Array, real_array, require_at_most, shown, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["LeastActionPath", "least_action_path"]

_MOST_VARIABLES = 10
_TOLERANCE = 1e-3  # of the action
_SAFETY = 2  # at the first levels, an extrapolated action can err by a little more than it has moved
_LINE_POINTS = 201


@dataclass(frozen=True, eq=False, repr=False)
class LeastActionPath(Result):
    """A most likely path. `path["x"]` is the column of `x` for the variable of that name.

    Attributes
    ----------
    x, p : ndarray, shape (points, variables)
        Positions from start to end, and momenta with Λ(x, p) = 0. Where the path follows the
        mean-field flow, p is zero. There are no times: leaving a fixed point takes for ever.
    action : float
        ∫p·dx, as in (5.5). The path's probability falls as exp(−action/ε).
    converged : bool
        False if the search gave a warning.
    variables : tuple of str
        The names of the columns.
    """

    __module__ = "hybridnb"

    x: Array
    p: Array
    action: float
    converged: bool
    variables: Names

    def __getitem__(self, name: str) -> Array:
        if name not in self.variables:
            hint = suggestion(str(name), self.variables)
            raise UnknownNameError(f"There is no variable {shown(name)}. {hint}")
        return self.x[:, self.variables.index(name)]

    def __repr__(self) -> str:
        state = "" if self.converged else "; not converged"
        return f"<LeastActionPath in {', '.join(self.variables)}; action={self.action:.4g}{state}>"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the path in the plane of the first two variables, or p against x if there is only one.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from hybridnb.figures._style import COLOURS, axes_or_new

        ax = axes_or_new(ax)
        across, up = np.hstack([self.x, self.p]).T[:2]
        ax.plot(across, up, color=COLOURS["least_action"], linewidth=2.4, label="least-action path")
        ax.set(xlabel=self.variables[0], ylabel=(*self.variables, "momentum p")[1])
        return ax


def least_action_path(model: HybridSystem, start: Any, end: Any, *, guess: Any = None) -> LeastActionPath:
    """Return the path of least action from one point to another, given any length of time.

    In one variable the action is as accurate as `quasipotential`. In more, curves are relaxed to local
    minima, both directly and by way of the saddles, attractors and cycles nearby. The best is refined
    until its action is good to 0.1%. If that fails there is an `AccuracyWarning`, and the result's
    `converged` is False. Noise may act on only some of the variables.

    Parameters
    ----------
    model : HybridSystem
        With up to 10 variables. Formulas that hold `eps` are taken in the limit eps → 0.
    start, end : float, sequence, dict or FixedPoint
        The ends. An escape starts at a stable fixed point, and ends at a saddle or beyond.
    guess : array_like, shape (points, variables), optional
        Points on the way. The search then starts only from the curve through them.

    Returns
    -------
    LeastActionPath

    Raises
    ------
    ValueError
        If no route has a finite action, as when the end is outside the region that the flows lead to.
    """
    model = weak_noise_limit(model, "least_action_path")
    size = model._dimension
    require_at_most(size, _MOST_VARIABLES, "variables", "least_action_path", "Use rare_escape.")
    first, last = _read_end(model, start, "start"), _read_end(model, end, "end")
    corners = np.vstack([first, _read_guess(model, guess), last])
    check_model(model, np.linspace(first, last, 9), "least_action_path")
    if (first == last).all():
        return LeastActionPath(corners[[0, -1]], np.zeros((2, size)), 0.0, True, model.variables)
    with np.errstate(all="ignore"):  # the search strays where formulas overflow, and turns back there
        return _along_line(model, first, last) if size == 1 else _through_space(model, corners)


def _along_line(model: HybridSystem, first: Array, last: Array) -> LeastActionPath:
    """The only route in one variable."""
    (action,) = action_between(model, np.append(first, last), uphill=True)
    if action == np.inf:
        raise ValueError(
            f"The end ({point_in_words(model, last)}) cannot be reached from the start "
            f"({point_in_words(model, first)}): the action is infinite. Without noise, a path can move "
            "only along mixtures of the drifts. Choose an end they lead to."
        )
    x = np.linspace(first, last, _LINE_POINTS)
    p = escape_momentum(model, x)
    return LeastActionPath(x, np.where(p * (last - first) > 0, p, 0), float(action), True, model.variables)


def _through_space(model: HybridSystem, corners: Array) -> LeastActionPath:
    routes = best_routes(ScaledHamiltonian(model, corners), corners)
    if (first := next(routes, None)) is None:
        start, end = (point_in_words(model, point) for point in corners[[0, -1]])
        raise ValueError(
            f"No route of finite action was found from {start} to {end}: each that was tried needs a push "
            "in a direction that has no noise, or leaves the region where the formulas hold. Either the "
            "end cannot be reached, or the way there must be given as guess=."
        )
    errors = [np.inf]

    def error(coarse: Route, fine: Route) -> float:
        errors.append(_SAFETY * abs(fine.action - coarse.action) / fine.scale if fine.settled else np.inf)
        return errors[-1]

    route = converged(
        chain([first], routes),
        error,
        _TOLERANCE,
        what="least_action_path",
        advice="The path cannot slide along a jump in the drift, or turn more than a few hundred times round "
        "a focus or a cycle. Smooth the jump, give a route as guess=, or split the path on its way.",
    )
    return LeastActionPath(route.x, route.p, route.action, bool(errors[-1] <= _TOLERANCE), model.variables)


def _read_end(model: HybridSystem, given: Any, what: str) -> Array:
    point = read_point(model.variables, given, what)
    check_inside(model, point, what)
    return point


def _read_guess(model: HybridSystem, guess: Any) -> Array:
    if guess is None:
        return np.empty((0, model._dimension))
    points = real_array(guess, "guess")
    points = np.atleast_2d(read_point(model.variables, points, "guess", rows=len(np.atleast_1d(points))))
    check_inside(model, points, "guess")
    return points
