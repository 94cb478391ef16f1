"""Formulas that are computed in steps, and derivatives that stay within what a formula may hold.

SymPy writes out a shared subexpression wherever it is used. The averaged drift of a six-state
chain takes a thousand operations, but millions of terms when it is written out in that way.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import sympy as sp

from hybridnb._model.equations import ByState

_LONGEST_PLAIN = 400  # nodes in a formula that is still written out
_MOST_ROWS = 12


def derivative(formula: sp.Expr, seeds: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """Σ seeds[s]·∂formula/∂s. Kinks and steps are differentiated piece by piece, with no δ functions."""
    if formula.is_Atom or isinstance(formula, sp.floor):
        return seeds.get(formula, sp.S.Zero)
    if isinstance(formula, sp.Piecewise):
        return sp.Piecewise(*((derivative(value, seeds), condition) for value, condition in formula.args))
    if isinstance(formula, Procedure):
        return formula.changed_by([derivative(given, seeds) for given in formula.inputs])
    parts = formula.args
    slopes = [derivative(part, seeds) for part in parts]
    if isinstance(formula, ByState):
        return ByState(parts[0], *slopes[1:])
    if formula.is_Add or all(slope == 0 for slope in slopes):
        return sp.Add(*slopes)
    if formula.is_Mul:
        return sp.Add(*(sp.Mul(*parts[:i], s, *parts[i + 1 :]) for i, s in enumerate(slopes) if s != 0))
    if formula.is_Pow:
        base, power = parts
        by_power = formula * sp.log(base) * slopes[1] if slopes[1] != 0 else 0
        return power * base ** (power - 1) * slopes[0] + by_power
    if isinstance(formula, sp.Abs):
        return sp.Piecewise((slopes[0], parts[0] >= 0), (-slopes[0], True))
    if isinstance(formula, sp.Max | sp.Min):
        wins = sp.Ge if isinstance(formula, sp.Max) else sp.Le
        conditions = [
            sp.And(*(wins(part, later) for later in parts[i + 1 :])) for i, part in enumerate(parts)
        ]
        return sp.Piecewise(*zip(slopes, conditions, strict=True))
    return formula.fdiff() * slopes[0]


class _Slot(sp.Symbol):
    """The name of a step. It never equals a user's symbol, whatever that is called."""

    def _pythoncode(self, printer: Any) -> str:
        return self.name

    _lambdacode = _mpmathcode = _numpycode = _pythoncode


def _slot(index: int) -> _Slot:
    return _Slot(f"s{index}")


class _Program(sp.Atom):
    """Steps in terms of slots: first one for each input, then one for each step. The last is the result."""

    steps: tuple[sp.Expr, ...]

    def __new__(cls, steps: tuple[sp.Expr, ...]) -> "_Program":
        program = super().__new__(cls)
        program.steps = steps
        return program

    def __getnewargs__(self) -> tuple[Any, ...]:
        return (self.steps,)

    def _hashable_content(self) -> tuple[sp.Expr, ...]:
        return self.steps

    def _sympystr(self, printer: Any) -> str:
        return f"[{', '.join(map(printer._print, self.steps))}]"


