"""The ends of the grid: where the model has ends of its own, and whether mass is held back at the others."""

import numpy as np

from hybridnb._density.elements import FIRST_GAP
from hybridnb._density.mesh import Domain, marginal
from hybridnb._density.scheme import Scheme
from hybridnb._formulas.symbols import TIME
from hybridnb._model.evaluation import evaluate
from hybridnb._model.systems import HybridSystem
from hybridnb._search import require_diffusion, rounding_margin, scan, zeros
from hybridnb._validation import Array

_NOTICEABLE = 1e-3  # of the mass, as for the error of the solvers
_ON_A_WALL = 1e-5  # of the grid's length: an end that was typed to five digits still lies on its wall
_E_FOLDS = 3  # an exponential tail holds nearly all its mass within this many
_TINY = 1e-200  # keeps a quotient finite
_BESIDE = 1e-12  # of the grid's length: a step that clears the rounding of a zero at the origin
_OUTWARD = np.array([-1, 1])  # from the lower end, and from the upper


def natural_walls(model: HybridSystem, low: float, high: float) -> Domain:
    """The model's walls, moved in to where the diffusion turns negative if no drift leads on from there."""
    equations = model._equations
    if model._dimension > 1 or not equations.noise or equations.uses(TIME):
        return model._walls

    def noise(x: Array) -> Array:
        return evaluate(model, equations.diffusion[0], x[:, None]).max(axis=1)

    (walls,) = model._walls
    (negative,) = noise(np.array([low, high])).T < 0
    if not (negative.any() and len(found := zeros(noise, points := scan(low, high, 0.0)))):
        return model._walls
    require_diffusion(model, points)  # or the walls would meet
    places = found[[0, -1]]
    inside = places - _OUTWARD * np.maximum(rounding_margin(places), _BESIDE * (high - low))
    (at,), (beside,) = (evaluate(model, equations.drift, x[:, None]).T for x in (places, inside))
    closed = (_OUTWARD * at <= np.abs(beside - at)).all(axis=0)
    low, high = np.where(negative & closed, places.clip(*walls), walls)
    return [(low, high)]


class Ends:
    """Watches for mass at the ends of the grid that the model would have carried beyond them."""

    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme
        self.crowded: list[str] = []
        self.open = [
            (i, side)
            for i, (axis, walls) in enumerate(zip(scheme.axes, scheme.model._walls, strict=True))
            for side in (0, 1)
            if abs(axis.edges[-side] - walls[side]) > _ON_A_WALL * axis.widths.sum()
        ]

    def watch(self, p: Array, t: float = 0) -> None:
        """Note the ends beyond which a noticeable mass would lie."""
        for i, side in self.open.copy():
            axis = self.scheme.axes[i]
            masses = p.reshape(self.scheme.shape).swapaxes(0, i)
            at_end = masses[-side].sum() / axis.weights[-side]
            if at_end * axis.widths.sum() > _NOTICEABLE and self._beyond(masses, i, side, t) > _NOTICEABLE:
                self.open.remove((i, side))
                self.crowded.append(f"{self.scheme.model.variables[i]} = {axis.edges[-side]:g}")

    def _beyond(self, masses: Array, i: int, side: int, t: float) -> float:
        """The density at an end, times the distance that it would reach past it."""
        axis, outward = self.scheme.axes[i], _OUTWARD[side]
        near = max(axis.widths[-side], self.scheme.mesh.widths[i])
        spread = np.sqrt(np.cov(axis.nodes, aweights=np.abs(marginal(masses, 0)), ddof=0))
        face = list(self.scheme.faces(self.scheme.coefficients(t), i))[side]
        drift, noise = outward * face.drift[:2, 0], face.noise[:2, 0]
        # Each carries mass no further than to where, on a straight line, it would die out.
        gap = FIRST_GAP * axis.widths[-side]
        carried, shaken = (gap * at.clip(0) / (inside - at).clip(_TINY) for at, inside in (drift, noise))
        # Against a drift that leads back, noise spreads the density over a length D/|F|.
        shaken = np.minimum(shaken, noise[0] / (-drift[0]).clip(_TINY))
        reach = (_E_FOLDS * np.maximum(carried, shaken)).clip(None, max(spread, near))
        # The end's node alone may ripple, and its cell may hold a peak that stays clear of the end.
        at_node = masses[-side] / axis.weights[-side]
        in_cell = masses[np.abs(axis.nodes - axis.edges[-side]) < near].sum(axis=0) / near
        return min(np.vdot(at_node, reach), np.vdot(in_cell, reach))
