import numpy as np
import pytest
import sympy as sp

import bioecon
from bioecon.model.distributions import read_distribution

MODEL = bioecon.load("schaefer")._model
MOMENTS = {  # the mean and the variance
    "gamma(4, 2)": (2, 1),
    "inverse-gamma(6, 10)": (2, 1),
    "beta(2, 3)": (0.4, 0.04),
    "exponential(4)": (0.25, 1 / 16),
    "half-normal(2)": (2 * (2 / np.pi) ** 0.5, 4 - 8 / np.pi),
    "lognormal(1, 0.5)": (np.exp(1 / 8), np.exp(0.5) - np.exp(0.25)),
    "normal(5, 0.5)": (5, 0.25),
}


@pytest.mark.parametrize("text", MOMENTS)
def test_draws_quadrature_and_density_have_the_textbook_moments(text):
    one, (mean, variance) = read_distribution(text, MODEL), MOMENTS[text]
    draws, (noise, weights) = one.draw(np.random.default_rng(0), 100_000), one.quadrature(21)
    assert (draws.mean(), draws.var()) == pytest.approx((mean, variance), rel=0.04)
    x = (np.arange(200_000) + 0.5) / 200_000 * (1 if "beta" in text else 200)
    density = np.exp(sp.lambdify("x", one.log_density(sp.Symbol("x")))(x))
    for values, shares in ((one.at(noise), weights), (x, density / density.sum())):
        assert (shares @ values, shares @ (values - mean) ** 2) == pytest.approx(
            (mean, variance), rel=1e-3
        )


def test_a_shape_must_be_positive():
    with pytest.raises(bioecon.InputError, match="above 0"):
        read_distribution("gamma(0, 1)", MODEL)
