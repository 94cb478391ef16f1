"""A model as a step sees it: where its paths are, and what its formulas give there."""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.sparse.csgraph import shortest_path
from sympy.logic.boolalg import Boolean

from hybridnb._codegen.formulas import Formulas
from hybridnb._codegen.intervals import Interval, Span, limited
from hybridnb._codegen.tables import Table
from hybridnb._codegen.values import Real, at_most, finite, where
from hybridnb._formulas.limits import denominators, with_limits
from hybridnb._formulas.programs import derivative
from hybridnb._formulas.symbols import EPS, OMEGA, STATE, TIME, ByState, Expressions, Symbols, degree, symbol
from hybridnb._model.equations import Equations, Noise, Transition
from hybridnb._sampling.state import NOT_FINITE, LaneState, Vector
from hybridnb._validation import Array

# Target levels are reached when x < LOW or x > HIGH. Each path has its own.
LOW, HIGH = symbol("lower level"), symbol("upper level")


class Problem(NamedTuple):
    """All that a kernel's code depends on. Numbers are not here: they are its constants."""

    equations: Equations
    walls: tuple[tuple[bool, bool], ...]
    target: Boolean | None
    fixed_step: bool
    logged: bool = False  # whether the scheduler must see every jump


def transitions_of(equations: Equations) -> list[Transition]:
    """The transitions with their true rates. The two switches of a pair of states are one, n → 1 − n."""
    switches = equations.switches
    if equations.states == 2:
        rates = {switch.step: switch.rate for switch in switches}
        either = ByState(STATE, rates.get(+1, sp.S.Zero), rates.get(-1, sp.S.Zero))
        switches = (Transition(either, ((STATE, 1 - STATE),)),)
    scaled = [switch._replace(rate=switch.rate / EPS) for switch in switches]
    return [transition for transition in (*scaled, *equations.events) if transition.rate != 0]


@cache
def linear_form(formula: sp.Expr, names: Symbols) -> tuple[sp.Expr, dict] | None:
    """(a, {x: b}) if the formula is a + Σ bx in these names."""
    if degree(formula, names) > 1:
        return None
    slopes = {name: formula.diff(name) for name in names if formula.has(name)}
    return formula.xreplace(dict.fromkeys(names, sp.S.Zero)), slopes


