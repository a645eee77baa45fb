"""The discount rates and the cases that a sweep runs through."""

from collections.abc import Container, Mapping

from bioecon.errors import InputError, located
from bioecon.model.indexing import Indexing
from bioecon.model.lists import Numbers, grid, to_list
from bioecon.model.time import Time


def check_discount(rate: float) -> float:
    if rate >= 1:
        raise InputError(
            f"a discount rate of {rate:g} is {rate:.0%} a year. For {rate:g}%, write "
            f"{rate / 100:g}."
        )
    if rate < 0:
        raise InputError(f"the discount rate is {rate:g}. It must be 0 or more, like 0.05 for 5%.")
    return rate


def rate_of(factor: float, time: Time) -> float:
    """The discount rate under which next year weighs `factor`."""
    if not 0 < factor <= 1:
        raise InputError(f"the discount factor is {factor:g}. Give one like 0.95, up to 1.")
    return check_discount(time.rate_of(factor))


def rates(problem: str, discount: Numbers | None, default: float | None) -> list[float]:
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
    vary = dict(vary or {})
    if "discount_factor" in vary.keys() - parameters.keys():
        if "discount" in vary:
            raise InputError("give the discount rates once, with `discount`.")
        vary["discount"] = [
            rate_of(factor, time) for factor in to_list(vary.pop("discount_factor"))
        ]
    if "discount" in vary and (discount is not None or "discount" in parameters):
        raise InputError("give the discount rates once, with `discount`.")
    return vary.pop("discount", discount), vary


def cases(
    vary: Mapping[str, Numbers] | None, indexing: Indexing, states: Container[str]
) -> list[dict[str, float]]:
    named = {}
    for key, values in (vary or {}).items():
        first, *others = indexing.spread({key: 0})
        name = key if others else first
        named[f"initial_{name}" if first in states else name] = values
    return grid(named)
