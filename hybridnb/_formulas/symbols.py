"""The symbols that all models share, and formulas that differ from state to state."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache

import sympy as sp

from hybridnb._formulas.nodes import Removable

Expressions = Sequence[sp.Expr]
Substitution = dict[sp.Symbol, sp.Expr]  # a formula for each of some symbols
Column = list[sp.Expr]  # a formula for each state
Components = tuple[sp.Expr, ...]  # a formula for each variable
Names = tuple[str, ...]
Symbols = tuple[sp.Symbol, ...]  # hashable, so that a derivation can be cached


def symbol(name: str) -> sp.Symbol:
    """The symbol that stands for a variable or a parameter in every model."""
    return _USERS_N if name == "n" else sp.Symbol(name, real=True)


def symbols_named(names: Iterable[str]) -> dict[str, sp.Symbol]:
    """The symbol for each of `names`."""
    return {name: symbol(name) for name in names}


STATE = sp.Symbol("n", real=True)
_USERS_N = sp.Symbol("n", real=True, declared=True)  # a gate or a Hill exponent; the mark sets it apart
TIME, EPS, OMEGA = (symbol(name) for name in ("t", "eps", "omega"))
DISTRIBUTIONS = ("exponential", "normal", "uniform")


class Draw(sp.Symbol):
    """One random number in an event's effect. Its name is its distribution and its place, as in normal_2."""

    @property
    def distribution(self) -> str:
        """One of `DISTRIBUTIONS`, in its standard form."""
        return self.name.partition("_")[0]


class ByState(sp.Function):
    """ByState(n, f0, f1, ...) is fₙ. With it, every part of a model is one formula in n."""

    @classmethod
    def eval(cls, state: sp.Expr, *options: sp.Expr) -> sp.Expr | None:
        if len(set(options)) == 1:
            return options[0]
        return options[int(state)] if state.is_Integer else None

    @property
    def options(self) -> Expressions:
        """The formula in each state."""
        return self.args[1:]

    def _eval_derivative(self, variable: sp.Symbol) -> sp.Expr:
        return ByState(self.args[0], *(option.diff(variable) for option in self.options))

    def _eval_is_extended_real(self) -> bool:
        return True


def by_state(options: Expressions) -> sp.Expr:
    """One formula in n, from a formula for each state."""
    return ByState(STATE, *(in_state(option, state) for state, option in enumerate(options)))


def in_state(formula: sp.Expr, state: int) -> sp.Expr:
    """A formula in n, in one state."""
    chosen = {choice: choice.options[state] for choice in formula.atoms(ByState)}
    return formula.xreplace(chosen).xreplace({STATE: sp.Integer(state)})


def each_state(formula: sp.Basic, states: int) -> Column:
    """A formula in n, in each state in turn."""
    return [in_state(formula, state) for state in range(states)]


def degree(formula: sp.Basic, variables: Sequence[sp.Symbol]) -> float:
    """The degree of a polynomial in `variables` as it is written, and infinity for any other formula."""
    return _degree(formula, tuple(variables))


@lru_cache(maxsize=2**14)
def _degree(formula: sp.Basic, variables: Symbols) -> float:
    if not formula.has(*variables):
        return 0
    match formula:
        case sp.Symbol():
            return 1
        case sp.Add(args=parts) | ByState(args=parts):
            return max(_degree(part, variables) for part in parts)
        case sp.Mul(args=factors):
            return sum(_degree(factor, variables) for factor in factors)
        case sp.Pow(args=[base, sp.Integer(p=exponent)]) if exponent > 0:
            return _degree(base, variables) * exponent
        case sp.Piecewise(args=branches) if not any(branch.cond.has(*variables) for branch in branches):
            return max(_degree(branch.expr, variables) for branch in branches)
        case Removable(args=[_, typed, *offsets]) if not sp.Tuple(*offsets).has(*variables):
            return _degree(typed, variables)
    return math.inf
