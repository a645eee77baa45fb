"""Prior distributions: those that a user states, and weak defaults for the other parameters.

A sampler sees a prior as a density on an unbounded variable. A fit sees it as a penalty, in the
form of one more residual.
"""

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
# A key of [priors]: a name, and then ^2, **2 or a superscript 2 if the prior is on its square.
_PRIOR_KEY = re.compile(r"\s*(.*?)\s*((?:\^|\*\*)\s*2\s*|\u00b2)?", re.S)
TAIL = 1e-9  # the probability on each side that the search for a prior's mode leaves out
PEAK_YEARS = 5  # over which the peak catch is averaged, since one year's catch is partly luck
CATCHES_IN_STOCK = 8  # a stock's default size, as a multiple of its peak catch
STOCKS_IN_TOTAL_CATCH = 4  # at most, for that default size
WEAK_SD = 1.0  # of the log, in a default prior


@dataclass(frozen=True)
class Prior:
    """A prior on one quantity, or on its square. With no `distribution`, it is flat in the log."""

    distribution: Distribution | None
    is_squared: bool = False  # whether the distribution is that of the quantity's square
    within: tuple[float, float] = (-math.inf, math.inf)  # where the distribution is truncated
    is_default: bool = False  # whether the user stated none

    def __str__(self) -> str:
        if self.distribution is None:
            return "flat in its log"
        text = str(self.distribution)
        if self.is_squared:
            text += " on its square"
        low, high = self.within
        if math.isfinite(high):
            text += f" within {low:g} to {high:g}"
        return text

    @property
    def is_flat(self) -> bool:
        """Whether it is uniform, in the quantity or in its log."""
        return self.distribution is None or self.distribution.family.endswith("uniform")

    @property
    def support(self) -> tuple[float, float]:
        """The ends of the truncated distribution. If it `is_squared`, they are squares too."""
        low, high = self.distribution.law.support() if self.distribution else (0, math.inf)
        return float(max(low, self.within[0])), float(min(high, self.within[1]))

    @property
    def _power(self) -> int:
        """The power of the quantity that has the distribution."""
        return 2 if self.is_squared else 1

    def of(self, raw: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """Return the quantity that an unbounded variable `raw` stands for, and raw's log density.

        `raw` is a logit if the support has two ends, a log if it has one, and otherwise is
        standardised. Its density includes the Jacobian of that change, up to a constant.
        """
        low, high = self.support
        distribution = self.distribution
        if math.isfinite(high):
            x = low + (high - low) / (1 + sp.exp(-raw))
            log_jacobian = -sp.log(1 + sp.exp(raw)) - sp.log(1 + sp.exp(-raw))
        elif math.isfinite(low):
            x = low + sp.exp(raw)
            log_jacobian = raw
        else:
            assert distribution is not None
            x = distribution.arguments[0] + distribution.arguments[1] * raw
            log_jacobian = sp.S.Zero
        quantity = sp.sqrt(x) if self.is_squared else x
        if distribution is None:
            return quantity, sp.S.Zero
        return quantity, distribution.log_density(x) + log_jacobian

    def raw(self, value: np.ndarray) -> np.ndarray:
        """Return the unbounded variable for a `value` of the quantity, as the inverse of `of`.

        A value out of range is brought just inside.
        """
        low, high = self.support
        x = value**self._power
        if math.isfinite(high):
            return logit(np.clip((x - low) / (high - low), 1e-12, 0.999))
        if math.isfinite(low):
            return np.log(np.maximum(x - low, np.finfo(float).tiny))
        assert self.distribution is not None
        return (x - self.distribution.arguments[0]) / self.distribution.arguments[1]

    def log_density(self, value: np.ndarray) -> np.ndarray:
        """Return the log density of the quantity itself at `value`, up to a constant."""
        assert self.distribution is not None
        low, high = self.support
        x = value**self._power
        log_jacobian = np.log(value) if self.is_squared else 0
        inside = self.distribution.law.logpdf(x) + log_jacobian
        return np.where((low <= x) & (x <= high), inside, -np.inf)

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """Return the quantity's quantiles after truncation; NaN if there is no distribution."""
        if self.distribution is None:
            return np.full(np.shape(shares), np.nan)
        law = self.distribution.law
        first, last = law.cdf(self.support)
        with np.errstate(all="ignore"):
            return law.ppf(first + shares * (last - first)) ** (0.5 if self.is_squared else 1)

    @cached_property
    def _density_and_mode(self) -> tuple[Tape, float, float]:
        """The log density in a fit's coordinate as a function of x, its mode, and its value there.

        Here x is what has the distribution. The coordinate is log x, unless x can be negative.
        """
        assert self.distribution is not None
        x = sp.Symbol("x")
        log_density = self.distribution.log_density(x)
        ends = self.quantiles(np.array([TAIL, 1 - TAIL])) ** self._power
        to_x: Callable[[float], float] = float
        if self.support[0] >= 0:
            log_density += sp.log(x)
            ends = np.log(np.clip(ends, 1e-300, 1e300))
            to_x = np.exp
        tape = Tape([log_density])
        mode = minimize_scalar(
            lambda coordinate: -tape({"x": to_x(coordinate)})[0],
            bounds=tuple(ends),
            options={"xatol": tolerances.ZERO},
        )
        return tape, to_x(mode.x), -mode.fun

    def residual(self, value: np.ndarray) -> np.ndarray:
        """Return the residual by which the prior penalises a fit at `value`.

        Half its square is the fall in the log density from the mode, and it is negative below the
        mode. For a normal prior it is the z-score.
        """
        log_density, mode, highest = self._density_and_mode
        x = value**self._power
        fall = np.maximum(highest - log_density({"x": x})[0], 0)
        return np.sign(x - mode) * np.sqrt(2 * fall)


Stated = dict[str, Prior | float]  # by quantity; a number fixes the quantity


def is_stock_size(name: str) -> bool:
    """Return whether the name is like `final`, `stock_1990` or `stock_1990_over_unfished`."""
    return STOCK_SIZE.fullmatch(name) is not None


def read_priors(model: Model, given: Mapping[str, Text] | None) -> Stated:
    """Return the problem's own priors, overridden by those that are `given`.

    A parameter that the user has set loses the problem's prior and so keeps its value, except in a
    saved fit.
    """
    stated: Stated = {}
    for place, texts in ((f"{model.name}: priors", model.spec.priors), ("`priors`", given or {})):
        for key, text in texts.items():
            match = _PRIOR_KEY.fullmatch(str(key))
            assert match is not None  # the name may be any text
            name, square = match.groups()
            with located(f"{place}: {quote(key)}"):
                for member, member_text in model.spread({name: str(text)}).items():
                    if texts is given or member not in model.fixed or model.spec.estimates:
                        stated[member] = _read_prior(model, member, member_text, bool(square))
    return stated


def _read_prior(model: Model, name: str, text: str, is_squared: bool) -> Prior | float:
    """Return the number in `text`, or its distribution truncated to the quantity's [ranges]."""
    if "(" not in text:
        value = to_float(text)
        if not is_squared:
            return value
        if value < 0:
            raise InputError("a square cannot be negative.")
        return math.sqrt(value)
    distribution = read_distribution(text, model)
    if distribution.family == "bernoulli" or np.isnan(distribution.law.support()[0]):
        raise InputError("a prior needs a spread of values. To fix the quantity, give a number.")
    low, high = model.spec.ranges.get(name, (-math.inf, math.inf))
    within = (max(low, 0) ** 2, high**2) if is_squared else (low, high)
    prior = Prior(distribution, is_squared, within)
    probability_within = np.diff(distribution.law.cdf(prior.support))[0]
    if not probability_within > 0:
        raise InputError(f"it lies outside {low:g} to {high:g}. Change it, or [ranges].")
    return prior


def as_texts(stated: Stated) -> dict[str, str]:
    """Return the priors as a [priors] section would give them, without any flat in the log."""
    texts = {}
    for name, prior in stated.items():
        if not isinstance(prior, Prior):
            texts[name] = repr(prior)
        elif prior.distribution:
            key = f"{name}^2" if prior.is_squared else name
            arguments = ", ".join(map(repr, prior.distribution.arguments))
            texts[key] = f"{prior.distribution.family}({arguments})"
    return texts


def names_to_estimate(model: Model, estimate: Sequence[str] | str, stated: Stated) -> list[str]:
    """Return the parameters in `estimate`, or else the problem's own choice, or else r and K.

    Any other parameter with a prior is added. The process error is left out, as is a parameter
    that a number in `stated` fixes.
    """
    asked = estimate.split(",") if isinstance(estimate, str) else estimate
    names = [name.strip() for name in asked if name.strip()]
    if not names:
        names = list(model.spec.fit.estimate)
    if not names:
        names = [name for name in defaults.ESTIMATED_PARAMETERS if name in model.parameters]
    names += [name for name in stated if name in model.parameters]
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
    """Return a default lognormal prior, with its median rounded to three figures."""
    distribution = Distribution("lognormal", (float(f"{median:.3g}"), sd))
    return Prior(distribution, within=within, is_default=True)


def default_prior(model: Model, catches: np.ndarray, name: str, counts: Sequence[float]) -> Prior:
    """Return a weak prior for a parameter that has none.

    For a stock's size, it is lognormal about what the `catches` and any absolute `counts` suggest.
    For another parameter, it is lognormal about the problem's own value, or normal if that is not
    positive. It is uniform over a stated range that is not positive, or that excludes that value.
    """
    value = model.parameters[name]
    stated_range = model.spec.ranges.get(name)
    per_unit = stock_per_unit(model, name)
    if per_unit and stated_range is None and len(catches):
        catch = pd.Series(catches)
        peak = catch.rolling(min(PEAK_YEARS, len(catch))).mean().max()
        # The total matters for a slow stock that was mined for a long time.
        size = max([CATCHES_IN_STOCK * peak, catch.sum() / STOCKS_IN_TOTAL_CATCH, *counts])
        if size:
            return weak(size / per_unit, WEAK_SD)
    if stated_range and not 0 < stated_range[0] <= value <= stated_range[1]:
        return Prior(Distribution("uniform", stated_range), is_default=True)
    if value > 0:
        return weak(value, WEAK_SD, stated_range or (0, math.inf))
    return Prior(Distribution("normal", (value, abs(value) or 1.0)), is_default=True)
