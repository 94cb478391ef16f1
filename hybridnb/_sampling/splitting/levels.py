"""Forward flux sampling (Allen, Warren and ten Wolde, Phys. Rev. Lett. 94, 018104), with fixed effort.

Paths run from one level until they reach the next, or fall back into the basin. Those that rise are
copied until there are as many as before, and each copy takes an equal share of their weight.

Most of the work would go into the long falls. So those that have fallen a few levels play Russian
roulette: a few go on, with the weight of all.
"""

import math
from collections import deque

import numpy as np

from hybridnb._model.definition import Range
from hybridnb._sampling.splitting.basin import Basin
from hybridnb._sampling.splitting.legs import NoEstimateError, Sampler, Swarm
from hybridnb._validation import Array

# The share of paths that should reach the next level, and the range that will do. Closer levels cost
# more and gain little: for each factor e in the chance, the variance is 1.4/paths here and 1/paths at best.
_AIMED_SHARE, _LEAST_SHARE, _MOST_SHARE = 0.5, 0.35, 0.7
_PILOT_SHARE, _LEAST_PILOT = 1 / 64, 32  # of the paths try each level first
_MOST_TRIES, _MOST_CHANGE = 6, 4.0  # of the step to one level. A count may have no step that is small enough
_NEGLIGIBLE = 1e-3  # of the weight that has arrived: what is still on its way may be dropped
_LEAST_CHANCE = 1e-150  # the square of the time must not overflow
_AT_THE_FLOOR = 0.01  # of the way down to it: a noisy path stops on a curved level only roughly
_MOST_EFFORT = 8  # times the usual, at a level that few reach because a count has no smaller step
# After a fall of so many levels, 1 path in 30 would still rise. To follow 1 in 6 then adds little variance.
_LONG_FALL, _FOLLOWED = 5, 1 / 6


class _Front:
    """The paths that have gone furthest from the basin, in one direction along the coordinate."""

    def __init__(self, swarm: Swarm, sign: int, floor: float, step: float) -> None:
        self.swarm, self.sign = swarm, sign
        self.step = step  # to the next level. If it is infinite, the paths are not split
        self.floor = floor  # a path that comes back to this level has failed
        self.trail = deque([floor, np.median(swarm.coordinate)], maxlen=_LONG_FALL + 1)  # where it has been

    def levels(self, floor: float) -> Range:
        ahead = self.trail[-1] + self.sign * self.step
        return min(floor, ahead), max(floor, ahead)

    def is_above(self, floor: float, swarm: Swarm) -> Array:
        return self.sign * (swarm.coordinate - floor) > _AT_THE_FLOOR * abs(self.trail[-1] - floor)

    def move_to(self, swarm: Swarm) -> None:
        self.swarm = swarm
        if swarm.size:
            position = np.median(swarm.coordinate)
            self.step = max(self.step, abs(position - self.trail[-1]))  # jumps overshoot a smaller one
            self.trail.append(position)


class Cycle:
    """One cycle in the basin, with its rare excursions. Each sum is kept by family, for the error bar."""

    def __init__(self, sampler: Sampler, basin: Basin, *, both_ways: bool) -> None:
        self.sampler, self.span = sampler, basin.span
        self.duration, self.chance = np.zeros((2, sampler.paths))  # of the cycle, and of escape during it
        self.escapes: list[Swarm] = []
        width = basin.high - basin.low
        fronts = [_Front(basin.at_low, -1, basin.high, width if both_ways else math.inf)]
        if basin.at_high.size:
            fronts.append(_Front(basin.at_high, +1, basin.low, width))
        while True:
            front = max(fronts, key=lambda each: each.swarm.weight.sum())
            weight = front.swarm.weight.sum()
            if weight < max(_LEAST_CHANCE * sampler.paths, _NEGLIGIBLE * self.chance.sum()):
                break
            sampler.bar.set_description_str(f"Splitting, at a chance of {weight / sampler.paths:.0e}", False)
            self._advance(front, copies=self._place_level(front) if front.step < math.inf else sampler.paths)
        if not self.chance.any():
            raise NoEstimateError(
                "No path reached the target. It may be out of reach, or rarer than 1e-150. If not, give a "
                "coordinate that grows steadily on the way to it, or more paths."
            )

    def _place_level(self, front: _Front) -> int:
        """Adjust the step, and say how many paths it needs. The pilots are discarded, so this is no bias."""
        paths, floor = self.sampler.paths, front.trail[0]
        copies = max(_LEAST_PILOT, int(_PILOT_SHARE * paths))
        for _ in range(_MOST_TRIES):
            swarm, arrived = self.sampler.run(front.swarm, self.span, front.levels(floor), copies, pilot=True)
            rose = front.is_above(floor, swarm) & ~arrived
            share = np.mean(rose | arrived)
            if share >= _LEAST_SHARE and (share <= _MOST_SHARE or not rose.any()):
                break
            # The logarithm of the share is about proportional to the step.
            bounded = np.clip(share, _AIMED_SHARE**_MOST_CHANGE, _AIMED_SHARE ** (1 / _MOST_CHANGE))
            front.step *= math.log(_AIMED_SHARE, bounded)
        return int(paths / np.clip(share / _LEAST_SHARE, 1 / _MOST_EFFORT, 1))

    def _advance(self, front: _Front, copies: int) -> None:
        risen, fallen = self._run(front, front.swarm, front.trail[0], copies)
        if fallen.size and front.trail[0] != front.floor:
            self.sampler.check_dt(fallen)
            recovered, _ = self._run(front, fallen, front.floor, math.ceil(_FOLLOWED * fallen.size))
            risen = Swarm.joined([risen, recovered])
        front.move_to(risen)

    def _run(self, front: _Front, start: Swarm, floor: float, copies: int) -> tuple[Swarm, Swarm]:
        """Count a leg's time and its escapes. Return the paths that rose, and those that fell."""
        swarm, arrived = self.sampler.run(start, self.span, front.levels(floor), copies)
        np.add.at(self.duration, swarm.family, swarm.weight * swarm.duration)
        np.add.at(self.chance, swarm.family, swarm.weight * arrived)
        self.escapes.append(swarm.where(arrived))
        above = front.is_above(floor, swarm)
        return swarm.where(above & ~arrived), swarm.where(~above & ~arrived)
