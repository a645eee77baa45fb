"""The sizes and rates that any level or rule may name: unfished, msy, bmsy, fmsy and growth."""

from collections.abc import Iterable, Mapping
from functools import lru_cache

import numpy as np
import sympy as sp

from bioecon.dynamics.msy import maximum_yield
from bioecon.dynamics.production import Production, Sustained, unfished
from bioecon.errors import InputError
from bioecon.model.equations import UNCLEAR_HARVEST
from bioecon.model.expression import Text, parse
from bioecon.model.model import Model
from bioecon.model.variables import internal, names_in

LANDMARKS = {name: internal(name) for name in ("unfished", "msy", "bmsy", "fmsy", "growth")}
UNFISHED, MSY, BMSY, FMSY, GROWTH = LANDMARKS.values()
DEPLETED = 0.005  # of the unfished size: where the stock grows fastest


def at_msy(best: Sustained) -> dict[str, np.ndarray]:
    with np.errstate(all="ignore"):
        rate = best.harvest / best.abundance
    return {MSY.name: best.harvest, BMSY.name: best.abundance, FMSY.name: rate}


def growth_of(production: Production) -> np.ndarray:
    """The highest harvest rate that each member of a batch can sustain."""
    depleted = production.at(np.full(production.size, DEPLETED), np.arange(production.size))
    return depleted.harvest / depleted.abundance


@lru_cache(maxsize=16)
def _of_the_curve(model: Model) -> dict[str, float]:
    if not model.equations.harvest_known:
        raise InputError(UNCLEAR_HARVEST)
    production = Production(model)
    best = maximum_yield(production)
    if not best.harvest[0] > 0:
        raise InputError(
            "the model has no maximum sustainable yield. Give a rate or a level of your own."
        )
    if not best.abundance[0] > 0:
        raise InputError(
            "the stock that `abundance` counts is lost at the maximum sustainable yield. "
            'Count every species at the top of the problem file, like abundance = "X + Y".'
        )
    found = at_msy(best) | {GROWTH.name: growth_of(production)}
    return {name: float(values[0]) for name, values in found.items()}


def stated_landmarks(model: Model, names: Iterable[str]) -> dict[str, float]:
    """Those that are among these symbols' `names`, at the stated parameters."""
    wanted = {symbol.name for symbol in LANDMARKS.values()}.intersection(names)
    return {
        name: float(unfished(model)) if name == UNFISHED.name else _of_the_curve(model)[name]
        for name in sorted(wanted)
    }


def with_numbers(expression: sp.Expr, values: Mapping[str, float]) -> sp.Expr:
    numbers = {sp.Symbol(name): sp.Float(float(value), 17) for name, value in values.items()}
    return expression.xreplace(numbers)


def with_landmarks(model: Model, expression: sp.Expr) -> sp.Expr:
    """With a number in place of each landmark."""
    return with_numbers(expression, stated_landmarks(model, names_in(expression)))


def read_level(model: Model, text: Text) -> float:
    """A size, from an expression in the parameters and landmarks."""
    return model.constant(with_landmarks(model, parse(text, model.scope(LANDMARKS))))
