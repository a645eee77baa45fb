"""The distributions that parameters, targets and shocks are drawn from."""

from dataclasses import dataclass

import numpy as np
import sympy as sp

from bioecon.compile.tape import evaluate
from bioecon.errors import InputError, quote
from bioecon.model.expression import parse_call
from bioecon.model.model import Model

FORMS: dict[str, dict[str, None]] = {
    "uniform": {"low": None, "high": None},
    "loguniform": {"low": None, "high": None},
    "normal": {"mean": None, "sd": None},
    "lognormal": {"median": None, "sd": None},  # sd is that of the logarithm
}
_NOISE = sp.Symbol("noise")


@dataclass(frozen=True)
class Distribution:
    """A transform of standard uniform or standard normal noise."""

    family: str
    first: float
    second: float

    def noise(self, generator: np.random.Generator, shape: int | tuple[int, ...]) -> np.ndarray:
        return (
            generator.random(shape)
            if "uniform" in self.family
            else generator.standard_normal(shape)
        )

    def of(self, noise: sp.Symbol) -> sp.Expr:
        first, second = sp.Float(self.first), sp.Float(self.second)
        match self.family:
            case "uniform":
                return first + (second - first) * noise
            case "loguniform":
                return first * sp.exp(sp.log(second / first) * noise)
            case "normal":
                return first + second * noise
        return first * sp.exp(second * noise)

    def draw(self, generator: np.random.Generator, size: int) -> np.ndarray:
        return evaluate(self.of(_NOISE), {_NOISE.name: self.noise(generator, size)}) + np.zeros(
            size
        )


def read_distribution(text: str, model: Model) -> Distribution:
    """Read text like uniform(0.03, 0.05), whose arguments may use the parameters."""
    plain = str(text).replace("log-uniform", "loguniform").replace("log-normal", "lognormal")
    family, arguments = parse_call(plain, model.scope(), FORMS, "distribution")
    first, second = (model.constant(arguments[name]) for name in FORMS[family])
    if "uniform" in family and first > second:
        raise InputError(f"in {quote(text)}: the low end is above the high end. Swap them.")
    if "normal" in family and second < 0:
        raise InputError(f"in {quote(text)}: a standard deviation cannot be negative.")
    if family.startswith("log") and first <= 0:
        raise InputError(
            f"in {quote(text)}: the first argument is a value of the quantity itself, not its "
            "log, so it must be above 0."
        )
    return Distribution(family, first, second)
