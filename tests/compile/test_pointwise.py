import numpy as np
import sympy as sp

from bioecon.compile.functions import Greatest, IfLess, Least
from bioecon.compile.pointwise import at_points, tape_at_points
from bioecon.compile.tape import tape_of


def test_a_tape_gives_what_numpy_gives_with_nan_too():
    x, y, a = sp.symbols("x y a")
    tape = tape_of(Least(sp.log(x), y), Greatest(y, sp.sqrt(x)), IfLess(x, y, x**a, -y / x), a)
    values = {"x": np.array([-1, 0, 0.5, 3, np.nan]), "y": np.array([[1], [np.nan]]), "a": 0.3}
    found = tape_at_points(tape, values, ["x", "y"], (2, 5))
    np.testing.assert_allclose(found, tape.stacked(values, (2, 5)), rtol=1e-14)


def test_sinh_and_asinh_keep_their_digits_at_every_size():
    def both(code, _, x):
        return [code.sinh(x.own(0)), code.asinh(x.own(0))]

    sizes = np.geomspace(1e-30, 30, 2000)
    x = np.concatenate([-sizes, [0], sizes])
    np.testing.assert_allclose(at_points(both, None, x), [np.sinh(x), np.arcsinh(x)], rtol=1e-13)


def test_every_value_falls_in_a_cell_of_the_table():
    def cell(code, size, x, knots):
        return [knots.cell(code.constant(size), x.own(0))]

    x = np.array([-np.inf, np.nan, np.inf, *np.arange(-1, 10, 0.5)])
    for size in range(2, 10):
        knots = np.arange(size)
        expected = np.searchsorted(knots[1:-1], x, side="right")
        assert at_points(cell, size, x, knots)[0].tolist() == expected.tolist()
