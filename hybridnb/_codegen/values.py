"""Stand-ins for numbers: arithmetic on them writes one vector instruction, for a group of paths.

Nothing is reordered or fused behind our back, so every vector width gives the same bits, and NaN
and infinity keep their meaning.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from typing import Any, Self, TypeVar

from llvmlite import ir

from hybridnb._codegen import cpu

DOUBLE, INT64, INT32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)

_FLAG = ir.IntType(1)
_WHOLE = 2.0**52  # from here on, doubles are whole numbers

_builder: ContextVar[ir.IRBuilder] = ContextVar("where instructions go")
_width: ContextVar[int] = ContextVar("lanes in a vector")


@contextmanager
def writing(function: ir.Function, width: int) -> Iterator[None]:
    """Send instructions to a new block of `function`."""
    _width.set(width)
    token = _builder.set(ir.IRBuilder(function.append_basic_block()))
    try:
        yield
    finally:
        _builder.reset(token)


def builder() -> ir.IRBuilder:
    return _builder.get()


def vector(kind: ir.Type) -> ir.VectorType:
    return ir.VectorType(kind, _width.get())


def declare(name: str, result: ir.Type, arguments: list[ir.Type]) -> ir.Function:
    module = builder().module
    return module.globals.get(name) or ir.Function(module, ir.FunctionType(result, arguments), name)


class _Splat(ir.Constant):
    """One number in every lane. llvmlite would write it out for each, which takes longer than compiling."""

    def __init__(self, scalar: ir.Constant) -> None:
        self.type, self.constant = vector(scalar.type), scalar

    def _get_reference(self) -> str:
        return f"splat ({self.constant})"


class Value:
    """A vector of LLVM's, made from another, or from a Python number that fills every lane."""

    kind: ir.Type

    def __init__(self, value: Any) -> None:
        if isinstance(value, Value):
            value = value.ir
        elif not isinstance(value, ir.Value):
            value = _Splat(ir.Constant(self.kind, value))
        self.ir: ir.Value = value

    def __bool__(self) -> bool:
        raise TypeError("A lane's value is not known while the kernel is written; use where().")

    def in_lane(self, lane: int) -> ir.Value:
        return builder().extract_element(self.ir, INT32(lane))

    def by_lane(self, function: Callable[[ir.Value], ir.Value]) -> Real:
        """Apply scalar instructions to each lane in turn."""
        result = ir.Constant(vector(DOUBLE), ir.Undefined)
        for lane in range(result.type.count):
            result = builder().insert_element(result, function(self.in_lane(lane)), INT32(lane))
        return Real(result)

    def _cast(self, instruction: str, result: type[Value]) -> Any:
        return result(getattr(builder(), instruction)(self.ir, vector(result.kind)))


def _operator(instruction: str, *, swapped: bool = False) -> Callable[[Any, Any], Any]:
    def apply(self: Value, other: Any) -> Any:
        if not isinstance(other, Value | int | float):
            return NotImplemented
        pair = [self.ir, type(self)(other).ir]
        return type(self)(getattr(builder(), instruction)(*(pair[::-1] if swapped else pair)))

    return apply


def _comparison(sign: str) -> Callable[[Any, Any], Mask]:
    return lambda self, other: Mask.of(builder().fcmp_ordered(sign, self.ir, Real(other).ir))


