"""Build a SymPy expression from a formula, against a list of what is allowed."""

import ast
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice, pairwise
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.logic.boolalg import Boolean, BooleanAtom

from hybridnb._formulas.functions import FUNCTIONS, MAX_EXPONENT, as_condition, as_number, floor, power
from hybridnb._formulas.limits import with_limits
from hybridnb._formulas.nodes import Factor, Removable, times
from hybridnb._formulas.overflow import without_overflow
from hybridnb._formulas.symbols import DISTRIBUTIONS, EPS, Draw, Expressions
from hybridnb._formulas.tokens import (
    COMMA_ADVICE,
    KEYWORDS,
    MAX_DEPTH,
    MAX_LENGTH,
    FormulaError,
    plain,
    syntax_tree,
)
from hybridnb._validation import real, shown, suggestion

Draws = list[Draw] | None  # the random numbers of an effect so far, or None where none may be drawn

_OPERATORS: dict[type, Callable[[sp.Expr, sp.Expr], sp.Expr]] = {
    ast.Mult: times,
    ast.Div: lambda a, b: times(a, b, -1),
    ast.Pow: power,
    ast.Mod: FUNCTIONS["mod"],
    ast.FloorDiv: lambda a, b: floor(times(a, b, -1)),
}
_COMPARISONS = {ast.Lt: sp.Lt, ast.LtE: sp.Le, ast.Gt: sp.Gt, ast.GtE: sp.Ge, ast.Eq: sp.Eq, ast.NotEq: sp.Ne}
_CONSTANTS = {"pi": sp.pi, "π": sp.pi, "ε": EPS}
_CALLABLE = (*FUNCTIONS, *DISTRIBUTIONS)
# For unknown words whose nearest known one would mislead.
_ADVICE = {
    "e": "For an exponential, write exp(...).",
    "dW": "For white noise, use diffusion= or noise=.",
    "sinc": "Write sin(x)/x, or sin(pi*x)/(pi*x) for NumPy's.",
    "sigmoid": "The logistic function is expit.",
    **dict.fromkeys(["int", "round"], "Use floor, as in floor(x + 0.5)."),
    **dict.fromkeys(
        ["rand", "randn", "random", "poisson", "binomial", "geometric"],
        "An event's effect can draw exponential(), normal() and uniform(), and build other laws from them.",
    ),
}
_SUBSCRIPTS = str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789")
_LARGEST_EXACT = 2**53  # whole numbers past this are stored as floats
_TOO_LARGE = "a number in it is too large; the limit is 1.8e308"


def read_name(key: Any, what: str) -> str:
    """`key` as the name of a variable or a parameter."""
    if not isinstance(key, str | sp.Symbol):
        raise TypeError(f"The name of {what} must be a string, but is {shown(key)}.")
    name = str(key).strip()
    if not name.translate(_SUBSCRIPTS).isidentifier() or plain(name) in KEYWORDS:
        raise ValueError(
            f"{shown(name)} cannot name {what}: use one word of letters, digits and underscores."
        )
    return name


def parse_formula(formula: Any, symbols: Mapping[str, sp.Symbol], what: str, draws: Draws = None) -> sp.Expr:
    """A string, a number or a SymPy expression, as an expression in `symbols`.

    It may draw random numbers only if there is a list `draws`, to which their symbols are added.
    """
    with _naming_the_formula(formula, what):
        typed = as_number(_Reader(symbols, draws).read(formula, what))
        return without_overflow(with_limits(typed, (*symbols.values(),)))


def parse_condition(formula: Any, symbols: Mapping[str, sp.Symbol], what: str) -> Boolean:
    """Like `parse_formula`, for a condition such as "v > 0.5"."""
    with _naming_the_formula(formula, what):
        condition = _Reader(symbols).read(formula, what)
        if isinstance(condition, sp.Expr):
            raise FormulaError("it must be a condition, such as 'x > 0.5'")
        return with_limits(condition, (*symbols.values(),))


@contextmanager
def _naming_the_formula(formula: Any, what: str) -> Iterator[None]:
    try:
        yield
    except FormulaError as error:
        raise ValueError(f"Cannot read {what}, {shown(formula)}: {str(error).rstrip('.')}.") from None


