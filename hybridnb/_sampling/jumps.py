"""The rates of a model's transitions, and the choice among them."""

import math
from itertools import accumulate
from typing import Any

from hybridnb._codegen.formulas import Formulas
from hybridnb._codegen.intervals import choose, high, low
from hybridnb._codegen.values import Mask, Real, at_least, at_most, every, finite, total, where
from hybridnb._formulas.symbols import OMEGA, STATE
from hybridnb._sampling.dynamics import Dynamics
from hybridnb._sampling.effects import apply_effects, held_values
from hybridnb._sampling.state import BAD_RATE

_ROUNDING = 1e-8  # a rate this far below zero, relative to its terms, is a zero with an error in it
_NEGLIGIBLE = 1e-15  # and so is one that adds up to this over the whole run


def rates_of(dynamics: Dynamics, at: Formulas) -> list[Any]:
    """Each transition's rate, or zero if it would leave the chain or take a copy number below zero."""
    counts, rates = held_values(dynamics), []
    for transition in dynamics.transitions:
        rate = at(transition.rate)
        for name, value in transition.effect:
            if name != STATE and not dynamics.counted:
                continue
            step = (value - name).xreplace({OMEGA: 1})
            if step.is_negative:
                rate = choose(counts[name] >= -int(step), rate, Real(0.0))
            elif step.is_positive and name == STATE:
                rate = choose(counts[name] < dynamics.lanes.states - int(step), rate, Real(0.0))
        rates.append(rate)
    return rates


def rate_bounds(dynamics: Dynamics, box: Formulas) -> tuple[Real, Real]:
    """How far below zero the rates may go over a box, and how high their sum. Either may be NaN."""
    rates = rates_of(dynamics, box)
    return total(at_most(low(r), 0.0) for r in rates), total(at_least(high(r), 0.0) for r in rates)


class Rates:
    """The rates at a point."""

    def __init__(self, dynamics: Dynamics, at: Formulas) -> None:
        self.dynamics, self.at = dynamics, at
        self.values: list[Real] = rates_of(dynamics, at)
        self.sums = list(accumulate(where(rate > 0.0, rate, 0.0) for rate in self.values))
        self.total = self.sums[-1] if self.sums else Real(0.0)
        self.signs_right = every(rate >= 0.0 for rate in self.values)
        self.valid = self.signs_right & (self.total < math.inf)

    def prefer(self, other: "Rates", condition: Mask) -> None:
        """Choose among the transitions by `other`, where the condition holds."""
        self.sums = [where(condition, *pair) for pair in zip(other.sums, self.sums, strict=True)]
        self.total = where(condition, other.total, self.total)

    @property
    def finite(self) -> Mask:
        return every(map(finite, self.values))

    def check(self) -> None:
        """Report a rate that is negative or not finite. Only lanes that are not `valid` can have one."""
        lanes = self.dynamics.lanes
        fresh = Formulas(lanes, self.at.given)  # what is worked out in this branch cannot be used outside it
        for index, (transition, rate) in enumerate(zip(self.dynamics.transitions, self.values, strict=True)):
            slack = _ROUNDING * fresh.magnitude(transition.rate) + _NEGLIGIBLE / lanes.horizon
            lanes.fail((rate < -slack) | ~finite(rate), BAD_RATE, index, rate)

    def fire(self, proposed: Mask, rate_bound: Real | None = None) -> Mask:
        """Carry out each transition with probability rate/bound, and return where one happened.

        With no bound, one of them is certain.
        """
        lanes, transitions = self.dynamics.lanes, self.dynamics.transitions
        if not transitions:
            return Mask(False)
        if rate_bound is None and len(transitions) == 1:
            reached = [proposed]
        else:
            level = lanes.random.uniform() * (self.total if rate_bound is None else rate_bound)
            reached = [proposed & (level < partial_sum) for partial_sum in self.sums]

        chosen = [now & ~earlier for now, earlier in zip(reached, [Mask(False), *reached], strict=False)]
        apply_effects(self.dynamics, chosen)
        return reached[-1]
