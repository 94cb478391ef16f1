"""Typeset a model's equations."""

import math
import re
from collections.abc import Iterator, Mapping

import sympy as sp
from sympy.printing.latex import LatexPrinter, greek_letters_set, tex_greek_dictionary

from hybridnb._formulas.nodes import Factor, Removable
from hybridnb._formulas.symbols import (
    EPS,
    OMEGA,
    STATE,
    ByState,
    Draw,
    Expressions,
    Symbols,
    in_state,
    symbol,
)
from hybridnb._formulas.tokens import plain
from hybridnb._model.definition import Values, Walls
from hybridnb._model.equations import Equations

_MOST_ROWS = 12  # of one kind; a longer list shows only its ends
_VALUES_IN_A_ROW = 6
_DIGITS = 8  # enough for typed numbers, and few enough to hide the rounding of derived ones
_LAWS = {"exponential": r"\mathrm{Exp}(1)", "normal": r"\mathcal{N}(0, 1)", "uniform": r"\mathcal{U}(0, 1)"}
_NAME = re.compile(r"([^\W\d_]+)(?:_?(\d+)|_([^\W_]+))?")


def name_in_latex(name: str) -> str:
    """A name as mathematics: a Greek letter, a subscript, or else an upright word."""
    if name == "eps":
        return r"\varepsilon"
    name = plain(name)
    match = _NAME.fullmatch(name)
    if not match:
        return r"\mathrm{" + name.replace("_", r"\_") + "}"
    stem, digits, word = match.groups()
    index = digits or word
    if stem.lower() in greek_letters_set and stem[1:].islower():
        stem = tex_greek_dictionary.get(stem, "\\" + stem)
    elif len(stem) > 1:
        stem = rf"\mathrm{{{stem}}}"
    index = {"plus": "+", "minus": "-"}.get(index, index)
    return rf"{stem}_{{\mathrm{{{index}}}}}" if index else stem


class _Printer(LatexPrinter):
    def __init__(self, names: Mapping[sp.Symbol, str]) -> None:
        super().__init__({"min": -4, "max": 6})
        self.names = names

    def doprint(self, formula: sp.Basic | int) -> str:
        return super().doprint(sp.S(formula).replace(Removable, lambda near, typed, *offsets: typed))

    def _print_Symbol(self, name: sp.Symbol, style: str = "plain") -> str:
        return self.names.get(name) or name_in_latex(name.name)

    def _print_Mul(self, product: sp.Expr) -> str:
        """With a single number, in front. A divisor stays below the line."""
        numbers, others = sp.sift(
            product.args, lambda part: isinstance(part, Factor | sp.Number), binary=True
        )
        if others and sp.Tuple(*numbers).has(Factor):
            product = sp.Mul(sp.Mul(*numbers).doit(), *others, evaluate=False)
        return super()._print_Mul(product)

    def _print_Draw(self, draw: Draw) -> str:
        return rf"\xi_{{{draw.name.removeprefix(draw.distribution + '_')}}}"

    def _as_ordered_terms(self, total: sp.Expr, order: str | None = None) -> list[sp.Expr]:
        """Gains before losses, so that κ − γx does not read −γx + κ."""
        terms = super()._as_ordered_terms(total, order)
        return sorted(terms, key=lambda term: term.could_extract_minus_sign())

    def _print_Max(self, largest: sp.Expr, exp: str | None = None) -> str:
        first, *others = largest.args
        if others == [-first]:  # the parser's form of abs
            inner = -first if first.could_extract_minus_sign() else first
            return self._print_Abs(sp.Abs(inner, evaluate=False), exp)
        return super()._print_Max(largest, exp)

    def _print_exp(self, power: sp.exp, exp: str | None = None) -> str:
        offset, rest = power.exp.as_coeff_Add()
        if offset.is_Rational and offset.q % 5 == 0:  # a decimal, which is stored as a fraction
            power = sp.exp(rest + sp.Float(offset), evaluate=False)
        return self._print_ExpBase(power, exp)

    def _print_Float(self, number: sp.Float) -> str:
        return re.sub(r"\.0\b", "", super()._print_Float(sp.Float(number, _DIGITS)))


def typeset(equations: Equations, values: Values, walls: Walls, states: int) -> str:
    """The model as one block of aligned LaTeX."""
    # The expansion of a master equation divides its noise by Ω; elsewhere omega is the user's own.
    sized = equations.counted or any(OMEGA**-1 in sp.Mul.make_args(c) for c, _ in equations.noise)
    names = {OMEGA: r"\Omega"} if sized else {}
    if "n" in values or symbol("n") in equations.variables:
        names[STATE] = r"\mathrm{state}"
    printer = _Printer(names)
    settings = [*_settings(values, states, printer)]
    if equations.counted:
        motions = [_copy_number_rows, _switch_rows]
    else:
        motions = [_flow_rows, _switch_rows, _event_rows]
        settings += _walls(equations.variables, walls, printer)
    starts = range(0, len(settings), _VALUES_IN_A_ROW)
    rows = [
        *(row for motion in motions for row in _abridged([*motion(equations, states, printer)])),
        *("&" + r",\quad ".join(settings[i : i + _VALUES_IN_A_ROW]) for i in starts),
    ]
    body = r" \\[0.7ex] ".join(rows)
    return rf"$\displaystyle \begin{{aligned}}{body}\end{{aligned}}$"


