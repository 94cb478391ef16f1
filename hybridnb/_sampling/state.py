"""All that a lane remembers about its path, and all that the lanes share."""

from collections.abc import Hashable

from hybridnb._codegen.lanes import Lanes
from hybridnb._codegen.streams import Stream
from hybridnb._codegen.values import Mask, Number, Real, at_least, where

# The rows of `lanes[row, lane]` that the scheduler knows. Those that only the step uses come last.
STATUS, TIME, STOP, NEXT_STOP, STATE, PATH, CURSOR, FIRST_SLOT = range(8)
CULPRIT, EVIDENCE, ERROR_RATIO, CUT_OFF, STREAM = range(8, 13)
FIRST_VARIABLE = STREAM + 4
LEVELS = 2  # a path may have its own target levels, one below it and one above

# A status other than RUNNING calls the scheduler. From BAD_RATE on it is a fault.
RUNNING, JUMPED, AT_OUTPUT, HIT, BAD_RATE, BAD_EFFECT, NOT_FINITE, CHATTER = range(8)
MOST_FORCED_STEPS = 10_000  # in a row, before CHATTER. Crossing one discontinuity takes a few dozen

Vector = list[Real]  # an entry for each variable


class Field:
    """One number for each path. With no row of the scheduler's, it starts at zero."""

    def __init__(self, row: int | None = None) -> None:
        self.row = self if row is None else row

    def __get__(self, lanes: Lanes, owner: type) -> Real:
        return lanes[self.row]

    def __set__(self, lanes: Lanes, value: Number) -> None:
        lanes[self.row] = value


class IndexedField:
    """A field for each variable, or for each wall."""

    def __init__(self, lanes: Lanes) -> None:
        self.lanes = lanes

    def __getitem__(self, index: Hashable) -> Real:
        return self.lanes[self, index]

    def __setitem__(self, index: Hashable, value: Number) -> None:
        self.lanes[self, index] = value


class Constant:
    """One number for all paths, which `Job.constants` gives under the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, lanes: Lanes, owner: type) -> Real:
        return lanes.constant(self.name)


class LaneState(Lanes):
    """While a step is traced, reading or setting a field writes the instruction that does so."""

    status = Field(STATUS)
    time = Field(TIME)
    stop = Field(STOP)  # the time of the next output
    next_stop = Field(NEXT_STOP)  # and of the one after, fetched early so that no step waits for it
    n = Field(STATE)
    path = Field(PATH)  # its index in the ensemble
    cursor = Field(CURSOR)  # how many outputs it has recorded
    first_slot = Field(FIRST_SLOT)  # where its outputs begin
    culprit = Field(CULPRIT)  # the transition or variable at fault,
    evidence = Field(EVIDENCE)  # and its value
    error_ratio = Field(ERROR_RATIO)  # above 1 if the time step was too coarse
    cut_off_share = Field(CUT_OFF)  # of the noise, where its variance was negative

    clock = Field()  # an exponential number, which the integrated rate must use up before a jump
    next_step = Field()  # the length that the next window or time step will try
    age = Field()  # the time since the last jump
    forced_steps = Field()  # how many in a row were taken although too coarse,
    last_forced = Field()  # and when the last one was
    plain_steps = Field()  # how many this round takes
    worst_ratio = Field()  # the largest error ratio of a single step,
    latest_ratio = Field()  # and the latest of those that are judged by the whole path

    horizon = Constant()  # the last output time
    states = Constant()
    given_dt = Constant()
    steps_in_a_run = Constant()
    checked_paths = Constant()  # how many of the first paths check the given dt
    last_cursor = Constant()  # the step records the outputs before this one, and the scheduler the rest

    def __init__(self, width: int, variables: int) -> None:
        self.x_rows = range(FIRST_VARIABLE, FIRST_VARIABLE + variables)
        self.level_rows = range(self.x_rows.stop, self.x_rows.stop + LEVELS)  # these start with x
        self.before_jump_rows = range(self.level_rows.stop, self.level_rows.stop + variables)  # for the log
        super().__init__(width, self.before_jump_rows.stop)
        self.random = Stream(self, range(STREAM, FIRST_VARIABLE))
        self.lowest = IndexedField(self)  # of each variable so far
        self.highest = IndexedField(self)
        self.risen = IndexedField(self)  # whether it has risen from zero to where its digits count
        self.worst_error = IndexedField(self)  # of one step
        self.summed_error = IndexedField(self)  # of the steps that are still remembered
        self.all_noise = IndexedField(self)  # the integral of |D|,
        self.cut_off_noise = IndexedField(self)  # and of its negative part
        self.largest_variance = IndexedField(self)
        self.overshoot = IndexedField(self)  # past a wall or a boundary, and not yet made good

    @property
    def x(self) -> Vector:
        """The variables, or with copy numbers m = Ωx."""
        return [self[row] for row in self.x_rows]

    @x.setter
    def x(self, values: Vector) -> None:
        for row, value in zip(self.x_rows, values, strict=True):
            self[row] = value

    @property
    def faulty(self) -> Mask:
        return self.status >= BAD_RATE

    def move(self, condition: Mask, x: Vector) -> None:
        """Go to x where the condition holds."""
        self.x = [where(condition, new, old) for new, old in zip(x, self.x, strict=True)]

    def flag(self, condition: Mask, status: int) -> None:
        """Call the scheduler. The highest status wins."""
        self.status = where(condition, at_least(self.status, status), self.status)

    def fail(self, condition: Mask, status: int, culprit: Number = 0, evidence: Number = 0.0) -> None:
        """Report a fault, unless there is one already."""
        first = condition & ~self.faulty
        for row, value in ((STATUS, status), (CULPRIT, culprit), (EVIDENCE, evidence)):
            self[row] = where(first, value, self[row])
