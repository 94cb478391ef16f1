"""Formulas listed for many states, as a few shapes whose numbers are looked up by n.

The cost of a jump then does not grow with the length of the list.
"""

from collections.abc import Iterable
from itertools import zip_longest

import sympy as sp

from hybridnb._codegen.formulas import Tabulated
from hybridnb._formulas.symbols import STATE, ByState, Expressions

_FEW_STATES = 6  # up to here, working out every option is faster than a look-up


class Table:
    """Collects the entries, which are formulas in the parameters alone."""

    def __init__(self, varying: Iterable[sp.Symbol]) -> None:
        self.varying = tuple(varying)
        self.entries: list[sp.Expr] = []

    def shorten(self, formula: sp.Expr) -> sp.Expr:
        """`formula` with a look-up in place of each long list by state."""
        long = [choice for choice in formula.atoms(ByState) if len(choice.options) > _FEW_STATES]
        return formula.xreplace({choice: self._tabulate(choice) for choice in sorted(long, key=str)})

    def _tabulate(self, choice: ByState) -> sp.Expr:
        """Each state has a row: the index of its shape, then the numbers for that shape's slots."""
        shapes: dict[sp.Expr, int] = {}
        rows = []
        for option in choice.options:
            numbers: list[sp.Expr] = []
            shape = self._shape(option, numbers)
            index = shapes.setdefault(shape, len(shapes))
            rows.append([sp.Integer(index), *numbers])
        which_shape, *columns = map(self._store, zip_longest(*rows, fillvalue=sp.S.Zero))
        slots = {_slot(i): column for i, column in enumerate(columns)}
        return ByState(which_shape, *(shape.xreplace(slots) for shape in shapes))

    def _store(self, column: Expressions) -> sp.Expr:
        """A formula for entry n of `column`."""
        if len(set(column)) == 1:
            return column[0]
        start = len(self.entries)
        self.entries += column
        return Tabulated(STATE + start)

    def _shape(self, formula: sp.Expr, numbers: list[sp.Expr]) -> sp.Expr:
        """`formula` with a slot for each constant part. Those parts are appended to `numbers`."""
        if not formula.has(*self.varying):
            numbers.append(formula)
            return _slot(len(numbers) - 1)
        match formula:
            case sp.Add() | sp.Mul():
                constant, rest = formula.as_independent(*self.varying)
                parts = [constant, *sorted(formula.func.make_args(rest), key=self._outline)]
            case sp.Pow(args=[base, sp.Rational() as exponent]):
                return self._shape(base, numbers) ** exponent
            case sp.Pow() | sp.Function() if not formula.is_Piecewise:
                parts = formula.args
            case _:
                return formula
        return formula.func(*(self._shape(part, numbers) for part in parts))

    def _outline(self, formula: sp.Expr) -> str:
        return str(self._shape(formula, []))


def _slot(index: int) -> sp.Symbol:
    return sp.Symbol(f"slot {index}", real=True)
