"""The limit ε → 0 of a model whose formulas hold eps, as those of derived models do."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

import sympy as sp

from hybridnb._formulas.symbols import EPS, ByState, symbol
from hybridnb._model.equations import Noise, Transition
from hybridnb._model.systems import HybridSystem, require_hybrid

_NOT_FINITE = (sp.nan, sp.zoo, sp.oo, -sp.oo, sp.AccumBounds, sp.Limit)


class _NoLimit(Exception):
    """A formula has no finite limit."""


def weak_noise_limit(model: Any, method: str) -> HybridSystem:
    """The model with ε → 0 in its formulas. `method` names the caller, for refusals."""
    model = require_hybrid(model, method, steady=True)
    if not model._equations.uses(EPS):
        return model
    try:
        return _limits(model)
    except _NoLimit as part:
        raise ValueError(
            f"{method} takes the limit eps → 0, but {part} diverges there, or has no limit that can be "
            "found. For a Langevin model, pass the model that it came from. For a system-size expansion, "
            "write a HybridSystem whose diffusion is (birth + death)/(2*omega*eps) with omega*eps a number."
        ) from None


def mean_flow_limit(model: Any, method: str) -> HybridSystem:
    """The model without its noise, and with ε → 0 unless it diverges there, as a Langevin model does."""
    model = require_hybrid(model, method, steady=True)
    flow = HybridSystem._from_equations(replace(model._equations, noise=()), model._values, model._walls)
    with suppress(_NoLimit):
        return _limits(flow)
    return flow


@lru_cache(maxsize=64)
def _limits(model: HybridSystem) -> HybridSystem:
    equations = model._equations
    values = {symbol(name): sp.Rational(repr(value)) for name, value in model.params.items()}

    def limit(formula: sp.Expr, part: str) -> sp.Expr:
        result = _limit(formula, values)
        if result.has(*_NOT_FINITE):
            raise _NoLimit(part)
        return result

    limits = replace(
        equations,
        drift=tuple(
            limit(formula, f"the drift of {variable}")
            for variable, formula in zip(equations.variables, equations.drift, strict=True)
        ),
        noise=tuple(
            Noise(limit(coefficient, "the diffusion"), tuple(limit(v, "the diffusion") for v in direction))
            for coefficient, direction in equations.noise
        ),
        transitions=tuple(
            Transition(limit(rate, "a rate"), effect) for rate, effect in equations.transitions
        ),
    )
    return HybridSystem._from_equations(limits, model._values, model._walls)


def _limit(formula: sp.Expr, values: dict[sp.Symbol, sp.Rational]) -> sp.Expr:
    """The limit of one formula. It holds one of `_NOT_FINITE` if there is none."""
    if not formula.has(EPS):
        return formula
    if isinstance(formula, ByState):
        return ByState(formula.args[0], *(_limit(option, values) for option in formula.args[1:]))
    try:
        if not (substituted := formula.xreplace({EPS: sp.S.Zero})).has(*_NOT_FINITE):
            return substituted
    except (TypeError, ValueError):  # an infinity met a comparison
        return sp.nan
    # Most often this is a pole, which is far quicker to see than to hand to sp.limit.
    formula = formula.xreplace(values)
    residue = sp.Add(*(EPS * term for term in sp.Add.make_args(formula))).xreplace({EPS: sp.S.Zero})
    if not residue.has(*_NOT_FINITE) and residue.expand() != 0:
        return sp.zoo
    if any(choice.has(EPS) for choice in formula.atoms(ByState, sp.Piecewise)):
        return sp.nan  # sp.limit cannot be trusted with these
    try:
        return sp.limit(formula, EPS, 0, "+")
    except (NotImplementedError, TypeError, ValueError, sp.PoleError):
        return sp.nan
