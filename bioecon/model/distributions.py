"""The distributions that parameters, targets and shocks are drawn from.

Each is a transform of standard noise: u is uniform on 0 to 1, and z is standard normal.
"""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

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
}
_NOISE = sp.Symbol("noise")
MOST_GAUSS_NODES = 25


@dataclass(frozen=True)
class Distribution:
    family: str
    arguments: tuple[float, ...]

    @property
    def is_gaussian(self) -> bool:
        """Whether its noise is z, and not u."""
        return "z" in inspect.signature(FAMILIES[self.family]).parameters

    def noise(self, generator: np.random.Generator, shape: int | tuple[int, ...]) -> np.ndarray:
        return generator.standard_normal(shape) if self.is_gaussian else generator.random(shape)

    def of(self, noise: sp.Symbol) -> sp.Expr:
        return FAMILIES[self.family](noise, *map(sp.Float, self.arguments))

    def at(self, noise: np.ndarray) -> np.ndarray:
        return evaluate(self._of_noise, {_NOISE.name: noise}) + np.zeros(noise.shape)

    @cached_property
    def _of_noise(self) -> sp.Expr:
        return self.of(_NOISE)

    def quadrature(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Noise and weights that give an expectation.

        Gauss's rule is best for a few nodes. Many are spaced evenly, which copes with a kink.
        """
        if self.family == "bernoulli":
            (p,) = self.arguments
            return np.array([p / 2, (1 + p) / 2]), np.array([p, 1 - p])
        if not self.is_gaussian:
            nodes, weights = np.polynomial.legendre.leggauss(count)
            return (nodes + 1) / 2, weights / 2
        if count > MOST_GAUSS_NODES:
            nodes = np.linspace(-6, 6, count)
            weights = np.exp(-(nodes**2) / 2)
        else:
            nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        return nodes, weights / weights.sum()

    def draw(self, generator: np.random.Generator, size: int) -> np.ndarray:
        return self.at(self.noise(generator, size))


def read_distribution(text: str, model: Model) -> Distribution:
    """Read text like uniform(0.03, 0.05), whose arguments may use the parameters."""
    plain, forms = re.sub("log-(?=uniform|normal)", "log", str(text)), forms_of(FAMILIES)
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
    return Distribution(family, tuple(given.values()))
