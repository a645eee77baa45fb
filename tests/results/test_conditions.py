"""The conditions that `derive` gives, beside differences of the Lagrangian written out in full."""

import itertools

import numpy as np
import pytest
import sympy as sp

import bioecon
from bioecon.compile.tape import evaluate
from bioecon.model.indexing import member_name
from bioecon.model.variables import every_lag
from bioecon.optimum.conditions import RHO
from bioecon.results.algebra.indices import Ref, Total
from bioecon.results.algebra.notation import Notation

PERIODS, NOW, DISCOUNTED = 8, 3, 0.9
PATCHES = {
    "sets": {"p": ["west", "bay", "east"], "q": "p", "open": ["bay", "east"], "a": "1:4"},
    "parameters": {"D[p, q]": [[0, 0.1, 0.2], [0.3, 0, 0.1], [0.05, 0.2, 0]], "old": 4},
    "definitions": {
        "inflow[p]": "sum(D[q, p]*N[1, q], q)",
        "crowd": "sum(N[a, p]^2, a, p)",
        "mirror[a]": "N[5 - a, west]",
    },
    "states": {
        "N[a, p]": {
            "initial": "a + p",
            "next": {
                "1": "inflow[p] + N[old, p, t-2]*exp(-0.001*crowd[t-1])",
                "else": "0.9*N[a-1, p] + where(a < 4, 0, 0.5*N[a, p]) + 0.01*mirror[a]",
            },
        },
        "N[2, bay]": {"next": "0.9*N[1, bay] - sum(H[open], open) + 0.1*N[3, east, t+1]"},
    },
    "controls": {"H[open]": {"max": "min(N[2, open], 50)"}},
    "economics": {
        "payoff": "sum(sqrt(H[open]*N[3, open]) - (H[open] - H[open, t-1])^2, open)*1.01^t",
        "constraints": ["N[a, p]*H[bay] <= 1000"],
        "discount": 0.05,
    },
}
SMALL = {
    "step": 2,
    "definitions": {"S": "(X - H)*exp(0.01*t)"},
    "states": {"X": {"initial": 9, "next": "0.5*S + S[t-2]^0.9*(1 + 0.1*year)"}},
    "controls": {"H": {"max": "X"}},
    "economics": {"payoff": "log(H) - 0.1*abs(H - H[t-1])", "discount": 0.05},
}


class Trial:
    """A path under arbitrary controls, with arbitrary prices and multipliers."""

    def __init__(self, problem):
        self.model = model = problem._model
        self.lagrangian = Notation(model).lagrangian
        self.written = self.lagrangian.written
        self.random, self.drawn = np.random.default_rng(0), {}
        self.inputs = model.inputs(PERIODS + 1)
        self.path = {name: np.zeros(PERIODS + 1) for name in model.equations.state_names}
        for name in model.equations.control_names:
            self.path[name] = self.random.uniform(0.2, 0.3, PERIODS + 1)
        start = model.starting_values(model.values(), {})
        for period in range(PERIODS + 1):
            for state in model.equations.states:
                moved = evaluate(state.motion, self.known(period - 1)) if period else None
                self.path[state.name][period] = start[state.name] if moved is None else moved

    def known(self, period):
        now = {name: series[period] for name, series in (self.inputs | self.path).items()}
        for lag in every_lag(self.model.equations.lags):
            now[lag.name] = self.path[lag.variable][max(period - lag.years, 0)]
        return self.model.values().plus(now)

    def arbitrary(self, name, period):
        return self.drawn.setdefault((name, period), self.random.uniform(0.5, 1))

    def in_full(self):
        """The discounted sum of the payoff and the priced motions, from `NOW` on."""
        equations, total = self.model.equations, 0
        for period in range(NOW, PERIODS):
            known = self.known(period)
            worth = evaluate(equations.payoff, known)
            for state in equations.states:
                price = self.arbitrary(f"@shadow {state.name}", period + 1)
                worth += DISCOUNTED * price * evaluate(state.motion, known)
            total += DISCOUNTED ** (period - NOW) * worth
        return total

    def slope(self, name):
        kept, ends = self.path[name][NOW], []
        for change in (1e-5, -1e-5):
            self.path[name][NOW] = kept * (1 + change)
            ends.append(self.in_full())
        self.path[name][NOW] = kept
        return (ends[0] - ends[1]) / (2e-5 * kept)

    def members(self, equation):
        for members in itertools.product(*(index.members for index in equation.indices)):
            at = dict(zip(equation.indices, members))
            yield [self.written.sets.placed(side, at) for side in equation[:2]]

    def plain(self, ref):
        sets = self.written.indexing.families.get(ref.family.split()[-1], ())
        return member_name(ref.family, [*map(self.written.sets.member, ref.subscripts, sets)])

    def value(self, node, period):
        if isinstance(node, Total):
            term, index = node.args
            placed = (self.written.sets.placed(term, {index: one}) for one in index.members)
            return sum(self.value(one, period) for one in placed)
        if isinstance(node, Ref):
            return self.quantity(node, period + node.date)
        if node.is_Symbol:
            return DISCOUNTED if node == RHO else self.known(period)[node.name]
        parts = [sp.Float(self.value(part, period)) for part in node.args]
        return float(evaluate(node.func(*parts) if parts else node, {}))

    def quantity(self, ref, period):
        if ref.family.startswith("@multiplier"):
            return 0.0
        name = self.plain(ref)
        if name.startswith("@shadow"):
            return self.arbitrary(name, period)
        if not name.startswith("@"):
            return float(evaluate(self.model.equations.names.resolve(name, {}), self.known(period)))
        for equation in self.lagrangian.conditions:
            if getattr(equation.left, "family", "") == ref.family:
                for left, right in self.members(equation):
                    if self.plain(left) == name:
                        return self.value(right, period)
        raise AssertionError(f"no line gives {name}")


