"""What is believed before the surveys are seen: priors as stated, and weak ones for the rest."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import sympy as sp
from scipy.optimize import minimize_scalar
from scipy.special import logit

from bioecon import defaults
from bioecon.compile.tape import Tape
from bioecon.errors import InputError, located, quote
from bioecon.history.search import stock_per_unit
from bioecon.model.distributions import Distribution, read_distribution
from bioecon.model.expression import Text
from bioecon.model.lists import to_float
from bioecon.model.model import Model
from bioecon.model.shocks import PROCESS_SD
from bioecon.numerics import tolerances

STOCK_SIZE = re.compile(r"(?:final|stock_(?P<year>\d+))(?P<relative>_over_unfished)?")
PEAK_YEARS = 5  # are averaged, since one year's catch is partly luck
CATCHES_IN_STOCK = 8  # a stock's size, as a multiple of its peak catch
WEAK = 1.0  # the sd of the log of a default prior


@dataclass(frozen=True)
class Prior:
    """With no `distribution`, it is flat in the log. `within` cuts it short."""

    distribution: Distribution | None
    is_squared: bool = False  # whether it is on the quantity's square
    within: tuple[float, float] = (-math.inf, math.inf)
    is_default: bool = False

    def __str__(self) -> str:
        if self.distribution is None:
            return "flat in its log"
        cut = " within {:g} to {:g}".format(*self.within) * math.isfinite(self.within[1])
        return f"{self.distribution}{' on its square' * self.is_squared}{cut}"

    @property
    def is_flat(self) -> bool:
        return self.distribution is None or self.distribution.family.endswith("uniform")

    @property
    def support(self) -> tuple[float, float]:
        low, high = self.distribution.law.support() if self.distribution else (0, math.inf)
        return float(max(low, self.within[0])), float(min(high, self.within[1]))

    def of(self, raw: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """The quantity for an unbounded `raw`, and the log density of that `raw`."""
        (low, high) = self.support
        one = self.distribution
        if math.isfinite(high):
            x = low + (high - low) / (1 + sp.exp(-raw))
            stretch = -sp.log(1 + sp.exp(raw)) - sp.log(1 + sp.exp(-raw))
        elif math.isfinite(low):
            x = low + sp.exp(raw)
            stretch = raw
        else:
            assert one is not None
            x = one.arguments[0] + one.arguments[1] * raw
            stretch = sp.S.Zero
        return sp.sqrt(x) if self.is_squared else x, one.log_density(
            x
        ) + stretch if one else sp.S.Zero

    def raw(self, value: np.ndarray) -> np.ndarray:
        """The inverse of that. A value out of range is brought just inside."""
        (low, high) = self.support
        x = value ** (1 + self.is_squared)
        if math.isfinite(high):
            return logit(np.clip((x - low) / (high - low), 1e-12, 0.999))
        if math.isfinite(low):
            return np.log(np.maximum(x - low, np.finfo(float).tiny))
        assert self.distribution is not None
        return (x - self.distribution.arguments[0]) / self.distribution.arguments[1]

    def log_density(self, value: np.ndarray) -> np.ndarray:
        """Of the quantity itself, but for a constant."""
        assert self.distribution is not None
        low, high = self.support
        x = value ** (1 + self.is_squared)
        inside = self.distribution.law.logpdf(x) + (np.log(value) if self.is_squared else 0)
        return np.where((low <= x) & (x <= high), inside, -np.inf)

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        if self.distribution is None:
            return np.full(np.shape(shares), np.nan)
        law = self.distribution.law
        first, last = law.cdf(self.support)
        with np.errstate(all="ignore"):
            return law.ppf(first + shares * (last - first)) ** (0.5 if self.is_squared else 1)

    @cached_property
    def _working(self) -> tuple[Tape, float, float]:
        """The log density on the scale that a fit works in, where that peaks, and how high."""
        assert self.distribution is not None
        x = sp.Symbol("x")
        is_logged = self.support[0] >= 0
        tape = Tape([self.distribution.log_density(x) + sp.log(x) * int(is_logged)])
        ends = self.quantiles(np.array([1e-9, 1 - 1e-9])) ** (1 + self.is_squared)
        low, high = np.log(np.clip(ends, 1e-300, 1e300)) if is_logged else ends
        back: Callable[[float], float] = np.exp if is_logged else float
        peak = minimize_scalar(
            lambda z: -tape({"x": back(z)})[0],
            bounds=(low, high),
            options={"xatol": tolerances.ZERO},
        )
        return tape, back(peak.x), -peak.fun

    def residual(self, value: np.ndarray) -> np.ndarray:
        """As a penalty: half its square is the fall in the log density from its peak."""
        tape, peak, height = self._working
        x = value ** (1 + self.is_squared)
        return np.sign(x - peak) * np.sqrt(2 * np.maximum(height - tape({"x": x})[0], 0))


Stated = dict[str, Prior | float]  # a number fixes the quantity


def is_stock_size(name: str) -> bool:
    """Whether it is like `final`, `stock_1990` or `stock_1990_over_unfished`."""
    return STOCK_SIZE.fullmatch(name) is not None


def read_priors(model: Model, given: Mapping[str, Text] | None) -> Stated:
    """The problem's own, under those that are `given`. A parameter that was set keeps its value."""
    found: Stated = {}
    for place, texts in ((f"{model.name}: priors", model.spec.priors), ("`priors`", given or {})):
        for key, text in texts.items():
            name, power = re.fullmatch(
                r"\s*(.*?)\s*((?:\^|\*\*)\s*2\s*|\u00b2)?", str(key), re.S
            ).groups()  # type: ignore[union-attr]
            with located(f"{place}: {quote(key)}"):
                for member, own in model.spread({name: str(text)}).items():
                    if texts is given or member not in model.fixed or model.spec.estimates:
                        found[member] = _read(model, member, own, bool(power))
    return found


