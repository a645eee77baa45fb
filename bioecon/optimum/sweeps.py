"""Running over lists of rates and parameters."""

from collections.abc import Mapping

from bioecon import limits
from bioecon.errors import InputError
from bioecon.model.lists import Numbers
from bioecon.model.model import Model


def split_discount(
    model: Model, discount: Numbers | None, vary: Mapping[str, Numbers] | None
) -> tuple[Numbers | None, dict[str, Numbers]]:
    """Varying `discount` is the same as giving a list of rates."""
    vary = dict(vary or {})
    if "discount" not in vary:
        return discount, vary
    if discount is not None or "discount" in model.parameters:
        raise InputError("give the discount rates once, with --discount.")
    return vary.pop("discount"), vary


def check_sweep(cases: int) -> None:
    limits.count("the number of rates times parameter values", cases, limits.GRID)