def _checked(value: sp.Basic) -> sp.Basic:
    """Check each result as it is built, so that SymPy never works on a number without bound."""
    if any(True for _ in islice(sp.preorder_traversal(value), MAX_LENGTH, None)):
        raise FormulaError(f"it is too large when written out; the limit is {MAX_LENGTH:,} terms")
    if value.has(sp.nan, sp.zoo, sp.oo, -sp.oo):
        raise FormulaError("it divides by zero, or is infinite or undefined")
    constant = isinstance(value, sp.Expr) and value.is_number
    if value.has(sp.I) or (constant and not value.evalf().is_real):
        raise FormulaError("it is not a real number")
    for number in [value.evalf()] if constant else value.atoms(sp.Number):
        if abs(number) > sys.float_info.max:
            raise FormulaError(_TOO_LARGE)
    # SymPy would work out exp(k*log(2)) as the whole number 2**k.
    longest = MAX_EXPONENT if value.has(sp.log) else _LARGEST_EXACT
    long = [r for r in value.atoms(sp.Rational) if max(abs(r.p), r.q) > longest]
    offsets = {e.exp.as_coeff_Add()[0] for e in value.atoms(sp.exp) if not e.is_number}  # see nodes.exp
    return value.xreplace({r: sp.Float(r.p / r.q) for r in long if r not in offsets})


def _call(name: str, arguments: Expressions) -> sp.Expr:
    try:
        return FUNCTIONS[name](*arguments)
    except FormulaError:
        raise
    except (TypeError, ValueError):
        count = len(arguments)
        base = ", and another base as log(x)/log(base)" if name == "log" else ""
        hint = f"; {COMMA_ADVICE}{base}" if count > 1 else ""
        raise FormulaError(f"{name} cannot take these {count} argument(s){hint}") from None


