"""Fast switching: the mean field (4.22) and the quasi-steady-state diffusion (4.23)–(4.25).

Both average over the chain's stationary law ρ. Let χ solve the Poisson equation Qᵀχ = F̄ − F, with
ρ·χ = 0. The diffusion is D = Σₙ ρₙ Fₙ χₙ, made symmetric, and the Itô drift is
F̄ + ε Σₙ ρₙ (Fₙ·∇ + ∂ₜ) χₙ.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import sympy as sp

from hybridnb._approximations import state_reduction
from hybridnb._approximations.birth_death import as_birth_death, is_zero
from hybridnb._approximations.chains import AnyChain, Channels, as_channels
from hybridnb._approximations.shared_noise import with_fixed_directions
from hybridnb._formulas.symbols import EPS, STATE, Components
from hybridnb._model.equations import Equations, Noise, Rates, derived_once
from hybridnb._model.irreducibility import require_irreducible
from hybridnb._model.systems import HybridSystem, Origin, require_hybrid
from hybridnb._search import gaps
from hybridnb._validation import shown, warn_accuracy


def mean_field(model: HybridSystem) -> HybridSystem:
    """Return the mean-field equation (4.22): the drift averaged over the chain, with no noise.

    Parameters
    ----------
    model : HybridSystem
        With an irreducible chain, within the limits of `qss`.

    Returns
    -------
    HybridSystem
        With one state, in the same variables. It follows `with_params`.
    """
    flow = replace(require_hybrid(model, "mean_field")._equations, noise=())
    equations = _mean_field(flow, _chain(model, flow, "mean_field"))
    return HybridSystem._from_equations(equations, model._values, model._walls, Origin(model, mean_field))


def qss(model: HybridSystem, drift_correction: bool = True) -> HybridSystem:
    """Return the quasi-steady-state diffusion (4.23)–(4.25), in which noise replaces the chain.

    Parameters
    ----------
    model : HybridSystem
        With an irreducible chain: any of up to 32 states, a sparse one of up to 64, or any number of
        independent channels if the drift and diffusion are polynomials in n.
    drift_correction : bool
        Whether to keep the drift of order ε, which is as large as the diffusion's own effect.
        False gives the paper's form.

    Returns
    -------
    HybridSystem
        With one state, in the same variables. It follows `with_params`.
    """
    equations = with_fixed_directions(require_hybrid(model, "qss")._equations, model.states)
    chain = _chain(model, equations, "qss")
    if not (isinstance(drift_correction, int | np.bool_) and drift_correction in (0, 1)):
        raise TypeError(f"drift_correction must be True or False, but is {shown(drift_correction)}.")
    if drift_correction and model.states > 1 and _has_steps(equations):
        warn_accuracy(
            "A rate or drift has a condition or a floor in the variables. If it jumps there, the drift of "
            "order eps lacks a δ function, and densities across the jump are off by a factor. Smooth the "
            "step, for instance with tanh, or write a mere kink with min or max."
        )
    equations = _qss(equations, chain, drift_correction)
    origin = Origin(model, partial(qss, drift_correction=drift_correction))
    return HybridSystem._from_equations(equations, model._values, model._walls, origin)


def _has_steps(equations: Equations) -> bool:
    """Whether χ may be discontinuous in the variables."""
    terms = [term for drift in equations.drift for term in sp.Add.make_args(drift) if term.has(STATE)]
    formulas = (*terms, *(jump.rate for jump in equations.switches))
    return bool(gaps(formulas, *equations.variables))


def _chain(model: HybridSystem, equations: Equations, method: str) -> Channels | int:
    """The chain, checked: independent channels, or else its number of states."""
    chain = as_birth_death(model) if model.states > 1 else None
    rates: Rates
    if channels := chain and as_channels(equations, chain):
        states, rates = 2, {(0, 1): channels.opening, (1, 0): channels.closing}  # one stands for all
    elif model.states > state_reduction.MAX_STATES:
        raise state_reduction.too_large(model.states)
    else:
        states, rates = model.states, _switching_rates(equations, model.states)
    switches = np.array([pair for pair, rate in rates.items() if not is_zero(model, rate)], int)
    sources, targets = switches.reshape(-1, 2).T
    require_irreducible(sources, targets, states, method)
    return channels or states


_switching_rates = derived_once(Equations.switching_rates)


def _averages(equations: Equations, chain: Channels | int) -> Channels | AnyChain:
    if isinstance(chain, Channels):
        return chain
    return AnyChain(equations, _switching_rates(equations, chain), chain)


@derived_once
def _mean_field(equations: Equations, chain: Channels | int) -> Equations:
    averages = _averages(equations, chain)
    return Equations(equations.variables, tuple(map(averages.mean, equations.drift)))


@derived_once
def _qss(equations: Equations, chain: Channels | int, drift_correction: bool) -> Equations:
    averages = _averages(equations, chain)
    drift = [averages.mean(formula) for formula in equations.drift]
    if drift_correction:
        drift = [mean + EPS * extra for mean, extra in zip(drift, averages.corrections(), strict=True)]
    own = [Noise(averages.mean(coefficient), direction) for coefficient, direction in equations.noise]
    merged: dict[Components, sp.Expr] = {}
    for coefficient, direction in (*own, *averages.noise()):
        merged[direction] = merged.get(direction, 0) + coefficient
    noise = tuple(Noise(coefficient, direction) for direction, coefficient in merged.items())
    return replace(equations, drift=tuple(drift), noise=noise, transitions=(), states=sp.S.One)
