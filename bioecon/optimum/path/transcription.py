"""Writes the finite-horizon program as a Pyomo model.

    maximise  sum_{t<T} payoff[t]/(1 + discount)^t + scrap/(1 + discount)^T
    such that x[0] is given, x[t+1] = next(x[t], u[t], lags), and the bounds and constraints hold.

Variables are indexed by points in time, which here are the dates 0 to T. `Collocation` overrides
what differs in continuous time, where a period has several points. Parameters, starting values and
yearly inputs are mutable Params, so one Pyomo model serves every case of a sweep.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pyomo.core as pyo
import sympy as sp

from bioecon.compile.functions import UNARY, IfLess, nodes
from bioecon.compile.tape import ARITHMETIC, tape_of
from bioecon.dynamics.scales import scales_of
from bioecon.errors import InputError, SolveError, quote
from bioecon.model.equations import Constraint
from bioecon.model.model import Model
from bioecon.model.time import Time
from bioecon.model.variables import Lag, name_and_lag, names_in, symbols_in
from bioecon.optimum.domain import Domain, bounds, factors_of, is_restricted
from bioecon.optimum.path.form import Form
from bioecon.optimum.path.goal import Goal

LAST_YEAR_CAP = 1e3  # times its scale: the cap on an unbounded control at the end of a cut path
# The operations with which a tape builds a Pyomo expression.
_PYOMO = {**ARITHMETIC, "number": float, **{name: getattr(pyo, name) for name in UNARY}}


class Transcription:
    """The Pyomo `model` of a form. `update` keeps its Params in step with a bioecon `Model`."""

    def __init__(self, source: Model, form: Form, period_starts: np.ndarray, goal: Goal) -> None:
        """Build the Pyomo model, with the numbers of `source` and no discounting.

        `period_starts` has the point at which each period begins, and then the last point.
        """
        self.source = source
        self.equations = source.equations
        self.states = source.equations.state_names
        self.form = form
        self.period_starts = period_starts
        self.horizon = len(period_starts) - 1
        self.last_point = int(period_starts[-1])
        self._structure = _structure_of(source, goal)

        self._empty_stocks = _empty_at_first(source)
        self._empty_under_root: set[sp.Symbol] = set()  # those of them that stand under a root
        self.without_first_price: set[str] = set()  # states whose first unit has no finite price
        self._inputs_in_use: set[tuple[str, int]] = set()  # each with a point that reads it
        self._edited_starts: dict[str, float] = {}  # starting values that a user has set
        # What `update` last wrote, by which a user's changes are recognised.
        self._written_case: tuple[Model, Goal] | None = None
        self._written_constants: dict[str, float] = {}
        self._written_starts: dict[str, float] = {}

        self.model = pyo.ConcreteModel(name="bioecon")
        self.components: dict[str, pyo.Component] = {}  # by our name for each, which `_add` takes
        decisions = self._decision_points()
        self.model.years = pyo.RangeSet(decisions[0], decisions[-1])
        self.model.dates = pyo.RangeSet(0, self.last_point)  # states also have a final value
        self.model.discount = pyo.Param(mutable=True, initialize=0.0)
        self.model.dynamics = pyo.Constraint(self.states, self.model.dates, doc="")
        self._add_variables()
        for name in form.inputs:
            self._add(name, pyo.Param(self.model.dates, mutable=True, initialize=0.0))
        self.constants = sorted(_names_in_form(form) & self.equations.names.constants)
        for name in self.constants:
            self._add(name, pyo.Param(mutable=True, initialize=0.0))
        starting = list(source.starting_values(source.values(), form.lags))
        self.initial = self._add("@initial", pyo.Param(starting, mutable=True, initialize=0.0))
        self._definitions = self._add("@domain", pyo.ConstraintList(doc=""))  # of the auxiliaries
        self._true_conditions = self._conditions_by_point(source)
        self._end_values = self._add("@end", pyo.Param(pyo.Any, mutable=True))
        self.update(source, 0.0, goal)

        self._add_dynamics()
        self._add_objective(goal)
        self._add_limits()
        self._add_terminal_values(goal)
        if goal.is_cut:
            self._cap_last_controls()
        self._check_inputs(source)

    def _decision_points(self, control: str | None = None) -> range:
        """Return the points at which a `control` has a value of its own, or any control may."""
        return range(self.last_point)

    def _index_at(self, name: str, point: int) -> int:
        """Return the index of the Pyomo variable that holds a variable's value at `point`."""
        return point

    def stages(self, points: np.ndarray, is_state: bool) -> np.ndarray:
        """Return the period whose decisions settle a variable at each of `points`.

        A state at the start of a period was settled in the one before.
        """
        after = np.searchsorted(self.period_starts, points, side="left" if is_state else "right")
        return np.clip(after - 1, 0, self.horizon - 1)

    def durations(self, points: np.ndarray) -> np.ndarray:
        """Return the length, in periods, of the interval that holds each of `points`."""
        return np.ones(len(points))

    def inputs(self, source: Model) -> dict[str, np.ndarray]:
        """Return `t`, `year` and each of the problem's series at every point."""
        return source.inputs(self.horizon + 1, needed=self.horizon)

    def at_points(self, guess: np.ndarray) -> np.ndarray:
        """Return a `guess` [variable, period] as [variable, point]."""
        return guess

    def _weighted(self, time: Time) -> Iterator[tuple[int, Any]]:
        """Yield each point that earns a payoff, with its weight in the present value."""
        return ((t, time.weight(t)) for t in range(self.horizon))

    def _add(self, name: str, component: pyo.Component) -> pyo.Component:
        """Add `component` to the Pyomo model under `name`, less any leading @, and return it.

        A name that Pyomo or this model already uses gets an underscore. So does a name of our own,
        which begins with @, if the problem uses it too.
        """
        label = name.lstrip("@")
        is_ours = name != label
        while hasattr(self.model, label) or (is_ours and label in self.equations.names.observed):
            label += "_"
        self.model.add_component(label, component)
        self.components[name] = component
        return component

    def update(self, source: Model, rate: float, goal: Goal) -> None:
        """Set the Params to the discount `rate`, and to the numbers of `source` and `goal`."""
        self.model.discount.set_value(rate)
        if self._written_case == (source, goal):
            return
        self._written_case = (source, goal)
        values = source.values()
        for symbol, value in (goal.terminal or {}).items():
            self._end_values[symbol.name] = value
        if goal.is_cut:
            for name, size in zip(self.equations.control_names, scales_of(source).controls):
                self._end_values[name] = LAST_YEAR_CAP * size
        for name in self.constants:
            self.components[name].set_value(float(values[name]))
        self._written_constants = {name: self.components[name].value for name in self.constants}
        for name, value in source.starting_values(values, self.form.lags).items():
            self.initial[name].set_value(float(value))
        self._written_starts = self.initial.extract_values()
        for name, column in self._input_values(source).items():
            self.components[name].store_values(dict(enumerate(column.tolist())), check=False)
        self._check_inputs(source)

    def _input_values(self, source: Model) -> dict[str, np.ndarray]:
        """Return the value of each of the form's inputs at every point."""
        if not self.form.inputs:
            return {}
        values = source.values().plus(self.inputs(source))
        columns = tape_of(*self.form.inputs.values()).stacked(values, (self.last_point + 1,))
        return dict(zip(self.form.inputs, columns))

    def _check_inputs(self, source: Model) -> None:
        """Raise `InputError` for the earliest input that is read where it has no finite value."""
        lacking = [
            (point, name)
            for name, point in self._inputs_in_use
            if not np.isfinite(self.components[name][point].value)
        ]
        if lacking:
            point, name = min(lacking)
            raise InputError(
                f"{source.name}: {quote(self.form.inputs[name])} has no finite value in year "
                f"{self.inputs(source)['year'][point]:.0f}. Change it."
            )

    def _conditions_by_point(self, source: Model) -> list[frozenset[str]]:
        """Return, for each point, the form's conditions whose `where` takes its first branch."""
        if not self.form.conditions:
            return [frozenset()] * (self.last_point + 1)
        inputs = self._input_values(source)
        return [
            frozenset(name for name in self.form.conditions if inputs[name][point])
            for point in range(self.last_point + 1)
        ]

    def fits(self, source: Model, goal: Goal) -> bool:
        """Return whether `update` can make this the program of another problem with this form."""
        if _structure_of(source, goal) != self._structure:
            return False
        return self._conditions_by_point(source) == self._true_conditions

    def current(self, source: Model, goal: Goal) -> Model:
        """Return `source` with the values that a user has since given to the Pyomo model's Params.

        The Params that follow from those are updated. Raise `InputError` if a user has changed one
        of these instead, or if the new values need a Pyomo model of another structure.
        """
        parameters = {
            name: self.components[name].value if name in self.constants else value
            for name, value in source.parameters.items()
        }
        for name, value in self.initial.extract_values().items():
            if value != self._written_starts[name]:
                self._edited_starts[name] = value
        for name in self.constants:
            is_derived = name not in parameters
            if is_derived and self.components[name].value != self._written_constants[name]:
                raise InputError(f"{name} follows from the parameters. Change those instead.")
        given = {**source.given, **self._edited_starts}
        changed = replace(source, parameters=parameters, given=given)
        refilled = self._empty_under_root - _empty_at_first(changed)
        if self._conditions_by_point(changed) != self._true_conditions or refilled:
            raise InputError(
                "a changed value moves a `where` to other years, or a stock under a root from "
                "zero. Use `with_parameters()` or `initial`, and build the program again."
            )
        self.update(changed, self.model.discount.value, goal)  # the initial stock may follow
        return changed

    def _pyomo(self, expression: sp.Expr, point: int) -> pyo.NumericValue:
        """Return one of the form's expressions at `point`, in Pyomo's variables and Params."""
        branch = _choose_branches(expression, self._true_conditions[point])
        if point == 0:
            branch = self._without_empty_roots(branch)
        tape = tape_of(branch)
        try:
            leaves = {symbol.name: self._pyomo_symbol(symbol, point) for symbol in tape.symbols}
            return tape.run(_PYOMO, leaves)[0]
        except (ArithmeticError, ValueError):
            raise InputError(
                f"{self.source.name}: {quote(expression)} has no value in some year. Change it."
            ) from None

    def _without_empty_roots(self, expression: sp.Expr) -> sp.Expr:
        """Return a first year's `expression` with 0 for each root of a stock that starts at zero.

        Such a root has a value but no slope. The stock is recorded, and so is whether its first
        unit may have no finite price, as it does under a power below 1.
        """
        if not self._empty_stocks:
            return expression
        roots = {}
        for node in nodes([expression]):
            if not (node.is_Pow and is_restricted(node)):
                continue
            for base, power in factors_of(node.base):
                if base in self._empty_stocks and power.is_positive:
                    roots[node] = sp.S.Zero
                    self._empty_under_root.add(base)
                    least_power, _ = Domain(self.source).span(power * node.exp)
                    if not least_power >= 1:
                        self.without_first_price.add(base.name)
        return expression.xreplace(roots)

    def _pyomo_symbol(self, symbol: sp.Symbol, point: int) -> pyo.NumericValue:
        """Return the Pyomo variable or Param for `symbol`, which may be a lag, at `point`."""
        name, lag = name_and_lag(symbol)
        if name in self.form.auxiliaries:
            return self._auxiliary(name, point)
        if name in self.constants:
            return self.components[name]
        if name in self.form.inputs:
            self._inputs_in_use.add((name, point))
        if point >= lag:
            return self.components[name][self._index_at(name, point - lag)]
        if name in self.states and Lag(name, 1).name not in self.source.given:
            return self.components[name][0]  # before the start, a state has its initial value
        return self.initial[Lag(name, lag - point).name]

    def _auxiliary(self, name: str, point: int) -> pyo.NumericValue:
        """Return an auxiliary variable at `point`. Its first use adds the row that defines it.

        A sum that has no variable in it at this point is returned as it is.
        """
        variable = self.components[name]
        if point in variable._data:
            return variable[point]
        meaning = self.form.auxiliaries[name]
        if name in self.form.harvest_rates:
            harvest, stock = (self._pyomo(part, point) for part in sp.fraction(meaning))
            self._definitions.add(variable[point] * stock == harvest)
        elif name in self.form.roots:
            control, power = meaning.args
            inverted = variable[point] ** self._pyomo(1 / power, point)
            self._definitions.add(inverted == self._pyomo(control, point))
        else:
            total = self._pyomo(meaning, point)
            if not pyo.is_potentially_variable(total):
                return total
            self._definitions.add(variable[point] == total)
        return variable[point]

    def _add_variables(self) -> None:
        """Add the states, controls and auxiliaries. The last exist only where they are used."""
        for name in self.equations.variable_names:
            points = self._decision_points(name)
            if name in self.states:
                self._add(name, pyo.Var(self.model.dates))
            elif points.step == 1:
                self._add(name, pyo.Var(self.model.years))
            else:
                self._add(name, pyo.Var(list(points)))
        for name in self.form.auxiliaries:
            floor = None if name in self.form.long_sums else 0
            self._add(name, pyo.Var(pyo.NonNegativeIntegers, dense=False, bounds=(floor, None)))

    def _add_dynamics(self) -> None:
        """Add the row that gives each state at each point, of which the first is its start."""
        for name, transition in zip(self.states, self.form.transition):
            x = self.components[name]
            self.model.dynamics[name, 0] = x[0] - self.initial[name] == 0
            for t in range(self.horizon):
                self.model.dynamics[name, t + 1] = x[t + 1] - self._pyomo(transition, t) == 0

    def _add_objective(self, goal: Goal) -> None:
        """Add the present value of the payoffs, and of the scrap value if `goal` counts it."""
        time = self.source.time(self.model.discount)
        terms = [
            self._pyomo(part, point) * weight
            for point, weight in self._weighted(time)
            for part in self.form.payoff_parts
        ]
        if goal.scrap and self.form.scrap != 0:
            terms.append(self._pyomo(self.form.scrap, self.last_point) * time.weight(self.horizon))
        self._add("@present_value", pyo.Objective(expr=pyo.quicksum(terms), sense=pyo.maximize))

    def _add_limits(self) -> None:
        """Add each limit as rows of the program, except where a variable's bound says the same.

        The rows of a constraint keep its text as their `doc`, for the message if none is feasible.
        """
        bound_count = len(bounds(self.equations))
        non_negative = {
            meaning: self.components[name]
            for name, meaning in self.form.auxiliaries.items()
            if name not in self.form.long_sums
        }
        for number, limit in enumerate(self.form.limits):
            is_bound = number < bound_count
            points = list(self._years_of(limit))
            if is_bound and self._is_beyond_control(limit):
                continue  # only the audit need check it; here it would leave a shadow price open
            if is_bound and self._try_as_variable_bound(limit.expression, points):
                continue
            if limit.expression in non_negative and not limit.equality:
                auxiliary = non_negative[limit.expression]
                points = [point for point in points if point not in auxiliary._data]
            if not points:
                continue
            doc = "" if is_bound else quote(limit.text)
            rows = self._add(f"@limit_{number}", pyo.Constraint(self.model.dates, doc=doc))
            for point in points:
                slack = self._pyomo(limit.expression, point)
                if pyo.is_potentially_variable(slack):
                    rows[point] = slack == 0 if limit.equality else slack >= 0
                elif pyo.value(slack) < 0 or (limit.equality and pyo.value(slack) != 0):
                    raise SolveError(
                        f"{quote(limit.text)} is false whatever the controls are. Change it."
                    )

    def _is_beyond_control(self, limit: Constraint) -> bool:
        """Return whether `limit` involves no control, and no state that a control can move."""
        used = {name_and_lag(symbol)[0] for symbol in self._symbols_behind(limit.expression)}
        return used.isdisjoint(self.equations.controlled)

    def _symbols_behind(self, expression: sp.Expr) -> list[sp.Symbol]:
        """Return the symbols in `expression`, and those in what its auxiliaries stand for."""
        direct = symbols_in(expression)
        symbols = list(direct)
        for symbol in direct:
            if symbol.name in self.form.auxiliaries:
                symbols += self._symbols_behind(self.form.auxiliaries[symbol.name])
        return symbols

    def _years_of(self, limit: Constraint) -> range:
        """Return the points at which `limit` applies.

        A limit on the stock alone applies from year 1, since year 0 is given, and at the end too.
        """
        # The model's own tests must see the variables that auxiliaries hide.
        revealed = replace(limit, expression=sp.Tuple(*self._symbols_behind(limit.expression)))
        first = self.horizon if limit.final else self.source.first_period(revealed)
        if self.equations.is_on_a_decision(revealed):
            return range(first, self.horizon)
        return range(max(first, 1), self.horizon + 1)

    def _try_as_variable_bound(self, slack: sp.Expr, points: list[int]) -> bool:
        """Make `slack` >= 0 a variable's own bound at `points`, and return whether that was done.

        The slack must be plus or minus one variable, beside terms that have none. A variable has
        one bound on each side, which a second limit must not replace.
        """
        varying = [
            symbol
            for symbol in symbols_in(slack)
            if symbol.name in self.form.auxiliaries or self.equations.varies(symbol)
        ]
        if len(varying) != 1 or varying[0].name not in self.equations.variable_names:
            return False
        (symbol,) = varying
        offset = slack.xreplace({symbol: sp.S.Zero})
        if slack - offset not in (symbol, -symbol):
            return False
        is_floor = slack - offset == symbol
        variable = self.components[symbol.name]
        members = {point: variable[self._index_at(symbol.name, point)] for point in points}
        existing = (member.lower if is_floor else member.upper for member in members.values())
        if any(bound is not None for bound in existing):
            return False
        for point, member in members.items():
            if is_floor:
                member.setlb(self._pyomo(-offset, point))
            else:
                member.setub(self._pyomo(offset, point))
        return True

    def _add_terminal_values(self, goal: Goal) -> None:
        """Pin the states and lags that `goal` names at the end, unless they are already given."""
        if goal.terminal is None:
            return
        rows = self._add("@terminal", pyo.ConstraintList(doc="the terminal stock"))
        for symbol in goal.terminal:
            name, lag = name_and_lag(symbol)
            point = self.last_point - lag
            first_free_point = 1 if name in self.states else 0
            if point >= first_free_point:
                rows.add(self.components[name][point] == self._end_values[symbol.name])

    def _cap_last_controls(self) -> None:
        """Cap, in the last period, each control that has no `max` and a fixed `min`.

        No year follows a cut path, so a control whose cost comes later would grow without limit.
        """
        for control in self.equations.controls:
            if control.upper is None and not self.equations.varies(control.lower):
                points = np.array(self._decision_points(control.name))
                is_last = self.stages(points, is_state=False) == self.horizon - 1
                for point in points[is_last].tolist():
                    self.components[control.name][point].setub(self._end_values[control.name])


