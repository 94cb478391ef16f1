"""A model's inner form: formulas alone, with no parameter values. It is hashable, and keys the caches."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import sympy as sp

from hybridnb._formulas.symbols import (
    OMEGA,
    STATE,
    ByState,
    Components,
    Draw,
    Expressions,
    Symbols,
    by_state,
    in_state,
)

# For a derivation from equations, which a sweep of parameters asks for again. No notebook has more models.
derived_once = lru_cache(maxsize=64)
Switch = tuple[int, int]  # (from, to)
Rates = Mapping[Switch, sp.Expr]


class Noise(NamedTuple):
    """One Wiener process. It adds direction·√(2ε·coefficient) dW to dX.

    So D = Σ coefficient·direction·directionᵀ over the sources, which can correlate the variables.
    """

    coefficient: sp.Expr
    direction: Components


class Transition(NamedTuple):
    """At `rate`, each symbol in `effect` takes its new value. All new values are computed from the old ones.

    A switch has the effect n → n + step, a birth or a death x → x ± 1/Ω, and an event its user's own.
    The rate of a switch is the paper's, and is divided by ε where it is used.
    """

    rate: sp.Expr
    effect: tuple[tuple[sp.Symbol, sp.Expr], ...]

    @property
    def step(self) -> int:
        """The change in n. A switch is dropped in the states where it would leave the chain."""
        return int(dict(self.effect).get(STATE, STATE) - STATE)

    @property
    def draws(self) -> dict[sp.Symbol, str]:
        """The random numbers in the effect, each with its distribution. Every firing draws them afresh."""
        found = sp.Tuple(*self.effect).atoms(Draw)
        return {draw: draw.distribution for draw in sorted(found, key=str)}


Transitions = tuple[Transition, ...]


def shift(rate: sp.Expr, name: sp.Symbol, change: sp.Expr | int) -> Transition:
    """The transition that adds `change` to n or to one variable."""
    return Transition(rate, ((name, name + change),))


def births_and_deaths(variables: Symbols, births: Components, deaths: Components) -> Transitions:
    """The steps of the master equation (2.7): for each species a birth, then a death."""
    return tuple(
        shift(OMEGA * rate, x, sign / OMEGA)
        for x, birth, death in zip(variables, births, deaths, strict=True)
        for sign, rate in ((+1, birth), (-1, death))
    )


@dataclass(frozen=True)
class Equations:
    """Equations (2.1) and (4.13), or the master equation (2.7) if the variables are `counted`."""

    variables: Symbols
    drift: Components
    noise: tuple[Noise, ...] = ()
    transitions: Transitions = ()
    states: sp.Expr = sp.S.One
    counted: bool = False  # each variable is a whole number of copies, divided by Ω

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "jumps" in stored:  # format 1 kept switches, births and deaths apart
            jumps, births, deaths = map(stored.pop, ("jumps", "birth", "death"))
            steps = births_and_deaths(stored["variables"], births, deaths) if births else ()
            stored |= {"transitions": jumps + steps, "counted": bool(births)}
        vars(self).update(stored)

    @property
    def switches(self) -> Transitions:
        """The transitions that change n."""
        return tuple(transition for transition in self.transitions if transition.step)

    @property
    def events(self) -> Transitions:
        """The transitions that change the variables."""
        return tuple(transition for transition in self.transitions if not transition.step)

    @property
    def effects(self) -> tuple[sp.Expr, ...]:
        """Every new value that an event gives. These alone may hold random numbers."""
        return tuple(value for event in self.events for _, value in event.effect)

    @property
    def formulas(self) -> tuple[sp.Expr, ...]:
        """The drifts, the noise and the rates."""
        noise = [part for source in self.noise for part in (source.coefficient, *source.direction)]
        return (*self.drift, *noise, *(transition.rate for transition in self.transitions))

    def by_variable(self, values: Iterable) -> dict:
        """One value for each variable, under its symbol."""
        return dict(zip(self.variables, values, strict=True))

    def uses(self, *symbols: sp.Symbol) -> bool:
        """Whether any formula or effect holds one of `symbols`."""
        return sp.Tuple(*self.formulas, *self.effects).has(*symbols)

    @property
    def diffusion(self) -> tuple[Components, ...]:
        """The rows of the matrix D."""
        size = range(len(self.variables))
        return tuple(
            tuple(sp.Add(*(c * v[i] * v[j] for c, v in self.noise if v[i] != 0 and v[j] != 0)) for j in size)
            for i in size
        )

    def switching_rates(self, states: int) -> Rates:
        """The rate of each switch (from, to) that is not plainly zero."""
        rates = {
            (state, state + switch.step): in_state(switch.rate, state)
            for state in range(states)
            for switch in self.switches
            if 0 <= state + switch.step < states
        }
        return {pair: rate for pair, rate in rates.items() if rate != 0}


def independent_noise(coefficients: Expressions) -> tuple[Noise, ...]:
    """A source of its own for each variable that has noise, as in (4.13)."""
    return tuple(
        Noise(coefficient, tuple(sp.Integer(i == j) for j in range(len(coefficients))))
        for i, coefficient in enumerate(coefficients)
        if not coefficient.is_zero
    )


def shared_noise(amplitudes: Expressions, states: int) -> Noise:
    """One Wiener process that adds √ε·σ dW, with an amplitude σ for each variable.

    The factor that all amplitudes share goes under the root. So ±√(kxy), the noise of a reaction,
    becomes the diffusion kxy/2, which counts as zero where a step has pushed it below zero.
    """
    if sp.Tuple(*amplitudes).has(ByState):
        sources = [shared_noise([in_state(sigma, n) for sigma in amplitudes], 1) for n in range(states)]
        coefficients, directions = zip(*sources, strict=True)
        return Noise(by_state(coefficients), tuple(map(by_state, zip(*directions, strict=True))))
    factors = [set(sp.Mul.make_args(sigma)) for sigma in amplitudes]
    present = [own for own, sigma in zip(factors, amplitudes, strict=True) if not sigma.is_zero]
    if not present:
        return Noise(sp.S.Zero, tuple(amplitudes))
    shared = set.intersection(*present)
    return Noise(sp.Mul(*shared) ** 2 / 2, tuple(sp.Mul(*(own - shared)) for own in factors))
