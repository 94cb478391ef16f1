"""Noise whose direction depends on the state, in a form that can be averaged over the states.

The mean of D = Σ c·vvᵀ is the same sum with the mean of each c, but only if no v holds n.
"""

from dataclasses import replace

import sympy as sp

from hybridnb._approximations.birth_death import MAX_SUMMED_STATES
from hybridnb._formulas.symbols import STATE, by_state, each_state
from hybridnb._model.equations import Equations, Noise, derived_once
from hybridnb._validation import require_at_most


@derived_once
def with_fixed_directions(equations: Equations, states: int) -> Equations:
    """The same equations, with all that depends on n moved into the coefficients of the noise."""
    noise = [fixed for source in equations.noise for fixed in _fixed(source, states)]
    return replace(equations, noise=tuple(noise))


def _fixed(source: Noise, states: int) -> list[Noise]:
    """A source for each direction that this one takes, which is silent in the other states."""
    vector = sp.Tuple(*source.direction)
    if not vector.has(STATE):
        return [source]
    what = "a noise whose direction turns with n"
    require_at_most(states, MAX_SUMMED_STATES, "states", what, "It takes a source for each state.")
    directions = each_state(vector, states)
    return [
        Noise(by_state([source.coefficient * int(own == direction) for own in directions]), direction.args)
        for direction in dict.fromkeys(directions)
        if any(direction)
    ]