def _read(model: Model, name: str, text: str, is_squared: bool) -> Prior | float:
    if "(" not in text:
        if (value := to_float(text)) < 0 and is_squared:
            raise InputError("a square cannot be negative.")
        return math.sqrt(value) if is_squared else value
    one = read_distribution(text, model)
    if one.family == "bernoulli" or np.isnan(one.law.support()[0]):
        raise InputError("a prior needs a spread of values. To fix the quantity, give a number.")
    low, high = model.spec.ranges.get(name, (-math.inf, math.inf))
    prior = Prior(one, is_squared, (max(low, 0) ** 2, high**2) if is_squared else (low, high))
    if not np.diff(one.law.cdf(prior.support))[0] > 0:
        raise InputError(f"it lies outside {low:g} to {high:g}. Change it, or [ranges].")
    return prior


def as_texts(stated: Stated) -> dict[str, str]:
    """As [priors] would give them."""
    found = {}
    for name, one in stated.items():
        if not isinstance(one, Prior):
            found[name] = repr(one)
        elif law := one.distribution:
            found[name + "^2" * one.is_squared] = (
                f"{law.family}({', '.join(map(repr, law.arguments))})"
            )
    return found


def names_to_estimate(model: Model, estimate: Sequence[str] | str, stated: Stated) -> list[str]:
    """As asked, or else the problem's own, or r and K; and any other parameter with a prior."""
    asked = estimate.split(",") if isinstance(estimate, str) else estimate
    names = [*filter(None, map(str.strip, asked))] or model.spec.fit.estimate
    names = names or [name for name in defaults.ESTIMATED_PARAMETERS if name in model.parameters]
    names = [*names, *(name for name in stated if name in model.parameters)]
    if not names:
        example = ",".join(list(model.parameters)[:2])
        raise InputError(
            f'{model.name}: say which parameters to estimate, like `estimate="{example}"`.'
        )
    members = model.spread(dict.fromkeys(names, 0))
    return [
        name
        for name in members
        if name != PROCESS_SD.name and not isinstance(stated.get(name), float)
    ]


def weak(median: float, sd: float, within: tuple[float, float] = (0, math.inf)) -> Prior:
    return Prior(Distribution("lognormal", (float(f"{median:.3g}"), sd)), False, within, True)


def default_prior(model: Model, catches: np.ndarray, name: str, counts: Sequence[float]) -> Prior:
    """About the problem's own value; for a stock's size, about its catches and any `counts`."""
    value = model.parameters[name]
    stated = model.spec.ranges.get(name)
    if (per_unit := stock_per_unit(model, name)) and stated is None and len(catches):
        catch = pd.Series(catches)
        peak = catch.rolling(min(PEAK_YEARS, len(catch))).mean().max()
        # The total matters for a slow stock that was mined for a long time.
        if size := max([CATCHES_IN_STOCK * peak, catch.sum() / 4, *counts]):
            return weak(size / per_unit, WEAK)
    if stated and not 0 < stated[0] <= value <= stated[1]:
        return Prior(Distribution("uniform", stated), is_default=True)
    if value > 0:
        return weak(value, WEAK, stated or (0, math.inf))
    return Prior(Distribution("normal", (value, abs(value) or 1.0)), is_default=True)
