"""The two kinds of model: the hybrid system (2.1)–(2.2) and the master equation (2.7)."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from types import MappingProxyType
from typing import Any, Self

import sympy as sp

from hybridnb._formulas.nodes import in_sympy_terms
from hybridnb._formulas.symbols import (
    EPS,
    OMEGA,
    STATE,
    TIME,
    ByState,
    Expressions,
    Names,
    Symbols,
    in_state,
    symbol,
    symbols_named,
)
from hybridnb._model import display
from hybridnb._model.definition import Definition, Entries, Values, Walls, by_name, count_states, read_bounds
from hybridnb._model.equations import Equations, births_and_deaths, independent_noise
from hybridnb._model.events import Event
from hybridnb._validation import positive, real, shown, warn_user, whole


@dataclass(frozen=True)
class Origin:
    """How a model was derived from another, so that it can follow its parent's parameters.

    `derive` maps the parent to it. If that adds variables after the parent's own,
    `added_start` maps the probabilities of the parent's states to their starting values.
    Both must pickle.
    """

    parent: "Model"
    derive: Callable[[Any], "HybridSystem"]
    added_start: Callable[[Any], Any] | None = None


class Model:
    """Equations, with a value for each of their parameters."""

    _equations: Equations
    _values: dict[str, float]  # the parameters, with eps and omega
    _walls: Walls
    _states: int
    _origin: Origin | None
    _scales: Names = ("eps",)  # values that have an argument of their own

    def _assemble(
        self,
        equations: Equations,
        values: Values,
        walls: Walls = (),
        origin: Origin | None = None,
    ) -> Self:
        states = count_states(equations.states, values)
        lists = sp.Tuple(*equations.formulas, *equations.effects).atoms(ByState)
        for listed in {len(choice.options) for choice in lists} - {states}:
            raise ValueError(
                f"The model lists formulas for {listed} states, so it cannot have {states}. "
                "Write them as formulas in n."
            )
        unbounded = len(equations.variables) - len(walls)
        walls += ((-math.inf, math.inf),) * unbounded
        vars(self).update(
            _equations=equations, _values=dict(values), _walls=walls, _states=states, _origin=origin
        )
        return self

    @classmethod
    def _from_equations(cls, *parts: Any, **named_parts: Any) -> Self:
        """Build a model from its inner form; the arguments are those of `_assemble`."""
        return cls.__new__(cls)._assemble(*parts, **named_parts)

    @property
    def variables(self) -> Names:
        """The names of the continuous variables, in order."""
        return tuple(variable.name for variable in self._equations.variables)

    @property
    def _dimension(self) -> int:
        return len(self._equations.variables)

    @property
    def states(self) -> int:
        """The number of discrete states."""
        return self._states

    @property
    def params(self) -> Mapping[str, float]:
        """The parameters by name, read-only."""
        return MappingProxyType({k: v for k, v in self._values.items() if k not in self._scales})

    @property
    def eps(self) -> float:
        """The weak-noise parameter ε: switching is at rates/ε, and diffusion is εD."""
        return self._values["eps"]

    @property
    def symbols(self) -> dict[str, sp.Symbol]:
        """The SymPy symbol for each variable and parameter, and for n, t and eps."""
        own = symbols_named([*self.variables, *self._values])
        return own | {"n": own.get("n", STATE), "t": TIME}

    @property
    def rates(self) -> dict[tuple[int, int], sp.Expr]:
        """The rate of each transition (from, to) as a SymPy expression, before division by ε."""
        rates = self._equations.switching_rates(self.states)
        return {pair: in_sympy_terms(rate) for pair, rate in rates.items()}

    def with_params(self, /, **values: float) -> Self:
        """Return a copy with other parameter values. Its compiled kernels are reused.

        Parameters
        ----------
        **values : float
            New values by name. `eps` is allowed, and so is `omega` for a model with copy numbers.

        Returns
        -------
        model
            Of the same kind; this one is unchanged.
        """
        changed = by_name(values, self._values, "with_params")
        if self._origin is not None:
            derived: Any = self._origin.derive(self._origin.parent.with_params(**changed))
            return derived
        for name, value in changed.items():
            read = positive if name in self._scales else real
            changed[name] = read(value, f"The parameter {name}")
        return self._from_equations(self._equations, self._values | changed, self._walls)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A model cannot be changed. with_params(...) returns a copy with new values.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    @property
    def _numbers(self) -> dict[sp.Symbol, float]:
        """The value of each parameter's symbol."""
        return {symbol(name): value for name, value in self._values.items()}

    def _named(self, values: Sequence) -> dict:
        """One value for each variable, under its name."""
        return dict(zip(self.variables, values, strict=True))

    def _identity(self) -> tuple[Any, ...]:
        return self._equations, frozenset(self._values.items()), self._walls

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:g}" for name, value in self._values.items())
        events = 0 if self._equations.counted else len(self._equations.events)
        sizes = f"states={self.states}" + (f"; events={events}" if events else "")
        return f"<{type(self).__name__} in {', '.join(self.variables)}; {sizes}; {values}>"

    def _repr_latex_(self) -> str:
        return display.typeset(self._equations, self._values, self._walls, self.states)


