"""Formulas that are computed in steps, and derivatives that stay within what a formula may hold.

SymPy writes out a shared subexpression wherever it is used. The averaged drift of a six-state
chain takes a thousand operations, but millions of terms when it is written out in that way.
"""

import itertools
from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from itertools import zip_longest
from typing import Any

import sympy as sp

from hybridnb._formulas.nodes import Removable
from hybridnb._formulas.symbols import ByState, Column, Components, Expressions, Substitution

_LONGEST_PLAIN = 400  # nodes in a formula that is still written out
_GUARD_DIGITS = 15  # cover the rounding of all the steps in SymPy's evalf
_MOST_SHOWN = 100  # steps in a program that is typeset in full

Definition = tuple[sp.Symbol, sp.Expr]  # a name and its value


def derivative(formula: sp.Expr, seeds: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """Forward-mode differentiation: Σ seeds[s]·∂formula/∂s.

    Kinks and steps are differentiated piece by piece, with no δ functions.
    """
    match formula:
        case sp.Atom() | sp.floor():
            return seeds.get(formula, sp.S.Zero)
        case sp.Piecewise(args=branches):
            return sp.Piecewise(*((derivative(value, seeds), condition) for value, condition in branches))
        case StraightLineProgram(inputs=inputs):
            return _program_derivative(formula, tuple(derivative(given, seeds) for given in inputs))
        case ByState(args=[state, *options]):
            return ByState(state, *(derivative(option, seeds) for option in options))
        case Removable(args=[everywhere, _]):
            return derivative(everywhere, seeds)
        case Removable(args=[near, typed, *offsets]):
            return Removable(derivative(near, seeds), derivative(typed, seeds), *offsets)
    slopes = [derivative(part, seeds) for part in formula.args]
    if formula.is_Add or all(slope == 0 for slope in slopes):
        return sp.Add(*slopes)
    return _chain_rule(formula, slopes)


def _chain_rule(formula: sp.Expr, slopes: Expressions) -> sp.Expr:
    """The derivative of one operation, given that of each argument."""
    parts, slope = formula.args, slopes[0]
    match formula:
        case sp.Mul():
            return sp.Add(*(sp.Mul(*parts[:i], s, *parts[i + 1 :]) for i, s in enumerate(slopes) if s != 0))
        case sp.Pow(args=[base, exponent]):
            _, exponent_slope = slopes
            by_base = exponent * base ** (exponent - 1) * slope
            return by_base + formula * sp.log(base) * exponent_slope if exponent_slope != 0 else by_base
        case sp.Abs(args=[inner]):
            return sp.Piecewise((slope, inner >= 0), (-slope, True))
        case sp.Max() | sp.Min():
            beats = sp.Ge if isinstance(formula, sp.Max) else sp.Le
            wins = [sp.And(*(beats(part, rival) for rival in parts[i + 1 :])) for i, part in enumerate(parts)]
            return sp.Piecewise(*zip(slopes, wins, strict=True))
    return sp.Add(*(formula.fdiff(i) * s for i, s in enumerate(slopes, 1) if s != 0))


class _Slot(sp.Symbol):
    """The name of a step. It never equals a user's symbol, whatever that is called."""

    def _pythoncode(self, printer: Any) -> str:
        return self.name

    _lambdacode = _mpmathcode = _numpycode = _pythoncode


@cache
def slot(index: int) -> _Slot:
    """The name of an input or a step, by its place in a program."""
    return _Slot(f"s{index}")


class _Program(sp.Atom):
    """Steps in terms of slots: first one for each input, then one for each step."""

    steps: tuple[sp.Expr, ...]
    results: tuple[int, ...]  # the steps that formulas take

    def __new__(cls, steps: tuple[sp.Expr, ...], results: tuple[int, ...]) -> "_Program":
        program = super().__new__(cls)
        program.steps, program.results = steps, results
        return program

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.steps, self.results

    def _hashable_content(self) -> tuple[Any, ...]:
        return *self.steps, *self.results

    def sort_key(self, order: Any = None) -> tuple[Any, ...]:  # SymPy's own prints all the steps
        return self.class_key(), (1, (str(len(self.steps)),)), sp.S.One.sort_key(), sp.S.One

    def _sympystr(self, printer: Any) -> str:
        return f"[{', '.join(map(printer._print, self.steps))}]"


class StraightLineProgram(sp.Expr):
    """Its arguments (program, k, *inputs) mean step k of a program on `inputs`. `doit()` writes it out."""

    is_commutative = True
    is_extended_real = True
    _taken = "[-1]"

    @property
    def inputs(self) -> Expressions:
        """The formulas that the steps start from."""
        return self.args[2:]

    @property
    def definitions(self) -> list[Definition]:
        """Each slot with its value: the inputs, then the steps. The last is the result."""
        program, last, *inputs = self.args
        steps = program.steps[: last + 1]
        return [(slot(i), value) for i, value in enumerate((*inputs, *steps))]

    @property
    def is_number(self) -> bool:
        return all(given.is_number for given in self.inputs)

    def doit(self, **hints: Any) -> sp.Expr:
        return _written_out(self.definitions)

    def _eval_derivative(self, variable: sp.Symbol) -> sp.Expr:
        return derivative(self, {variable: sp.S.One})

    def _eval_evalf(self, precision: int) -> sp.Expr | None:
        if not self.is_number:
            return None
        digits = precision // 3 + _GUARD_DIGITS
        inputs = [given.evalf(digits) for given in self.inputs]
        return StraightLineProgram(*self.args[:2], *inputs).doit()

    def _pythoncode(self, printer: Any) -> str:
        count = len(self.inputs)
        slots = ", ".join(name.name for name, _ in self.definitions[:count])
        steps = ", ".join(f"{name.name} := {printer._print(step)}" for name, step in self.definitions[count:])
        return f"(lambda {slots}: [{steps}]{self._taken})({', '.join(map(printer._print, self.inputs))})"

    _lambdacode = _mpmathcode = _numpycode = _pythoncode

    def _latex(self, printer: Any) -> str:
        if (count := len(self.definitions)) > _MOST_SHOWN:
            names = ", ".join(sorted(map(printer._print, self.free_symbols)))
            return rf"\left[\text{{{count:,} steps of arithmetic in }} {names}\right]"
        earlier, (result,) = sp.cse(self.doit(), map(slot, itertools.count(1)), order="none")
        rows = [f"{printer._print(name)} = {printer._print(value)}" for name, value in earlier]
        table = r"\begin{array}{l}" + r" \\ ".join(rows) + r"\end{array}"
        return rf"\left[{printer._print(result)} \quad\text{{where}}\quad {table}\right]"


class _Run(StraightLineProgram):
    """In generated code, the list of all the steps."""

    _taken = ""


class Steps:
    """Names the intermediate results of one derivation."""

    def __init__(self) -> None:
        self._values: Substitution = {}
        self._names: dict[sp.Expr, sp.Symbol] = {}
        self._inputs: set[sp.Symbol] = set()

    def given(self, formula: sp.Expr) -> sp.Expr:
        """A name for a formula in the model's symbols."""
        if formula.is_Number:
            return formula
        name = self._define(formula)
        self._inputs.add(name)
        return name

    def name(self, step: sp.Expr) -> sp.Expr:
        """A name for a formula in earlier names."""
        return step if step.is_Atom else self._define(step)

    def normalised(self, weights: Column) -> tuple[sp.Expr, Column]:
        """A name for one over their sum, and for each weight's share of it."""
        factor = self.name(1 / sp.Add(*weights))
        return factor, [self.name(weight * factor) for weight in weights]

    def formulas(self, results: Expressions) -> Expressions:
        """`results` in the model's symbols. Short ones are written out; the others share one program."""
        names = [self.name(result) for result in results]
        sizes: dict[sp.Symbol, int] = {}
        for name, value in self._needed(names):
            sizes[name] = sum(sizes.get(node, 1) for node in sp.preorder_traversal(value))
        long = [name for name in names if sizes.get(name, 0) > _LONGEST_PLAIN and name not in self._inputs]
        programs = self._programs(long)
        return [
            programs[name] if name in long else _written_out([*self._needed([name]), (slot(-1), name)])
            for name in names
        ]

    def _programs(self, names: Sequence[sp.Symbol]) -> Substitution:
        """A formula for each of `names`, as a result of one shared program."""
        definitions = dict(self._needed(names))
        renamed = {name: slot(i) for i, name in enumerate(definitions)}
        inputs = [value for name, value in definitions.items() if name in self._inputs]
        step_names = [name for name in definitions if name not in self._inputs]
        steps = tuple(definitions[name].xreplace(renamed) for name in step_names)
        positions = {name: step_names.index(name) for name in names}
        program = _Program(steps, tuple(sorted(positions.values())))
        return {name: StraightLineProgram(program, sp.Integer(k), *inputs) for name, k in positions.items()}

    def _needed(self, names: Expressions) -> list[Definition]:
        """The definitions that `names` rest on, with the inputs first."""
        needed = set(names)
        for name, value in reversed(self._values.items()):
            if name in needed and name not in self._inputs:
                needed |= value.free_symbols
        definitions = [(name, value) for name, value in self._values.items() if name in needed]
        return sorted(definitions, key=lambda definition: definition[0] not in self._inputs)

    def _define(self, value: sp.Expr) -> sp.Symbol:
        name = self._names.setdefault(value, slot(len(self._values)))
        self._values[name] = value
        return name


def shared_runs(formulas: Sequence[sp.Basic]) -> tuple[list[Definition], list[sp.Basic]]:
    """The `cse` argument of lambdify, so that a program runs once however many results are taken."""
    runs: dict[sp.Expr, sp.Symbol] = {}
    results = {}
    for formula in formulas:
        for result in formula.atoms(StraightLineProgram):
            program, step, *inputs = result.args
            whole_run = _Run(program, sp.Integer(len(program.steps) - 1), *inputs)
            name = runs.setdefault(whole_run, _Slot(f"run{len(runs)}"))
            results[result] = _Slot(f"{name}[{step}]")
    return [(name, run) for run, name in runs.items()], [formula.xreplace(results) for formula in formulas]


def _written_out(definitions: Sequence[Definition]) -> sp.Expr:
    values: Substitution = {}
    for name, value in definitions:
        values[name] = value.xreplace(values)
    return values[name]


@lru_cache(maxsize=64)
def _program_derivative(formula: StraightLineProgram, input_slopes: Components) -> sp.Expr:
    """Forward mode, step by step: each step of the program is followed by its derivative."""
    steps = Steps()
    renamed: Substitution = {}
    seeds: Substitution = {}
    for (name, value), input_slope in zip_longest(formula.definitions, input_slopes):
        if input_slope is None:
            value = value.xreplace(renamed)
            new_name, slope = steps.name(value), steps.name(derivative(value, seeds))
        else:
            new_name, slope = steps.given(value), steps.given(input_slope)
        renamed[name] = new_name
        if slope != 0:
            seeds[new_name] = slope
    return steps.formulas([slope])[0]
