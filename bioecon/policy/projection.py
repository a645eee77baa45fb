"""The projection of a stock under a rule, as one compiled loop over years and replicates.

In each year the manager sees the stock, the rule asks for a harvest, what is there is taken, and
the shocks fall. The loop keeps running tallies, from which the measures of a policy follow:

    npv                         the discounted payoffs less the surveys' costs, plus any scrap value
    harvest, harvest_squared    their sums over the managed years
    cuts                        the managed years in which the wanted harvest was not there
    undefined                   the years in which an equation had no value
    healthy, critical           the managed years that end in that zone
    first_quota                 the harvest that is asked for in the first managed year
    lowest                      the least abundance at the end of a managed year
    recovered                   the years of management until the stock is first healthy, or NEVER
    no value                    the first year, from 0, in which the rule had no value, or NEVER

A "year" here is one step of the model, if that is longer.
"""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp

from bioecon.compile.functions import Greatest, IfLess, Least
from bioecon.compile.kernel import Recurrence
from bioecon.dynamics.production import Production, unfished
from bioecon.dynamics.replay import NEVER
from bioecon.dynamics.scales import Scales, scales_of
from bioecon.dynamics.shown import shown_by_year
from bioecon.dynamics.year import (
    CUT,
    FORCE,
    UNDEFINED,
    UNLIMITED,
    Year,
    flag,
    lags_of,
    yearly_payoff,
)
from bioecon.model.shocks import IMPLEMENTATION, OBSERVATION, Risk, shock_noise, unbiased
from bioecon.model.variables import internal, name_and_lag, symbols_in
from bioecon.numerics import tolerances
from bioecon.policy.procedures.loop import Decisions, Procedure
from bioecon.policy.protocol import NoValue, Rule, Seen, Stepper
from bioecon.policy.zones import Zones

# Inputs of the compiled loop.
UNFISHED_SIZE = internal("full size")  # each replicate's own
_DISCOUNT_WEIGHT = internal("weight")  # of each year, from the start of management
_STEP = internal("step")  # the number of each year, from 0
_END = internal("end")  # the number of the last year, in which only the stock counts
_SURVEY_COST = internal("survey cost")  # in each year

# The first value of each tally that is a minimum. The others are sums, and start at 0.
_FIRST_MINIMA = {"lowest": np.inf, "recovered": NEVER, "no value": NEVER}


