"""The sizes and rates that any level or rule may name: unfished, msy, bmsy, fmsy and growth."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from bioecon.compile.tape import evaluate
from bioecon.dynamics.msy import maximum_yield
from bioecon.dynamics.production import Production, unfished
from bioecon.errors import InputError
from bioecon.model.equations import UNCLEAR_HARVEST
from bioecon.model.expression import Text, parse
from bioecon.model.lists import to_float
from bioecon.model.model import Model
from bioecon.model.variables import internal, names_in

LANDMARKS = {name: internal(name) for name in ("unfished", "msy", "bmsy", "fmsy", "growth")}
UNFISHED, MSY, BMSY, FMSY, GROWTH = LANDMARKS.values()
DEPLETED = 0.005  # of the unfished size: where the stock grows fastest


def among(names: Iterable[str]) -> set[str]:
    """The names of symbols that are landmarks."""
    return {symbol.name for symbol in LANDMARKS.values()}.intersection(names)


def batch_landmarks(
    production: Production, names: Iterable[str], near: float | None = None
) -> dict[str, np.ndarray]:
    """Those among `names`, for each member of a batch. One that a member lacks is NaN.

    `near` is where MSY is expected, as `maximum_yield` takes it.
    """
    wanted = among(names)
    found = {}
    if UNFISHED.name in wanted and (reference := production.model.equations.reference) is not None:
        found[UNFISHED.name] = evaluate(reference, production.values) + np.zeros(production.size)
    elif UNFISHED.name in wanted:
        found[UNFISHED.name] = production.unharvested.abundance
    with np.errstate(all="ignore"):
        if wanted & {MSY.name, BMSY.name, FMSY.name}:
            best = maximum_yield(production, near)
            found[MSY.name] = best.harvest
            found[BMSY.name] = best.abundance
            found[FMSY.name] = best.harvest / best.abundance
        if GROWTH.name in wanted:
            depleted = production.at(np.full(production.size, DEPLETED), np.arange(production.size))
            found[GROWTH.name] = depleted.harvest / depleted.abundance
    return found


@lru_cache(maxsize=16)
def _of_the_curve(model: Model) -> dict[str, float]:
    if not model.equations.harvest_known:
        raise InputError(UNCLEAR_HARVEST)
    batch = batch_landmarks(Production(model), [MSY.name, GROWTH.name])
    found = {name: float(values[0]) for name, values in batch.items()}
    if not found[MSY.name] > 0:
        raise InputError(
            "the model has no maximum sustainable yield. Give a rate or a level of your own."
        )
    if not found[BMSY.name] > 0:
        raise InputError(
            "the stock that `abundance` counts is lost at the maximum sustainable yield. "
            'Count every species at the top of the problem file, like abundance = "X + Y".'
        )
    return found


def stated_landmarks(model: Model, names: Iterable[str]) -> dict[str, float]:
    """Those that are among these symbols' `names`, at the stated parameters."""
    return {
        name: float(unfished(model)) if name == UNFISHED.name else _of_the_curve(model)[name]
        for name in sorted(among(names))
    }


def with_numbers(expression: sp.Expr, values: Mapping[str, float]) -> sp.Expr:
    numbers = {sp.Symbol(name): sp.Float(float(value), 17) for name, value in values.items()}
    return expression.xreplace(numbers)


def with_landmarks(model: Model, expression: sp.Expr) -> sp.Expr:
    """With a number in place of each landmark."""
    return with_numbers(expression, stated_landmarks(model, names_in(expression)))


def read_level(model: Model, text: Text) -> float:
    """A size, from an expression in the parameters and landmarks."""
    if not isinstance(text, str):
        return to_float(text)
    return model.constant(with_landmarks(model, parse(text, model.scope(LANDMARKS))))


def as_number(model: Model, level: Text) -> Text:
    """A level that names a landmark is worked out. Anything else is left for its own reader."""
    words = re.findall(r"\w+", level) if isinstance(level, str) else []
    return level if LANDMARKS.keys().isdisjoint(words) else read_level(model, level)


def as_numbers(model: Model, values: Any) -> Any:
    """The same for each part of a list or a range in text, like 0:msy."""
    if not isinstance(values, str):
        return values
    return re.sub(r"[^,:]+", lambda part: str(as_number(model, part[0])), values)