def _names_in_form(form: Form) -> set[str]:
    """Return the names in those of the form's expressions that are written into the Pyomo model."""
    slacks = [limit.expression for limit in form.limits]
    return names_in(form.payoff, form.scrap, *form.transition, *form.auxiliaries.values(), *slacks)


def _empty_at_first(source: Model) -> set[sp.Symbol]:
    """Return the states that start at zero."""
    start = source.starting_values(source.values(), {})
    return {sp.Symbol(name) for name, value in start.items() if value == 0}


def _structure_of(source: Model, goal: Goal) -> tuple:
    """Return all that shapes a Pyomo model, apart from its form and the branches that it takes."""
    pinned = None if goal.terminal is None else tuple(goal.terminal)
    given_lags = {name for name in source.given if name not in source.equations.state_names}
    return (
        goal.horizon,
        goal.edges,
        goal.scrap,
        pinned,
        given_lags,
        source.elapsed > 0,  # the record then gives the controls' lags
        _empty_at_first(source),
        source.name,
    )


@lru_cache(maxsize=4096)
def _choose_branches(expression: sp.Expr, true_conditions: frozenset[str]) -> sp.Expr:
    """Return `expression` with each `where` as the branch that it takes, from the outermost in."""
    for node in reversed(nodes([expression])):
        if isinstance(node, IfLess):
            _, condition, first, second = node.args
            taken = first if condition.name in true_conditions else second
            return _choose_branches(expression.xreplace({node: taken}), true_conditions)
    return expression
