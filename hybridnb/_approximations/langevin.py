"""The semi-classical limit: the Langevin pair (4.20)–(4.21), and its two extensions to more states."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import sympy as sp

from hybridnb._approximations.birth_death import (
    MAX_DEGREE,
    MAX_SUMMED_STATES,
    BirthDeathChain,
    as_birth_death,
    binomial_mean,
    weighted,
)
from hybridnb._approximations.shared_noise import with_fixed_directions
from hybridnb._formulas.symbols import EPS, Expressions, each_state, symbol
from hybridnb._model.equations import Equations, Noise, derived_once
from hybridnb._model.systems import HybridSystem, Origin, require_hybrid
from hybridnb._validation import Array, ArrayFunction, choice, require_at_most

# Each state adds a variable and each pair a noise source, and the time to compile grows with both.
MAX_SIMPLEX_STATES = 128
MAX_SIMPLEX_PAIRS = 512
_Z = symbol("z")


def langevin(model: HybridSystem, family: str = "simplex") -> HybridSystem:
    """Return the Langevin equations (4.20)–(4.21), in which continuous weights replace the chain.

    The weights are never clipped, and do leave [0, 1]. Where a solver's `x0` leaves them out,
    they follow from its `n0`.

    Parameters
    ----------
    model : HybridSystem
        Its names must not clash with those of the weights.
    family : {"simplex", "spin"}
        "simplex" takes any chain of up to 128 states. It adds the weights z0, z1, … of all states
        but the last, with a noise source for each pair of connected states. "spin" is the paper's
        family, for a birth–death chain on 0, …, N. It adds one variable z, and state n has the
        weight C(N, n)·z^(N−n)·(1 − z)ⁿ. With two states both give (4.20), and z is the weight of state 0.

    Returns
    -------
    HybridSystem
        With one state. It follows `with_params`.

    Examples
    --------
    >>> langevin(HybridSystem({"x": ["1 - x", "-x"]}, {(0, 1): 3, (1, 0): 2})).drift().T
    Matrix([[-x + z, (2 - 5*z)/eps]])
    """
    model, family = require_hybrid(model, "langevin"), choice(family, "family", ["simplex", "spin"])
    own = with_fixed_directions(model._equations, model.states)
    start: ArrayFunction | None
    if model.states == 1:
        equations, start = _simplex(own, 1), None
    elif family == "simplex":
        equations, start = _simplex(own, model.states), _all_but_last
    elif chain := as_birth_death(model):
        equations, start = _spin(own, chain), _shut_fraction
    else:
        raise ValueError(
            "The spin family needs a birth–death chain, which steps only from n to n ± 1. "
            "Use family='simplex', which takes any chain."
        )
    for added in equations.variables[model._dimension :]:
        if added.name in model.symbols:
            raise ValueError(
                f"langevin adds a variable named {added.name!r}, and the model already uses that name. "
                "Rename the model's own."
            )
    origin = Origin(model, partial(langevin, family=family), start)
    return HybridSystem._from_equations(equations, model._values, model._walls, origin)


def _all_but_last(weights: Array) -> Array:
    return weights[:-1]


def _shut_fraction(weights: Array) -> Array:
    return weights @ np.linspace(1, 0, len(weights))


@derived_once
def _simplex(equations: Equations, states: int) -> Equations:
    """The chemical Langevin equation of the weights: a flux J adds J/ε to their drift and variance."""
    remedy = "For a birth–death chain use family='spin', which adds one variable; or use qss."
    require_at_most(states, MAX_SIMPLEX_STATES, "states", "the simplex family", remedy)
    rates = equations.switching_rates(states)
    pairs = sorted({(min(pair), max(pair)) for pair in rates})
    reason = "Each pair of connected states adds a noise source."
    require_at_most(len(pairs), MAX_SIMPLEX_PAIRS, "pairs", "the simplex family", reason)
    added = [_Z] if states == 2 else [symbol(f"z{n}") for n in range(states - 1)]
    weights = [*added, 1 - sp.Add(*added)]
    gains: list[list[sp.Expr]] = [[] for _ in weights]
    noise = []
    for m, n in pairs:
        forth, back = rates.get((m, n), 0) * weights[m], rates.get((n, m), 0) * weights[n]
        gains[m].append(back - forth)
        gains[n].append(forth - back)
        direction = tuple(sp.Integer((k == m) - (k == n)) for k in range(len(added)))
        noise.append(Noise((forth + back) / EPS**2 / 2, direction))
    drift = [sp.Add(*terms) / EPS for terms in gains[:-1]]
    return _joined(equations, lambda f: weighted(each_state(f, states), weights), added, drift, noise)


@derived_once
def _spin(equations: Equations, chain: BirthDeathChain) -> Equations:
    """The same for the one weight z, with every formula averaged over n ~ Binomial(N, 1 − z)."""

    def mean(formula: sp.Expr) -> sp.Expr:
        if (result := binomial_mean(formula, chain, _Z, 1 - _Z)) is None:
            raise ValueError(
                f"The limit of the spin family is {MAX_SUMMED_STATES} states, and this model has "
                f"{chain.states:,}. There is no limit if all formulas are polynomials in n, of degree "
                f"{MAX_DEGREE} at most, and the rates vanish at the ends, as in {{+1: 'N - n', -1: 'n'}}."
            )
        return result

    # The action holds N·φ·dz/dt, so a step in n moves z by 1/N.
    up, down = (
        sp.Add(*(term / chain.last for term in sp.Add.make_args(mean(rate))))
        for rate in (chain.up, chain.down)
    )
    noise = Noise((up + down) / EPS**2 / (2 * chain.last), (sp.S.One,))
    return _joined(equations, mean, [_Z], [(down - up) / EPS], [noise])


def _joined(
    equations: Equations,
    mean: Callable[[sp.Expr], sp.Expr],
    added: Sequence[sp.Symbol],
    drift: Expressions,
    noise: Sequence[Noise],
) -> Equations:
    """The model's own equations averaged by `mean`, (4.20a) and (4.21a), then those of the weights."""
    before, after = (sp.S.Zero,) * len(equations.variables), (sp.S.Zero,) * len(added)
    return Equations(
        variables=(*equations.variables, *added),
        drift=(*map(mean, equations.drift), *drift),
        noise=(
            *(Noise(mean(coefficient), direction + after) for coefficient, direction in equations.noise),
            *(Noise(coefficient, before + direction) for coefficient, direction in noise),
        ),
    )
