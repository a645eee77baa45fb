"""This module reads the discount rates and the cases that a sweep runs through.

A case gives one value to each parameter or initial state that is varied.
"""

from collections.abc import Container, Mapping

from bioecon.errors import InputError, located
from bioecon.model.indexing import Indexing
from bioecon.model.lists import Numbers, grid, to_list
from bioecon.model.time import Time


def check_discount(rate: float) -> float:
    """Return the yearly discount `rate`, or raise InputError if it is negative, or 1 or more."""
    if rate >= 1:
        raise InputError(
            f"a discount rate of {rate:g} is {rate:.0%} a year. For {rate:g}%, write "
            f"{rate / 100:g}."
        )
    if rate < 0:
        raise InputError(f"the discount rate is {rate:g}. It must be 0 or more, like 0.05 for 5%.")
    return rate


def rate_of(factor: float, time: Time) -> float:
    """Return the discount rate that gives the yearly discount `factor`, and check both."""
    if not 0 < factor <= 1:
        raise InputError(f"the discount factor is {factor:g}. Give one like 0.95, up to 1.")
    return check_discount(time.rate_of(factor))


def rates(problem: str, discount: Numbers | None, default: float | None) -> list[float]:
    """Return the distinct rates in `discount`, or else the `default` of the named problem."""
    if discount is not None:
        with located("`discount`"):
            return [check_discount(rate) for rate in dict.fromkeys(to_list(discount))]
    if default is None:
        raise InputError(
            f"{problem}: there is no discount rate. Give one with `with_discount(0.05)`, "
            "or set it under [economics]."
        )
    return [default]


def separate_discount(
    discount: Numbers | None,
    vary: Mapping[str, Numbers] | None,
    parameters: Mapping[str, float],
    time: Time,
) -> tuple[Numbers | None, dict[str, Numbers]]:
    """Return the discount rates that are asked for, if any, and the rest of `vary`.

    The rates may be given once: as `discount`, or in `vary` as "discount" or "discount_factor".
    """
    rest = dict(vary or {})
    if "discount_factor" in rest and "discount_factor" not in parameters:
        if "discount" in rest:
            raise InputError("give the discount rates once, with `discount`.")
        factors = to_list(rest.pop("discount_factor"))
        rest["discount"] = [rate_of(factor, time) for factor in factors]
    if "discount" in rest and (discount is not None or "discount" in parameters):
        raise InputError("give the discount rates once, with `discount`.")
    requested = rest.pop("discount", discount)
    return requested, rest


def cases(
    vary: Mapping[str, Numbers] | None, indexing: Indexing, states: Container[str]
) -> list[dict[str, float]]:
    """Return every combination of the values in `vary`, with a state X keyed as initial_X.

    A key for one member of a family, like N[2], becomes its plain name. A key for several stays.
    """
    lists = {}
    for key, values in (vary or {}).items():
        first_member, *other_members = indexing.spread({key: 0})
        name = key if other_members else first_member
        if first_member in states:
            name = f"initial_{name}"
        lists[name] = values
    return grid(lists)
