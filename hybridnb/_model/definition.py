"""Read the arguments that define a model, and check them against each other."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from hybridnb._formulas.parsing import Draws, parse_formula, read_name
from hybridnb._formulas.symbols import STATE, Column, Components, Draw, Names, by_state, symbol, symbols_named
from hybridnb._formulas.tokens import plain
from hybridnb._model.equations import Noise, Switch, Transition, Transitions, shared_noise, shift
from hybridnb._model.events import Event, read_events
from hybridnb._validation import real, require_at_most, shown, suggestion, warn_user, whole

MAX_STATES = 1_000_000  # solvers hold several arrays with an entry for each state at each point
MAX_LISTED_STATES = 10_000  # each formula in a list is parsed and compiled
IDLE_N = (
    "A formula uses n, the discrete state, but this model has one state, so n is always 0. "
    "If n is your own, declare it: give it a value in params, or a drift."
)
_RESERVED = {
    "t": "time. Choose another name, such as tau",
    "eps": (
        "ε, which has its own argument. eps= also scales the noise and the switching rates, so for a "
        "parameter that should not, such as a ratio of time scales, choose another name: epsilon, say"
    ),
}

Entries = Mapping[Any, Any]  # a dict as the user gave it, before its keys and values are read
Values = Mapping[str, float]  # of the parameters, by name
Range = tuple[float, float]  # (low, high)
Walls = tuple[Range, ...]  # one for each variable


class UnknownNameError(KeyError, ValueError):
    """A name that a model or a result does not have. It is both a bad key and a bad argument."""

    __str__ = ValueError.__str__  # KeyError would put the message in quotes


def read_mapping(given: Any, what: str, example: str) -> Entries:
    """`given` as a dict. None is an empty one."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"{what} must be a dict such as {example}, but is {shown(given)}.")
    return given or {}


def by_name(given: Entries, known: Iterable[str], what: str) -> dict[str, Any]:
    """`given` with each key matched to one of the `known` names."""
    spellings = {plain(name): name for name in known}
    matched = {}
    for key, value in given.items():
        name = spellings.get(plain(str(key)))
        if name is None:
            advice = suggestion(str(key), spellings)
            raise UnknownNameError(f"{what} has the unknown name {shown(key)}. {advice}")
        if name in matched:
            raise ValueError(f"{what} gives {name!r} twice; keep one.")
        matched[name] = value
    return matched


def count_states(formula: sp.Expr, params: Values) -> int:
    """The number of states that `formula` gives at these parameter values."""
    value = formula.xreplace({symbol: sp.Float(params[symbol.name]) for symbol in formula.free_symbols})
    what = "The number of states" + ("" if formula.is_number else f", {formula},")
    states = whole(real(value, what), what)
    if states > MAX_STATES:
        raise ValueError(f"{what} is {states:,}, and the limit is {MAX_STATES:,}.")
    return states


def read_bounds(given: Any, variables: Names) -> Walls:
    """The walls of each variable, infinite where it has none."""
    walls = dict.fromkeys(variables, (-math.inf, math.inf))
    given = read_mapping(given, "bounds", "{'x': (0, None)}")
    for name, pair in by_name(given, variables, "bounds").items():
        if not is_sequence(pair) or len(pair) != 2:
            raise ValueError(
                f"The bounds of {name} must be (low, high), with None for no wall: {shown(pair)}."
            )
        walls[name] = read_ends(pair, f"the bounds of {name}")
    return tuple(walls.values())


def read_ends(pair: Any, what: str, *, finite: bool = False) -> Range:
    """The ends (low, high) of an interval. None is an infinite one."""
    low, high = (
        real(default if end is None else end, f"An end of {what}", finite=finite)
        for end, default in zip(pair, (-math.inf, math.inf), strict=True)
    )
    if low >= high:
        raise ValueError(f"The ends of {what} must have low < high, but are ({low:g}, {high:g}).")
    return low, high


