"""An edited Pyomo model is honoured, or refused."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import bioecon


@pytest.mark.slow
def test_an_added_yearly_variable_is_right_in_late_years(seal):
    program = seal.program(0.1, horizon=300)
    m = program.model
    m.total = pyo.Var(m.years, bounds=(0, 150_000))
    m.cap = pyo.Constraint(m.years, rule=lambda m, t: m.H[t] + m.Y[t] == m.total[t])
    # Equal marginal revenues, a - 2bH = c - 2dY, with H + Y at the cap.
    pups = (15 - 19 + 2 * 2.53e-4 * 150_000) / (2 * 5.47e-5 + 2 * 2.53e-4)
    np.testing.assert_allclose(program.solve().table["H"], pups, rtol=1e-6)


def piecewise(m):
    m.H.setub(6e5)
    m.fee = pyo.Var(m.years)
    return pyo.Piecewise(
        m.years, m.fee, m.H, pw_pts=[0, 5e4, 6e5], f_rule=[0, 4e5, 5e5], pw_constr_type="EQ"
    )


@pytest.mark.parametrize(
    "part",
    [
        lambda m: pyo.SOSConstraint(m.years, rule=lambda m, t: [m.H[t], m.Y[t]], sos=1),
        lambda m: Disjunction(expr=[[m.H[3] <= 1000], [m.H[3] >= 3e5]]),
        lambda m: pyo.LogicalConstraint(expr=pyo.BooleanVar()),
        lambda m: pyo.Suffix(direction=pyo.Suffix.EXPORT),
        lambda m: pyo.Suffix(direction=pyo.Suffix.IMPORT),
        piecewise,
    ],
)
def test_what_ipopt_cannot_honour_is_refused_by_name(seal, part):
    program = seal.program(horizon=5)
    program.model.added = part(program.model)
    with pytest.raises(bioecon.InputError, match="added"):
        program.solve()


def test_a_dual_is_the_slope_of_the_objective_in_the_bound(seal):
    program = seal.program(horizon=10)
    m = program.model
    m.dual, m.cap = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Constraint(expr=m.H[3] <= 1000)
    program.solve()
    assert m.dual[m.cap] == pytest.approx((15 - 2 * 5.47e-5 * 1000) / 1.04**3)


def test_the_initial_stock_follows_a_changed_parameter_unless_it_was_set():
    program = bioecon.load("schaefer").with_payoff("sqrt(C)").program(0.05, horizon=5)
    program.model.K.set_value(20_000)
    assert program.solve().table["N"][0] == pytest.approx(20_000)
    program.model.initial["N"] = 500
    program.model.K.set_value(30_000)
    assert [program.solve().table["N"][0] for _ in range(2)] == pytest.approx([500, 500])


def test_a_year_s_equation_can_be_replaced(seal):
    program = seal.program(horizon=10)
    del program.model.dynamics["X", 5]
    program.model.shock = pyo.Constraint(expr=program.model.X[5] == 1e6)
    assert program.solve().table["X"][5] == pytest.approx(1e6)
