"""Hand functions to numba, which compiles, links and caches them. Nothing is compiled at import."""

import hashlib
import inspect
import os
import sys
import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numba
from numba import types
from numba.extending import intrinsic, register_jitable

from hybridnb._codegen import cpu
from hybridnb._codegen.cache import working_copy
from hybridnb._codegen.lanes import Lanes

# For a function that compiled ones call. As in NumPy, x/0 is infinite and raises nothing.
jitable = register_jitable(error_model="numpy", forceinline=True)

_DOUBLES, _INTEGERS = types.CPointer(types.float64), types.CPointer(types.int32)
_STEP = types.int64(_DOUBLES, _DOUBLES, _DOUBLES, _DOUBLES, _DOUBLES, _INTEGERS, types.int64, types.int64)

_lock = threading.RLock()
_being_compiled: ContextVar[Lanes] = ContextVar("the traced step")


class jit:
    """`numba.njit(nogil=True, cache=True)`, with the cache in our private folder."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._versions: dict[tuple[types.Type, ...], Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled_for(*arguments)(*arguments)

    def compiled_for(self, *arguments: Any) -> Any:
        """numba's dispatcher, for arguments of these types."""
        signature, function = tuple(map(numba.typeof, arguments)), self.function
        with _lock:
            if signature not in self._versions:
                # numba freezes the global numbers and functions that it reads, and does not notice a change.
                frozen = {name: _version(value) for name, value in function.__globals__.items()}
                key = _key(function, signature, frozen)
                self._versions[signature] = _compile(numba.njit, function, signature, key, nogil=True)
        return self._versions[signature]


def compile_step(traced: Lanes) -> Any:
    """A traced step as a `numba.cfunc`. The arguments are those that `Lanes` describes."""

    def step(
        lanes: Any, constants: Any, table: Any, times: Any, x: Any, n: Any, active: int, most: int
    ) -> Any:
        return _emit_step((lanes, constants, table, times, x, n, active, most))  # type: ignore[call-arg]

    key = _key(step, str(traced.function.module))
    step.__qualname__ = f"step_{key}"  # numba links by name, so each needs its own
    _being_compiled.set(traced)
    return _compile(numba.cfunc, step, _STEP, key)


@intrinsic
def _emit_step(_typing_context: Any, arguments: Any) -> Any:
    """Put the traced instructions into the function that numba is compiling, and call them."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        traced = _being_compiled.get().function
        for function in traced.module.functions:
            builder.module.add_global(function)
        return builder.call(traced, [builder.extract_value(values[0], i) for i in range(len(arguments))])

    return types.int64(arguments), emit


def _version(value: Any) -> Any:
    """What tells a number or a function from its earlier selves."""
    if inspect.isfunction(value):
        source = inspect.getfile(value)
        return source, os.path.exists(source) and os.path.getmtime(source)
    return value if isinstance(value, int | float) else None


def _key(function: Callable[..., Any], *identity: Any) -> str:
    """A hash of all that the machine code depends on, so that an entry of the cache never goes stale."""
    parts = function.__name__, _version(function), identity, numba.__version__, sys.version, cpu.target()
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _compile(decorator: Any, function: Callable[..., Any], signature: Any, key: str, **options: Any) -> Any:
    config: Any = numba.config
    with _lock:
        usual_folder = config.CACHE_DIR
        try:
            with working_copy(key) as config.CACHE_DIR:
                return decorator(signature, cache=True, error_model="numpy", **options)(function)
        except OSError:  # there is no room even for a temporary file
            return decorator(signature, error_model="numpy", **options)(function)
        finally:
            config.CACHE_DIR = usual_folder