def is_sequence(value: Any) -> bool:
    """Whether `value` is a list, or what people pass for one."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, list | tuple | range | sp.MatrixBase)


class Definition:
    """The names and the chain that all formulas of one model share."""

    def __init__(
        self, fields: dict[str, Any], rates: Any, params: Any, states: Any, events: Any = (), noise: Any = ()
    ) -> None:
        """`fields` holds the drift and the diffusion, or the birth and death rates."""
        self.fields = {key: read_mapping(value, key, "{'x': '1 - x'}") for key, value in fields.items()}
        self.rates = read_mapping(rates, "rates", "{(0, 1): 'beta', (1, 0): 'alpha'}")
        self.listed_events = read_events(() if events is None else events)
        self.sources = _read_sources(() if noise is None else noise)
        leading = next(iter(fields))
        variables = [read_name(key, "a variable") for key in self.fields[leading]]
        dying = [read_name(key, "a variable") for key in self.fields.get("death", ())]
        self.variables = (*variables, *(name for name in dying if plain(name) not in map(plain, variables)))
        if not self.variables:
            raise ValueError(f"{leading} is empty. Give at least one variable, as in {{'x': '1 - x'}}.")
        given = read_mapping(params, "params", "{'gamma': 1}")
        own = [*self.variables, *(read_name(key, "a parameter") for key in given)]
        reserved = _RESERVED | ({"omega": "the argument omega=. Choose another"} if "death" in fields else {})
        _check_distinct(own, reserved)
        self.symbols = symbols_named([*own, *reserved])
        if "n" not in map(plain, own):
            self.symbols["n"] = STATE
        self.unknowns = tuple(map(symbol, self.variables))
        self.reads_state = False
        self.params = {
            name: real(value, f"The parameter {name}")
            for name, value in zip(own[len(self.variables) :], given.values(), strict=True)
        }
        constants = symbols_named(self.params)
        self.states = self._infer_states() if states is None else parse_formula(states, constants, "states")
        if any(used.name not in self.params for used in self.states.free_symbols):
            raise ValueError(f"states may depend only on the parameters, but is {shown(states)}.")
        self.count = count_states(self.states, self.params)

    def field(self, what: str) -> Components:
        """One formula in n for each variable, zero where none was given."""
        return self._by_variable(self.fields[what], what)

    def noise(self) -> tuple[Noise, ...]:
        """The Wiener processes that variables may share."""
        sources = [shared_noise(self._by_variable(source, "noise"), self.count) for source in self.sources]
        return tuple(source for source in sources if source.coefficient != 0)

    def events(self) -> Transitions:
        """The user's events, in order."""
        return tuple(self._event(event, f"events[{i}]") for i, event in enumerate(self.listed_events))

    def warn_of_an_idle_n(self) -> None:
        """Call this when every formula has been read."""
        if self.reads_state and self.states == 1:
            warn_user(IDLE_N)

    def switches(self) -> Transitions:
        """The switches, gathered by their step in n."""
        rates: dict[int, sp.Expr] = {}
        listed: dict[int, Column] = {}
        for key, formula in self.rates.items():
            if isinstance(key, tuple):
                source, target = self._existing(key)
                rate = self._parse(formula, f"the rate {source}→{target}")
                listed.setdefault(target - source, [sp.S.Zero] * self.count)[source] = rate
            else:
                step = _read_step(key)
                if abs(step) >= self.count > 1 and self.states.is_number:
                    raise ValueError(f"The step {step:+d} always leaves a chain of {self.count} states.")
                rates[step] = self._in_n(formula, f"the rate of the step {step:+d}")
        self._check_meaning_of_n(rates.values())
        for step, options in listed.items():
            if step in rates:
                raise ValueError(f"rates gives the step {step:+d} and also a pair (from, to) with that step.")
            rates[step] = by_state(options)
        return tuple(shift(rates[step], STATE, step) for step in sorted(rates, reverse=True))

    def _check_meaning_of_n(self, step_rates: Iterable[sp.Expr]) -> None:
        """In {+1: 'N - n'} the state is meant, unless lists show that the chain has no need of a name."""
        own_n = self.symbols.get("n", STATE)
        if own_n != STATE and sp.Tuple(*step_rates).has(own_n) and not self._lengths():
            raise ValueError(
                "n is one of your own names, so it cannot also be the discrete state in the rate of a step. "
                "Rename your n, or give the rates as pairs (from, to)."
            )

    def _event(self, event: Event, what: str) -> Transition:
        rate = self._in_n(event.rate, f"the rate of {what}")
        if rate.is_negative:
            raise ValueError(f"The rate of {what} is negative: {shown(event.rate)}. It must be at least 0.")
        if "n" in map(str, event.effect) and "n" not in self.variables:
            raise ValueError(
                f"The effect of {what} sets n, but an event changes only variables. Switch the discrete "
                "state with rates=, or make n a variable, with the drift 0."
            )
        given = by_name(event.effect, self.variables, f"The effect of {what}")
        draws: list[Draw] = []
        effect = [
            (self.symbols[name], self._in_n(given[name], f"the effect of {what} on {name}", draws))
            for name in self.variables
            if name in given
        ]
        return Transition(rate, tuple(effect))

    def _by_variable(self, formulas: Entries, what: str) -> Components:
        given = by_name(formulas, self.variables, what)
        return tuple(self._in_n(given.get(name, 0), f"the {what} of {name}") for name in self.variables)

    def _parse(self, given: Any, what: str, draws: Draws = None) -> sp.Expr:
        formula = parse_formula(given, self.symbols, what, draws)
        self.reads_state |= formula.has(STATE)
        return formula

    def _in_n(self, given: Any, what: str, draws: Draws = None) -> sp.Expr:
        if not is_sequence(given):
            return self._parse(given, what, draws)
        if len(given) != self.count:
            raise ValueError(
                f"There are {len(given)} formulas for {what}, but the model has {self.count} states. "
                "Give one for each state, or a single formula in n."
            )
        self._check_listable()
        return by_state([self._parse(f, f"{what} in state {n}", draws) for n, f in enumerate(given)])

    def _check_listable(self) -> None:
        remedy = "Write formulas in n, with rates such as {+1: 'N - n', -1: 'n'}."
        require_at_most(self.count, MAX_LISTED_STATES, "states", "a chain that is listed one by one", remedy)

    def _existing(self, key: tuple[Any, ...]) -> Switch:
        source, target = _read_pair(key)
        highest = max(source, target)
        if highest >= self.count:
            raise ValueError(
                f"The rate {source}→{target} names state {highest}, which does not exist: "
                f"the states are 0 to {self.count - 1}."
            )
        self._check_listable()
        return source, target

    def _lengths(self) -> list[int]:
        """The length of each list of formulas by state."""
        effects = [event.effect for event in self.listed_events]
        groups = [*self.fields.values(), self.rates, *self.sources, *effects]
        entries = [entry for group in groups for entry in group.values()]
        entries += [event.rate for event in self.listed_events]
        return [len(entry) for entry in entries if is_sequence(entry)]

    def _infer_states(self) -> sp.Expr:
        lengths = self._lengths()
        named = {state for key in self.rates if isinstance(key, tuple) for state in _read_pair(key)}
        if 0 in lengths:
            raise ValueError(
                "A list of formulas is empty. Give one for each state, or a single formula in n."
            )
        steps = [_read_step(key) for key in self.rates if not isinstance(key, tuple)]
        if steps and not lengths:
            raise ValueError("Steps in n do not show how many states there are: add states=, as in 'N + 1'.")
        connected, highest = len(named), max(named, default=-1)
        if not lengths:
            for missing in sorted(set(range(connected)) - named):
                raise ValueError(
                    f"rates names state {highest} but never state {missing}. States count from 0: "
                    f"mend the jump to a state that does not exist, or pass states={highest + 1}."
                )
            return sp.Integer(connected or 1)
        listed = lengths[0]
        if 0 < connected == highest + 1 < listed:
            raise ValueError(
                f"There are {listed} formulas in a list, but the rates connect {connected} states. "
                f"Give one formula for each state, or pass states={listed} if the rest are isolated."
            )
        return sp.Integer(listed)


