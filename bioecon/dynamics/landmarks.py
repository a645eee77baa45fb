"""The landmarks: reference points that any level or rule may name, as in `0.5*bmsy`.

They are computed only when an expression names them:

    unfished    the problem's `reference` size, or else the abundance without harvest
    msy         the maximum sustainable yield, a year
    bmsy        the abundance at which it is taken
    fmsy        msy / bmsy
    growth      the harvest rate that a nearly empty stock can sustain
"""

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

# Each landmark's symbol, by the word that users write for it.
LANDMARKS = {name: internal(name) for name in ("unfished", "msy", "bmsy", "fmsy", "growth")}
UNFISHED = LANDMARKS["unfished"]
MSY = LANDMARKS["msy"]
BMSY = LANDMARKS["bmsy"]
FMSY = LANDMARKS["fmsy"]
GROWTH = LANDMARKS["growth"]
DEPLETED = 0.005  # of the unfished size: where `growth` is measured, as the stock grows fastest
FLOAT_DIGITS = 17  # enough for SymPy to keep a double exactly


def among(names: Iterable[str]) -> set[str]:
    """Return those of these symbols' `names` that belong to landmarks."""
    return {symbol.name for symbol in LANDMARKS.values()}.intersection(names)


def batch_landmarks(
    production: Production, names: Iterable[str], near: float | None = None
) -> dict[str, np.ndarray]:
    """Return the landmarks among `names`, by their symbols' names, for each member of a batch.

    One that a member lacks is NaN. Asking for any of msy, bmsy and fmsy gives all three. `near` is
    the level at which MSY is expected, as `maximum_yield` takes it.
    """
    wanted = among(names)
    size = production.size
    landmarks = {}
    if UNFISHED.name in wanted:
        reference = production.model.equations.reference
        if reference is not None:
            landmarks[UNFISHED.name] = evaluate(reference, production.values) + np.zeros(size)
        else:
            landmarks[UNFISHED.name] = production.unharvested.abundance
    with np.errstate(all="ignore"):
        if wanted & {MSY.name, BMSY.name, FMSY.name}:
            best = maximum_yield(production, near)
            landmarks[MSY.name] = best.harvest
            landmarks[BMSY.name] = best.abundance
            landmarks[FMSY.name] = best.harvest / best.abundance
        if GROWTH.name in wanted:
            depleted = production.at_level(np.full(size, DEPLETED), np.arange(size))
            landmarks[GROWTH.name] = depleted.harvest / depleted.abundance
    return landmarks


@lru_cache(maxsize=16)
def _yield_landmarks(model: Model) -> dict[str, float]:
    """Return msy, bmsy, fmsy and growth at the stated parameters. Raise if there is no MSY."""
    if not model.equations.harvest_known:
        raise InputError(UNCLEAR_HARVEST)
    batch = batch_landmarks(Production(model), [MSY.name, GROWTH.name])
    landmarks = {name: float(values[0]) for name, values in batch.items()}
    if not landmarks[MSY.name] > 0:
        raise InputError(
            "the model has no maximum sustainable yield. Give a rate or a level of your own."
        )
    if not landmarks[BMSY.name] > 0:
        raise InputError(
            "the stock that `abundance` counts is lost at the maximum sustainable yield. "
            'Count every species at the top of the problem file, like abundance = "X + Y".'
        )
    return landmarks


def stated_landmarks(model: Model, names: Iterable[str]) -> dict[str, float]:
    """Return the landmarks that are among these symbols' `names`, at the stated parameters."""
    return {
        name: float(unfished(model)) if name == UNFISHED.name else _yield_landmarks(model)[name]
        for name in sorted(among(names))
    }


def with_numbers(expression: sp.Expr, values: Mapping[str, float]) -> sp.Expr:
    """Return `expression` with a number in place of each symbol that is named in `values`."""
    numbers = {
        sp.Symbol(name): sp.Float(float(value), FLOAT_DIGITS) for name, value in values.items()
    }
    return expression.xreplace(numbers)


def with_landmarks(model: Model, expression: sp.Expr) -> sp.Expr:
    """Return `expression` with each landmark replaced by its value at the stated parameters."""
    return with_numbers(expression, stated_landmarks(model, names_in(expression)))


def read_level(model: Model, text: Text) -> float:
    """Return the value of a number, or of an expression in the parameters and landmarks."""
    if not isinstance(text, str):
        return to_float(text)
    expression = parse(text, model.scope(LANDMARKS))
    return model.constant(with_landmarks(model, expression))


def as_number(model: Model, level: Text) -> Text:
    """Return the value of a `level` that names a landmark. Leave any other for its own reader."""
    if not isinstance(level, str):
        return level
    words = re.findall(r"\w+", level)
    if LANDMARKS.keys().isdisjoint(words):
        return level
    return read_level(model, level)


def as_numbers(model: Model, values: Any) -> Any:
    """Apply `as_number` to each part of a list or a range that is given as text, like `0:msy`."""
    if not isinstance(values, str):
        return values
    return re.sub(r"[^,:]+", lambda part: str(as_number(model, part[0])), values)