@pytest.mark.parametrize("stated", [PATCHES, SMALL, "dice-2016r", "uneven-aged-forest"])
@pytest.mark.slow
def test_each_condition_is_the_slope_of_the_lagrangian(stated):
    trial = Trial(bioecon.load(stated))
    written, checked = trial.written, []
    for family in (*written.states, *written.controls):
        for equation in trial.lagrangian._slopes(family, 0, lambda ref, slope: (ref, slope)):
            for ref, slope in trial.members(equation):
                checked.append(name := trial.plain(ref))
                assert trial.value(slope, NOW) == pytest.approx(trial.slope(name), 1e-5, 1e-6), name
    assert sorted(checked) == sorted(trial.model.equations.variable_names)


def lines(problem, heading):
    table = problem.derive().table
    return table.loc[table["section"].str.contains(heading), "text"].tolist()


def test_a_bound_that_involves_a_state_has_a_multiplier():
    problem = bioecon.load(
        {
            "states": {"K": {"initial": 1, "next": "0.9*K + I"}},
            "controls": {"I": {"max": 3}, "E": {"max": "K"}},
            "economics": {"payoff": "2*E - I^2", "constraints": ["I + E == 4"], "discount": 0.05},
        }
    )
    assert lines(problem, "First-order") == [
        "lambda_K = 0.9*rho*lambda_K[t+1] + mu_1",
        "0 = rho*lambda_K[t+1] - 2*I + mu_2",
        "0 = 2 + mu_2 - mu_1",
    ]
    assert lines(problem, "slackness") == ["mu_1*(K - E) = 0", "E + I - 4 = 0"]


def test_a_scrap_value_gives_the_last_shadow_prices():
    economics = SMALL["economics"] | {"scrap": "3*X^2"}
    problem = bioecon.load(SMALL | {"economics": economics})
    assert lines(problem, "At the horizon") == ["scrap = 3*X^2", "lambda_X = 6*X"]


def test_the_lines_do_not_grow_with_the_members():
    forest = bioecon.load("uneven-aged-forest").derive()
    assert len(str(forest).splitlines()) < 120
    assert "0 = value_{s} - rho*lambda_x_{s}[t+1], for s = 1 to 12" in [*forest.table["text"]]


def test_a_model_that_varies_with_time_has_yearly_conditions_only():
    derivation = bioecon.load(SMALL).derive()
    assert "changes with time" in derivation.notes[-1] and not derivation.closed_forms
    assert not derivation.table["section"].str.contains("steady").any()


@pytest.mark.slow
def test_every_closed_form_is_shown():
    assert "satiated" in str(bioecon.load("harp-seal").derive()).split("Model")[0]