class Dynamics:
    """A problem, bound to the lanes that hold its paths. With copy numbers, the lanes hold m = Ωx."""

    def __init__(self, problem: Problem, lanes: LaneState, table: Table) -> None:
        equations = problem.equations
        self.problem, self.lanes, self.target = problem, lanes, problem.target
        self.variables, self.counted = equations.variables, equations.counted
        self.by_variable = equations.by_variable
        self.noise = [Noise(table.shorten(c), tuple(map(table.shorten, v))) for c, v in equations.noise]
        self.transitions = [
            jump._replace(rate=table.shorten(jump.rate)) for jump in transitions_of(equations)
        ]
        rows = zip((LOW, HIGH), lanes.level_rows, strict=True)
        self.levels = {
            level: row for level, row in rows if self.target is not None and self.target.has(level)
        }
        # The others change only in jumps, and between those they are as good as constants.
        causes = zip(equations.drift, *(direction for _, direction in self.noise), strict=True)
        self.moving = {i: self.variables[i] for i, parts in enumerate(causes) if any(p != 0 for p in parts)}
        self.varying = (*self.moving.values(), TIME)
        self.drift = list(map(table.shorten, equations.drift))
        self.linear_drift = [linear_form(drift, self.varying) for drift in self.drift]
        self.is_linear = all(self.linear_drift) and not (equations.uses(TIME) or any(map(any, problem.walls)))

    @cached_property
    def drives(self) -> Array:
        """Entry (i, j) says whether the drift of variable i depends on variable j, however indirectly."""
        direct = [[drift.has(x) for x in self.variables] for drift in self.drift]
        return shortest_path(np.array(direct, float)) < math.inf

    @cached_property
    def oscillating(self) -> list[int]:
        """The variables that may go round and round: those in a feedback loop, and angles."""
        in_a_loop = (self.drives & self.drives.T).sum(axis=1) > 1
        waves = [sp.Tuple(*drift.atoms(sp.sin, sp.cos)) for drift in self.drift]
        return [i for i, x in self.moving.items() if in_a_loop[i] or waves[i].has(x)]

    @cached_property
    def turning(self) -> list[Noise]:
        """Noises of a steady size that turn variables into each other, as in Kubo's oscillator or a spin."""
        return [
            Noise(coefficient, direction)
            for coefficient, direction in self.noise
            if not coefficient.has(*self.varying)
            and all(map(self.is_polynomial, direction))
            and any(direction[i].has(*set(self.moving.values()) - {x}) for i, x in self.moving.items())
        ]

    def sources(self, i: int) -> list[tuple[sp.Expr, sp.Expr]]:
        """The coefficient of each noise that moves variable i, and its direction's entry for it."""
        return [(coefficient, entry) for coefficient, v in self.noise if (entry := v[i]) != 0]

    def along(self, direction: Expressions, formula: sp.Expr) -> sp.Expr:
        """A directional derivative."""
        return derivative(formula, self.by_variable(direction))

    def at(self, x: Sequence[Span], time: Span) -> Formulas:
        """The formulas at a point or over a box, in each lane's present state."""
        lanes = self.lanes
        given = self.by_variable(self.in_units(x))
        given |= {TIME: time, STATE: lanes.n}
        given |= {level: lanes[row] for level, row in self.levels.items()}
        return Formulas(lanes, given, counted=self.counted)

    def moved(self, x: Vector, time: Real, i: int, value: Real) -> Formulas:
        """The formulas at x, but with variable i at `value`."""
        point = list(x)
        point[i] = value
        return self.at(point, time)

    def now(self) -> Formulas:
        """The formulas where the paths are."""
        return self.at(self.lanes.x, self.lanes.time)

    def around(self, x: Vector, radii: Vector, time: Span) -> Formulas:
        """The formulas over the part of a box about x that lies within the walls."""
        sides = [Interval(centre - radius, centre + radius) for centre, radius in zip(x, radii, strict=True)]
        return self.at(self.inside(sides), time)

    def in_units(self, x: Sequence) -> Sequence:
        """The variables, from what the lanes hold."""
        return [count / self.lanes.constant(OMEGA) for count in x] if self.counted else x

    def is_polynomial(self, formula: sp.Basic) -> bool:
        """In all that varies between jumps. Such a formula has no threshold, pole or edge to its domain."""
        return degree(formula, self.varying) < math.inf

    def walls(self, variable: int) -> dict[int, Real]:
        """A variable's walls, under -1 for the lower and +1 for the upper."""
        sides = zip((-1, +1), self.problem.walls[variable], strict=True)
        return {side: self.lanes.constant(("wall", variable, side)) for side, exists in sides if exists}

    def inside(self, x: Sequence[Span]) -> list:
        """The nearest point, or box, within the walls."""
        kept = []
        for i, value in enumerate(x):
            for side, wall in self.walls(i).items():
                value = limited(value, wall, side)
            kept.append(value)
        return kept

    def time_after(self, span: Real) -> Real:
        """Rounding never carries this past the next output, nor leaves it just short."""
        time, stop = self.lanes.time, self.lanes.stop
        return where(span >= stop - time, stop, at_most(time + span, stop))

    def check_finite(self, x: Vector) -> None:
        for i, value in enumerate(x):
            self.lanes.fail(~finite(value), NOT_FINITE, i, value)

    def check_poles_since(self, time: Real) -> None:
        """Time is not held up by a pole of the drift, as a variable is. The shortest step would leap it."""
        x, later = self.lanes.x, self.lanes.time
        for i, drift in enumerate(self.drift):
            for denominator in denominators(drift):
                if denominator.has(TIME) and not denominator.has(*self.variables):
                    passed = self.at(x, time)(denominator) * self.now()(denominator) < 0.0
                    bounds = self.at(x, Interval(time, later))(with_limits(drift, ()))
                    self.lanes.fail(passed & ~finite(bounds.width), NOT_FINITE, i)

    def remember(self) -> Callable[[], None]:
        """A function that takes the paths back to where they are now."""
        lanes = self.lanes
        saved = lanes.time, lanes.n, lanes.x

        def go_back() -> None:
            lanes.time, lanes.n, lanes.x = saved

        return go_back
