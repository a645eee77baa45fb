"""The distributions of parameters, targets, shocks and priors.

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
from bioecon.model.indexing import bound
from bioecon.model.model import Model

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
# Each one's law, from `scipy.stats`.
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
# The log of each density at x, but for a constant.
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
MOST_GAUSS_NODES = 25


@dataclass(frozen=True)
class Distribution:
    family: str
    arguments: tuple[float, ...]
    spread: sp.Expr | None = None  # a shock's last argument, where that differs between draws

    def __str__(self) -> str:
        return f"{self.family}({', '.join(f'{value:.4g}' for value in self.arguments)})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def law(self) -> Any:
        from scipy import stats

        return _LAWS[self.family](stats, *self.arguments)

    def log_density(self, x: sp.Expr) -> sp.Expr:
        return LOG_DENSITIES[self.family](x, *map(sp.Float, self.arguments))

    @property
    def _kind(self) -> str:
        """Of its noise: u, z or v."""
        return next(iter(inspect.signature(FAMILIES[self.family]).parameters))

    def noise(self, generator: np.random.Generator, shape: int | tuple[int, ...]) -> np.ndarray:
        if self._kind == "v":
            return self.law.rvs(shape, random_state=generator) / self.at(np.ones(()))
        return generator.standard_normal(shape) if self._kind == "z" else generator.random(shape)

    def of(self, noise: sp.Symbol) -> sp.Expr:
        *first, last = map(sp.Float, self.arguments)
        return FAMILIES[self.family](noise, *first, last if self.spread is None else self.spread)

    def at(self, noise: np.ndarray) -> np.ndarray:
        return evaluate(self._of_noise, {_NOISE.name: noise}) + np.zeros(noise.shape)

    @cached_property
    def _of_noise(self) -> sp.Expr:
        return replace(self, spread=None).of(_NOISE)

    def quadrature(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Noise and weights that give an expectation.

        Gauss's rule is best for a few nodes. Many are spaced evenly, which copes with a kink.
        """
        if self.family == "bernoulli":
            (p,) = self.arguments
            return np.array([p / 2, (1 + p) / 2]), np.array([p, 1 - p])
        if self._kind == "u":
            nodes, weights = np.polynomial.legendre.leggauss(count)
            return (nodes + 1) / 2, weights / 2
        if count > MOST_GAUSS_NODES:
            nodes = np.linspace(-6, 6, count)
            weights = np.exp(-(nodes**2) / 2)
        else:
            nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        if self._kind == "v":
            from scipy.special import ndtr

            tails = np.where(nodes < 0, self.law.ppf(ndtr(nodes)), self.law.isf(ndtr(-nodes)))
            nodes = tails / self.at(np.ones(()))
        return nodes, weights / weights.sum()

    def draw(self, generator: np.random.Generator, size: int) -> np.ndarray:
        return self.at(self.noise(generator, size))


def read_distribution(text: str, model: Model) -> Distribution:
    """Read text like uniform(0.03, 0.05), whose arguments may use the parameters."""
    plain = re.sub(r"(log|half|inv)(?:erse)?[-_]?(?=uniform|normal|gamma)", r"\1", str(text))
    forms = forms_of(FAMILIES)
    family, arguments = parse_call(
        bound(plain, getattr(text, "at", {})), model.scope(), forms, "distribution"
    )
    given = {name: model.constant(arguments[name]) for name in forms[family]}
    if given.get("low", 0) > given.get("high", 0):
        raise InputError(f"in {quote(text)}: the low end is above the high end. Swap them.")
    if given.get("sd", 0) < 0:
        raise InputError(f"in {quote(text)}: a standard deviation cannot be negative.")
    if not 0 <= given.get("p", 0) <= 1:
        raise InputError(f"in {quote(text)}: a chance is from 0 to 1, like 0.02 for 2%.")
    if family.startswith("log") and next(iter(given.values())) <= 0:
        raise InputError(
            f"in {quote(text)}: the first argument is a value of the quantity itself, not its "
            "log, so it must be above 0."
        )
    found = Distribution(family, tuple(given.values()))
    if found._kind == "v" and min(found.arguments) <= 0:
        raise InputError(f"in {quote(text)}: each argument must be above 0.")
    return found