@dataclass(frozen=True)
class Projection:
    """A rule and a model compiled into one loop, with the inputs that all replicates share.

    To run a block of replicates, pass its `noise` through `prepare`, then `with_decisions` if the
    rule may be a procedure, and then `run`. A run takes one year more than the horizon, only to
    look at the final stock. A harvest is always so much a year, however long a step is.
    """

    risk: Risk
    horizon: int  # in years, or in steps if those are longer
    recurrence: Recurrence
    inputs: Mapping[str, Any]
    zones: Zones
    scales: Scales | None  # needed when each replicate's unfished size must be solved for
    stepper: Stepper | None  # the rule, if it is called from Python in each period
    procedure: Procedure | None  # the rule, if it is a procedure
    start: int  # the years before management and the tallies begin

    @property
    def length(self) -> int:
        """The years in one unit of the horizon."""
        return self.risk.model.equations.time.length

    def noise(self, seed: int, block: int, size: int) -> dict[str, np.ndarray]:
        """Return the random numbers of one block of `size` replicates, for every year of a run."""
        return self.risk.noise(seed, block, size, (self.horizon + 1) * self.recurrence.draws)

    def drawn_parameters(self, noise: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the parameters that differ between replicates, with a value for each replicate."""
        parameters = self.risk.model.parameters
        return {name: row for name, row in self.risk.batch(noise).items() if name in parameters}

    def prepare(self, noise: Mapping[str, np.ndarray]) -> ChainMap[str, Any]:
        """Return the inputs of the loop, for the replicates that `noise` describes."""
        model = self.risk.model
        drawn = self.drawn_parameters(noise)
        values = model.values(self.risk.batch(noise))
        return values.plus(
            {
                **self.inputs,
                **noise,
                UNFISHED_SIZE.name: self._unfished_sizes(drawn),
                _END.name: self.horizon,
                **model.starting_values(values, lags_of(self.recurrence)),
            }
        )

    def _unfished_sizes(self, drawn: dict[str, np.ndarray]) -> Any:
        """Return each replicate's unfished size under its `drawn` parameters, or one for all."""
        model = self.risk.model
        if drawn and self.scales is not None:
            sizes = Production(model, drawn, self.scales).unharvested.abundance
            # A stock that dies out with no harvest is below every level, and never healthy.
            return np.where(sizes > tolerances.ZERO * self.zones.reference, sizes, float(UNLIMITED))
        if drawn and model.equations.reference is not None:
            return unfished(model, drawn)
        return self.zones.reference

    def with_decisions(
        self, prepared: ChainMap[str, Any], size: int
    ) -> tuple[ChainMap[str, Any], Decisions | None]:
        """Run a procedure's closed loop. Return the inputs with its quotas, and its decisions.

        Runs then replay those quotas, and need not ask it again. Any other rule adds nothing.
        """
        if self.procedure is None:
            return prepared, None
        decisions = self.procedure.decide(self.recurrence, prepared, size, self.risk.exists)
        by_period = decisions.amounts.repeat(self.recurrence.draws, axis=1)
        quotas = {symbol.name: rows for symbol, rows in zip(self.procedure.symbols, by_period)}
        return prepared.new_child(quotas), decisions

    def run(
        self, prepared: ChainMap[str, Any], size: int, every_year: bool = False, end: int = 0
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Run `size` replicates for `end` years, or else to the horizon.

        Return the tallies, each with an entry for every run, and the records as [what, year, run].
        The tallies gain the `initial`, `final` and `unfished` abundance, and the `first_harvest`.
        The records are of the abundance, harvest, payoff, what is shown, and the variables. They
        cover `every_year`, or else the first managed year and the end.

        Raise NoValue if the rule is undefined in any run.
        """
        end = end or self.horizon
        keep = range(end + 1) if every_year else [self.start, end]
        values = prepared.new_child({_END.name: end})
        if self.stepper is None:
            carried, records = self.recurrence.run(values, end + 1, size, keep)
        else:
            carried, records = self.stepper.run(self.recurrence, values, end + 1, size, keep)
        tallies = {
            name.removeprefix("@tally "): value
            for name, value in carried.items()
            if name.startswith("@tally ")
        }
        first_undefined = tallies.pop("no value").min()
        if first_undefined < NEVER:
            raise NoValue(self.risk.model.first_year + int(first_undefined) * self.length)
        abundance, harvest = records[:2]
        first_managed = self.start if every_year else 0
        tallies["initial"] = abundance[first_managed]
        tallies["final"] = abundance[-1]
        tallies["first_harvest"] = harvest[first_managed]
        tallies["unfished"] = prepared[UNFISHED_SIZE.name] + np.zeros(size)
        return tallies, records


def project(
    risk: Risk,
    rule: Rule,
    horizon: int,
    rate: float,
    zones: Zones,
    plan: Mapping[str, np.ndarray] | None = None,
    pinned: bool = False,
    before: tuple[Rule, int] | None = None,
) -> Projection:
    """Build the projection of `rule` over `horizon` years, discounted at `rate`.

    `plan` holds yearly series for the rule. If `pinned`, the states follow their own series in it
    exactly. `before` is another rule, and the number of years for which it is followed first.
    """
    model = risk.model
    equations = model.equations
    horizon = equations.time.spans(horizon)
    length = equations.time.length
    start = before[1] if before else 0
    procedure = rule if isinstance(rule, Procedure) else None

    # The steps of a year. The loop does them in the order in which they are added.
    year = Year(equations, equations.time.steps)
    if pinned:
        for state in equations.states:
            year.let(state.symbol, internal(f"plan {state.name}"))
    abundance = year.let(internal("abundance"), year.opening(equations.abundance))
    shocks = _add_shocks(year, risk)
    errors = _ObservationErrors(year, risk.observation_sd)
    wanted = rule(year, errors.seen)
    asked = _asked_harvest(year, wanted)
    if before:
        wanted = _switch_rules(year, wanted, before[0], start, errors.seen)
    year.harvest(risk.implemented(wanted), shocks)
    harvest = year.let(internal("harvest"), year.total(equations.harvest) / length)
    payoff = year.let(internal("payoff"), year.total(yearly_payoff(equations)) - _SURVEY_COST)
    first_tallies = _add_tallies(year, abundance, harvest, asked, zones, start, pinned)

    # The loop's inputs, and what it records.
    steps = np.arange(horizon + 1.0)
    periods_managed = np.maximum(steps - start, 0) * equations.time.steps
    yearly = {
        _STEP.name: steps,
        _DISCOUNT_WEIGHT.name: model.time(rate).weight(periods_managed),
        _SURVEY_COST.name: procedure.costs if procedure else np.zeros_like(steps),
        **(plan or {}),
    }
    recorded = [abundance, harvest, payoff, *shown_by_year(model).values()]
    recorded += [variable.symbol for variable in equations.variables]
    noisy = [OBSERVATION, IMPLEMENTATION, *map(shock_noise, shocks)]
    if procedure:
        noisy += procedure.symbols  # like noise, its quotas differ by period and by run
    time_inputs = model.inputs(horizon + 1, horizon, length)
    inputs: dict[str, Any] = {**yearly, **time_inputs, **errors.first_values}
    inputs[FORCE.name] = model.time(rate).force
    inputs |= first_tallies
    solves_for_unfished = _must_solve_for_unfished(risk, zones)
    return Projection(
        risk=risk,
        horizon=horizon,
        recurrence=year.recurrence(recorded, yearly, [symbol.name for symbol in noisy]),
        inputs=inputs,
        zones=zones,
        scales=scales_of(model) if solves_for_unfished else None,
        stepper=rule if isinstance(rule, Stepper) else None,
        procedure=procedure,
        start=start,
    )


def _must_solve_for_unfished(risk: Risk, zones: Zones) -> bool:
    """Return whether replicates may differ in an unfished size for which there is no formula."""
    model = risk.model
    if model.equations.reference is not None or not np.isfinite(zones.reference):
        return False
    return bool(risk.parameters) or model.saved_draws() is not None


def _add_shocks(year: Year, risk: Risk) -> dict[str, sp.Expr]:
    """Add the steps that redraw shocked parameters. Return every shock in terms of its noise."""
    shocks = {name: shock.of(shock_noise(name)) for name, shock in risk.shocks.items()}
    for name in shocks.keys() & risk.model.parameters.keys():
        year.let(sp.Symbol(name), shocks[name])
    return shocks


def _asked_harvest(year: Year, wanted: Mapping[str, sp.Expr]) -> sp.Expr:
    """Return the harvest that the `wanted` controls take, with no cut or implementation error."""
    controls: dict[sp.Symbol, sp.Expr] = {}
    for control in year.equations.controls:
        amount = Greatest(control.lower, wanted[control.name]).xreplace(controls)
        controls[control.symbol] = year.let(internal(f"asked {control.name}"), amount)
    return year.equations.harvest.xreplace(controls)


def _switch_rules(
    year: Year, wanted: Mapping[str, sp.Expr], before: Rule, start: int, seen: Seen
) -> dict[str, sp.Expr]:
    """Return the controls of the rule `before` until the year `start`, and then the `wanted` ones.

    A rule's lack of a value counts only in its own years. The earlier rule's shortfalls never do.
    """
    later_shortfalls = year.shortfalls
    later_gaps = year.gaps
    year.shortfalls = []
    year.gaps = []
    earlier = before(year, seen)
    year.shortfalls = later_shortfalls
    year.gaps = [IfLess(_STEP, start, sp.Add(*year.gaps), sp.Add(*later_gaps))]
    return {name: IfLess(_STEP, start, earlier[name], later) for name, later in wanted.items()}


def _add_tallies(
    year: Year,
    abundance: sp.Expr,
    harvest: sp.Expr,
    asked: sp.Expr,
    zones: Zones,
    start: int,
    pinned: bool,
) -> dict[str, float]:
    """Add the tallies that the module lists to `year`. Return their first values, by symbol name.

    `abundance` is that at the start of a year, and `asked` the harvest asked for in one step. The
    names here that begin with `is_` are expressions, whose value is 1 or 0.
    """
    equations = year.equations
    length = equations.time.length
    earned = internal("plan payoff") if pinned and equations.time.is_continuous else year.earned()
    is_running = flag(_STEP, _END)
    is_from_start = flag(start - 1, _STEP)
    is_after_start = flag(start, _STEP)
    is_managed = is_from_start * is_running
    is_first_managed = is_managed - is_after_start * is_running
    is_healthy = 1 - flag(abundance, zones.healthy * UNFISHED_SIZE * (1 - tolerances.ZERO))
    is_critical = flag(abundance, zones.critical * UNFISHED_SIZE)
    scrap = IfLess(0, is_running, 0, year.opening(equations.scrap or 0))

    increments = {
        "npv": _DISCOUNT_WEIGHT * IfLess(0, is_managed, earned - _SURVEY_COST, scrap),
        "harvest": IfLess(0, is_managed, harvest, 0),
        "harvest_squared": IfLess(0, is_managed, harvest**2, 0),
        "cuts": sp.S.Zero if pinned else is_managed * CUT,
        "undefined": is_running * UNDEFINED,
        "healthy": is_after_start * is_healthy,
        "critical": is_after_start * is_critical,
        "first_quota": IfLess(0, is_first_managed, year.total(asked) / length, 0),
    }
    tally = {name: internal(f"tally {name}") for name in (*increments, *_FIRST_MINIMA)}
    for name, increment in increments.items():
        year.tally(tally[name], tally[name] + increment)

    minima = {  # whether a year counts, and its value if it does
        "lowest": (is_after_start, abundance),
        "recovered": (is_healthy * is_from_start, (_STEP - start) * length),
        "no value": (is_running * _rule_is_undefined(year), _STEP),
    }
    for name, (counts, value) in minima.items():
        year.tally(tally[name], IfLess(0, counts, Least(tally[name], value), tally[name]))
    return {symbol.name: _FIRST_MINIMA.get(name, 0.0) for name, symbol in tally.items()}


def _rule_is_undefined(year: Year) -> sp.Expr:
    """Return an expression that is positive in a year when the rule has no value, and else 0.

    Once every stock is gone, the rule need have none.
    """
    states = year.equations.states
    stocks = [state.symbol - state.lower for state in states if state.lower != -sp.oo]
    largest_stock = reduce(Greatest, stocks) if stocks else sp.S.One
    return year.ever(IfLess(0, largest_stock, sp.Add(*year.gaps), 0))


class _ObservationErrors:
    """The errors through which a rule sees the states: one a year, lognormal and of mean 1.

    A lagged state keeps the error with which it was first seen. `first_values` are the inputs that
    give an error of 1 to the years before the first.
    """

    def __init__(self, year: Year, sd: float) -> None:
        self.year = year
        self.sd = sd
        self.first_values: dict[str, float] = {}
        self._by_lag: list[sp.Symbol] = []
        if sd:
            self._by_lag.append(year.let(internal("error 0"), unbiased(OBSERVATION, sd)))

    def seen(self, expression: sp.Expr) -> sp.Expr:
        """Return `expression` with each state, present or lagged, times its error."""
        if not self.sd:
            return expression
        states = self.year.equations.state_names
        lags = {}
        for symbol in symbols_in(expression):
            name, lag = name_and_lag(symbol)
            if name in states:
                lags[symbol] = lag
        while len(self._by_lag) <= max(lags.values(), default=0):
            older = internal(f"error {len(self._by_lag)}")
            self.year.carry(older, self._by_lag[-1])
            self.first_values[older.name] = 1.0
            self._by_lag.append(older)
        observed = {symbol: symbol * self._by_lag[lag] for symbol, lag in lags.items()}
        return expression.xreplace(observed)
