"""The frame of a traced step: a group of paths, one in each lane of a vector, and the loop that moves it.

The traced function is `step(lanes, constants, table, times, x, n, active, most_rounds)`. It loads
the array `lanes[row, lane]`, repeats the step on the first `active` lanes until one of them needs
the scheduler, stores the rows again, and returns the number of rounds.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from hybridnb._codegen import cpu
from hybridnb._codegen.values import (
    DOUBLE,
    INT32,
    INT64,
    Bits,
    Mask,
    Number,
    Real,
    Value,
    builder,
    seldom,
    vector,
    where,
    writing,
)

Table = Callable[[ir.Value], Sequence[Any]]  # from the number of a line to its values

_ARGUMENTS = [DOUBLE.as_pointer()] * 5 + [INT32.as_pointer(), INT64, INT64]


class Lanes:
    """What each path remembers. A number is one of the first `rows`; any other key gets a new row."""

    def __init__(self, width: int, rows: int) -> None:
        self.width, self.rows = width, rows
        self.constant_names: list[Hashable] = []
        self._module = ir.Module()
        self.function = self._define("step", INT64, _ARGUMENTS)
        self._memory, self._constants, self._table, *rest = self.function.args
        self.times, self.x_output, self.n_output, self._active, self._most_rounds = rest
        self._entry = ir.IRBuilder(self.function.append_basic_block())
        self._cells: dict[Hashable, tuple[ir.Value, ir.Value]] = {}
        self._masks: list[Mask] = []
        self._subroutines: dict[Hashable, ir.Function] = {}

    def __getitem__(self, row: Hashable) -> Real:
        return Real(builder().load(self._cell(row)))

    def __setitem__(self, row: Hashable, value: Number) -> None:
        if self._masks:
            value = where(self._masks[-1], value, self[row])
        builder().store(Real(value).ir, self._cell(row))

    def constant(self, name: Hashable) -> Real:
        """A number that all paths share, and that can change without a new kernel."""
        if name not in self.constant_names:
            self.constant_names.append(name)
        address = self._entry.gep(self._constants, [INT64(self.constant_names.index(name))])
        return Real(_broadcast(self._entry, self._entry.load(address)))

    def look_up(self, index: Real, array: ir.Value | None = None) -> Real:
        """An entry of an array that all paths share, by default the table."""
        code = builder()
        return index.as_index().by_lane(lambda i: code.load(code.gep(array or self._table, [i])))

    def scatter(self, array: ir.Value, index: Bits, record: Sequence[Value]) -> None:
        """`array[index] = record` in every lane. The first lane writes last, and idle ones where it does."""
        code = builder()
        index = where(self._live, index, _broadcast(code, index.in_lane(0)))
        for lane in reversed(range(self.width)):
            start = code.gep(array, [code.mul(index.in_lane(lane), INT64(len(record)))])
            for column, value in enumerate(record):
                code.store(value.in_lane(lane), code.gep(start, [INT64(column)]))

    def tabulate(self, line_at: Table, lines: ir.Value, most_lines: int) -> Table:
        """Work out `line_at(0)`, `line_at(1)`... in a loop of their own, and keep them for this step."""
        columns = []

        def fill(line: ir.Value) -> None:
            for value in line_at(line):
                column = self._entry.alloca(value.ir.type, most_lines)
                builder().store(value.ir, builder().gep(column, [line]))
                columns.append((type(value), column))

        self.repeat(fill, lines)
        return lambda line: [kind(builder().load(builder().gep(column, [line]))) for kind, column in columns]

    def subroutine(
        self, name: Hashable, body: Callable[..., list[Real]], inputs: int, outputs: int
    ) -> Callable[[list[Real]], list[Real]]:
        """`body`, which may use nothing but its arguments, as code that is written only once."""
        if name not in self._subroutines:
            real = vector(DOUBLE)
            function = self._define("subroutine", ir.ArrayType(real, outputs), [real] * inputs)
            self._subroutines[name] = function
            with writing(function, self.width):
                results = function.ftype.return_type(ir.Undefined)
                for index, value in enumerate(body(*map(Real, function.args))):
                    results = builder().insert_value(results, value.ir, index)
                builder().ret(results)

        def call(arguments: list[Real]) -> list[Real]:
            results = builder().call(self._subroutines[name], [value.ir for value in arguments])
            return [Real(builder().extract_value(results, index)) for index in range(outputs)]

        return call

    @contextmanager
    def only(self, condition: Mask) -> Iterator[None]:
        """Code that changes only these lanes, and is skipped if there are none. Its values die with it."""
        mask = condition & (self._masks[-1] if self._masks else self._live)
        self._masks.append(mask)
        with builder().if_then(seldom(mask)):
            yield
        self._masks.pop()

    def repeat(self, body: Callable[[ir.Value], Mask | None], most: ir.Value) -> ir.Value:
        """Do `body(0)`, `body(1)`... at `most` so often, or until one is true in some lane. Count them."""
        code = builder()
        before, loop = code.block, code.append_basic_block()
        code.branch(loop)
        code.position_at_end(loop)
        earlier = code.phi(INT64)
        wanted = body(earlier)
        stop = (self._live & (False if wanted is None else wanted)).anywhere()
        count = code.add(earlier, INT64(1))
        earlier.add_incoming(INT64(0), before)
        earlier.add_incoming(count, code.block)
        after = code.append_basic_block()
        code.cbranch(code.or_(stop, code.icmp_signed(">=", count, most)), after, loop)
        code.position_at_end(after)
        return count

    def trace(self, step: Callable[[], Mask]) -> None:
        """Write the function. `step` moves every lane once, and says which ones need the scheduler."""
        self.function.attributes.alignstack = 64  # or each spilt register may straddle two cache lines
        self.function.attributes.add("noinline")
        with writing(self.function, self.width):
            code = builder()
            first_block = code.block
            lane_numbers = ir.Constant(vector(INT64), list(range(self.width)))
            active = self._active if self.width > 1 else INT64(1)  # known, so that LLVM drops the masks
            self._live = Mask.of(code.icmp_signed("<", lane_numbers, _broadcast(code, active)))
            rounds = self.repeat(lambda _: step(), self._most_rounds)
            for cell, home in self._cells.values():
                code.store(code.load(cell), home, align=8)
            code.ret(rounds)
        self._entry.branch(first_block)

    def _define(self, name: str, result: ir.Type, arguments: list[ir.Type]) -> ir.Function:
        name = self._module.get_unique_name(name)
        function = ir.Function(self._module, ir.FunctionType(result, arguments), name)
        function.linkage = "internal"
        function.attributes.update(["nounwind", *cpu.target().attributes(self.width)])
        return function

    def _cell(self, row: Hashable) -> ir.Value:
        """A row's local variable, which LLVM keeps in registers."""
        if row not in self._cells:
            if not isinstance(index := row, int):
                index, self.rows = self.rows, self.rows + 1
            entry, real = self._entry, vector(DOUBLE)
            home = entry.bitcast(entry.gep(self._memory, [INT64(index * self.width)]), real.as_pointer())
            cell = entry.alloca(real)
            entry.store(entry.load(home, align=8), cell)
            self._cells[row] = cell, home
        return self._cells[row][0]


def in_every_lane(count: ir.Value) -> Real:
    return Real(_broadcast(builder(), builder().sitofp(count, DOUBLE)))


def _broadcast(code: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    blank = ir.Constant(vector(scalar.type), ir.Undefined)
    return code.shuffle_vector(code.insert_element(blank, scalar, INT32(0)), blank, vector(INT32)(None))
