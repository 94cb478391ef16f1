"""Advance dp/dt = A(t)p with steps that neither fast switching, narrow elements nor output times restrict.

Both methods are L-stable, and give the masses all through a step. See Hairer and Wanner, Solving Ordinary
Differential Equations II, sections IV.6 and IV.8.
"""

import math
import operator

import numpy as np
from scipy.special import eval_laguerre, roots_sh_jacobi

from hybridnb._density.elements import NODES
from hybridnb._density.ends import Ends
from hybridnb._density.scheme import Resolvent, Scheme
from hybridnb._validation import Array

# For constant A: Nørsett's restricted Padé approximation, which needs one real LU factorisation.
# With W = (I − γΔt·A)⁻¹, exp(θΔt·A) = Σₖ Lₖ(θ/γ) (I − W)ᵏ W, where the Lₖ are Laguerre polynomials.
# Eight terms have order 7, and are L-stable for γ from 0.157 to 0.202.
_GAMMA = 0.16
_DEGREES = np.arange(8)
_LAGUERRE = eval_laguerre(_DEGREES, 1 / _GAMMA)

# Otherwise: Radau IIA collocation. The change in the masses is a polynomial in θ, of degree 6.
_POWERS = np.arange(1, 7)
_STAGES = np.append(roots_sh_jacobi(5, 2, 1)[0], 1)
_SAMPLES = np.append(0, _STAGES)
_TO_POWERS = np.linalg.inv(np.power.outer(_STAGES, _POWERS))
# The slopes at the stages, from the changes there. Its eigenvectors uncouple the stages.
_DIFFERENCES = _POWERS * np.vander(_STAGES, increasing=True) @ _TO_POWERS
_EIGENVALUES, _EIGENVECTORS = np.linalg.eig(_DIFFERENCES)
_SHIFTS = 1 / _EIGENVALUES[::2]  # they come in conjugate pairs, so one of each is enough
_TO_MODES, _FROM_MODES = np.linalg.inv(_EIGENVECTORS)[::2], 2 * _SHIFTS * _EIGENVECTORS[:, ::2]
_ITERATIONS = 5  # of Newton's method with an earlier A. Each makes one more moment of a narrow peak right.
_STALE = 0.1  # of the tolerance: a larger last correction calls for a new A
_DEFECT = 0.1  # of the defect at the start of a step: about the largest error inside it

_ORDER = 7  # of both estimates of the error
_SAFETY = 0.9  # aim below the tolerance, so that few steps are rejected
_LEAST_GROWTH, _MOST_GROWTH = 0.01, 8  # a much longer step could damp an oscillation before it is noticed
_FIRST_JUMPS = 200  # between nodes: and so could a first step that carries mass many times across the grid
_OPENING_STEPS = 4  # only the last is judged: the others' errors on a sharp start die away, or show in it
_LEAST_SHARE = 1e-60  # of the time to the next stop: no shorter step can get there
_MOST_CACHED = 2e7  # entries of LU factors, or 250 MB
_LEAST_FILL = 1e6  # SuperLU reserves far more than small factors need
_FACTORISING = 20  # solves that take as long as one factorisation
_UNSTABLE = 1e3  # an L1 norm that only a mode of elements far too wide can reach
_OVERHEAD = 5e4  # multiplications that take as long as the Python of eight solves
_FLOOR = 1e-200  # keeps the tails clear of subnormal numbers, which are many times slower
_FORESIGHT = 1e3  # times the time so far
# Each jump between states or nodes leaks a rounding error, which can be given back only while it is small.
_JUMPS_IN_STEP, _MOST_JUMPS = 1e13, 1e19
_PROGRESS = 0.01  # of t: rounding never shortens a step below this, so that a run ends
_LATER = 1.00000000000001  # formulas may jump at a stop, so they are read this factor away from it
_AT_THE_START = 1e-14  # of a step: an earlier time counts as 0


