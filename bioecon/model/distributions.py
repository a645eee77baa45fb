"""This module defines the distributions of parameters, targets, shocks and priors.

Each is a transform of noise: u is uniform on 0 to 1, z is standard normal, and v is the family's
own variate at a scale of 1.
"""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from bioecon.compile.functions import IfLess
from bioecon.compile.tape import evaluate
from bioecon.errors import InputError, quote
from bioecon.model.expression import forms_of, parse_call
from bioecon.model.indexing import for_member
from bioecon.model.model import Model

# Each family's value as a function of its noise, whose name says what kind of noise that is.
FAMILIES: dict[str, Callable[..., sp.Expr]] = {
    "uniform": lambda u, low, high: low + (high - low) * u,
    "loguniform": lambda u, low, high: low * sp.exp(sp.log(high / low) * u),
    "normal": lambda z, mean, sd: mean + sd * z,
    "lognormal": lambda z, median, sd: median * sp.exp(sd * z),  # sd is that of the logarithm
    "bernoulli": lambda u, p: IfLess(u, p, 1, 0),  # 1 with the chance p, and else 0
    "gamma": lambda v, shape, rate: v / rate,
    "invgamma": lambda v, shape, scale: v * scale,
    "beta": lambda v, a, b: v,
    "exponential": lambda v, rate: v / rate,
    "halfnormal": lambda v, sd: v * sd,
}
# Each continuous family in `scipy.stats`, which is passed in because it is slow to import.
_LAWS: dict[str, Callable[..., Any]] = {
    "uniform": lambda stats, low, high: stats.uniform(low, high - low),
    "loguniform": lambda stats, low, high: stats.loguniform(low, high),
    "normal": lambda stats, mean, sd: stats.norm(mean, sd),
    "lognormal": lambda stats, median, sd: stats.lognorm(sd, scale=median),
    "gamma": lambda stats, shape, rate: stats.gamma(shape, scale=1 / rate),
    "invgamma": lambda stats, shape, scale: stats.invgamma(shape, scale=scale),
    "beta": lambda stats, a, b: stats.beta(a, b),
    "exponential": lambda stats, rate: stats.expon(scale=1 / rate),
    "halfnormal": lambda stats, sd: stats.halfnorm(scale=sd),
}
# The log of each density at x, up to a constant.
LOG_DENSITIES: dict[str, Callable[..., sp.Expr]] = {
    "uniform": lambda x, low, high: sp.S.Zero,
    "loguniform": lambda x, low, high: -sp.log(x),
    "normal": lambda x, mean, sd: -(((x - mean) / sd) ** 2) / 2,
    "lognormal": lambda x, median, sd: -sp.log(x) - ((sp.log(x) - sp.log(median)) / sd) ** 2 / 2,
    "gamma": lambda x, shape, rate: (shape - 1) * sp.log(x) - rate * x,
    "invgamma": lambda x, shape, scale: -(shape + 1) * sp.log(x) - scale / x,
    "beta": lambda x, a, b: (a - 1) * sp.log(x) + (b - 1) * sp.log(1 - x),
    "exponential": lambda x, rate: -rate * x,
    "halfnormal": lambda x, sd: -((x / sd) ** 2) / 2,
}
_NOISE = sp.Symbol("noise")
MOST_GAUSS_NODES = 25  # more nodes than this are spaced evenly
_EVEN_NODES_REACH = 6  # in standard deviations either side of the mean


