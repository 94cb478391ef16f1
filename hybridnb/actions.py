"""Section 4: the Hamiltonian and the action of the continuum path integral.

A path has weight exp(−S/ε), with S = ∫ (p·ẋ − iε·units·φ·ż − H) dt. This is (6.2), and at ε = 1 it is (4.9).
The chain is described by weights z and angles φ, in one of two families that agree for two states:

- "spin", the paper's: one z and one φ, and the states have the binomial weights of `units` coin tosses.
- "simplex": a z and a φ for each state but the last, so every distribution over the states is in reach.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from hybridnb._formulas.symbols import symbol
from hybridnb._midpoints import midpoints
from hybridnb._model import evaluation
from hybridnb._model.arguments import check_inside
from hybridnb._model.systems import HybridSystem, require_hybrid
from hybridnb._path_integral.spin import binomial_weights
from hybridnb._validation import Array, choice, real_array, require_at_most, shown

__all__ = ["Coordinates", "action", "coordinates", "hamiltonian", "state_weights"]

_MAX_STATES = 1000  # binomial coefficients leave the range of floats soon after
_ROUNDING = 1e-14  # an imaginary part this small, beside the real part, is left over from rounding


class Coordinates(NamedTuple):
    """The SymPy symbols that the path integral runs over.

    Attributes
    ----------
    x, p : tuple of sympy.Symbol
        The model's variables and their momenta: `p` for one variable, else `p_x`, `p_y`, ….
    z, phi : tuple of sympy.Symbol
        The weights and their angles: `z` and `phi`, or `z0`, `z1`, … and `phi0`, `phi1`, ….
        Both are empty for a model with one state.
    units : int
        The factor on the Berry term −iφż: 2S in the spin family, and 1 in the simplex family.
    """

    x: tuple[sp.Symbol, ...]
    p: tuple[sp.Symbol, ...]
    z: tuple[sp.Symbol, ...]
    phi: tuple[sp.Symbol, ...]
    units: int


def coordinates(model: HybridSystem, family: str = "simplex") -> Coordinates:
    """Return the symbols in which `hamiltonian` and `state_weights` are written.

    Parameters
    ----------
    model : HybridSystem
        If it already uses one of the names, ours takes a prime, as in p′.
    family : {"simplex", "spin"}
        How the chain is described.

    Returns
    -------
    Coordinates
    """
    require_hybrid(model, "The path integral's action")
    spin = choice(family, "family", ("simplex", "spin")) == "spin" and model.states > 1
    require_at_most(model.states, _MAX_STATES, "states", "the action", "It has a term for each state.")
    taken = model.symbols

    def named(stem: str, endings: Sequence[object]) -> tuple[sp.Symbol, ...]:
        names = [stem] if len(endings) == 1 else [f"{stem}{ending}" for ending in endings]
        return tuple(symbol(f"{name}'" if name in taken else name) for name in names)

    chain = range(1 if spin else model.states - 1)
    return Coordinates(
        x=model._equations.variables,
        p=named("p", [f"_{name}" for name in model.variables]),
        z=named("z", chain),
        phi=named("phi", chain),
        units=model.states - 1 if spin else 1,
    )


def state_weights(model: HybridSystem, family: str = "simplex") -> list[sp.Expr]:
    """Return the weight ψₙ of each state, in terms of z.

    Parameters
    ----------
    model, family
        As for `coordinates`.

    Returns
    -------
    list of sympy.Expr
        They sum to 1.
    """
    symbols = coordinates(model, family)
    return [sp.S(weight) for weight in _chain(symbols.z, symbols.phi, symbols.units)[0]]


def hamiltonian(model: HybridSystem, family: str = "simplex") -> sp.Expr:
    """Return the Hamiltonian of the path integral: (4.10), (4.16), or in the spin family (4.17).

    H = Σₙ ψₙ [p·Fₙ + p·Dₙp + Σₘ rate(n→m) (exp(iχₘ − iχₙ) − 1)]. The phase χₙ is nφ in the spin
    family. In the simplex family it is −φₙ, and 0 for the last state.

    Parameters
    ----------
    model, family
        As for `coordinates`.

    Returns
    -------
    sympy.Expr
        In the symbols of `coordinates` and `model.symbols`; `.subs` the parameters to get numbers.
        As in the paper, the rates are not divided by ε, nor is D multiplied by it.

    Examples
    --------
    >>> hamiltonian(HybridSystem({"x": "-x"}, diffusion={"x": 1}))
    p**2 - p*x
    """
    symbols = coordinates(model, family)
    weights, phases = _chain(symbols.z, symbols.phi, symbols.units)
    p = sp.Matrix(symbols.p)
    terms = [p.dot(model.drift(n)) + p.dot(model.diffusion(n) * p) for n in range(model.states)]
    for (source, target), rate in model.rates.items():
        terms[source] += rate * (sp.exp(sp.I * (phases[target] - phases[source])) - 1)
    return sp.Add(*(weight * term for weight, term in zip(weights, terms, strict=True)))


def action(
    model: HybridSystem, t: Any, x: Any, p: Any, z: Any = None, phi: Any = None, *, family: str = "simplex"
) -> float | complex:
    """Return the action S of one path, whose weight in the path integral is exp(−S/ε).

    The points are joined by straight lines, and each piece takes the midpoint rule. On a smooth
    path the error is of second order in the spacing.

    Parameters
    ----------
    model, family
        As for `coordinates`.
    t : array_like
        Two or more times that never fall.
    x, p, z, phi : array_like
        The path, each with shape (times, components), or (times,) if it has one component. One
        that stays constant may be given once. All but `x` may be complex: the saddle points
        have imaginary `phi`. Leave out `z` and `phi` for a model with one state.

    Returns
    -------
    float or complex
        A float if the imaginary part vanishes.
    """
    symbols = coordinates(model, family)
    t = real_array(t, "t")
    if t.ndim != 1 or len(t) < 2 or (np.diff(t) < 0).any():
        raise ValueError(f"t must be a list of two or more times that never fall, but is {shown(t)}.")
    given = {"x": x, "p": p, "z": z, "phi": phi}
    x, p, z, phi = (
        _read_path(value, name, len(t), len(getattr(symbols, name))) for name, value in given.items()
    )
    if x.imag.any():
        raise ValueError("x must be real. Only p, z and phi may be complex.")
    check_inside(model, x.real, "The path")
    dt, dx, dz = (np.diff(values, axis=0) for values in (t, x, z))
    t, x, p, z, phi = map(midpoints, (t, x, p, z, phi))
    with np.errstate(all="ignore"):
        energy = _hamiltonian_along(model, t, x.real, p, z, phi, symbols.units)
        berry = -1j * model.eps * symbols.units * np.sum(phi * dz)
        total = complex(np.sum(p * dx) + berry - energy @ dt)
    if not np.isfinite(total):
        raise ValueError(
            "The action is past the largest floating-point number. Check the sizes of p and phi."
        )
    return total.real if abs(total.imag) <= _ROUNDING * abs(total.real) else total


def _chain(z: Sequence[Any], phi: Sequence[Any], units: int) -> tuple[list[Any], list[Any]]:
    """The weight ψₙ and the phase χₙ of each state, from symbols or from arrays."""
    if units == 1:
        return [*z, 1 - sum(z)], [*(-angle for angle in phi), 0]
    (weight,), (angle,) = z, phi
    return binomial_weights(weight, 1 - weight, units), [n * angle for n in range(units + 1)]


def _hamiltonian_along(
    model: HybridSystem, t: Array, x: Array, p: Array, z: Array, phi: Array, units: int
) -> Array:
    """The H of `hamiltonian` at each point of a path."""
    weights, phases = (np.stack(np.broadcast_arrays(*part), -1) for part in _chain([*z.T], [*phi.T], units))
    terms = np.einsum("tni,ti->tn", evaluation.drift(model, x, t), p)
    terms += np.einsum("tnij,ti,tj->tn", evaluation.diffusion(model, x, t), p, p)
    rates = evaluation.jump_rates(model, x, t)
    turns = phases[..., evaluation.destinations(model)] - phases[..., None]
    terms += np.sum(rates * np.expm1(1j * turns), axis=-1, where=rates > 0)
    return np.sum(weights * terms, axis=-1)


def _read_path(given: Any, what: str, times: int, components: int) -> Array:
    """One coordinate of a path, as a complex array with shape (times, components)."""
    if not components:
        if given is None:
            return np.zeros((times, 0), complex)
        raise ValueError(f"A model with one state has no {what}. Leave it out.")
    wanted = f"{what} must be finite numbers with shape ({times}, {components}), a row for each time"
    try:
        if given is None or isinstance(given, str):
            raise TypeError
        values = np.asarray(given, complex)
    except (TypeError, ValueError):
        raise TypeError(f"{wanted}, but is {shown(given)}.") from None
    if components == 1 and values.shape == (times,):
        values = values[:, None]
    if values.shape not in ((), (components,), (times, components)):
        raise ValueError(f"{wanted}, or a constant, but has shape {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError(f"{wanted}, but holds an infinity or a NaN.")
    return np.broadcast_to(values, (times, components))
