"""Each method against a closed form, or against SciPy."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from bioecon.numerics.least_squares import LeastSquares, Misfit
from bioecon.numerics.roots import bisect, lowest_root


def test_bisection_ends_inside_the_region_from_either_side():
    inside, outside = np.array([0.0, 0.0]), np.array([5.0, -5.0])
    edges = bisect(lambda x: x**2 < 2, inside, outside, 40)
    assert (edges**2 < 2).all() and edges.tolist() == pytest.approx([2**0.5, -(2**0.5)])


def test_the_lowest_of_several_roots():
    roots = lowest_root(lambda x, a: (x - a) * (x - 8), (0, 10), np.array([1.0, 3.0]))
    assert roots.tolist() == pytest.approx([1, 3])
    assert np.isnan(lowest_root(lambda x, a: x + a, (0, 10), 1.0)).all()


@pytest.mark.parametrize("high", [3.0, 0.5])
def test_least_squares_follows_a_curved_valley_to_its_floor_or_its_bound(high):
    def rosenbrock(p):
        return np.array([10 * (p[1] - p[0] ** 2), 1 - p[0]])

    def misfit(points, _):
        residuals = rosenbrock(points)
        return Misfit(0.5 * (residuals**2).sum(axis=0), residuals, np.ones_like(residuals))

    method = LeastSquares(misfit, np.full((2, 1), -3.0), np.full((2, 1), high))
    points, _, converged = method.minimise(np.array([[-1.2, 0.1], [0.4, -2.0]]))
    expected = least_squares(rosenbrock, [0, 0], bounds=(-3, high), gtol=1e-14).x
    assert converged.all()
    np.testing.assert_allclose(points.T, [expected] * 2, atol=1e-5)