class Mask(Value):
    """A truth value for each lane, as 64 ones or 64 zeros."""

    kind = INT64
    __and__ = __rand__ = _operator("and_")
    __or__ = __ror__ = _operator("or_")

    def __init__(self, value: Any) -> None:
        super().__init__(-value if isinstance(value, int) else value)

    @staticmethod
    def of(flags: ir.Value) -> Mask:
        """From LLVM's single bits. With no registers for those, it packs and unpacks them at every turn.

        A fence, which costs no instruction, keeps it from going back to them.
        """
        mask = Mask(builder().sext(flags, vector(INT64)))
        if flags.type.count == 1 or cpu.target().has_mask_registers:
            return mask
        return _intrinsic("arithmetic.fence", mask._cast("bitcast", Real))._cast("bitcast", Mask)

    def __invert__(self) -> Mask:
        return Mask(builder().xor(self.ir, Mask(True).ir))

    def anywhere(self) -> ir.Value:
        code, mask = builder(), self.ir
        while (half := mask.type.count // 2) >= cpu.target().doubles_per_register:
            lanes = (ir.Constant(ir.VectorType(INT32, half), [*range(k, k + half)]) for k in (0, half))
            mask = code.or_(*(code.shuffle_vector(mask, mask, chosen) for chosen in lanes))
        packed = code.bitcast(_flags(mask), ir.IntType(mask.type.count))
        return code.icmp_unsigned("!=", packed, packed.type(0))


def _flags(mask: ir.Value) -> ir.Value:
    return builder().icmp_signed("<", mask, mask.type(None))


class Bits(Value):
    """An unsigned 64-bit integer for each lane."""

    kind = INT64
    __add__, __sub__ = _operator("add"), _operator("sub")
    __and__, __or__, __xor__ = _operator("and_"), _operator("or_"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("lshr")

    def as_real(self) -> Real:
        return self._cast("bitcast", Real)

    def low_word(self) -> Word:
        return self._cast("trunc", Word)


class Real(Value):
    """A double for each lane. Every comparison with NaN is false."""

    kind = DOUBLE
    __add__, __radd__ = _operator("fadd"), _operator("fadd", swapped=True)
    __sub__, __rsub__ = _operator("fsub"), _operator("fsub", swapped=True)
    __mul__, __rmul__ = _operator("fmul"), _operator("fmul", swapped=True)
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", swapped=True)
    __lt__, __le__, __gt__, __ge__ = _comparison("<"), _comparison("<="), _comparison(">"), _comparison(">=")
    equals = _comparison("==")

    def __neg__(self) -> Self:
        return type(self)(builder().fneg(self.ir))

    def __abs__(self) -> Real:
        return _intrinsic("fabs", self)

    def as_bits(self) -> Bits:
        return self._cast("bitcast", Bits)

    def as_index(self) -> Bits:
        """A whole number from 0 up, as an integer. Adding 2⁵² leaves it in the lowest bits."""
        return (self + _WHOLE).as_bits() ^ Real(_WHOLE).as_bits()

    def truncated(self) -> Word:
        return self._cast("fptosi", Word)


class Word(Bits):
    """A 32-bit integer for each lane."""

    kind = INT32

    def as_real(self) -> Single:
        return self._cast("bitcast", Single)

    def as_signed(self) -> Single:
        return self._cast("sitofp", Single)


class Single(Real):
    """A single-precision number for each lane. A register holds twice as many."""

    kind = ir.FloatType()

    def as_bits(self) -> Word:
        return self._cast("bitcast", Word)

    def widened(self) -> Real:
        return self._cast("fpext", Real)


Number = Real | float
Precision = TypeVar("Precision", bound=Real)


def _intrinsic(name: str, *arguments: Number) -> Any:
    precision, bits = (Single, 32) if any(isinstance(a, Single) for a in arguments) else (Real, 64)
    kind = vector(precision.kind)
    function = declare(f"llvm.{name}.v{kind.count}f{bits}", kind, [kind] * len(arguments))
    return precision(builder().call(function, [precision(argument).ir for argument in arguments]))


def fma(a: Number, b: Number, c: Number) -> Any:
    """a·b + c, in one instruction where the CPU has it."""
    return _intrinsic("fmuladd", a, b, c)


def sqrt(x: Precision) -> Precision:
    return _intrinsic("sqrt", x)


def floor(x: Real) -> Real:
    return _intrinsic("floor", x)


def finite(x: Real) -> Mask:
    return abs(x) < math.inf


def where(condition: Mask, chosen: Any, otherwise: Any) -> Any:
    kind = type(chosen) if isinstance(chosen, Value) else Real
    return kind(builder().select(_flags(condition.ir), kind(chosen).ir, kind(otherwise).ir))


def seldom(condition: Mask) -> ir.Value:
    """Whether it holds in some lane. LLVM is told not to expect so, and keeps its registers for the rest."""
    expect = declare("llvm.expect.i1", _FLAG, [_FLAG, _FLAG])
    return builder().call(expect, [condition.anywhere(), _FLAG(0)])


def where_rarely(condition: Mask, chosen: Callable[[], Real], otherwise: Real) -> Real:
    """`where`, for a costly choice that is worked out only if some lane wants it."""
    code = builder()
    before = code.block
    with code.if_then(seldom(condition)):
        mixed = where(condition, chosen(), otherwise)
        inside = code.block
    merged = code.phi(otherwise.ir.type)
    merged.add_incoming(otherwise.ir, before)
    merged.add_incoming(mixed.ir, inside)
    return Real(merged)


def at_most(x: Number, limit: Number) -> Real:
    """The smaller. It is NaN if x is, and ignores a limit that is NaN."""
    return _limited(x, "<", limit)


def at_least(x: Number, limit: Number) -> Real:
    """The larger. It is NaN if x is, and ignores a limit that is NaN."""
    return _limited(x, ">", limit)


def _limited(x: Number, sign: str, limit: Number) -> Real:
    """With no mask in between, this is one instruction."""
    code, value, bound = builder(), Real(x).ir, Real(limit).ir
    return Real(code.select(code.fcmp_ordered(sign, bound, value), bound, value))


def least(*values: Real) -> Real:
    """The smallest, or NaN if any is."""
    return reduce(lambda a, b: where(b.equals(b), at_most(a, b), b), values)


def greatest(*values: Real) -> Real:
    """The largest, or NaN if any is."""
    return reduce(lambda a, b: where(b.equals(b), at_least(a, b), b), values)


def total(values: Iterable[Any]) -> Any:
    """A sum that does not begin by adding zero, which LLVM would have to keep."""
    first, *rest = [*values] or [Real(0.0)]
    return sum(rest, first)


def every(masks: Iterable[Mask]) -> Mask:
    return reduce(operator.and_, masks, Mask(True))


def some(masks: Iterable[Mask]) -> Mask:
    return reduce(operator.or_, masks, Mask(False))
