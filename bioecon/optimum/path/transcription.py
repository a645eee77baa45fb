"""The finite-horizon program, as a Pyomo model.

maximise  sum_{t<T} payoff[t]/(1 + discount)^t + scrap/(1 + discount)^T
such that x[0] is given, x[t+1] = next(x[t], u[t], lags), and the bounds and constraints hold
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pyomo.core as pyo
import sympy as sp

from bioecon.compile.functions import UNARY, IfLess
from bioecon.compile.functions import nodes as parts_of
from bioecon.compile.tape import ARITHMETIC, tape_of
from bioecon.dynamics.scales import scales_of
from bioecon.errors import InputError, SolveError, quote
from bioecon.model.equations import Constraint
from bioecon.model.model import Model
from bioecon.model.time import Time
from bioecon.model.variables import Lag, dated, names_in, symbols_in
from bioecon.optimum.domain import Domain, bounds, factors_of, is_restricted
from bioecon.optimum.path.form import Form
from bioecon.optimum.path.goal import Goal

LAST_YEAR = 1e3  # times its scale
_PYOMO = {**ARITHMETIC, "number": float, **{name: getattr(pyo, name) for name in UNARY}}


class Transcription:
    """The Pyomo model of a form. `update` keeps its Params in step with a `Model`."""

    def __init__(self, source: Model, form: Form, nodes: np.ndarray, goal: Goal) -> None:
        """Variables are indexed by points. `nodes` are those at which each period begins."""
        self.source = source
        self.form = form
        self.nodes = nodes
        self._outline = _outline(source, goal)
        self._empty = _empty_at_first(source)
        self._rooted: set[sp.Symbol] = set()  # those of them that stand under a root
        self.priceless: set[str] = set()  # states whose first unit has no finite price
        self.horizon = len(nodes) - 1
        self.last = int(nodes[-1])
        self.equations = equations = source.equations
        self.model = model = pyo.ConcreteModel(name="bioecon")
        self.states = equations.state_names
        model.years = pyo.RangeSet(self._decisions()[0], self._decisions()[-1])
        model.dates = pyo.RangeSet(0, self.last)  # states also have a value after the last year
        model.discount = pyo.Param(mutable=True, initialize=0.0)
        model.dynamics = pyo.Constraint(self.states, model.dates, doc="")
        self.parts: dict[str, pyo.Component] = {}
        for variable in equations.variables:
            own = self._decisions(variable.name)
            points = model.years if own.step == 1 else [*own]
            self._add(
                variable.name, pyo.Var(model.dates if variable.name in self.states else points)
            )
        for name in form.lifted:
            floor = None if name in form.totals else 0
            self._add(name, pyo.Var(pyo.NonNegativeIntegers, dense=False, bounds=(floor, None)))
        for name in form.inputs:
            self._add(name, pyo.Param(model.dates, mutable=True, initialize=0.0))
        expressions = [
            form.payoff,
            form.scrap,
            *form.transition,
            *form.lifted.values(),
            *(c.expression for c in form.limits),
        ]
        self.constants = sorted(names_in(*expressions) & equations.names.constants)
        for name in self.constants:
            self._add(name, pyo.Param(mutable=True, initialize=0.0))
        starting = list(source.starting_values(source.values(), form.lags))
        self.start = self._add("@initial", pyo.Param(starting, mutable=True, initialize=0.0))
        self.links = self._add("@domain", pyo.ConstraintList(doc=""))
        self._edited: dict[str, float] = {}  # starting values that a user has set
        self._read_inputs: set[tuple[str, int]] = set()  # each with a point that uses it
        self._open = self.switches(source)
        self._ends = self._add("@end", pyo.Param(pyo.Any, mutable=True))
        self._updated: tuple[Model, Goal] | None = None
        self.update(source, 0.0, goal)
        self._add_dynamics()
        time = source.time(model.discount)
        terms = [
            self.at(part, t) * weight
            for t, weight in self._weighted(time)
            for part in form.earnings
        ]
        if goal.scrap and form.scrap != 0:
            terms.append(self.at(form.scrap, self.last) * time.weight(self.horizon))
        self._add("@present_value", pyo.Objective(expr=pyo.quicksum(terms), sense=pyo.maximize))
        self._add_limits()
        self._add_ends(goal)
        self._check_inputs(source)

    def _decisions(self, control: str | None = None) -> range:
        """The points at which a control has a value of its own."""
        return range(self.last)

    def _place(self, name: str, point: int) -> int:
        """The index that holds a variable's value at `point`."""
        return point

    def stages(self, points: np.ndarray, is_state: bool) -> np.ndarray:
        """The period whose decisions settle a variable at each of `points`."""
        after = np.searchsorted(self.nodes, points, side="left" if is_state else "right")
        return np.clip(after - 1, 0, self.horizon - 1)

    def shares(self, points: np.ndarray) -> np.ndarray:
        """The part of a period for which a control at each of `points` acts."""
        return np.ones(len(points))

    def inputs(self, source: Model) -> dict[str, np.ndarray]:
        return source.inputs(self.horizon + 1, needed=self.horizon)

    def spread(self, guess: np.ndarray) -> np.ndarray:
        """A guess by period, at every point."""
        return guess

    def _weighted(self, time: Time) -> Iterator[tuple[int, Any]]:
        """Each point that earns, with its weight in the present value."""
        return ((t, time.weight(t)) for t in range(self.horizon))

    def _add(self, name: str, component: pyo.Component) -> pyo.Component:
        """A name that Pyomo or this model already uses gets an underscore."""
        label = name.lstrip("@")
        while hasattr(self.model, label) or (
            name != label and label in self.equations.names.observed
        ):
            label += "_"
        self.model.add_component(label, component)
        self.parts[name] = component
        return component

    def update(self, source: Model, rate: float, goal: Goal) -> None:
        self.model.discount.set_value(rate)
        if self._updated == (source, goal):
            return
        self._updated = source, goal
        values = source.values()
        for symbol, value in (goal.terminal or {}).items():
            self._ends[symbol.name] = value
        if goal.is_cut:
            for name, size in zip(self.equations.control_names, scales_of(source).controls):
                self._ends[name] = LAST_YEAR * size
        for name in self.constants:
            self.parts[name].set_value(float(values[name]))
        self._derived = {name: self.parts[name].value for name in self.constants}
        for name, value in source.starting_values(values, self.form.lags).items():
            self.start[name].set_value(float(value))
        self._started = self.start.extract_values()
        for name, column in self._yearly(source).items():
            self.parts[name].store_values(dict(enumerate(column.tolist())), check=False)
        self._check_inputs(source)

    def _yearly(self, source: Model) -> dict[str, np.ndarray]:
        """Each of the form's inputs at every point."""
        if not self.form.inputs:
            return {}
        values = source.values().plus(self.inputs(source))
        columns = tape_of(*self.form.inputs.values()).stacked(values, (self.last + 1,))
        return dict(zip(self.form.inputs, columns))

    def _check_inputs(self, source: Model) -> None:
        lacking = [(t, n) for n, t in self._read_inputs if not np.isfinite(self.parts[n][t].value)]
        if lacking:
            point, name = min(lacking)
            raise InputError(
                f"{source.name}: {quote(self.form.inputs[name])} has no finite value in year "
                f"{self.inputs(source)['year'][point]:.0f}. Change it."
            )

    def switches(self, source: Model) -> list[frozenset[str]]:
        """At each point, the switches whose `where` takes its first branch."""
        if not self.form.switches:
            return [frozenset()] * (self.last + 1)
        yearly = self._yearly(source)
        return [
            frozenset(name for name in self.form.switches if yearly[name][t])
            for t in range(self.last + 1)
        ]

    def fits(self, source: Model, goal: Goal) -> bool:
        """Whether `update` can make this the program of another problem with the same form."""
        return _outline(source, goal) == self._outline and self.switches(source) == self._open

    def current(self, source: Model, goal: Goal) -> Model:
        """`source` with the values that a user has since given to the Pyomo model's Params."""
        parameters = {
            name: self.parts[name].value if name in self.constants else value
            for name, value in source.parameters.items()
        }
        edited = {
            name: value
            for name, value in self.start.extract_values().items()
            if value != self._started[name]
        }
        self._edited |= edited
        for name in self.constants:
            if name not in parameters and self.parts[name].value != self._derived[name]:
                raise InputError(f"{name} follows from the parameters. Change those instead.")
        changed = replace(source, parameters=parameters, given={**source.given, **self._edited})
        is_refilled = self._rooted - _empty_at_first(changed)
        if self.switches(changed) != self._open or is_refilled:
            raise InputError(
                "a changed value moves a `where` to other years, or a stock under a root from "
                "zero. Use `with_parameters()` or `initial`, and build the program again."
            )
        # The initial stock may follow from them.
        self.update(changed, self.model.discount.value, goal)
        return changed

    def at(self, expression: sp.Expr, t: int) -> pyo.NumericValue:
        branch = _branch(expression, self._open[t])
        tape = tape_of(self._without_empty_roots(branch) if t == 0 else branch)
        try:
            return tape.run(_PYOMO, {s.name: self._value(*dated(s), t) for s in tape.symbols})[0]
        except (ArithmeticError, ValueError):
            raise InputError(
                f"{self.source.name}: {quote(expression)} has no value in the first years. Change "
                "it."
            ) from None

    def _without_empty_roots(self, expression: sp.Expr) -> sp.Expr:
        """For the first year. A root of a stock that starts at zero has a value, but no slope."""
        roots = {}
        for node in parts_of([expression]) if self._empty else ():
            for base, power in factors_of(node.base) if node.is_Pow and is_restricted(node) else ():
                if base in self._empty and power.is_positive:
                    roots[node] = sp.S.Zero
                    self._rooted.add(base)
                    if not Domain(self.source).span(power * node.exp)[0] >= 1:
                        self.priceless.add(base.name)
        return expression.xreplace(roots)

    def _value(self, name: str, lag: int, t: int) -> pyo.NumericValue:
        if name in self.form.lifted:
            return self._lifted(name, t)
        if name in self.constants:
            return self.parts[name]
        if name in self.form.inputs:
            self._read_inputs.add((name, t))
        if t >= lag:
            return self.parts[name][self._place(name, t - lag)]
        if name in self.states and Lag(name, 1).name not in self.source.given:
            return self.parts[name][0]  # before the start, a state has its initial value
        return self.start[Lag(name, lag - t).name]

    def _lifted(self, name: str, t: int) -> pyo.NumericValue:
        variable = self.parts[name]
        if t not in variable._data and name in self.form.rates:
            harvest, stock = (self.at(part, t) for part in sp.fraction(self.form.lifted[name]))
            self.links.add(variable[t] * stock == harvest)
        elif t not in variable._data and name in self.form.roots:
            control, power = self.form.lifted[name].args
            self.links.add(variable[t] ** self.at(1 / power, t) == self.at(control, t))
        elif t not in variable._data:
            total = self.at(self.form.lifted[name], t)
            if not pyo.is_potentially_variable(total):
                return total
            self.links.add(variable[t] == total)
        return variable[t]

    def _add_dynamics(self) -> None:
        for name, transition in zip(self.states, self.form.transition):
            self.model.dynamics[name, 0] = self.parts[name][0] - self.start[name] == 0
            for t in range(self.horizon):
                self.model.dynamics[name, t + 1] = (
                    self.parts[name][t + 1] - self.at(transition, t) == 0
                )

    def _add_limits(self) -> None:
        """A limit is a row of the program, unless a variable's own bound can say the same."""
        own = len(bounds(self.equations))
        lifted = {
            total: self.parts[name]
            for name, total in self.form.lifted.items()
            if name not in self.form.totals
        }
        for number, limit in enumerate(self.form.limits):
            years = list(self._years_of(limit))
            if number < own and self._is_beyond_control(limit):
                continue  # only the audit need check it; here it would leave a shadow price open
            if number < own:
                years = self._set_as_bound(limit.expression, years)
            if limit.expression in lifted and not limit.equality:
                years = [t for t in years if t not in lifted[limit.expression]._data]
            if not years:
                continue
            doc = "" if number < own else quote(limit.text)
            rows = self._add(f"@limit_{number}", pyo.Constraint(self.model.dates, doc=doc))
            for t in years:
                slack = self.at(limit.expression, t)
                if pyo.is_potentially_variable(slack):
                    rows[t] = slack == 0 if limit.equality else slack >= 0
                elif pyo.value(slack) < 0 or (limit.equality and pyo.value(slack)):
                    raise SolveError(
                        f"{quote(limit.text)} is false whatever is harvested. Change it."
                    )

    def _is_beyond_control(self, limit: Constraint) -> bool:
        used = {dated(symbol)[0] for symbol in self._symbols(limit.expression)}
        return used.isdisjoint(self.equations.controlled)

    def _symbols(self, expression: sp.Expr) -> list[sp.Symbol]:
        """The symbols in `expression`, looking through lifted sums."""
        own = symbols_in(expression)
        sums = (self.form.lifted[s.name] for s in own if s.name in self.form.lifted)
        return [*own, *(symbol for total in sums for symbol in self._symbols(total))]

    def _years_of(self, limit: Constraint) -> range:
        """A limit on the stock alone applies from year 1, since year 0 is given."""
        whole = replace(limit, expression=sp.Tuple(*self._symbols(limit.expression)))
        first = self.horizon if limit.final else self.source.first_period(whole)
        if self.equations.is_on_a_decision(whole):
            return range(first, self.horizon)
        return range(max(first, 1), self.horizon + 1)

    def _set_as_bound(self, slack: sp.Expr, years: list[int]) -> list[int]:
        """Make a plain limit on one variable its bound. Gives the years in which that fails.

        A variable has one bound on each side, which a second limit must not replace.
        """
        varying = [
            symbol
            for symbol in symbols_in(slack)
            if symbol.name in self.form.lifted or self.equations.varies(symbol)
        ]
        if len(varying) != 1 or varying[0].name not in self.equations.variable_names:
            return years
        (symbol,) = varying
        rest = slack.xreplace({symbol: sp.S.Zero})
        if slack - rest not in (symbol, -symbol):
            return years
        is_floor = slack - rest == symbol
        variable = self.parts[symbol.name]
        members = {t: variable[self._place(symbol.name, t)] for t in years}
        if any((one.lower if is_floor else one.upper) is not None for one in members.values()):
            return years
        for t, member in members.items():
            if is_floor:
                member.setlb(self.at(-rest, t))
            else:
                member.setub(self.at(rest, t))
        return []

    def _add_ends(self, goal: Goal) -> None:
        """With no year to follow a cut path, a control whose cost comes later needs a limit."""
        if goal.terminal is not None:
            rows = self._add("@terminal", pyo.ConstraintList(doc="the terminal stock"))
            for symbol in goal.terminal:
                base, lag = dated(symbol)
                if self.last - lag >= (base in self.states):
                    rows.add(self.parts[base][self.last - lag] == self._ends[symbol.name])
        for control in self.equations.controls if goal.is_cut else ():
            if control.upper is None and not self.equations.varies(control.lower):
                points = np.array(self._decisions(control.name))
                for point in points[self.stages(points, False) == self.horizon - 1].tolist():
                    self.parts[control.name][point].setub(self._ends[control.name])


def _empty_at_first(source: Model) -> set[sp.Symbol]:
    start = source.starting_values(source.values(), {})
    return {sp.Symbol(name) for name, value in start.items() if value == 0}


def _outline(source: Model, goal: Goal) -> tuple:
    """All that shapes a program, apart from its form and its switches."""
    pinned = goal.terminal and tuple(goal.terminal)
    known_lags = {name for name in source.given if name not in source.equations.state_names}
    return (
        goal.horizon,
        goal.edges,
        goal.scrap,
        pinned,
        known_lags,
        source.elapsed > 0,  # the record then gives the controls' lags
        _empty_at_first(source),
        source.name,
    )


@lru_cache(maxsize=4096)
def _branch(expression: sp.Expr, open_switches: frozenset[str]) -> sp.Expr:
    """`expression` in a year when just these switches choose their first branch."""
    for node in parts_of([expression])[::-1]:
        if isinstance(node, IfLess):
            _, switch, first, second = node.args
            taken = first if switch.name in open_switches else second
            return _branch(expression.xreplace({node: taken}), open_switches)
    return expression