@dataclass(frozen=True)
class Distribution:
    """One of the `FAMILIES`, with numbers for its arguments."""

    family: str
    arguments: tuple[float, ...]
    spread: sp.Expr | None = None  # a shock's last argument, where that differs between draws

    def __str__(self) -> str:
        return f"{self.family}({', '.join(f'{value:.4g}' for value in self.arguments)})"

    def __getstate__(self) -> dict[str, Any]:
        """Return the fields to pickle, without the cached properties."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def law(self) -> Any:
        """The same distribution as a frozen one of `scipy.stats`."""
        from scipy import stats

        return _LAWS[self.family](stats, *self.arguments)

    def log_density(self, x: sp.Expr) -> sp.Expr:
        """Return the log of the density at `x`, up to a constant, for `x` within the support."""
        return LOG_DENSITIES[self.family](x, *map(sp.Float, self.arguments))

    @property
    def _noise_kind(self) -> str:
        """The kind of noise that the family transforms: "u", "z" or "v"."""
        return next(iter(inspect.signature(FAMILIES[self.family]).parameters))

    def _scale(self) -> np.ndarray:
        """Return the factor by which a family with noise of the kind v multiplies that noise."""
        return self.at(np.ones(()))

    def noise(self, generator: np.random.Generator, shape: int | tuple[int, ...]) -> np.ndarray:
        """Draw an array of the family's noise, which `at` turns into values."""
        kind = self._noise_kind
        if kind == "v":
            return self.law.rvs(shape, random_state=generator) / self._scale()
        return generator.standard_normal(shape) if kind == "z" else generator.random(shape)

    def of(self, noise: sp.Symbol) -> sp.Expr:
        """Return the value as an expression in `noise`, with any `spread` as the last argument."""
        arguments = [sp.Float(argument) for argument in self.arguments]
        if self.spread is not None:
            arguments[-1] = self.spread
        return FAMILIES[self.family](noise, *arguments)

    def at(self, noise: np.ndarray) -> np.ndarray:
        """Return the value for each entry of `noise`, at the numeric `arguments`."""
        return evaluate(self._transform, {_NOISE.name: noise}) + np.zeros(noise.shape)

    @cached_property
    def _transform(self) -> sp.Expr:
        """The value as an expression in the noise alone."""
        return replace(self, spread=None).of(_NOISE)

    def quadrature(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return `count` nodes of noise, and weights that sum to 1, for taking an expectation.

        Uniform noise gets the Gauss-Legendre rule, and Bernoulli's a node for each of its two
        outcomes. Normal noise gets the Gauss-Hermite rule, which is best for a few nodes; many are
        spaced evenly, which copes with a kink. Other noise is taken at the same quantiles as that.
        """
        if self.family == "bernoulli":
            (p,) = self.arguments
            return np.array([p / 2, (1 + p) / 2]), np.array([p, 1 - p])
        if self._noise_kind == "u":
            nodes, weights = np.polynomial.legendre.leggauss(count)
            return (nodes + 1) / 2, weights / 2
        if count > MOST_GAUSS_NODES:
            nodes = np.linspace(-_EVEN_NODES_REACH, _EVEN_NODES_REACH, count)
            weights = np.exp(-(nodes**2) / 2)
        else:
            nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        if self._noise_kind == "v":
            from scipy.special import ndtr

            # Each quantile is measured from its nearer tail, where probabilities are precise.
            quantiles = np.where(nodes < 0, self.law.ppf(ndtr(nodes)), self.law.isf(ndtr(-nodes)))
            nodes = quantiles / self._scale()
        return nodes, weights / weights.sum()

    def draw(self, generator: np.random.Generator, size: int) -> np.ndarray:
        """Draw `size` independent values."""
        return self.at(self.noise(generator, size))


def read_distribution(text: str, model: Model) -> Distribution:
    """Read text like uniform(0.03, 0.05), whose arguments may use the parameters.

    Spellings like log-normal, half_normal and inverse-gamma are accepted.
    """
    plain = re.sub(r"(log|half|inv)(?:erse)?[-_]?(?=uniform|normal|gamma)", r"\1", str(text))
    forms = forms_of(FAMILIES)
    family, expressions = parse_call(
        for_member(plain, getattr(text, "at", {})), model.scope(), forms, "distribution"
    )
    arguments = {name: model.constant(expressions[name]) for name in forms[family]}
    if arguments.get("low", 0) > arguments.get("high", 0):
        raise InputError(f"in {quote(text)}: the low end is above the high end. Swap them.")
    if arguments.get("sd", 0) < 0:
        raise InputError(f"in {quote(text)}: a standard deviation cannot be negative.")
    if not 0 <= arguments.get("p", 0) <= 1:
        raise InputError(f"in {quote(text)}: a chance is from 0 to 1, like 0.02 for 2%.")
    distribution = Distribution(family, tuple(arguments.values()))
    if family.startswith("log") and distribution.arguments[0] <= 0:
        raise InputError(
            f"in {quote(text)}: the first argument is a value of the quantity itself, not its "
            "log, so it must be above 0."
        )
    if distribution._noise_kind == "v" and min(distribution.arguments) <= 0:
        raise InputError(f"in {quote(text)}: each argument must be above 0.")
    return distribution
