"""Checks on numbers and on memory that every public function shares."""

import difflib
import math
import numbers
import os
import reprlib
import sys
import unicodedata
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import sympy as sp
from numpy.typing import NDArray

Array = NDArray[Any]
ArrayFunction = Callable[[Array], Array]

# A Linux container's limit, under versions 2 and 1 of control groups.
_MEMORY_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_LONGEST_QUOTE = 80  # characters of the user's text in a message: about a line
_MOST_NAMES_LISTED = 20  # about two lines
_BYTES_PER_LISTED_NUMBER = 48  # a Python integer, the list's pointer to it, and its place in the array
_GIGABYTE = 1e9

_short = reprlib.Repr()
_short.maxstring = _short.maxother = _LONGEST_QUOTE


class AccuracyWarning(UserWarning):
    """A result may miss its stated accuracy. The message says why, and what to change."""

    __module__ = "hybridnb"


def warn_accuracy(message: str) -> None:
    """Say that a result may miss its stated accuracy."""
    warn_user(message, AccuracyWarning)


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the line of the user's code that called the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def shown(value: object) -> str:
    """A repr short enough for an error message."""
    return _short.repr(value)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, and lists the others."""
    known = list(known)
    spellings = {_spelt_out(k): k for k in reversed(known)}
    nearest = difflib.get_close_matches(_spelt_out(name), spellings, n=1)
    offer = f"Did you mean {spellings[nearest[0]]!r}? " if nearest else ""
    listed = ", ".join(known[:_MOST_NAMES_LISTED]) or "none"
    more = ", …" if len(known) > _MOST_NAMES_LISTED else ""
    return f"{offer}Known names: {listed}{more}."


def _spelt_out(name: str) -> str:
    """`name` in lower case, with α as alpha."""
    spelt = ""
    for letter in name[:_LONGEST_QUOTE]:
        words = unicodedata.name(letter, "").split()  # such as GREEK SMALL LETTER ALPHA
        spelt += words[-1] if "GREEK" in words else letter
    return spelt.lower()


def real(value: Any, what: str, *, finite: bool = True) -> float:
    """`value` as a float that is not NaN."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    is_symbolic_number = isinstance(value, sp.Expr) and value.is_number and value.is_extended_real
    if not (isinstance(value, numbers.Real | np.bool_) or is_symbolic_number):
        raise TypeError(f"{what} must be a real number, but is {shown(value)}.")
    try:
        number = float(value)
    except OverflowError:
        raise ValueError(f"{what} is past the largest floating-point number, 1.8e308.") from None
    if math.isnan(number) or (finite and math.isinf(number)):
        raise ValueError(f"{what} must be a finite number, but is {'NaN' if math.isnan(number) else number}.")
    return number


def positive(value: Any, what: str) -> float:
    """`value` as a finite float above zero."""
    number = real(value, what)
    if number <= 0:
        raise ValueError(f"{what} must be positive, but is {number:g}.")
    return number


def whole(value: Any, what: str, *, least: int | None = 1) -> int:
    """`value` as an integer. A float such as 1e4 will do."""
    if not isinstance(value, numbers.Integral) and not real(value, what).is_integer():
        raise ValueError(f"{what} must be a whole number, but is {shown(value)}.")
    number = int(value.item() if isinstance(value, np.ndarray) else value)
    if least is not None and number < least:
        raise ValueError(f"{what} must be at least {least}, but is {number}.")
    return number


def real_array(values: Any, what: str) -> Array:
    """`values` as an array of finite floats."""
    if isinstance(values, range):  # the one sequence that can be longer than memory
        length = (values.stop - values.start) / values.step  # len() would overflow
        require_memory(_BYTES_PER_LISTED_NUMBER * length, what, "Ask for fewer.")
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise TypeError(f"{what} must be real numbers in a regular array, but is {shown(values)}.") from None
    finite = np.isfinite(array)
    if not finite.all():
        raise ValueError(f"{what} must be finite, but holds {array[~finite][0]}.")
    return array


def choice(value: Any, what: str, options: Iterable[str]) -> str:
    """`value` as one of the lower-case `options`, whatever its case."""
    cleaned, options = str(value).strip().lower(), list(options)
    if cleaned not in options:
        raise ValueError(f"{what} cannot be {shown(value)}. {suggestion(cleaned, options)}")
    return cleaned


def require_at_most(count: int, limit: int, unit: str, what: str, remedy: str) -> None:
    """Refuse a model that has more states, variables or the like than `what` can take."""
    if count > limit:
        raise ValueError(f"For {what} the limit is {limit:,} {unit}, and this model has {count:,}. {remedy}")


def memory_limit() -> float:
    """Bytes that this process may use: the machine's memory, or its container's limit."""
    limit = psutil.virtual_memory().total
    for file in _MEMORY_LIMIT_FILES:
        with suppress(OSError, ValueError):  # no container, or the word "max"
            limit = min(limit, int(Path(file).read_text()))
    return limit


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work that needs `size` bytes, if they cannot fit."""
    if size > (limit := memory_limit()):
        raise ValueError(
            f"{what} needs {size / _GIGABYTE:,.1f} GB of memory, "
            f"and the limit here is {limit / _GIGABYTE:,.1f} GB. {remedy}"
        )
