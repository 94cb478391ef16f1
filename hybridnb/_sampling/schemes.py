"""One time step of a noisy path, before any wall or jump.

The noise is taken at the midpoint that the drift predicts, which keeps it Itô's. The drift takes Heun's rule:
x′ = x + ξ + (f(x) + f(x + ξ + f(x)·dt))·dt/2, for the noise ξ. For additive noise, this has weak order 2.
Noise that turns one variable into another is followed as a flow (Wong and Zakai), which keeps a radius fixed.
"""

from collections.abc import Iterator

import sympy as sp

from hybridnb._codegen.formulas import Formulas
from hybridnb._codegen.values import Number, Real, at_least, finite, fma, sqrt, where
from hybridnb._formulas.symbols import EPS, symbol
from hybridnb._model.equations import Noise
from hybridnb._sampling import scales
from hybridnb._sampling.dynamics import Dynamics, linear_form
from hybridnb._sampling.state import Vector
from hybridnb._sampling.walls import mirrored

_SPAN = symbol("length of the step")
Kicks = list[tuple[int, Real, Real]]  # each adds the product of two numbers to one variable


class Step:
    """A step of length `span`, from x at `time` to the time `later`.

    The move is added to `free`, which differs from x only past a boundary that holds the path.
    """

    def __init__(
        self, dynamics: Dynamics, x: Vector, free: Vector, time: Real, span: Real, later: Real
    ) -> None:
        self.dynamics, self.x, self.free, self.time, self.span, self.later = (
            dynamics,
            x,
            free,
            time,
            span,
            later,
        )
        self._half, self._halfway = span * 0.5, fma(span, 0.5, time)
        self._here = dynamics.at(x, time)
        self._here.given[_SPAN] = span
        self._turns: list[tuple[Real, Noise]] = []  # each turning noise, with its speed over this step
        self._euler = [self._scaled(drift, span, self._here) for drift in dynamics.drift]
        self.middle = dynamics.at(dynamics.inside(self._moved(x, self._euler, 0.5)), self._halfway)

    def end(self, normals: Iterator[Real]) -> Vector:
        """In an oscillation, Heun's errors in phase add up. So a step that we choose takes a higher order."""
        noise = self._noise(normals)
        if self._turns or (self.dynamics.oscillating and not self.dynamics.problem.fixed_step):
            return self.runge_kutta(noise)
        return self.heun(noise)

    def heun(self, noise: Kicks) -> Vector:
        """For a linear drift with Jacobian J, this is x + (1 + J·dt/2)·g, where g is Euler's move."""
        dynamics, moves = self.dynamics, _kicked(self._euler, noise)
        if not dynamics.is_linear:
            final = self._drift(self._moved(self.x, moves, 1.0), self.later)
            start = self._moved(_kicked(self.free, noise), self._euler, 0.5)
            return self._moved(start, final, self._half)
        end, moves_by_name = list(self.free), dynamics.by_variable(moves)
        for i, variable in dynamics.moving.items():
            _, slopes = dynamics.linear_drift[i]  # type: ignore[misc]
            for name, slope in ({variable: sp.S.Zero} | slopes).items():
                weight = fma(self._here(slope), self._half, float(name == variable))
                end[i] = fma(weight, moves_by_name[name], end[i])
        return end

    def runge_kutta(self, noise: Kicks) -> Vector:
        """The classical fourth-order rule. As in Heun's, half of its weight comes after the noise."""
        kicked, first = _kicked(self.x, noise), self._drift(self.x, self.time)
        second = self._drift(self._moved(self.x, first, self._half), self._halfway)
        third = self._drift(self._moved(kicked, second, self._half), self._halfway)
        fourth = self._drift(self._moved(kicked, third, self.span), self.later)
        sums = [fma(b + c, 2.0, a + d) for a, b, c, d in zip(first, second, third, fourth, strict=True)]
        return self._moved(_kicked(self.free, noise), sums, self.span * (1 / 6))

    def _noise(self, normals: Iterator[Real]) -> Kicks:
        dynamics, middle, kicks = self.dynamics, self.middle, []
        for source, normal in zip(dynamics.noise, normals, strict=False):
            at, (coefficient, direction) = middle, source
            if dynamics.is_linear and linear_form(coefficient, dynamics.varying):  # one operation from x
                pairs = zip(dynamics.variables, dynamics.drift, strict=True)
                coefficient, at = coefficient.xreplace({x: x + _SPAN * f / 2 for x, f in pairs}), self._here
            variance = self._scaled(coefficient, 2.0 * middle(EPS) * self.span, at)
            size = sqrt(at_least(variance, -0.0))  # for +0, LLVM would take two instructions
            if source in dynamics.turning:
                self._turns.append((where(self.span > 0.0, size * normal / self.span, 0.0), source))
            else:
                kicks += [(i, size * middle(part), normal) for i, part in enumerate(direction) if part != 0]
        for i, variable in dynamics.moving.items():
            if scales.noise_is_proportional(dynamics, i) and not self._turns:
                # Milstein's term (ξ² − ⟨ξ²⟩)/2x. Without it, errors in log x add up over the decades.
                kick = _kicked([Real(-0.0)] * len(self.x), kicks)[i]
                excess = fma(kick, kick, -scales.variance_rate(dynamics, middle, i) * self.span)
                term = excess / middle(variable)
                kicks.append((i, where(finite(term), term, 0.0), Real(0.5)))
        return kicks

    def _scaled(self, formula: sp.Expr, factor: Real, at: Formulas) -> Real:
        """factor·formula. If that is linear, its coefficients leave the loop over steps."""
        if not (form := linear_form(formula, self.dynamics.varying)):
            return factor * at(formula)
        constant, slopes = form
        value = Real(-0.0) if constant == 0 else factor * at(constant)  # adding −0 costs nothing
        for name, slope in slopes.items():
            value = fma(factor * at(slope), at(name), value)
        return value

    def _moved(self, x: Vector, speeds: Vector, span: Number) -> Vector:
        moving = self.dynamics.moving
        return [fma(speeds[i], span, value) if i in moving else value for i, value in enumerate(x)]

    def _drift(self, x: Vector, time: Real) -> Vector:
        """At a guess, which may lie beyond a target, where the drift has no value."""
        dynamics, speeds = self.dynamics, []
        there = dynamics.at(mirrored(dynamics, x), time)
        for i, drift in enumerate(dynamics.drift):
            speed = there(drift)
            for rate, (coefficient, v) in self._turns:  # a flow obeys Stratonovich's rules, and not Itô's
                speed = fma(rate, there(v[i]), speed - there(EPS * coefficient * dynamics.along(v, v[i])))
            speeds.append(
                speed if dynamics.is_polynomial(drift) else where(finite(speed), speed, self._here(drift))
            )
        return speeds


def _kicked(x: Vector, kicks: Kicks) -> Vector:
    moved = list(x)
    for i, size, normal in kicks:
        moved[i] = fma(size, normal, moved[i])
    return moved
