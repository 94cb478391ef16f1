"""A model's inner form: formulas alone, with no parameter values. It is hashable, and keys the caches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy as sp

from hybridnb._model.formulas import STATE


class ByState(sp.Function):
    """ByState(n, f0, f1, ...) is fₙ. With it, every part of a model is one formula in n."""

    @classmethod
    def eval(cls, state: sp.Expr, *options: sp.Expr) -> sp.Expr | None:
        if len(set(options)) == 1:
            return options[0]
        return options[int(state)] if state.is_Integer else None

    def _eval_derivative(self, variable: sp.Symbol) -> sp.Expr:
        return ByState(self.args[0], *(option.diff(variable) for option in self.args[1:]))

    def _eval_is_extended_real(self) -> bool:
        return True


def by_state(options: Sequence[sp.Expr]) -> sp.Expr:
    """One formula in n, from a formula for each state."""
    return ByState(STATE, *(in_state(option, state) for state, option in enumerate(options)))


def in_state(formula: sp.Expr, state: int) -> sp.Expr:
    """A formula in n, in one state."""
    chosen = {choice: choice.args[1 + state] for choice in formula.atoms(ByState)}
    return formula.xreplace(chosen).xreplace({STATE: sp.Integer(state)})


class Noise(NamedTuple):
    """One Wiener process. It adds direction·√(2ε·coefficient) dW to dX.

    So D = Σ coefficient·direction·directionᵀ over the sources, which can correlate the variables.
    """

    coefficient: sp.Expr
    direction: tuple[sp.Expr, ...]


class Jump(NamedTuple):
    """The transition n → n + step, at rate/ε. It is dropped where it would leave the chain."""

    step: int
    rate: sp.Expr


@dataclass(frozen=True)
class Equations:
    """Equations (2.1) and (4.13), or with `birth` and `death` the master equation (2.7)."""

    variables: tuple[sp.Symbol, ...]
    drift: tuple[sp.Expr, ...]
    noise: tuple[Noise, ...] = ()
    jumps: tuple[Jump, ...] = ()
    states: sp.Expr = sp.S.One
    birth: tuple[sp.Expr, ...] = ()
    death: tuple[sp.Expr, ...] = ()

    @property
    def formulas(self) -> tuple[sp.Expr, ...]:
        """Every formula that the dynamics use."""
        noise = [part for source in self.noise for part in (source.coefficient, *source.direction)]
        return (*self.drift, *noise, *(jump.rate for jump in self.jumps), *self.birth, *self.death)

    def uses(self, *symbols: sp.Symbol) -> bool:
        """Whether any formula holds one of `symbols`."""
        return any(formula.has(*symbols) for formula in self.formulas)

    @property
    def diffusion(self) -> tuple[tuple[sp.Expr, ...], ...]:
        """The rows of the matrix D."""
        size = range(len(self.variables))
        return tuple(
            tuple(sp.Add(*(c * v[i] * v[j] for c, v in self.noise if v[i] != 0 and v[j] != 0)) for j in size)
            for i in size
        )

    def transitions(self, states: int) -> dict[tuple[int, int], sp.Expr]:
        """The rate of each transition (from, to) that is not plainly zero."""
        rates = {
            (state, state + step): in_state(rate, state)
            for state in range(states)
            for step, rate in self.jumps
            if 0 <= state + step < states
        }
        return {pair: rate for pair, rate in rates.items() if rate != 0}


def independent_noise(coefficients: Sequence[sp.Expr]) -> tuple[Noise, ...]:
    """A source of its own for each variable that has noise, as in (4.13)."""
    return tuple(
        Noise(coefficient, tuple(sp.Integer(i == j) for j in range(len(coefficients))))
        for i, coefficient in enumerate(coefficients)
        if not coefficient.is_zero
    )