class _Reader:
    """Builds an expression from the leaves up, out of a syntax tree or a user's own SymPy expression."""

    def __init__(self, symbols: Mapping[str, sp.Symbol], draws: Draws = None) -> None:
        self.symbols = {plain(name): symbol for name, symbol in symbols.items()}
        self.draws = draws
        self.words: dict[str, str] = {}
        self.nodes = 0

    def read(self, formula: Any, what: str) -> sp.Basic:
        if isinstance(formula, np.ndarray) and formula.ndim == 0:
            formula = formula.item()
        if isinstance(formula, str):
            tree, self.words = syntax_tree(formula)
            return self.build(tree, 0)
        if isinstance(formula, sp.Basic):
            return self.build(formula, 0)
        try:
            value = real(formula, what)
        except TypeError:
            raise TypeError(
                f"A formula is a string such as '1 - x', a number or a SymPy expression, "
                f"but {what} is {shown(formula)}."
            ) from None
        return _checked(sp.Integer(value) if value.is_integer() else sp.Float(value))

    def build(self, node: ast.expr | sp.Basic, depth: int) -> sp.Basic:
        self.nodes += 1
        if depth > MAX_DEPTH or self.nodes > MAX_LENGTH:
            raise FormulaError(f"it is too large; the limit is {MAX_DEPTH} levels and {MAX_LENGTH:,} terms")
        builder = self.from_sympy if isinstance(node, sp.Basic) else self.from_text
        return _checked(builder(node, lambda child: self.build(child, depth + 1)))

    def from_text(self, node: Any, build: Callable[[ast.expr], sp.Basic]) -> sp.Basic:
        def number(child: ast.expr) -> sp.Expr:
            return as_number(build(child))

        def condition(child: ast.expr) -> Boolean:
            return as_condition(build(child))

        match node:
            case ast.Name(placeholder):
                return self.word(self.words[placeholder])
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return sp.Add(*(sign * number(term) for sign, term in _terms(node)))
            case ast.BinOp(left, operator, right):
                return _OPERATORS[type(operator)](number(left), number(right))
            case ast.UnaryOp(ast.Not(), operand):
                return sp.Not(condition(operand))
            case ast.UnaryOp(ast.USub(), operand):
                return -number(operand)
            case ast.UnaryOp(ast.UAdd(), operand):
                return number(operand)
            case ast.BoolOp(ast.And(), parts):
                return sp.And(*map(condition, parts))
            case ast.BoolOp(ast.Or(), parts):
                return sp.Or(*map(condition, parts))
            case ast.Compare(first, relations, rest):
                sides = pairwise(map(number, [first, *rest]))
                return sp.And(*(_COMPARISONS[type(r)](*s) for r, s in zip(relations, sides, strict=True)))
            case ast.IfExp(test, chosen, otherwise):
                return sp.Piecewise((number(chosen), condition(test)), (number(otherwise), True))
            case ast.Call(ast.Name(placeholder), arguments, []):
                name = self.function(self.words[placeholder])
                if name in DISTRIBUTIONS:
                    return self.draw(name, arguments)
                return _call(name, [number(argument) for argument in arguments])
            case ast.Tuple([_, *_]):
                raise FormulaError(f"{COMMA_ADVICE}; formulas for several states go in a list of strings")
        raise FormulaError("an operator or a term is missing or out of place")

    def from_sympy(self, node: Any, build: Callable[[sp.Basic], sp.Basic]) -> sp.Basic:
        match node:
            case sp.Symbol(name=name):
                return self.name(plain(name))
            case sp.NumberSymbol() if node not in (sp.pi, sp.E):
                return sp.Float(float(node))
            case sp.Atom() if node.is_number:
                return node
            case BooleanAtom() | Factor():
                return node
            case Removable(args=[_, typed, *_]):
                return build(typed)
            case sp.Piecewise(args=[*_, last] as branches):
                if last.cond is not sp.true:
                    raise FormulaError("the last condition of a Piecewise must be True")
                return sp.Piecewise(*((build(value), build(condition)) for value, condition in branches))
            case sp.Add() | sp.Mul() | sp.Rel() | sp.And() | sp.Or() | sp.Not() | sp.ITE():
                return node.func(*map(build, node.args))
            case AppliedUndef():
                raise FormulaError(f"the function {node.func} has no definition")
        return _call(self.function(type(node).__name__), [build(argument) for argument in node.args])

    def word(self, word: str) -> sp.Expr:
        """A number, a constant such as np.pi, or a name."""
        if word[0] in "0123456789.":
            value = float(word)
            if np.isinf(value):
                raise FormulaError(_TOO_LARGE)
            whole = word.replace("_", "").isdigit()
            return sp.Integer(int(value)) if whole else sp.Float(value)
        module, _, name = word.rpartition(".")
        if module and name in ("pi", "e", "E"):
            return sp.pi if name == "pi" else sp.E
        return self.name(word)

    def name(self, name: str) -> sp.Expr:
        if name in self.symbols:
            return self.symbols[name]
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        if name in _CALLABLE:
            raise FormulaError(f"{name} is a function: write {name}({'...' if name in FUNCTIONS else ''})")
        raise FormulaError(
            f"the name {shown(name)} is unknown; a parameter needs a value in params. "
            f"{_ADVICE.get(name) or suggestion(name, self.symbols)}"
        )

    def function(self, word: str) -> str:
        name = word.rpartition(".")[2].lower()
        if name in _CALLABLE:
            return name
        if word in self.symbols:
            raise FormulaError(f"{word} is not a function; to multiply, write {word}*(...)")
        advice = _ADVICE.get(name) or suggestion(name, _CALLABLE)
        raise FormulaError(f"the function {shown(word)} is unknown. {advice}")

    def draw(self, distribution: str, arguments: list[ast.expr]) -> Draw:
        """A new symbol for each call, so that two calls never cancel or merge."""
        if self.draws is None:
            raise FormulaError(
                f"{distribution}() draws a random number, which only the effect of an event may do; "
                "for white noise, use diffusion= or noise="
            )
        if arguments:
            raise FormulaError(
                f"{distribution}() takes no arguments; write mean*exponential(), mean + sd*normal() "
                "or low + (high - low)*uniform()"
            )
        self.draws.append(Draw(f"{distribution}_{len(self.draws) + 1}", real=True))
        return self.draws[-1]


def _terms(node: ast.expr) -> Iterator[tuple[int, ast.expr]]:
    """The signed terms of a sum, so that a long one does not count as deep."""
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        yield (1 if isinstance(node.op, ast.Add) else -1), node.right
        node = node.left
    yield 1, node