class Procedure(sp.Expr):
    """Procedure(program, *inputs): arithmetic in steps on a few formulas. `doit()` writes it out."""

    is_commutative = True
    is_extended_real = True

    @property
    def inputs(self) -> tuple[sp.Expr, ...]:
        """The formulas that the steps start from."""
        return self.args[1:]

    @property
    def definitions(self) -> list[tuple[sp.Symbol, sp.Expr]]:
        """Each slot with its value: the inputs, then the steps."""
        return [(_slot(i), value) for i, value in enumerate((*self.inputs, *self.args[0].steps))]

    @property
    def is_number(self) -> bool:
        return all(given.is_number for given in self.inputs)

    def unfolded(self) -> sp.Expr:
        """The plain formula, whose repeated parts are one object: a walk that remembers them stays short."""
        values = dict(self.definitions[: len(self.inputs)])

        def built(part: sp.Expr) -> sp.Expr:
            return part.func(*map(built, part.args), evaluate=False) if part.args else values.get(part, part)

        for slot, step in self.definitions[len(self.inputs) :]:
            values[slot] = built(step)
        return values[slot]

    def changed_by(self, slopes: Sequence[sp.Expr]) -> sp.Expr:
        """The derivative, given that of each input."""
        return _differentiated(self, tuple(slopes))

    def doit(self, **hints: Any) -> sp.Expr:
        return _written_out(self.definitions)

    def _eval_derivative(self, variable: sp.Symbol) -> sp.Expr:
        return derivative(self, {variable: sp.S.One})

    def _eval_evalf(self, precision: int) -> sp.Expr | None:
        if not self.is_number:
            return None
        inputs = [given.evalf(15 + precision // 3) for given in self.inputs]
        return Procedure(self.args[0], *inputs).doit()

    def _pythoncode(self, printer: Any) -> str:
        count = len(self.inputs)
        slots = ", ".join(slot.name for slot, _ in self.definitions[:count])
        steps = ", ".join(f"{slot.name} := {printer._print(step)}" for slot, step in self.definitions[count:])
        return f"(lambda {slots}: [{steps}][-1])({', '.join(map(printer._print, self.inputs))})"

    _lambdacode = _mpmathcode = _numpycode = _pythoncode

    def _latex(self, printer: Any) -> str:
        *earlier, (_, result) = self.definitions
        rows = [f"{printer._print(slot)} = {printer._print(value)}" for slot, value in earlier]
        if len(rows) > _MOST_ROWS:
            rows = [*rows[:3], r"\quad\vdots", *rows[-3:]]
        table = r"\begin{array}{l}" + r" \\ ".join(rows) + r"\end{array}"
        return rf"\left[{printer._print(result)} \quad\text{{where}}\quad {table}\right]"


class Steps:
    """Names the intermediate results of one derivation."""

    def __init__(self) -> None:
        self._values: dict[sp.Symbol, sp.Expr] = {}
        self._slots: dict[sp.Expr, sp.Symbol] = {}
        self._inputs: set[sp.Symbol] = set()

    def given(self, formula: sp.Expr) -> sp.Expr:
        """A name for a formula in the model's symbols."""
        if formula.is_Number:
            return formula
        self._inputs.add(slot := self._slot_for(formula))
        return slot

    def name(self, step: sp.Expr) -> sp.Expr:
        """A name for a formula in earlier names."""
        return step if step.is_Atom else self._slot_for(step)

    def formula(self, result: sp.Expr) -> sp.Expr:
        """`result` in the model's symbols: written out if that is short, and otherwise a Procedure."""
        if (result := self.name(result)).is_Number:
            return result
        needed = {result}
        for slot in reversed(self._values):
            if slot in needed and slot not in self._inputs:
                needed |= self._values[slot].free_symbols
        order = sorted((slot for slot in self._values if slot in needed), key=lambda s: s not in self._inputs)
        sizes: dict[sp.Symbol, int] = {}
        for slot in order:
            sizes[slot] = sum(sizes.get(node, 1) for node in sp.preorder_traversal(self._values[slot]))
        if sizes[result] <= _LONGEST_PLAIN or result in self._inputs:
            return _written_out([(slot, self._values[slot]) for slot in order])
        renamed = {slot: _slot(i) for i, slot in enumerate(order)}
        values = [self._values[slot].xreplace(renamed) for slot in order]
        count = len(needed & self._inputs)
        return Procedure(_Program(tuple(values[count:])), *values[:count])

    def _slot_for(self, value: sp.Expr) -> sp.Symbol:
        slot = self._slots.setdefault(value, _slot(len(self._values)))
        self._values[slot] = value
        return slot


def _written_out(definitions: Sequence[tuple[sp.Symbol, sp.Expr]]) -> sp.Expr:
    values: dict[sp.Symbol, sp.Expr] = {}
    for slot, value in definitions:
        values[slot] = value.xreplace(values)
    return values[slot]


@lru_cache(maxsize=64)
def _differentiated(procedure: Procedure, slopes: tuple[sp.Expr, ...]) -> sp.Expr:
    steps, names, seeds = Steps(), {}, {}
    for (slot, given), slope in zip(procedure.definitions, slopes, strict=False):
        names[slot], seeds[slot] = steps.given(given), steps.given(slope)
    known = {names[slot]: seeds[slot] for slot in names if seeds[slot] != 0}
    for slot, step in procedure.definitions[len(slopes) :]:
        step = step.xreplace(names)
        names[slot], seeds[slot] = steps.name(step), steps.name(derivative(step, known))
        if seeds[slot] != 0:
            known[names[slot]] = seeds[slot]
    return steps.formula(seeds[slot])