class HybridSystem(Model):
    """A flow or diffusion that a Markov chain switches: dX = Fₙ dt + √(2εDₙ) dW, in Itô's sense.

    A formula is a string, a number or a SymPy expression in the variables, the parameters,
    `n`, `t` and `eps`. If you declare `n` as a variable or a parameter, it is yours and not the state.
    Models are immutable, can be pickled, and typeset themselves in Jupyter.

    Parameters
    ----------
    drift : dict
        Fₙ for each variable: a list with a formula for each state, or one formula in `n`.
    rates : dict, optional
        Switching rates, which are divided by `eps`. A key is a pair (from, to), or a step in `n`
        such as +1. Steps that would leave the chain are dropped.
    diffusion : dict, optional
        Dₙ, in the form of `drift`. A variable that is left out has no noise.
    noise : list of dict, optional
        Wiener processes that variables share. Each dict is one, and adds √ε·σ·dW to each variable
        that it names, with σ in the form of `drift`. So it adds ½σσᵀ to Dₙ.
    events : list of Event, optional
        Jumps of the variables. Only the samplers take a model that has them.
    params : dict, optional
        The value of each other name in the formulas.
    states : int or str, optional
        The number of states, or a formula for it in the parameters. Inferred where it can be.
    eps : float
        The weak-noise parameter ε.
    bounds : dict, optional
        Reflecting walls (low, high) by variable, with None for no wall.

    Examples
    --------
    >>> HybridSystem({"x": ["1 - x", "-x"]}, {(0, 1): 3, (1, 0): "2 + x"}, eps=0.1)
    <HybridSystem in x; states=2; eps=0.1>
    """

    __module__ = "hybridnb"

    def __init__(
        self,
        drift: Entries,
        rates: Entries | None = None,
        *,
        diffusion: Entries | None = None,
        noise: Sequence[Entries] | None = None,
        events: Sequence[Event] | None = None,
        params: Entries | None = None,
        states: Any = None,
        eps: float = 1.0,
        bounds: Entries | None = None,
    ) -> None:
        given = Definition({"drift": drift, "diffusion": diffusion}, rates, params, states, events, noise)
        equations = Equations(
            variables=given.unknowns,
            drift=given.field("drift"),
            noise=independent_noise(given.field("diffusion")) + given.noise(),
            transitions=given.switches() + given.events(),
            states=given.states,
        )
        values = given.params | {"eps": positive(eps, "eps")}
        self._assemble(equations, values, read_bounds(bounds, given.variables))
        given.warn_of_an_idle_n()

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The walls (low, high) of each variable, infinite where it has none."""
        return self._named(self._walls)

    def drift(self, state: int = 0) -> sp.Matrix:
        """Return the drift Fₙ in one state.

        Parameters
        ----------
        state : int
            The state n.

        Returns
        -------
        sympy.Matrix
            A column with an entry for each variable, in terms of `symbols`.
        """
        return self._in_state(self._equations.drift, state)

    def diffusion(self, state: int = 0) -> sp.Matrix:
        """Return the diffusion matrix Dₙ in one state, before it is multiplied by ε.

        Parameters
        ----------
        state : int
            The state n.

        Returns
        -------
        sympy.Matrix
            A row and a column for each variable, in terms of `symbols`.
        """
        return self._in_state(self._equations.diffusion, state)

    def _in_state(self, formulas: tuple[Any, ...], state: int) -> sp.Matrix:
        state = whole(state, "The state", least=0)
        if state >= self.states:
            raise ValueError(f"State {state} does not exist: the states are 0 to {self.states - 1}.")
        return sp.Matrix(formulas).applyfunc(lambda formula: in_sympy_terms(in_state(formula, state)))


class CopyNumberSystem(Model):
    """The master equation (2.7): whole copy numbers m, whose birth and death a Markov chain switches.

    Formulas and results are in terms of the concentration x = m/Ω. The count m steps up at rate
    Ω·birth and down at rate Ω·death, and never falls below zero.

    Parameters
    ----------
    birth, death : dict
        For each species, a list with a formula for each state, or one formula in `n`.
    rates, params, states, eps
        As for `HybridSystem`. Only the switching rates are divided by `eps`.
    omega : float
        The system size Ω.
    """

    __module__ = "hybridnb"
    _scales = ("eps", "omega")

    def __init__(
        self,
        birth: Entries,
        death: Entries,
        rates: Entries | None = None,
        *,
        omega: float,
        params: Entries | None = None,
        states: Any = None,
        eps: float = 1.0,
    ) -> None:
        given = Definition({"birth": birth, "death": death}, rates, params, states)
        variables = given.unknowns
        births, deaths = given.field("birth"), given.field("death")
        equations = Equations(
            variables=variables,
            drift=(sp.S.Zero,) * len(variables),
            transitions=given.switches() + births_and_deaths(variables, births, deaths),
            states=given.states,
            counted=True,
        )
        values = given.params | {"omega": positive(omega, "omega"), "eps": positive(eps, "eps")}
        self._assemble(equations, values, ((0.0, math.inf),) * len(given.variables))
        given.warn_of_an_idle_n()
        _warn_of_a_reaction(variables, births, deaths)

    @property
    def omega(self) -> float:
        """The system size Ω."""
        return self._values["omega"]

    def expand(self) -> HybridSystem:
        """Return the system-size expansion (2.8).

        Returns
        -------
        HybridSystem
            With drift birth − death and D = (birth + death)/(2Ωε), so that the copy-number noise
            does not depend on ε. It has no walls, and `omega` is one of its parameters.
        """
        rates = [step.rate / OMEGA for step in self._equations.events]
        pairs = list(zip(rates[::2], rates[1::2], strict=True))
        equations = replace(
            self._equations,
            drift=tuple(birth - death for birth, death in pairs),
            noise=independent_noise([(birth + death) / (2 * OMEGA * EPS) for birth, death in pairs]),
            transitions=self._equations.switches,
            counted=False,
        )
        origin = Origin(self, CopyNumberSystem.expand)
        return HybridSystem._from_equations(equations, self._values, origin=origin)


def _warn_of_a_reaction(species: Symbols, births: Expressions, deaths: Expressions) -> None:
    """A term that removes one species, in step with its own amount, and adds another is often A → B."""
    for (used, _, death), (made, birth, _) in permutations(zip(species, births, deaths, strict=True), 2):
        for term in sp.ordered(_terms(death) & _terms(birth)):
            if term.has(used):
                effect = {used.name: f"{used} - 1", made.name: f"{made} + 1"}
                warn_user(
                    f"{in_sympy_terms(term)} is both a death rate of {used} and a birth rate of {made}. "
                    "The two happen independently, at different times. If they are one reaction, use "
                    f"HybridSystem(..., events=[hb.Event(rate, {effect})]) on the copy numbers. "
                    "If they are independent, give each rate a parameter of its own."
                )
                return


def _terms(rate: sp.Expr) -> set[sp.Expr]:
    """The terms of a rate, in all states."""
    options = rate.options if isinstance(rate, ByState) else [rate]
    return {term for option in options for term in sp.Add.make_args(option)}


def require_one_variable(model: Model, method: str, remedy: str) -> None:
    if model._dimension > 1:
        raise ValueError(f"{method} needs one variable, and this model has {model._dimension}. {remedy}")


def require_hybrid(model: Any, method: str, *, steady: bool = False) -> HybridSystem:
    """Refuse what `method` cannot take. With `steady`, that includes formulas in t."""
    if isinstance(model, CopyNumberSystem):
        raise TypeError(
            f"{method} needs continuous variables. Pass model.expand(), the system-size expansion."
        )
    if not isinstance(model, HybridSystem):
        raise TypeError(f"{method} needs a HybridSystem, but was given {shown(model)}.")
    if model._equations.events:
        raise ValueError(
            f"{method} does not apply to a model with events. "
            "Sample it with simulate, sample_path, passage_times or rare_escape."
        )
    if steady and model._equations.uses(TIME):
        raise ValueError(f"{method} does not apply to a model whose formulas depend on the time t.")
    return model