class Stepper:
    """The nodes' masses `p` at time `t`. Each step errs by less than `tolerance` in L1.

    Steps land on the `stops`. Between them the formulas must be smooth in t.
    """

    rates: Array  # at which mass leaves each unknown
    stale: bool  # whether A has changed too much since it was factorised

    def __init__(self, scheme: Scheme, p: Array, stops: Array, tolerance: float, first_step: float) -> None:
        self.scheme, self.p, self.stops, self.tolerance = scheme, p, iter(stops), tolerance
        self.t = self.end = 0.0
        self.ends = Ends(scheme)
        self.wanted = self.first_step = first_step  # the step that the last error estimate asks for
        self.fill, self.work = 0, 0.0
        self.traffic = np.abs(p)  # the mass that has come to each unknown, at a guess from above

    def at(self, time: float) -> Array:
        """The masses at a time that is no earlier than the last one asked for."""
        while self.t < time and np.abs(self.p).sum() < _UNSTABLE:  # the next resolution will do better
            if self.t >= self.end:
                self._set_out()
            # Steps are powers of two, so that few matrices are factorised.
            dt = min(2.0 ** math.floor(math.log2(self._longest(time))), self.end - self.t)
            self._try_step(dt)
        return self.p if self.t <= time else self.within(1 - (self.t - time) / self.dt)

    def _set_out(self) -> None:
        """Start towards the next stop."""
        self.end = next(self.stops)
        self.earliest, self.latest = self.t * _LATER, self.end / _LATER
        first, *later = self._factors(self.end - self.t)
        self.steady = np.equal(first, later).all()
        self._freeze(first)
        self.wanted = self.wanted or _FIRST_JUMPS / (np.median(self.rates) + _FLOOR)

    def _longest(self, time: float) -> float:
        """The longest step that the error, rounding and the next output `time` allow."""
        rate = self.rates @ np.abs(self.p) + _FLOOR
        # A sharp start jumps fast, but not for long, so the rate is trusted only a little way ahead.
        if rate * min(self.end, _FORESIGHT * self.t) > _MOST_JUMPS or self.wanted < _LEAST_SHARE * self.end:
            raise ValueError(
                f"t = {self.end:g} is more than 1e15 times the shortest time scale of this model on this "
                "grid, so rounding would swamp the result. Use stationary_density, or "
                "mean_passage_time for a rare escape, or qss for very fast switching."
            )
        # The inside of a step is right only if the fast modes, which the step skips, have died out before it.
        readable = max(2 * self.t, time - self.t)
        return min(self.wanted, readable, max(_JUMPS_IN_STEP / rate, _PROGRESS * self.t))

    def _try_step(self, dt: float) -> None:
        """Take the step if it is accurate enough, and propose the next."""
        opening = self.t < _AT_THE_START * dt
        steps = _OPENING_STEPS if opening and self.steady else 1
        p, self.dt = self.p + _FLOOR, dt / steps
        for _ in range(steps):
            p, error = self._pade(p) if self.steady else self._radau(p)
        growth = _SAFETY / (error + 1e-30) ** (1 / _ORDER)
        if not error <= 1:
            self.wanted = dt * np.fmax(growth, _LEAST_GROWTH)
            if opening:
                self.first_step = self.wanted
            return
        self.p, self.t = p / p.sum(), self.t + dt
        self.ends.watch(self.p, min(self.t, self.latest))
        self.traffic += np.abs(p) * (1 + dt * self.rates)
        if 2 * dt > self.wanted:  # a step that was cut short is no reason for short steps after it
            self.wanted = self.dt * np.clip(growth, 1, _MOST_GROWTH)

    def _size(self, error: Array) -> float:
        """An error as a share of the tolerance. Ripples within an element move no mass to speak of."""
        for i in range(self.scheme.mesh.dimension):
            error = error.reshape(-1, NODES, math.prod(self.scheme.shape[i + 1 :])).sum(axis=1)
        return np.abs(error).sum() / self.tolerance

    def _pade(self, p: Array) -> tuple[Array, float]:
        """The masses after a step, and the last term of the series as their error."""
        solve = self._resolvent(_GAMMA)
        terms = [term := solve(p)]
        for _ in _DEGREES[1:]:
            terms.append(term := term - solve(term))
        self.within = lambda share: eval_laguerre(_DEGREES, share / _GAMMA) @ terms
        return _LAGUERRE @ terms, self._size(_LAGUERRE[-1] * term)

    def _radau(self, p: Array) -> tuple[Array, float]:
        """The masses after a step, and their error: of the iteration, and from the defect at the start."""
        factors = self._factors(self.dt)
        if self.stale:
            self._freeze(factors.mean(axis=0))
        solves = list(map(self._resolvent, _SHIFTS))
        start, *stages = self.dt * factors
        changes = np.zeros((_STAGES.size, p.size))
        for _ in range(_ITERATIONS):
            slopes = list(map(self.scheme.slope, stages, p + changes))
            modes = _TO_MODES @ (slopes - _DIFFERENCES @ changes)
            correction = (_FROM_MODES @ list(map(operator.call, solves, modes))).real
            changes += correction
        terms = _TO_POWERS @ changes
        self.within = lambda share: p + share**_POWERS @ terms
        unconverged, defect = self._size(correction[-1]), solves[0](self.scheme.slope(start, p) - terms[0])
        self.stale = unconverged > _STALE
        return p + changes[-1], unconverged + _DEFECT * self._size(defect)

    def _factors(self, dt: float) -> Array:
        """The factors of A at the start and at the stages of a step."""
        times = np.clip(self.t + dt * _SAMPLES, self.earliest, self.latest)
        return self.scheme.factors(self.scheme.coefficients(times))

    def _freeze(self, factors: Array) -> None:
        """Take the matrix of these factors for A."""
        self.matrix, self.stale = self.scheme.matrix(factors), False
        self.rates = np.abs(self.matrix.diagonal())
        self.factorised: dict[complex, Resolvent] = {}

    def _resolvent(self, shift: complex) -> Resolvent:
        """The inverse of I − shift·Δt·A."""
        scale = shift * self.dt
        if scale not in self.factorised:
            if len(self.factorised) * max(self.fill, _LEAST_FILL) > _MOST_CACHED:
                self.factorised.clear()
            self.factorised[scale] = Resolvent(scale * self.matrix)
            self.work += _FACTORISING * self.fill
        resolvent = self.factorised[scale]
        self.fill = resolvent.fill
        self.work += _DEGREES.size * self.fill + _OVERHEAD
        return resolvent