def _check_distinct(names: list[str], reserved: Mapping[str, str]) -> None:
    seen = set()
    for name in map(plain, names):
        if name in reserved:
            raise ValueError(f"The name {name!r} is reserved for {reserved[name]}.")
        if name in seen:
            raise ValueError(f"The name {name!r} is used twice among the variables and parameters.")
        seen.add(name)


def _read_sources(noise: Any) -> list[Entries]:
    """The argument `noise`. A dict that names one variable need not be in a list."""
    sources = [noise] if isinstance(noise, Mapping) and len(noise) == 1 else noise
    if not is_sequence(sources) or not all(isinstance(source, Mapping) for source in sources):
        raise TypeError(
            f"noise must be a list with a dict for each Wiener process, but is {shown(noise)}. Write "
            "[{'x': 1, 'y': 2}] for one that x and y share, and [{'x': 1}, {'y': 2}] for one each."
        )
    return list(sources)


def _read_pair(key: tuple[Any, ...]) -> Switch:
    if len(key) != 2:
        raise ValueError(f"A key of rates is a pair (from, to) or a step such as +1, not {shown(key)}.")
    source, target = (whole(state, f"A state in the rate {shown(key)}", least=0) for state in key)
    if source == target:
        raise ValueError(
            f"The rate {source}→{target} goes nowhere. Give only rates between different states."
        )
    return source, target


def _read_step(key: Any) -> int:
    if isinstance(key, str):
        raise TypeError(
            f"A key of rates is a pair (from, to) or a step such as +1, not the text {shown(key)}."
        )
    step = whole(key, "A key of rates that is not a pair (from, to)", least=None)
    if step == 0:
        raise ValueError("The step 0 in rates goes nowhere. Use steps such as +1 and -1.")
    return step


def chosen_variable(variable: Any, variables: Iterable[str], what: str) -> str:
    """The name that `variable` stands for, or the first if it is None."""
    return next(iter(variables if variable is None else by_name({variable: None}, variables, what)))