def _settings(values: Values, states: int, printer: _Printer) -> Iterator[str]:
    for name, value in values.items():
        yield f"{printer.doprint(symbol(name))} = {printer.doprint(sp.Float(value))}"
    if states > 1:
        yield printer.doprint(STATE) + (" = 0, 1" if states == 2 else rf" = 0, \dots, {states - 1}")


def _walls(variables: Symbols, walls: Walls, printer: _Printer) -> Iterator[str]:
    for variable, pair in zip(variables, walls, strict=True):
        if any(map(math.isfinite, pair)):
            low, high = (printer.doprint(sp.Float(wall)) for wall in pair)
            yield rf"{printer.doprint(variable)} \text{{ reflected in }} [{low}, {high}]"


def _abridged(rows: list[str]) -> list[str]:
    return rows if len(rows) <= _MOST_ROWS else [*rows[:3], r"&\;\;\vdots", *rows[-3:]]


def _cases(formulas: Expressions, states: int, printer: _Printer) -> Iterator[tuple[list[sp.Expr], str]]:
    """The formulas in each state with a label, or once if they are written in n."""
    if not any(formula.has(ByState) for formula in formulas):
        yield list(formulas), ""
        return
    for state in range(states):
        yield [in_state(formula, state) for formula in formulas], f" && ({printer.doprint(STATE)} = {state})"


def _flow_rows(equations: Equations, states: int, printer: _Printer) -> Iterator[str]:
    for i, variable in enumerate(equations.variables):
        sources = [(k, c, v[i]) for k, (c, v) in enumerate(equations.noise) if v[i] != 0]
        if equations.events and equations.drift[i] == 0 and not sources:  # a count, which only events change
            continue
        parts = [equations.drift[i], *(part for _, *pair in sources for part in pair)]
        for (drift, *noise), label in _cases(parts, states, printer):
            flow = rf"\left({printer.doprint(drift)}\right)" if drift.is_Add else printer.doprint(drift)
            row = rf"d{printer.doprint(variable)} &= {flow}\, dt"
            for (k, _, _), coefficient, weight in zip(sources, noise[::2], noise[1::2], strict=True):
                if coefficient != 0 and weight != 0:
                    factor = {1: "+", -1: "-"}.get(weight) or rf"+ \left({printer.doprint(weight)}\right)"
                    index = f"_{{{k + 1}}}" if len(equations.noise) > 1 else ""
                    row += rf" {factor} \sqrt{{{printer.doprint(2 * EPS * coefficient)}}}\, dW{index}"
            yield row + label


def _copy_number_rows(equations: Equations, states: int, printer: _Printer) -> Iterator[str]:
    for formula, ((variable, value),) in equations.events:
        name, sign = printer.doprint(variable), "+" if value == variable + 1 / OMEGA else "-"
        for (rate,), label in _cases([formula], states, printer):
            yield _at_rate(name, rf"{name} {sign} 1/\Omega", printer.doprint(rate)) + label


def _event_rows(equations: Equations, states: int, printer: _Printer) -> Iterator[str]:
    def listed(parts: Expressions) -> str:
        return printer.doprint(parts[0] if len(parts) == 1 else sp.Tuple(*parts))

    for event in equations.events:
        names, values = zip(*event.effect, strict=True)
        for (rate, *new), label in _cases([event.rate, *values], states, printer):
            row = _at_rate(listed(names), listed(new), printer.doprint(rate))
            for draw, distribution in event.draws.items():
                if sp.Tuple(*new).has(draw):
                    row += rf",\quad {printer.doprint(draw)} \sim {_LAWS[distribution]}"
            yield row + label


def _switch_rows(equations: Equations, states: int, printer: _Printer) -> Iterator[str]:
    if any(rate.has(ByState) for rate, _ in equations.switches):
        moves = [(*pair, rate) for pair, rate in equations.switching_rates(states).items()]
    else:
        moves = [(*effect[0], rate) for rate, effect in equations.switches]
    for source, target, rate in moves:
        yield _at_rate(printer.doprint(source), printer.doprint(target), printer.doprint(rate / EPS))


def _at_rate(source: str, target: str, rate: str) -> str:
    return rf"{source} &\to {target} \quad \text{{at rate }} {rate}"
