"""The saddle of H = Σₙ zₙhₙ + Σ Q[n, m]·zₘ·(exp(πₙ − πₘ) − 1) over the weights z and the tilts π = iφ.

H is linear in z: it is Σₘ zₘgₘ(π), where gₘ is called the gain of state m. The arguments are laid out
as for `perron`, and the results have the points first.
"""

from typing import Any

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import expit, gammaln, log_expit, logit, softmax

from hybridnb._large_deviations.perron import solve_poisson, stationary_law
from hybridnb._validation import Array

_MOST_STEPS = 800  # of Newton's method; a long chain takes hundreds, since each step is limited
_LONGEST_STEP = 2.0  # in the tilt across a jump, beyond which exp is far from its tangent
_SHORTEST_STEP = 1e-9  # the next would be its square, which is below rounding
_ROUNDING = 1e-15
_TINY = 1e-300  # stands for a mean rate of zero
# Values of log(z/(1 − z)): even steps in the polar angle θ, and then on towards each pole.
_POLAR = np.geomspace(9.2, 300, 100)
_LOG_ODDS = np.hstack([-_POLAR[::-1], logit(np.sin(np.linspace(0, np.pi / 2, 513)[4:-4]) ** 2), _POLAR])


def simplex_saddle(band: Array, h: Array) -> tuple[Array, Array, Array, Array]:
    """H, z and π with every weight and tilt free, and a bound on the error where the search gave up.

    H is stationary in z when all the gains are equal, and Newton's method finds that π. It is then
    stationary in π if z is the stationary law of the tilted chain. Whatever π is, the value at the
    saddle lies between the least gain and the greatest.
    """
    tilt = np.zeros_like(h)
    rounding = _ROUNDING * np.abs(h).max(axis=0)
    moving: Any = True
    for _ in range(_MOST_STEPS):
        rates, gains, z, value = _tilted(band, h, tilt)
        spread = np.ptp(gains, axis=0)
        moving &= spread > rounding
        if not moving.any():
            break
        step = solve_poisson(rates, z.argmax(axis=0), gains - value)  # this is Newton's linear system
        longest = np.abs(_across_jumps(step, rates)).max(axis=(0, 1))
        tilt += np.where(moving, step / np.maximum(1, longest / _LONGEST_STEP), 0)
        moving &= longest > _SHORTEST_STEP
    return value, z.T, (tilt - tilt[0]).T, moving * spread


def _across_jumps(tilt: Array, band: Array) -> Array:
    """πₙ − πₘ for each jump m → n that has a rate, laid out like the band."""
    states, width, _ = band.shape
    targets = np.add.outer(np.arange(states), np.arange(width) - width // 2)
    return np.where(band > 0, tilt[targets % states] - tilt[:, None], 0)


def _tilted(band: Array, h: Array, tilt: Array) -> tuple[Array, Array, Array, Array]:
    """The tilted rates, the gains, the z for which this π is the minimum, and H there."""
    rise = _across_jumps(tilt, band)
    rates = band * np.exp(rise)
    gains = h + np.sum(band * np.expm1(rise), axis=1)
    z = stationary_law(rates)
    return rates, gains, z, np.vecdot(z.T, gains.T)


def spin_saddle(band: Array, h: Array) -> tuple[Array, Array, Array, Array]:
    """H, z, π and the weights at the saddle with binomial weights and πₙ = nπ, for steps of ±1.

    With mean rates U upward and V downward, the minimum over π is at exp(2π) = V/U, which is (6.10)
    and (6.24). That leaves h − (√U − √V)², which can have several maxima in z: the highest is taken.
    """
    (states, points), reach = h.shape, band.shape[1] // 2
    if states == 1:
        return h[0], np.ones(points), np.zeros(points), np.ones((points, 1))
    terms = np.stack([h.T, band[:, reach + 1].T, band[:, reach - 1].T])
    log_odds, point = _candidates(terms)
    weights, _ = _binomial(log_odds, states)
    mean, up, down = np.vecdot(terms[:, point], weights)
    values = mean - (np.sqrt(up) - np.sqrt(down)) ** 2

    order = np.lexsort((-values, point))
    _, first = np.unique(point[order], return_index=True)
    best = order[first]
    return values[best], expit(log_odds[best]), np.log(down[best] / up[best]) / 2, weights[best]


def _candidates(terms: Array) -> tuple[Array, Array]:
    """log(z/(1 − z)) at each local maximum and at the two poles, with the point that each belongs to."""
    _, points, states = terms.shape

    def slope(log_odds: Array, point: Array) -> Array:
        return _slope(*(np.vecdot(terms[:, point], part) for part in _binomial(log_odds, states)))

    rising = _slope(*(terms @ part.T for part in _binomial(_LOG_ODDS, states))) > 0
    point, cell = np.nonzero(rising[:, :-1] & ~rising[:, 1:])
    bracket = _LOG_ODDS[cell], _LOG_ODDS[cell + 1]
    found = find_root(slope, bracket, args=(point,), tolerances={"xatol": _ROUNDING})
    # If the search fails, the slope is zero to rounding at one end of the cell.
    flatter_end = np.choose(np.abs(found.f_bracket).argmin(axis=0), found.bracket)
    maxima = np.where(found.success, found.x, flatter_end)
    poles = np.repeat(_LOG_ODDS[[0, -1]], points)
    return np.append(maxima, poles), np.append(point, np.tile(np.arange(points), 2))


def _binomial(log_odds: Array, states: int) -> tuple[Array, Array]:
    """The weights of a coherent spin state, and their derivatives in log(z/(1 − z))."""
    n = np.arange(states)
    rest = n[::-1]
    log_odds = log_odds[..., None]
    logs = rest * log_expit(log_odds) + n * log_expit(-log_odds) - gammaln(n + 1) - gammaln(rest + 1)
    weights = softmax(logs, axis=-1)
    return weights, weights * (rest * expit(-log_odds) - n * expit(log_odds))


def _slope(means: Array, slopes: Array) -> Array:
    """The derivative of h − (√U − √V)², from h, U and V and their derivatives."""
    _, root_up, root_down = np.sqrt(means.clip(_TINY))
    d_h, d_up, d_down = slopes
    return d_h - (root_up - root_down) * (d_up / root_up - d_down / root_down)
