"""This module reads the numbers and lists that users give, and combines lists into grids."""

import itertools
import math
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

from bioecon import limits
from bioecon.errors import InputError, located, quote
from bioecon.model.syntax import plain_signs

Numbers = float | str | Iterable[float]  # whatever `to_list` can read


def to_float(value: Any) -> float:
    """Return `value` as a finite float, or raise InputError."""
    try:
        number = float(plain_signs(value) if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        hint = " Write 5% as 0.05." if str(value).endswith("%") else " Write it like 0.05 or 2e6."
        raise InputError(f"{quote(value)} is not a number.{hint}") from None
    if not math.isfinite(number):
        raise InputError(f"{quote(value)} is not a finite number. Give one.")
    return number


def to_list(values: Numbers) -> list[float]:
    """Return a list from one number, from several, or from text like 0,0.02,0.04 or 0:0.1:0.02."""
    if isinstance(values, str):
        numbers = [number for part in values.split(",") for number in _read_range(part)]
    elif isinstance(values, Iterable):
        numbers = [to_float(value) for value in values]
    else:
        numbers = [to_float(values)]
    limits.count("the length of the list", len(numbers), limits.GRID)
    return numbers


def _read_range(text: str) -> list[float]:
    """Return the numbers of FIRST:LAST:STEP, or the one number that `text` is.

    The arithmetic is decimal, so that a step like 0.02 lands on LAST exactly.
    """
    parts = [Decimal(repr(to_float(part))) for part in text.split(":")]
    if len(parts) == 1:
        return [float(parts[0])]
    if len(parts) != 3 or parts[2] == 0 or (parts[1] - parts[0]) / parts[2] < 0:
        raise InputError(f"{quote(text)} is not a range. Write FIRST:LAST:STEP, like 0:0.1:0.02.")
    first, last, step = parts
    count = limits.count("the length of the list", int((last - first) / step) + 1, limits.GRID)
    return [float(first + k * step) for k in range(count)]


def grid(vary: Mapping[str, Numbers] | None) -> list[dict[str, float]]:
    """Return every combination of the lists' distinct values, the last list varying fastest."""
    lists = {}
    for name, values in (vary or {}).items():
        with located(f'`vary["{name}"]`'):
            lists[name] = list(dict.fromkeys(to_list(values)))
    limits.count("the size of the grid", math.prod(map(len, lists.values())), limits.GRID)
    return [dict(zip(lists, combination)) for combination in itertools.product(*lists.values())]


def pair(text: str, form: str = "NAME=VALUE") -> tuple[str, str]:
    """Return the two sides of NAME=VALUE, or raise InputError that asks for the `form`."""
    name, sign, value = (part.strip() for part in str(text).partition("="))
    if not (name and sign and value):
        raise InputError(f"{quote(text)} is not of the form {form}.")
    return name, value
